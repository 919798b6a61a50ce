import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *

from sionna_ddsp import Paths
from sionna_ddsp.backend import ops
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.operator import ChannelOperator, fold_paths, path_terms
from sionna_ddsp.core.transforms import DDTransform


def double(x):
    return ops.convert(x, "double")


@given(
    size=st.integers(5, 20),
    l_min=st.integers(-2, 0),
    antennas=st.integers(1, 3),
    tx=st.sampled_from([(1, 1), (2, 1), (1, 2)]),
    seed=st.integers(0, 99),
)
def test_the_operator_is_the_dense_matrix_and_has_its_adjoint(size, l_min, antennas, tx, seed):
    rng = np.random.default_rng(seed)
    grid = make_grid(
        4, size, 2, None, grid={"l_min": l_min}, num_tx=tx[0], num_streams_per_tx=tx[1]
    )
    paths = random_paths(rng, grid, antennas=antennas)
    folded, basis = fold_paths(Paths(*map(double, paths))), SymbolBasis(grid, grid.max_doppler)
    x, y = normal(rng, 2, tx[0] * tx[1], 4, size), normal(rng, 2, antennas, 4, size)
    exact = ChannelOperator.from_paths(grid, folded)
    short = ChannelOperator.from_terms(basis, path_terms(grid, folded, basis.windows))
    for operator, limit in ((exact, -240), (short, -40)):
        assert error_db(operator(double(x)), through(dense(grid, paths), x)[:, 0]) < limit
        forward = np.vdot(y, array(operator(double(x))))
        assert np.vdot(array(operator.adjoint(double(y))), x) == pytest.approx(forward, rel=1e-10)


@pytest.mark.parametrize(("symbols", "limit"), [(32, -55), (14, -50), (49, -55), (130, -55)])
def test_the_ici_terms_follow_from_the_mean_response(symbols, limit):
    grid = make_grid(symbols, 32, 5)
    paths = fold_paths(Paths(*map(double, random_paths(np.random.default_rng(0), grid, 8))))
    basis = SymbolBasis(grid, grid.max_doppler)
    terms = path_terms(grid, paths, basis.windows)
    assert error_db(basis.terms(terms[0], double(np.zeros((1,) * 5))), terms) < limit


def test_the_transform_correlates_with_each_path():
    delays, dopplers = np.arange(-2, 5), np.arange(-2, 3)
    c = np.exp(2j * np.pi * np.outer(np.arange(6), dopplers) / 6)
    b = np.exp(-2j * np.pi * np.outer(delays, np.arange(15)) / 15)
    frame = normal(np.random.default_rng(0), 2, 6, 15)
    found = DDTransform(delays, dopplers).adjoint(double(frame))
    assert error_db(found, c.conj().T @ frame @ b.conj().T) < -240
