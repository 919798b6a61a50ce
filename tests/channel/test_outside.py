"""Paths beyond the prefix, and shifts beyond the grid: right, or named in a warning."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from sionna.phy import channel, config, ofdm
from sionna.phy.channel import tr38901

from sionna_ddsp import HSTChannel, ICIChannel, PaperChannel, PathListChannel, Paths
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import Link, LinkSettings

quietly = pytest.mark.filterwarnings("ignore:.*max_d(elay|oppler)")


class Hidden(channel.ChannelModel):
    """A user's own model, which shows its paths only as samples, and counts its calls."""

    def __init__(self, paths):
        super().__init__()
        self.inner, self.calls = PathListChannel(paths), 0

    def __call__(self, *args):
        self.calls += 1
        return self.inner(*args)


def frame(grid, batch=2, antennas=(1, 1)):
    x = normal(np.random.default_rng(1), batch, *antennas, grid.num_symbols, grid.fft_size)
    return ops.convert(x, "single")


def on_air(grid, paths, x):
    """y from the continuous waveform of CP-OFDM, as each path delays it."""
    size, cp, x = grid.fft_size, grid.cp_length, array(x)
    m, i = np.arange(size) - size // 2, np.arange(size)
    gain, delay, doppler = (v[:, :, None, :, None] if v.ndim == 4 else v for v in paths)
    gain, delay, doppler = np.broadcast_arrays(gain, delay, doppler)
    clock = np.arange(grid.num_symbols)[:, None] * (size + cp) + cp + i
    received = np.zeros((*gain.shape[:3], *clock.shape), complex)
    for b, r, a, t, u, p in np.ndindex(gain.shape):
        at = b, r, a, t, u, p
        sent = clock + grid.l_min - delay[at] / grid.delay_bin
        n = np.floor(sent / (size + cp) + 1e-9).astype(int)
        tones = np.exp(2j * np.pi * m * (sent - n * (size + cp) - cp)[..., None] / size)
        wave = np.sum(x[b, t, u][n % len(clock)] * tones, -1) * (n >= 0) * (n < len(clock))
        received[b, r, a] += (
            gain[at] * np.exp(2j * np.pi * doppler[at] * clock * grid.delay_bin) * wave
        )
    return received @ np.exp(-2j * np.pi * np.outer(i + grid.l_min, m) / size) / size


def late_paths(grid, reach=1.0, shift=DOPPLER, own=False, seed=0, **options):
    """Delays of up to `reach` symbols, which differ between frames and, if `own`, antennas."""
    rng = np.random.default_rng(seed)
    gain, delay, _ = random_paths(rng, grid, **options)
    shape = gain.shape if own else delay.shape
    return Paths(gain, rng.uniform(0, reach / 30e3, shape), rng.uniform(-shift, shift, shape))


@quietly
@pytest.mark.parametrize("l_min", [0, -6])
def test_late_paths_are_sionnas_time_domain_chain(l_min, compiled):
    grid = make_grid(6, 32, 7, None, grid={"l_min": l_min}, num_tx=2)
    rg, paths = grid.resource_grid, late_paths(grid, count=4, antennas=2)
    samples = np.array([[0, 1, 7, 8], [2, 9, 20, 32]])[:, None, None]
    model = Hidden(paths._replace(delay=0 * paths.delay + samples / rg.bandwidth))
    time = channel.TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=l_min, l_max=32)
    x = frame(grid, antennas=(2, 1))
    y = ofdm.OFDMDemodulator(32, l_min, 7)(time(ofdm.OFDMModulator(7)(x)))[..., :6, :]
    layer = ICIChannel(model, grid)
    assert error_db(layer(x), y) < -55
    assert error_db(ops.compiled(layer, xla=False)(x), y) < -55
    assert error_db(ICIChannel(model, grid, isi=False)(x), y) > -10


@quietly
@given(
    st.integers(0, 99),
    st.sampled_from([(15, 0, 0), (16, 3, -2), (12, 12, 0), (9, 2, -4), (48, 0, -1)]),
    st.sampled_from([0.3, 1.0, 3.5]),
    st.sampled_from([3e3, 4e4, 1e6]),
    st.booleans(),
)
def test_any_delay_and_any_shift_give_the_closed_form(seed, sizes, reach, shift, own):
    size, cp, l_min = sizes
    grid = make_grid(3, size, cp, None, 500, grid={"l_min": l_min}, num_tx=2, num_streams_per_tx=2)
    paths = late_paths(grid, reach, shift, own, seed, antennas=2, num_rx=2)
    paths = paths._replace(delay=paths.delay - (seed % 4 == 0) * 1e-5)  # some come early
    x = frame(grid, antennas=(2, 2))
    assert error_db(ICIChannel(PathListChannel(paths), grid)(x), on_air(grid, paths, x)) < -50


@quietly
@pytest.mark.parametrize("max_doppler", [0, 12e3])
@pytest.mark.parametrize("share", [0.249, 0.251, 0.499, 0.501, 2.0])
def test_a_path_is_right_on_both_sides_of_what_the_samples_follow(max_doppler, share):
    grid = make_grid(2, 32, 1, None, max_doppler)
    model = PathListChannel(Paths([1.0], [0.0], [share / grid.symbol_period]))
    x, paths = frame(grid, 1), Paths(*map(array, model.paths))
    assert error_db(ICIChannel(model, grid)(x), on_air(grid, paths, x)) < -50


@quietly
@pytest.mark.parametrize("shift", [DOPPLER, 5e4])
def test_h_freq_is_the_diagonal_of_the_channel(shift):
    grid = make_grid(2, 8, 1, None)
    paths = late_paths(grid, shift=shift, batch=1)
    each = Paths(*(np.repeat(v, 16, 0) for v in paths))
    responses = on_air(grid, each, np.eye(16).reshape(16, 1, 1, 2, 8)).reshape(16, 16)
    _, h = ICIChannel(PathListChannel(paths), grid, return_channel=True)(frame(grid, 1))
    assert error_db(array(h).ravel(), responses.diagonal()) < -55


@quietly
@pytest.mark.parametrize(("shift", "count"), [(DOPPLER, 3), (5e4, 3), (5e4, 9)])
def test_normalization_is_that_of_the_time_domain(shift, count, compiled):
    grid = make_grid(3, 8, 1, None, num_tx=2)
    paths = late_paths(grid, shift=shift, antennas=2, count=count)
    t = (grid.symbol_starts[:, None] + np.arange(8) * grid.delay_bin).ravel()
    turn = np.exp(2j * np.pi * paths.doppler[..., None] * t)
    b = np.exp(-2j * np.pi * paths.delay[..., None] * grid.frequencies)
    h = np.einsum("bratup,brtpi,brtpm->bratuim", paths.gain, turn, b)
    unit = paths.gain / np.sqrt(np.mean(abs(h) ** 2, (2, 4, 5, 6), keepdims=True))[..., 0]
    layer = ICIChannel(PathListChannel(paths._replace(gain=1e-6 * paths.gain)), grid, True)
    x = frame(grid, antennas=(2, 1))
    y = ops.compiled(layer, xla=False)(x)
    assert error_db(y, on_air(grid, paths._replace(gain=unit), x)) < -55


@quietly
@pytest.mark.parametrize("shift", [0, 5e4])
def test_without_isi_the_prefix_has_no_end(shift):
    grid = make_grid(pilot=None)
    paths, x = late_paths(grid, shift=shift), frame(grid)
    y, h = ICIChannel(PathListChannel(paths), grid, return_channel=True, isi=False)(x)
    assert error_db(y, through(dense(grid, paths), x)) < -80
    assert error_db(h, mean_response(grid, dense(grid, paths))) < -80


@quietly
@pytest.mark.parametrize(
    "make",
    [
        lambda: PaperChannel(7600.0, 2e9, delays=(0, 1 / 480e3)),
        lambda: HSTChannel("single-tap", 140.0, 2e9, position=149.9, max_doppler=9e4),
        lambda: HSTChannel("dps", 270.0, 5.9e9, position=349.97, num_rx_ant=2),  # a handover
    ],
)
def test_our_models_are_right_at_any_shift(make):
    grid, model = make_grid(pilot=None), make()
    rg, x = grid.resource_grid, frame(grid)
    time = channel.TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=0, l_max=3)
    with compat.seeded(2):
        expected = ofdm.OFDMDemodulator(16, 0, 3)(time(ofdm.OFDMModulator(3)(x)))
    with compat.seeded(2):
        assert error_db(ICIChannel(model, grid)(x), expected) < -60


@quietly
@pytest.mark.parametrize("shift", [DOPPLER, 5e4])
def test_gradients_pass_late_and_fast_paths(shift):
    grid = make_grid(3, 8, 1, None)
    paths, x = late_paths(grid, shift=shift), frame(grid)
    layer, step = ICIChannel(PathListChannel(paths), grid), normal(config.np_rng, *x.shape)
    _, (slope,) = ops.value_and_grad(lambda: ops.sum(ops.abs2(layer(x)), (0, 1, 2, 3, 4)), [x])
    expected = 2 * np.vdot(on_air(grid, paths, x), on_air(grid, paths, step)).real
    assert np.vdot(array(slope), step).real == pytest.approx(expected, rel=1e-2)


def said(layer, batch=1, traced=False, calls=2):
    function = ops.compiled(layer, xla=False) if traced else layer
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        for _ in range(calls):
            function(frame(layer.grid, batch))
    return [str(w.message) for w in found if "sionna_ddsp" in w.filename]


def two_paths(gain=0.3, delay=0.0, doppler=0.0):
    return Paths(np.array([1, gain]), np.array([0, delay]), np.array([0, doppler]))


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Hidden(two_paths(delay=7e-6)), "7e-06 s, beyond the grid's max_delay"),
        (lambda: PathListChannel(two_paths(doppler=5e4)), "5e+04 Hz, exceeds"),
        (lambda: Hidden(two_paths(doppler=5e3)), "5e+03 Hz, exceeds"),
        (lambda: Hidden(two_paths(0.02, doppler=50526.3)), "not accurate"),  # at the samples' rate
    ],
)
def test_what_the_grid_does_not_cover_is_said_once(compiled, model, message, traced):
    (text,) = said(ICIChannel(model(), make_grid(max_doppler=500)), traced=traced)
    assert message in text


@given(st.floats(0, 4e5), st.sampled_from([0.03, 1.0]), st.sampled_from([2, 14]))
def test_a_users_model_is_right_or_warned_of(doppler, gain, symbols):
    grid = make_grid(symbols, 32, 3, None)
    for shift in (doppler, round(doppler * grid.symbol_period / 2) * 2 / grid.symbol_period):
        model, x = Hidden(two_paths(gain, doppler=shift)), frame(grid, 1)
        layer = ICIChannel(model, grid)
        warned = any("not accurate" in text for text in said(layer, calls=1))
        paths = Paths(*map(array, model.inner.paths))
        assert warned or error_db(layer(x), on_air(grid, paths, x)) < -42
        assert not (warned and shift < DOPPLER)


def test_checking_leaves_a_users_model_alone():
    model = Hidden(two_paths(doppler=2e3))
    assert not said(ICIChannel(model, make_grid())) and model.calls == 2


def test_a_model_that_cannot_be_checked_is_named_unless_it_states_its_shift():
    rng = np.random.default_rng(0)

    def model(batch, steps, rate):
        return rng.normal() * np.ones((1, 1, 1, 1, 1, 1, steps), complex), np.zeros((1, 1, 1, 1))

    def tensors(*args):
        return tuple(ops.convert(v, "single") for v in model(*args))

    (text,) = said(ICIChannel(tensors, make_grid()))
    assert "cannot check it" in text
    tensors.max_doppler = 0
    assert not said(ICIChannel(tensors, make_grid()))


def test_a_function_is_not_probed_since_it_may_keep_its_draw():
    calls, tdl = [], tr38901.TDL("A", 1e-8, 5.9e9)

    def model(*args):
        calls.append(args)
        return tdl(*args)

    ICIChannel(model, make_grid())(np.ones((1, 1, 1, 8, 16), complex))
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["tdl", "cdl", "umi"])
def test_sionnas_models_are_checked_by_their_speed(name):
    grid, ends = make_grid(2), [tr38901.Antenna("single", "V", "omni", 5.9e9)] * 2
    for speed in (270.0, 2567.0):  # the second is at the samples' rate
        if name == "tdl":
            model = tr38901.TDL("D", 1e-8, 5.9e9, min_speed=speed)
        elif name == "cdl":
            model = tr38901.CDL("D", 1e-8, 5.9e9, *ends, "uplink", min_speed=speed)
        else:
            model = tr38901.UMi(5.9e9, "low", *ends, "uplink")
            speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
            model.set_topology(*channel.gen_single_sector_topology(1, 1, "umi", **speeds))
        found = [text for text in said(ICIChannel(model, grid), calls=1) if "Doppler" in text]
        assert ["5.1e+04 Hz, so the output is not" in text for text in found] == [True] * (
            speed > 300
        )


@pytest.mark.parametrize("part", ["delay", "doppler"])
@pytest.mark.parametrize("traced", [False, True])
def test_checks_see_the_last_and_weakest_frame(part, traced, compiled):
    paths = Paths(np.ones((40, 2)), np.zeros((40, 2)), np.zeros((40, 2)))
    paths.gain[-1], getattr(paths, part)[-1, 1] = 1e-7, {"delay": 2e-5, "doppler": 2e4}[part]
    layer = ICIChannel(PathListChannel(paths), make_grid(), normalize_channel=True)
    (text,) = said(layer, 2 if traced and ops.NAME == "tensorflow" else 40, traced)
    assert f"max_{part}" in text


def test_a_grid_without_a_prefix_is_told_once_what_is_simulated():
    grid, model = make_grid(cp=0, grid={"max_delay": 0}), PathListChannel(two_paths(delay=5e-6))
    (text,) = said(ICIChannel(model, grid))
    assert "no cyclic prefix" in text and "cyclic_prefix_length (3 would" in text
    assert not said(ICIChannel(PathListChannel(two_paths()), grid))
    assert "no cyclic prefix" not in "".join(said(ICIChannel(model, grid, isi=False)))


@quietly
def test_baselines_are_told_the_power_of_the_interference(tmp_path):
    file = tmp_path / "late.csv"
    file.write_text("gain_re,gain_im,delay_us,doppler_hz\n1,0,0,0\n1,0,12.5,0\n")
    settings = LinkSettings(file, fft_size=128, num_ofdm_symbols=8, cyclic_prefix_length=16)
    late = 32 / 128  # the share of a symbol that the second path takes from the one before
    expected = 0.5 * (2 * late - late**2 - late / 8)  # nothing comes before the first symbol
    assert Link(settings, "perfect+mmse").ici_power == pytest.approx(expected, rel=0.03)
