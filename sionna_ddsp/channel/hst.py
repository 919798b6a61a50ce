"""The 3GPP high-speed-train channels."""

import math

import numpy as np
from scipy.constants import speed_of_light

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.specular import (
    Course,
    SpecularChannel,
    check_antennas,
    check_motion,
    one_path,
    sample_times,
)
from sionna_ddsp.core.paths import Paths

# Radio heads in view, their spacing Ds [m], and their distance from the track Dmin [m].
SCENARIOS = {"single-tap": (1, 300.0, 2.0), "sfn": (4, 700.0, 150.0), "dps": (1, 700.0, 150.0)}


class HSTChannel(SpecularChannel):
    r"""A train that passes a row of radio heads, with a line-of-sight path to each one in view.

    A head at distance $d$, seen at the angle $\theta$ to the track, has the Doppler shift
    $f_d\cos\theta$, the delay $d/c$ and a power in proportion to $1/d^2$. Powers add up to one and
    delays count from the first arrival. Gains and phases follow the train through a frame; delays
    keep their value at its start. Each path starts at a random phase.

    Args:
        scenario: "single-tap" (TS 36.101, B.3), "sfn" (the four nearest heads) or "dps" (the
            nearest head alone).
        speed: [m/s].
        carrier_frequency: [Hz].
        position: The distance $vt$ travelled when the frame starts [m]. At zero the train is
            abreast of a head; for "single-tap", it is half a spacing before one. None draws a
            place for each frame.
        uplink: The train's radio locks to the shifted carrier of the nearest head, and so adds
            that path's Doppler shift to every path. With one head in view, the shift doubles.
        max_doppler: The largest shift that the receiver can see [Hz], to match a test case. By
            default $f_d = f_c v/c$, or twice that in the `uplink`.
        head_spacing: $D_s$ [m]. By default 300 for "single-tap", else 700.
        track_distance: $D_{min}$ [m]. By default 2 for "single-tap", else 150.
        num_rx_ant: Receive antennas.
        num_tx_ant: Transmit antennas. All paths share one static matrix, $j^t e^{j2\pi rt/T}$ from
            antenna $t$ of $T$ to antenna $r$.
        precision: "single" or "double"; by default Sionna's `config.precision`.
        device: With Sionna 2, where it draws; by default Sionna's `config.device`.
    """

    def __init__(
        self,
        scenario: str,
        speed: float,
        carrier_frequency: float,
        *,
        position: float | None = None,
        uplink: bool = False,
        max_doppler: float | None = None,
        head_spacing: float | None = None,
        track_distance: float | None = None,
        num_rx_ant: int = 1,
        num_tx_ant: int = 1,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        self._scenario = str(scenario).casefold()
        if self._scenario not in SCENARIOS:
            raise ValueError(f"scenario={scenario!r} is unknown: use one of {list(SCENARIOS)}.")
        check_motion(speed, carrier_frequency)
        check_antennas(num_rx_ant, num_tx_ant)
        self._num_heads, spacing, distance = SCENARIOS[self._scenario]
        self._spacing = spacing if head_spacing is None else head_spacing
        self._distance = distance if track_distance is None else track_distance
        check_range("head_spacing", self._spacing, 1e-3, hint=" m")
        check_range("track_distance", self._distance, 1e-3, hint=" m")
        check_range("position", position or 0, -1e12, 1e12, " m, or None for a random one")
        self._waves_per_metre = carrier_frequency / speed_of_light
        if max_doppler is not None:
            check_range("max_doppler", max_doppler, 0, hint=" Hz")
            check_range("speed", speed, 1e-9, hint=" m/s for a given max_doppler")
            self._waves_per_metre = max_doppler / speed / (2 if uplink else 1)
        self._speed, self._position, self._uplink = float(speed), position, bool(uplink)
        rx, tx = np.ogrid[:num_rx_ant, :num_tx_ant]
        matrix = 1j**tx * np.exp(2j * np.pi * rx * tx / num_tx_ant)
        self._matrix = matrix[:, None, :, None, None]

    def draw_paths(self, batch_size: int) -> Paths:
        """Draw the paths of `batch_size` frames, as they are at each frame's start."""
        course = self.draw_course(batch_size)
        return Paths(course.gains(sample_times(1, 1.0), None)[..., 0], course.delay, course.doppler)

    def draw_course(self, batch_size: int) -> Course:
        """Draw the paths of `batch_size` frames, along the train's exact course."""
        start = 4 * self._spacing * self._draw_uniform([batch_size, 1, 1], "double")
        if self._position is not None:
            start = ops.zeros_like(start) + self._position
        phase = self._draw_uniform([batch_size, self._num_heads, 1], "double")

        def gains(time: Tensor, path: Tensor | None) -> Tensor:
            _, sign, distance = self._geometry(start + self._speed * ops.const(time, start))
            # The integral of the Doppler shift over time is the change in path length, in waves.
            farthest = math.hypot(self._num_heads * self._spacing / 2, self._distance)
            waves = sign * self._waves_per_metre * self._as_heard(farthest - distance, distance)
            power = distance**-2 / ops.sum(distance**-2, 1, keepdims=True)
            waves, power = one_path(waves + phase, path, 1), one_path(power, path, 1)
            gain = ops.scale(ops.expj(2 * np.pi * waves), ops.sqrt(power))
            gain = ops.convert(gain, self.precision)[:, None, None, None, None]
            return gain * ops.const(self._matrix, gain)

        past, sign, distance = self._geometry(start)

        def top_doppler(duration: float) -> Tensor:
            # A shift jumps where a head drops out of view, and all but jumps at one very near.
            way, view = self._speed * duration, self._num_heads * self._spacing
            jumps = (ops.max(past, (0, 1, 2)) + way > view / 2) | (way > self._distance)
            if self._uplink:  # and where the nearest head changes
                since = (past + self._spacing / 2) % self._spacing
                jumps = jumps | (ops.max(since, (0, 1, 2)) + way > self._spacing)
            top = ops.const((1 + self._uplink) * self._waves_per_metre * self._speed, start)
            return ops.where(jumps, top + math.inf, top)

        doppler = (
            -sign * self._waves_per_metre * self._speed * self._as_heard(past / distance, distance)
        )
        delay = (distance + ops.max(-distance, 1, keepdims=True)) / speed_of_light
        delay, doppler = (
            ops.convert(v[:, None, None, :, 0], self.precision) for v in (delay, doppler)
        )
        return Course(delay, doppler, gains, top_doppler)

    def _as_heard(self, x: Tensor, distance: Tensor) -> Tensor:
        """Each head's `x`, [batch, head, time], plus in the uplink that of the nearest head."""
        if not self._uplink:
            return x
        nearest = ops.argmax(ops.permute_dims(-distance, [0, 2, 1]))
        heads = ops.reshape(ops.permute_dims(x, [0, 2, 1]), [-1, self._num_heads])
        locked = ops.take_along_axis(heads, ops.reshape(nearest, [-1, 1]))
        return x + ops.reshape(locked, ops.shape(x[:, :1]))

    def _geometry(self, place: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """How far the train is past each head, the sign of its course, and its distance.

        All are [batch, head, time], in double precision: a path is thousands of wavelengths long.
        """
        spacing, heads = self._spacing, self._num_heads
        # A head that drops out of view hands its slot to the one that comes into view, at the same
        # distance, so the phase never jumps.
        view = heads * spacing
        sign = 1.0
        if self._scenario == "single-tap":
            past = place % spacing - spacing / 2
            one = ops.ones_like(place)
            sign = ops.where(place % (2 * spacing) < spacing, one, -one)  # the mirrored half
        else:
            sites = ops.const(spacing * np.arange(heads)[:, None], place)
            past = (place - sites + view / 2) % view - view / 2
        return past, sign, ops.sqrt(past**2 + self._distance**2)
