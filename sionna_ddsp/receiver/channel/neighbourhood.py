"""Local sums and means over the frame."""

from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.receiver.channel.tiles import Tiles


class Neighbourhood(NamedTuple):
    """Weights k(n, n')·k(m, m') that follow a covariance of the channel: |cov|², up to one.

    They span a whole tile on a flat and static channel, and a few resource elements on a rich one.
    Along frequency, they join groups of subcarriers.

    Attributes:
        time: [tiles, 1, S, symbols, symbols].
        frequency: [tiles, 1, S, groups, groups].
    """

    time: Tensor
    frequency: Tensor

    def sum(self, x: Tensor, power: int = 1) -> Tensor:
        """Σ kᵖᵒʷᵉʳ·x around each group, for a real x [tiles, any, S, symbols, subcarriers]."""
        size, groups = x.shape[-1], self.frequency.shape[-1]
        width = -(-size // groups)
        x = ops.pad(x, 0, groups * width - size) if groups * width > size else x
        first, *others = (x[..., i::width] for i in range(width))
        time, frequency = self
        for _ in range(power.bit_length() - 1):  # 1, 2 or 4
            time, frequency = time * time, frequency * frequency
        return ops.matmul(ops.matmul(time, sum(others, first)), frequency, transpose_b=True)


def expand_groups(x: Tensor, size: int) -> Tensor:
    """The value of each group [..., groups] on its subcarriers, of which a tile has `size`."""
    return ops.take(x, np.arange(size) // -(-size // x.shape[-1]), -1)


class TiledNeighbourhood(NamedTuple):
    """A `Neighbourhood` on whole frames. Arithmetic on its sums is cheapest before `expand`."""

    weights: Neighbourhood
    tiles: Tiles

    def sum(self, x: Tensor, power: int = 1) -> Tensor:
        """`Neighbourhood.sum`, for x [B, any, S, N, M]."""
        return self.weights.sum(self.tiles.split(x), power)

    def expand(self, x: Tensor) -> Tensor:
        """From the groups of a `sum` back to the resource elements."""
        return self.tiles.join(expand_groups(x, self.tiles.shape[1]))


def compute_weights(shapes: Tensor, variance: Tensor) -> Tensor:
    """k along one axis, for modes of these `shapes` [..., points, modes] and this `variance`."""
    scaled = ops.scale(shapes, variance[..., None, :])
    weight = ops.abs2(ops.matmul(scaled, ops.conj(shapes), transpose_b=True))
    return weight / (ops.max(weight, -2, keepdims=True)[..., 0, :, None] + 1e-18)  # it is symmetric
