"""The Gaussian channel against the dense Wiener filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.channel import beams
from sionna_ddsp.receiver.channel.likelihood import expand_pilot_likelihood
from sionna_ddsp.receiver.channel.prior import KroneckerChannel

PILOTS = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 4], "num_tx": 2}
WEIGHT = 20.0


def fit_pilots(grid, y, spatial_covariance):
    """The model, and its fit to y [A, N, M] under the uninformed q and p."""
    model, known = KroneckerChannel(SymbolBasis(grid, 2e3), Tuning()), grid.layout.embedded_pilots
    inputs = y[None], known[None], np.full((1, 1, *y.shape[1:]), WEIGHT)
    expansion = expand_pilot_likelihood(*(ops.convert(x, "double") for x in inputs))
    fit = model.initialize(expansion.score)
    covariance = ops.convert(np.stack([spatial_covariance + 0j] * 2)[None], "double")
    return model, model.fit_pilots(
        fit._replace(prior=fit.prior._replace(covariance=covariance)), expansion
    )


def apply_wiener_filter(model, spatial_covariance, x, y):
    """The dense posterior mean and error variance on one tile, for pilots x [N, M]: [A, N, M]."""
    tones = np.kron(model.time.tones, model.frequency.tones)
    powers = np.kron(model.supports.wide_spectrum + 1e-6, model.profile_guess / 2)
    covariance = np.kron(spatial_covariance, tones * powers @ tones.conj().T)
    x = np.tile(x.ravel(), len(y))
    cross = covariance * x.conj()
    wiener = cross @ np.linalg.inv(x[:, None] * cross + np.eye(len(x)) / WEIGHT)
    error = np.diag(covariance - wiener @ cross.conj().T).real
    unknown_count = np.trace(x[:, None] * wiener).real / len(y)
    return (wiener @ y.ravel()).reshape(y.shape), error.reshape(y.shape), unknown_count


def test_a_fit_and_its_error_are_those_of_the_dense_wiener_filter():
    grid = make_grid(8, 16, 2, None, 2e3, **PILOTS)
    y = Frame(grid, batch=1).y[0, 0]
    model, fit = fit_pilots(grid, y, np.eye(1))
    for s, x in enumerate(grid.layout.embedded_pilots):
        mean, error, unknown_count = apply_wiener_filter(model, np.eye(1), x, y)
        assert error_db(array(model.synthesize_terms(fit.gains))[0, 0, :, s], mean) < -100
        margin = 1 + (1 + unknown_count) ** -0.5
        assert error_db(array(fit.error.variance)[0, :, s], margin * error) < -100


@pytest.mark.parametrize("rank", [1, 3])
def test_with_correlated_antennas_a_fit_is_that_of_the_dense_wiener_filter(rank):
    rng, grid = np.random.default_rng(rank), make_grid(8, 16, 2, None, 2e3, **PILOTS)
    root, y = normal(rng, 3, rank), normal(rng, 3, 8, 16)
    covariance = root @ root.conj().T + 0.01 * np.eye(3)
    model, fit = fit_pilots(grid, y, covariance)
    for s, x in enumerate(grid.layout.embedded_pilots):
        mean, error, _ = apply_wiener_filter(model, covariance, x, y)
        assert error_db(array(model.synthesize_terms(fit.gains))[0, 0, :, s], mean) < -100
        # The margin is at most a factor of two, and the learnt directions add a little.
        assert 1 < array(fit.error.variance)[0, 0, s].mean() / error.mean() < 2


def test_each_precoding_group_gets_the_dense_wiener_filter_of_its_own_pilots():
    wideband = make_grid(8, 20, 2, None, 2e3, **PILOTS)
    grid = ddsp.DDGrid(wideband.resource_grid, max_doppler=2e3, precoding_granularity=8)
    y = normal(np.random.default_rng(0), 1, 8, 20)
    model, fit = fit_pilots(grid, y, np.eye(1))
    response, padding = array(model.synthesize_terms(fit.gains))[0, 0, :, 1], (0, 4)
    x, y = (
        np.pad(v, [(0, 0)] * (v.ndim - 1) + [padding]) for v in (grid.layout.embedded_pilots[1], y)
    )
    groups = [slice(start, start + 8) for start in (0, 8, 16)]  # the last has four subcarriers
    expected = [apply_wiener_filter(model, np.eye(1), x[:, g], y[..., g])[0] for g in groups]
    assert error_db(response, np.concatenate(expected, -1)[..., :20]) < -100


@given(antenna_count=st.integers(2, 6), seed=st.integers(0, 99))
def test_the_covariance_update_goes_from_the_guess_to_the_sample_covariance(antenna_count, seed):
    rng, eye = np.random.default_rng(seed), np.eye(antenna_count)
    root = normal(rng, antenna_count, 2 * antenna_count)
    old = beams.Beams.from_covariance((root @ root.conj().T)[None, None])
    gains = normal(rng, antenna_count, antenna_count) @ normal(rng, antenna_count, 50)
    theta = old.from_antennas(gains.reshape(1, antenna_count, 1, 5, 10)) / np.sqrt(old.powers)
    scatter, ones = beams.compute_scatter(theta), np.ones_like(old.powers)

    observed = beams.update_covariance(old, scatter, 50 * ones, 1e-12 * ones[:, :1])[0, 0]
    sample = gains @ gains.conj().T
    assert error_db(observed, sample * antenna_count / np.trace(sample)) < -100
    unobserved = beams.update_covariance(old, 0 * scatter, 0 * ones, ones[:, :1])[0, 0]
    assert error_db(unobserved, eye) < -100


@given(size=st.integers(1, 6), rank=st.integers(0, 6), seed=st.integers(0, 99))
def test_the_gradient_through_eigenvectors_holds_where_eigenvalues_coincide(size, rank, seed):
    rng = np.random.default_rng(seed)
    a = ops.convert(normal(rng, size, size) * (np.arange(size) < rank), "double")
    mix, eye = (ops.const(v, a) for v in (normal(rng, size, size), np.eye(size) + 0j))

    def by_modes():
        values, vectors = ops.eigh(ops.matmul(a, ops.conj(a), transpose_b=True))
        inverse = ops.matmul(ops.scale(vectors, 1 / (1 + values)), ops.conj(vectors), False, True)
        return ops.sum(ops.real(mix * inverse), (0, 1))

    def by_cholesky():
        lower = ops.cholesky(eye + ops.matmul(a, ops.conj(a), transpose_b=True))
        inverse = ops.solve_lower(lower, ops.solve_lower(lower, eye), adjoint=True)
        return ops.sum(ops.real(mix * inverse), (0, 1))

    ours, expected = (array(ops.value_and_grad(f, [a])[1][0]) for f in (by_modes, by_cholesky))
    assert ours == pytest.approx(expected, abs=1e-8)
