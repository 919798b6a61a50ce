"""Every named receiver on every kind of frame, with a covering set of the link's options."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, MMSEPICDetector

from sionna_ddsp.backend import ops
from sionna_ddsp.link import RECEIVERS, Link, LinkSettings, ReceiverChoice, baselines
from sionna_ddsp.link.baselines.idd import pic_detector

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CALM = {"speed": 10.0, "delay_spread": 100e-9, "num_rx_ant": 2}
GRID = CALM | {"fft_size": 24, "num_ofdm_symbols": 8, "cyclic_prefix_length": 3}
SLOT = CALM | {"frame": "nr", "resource_blocks": 2, "mcs": 4}
HARDWARE = {"phase_noise": True, "backoff_db": 6, "evm": 0.05, "timing_offset": -1e-7}
FRAMES = {
    "published": GRID | {"as_published": True, "num_guard_carriers": (2, 1), "dc_null": True},
    "coded": GRID | HARDWARE | {"info_bits": 100, "num_tx": 2, "blind": True, "decoder": "sionna"},
    "otfs": GRID | {"waveform": "otfs", "info_bits": 100, "interference": -15, "no_error_db": 2},
    "interferer": SLOT | {"dmrs_symbols": 2, "interferer_db": -8, "ptrs": 2, "harq": 2},
    "ports": SLOT
    | HARDWARE
    | {"num_streams_per_tx": 2, "num_rx_ant": 4, "dmrs_ports": "ascending", "dmrs_symbols": 3}
    | {"frequency_offset": 200, "interference": "-15/-15@50%", "blind": True},
    "comb": SLOT | {"dmrs_symbols": 2, "dmrs_data": True, "interferer_db": -15, "ptrs": 4},
    "superimposed": SLOT | {"dmrs_symbols": 0, "interferer_db": -15, "waveform": "dft-s"},
}
OPTIONS = {"num_iter": 6, "max_paths": 3, "step_size": 0.2, "order": "t-f"}


def accepts(name, frame):
    try:
        ReceiverChoice(name).check(LinkSettings(**FRAMES[frame]))
    except ValueError:
        return False
    return True


def signed_llrs(link, snr_db, frames=2):
    """Positive where the users' bits are right."""
    config.seed = 1
    outcome = link.run(frames, snr_db)
    signed = ops.to_numpy(outcome.llr) * (2 * ops.to_numpy(outcome.sent.coded_bits) - 1)
    return signed if link.settings.interferer_db is None else signed[:, :-1]


def information(link, snr_db, frames=4):
    signed = np.clip(signed_llrs(link, snr_db, frames), -20, 20)
    return 1 - np.mean(np.logaddexp(0, -signed)) / np.log(2)


def block_errors(settings, receiver, snr_db, frames):
    link, config.seed = Link(settings, receiver), 1
    outcome = link.run(frames, snr_db)
    return ops.to_numpy(outcome.bits_hat != outcome.sent.bits).any(-1).sum()


@pytest.mark.one_framework
@pytest.mark.parametrize(
    ("frame", "name"), [(f, name) for f in FRAMES for name in RECEIVERS if accepts(name, f)]
)
def test_a_receiver_gets_most_bits_right_and_stays_finite_at_any_snr(frame, name):
    known = inspect.signature(RECEIVERS[name].build).parameters
    options = {key: value for key, value in OPTIONS.items() if key in known and frame == "coded"}
    link = Link(LinkSettings(**FRAMES[frame]), ReceiverChoice(name, options))
    assert np.mean(signed_llrs(link, 15) > 0) > 0.7
    for snr_db in (-200, 200):
        assert np.isfinite(signed_llrs(link, snr_db, 1)).all()


def test_each_receiver_is_covered_on_several_frames_and_only_the_told_ones_need_anything():
    assert all(sum(accepts(name, frame) for frame in FRAMES) >= 3 for name in RECEIVERS)
    blind = [name for name, row in RECEIVERS.items() if not row.told(LinkSettings(blind=True))]
    assert blind == ["iterative", "iterative+decoder", "practical"]
    assert RECEIVERS["practical"].told(LinkSettings()) == ()


@pytest.mark.parametrize("name", ["sionna-ls", "sionna-lmmse", "sionna-idd"])
def test_sionnas_receivers_say_nothing_of_a_stream_that_they_cannot_hear(name):
    link = Link(LinkSettings(**SLOT, dmrs_symbols=2, interferer_db=-8), name)
    y, no = ops.convert(np.zeros((1, 1, 2, 14, 24), complex), "single"), ops.convert(0.1, "single")
    assert abs(ops.to_numpy(link.receive(y, no, None)[0])).max() < 1e-3


@pytest.mark.one_framework
@pytest.mark.parametrize("name", ["sionna-lmmse", "sionna-lmmse+ici"])
@pytest.mark.parametrize("more", [{"interference": -8}, {"evm": 0.4}], ids=str)
def test_told_receivers_count_neighbours_and_distortion_as_noise(name, more):
    link = Link(LinkSettings(**SLOT | {"num_rx_ant": 1}, dmrs_symbols=2, **more), name)
    signed = signed_llrs(link, 40, 16)
    # True LLRs predict how many of them have the wrong sign. An EVM fades with the signal, so
    # as white noise it predicts too many.
    predicted = np.mean(1 / (1 + np.exp(np.minimum(abs(signed), 40))))
    assert 0.4 < predicted / np.mean(signed < 0) < (4 if "evm" in more else 2.5)


@pytest.mark.one_framework
@pytest.mark.parametrize("name", ["sionna-ls", "sionna-lmmse", "practical"])
def test_ptrs_bring_the_channel_estimate_closer_under_phase_noise(name):
    more = {"carrier_frequency": 100e9, "speed": 0.0, "resource_blocks": 8, "phase_noise": True}
    errors = []
    for ptrs in (None, 1):
        link, config.seed = Link(LinkSettings(**SLOT | more, dmrs_symbols=1, ptrs=ptrs), name), 1
        outcome = link.run(4, 35)
        errors.append(np.mean(abs(ops.to_numpy(outcome.h_hat - outcome.h_freq)) ** 2))
    assert errors[1] < 0.7 * errors[0]


@pytest.mark.parametrize("bits", [2, 6])
def test_the_detector_of_sionna_idd_gives_what_sionnas_untouched_one_gives(bits):
    link = Link(LinkSettings(**GRID, num_tx=2, num_bits_per_symbol=bits), "sionna-lmmse")
    (sent, y, h), grid = link.draw(2, 10.0), link.resource_grid
    prior = ops.convert(4 * config.np_rng.standard_normal(sent.coded_bits.shape), "single")
    inputs = y, h, prior, ops.convert(0.01, "single"), ops.convert(0.1, "single")
    due = MMSEPICDetector(
        "bit", "app", grid, StreamManagement(np.ones((1, 2), int), 1), 1, "qam", bits
    )
    found = pic_detector(grid, bits)(*inputs)
    np.testing.assert_allclose(
        ops.to_numpy(found), ops.to_numpy(due(*inputs)), atol=2e-3, rtol=1e-3
    )


def test_the_first_round_of_sionna_idd_is_sionnas_linear_detector():
    settings = LinkSettings(**GRID, info_bits=100, num_tx=2)
    link = Link(settings, ReceiverChoice("sionna-idd", {"num_iter": 1}))
    no, streams = ops.convert(0.2, "single"), StreamManagement(np.ones((1, 2), int), 1)
    y = link.draw(2, 7.0)[1]
    inputs = y, *baselines.lmmse_estimator(link)(y, no)
    due = LinearDetector("lmmse", "bit", "app", link.resource_grid, streams, "qam", 2)
    found = baselines.DetectorWithDecoder(link, 1)(*inputs, no)
    np.testing.assert_allclose(
        ops.to_numpy(found), ops.to_numpy(due(*inputs, no + link.ici_power)), atol=0.01, rtol=0.01
    )


@pytest.mark.one_framework
@pytest.mark.parametrize(
    ("frame", "snr_db"),
    [(SLOT | {"mcs": 13, "dmrs_symbols": 2}, 7), (GRID | {"info_bits": 240}, 4)],
    ids=["nr", "grid"],
)
def test_feedback_saves_blocks_that_sionnas_linear_receiver_loses(frame, snr_db):
    settings = replace(LinkSettings(**frame), num_tx=4, num_rx_ant=4)
    linear, iterated = (
        block_errors(settings, name, snr_db, 8) for name in ("sionna-lmmse", "sionna-idd")
    )
    assert linear >= 8 and iterated <= linear / 2


@pytest.mark.one_framework
@pytest.mark.parametrize(
    "more", [{}, {"speed": 40.0, "dmrs_symbols": 3}, {"num_tx": 4, "num_rx_ant": 4}], ids=str
)
def test_practical_is_near_the_lmmse_receiver_that_is_told_everything(more):
    settings = LinkSettings(**SLOT | {"resource_blocks": 6, "mcs": 13, "dmrs_symbols": 2} | more)
    linear, practical, told = (
        information(Link(settings, name), 8) for name in ("sionna-ls", "practical", "sionna-lmmse")
    )
    assert linear + 0.02 < practical > told - 0.025
