import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from sionna.phy.mapping import Demapper, qam

from sionna_ddsp.backend import ops
from sionna_ddsp.core import blocks
from sionna_ddsp.core.constellation import SoftQAM
from sionna_ddsp.core.solver import conjugate_gradients


def double(x):
    return ops.convert(x, "double")


@given(size=st.integers(1, 4), seed=st.integers(0, 99))
def test_block_inverse(size, seed):
    rng = np.random.default_rng(seed)
    h = normal(rng, 2, 3, 3, size)
    a = np.eye(size) + h.conj().swapaxes(-1, -2) @ h * rng.uniform(0, 5, size)
    inverse = blocks.inverse(double(a.transpose(2, 3, 0, 1)))
    assert error_db(inverse, np.linalg.inv(a).transpose(2, 3, 0, 1)) < -240


@given(size=st.integers(1, 6), seed=st.integers(0, 99))
def test_conjugate_gradients_are_exact_after_as_many_steps_as_unknowns(size, seed):
    rng = np.random.default_rng(seed)
    h, b = normal(rng, 3, size, size), normal(rng, 3, size, 1)
    a = np.eye(size) + h.conj().swapaxes(1, 2) @ h
    b[0] = 0  # a system that is solved from the start must stay finite
    x, _ = conjugate_gradients(
        lambda v: double(a) @ v, lambda r: r / 2, double(b), (1, 2), size + 2
    )
    assert error_db(x, np.linalg.solve(a, b)) < -150


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_soft_decisions_are_those_of_sionna_and_of_the_full_constellation(bits):
    z, no = normal(np.random.default_rng(0), 1, 50), 0.1
    soft, points = SoftQAM(bits), np.asarray(qam(bits, precision="double"))
    scores = soft.scores(double(z), double(1 / no))
    llr = np.stack([array(bit) for bit in soft.bits(scores)]).reshape(bits, 50).T
    assert (
        error_db(
            llr.reshape(1, -1), Demapper("app", "qam", bits, precision="double")(z, double(no))
        )
        < -120
    )
    distance = abs(z[..., None] - points) ** 2
    p = np.exp(-distance / no)
    p /= p.sum(-1, keepdims=True)
    mean, variance = soft.moments(scores)
    assert error_db(mean, p @ points) < -120
    assert error_db(variance, p @ abs(points) ** 2 - abs(p @ points) ** 2) < -120
    assert error_db(soft.distance(double(z)), distance.min(-1)) < -120
