import numpy as np
import pytest
from reference import *
from sionna.phy import channel, config, ofdm
from sionna.phy.channel import tr38901

from sionna_ddsp import ICIChannel, Paths
from sionna_ddsp.backend import compat, ops


class Rays(channel.ChannelModel):
    """A user's own model: fixed paths, sampled wherever it is asked."""

    def __init__(self, paths, precision="single", steps=None):
        super().__init__(precision=precision)
        self.paths, self.steps = paths, steps

    def __call__(self, batch_size, num_time_steps, sampling_frequency):
        gain, delay, doppler = self.paths
        t = np.arange(self.steps or int(num_time_steps)) / float(sampling_frequency)
        a = gain[..., None] * np.exp(2j * np.pi * doppler[:, :, None, :, None, :, None] * t)
        return ops.convert(a, self.precision), ops.convert(delay, self.precision)


def frame(grid, batch=2, antennas=(1, 1)):
    x = normal(np.random.default_rng(1), batch, *antennas, grid.num_symbols, grid.fft_size)
    return ops.convert(x, "single")


@pytest.mark.parametrize("max_doppler", [0, 500, DOPPLER, 12e3])
def test_it_is_the_dense_matrix(max_doppler):
    grid = make_grid(size=15, pilot=None, max_doppler=max_doppler, num_tx=2, num_streams_per_tx=2)
    paths = random_paths(np.random.default_rng(0), grid, antennas=3, num_rx=2)
    x, matrix = frame(grid, antennas=(2, 2)), dense(grid, paths)
    y, h_freq = ICIChannel(Rays(paths), grid, return_channel=True)(x)
    assert error_db(y, through(matrix, x)) < -55
    assert error_db(h_freq, mean_response(grid, matrix)) < -70


@pytest.mark.parametrize("l_min", [0, -6])
def test_it_is_sionnas_time_domain_chain(l_min):
    grid = paper_grid(grid={"l_min": l_min})
    rg, paths = grid.resource_grid, random_paths(np.random.default_rng(0), grid, count=4)
    model = Rays(paths._replace(delay=0 * paths.delay + np.array([0, 3, 10, 13]) / rg.bandwidth))
    time = channel.TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=l_min, l_max=13)
    x = frame(grid)
    y = ofdm.OFDMDemodulator(128, l_min, 19)(time(ofdm.OFDMModulator(19)(x)))
    assert error_db(ICIChannel(model, grid)(x), y) < -65


def test_without_motion_it_is_sionnas_ofdm_channel():
    grid = make_grid(max_doppler=0)
    paths = random_paths(np.random.default_rng(0), grid, antennas=2)
    model, x = Rays(paths._replace(gain=1e-6 * paths.gain)), frame(grid)
    options = {"normalize_channel": True, "return_channel": True}
    theirs = channel.OFDMChannel(model, grid.resource_grid, **options)(x)
    for ours, expected in zip(ICIChannel(model, grid, **options)(x), theirs, strict=True):
        assert error_db(ours, expected) < -100


def test_it_takes_the_add_awgn_of_sionnas_tutorials():
    grid = make_grid()
    model, x = Rays(random_paths(np.random.default_rng(0), grid)), frame(grid)
    layer = ICIChannel(model, grid, add_awgn=True)
    assert np.mean(abs(array(layer(x, 0.5)) - array(layer(x))) ** 2) == pytest.approx(0.5, rel=0.3)
    with pytest.raises(ValueError, match="call it without `no`"):
        ICIChannel(model, grid, add_awgn=False)


def antenna(kind):
    return tr38901.Antenna("single", "V", kind, 5.9e9)


def test_tdl_leaks_the_ici_of_jakes_and_adds_the_noise():
    grid = make_grid(14, 64, 8)
    x, no = frame(grid, 64), np.repeat([0.0, 0.2], 32)
    y, h = map(array, ICIChannel(tdl_c(), grid, True, True)(x, no))
    left = np.mean(abs(y - h[:, :, :, 0, 0] * array(x)) ** 2, (1, 2, 3, 4))
    assert left[:32].mean() == pytest.approx(grid.ici_power, rel=0.1)
    assert left[32:].mean() == pytest.approx(grid.ici_power + 0.2, rel=0.05)


@pytest.mark.filterwarnings("ignore:The channel has a delay")
@pytest.mark.parametrize("name", ["cdl", "umi"])
def test_3gpp_models_give_the_response_of_their_own_coefficients(name):
    grid = make_grid(4, 16, pilot=None, max_doppler=600)
    ends = antenna("omni"), antenna("38.901")
    if name == "cdl":
        model = tr38901.CDL("C", 100e-9, 5.9e9, *ends, "uplink", min_speed=30.0)
    else:
        model = tr38901.UMi(5.9e9, "low", *ends, "uplink")
        model.set_topology(*channel.gen_single_sector_topology(2, 1, "umi", max_ut_velocity=30.0))
    config.seed = 3
    _, h = ICIChannel(model, grid, return_channel=True, isi=False)(frame(grid))
    config.seed = 3
    a, tau = model(2, 4 * 19, grid.resource_grid.bandwidth)
    every = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(16, 30e3), a, tau)
    assert error_db(h, array(every).reshape(2, 1, 1, 1, 1, 4, 19, 16)[..., 3:, :].mean(-2)) < -60


def test_the_seed_governs_it():
    layer, x = ICIChannel(tdl_c(), make_grid()), frame(make_grid())
    draws = []
    for seed in (5, 5, 6):
        config.seed = seed
        draws.append(array(layer(x, 0.1)))
    assert (draws[0] == draws[1]).all() and error_db(draws[2], draws[0]) > -6


def one_path():
    return Paths(np.ones((2, 1, 1, 1, 1, 1)), np.zeros((2, 1, 1, 1)), np.zeros((2, 1, 1, 1)))


def test_stored_samples_and_wrong_antennas_are_refused():
    grid = make_grid()
    with pytest.raises(ValueError, match=r"8 time steps.*CIRDataset"):
        ICIChannel(Rays(one_path(), steps=8), grid)(frame(grid))
    with pytest.raises(ValueError, match=r"\[2, 1, 1\], but x has \[2, 1, 2\]"):
        ICIChannel(Rays(one_path()), grid)(frame(grid, antennas=(1, 2)))


@pytest.mark.parametrize("profile", ["C", "D", "A30"])
def test_a_tdl_gives_its_own_draws_and_a_change_to_it_counts(profile, compiled):
    model = tr38901.TDL(profile, 30e-9, 5.9e9, min_speed=50.0, num_rx_ant=2, rx_corr_mat=np.eye(2))
    for delay_spread in (30e-9, 100e-9, 200e-9):
        model.delay_spread = delay_spread
        with compat.seeded(3):
            expected = model(2, 5, 1e4)
        with compat.seeded(3):
            for ours, theirs in zip(compat.sample(model, 2, 5, 1e4), expected, strict=True):
                assert error_db(ours, theirs) < -100


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("doppler", "states_it"), [(500.0, True), (12e3, True), (12e3, False)])
def test_a_grid_without_max_doppler_serves_slow_and_fast_models(doppler, states_it):
    paths = random_paths(np.random.default_rng(0), make_grid(max_doppler=doppler))
    grid, model = make_grid(max_doppler=None), Rays(paths)
    if states_it:
        model.max_doppler = doppler
    x = frame(grid)
    assert error_db(ICIChannel(model, grid)(x), through(dense(grid, paths), x)) < -55


def test_on_such_a_grid_a_model_that_is_too_fast_is_still_named():
    grid = make_grid(max_doppler=None)
    with pytest.warns(UserWarning, match="not accurate.*Raise the subcarrier spacing"):
        ICIChannel(tdl_c(3000), grid)(frame(grid))
