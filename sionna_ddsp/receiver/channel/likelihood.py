"""The likelihood of the channel given soft data. docs/model.md gives the equations.

e is the precision of a symbol's extrinsic estimate z, and x̂ and v are its mean and variance on the
constellation. r = 1 - v·e is the share of e that is left to tell of the channel: one for a pilot
or a decided symbol, 1/(1 + e) for a Gaussian one. V = (1/r - 1)/e is the undecided power.
"""

import math
from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.iteration import DetectionResult
from sionna_ddsp.equalization.propagation import Symbols
from sionna_ddsp.receiver.channel.neighbourhood import TiledNeighbourhood
from sionna_ddsp.receiver.channel.newton import LikelihoodExpansion
from sionna_ddsp.receiver.frame import NormalizedFrame, make_random_phasors


class PilotCurvature(NamedTuple):
    """δh ↦ w·(δh·x)·x^H, for known symbols `x` [B, S, N, M] and the `weight` w [B, 1, N, M]."""

    x: Tensor
    weight: Tensor

    def __call__(self, change: Tensor) -> Tensor:
        output = ops.scale(ops.sum(change * self.x[:, None], 2), self.weight)
        return output[:, :, None] * ops.conj(self.x)[:, None]


class DataCurvature(NamedTuple):
    """The Fisher information of y ~ N(H·x̄, Q⁻¹), with Q⁻¹ = H V H^H + 1/w, as an operator.

    δH moves both the mean and the covariance. One pseudo-random sample ρ ~ N(0, Q) on each resource
    element stands for the latter, so that this is J^H Q J with J(δH) = δH·x + H√V·δH^H·ρ. It
    vanishes where undecided streams merely turn into each other, and so the pilots get a full step
    there; one that took soft symbols for pilots would converge slowly.

    Attributes:
        x: x̄ + √V·H^H·ρ, [B, S, N, M].
        weight: w, [B, 1, N, M].
        h: H, [B, A, S, N, M].
        gain: V H^H Q, [B, S, A, N, M].
        root: H√V.
        rho: ρ, [B, A, 1, N, M].
    """

    x: Tensor
    weight: Tensor
    h: Tensor
    gain: Tensor
    root: Tensor
    rho: Tensor

    def __call__(self, change: Tensor) -> Tensor:
        d = ops.sum(change * self.x[:, None], 2)
        d = d + blocks.apply(self.root, ops.sum(ops.conj(change) * self.rho, 1))
        q = _apply_precision(d, self.h, self.gain, self.weight)[:, :, None]
        adjoint_part = ops.sum(self.root * ops.conj(q), 1, keepdims=True)
        return q * ops.conj(self.x)[:, None] + self.rho * adjoint_part


def expand_pilot_likelihood(y: Tensor, known: Tensor, weight: Tensor) -> LikelihoodExpansion:
    """The expansion for the `known` symbols alone at h = 0, with all else as noise."""
    score = ops.scale(y, weight)[:, :, None] * ops.conj(known)[:, None]
    information = (ops.abs2(known) * weight)[:, None]
    curvature = PilotCurvature(ops.scale(known, ops.ones_like(weight)), weight)
    return LikelihoodExpansion(score, curvature, information, information)


def compute_leave_one_out_correction(
    expansion: LikelihoodExpansion, error: Tensor, change: Tensor, data_mask: Tensor
) -> Tensor:
    """What each symbol added to its own response, in a `change` that left this `error`.

    To first order, that is its error times its score. `data_mask` [1, S, N, M] weights the result.
    """
    score, curvature = expansion.score, expansion.curvature
    hessian_diagonal, information = (ops.sum(v, (3, 4), True) + 1e-12 for v in expansion[2:])
    error = error * information / hessian_diagonal
    leverage = ops.sum(error * ops.abs2(curvature.x)[:, None], 2) * curvature.weight
    factor = data_mask[:, None] * error / (1 + leverage[:, None])
    return ops.scale(score - curvature(change), factor)


def estimate_error_from_pilot(
    symbols: Symbols, pilot: Tensor, neighbourhood: TiledNeighbourhood, threshold: float
) -> Tensor:
    """The response's relative error, from the `pilot` that is left in z: [B, 1, S, N, M].

    With h = (1 + ξ)·ĥ, z holds ξ times the superimposed pilot, whatever has been decided.
    """
    product = symbols.compute_linear_estimate() * ops.conj(pilot)
    energy = ops.abs2(pilot) + 0 * symbols.precision
    sums = neighbourhood.sum(ops.stack([ops.real(product), ops.imag(product), energy], 1))
    null_variance = neighbourhood.sum(ops.abs2(product)[:, None], 2)
    residual = ops.sum(sums[:, :2] ** 2, 1, keepdims=True) - threshold * null_variance
    return neighbourhood.expand(
        ops.minimum(ops.maximum(residual / (sums[:, 2:] ** 2 + 1e-12), 0.0), 1.0)
    )


def expand_data_likelihood(
    frame: NormalizedFrame,
    detection: DetectionResult,
    neighbourhood: TiledNeighbourhood,
    tuning: Tuning,
) -> LikelihoodExpansion:
    """The expansion for the soft symbols of a `detection`, on top of the frame's known ones."""
    h, w, posterior, symbols, column, column_gain, retained_share = detection
    known, data_mask, e = frame.known, frame.data_mask, symbols.precision
    desired_mask = frame.desired_data_mask
    # Nothing is assumed of the constellation of a stream for another receiver.
    mean = posterior.mean + ops.scale(symbols.mean - posterior.mean, desired_mask)
    v = desired_mask * symbols.variance + (1 - desired_mask) * blocks.diagonal(posterior.covariance)

    filter_gain = column_gain**2 / (ops.sum(ops.abs2(column), 1) + 1e-15)
    column = ops.scale(column, retained_share[:, None])
    residual = posterior.residual[:, :, None] - column * (mean - posterior.mean)[:, None]

    r_claimed, r, score_weight = _estimate_resolution(
        symbols, desired_mask, data_mask, neighbourhood, tuning.misfit_exponent
    )
    score = ops.conj(mean + known)[:, None] * residual - ops.scale(column, v[:, None])
    score = ops.scale(score, (w * score_weight)[:, None])

    # White noise that would put as much error on z as the undecided data do, through h.
    undecided = ops.minimum((1 / r - 1) / e, 1.0)
    noise = ops.maximum(filter_gain / e, 1 / w) / r
    stream_mask = frame.desired_stream_mask
    noise = ops.sum(stream_mask * noise, 1, True) / ops.sum(stream_mask, 1, True)
    information = (ops.abs2(known) + data_mask * (1 - undecided)) / noise

    undecided = ops.minimum((1 / r_claimed - 1) / posterior.precision, 1.0)
    decided = known + ops.scale(mean, ops.sqrt(1 - undecided + 1e-6))
    weight = w * ops.mean(retained_share, 1, keepdims=True)
    curvature, absorbed = _build_curvature(h, weight, decided, undecided)
    hessian_diagonal = (
        (ops.abs2(curvature.x) + 1 - r_claimed) * weight * score_weight * (1 - absorbed)
    )
    curvature = curvature._replace(weight=weight * score_weight)
    return LikelihoodExpansion(score, curvature, hessian_diagonal[:, None], information[:, None])


def _estimate_resolution(
    symbols: Symbols,
    desired_mask: Tensor,
    data_mask: Tensor,
    neighbourhood: TiledNeighbourhood,
    misfit_exponent: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """r as the score's spread claims it, r as far as it can be relied on, and the score's weight.

    If e is right, e·|z - x̂|² and 1 - v·e have one mean, which is r. The first grows with confident
    guesses, and the second does not: over a z that lies anywhere, its mean is zero.
    """
    e = symbols.precision
    gaussian, spread = 1 / (1 + e), e * ops.abs2(symbols.z - symbols.mean)
    gap = desired_mask * (spread - (1 - symbols.variance * e))
    sums = neighbourhood.sum(
        ops.stack([desired_mask + 0 * e, desired_mask * (spread - gaussian), gap], 1), 2
    )
    count, scatter = sums[:, 0] + 1e-12, ops.sqrt(neighbourhood.sum(gap[:, None] ** 2, 4) + 1e-12)
    # Where e is too low, the likelihood bends more than the spread says: a step would overshoot.
    deficit = ops.maximum(-(sums[:, 2] + scatter[:, 0]), 0.0)
    claimed = ops.minimum(ops.maximum((sums[:, 1] + deficit) / count, 0.0), 1.0)
    # A gap within its own standard deviation is not significant.
    inconsistent = ops.minimum(ops.maximum((sums[:, 2] - scatter[:, 0]) / count, 0.0), claimed)
    consistency = 1 - inconsistent / (claimed + 1e-6)
    factors = [consistency] * misfit_exponent  # their product is faster than a power
    reliable = math.prod(factors, start=claimed * consistency)
    claimed, inconsistent, reliable = (
        neighbourhood.expand(x) for x in (claimed, inconsistent, reliable)
    )
    score_weight = 1 / ops.mean(
        (gaussian + claimed) / (gaussian + (claimed - desired_mask * inconsistent)), 1, True
    )
    r_claimed, r = (
        (1 - data_mask) + data_mask * ops.minimum(gaussian + x, 1.0) for x in (claimed, reliable)
    )
    return r_claimed, r, score_weight


def _build_curvature(
    h: Tensor, weight: Tensor, decided: Tensor, undecided: Tensor
) -> tuple[DataCurvature, Tensor]:
    """The curvature, and the share of y that the data's own freedom explains, [B, 1, N, M]."""
    matched = blocks.adjoint(ops.scale(h, weight[:, :, None]))
    gram = blocks.product(matched, h)
    shrink = blocks.inverse(ops.scale(gram, undecided[:, None]) + blocks.identity(gram))
    gain = blocks.product(ops.scale(shrink, undecided[:, :, None]), matched)
    absorbed = ops.sum(1 - blocks.diagonal(shrink), 1, keepdims=True) / h.shape[1]

    antennas, streams, *size = h.shape[1:]
    u = ops.const(make_random_phasors(streams + antennas, *size), h)
    # √V, where a Gaussian has V: the edges of an unresolved QAM also hold the amplitude.
    root = ops.scale(h, ops.sqrt(undecided + 1e-12)[:, None])
    sample = blocks.apply(root, u[:, :streams]) + ops.scale(u[:, streams:], weight**-0.5)
    rho = _apply_precision(sample, h, gain, weight)[:, :, None]
    x = decided + ops.sum(ops.conj(root) * rho, 1)
    return DataCurvature(x, weight, h, gain, root, rho), ops.minimum(absorbed, 1 - 1e-6)


def _apply_precision(d: Tensor, h: Tensor, gain: Tensor, weight: Tensor) -> Tensor:
    """Q·d, by Woodbury's identity."""
    return ops.scale(d - blocks.apply(h, blocks.apply(gain, d)), weight)
