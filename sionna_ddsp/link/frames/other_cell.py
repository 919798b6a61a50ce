"""What a neighbour sends: the users' kind of frame, with data and pilots of its own."""

from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.mapping import qam

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor

_QPSK = 1j ** np.arange(4)


class OtherCell:
    """One stream on a `DDGrid`, whose data and pilots are random in each frame.

    Embedded pilots keep the places of the first stream's, and take a new sequence. So does a spread
    pilot, and an impulse moves to another delay and Doppler bin.
    """

    def __init__(self, grid: Any, num_bits_per_symbol: int) -> None:
        self._grid, self._points = grid, qam(num_bits_per_symbol)

    def __call__(self, batch_size: Any, power: float, share: float) -> Tensor:
        """Frames [batch, 1, 1, N, M] with data of this `power`, and this `share` superimposed."""
        # As many draws whatever the pilots, so that all links meet the same fades.
        uniform = ops.uniform([batch_size, 1, *self._grid.layout.shape[1:]], config.precision)
        amplitudes = np.sqrt(power * np.array([1 - share, share], complex))
        return self._frames(uniform, ops.const(amplitudes, uniform))[:, None]

    @ops.compiled
    def _frames(self, uniform: Tensor, amplitudes: Tensor) -> Tensor:
        grid, layout = self._grid, self._grid.layout
        # A number's first bits choose the data, and its next ones the pilot.
        data, uniform = _pick(self._points, uniform), uniform * len(self._points) % 1
        if layout.spreading:
            data = layout.spreading.spread(data)
        x = data * ops.const(layout.is_data[0].astype(complex), data)
        if layout.embedded_pilots[0].any():
            x = x + ops.const(layout.embedded_pilots[0], x) * _pick(_QPSK, uniform)
        if grid.pilot is None:
            return amplitudes[0] * x
        if grid.pilot.shape == "impulse":
            doppler = _ramp(grid.num_symbols, uniform[..., 0, :1])[..., None]
            sequence = doppler * _ramp(grid.fft_size, uniform[..., :1, 1:2])
        else:
            sequence = _pick(_QPSK, uniform)
        return amplitudes[0] * x + amplitudes[1] * ops.const(grid.pilot_symbols[0], x) * sequence


def _pick(values: np.ndarray, uniform: Tensor) -> Tensor:
    """For each number from 0 to below 1, one of the `values`."""
    index = ops.to_index(ops.minimum(uniform * len(values), len(values) - 1))
    return ops.take(ops.const(values, uniform), index, 0)


def _ramp(count: int, uniform: Tensor) -> Tensor:
    """For numbers [..., 1], rows of the DFT matrix of this size: [..., count]."""
    steps = np.arange(count, dtype=float)
    return ops.expj(_pick(2 * np.pi * steps / count, uniform) * ops.const(steps, uniform))
