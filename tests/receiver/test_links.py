"""Ordinary links, each beside Sionna's own receiver or the true channel on the same signal."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import *
from sionna.phy import config, nr, ofdm
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mimo import StreamManagement

import sionna_ddsp as ddsp
from experiments.survey import conditions, links, scores
from experiments.survey.faults import faults
from experiments.survey.measures import at_best_scale, information
from sionna_ddsp import ICIDetector, IterativeReceiver
from sionna_ddsp.backend import ops
from sionna_ddsp.link import Link, LinkSettings

pytestmark = pytest.mark.one_framework


def kronecker(at, size=64, cp=5, **options):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": at}
    return ofdm.ResourceGrid(14, size, 30e3, cyclic_prefix_length=cp, **pilots, **options)


def linear(rg, width, streams=None):
    streams = streams or StreamManagement(np.ones((1, rg.num_tx), int), rg.num_streams_per_tx)
    return ofdm.LinearDetector("lmmse", "bit", "app", rg, streams, "qam", width)


def sionna_llr(rg, width, y, no, streams=None):
    y, no = ops.convert(y, "single"), ops.convert(no, "single")
    return linear(rg, width, streams)(y, *ofdm.LSChannelEstimator(rg, "lin")(y, no), no)


def sent(grid, width, batch):
    bits, x = random_symbols(np.random.default_rng(0), grid, batch, width)
    return bits, array(ddsp.DDPilotMapper(grid)(x))


def users(tdl, gains):
    def model(*args):
        a, tau = zip(*(tdl(*args) for _ in gains), strict=True)
        return ops.concat([v * g for v, g in zip(a, gains, strict=True)], 3), ops.concat(tau, 2)

    model.max_doppler = 100
    return model


def lost_blocks(tx, grid, y, no, bits):
    blocks = {
        "channel_estimator": IterativeReceiver(grid, 4).estimate,
        "mimo_detector": ICIDetector(grid, 4),
    }
    no = ops.convert(no, "single")
    return (array(nr.PUSCHReceiver(tx, **blocks)(y, no)) != array(bits)).any(-1).sum()


def test_the_survey_finds_few_faults_on_small_links(monkeypatch):
    monkeypatch.setattr(links, "WORK", 6000)
    found = [faults(scores.receiver(links.draw(seed, 3000))) for seed in range(5000, 5036)]
    count = {name: sum(f[name] for f in found) for name in found[0]}
    # Small frames are the hardest, and so few of them leave room for chance.
    assert count["overconfident"] <= 1 and count["clearly behind"] == 0 and count["far"] <= 7


@pytest.mark.parametrize("seed", [20241, 20335, 20372])
def test_survey_links_with_pilots_that_nearly_alias_or_a_far_weaker_user(seed):
    assert not faults(scores.receiver(links.draw(seed)))["behind"]


@pytest.mark.parametrize("seed", [12, 108], ids=["data that lack a moment", "an overshooting step"])
def test_clean_survey_links_lose_no_frame(seed):
    frames = links.draw(seed, 24_000, conditions=conditions.BLIND)
    llr = IterativeReceiver(frames.told, frames.link.bits_per_symbol)(frames.y)
    assert information(llr, frames.bits).min() > 0.95


def test_a_pilot_with_a_sixtieth_of_the_power_delivers_most_blocks():
    settings = LinkSettings(num_bits_per_symbol=4, info_bits=8192, pdr_db=18, blind=True)
    link, config.seed = Link(settings, "iterative+decoder"), 1
    out = link.run(32, 14.0)
    assert (array(out.sent.bits) != array(out.bits_hat)).any(-1).mean() <= 0.25


@pytest.mark.parametrize(
    ("seed", "least"),
    [
        pytest.param(
            1064,
            0.82,
            marks=pytest.mark.xfail(
                reason="Regression: 0.815, against 0.828 in 0.3.0. The CG tolerance of "
                "data_solver ends the channel's update early on correlated antennas.",
                raises=AssertionError,
                strict=True,
            ),
        ),
        (1281, 0.9),
        (1053, 0.7),
        (1415, 0.9),
    ],
    ids=[
        "an error that all antennas share",
        "a weak user's pilots under a strong one's ICI",
        "ICI that looks like interference",
        "an interferer that takes many fits",
    ],
)
def test_hard_survey_links_keep_their_information(seed, least):
    frames = links.draw(seed, 24_000, conditions=conditions.draw if seed % 3 else conditions.BLIND)
    llr = IterativeReceiver(frames.told, frames.link.bits_per_symbol)(frames.y, frames.hint)
    assert information(llr, frames.bits).mean() > least


def test_one_noise_power_for_antennas_60_db_apart_is_set_aside():
    assert not faults(scores.receiver(links.draw(139, 24_000, conditions=conditions.draw)))["far"]


def test_no_weak_path_of_the_papers_channel_is_taken_for_noise():
    settings, found = LinkSettings(channel="paper", num_bits_per_symbol=4, blind=True), []
    for receiver in "iterative", "perfect+ici":
        link, config.seed = Link(settings, receiver), 100
        out = link.run(16, 20.0)
        found.append(information(out.llr, array(out.sent.coded_bits)))
    assert (found[0] > found[1] - 0.05).all()


def test_the_fit_does_not_drift_where_no_symbol_can_be_decided():
    slot = {"frame": "nr", "resource_blocks": 25, "subcarrier_spacing": 15e3, "mcs": 2}
    fading = {"channel": "tdl-b100", "doppler": 400.0, "normalize_channel": False}
    link = Link(LinkSettings(**slot, **fading, num_streams_per_tx=2, num_rx_ant=2), "iterative")
    config.seed = 2
    grid, no, frames = link.grid, 4.0, link.frame.send(8)
    y, bits = link.channel(frames.x, no)[0], array(frames.coded_bits)
    few, many = (information(IterativeReceiver(grid, 2, num_iter=n)(y, no), bits) for n in (2, 48))
    assert many.mean() > few.mean() - 0.006


def test_the_surveys_information_is_the_capacity_of_a_binary_channel():
    bits = np.zeros((1, 1, 1, 100), int)
    llr = np.where(np.arange(100) < 11, 1.0, -1.0) * np.log(89 / 11) + 0 * bits
    assert information(llr, bits) == pytest.approx(0.5, abs=1e-3)
    assert information(8 * llr, bits) < 0 < at_best_scale(8 * llr, bits) - 0.499


def test_sionnas_default_slot_with_one_dmrs_symbol():
    tx, no = nr.PUSCHTransmitter(nr.PUSCHConfig()), 10**-1.5
    grid = ddsp.DDGrid(tx.resource_grid, max_doppler=10)
    x, bits = tx(8)
    tdl = TDL("C", 100e-9, 3.5e9, min_speed=3 / 3.6, num_rx_ant=2)
    y, h = ddsp.ICIChannel(tdl, grid, True, True)(x, no)
    assert lost_blocks(tx, grid, y, no, bits) == 0
    for layer in (IterativeReceiver(grid, 4).estimate, ddsp.FractionalDDEstimator(grid)):
        h_hat, err_var = (array(v)[..., -1, :] for v in layer(y, no))
        error = np.mean(abs(h_hat - array(h)[..., -1, :]) ** 2)
        assert error < min(2 * err_var.mean(), 0.03)


def test_eight_layers_that_only_cover_codes_tell_apart():
    configs = [nr.PUSCHConfig() for _ in range(4)]
    for i, c in enumerate(configs):
        c.carrier.n_size_grid, c.num_antenna_ports, c.num_layers = 2, 2, 2
        c.dmrs.config_type, c.dmrs.length, c.dmrs.additional_position = 2, 2, 1
        c.dmrs.num_cdm_groups_without_data, c.dmrs.dmrs_port_set = 3, [2 * i, 2 * i + 1]
    tx, no = nr.PUSCHTransmitter(configs), 10**-1.5
    grid = ddsp.DDGrid(tx.resource_grid, max_doppler=10)
    tdl = TDL("C", 100e-9, 3.5e9, min_speed=3 / 3.6, num_rx_ant=16, num_tx_ant=2)
    x, bits = tx(2)
    y = ddsp.ICIChannel(users(tdl, [1] * 4), grid, True)(x, no)
    assert lost_blocks(tx, grid, y, no, bits) == 0


@pytest.mark.parametrize(("blocks", "khz", "shift"), [(4, 30, 3334), (4, 15, 1740), (25, 15, 1740)])
def test_a_train_whose_doppler_nearly_aliases_on_the_dmrs(blocks, khz, shift):
    c = nr.PUSCHConfig()
    c.carrier.subcarrier_spacing, c.carrier.n_size_grid = khz, blocks
    c.dmrs.additional_position, c.tb.mcs_index = 2, 16
    tx, no = nr.PUSCHTransmitter(c), 10**-0.8
    grid = ddsp.DDGrid(tx.resource_grid, max_doppler=shift)
    doppler = shift * np.array([1.0, -1.0]).reshape(2, 1, 1, 1)
    gain = np.array([[1, 1j], [-1j, 1]]).reshape(2, 1, 2, 1, 1, 1)
    x, bits = tx(4)
    y = ddsp.ICIChannel(ddsp.PathListChannel(ddsp.Paths(gain, 0 * doppler, doppler)), grid)(x, no)
    assert lost_blocks(tx, grid, y, no, bits) == 0


@pytest.mark.parametrize("gap_db", [30, 40])
def test_a_weak_user_beside_a_strong_one(gap_db):
    rg = kronecker([2, 11], num_tx=2)
    grid, tdl = ddsp.DDGrid(rg, max_doppler=35), TDL("A", 1e-7, 3.5e9, min_speed=3.0, num_rx_ant=4)
    bits, x = sent(grid, 4, 6)
    y = ddsp.ICIChannel(users(tdl, [1, 10 ** (gap_db / 20)]), grid)(x, 0.03)
    ours, theirs = IterativeReceiver(grid, 4)(y, 0.03), sionna_llr(rg, 4, y, 0.03)
    assert ber(ours[:, 0], bits[:, 0]) < 0.5 * ber(theirs[:, 0], bits[:, 0])


def frozen_channel(grid, batch, **antennas):
    """A channel that repeats one draw, and its response as [batch, N, M, rx_ant, tx_ant]."""
    rng, shape = np.random.default_rng(1), (batch, 1, 1, 6)
    gain = normal(rng, batch, 1, antennas["rx"], 1, antennas["tx"], 6) / 6**0.5
    doppler = grid.max_doppler * np.cos(rng.uniform(0, np.pi, shape))
    model = ddsp.PathListChannel(ddsp.Paths(gain, rng.uniform(0, 4e-7, shape), doppler))
    channel = ddsp.ICIChannel(model, grid, return_channel=True)
    h = array(channel(np.zeros((batch, 1, antennas["tx"], 14, grid.fft_size), complex))[1])
    return channel, h[:, 0, :, 0].transpose(0, 3, 4, 1, 2)


def test_a_precoded_downlink_whose_response_has_negative_delays():
    rg, streams = kronecker([2, 11], num_streams_per_tx=2), StreamManagement(np.ones((1, 1)), 2)
    grid = ddsp.DDGrid(rg, max_doppler=500, stream_management=streams)
    (channel, h), (bits, x) = frozen_channel(grid, 4, rx=2, tx=4), sent(grid, 4, 4)
    beams = np.linalg.pinv(h)
    beams /= np.linalg.norm(beams, axis=-2, keepdims=True)
    y, _ = channel(np.einsum("bnmts,bsnm->btnm", beams, x[:, 0])[:, None], 0.02)
    assert ber(IterativeReceiver(grid, 4)(y, 0.02), bits) < ber(sionna_llr(rg, 4, y, 0.02), bits)


@pytest.mark.parametrize("kind", ["jumping precoder", "nearest neighbour", "no ICI"])
def test_the_detector_drops_ici_that_the_frame_does_not_show(kind):
    rg, no = kronecker([2, 7, 11], num_streams_per_tx=2), ops.convert(10**-2.6, "single")
    grid = ddsp.DDGrid(rg, max_doppler=600 if kind == "nearest neighbour" else 3000)
    (channel, h), (bits, x) = frozen_channel(grid, 4, rx=4, tx=2), sent(grid, 6, 4)
    rng = np.random.default_rng(2)
    turn = np.exp(2j * np.pi * rng.random((14, 1)) * (kind == "jumping precoder"))
    h_hat, err_var = ops.convert(h.transpose(0, 3, 4, 1, 2)[:, None, :, None] * turn, "single"), 0
    y = channel(x * turn, no)[0]
    if kind == "no ICI":
        y = np.sum(array(h_hat) * x[:, None, None], (3, 4)) + 0.05 * normal(rng, *y.shape)
    if kind == "nearest neighbour":
        h_hat, err_var = ofdm.LSChannelEstimator(rg, "nn")(y, no)
    inputs = ops.convert(y, "single"), h_hat, ops.convert(err_var, "single"), no
    ours, theirs = (information(d(*inputs), bits) for d in (ICIDetector(grid, 6), linear(rg, 6)))
    assert ours.mean() > theirs.mean() - 0.001


def test_sionnas_default_grid_without_a_prefix():
    rg, no = kronecker([2, 11], 128, cp=0), ops.convert(0.003, "single")
    grid = ddsp.DDGrid(rg, max_doppler=120)
    bits, x = sent(grid, 4, 4)
    channel = OFDMChannel(TDL("C", 300e-9, 3.5e9, min_speed=10.0), rg, normalize_channel=True)
    y = channel(ops.convert(x, "single"), no)
    assert ber(IterativeReceiver(grid, 4)(y, no), bits) < ber(sionna_llr(rg, 4, y, no), bits)


@pytest.mark.parametrize(("pilots", "width"), [(None, 4), ([2], 6), ([2, 11], 2)])
@pytest.mark.parametrize(("offset", "delay"), [(2500, 1e-6), (0, 5e-6), (0, 1e-6)])
def test_a_shift_beyond_the_hint_is_followed_and_a_path_beyond_the_window_gets_one_warning(
    pilots, width, offset, delay
):
    rg = kronecker(pilots, cp=12) if pilots else make_grid(14, 64, 12).resource_grid
    pilot = None if pilots else ddsp.DDPilot(shape="spread")
    grid = ddsp.DDGrid(rg, pilot=pilot, max_doppler=100, max_delay=1e-6)
    paths = ddsp.Paths(np.array([0.8, 0.6j]), np.array([0, delay]), offset + np.array([-80.0, 60]))
    paths = ddsp.Paths(*map(array, ddsp.PathListChannel(paths).draw_paths(4)))
    frame = Frame(grid, 0.003, width, 4, paths=paths)
    receiver = IterativeReceiver(grid, width, return_channel=True)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        llr, h_hat, err_var = receiver(frame.y, frame.no)
        receiver(frame.y, frame.no)
    texts = [str(w.message) for w in said if "IterativeReceiver" in str(w.message)]
    assert ["max_delay=1e-06 s" in text for text in texts] == [True] * (delay > 1e-6)
    assert delay > 1e-6 or information(llr, frame.bits).mean() > 0.85
    assert (at_best_scale(llr, frame.bits) - information(llr, frame.bits)).mean() < 0.02
    assert np.mean(abs(array(h_hat) - frame.h) ** 2) < 3.2 * array(err_var).mean()


def test_pilots_that_two_streams_share_get_a_warning():
    rg = kronecker([2, 11], num_tx=2)
    mask, pilots = array(rg.pilot_pattern.mask), array(rg.pilot_pattern.pilots)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        IterativeReceiver(ddsp.DDGrid(rg, max_doppler=100), 2)
    # A phase ramp is no more than a delay.
    pilots = np.stack([pilots[0], pilots[0] * np.exp(-2j * np.pi * 3 * np.arange(128) / 64)])
    rg.pilot_pattern = ofdm.PilotPattern(mask, pilots.astype(np.complex64))
    with pytest.warns(UserWarning, match="cannot tell streams 0 and 1 apart"):
        IterativeReceiver(ddsp.DDGrid(rg, max_doppler=100), 2)


def test_256_qam_has_no_floor():
    grid = paper_grid()
    b, _, y, h, no = simulate(grid, tdl_c(), 40, 8, batch=3)
    true = ber(ICIDetector(grid, 8)(y, h, 0.0, no), b)
    assert 8 * (ber(IterativeReceiver(grid, 8)(y, no), b) - true) < 0.05


def test_paths_beyond_the_prefix_are_estimated_and_their_interference_counted():
    grid = paper_grid(grid={"max_delay": 8.7e-6})
    b, _, y, h, no = simulate(grid, TDL("C", 1e-6, 5.9e9, min_speed=1000 / 3.6), 25, 4)
    ours, true = IterativeReceiver(grid, 4)(y, no), ICIDetector(grid, 4)(y, h, 0.0, no)
    assert ber(ours, b) < 1.5 * ber(true, b)
    assert all(0.6 < ber(llr, b) / predicted_ber(llr) < 1.3 for llr in (ours, true))


@settings(max_examples=12)
@given(
    symbols=st.integers(2, 9),
    size=st.integers(8, 24),
    streams=st.integers(1, 2),
    antennas=st.integers(1, 3),
    max_doppler=st.sampled_from([0, 1, 500, 1.2e4]),
    no=st.sampled_from([0, 1e-9, 0.01, 1e3]),
    pilot=st.sampled_from([None, PILOT]),
)
def test_any_small_link_gives_finite_output(
    symbols, size, streams, antennas, max_doppler, no, pilot
):
    pilots = {} if pilot else {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
    grid = make_grid(symbols, size * streams, 2, pilot, max_doppler, num_tx=streams, **pilots)
    frame = Frame(grid, no, antennas=antennas)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        llr, h_hat, err_var = IterativeReceiver(grid, 2, return_channel=True)(frame.y, no)
    assert all(np.isfinite(array(v)).all() for v in (llr, h_hat, err_var))
    assert (array(err_var) > 0).all()


def test_valid_codewords_seldom_leave_llrs_that_do_not_decode():
    slot = {"frame": "nr", "resource_blocks": 6, "dmrs_symbols": 4, "mcs": 22, "num_rx_ant": 2}
    settings = LinkSettings(**slot, speed=500 / 3.6, delay_spread=1e-7, blind=True)
    link = Link(settings, "iterative+decoder")
    config.seed = 1
    out = link.run(512, 18.0)  # 6 dB above the waterfall
    assert (array(out.bits_hat) != array(out.sent.bits)).any(-1).sum() <= 2
