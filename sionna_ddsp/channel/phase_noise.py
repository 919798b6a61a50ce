"""An oscillator's phase noise."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.inputs import check_frames
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.layer import Layer, serializable

Spectrum = Callable[[np.ndarray], np.ndarray]  # from offsets [Hz] to dBc/Hz

# TR 38.803: the level at its carrier, and zeros and poles as (hertz, order).
CARRIER, LEVEL_DB = 29.55e9, 32.0
ZEROS = ((3e3, 2.37), (550e3, 2.7), (280e6, 2.53))
POLES = ((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0))

_FIRST_BIN = 3  # below it, the FFT's bins are too coarse for a steep spectrum
_LOWEST = 1e-3  # [Hz]


@serializable
class PhaseNoise(Layer):
    r"""Turns each sample of a frame by an oscillator's random phase.

    $$X \mapsto F_M \left(e^{j\phi} \odot F_M^H X\right)$$

    $\phi$ is Gaussian, and runs on through all symbols and their prefixes. Its two-sided spectrum
    is $\mathcal{L}(f)$, the single-sideband level of a data sheet, up to half the sampling rate.
    It gives each symbol a common phase, and ICI. Each frame is a new draw, whose slow drift starts
    from zero. All antennas of a device share one oscillator. The layer serves a transmitter before
    the channel, or a receiver after it.

    Args:
        grid: The frame.
        carrier_frequency: [Hz]. The spectrum is then that of TR 38.803 for 29.55 GHz, raised by
            20 dB for each decade of the carrier.
        spectrum: In its place, your own at your carrier: pairs of an offset [Hz] and a level
            [dBc/Hz], joined by lines on a logarithmic axis and level beyond the ends. A function
            from an array of offsets to levels is tabulated, at 50 points a decade.
        return_channel: Also return each symbol's common factor.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("carrier_frequency", "spectrum", "return_channel")

    def __init__(
        self,
        grid: DDGrid,
        carrier_frequency: float | None = None,
        *,
        spectrum: Sequence[Sequence[float]] | Spectrum | None = None,
        return_channel: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, **kwargs)
        if (carrier_frequency is None) == (spectrum is None):
            raise ValueError(
                "PhaseNoise needs either carrier_frequency, for the spectrum of TR 38.803, or a "
                "spectrum of your own, which is not scaled to any carrier. Give one of the two."
            )
        self.carrier_frequency, self.spectrum, self.return_channel = None, None, return_channel
        if spectrum is None:
            self.carrier_frequency = check_range(
                "carrier_frequency", carrier_frequency, 1e6, 1e12, " Hz, such as 28e9"
            )
            level = functools.partial(tr38803, carrier_frequency=self.carrier_frequency)
        else:
            table = _table(spectrum)
            self.spectrum = tuple(map(tuple, table.tolist()))
            level = functools.partial(_interpolate, table=table)
        self._tones = _Tones(grid, level)

    def call(self, x: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """Apply a new draw of the phase.

        Args:
            x: [batch, num_tx or num_rx, antennas, num_ofdm_symbols, fft_size].

        Returns:
            x: The same shape.
            gain: With `return_channel`, the factor from each element to itself, which is the mean
                of $e^{j\\phi}$ over its symbol: [batch, num_tx or num_rx, 1, num_ofdm_symbols, 1].
        """
        check_frames(x, self.grid)
        shape = [ops.shape(x)[0], x.shape[1], 2, len(self._tones.amplitude)]
        out, gain = self._turn(x, ops.const(ops.uniform(shape, self.precision), x))
        return (out, gain) if self.return_channel else out

    @ops.framewise
    def _turn(self, x: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        turn = ops.expj(self._tones.phase(uniform))[:, :, None]
        return ops.fft(turn * ops.ifft(x)), ops.mean(turn, 4, keepdims=True)


class _Tones:
    """The phase as a sum of tones with Gaussian amplitudes, one for each band of the spectrum.

    Most lie on the bins of an FFT a quarter longer than the frame, whose ends thus stay apart.
    The slow ones lie closer, each at its band's RMS frequency, which keeps the drift's variance.
    """

    def __init__(self, grid: DDGrid, level: Spectrum) -> None:
        self.grid = grid
        samples = grid.num_symbols * (grid.fft_size + grid.cp_length)
        self.length = 2 * next_fast_len(max(samples * 5 // 8 + 1, 2 * _FIRST_BIN))
        step, top = 1 / (self.length * grid.delay_bin), 0.5 / grid.delay_bin
        fast = np.minimum((np.arange(_FIRST_BIN, self.length // 2 + 2) - 0.5) * step, top)
        slow = np.geomspace(fast[0] / 100, fast[0], 24, endpoint=False)
        edges = np.concatenate([[min(_LOWEST, slow[0] / 10)], slow, fast])

        # Integrals over each band, by the midpoint rule.
        fine = np.union1d(edges, np.geomspace(edges[0], top, 20_000)[1:-1])
        f, starts = np.sqrt(fine[1:] * fine[:-1]), np.searchsorted(fine, edges[:-1])
        parts = 2 * 10 ** (np.clip(level(f), -300, 200) / 10) * np.diff(fine)  # both sidebands
        power, moment = (np.add.reduceat(v, starts) for v in (parts, parts * f**2))
        if (ici := parts @ (1 - np.sinc(f / grid.spacing) ** 2)) > 30:
            raise ValueError(
                f"The phase varies by {ici**0.5:.3g} radians within a symbol, which leaves nothing "
                "of the signal. A spectrum's levels must be in dBc/Hz, such as -90, and the "
                "subcarrier spacing must suit the carrier."
            )
        self.amplitude, self.num_slow = np.sqrt(2 * power), len(slow) + 1
        frequency = np.sqrt(moment / power)[: self.num_slow]
        times = grid.symbol_starts[:, None] + np.arange(grid.fft_size) * grid.delay_bin
        # A constant phase is the channel's, so the slow tones count from the frame's start.
        course = np.expm1(2j * np.pi * np.outer(frequency, times))
        self.slow = np.concatenate([course.real, -course.imag])

    def phase(self, uniform: Tensor) -> Tensor:
        """From uniform numbers [batch, devices, 2, tones] to radians [batch, devices, N, M]."""
        grid, period = self.grid, self.grid.fft_size + self.grid.cp_length
        radius = ops.sqrt(-ops.log(1 - uniform[:, :, 0])) * ops.const(self.amplitude, uniform)
        tones = ops.scale(ops.expj(2 * np.pi * uniform[:, :, 1]), radius)
        slow, fast = tones[..., : self.num_slow], tones[..., self.num_slow :]
        slow = ops.concat([ops.real(slow), ops.imag(slow)], -1)
        drift = ops.matmul(slow, ops.const(self.slow, slow))
        jitter = ops.real(ops.fft(ops.pad(fast, _FIRST_BIN, self.length // 2 - 1)))
        shape = [-1, uniform.shape[1], grid.num_symbols]
        jitter = ops.reshape(jitter[..., : grid.num_symbols * period], [*shape, period])
        return ops.reshape(drift, [*shape, grid.fft_size]) + jitter[..., grid.cp_length :]


def tr38803(offset: np.ndarray, carrier_frequency: float) -> np.ndarray:
    """The pole and zero spectrum at each `offset` [Hz], in dBc/Hz."""
    zeros, poles = (
        sum(10 * np.log10(1 + (offset / corner) ** order) for corner, order in corners)
        for corners in (ZEROS, POLES)
    )
    return LEVEL_DB + zeros - poles + 20 * np.log10(carrier_frequency / CARRIER)


def _interpolate(offset: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.interp(np.log(offset), np.log(table[:, 0]), table[:, 1])


def _table(spectrum: Any) -> np.ndarray:
    """A user's spectrum as checked rows of offset and level."""
    if callable(spectrum):
        offsets = np.geomspace(_LOWEST, 1e10, 651)
        spectrum = np.stack(np.broadcast_arrays(offsets, spectrum(offsets)), 1)
    try:
        table = np.array(spectrum, float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape[1:] != (2,) or not len(table) or not np.isfinite(table).all():
        raise ValueError(
            f"spectrum={spectrum!r:.200} must be pairs of finite numbers, an offset in hertz and a "
            "level in dBc/Hz, such as [(1e3, -70), (1e6, -110)], or a function that gives levels."
        )
    if not (np.diff(table[:, 0], prepend=0) > 0).all():
        raise ValueError(
            f"The spectrum's offsets {table[:, 0].tolist()} must be positive and rising, in hertz. "
            "Each pair is an offset, and then its level in dBc/Hz."
        )
    return table
