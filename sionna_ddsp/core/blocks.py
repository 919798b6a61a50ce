"""Small matrices, one for each resource element: [..., rows, columns, N, M].

Batched linear algebra on thousands of 2×2 matrices is slow, and for one stream these functions
are plain element-wise arithmetic.
"""

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor


def product(a: Tensor, b: Tensor) -> Tensor:
    """a·b."""
    pairs = zip(ops.unstack(a, axis=-3), ops.unstack(b, axis=-4), strict=True)
    first, *others = (column[..., None, :, :] * row[..., None, :, :, :] for column, row in pairs)
    return sum(others, first)


def apply(a: Tensor, x: Tensor) -> Tensor:
    """a·x, for x of shape [..., columns, N, M]."""
    return product(a, x[..., None, :, :])[..., 0, :, :]


def adjoint(a: Tensor) -> Tensor:
    """a^H."""
    r = len(a.shape)
    return ops.conj(ops.permute_dims(a, [*range(r - 4), r - 3, r - 4, r - 2, r - 1]))


def identity(a: Tensor) -> Tensor:
    """The identity that matches a square `a`."""
    eye = np.eye(a.shape[-3], dtype=complex if ops.is_complex(a) else float)
    return ops.const(eye[:, :, None, None], a)


def diagonal(a: Tensor) -> Tensor:
    """The real part of the diagonal: [..., rows, N, M]."""
    return ops.stack([ops.real(a[..., i, i, :, :]) for i in range(a.shape[-3])], -3)


def diagonal_of_product(a: Tensor, b: Tensor) -> Tensor:
    """The real part of the diagonal of a·b^H."""
    return ops.sum(ops.real(a * ops.conj(b)), -3)


def inverse(a: Tensor, min_pivot: float = 1.0) -> Tensor:
    """a⁻¹ by Gauss-Jordan, for matrices whose exact pivots are at least `min_pivot`.

    Those of I + G·diag(v) are at least one. Rounding could otherwise cancel a pivot to zero.
    """
    if a.shape[-3] == 1:
        return ops.to_complex(1 / ops.real(a))
    eye = identity(a)
    for i in range(a.shape[-3]):
        pivot = 1 / ops.maximum(ops.real(a[..., i : i + 1, i : i + 1, :, :]), min_pivot)
        column, row = a[..., i : i + 1, :, :], a[..., i : i + 1, :, :, :]
        on_row, on_column = eye[:, i : i + 1], eye[i : i + 1]
        # In place: row i is divided by the pivot, and column i becomes that of the inverse.
        row = ops.scale(row * (1 - on_column) + on_column, pivot)
        a = (a * (1 - on_column) - column * row) * (1 - on_row) + on_row * row
    return a


def log_determinant(a: Tensor) -> Tensor:
    """That of positive definite matrices, from the pivots of Gauss's elimination: [..., N, M]."""
    pivot = ops.real(a[..., :1, :1, :, :])
    if a.shape[-3] == 1:
        return ops.log(pivot[..., 0, 0, :, :])
    rest = a[..., 1:, 1:, :, :] - ops.scale(a[..., 1:, :1, :, :], 1 / pivot) * a[..., :1, 1:, :, :]
    return ops.log(pivot[..., 0, 0, :, :]) + log_determinant(rest)
