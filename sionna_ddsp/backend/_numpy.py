"""The primitives on NumPy arrays. `_tensorflow.py` documents them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

from sionna_ddsp.backend._constants import convert_once

type Tensor = Any
type Axes = int | Sequence[int]

exp, log, sqrt, cos, conj = np.exp, np.log, np.sqrt, np.cos, np.conjugate
log1p, expm1, floor, round = np.log1p, np.expm1, np.floor, np.rint
sigmoid = scipy.special.expit
real, imag, shape, is_complex = np.real, np.imag, np.shape, np.iscomplexobj
reshape, permute_dims, concat, stack = np.reshape, np.transpose, np.concatenate, np.stack
broadcast_to, take, cholesky = np.broadcast_to, np.take, np.linalg.cholesky
fft, ifft = scipy.fft.fft, scipy.fft.ifft

_add: Any = np.add
_maximum: Any = np.maximum
_TYPES = {"single": (np.float32, np.complex64), "double": (np.float64, np.complex128)}


def to_precision(x: Tensor, precision: str) -> Tensor:
    return x.astype(_TYPES[precision][x.dtype.kind == "c"], order="C", copy=False)


def precision_of(x: Tensor) -> str:
    return "double" if x.dtype.char in "dD" else "single"


def const(value: Any, like: Tensor) -> Tensor:
    precision = precision_of(like)
    if precision == "single" and type(value) is np.ndarray and value.dtype.char in "dD?":
        return convert_once(to_precision, value, precision)  # only constants have these types
    # A layer's weights are the framework's tensors.
    value = value.detach() if hasattr(value, "detach") else value
    return to_precision(np.asarray(value), precision)


def is_eager(x: Tensor) -> bool:
    return True


def stop_gradient(x: Tensor) -> Tensor:
    return x


def where(condition: Tensor, x: Tensor, y: Tensor) -> Tensor:
    if condition.size == 1 and condition.ndim <= x.ndim and x.shape == y.shape:  # one frame's flag
        return x if condition else y
    return np.where(condition, x, y)


def zeros_like(x: Tensor) -> Tensor:
    return np.zeros(x.shape, x.dtype)


def ones_like(x: Tensor) -> Tensor:
    return np.ones(x.shape, x.dtype)


def complex(re: Tensor, im: Tensor) -> Tensor:
    z = np.empty(np.broadcast(re, im).shape, np.result_type(re, np.complex64))
    z.real, z.imag = re, im
    return z


def to_complex(x: Tensor) -> Tensor:
    return x.astype(np.result_type(x, np.complex64), copy=False)


def to_index(x: Tensor) -> Tensor:
    return x.astype(np.intp)


def scale(z: Tensor, factor: Tensor) -> Tensor:
    if z.dtype == np.complex64 and type(factor) is np.ndarray and factor.dtype == np.float32:
        factor = factor.astype(np.complex64)  # or NumPy would convert it anew for each row of z
    return z * factor


def maximum(x: Tensor, y: Tensor) -> Tensor:
    return np.maximum(x, _as_row(y, x))


def minimum(x: Tensor, y: Tensor) -> Tensor:
    return np.minimum(x, _as_row(y, x))


def _as_row(bound: Any, x: Tensor) -> Any:
    """NumPy compares with a row by vector instructions, but with a number one by one."""
    if type(bound) is float and type(x) is np.ndarray and x.size > 2048 and x.dtype.kind == "f":
        return np.full(x.shape[-1], bound, x.dtype)
    return bound


def abs2(z: Tensor) -> Tensor:
    return z.real**2 + z.imag**2 if z.dtype.kind == "c" else z * z


def expj(phase: Tensor) -> Tensor:
    return complex(np.cos(phase), np.sin(phase))


def unstack(x: Tensor, axis: int = 0) -> Sequence[Tensor]:
    before = (slice(None),) * (axis % x.ndim)
    return [x[(*before, i)] for i in range(x.shape[axis])]


def sum(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    if isinstance(axis, int) and x.shape[axis] == 1:  # one antenna or stream: spare the copy
        return x if keepdims else x.squeeze(axis)
    return _add.reduce(x, _axes(axis), keepdims=keepdims)


def mean(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    total = sum(x, axis, keepdims)
    return total if total.size == x.size else total * (total.size / x.size)


def max(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    return _maximum.reduce(x, _axes(axis), keepdims=keepdims)


def real_dot(a: Tensor, b: Tensor, axes: Sequence[int]) -> Tensor:
    if a.shape == b.shape and a.ndim - 2 in [axis % a.ndim for axis in axes]:
        shape = *a.shape[:-2], 1, -1  # BLAS is faster on fewer, longer rows
        a, b = a.reshape(shape), b.reshape(shape)
    return sum(np.vecdot(a, b).real[..., None], axes, keepdims=True)


def _axes(axis: Axes) -> Any:
    return axis if isinstance(axis, int) else tuple(axis)


def argmax(x: Tensor) -> Tensor:
    return x.argmax(-1)


def top_k(x: Tensor, k: int) -> Tensor:
    return np.argsort(-x, -1, kind="stable")[..., :k]


def take_along_axis(x: Tensor, indices: Tensor) -> Tensor:
    return np.take_along_axis(x, indices, -1)


def roll(x: Tensor, shift: int, axis: int) -> Tensor:
    before, cut = (slice(None),) * (axis % x.ndim), -shift % x.shape[axis]
    return np.concatenate([x[(*before, slice(cut, None))], x[(*before, slice(cut))]], axis)


def pad(x: Tensor, before: int, after: int) -> Tensor:
    padded = np.zeros((*x.shape[:-1], before + x.shape[-1] + after), x.dtype)
    padded[..., before : before + x.shape[-1]] = x
    return padded


def einsum(subscripts: str, *operands: Tensor) -> Tensor:
    return np.einsum(subscripts, *operands, optimize=True)


def matmul(a: Tensor, b: Tensor, adjoint_a: bool = False, transpose_b: bool = False) -> Tensor:
    a = a.conj().swapaxes(-1, -2) if adjoint_a else a
    b = b.swapaxes(-1, -2) if transpose_b else b
    if b.ndim == 2 and a.ndim > 2 and a.flags.c_contiguous:  # one product, not one for each frame
        return (a.reshape(-1, a.shape[-1]) @ b).reshape(*a.shape[:-1], b.shape[-1])
    return a @ b


def solve_lower(lower: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
    transpose = "C" if adjoint else "N"
    return scipy.linalg.solve_triangular(lower, b, transpose, lower=True, check_finite=False)


def eigh(a: Tensor) -> Any:
    return np.linalg.eigh(np.where(np.isfinite(a), a, 0))


def loop(
    count: int, step: Callable[[Any, Any], Any], state: Any, is_active: Callable | None = None
) -> Any:
    for i in range(count):
        if is_active and not (is_active(state) > 0).any():
            break
        state = step(i, state)
    return state
