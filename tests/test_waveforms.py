"""OTFS and DFT-s-OFDM, against the textbook's matrices."""

import numpy as np
import pytest
from contract_cases import LAYERS, contract_grid, flatten, make_layer, make_values
from hypothesis import given
from hypothesis import strategies as st
from reference import *
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Constellation
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, PilotPattern

import sionna_ddsp as ddsp
from sionna_ddsp.equalization import propagation

SPREAD = "dft-s", "otfs"
spread = pytest.mark.parametrize("waveform", SPREAD)
GAPS = {
    "num_guard_carriers": (2, 1),
    "dc_null": True,
    "pilot_pattern": "kronecker",
    "pilot_ofdm_symbol_indices": [1, 5],
}


def grid_of(waveform, *args, **options):
    return make_grid(*args, **options | {"grid": options.get("grid", {}) | {"waveform": waveform}})


def transform(waveform, symbols, carriers):
    """The ISFFT, or the transform precoding of TS 38.211, on data that run along delay first."""
    n, m = np.arange(symbols), np.arange(carriers)
    along_time = np.exp(2j * np.pi * np.outer(n, n) / symbols) / np.sqrt(symbols)
    along_frequency = np.exp(-2j * np.pi * np.outer(m, m) / carriers) / np.sqrt(carriers)
    return np.kron(along_time if waveform == "otfs" else np.eye(symbols), along_frequency)


def dense_mmse(frame, waveform):
    """The unbiased MMSE estimate and its variance, with one gain for each block."""
    symbols, size = frame.y.shape[-2:]
    h = np.einsum("naisj,nk->aniskj", frame.dense[0, 0], np.eye(symbols))
    streams = h.shape[3]
    a = h.reshape(frame.y[0].size, -1) @ np.kron(
        np.eye(streams), transform(waveform, symbols, size)
    )
    w = np.linalg.solve(a.conj().T @ a + frame.no * np.eye(a.shape[1]), a.conj().T)
    block = size if waveform == "dft-s" else symbols * size
    gain = np.diag(w @ a).real.reshape(-1, block).mean(1).repeat(block)
    return (v.reshape(frame.x.shape) for v in (w @ frame.y.ravel() / gain, 1 / gain - 1))


@given(
    waveform=st.sampled_from(SPREAD),
    size=st.integers(9, 21),
    guards=st.tuples(st.integers(0, 2), st.integers(0, 2)),
    dc_null=st.booleans(),
    pilots=st.sets(st.integers(0, 6), max_size=3),
    pilot=st.sampled_from([None, PILOT]),
)
def test_the_mapper_is_that_of_ofdm_behind_the_transform(
    waveform, size, guards, dc_null, pilots, pilot
):
    rg = {"num_guard_carriers": guards, "dc_null": dc_null}
    if pilots:
        rg |= {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": sorted(pilots)}
    plain = make_grid(7, size, pilot=pilot, **rg)
    grid = ddsp.DDGrid(plain.resource_grid, pilot=pilot, max_doppler=DOPPLER, waveform=waveform)
    _, x = random_symbols(np.random.default_rng(0), grid)
    u = transform(waveform, 7 - len(pilots), size - sum(guards) - dc_null)
    assert error_db(ddsp.DDPilotMapper(grid)(x), ddsp.DDPilotMapper(plain)(x @ u.T)) < -110


def test_a_path_on_whole_bins_shifts_the_delay_doppler_symbols():
    grid, delay, doppler = grid_of("otfs", pilot=None, max_doppler=7e3), 3, 2
    one = np.ones((1, 1, 1, 1))
    paths = ddsp.Paths(
        one[None, None] + 0j, one * delay * grid.delay_bin, one * doppler * grid.doppler_bin
    )
    frame = Frame(grid, no=0, batch=1, paths=paths)
    received = transform("otfs", 8, 16).conj().T @ frame.y.ravel()
    # The Doppler phase of each delay's own instant, and a sign from the centred subcarriers.
    phase = (-1) ** delay * np.exp(2j * np.pi * doppler * (3 + np.arange(16)) / (8 * 19))
    expected = phase * np.roll(frame.x.reshape(8, 16), (doppler, delay), (0, 1))
    assert error_db(received.reshape(8, 16), expected) < -200


@spread
@pytest.mark.parametrize("streams", [1, 2])
def test_the_equalizers_and_the_first_round_are_the_dense_mmse(waveform, streams, monkeypatch):
    grid = grid_of(waveform, 6, pilot=None, max_doppler=3e3, num_tx=streams)
    frame = Frame(grid, no=0.2, batch=1, antennas=streams)
    x_hat, no_eff = dense_mmse(frame, waveform)
    inputs = frame.y, frame.paths, 0.0, frame.no
    for layer, db in (
        (ddsp.FullMMSEEqualizer(grid, precision="double"), -60),
        (ddsp.CGEqualizer(grid, num_iter=20), -30),  # its variance comes from a band of H^H H
    ):
        ours = layer(*inputs)
        assert error_db(ours[0], x_hat) < db and error_db(ours[1], no_eff) < db
    llr = -np.sqrt(8) * np.stack([x_hat.real, x_hat.imag], -1) / no_eff[..., None]
    # No LLR is lowered for the misfit of its neighbours.
    monkeypatch.setattr(propagation, "calibrate_precision", lambda found, *_: found.precision)
    first = ddsp.ICIDetector(grid, 2, num_iter=1)(*inputs)
    assert error_db(array(first).reshape(llr.shape), llr) < -30


@spread
def test_sionnas_equalizer_and_the_despreader_are_the_dense_mmse(waveform):
    grid = grid_of(waveform, 6, pilot=None, max_doppler=0, num_tx=2)
    frame = Frame(grid, no=0.2, batch=1, antennas=2)
    y, h, zero, no = (ops.convert(v, "single") for v in (frame.y, frame.h, 0.0, frame.no))
    equalizer = LMMSEEqualizer(grid.resource_grid, StreamManagement(np.ones((1, 2), int), 1))
    found = ddsp.Despreader(grid)(*equalizer(y, h, zero, no))
    for ours, expected in zip(found, dense_mmse(frame, waveform), strict=True):
        assert error_db(ours, expected) < -90


def test_the_despreader_leaves_ofdm_alone_and_checks_its_input():
    layer, x = ddsp.Despreader(make_grid()), normal(np.random.default_rng(0), 2, 1, 1, 128)
    x_hat, no_eff = layer(x, 0.25)
    assert error_db(x_hat, x) < -120 and (array(no_eff) == np.full(x.shape, 0.25)).all()
    with pytest.raises(ValueError, match="no_eff holds -3"):
        layer(x, -3.0)
    with pytest.raises(ValueError, match="num_data_symbols=128"):
        layer(x[..., :100], 0.1)


@pytest.mark.one_framework
@spread
@pytest.mark.parametrize("name", ["SingleTap", "IMFC", "CG", "FullMMSE"])
def test_the_equalizers_give_their_true_variance(waveform, name):
    frame = Frame(grid_of(waveform, 8, 32, num_tx=2, **GAPS), no=0.05, batch=8, antennas=3)
    layer = getattr(ddsp, f"{name}Equalizer")(frame.grid)
    x_hat, no_eff = map(array, layer(frame.y, frame.paths, 0.0, frame.no))
    assert np.mean(abs(x_hat - frame.x) ** 2 / no_eff) == pytest.approx(1, abs=0.15)
    assert error_db(x_hat, frame.x) < -8


@spread
def test_the_papers_equalizer_despreads_too(waveform):
    frame = Frame(grid_of(waveform), no=1e-3, antennas=2)
    layer = ddsp.FullMMSEEqualizer(frame.grid, as_published=True)
    assert error_db(layer(frame.y, frame.paths, 0.0, frame.no)[0], frame.x) < -25


@spread
def test_an_estimator_that_is_told_the_data_spreads_them(waveform):
    frame = Frame(grid_of(waveform), no=1e-3, count=1)
    h_hat, _ = ddsp.FractionalDDEstimator(frame.grid)(frame.y, frame.no, frame.x)
    assert error_db(h_hat, frame.h) < -25


@pytest.mark.one_framework
def test_otfs_collects_the_diversity_that_ofdm_leaves():
    found = {}
    for waveform in ("ofdm", *SPREAD):
        grid = grid_of(waveform, 32, 128, 19, None)
        bits, _, y, h, no = simulate(grid, tdl_c(), 10, batch=8)
        llr = ddsp.ICIDetector(grid, 2)(y, h, 0.0, no)
        found[waveform] = ber(llr, bits)
        assert found[waveform] - 1e-3 < predicted_ber(llr) < 1.25 * found[waveform] + 5e-3
    assert found["otfs"] < 2e-3 and found["dft-s"] < 0.7 * found["ofdm"]


@pytest.mark.one_framework
@spread
def test_symbols_that_a_late_path_misses_get_small_llrs(waveform):
    grid = grid_of(waveform, 8, 64, 4, None, 0, grid={"max_delay": 8e-6})
    one = np.ones((1, 1, 1, 1))
    path = ddsp.PathListChannel(
        ddsp.Paths(one[None, None] + 0j, 10 * grid.delay_bin * one, 0 * one)
    )
    bits, _, y, h, no = simulate(grid, path, 20)
    llr = ddsp.ICIDetector(grid, 2)(y, h, 0.0, no)
    wrong = ((array(llr) > 0) != bits).reshape(-1, 64, 2)
    assert (np.flatnonzero(wrong.any((0, 2))) == np.arange(54, 60)).all()
    assert abs(array(llr)).reshape(wrong.shape)[wrong].mean() < 2


@pytest.mark.one_framework
@spread
def test_errors_that_alike_streams_confirm_get_no_large_llrs(waveform):
    grid, one = grid_of(waveform, 8, 32, 3, None, 0, num_tx=2), np.ones((1, 1, 2, 1))
    gain = np.array([[1, 1], [1, np.exp(0.6j)]]).reshape(1, 1, 2, 2, 1, 1)
    channel = ddsp.PathListChannel(ddsp.Paths(gain, 0 * one, 0 * one))
    bits, _, y, h, no = simulate(grid, channel, 22, bits=4, batch=8)
    llr = array(ddsp.ICIDetector(grid, 4, num_iter=12)(y, h, 0.0, no))
    wrong = (llr > 0) != bits
    assert wrong.sum() > 30 and abs(llr[wrong]).mean() < 10


@spread
def test_each_receiver_detects_its_own_stream(waveform):
    streams = {"stream_management": StreamManagement(np.eye(2, dtype=int), 1)}
    grid = grid_of(waveform, num_tx=2, max_doppler=1e3, grid=streams, **GAPS)
    frame = Frame(grid, no=0.005, antennas=3, num_rx=2)
    assert ber(ddsp.ICIDetector(grid, 2)(frame.y, frame.h, 0.0, frame.no), frame.bits) == 0
    assert ber(ddsp.IterativeReceiver(grid, 2)(frame.y, frame.no), frame.bits) < 0.005


@pytest.mark.one_framework
@spread
def test_priors_help_and_are_left_out_of_the_result(waveform):
    frame = Frame(grid_of(waveform, 8, 64, 8), no=0.15, bits=4, batch=4)
    rng, inputs = np.random.default_rng(1), (frame.y, frame.paths, 0.0, frame.no)
    prior = 4 * (2 * frame.bits - 1) + np.sqrt(8) * rng.normal(size=frame.bits.shape)
    detector = ddsp.ICIDetector(frame.grid, 4)
    llr = array(detector(*inputs, prior=prior))
    assert ber(llr, frame.bits) < 0.9 * ber(detector(*inputs), frame.bits)
    assert predicted_ber(llr) == pytest.approx(ber(llr, frame.bits), rel=0.15)
    signs = 2 * frame.bits.ravel() - 1
    assert abs(np.corrcoef(signs * llr.ravel(), signs * prior.ravel())[0, 1]) < 0.05


@spread
def test_a_constellation_with_a_mean_is_detected(waveform):
    points = np.array([0, 1, 1j, 1.5 + 1.5j], np.complex64)
    grid, rng = grid_of(waveform, **GAPS), np.random.default_rng(0)
    index = rng.integers(0, 4, (2, 1, 1, grid.layout.num_data))
    paths = random_paths(rng, grid, antennas=2)
    y = through(dense(grid, paths), ddsp.DDPilotMapper(grid)(points[index]))
    constellation = Constellation("custom", 2, points, normalize=False)
    detector = ddsp.ICIDetector(grid, constellation=constellation, output="symbol", hard_out=True)
    assert (array(detector(y, paths, 0.0, 1e-3)) == index).all()


@pytest.mark.one_framework
@pytest.mark.parametrize(("waveform", "snr_db"), [("dft-s", 10.8), ("otfs", 11.5)])
def test_the_code_in_the_loop_decodes_what_fails_without_it(waveform, snr_db):
    grid = grid_of(waveform, 16, 64, 9, ddsp.DDPilot(shape="spread"))
    encoder, rng = LDPC5GEncoder(2048, 4096, 4), np.random.default_rng(0)
    decoder, message = ddsp.LayeredLDPCDecoder(encoder), rng.integers(0, 2, (6, 1, 1, 2048))
    word = array(encoder(ops.convert(message, "single"))).astype(int)
    x = np.asarray(qam(4))[word.reshape(6, 1, 1, -1, 4) @ [8, 4, 2, 1]]
    no = 10 ** (-snr_db / 10)
    y = ddsp.ICIChannel(tdl_c(), grid, True)(ddsp.DDPilotMapper(grid)(x), no)
    lost = [
        (array(decoder(ddsp.IterativeReceiver(grid, 4, code)(y, no))) != message).any(-1).sum()
        for code in (decoder, None)
    ]
    assert lost[0] == 0 and lost[1] >= 2


@spread
@pytest.mark.parametrize("name", ["ICIDetector", "IterativeReceiver"])
def test_frames_stay_apart_and_zeros_and_gradients_stay_finite(waveform, name):
    grid = contract_grid(waveform=waveform)
    layer, values = make_layer(name, grid), make_values(grid)
    inputs = [ops.convert(values[key], "single") for key in LAYERS[name][1]]
    alone = flatten(layer(*(v[1:2] for v in inputs)))[0]
    assert error_db(alone, flatten(layer(*inputs))[0][1:2]) < -70
    assert all(np.isfinite(array(v)).all() for v in flatten(layer(*(0 * v for v in inputs))))

    def loss():
        return ops.sum(ops.reshape(flatten(layer(*inputs))[0], [-1]), 0)

    slope = array(ops.value_and_grad(loss, inputs[:1])[1][0])
    assert np.isfinite(slope).all() and slope.any()


def test_a_pattern_that_cannot_be_spread_is_refused():
    mask = np.zeros((1, 1, 8, 16), np.int32)
    mask[..., 3, ::4] = 1
    pattern = PilotPattern(mask, np.ones((1, 1, 4), np.complex64))
    with pytest.raises(ValueError, match=r"'dft-s' spreads whole.*symbol 3 has both.*kronecker"):
        grid_of("dft-s", pilot_pattern=pattern)
    with pytest.raises(ValueError, match="'OTFS' is unknown: use 'ofdm', 'dft-s' or 'otfs'"):
        grid_of("OTFS")
