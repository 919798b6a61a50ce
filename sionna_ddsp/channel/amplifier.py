"""A transmitter's power amplifier."""

import math
from typing import Any

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.inputs import check_frames
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.power import inverse_amplitude
from sionna_ddsp.layer import Layer, serializable

OVERSAMPLING = 4  # products up to the seventh order do not alias into the band


@serializable
class PowerAmplifier(Layer):
    r"""Rapp's amplifier at each antenna, on the signal in time, four times oversampled.

    $$s \mapsto s \left(1 + (|s|^2 / P_\mathrm{sat})^p\right)^{-1/2p}$$

    Small signals pass unchanged, so the output is weaker than the input. Distortion falls on guard
    carriers too; what falls beyond `fft_size` is dropped.

    Args:
        grid: The frame.
        backoff_db: $P_\mathrm{sat}$ over the mean input power of each antenna in each frame [dB].
        smoothness: $p$. Solid-state amplifiers have 2 or 3, and a large one clips.
        return_channel: Also return the gain of the undistorted signal.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("backoff_db", "smoothness", "return_channel")

    def __init__(
        self,
        grid: DDGrid,
        backoff_db: float,
        smoothness: float = 3.0,
        *,
        return_channel: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, **kwargs)
        self.backoff_db = check_range("backoff_db", backoff_db, -30, 100, " dB, such as 6")
        self.smoothness = check_range("smoothness", smoothness, 0.5, 1000, ": Rapp's p, such as 3")
        self.return_channel = return_channel

    def call(self, x: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        """Amplify a frame.

        Args:
            x: [batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size].

        Returns:
            x: The same shape.
            gain: With `return_channel`, the multiple of the input that is nearest to the output:
                [batch, num_tx, num_tx_ant, 1, 1], complex. The rest is distortion.
        """
        check_frames(x, self.grid)
        out, gain = self._amplify(x)
        return (out, gain) if self.return_channel else out

    @ops.framewise
    def _amplify(self, x: Tensor) -> tuple[Tensor, Tensor]:
        size, p = self.grid.fft_size, self.smoothness
        # The gain depends on |s| alone, so any subcarrier may serve the IFFT as DC.
        s = ops.ifft(ops.pad(x, 0, (OVERSAMPLING - 1) * size))
        power = ops.abs2(s)
        level = 10 ** (-self.backoff_db / 10)  # the mean power, over that of saturation
        power = power * (level * inverse_amplitude(ops.mean(power, (3, 4), keepdims=True)) ** 2)
        gain = ops.exp(_log_one_plus(power, p) * (-0.5 / p))
        out = ops.fft(ops.scale(s, gain))[..., :size]
        loss = ops.mean((1 - gain) * power, (3, 4), keepdims=True) / level
        return out, ops.to_complex(1 - loss)


def _log_one_plus(x: Tensor, p: float) -> Tensor:
    """log(1 + x^p), without overflow."""
    if p in (1, 2, 3):  # products take half the time
        return ops.log(1 + math.prod([x] * (int(p) - 1), start=x))
    u = p * ops.log(x + 1e-30)
    capped = ops.minimum(u, 40.0)
    return ops.log(1 + ops.exp(capped)) + (u - capped)
