"""Paths sample by sample: those that arrive outside the prefix, or turn too fast to interpolate.

With M subcarriers and a prefix of L samples, sample i of the receiver's window of symbol n sees, on
a path of d samples' delay, the symbol n + j that was on the air at that time:

    j = floor((L + l_min + i − d) / (M + L))

j is 0 inside the prefix. There is silence before the first symbol, and after the last.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.specular import Course, per_antenna
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import phasor


class Extent(NamedTuple):
    """Bounds on the work of `add_paths`, where they are known before it runs.

    Attributes:
        paths: The most paths that are chosen. XLA's gradient reserves memory for so many.
        samples: Only so many samples at the start of each window change.
    """

    paths: int | None = None
    samples: int | None = None


def symbol_offset(grid: DDGrid, delay: Tensor, samples: np.ndarray) -> Tensor:
    """j for these `samples` i of the window: [..., len(samples)]."""
    d = delay[..., None] / grid.delay_bin
    d = d * (1 - 1e-6) - 1e-3  # a whole number of samples must not be rounded up
    lag = ops.const(grid.cp_length + grid.l_min + samples, d) - d
    j = ops.floor(lag / (grid.fft_size + grid.cp_length))
    return ops.minimum(ops.maximum(j, -grid.num_symbols), grid.num_symbols)


def outside_prefix(grid: DDGrid, delay: Tensor, a: Tensor) -> Tensor:
    """1 for each path that brings in another symbol, in any frame, and else 0: [num_paths]."""
    j = symbol_offset(grid, per_antenna(delay), np.array([0, grid.fft_size - 1]))
    return used(a, ops.sum(j * j, -1))


def late_samples(grid: DDGrid, delay: Tensor, late: Tensor) -> int | None:
    """`Extent.samples` of an eager draw's `late` paths: a power of 4, to compile only a few."""
    d = ops.to_numpy(delay)[..., ops.to_numpy(late) > 0] / grid.delay_bin - grid.l_min
    if d.min(initial=0) < -0.5:  # an early path changes the window's end
        return None
    excess = d.max(initial=0) - grid.cp_length
    return min(4 ** math.ceil(math.log(max(excess, 16), 4)), grid.fft_size)


def used(a: Tensor, weight: Tensor = 1.0) -> Tensor:
    """1 for each path that has both coefficients `a` and a `weight` anywhere, and else 0."""
    present = ops.abs2(a[..., 0]) + ops.abs2(ops.sum(a, -1))  # cheaper than the power
    most = ops.stop_gradient(ops.max(present * weight, (0, 1, 2, 3, 4)))
    return ops.where(most > 0, ops.ones_like(most), ops.zeros_like(most))


def add_paths(
    grid: DDGrid,
    x: Tensor,
    delay: Tensor,
    gain: Callable[[Tensor], Tensor],
    chosen: Tensor,
    start: tuple[Tensor, Tensor],
    extent: Extent,
    *,
    isi: bool = True,
    counted: bool = False,
) -> tuple[Tensor, Tensor]:
    """Add the `chosen` paths to a received frame and to the diagonal of its channel.

    Args:
        grid: The frame.
        x: [batch, num_tx, num_tx_ant, N, M].
        delay: In seconds, with or without the antennas' axes.
        gain: From a path's index to its gain at the samples of `extent`, on `h_freq`'s axes.
        chosen: 1 for each path to add, and else 0.
        start: `y` and `h_freq` without these paths.
        extent: Bounds on the work.
        isi: If not, each path repeats its own symbol, as if the prefix had no end.
        counted: `start` already holds these paths without interference; add only the change.
    """
    size, width = grid.fft_size, extent.samples or grid.fft_size
    delay = per_antenna(delay) + ops.const(np.zeros((x.shape[2], 1)), delay)
    count = extent.paths or delay.shape[-1] or ops.shape(delay)[-1]
    order = ops.top_k(chosen, count)
    to_window = np.exp(2j * np.pi * np.arange(size) * grid.l_min / size)  # puts sample 0 first

    def add(step: Tensor, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        left, received, h_freq = state
        g, tau = gain(order[step]), ops.take(delay, order[step], 5)
        b = phasor(tau, -grid.frequencies)[..., None, :]
        cyclic = ops.ifft(x[:, None, None] * (b * ops.const(to_window, b)))
        j = symbol_offset(grid, tau, np.arange(width)) * float(isi)
        signal = _on_air(grid, cyclic, j) if isi else cyclic
        own = 1 - ops.minimum(j * j, 1)[..., None, :]
        if counted:
            signal, own = signal - cyclic[..., :width], own - 1
        diagonal = ops.sum(g * ops.to_complex(own / size), -1, keepdims=True) * b
        return left - 1, received + ops.sum(ops.sum(g * signal, 4), 3), h_freq + diagonal

    y, h_freq = start
    state = ops.sum(chosen, 0), ops.zeros_like(y[..., :width]), h_freq
    _, received, h_freq = ops.loop(count, add, state, lambda state: state[0])
    return y + ops.fft(ops.pad(received, 0, size - width)) * ops.const(to_window.conj(), y), h_freq


def _on_air(grid: DDGrid, symbols: Tensor, j: Tensor) -> Tensor:
    """From `symbols` [..., N, M] in time, the sample of symbol n + j that each sample meets."""
    count, size, width = grid.num_symbols, grid.fft_size, j.shape[-1]
    shift = j * grid.cp_length % size  # each prefix on the way delays the symbol by its length
    within = (ops.const(np.arange(width), j) - shift) % size
    symbol = ops.const(np.arange(count)[:, None], j) + j[..., None, :]
    sent = ops.minimum(ops.maximum(symbol, 0), count - 1)
    index = ops.to_index(sent) * size + ops.to_index(within)[..., None, :]
    rows = ops.reshape(symbols, [-1, count * size]), ops.reshape(index, [-1, count * width])
    taken = ops.reshape(ops.take_along_axis(*rows), ops.shape(index))
    # The IFFT took the lowest subcarrier for DC, which a shift in time turns into a phase.
    turns = (shift % 2 - shift * (size % 2) / size) / 2  # shift · (M // 2) / M, less whole turns
    taken = taken * ops.expj(2 * np.pi * turns)[..., None, :]
    return ops.where(symbol == sent, taken, ops.zeros_like(taken))


def sample_instants(grid: DDGrid) -> Tensor:
    """When each sample of each window came in, in double precision [s]: [N, M]."""
    within = np.arange(grid.fft_size) * grid.delay_bin
    return ops.convert(grid.symbol_starts[:, None] + within, "double")


def mean_power(grid: DDGrid, course: Course, like: Tensor, wanted: Tensor) -> Tensor:
    """Each link's mean |H(t, f)|² over all samples, with the axes of `h_freq`, as `like` has them.

    It is zero, at no cost, unless the scalar `wanted` is positive.
    """
    instants = sample_instants(grid)
    b = phasor(ops.const(per_antenna(course.delay), like), -grid.frequencies)
    few = (b.shape[-2] or np.inf) < grid.fft_size  # then sum over pairs of paths, which is less
    overlap = ops.matmul(b, ops.conj(b), transpose_b=True) if few else None

    def symbol(n: Tensor) -> Tensor:
        g = ops.const(course.gains(instants[n], None), like)
        if few:
            power = ops.real(ops.matmul(g, ops.conj(g), transpose_b=True) * overlap)
        else:
            power = ops.abs2(ops.matmul(ops.conj(g), b, adjoint_a=True))
        return ops.mean(ops.sum(power, (5, 6), keepdims=True), (2, 4), keepdims=True)

    zero = ops.zeros_like(ops.real(like[:, :, :1, :, :1, :1, :1]))
    total = ops.loop(grid.num_symbols, lambda n, total: total + symbol(n), zero, lambda _: wanted)
    return total / (grid.num_symbols * grid.fft_size**2)
