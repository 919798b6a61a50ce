"""Offsets, hardware, neighbours, PT-RS and satellites as settings of a link."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import config, nr

from sionna_ddsp.backend import ops
from sionna_ddsp.link import Link, LinkSettings, Receiver, ReceiverChoice, channels
from sionna_ddsp.link.channels.models import Interpolated
from sionna_ddsp.link.comparison import simulate
from sionna_ddsp.settings import keys, slot, surroundings

GRID = LinkSettings(
    fft_size=48, num_ofdm_symbols=8, cyclic_prefix_length=8, speed=0.0, pdr_db=20, channel="hst-dps"
)
SLOT = LinkSettings(frame="nr", resource_blocks=4, mcs=9, channel="hst-dps", speed=0.0)
BOUND = ReceiverChoice("perfect+ici", {"num_iter": 1})
NOBODY = Receiver("nobody", lambda link: None)
EVERYTHING = {"frequency_offset": 900.0, "timing_offset": 3e-7, "phase_noise": True, "evm": 0.05}
EVERYTHING |= {"backoff_db": 5.0, "interference": "-25/-20@50%", "satellite": 6e5}
once = pytest.mark.one_framework


def heard(settings, batch_size=8, seed=1):
    """The frames sent and received without noise, and the true channel."""
    link, config.seed = Link(settings, NOBODY), seed
    x = link.frame.send(batch_size).x
    return tuple(ops.to_numpy(t) for t in (x, *link.channel(x)))


def unexplained(x, y, h):
    return y - np.einsum("bratsnm,btsnm->branm", h, x)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"evm": -0.1}, "evm is -0.1, but must be a number between 0 and 0.5"),
        ({"evm": 8}, "Give 8% as 8% or 0.08"),
        ({"backoff_db": -20}, "between -10 and 60 dB"),
        ({"frequency_offset": 8e3}, "5467 Hz this grid follows -7594 to 7594 Hz"),
        ({"frequency_offset": 1.0, "frequency_offset_ppm": 1.0}, "not both"),
        ({"timing_offset": -4e-5}, "between -38.28 and 38.28 µs"),
        ({"timing_offset": -1e-7, "time_domain": True}, "between 0 and .* with time_domain"),
        ({"interference": 50}, "between -60 and 40 dB"),
        ({"interference": "0@50"}, "5000%.*Give half as 50%"),
        ({"interference": "0//3"}, "as in 0/-6@50%"),
        ({"satellite": 600}, "600 km is 600e3 m"),
        ({"satellite": 6e5, "residual_doppler": 1.0}, "residual_doppler shifts the carrier by"),
        ({"two_way": True}, "has no train"),
        ({"ptrs": 1}, "only to an NR slot"),
        ({"frame": "nr", "ptrs": 3}, "must be 1, 2 or 4"),
        ({"frame": "nr", "ptrs": 1, "num_tx": 5}, "first four DMRS ports"),
        ({"frame": "nr", "subcarrier_spacing": 240e3}, "120, 480 or 960 kHz"),
    ],
)
def test_an_impossible_value_is_refused_with_its_range(bad, message):
    with pytest.raises(ValueError, match=message):
        LinkSettings(**bad)


def test_an_offset_in_ppm_follows_the_carrier():
    s = LinkSettings(frequency_offset_ppm=0.1)
    assert s.frequency_offset == pytest.approx(590)
    assert replace(s, carrier_frequency=2e9).channel_only().frequency_offset == pytest.approx(200)
    assert keys.respelt({"frequency_offset": ["0", "1ppm"]}) == {
        "frequency_offset_ppm": ["0", "1ppm"]
    }
    with pytest.raises(ValueError, match="mixes Hz and ppm"):
        keys.respelt({"frequency_offset": ["100", "1ppm"]})


@given(st.lists(st.tuples(st.integers(-600, 400), st.integers(1, 100)), min_size=1, max_size=4))
def test_neighbours_survive_their_spelling(drawn):
    typed = " / ".join(f"{tenths / 10} dB @ {share / 100}" for tenths, share in drawn)
    spelt = LinkSettings(interference=typed).interference
    assert LinkSettings(interference=spelt).interference == spelt
    np.testing.assert_allclose(surroundings.neighbours(spelt), np.divide(drawn, (10, 100)))


def test_the_true_channel_turns_with_both_offsets():
    h = heard(replace(GRID, frequency_offset=-700.0, timing_offset=1e-6), 1)[2].squeeze()
    np.testing.assert_allclose(np.angle(h[1:] / h[:-1]), -1400 * np.pi * 56 / 1.44e6, atol=1e-4)
    np.testing.assert_allclose(np.angle(h[:, 1:] / h[:, :-1]), -0.06 * np.pi, atol=1e-4)


@once
def test_sionnas_time_domain_gives_the_same_frequency_offset():
    s = replace(GRID, frequency_offset=2e3, timing_offset=1 / 1.44e6)
    (x, y, h), (_, theirs, h_theirs) = heard(s, 2), heard(replace(s, time_domain=True), 2)
    ici = 1 - np.sinc(2 / 30) ** 2
    for found in unexplained(x, y, h), unexplained(x, theirs, h_theirs):
        assert np.mean(abs(found) ** 2) == pytest.approx(ici, rel=0.25)
    np.testing.assert_allclose(h_theirs, h, atol=2e-3)


def test_the_evm_is_the_error_on_the_subcarriers_in_use():
    error = unexplained(*heard(replace(GRID, evm=0.1, num_guard_carriers=(4, 0)), 16))
    assert np.mean(abs(error[..., 4:]) ** 2) ** 0.5 == pytest.approx(0.1, rel=0.04)
    assert abs(error[..., :4]).max() < 1e-5


@once
def test_the_true_channel_holds_the_amplifiers_gain_and_the_snr_is_counted_before_it():
    x, y, h = heard(replace(GRID, backoff_db=3.0, pdr_db=-30, num_bits_per_symbol=6), 32)
    power = -np.log(np.linspace(0, 1, 20_001)[1:] - 2.5e-5)  # of a Gaussian signal
    gain = (1 + (power / 10**0.3) ** 3) ** (-1 / 6)
    assert np.mean(abs(h)) == pytest.approx(np.mean(gain * power), rel=0.01)
    evm_db = 10 * np.log10(np.mean(abs(unexplained(x, y, h)) ** 2) / np.mean(abs(h) ** 2))
    assert evm_db == pytest.approx(-19.7, abs=0.7)


@once
def test_the_true_channel_holds_each_users_common_phase():
    s = replace(GRID, phase_noise=True, carrier_frequency=1e11, subcarrier_spacing=120e3, num_tx=2)
    x, y, h = heard(s)
    steps = np.angle(h[..., 1:, 0] / h[..., :-1, 0]).squeeze()  # [batch, user, symbol]
    assert steps.std() > 0.03 and abs(np.corrcoef(*steps.swapaxes(0, 1).reshape(2, -1))[0, 1]) < 0.5
    still = np.repeat(h[..., :1, :], 8, -2)
    left, without = (np.mean(abs(unexplained(x, y, known)) ** 2) for known in (h, still))
    assert left < 0.5 * without


@pytest.mark.parametrize(
    "more",
    [
        pytest.param({"interference": "0/-3@50%", "num_rx_ant": 3}),
        pytest.param({"timing_offset": -1.5e-6, "num_rx_ant": 2}, marks=once),
        pytest.param({"evm": 0.2, "num_rx_ant": 4}, marks=once),
        pytest.param({"backoff_db": 0.0, "frequency_offset": 3e3}, marks=once),
    ],
)
def test_a_bound_expects_its_errors_within_a_factor_of_one_and_a_half(more):
    s = replace(GRID, channel="tdl-a", speed=30.0, num_bits_per_symbol=4, **more)
    result = simulate(s, ReceiverChoice("perfect+ici"), 18.0, 12, seed=1)
    assert result["raw_bit_errors"].sum() > 200 and not result["channel_error"].any()
    assert 1 / 1.5 < result["predicted_errors"].sum() / result["raw_bit_errors"].sum() < 1.5


@once
def test_a_bound_rejects_a_strong_neighbour_with_a_spare_antenna():
    s = replace(GRID, channel="tdl-a", num_rx_ant=3, interference=20)
    assert simulate(s, BOUND, 15.0, 4, seed=1)["bit_errors"].sum() < 10


def test_a_neighbour_has_its_power_on_whole_blocks_at_a_random_place():
    x, y, h = heard(replace(SLOT, interference="-3@50%"), 24)
    power = np.mean(abs(unexplained(x, y, h)) ** 2, (1, 2, 3)).reshape(24, 4, 12).mean(-1)
    used = power > 1e-6
    assert {tuple(np.flatnonzero(row)) for row in used} == {(0, 1), (1, 2), (2, 3)}
    assert power[used].mean() == pytest.approx(10**-0.3, rel=0.03)


@once
@pytest.mark.parametrize("waveform", ["ofdm", "dft-s"])
def test_a_neighbours_dmrs_lie_on_the_users_with_another_sequence(waveform):
    link = Link(replace(SLOT, waveform=waveform), NOBODY)
    x = ops.to_numpy(link.frame.other_cell(16)).squeeze()
    own = link.grid.layout.embedded_pilots[0, [2, 11]]
    np.testing.assert_allclose(abs(x[:, [2, 11]]), np.stack([abs(own)] * 16), atol=1e-5)
    assert abs(np.mean(x[:, [2, 11]] * own.conj(), (1, 2))).max() < 0.5
    data = x[:, 0] if waveform == "ofdm" else np.fft.ifft(x[:, 0], norm="ortho")
    np.testing.assert_allclose(abs(data), 1, atol=1e-4)  # QPSK


@once
def test_a_neighbours_impulse_is_as_strong_as_the_users_and_lies_elsewhere():
    x = ops.to_numpy(Link(replace(GRID, pdr_db=30), NOBODY).frame.other_cell(12)).squeeze()
    maps = abs(np.fft.fft2(x, norm="ortho")).reshape(12, -1) ** 2
    assert maps.max(1).mean() == pytest.approx(1000 / (1 + 1000 / 384), rel=0.03)
    assert len(set(maps.argmax(1))) >= 11 and maps.mean() == pytest.approx(1, rel=0.02)


@once
def test_receivers_with_other_pilots_meet_the_same_fades_and_flaws():
    s, found = replace(GRID, channel="tdl-a", interference=0, phase_noise=True), []
    for receiver in NOBODY, replace(NOBODY, pilots="lattice-paper"):
        link, config.seed = Link(s, receiver), 3
        result = link.channel.send(link.frame.send(2).x, 0.1)
        found.append([ops.to_numpy(h) for h in (result.h_freq, result.neighbours[0].h_freq)])
    np.testing.assert_allclose(*found, atol=0.02)  # the common phase is fitted to the data


@pytest.mark.parametrize(
    ("step", "dmrs", "expected"),
    [
        (1, [2, 11], [0, 1, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13]),
        (2, [2], [0, 4, 6, 8, 10, 12]),
        (2, [2, 7, 11], [0, 4, 6, 9, 13]),
        (4, [2, 11], [0, 6, 10]),
        (4, [], [0, 4, 8, 12]),
    ],
)
def test_ptrs_count_their_symbols_from_each_dmrs(step, dmrs, expected):
    assert slot.ptrs_symbols(step, dmrs) == expected


@once
@pytest.mark.parametrize(("count", "length"), [(1, 1), (2, 1), (3, 1), (4, 1), (2, 2), (4, 2)])
def test_the_dmrs_symbols_are_sionnas(count, length):
    pusch = nr.PUSCHConfig()
    pusch.dmrs.length, pusch.dmrs.additional_position = length, count // length - 1
    assert slot.dmrs_positions(count, length) == list(pusch.dmrs_symbol_indices)


@once
def test_ptrs_lie_on_each_users_first_layer_in_the_prbs_of_its_rnti():
    plain = replace(SLOT, num_tx=2, num_streams_per_tx=2, num_rx_ant=4, channel="tdl-a30")
    link = Link(replace(plain, ptrs=2), BOUND)
    pilots, dmrs = link.grid.layout.embedded_pilots, ops.to_numpy(link.dmrs_grid.pilot_pattern.mask)
    assert dmrs.sum() == 4 * 2 * 48
    rows = [0, 4, 6, 8, 10, 13]
    for stream, carriers in (0, [12, 36]), (2, [2, 26]):  # port 0 of RNTI 1, port 1 of RNTI 2
        assert np.flatnonzero(pilots[stream, 0]).tolist() == carriers
        np.testing.assert_allclose(abs(pilots[stream][np.ix_(rows, carriers)]) ** 2, 2, 1e-5)
        assert not pilots[stream + 1, rows].any()
        assert not link.grid.layout.is_data[stream + 1][np.ix_(rows, carriers)].any()
    # Port 0 has no cover code, and both users share the cell's sequence.
    np.testing.assert_allclose(pilots[0, 0, [12, 36]], pilots[0, 2, [12, 36]], 1e-5)
    np.testing.assert_allclose(pilots[2, 0, [2, 26]], pilots[0, 2, [2, 26]], 1e-5)
    assert link.frame.num_coded_bits == 2 * (12 * 48 - 12)
    outcome = link.run(2, 30.0)
    np.testing.assert_array_equal(*map(ops.to_numpy, (outcome.sent.bits, outcome.bits_hat)))


@pytest.mark.parametrize("ptrs", [None, 1, 2, 4])
def test_ptrs_leave_the_transport_block_size_as_it_is(ptrs):
    # TS 38.214: 51 PRBs of 144 elements, 64-QAM at 567/1024, are 24,398 bits before quantization.
    s = LinkSettings(frame="nr", resource_blocks=51, mcs=20, ptrs=ptrs)
    assert s.transport_block_size == 24_576


@once
def test_ptrs_at_the_highest_mcs_raise_the_code_rate_above_095():
    counts = simulate(replace(SLOT, mcs=28, ptrs=1), BOUND, 45.0, 2, seed=1)
    assert counts["bits"][0] / counts["raw_bits"][0] > 0.97 and not counts["block_errors"].any()


@pytest.mark.parametrize(
    ("step", "prb_count", "n_rnti", "expected"),
    [
        (2, 4, 1, [1, 3]),
        (2, 4, 2, [0, 2]),
        (2, 5, 1, [0, 2, 4]),
        (4, 8, 3, [3, 7]),
        (4, 7, 5, [2, 6]),
    ],
)
def test_ptrs_prbs_follow_the_rnti(step, prb_count, n_rnti, expected):
    assert list(slot.get_ptrs_prbs(step, prb_count, n_rnti)) == expected


@once
@pytest.mark.parametrize(("channel", "track_distance"), [("hst", 2), ("hst-dps", 150)])
@pytest.mark.parametrize("position", [-100.0, 0.0, 3.0, 140.0])
def test_track_position_counts_from_a_radio_head(channel, track_distance, position):
    s = replace(GRID, channel=channel, speed=100.0, track_position=position)
    doppler = ops.to_numpy(channels.Medium(s).model.draw_paths(1).doppler).item()
    expected = -s.channel_doppler * position / np.hypot(position, track_distance)
    assert doppler == pytest.approx(expected, abs=0.01)


@once
@pytest.mark.parametrize("spacing", [480e3, 960e3])
def test_two_layers_on_ascending_ports_are_sionnas_default_at_the_widest_spacings(spacing):
    s = replace(SLOT, num_streams_per_tx=2, dmrs_ports="ascending", subcarrier_spacing=spacing)
    pusch = nr.PUSCHConfig(num_layers=2, num_antenna_ports=2)
    pusch.carrier.n_size_grid, pusch.carrier.slot_number = 4, 1
    pusch.dmrs.additional_position = 1
    pilots = Link(s, NOBODY).grid.layout.embedded_pilots
    np.testing.assert_allclose(pilots, pusch.dmrs_grid.swapaxes(1, 2), atol=1e-6)


def test_a_satellite_adds_what_precompensation_leaves():
    s = LinkSettings(satellite=6e5, elevation=0.0, carrier_frequency=2e9, speed=0.0)
    # It moves at 7.56 km/s, of which the share R/(R + h) points along the horizon.
    assert s.common_shift == pytest.approx(0.01 * 2e9 * 7562 / 2.998e8 * 6371 / 6971, rel=1e-3)
    assert s.window[1] == s.common_shift and replace(s, elevation=90.0).common_shift == 0


@once
def test_the_two_way_shift_of_a_train_is_twice_the_one_way_shift():
    s = replace(GRID, channel="hst", speed=100.0, track_position=-150.0)
    turns = [heard(each, 1)[2].ravel()[[0, 48]] for each in (s, replace(s, two_way=True))]
    one, two = (np.angle(h[1] / h[0]) / (2 * np.pi * s.symbol_duration) for h in turns)
    assert (one, two) == pytest.approx((1968, 3936), rel=2e-3)
    assert replace(s, two_way=True).window[1] == pytest.approx(two, rel=2e-3)
    assert replace(s, two_way=True, speed=LinkSettings.speed, doppler=900).window[
        1
    ] == pytest.approx(900)


def test_the_default_slot_says_that_it_cannot_work():
    assert "--dmrs-symbols" in (text := LinkSettings(frame="nr").outlook()) and "--speed" in text
    for cure in {"speed": 250 / 3.6}, {"dmrs_symbols": 0}:
        assert LinkSettings(frame="nr", **cure).outlook() is None


@pytest.mark.parametrize(
    "s",
    [
        replace(SLOT, ptrs=1, harq=2, channel="ntn-tdl-c", delay_spread=1e-8, num_rx_ant=2),
        pytest.param(replace(SLOT, dmrs_symbols=0, ptrs=4, pdr_db=20), marks=once),
        pytest.param(replace(SLOT, interferer_db=-30, ptrs=2, channel="tdl-d"), marks=once),
        pytest.param(replace(GRID, info_bits=300, waveform="otfs", dc_null=True), marks=once),
    ],
)
def test_a_payload_arrives_with_everything_switched_on(s):
    result = simulate(replace(s, **EVERYTHING), BOUND, 20.0, 2, seed=1)
    assert not result["bit_errors"].any()


@given(st.integers(12, 300), st.floats(0, 0.125), st.floats(-1, 1))
def test_a_neighbours_rays_are_interpolated_to_minus_60_db(count, top, share):
    def ray(batch_size, steps, rate):
        a = np.exp(2j * np.pi * top * share * np.arange(steps) / rate)
        return ops.convert(a.reshape(1, 1, 1, 1, 1, 1, -1), "single"), None

    found = ops.to_numpy(Interpolated(ray, top)(1, count, 1.0)[0]).ravel()
    error = found * np.exp(-2j * np.pi * top * share * np.arange(count))
    error -= np.exp(1j * np.angle(error.mean()))  # it starts at another instant
    assert np.mean(abs(error) ** 2) < 1e-6
