"""Compiling a kernel, and distributing its work over threads."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

# NumPy's error model omits the test for zero that would keep a division scalar.
_compile = functools.partial(
    numba.njit, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
)
compile_inline = _compile(no_cpython_wrapper=True, forceinline=True)


def compile_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """`function` as machine code that releases the GIL, cached on disk where that works."""

    @functools.cache
    def get_dispatcher(cache: bool) -> Any:
        return _compile(nogil=True, cache=cache)(function)

    use_cache = True

    @functools.wraps(function)
    def run(*args: Any) -> None:
        nonlocal use_cache
        try:
            get_dispatcher(use_cache)(*args)
        except Exception:  # a damaged, full or read-only cache fails before the kernel starts
            use_cache = False
            get_dispatcher(use_cache)(*args)

    return run


def distribute_rows(
    kernel: Callable[..., None], arrays: tuple[np.ndarray, ...], thread_count: int
) -> None:
    """`kernel(*arrays)`, with the rows of the arrays distributed over `thread_count` threads.

    Numba's own thread pools survive neither a fork nor callers on several threads.
    """
    row_count = len(arrays[0])
    if min(thread_count, row_count) <= 1:
        return kernel(*arrays)
    size = -(-row_count // (8 * thread_count))  # rows differ in cost, so use several tasks a thread
    starts = range(0, row_count, size)
    with ThreadPoolExecutor(min(thread_count, row_count)) as pool:
        list(pool.map(lambda i: kernel(*(a[i : i + size] for a in arrays)), starts))
