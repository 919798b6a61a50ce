"""Received frames with the truth about them, and what a bound makes of that truth."""

from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.power import inverse_amplitude
from sionna_ddsp.link.channels.impairments import Impaired


class Neighbour(NamedTuple):
    """A neighbour's frames `x`, their `amplitude` on each subcarrier, and what arrives of them."""

    x: Tensor
    amplitude: Tensor
    y: Tensor
    h_freq: Tensor


class Heard(NamedTuple):
    """A batch of received frames, with Sionna's axes and one receiver.

    `early` is the power of the interference that an early arrival causes: [batch, 1, 1, 1, 1].
    """

    y: Tensor
    h_freq: Tensor
    sent: Impaired
    received: Impaired
    neighbours: list[Neighbour]
    early: Tensor | None

    def whitened(self, no: Tensor) -> tuple[Tensor, Tensor]:
        """`y` and `h_freq` as if white noise of power `no` were all that disturbed them.

        Neighbours are rejected by their true channels, in each resource element. Distortion, an
        early arrival and the neighbours' ICI count as more noise.
        """
        flaws = self.sent.gain, self.received.gain, self.early
        if all(flaw is None for flaw in flaws) and not self.neighbours:
            return self.y, self.h_freq
        antennas, shape = self.y.shape[2], self.h_freq.shape[1:]
        h = ops.reshape(self.h_freq, [-1, antennas, shape[2] * shape[3], *shape[4:]])
        streams = h.shape[2]
        # Spare antennas do not average out what takes the signal's way.
        more, weight = no * 0, max(antennas - streams + 1, streams)
        if self.sent.gain is not None:
            power = ops.mean(ops.abs2(h), (1, 2, 3), keepdims=True)
            more = more + self.sent.distortion() * power * weight
        if self.early is not None:
            more = more + self.early * (weight / streams)
        if self.received.gain is not None:
            more = more + self.received.distortion()
        others = []
        for x, amplitude, y, g in self.neighbours:
            g = ops.scale(g[:, :, :, 0, 0], amplitude)
            leak = ops.mean(ops.abs2(y - g * x), (1, 2, 3, 4), keepdims=True)
            more = more + leak * amplitude**2 / ops.mean(amplitude**2, 4, keepdims=True)
            others.append(g if self.received.gain is None else g * self.received.gain)

        # Columns [batch, antenna, column, N, M]: y, the users' channels, and the neighbours'.
        y, *others = (x[:, 0, :, None] for x in (self.y, *others))
        columns = ops.scale(ops.concat([y, h, *others], 2), ops.sqrt(no / (no + more)))
        columns = columns * self._steadying()
        for _ in others:
            columns = _reject(columns[:, :, :-1], columns[:, :, -1:], no)
        return columns[:, None, :, 0], ops.reshape(columns[:, :, 1:], [-1, *shape])

    def _steadying(self) -> Tensor | float:
        """Turns back a lone user's common phase, whose jumps detectors would take for ICI."""
        if self.sent.gain is None or self.sent.gain.shape[1] > 1:
            return 1.0
        gain = ops.mean(self.sent.gain, 2, keepdims=True)
        return ops.scale(ops.conj(gain), inverse_amplitude(ops.abs2(gain)))


def _reject(columns: Tensor, g: Tensor, no: Tensor) -> Tensor:
    """(I + g·gᴴ/no)^(-1/2) times the columns. It leaves an interferer on `g` as white as noise."""
    root = ops.sqrt(1 + ops.sum(ops.abs2(g), 1, keepdims=True) / no)
    along = ops.sum(ops.conj(g) * columns, 1, keepdims=True)
    return columns - g * ops.scale(along, 1 / (no * root * (root + 1)))
