from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import OFDMChannel, TimeChannel
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator, ResourceGrid

from sionna_ddsp import DDGrid, ICIChannel, PathListChannel, Paths
from sionna_ddsp.backend import ops

FIXTURE = Path(__file__).parent / "data" / "paths_v1.csv"
SAMPLE = 1 / (16 * 30e3)
GAIN, DELAY, DOPPLER = np.array([1, 0.5j]), np.array([0, 2 * SAMPLE]), np.array([3e3, -1e3])


def frame():
    rg = ResourceGrid(4, 16, 30e3, cyclic_prefix_length=3)
    return rg, ops.convert(1j ** config.np_rng.integers(4, size=(1, 1, 1, 4, 16)), "single")


def test_sionnas_ofdm_channel_sees_the_closed_form():
    rg, x = frame()
    _, h = OFDMChannel(PathListChannel(Paths(GAIN, DELAY, DOPPLER)), rg, return_channel=True)(x)
    t, f = np.arange(4)[:, None, None] * 19 * SAMPLE, (np.arange(16)[:, None] - 8) * 30e3
    expected = np.sum(GAIN * np.exp(2j * np.pi * (DOPPLER * t - f * DELAY)), -1)
    np.testing.assert_allclose(ops.to_numpy(h).squeeze(), expected, atol=1e-5)


def test_sionnas_time_channel_agrees_with_ours():
    (rg, x), model = frame(), PathListChannel(Paths(GAIN, DELAY, DOPPLER))
    channel = TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=0, l_max=3)
    expected = OFDMDemodulator(16, 0, 3)(channel(OFDMModulator(3)(x)))
    found = ICIChannel(model, DDGrid(rg, max_doppler=3e3))(x)
    np.testing.assert_allclose(ops.to_numpy(found), ops.to_numpy(expected), atol=5e-3)


def test_whole_passes_keep_their_order_and_the_rest_is_drawn_from_all_frames():
    model = PathListChannel(Paths(np.arange(5.0)[:, None], np.zeros((5, 1)), np.zeros((5, 1))))
    drawn = np.array([ops.to_numpy(model(12, 1, 1.0)[0]).real.ravel() for _ in range(30)])
    assert (drawn[:, :10] == np.arange(10) % 5).all()
    assert set(drawn[:, 10:].ravel()) == {0, 1, 2, 3, 4}


def test_it_compiles_with_a_batch_size_that_is_a_tensor(compiled):
    model = PathListChannel.from_csv(FIXTURE)
    _, tau = ops.compiled(lambda x: model(ops.shape(x)[0], 3, 1e4))(ops.convert([0, 0], "single"))
    np.testing.assert_allclose(ops.to_numpy(tau).squeeze(), [[0, 1.5e-6], [0, 0]])


def test_paths_survive_a_file_with_their_empty_frames(tmp_path):
    paths = Paths(*(np.stack([0 * x, x]) for x in (GAIN * 1e-5, DELAY, DOPPLER)))
    model = PathListChannel(paths, precision="double")
    model.to_csv(tmp_path / "out.csv")
    again = PathListChannel.from_csv(tmp_path / "out.csv", precision="double")
    for found, expected in zip(again.paths, paths, strict=True):
        np.testing.assert_array_equal(ops.to_numpy(found).squeeze(), expected)


def test_bad_paths_are_refused(tmp_path):
    with pytest.raises(TypeError, match="from_csv"):
        PathListChannel("paths.csv")
    with pytest.raises(ValueError, match="shapes"):
        PathListChannel(Paths(GAIN, DELAY[:1], DOPPLER))
    with pytest.raises(ValueError, match=r"paths\.doppler holds NaN"):
        PathListChannel(Paths(GAIN, DELAY, DOPPLER * np.nan))


def test_antennas_with_delays_of_their_own_survive_a_file(tmp_path):
    rng, shape = np.random.default_rng(0), (2, 2, 3, 1, 2, 2)
    gain = rng.normal(size=shape) + 1j
    gain[1, :, 2] = 0  # an antenna that hears nothing
    delay, doppler = (rng.uniform(0, top, shape) * (gain != 0) for top in (1e-6, 1e3))
    model = PathListChannel(Paths(gain, delay, doppler), precision="double")
    model.to_csv(tmp_path / "out.csv")
    again = PathListChannel.from_csv(tmp_path / "out.csv", remove_offset=False, precision="double")
    a, tau = map(ops.to_numpy, again(2, 2, 1e4))
    np.testing.assert_allclose(a[..., 1], gain * np.exp(2j * np.pi * doppler / 1e4))
    np.testing.assert_array_equal(tau, delay)


def test_antennas_that_share_their_paths_keep_sionnas_short_delays(tmp_path):
    shared = DELAY.reshape(1, 1, 1, 2)
    PathListChannel(Paths(np.ones((1, 1, 2, 1, 1, 2)), shared, shared)).to_csv(tmp_path / "a")
    assert tuple(PathListChannel.from_csv(tmp_path / "a")(1, 1, 1.0)[1].shape) == (1, 1, 1, 2)


class Traced:
    """What Sionna RT's `Paths` returned in experiments/channels/check_traced.py."""

    def __init__(self, mode):
        stored = np.load(FIXTURE.with_name("traced.npz"))
        self.mode = mode
        self.gain, self.delay, self.shift, self.cfr = (
            stored[f"{mode}.{name}"] for name in ("gain", "delay", "doppler", "cfr")
        )

    synthetic_array = property(lambda self: self.mode == "synthetic")
    doppler = property(lambda self: SimpleNamespace(numpy=lambda: self.shift))

    def cir(self, *, out_type):
        return self.gain, self.delay


@pytest.mark.parametrize("mode", ["synthetic", "full"])
def test_sionna_rts_paths_give_its_own_response_also_through_a_file(mode, tmp_path):
    traced = Traced(mode)
    model = PathListChannel(traced)
    model.to_csv(tmp_path / "traced.csv")
    rg = ResourceGrid(3, 4, 120e3, num_streams_per_tx=2, cyclic_prefix_length=1)
    x = ops.convert(np.ones((1, 1, 2, 3, 4), complex), "single")
    for source in (model, PathListChannel.from_csv(tmp_path / "traced.csv")):
        _, h = OFDMChannel(source, rg, return_channel=True)(x)
        np.testing.assert_allclose(
            ops.to_numpy(h)[0], traced.cfr, atol=1e-5 * abs(traced.cfr).max()
        )
    assert (traced.delay < 0).any() and ops.to_numpy(model.paths.delay).min() == 0


def test_a_scene_without_paths_is_refused():
    traced = Traced("synthetic")
    traced.gain, traced.delay = traced.gain[..., :0, :], traced.delay[..., :0]
    with pytest.raises(ValueError, match="found no path"):
        PathListChannel(traced)
