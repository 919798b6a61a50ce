"""The residual of a frame, from which the noise is estimated.

With r = y - H·x̂ and the weight w, E[w·r·r^H] = I - P if the noise is right. The hat matrix P is the
share of the noise that the symbols and the channel have absorbed, and d = A - tr P are the degrees
of freedom that remain.
"""

from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.equalization.iteration import DetectionResult


class Residual(NamedTuple):
    """Of each resource element, behind the whitener.

    Attributes:
        r: [B, A, N, M].
        weight: w, [B, 1, N, M].
        channel_leverage: The channel's part of P, which is this times I, likewise.
        symbol_leverage: The trace of the symbols' part, likewise; `None` before any detection.
        factors: Two matrices [B, A, S, N, M] whose product a·b^H is that part.
        max_bias: By how much |r|² may be too small, [B, 1, N, M].
    """

    r: Tensor
    weight: Tensor
    channel_leverage: Tensor
    symbol_leverage: Tensor | None = None
    factors: tuple[Tensor, Tensor] | None = None
    max_bias: Tensor | None = None


def compute_data_residual(detection: DetectionResult, mask: Tensor, leverage: Tensor) -> Residual:
    """After a `detection`, with the symbols of this `mask` on the constellation.

    Each absorbs the share v·e of the noise along its response. `leverage` is the channel's.
    """
    h, w, posterior, symbols = detection.h, detection.weight, detection.posterior, detection.symbols
    # Each stream moves to the constellation, and the others and its neighbours adjust to that.
    shift = ops.scale(symbols.mean - posterior.mean, mask * detection.retained_share)
    r = posterior.residual - blocks.apply(detection.columns, shift)
    gaussian = blocks.diagonal(posterior.covariance) * posterior.precision
    absorbed = mask * symbols.variance * symbols.precision + (1 - mask) * gaussian
    absorbed = ops.sum(absorbed, 1, True)
    if h.shape[1] == 1:
        return Residual(r, w, leverage, absorbed)
    # P has that trace, and the shape that it has under the Gaussian priors.
    factor = blocks.product(h, posterior.covariance)
    trace = ops.sum(blocks.diagonal_of_product(factor, h), 1, True)
    factor = ops.scale(factor, (absorbed / ops.maximum(trace, 1e-20))[:, None])
    max_bias = None
    if h.shape[2] > 1:  # inflated priors let the other streams adjust too much
        unadjusted = posterior.residual - blocks.apply(h, shift)
        max_bias = ops.maximum(ops.sum(ops.abs2(unadjusted) - ops.abs2(r), 1, True), 0.0)
    return Residual(r, w, leverage, absorbed, (factor, h), max_bias)
