"""Path estimators behind a random precoder in each group, against the dense channel matrix."""

import numpy as np
import pytest
from reference import *

from sionna_ddsp import DDPilot, FractionalDDEstimator, ThresholdEstimator
from sionna_ddsp.backend import ops

ESTIMATORS = [FractionalDDEstimator, ThresholdEstimator]
DMRS = {"pilot": None, "pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 7, 11]}
CASES = {
    "superimposed": {},
    "null_carriers": {"num_guard_carriers": (4, 5), "dc_null": True},
    "two_users": {"num_tx": 2},
    "two_layers_on_dmrs": DMRS | {"num_streams_per_tx": 2, "max_doppler": 500},
}


def make_grouped_grid(granularity=24, **options):
    options = {"pilot": DDPilot(power_fraction=0.5), "max_doppler": 2e3} | options
    return make_grid(14, 72, 5, grid={"precoding_granularity": granularity}, **options)


def simulate_precoding(grid, no=0.01, batch=6, antenna_count=2, seed=0):
    """x, y and the precoded response. Each stream's precoder combines two transmit antennas."""
    rng = np.random.default_rng(seed)
    paths = random_paths(rng, grid, batch, antenna_count)
    _, x = random_symbols(rng, grid, batch)
    h = 0
    for _ in range(2):
        precoder = np.zeros((batch, 1, 1, 1, 1, grid.layout.num_streams, grid.fft_size), complex)
        for group in grid.precoding_groups:
            precoder[..., group] = np.exp(2j * np.pi * rng.random((*precoder.shape[:-1], 1)))
        gain = normal(rng, *paths.gain.shape) / np.sqrt(2 * paths.gain.shape[-1])
        h = h + dense(grid, paths._replace(gain=gain)) * precoder
    y = through(h, ddsp.DDPilotMapper(grid, precision="double")(x))
    y = y + np.sqrt(no) * normal(rng, *y.shape)
    return x, y, mean_response(grid, h)[..., grid.layout.effective]


def compute_calibration_db(h_hat, err_var, h):
    return 10 * np.log10(np.mean(abs(array(h_hat) - h) ** 2) / array(err_var).mean())


@pytest.mark.parametrize(
    ("estimator", "max_error_db"), [(FractionalDDEstimator, -12), (ThresholdEstimator, -9)]
)
@pytest.mark.parametrize("case", CASES)
def test_each_group_gets_its_own_channel(case, estimator, max_error_db):
    grid = make_grouped_grid(**CASES[case])
    _, y, h = simulate_precoding(grid)
    h_hat, err_var = estimator(grid)(y, 0.01)
    assert error_db(h_hat, h) < max_error_db
    assert abs(compute_calibration_db(h_hat, err_var, h)) < 2
    wideband = estimator(make_grouped_grid(None, **CASES[case]))
    assert error_db(wideband(y, 0.01)[0], h) > error_db(h_hat, h) + 3


@pytest.mark.one_framework
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("granularity", [1, 12, 50])
def test_err_var_is_within_2_db_at_a_low_snr(granularity, estimator):
    grid = make_grouped_grid(granularity)
    _, y, h = simulate_precoding(grid, no=1.0)
    assert abs(compute_calibration_db(*estimator(grid)(y, 1.0), h)) < 2


@pytest.mark.parametrize(
    ("estimator", "max_error_db"), [(FractionalDDEstimator, -27), (ThresholdEstimator, -21)]
)
def test_known_data_lower_the_error_and_err_var_covers_it(estimator, max_error_db):
    grid = make_grouped_grid()
    x, y, h = simulate_precoding(grid, no=1e-3)
    h_hat, err_var = estimator(grid)(y, 1e-3, x)
    assert error_db(h_hat, h) < max_error_db
    assert -5 < compute_calibration_db(h_hat, err_var, h) < 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_group_without_pilots_has_the_full_error_variance(estimator):
    grid = make_grouped_grid(71, **DMRS, num_tx=2, max_doppler=500)
    _, y, h = simulate_precoding(grid)
    assert not grid.layout.embedded_pilots[0, :, -1].any()
    h_hat, err_var = (array(v)[..., 0, 0, :, -1] for v in estimator(grid)(y, 0.01))
    assert abs(compute_calibration_db(h_hat, err_var, h[..., 0, 0, :, -1])) < 4


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_tensor_code_gives_the_same_frames_in_any_batch(estimator, compiled, monkeypatch):
    grid = make_grouped_grid(num_tx=2)
    _, y, _ = simulate_precoding(grid, batch=2)
    y[1] = normal(np.random.default_rng(1), *y.shape[1:])  # its search ends at once
    layer = estimator(grid, max_paths=4, precision="double")
    frames = [layer(frame[None], 0.01) for frame in y]
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")
    for index, output in enumerate(layer(y, 0.01)):
        assert error_db(output, np.concatenate([array(frame[index]) for frame in frames])) < -120


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_gradients_and_zero_input_are_finite(estimator, compiled):
    grid = make_grouped_grid()
    layer = estimator(grid, max_paths=3)
    y = ops.convert(simulate_precoding(grid, batch=1)[1], "single")
    assert all(np.isfinite(array(v)).all() for v in layer(0 * y, 0.0))
    _, (gradient,) = ops.value_and_grad(
        lambda: ops.sum(ops.reshape(ops.abs2(layer(y, 0.01)[0]), [-1]), 0), [y]
    )
    assert np.isfinite(array(gradient)).all() and array(gradient).any()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_one_group_is_the_wideband_estimator(estimator):
    y = Frame(make_grouped_grid(None)).y
    grouped, wideband = (estimator(make_grouped_grid(size)) for size in (72, None))
    assert np.array_equal(array(grouped.paths(y, 0.01).gain), array(wideband.paths(y, 0.01).gain))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_features_of_wideband_paths_are_refused(estimator):
    grid = make_grouped_grid()
    with pytest.raises(ValueError, match=r"paths\(\) needs .* precoding_granularity=24"):
        estimator(grid).paths(np.zeros((1, 1, 1, 14, 72), complex), 0.1)
    with pytest.raises(ValueError, match=r"as_published=True needs .* precoding_granularity=24"):
        estimator(grid, as_published=True)
    with pytest.raises(ValueError, match=r"refine=True needs .* precoding_granularity=24"):
        FractionalDDEstimator(grid, refine=True)
