"""The common phase of each OFDM symbol and transmitter.

The channel's prior follows a phase that turns smoothly. One that jumps between pilots is first
found without any decision, from the constellation's symmetry, and then followed with the data.
"""

from typing import Any, NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.constellation import SHAPE_ORDERS, Alphabet, SoftQAM
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.propagation import Symbols
from sionna_ddsp.receiver.channel.newton import LikelihoodExpansion

_ANGLES = 2 * np.pi * np.fft.fftfreq(128)
# The candidate random walks: the spread and the mean of their steps from symbol to symbol.
_SPREADS, _DRIFTS = np.radians([[3, 7, 15, *[3] * 8], [0, 0, 0, *np.r_[-28:0:7, 7:29:7]]])
_MAX_JUMPS, _MAX_SEARCHES = 3, 10  # for a frame, at the most


class PhaseState(NamedTuple):
    """The phase that the channel's prior leaves out.

    Attributes:
        phasor: exp(jθ), alike for the layers of a transmitter, [B, 1, S, N, 1].
        jump_count: How often a search has moved it, [B, 1, 1, 1, 1]. Until one has, θ is zero.
        search_count: How many searches have run, likewise.
    """

    phasor: Tensor
    jump_count: Tensor
    search_count: Tensor

    @classmethod
    def initialize(cls, like: Tensor) -> "PhaseState":
        """For responses `like` [B, A, S, N, M]."""
        one = ops.ones_like(like[:, :1, :, :, :1])
        zero = ops.zeros_like(ops.real(one[:, :, :1, :1]))
        return cls(one, zero, zero)


class PhaseTracker:
    """Finds and follows a `PhaseState`. docs/model.md gives the equations."""

    def __init__(self, grid: DDGrid, tuning: Tuning) -> None:
        layout = self._layout = grid.layout
        self._significance = tuning.significance
        # OTFS spreads the data over all symbols. A pilot under all of them leaves the phase to the
        # channel's fit, until that is accurate.
        self._max_jumps = 0 if grid.waveform == "otfs" else _MAX_JUMPS
        is_embedded = layout.embedded_pilots.any()
        self._max_error = np.inf if is_embedded else tuning.phase_search_error
        self._max_gap = tuning.phase_search_gap if is_embedded else np.inf
        differences = np.subtract.outer(_ANGLES, _ANGLES) + _DRIFTS[:, None, None]
        differences = np.angle(np.exp(1j * differences)) / _SPREADS[:, None, None]
        walks = 1 / (1 + differences**2 / 9) ** 5  # Student's, for outliers
        walks = walks / walks.sum(-1, keepdims=True)
        self._walks = walks, walks.swapaxes(1, 2).copy()  # forward and backward
        self._owner = np.repeat(np.arange(layout.tx_shape[0]), layout.tx_shape[1])

    def check_search_allowed(self, phase: PhaseState, error: Tensor) -> Tensor:
        """One for the frames that may search, given their `error` [B, 1, S, N, M]: [B]."""
        has_budget = (phase.jump_count < self._max_jumps) & (phase.search_count < _MAX_SEARCHES)
        is_accurate = ops.mean(error, (1, 2, 3, 4)) < self._max_error
        return ops.const(has_budget[:, 0, 0, 0, 0] & is_accurate, error)

    def detect_phase_error(
        self, symbols: Symbols, desired_mask: Tensor, alphabet: Alphabet
    ) -> Tensor:
        """Positive where the moments are misaligned, or only some OFDM symbols are decided: [B]."""
        moments = self._compute_moments(symbols, desired_mask, alphabet.shape).values()
        misalignment = sum(ops.abs2(c) - ops.maximum(ops.real(c), 0.0) ** 2 for c in moments)
        count = desired_mask.shape[2] * len(moments)
        excess = ops.max(ops.sum(misalignment, 2), 1) - count / 2 - self._significance * count**0.5
        undecided = symbols.compute_undecided_share(desired_mask)
        lowest = -ops.max(ops.max(desired_mask, 3, True) * (1 - undecided) - 1, 2, True)
        return ops.maximum(excess, ops.max(undecided - 2 * lowest, (1, 2, 3)) - self._max_gap)

    def search(
        self,
        phase: PhaseState,
        symbols: Symbols,
        desired_mask: Tensor,
        alphabet: Alphabet,
        pilots: Tensor,
    ) -> PhaseState:
        """The mean of θ's posterior under a random walk, where that explains far more than none.

        Args:
            phase: That under which the `symbols` were detected.
            symbols, desired_mask, alphabet: As for `detect_phase_error`.
            pilots: The correlation of the frame with each stream's pilots, weighted: [B, S, N].
        """

        def project(c: Tensor, order: int) -> Tensor:
            return ops.real(c[..., None] * ops.const(np.exp(-1j * order * _ANGLES), c))

        log_p = self._score_lattice(symbols, desired_mask, alphabet) + 2 * project(
            self._sum_by_transmitter(pilots), 1
        )
        moments = self._compute_moments(symbols, desired_mask, alphabet.shape)
        log_p = log_p + sum(ops.maximum(project(c, k), 0.0) ** 2 for k, c in moments.items())
        log_p = ops.maximum(log_p - ops.max(log_p, -1, True), -30.0)
        likelihoods = ops.unstack(ops.exp(log_p)[:, :, None, :, None], 3)
        forward, backward = (ops.const(walks, log_p) for walks in self._walks)

        def run_recursion(likelihoods: Any, walks: Tensor) -> tuple[list[Tensor], Tensor]:
            """The message into each symbol, [B, transmitters, walks, 1, angles]; and log p."""
            messages = [ops.const(np.full((len(_SPREADS), 1, 1), 1 / len(_ANGLES)), log_p)]
            log_evidence = 0.0
            for likelihood in likelihoods:
                joint = messages[-1] * likelihood
                total = ops.sum(joint, -1, True)
                messages.append(ops.matmul(joint / total, walks))
                log_evidence = log_evidence + ops.log(total)
            return messages[:-1], log_evidence

        (before, log_evidence), (after, _) = (
            run_recursion(likelihoods, forward),
            run_recursion(likelihoods[::-1], backward),
        )
        best = ops.max(log_evidence, 2, True)
        parts = zip(before, likelihoods, after[::-1], strict=True)
        p = ops.concat([a * b * c for a, b, c in parts], 3)
        p = ops.sum(p / ops.sum(p, -1, True) * ops.exp(log_evidence - best), 2)
        mean = ops.sum(ops.scale(ops.const(np.exp(1j * _ANGLES), p), p), -1)
        gain = best[:, :, 0, 0] - ops.sum(log_p[..., 0], 2, True)
        is_jump = ops.const(gain > self._significance**2 / 2, gain)
        step = ops.scale(mean, is_jump / ops.sqrt(ops.abs2(mean) + 1e-12)) + ops.to_complex(
            1 - is_jump
        )
        jump_count = phase.jump_count + ops.max(is_jump, 1, True)[..., None, None]
        return PhaseState(
            phase.phasor * self._expand_to_streams(step), jump_count, phase.search_count + 1
        )

    def compute_newton_step(
        self, phase: PhaseState, response: Tensor, expansion: LikelihoodExpansion
    ) -> Tensor:
        """exp(jδ), for a Newton step δ on θ from the `expansion` at this `response`."""
        gradient = ops.sum(ops.imag(ops.conj(response) * expansion.score), (1, 4))
        curvature = ops.sum(ops.abs2(response) * expansion.hessian_diagonal, (1, 4))
        step = self._sum_by_transmitter(gradient) / (
            self._sum_by_transmitter(curvature) + 0.5 / float(_SPREADS[0]) ** 2
        )
        return self._expand_to_streams(
            ops.expj(step * ops.minimum(phase.jump_count[:, :, 0, 0], 1.0))
        )

    def _compute_moments(
        self, symbols: Symbols, desired_mask: Tensor, shape: dict
    ) -> dict[int, Tensor]:
        """For each k, Σ zᵏ/E[xᵏ] of each OFDM symbol over its scatter: [B, transmitters, N]."""
        powers, moments = ops.scale(symbols.compute_linear_estimate(), desired_mask), {}
        for order in SHAPE_ORDERS[: SHAPE_ORDERS.index(max(shape)) + 1]:
            powers = powers * powers
            if order in shape:
                moment, weight = (ops.const(v, desired_mask) for v in shape[order])
                moment = ops.scale(ops.to_complex(moment), ops.const(weight > 0, weight))
                total, scatter = (
                    self._sum_by_transmitter(ops.sum(x, 3)) for x in (powers, ops.abs2(powers))
                )
                size = ops.sqrt(ops.abs2(moment) * scatter + 1e-20)
                moments[order] = ops.scale(ops.conj(moment) * total, 1 / size)
        return moments

    def _score_lattice(
        self, symbols: Symbols, desired_mask: Tensor, alphabet: Alphabet
    ) -> Tensor | float:
        """log p of each angle, from how well it puts z on a QAM: [B, transmitters, N, angles].

        The moments of a dense QAM are faint, but its lattice shows sharply at a high SNR.
        """
        if not (isinstance(alphabet, SoftQAM) and len(alphabet.levels) > 2):
            return 0.0
        e = symbols.precision
        weight = desired_mask * e / (e + ops.mean(e, 3, True))
        backward = np.exp(-1j * _ANGLES[: len(_ANGLES) // 4])
        sums = [ops.sum(weight * alphabet.ripple(symbols.z * complex(b)), 3) for b in backward]
        scatter = ops.sqrt(self._sum_by_transmitter(ops.sum(weight * weight, 3)) + 1e-12)
        score = ops.stack([self._sum_by_transmitter(x) / scatter for x in sums] * 4, 3)
        # The best of so many angles lies two standard deviations high by chance.
        return ops.maximum(ops.maximum(score, 0.0) ** 2 - 4, 0.0) / 2

    def _sum_by_transmitter(self, x: Tensor) -> Tensor:
        """[B, S, N] added up over each transmitter's layers."""
        return ops.sum(ops.reshape(x, [-1, *self._layout.tx_shape, x.shape[-1]]), 2)

    def _expand_to_streams(self, x: Tensor) -> Tensor:
        """[B, transmitters, N] in the shape of `PhaseState.phasor`."""
        return ops.take(x, self._owner, 1)[:, None, :, :, None]
