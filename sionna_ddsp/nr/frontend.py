"""From samples at any rate to resource grids."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.linalg import matmul_toeplitz
from scipy.sparse.linalg import LinearOperator, cg

from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.nr.recordings import Samples

_DC_SLOTS = 2  # on either side of a stretch, whose mean also tells of its DC offset
_DC_SIGNIFICANCE = 5.0  # of that mean's power, over what the signal alone would give it


class Stretch(NamedTuple):
    """The samples [antennas, count] of a recording from its sample `first` on."""

    x: np.ndarray
    first: int


class FrontEnd:
    """The OFDM demodulator of a recording. Times are in seconds from its first sample.

    Args:
        samples: The recording.
        carrier: Its numerology.
        shift: The carrier's centre less the recording's [Hz].
        frequency: The carrier frequency in the phase term [Hz]; zero for none.
    """

    def __init__(self, samples: Samples, carrier: Carrier, shift: float, frequency: float) -> None:
        self.samples, self.carrier, self.shift, self.frequency = samples, carrier, shift, frequency
        count = carrier.num_subcarriers
        self._size = size = samples.rate / carrier.spacing  # of a symbol's useful part, in samples
        self._subcarriers = np.arange(count) - count // 2
        self._window, self._czt = np.ones(round(size)), None
        if abs(size - round(size)) > 1e-6:
            from scipy.signal import CZT  # slow to import

            self._window = np.minimum(size - np.arange(math.ceil(size)), 1)
            step = np.exp(-2j * np.pi / size)
            self._czt = CZT(len(self._window), count, step, step ** (count // 2))
            self._leak = CZT(len(self._window), count, step)(self._window / size)

    @classmethod
    def tuned(
        cls, samples: Samples, carrier: Carrier, frequency: float | None, phase_term: bool
    ) -> "FrontEnd":
        """The front end for a carrier at `frequency` [Hz], or else at the recording's centre."""
        if samples.centre is None and phase_term == (frequency is None):
            raise ValueError(
                f"{samples.name} has no core:frequency, so give either --carrier, to remove the "
                "phase term of TS 38.211, or --no-phase-term if none was sent, and not both."
            )
        frequency = (samples.centre or 0.0) if frequency is None else frequency
        shift = frequency - (samples.centre or frequency)
        if not 2 * abs(shift) + carrier.bandwidth <= samples.rate:
            raise ValueError(
                f"{samples.name}: A carrier of {carrier.bandwidth:.10g} Hz at {frequency:.10g} Hz "
                f"does not lie in its {samples.rate:.10g} Hz around {samples.centre} Hz. Correct "
                "the carrier frequency, or core:frequency."
            )
        return cls(samples, carrier, shift, frequency * phase_term)

    def overview(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies from the carrier's centre [Hz], and each antenna's power where it is loud."""
        size, start = round(self._size), self.samples.loudest
        x = self.samples.read(start, start + 15 * size).reshape(-1, 15, size)
        power = np.mean(abs(fft.fft(x * np.hanning(size))) ** 2, 1)
        frequencies = fft.fftfreq(size, 1 / self.samples.rate) - self.shift
        return fft.fftshift(frequencies), fft.fftshift(power, -1)

    def stretch(self, start: float, stop: float) -> Stretch:
        """The samples between two times, without their DC offset."""
        samples, rate = self.samples, self.samples.rate
        first, last = math.floor(start * rate) - 16, math.ceil(stop * rate) + 16
        more = round(_DC_SLOTS * self.carrier.duration(0) * rate)
        x = samples.read(first - more, last + more)
        recorded = x[:, max(more - first, 0) : max(samples.length + more - first, 0)]
        recorded -= _dc_offset(recorded, round(self._size))
        return Stretch(x[:, more:-more], first)

    def spectra(
        self, stretch: Stretch, times: np.ndarray, offset: float, rough: bool = False
    ) -> np.ndarray:
        """[antennas, times, subcarriers] of symbols whose useful parts start at `times`.

        If a symbol is no whole number of samples, its subcarriers leak into each other, by -20 dB
        at worst. Least squares removes that, unless a `rough` result will do, which also has
        single precision and an arbitrary scale.
        """
        size, length = self._size, len(self._window)
        position = times * self.samples.rate - stretch.first
        begin = np.ceil(position + size - 1e-6).astype(int) - length
        angle = 2 * np.pi / size * np.outer(position - begin, self._subcarriers)
        if rough:
            peak, angle = abs(stretch.x.view(float)).max() or 1, angle.astype(np.float32)
            stretch = stretch._replace(x=(stretch.x * (1 / peak)).astype(np.complex64))
        x = self._cut(stretch, begin, self._window / size, offset)
        y = self._czt(x) if self._czt else fft.fft(x, overwrite_x=True).take(self._subcarriers, -1)
        y = self._without_leak(y) if self._czt and not rough else y
        return y * (np.cos(angle) + 1j * np.sin(angle))

    def grid(self, stretch: Stretch, start: float, number: int, offset: float) -> np.ndarray:
        """The slot of that `number` which begins at `start`: [antennas, symbols, subcarriers]."""
        y = self.spectra(stretch, start + self.carrier.starts(number), offset)
        return y * self.carrier.phase_term(number, self.frequency).conj()[:, None]

    def correlate_prefixes(
        self, stretch: Stretch, times: np.ndarray, offset: float, used: np.ndarray
    ) -> np.ndarray:
        """Products of each prefix and its symbol's end, whose angle is 2π · offset / spacing.

        Args:
            stretch: The samples.
            times: When the useful parts start.
            offset: A first guess [Hz], good to a subcarrier or two.
            used: The resource elements that count, [times, subcarriers].
        """
        size, rate = self._size, self.samples.rate
        length = max(int(self.carrier.prefix * rate), 1)
        begin = np.round(times * rate).astype(int) - stretch.first - length
        prefix, end = (
            fft.fft(self._cut(stretch, begin + lag, np.ones(length), offset))
            for lag in (0, round(size))
        )
        weight = np.zeros((len(times), length))
        bins = np.round(self._subcarriers * length / size).astype(int) % length
        np.maximum.at(weight.T, bins, used.T)
        rest = fft.fftfreq(length) * (size - round(size)) + offset / self.carrier.spacing
        return (prefix.conj() * end * weight * np.exp(2j * np.pi * rest)).ravel()

    def _without_leak(self, y: np.ndarray) -> np.ndarray:
        """The leak is a Toeplitz matrix near the identity, so a few conjugate gradients undo it."""

        def leak(x: np.ndarray) -> np.ndarray:
            return matmul_toeplitz(self._leak, x.reshape(-1, y.shape[-1]).T).T.ravel()

        matrix = LinearOperator((y.size, y.size), leak, dtype=complex)
        return cg(matrix, y.ravel(), y.ravel(), rtol=1e-4, maxiter=10)[0].reshape(y.shape)

    def _cut(
        self, stretch: Stretch, begin: np.ndarray, window: np.ndarray, offset: float
    ) -> np.ndarray:
        """Windowed pieces [antennas, begins, len(window)], shifted down by `offset` [Hz]."""
        step = -2j * np.pi * (offset + self.shift) / self.samples.rate
        pieces = sliding_window_view(stretch.x, len(window), -1)[:, begin]
        pieces *= (window * np.exp(step * np.arange(len(window)))).astype(pieces.dtype)
        pieces *= np.exp(step * begin).astype(pieces.dtype)[:, None]
        return pieces


def _dc_offset(x: np.ndarray, size: int) -> np.ndarray:
    """The constant on each antenna, [antennas, 1], from blocks of `size` samples.

    The uplink has data on its middle subcarrier. So quiet blocks count most, and a mean that those
    data would explain is left alone.
    """
    blocks = x[:, : x.shape[1] // size * size].reshape(len(x), -1, size)
    if not blocks.size:
        return np.zeros((len(x), 1))
    means, power = blocks.mean(-1), blocks.var(-1)
    weight = blocks.any(-1) / (power + 1e-12 * abs(means) ** 2 + 1e-200)
    weight /= weight.sum(1, keepdims=True) + 1e-200
    mean = np.sum(weight * means, 1, keepdims=True)
    doubt = np.sum(weight**2 * abs(means - mean) ** 2, 1, keepdims=True)
    return mean * (abs(mean) ** 2 > _DC_SIGNIFICANCE * doubt)
