import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.constants import speed_of_light

from sionna_ddsp import HSTChannel
from sionna_ddsp.backend import ops

SPEED, RATE = 500 / 3.6, 4e3


def journey(scenario, metres, max_doppler, **options):
    """Where the train is, and each path's power and its Doppler shift, from its turn of phase."""
    model = HSTChannel(scenario, SPEED, 3.5e9, position=0, max_doppler=max_doppler, **options)
    a = ops.to_numpy(model(1, int(metres / SPEED * RATE), RATE)[0])[0, 0, 0, 0, 0]
    doppler = np.angle(a[:, 1:] * a[:, :-1].conj()) * RATE / (2 * np.pi)
    return SPEED * (np.arange(a.shape[1] - 1) + 0.5) / RATE, abs(a[:, 1:]) ** 2, doppler


def test_single_tap_follows_the_closed_form_for_two_periods():
    place, power, doppler = journey("single-tap", 1200, 750)
    ahead = np.where(place % 600 <= 300, 150 - place % 600, place % 600 - 450)
    np.testing.assert_allclose(doppler[0], 750 * ahead / np.hypot(2, ahead), atol=0.1)
    np.testing.assert_allclose(power, 1, rtol=1e-5)


def test_dps_follows_the_nearest_head():
    place, _, doppler = journey("dps", 1500, 1667)
    ahead = 700 * np.round(place / 700) - place
    held = abs(ahead) < 349.9
    expected = 1667 * ahead / np.hypot(150, ahead)
    np.testing.assert_allclose(doppler[0, held], expected[held], atol=0.1)


def test_sfn_follows_the_four_nearest_heads():
    place, power, doppler = journey("sfn", 1500, 870)
    ahead = 700 * (np.floor(place / 700) + np.arange(-1, 3)[:, None]) - place
    distance, held = np.hypot(150, ahead), abs(ahead).min(0) > 0.1
    order = np.argsort(doppler, 0)
    found = [np.take_along_axis(x, order, 0)[:, held] for x in (doppler, power)]
    np.testing.assert_allclose(found[0], (870 * ahead / distance)[:, held], atol=0.1)
    np.testing.assert_allclose(found[1], (distance**-2 / sum(distance**-2))[:, held], rtol=1e-3)


@given(st.floats(-5e3, 5e3).filter(lambda place: 1e-3 < place % 700 < 699.999))
def test_sfn_paths_at_any_place(place):
    paths = HSTChannel("sfn", SPEED, 3.5e9, position=place).draw_paths(1)
    _, delay, doppler = (ops.to_numpy(x).ravel() for x in paths)
    ahead = 700 * (np.floor(place / 700) + np.arange(-1, 3)) - place
    distance, order = np.hypot(150, ahead), np.argsort(doppler)
    np.testing.assert_allclose(delay[order] * speed_of_light, distance - distance.min(), atol=1e-3)
    np.testing.assert_allclose(doppler[order], 1621.49 * ahead / distance, atol=0.02)


@pytest.mark.parametrize("scenario", ["single-tap", "dps", "sfn"])
def test_an_uplink_adds_the_shift_of_the_strongest_path(scenario):
    place, power, down = journey(scenario, 800, 870)
    _, _, up = journey(scenario, 800, 1740, uplink=True)
    held = abs(place % 350 - 175) < 174.9  # but for the instants of a handover
    locked = np.take_along_axis(down, power.argmax(0)[None], 0)
    np.testing.assert_allclose(up[:, held], (down + locked)[:, held], atol=0.1)

    down, up = (
        ops.to_numpy(HSTChannel(scenario, SPEED, 3.5e9, position=90, uplink=u).draw_paths(1)[2])
        for u in (False, True)
    )
    np.testing.assert_allclose(up, down + down.flat[abs(down).argmin()], atol=0.01)


def test_a_frame_in_which_an_uplink_locks_to_another_head_is_followed_at_every_sample():
    for position, jumps in (349.95, True), (349, False), (350.05, False):
        course = HSTChannel("sfn", SPEED, 3.5e9, position=position, uplink=True).draw_course(1)
        assert float(course.top_doppler(1e-3)) == pytest.approx(np.inf if jumps else 3243, abs=1)


def test_random_places_cover_the_track_evenly():
    doppler = ops.to_numpy(HSTChannel("dps", SPEED, 3.5e9).draw_paths(4000).doppler) / 1621.49
    ahead = 150 * doppler / np.sqrt(1 - doppler**2)
    np.testing.assert_allclose(np.histogram(ahead, 5, (-350, 350))[0], 800, rtol=0.12)


def test_two_antennas_carry_two_streams_and_a_parked_train_is_static(compiled):
    model = HSTChannel("dps", 0, 3.5e9, num_rx_ant=2, num_tx_ant=2)
    a = ops.to_numpy(ops.compiled(lambda: model(1, 2, 1.0))()[0])[0, 0, :, 0, :, 0]
    np.testing.assert_allclose(a[..., 1] / a[0, 0, 0], [[1, 1j], [1, -1j]], atol=1e-6)


@pytest.mark.parametrize(
    "bad",
    [{"scenario": "snf"}, {"track_distance": 0}, {"position": np.nan}, {"max_doppler": -1.0}],
)
def test_bad_values_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        HSTChannel(**{"scenario": "sfn", "speed": SPEED, "carrier_frequency": 3.5e9} | bad)
