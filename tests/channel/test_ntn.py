import numpy as np
import pytest
from reference import array, make_grid
from scipy.special import j0

from sionna_ddsp import ICIChannel
from sionna_ddsp.channel.ntn import NTNChannel


@pytest.mark.parametrize(
    ("profile", "k_db"), [("A", None), ("B", None), ("C", 10.224), ("D", 11.707)]
)
def test_a_profile_has_its_delay_spread_its_k_factor_and_jakes_spectrum(profile, k_db):
    model = NTNChannel(profile, 100e-9, 30.0, 2e9, num_rx_ant=2, num_tx_ant=2)
    a, tau = map(array, model(2000, 6, 1e3))
    assert a.shape[:5] == (2000, 1, 2, 1, 2) and tau.shape == (2000, 1, 1, a.shape[5])
    # The tables are normalized to a spread of one, so a wrong entry would show here.
    power, tau = np.mean(abs(a) ** 2, (0, 1, 2, 3, 4, 6)), tau[0, 0, 0]
    assert power.sum() == pytest.approx(1, abs=0.02)
    assert np.cov(tau, aweights=power, ddof=0) ** 0.5 == pytest.approx(100e-9, rel=0.015)

    first, turn = a[..., 0, :].reshape(-1, 6), 2 * np.pi * 200.14 * np.arange(6) / 1e3
    k = 0 if k_db is None else 10 ** (k_db / 10)
    expected = (k * np.exp(1j * turn * np.cos(np.pi / 4)) + j0(turn)) / (k + 1)
    np.testing.assert_allclose(first[:, 0].conj() @ first / 8000 / power[0], expected, atol=0.03)


def test_a_satellites_whole_shift_moves_a_tone_by_whole_subcarriers():
    grid = make_grid(pilot=None, max_doppler=0)
    x = np.zeros((2, 1, 1, 8, 16), complex)
    x[..., 5] = 1
    y = ICIChannel(NTNChannel("d", 1e-8, 0, 2e9), grid, True, frequency_offset=60e3)(x)
    np.testing.assert_allclose(abs(array(y)), abs(np.roll(x, 2, -1)), atol=0.01)


@pytest.mark.parametrize("bad", [{"profile": "E"}, {"delay_spread": 100}, {"speed": -1}])
def test_bad_values_are_named(bad):
    good = {"profile": "C", "delay_spread": 1e-7, "speed": 1, "carrier_frequency": 2e9}
    with pytest.raises(ValueError, match=next(iter(bad))):
        NTNChannel(**good | bad)
