"""The primitives on TensorFlow, for Sionna 1.2."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_ddsp.backend._tensorflow_execution import run_kernel

type Tensor = Any
type Axes = int | Sequence[int]

real, imag, conj, complex = tf.math.real, tf.math.imag, tf.math.conj, tf.complex
exp, log, sqrt, cos, sigmoid = tf.exp, tf.math.log, tf.sqrt, tf.cos, tf.sigmoid
round, maximum, minimum, where = tf.round, tf.maximum, tf.minimum, tf.where
reshape, permute_dims, concat, stack = tf.reshape, tf.transpose, tf.concat, tf.stack
broadcast_to, zeros_like, ones_like, roll = tf.broadcast_to, tf.zeros_like, tf.ones_like, tf.roll
floor = tf.floor
shape, einsum, stop_gradient = tf.shape, tf.einsum, tf.stop_gradient
log1p, expm1 = tf.math.log1p, tf.math.expm1
fft, ifft = tf.signal.fft, tf.signal.ifft  # over the last axis, scaled as NumPy's


def convert(x: Any, precision: str) -> Tensor:
    """`x` as a real or complex tensor of Sionna's `precision`, ``"single"`` or ``"double"``."""
    x = tf.convert_to_tensor(x if tf.is_tensor(x) else np.asarray(x))
    dtypes = (tf.float32, tf.complex64) if precision == "single" else (tf.float64, tf.complex128)
    return tf.cast(x, dtypes[x.dtype.is_complex])


to_precision = convert


def precision_of(x: Tensor) -> str:
    """Sionna's name for the precision of `x`."""
    return "double" if x.dtype.real_dtype == tf.float64 else "single"


def const(value: Any, like: Tensor) -> Tensor:
    """A number, array or tensor with the precision and device of `like`; real stays real."""
    return convert(value, precision_of(like))


def to_numpy(x: Any) -> np.ndarray:
    """The values of an eager tensor."""
    return np.asarray(x)


def is_eager(x: Tensor) -> bool:
    """Whether the values of `x` can be read now."""
    return hasattr(x, "numpy")


def is_complex(x: Tensor) -> bool:
    return x.dtype.is_complex


def to_complex(x: Tensor) -> Tensor:
    return x if x.dtype.is_complex else tf.complex(x, tf.zeros_like(x))


def to_index(x: Tensor) -> Tensor:
    """Whole real numbers as integers, for `take` and `take_along_axis`."""
    return tf.cast(x, tf.int32)


def scale(z: Tensor, factor: Tensor) -> Tensor:
    """A real or complex tensor times a real one."""
    return tf.complex(real(z) * factor, imag(z) * factor) if z.dtype.is_complex else z * factor


def abs2(z: Tensor) -> Tensor:
    """|z|², with a finite gradient at zero."""
    # From the real and imaginary parts, XLA would copy out both before any sum.
    return real(z * conj(z)) if z.dtype.is_complex else z * z


def expj(phase: Tensor) -> Tensor:
    """exp(j·phase)."""
    return tf.complex(tf.cos(phase), tf.sin(phase))


def unstack(x: Tensor, axis: int = 0) -> Sequence[Tensor]:
    return tf.unstack(x, axis=axis)


def sum(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    if isinstance(axis, int) and x.shape[axis] == 1:  # one antenna or stream: spare the copy
        return x if keepdims else tf.squeeze(x, axis)
    return tf.reduce_sum(x, axis, keepdims)


def mean(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    return tf.reduce_mean(x, axis, keepdims)


def max(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    return tf.reduce_max(x, axis, keepdims)


def real_dot(a: Tensor, b: Tensor, axes: Sequence[int]) -> Tensor:
    """Re Σ conj(a)·b over `axes`, which are kept. The last axis must be among them."""
    return tf.reduce_sum(real(conj(a) * b), axes, keepdims=True)


def argmax(x: Tensor) -> Tensor:
    """The index of the largest entry on the last axis."""
    return tf.argmax(x, -1, tf.int32)


def top_k(x: Tensor, k: int) -> Tensor:
    """The indices of the `k` largest entries on the last axis, the largest first."""
    return tf.math.top_k(x, k).indices


def take(x: Tensor, indices: Any, axis: int) -> Tensor:
    """As `numpy.take`."""
    return tf.gather(x, indices, axis=axis)


def take_along_axis(x: Tensor, indices: Tensor) -> Tensor:
    """As `numpy.take_along_axis` on the last axis; the other axes must agree."""
    return tf.gather(x, indices, batch_dims=len(x.shape) - 1)


def pad(x: Tensor, before: int, after: int) -> Tensor:
    """Zeros around the last axis."""
    return tf.pad(x, [[0, 0]] * (len(x.shape) - 1) + [[before, after]])


def matmul(a: Tensor, b: Tensor, adjoint_a: bool = False, transpose_b: bool = False) -> Tensor:
    return tf.matmul(a, b, adjoint_a=adjoint_a, transpose_b=transpose_b)


def cholesky(a: Tensor) -> Tensor:
    """The lower factor of a batch of Hermitian positive definite matrices."""
    return tf.linalg.cholesky(a)


@tf.custom_gradient
def eigh(a: Tensor) -> Any:
    """The eigenvalues, and the eigenvectors as columns, of a batch of complex Hermitian matrices.

    The gradient stays finite where eigenvalues coincide, and what is not finite counts as zero.
    """

    def run_lapack(re: np.ndarray, im: np.ndarray, values: np.ndarray) -> None:
        values[...], vectors = np.linalg.eigh(np.nan_to_num(re + 1j * im, posinf=0, neginf=0))
        re[...], im[...] = vectors.real, vectors.imag

    def run_native(re: Tensor, im: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, vectors = tf.linalg.eigh(complex(re, im))
        return real(vectors), imag(vectors), real(values)

    def gradient(d_values: Tensor, d_vectors: Tensor) -> Tensor:
        gap = values[..., None, :] - values[..., None]
        inner = scale(matmul(vectors, d_vectors, adjoint_a=True), gap / (gap**2 + 1e-12))
        inner = inner + to_complex(tf.linalg.diag(d_values))
        return vectors @ ((inner + tf.linalg.adjoint(inner)) / 2) @ tf.linalg.adjoint(vectors)

    # XLA's own method, Jacobi's, takes many times as long on a CPU.
    re, im, values = run_kernel(run_lapack, run_native, real(a), imag(a), real(a[..., 0]))
    vectors = complex(re, im)
    return (values, vectors), gradient


def solve_lower(lower: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
    """L⁻¹b, or L⁻ᴴb, for a lower triangular L."""
    return tf.linalg.triangular_solve(lower, b, adjoint=adjoint)


def uniform(shape: Sequence[Any], precision: str) -> Tensor:
    """Draws from [0, 1), governed by Sionna's `config.seed`."""
    return config.tf_rng.uniform(shape, dtype=tf.float32 if precision == "single" else tf.float64)


def loop(
    count: int, step: Callable[[Any, Any], Any], state: Any, is_active: Callable | None = None
) -> Any:
    """``state = step(i, state)``, `count` times, compiled once. Shapes must not change.

    The loop ends early once no entry of the tensor ``is_active(state)`` is positive.
    """

    def should_continue(i: Tensor, state: Any) -> Tensor:
        return (i < count) & (tf.reduce_any(is_active(state) > 0) if is_active else True)

    def body(i: Tensor, old: Any) -> Any:
        new = step(i, old)
        return i + 1, tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), new, old)

    # XLA differentiates a loop only if it knows the most iterations.
    return tf.while_loop(should_continue, body, (0, state), maximum_iterations=count)[1]
