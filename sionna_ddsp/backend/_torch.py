"""The primitives on PyTorch, for Sionna 2. `_tensorflow.py` documents them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from sionna.phy import config
from torch.utils._pytree import tree_leaves

from sionna_ddsp.backend import _constants

type Tensor = Any
type Axes = int | Sequence[int]

_SMALL_CONSTANT = 2**13  # bytes, up to which a constant is cached by value and not by identity
_EIGH_BATCH_SIZE = 2**13  # matrices in one call of cuSOLVER, whose workspace grows with them

real, imag, complex = torch.real, torch.imag, torch.complex
exp, log, sqrt, cos = torch.exp, torch.log, torch.sqrt, torch.cos
sigmoid, round, where = torch.sigmoid, torch.round, torch.where
reshape, permute_dims, concat, stack = torch.reshape, torch.permute, torch.cat, torch.stack
broadcast_to, zeros_like, ones_like = torch.broadcast_to, torch.zeros_like, torch.ones_like
roll, einsum, is_complex = torch.roll, torch.einsum, torch.is_complex
fft, ifft = torch.fft.fft, torch.fft.ifft
log1p, expm1 = torch.log1p, torch.expm1
conj, stop_gradient = torch.conj_physical, torch.detach
maximum, minimum = torch.clamp_min, torch.clamp_max
floor = torch.floor


def convert(x: Any, precision: str) -> Tensor:
    if not torch.is_tensor(x):
        x = _to_tensor(x, config.device)
    if precision == "single":
        return x.to(torch.complex64 if x.dtype.is_complex else torch.float32)
    return x.to(torch.complex128 if x.dtype.is_complex else torch.float64)


to_precision = convert


def _to_tensor(value: Any, device: Any) -> Tensor:
    """A copy of a number or an array on the `device`."""
    if type(value) is float:  # an upload would wait for the device
        return torch.full((), value, dtype=torch.float64, device=device)
    # Products inherit the memory order of a transposed constant, and each FFT then copies.
    return torch.from_numpy(np.array(value, order="C")).to(device)


def precision_of(x: Tensor) -> str:
    return "double" if x.dtype in (torch.float64, torch.complex128) else "single"


def const(value: Any, like: Tensor) -> Tensor:
    if torch.is_tensor(value):
        return convert(value, precision_of(like)).to(like.device)
    return _get_constant(value, precision_of(like), like)


def _get_constant(value: Any, precision: str | None, like: Tensor) -> Tensor:
    """`value` on the device of `like`, uploaded once. Without a `precision`, it keeps its type."""
    array = np.asarray(value)
    if type(like) is not torch.Tensor or torch.compiler.is_compiling():  # a fake tensor, or a trace
        return _upload(array, precision, like.device)
    if array.nbytes <= _SMALL_CONSTANT:
        return _upload_small(array.tobytes(), array.dtype, array.shape, precision, like.device)
    return _constants.convert_once(_upload, array, precision, like.device)


@functools.lru_cache(maxsize=2**12)
def _upload_small(data: bytes, dtype: np.dtype, shape: tuple, *options: Any) -> Tensor:
    return _upload(np.frombuffer(data, dtype).reshape(shape), *options)


def _upload(array: np.ndarray, precision: str | None, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # a later call may need gradients
        tensor = torch.from_numpy(np.array(array, order="C"))
        return (convert(tensor, precision) if precision else tensor).to(device)


def to_numpy(x: Any) -> np.ndarray:
    return x.numpy(force=True) if torch.is_tensor(x) else np.asarray(x)


def is_eager(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and torch.is_tensor(x) and not x.is_meta


def to_complex(x: Tensor) -> Tensor:
    return x.to(x.dtype.to_complex())


def to_index(x: Tensor) -> Tensor:
    return x.to(torch.int64)


def scale(z: Tensor, factor: Tensor) -> Tensor:
    return z * factor


def abs2(z: Tensor) -> Tensor:
    # On a GPU, the absolute value moves half the bytes. On a CPU it is slow.
    return z.abs().square() if z.is_cuda and z.is_complex() else (z * conj(z)).real


def expj(phase: Tensor) -> Tensor:
    return torch.complex(torch.cos(phase), torch.sin(phase))


def shape(x: Tensor) -> Sequence[int]:
    return x.shape


def unstack(x: Tensor, axis: int = 0) -> Sequence[Tensor]:
    return torch.unbind(x, axis)


def sum(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    if isinstance(axis, int) and x.shape[axis] == 1:  # one antenna or stream: spare the copy
        return x if keepdims else x.squeeze(axis)
    return torch.sum(x, axis, keepdims)


def mean(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    return torch.mean(x, axis, keepdims)


def max(x: Tensor, axis: Axes, keepdims: bool = False) -> Tensor:
    return torch.amax(x, axis, keepdims)


def real_dot(a: Tensor, b: Tensor, axes: Sequence[int]) -> Tensor:
    if not (a.is_complex() and b.is_complex()):
        return torch.sum(a.real * b.real, axes, keepdim=True)
    products = (torch.view_as_real(a) * torch.view_as_real(b)).flatten(-2)
    return torch.sum(products, axes, keepdim=True)


def argmax(x: Tensor) -> Tensor:
    return torch.argmax(x, -1)


def top_k(x: Tensor, k: int) -> Tensor:
    return torch.topk(x, k).indices


def take(x: Tensor, indices: Any, axis: int) -> Tensor:
    indices = indices.to(x.device) if torch.is_tensor(indices) else _get_constant(indices, None, x)
    axis %= x.dim()
    taken = torch.index_select(x, axis, indices.reshape(-1))
    return taken.reshape(*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :])


def take_along_axis(x: Tensor, indices: Tensor) -> Tensor:
    return torch.gather(x, -1, indices)


def pad(x: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(x, (before, after))


def matmul(a: Tensor, b: Tensor, adjoint_a: bool = False, transpose_b: bool = False) -> Tensor:
    return (a.mH if adjoint_a else a) @ (b.mT if transpose_b else b)


def cholesky(a: Tensor) -> Tensor:
    # As on TensorFlow, a failure gives NaN. An exception would need a read by the host.
    lower, error_code = torch.linalg.cholesky_ex(a)
    return torch.where(error_code[..., None, None] == 0, lower, torch.nan)


def _solve_in_batches(a: Tensor) -> tuple[Tensor, Tensor]:
    batches = a.reshape(-1, *a.shape[-2:]).split(_EIGH_BATCH_SIZE)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, batches), strict=True))
    return values.reshape(a.shape[:-1]), vectors.reshape(a.shape)


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor) -> tuple[Tensor, Tensor]:
        a = torch.nan_to_num(a, posinf=0, neginf=0)
        values, vectors = _solve_in_batches(a) if a.is_cuda else torch.linalg.eigh(a)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, d_values: Tensor, d_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gap = values[..., None, :] - values[..., None]
        inner = vectors.mH @ d_vectors * (gap / (gap**2 + 1e-12)) + torch.diag_embed(d_values)
        return vectors @ ((inner + inner.mH) / 2) @ vectors.mH


eigh = _Eigh.apply


def solve_lower(lower: Tensor, b: Tensor, adjoint: bool = False) -> Tensor:
    return torch.linalg.solve_triangular(lower.mH if adjoint else lower, b, upper=adjoint)


def uniform(shape: Sequence[Any], precision: str, device: str | None = None) -> Tensor:
    dtype = torch.float32 if precision == "single" else torch.float64
    device = device or config.device
    return torch.rand(tuple(shape), dtype=dtype, device=device, generator=config.torch_rng(device))


def loop(
    count: int, step: Callable[[Any, Any], Any], state: Any, is_active: Callable | None = None
) -> Any:
    if any(torch.is_tensor(x) and x.is_meta for x in tree_leaves(state)):
        count = min(count, 1)  # Keras wants only the shapes, and each step of that takes a second
    for i in range(count):
        if is_active and is_eager(left := is_active(state)) and not (left > 0).any():
            break
        state = step(i, state)
    return state
