import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import *

import sionna_ddsp as ddsp
from experiments.sensing.false_alarms import count_paths
from sionna_ddsp import DDPilot, FractionalDDEstimator, Paths, ThresholdEstimator

STRONG = DDPilot(power_fraction=0.999)


def at_bins(grid, delays, dopplers, gains):
    gains = np.array(gains, complex)
    return Paths(
        gains.reshape(1, 1, -1, 1, 1, gains.shape[-1]),
        np.reshape(delays, (1, 1, 1, -1)) * grid.delay_bin,
        np.reshape(dopplers, (1, 1, 1, -1)) * grid.doppler_bin,
    )


@settings(max_examples=12)
@given(
    delay=st.floats(0, 4),
    doppler=st.floats(-3, 3),
    shape=st.sampled_from(["impulse", "spread"]),
    awkward=st.booleans(),
)
def test_one_path_is_found_to_a_twentieth_of_a_bin(delay, doppler, shape, awkward):
    options = {"num_guard_carriers": (2, 1), "dc_null": True, "grid": {"l_min": -1}}
    pilot = DDPilot(power_fraction=0.999, shape=shape)
    grid = make_grid(16, 32 + awkward, 5, pilot, **(options if awkward else {}))
    truth = at_bins(grid, [delay], [doppler], [[1j], [0.5]])
    frame = Frame(grid, no=1e-4, batch=1, paths=truth)
    gain, tau, nu = (array(v)[..., :1] for v in FractionalDDEstimator(grid).paths(frame.y, 1e-4))
    assert tau.item() / grid.delay_bin == pytest.approx(delay, abs=0.05)
    assert nu.item() / grid.doppler_bin == pytest.approx(doppler, abs=0.05)
    assert error_db(gain, truth.gain) < -15


@settings(max_examples=8)
@given(
    shape=st.sampled_from(["impulse", "spread"]),
    tx=st.sampled_from([(1, 1), (2, 1), (1, 2)]),
    guards=st.sampled_from([(0, 0), (2, 1)]),
    seed=st.integers(0, 99),
)
def test_the_pilot_alone_gives_what_the_whole_frame_gives_with_no_data_known(
    shape, tx, guards, seed
):
    options = {"num_tx": tx[0], "num_streams_per_tx": tx[1], "num_guard_carriers": guards}
    grid = make_grid(12, 32, 4, DDPilot(power_fraction=0.8, shape=shape), **options)
    frame = Frame(grid, antennas=2, seed=seed)
    layer = FractionalDDEstimator(grid, max_paths=4, precision="double")
    for ours, whole in zip(layer(frame.y, 0.01), layer(frame.y, 0.01, 0 * frame.x), strict=True):
        assert error_db(ours, whole) < -200


def test_the_threshold_method_finds_whole_bins():
    grid = make_grid(16, 32, 5, STRONG)
    truth = at_bins(grid, [1, 4], [3, -2], [1, 0.5j])
    frame = Frame(grid, no=1e-3, batch=1, paths=truth)
    found = ThresholdEstimator(grid).paths(frame.y, 1e-3)
    for ours, expected in zip(found, truth, strict=True):
        assert error_db(array(ours)[..., :2], expected) < -35
    # As published, a gain is the map's bin, which holds the phase of the pilot's instant.
    published = array(ThresholdEstimator(grid, as_published=True).paths(frame.y, 1e-3).gain)
    instant = (5 + 16 + np.array([1, 4])) * grid.delay_bin
    assert (
        error_db(published[..., :2], truth.gain * np.exp(2j * np.pi * truth.doppler * instant))
        < -35
    )


def test_joint_refinement_resolves_paths_one_bin_apart():
    grid = make_grid(16, 32, 5)
    truth = at_bins(grid, [1.3, 2.3], [0.4, 0.9], [[1, 0.7j], [0.6, -1]])
    frame = Frame(grid, no=1e-4, batch=1, paths=truth)
    errors = []
    for refine in (False, True):
        layer = FractionalDDEstimator(grid, max_paths=2, refine=refine)
        delay = np.sort(array(layer.paths(frame.y, frame.no, frame.x).delay).ravel())
        errors.append(abs(delay / grid.delay_bin - [1.3, 2.3]).max())
    assert errors[1] < 2e-3 < 0.02 < errors[0]
    assert error_db(layer(frame.y, frame.no, frame.x)[0], frame.h) < -50


@pytest.mark.parametrize("refine", [False, True])
def test_each_stream_gets_its_own_channel(refine):
    grid = make_grid(16, 64, 5, DDPilot(power_fraction=0.9), num_tx=2, num_streams_per_tx=2)
    frame = Frame(grid, antennas=2, count=2)
    h_hat, _ = FractionalDDEstimator(grid, max_paths=4, refine=refine)(frame.y, frame.no)
    assert error_db(h_hat, frame.h) < (-25 if refine else -18)


def test_embedded_pilots_alone_will_do():
    options = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0, 2, 5, 7, 10, 13]}
    frame = Frame(make_grid(14, 32, 5, None, 2000, **options), count=1)
    assert error_db(FractionalDDEstimator(frame.grid)(frame.y, frame.no)[0], frame.h) < -20


def test_noise_alone_seldom_shows_a_path():
    y = normal(np.random.default_rng(0), 100, 1, 1, 32, 128)
    gain = array(FractionalDDEstimator(paper_grid(), max_paths=2).paths(y, 1.0).gain)
    assert gain.reshape(100, -1).any(1).mean() <= 0.1


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize(
    "model", [lambda: ddsp.PaperChannel(1000 / 3.6), tdl_c], ids=["paper", "tdl"]
)
def test_err_var_and_no_eff_are_within_2_db_of_the_errors(model, snr_db):
    grid = paper_grid()
    _, x, y, h, no = simulate(grid, model(), snr_db, batch=12)
    for estimator in (ThresholdEstimator, FractionalDDEstimator):
        h_hat, err_var = estimator(grid)(y, no)
        ratios = [np.mean(abs(array(h_hat - h)) ** 2) / array(err_var).mean()]
        for equalizer in (ddsp.SingleTapEqualizer, ddsp.IMFCEqualizer, ddsp.CGEqualizer):
            x_hat, no_eff = map(array, equalizer(grid)(y, h_hat, err_var, no))
            ratios.append(np.mean(abs(x_hat - x) ** 2 / no_eff))
        assert abs(10 * np.log10(ratios)).max() < 2


@pytest.mark.filterwarnings("error:The embedded pilots")
def test_pilots_too_sparse_for_the_window_warn():
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 5, 8, 11]}
    FractionalDDEstimator(make_grid(14, 32, 0, None, 4500, **pilots))
    with pytest.warns(UserWarning, match=r"two paths 0 s and (9\d{3}|10000) Hz"):
        ddsp.IterativeReceiver(make_grid(14, 32, 0, None, 5500, **pilots), 2)


def test_a_grid_without_pilots_is_refused():
    with pytest.raises(ValueError, match="needs a pilot"):
        FractionalDDEstimator(make_grid(pilot=None))


@pytest.mark.parametrize(
    "case",
    [
        {},
        pytest.param({"target_count": 0}, marks=pytest.mark.one_framework),
        pytest.param({"target_count": 2, "known_data": True}, marks=pytest.mark.one_framework),
        pytest.param({"antenna_count": 4, "user_count": 2}, marks=pytest.mark.one_framework),
    ],
)
def test_false_paths_keep_to_their_probability(case):
    excess = count_paths(200, 0.2, size=(14, 96), shape="spread", **case)
    assert 0.03 < (excess > 0).any(1).mean() < 0.2
    assert (excess < 0).mean() < 0.03


def test_the_false_alarm_probability_is_one_percent_and_is_saved():
    assert FractionalDDEstimator(paper_grid()).false_alarm_probability == 0.01
    layer = FractionalDDEstimator(paper_grid(), false_alarm_probability=1e-4)
    assert type(layer).from_config(layer.get_config()).false_alarm_probability == 1e-4


@pytest.mark.parametrize(("value", "as_published"), [(0, False), (5, False), (0.01, True)])
def test_an_impossible_false_alarm_probability_is_refused(value, as_published):
    with pytest.raises(ValueError, match="false_alarm_probability"):
        FractionalDDEstimator(
            paper_grid(), false_alarm_probability=value, as_published=as_published
        )
