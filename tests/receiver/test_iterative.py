import numpy as np
import pytest
from reference import *
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Constellation, Mapper
from sionna.phy.mimo import StreamManagement

import sionna_ddsp as ddsp
from experiments.survey.measures import information
from sionna_ddsp import DDPilot, ICIDetector, IterativeReceiver
from sionna_ddsp.backend import ops
from sionna_ddsp.core.constellation import SoftPoints
from sionna_ddsp.equalization.propagation import Symbols
from sionna_ddsp.receiver.calibration import estimate_shape_error


@pytest.mark.parametrize(
    ("shape", "bits", "snr_db", "loss"), [("impulse", 4, 20, 0.02), ("spread", 6, 28, 0.1)]
)
def test_it_comes_close_to_perfect_csi_on_tdl_c(shape, bits, snr_db, loss):
    grid = paper_grid(DDPilot(30, shape=shape))
    b, _, y, h, no = simulate(grid, tdl_c(), snr_db, bits, batch=3)
    llr, h_hat, err_var = IterativeReceiver(grid, bits, return_channel=True)(y, no)
    assert 0 < bits * (ber(llr, b) - ber(ICIDetector(grid, bits)(y, h, 0.0, no), b)) < loss
    assert 0.5 < ber(llr, b) / predicted_ber(llr) < 2
    assert error_db(h_hat, h) == pytest.approx(10 * np.log10(array(err_var).mean()), abs=3)


@pytest.fixture(scope="module")
def small():
    return Frame(make_grid(14, 64, 6), no=0.01, bits=4, batch=3, count=6)


def test_more_rounds_do_not_hurt(small):
    rates = [
        ber(IterativeReceiver(small.grid, 4, num_iter=n)(small.y, 0.01), small.bits)
        for n in (1, 3, 8, 14)
    ]
    assert rates[0] > rates[1] > rates[2] > rates[3] - 1e-3


def test_a_settled_frame_takes_no_more_rounds_whatever_shares_its_batch(monkeypatch):
    grid = make_grid(14, 64, 6)
    no = np.array([0.1, 0.001])  # with little noise, small moves still count
    quick, slow = (Frame(grid, no=power, bits=2, batch=1).y for power in no)
    receiver, rounds = IterativeReceiver(grid, 2, return_channel=True), []
    one_round = receiver._iteration.step
    monkeypatch.setattr(
        receiver._iteration, "step", lambda *args: rounds.append(1) or one_round(*args)
    )
    alone = receiver(quick, no[:1])
    few = len(rounds)
    together = receiver(np.concatenate([quick, slow]), no)
    assert few < len(rounds) - few < receiver.num_iter
    for ours, expected in zip(together, alone, strict=True):
        assert error_db(ours[:1], expected) < -80


@pytest.mark.one_framework
@pytest.mark.parametrize("kind", ["tiles", "two cells", "8-PSK"])
def test_frames_that_leave_a_batch_in_any_order_get_what_they_get_alone(kind):
    cells = {"num_tx": 2, "grid": {"stream_management": StreamManagement(np.eye(2), 1)}}
    grids = {"tiles": make_grid(8, 400, 40), "two cells": make_grid(14, 64, 6, **cells)}
    grid, width = grids.get(kind) or make_grid(14, 64, 6), 3 if kind == "8-PSK" else 4
    points = Constellation("custom", 3, POINTS[kind]) if width == 3 else Constellation("qam", 4)
    count, rng = grid.layout.num_rx, np.random.default_rng(0)
    n = grid.layout.num_data * width // 2
    encoder = LDPC5GEncoder(n // 2, n)
    u = ops.convert(rng.integers(0, 2, (4, count, 1, 2, n // 2)), "single")
    x = Mapper(constellation=points)(ops.reshape(encoder(u), [4, count, 1, -1]))
    paths = random_paths(rng, grid, 4, antennas=count, num_rx=count)
    no = np.array([0.03, 0.003, 0.3, 0.1])
    y = array(ddsp.ICIChannel(ddsp.PathListChannel(paths), grid)(ddsp.DDPilotMapper(grid)(x), no))
    options = {"decoder": ddsp.LayeredLDPCDecoder(encoder), "constellation": points}
    receiver = IterativeReceiver(grid, return_channel=True, num_iter=10, **options)
    together = receiver(y, no)
    for i in range(4):
        for ours, alone in zip(together, receiver(y[i : i + 1], no[i : i + 1]), strict=True):
            assert error_db(ours[i : i + 1], alone) < -50


@pytest.mark.one_framework
def test_a_noise_power_that_is_3_or_10_db_off_costs_less_than_0_2_db():
    grid = paper_grid(DDPilot(24))
    bits, _, clean, _, _ = simulate(grid, tdl_c(), 200, 4, batch=3)
    noise, receiver = normal(np.random.default_rng(1), *clean.shape), IterativeReceiver(grid, 4)

    def information_at(snr_db, error_db):
        no = 10 ** (-snr_db / 10)
        llr = receiver(array(clean) + no**0.5 * noise, no * 10 ** (error_db / 10))
        return information(llr, bits).mean()

    told_right_at_less = information_at(9.8, 0)
    assert all(information_at(10, error_db) > told_right_at_less for error_db in (-10, -3, 3, 10))


@pytest.mark.parametrize(
    ("options", "channel"),
    [
        (
            {
                "pilot": None,
                "pilot_pattern": "kronecker",
                "pilot_ofdm_symbol_indices": [2, 5, 8, 11],
            },
            {},
        ),
        ({"size": 63, "num_guard_carriers": (3, 2), "dc_null": True, "grid": {"l_min": -2}}, {}),
        ({"num_streams_per_tx": 2}, {"antennas": 3}),
        (
            {"num_tx": 2, "grid": {"stream_management": StreamManagement(np.eye(2), 1)}},
            {"antennas": 3, "num_rx": 2},
        ),
    ],
    ids=["embedded alone", "guards", "two streams", "two cells"],
)
def test_it_honours_the_grid(options, channel):
    grid = make_grid(**{"symbols": 14, "size": 64, "cp": 6, "max_doppler": 3e3} | options)
    frame = Frame(grid, no=0.01, **channel)
    llr, h_hat, _ = IterativeReceiver(grid, 2, return_channel=True, num_iter=6)(frame.y, frame.no)
    perfect = ber(ICIDetector(grid, 2, num_iter=3)(frame.y, frame.paths, 0.0, frame.no), frame.bits)
    assert ber(llr, frame.bits) < 1.5 * perfect + 2e-3
    limit = -15 if "num_rx" in channel else -25  # the other cell's data stay undecided
    assert error_db(h_hat, frame.h[..., grid.resource_grid.effective_subcarrier_ind]) < limit


def test_the_code_sharpens_the_channel_estimate():
    grid = make_grid(14, 64, 8)
    encoder = LDPC5GEncoder(800, 1780)  # two codewords and 24 spare bits
    u = np.random.default_rng(0).integers(0, 2, (3, 1, 1, 2, 800))
    bits = ops.pad(ops.reshape(encoder(ops.convert(u, "single")), [3, 1, 1, -1]), 0, 24)
    x = ddsp.DDPilotMapper(grid)(Mapper("qam", 4)(bits))
    y, h = ddsp.ICIChannel(tdl_c(), grid, True, True)(x, 0.06)
    decoder = LDPC5GDecoder(encoder)
    aided = IterativeReceiver(grid, 4, decoder, return_channel=True)
    llr, h_hat, _ = aided(y, 0.06)
    assert error_db(h_hat, h) < error_db(IterativeReceiver(grid, 4).estimate(y, 0.06)[0], h) - 2
    assert (array(decoder(ops.reshape(llr[..., :-24], [3, 1, 1, 2, -1]))) == u).all()
    assert ber(llr, bits) > 0.02  # extrinsic: the decoding itself is left to the user
    with pytest.raises(NotImplementedError, match="cannot be saved"):
        aided.get_config()


def test_a_frame_leaves_the_loop_with_its_valid_codewords(monkeypatch):
    grid, encoder = make_grid(14, 64, 8), LDPC5GEncoder(1200, 3584)
    u = np.random.default_rng(0).integers(0, 2, (2, 1, 1, 1200))
    x = ddsp.DDPilotMapper(grid)(Mapper("qam", 4)(encoder(ops.convert(u, "single"))))
    y, h = ddsp.ICIChannel(tdl_c(), grid, True, True)(x, 0.04)
    decoder, rounds = ddsp.LayeredLDPCDecoder(encoder), []
    receiver = IterativeReceiver(grid, 4, decoder)
    one_round = receiver._iteration.step
    monkeypatch.setattr(
        receiver._iteration, "step", lambda *args: rounds.append(1) or one_round(*args)
    )
    assert (array(decoder(receiver(y, 0.04))) == u).all() and len(rounds) <= 6
    # With the true channel, the code's feedback must add to what the detector finds alone.
    bits, inputs = array(encoder(ops.convert(u, "single"))), (y, h, 0.0, 0.04)
    assert ber(receiver.detect(*inputs), bits) < 0.97 * ber(ICIDetector(grid, 4)(*inputs), bits)


def test_asking_for_a_channel_that_is_already_sharp_costs_a_decoded_frame_no_round():
    grid, encoder = make_grid(14, 64, 8), LDPC5GEncoder(1200, 3584)
    u = np.random.default_rng(0).integers(0, 2, (2, 1, 1, 1200))
    x = ddsp.DDPilotMapper(grid)(Mapper("qam", 4)(encoder(ops.convert(u, "single"))))
    y, decoder = ddsp.ICIChannel(tdl_c(), grid, True)(x, 0.04), ddsp.LayeredLDPCDecoder(encoder)
    llr = IterativeReceiver(grid, 4, decoder, return_channel=True)(y)[0]
    assert error_db(llr, IterativeReceiver(grid, 4, decoder)(y)) < -60


def test_a_code_longer_than_the_frame_is_refused():
    with pytest.raises(ValueError, match=r"600 bits.*holds 256"):
        IterativeReceiver(make_grid(), 2, LDPC5GDecoder(LDPC5GEncoder(300, 600)))


POINTS = {
    "BPSK": np.array([1, -1]),
    "8-PSK": np.exp(2j * np.pi * np.array([0, 1, 3, 2, 7, 6, 4, 5]) / 8),
    "lopsided": 2 * normal(np.random.default_rng(5), 8) + 1,
}


@pytest.mark.one_framework
@pytest.mark.filterwarnings("error:IterativeReceiver")
@pytest.mark.parametrize(("name", "snr_db"), [("BPSK", 6), ("8-PSK", 14), ("lopsided", 18)])
def test_it_is_honest_on_other_constellations_and_takes_their_code(name, snr_db):
    grid, points = make_grid(14, 48, 6), POINTS[name].astype(complex)
    constellation = Constellation("custom", len(points).bit_length() - 1, points)
    n, no = 672 * constellation.num_bits_per_symbol, np.mean(abs(points) ** 2) / 10 ** (snr_db / 10)
    encoder, u = (
        LDPC5GEncoder(n // 3, n),
        np.random.default_rng(0).integers(0, 2, (4, 1, 1, n // 3)),
    )
    bits = encoder(ops.convert(u, "single"))
    x = ddsp.DDPilotMapper(grid)(Mapper(constellation=constellation)(bits))
    y, h = ddsp.ICIChannel(tdl_c(500), grid, True, True)(x, no)
    options = {"constellation": constellation, "return_channel": True}
    llr, h_hat, err_var = IterativeReceiver(grid, **options)(y, no)
    assert 0.5 < ber(llr, bits) / predicted_ber(llr) < 1.3
    assert -6 < error_db(h_hat, h) - 10 * np.log10(array(err_var).mean()) < 1
    perfect = ICIDetector(grid, constellation=constellation)(y, h, 0.0, no)
    assert ber(llr, bits) < 1.4 * ber(perfect, bits)

    decoder = ddsp.LayeredLDPCDecoder(encoder)
    aided = IterativeReceiver(grid, decoder=decoder, **options)
    llr, early, _ = aided(y, no)
    # Valid codewords end the rounds before the estimate has settled; misplaced priors ruin it.
    assert (array(decoder(llr)) == u).all() and error_db(early, h) < error_db(h_hat, h) + 1.5
    assert (array(decoder(aided.detect(y, h, 0.0, no))) == u).all()


@pytest.mark.parametrize("name", [*POINTS, "16-PSK"])
def test_the_shape_check_sees_a_lost_phase_and_nothing_else(name):
    points = POINTS.get(name, np.exp(2j * np.pi * np.arange(16) / 16)) * np.exp(0.3j)
    alphabet, rng = SoftPoints(ops.convert(points, "single")), np.random.default_rng(0)
    x = rng.choice((points - points.mean()) / points.std(), (2, 1, 32, 64))
    x[1] *= np.exp(2j * np.pi * rng.random(x[1].shape))
    z = ops.convert(x + 0.1 * normal(rng, *x.shape), "single")
    symbols = Symbols.initialize(z)._replace(z=z, precision=100 * ops.ones_like(ops.real(z)))
    right, lost = array(estimate_shape_error(symbols, 1.0, alphabet.shape, 3.0)).ravel()
    assert right == 0 and (lost == 0 if name == "16-PSK" else lost > 1)


def test_a_callback_sees_what_so_many_rounds_would_give(small):
    seen = []
    last = IterativeReceiver(small.grid, 4, num_iter=11)(small.y, 0.01, callback=seen.append)
    assert [r.number for r in seen] == [*range(1, 12)] and (
        array(seen[-1].llr) == array(last)
    ).all()
    first = IterativeReceiver(small.grid, 4, return_channel=True, num_iter=1)(small.y, 0.01)
    for ours, expected in zip(seen[0][1:4], first, strict=True):
        assert error_db(ours, expected) < -30
    assert array(seen[-1].no) == pytest.approx(np.full((3, 1, 1), 0.01), rel=0.3)


@pytest.mark.one_framework
def test_a_round_that_moves_the_phase_still_gives_llrs():
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    frame = Frame(make_grid(14, 64, 6, None, 50, **pilots), no=0.003, antennas=2)
    turn = np.exp(0.4j * np.isin(np.arange(14), range(5, 9)))[:, None]
    llr = IterativeReceiver(frame.grid, 2, num_iter=1)(frame.y * turn)
    assert ber(llr, frame.bits) < 0.01
