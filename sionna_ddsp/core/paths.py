"""A channel as a list of propagation paths."""

from typing import NamedTuple

from scipy.constants import speed_of_light

from sionna_ddsp.backend.ops import Tensor


class Paths(NamedTuple):
    r"""The channel $h(t, \tau) = \sum_p \alpha_p e^{j2\pi\nu_p t}\,\delta(\tau - \tau_p)$.

    Time zero is the first sample of the frame's first cyclic prefix, as `TimeChannel` counts it.
    Unused slots have zero gain.

    Attributes:
        gain: [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths], complex.
        delay: [batch, num_rx, num_tx, num_paths], in seconds.
        doppler: [batch, num_rx, num_tx, num_paths], in hertz.
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor

    def length(self) -> Tensor:
        """Each path's length in metres, beyond that of a path with zero delay."""
        return self.delay * speed_of_light

    def length_rate(self, carrier_frequency: float) -> Tensor:
        """How fast each path grows, in m/s, for a carrier in hertz. It is negative on approach."""
        if not carrier_frequency >= 1e6:
            raise ValueError(
                f"carrier_frequency={carrier_frequency} is no radio frequency: "
                "give it in hertz, such as 5.9e9."
            )
        return self.doppler * (-speed_of_light / carrier_frequency)
