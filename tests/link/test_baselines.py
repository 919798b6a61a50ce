from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import config
from sionna.phy.ofdm import LSChannelEstimator, tdl_freq_cov_mat, tdl_time_cov_mat

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import Link, LinkSettings, ReceiverChoice, channels
from sionna_ddsp.link.baselines import interpolation, pipelines
from sionna_ddsp.link.baselines.interpolation import LMMSEFilter, interpolate_linearly
from sionna_ddsp.link.baselines.lattice import Lattice, _Judge, best_lattice
from sionna_ddsp.link.frames.grid import pilot_pattern

SMALL = LinkSettings(fft_size=24, num_ofdm_symbols=8, cyclic_prefix_length=3)


@pytest.fixture(scope="module")
def link():
    return Link(SMALL, "perfect+mmse")


def test_the_statistics_are_those_of_the_model(link):
    found = Link(replace(SMALL, normalize_channel=False), "perfect+mmse").statistics
    time = tdl_time_cov_mat("C", SMALL.speed, 5.9e9, SMALL.symbol_duration, 8)
    freq = tdl_freq_cov_mat("C", 30e3, 24, 300e-9)
    # So narrow a band fades as one, which leaves 384 draws a standard error of 0.05.
    assert np.std(found.time / found.power - ops.to_numpy(time)) < 0.08
    np.testing.assert_allclose(found.freq / found.power, ops.to_numpy(freq), atol=0.06)
    assert found.ici == pytest.approx(link.grid.ici_power, rel=0.1)
    assert found.power + found.ici == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("order", ["f-t", "t-f", "linear"])
def test_fixed_filters_give_what_sionnas_blocks_give(link, order):
    lattice, statistics = Lattice(3, 5, staggered=True, pilot_boost=2.0), link.statistics
    grid = channels.resource_grid(SMALL, pilot_pattern(lattice, SMALL))
    y = config.np_rng.standard_normal((2, 1, 1, 8, 24, 2)).view(complex)[..., 0]
    values = lattice.values(SMALL)[0]
    at_pilots = y * values.conj() / 2
    if order == "linear":
        block = LSChannelEstimator(grid, interpolation_type="lin")
        found = interpolate_linearly(at_pilots, values != 0)
    else:
        matrices = statistics.time, statistics.freq
        tensors = (ops.convert(matrix, "single") for matrix in matrices)
        block = compat.lmmse_estimator(grid, *tensors, None, order)
        fixed = LMMSEFilter((values != 0) * 0.1 / 2, *matrices, order)
        found = fixed(at_pilots)
    h_hat, err_var = map(ops.to_numpy, block(ops.convert(y, "single"), ops.convert(0.1, "single")))
    np.testing.assert_allclose(found.squeeze(), h_hat.squeeze(), atol=1e-3)
    if order != "linear":
        np.testing.assert_allclose(fixed.err_var, err_var[0].squeeze(), rtol=2e-3)


@pytest.mark.parametrize("order", ["f-t", "t-f"])
def test_a_wide_filter_is_the_same_from_the_few_delays_of_its_channel(link, order, monkeypatch):
    rng = np.random.default_rng(0)
    steering = np.exp(2j * np.pi * np.outer(np.arange(300), rng.uniform(0, 0.07, 9))) / 3
    var, freq = np.zeros((8, 300)), steering @ steering.conj().T
    var[2::4, ::2] = 0.01
    h = rng.standard_normal((2, 1, 8, 300, 2)).view(complex)[..., 0]
    quick = LMMSEFilter(var, link.statistics.time, freq, order)
    monkeypatch.setattr(interpolation, "_MANY_PILOTS", 300)
    plain = LMMSEFilter(var, link.statistics.time, freq, order)
    np.testing.assert_allclose(quick(h), plain(h), atol=1e-5)
    np.testing.assert_allclose(quick.err_var, plain.err_var, rtol=1e-4)


def test_a_fixed_filter_across_antennas_gives_what_sionnas_gives(link):
    lattice, statistics = Lattice(3, 4), link.statistics
    grid = channels.resource_grid(SMALL, pilot_pattern(lattice, SMALL))
    matrices = statistics.time, statistics.freq, np.array([[1, 0.8j], [-0.8j, 1]])
    y = config.np_rng.standard_normal((2, 1, 2, 8, 24, 2)).view(complex)[..., 0]
    block = compat.lmmse_estimator(grid, *(ops.convert(m, "single") for m in matrices), "f-t-s")
    h_hat, err_var = map(ops.to_numpy, block(ops.convert(y, "single"), ops.convert(0.1, "single")))
    values = lattice.values(SMALL)[0]
    fixed = LMMSEFilter((values != 0) * 0.1, *matrices[:2], "f-t", matrices[2])
    np.testing.assert_allclose(fixed(y * values.conj()).squeeze(), h_hat.squeeze(), atol=3e-3)
    np.testing.assert_allclose(fixed.err_var, err_var[0].squeeze(), rtol=5e-3)


@pytest.mark.parametrize(
    ("order", "more"),
    [
        ("t-f", {"num_tx": 2, "num_rx_ant": 2, "num_guard_carriers": (2, 1), "dc_null": True}),
        ("f-t", {"channel": "cdl-d", "num_streams_per_tx": 2, "num_rx_ant": 2}),
    ],
)
def test_the_filter_solved_once_gives_what_sionnas_estimator_gives_on_a_link(order, more):
    link = Link(replace(SMALL, **more), ReceiverChoice("sionna-lmmse", {"subcarrier_step": 4}))
    assert link.statistics.correlated == ("channel" in more)
    ours, stock = (
        build(link, order) for build in (pipelines.lmmse_estimator, pipelines.stock_lmmse_estimator)
    )
    for no in (0.3, 0.01, [0.3, 0.01]):
        no = ops.convert(no, "single")
        y = link.channel(link.frame.send(2).x, no)[0]
        found, expected = ([*map(ops.to_numpy, block(y, no))] for block in (ours, stock))
        np.testing.assert_allclose(found[0], expected[0], atol=3e-3, strict=True)
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-2, strict=True)


def test_sionnas_pipeline_gives_the_same_llrs_in_a_graph():
    link, no = Link(SMALL, "sionna-lmmse"), ops.convert(0.1, "single")
    y, h = link.channel(link.frame.send(2).x, no)
    calls = link.receive, ops.compiled(link.receive, xla=False)
    np.testing.assert_allclose(*(ops.to_numpy(call(y, no, h)[0]) for call in calls), atol=0.05)


@pytest.mark.filterwarnings("ignore:max_delay")
def test_the_search_for_an_ici_detector_counts_interference_between_symbols(tmp_path, link):
    file = tmp_path / "late.csv"
    file.write_text("gain_re,gain_im,delay_us,doppler_hz\n1,0,0,4000\n1,0,12.5,-4000\n")
    settings = replace(SMALL, channel=file)
    found, late = Link(settings, "perfect+mmse").statistics, 6 / 24
    assert found.isi == pytest.approx(0.5 * (2 * late - late**2 - late / 8), rel=0.1)
    assert found.isi < found.ici and link.statistics.isi == 0
    ceilings = [_Judge(settings, s, "lattice-ici").ceiling for s in (found, replace(found, isi=0))]
    assert ceilings[0] < ceilings[1] - 0.05


@given(st.integers(1, 10), st.integers(3, 24), st.booleans(), st.integers(1, 3), st.floats(0.5, 8))
def test_streams_have_pilots_of_their_own_and_the_stated_power(rows, step, shift, streams, boost):
    settings, lattice = replace(SMALL, num_tx=streams), Lattice(rows, step, shift, boost)
    values = lattice.values(settings)
    owners = np.sum(values != 0, 0)
    assert owners.max() == 1
    assert values.any(axis=(1, 2)).all()
    assert np.mean(abs(values) ** 2 + (owners == 0)) == pytest.approx(lattice.power(settings))


def test_the_lattice_follows_the_speed_and_the_users_wishes(link):
    slow = Link(replace(SMALL, speed=3.0), "sionna-lmmse").lattice
    fast = best_lattice(SMALL, link.statistics, "lattice")
    assert fast.symbol_step <= 2 < slow.symbol_step
    fixed = best_lattice(SMALL, link.statistics, "lattice", symbol_step=5, pilot_boost=1.5)
    assert (fixed.symbol_step, fixed.pilot_boost) == (5, 1.5)
    with pytest.raises(ValueError, match="No lattice"):
        best_lattice(SMALL, link.statistics, "lattice", subcarrier_step=25)
