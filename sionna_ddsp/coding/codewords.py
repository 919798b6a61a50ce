"""Whole words of the 5G LDPC code, on NumPy arrays or on the device of a tensor.

Sionna's encoder stops at its n bits, and on PyTorch it is many times slower.
"""

import numpy as np
from scipy.sparse import csr_array
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor


def mod2(count: Tensor) -> Tensor:
    """The parity of real whole numbers. It is much faster than the operator % on floats."""
    return count - 2 * ops.floor(0.5 * count)


class Codewords:
    """From information bits [words, k] to all bits of the code, as `LiftedGraph` counts them."""

    def __init__(self, encoder: LDPC5GEncoder) -> None:
        self._z, self._k_ldpc = z, k_ldpc = int(encoder.z), int(encoder.k_ldpc)
        checks = csr_array(encoder.pcm)
        first = checks[: 4 * z, k_ldpc : k_ldpc + z]
        self._core, self._first = _SparseMatrix(checks[: 4 * z, :k_ldpc]), _SparseMatrix(first)
        self._extension = _SparseMatrix(checks[4 * z :, : k_ldpc + 4 * z])
        # In the sum of the four core rows, all parity bits cancel but the first Z, in this order.
        self._order = np.argmax(first.toarray().reshape(4, z, z).sum(0) % 2, 0)

    def __call__(self, bits: Tensor) -> Tensor:
        bits = ops.to_precision(bits, ops.precision_of(bits))
        info = ops.permute_dims(ops.pad(bits, 0, self._k_ldpc - bits.shape[1]), (1, 0))
        sums = self._core @ info
        first = ops.take(ops.sum(ops.reshape(sums, [4, self._z, -1]), 0), self._order, 0)
        # The other three columns of the core form a staircase.
        a, b, c, _ = ops.unstack(ops.reshape(sums + self._first @ first, [4, self._z, -1]))
        core = ops.concat([info, first, a, a + b, a + b + c], 0)
        return ops.permute_dims(mod2(ops.concat([core, self._extension @ core], 0)), (1, 0))


class _SparseMatrix:
    """A matrix of few ones in each row, whose product is a gather and a sum."""

    def __init__(self, matrix: csr_array) -> None:
        degrees = np.diff(matrix.indptr)
        is_entry = np.arange(degrees.max()) < degrees[:, None]
        columns = np.full(is_entry.shape, matrix.shape[1])  # padding selects a row of zeros
        columns[is_entry] = matrix.indices
        self._columns = np.ascontiguousarray(columns.T)

    def __matmul__(self, x: Tensor) -> Tensor:
        padded = ops.concat([x, ops.zeros_like(x[:1])], 0)
        return ops.sum(ops.take(padded, self._columns, 0), 0)
