import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc
from sionna.phy import config
from sionna.phy.mapping import Demapper
from sionna.phy.utils import ebnodb2no, sim_ber

from sionna_ddsp import FractionalDDEstimator, ICIDetector, ThresholdEstimator
from sionna_ddsp.backend import ops
from sionna_ddsp.link import RECEIVERS, Link, LinkSettings, Receiver, ReceiverChoice, comparison
from sionna_ddsp.link.baselines.demapping import qam_demapper
from sionna_ddsp.link.comparison import draw_frame, ebno_to_snr_db, simulate
from sionna_ddsp.settings.names import CHANNELS

SMALL = LinkSettings(
    fft_size=32, num_ofdm_symbols=8, cyclic_prefix_length=5, speed=30.0, pdr_db=22, channel="paper"
)
PERFECT = ReceiverChoice("perfect+mmse")


def rate(result, errors="bit_errors", total="bits"):
    return result[errors].sum() / result[total].sum()


def test_a_flat_channel_gives_the_textbook_error_rate():
    flat = replace(SMALL, channel="hst-dps", speed=0.0)
    result = simulate(flat, PERFECT, 6.0, 40, seed=1)
    snr = 10**0.6 / (1 + 10**2.2 / 256)  # what the pilot leaves to the data
    assert rate(result) == pytest.approx(erfc(np.sqrt(snr / 2)) / 2, rel=0.08)
    assert rate(result, "predicted_errors") == pytest.approx(rate(result), rel=0.08)
    assert (result["bits_per_re"] == 2).all()


@pytest.mark.parametrize("name", RECEIVERS)
def test_every_receiver_gets_the_same_payload_through_the_same_channel(name):
    coded = replace(SMALL, channel="tdl-d", delay_spread=30e-9, info_bits=130)
    options = {"num_iter": 2} if name.startswith("iterative") else {}
    result = simulate(coded, ReceiverChoice(name, options), 20.0, 2, seed=3)
    assert not result["bit_errors"].any()
    assert (result["bits_per_re"] == 130 / 256).all()
    reference = simulate(replace(coded, info_bits=None), PERFECT, 20.0, 2, seed=3)
    np.testing.assert_array_equal(result["channel_energy"], reference["channel_energy"])


def test_embedded_pilots_cost_throughput_but_no_power_and_see_the_same_noise():
    noises = []
    for name in ("perfect+mmse", "sionna-ls"):
        link = Link(replace(SMALL, num_guard_carriers=(2, 1), dc_null=True), name)
        config.seed = 5
        x = link.frame.send(16)[-1]
        assert np.sum(abs(ops.to_numpy(x)) ** 2) / (16 * 8 * 28) == pytest.approx(1, rel=0.03)
        noises.append(ops.to_numpy(link.channel(0 * x, 1.0)[0]))
    np.testing.assert_array_equal(*noises)
    result = simulate(SMALL, ReceiverChoice("ep+single-tap"), 20.0, 1, seed=1)
    assert result["bits_per_re"] == 2 * 15 / 16


def test_a_retuned_link_gives_what_a_new_one_gives():
    first = replace(SMALL, max_doppler=1e3)
    second = replace(first, channel="tdl-a", speed=10.0, pdr_db=15, no_error_db=3)
    comparison.links.compiled.clear()
    fresh = simulate(second, PERFECT, 10.0, 2, seed=7)
    comparison.links.compiled.clear()
    simulate(first, PERFECT, 10.0, 2, seed=7)
    np.testing.assert_equal(simulate(second, PERFECT, 10.0, 2, seed=7), fresh)
    assert len(comparison.links.compiled) == 1
    assert (simulate(second, PERFECT, 10.0, 2, seed=8)["papr"] != fresh["papr"]).all()


def test_links_that_share_their_layers_do_not_change_each_other():
    first = Link(replace(SMALL, max_doppler=1e3), PERFECT)
    second = first.with_settings(replace(first.settings, channel="tdl-a", pdr_db=15))
    llrs = []
    for link in (first, second, first):
        config.seed = 4
        llrs.append(ops.to_numpy(link.run(1, 10.0).llr))
    np.testing.assert_array_equal(llrs[0], llrs[2])
    assert (llrs[0] != llrs[1]).all()


def test_the_users_generators_are_left_alone():
    draws = []
    for disturb in (False, True):
        config.seed = 11
        if disturb:
            simulate(replace(SMALL, speed=31.0), ReceiverChoice("sionna-ls"), 10.0, 1, seed=2)
        draws.append((config.seed, config.np_rng.random(), float(ops.uniform([1], "single")[0])))
    assert draws[0] == draws[1]


@pytest.mark.filterwarnings("ignore:The channel has a delay")
@pytest.mark.parametrize(
    "channel", [c for c in CHANNELS if not re.search(r"-([abde]|a10|c60|d.0)$", c)]
)
def test_every_kind_of_channel_serves_two_users_and_repeats_with_its_seed(channel):
    settings = replace(SMALL, channel=channel, num_tx=2, num_rx_ant=2, max_doppler=700.0)
    first, again = (simulate(settings, PERFECT, 10.0, 2, seed=1) for _ in range(2))
    np.testing.assert_equal(first, again)
    np.testing.assert_allclose(first["channel_energy"], 4 * 256, rtol=0.01)
    assert (first["bits_per_re"] == 4).all()


def test_sionnas_baseline_separates_two_streams():
    settings = replace(SMALL, channel="cdl-c", num_streams_per_tx=2, num_rx_ant=4)
    assert rate(simulate(settings, ReceiverChoice("sionna-lmmse"), 25.0, 2, seed=1)) < 0.02


def test_a_long_payload_is_cut_into_blocks():
    settings = replace(SMALL, fft_size=241, num_bits_per_symbol=8, info_bits=4001, speed=0.0)
    settings = replace(settings, num_ofdm_symbols=9, cyclic_prefix_length=40)
    result = simulate(settings, ReceiverChoice("perfect+ici", {"num_iter": 1}), 14.0, 1, seed=1)
    assert result["raw_bit_errors"] > 1000
    assert (result["bits"], result["bit_errors"]) == (4001, 0)


@pytest.mark.parametrize("decoder", ["layered", "sionna"])
def test_a_rate_of_one_fifth_sends_every_bit_of_the_code(decoder):
    flat = replace(SMALL, channel="hst-dps", speed=0.0, fft_size=100, num_ofdm_symbols=20)
    settings = replace(flat, info_bits=800, decoder=decoder, decoder_iterations=20)
    result = simulate(settings, ReceiverChoice("perfect+ici", {"num_iter": 1}), 0.0, 1, seed=1)
    assert result["raw_bit_errors"] > 400 and result["bit_errors"] == 0


def test_the_decoder_and_its_cap_are_settings():
    coded = replace(SMALL, channel="hst-dps", speed=0.0, info_bits=256)

    def errors(**decoder):
        return simulate(replace(coded, **decoder), PERFECT, 5.5, 4, seed=1)["bit_errors"].sum()

    assert errors(decoder="sionna", decoder_iterations=2) > errors(decoder_iterations=2) > 0
    assert errors() == 0
    soft = Link(replace(coded, decoder="sionna", decoder_iterations=2), PERFECT).soft_decoder()
    assert type(soft).__name__ == "LDPC5GDecoder" and soft.num_iter == 2


def test_the_code_in_the_loop_helps_even_the_true_channel():
    fast = replace(SMALL, channel="tdl-c", speed=400.0, num_bits_per_symbol=4, info_bits=512)
    alone, looped = (
        simulate(fast, ReceiverChoice(name), 10.0, 32, seed=1)
        for name in ("perfect+ici", "perfect+decoder")
    )
    assert looped["block_errors"].sum() < 0.85 * alone["block_errors"].sum()
    assert not looped["channel_error"].any() and looped["channel_energy"].all()


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_the_demapper_is_sionnas(bits):
    rng = np.random.default_rng(bits)
    x = ops.convert(rng.standard_normal((2, 1, 2, 9, 2)).view(complex)[..., 0], "single")
    ours, theirs = qam_demapper(bits), Demapper("app", "qam", bits)
    for no in (0.05, 10 ** rng.uniform(-3, 3, x.shape)):
        expected = ops.to_numpy(theirs(x, ops.convert(no, "single")))
        np.testing.assert_allclose(ops.to_numpy(ours(x, no)), expected, rtol=1e-3, atol=2e-3)
    assert np.isfinite(ops.to_numpy(ours(x, 0.0))).all()


@pytest.mark.parametrize(
    ("name", "kind"),
    [("tm+single-tap", ThresholdEstimator), ("fractional+imfc", FractionalDDEstimator)],
)
def test_a_published_receiver_searches_once_and_reports_its_estimators_response(
    name, kind, monkeypatch
):
    link = Link(replace(SMALL, as_published=True, speed=200.0, dc_null=True), name)
    no = ops.convert(0.01, "single")
    y, h = link.channel(link.frame.send(2).x, no)
    expected = ops.to_numpy(kind(link.grid, as_published=True)(y, no)[0])
    monkeypatch.setattr(kind, "__call__", lambda *_: pytest.fail("A second search."))
    np.testing.assert_allclose(ops.to_numpy(link.receive(y, no, h)[1]), expected, atol=1e-4)


def _nan(link):
    return lambda y, no: (ops.convert(np.full((1, 1, 1, 512), np.nan), "single"), None)


@pytest.mark.parametrize("info_bits", [None, 256])
def test_nan_from_a_receiver_is_not_counted_as_bits(info_bits):
    choice = ReceiverChoice(Receiver("broken", _nan))
    with pytest.raises(FloatingPointError, match="broken returned NaN for LLRs at 8 dB"):
        simulate(replace(SMALL, info_bits=info_bits), choice, 8.0, 1, seed=1)


def test_path_loss_in_a_file_changes_nothing(tmp_path):
    results = []
    for loss in (0, 90):
        file = tmp_path / f"{loss}.csv"
        file.write_text(f"power_db,phase_deg,delay_us,doppler_hz\n{-loss},0,0,900\n{-loss},9,1,0\n")
        results.append(simulate(replace(SMALL, channel=file), PERFECT, 8.0, 2, seed=1))
    assert results[0]["bit_errors"].all()
    np.testing.assert_allclose(*(result["predicted_errors"] for result in results), rtol=1e-3)


def _own(link, rounds=1):
    detector = ICIDetector(link.grid, link.settings.num_bits_per_symbol, num_iter=rounds)
    return lambda y, no, h: (detector(y, h, 0.0, no)[..., : 600 // rounds], None)


def test_a_users_receiver_takes_part():
    own = Receiver("own", _own, perfect_csi=True)
    found, expected = (simulate(SMALL, c, 8.0, 2, seed=1) for c in (ReceiverChoice(own), PERFECT))
    np.testing.assert_allclose(found["bit_errors"], expected["bit_errors"], atol=2)
    assert not found["channel_energy"].any()
    with pytest.raises(ValueError, match="own returned LLRs of shape"):
        simulate(SMALL, ReceiverChoice(own, {"rounds": 2}), 8.0, 2, seed=1)


def test_sim_ber_runs_a_coded_link_at_sionnas_ebno(compiled):
    settings = replace(SMALL, info_bits=256, speed=29.0)
    link = Link(settings, "perfect+mmse")
    no = float(ebnodb2no(4.0, 2, 0.5, link.resource_grid))
    assert ebno_to_snr_db(settings, 4.0) == pytest.approx(-10 * np.log10(no), abs=1e-4)
    mode = {"graph_mode": "graph"} if ops.NAME == "tensorflow" else {}
    _, bler = sim_ber(
        link, np.array([-3.0, 15.0]), batch_size=4, max_mc_iter=1, verbose=False, **mode
    )
    assert list(ops.to_numpy(bler)) == [1, 0]


def test_a_drawn_frame_comes_with_its_own_paths():
    frame = draw_frame(replace(SMALL, normalize_channel=False), 20.0, seed=2)
    gain, delay, doppler = (ops.to_numpy(x).ravel() for x in frame.paths)
    t, f = frame.grid.symbol_starts[:, None, None] + 15.5 / 960e3, frame.grid.frequencies[:, None]
    expected = np.sum(gain * np.exp(2j * np.pi * (doppler * t - f * delay)), -1)
    np.testing.assert_allclose(ops.to_numpy(frame.h_freq).squeeze(), expected, atol=5e-3)
