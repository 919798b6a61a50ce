"""How well embedded pilots pin the channel down between and beyond them."""

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid


class Coverage:
    """The Wiener filter's error for a channel that fills the window, along time and frequency.

    Paths that fit the pilots may be far off elsewhere: one pilot symbol shows no Doppler at all.
    """

    def __init__(self, grid: DDGrid) -> None:
        power = abs(grid.layout.embedded_pilots) ** 2
        self._weight = power / np.sum(power**2, (1, 2), keepdims=True)
        delays = grid.l_min * grid.delay_bin, grid.max_delay
        self._axes = (
            _modes(grid.symbol_starts, -grid.max_doppler, grid.max_doppler, power.sum(2)),
            _modes(grid.frequencies, *delays, power.sum(1)),
        )

    def on_pilots(self, left: Tensor) -> Tensor:
        """The error [B, A, S, 1, 1] that leaves the power `left` [B, A, N, M] on the pilots."""
        return ops.sum(left[:, :, None] * ops.const(self._weight, left), (-2, -1), keepdims=True)

    def __call__(self, error: Tensor) -> Tensor:
        """The relative error [..., S, N, M], from that on the pilots, [..., S, 1, 1]."""
        along_time, along_frequency = (
            ops.matmul(ops.const(shapes, error), error / (error + ops.const(values, error) + 1e-12))
            for values, shapes in self._axes
        )
        return ops.maximum(along_time, along_frequency[..., None, :, 0])


def _modes(
    positions: np.ndarray, low: float, high: float, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each mode's power on the pilots, [S, modes, 1], and everywhere, [S, points, modes]."""
    count = 2 * int(np.ptp(positions) * (high - low)) + 8
    tones = np.exp(2j * np.pi * np.outer(positions, np.linspace(low, high, count))) / count**0.5
    weight = power / power.sum(-1, keepdims=True)
    values, vectors = np.linalg.eigh((tones.conj().T * weight[:, None]) @ tones)
    # A fit's error is spread over all the modes that the pilots see.
    seen = np.sum(values > 1e-3 * values[:, -1:], -1, keepdims=True)
    return (np.maximum(values, 0) * seen)[..., None], abs(tones @ vectors) ** 2
