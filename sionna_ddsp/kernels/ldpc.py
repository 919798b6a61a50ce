"""`iterate` of `coding/layered.py`, for NumPy arrays.

It works on likelihood ratios P(1)/P(0), where the sum-product rule needs no exponential and no
logarithm. Beliefs are doubles for their range. The Z copies of a check are the vector lanes.
"""

import math

import numpy as np
from numpy import ndarray, uint64

from sionna_ddsp.kernels.launch import compile_inline, compile_kernel


@compile_kernel
def iterate(
    starts: ndarray,
    columns: ndarray,
    shifts: ndarray,
    num_iter: int,
    message_max: float,
    extrinsic_max: float,
    undecided: float,
    odds: ndarray,
    valid: ndarray,
    messages: ndarray,
) -> None:
    """Replace the channel's `odds` [words, columns, Z] by extrinsic ones; update the other arrays.

    The three limits are LLRs. If `messages` has no edges, each word starts from none.
    """
    words, num_columns, z = odds.shape
    degree = 0
    for row in range(len(starts) - 1):
        degree = max(degree, starts[row + 1] - starts[row])
    belief, largest = np.empty((num_columns, z)), math.exp(extrinsic_max)
    inputs, parity = np.empty((degree, z), odds.dtype), np.empty((degree, z), odds.dtype)
    scratch = np.empty((len(columns), z), odds.dtype)
    for word in range(words):
        for column in range(num_columns):
            for i in range(z):
                belief[column, i] = odds[word, column, i]
        if messages.shape[1]:
            ratios = messages[word]
            for edge in range(len(columns)):
                _multiply(belief, columns[edge], shifts[edge], ratios, edge)
        else:
            ratios = scratch
            ratios[:] = 1
        valid[word] = 0
        for _ in range(num_iter):
            _sweep(starts, columns, shifts, math.exp(message_max), belief, ratios, inputs, parity)
            if _is_valid(starts, columns, shifts, math.exp(undecided), belief, inputs):
                valid[word] = 1
                break
        for column in range(num_columns):
            for i in range(z):
                ratio = belief[column, i] / odds[word, column, i]
                odds[word, column, i] = min(max(ratio, 1 / largest), largest)


@compile_inline
def _sweep(
    starts: ndarray,
    columns: ndarray,
    shifts: ndarray,
    limit: float,
    belief: ndarray,
    ratios: ndarray,
    inputs: ndarray,
    parity: ndarray,
) -> None:
    """One iteration. A check tells each bit the odds that its other bits have odd parity.

    Two bits with odds a and b have odd parity with odds (a + b) / (1 + ab).
    """
    z, real = belief.shape[1], ratios.dtype.type
    one, least, most = real(1), real(1 / limit), real(limit)
    so_far = np.empty(z, ratios.dtype)  # the parity of the bits passed, forth and then back
    # Inside a loop over a falling range, LLVM's test for overlapping arrays picks scalar code.
    countdown = np.arange(len(inputs) - 1, -1, -1)
    for row in range(len(starts) - 1):
        first, degree = starts[row], starts[row + 1] - starts[row]
        so_far[:] = 0
        for j in range(degree):
            edge = first + j
            _read(belief, columns[edge], shifts[edge], limit**2, inputs, j)
            for i in range(z):
                undo, before = one / ratios[edge, i], so_far[i]
                bit = min(max(inputs[j, i] * undo, least), most)
                ratios[edge, i], inputs[j, i], parity[j, i] = undo, bit, before
                so_far[i] = (before + bit) / (one + before * bit)
        so_far[:] = 0
        for j in countdown[-degree:]:
            edge = first + j
            for i in range(z):
                before, bit, after = parity[j, i], inputs[j, i], so_far[i]
                message = (before + after) / (one + before * after)
                inputs[j, i], ratios[edge, i] = message * ratios[edge, i], message
                so_far[i] = (after + bit) / (one + after * bit)
            _multiply(belief, columns[edge], shifts[edge], inputs, j)


@compile_inline
def _is_valid(
    starts: ndarray, columns: ndarray, shifts: ndarray, sure: float, belief: ndarray, work: ndarray
) -> bool:
    z = belief.shape[1]
    for row in range(len(starts) - 1):
        work[1] = 1.0
        for edge in range(starts[row], starts[row + 1]):
            _read(belief, columns[edge], shifts[edge], 2 * sure, work, 0)
            for i in range(z):
                work[1, i] *= -1.0 if work[0, i] > sure else 1.0 if work[0, i] < 1 / sure else 0.0
        for i in range(z):
            if work[1, i] <= 0:
                return False
    return True


@compile_inline
def _read(belief: ndarray, column: int, shift: int, most: float, out: ndarray, j: int) -> None:
    """A column of `belief`, within 1/`most` and `most`, into `out[j]` in the checks' order."""
    # A signed index could count from the end, and the test for that would keep the loops scalar.
    head, tail, least = uint64(shift), uint64(belief.shape[1] - shift), 1 / most
    for i in range(tail):
        out[j, i] = min(max(belief[column, head + i], least), most)
    for i in range(head):
        out[j, tail + i] = min(max(belief[column, i], least), most)


@compile_inline
def _multiply(belief: ndarray, column: int, shift: int, factors: ndarray, j: int) -> None:
    """Multiply a column of `belief` by `factors[j]`, which is in the order of the checks."""
    head, tail = uint64(shift), uint64(belief.shape[1] - shift)
    for i in range(tail):
        belief[column, head + i] *= factors[j, i]
    for i in range(head):
        belief[column, i] *= factors[j, tail + i]
