"""How far a call raises the memory in use."""

import contextlib
import ctypes
import gc
import math
import sys
import threading

from sionna_ddsp.backend import ops


class _MallocInfo(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]


def _allocated():
    """The bytes that malloc has handed out; NaN without glibc 2.33."""
    info = getattr(ctypes.CDLL(None), "mallinfo2", None) if sys.platform == "linux" else None
    if info is None:
        return math.nan
    info.restype = _MallocInfo
    counts = info().counts
    return counts[4] + counts[7]  # hblkhd and uordblks: mapped, and in the heaps


def _pool():
    """What TensorFlow's pool has handed out, now and at most since the last look."""
    with contextlib.suppress(ValueError):  # without oneDNN there is no pool
        if ops.NAME == "tensorflow":
            import tensorflow as tf

            info = tf.config.experimental.get_memory_info("CPU:0")
            tf.config.experimental.reset_memory_stats("CPU:0")
            return info["current"], info["peak"]
    return 0, 0


def peak_bytes(call):
    """The process's size would miss what reuses freed memory, so this watches the allocators.

    TensorFlow's pool keeps what it once took, so after a warm-up the two do not overlap.
    """
    gc.collect()
    pooled, seen, done = _pool()[0], [_allocated()], threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.append(_allocated())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return max(seen) - seen[0] + max(_pool()[1] - pooled, 0)
