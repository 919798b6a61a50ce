"""How functions run on TensorFlow: under XLA, as graphs, or by a callback on NumPy arrays."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config

# TensorFlow has no public equivalent of these.
from tensorflow.python.eager.record import could_possibly_record
from tensorflow.python.ops.control_flow_util import GraphOrParentsInXlaContext
from tensorflow.python.saved_model.save_context import in_save_context

from sionna_ddsp.backend._numpy_execution import is_enabled, map_arrays, run_on_copies

type Tensor = Any

_CHUNK = 2**14  # samples of y whose work fits one core's cache: four frames of 128×32


def is_plain(args: Sequence[Any], weights: Sequence[Any]) -> bool:
    """Whether a call with these tensors and a layer's `weights` is on the CPU, and untaped."""
    return not could_possibly_record() and _can_call_numpy()


def _can_call_numpy() -> bool:
    """A `SavedModel` must run without this process, and an XLA program has no callbacks."""
    if tf.config.list_logical_devices("GPU") or in_save_context():
        return False
    graph = tf.compat.v1.get_default_graph
    return tf.executing_eagerly() or not GraphOrParentsInXlaContext(graph())


def run_kernel(
    kernel: Callable[..., None], fallback: Callable[..., Any], *args: Any
) -> Sequence[Any]:
    """Copies of `args` that `kernel` has overwritten, or `fallback(*args)` if it cannot run."""
    if not (is_enabled() and _can_call_numpy()):
        return fallback(*args)
    run = functools.partial(run_on_copies, kernel)
    if tf.executing_eagerly():
        return [tf.convert_to_tensor(x) for x in run(*args)]
    results = tf.numpy_function(run, args, [x.dtype for x in args], stateful=False)
    pairs = zip(args, results, strict=True)
    return [tf.stop_gradient(tf.ensure_shape(y, x.shape)) for x, y in pairs]


def run_on_arrays(run: Callable[..., Any], method: Callable, layer: Any, args: tuple) -> Any:
    """A `layer`'s `method` of frames, by ``run(function, arrays)``; or else `NotImplemented`.

    A graph calls back for it. If that graph is differentiated later, the gradient is that of the
    same `method` on tensors.
    """
    if tf.executing_eagerly():
        results = run(functools.partial(method, layer), map_arrays(np.asarray, args))
        return map_arrays(tf.convert_to_tensor, results)
    tensors, weights = _flatten(args), layer.weights
    if not all(x.shape[1:].is_fully_defined() for x in tensors):
        return NotImplemented

    def call_with_weights(values: Sequence[Any], *args: Any) -> Any:
        # The graph that calls back may have changed the variables, and holds their locks.
        with keras.StatelessScope(zip(weights, values, strict=True), initialize_variables=False):
            return method(layer, *args)

    def bind_weights(values: Sequence[Any]) -> tuple[Callable[..., Any], tuple]:
        remaining = iter(values)
        arguments = map_arrays(lambda _: next(remaining), args)
        return functools.partial(call_with_weights, list(remaining)), arguments

    inputs = tensors + [tf.convert_to_tensor(weight.value) for weight in weights]
    with tf.init_scope():  # one frame gives the shapes of the results
        shapes = [[1, *x.shape[1:]][: len(x.shape)] for x in tensors] + [w.shape for w in weights]
        frame = [np.ones(s, x.dtype.as_numpy_dtype) for s, x in zip(shapes, inputs, strict=True)]
        template = run(*bind_weights(frame))
    specs = _flatten(template)

    def callback(*arrays: np.ndarray) -> list[np.ndarray]:
        return _flatten(run(*bind_weights(arrays))) if len(arrays[0]) else [x[:0] for x in specs]

    @tf.custom_gradient
    def call(*inputs: Any) -> Any:
        def compute_gradient(*upstream: Any) -> list[Any]:
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                function, arguments = bind_weights(inputs)
                results = _flatten(function(*arguments))
            return tape.gradient(
                results, list(inputs), list(upstream), unconnected_gradients="zero"
            )

        results = tf.numpy_function(callback, inputs, [x.dtype for x in specs], stateful=False)
        pairs, row_count = zip(_flatten(results), specs, strict=True), inputs[0].shape[0]
        return [tf.ensure_shape(y, [row_count, *x.shape[1:]]) for y, x in pairs], compute_gradient

    outputs = iter(call(*inputs))
    return map_arrays(lambda _: next(outputs), template)


def _flatten(tree: Any) -> list[Any]:
    return [x for x in tf.nest.flatten(tree) if x is not None]


def map_chunks(fn: Callable[..., Any], args: Sequence[Any], size: int, workers: int = 1) -> Any:
    """`fn(*args)`, `size` rows at a time, with up to `workers` such chunks under way.

    Rows lie on the first axis of each result and argument; the first argument has them all. Others
    may be `None`, or have one row or no axis: every chunk gets those whole.
    """
    rows = args[0].shape[0]
    if rows is not None and rows <= size:
        return fn(*args)
    rows = rows or tf.shape(args[0])[0]

    def chunk(start: Tensor) -> Any:
        def cut(t: Tensor) -> Tensor:
            if t is None or t.shape[:1] in ([], [1]):
                return t
            # The last row fills the last chunk, so that all have one shape and compile once.
            return tf.gather(t, tf.minimum(start + np.arange(size), tf.shape(t)[0] - 1))

        return fn(*tf.nest.map_structure(cut, args))

    traced = tf.function(chunk, autograph=False).get_concrete_function(tf.TensorSpec([], tf.int32))
    results = tf.map_fn(
        traced,
        tf.range(0, rows, size),
        fn_output_signature=traced.output_dtypes,
        parallel_iterations=workers,
    )
    return tf.nest.map_structure(lambda r: tf.reshape(r, [-1, *r.shape[2:]])[:rows], results)


def num_threads() -> int:
    """The threads that the framework may use for one operation."""
    given = tf.config.threading.get_intra_op_parallelism_threads()
    given = given or int(os.environ.get("TF_NUM_INTRAOP_THREADS") or 0)
    if given > 0:
        return given
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _xla_can_hang() -> bool:
    """Whether XLA's FFTs are threaded on the CPU; if so, with a warning."""
    flag = "--xla_cpu_multi_thread_eigen=false"
    if flag in os.environ.get("XLA_FLAGS", "") or tf.config.list_logical_devices("GPU"):
        return False
    warnings.warn(
        f"XLA runs without {flag}, and could then hang, so the layers of sionna_ddsp fall back to "
        "the slower graph mode. Import sionna_ddsp before anything is compiled with XLA, or put "
        "that flag into XLA_FLAGS.",
        stacklevel=2,
    )
    return True


class _XLAIfSafe:
    """A function or method under XLA, but a plain graph under a gradient tape or if XLA can hang.

    What a loop keeps for its gradient cannot leave an XLA program. Inside the user's own XLA
    function, the plain graph is compiled with the rest.
    """

    def __init__(self, xla: Any, graph: Any) -> None:
        self.xla, self.graph = xla, graph

    def __get__(self, instance: Any, owner: type) -> "_XLAIfSafe":
        if instance is None:
            return self
        return _XLAIfSafe(*(f.__get__(instance, owner) for f in (self.xla, self.graph)))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        unsafe = could_possibly_record() or _xla_can_hang()
        return (self.graph if unsafe else self.xla)(*args, **kwargs)


def opaque(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Hides `fn` from AutoGraph, which it does not need, or from `torch.compile`, which is slow."""
    return tf.autograph.experimental.do_not_convert(fn)


def compiled(fn: Callable[..., Any], xla: bool = True) -> Callable[..., Any]:
    """A function or method in the framework's fastest mode."""
    graph = tf.function(fn, autograph=False)
    if not xla:
        return graph
    return _XLAIfSafe(tf.function(fn, jit_compile=True, autograph=False), graph)


def in_chunks(method: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for a layer's method of independent frames, with arguments as `map_chunks`.

    On the CPU, each core takes a few frames from start to end. That is faster than sharing each
    small operation among the cores, and one program serves all larger batches.
    """

    @functools.partial(tf.function, jit_compile=True, autograph=False)
    def program(self: Any, weights: list[Tensor], *args: Any) -> Any:
        values = zip(self.weights, weights, strict=True)
        with keras.StatelessScope(values, initialize_variables=False):
            return method(self, *args)

    def chunked(self: Any, *args: Any) -> Any:
        # A program that reads a variable itself locks it, and the other cores must wait.
        weights = [tf.convert_to_tensor(weight.value) for weight in self.weights]
        run = functools.partial(program.__get__(self, type(self)), weights)
        if tf.config.list_logical_devices("GPU"):
            return run(*args)
        size = -(-_CHUNK // math.prod(args[0].shape[1:]))
        return map_chunks(run, args, size, workers=2 * (os.cpu_count() or 1))

    return _XLAIfSafe(compiled(chunked, xla=False), compiled(method, xla=False))


def value_and_grad(fn: Callable[[], Tensor], inputs: Sequence[Tensor]) -> tuple[Tensor, list]:
    """A real scalar `fn()` and its gradients; for a complex input, ∂/∂re + j·∂/∂im."""
    with tf.GradientTape() as tape:
        tape.watch(list(inputs))
        value = fn()
    gradients = tape.gradient(value, list(inputs), unconnected_gradients="zero")
    return value, [tf.convert_to_tensor(g) for g in gradients]


@contextlib.contextmanager
def preserve_rng_state() -> Iterator[None]:
    """The framework's part of `ops.preserve_rng_state`."""
    with tf.init_scope():
        state = tf.identity(config.tf_rng.state)
        try:
            yield
        finally:
            config.tf_rng.reset(state)
