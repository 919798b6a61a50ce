"""Iterating on a batch of frames, each of which needs its own number of iterations.

States are nested named tuples and lists. Frames lie on the first axis of each tensor in them,
unless the tuple's `batch_axes` names another for that field. A frame has as many rows there as it
has receivers, tiles or codewords. In the `inputs`, an axis of size one serves all frames.

A mask is a real tensor [batch] that is positive for the frames that it selects. An eager call
removes the other frames from the batch; a graph computes them and discards the result.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor

type Step = Callable[[Any, Any], Any]


def iterate_frames(
    max_iterations: int, step: Step, inputs: Any, state: Any, get_mask: Callable[[Any], Tensor]
) -> Any:
    """Repeats `state = step(inputs, state)` for each frame while `get_mask(state)` selects it."""
    if not ops.is_eager(get_mask(state)):

        def step_masked(_: int, old: Any) -> Any:
            return select_frames(get_mask(old), step(inputs, old), old)

        return ops.loop(max_iterations, step_masked, state, get_mask)

    frame_indices = np.arange(get_mask(state).shape[0])
    finished_indices, finished_states = [], []
    for _ in range(max_iterations):
        active = ops.to_numpy(get_mask(state)) > 0
        if not active.any():
            break
        if not active.all():
            finished_indices.append(frame_indices[~active])
            finished_states.append(_take_frames(state, ~active))
            frame_indices = frame_indices[active]
            inputs, state = _take_frames((inputs, state), active)
        state = step(inputs, state)
    if not finished_states:
        return state
    return _merge_frames([*finished_states, state], [*finished_indices, frame_indices])


def update_frames(mask: Tensor, step: Step, inputs: Any, state: Any) -> Any:
    """`step(inputs, state)` for the frames of the `mask`; the others keep their `state`."""
    if not ops.is_eager(mask):
        return select_frames(mask, step(inputs, state), state)
    active = ops.to_numpy(mask) > 0
    if not active.any():
        return state
    if active.all():
        return step(inputs, state)
    selected = _take_frames(state, active)
    updated = step(_take_frames(inputs, active), selected)
    order = np.where(active, len(active) + np.cumsum(active) - 1, np.arange(len(active)))

    def merge(axis: int, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
        if after is before:
            return x
        return _gather(ops.concat([x, after], axis), order, x.shape[axis] // len(active), axis)

    return _map_tensors(merge, state, selected, updated)


def select_frames(mask: Tensor, new: Any, old: Any) -> Any:
    """The `new` state of the frames of the `mask`, and the `old` state of the others."""

    def select(axis: int, x: Tensor, y: Tensor) -> Tensor:
        shape = [*x.shape[:axis], ops.shape(mask)[0], -1]
        selected = ops.where(mask[:, None] > 0, ops.reshape(x, shape), ops.reshape(y, shape))
        return ops.reshape(selected, ops.shape(x))

    return _map_tensors(select, new, old)


def any_active(mask: Tensor) -> bool:
    """Whether a step that changes only the frames of this `mask`, of any shape, must run."""
    return not ops.is_eager(mask) or bool((ops.to_numpy(mask) > 0).any())


def count_active(mask: Tensor) -> int:
    """How many of the first columns of a `mask` [batch, columns] hold all its positive entries."""
    if not ops.is_eager(mask):
        return mask.shape[1]
    return int(np.flatnonzero((ops.to_numpy(mask) > 0).any(0)).max(initial=-1)) + 1


def _take_frames(tree: Any, selection: np.ndarray) -> Any:
    """The frames that a boolean `selection` [batch] marks."""
    indices = np.flatnonzero(selection)
    is_contiguous = indices[-1] - indices[0] == len(indices) - 1

    def take(axis: int, x: Tensor) -> Tensor:
        if x.shape[axis] == 1:
            return x
        rows = x.shape[axis] // len(selection)
        if is_contiguous:  # a slice copies nothing
            start, stop = int(indices[0]) * rows, (int(indices[-1]) + 1) * rows
            return x[(*[slice(None)] * axis, slice(start, stop))]
        return _gather(x, indices, rows, axis)

    return _map_tensors(take, tree)


def _merge_frames(states: list[Any], frame_indices: list[np.ndarray]) -> Any:
    """One state in the batch's order, from `states` that hold these frames."""
    order = np.argsort(np.concatenate(frame_indices))

    def merge(axis: int, *parts: Tensor) -> Tensor:
        x = ops.concat(parts, axis)
        return _gather(x, order, x.shape[axis] // len(order), axis)

    return _map_tensors(merge, *states)


def _gather(x: Tensor, frame_indices: np.ndarray, rows_per_frame: int, axis: int) -> Tensor:
    rows = frame_indices[:, None] * rows_per_frame + np.arange(rows_per_frame)
    return ops.take(x, rows.ravel(), axis)


def _map_tensors(function: Callable[..., Tensor], *trees: Any, axis: int = 0) -> Any:
    """`function(axis, *tensors)` on the tensors that have frames on that axis."""
    first = trees[0]
    if hasattr(first, "_fields"):
        axes = [getattr(first, "batch_axes", {}).get(name, 0) for name in first._fields]
        fields = zip(axes, *trees, strict=True)
        return first._make(_map_tensors(function, *parts, axis=a) for a, *parts in fields)
    if isinstance(first, tuple | list):
        map_items = functools.partial(_map_tensors, function, axis=axis)
        return type(first)(map_items(*parts) for parts in zip(*trees, strict=True))
    return first if first is None or not len(first.shape) else function(axis, *trees)
