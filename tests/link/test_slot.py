"""Links whose frame is an NR slot."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from sionna.phy import config, nr, ofdm

from sionna_ddsp.backend import ops
from sionna_ddsp.link import RECEIVERS, Link, LinkSettings, ReceiverChoice
from sionna_ddsp.link.comparison import simulate
from sionna_ddsp.link.frames.nr import NRFrame

SLOT = LinkSettings(frame="nr", resource_blocks=2, mcs=9, channel="tdl-a30", doppler=50.0)
FLAT = replace(SLOT, channel="hst-dps", doppler=0.0)
PERFECT = ReceiverChoice("perfect+ici", {"num_iter": 1})
once = pytest.mark.skipif(ops.NAME != "torch", reason="the same code, and slow to compile")


def on_torch(*values):
    return pytest.param(*values, marks=once)


@pytest.mark.parametrize(
    ("blocks", "table", "mcs", "users", "layers", "dmrs"),
    [
        (2, 1, 16, 2, 2, 2),
        on_torch(3, 1, 4, 1, 1, 1),
        on_torch(13, 2, 22, 1, 4, 3),  # five code blocks of unequal length
        on_torch(2, 1, 20, 2, 4, 4),
    ],
)
def test_the_grid_is_that_of_sionnas_transmitter(blocks, table, mcs, users, layers, dmrs):
    s = replace(SLOT, resource_blocks=blocks, mcs_table=table, mcs=mcs, dmrs_symbols=dmrs)
    frame = NRFrame(replace(s, num_tx=users, num_streams_per_tx=layers), RECEIVERS["iterative"])
    configs = []
    for user in range(users):
        pusch = nr.PUSCHConfig(num_layers=layers, num_antenna_ports=layers, n_rnti=user + 1)
        pusch.carrier.n_size_grid, pusch.carrier.subcarrier_spacing = blocks, 30
        pusch.carrier.slot_number = 1
        pusch.tb.mcs_table, pusch.tb.mcs_index = table, mcs
        pusch.dmrs.length = 1 if users * layers <= 4 else 2
        pusch.dmrs.additional_position = dmrs // pusch.dmrs.length - 1
        pusch.dmrs.dmrs_port_set = [0, 2, 1, 3, 4, 6, 5, 7][user * layers :][:layers]
        configs.append(pusch)
    theirs, sent = nr.PUSCHTransmitter(configs, return_bits=False), frame.send(2)
    expected = ops.to_numpy(theirs(sent.bits[:, :, 0]))
    np.testing.assert_allclose(ops.to_numpy(sent.x), expected, atol=1e-6)
    assert frame.grid.cp_length == theirs.resource_grid.cyclic_prefix_length


@pytest.mark.parametrize(("layers", "dmrs"), [(2, 2), on_torch(1, 1), on_torch(1, 4)])
def test_a_slot_with_data_beside_its_dmrs_is_that_of_sionnas_transmitter(layers, dmrs):
    s = replace(SLOT, num_streams_per_tx=layers, dmrs_symbols=dmrs, dmrs_data=True, mcs=4)
    pusch = nr.PUSCHConfig(num_layers=layers, num_antenna_ports=layers)
    pusch.carrier.n_size_grid, pusch.carrier.subcarrier_spacing = 2, 30
    pusch.carrier.slot_number, pusch.tb.mcs_index = 1, 4
    pusch.dmrs.additional_position, pusch.dmrs.num_cdm_groups_without_data = dmrs - 1, 1
    sent = NRFrame(s, RECEIVERS["iterative"]).send(2)
    expected = nr.PUSCHTransmitter(pusch, return_bits=False)(sent.bits[:, :, 0])
    np.testing.assert_allclose(ops.to_numpy(sent.x), ops.to_numpy(expected), atol=1e-6)


def test_one_comb_is_refused_for_three_layers():
    with pytest.raises(ValueError, match="serves two layers, not 3"):
        replace(SLOT, num_streams_per_tx=3, num_rx_ant=4, dmrs_data=True)


@once
@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize(
    "name", ["iterative", "practical", "sionna-ls", "sionna-lmmse", "sionna-idd"]
)
def test_data_beside_the_dmrs_arrive_and_cost_the_estimate_its_boost(name, layers):
    s = replace(SLOT, resource_blocks=4, mcs=4, num_rx_ant=4, num_streams_per_tx=layers)
    errors = []
    for shared in False, True:
        link = replace(s, dmrs_ports="ascending", dmrs_data=shared)
        counts = simulate(link, ReceiverChoice(name), 10.0, 8, seed=1)
        assert not counts["bit_errors"].any()
        errors.append(counts["channel_error"].sum())
    # Least squares loses the whole 3 dB; one that also learns from the data, next to nothing.
    low, high = {"sionna-ls": (1.8, 2.2), "iterative": (0.8, 1.2)}.get(name, (1.2, 2.2))
    assert low < errors[1] / errors[0] < high


def test_a_slot_without_dmrs_has_the_same_payload_power_and_channel():
    links = [Link(replace(SLOT, dmrs_symbols=n, pdr_db=20), PERFECT) for n in (0, 2)]
    outcomes = []
    for link in links:
        config.seed = 1
        outcomes.append(link.run(8, 30.0))
        assert np.mean(abs(ops.to_numpy(outcomes[-1].sent.x)) ** 2) == pytest.approx(1, rel=0.04)
    for part in (lambda o: o.sent.bits, lambda o: o.h_freq, lambda o: o.bits_hat):
        np.testing.assert_array_equal(*(ops.to_numpy(part(outcome)) for outcome in outcomes))
    assert [int(link.resource_grid.num_data_symbols) for link in links] == [14 * 24, 12 * 24]
    assert links[0].grid.pilot.shape == "spread" and links[1].grid.pilot is None


@once
@pytest.mark.parametrize("name", RECEIVERS)
@pytest.mark.parametrize("dmrs", [0, 2])
def test_every_receiver_delivers_a_block_or_says_why_not(name, dmrs):
    s = replace(SLOT, dmrs_symbols=dmrs, pdr_db=22, mcs=4, num_rx_ant=2)
    if dmrs == 0 and RECEIVERS[name].pilots != "superimposed":
        with pytest.raises(ValueError, match="a slot without DMRS has none"):
            Link(s, name)
    elif dmrs and name.startswith("tm"):
        with pytest.raises(ValueError, match="cannot work on DMRS"):
            Link(s, name)
    else:
        assert not simulate(s, ReceiverChoice(name), 15.0, 2, seed=1)["bit_errors"].any()


def test_the_fractional_estimator_needs_two_instants():
    with pytest.raises(ValueError, match="needs DMRS at 2 instants"):
        ReceiverChoice("fractional+cg").check(replace(SLOT, dmrs_symbols=1))


@once
def test_the_lowest_rate_works_near_shannons_limit():
    s = replace(FLAT, mcs=0, resource_blocks=8)
    limit = 10 * np.log10(2 ** (2 * 120 / 1024) - 1)
    below, above = (simulate(s, PERFECT, limit + gap, 8, 1)["block_errors"] for gap in (-1, 3.5))
    assert below.all() and not above.any()


def test_retransmissions_are_combined():
    # One slot carries 1.33 bits a symbol, and the channel 0.8: two are needed, and three are ample.
    result = simulate(replace(FLAT, harq=4), PERFECT, -1.3, 4, seed=1)
    assert not result["block_errors"].any() and set(result["slots"]) <= {2, 3}
    hopeless = simulate(replace(FLAT, harq=4), PERFECT, -12.0, 4, seed=1)
    assert hopeless["block_errors"].all() and (hopeless["slots"] == 4).all()


@once
def test_each_block_has_its_own_count_and_each_transmission_its_own_fade():
    s = replace(SLOT, doppler=0.0, normalize_channel=False, harq=4, num_tx=2, num_rx_ant=2)
    outcome = Link(s, PERFECT).run(64, 3.0)
    assert outcome.slots.shape == (64, 2) and set(outcome.slots.ravel()) >= {1, 2, 3}
    # Through one and the same Rayleigh fade, four transmissions would lose about a sixth.
    alone = simulate(replace(s, num_tx=1, num_rx_ant=1), PERFECT, 3.0, 128, seed=1)
    assert alone["block_errors"].mean() < 0.06


@pytest.mark.parametrize("transmission", [0, on_torch(2)])
def test_the_decoder_in_the_loop_works_through_the_transport_block(transmission):
    s = replace(SLOT, mcs=5, dmrs_symbols=0, pdr_db=20, num_streams_per_tx=2, num_rx_ant=2)
    link = Link(s, "iterative+decoder")
    config.seed = 1
    sent = link.frame.send(8)
    again = link.frame._slot(sent.bits, transmission)
    y, h = link.channel(again.x, 0.5)
    errors = []
    for each in (link, Link(s, "iterative")):
        h_hat = each.receive(y, ops.convert(0.5, "single"), h, transmission)[1]
        errors.append(np.mean(abs(ops.to_numpy(h_hat - h)) ** 2))
    assert errors[0] < 0.8 * errors[1]  # decoded data are better pilots than detected ones


@once
@pytest.mark.parametrize("dmrs", [0, 2])
def test_the_interferer_has_its_power_and_pilots_of_its_own(dmrs):
    s = replace(SLOT, interferer_db=-3, dmrs_symbols=dmrs, num_streams_per_tx=2, num_rx_ant=4)
    link = Link(replace(s, pdr_db=22), "iterative+decoder")
    outcome = link.run(4, 20.0)
    power = np.mean(abs(ops.to_numpy(outcome.h_freq)) ** 2, (0, 1, 2, 4, 5, 6))
    assert [power[:2].mean(), power[2]] == pytest.approx([1, 10**-0.3], rel=0.01)
    known = link.grid.pilot_symbols + link.grid.layout.embedded_pilots
    # It lies on the first layer's pilots, and at no delay or Doppler shift is it the same sequence.
    np.testing.assert_allclose(abs(known[2]), abs(known[0]), atol=1e-6)
    assert abs(np.fft.fft2(known[2] * known[0].conj())).max() < 0.6 * np.sum(abs(known[0]) ** 2)
    np.testing.assert_array_equal(ops.to_numpy(outcome.bits_hat), ops.to_numpy(outcome.sent.bits))


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("sionna-lmmse", {"interferer_db": -3}),
        on_torch("sionna-lmmse", {"num_streams_per_tx": 4}),
        on_torch("sionna-lmmse", {"num_streams_per_tx": 3, "num_tx": 2}),
        on_torch("sionna-ls", {"interferer_db": -3}),
    ],
)
@pytest.mark.filterwarnings("ignore:max_delay", "ignore:The channel has delays")
def test_sionnas_estimators_know_their_error(name, more):
    from sionna_ddsp.link import baselines

    s = replace(SLOT, channel="tdl-c300", num_rx_ant=2, resource_blocks=4, **more)
    link, no = Link(s, name), ops.convert(0.02, "single")
    build = baselines.ls_estimator if name == "sionna-ls" else baselines.lmmse_estimator
    y, h = link.channel(link.frame.send(32).x, no)
    h_hat, err_var = map(ops.to_numpy, build(link)(y, no))
    error = abs(h_hat - ops.to_numpy(h))[:, :, :, 0] ** 2
    assert error.mean() < 0.2
    assert 0.5 < error.mean() / err_var[:, :, :, 0].mean() < 2


@once
def test_the_shared_filter_gives_what_sionnas_lmmse_estimator_gives():
    from sionna_ddsp.link import baselines

    link = Link(replace(SLOT, doppler=900.0, num_streams_per_tx=2), "sionna-lmmse")
    no = ops.convert(0.1, "single")
    y = link.channel(link.frame.send(2).x, no)[0]
    time, freq = (ops.convert(m, "single") for m in (link.statistics.time, link.statistics.freq))
    theirs = ofdm.LMMSEChannelEstimator(link.resource_grid, time, freq, order="f-t")
    ours = baselines.lmmse_estimator(link)(y, no)
    for found, expected in zip(ours, theirs(y, no + link.ici_power), strict=True):
        np.testing.assert_allclose(ops.to_numpy(found), ops.to_numpy(expected), atol=1e-3)


def test_what_follows_from_other_settings_follows_them_again():
    wide = replace(pickle.loads(pickle.dumps(SLOT)), resource_blocks=25, mcs=16, doppler=100.0)
    assert (wide.fft_size, wide.num_bits_per_symbol, wide.cyclic_prefix_length) == (300, 4, 22)
    assert wide.transport_block_size == 9224
    assert wide.channel_doppler == pytest.approx(100)
    assert LinkSettings(frame="nr") == LinkSettings(frame="nr", mcs=16, fft_size=288)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"fft_size": 64}, "fft_size does not apply to an NR slot"),
        ({"info_bits": 500}, "info_bits does not apply"),
        ({"frame": "grid"}, "resource_blocks applies only to an NR slot"),
        ({"speed": 3.0}, "either speed or doppler"),
        ({"mcs": 28, "mcs_table": 2}, "table 2 ends at 27"),
        ({"subcarrier_spacing": 20e3}, "15, 30, 60"),
        ({"num_streams_per_tx": 5}, "1 to 4 layers"),
        ({"num_tx": 5, "dmrs_symbols": 3}, "no ports for 5 layers"),
        ({"mcs": 28, "dmrs_symbols": 4, "payload_dmrs_symbols": 1}, "code rate of 1.2"),
    ],
)
def test_bad_slots_get_one_line(bad, message):
    with pytest.raises(ValueError, match=message):
        replace(SLOT, **bad)


def test_a_links_receiver_records_no_gradients():
    link = Link(LinkSettings(frame="nr", resource_blocks=2, dmrs_symbols=0), "iterative")
    y, h_freq = link.channel(link.frame.send(1).x, 0.1)
    assert not getattr(link.receive(y, 0.1, h_freq)[0], "requires_grad", False)
