"""From resource grids to samples: the modulator of TS 38.211, a channel, an offset and noise."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.signal import czt

from sionna_ddsp.backend import ops
from sionna_ddsp.link.channels import models, own
from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.settings.link import LinkSettings

_STEPS = 4  # of the channel in each symbol
_PIECE = 2**16  # samples of silence at a time


class Radio:
    """The air between a link's users and a recorder. Without `snr_db`, each layer has a cable."""

    def __init__(
        self,
        settings: LinkSettings,
        carrier: Carrier,
        rate: float,
        snr_db: float | None,
        offset: float,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._carrier, self._rate = own.prepared(settings), carrier, rate
        self._offset, self._rng = offset, rng
        self._model = None if snr_db is None else models.model_of(self._settings)
        self.antennas = settings.num_streams if snr_db is None else settings.num_rx_ant
        # A subcarrier has unit power, and the noise on it that of 1 / SNR.
        self._noise = 0.0 if snr_db is None else 10 ** (-snr_db / 10) * rate / carrier.spacing

    def samples(self, grids: Iterable[np.ndarray], silence: float) -> Iterator[np.ndarray]:
        """Pieces [antennas, samples], from grids [layers, symbols, subcarriers] of slot 0 on."""
        carrier, start, done = self._carrier, silence, 0
        while count := min(self._sample(silence) - done, _PIECE):
            yield self._received(np.zeros((self.antennas, count), complex), done)
            done += count
        tail = np.zeros((self.antennas, 0), complex)
        for index, x in enumerate(grids):
            number = index % carrier.num_slots
            count = self._sample(start + carrier.duration(number)) - done
            times = (done + np.arange(count + self._tail_length)) / self._rate - start
            if self._model is None:
                y = self._modulated(x, number, times)
            else:
                y = self._faded(x, number, times)
            y[:, : tail.shape[1]] += tail
            yield self._received(y[:, :count], done)
            start, done, tail = start + carrier.duration(number), done + count, y[:, count:]
        yield self._received(tail, done)

    @property
    def _tail_length(self) -> int:
        """The samples after a slot that its late paths reach: a symbol, or none on a cable."""
        return 0 if self._model is None else self._sample(self._carrier.period)

    def _sample(self, time: float) -> int:
        return math.ceil(time * self._rate - 1e-6)

    def _modulated(self, x: np.ndarray, number: int, times: np.ndarray) -> np.ndarray:
        """Clauses 5.3.1 and 5.4 at `times` from the slot's start, one sample apart."""
        carrier, count = self._carrier, x.shape[-1]
        starts, frequencies = carrier.starts(number), carrier.spacing * np.arange(count)
        x = x * carrier.phase_term(number, self._settings.carrier_frequency)[:, None]
        edges = np.searchsorted(times + 1e-6 / self._rate, [0, *(starts + 1 / carrier.spacing)])
        step = np.exp(2j * np.pi * carrier.spacing / self._rate)
        y = np.zeros((len(x), len(times)), complex)
        for symbol, start in enumerate(starts):
            now = slice(edges[symbol], edges[symbol + 1])
            t = times[now] - start
            turned = x[:, symbol] * np.exp(2j * np.pi * frequencies * t[0])
            y[:, now] = czt(turned, len(t), step) * np.exp(
                -2j * np.pi * frequencies[count // 2] * t
            )
        return y

    def _faded(self, x: np.ndarray, number: int, times: np.ndarray) -> np.ndarray:
        """Σ a(t) · s(t - τ) over a new draw of the paths."""
        step = self._carrier.period / _STEPS
        instants = step * np.arange(math.ceil(times[-1] / step) + 1)
        assert self._model is not None
        a, tau = (ops.to_numpy(v)[0, 0] for v in self._model(1, len(instants), 1 / step))
        # From Sionna's [antennas, users, layers, paths, time] and [users, paths].
        tau = np.repeat(tau, a.shape[2], 0)
        a = a.reshape(len(a), -1, *a.shape[3:]).astype(complex)
        if self._settings.normalize_channel:
            band = np.linspace(-0.5, 0.5, 128) * self._carrier.bandwidth
            h = a[..., ::_STEPS].swapaxes(2, 3) @ np.exp(-2j * np.pi * tau[..., None] * band)
            power = np.mean(abs(h) ** 2, (0, 2, 3)).reshape(self._settings.num_tx, -1).mean(1)
            a /= np.sqrt(np.repeat(power, self._settings.num_streams_per_tx))[:, None, None]
        size = fft.next_fast_len(len(times))
        spectrum = fft.fft(self._modulated(x, number, times), size)
        frequencies = fft.fftfreq(size, 1 / self._rate)
        y = np.zeros((len(a), len(times)), complex)
        for path in range(a.shape[2]):
            late = fft.ifft(spectrum * np.exp(-2j * np.pi * np.outer(tau[:, path], frequencies)))
            gains = CubicSpline(instants, a[:, :, path], -1)(times)
            y += np.sum(gains * late[:, : len(times)], 1)
        return y

    def _received(self, y: np.ndarray, first: int) -> np.ndarray:
        y = y * np.exp(2j * np.pi * self._offset / self._rate * (first + np.arange(y.shape[1])))
        noise = self._rng.standard_normal((*y.shape, 2)) @ [1, 1j]
        return y + np.sqrt(self._noise / 2) * noise
