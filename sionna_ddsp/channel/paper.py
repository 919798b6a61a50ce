"""The four-path channel of Marchese and Savazzi."""

from collections.abc import Sequence

import numpy as np
from scipy.constants import speed_of_light
from sionna.phy.ofdm import ResourceGrid
from sionna.phy.utils import complex_normal

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.channel.specular import SpecularChannel, check_antennas, check_motion
from sionna_ddsp.core.paths import Paths


class PaperChannel(SpecularChannel):
    r"""Paths of equal mean power at fixed delays, each with one random Doppler shift.

    Gains are complex Gaussian, and $\nu_p = f_c v/c \cdot \cos\theta_p$ with $\theta_p$ uniform.
    All antennas share the delays and Doppler shifts; each pair has gains of its own.

    Args:
        speed: [m/s].
        carrier_frequency: [Hz].
        round_to: A resource grid, for the paper's *integer* channel: delays and Doppler shifts are
            rounded to its bins. None gives the *fractional* channel.
        delays: [s].
        normalize: Scale each frame's gains to unit total power, which reproduces the paper.
        num_rx_ant: Receive antennas.
        num_tx_ant: Transmit antennas.
        precision: "single" or "double"; by default Sionna's `config.precision`.
        device: With Sionna 2, where it draws; by default Sionna's `config.device`.
    """

    def __init__(
        self,
        speed: float,
        carrier_frequency: float = 5.9e9,
        *,
        round_to: ResourceGrid | None = None,
        delays: Sequence[float] = (0.0, 0.9e-6, 2.7e-6, 4e-6),
        normalize: bool = True,
        num_rx_ant: int = 1,
        num_tx_ant: int = 1,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        check_motion(speed, carrier_frequency)
        check_antennas(num_rx_ant, num_tx_ant)
        tau = np.asarray(delays, float)
        if tau.ndim != 1 or not tau.size or not np.all((tau >= 0) & (tau < 1e-2)):
            raise ValueError(f"delays={delays} must be a list of seconds, such as (0, 0.9e-6).")
        self._max_doppler = speed * carrier_frequency / speed_of_light
        self._doppler_bin = None
        if round_to is not None:
            tau = np.round(tau * round_to.bandwidth) / round_to.bandwidth
            self._doppler_bin = 1 / (round_to.num_ofdm_symbols * round_to.ofdm_symbol_duration)
        self._delays, self._normalize = tau, normalize
        self._antennas = [1, num_rx_ant, 1, num_tx_ant]

    def draw_paths(self, batch_size: int) -> Paths:
        """Draw the paths of `batch_size` frames. From one seed, a call samples these same paths."""
        count = len(self._delays)
        shape = [batch_size, *self._antennas, count]
        gain = complex_normal(
            shape, var=1 / count, precision=self.precision, **compat.device_of(self)
        )
        if self._normalize:
            gain = ops.scale(gain, 1 / ops.sqrt(ops.sum(ops.abs2(gain), -1, keepdims=True)))
        angle = 2 * np.pi * self._draw_uniform([batch_size, 1, 1, count])
        doppler = self._max_doppler * ops.cos(angle)
        if self._doppler_bin is not None:
            doppler = ops.round(doppler / self._doppler_bin) * self._doppler_bin
        return Paths(gain, ops.zeros_like(doppler) + ops.const(self._delays, doppler), doppler)
