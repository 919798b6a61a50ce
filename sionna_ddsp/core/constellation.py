"""Soft decisions on a constellation; on Sionna's QAM, one real dimension at a time."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np
from sionna.phy.mapping import qam

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.operator import add_up
from sionna_ddsp.core.power import inverse_amplitude

QAM_BITS = 2, 4, 6, 8, 10
SHAPE_ORDERS = 2, 4, 8  # each twice the last: those of PAM, QAM and 8-PSK
# A moment tells of the constellation's shape if, in about this noise, this share of xᵏ is its mean.
_SHAPE_NOISE, _LEAST_SHAPE = 0.3, 0.01


class SoftQAM:
    """Sionna's Gray-labelled QAM as two PAMs: even bits choose the real part, odd ones the other.

    "Scores" are log-probabilities up to a constant: a tensor [2, ...] for each level.
    "Bits" are LLRs, log P(1)/P(0): a tensor [2, ...] for each bit of a level's label.

    Attributes:
        shape: For each order k that tells the constellation from noise, E[xᵏ] and its weight.
    """

    def __init__(self, num_bits_per_symbol: int) -> None:
        if num_bits_per_symbol not in QAM_BITS:
            raise ValueError(
                f"num_bits_per_symbol={num_bits_per_symbol!r} is no square QAM: "
                "use 2, 4, 6, 8 or 10, or pass a Sionna Constellation as constellation."
            )
        half = int(num_bits_per_symbol) // 2
        self.labels: np.ndarray = (
            np.arange(2**half)[:, None] >> np.arange(half)[::-1]
        ) & 1  # [level, bit]
        points = np.asarray(qam(2 * half, precision="double"))
        self.levels: list[Any] = points[
            self.labels @ (2 * 4 ** np.arange(half)[::-1])
        ].real.tolist()
        fourth_moment = float(np.mean(points**4).real)
        self.shape: dict[int, tuple[Any, Any]] = {4: (fourth_moment, fourth_moment**-2)}

    def scores(
        self, z: Tensor, precision: Tensor, bits: list[Tensor] | None = None
    ) -> list[Tensor]:
        """The scores of z = x + noise of this `precision`, with any prior `bits`."""
        parts = ops.stack([ops.real(z), ops.imag(z)])
        weighted = precision * parts
        scores = [2 * level * weighted - level**2 * precision for level in self.levels]
        if bits is None:
            return scores
        return [
            sum((llr for llr, one in zip(bits, label, strict=True) if one), score)
            for score, label in zip(scores, self.labels, strict=True)
        ]

    def distance(self, z: Tensor) -> Tensor:
        """The squared distance from `z` to the nearest point."""
        top = max(self.levels)
        step = 2 * top / (len(self.levels) - 1)
        parts = ops.stack([ops.real(z), ops.imag(z)])
        nearest = ops.stop_gradient(ops.round((parts - top) / step)) * step + top
        return add_up((parts - ops.minimum(ops.maximum(nearest, -top), top)) ** 2)

    def ripple(self, z: Tensor) -> Tensor:
        """Two on the points' lattice; of zero mean and unit variance for a z that lies anywhere."""
        to_phase = np.pi / min(map(abs, self.levels))
        return -ops.cos(to_phase * ops.real(z)) - ops.cos(to_phase * ops.imag(z))

    def moments(self, scores: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Each symbol's mean and variance."""
        weights, _ = _exponentials(scores)
        total = _add(weights)
        mean = _add(w * level for w, level in zip(weights, self.levels, strict=True)) / total
        spread = _add(
            w * (level - mean) ** 2 for w, level in zip(weights, self.levels, strict=True)
        )
        return ops.complex(mean[0], mean[1]), add_up(spread / total)

    def log_density(self, z: Tensor, precision: Tensor) -> Tensor:
        """log p(z), up to a constant, for a uniform symbol in noise of this `precision`."""
        parts = ops.stack([ops.real(z), ops.imag(z)])
        scores = [-precision * (parts - level) ** 2 for level in self.levels]
        return add_up(_log_sum_list(scores)) + ops.log(precision)

    def bits(self, scores: list[Tensor]) -> list[Tensor]:
        """The exact LLRs."""

        def log_sum(chosen: np.ndarray) -> Tensor:
            return _log_sum_list([scores[i] for i in np.flatnonzero(chosen)])

        return [log_sum(bit) - log_sum(1 - bit) for bit in self.labels.T]


class SoftPoints:
    """Any points, labelled by their index as in Sionna, with the methods of `SoftQAM`.

    It works on (x - `centre`) / `spread`, which has zero mean and unit power, for frames
    [B, S, N, M]. Scores are one tensor [points, ...]. Bits come in pairs [2, ...] as they do there,
    and an odd last one as [1, ...].
    """

    def __init__(self, points: Tensor) -> None:
        self.centre = ops.mean(points, 0)
        self.spread = 1 / inverse_amplitude(ops.mean(ops.abs2(points - self.centre), 0))
        points = ops.scale(points - self.centre, 1 / self.spread)
        self._points = ops.reshape(points, [-1, 1, 1, 1, 1])
        count = int(points.shape[0])
        self._labels = (np.arange(count) >> np.arange(count.bit_length() - 1)[::-1, None]) & 1

        self.shape: dict[int, tuple[Any, Any]] = {}
        raised = points
        for order in SHAPE_ORDERS:
            raised = raised * raised
            moment = ops.mean(raised, 0)
            weight = 1 / ops.mean((ops.abs2(points) + _SHAPE_NOISE) ** order, 0)
            telling = ops.const(weight * ops.abs2(moment) > _LEAST_SHAPE, weight)
            self.shape[order] = moment, weight * telling

    def scores(
        self, z: Tensor, precision: Tensor, prior: list[Tensor] | Tensor | None = None
    ) -> Tensor:
        """The scores of z = x + noise of this `precision`, with any `prior` bits or scores."""
        scores = precision * (2 * ops.real(ops.conj(self._points) * z) - ops.abs2(self._points))
        if not isinstance(prior, list):
            return scores if prior is None else scores + prior
        llrs = (llr for pair in prior for llr in ops.unstack(pair))
        for llr, ones in zip(llrs, self._labels, strict=True):
            scores = scores + ops.const(ones.reshape(-1, 1, 1, 1, 1), z) * llr
        return scores

    def distance(self, z: Tensor) -> Tensor:
        return -ops.max(-ops.abs2(z - self._points), 0)

    def moments(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        weights, _ = _weights(scores)
        weights = weights / ops.sum(weights, 0)
        mean = ops.sum(ops.scale(self._points, weights), 0)
        return mean, ops.sum(weights * ops.abs2(self._points - mean), 0)

    def log_density(self, z: Tensor, precision: Tensor) -> Tensor:
        return _log_sum(-precision * ops.abs2(z - self._points)) + ops.log(precision)

    def bits(self, scores: Tensor) -> list[Tensor]:
        def log_sum(chosen: np.ndarray) -> Tensor:
            return _log_sum(ops.take(scores, np.flatnonzero(chosen), 0))

        llrs = [log_sum(ones) - log_sum(1 - ones) for ones in self._labels]
        return [ops.stack(llrs[i : i + 2]) for i in range(0, len(llrs), 2)]

    def logits(self, scores: Tensor) -> Tensor:
        """The log-probabilities of the points."""
        scores = scores - ops.stop_gradient(ops.max(scores, 0))
        return scores - _log_sum(scores)


type Alphabet = SoftQAM | SoftPoints


def _weights(scores: Tensor) -> tuple[Tensor, Tensor]:
    """As `_exponentials`, along the first axis."""
    top = ops.stop_gradient(ops.max(scores, 0))
    return ops.exp(ops.maximum(scores - top, -60.0)), top


def _log_sum(scores: Tensor) -> Tensor:
    weights, top = _weights(scores)
    return ops.log(ops.sum(weights, 0)) + top


def _log_sum_list(scores: list[Tensor]) -> Tensor:
    """log Σ exp(score)."""
    if len(scores) == 1:
        return scores[0]
    if len(scores) == 2:  # one exponential suffices
        top = ops.maximum(*scores)
        return top + ops.log(1 + ops.exp(ops.maximum(ops.minimum(*scores) - top, -60.0)))
    weights, top = _exponentials(scores)
    return ops.log(_add(weights)) + top


def _add(terms: Iterable[Tensor]) -> Tensor:
    """`sum`, without its first addition to zero."""
    return functools.reduce(operator.add, terms)


def _exponentials(scores: list[Tensor]) -> tuple[list[Tensor], Tensor]:
    """exp(score - top) for each, and the top score."""
    top = scores[0]
    for score in scores[1:]:
        top = ops.maximum(top, score)
    top = ops.stop_gradient(top)
    return [ops.exp(ops.maximum(score - top, -60.0)) for score in scores], top  # no denormals
