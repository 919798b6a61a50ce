import numpy as np
import pytest
from sionna.phy import config

from sionna_ddsp.backend import compat, ops


def draws():
    return config.py_rng.random(), config.np_rng.random(), float(ops.uniform([], "single"))


@pytest.mark.parametrize("detour", [ops.preserve_rng_state, lambda: compat.seeded(5)])
def test_draws_go_on_after_a_detour_as_if_there_had_been_none(detour):
    config.seed = 3
    expected = [draws() for _ in range(3)]
    config.seed = 3
    found, held = [draws()], config.np_rng
    for _ in range(2):
        with detour():
            draws()
        found.append(draws())
    assert found == expected and len(np.unique(found)) == 9
    assert config.seed == 3 and config.np_rng is held


def test_seeded_draws_are_those_of_the_seed():
    with compat.seeded(5):
        found = draws()
    config.seed = 5
    assert found == draws()
