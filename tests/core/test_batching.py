from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import array

from sionna_ddsp.backend import ops
from sionna_ddsp.core import batching

each_namespace = pytest.mark.parametrize(
    "convert", [np.asarray, lambda x: ops.convert(x, "single")], ids=["numpy", "framework"]
)
iteration_counts = st.lists(st.integers(0, 5), min_size=1, max_size=5)


class State(NamedTuple):
    remaining: np.ndarray
    total: np.ndarray  # frames on axis 1, with two rows each
    untouched: np.ndarray

    @property
    def batch_axes(self):
        return {"total": 1}


def make_state(counts, convert):
    rows = np.arange(2.0 * len(counts))
    return State(*map(convert, (np.array(counts, float), rows[None], rows[:, None]))), rows


def step(increment, state):
    return State(state.remaining - 1, state.total + increment, state.untouched)


@each_namespace
@given(counts=iteration_counts)
def test_each_frame_gets_its_own_iterations_and_then_leaves_the_batch(convert, counts):
    (state, rows), batch_sizes = make_state(counts, convert), []

    def record_step(inputs, state):
        batch_sizes.append(len(state.remaining))
        return step(inputs, state)

    result = batching.iterate_frames(4, record_step, convert([[1.0]]), state, lambda s: s[0])
    expected = np.minimum(counts, 4)
    assert (array(result.total)[0] == rows + np.repeat(expected, 2)).all()
    assert (array(result.untouched)[:, 0] == rows).all()
    assert sum(batch_sizes) == expected.sum()


@each_namespace
@given(counts=iteration_counts)
def test_an_update_changes_only_the_selected_frames(convert, counts):
    (state, rows), increment = make_state(counts, convert), convert([[1.0]])
    for result in (
        batching.update_frames(state.remaining, step, increment, state),
        batching.select_frames(state.remaining, step(increment, state), state),
    ):
        assert (array(result.total)[0] == rows + np.repeat(np.minimum(counts, 1), 2)).all()
        assert (array(result.untouched)[:, 0] == rows).all()
