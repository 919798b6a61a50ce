import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from sionna.phy.mimo import StreamManagement

from sionna_ddsp import DDGrid, DDPilot, Paths


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DDPilot(30, 0.2), "give one"),
        (lambda: DDPilot(pdr_db=1000), "in dB"),
        (lambda: DDPilot(pdr_db=float("nan")), "in dB"),
        (lambda: DDPilot(power_fraction=20), "between 0 and 1"),
        (lambda: DDPilot(shape="chirp"), "'spread'"),
        (lambda: DDPilot(position=(1.5, 2)), "whole numbers"),
        (lambda: make_grid(pilot=DDPilot(position=(3, 8))), "Doppler bin below 8"),
        (lambda: make_grid(max_doppler=14e3), "aliases.*12632 Hz"),
        (lambda: make_grid(max_doppler=-1), "0 or more"),
        (lambda: make_grid(grid={"max_delay": 300}), "in seconds"),
        (lambda: make_grid(grid={"l_min": 6}), "negative"),
        (lambda: make_grid(num_tx=4), "room for 3. Shrink max_delay"),
        (lambda: make_grid(grid={"stream_management": StreamManagement([[1]], 2)}), "agree"),
        (lambda: Paths(1, 1, 1).length_rate(5.9), "in hertz"),
    ],
)
def test_bad_values_name_the_cure(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_interference_of_a_late_path_is_that_of_its_share_of_the_window():
    grid = make_grid(size=64, cp=4, grid={"max_delay": 12e-6, "l_min": -2})
    kept = 1 - np.array([0, 0, 8, 16]) / 64
    power = grid.late_power(np.array([0, 2, 10, 18]) * grid.delay_bin)
    assert power == pytest.approx((1 - kept**2) / kept**2)
    assert not make_grid(size=64, cp=4).late_power(np.array([1e-5])).any()


def test_a_grid_without_a_prefix_has_a_window_that_its_streams_fit_into():
    assert make_grid(size=64, cp=0).max_delay == pytest.approx(1 / 8 / 30e3)
    assert make_grid(size=64, cp=0, max_doppler=1.4e4, num_tx=16).max_delay > 0


@given(streams=st.integers(1, 8), max_doppler=st.floats(0, 3e3), cp=st.integers(0, 12))
def test_no_pilot_shows_in_the_window_of_another(streams, max_doppler, cp):
    grid = make_grid(16, 64, cp, max_doppler=max_doppler, num_tx=streams)
    for s, t in zip(*np.triu_indices(streams, 1), strict=True):
        cross = grid.pilot_symbols[s] * grid.pilot_symbols[t].conj()
        dd = abs(np.fft.fft(np.fft.ifft(cross), axis=0))
        reach = 2 * grid.doppler_bins[-1]
        assert dd[np.ix_(np.arange(-reach, reach + 1), np.arange(-cp, cp + 1))].max() < 1e-9


def test_ici_power_is_what_jakes_paths_leak():
    grid = make_grid(1, 32)
    doppler = DOPPLER * np.cos(np.pi * (np.arange(64) + 0.5) / 64).reshape(64, 1, 1, 1)
    h = dense(grid, Paths(np.ones((64, 1, 1, 1, 1, 1)), 0 * doppler, doppler))
    assert grid.ici_power == pytest.approx(1 - np.mean(abs(mean_response(grid, h)) ** 2))


def test_paths_convert_to_metres():
    paths = Paths(1, 1e-6, DOPPLER)
    assert paths.length() == pytest.approx(299.79, abs=0.01)
    assert paths.length_rate(5.9e9) == pytest.approx(-1000 / 3.6, abs=0.01)


def test_a_newer_format_is_refused():
    config = json.loads(json.dumps(make_grid().get_config()))
    with pytest.raises(ValueError, match="Upgrade"):
        DDGrid.from_config(config | {"format_version": 4})


def test_precoding_groups_count_effective_subcarriers_from_the_lowest():
    nulls = {"num_guard_carriers": (2, 1), "dc_null": True}
    groups = make_grid(grid={"precoding_granularity": 5}, **nulls).precoding_groups
    assert [list(group) for group in groups] == [[2, 3, 4, 5, 6], [7, 9, 10, 11, 12], [13, 14]]
    for granularity in (None, 12, 24):
        (group,) = make_grid(grid={"precoding_granularity": granularity}, **nulls).precoding_groups
        assert len(group) == 12


@pytest.mark.parametrize("granularity", [None, 4, np.int64(4)])
def test_the_precoding_granularity_survives_a_round_trip(granularity):
    config = make_grid(grid={"precoding_granularity": granularity}).get_config()
    assert DDGrid.from_config(json.loads(json.dumps(config))).precoding_granularity == granularity


@pytest.mark.parametrize("granularity", [0, -24, 2.5, True, "24"])
def test_an_invalid_precoding_granularity_is_refused(granularity):
    with pytest.raises(ValueError, match=f"precoding_granularity={granularity!r} must be"):
        make_grid(grid={"precoding_granularity": granularity})
