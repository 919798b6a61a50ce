import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from sionna.phy.ofdm import ResourceGridMapper

from sionna_ddsp import DDPilot, DDPilotMapper


def test_the_frame_is_the_papers():
    grid = make_grid(pilot=DDPilot(pdr_db=15, position=(5, 2)))
    _, x = random_symbols(np.random.default_rng(0), grid)
    sigma_d = (1 + 10**1.5 / 128) ** -0.5
    pilot = np.fft.ifftshift(
        array(DDPilotMapper(grid)(x)) - sigma_d * x.reshape(2, 1, 1, 8, 16), -1
    )
    dd = np.fft.fft(np.fft.ifft(pilot, norm="ortho"), axis=-2, norm="ortho")
    expected = np.zeros_like(dd)
    expected[..., 2, 5] = sigma_d * 10**0.75
    assert error_db(dd, expected) < -120


@given(
    size=st.integers(12, 21),
    guards=st.tuples(st.integers(0, 2), st.integers(0, 2)),
    dc_null=st.booleans(),
    fraction=st.floats(0.01, 0.9),
    shape=st.sampled_from(["impulse", "spread"]),
)
def test_it_is_sionnas_mapper_plus_a_flat_pilot(size, guards, dc_null, fraction, shape):
    grid = make_grid(
        size=size,
        pilot=DDPilot(power_fraction=fraction, shape=shape),
        num_guard_carriers=guards,
        dc_null=dc_null,
        pilot_pattern="kronecker",
        pilot_ofdm_symbol_indices=[1, 5],
    )
    x = random_symbols(np.random.default_rng(0), grid)[1].astype(np.complex64)
    plain = array(ResourceGridMapper(grid.resource_grid)(x))
    pilot = array(DDPilotMapper(grid)(x)) - np.sqrt(1 - fraction) * plain
    np.testing.assert_allclose(abs(pilot) ** 2, fraction * (plain != 0), atol=1e-5)


@pytest.mark.parametrize(
    ("pilot", "papr_db"),
    [
        (DDPilot(0), 9.391),  # the paper's points
        (DDPilot(20), 10.381),
        (DDPilot(30), 16.052),
        (DDPilot(40), 20.272),
        (DDPilot(30, shape="spread"), 9.3),  # no more than the data alone
    ],
)
def test_papr(pilot, papr_db):
    grid = paper_grid(pilot)
    _, x = random_symbols(np.random.default_rng(0), grid, 200)
    power = abs(np.fft.ifft(array(DDPilotMapper(grid)(x)), norm="ortho")) ** 2
    assert 10 * np.log10(power.max((-2, -1)).mean()) == pytest.approx(papr_db, abs=0.2)


def test_the_wrong_number_of_symbols_is_refused():
    with pytest.raises(ValueError, match=r"\[2, 1, 1, 100\].*num_data_symbols=128"):
        DDPilotMapper(make_grid())(np.ones((2, 1, 1, 100), complex))
