"""The tapped delay lines of a satellite link."""

import numpy as np
from scipy.constants import speed_of_light

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.specular import (
    BaseChannelModel,
    check_antennas,
    check_motion,
    sample_times,
)

# TR 38.811, tables 6.9.2-1 to 4: the power of the line of sight [dB], and of each Rayleigh tap its
# delay, in delay spreads, and its power [dB].
PROFILES = {
    "A": (-np.inf, ((0, 0), (1.0811, -4.675), (2.8416, -6.482))),
    "B": (-np.inf, ((0, 0), (0.7249, -1.973), (0.7410, -4.332), (5.7392, -11.914))),
    "C": (-0.394, ((0, -10.618), (14.8124, -23.373))),
    "D": (-0.284, ((0, -11.991), (0.5596, -9.887), (7.3340, -16.771))),
}
NUM_RAYS = 20  # of a Rayleigh tap, as in Sionna's TDL
SIGHT = 0.5**0.5  # the line of sight's share of the Doppler shift, as in Sionna's TDL


class NTNChannel(BaseChannelModel):
    """NTN-TDL-A to D of TR 38.811, with unit mean power. C and D have a line of sight.

    The terminal's motion gives each tap Jakes's spectrum, independently for each pair of antennas.
    The satellite's motion shifts all taps alike: give what is left of that shift after
    pre-compensation to `ICIChannel`, as `frequency_offset`.

    Args:
        profile: "A", "B", "C" or "D".
        delay_spread: [s].
        speed: The terminal's [m/s].
        carrier_frequency: [Hz].
        num_rx_ant: Receive antennas.
        num_tx_ant: Transmit antennas. The line of sight has a random phase at each antenna.
        precision: "single" or "double"; by default Sionna's `config.precision`.
        device: With Sionna 2, where it draws; by default Sionna's `config.device`.
    """

    def __init__(
        self,
        profile: str,
        delay_spread: float,
        speed: float,
        carrier_frequency: float,
        *,
        num_rx_ant: int = 1,
        num_tx_ant: int = 1,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        if str(profile).upper() not in PROFILES:
            raise ValueError(f"profile={profile!r} is unknown: use one of {list(PROFILES)}.")
        check_range("delay_spread", delay_spread, 0, 1e-4, " s, such as 100e-9")
        check_motion(speed, carrier_frequency)
        check_antennas(num_rx_ant, num_tx_ant)
        sight_db, taps = PROFILES[profile.upper()]
        delay, power_db = np.transpose(taps)
        sight, power = 10 ** (sight_db / 10), 10 ** (power_db / 10)
        total = sight + power.sum()
        self._delay, self._antennas = delay * delay_spread, (num_rx_ant, num_tx_ant)
        self._ray = np.sqrt(power / total / NUM_RAYS)[:, None]
        self._sight = np.sqrt(sight / total) * (delay == 0)[:, None]
        self.max_doppler = speed * carrier_frequency / speed_of_light

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        """Draw a batch of channels, with the axes of Sionna's `TDL`."""
        (rx, tx), taps = self._antennas, len(self._delay)

        def angles(*shape: int) -> Tensor:
            return 2 * np.pi * self._draw_uniform([batch_size, *shape])

        arrival, phase = angles(rx * tx, taps, NUM_RAYS, 1), angles(rx * tx, taps, NUM_RAYS, 1)
        times = ops.const(sample_times(num_time_steps, sampling_frequency), phase)
        turn = 2 * np.pi * self.max_doppler * times
        scattered = ops.sum(ops.expj(ops.cos(arrival) * turn + phase), 3)
        scattered = ops.scale(scattered, ops.const(self._ray, phase))
        direction = ops.reshape(angles(rx, 1) + angles(1, tx), [-1, rx * tx, 1, 1])
        sight = ops.scale(ops.expj(direction + SIGHT * turn), ops.const(self._sight, phase))
        a = ops.reshape(scattered + sight, [-1, 1, rx, 1, tx, taps, int(num_time_steps)])
        return a, ops.zeros_like(direction[:, :1]) + ops.const(self._delay, phase)
