"""The base of channel models that consist of a few discrete paths."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import ChannelModel

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.paths import Paths


class Course(NamedTuple):
    """One draw of a batch of frames, whose gains can be had at any instants.

    Attributes:
        delay: As in `Paths` [s].
        doppler: As in `Paths`, at the frame's start [Hz].
        gains: From T instants in double precision [s], and a path's index or None for all, to
            [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, 1 or num_paths, T].
        top_doppler: From a duration [s] to a scalar bound on the Doppler shifts within it [Hz]. It
            is infinite if one of them jumps.
    """

    delay: Tensor
    doppler: Tensor
    gains: Callable[[Tensor, Tensor | None], Tensor]
    top_doppler: Callable[[float], Tensor]


class BaseChannelModel(ChannelModel):
    """A Sionna `ChannelModel` that takes a `device` on both frameworks, and draws on it."""

    def __init__(self, precision: str | None = None, device: str | None = None) -> None:
        device = compat.check_device(device)
        super().__init__(precision=precision, **compat.get_device_options(device))
        if ops.NAME == "tensorflow":  # Sionna 2 has this attribute itself
            self.device = device

    def _draw_uniform(self, shape: list, precision: str | None = None) -> Tensor:
        return ops.uniform(shape, precision or self.precision, **compat.device_of(self))


class SpecularChannel(BaseChannelModel):
    """A Sionna `ChannelModel` whose every path has one gain, delay and Doppler shift."""

    @abstractmethod
    def draw_paths(self, batch_size: int) -> Paths:
        """Draw the paths of `batch_size` frames. From one seed, a call samples these same paths."""

    def draw_course(self, batch_size: int) -> Course:
        """Draw the same paths as `draw_paths`, as functions of time."""
        gain, delay, doppler = self.draw_paths(batch_size)
        # One copy for each antenna: outside XLA, TensorFlow broadcasts over at most five axes.
        shift = per_antenna(doppler)
        shift = shift + ops.const(np.zeros((gain.shape[4], 1)), shift)

        def gains(time: Tensor, path: Tensor | None) -> Tensor:
            # A path on its own may be fast enough to turn thousands of times in a frame.
            nu = shift if path is None else ops.convert(one_path(shift, path, 5), "double")
            turn = ops.expj(2 * np.pi * nu[..., None] * ops.const(time, nu))
            return one_path(gain, path, 5)[..., None] * ops.const(turn, gain)

        def top_doppler(_: float) -> Tensor:
            heard = ops.where(ops.abs2(gain) > 0, abs(shift), ops.zeros_like(shift))
            return ops.max(heard, tuple(range(6)))

        return Course(delay, doppler, gains, top_doppler)

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        """Draw a batch of channels, sampled from time zero at `sampling_frequency` [Hz].

        Returns:
            a: [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths, num_time_steps].
            tau: [batch, num_rx, num_tx, num_paths], in seconds; with the antennas' axes too if
                they have delays of their own.
        """
        course = self.draw_course(batch_size)
        return course.gains(sample_times(num_time_steps, sampling_frequency), None), course.delay


def knows_its_paths(model: Any) -> bool:
    """Whether the model's `draw_course` tells all: a subclass with its own call may add to it."""
    return type(model).__call__ is SpecularChannel.__call__


def one_path(x: Tensor, path: Tensor | None, axis: int) -> Tensor:
    """`x` with only this path on its `axis`; with None, all of `x`."""
    return x if path is None else ops.take(x, path[None], axis)


def per_antenna(x: Tensor) -> Tensor:
    """Delays or Doppler shifts with all six axes, if they lack those of the antennas."""
    return x[:, :, None, :, None] if len(x.shape) == 4 else x


def sample_times(num_time_steps: int, sampling_frequency: Any) -> Tensor:
    """The instants at which a `ChannelModel` is asked for its coefficients, as doubles [s]."""
    steps = ops.convert(np.arange(int(num_time_steps)), "double")
    return steps / ops.convert(sampling_frequency, "double")


def check_motion(speed: float, carrier_frequency: float) -> None:
    """Refuse a speed or a carrier that cannot be meant."""
    check_range("speed", speed, 0, hint=" m/s")
    check_range("carrier_frequency", carrier_frequency, 1e6, hint=" Hz, such as 5.9e9")


def check_antennas(num_rx_ant: int, num_tx_ant: int) -> None:
    """Refuse numbers of antennas that are not whole and positive."""
    check_range("num_rx_ant", num_rx_ant, 1, kind=int)
    check_range("num_tx_ant", num_tx_ant, 1, kind=int)
