"""Tensor primitives. Each runs in the namespace of its first array: NumPy's or the framework's.

`keras.ops` will not do: it has no complex Cholesky, and on PyTorch it drops double precision.
`_tensorflow.py` documents each primitive; `_torch.py` and `_numpy.py` mirror it. NumPy constants
join a computation through `const(value, like)`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from sionna.phy import config

from sionna_ddsp.backend import _numpy, _numpy_execution, framework
from sionna_ddsp.backend._numpy_execution import map_arrays

if TYPE_CHECKING or framework() == "tensorflow":
    from sionna_ddsp.backend import _tensorflow as _native
    from sionna_ddsp.backend import _tensorflow_execution as _execution
else:
    from sionna_ddsp.backend import _torch as _native
    from sionna_ddsp.backend import _torch_execution as _execution

type Tensor = Any

NAME = framework()
_NUMPY_TYPES = np.ndarray, np.generic, float, int


def array_namespace(x: Any) -> ModuleType:
    """The primitives for `x`: an array, a tensor, or nested sequences of either."""
    while isinstance(x, list | tuple):
        x = x[0]
    return _numpy if isinstance(x, _NUMPY_TYPES) else _native


def _dispatch(name: str, position: int = 0) -> Callable[..., Any]:
    """The primitive `name` of the namespace of the argument at this `position`."""
    numpy_primitive = getattr(_numpy, name)

    def primitive(*args: Any, **kwargs: Any) -> Any:
        if type(args[position]) is np.ndarray:
            return numpy_primitive(*args, **kwargs)
        return getattr(array_namespace(args[position]), name)(*args, **kwargs)

    return primitive


# Types and constants.
const = _dispatch("const", position=1)
precision_of = _dispatch("precision_of")
to_precision = _dispatch("to_precision")
to_complex = _dispatch("to_complex")
to_index = _dispatch("to_index")
is_complex = _dispatch("is_complex")
is_eager = _dispatch("is_eager")
stop_gradient = _dispatch("stop_gradient")
zeros_like = _dispatch("zeros_like")
ones_like = _dispatch("ones_like")

# Element-wise functions.
real = _dispatch("real")
imag = _dispatch("imag")
conj = _dispatch("conj")
complex = _dispatch("complex")
scale = _dispatch("scale")
abs2 = _dispatch("abs2")
sqrt = _dispatch("sqrt")
exp = _dispatch("exp")
expj = _dispatch("expj")
expm1 = _dispatch("expm1")
log = _dispatch("log")
log1p = _dispatch("log1p")
cos = _dispatch("cos")
sigmoid = _dispatch("sigmoid")
floor = _dispatch("floor")
round = _dispatch("round")
maximum = _dispatch("maximum")
minimum = _dispatch("minimum")
where = _dispatch("where")

# Shapes and indexing.
shape = _dispatch("shape")
reshape = _dispatch("reshape")
permute_dims = _dispatch("permute_dims")
broadcast_to = _dispatch("broadcast_to")
concat = _dispatch("concat")
stack = _dispatch("stack")
unstack = _dispatch("unstack")
pad = _dispatch("pad")
roll = _dispatch("roll")
take = _dispatch("take")
take_along_axis = _dispatch("take_along_axis")

# Reductions.
sum = _dispatch("sum")
mean = _dispatch("mean")
max = _dispatch("max")
real_dot = _dispatch("real_dot")
argmax = _dispatch("argmax")
top_k = _dispatch("top_k")

# Linear algebra and transforms.
matmul = _dispatch("matmul")
einsum = _dispatch("einsum", position=1)
cholesky = _dispatch("cholesky")
solve_lower = _dispatch("solve_lower")
eigh = _dispatch("eigh")
fft = _dispatch("fft")
ifft = _dispatch("ifft")

loop = _dispatch("loop", position=2)

# These exist only in the framework.
convert, to_numpy, uniform = _native.convert, _native.to_numpy, _native.uniform
compiled, opaque, map_chunks = _execution.compiled, _execution.opaque, _execution.map_chunks
value_and_grad, num_threads = _execution.value_and_grad, _execution.num_threads


def run_kernel(
    kernel: Callable[..., None], fallback: Callable[..., Any], *args: Tensor
) -> Sequence[Tensor]:
    """Tensors like `args`, from `kernel` where NumPy code can run, else from `fallback(*args)`.

    ``kernel(thread_count, *arrays)`` overwrites NumPy copies of `args`, and passes no gradient.
    """
    if array_namespace(args) is _numpy:  # `framewise` has assigned the threads already
        return _numpy_execution.run_on_copies(functools.partial(kernel, 1), *args)
    return _execution.run_kernel(functools.partial(kernel, num_threads()), fallback, *args)


def framewise(method: Callable[..., Any], samples: int = 2**15) -> Callable[..., Any]:
    """A layer's method of independent frames, in the fastest mode that its call allows.

    Its arguments and results are as for `map_chunks`. A call on the CPU that needs no gradient runs
    on NumPy arrays. A thread then takes at least so many `samples` of `y` at a time: more amortize
    the interpreter's overhead, and fewer stay in the cache.
    """
    tensor_method = _execution.in_chunks(method)

    @opaque
    def run(self: Any, *args: Any) -> Any:
        if args[0].shape[0] == 0:
            return on_no_frames(functools.partial(run, self), args)
        if _numpy_execution.is_enabled() and _execution.is_plain(args, self.weights):
            map_frames = functools.partial(
                _numpy_execution.map_frames, samples=samples, thread_count=num_threads()
            )
            result = _execution.run_on_arrays(map_frames, method, self, args)
            if result is not NotImplemented:
                return result
        return tensor_method.__get__(self, type(self))(*args)

    return run


def on_no_frames(function: Callable[..., Any], args: tuple) -> Any:
    """`function(*args)` for an empty batch, which FFTs refuse. A zero frame gives the shapes."""

    def append_frame(x: Any) -> Any:
        if tuple(x.shape[:1]) != (0,):
            return x
        frame = np.zeros((1, *x.shape[1:]), np.complex64 if is_complex(x) else np.float32)
        return concat([x, const(frame, x)], 0)

    return map_arrays(lambda x: x[:0], function(*map_arrays(append_frame, args)))


@contextlib.contextmanager
def preserve_rng_state() -> Iterator[None]:
    """Runs eagerly, even while tracing, and restores Sionna's random generators afterwards."""
    python, numpy = config.py_rng, config.np_rng
    states = python.getstate(), numpy.bit_generator.state
    try:
        with _execution.preserve_rng_state():
            yield
    finally:
        config._py_rng, config._np_rng = python, numpy  # a new seed replaces them
        python.setstate(states[0])
        numpy.bit_generator.state = states[1]
