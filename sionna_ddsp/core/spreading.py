"""The waveforms: each is a unitary transform of the data on the same OFDM frame."""

import numpy as np
from scipy.linalg import dft

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor

WAVEFORMS = "ofdm", "dft-s", "otfs"


class Spreading:
    """D ↦ F_M·D for DFT-s-OFDM, and F_M·D·F_N^H for OTFS, over the resource elements with data.

    Before and after it, data lie in frames [..., N, M] at the same places, with zeros elsewhere.
    A *block* is what is spread together: one OFDM symbol of a stream, or for OTFS all of them.
    """

    def __init__(self, waveform: str, is_data: np.ndarray, effective: np.ndarray) -> None:
        """For the data of all streams, [S, N, M], and the indices of the effective subcarriers."""
        rows = is_data.sum((0, 2)) > 0
        partly = np.flatnonzero(rows & ~is_data[..., effective].all((0, 2)))
        if len(partly) or not rows.any():
            cause = f"OFDM symbol {partly[0]} has both" if len(partly) else "no symbol has data"
            raise ValueError(
                f"waveform={waveform!r} spreads whole OFDM symbols, so each must hold only data or "
                f"only pilots, but {cause}. Use a DDPilot, or pilots that fill their symbols: "
                "Sionna's 'kronecker' pattern, or DMRS with no data in any CDM group."
            )
        self._effective, size = effective, is_data.shape[-1]
        self._places = np.full(size, len(effective))
        self._places[effective] = np.arange(len(effective))
        self._rows, self._along_time = rows[:, None], None
        weight = (self._places < len(effective))[None]
        self._axes: tuple[int, ...] = (-1,)
        if waveform == "otfs":
            self._along_time = np.zeros((len(rows), len(rows)), complex)
            self._along_time[np.ix_(rows, rows)] = dft(rows.sum(), "sqrtn").conj()
            weight, self._axes = weight & self._rows, (-2, -1)
        self._weight = weight / weight.sum()
        self.block_size, self.num_rows = int(weight.sum()), int(rows.sum())

    def spread(self, x: Tensor) -> Tensor:
        """From the data symbols to the resource elements."""
        return self._transform(x, inverse=False)

    def despread(self, x: Tensor) -> Tensor:
        """The reverse."""
        return self._transform(x, inverse=True)

    def mean(self, x: Tensor) -> Tensor:
        """The mean of a real `x` over each block: [..., N or 1, 1]."""
        if self._weight.all():
            return ops.mean(x, self._axes, keepdims=True)
        return ops.sum(x * ops.const(self._weight, x), self._axes, keepdims=True)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        count = len(self._effective)
        fft, norm = (ops.ifft, count**0.5) if inverse else (ops.fft, count**-0.5)
        if count == len(self._places):
            x = fft(x)
        else:
            x = ops.take(ops.pad(fft(ops.take(x, self._effective, -1)), 0, 1), self._places, -1)
        if self._along_time is None:
            return ops.scale(x, ops.const(norm * self._rows, x))
        matrix = self._along_time.conj() if inverse else self._along_time  # it is symmetric
        return ops.matmul(ops.const(norm * matrix, x), x)
