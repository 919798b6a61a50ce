"""The few directions of a large array in which a subband can hold interference.

Whitening is W = I + V (W_r - I) V^H, for an orthonormal basis V of rank r in each subband. Its
cost is then linear in the antennas, and only r×r matrices are estimated in each cell.
"""

import math

import numpy as np
from scipy.linalg import dft

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.receiver.noise.cells import CELL_WIDTH, Cells

MAX_RANK = 8  # arrays with no more antennas need no basis
SUBBAND_CELLS = 8  # four PRBs


class Subbands:
    """Projects frames [B, A, ..., N, M] on a basis V [B, subbands, A, r], and back."""

    def __init__(self, cells: Cells, fft_size: int) -> None:
        self.count, width = -(-cells.count // SUBBAND_CELLS), SUBBAND_CELLS * CELL_WIDTH
        # The first and last subband also hold the guard carriers. Index fft_size reads a zero.
        owners = np.clip((np.arange(fft_size) - cells.start) // width, 0, self.count - 1)
        starts = np.searchsorted(owners, np.arange(self.count))
        offsets, self._width = np.arange(fft_size) - starts[owners], np.bincount(owners).max()
        self._subcarriers = np.full((self.count, self._width), fft_size)
        self._subcarriers[owners, offsets] = np.arange(fft_size)
        self._sources = owners * self._width + offsets

    def estimate_basis(self, residual: Tensor) -> Tensor:
        """A basis of the `MAX_RANK` strongest directions of the `residual` [B, A, N, M].

        The eigenvectors are mixed by a DFT, so that unequal eigenvalues show as a correlation.
        """
        samples = self._split(residual)
        vectors = ops.eigh(ops.matmul(samples, ops.conj(samples), transpose_b=True))[1]
        return ops.matmul(vectors[..., -MAX_RANK:], ops.const(dft(MAX_RANK, "sqrtn"), vectors))

    def project(self, basis: Tensor, x: Tensor) -> Tensor:
        """V^H x."""
        return self._join(ops.matmul(basis, self._split(x), adjoint_a=True), x)

    def expand(self, basis: Tensor, x: Tensor) -> Tensor:
        """V x."""
        return self._join(ops.matmul(basis, self._split(x)), x)

    def get_cell_bases(self, basis: Tensor, cell_count: int) -> Tensor:
        """V for each cell: [B, A, r, 1, G]."""
        basis = ops.take(basis, np.arange(cell_count) // SUBBAND_CELLS, 1)
        return ops.permute_dims(basis, [0, 2, 3, 1])[:, :, :, None]

    def _split(self, x: Tensor) -> Tensor:
        """[B, A, ..., M] as [B, subbands, A, samples]."""
        row_count = math.prod(x.shape[2:-1])
        x = ops.pad(ops.reshape(x, [-1, x.shape[1], row_count, x.shape[-1]]), 0, 1)
        x = ops.permute_dims(ops.take(x, self._subcarriers, 3), [0, 3, 1, 2, 4])
        return ops.reshape(x, [-1, self.count, x.shape[2], row_count * self._width])

    def _join(self, x: Tensor, like: Tensor) -> Tensor:
        x = ops.reshape(x, [-1, *x.shape[1:3], x.shape[3] // self._width, self._width])
        x = ops.permute_dims(x, [0, 2, 3, 1, 4])
        x = ops.reshape(x, [-1, x.shape[1], *like.shape[2:-1], self.count * self._width])
        return ops.take(x, self._sources, -1)
