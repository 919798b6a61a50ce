"""How functions run on PyTorch. `_tensorflow_execution.py` documents each entry point."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from sionna.phy import config
from torch.autograd.forward_ad import unpack_dual
from torch.utils._pytree import tree_leaves, tree_map

from sionna_ddsp.backend._numpy_execution import is_enabled, map_arrays, run_on_copies
from sionna_ddsp.backend._torch import Tensor, to_numpy

_CHUNK = 2**18  # samples of y: enough to amortize the overhead of each operation


def map_chunks(fn: Callable[..., Any], args: Sequence[Any], size: int, workers: int = 1) -> Any:
    def chunk(start: int) -> Any:
        def cut(t: Tensor) -> Tensor:
            return t if t is None or t.shape[:1] in ((), (1,)) else t[start : start + size]

        return fn(*tree_map(cut, args))

    if (rows := len(args[0])) <= size:
        return fn(*args)
    # Small results, if kept apart, would pin the freed memory of each chunk in the heap.
    results = None
    for start in range(0, rows, size):
        parts = chunk(start)
        if results is None:
            results = tree_map(lambda part: part.new_empty(rows, *part.shape[1:]), parts)
        for result, part in zip(tree_leaves(results), tree_leaves(parts), strict=True):
            result[start : start + size] = part
    return results


def num_threads() -> int:
    return torch.get_num_threads()


def run_kernel(
    kernel: Callable[..., None], fallback: Callable[..., Any], *args: Tensor
) -> Sequence[Tensor]:
    if not (is_enabled() and all(x.is_cpu for x in args)):
        return fallback(*args)
    return [torch.from_numpy(x) for x in run_on_copies(kernel, *map(to_numpy, args))]


def opaque(fn: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compiler.disable(fn)


def compiled(fn: Callable[..., Any], xla: bool = True) -> Callable[..., Any]:
    return opaque(fn)


def in_chunks(method: Callable[..., Any]) -> Callable[..., Any]:
    def run(self: Any, *args: Any) -> Any:
        size = -(-_CHUNK // math.prod(args[0].shape[1:])) if args[0].is_cpu else len(args[0])
        return map_chunks(functools.partial(method, self), args, size)

    return run


def is_plain(args: Sequence[Any], weights: Sequence[Any]) -> bool:
    tensors = [x for x in tree_leaves(args) if x is not None] + [w.value for w in weights]
    return all(map(_is_plain, tensors)) and not torch.jit.is_tracing()


def run_on_arrays(run: Callable[..., Any], method: Callable, layer: Any, args: tuple) -> Any:
    results = run(functools.partial(method, layer), map_arrays(to_numpy, args))
    return map_arrays(torch.from_numpy, results)


def _is_plain(x: Tensor) -> bool:
    if not x.is_cpu or (x.requires_grad and torch.is_grad_enabled()):
        return False
    # The transforms of torch.func wrap their tensors, and forward-mode gradients ride on them.
    return torch.func.debug_unwrap(x, recurse=False) is x and unpack_dual(x).tangent is None


def value_and_grad(fn: Callable[[], Tensor], inputs: Sequence[Tensor]) -> tuple[Tensor, list]:
    inputs = [x.requires_grad_() for x in inputs]
    value = fn()
    return value.detach(), list(torch.autograd.grad(value, inputs, materialize_grads=True))


@contextlib.contextmanager
def preserve_rng_state() -> Iterator[None]:
    generators = config._torch_rngs  # a new seed replaces them
    states = [(generator, generator.get_state()) for generator in generators.values()]
    in_use = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with torch.random.fork_rng(devices=in_use):
            yield
    finally:
        config._torch_rngs = generators
        for generator, state in states:
            generator.set_state(state)
