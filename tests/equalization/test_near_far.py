"""A weak user beside a far stronger one, with the true channel."""

import numpy as np
import pytest
from reference import *

import sionna_ddsp as ddsp

NO = 0.05


def two_streams(gap_db, doppler, streams="num_tx", antennas=4, no=NO, alike=False):
    grid = make_grid(14, 24, 2, None, doppler, **{streams: 2})
    paths = random_paths(np.random.default_rng(0), grid, 2, antennas, 6)
    shape = paths.gain.shape
    gain = paths.gain.reshape(2, antennas, 2, -1)
    gain = (gain[:, :, :1] if alike else gain) * [[10 ** (gap_db / 20)], [1]]
    return Frame(grid, no, 4, paths=paths._replace(gain=gain.reshape(shape), delay=paths.delay / 5))


def weak(x):
    return array(x).reshape(2, 2, -1)[:, 1]


@pytest.mark.parametrize("streams", ["num_tx", "num_streams_per_tx"])
@pytest.mark.parametrize(("gap_db", "doppler"), [(50, 100), (70, 0), (70, 1000), (50, 5000)])
def test_the_detector_hears_it_as_if_it_were_alone(gap_db, doppler, streams):
    near, alone = (two_streams(gap, doppler, streams, no=0.15) for gap in (gap_db, -300))
    llr, best = (weak(ddsp.ICIDetector(f.grid, 4)(f.y, f.h, 0.0, f.no)) for f in (near, alone))
    assert ber(llr, weak(near.bits)) < 1.2 * ber(best, weak(near.bits)) < 0.03
    assert 0.5 < ber(llr, weak(near.bits)) / predicted_ber(llr) < 2  # of some 30 errors


@pytest.mark.parametrize(
    ("kind", "doppler"),
    [("SingleTap", 0), ("CG", 100), ("CG", 1000), ("FullMMSE", 100), ("FullMMSE", 5000)],
)
def test_the_equalizers_leave_it_the_error_of_dense_mmse(kind, doppler):
    frame = two_streams(50, doppler)
    h = frame.dense.reshape(2, 14, 4 * 24, 2 * 24)
    error = np.linalg.inv(h.conj().swapaxes(2, 3) @ h / NO + np.eye(48)).diagonal(0, 2, 3).real
    due = np.mean((error / (1 - error))[..., 24:])
    x_hat, no_eff = getattr(ddsp, f"{kind}Equalizer")(frame.grid)(frame.y, frame.h, 0.0, NO)
    assert np.mean(abs(weak(x_hat) - weak(frame.x)) ** 2) == pytest.approx(due, rel=0.15)
    assert weak(no_eff).mean() == pytest.approx(due, rel=0.05)


@pytest.mark.one_framework
@pytest.mark.parametrize("gap_db", [0, 20, 60, 200])
@pytest.mark.parametrize("antennas", [1, 2])
def test_streams_on_one_channel_and_without_noise_stay_finite(gap_db, antennas):
    frame = two_streams(gap_db, 5000, "num_streams_per_tx", antennas, no=0, alike=True)
    for kind in ddsp.SingleTapEqualizer, ddsp.CGEqualizer, ddsp.FullMMSEEqualizer:
        x_hat, no_eff = map(array, kind(frame.grid)(frame.y, frame.h, 0.0, 0.0))
        assert np.isfinite(x_hat).all() and (no_eff > 0).all()
    assert np.isfinite(array(ddsp.ICIDetector(frame.grid, 4)(frame.y, frame.h, 0.0, 0.0))).all()
