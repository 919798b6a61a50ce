"""Layered sum-product decoding: the rows of the base graph update the bits one after another."""

import functools
import math
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding.codewords import mod2
from sionna_ddsp.coding.graph import LiftedGraph
from sionna_ddsp.core.batching import iterate_frames

LLR_MAX = 20.0  # of a bit received, as in Sionna's decoder
# What a bit tells a check. It exceeds LLR_MAX + log(19 bits a check), so that the code can overrule
# any bit received. No belief exceeds 4·30 + 27·20 = 660, and the kernel's doubles hold e^709.
_MESSAGE_MAX = 30.0
_PHI_MIN = 2 * math.exp(-_MESSAGE_MAX)  # φ(_MESSAGE_MAX)
_EXTRINSIC_MAX = 80.0  # single precision holds a likelihood ratio of e^88
_UNDECIDED = 1e-3  # a smaller LLR satisfies no check, or silence would pass for the all-zero word
_BLOCK_LENGTH = 5  # iterations between two reads by the host


class Decoded(NamedTuple):
    """The decoder's result for each word. LLRs are log P(1)/P(0) of all bits of the graph.

    Attributes:
        llr: What was received, within ±`LLR_MAX`: [words, num_columns · Z].
        extrinsic: What the checks add to that, within ±80, in the same shape.
        valid: One if the signs of the sum satisfy all checks, else zero: [words].
        messages: From the checks to the bits, as likelihood ratios: [words, num_edges, Z]. If
            none were passed in, it has no edges.
    """

    llr: Tensor
    extrinsic: Tensor
    valid: Tensor
    messages: Tensor


def clip(llr: Tensor) -> Tensor:
    """LLRs within ±`LLR_MAX`."""
    return ops.minimum(ops.maximum(llr, -LLR_MAX), LLR_MAX)


def blank_messages(graph: LiftedGraph, words: Tensor) -> Tensor:
    """The messages before the first iteration, for each entry of the real tensor `words`."""
    return ops.broadcast_to(ops.const(1.0, words), [ops.shape(words)[0], graph.num_edges, graph.z])


def decode(graph: LiftedGraph, llr: Tensor, num_iter: int, messages: Tensor = None) -> Decoded:
    """Decode `llr` [words, bits received] for at least one iteration, and until a word is valid.

    With `messages`, it goes on from those, whether or not the LLRs have changed since.
    """
    whole = ops.take(ops.pad(ops.stop_gradient(llr), 0, 1), graph.sources, -1)
    return decode_whole(graph, whole, num_iter, messages)


def decode_whole(graph: LiftedGraph, llr: Tensor, num_iter: int, messages: Tensor) -> Decoded:
    """`decode`, for `llr` [words, num_columns · Z] of all bits: zero where none was received."""
    llr = clip(llr) - LLR_MAX * ops.const(graph.is_filler, llr)
    lifted = ops.reshape(llr, [-1, graph.num_columns, graph.z])
    extrinsic, valid, messages = ops.run_kernel(
        functools.partial(_iterate_on_cpu, graph, num_iter),
        functools.partial(iterate, graph, num_iter),
        lifted,
        ops.zeros_like(llr[:, 0]),
        lifted[:, :0] if messages is None else ops.stop_gradient(messages),
    )
    return Decoded(llr, ops.reshape(extrinsic, [-1, llr.shape[-1]]), valid, messages)


def iterate(
    graph: LiftedGraph, num_iter: int, llr: Tensor, valid: Tensor, messages: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The extrinsic LLRs for `llr` [words, num_columns, Z], and the new `valid` and `messages`."""
    if graph not in _schedules:
        _schedules[graph] = _Schedule(graph)
    schedule, has_messages = _schedules[graph], messages.shape[1] > 0
    if has_messages:
        to_bits = ops.log(messages)
        state = llr + schedule.sum_messages(to_bits), to_bits, valid
    else:
        state = llr, ops.zeros_like(blank_messages(graph, valid)), valid

    if ops.is_eager(llr):
        # The host reads `valid` only between blocks of iterations, and drops the valid words.
        block_count, remainder = divmod(num_iter - 1, _BLOCK_LENGTH)
        state = schedule.run(remainder + 1, *state)
        if block_count:
            state = iterate_frames(
                block_count,
                lambda _, old: schedule.run(_BLOCK_LENGTH, *old),
                (),
                state,
                _get_invalid,
            )
    else:
        state = ops.loop(num_iter, lambda _, old: schedule.run(1, *old), state, _get_invalid)
    beliefs, to_bits, valid = state
    extrinsic = ops.minimum(ops.maximum(beliefs - llr, -_EXTRINSIC_MAX), _EXTRINSIC_MAX)
    return extrinsic, valid, ops.exp(to_bits) if has_messages else messages


def _get_invalid(state: tuple[Tensor, ...]) -> Tensor:
    return 1 - state[2]


class _Schedule:
    """The order of the updates, as index tables. Rows of the base graph update Z checks at once.

    During an iteration, each column of beliefs stays rotated as the last row on it has left it, so
    that a row rotates its columns once, and not forth and back.
    """

    def __init__(self, graph: LiftedGraph) -> None:
        z, lanes = graph.z, np.arange(graph.z)
        edges = [slice(start, stop) for start, stop in pairwise(graph.starts.tolist())]

        def index_rotations(shifts: np.ndarray) -> np.ndarray:
            return z * np.arange(len(shifts))[:, None] + (lanes + shifts[:, None]) % z

        self._rows, rotations = [], np.zeros(graph.num_columns, int)
        for row in edges:
            columns, shifts = graph.columns[row], graph.shifts[row]
            self._rows.append((row, columns, (shifts - rotations[columns]).astype(float) % z))
            rotations[columns] = shifts
        self._lanes = lanes.astype(float)
        self._to_natural_order = index_rotations(-rotations)
        self._to_column_order = index_rotations(-graph.shifts)
        self._incidence = np.arange(graph.num_columns)[:, None] == graph.columns
        # The bits of each check, [degree, checks], padded with an index past the last bit.
        degree = np.diff(graph.starts).max()
        bits = np.full((degree, len(edges), z), graph.num_columns * z)
        for index, row in enumerate(edges):
            own = z * graph.columns[row, None] + (lanes + graph.shifts[row, None]) % z
            bits[: len(own), index] = own
        self._check_bits = bits.reshape(degree, -1)

    def sum_messages(self, to_bits: Tensor) -> Tensor:
        """The sum of the LLRs [words, edges, Z] that each bit receives: [words, columns, Z]."""
        incidence = ops.const(self._incidence, to_bits)
        return ops.matmul(incidence, _permute(to_bits, self._to_column_order))

    def run(
        self, count: int, beliefs: Tensor, to_bits: Tensor, valid: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The state after `count` iterations. A word that is `valid` remains unchanged."""
        # With the words on axis 1, each column and each row's messages are contiguous.
        messages = [_swap_axes(to_bits[:, edges]) for edges, _, _ in self._rows]
        lanes, check_bits = ops.const(self._lanes, beliefs), ops.const(self._check_bits, beliefs)
        for _ in range(count):
            columns = list(ops.unstack(beliefs, 1))
            for row, (_, indices, shifts) in enumerate(self._rows):
                inputs = ops.stack([columns[index] for index in indices])
                outputs, messages[row] = _update_row(
                    inputs, messages[row], valid, ops.const(shifts, beliefs), lanes
                )
                for index, column in zip(indices, ops.unstack(outputs), strict=True):
                    columns[index] = column
            beliefs = _permute(ops.stack(columns, 1), self._to_natural_order)
            valid = _check_parity(
                ops.reshape(beliefs, [-1, len(columns) * len(self._lanes)]), check_bits
            )
        return beliefs, ops.concat([_swap_axes(x) for x in messages], 1), valid


_schedules: WeakKeyDictionary[LiftedGraph, _Schedule] = WeakKeyDictionary()


def _update_row(
    beliefs: Tensor, old: Tensor, valid: Tensor, shifts: Tensor, lanes: Tensor
) -> tuple[Tensor, Tensor]:
    """A row's new beliefs and messages, [degree, words, Z], in the order of its checks."""
    z, indices = beliefs.shape[-1], lanes + shifts[:, None, None]
    indices = ops.to_index(ops.where(indices < z, indices, indices - z))
    beliefs = ops.take_along_axis(beliefs, ops.broadcast_to(indices, ops.shape(beliefs)))
    new = ops.where(valid[:, None] > 0, old, _apply_check_rule(beliefs - old))
    return beliefs + (new - old), new


def _apply_check_rule(llr: Tensor) -> Tensor:
    """For each bit on axis 0, the LLR of the others' parity: φ(Σ φ|L|), φ(x) = -log tanh(x/2)."""

    def phi(x: Tensor) -> Tensor:
        return ops.log1p(2 / ops.expm1(ops.minimum(ops.maximum(x, _PHI_MIN), _MESSAGE_MAX)))

    # In single precision, subtracting a bit's own term would cancel those of reliable bits.
    terms, ones = ops.to_precision(phi(abs(llr)), "double"), _indicator(llr > 0, llr)
    magnitude = phi(ops.to_precision(ops.sum(terms, 0) - terms, ops.precision_of(llr)))
    return ops.where(mod2(ops.sum(ones, 0)) != ones, magnitude, -magnitude)


def _check_parity(beliefs: Tensor, check_bits: Tensor) -> Tensor:
    """One for each word of `beliefs` [words, bits] without an odd check or an undecided bit."""
    ones = ops.take(ops.pad(_indicator(beliefs > 0, beliefs), 0, 1), ops.to_index(check_bits), -1)
    undecided = _indicator(abs(beliefs) <= _UNDECIDED, beliefs)
    failures = ops.sum(mod2(ops.sum(ones, 1)), 1) + ops.sum(undecided, 1)
    return _indicator(failures == 0, failures)


def _indicator(condition: Tensor, like: Tensor) -> Tensor:
    return ops.where(condition, ops.ones_like(like), ops.zeros_like(like))


def _swap_axes(x: Tensor) -> Tensor:
    return ops.permute_dims(x, (1, 0, 2))


def _permute(x: Tensor, index: np.ndarray) -> Tensor:
    """[words, a, Z] with the entries of its last two axes in the order of `index` [a, Z]."""
    return ops.take(ops.reshape(x, [-1, index.size]), index, -1)


def _iterate_on_cpu(
    graph: LiftedGraph, num_iter: int, thread_count: int, *arrays: np.ndarray
) -> None:
    from sionna_ddsp.kernels import launch, ldpc  # Numba is slow to import

    edges, limits = (graph.starts, graph.columns, graph.shifts), (_MESSAGE_MAX, _EXTRINSIC_MAX)

    def decode_words(llr: np.ndarray, valid: np.ndarray, messages: np.ndarray) -> None:
        np.exp(llr, out=llr)
        ldpc.iterate(*edges, num_iter, *limits, _UNDECIDED, llr, valid, messages)
        np.log(llr, out=llr)

    launch.distribute_rows(decode_words, arrays, thread_count)
