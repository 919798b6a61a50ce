"""Frequency and timing offsets, against a signal in time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from sionna.phy import channel, config, ofdm

from sionna_ddsp import ICIChannel, PathListChannel, Paths
from sionna_ddsp.backend import ops

pytestmark = pytest.mark.filterwarnings("ignore:.*receivers do not look for it")


class Rays(PathListChannel):
    """With a call of its own, it hides its paths, as Sionna's models do."""

    def __call__(self, *args):
        return super().__call__(*args)


def frame(grid, batch=2, antennas=(1, 1)):
    x = normal(np.random.default_rng(1), batch, *antennas, grid.num_symbols, grid.fft_size)
    return ops.convert(x, "single")


def on_the_air(grid, paths, x, frequency, timing):
    """Each transmitter's continuous signal, through its paths, delayed, turned and sampled."""
    x, size, cp = array(x), grid.fft_size, grid.cp_length
    m, count = np.arange(size) - size // 2, grid.num_symbols
    index = np.arange(count)[:, None] * (size + cp) + cp + np.arange(size)  # of the receiver
    t, y = index * grid.delay_bin, 0
    for tx, p in np.ndindex(paths.delay.shape[2:]):
        sent = index - (paths.delay[0, 0, tx, p] + timing[tx]) / grid.delay_bin
        n = np.floor(sent / (size + cp)).astype(int)
        tones = np.exp(2j * np.pi * (sent - n * (size + cp) - cp)[..., None] * m / size)
        s = np.sum(x[0, tx][:, n % count] * tones, -1) * (n >= 0) * (n < count)
        fading = np.exp(2j * np.pi * paths.doppler[0, 0, tx, p] * t)
        heard = np.einsum("au,unq->anq", paths.gain[0, 0, :, tx, :, p], s * fading)
        y = y + heard * np.exp(2j * np.pi * frequency[tx] * t)
    return (y @ np.exp(-2j * np.pi * np.outer(np.arange(size), m) / size) / size)[None, None]


def two_users(speed=1.0):
    grid = make_grid(5, 15, 3, None, num_tx=2, num_streams_per_tx=2)
    paths = random_paths(np.random.default_rng(0), grid, batch=1, antennas=2, count=2)
    return grid, paths._replace(doppler=speed * paths.doppler), frame(grid, 1, (2, 2))


@pytest.mark.one_framework
@given(
    st.lists(st.floats(-2e5, 2e5), min_size=2, max_size=2),
    st.lists(st.integers(-390, 390).map(lambda n: n * 1e-7), min_size=2, max_size=2),
    st.sampled_from([(Rays, 1), (PathListChannel, 9)]),  # interpolated, and path by path
)
def test_any_offsets_give_the_signal_in_time(frequency, timing, case):
    grid, paths, x = two_users(case[1])
    layer = ICIChannel(case[0](paths), grid, frequency_offset=frequency, timing_offset=timing)
    assert error_db(layer(x), on_the_air(grid, paths, x, frequency, timing)) < -55


@pytest.mark.parametrize("l_min", [0, -3])
def test_it_is_sionnas_time_domain_chain_with_a_turning_carrier(l_min):
    grid = make_grid(6, 32, 8, grid={"l_min": l_min})
    rg, paths = grid.resource_grid, random_paths(np.random.default_rng(0), grid, count=2)
    taps = 0 * paths.delay + np.array([0, 3]) / rg.bandwidth
    later, x = Rays(paths._replace(delay=taps + 7 / rg.bandwidth)), frame(grid)
    time = channel.TimeChannel(later, rg.bandwidth, rg.num_time_samples, l_min=l_min, l_max=10)
    r = array(time(ofdm.OFDMModulator(8)(x)))
    r = r * np.exp(2j * np.pi * -41e3 * np.arange(r.shape[-1]) / rg.bandwidth)
    y = ofdm.OFDMDemodulator(32, l_min, 8)(ops.convert(r, "single"))
    offsets = {"frequency_offset": -41e3, "timing_offset": 7 / rg.bandwidth}
    assert error_db(ICIChannel(Rays(paths._replace(delay=taps)), grid, **offsets)(x), y) < -60


@pytest.mark.parametrize(("model", "speed"), [(Rays, 1), (PathListChannel, 9)])
def test_h_freq_is_the_factor_from_an_element_to_itself(model, speed):
    grid, paths, x = two_users(speed)
    frequency, timing = (9e3, -2e3), (-5e-6, 8e-6)
    layer = ICIChannel(
        model(paths), grid, return_channel=True, frequency_offset=frequency, timing_offset=timing
    )
    h_freq = array(layer(x)[1])
    for tx, port, n, m in [(0, 1, 0, 0), (1, 0, 2, 7), (0, 0, 4, 14)]:
        one = np.zeros(x.shape, complex)
        one[0, tx, port, n, m] = 1
        y = on_the_air(grid, paths, one, frequency, timing)
        assert error_db(h_freq[0, 0, :, tx, port, n, m], y[0, 0, :, n, m]) < -55


def test_offsets_leave_the_draw_and_its_normalization_alone():
    grid = make_grid(pilot=None)
    outputs = []
    for offset in (0, 2 * grid.spacing):
        config.seed = 2
        outputs.append(array(ICIChannel(tdl_c(), grid, True, frequency_offset=offset)(frame(grid))))
    assert error_db(abs(outputs[1]), abs(np.roll(outputs[0], 2, -1))) < -90


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch traces nothing")
def test_a_graph_knows_that_an_offset_makes_paths_early(compiled):
    import tensorflow as tf

    grid, paths, x = two_users()
    frequency, timing = (9e3, 0), (-5e-6, 0)
    layer = ICIChannel(
        PathListChannel(paths), grid, frequency_offset=frequency, timing_offset=timing
    )
    assert error_db(tf.function(layer)(x), on_the_air(grid, paths, x, frequency, timing)) < -55


@pytest.mark.parametrize(
    ("offsets", "message"),
    [
        ({"timing_offset": 0.8}, r"timing_offset is 0.8, .* -4e-05 and 4e-05 s"),
        ({"frequency_offset": [0, 3.5e9]}, r"-225000 and 225000 Hz"),
        ({"frequency_offset": np.nan}, "nan, but must be a number"),
        ({"frequency_offset": "1 kHz"}, "must be a number"),
        ({"timing_offset": []}, "must be a number"),
        ({"frequency_offset": np.zeros(3)}, "3 values, but x has 2 transmitters"),
    ],
)
def test_impossible_offsets_are_refused(offsets, message):
    grid, paths, x = two_users()
    with pytest.raises(ValueError, match=message):
        ICIChannel(PathListChannel(Paths(*paths)), grid, **offsets)(x)
