"""The receiver that is told nothing: on dirty slots, at any scale, and what it reports."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import *

import sionna_ddsp as ddsp
from experiments.blind.slots import Bench, ours, true
from experiments.survey import measures
from sionna_ddsp.backend import ops

one_framework = pytest.mark.one_framework
either_pilot = pytest.mark.parametrize("pilots", ["dmrs", "spread"])


def slot(pilots="dmrs", **changes):
    return Bench(seed=7, frames=2, pilots=pilots).slot(**changes)


def reported(frames):
    layer = ddsp.IterativeReceiver(frames.told, frames.link.bits_per_symbol, return_report=True)
    report = layer(frames.y)[1]
    return report._make(map(array, report))


@one_framework
@pytest.mark.parametrize(
    ("changes", "loss"),
    [
        ({}, 0.03),
        ({"no_error_db": -10}, 0.03),
        ({"no_error_db": 10}, 0.03),
        ({"antenna_gap_db": 60}, 0.02),
        ({"spur_db": 40}, 0.025),
        ({"pattern": "1"}, 0.03),
        ({"pattern": "1", "told_doppler": True, "max_doppler_hz": 1e4, "doppler_hz": 120}, 0.03),
    ],
    ids=str,
)
def test_it_is_near_the_true_channel_of_the_clean_frame(changes, loss):
    assert ours(slot(**changes)) > true(slot(pattern=changes.get("pattern", "2"))) - loss


@one_framework
@pytest.mark.parametrize(
    ("level_db", "share", "loss"), [(5, 1, 0.05), (5, 1 / 3, 0.05), (15, 1, 0.1)]
)
def test_it_rejects_an_interferer_nearly_as_if_it_knew_both_channels(level_db, share, loss):
    frames = slot(interferers=1, interferer_db=level_db, interferer_doppler_hz=30, band_share=share)
    assert ours(frames) > true(frames) - loss


@one_framework
def test_it_rejects_an_interferer_on_a_single_resource_block():
    link = {"subcarriers": 12, "interferers": 1, "interferer_db": 15, "interferer_doppler_hz": 30}
    frames = Bench(seed=7, frames=96).slot(**link)  # a rare one locks on to the interferer
    assert ours(frames) > true(frames) - 0.2


@one_framework
@pytest.mark.parametrize("changes", [{"floor_db": -12}, {"backoff_db": 2}], ids=str)
def test_distortion_does_not_make_a_higher_snr_worse(changes):
    found = [ours(slot(antennas=2, snr_db=snr_db, **changes)) for snr_db in (15, 25, 45)]
    assert min(np.diff(found)) > -0.002 and found[0] > 0.8


@one_framework
@pytest.mark.parametrize(
    ("spacing", "shift", "antennas", "told"),
    [(15e3, 1740, 1, True), (15e3, 1900, 2, True), (15e3, -1740, 1, False), (30e3, 3800, 2, False)],
)
def test_it_does_not_lock_to_the_alias_of_a_trains_shift(spacing, shift, antennas, told):
    path = {"channel": "one path", "doppler_hz": 0, "frequency_offset_hz": shift}
    frame = {"pattern": "3", "subcarriers": 96, "spacing_hz": spacing, "antennas": antennas}
    frames = slot(**path, **frame, snr_db=13, max_doppler_hz=abs(shift), told_doppler=told)
    assert ours(frames) > true(frames) - 0.03


@one_framework
def test_an_early_arrival_is_estimated_for_the_detector_too():
    frames = slot(channel="one path", antennas=1, bits_per_symbol=6, snr_db=20, doppler_hz=100)
    y = frames.y * np.exp(2j * np.pi * frames.grid.frequencies * 1.15e-6)
    assert ours(frames._replace(y=y)) > true(frames) - 0.03
    estimate = ddsp.IterativeReceiver(frames.grid, 6).estimate(y, frames.no)
    llr = ddsp.ICIDetector(frames.grid, 6)(y, *estimate, frames.no)
    assert measures.information(llr, frames.bits).mean() > true(frames) - 0.03


@one_framework
@pytest.mark.parametrize("ptrs", [False, True])
@pytest.mark.parametrize(("degrees", "loss"), [(5, 0.02), (11, 0.06)])
def test_it_follows_a_wandering_phase(degrees, loss, ptrs):
    link = {"spacing_hz": 120e3, "bits_per_symbol": 6, "antennas": 2, "snr_db": 18}
    frames = slot(ptrs=ptrs, wander_deg=degrees, **link)
    assert ours(frames) > true(frames) - loss


@one_framework
def test_ptrs_do_not_pass_a_wandering_phase_off_as_doppler():
    link = {"spacing_hz": 120e3, "bits_per_symbol": 6, "antennas": 2, "snr_db": 18}
    frames = Bench(seed=2, frames=8).slot(True, wander_deg=11, **link)
    assert ours(frames) > true(frames) - 0.02


@one_framework
def test_it_finds_the_phases_of_256_qam_whose_moments_hardly_show_them():
    frames = slot(wander_deg=5, bits_per_symbol=8, antennas=2, snr_db=28)
    assert ours(frames) > true(frames) - 0.02


@one_framework
@pytest.mark.parametrize("seed", [1, 3])
def test_no_frame_slips_by_a_quarter_turn_under_an_offset_with_one_dmrs_symbol(seed):
    link = {"pattern": "1", "doppler_hz": 10, "antennas": 2, "snr_db": 10}
    frames = Bench(seed, 12).slot(frequency_offset_hz=-2200, **link)
    llr = ddsp.IterativeReceiver(frames.told, 4)(frames.y)
    assert measures.information(llr, frames.bits).min() > 0.5


@one_framework
@either_pilot
@pytest.mark.parametrize("hertz", [400, -2200])
def test_an_unannounced_offset_costs_little(pilots, hertz):
    link = {"doppler_hz": 10, "antennas": 2, "snr_db": 10}
    assert ours(slot(pilots, frequency_offset_hz=hertz, **link)) > ours(slot(pilots, **link)) - 0.03


@one_framework
def test_two_users_keep_their_own_offsets():
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 7, 11]}
    grid = make_grid(14, 96, 7, None, None, num_tx=2, **pilots)
    rng, shifts, delays = np.random.default_rng(0), [1100, -700], [0.2e-6, 1.2e-6]
    paths = ddsp.Paths(normal(rng, 2, 1, 4, 2, 1, 1), *np.zeros((2, 2, 1, 2, 1)))
    offsets = {"frequency_offset": shifts, "timing_offset": delays}
    channel = ddsp.ICIChannel(ddsp.PathListChannel(paths), grid, True, **offsets)
    bits, x = random_symbols(rng, grid, bits=4)
    y = channel(ddsp.DDPilotMapper(grid)(x), 0.02)
    llr, report = ddsp.IterativeReceiver(grid, 4, return_report=True)(y)
    assert ber(llr, bits) < 1e-3
    np.testing.assert_allclose(array(report.doppler_shift)[:, 0], [shifts] * 2, atol=30)
    np.testing.assert_allclose(array(report.timing)[:, 0], [delays] * 2, atol=0.05e-6)


@one_framework
@either_pilot
def test_the_report_has_each_antennas_noise_and_interference(pilots):
    frames = slot(pilots, antenna_gap_db=30, noise_gap_db=6, snr_db=12)
    report, noise = reported(frames), frames.truth.noise.mean((3, 4))
    np.testing.assert_allclose(10 * np.log10(report.noise_power / noise), 0, atol=0.6)
    assert (report.interference_power < 0.1 * noise).all() and report.trusted.all()

    frames = slot(pilots, interferers=1, interferer_db=8, snr_db=12)
    report, others = reported(frames), np.sum(abs(frames.truth.others) ** 2, 3).mean((3, 4))
    # What an interferer puts on one antenna alone cannot be told from that antenna's noise.
    np.testing.assert_allclose(np.median(report.noise_power, 2), frames.no, rtol=0.2)
    np.testing.assert_allclose(
        report.noise_power + report.interference_power, frames.no + others, 0.25
    )
    np.testing.assert_allclose(report.interference_power.mean(2), others.mean(2), rtol=0.3)


@one_framework
@either_pilot
def test_the_report_has_the_moments_of_two_paths(pilots):
    grid, rng = slot(pilots, pattern="4").told, np.random.default_rng(0)
    gain = np.array([[1, 1], [1, -1]]).reshape(1, 1, 2, 1, 1, 2) / np.sqrt(2)
    paths = ddsp.Paths(gain, np.array([[[[0.2e-6, 1.4e-6]]]]), np.array([[[[900.0, -300.0]]]]))
    x = ddsp.DDPilotMapper(grid)(random_symbols(rng, grid, bits=4)[1])
    y = ddsp.ICIChannel(ddsp.PathListChannel(paths), grid)(x, 0.04)
    report = ddsp.IterativeReceiver(grid, 4, return_report=True)(y)[1]
    assert array(report.doppler_shift) == pytest.approx(300, abs=40)
    assert array(report.doppler_spread) == pytest.approx(600, rel=0.15)
    assert array(report.timing) == pytest.approx(0.8e-6, abs=0.05e-6)
    assert array(report.sinr) == pytest.approx(2 * (1 - grid.pilot_fraction) / 0.04, rel=0.2)


@pytest.fixture(scope="module", params=["dmrs", "spread"])
def small(request):
    frames = slot(request.param, subcarriers=48, antennas=2, snr_db=12)
    layer = ddsp.IterativeReceiver(frames.told, 4, return_report=True)
    return frames, layer


def quietly(layer, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        llr, report = layer(y)
    llr, report = array(llr), report._make(map(array, report))
    assert all(np.isfinite(v).all() for v in (llr, *report))
    return llr, report


@one_framework
@settings(max_examples=8)
@given(st.lists(st.floats(-12, 12), min_size=2, max_size=2))
def test_scaling_any_antenna_changes_nothing(small, exponents):
    frames, layer = small
    factors = 10.0 ** np.array(exponents)
    (llr, report), (scaled, its) = (
        quietly(layer, frames.y * f) for f in (1, factors[:, None, None])
    )
    assert error_db(scaled, llr) < -30
    np.testing.assert_allclose(its.noise_power / factors**2, report.noise_power, rtol=0.02)


@one_framework
@settings(max_examples=5)
@given(st.sampled_from([1, 0, 1e-10, 1e10]), st.integers(0, 99))
def test_a_frame_of_noise_or_of_zeros_claims_nothing(small, level, seed):
    frames, layer = small
    llr, report = quietly(layer, level * normal(np.random.default_rng(seed), *frames.y.shape))
    assert measures.information(llr, frames.bits).min() > -0.02 and not report.trusted.any()


@one_framework
@pytest.mark.parametrize("level", [0, 1])
def test_a_dead_antenna_does_no_harm(small, level):
    frames, layer = small
    y = frames.y.copy()
    y[:, :, 1] = level * normal(np.random.default_rng(0), *y[:, :, 1].shape)
    alone, both = (
        measures.information(quietly(layer, v)[0], frames.bits).mean() for v in (y[:, :, :1], y)
    )
    assert both > alone - 0.02 > 0.6


@one_framework
@either_pilot
@pytest.mark.parametrize("channel", ["C", "one path"])
def test_a_frame_without_noise_has_no_error(pilots, channel):
    frames = slot(pilots, subcarriers=48, antennas=2, snr_db=200, channel=channel)
    llr, report = quietly(ddsp.IterativeReceiver(frames.told, 4, return_report=True), frames.y)
    assert measures.information(llr, frames.bits).min() > 0.999 and report.trusted.all()


@pytest.mark.parametrize(
    "name",
    ["ThresholdEstimator", "FractionalDDEstimator", "DDPilotCanceller", "ICIDetector"]
    + [f"{kind}Equalizer" for kind in ("SingleTap", "IMFC", "CG", "FullMMSE")],
)
def test_a_layer_that_needs_max_doppler_says_so(name):
    with pytest.raises(ValueError, match=f"{name} needs .* max_doppler"):
        getattr(ddsp, name)(make_grid(max_doppler=None), *[2] * (name == "ICIDetector"))


def test_a_blind_layer_is_saved_and_runs_in_a_graph():
    frame = Frame(make_grid(8, 24, max_doppler=1e3), no=0.02, antennas=2)
    layer = ddsp.IterativeReceiver(make_grid(8, 24, max_doppler=None), 2, return_report=True)
    twin = type(layer).from_config(json.loads(json.dumps(layer.get_config())))
    assert twin.grid.max_doppler is None
    if ops.NAME == "tensorflow":
        import tensorflow as tf

        tf.config.run_functions_eagerly(False)
        twin = tf.function(twin)
    y = ops.convert(frame.y, "single")
    for llr, report in layer(y), twin(y):
        assert ber(llr, frame.bits) < 0.005
        assert array(report.noise_power).mean() == pytest.approx(0.02, rel=0.3)
