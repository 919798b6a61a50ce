"""Runs the tensor code on NumPy arrays, for calls on the CPU that need no gradient.

A framework applies each operation to a whole batch. Here, each thread takes a few frames from start
to end, so that they stay in the core's cache.
"""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


def is_enabled() -> bool:
    """Whether SIONNA_DDSP_KERNELS allows NumPy and Numba in place of the framework's operations."""
    value = os.environ.get("SIONNA_DDSP_KERNELS") or "1"
    if value not in ("0", "1"):
        raise ValueError(f"SIONNA_DDSP_KERNELS={value} is unknown: use 0 for off, or 1 for on.")
    return value == "1"


def run_on_copies(kernel: Callable[..., None], *values: Any) -> list[np.ndarray]:
    """Row-major NumPy copies of `values`, after `kernel` has overwritten them."""
    arrays = [np.array(x, order="C") for x in values]
    kernel(*arrays)
    return arrays


def map_frames(
    method: Callable[..., Any], args: Sequence[Any], samples: int, thread_count: int
) -> Any:
    """`method(*args)` on NumPy arrays, in chunks of so many `samples` of the first.

    The arguments are as for `map_chunks`.
    """
    row_count, size = len(args[0]), -(-samples // math.prod(args[0].shape[1:]))

    def run_chunk(start: int) -> Any:
        def slice_rows(x: np.ndarray) -> np.ndarray:
            return x if x.shape[:1] in ((), (1,)) else x[start : start + size]

        with np.errstate(all="ignore"):  # as in the frameworks
            return method(*map_arrays(slice_rows, tuple(args)))

    starts = range(0, row_count, size)
    with _limit_blas_threads():
        if min(thread_count, len(starts)) == 1:
            return map_arrays(_concatenate, *map(run_chunk, starts))
        pool = ThreadPoolExecutor(thread_count)
        try:
            return map_arrays(_concatenate, *pool.map(run_chunk, starts))
        finally:
            pool.shutdown(cancel_futures=True)


def map_arrays(function: Callable[..., Any], *trees: Any) -> Any:
    """`function` on the arrays in nested tuples of one structure. `None` stays."""
    first = trees[0]
    if not isinstance(first, tuple):
        return None if first is None else function(*trees)
    items = [map_arrays(function, *parts) for parts in zip(*trees, strict=True)]
    return type(first)(*items) if hasattr(first, "_fields") else tuple(items)


def _concatenate(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)


_get_blas = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))
_lock, _limits = threading.Lock(), list[Any]()


@contextlib.contextmanager
def _limit_blas_threads() -> Iterator[None]:
    """Holds BLAS to one thread. The limit is process-wide, so the last caller to exit lifts it."""
    with _lock:
        _limits.append(None if _limits else _get_blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
