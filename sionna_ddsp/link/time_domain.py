"""Sionna's own time-domain chain as the channel of a link."""

import math
from typing import Any

import numpy as np
from sionna.phy.channel import ApplyTimeChannel, GenerateTimeChannel
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.offsets import Offsets
from sionna_ddsp.settings.link import LinkSettings


class TimeDomainChain:
    """Modulator, sampled channel and demodulator: `x, no, model, offsets -> y, h_freq`.

    As with `ICIChannel`, `h_freq` is the factor from each resource element to itself.
    """

    def __init__(self, s: LinkSettings) -> None:
        size, prefix = s.fft_size, s.cyclic_prefix_length
        self._symbols, self._period = s.num_ofdm_symbols, size + prefix
        samples = self._symbols * self._period
        lags = np.arange(s.l_min, math.ceil(s.channel_delay * s.bandwidth) - s.l_min + 1)
        self._sampling = s.bandwidth, samples, s.l_min, int(lags[-1]), s.normalize_channel
        self._modulator = OFDMModulator(prefix)
        self._apply = ApplyTimeChannel(samples, len(lags))
        self._demodulator = OFDMDemodulator(size, s.l_min, prefix)
        # A tap counts in the samples of the window that it takes from the symbol itself.
        sample = np.arange(self._period)[:, None]
        self._own = (sample >= np.maximum(prefix, lags - s.l_min)).astype(complex) / size
        self._dft = np.exp(-2j * np.pi * np.outer(lags, np.arange(size) - size // 2) / size)

    def __call__(
        self, x: Tensor, no: Tensor | None, model: Any, offsets: Offsets
    ) -> tuple[Tensor, Tensor]:
        def shifted(batch_size: Any, steps: int, rate: float) -> tuple[Tensor, Tensor]:
            a, tau = model(batch_size, steps, rate)
            turn = np.exp(2j * np.pi * np.arange(steps) / rate * offsets.frequency)
            return a * ops.const(turn, a), offsets.delay(tau)

        taps = GenerateTimeChannel(shifted, *self._sampling)(ops.shape(x)[0])
        y = self._demodulator(self._apply(self._modulator(x), taps, no))
        taps = taps[..., : self._symbols * self._period, :]
        taps = ops.reshape(taps, [-1, *taps.shape[1:5], self._symbols, *self._own.shape])
        mean = ops.sum(taps * ops.const(self._own, taps), -2)
        # A path beyond the prefix can make the output a whole symbol longer.
        return y[..., : self._symbols, :], ops.matmul(mean, ops.const(self._dft, mean))
