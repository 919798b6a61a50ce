"""The Gaussian posterior of a frame's symbols, with no matrix.

With G = H^H W H, a prior mean m and variances V, the mean solves (G + V⁻¹)(x - m) = H^H W (y - Hm).
Conjugate gradients find it; the variances come from the band of G around its diagonal.
"""

import functools
from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.core.solver import conjugate_gradients
from sionna_ddsp.equalization.observation import Observation, ici_power

_BANDWIDTH = 2  # subcarriers to either side


@functools.lru_cache(maxsize=8)
def compute_overlaps(basis: SymbolBasis, count: int) -> np.ndarray:
    """How each two of `count` terms couple subcarriers 1, 2, … apart: [reach, count, count]."""
    size, windows = basis.grid.fft_size, basis.windows[:count]
    distances = np.arange(1, min(_BANDWIDTH, (size - 1) // 2) + 1 if count > 1 else 1)
    tones = np.exp(2j * np.pi * np.outer(distances, np.arange(size)) / size)
    return (windows * tones[:, None]) @ windows.T / size


def compute_gram_band(basis: SymbolBasis, observation: Observation) -> list[Tensor]:
    """The blocks G[i, i + d] for d = 0, 1, …: each [B, S, S, N, M]."""
    terms = ops.unstack(observation.whitened_terms())
    adjoints = [blocks.adjoint(g) for g in terms]
    band = [sum(blocks.product(adjoint, g) for adjoint, g in zip(adjoints, terms, strict=True))]
    for d, overlap in enumerate(compute_overlaps(basis, len(terms)), 1):
        shifted = [ops.roll(g, -d, -1) for g in terms]
        mixed = [sum(complex(c) * g for c, g in zip(row, shifted, strict=True)) for row in overlap]
        band.append(
            sum(blocks.product(adjoint, g) for adjoint, g in zip(adjoints, mixed, strict=True))
        )
    return band


def limit_weight(observation: Observation, layout: Layout, min_noise: float) -> Observation:
    """`observation`, with a noise of at least the share `min_noise` of the ICI's power.

    With less, the band of G misjudges the precision in deep fades.
    """
    floor = min_noise * ops.mean(
        layout.mean_effective(ici_power(observation.terms)), 1, keepdims=True
    )
    return observation._replace(weight=1 / ops.maximum(1 / observation.weight, floor))


class Posterior(NamedTuple):
    """The posterior of each symbol, given Gaussian priors on all.

    Attributes:
        mean: [B, S, N, M].
        z: The extrinsic estimate: the mean without the symbol's own prior.
        precision: One over the error variance of `z`.
        covariance: Among the streams of a resource element, [B, S, S, N, M].
        regression: Row s is the conjugate of how all streams move with stream s, [B, S, S, N, M].
        residual: y - H·mean, [B, A, N, M].
    """

    mean: Tensor
    z: Tensor
    precision: Tensor
    covariance: Tensor
    regression: Tensor
    residual: Tensor


def compute_posterior(
    observation: Observation,
    band: list[Tensor],
    mean: Tensor,
    variance: Tensor,
    initial_guess: Tensor,
    solver_limits: tuple[int, float],
    min_share: float,
) -> Posterior:
    """The posterior for the prior `mean` and `variance`, solved from the `initial_guess`.

    `solver_limits` holds the conjugate gradients' maximum number of steps and their tolerance.
    Uncertain neighbours leave a symbol at least `min_share` of its precision.
    """
    variance = variance * observation.active
    prior_precision = observation.active / (variance + (1 - observation.active))
    shrink = blocks.inverse(ops.scale(band[0], variance[:, None]) + blocks.identity(band[0]))
    covariance = ops.scale(shrink, variance[:, :, None])

    def apply_matrix(x: Tensor) -> Tensor:
        return observation.matched(observation.channel(x)) + ops.scale(x, prior_precision)

    target = observation.matched(observation.y - observation.channel(initial_guess)) - ops.scale(
        initial_guess - mean, prior_precision
    )
    change, residual = conjugate_gradients(
        apply_matrix,
        lambda r: blocks.apply(covariance, r),
        target,
        (1, 3),
        solver_limits[0],
        solver_limits[1] * mean.shape[1] * mean.shape[3],
    )
    x = initial_guess + change

    # A Schur complement: uncertain neighbours take away part of each symbol's precision.
    regression = ops.scale(shrink, 1 / blocks.diagonal(shrink)[:, :, None])
    precision = isolated_precision = ops.maximum(
        blocks.diagonal_of_product(regression, band[0]), 1e-12
    )
    for d, upper in enumerate(band[1:], 1):
        for shift, coupling in ((-d, upper), (d, blocks.adjoint(ops.roll(upper, d, -1)))):
            leak = blocks.product(regression, coupling)
            spread = blocks.product(leak, ops.roll(covariance, shift, -1))
            precision = precision - blocks.diagonal_of_product(spread, leak)
    precision = ops.maximum(precision, min_share * isolated_precision)
    gradient = residual + ops.scale(x - mean, prior_precision)  # H^H W (y - Hx)
    z = x + ops.scale(gradient, 1 / precision)
    return Posterior(
        x, z, precision, covariance, regression, observation.y - observation.channel(x)
    )
