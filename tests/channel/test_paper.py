import numpy as np
import pytest
from scipy.special import j0
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

from sionna_ddsp import PaperChannel
from sionna_ddsp.backend import ops

SPEED, MAX_DOPPLER = 1000 / 3.6, 5466.7


def test_paths_have_equal_power_and_a_jakes_spectrum():
    a, tau = map(ops.to_numpy, PaperChannel(SPEED, num_rx_ant=2)(2000, 8, 3e4))
    assert a.shape == (2000, 1, 2, 1, 1, 4, 8)
    np.testing.assert_allclose(tau[5, 0, 0], [0, 0.9e-6, 2.7e-6, 4e-6])
    np.testing.assert_allclose(np.sum(abs(a) ** 2, -2), 1, rtol=1e-5)
    np.testing.assert_allclose(np.mean(abs(a[:, 0, 0, 0, 0, :, 0]) ** 2, 0), 0.25, atol=0.02)
    correlation = 4 * np.mean((a * a[..., :1].conj()).reshape(-1, 8), 0)
    np.testing.assert_allclose(
        correlation, j0(2 * np.pi * MAX_DOPPLER / 3e4 * np.arange(8)), atol=0.04
    )
    assert abs(np.mean(a[:, :, 0] * a[:, :, 1].conj())) < 0.01


def test_the_integer_channel_rounds_the_same_draw_to_the_grid():
    rg, draws = ResourceGrid(32, 128, 30e3, cyclic_prefix_length=19), []
    for round_to in (None, rg):
        config.seed = 4
        draws.append(PaperChannel(SPEED, round_to=round_to).draw_paths(50))
    fractional, integer = (ops.to_numpy(paths.doppler) * 32 * 147 / 3.84e6 for paths in draws)
    np.testing.assert_allclose(integer, np.round(fractional), atol=1e-4)
    np.testing.assert_allclose(ops.to_numpy(draws[1].delay)[0, 0, 0] * 3.84e6, [0, 3, 10, 15], 1e-5)


@pytest.mark.parametrize(
    "bad", [{"carrier_frequency": 5.9}, {"speed": -1}, {"delays": (0, 0.9)}, {"num_rx_ant": 0}]
)
def test_bad_values_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PaperChannel(**{"speed": SPEED} | bad)
