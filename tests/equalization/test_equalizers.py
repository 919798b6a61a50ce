import numpy as np
import pytest
from reference import *
from sionna.phy.mapping import Demapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.equalization import full_mmse

AWKWARD = {
    "size": 19,
    "num_guard_carriers": (1, 1),
    "dc_null": True,
    "pilot_pattern": "kronecker",
    "pilot_ofdm_symbol_indices": [2],
}
TWO_CELLS = {"num_tx": 2, "grid": {"stream_management": StreamManagement(np.eye(2), 1)}}
CASES = {
    "plain": ({}, {}),
    "awkward": (AWKWARD, {"antennas": 2}),
    "embedded alone": (AWKWARD | {"pilot": None}, {}),
    "two streams": (AWKWARD | {"num_streams_per_tx": 2}, {"antennas": 3}),
    "two cells": (TWO_CELLS, {"antennas": 2, "num_rx": 2}),
}


def dense_mmse(frame):
    """Unbiased MMSE symbols and their error variance, with the pilots cancelled."""
    grid = frame.grid
    data = array(grid.resource_grid.build_type_grid()).reshape(-1, *frame.y.shape[-2:]) == 0
    known = array(ddsp.DDPilotMapper(grid, precision="double")(0 * frame.x))
    y = (frame.y - through(frame.dense, known)).swapaxes(2, 3)
    h = np.sqrt(1 - grid.pilot_fraction) * frame.dense * data.swapaxes(0, 1)[:, None, None]
    h = h.reshape(*h.shape[:3], -1, data[:, 0].size)
    adjoint = h.conj().swapaxes(-1, -2)
    w = np.linalg.solve(adjoint @ h + frame.no * np.eye(h.shape[-1]), adjoint)
    x, gain = w @ y.reshape(*y.shape[:3], -1, 1), np.einsum("...ij,...ji->...i", w, h).real

    def pick(v):
        v = v.reshape(*h.shape[:3], len(data), -1)
        own = np.stack([v[:, s % v.shape[1], :, s] for s in range(len(data))], 1)
        return own[:, data].reshape(frame.x.shape)

    return pick(x) / pick(gain), 1 / pick(gain) - 1


@pytest.mark.parametrize("case", CASES)
def test_mmse_is_that_of_the_dense_matrix(case, monkeypatch):
    monkeypatch.setattr(full_mmse, "_CHUNK", 3000)  # several chunks, the last one short
    frame = Frame(make_grid(**CASES[case][0]), no=0.05, **CASES[case][1])
    x, variance = dense_mmse(frame)
    full = ddsp.FullMMSEEqualizer(frame.grid, precision="double")
    x_hat, no_eff = full(frame.y, frame.paths, 0.0, frame.no)
    assert error_db(x_hat, x) < -180 and error_db(no_eff, variance) < -180
    assert error_db(full(frame.y, frame.h, 0.0, frame.no)[0], x) < -32
    # The iterative ones reach the same solution, and only approximate its bias.
    for layer in (
        ddsp.CGEqualizer(frame.grid, num_iter=30),
        ddsp.IMFCEqualizer(frame.grid, num_iter=250),
    ):
        ratio = array(layer(frame.y, frame.paths, 0.0, frame.no)[0]) / x
        assert np.median(abs(ratio.imag)) < 1e-3 and np.median(abs(ratio - 1)) < 0.03


def test_as_published_is_the_papers_algebra():
    frame = Frame(make_grid(), no=0.05)
    h, y, no = frame.dense[:, 0, :, 0, :, 0], frame.y[:, 0, 0, :, :, None], frame.no
    adjoint = h.conj().swapaxes(-1, -2)
    landweber = 0 * y
    for _ in range(12):
        landweber = landweber + 0.3 * adjoint @ (y - h @ landweber)
    gain, delay, doppler = (v.reshape(2, 3, 1, 1) for v in frame.paths)
    t, f = (np.arange(8)[:, None] * 19 + 3) / 480e3, (np.arange(16) - 8) * 30e3
    h_tf = np.sum(gain * np.exp(2j * np.pi * (doppler * t - delay * f)), 1)[..., None]
    expected = {
        ddsp.SingleTapEqualizer: h_tf.conj() * y / (abs(h_tf) ** 2 + no),
        ddsp.FullMMSEEqualizer: np.linalg.solve(adjoint @ h + no * np.eye(16), adjoint @ y),
        ddsp.IMFCEqualizer: landweber,
    }
    pilot = np.sqrt(0.2) * frame.grid.pilot_symbols.ravel()
    for kind, x in expected.items():
        layer = kind(frame.grid, as_published=True, precision="double")
        x_hat, _ = layer(frame.y, frame.paths, 0.0, no)
        assert error_db(x_hat, (x.reshape(frame.x.shape) - pilot) / np.sqrt(0.8)) < -180


@pytest.mark.parametrize("case", ["awkward", "two streams", "two cells"])
@pytest.mark.parametrize(
    "kind", [ddsp.SingleTapEqualizer, ddsp.FullMMSEEqualizer, ddsp.CGEqualizer]
)
def test_at_rest_it_is_sionnas_lmmse_equalizer(kind, case):
    grid = make_grid(**CASES[case][0], pilot=None, max_doppler=0)
    frame, rg, rng = Frame(grid, **CASES[case][1]), grid.resource_grid, np.random.default_rng(0)
    h = frame.h[..., rg.effective_subcarrier_ind]
    inputs = frame.y, h, rng.uniform(0, 0.1, h.shape), rng.uniform(0.01, 0.1, frame.y.shape[:3])
    inputs = [ops.convert(v, "single") for v in inputs]
    streams = grid.stream_management or StreamManagement([[1]], rg.num_streams_per_tx)
    for ours, theirs in zip(kind(grid)(*inputs), LMMSEEqualizer(rg, streams)(*inputs), strict=True):
        assert error_db(ours, theirs) < -55


def test_cg_matches_dense_mmse_in_eight_steps_on_tdl_c():
    grid = paper_grid()
    bits, _, y, h, no = simulate(grid, tdl_c(), 20, bits=4, batch=12)
    demap = Demapper("maxlog", "qam", 4)
    cg, full = (
        ber(demap(*kind(grid)(y, h, 0.0, no)), bits)
        for kind in (ddsp.CGEqualizer, ddsp.FullMMSEEqualizer)
    )
    assert 4 * abs(cg - full) < 0.005


def test_the_default_step_is_safe_where_the_papers_diverges():
    grid = make_grid(8, 32, 4, max_doppler=500)
    paths = random_paths(np.random.default_rng(0), grid, count=24)
    frame = Frame(grid, paths=paths._replace(gain=np.ones_like(paths.gain), delay=paths.delay / 4))
    inputs = frame.y, frame.paths, 0.0, frame.no
    assert error_db(ddsp.IMFCEqualizer(grid, as_published=True)(*inputs)[0], frame.x) > 10
    assert error_db(ddsp.IMFCEqualizer(grid)(*inputs)[0], frame.x) < -20


def test_the_default_step_is_safe_with_guards_and_uneven_errors():
    frame = Frame(make_grid(size=32, num_guard_carriers=(3, 3)), no=1e-4)
    h_hat = frame.h[..., 3:-3]
    for err_var in (np.full(26, 0.02), np.arange(26) % 2 * 0.5):
        x_hat, _ = ddsp.IMFCEqualizer(frame.grid, num_iter=40)(frame.y, h_hat, err_var, frame.no)
        assert np.median(abs(array(x_hat) - frame.x) ** 2) < 0.1


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"y": np.ones((2, 1, 1, 16, 8), complex)}, ValueError, "num_ofdm_symbols=8, fft_size=16"),
        ({"y": np.ones((2, 1, 1, 8, 16))}, TypeError, "must be complex"),
        ({"y": np.ones((2, 2, 1, 8, 16), complex)}, ValueError, "stream_management"),
        ({"h_hat": np.ones((2, 1, 1, 8, 16), complex)}, ValueError, "h_hat has shape"),
        ({"err_var": np.ones(5)}, ValueError, "err_var has shape"),
        ({"no": np.ones(3)}, ValueError, r"no has shape \[3\]"),
        ({"no": -10}, ValueError, "-10.*not dB"),
        ({"no": float("nan")}, ValueError, "no holds nan"),
    ],
)
def test_bad_input_is_named(change, error, message):
    frame = Frame(make_grid())
    inputs = {"y": frame.y, "h_hat": frame.h, "err_var": 0.0, "no": 0.1} | change
    with pytest.raises(error, match=message):
        ddsp.IMFCEqualizer(frame.grid)(**inputs)
