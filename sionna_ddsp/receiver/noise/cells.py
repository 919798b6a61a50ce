"""The resolution of the noise estimate: cells of one OFDM symbol by half a PRB."""

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.layout import Layout

CELL_WIDTH = 6
_ONES = np.ones((CELL_WIDTH, 1)), np.ones((CELL_WIDTH, 1), complex)


class Cells:
    """Between subcarriers [..., M] and cells [..., G]. Cells start at the first effective one.

    Attributes:
        count: G.
        start: The first subcarrier of the first cell.
    """

    def __init__(self, layout: Layout) -> None:
        self.start, self._stop = int(layout.effective[0]), int(layout.effective[-1]) + 1
        self.count = -(-(self._stop - self.start) // CELL_WIDTH)
        offsets = np.arange(layout.shape[2]) - self.start
        self._indices = np.clip(offsets // CELL_WIDTH, 0, self.count - 1)

    def pool(self, x: Tensor) -> Tensor:
        """The sum over each cell, for an `x` with a batch axis."""
        x = x[..., self.start : self._stop]
        if padding := self.count * CELL_WIDTH - x.shape[-1]:
            x = ops.pad(x, 0, padding)
        ones = ops.const(_ONES[ops.is_complex(x)], x)  # a product is faster than a short sum
        sums = ops.matmul(ops.reshape(x, [-1, CELL_WIDTH]), ones)
        return ops.reshape(sums, [-1, *x.shape[1:-1], self.count])

    def expand(self, x: Tensor) -> Tensor:
        """A cell's value on each of its subcarriers."""
        return ops.take(x, self._indices, -1)


def add_neighbours(x: Tensor, axis: int) -> Tensor:
    """The sum of each entry and the two beside it, along `axis` -1 or -2."""
    if axis == -1:
        padded = ops.pad(x, 1, 1)
        return x + padded[..., :-2] + padded[..., 2:]
    zero = ops.zeros_like(x[..., :1, :])
    padded = ops.concat([zero, x, zero], -2)
    return x + padded[..., :-2, :] + padded[..., 2:, :]


def sum_patches(x: Tensor) -> Tensor:
    """The sum over the three by three cells around each."""
    return add_neighbours(add_neighbours(x, -1), -2)
