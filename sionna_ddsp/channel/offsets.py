"""Errors of each transmitter's carrier frequency and clock, which shift all its paths alike."""

from typing import Any, NamedTuple

import numpy as np

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.grid import DDGrid

Offset = float | tuple[float, ...]  # one for all transmitters, or one for each


class Turn(NamedTuple):
    """exp(j2πft) for each transmitter's offset f, in factors. One offset for all has num_tx = 1.

    Attributes:
        symbols: At each symbol's start: [num_tx, 1, N, 1].
        windows: From there on, times the polynomials φ_k, as the channel's operator has them:
            [K, num_tx, 1, 1, M].
        samples: From there on, in the order in which the samples came in: [num_tx, 1, 1, M].
    """

    symbols: Tensor
    windows: Tensor
    samples: Tensor

    def of(self, gain: Tensor) -> Tensor:
        """A path's `gain` at the first samples of each symbol, on `h_freq`'s axes, turned."""
        return gain * (self.symbols * self.samples[..., : gain.shape[-1]])


class Offsets(NamedTuple):
    """What is added to the Doppler shift [Hz] and the delay [s] of a transmitter's paths."""

    frequency: Offset = 0.0
    timing: Offset = 0.0

    @classmethod
    def checked(cls, grid: DDGrid, frequency: Any, timing: Any) -> "Offsets":
        """A user's offsets, if the grid can hold them."""
        band, symbol = 0.5 / grid.delay_bin, grid.symbol_period
        return cls(
            _numbers("frequency_offset", frequency, band, " Hz: half the sampling rate"),
            _numbers("timing_offset", timing, symbol, " s: one OFDM symbol"),
        )

    def check_count(self, num_tx: int) -> None:
        """Refuse offsets for another number of transmitters."""
        for name, values in zip(self._fields, self, strict=True):
            if np.size(values) not in (1, num_tx):
                raise ValueError(
                    f"{name}_offset has {np.size(values)} values, but x has {num_tx} transmitters. "
                    "Give one value, or one for each."
                )

    def delay(self, tau: Tensor) -> Tensor:
        """Sionna's delays, with or without the antennas' axes, as the receiver sees them."""
        if not np.any(self.timing):
            return tau
        shape = (-1, 1) if len(tau.shape) == 4 else (-1, 1, 1)
        return tau + ops.const(np.reshape(self.timing, shape), tau)

    def turn(self, basis: SymbolBasis, x: Tensor) -> Turn | None:
        """The rotation of the frames `x`; None if there is none."""
        if not np.any(self.frequency):
            return None
        grid = basis.grid
        omega = 2j * np.pi * np.reshape(self.frequency, (-1, 1, 1, 1))
        samples = np.exp(omega * np.arange(grid.fft_size) * grid.delay_bin)
        windows = basis.windows[:, None, None, None] * samples[..., grid.sample_order]
        parts = np.exp(omega * grid.symbol_starts[:, None]), windows, samples
        return Turn(*(ops.const(part, x) for part in parts))


def _numbers(name: str, value: Any, limit: float, unit: str) -> Offset:
    if hasattr(value, "shape"):  # an array or a tensor
        value = ops.to_numpy(value).tolist()
    if isinstance(value, list | tuple) and value:
        return tuple(check_range(name, v, -limit, limit, unit) for v in value)
    return check_range(name, value, -limit, limit, unit)
