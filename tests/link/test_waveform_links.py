"""The waveform as a key of a link, and as an option of one receiver."""

from dataclasses import replace

import numpy as np
import pytest

from sionna_ddsp import study
from sionna_ddsp.backend import ops
from sionna_ddsp.core import spreading
from sionna_ddsp.link import Link, LinkSettings, Receiver, ReceiverChoice
from sionna_ddsp.link.comparison import simulate
from sionna_ddsp.settings import names
from sionna_ddsp.study import plan

GRID = {"fft_size": 32, "num_ofdm_symbols": 8, "cyclic_prefix_length": 5}
SMALL = LinkSettings(**GRID, channel="tdl-d", delay_spread=30e-9, speed=30.0, pdr_db=22)


def test_links_know_the_waveforms_of_the_layers():
    assert names.WAVEFORMS == spreading.WAVEFORMS


@pytest.mark.one_framework
@pytest.mark.parametrize("waveform", ["dft-s", "otfs"])
@pytest.mark.parametrize(
    "name", ["tm+single-tap", "iterative+decoder", "perfect+decoder", "sionna-ls", "sionna-lmmse"]
)
def test_each_waveform_gets_the_payload_through_the_channel_that_ofdm_meets(waveform, name):
    coded = replace(SMALL, info_bits=130)
    result = simulate(replace(coded, waveform=waveform), ReceiverChoice(name), 20.0, 2, seed=3)
    plain = simulate(coded, ReceiverChoice("perfect+mmse"), 20.0, 2, seed=3)
    assert not result["bit_errors"].any()
    np.testing.assert_array_equal(result["channel_energy"], plain["channel_energy"])


def test_a_receivers_own_waveform_gives_what_the_key_gives():
    own = simulate(SMALL, ReceiverChoice("perfect+mmse", {"waveform": "DFT-s"}), 3.0, 4, 1)
    plain = simulate(SMALL, ReceiverChoice("perfect+mmse"), 3.0, 4, 1)
    key = simulate(replace(SMALL, waveform="dft-s"), ReceiverChoice("perfect+mmse"), 3.0, 4, 1)
    assert all((own[name] == key[name]).all() for name in key)
    assert (own["papr"] != plain["papr"]).all()


def test_without_a_pilot_spread_qpsk_has_a_constant_envelope_at_the_critical_rate():
    settings = replace(SMALL, waveform="dft-s", pdr_db=-30, pilot_shape="spread")
    result = simulate(settings, ReceiverChoice("perfect+mmse"), 3.0, 2, 1)
    assert result["papr"] == pytest.approx(1, abs=0.01)


@pytest.mark.one_framework
@pytest.mark.parametrize("dmrs", [0, 2])
def test_an_nr_slot_spreads_each_data_symbol(dmrs):
    slot = LinkSettings(frame="nr", resource_blocks=4, mcs=5, dmrs_symbols=dmrs, speed=10.0)
    link = Link(replace(slot, waveform="dft-s"), "iterative+decoder")
    outcome = link.run(2, 20.0)
    assert (ops.to_numpy(outcome.bits_hat) == ops.to_numpy(outcome.sent.bits)).all()
    if dmrs:
        data = np.delete(ops.to_numpy(outcome.sent.x), [2, 11], -2)
        symbols = ops.to_numpy(outcome.sent.symbols).reshape(data.shape)
        np.testing.assert_allclose(data, np.fft.fft(symbols, norm="ortho"), atol=1e-5)


def test_a_sweep_leaves_the_keys_of_ofdm_alone():
    keys = GRID | {"receivers": "iterative", "snr": 10}
    plain = plan.points(study.Scenario(**keys))
    swept = plan.points(study.Scenario(**keys, waveform=["ofdm", "dft-s", "otfs"]))
    assert [point.columns["waveform"] for point in swept] == ["ofdm", "dft-s", "otfs"]
    assert swept[0].key == plain[0].key and len({point.key for point in swept}) == 3


def test_a_lattice_that_cannot_be_spread_sits_those_links_out():
    with pytest.warns(UserWarning, match="skips 1 of 2 links.*subcarrier_step = 1"):
        scenario = study.Scenario(**GRID, receivers="ep+single-tap", waveform=["ofdm", "otfs"])
    assert {point.settings.waveform for point in plan.points(scenario)} == {"ofdm"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"waveform": "otsf"}, "Did you mean 'otfs'"),
        ({"receivers": {"name": "iterative", "options": {"waveform": 3}}}, "Unknown waveform 3"),
        ({"receivers": {"name": "iterative", "waveform": "otfs"}}, 'options = { waveform = "otfs"'),
        (
            {
                "waveform": ["ofdm", "otfs"],
                "receivers": {"name": "iterative", "options": {"waveform": "otfs"}},
            },
            "waveform is swept",
        ),
    ],
)
def test_a_slip_names_its_cure(keys, message):
    with pytest.raises(ValueError, match=message):
        study.Scenario(**keys)


def test_a_users_own_option_of_that_name_stays_theirs():
    seen = []
    receiver = Receiver("mine", lambda link, waveform=None: seen.append(waveform))
    link = Link(SMALL, ReceiverChoice(receiver, {"waveform": "sine"}))
    assert seen == ["sine"] and link.grid.waveform == "ofdm"
