"""Cues to the Doppler shifts, for pilots on too few symbols to show them by their phases.

Frequencies are in cycles a symbol here.
"""

from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.significance import sure_share


class DopplerCues(NamedTuple):
    """Each [B, 1, S or 1, 1, 1].

    Attributes:
        shift: That which explains the pilots' ICI best.
        variance: Of its error.
        width: The minimum width of the spectrum, to either side, that the data show.
    """

    shift: Tensor
    variance: Tensor
    width: Tensor


def estimate_shift_from_ici(
    grid: DDGrid, slope: np.ndarray, pilots: Tensor, residual: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The shift that explains the pilots' ICI best, and its variance: each [B, 1, S, 1, 1].

    Args:
        grid: The frame.
        slope: φ₁, [M].
        pilots: Each stream's pilots through its response, [B, A, S, N, M].
        residual: The frame less those, [B, A, N, M].
        weight: One over the noise, [B, 1, N, M].
    """

    def correlate(a: Tensor, b: Tensor) -> Tensor:
        return ops.sum(ops.scale(ops.conj(a) * b, weight[:, None]), (1, 3, 4), True)

    ici_ratio = 2j * np.pi / (12**0.5 * grid.symbol_period * grid.spacing)  # G₁/G₀ for a unit shift
    ici = ops.fft(ops.ifft(pilots) * ops.const(ici_ratio * slope, pilots))
    # What looks like the pilots themselves has gone into the response.
    ici = ici - pilots * ops.scale(
        correlate(pilots, ici), 1 / (ops.real(correlate(pilots, pilots)) + 1e-12)
    )
    parts = ops.real(ops.conj(ici) * residual[:, :, None]) * weight[:, None]
    energy = ops.real(correlate(ici, ici)) + 1e-6
    scatter = ops.maximum(ops.sum(parts**2, (1, 3, 4), True), energy / 2)
    return ops.sum(parts, (1, 3, 4), True) / energy, scatter / energy**2


def estimate_min_width(
    covariance: Tensor, count: int, rows: np.ndarray, threshold: float
) -> Tensor:
    """`DopplerCues.width`, from how fast y·y^H changes along the frame, whatever the data are.

    Args:
        covariance: Its sum over each cell, [B, A², N, G].
        count: The resource elements of a cell.
        rows: The symbols that hold data and nothing else.
        threshold: The standard deviations by which a change must exceed chance.
    """
    cells = covariance.shape[3]
    x = ops.permute_dims(ops.take(covariance, rows, 2), [0, 1, 3, 2])
    x = ops.reshape(x, [-1, covariance.shape[1] * cells, len(rows)])
    gram = ops.real(ops.matmul(x, x, adjoint_a=True))
    lag, width = abs(np.subtract.outer(rows, rows)), ops.zeros_like(gram[:, :1, :1])
    for far in ((lag >= 3) & (lag <= 5), (lag >= 7) & (lag <= 11)):
        if not (far.any() and (lag == 1).any()):
            continue
        near, far = (lag == 1) / np.sum(lag == 1), far / far.sum()
        adjacent, decrease = (
            ops.sum(gram * ops.const(w, gram), (1, 2), True) for w in (near, near - far)
        )
        null_variance = (
            2 * np.sum((near - far) ** 2) / count**2 + 4 * np.sum((near - far).sum(1) ** 2) / count
        )
        drop = decrease / (adjacent + 1e-12)
        drop = drop * sure_share(drop**2, float(threshold**2 * null_variance / cells))
        # About two thirds of y·y^H fade, as |ρ|² = exp(-(2π·lag·width)²/3) does.
        squared_angle = -3 * ops.log(1 - ops.minimum(ops.maximum(1.5 * drop, 1e-6), 0.9))
        width = ops.maximum(
            width, ops.sqrt(squared_angle / float(np.sum(far * lag**2) - 1)) / (2 * np.pi)
        )
    return width[..., None, None]
