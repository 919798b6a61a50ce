"""Each scheduled slot has one row at its index, whatever happens to the sample stream."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from nr_reference import Air, User, symbol_times, write_sigmf

from sionna_ddsp import nr
from sionna_ddsp.link import LinkSettings
from sionna_ddsp.nr import pusch, recordings
from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.nr.frontend import FrontEnd
from sionna_ddsp.nr.grants import read as read_grants
from sionna_ddsp.nr.schedule import Schedule
from sionna_ddsp.nr.synchronization import Synchronizer

pytestmark = pytest.mark.one_framework
USER, RATE, SLOT_LENGTH = User(17921, 1, 4), 3.84e6, 1920


def transmit_slots(numbers, faded=(), users=(USER,), antennas=1):
    """Consecutive slots, of which those at the indices `faded` are not received."""
    air = Air(1, 6, RATE, len(numbers), antennas)
    for index, number in enumerate(numbers):
        air.add([] if index in faded else users, number, index * 0.5e-3)
    return air


def decode_samples(x, grants, receivers="practical"):
    return nr.decode(x, grants, receivers=receivers, sample_rate=RATE, carrier_frequency=3.5e9)


def list_rows(blocks):
    return [(block.slot, block.slot_number, block.crc == "pass") for block in blocks]


@pytest.mark.parametrize("mu", range(4))
def test_slot_starts_are_the_standards(mu):
    carrier = Carrier(15 * 2**mu)
    for serial in range(-9, 30):
        expected = serial // 2**mu * 1e-3 + symbol_times(mu, serial)[0][0]
        assert carrier.get_slot_start(serial) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("slot_numbers", ["all", [17, 18, 19, 0, 1, 2, 3]])
def test_faded_slots_at_either_end_have_rows(slot_numbers):
    numbers, faded = [17, 18, 19, 0, 1, 2, 3], {0, 1, 2, 4, 6}
    air = transmit_slots(numbers, faded)
    expected = [(index, number, index not in faded) for index, number in enumerate(numbers)]
    x, grants = air.samples(25), air.grants([USER], slot_numbers)
    assert list_rows(decode_samples(x, grants)) == expected
    assert list_rows(decode_samples(np.pad(x, ((0, 0), (5000, 5000))), grants)) == expected


def test_noise_alone_loses_every_scheduled_slot():
    air = transmit_slots(range(5), faded=range(5))
    blocks = decode_samples(air.samples(25), air.grants([USER], "all"))
    assert list_rows(blocks) == [(index, None, False) for index in range(5)]


@pytest.mark.parametrize(("snr_db", "has_passed"), [(25, True), (-30, False)])
def test_the_silence_of_record_is_not_scheduled(snr_db, has_passed, tmp_path):
    link = LinkSettings(frame="nr", resource_blocks=4, mcs=4, speed=0, num_rx_ant=2)
    meta, _, grants, _ = nr.record(tmp_path / "r", link, snr_db, slots=3, silence=1.2e-3)
    blocks = nr.decode(meta, grants, receivers="practical")
    assert list_rows(blocks) == [(n, n if has_passed else None, has_passed) for n in range(3)]


@pytest.mark.parametrize("slot_numbers", ["all", [0, 1, 2]])
def test_a_looped_waveform_has_rows_only_for_its_own_slots(slot_numbers):
    numbers, faded = [0, 1, 2] * 3, {2, 6}
    air = transmit_slots(numbers, faded)
    rows = list_rows(decode_samples(air.samples(25), air.grants([USER], slot_numbers)))
    assert rows == [(index, number, index not in faded) for index, number in enumerate(numbers)]


def test_one_prb_is_found_by_its_crc_and_counts_all_slots():
    user = User(3, 2, 1, 4, start=9)
    air = transmit_slots(range(4), {0}, [user])
    blocks = decode_samples(air.samples(15), air.grants([user], "all"))
    assert list_rows(blocks) == [(n, n, n > 0) for n in range(4)]


# Half a symbol is an alias of the DMRS comb, and a quarter one of the second port's cover code.
@pytest.mark.parametrize("ports", [(0,), (0, 1)])
def test_every_intact_slot_passes_after_dropped_samples(ports):
    user = replace(USER, ports=ports, mcs=4)
    air = transmit_slots(range(7), users=[user], antennas=4)
    x, rng = air.samples(25), np.random.default_rng(0)
    for length in (3, 32, 64, 510, SLOT_LENGTH, *rng.integers(1, 3 * SLOT_LENGTH, 3)):
        start = SLOT_LENGTH + rng.integers(SLOT_LENGTH)
        with warnings.catch_warnings(action="ignore"):
            blocks = decode_samples(
                np.delete(x, np.s_[start : start + length], 1), air.grants([user], "all")
            )
        assert [(b.slot, b.slot_number) for b in blocks] == [(n, n) for n in range(7)], length
        intact = [0, *range(-(-(start + length) // SLOT_LENGTH), 7)]
        assert [blocks[n].sha256 for n in intact] == [air.hashes[n] for n in intact], length


def test_a_slot_with_inserted_samples_has_one_row():
    air = transmit_slots(range(4))
    x = np.insert(air.samples(25), [SLOT_LENGTH + 600] * 400, 0, 1)
    rows = list_rows(decode_samples(x, air.grants([USER], "all")))
    assert rows == [(n, n, n != 1) for n in range(4)]


@pytest.mark.parametrize("frame_count", [0, 360_000])
def test_a_declared_gap_keeps_the_times_and_counts_no_loss(frame_count, tmp_path):
    air, start, stop = transmit_slots(range(6), faded={4}), 2500, 6000
    meta = write_sigmf(tmp_path / "r", np.delete(air.samples(25), np.s_[start:stop], 1), RATE)
    keys = json.loads(meta.read_text())
    keys["captures"][0]["core:global_index"] = 1000
    resumed = 1000 + stop + frame_count * 20 * SLOT_LENGTH
    keys["captures"].append({"core:sample_start": start, "core:global_index": resumed})
    meta.write_text(json.dumps(keys))
    with warnings.catch_warnings(record=True, action="always") as caught:
        blocks = nr.decode(meta, air.grants([USER], "all"), receivers="practical")
    assert any("1 gap(s) by core:global_index" in str(item.message) for item in caught)
    skipped = 20 * frame_count
    assert list_rows(blocks) == [(0, 0, True), (skipped + 4, 4, False), (skipped + 5, 5, True)]
    assert blocks[-1].start_us == pytest.approx(500 * (skipped + 5), abs=0.1)


@pytest.mark.parametrize(
    ("second", "delay"),
    [
        *((User(2, 6, 4, 9), delay) for delay in (0.12, -0.3, 0.5, 0.8)),
        (User(2, 0, 4, 9, ports=(2,)), 0.12),
        (User(2, 0, 4, 9, ports=(2,)), 0.3),
    ],
)
def test_users_more_than_a_prefix_apart_each_get_their_own_window(second, delay):
    users, air = [User(1, 0, 4, 9), second], Air(1, 10, RATE, 2.3, antennas=4)
    arrivals = [50e-6, 50e-6 + delay / 30e3]
    for number in range(2):
        for user, arrival in zip(users, arrivals, strict=True):
            air.add([user], number, arrival + number * 0.5e-3)
    blocks = decode_samples(air.samples(25), air.grants(users, [0, 1]), "iterative,practical")
    assert [block.sha256 for block in blocks] == [*np.repeat(air.hashes, 2)]
    for block in blocks:
        expected = 1e6 * arrivals[block.grant - 1] + 500 * block.slot
        assert block.start_us + block.timing_us == pytest.approx(expected, abs=0.5)


def modulate_grid(numbers, antennas=2):
    """[slot, antenna, symbol, subcarrier] on flat channels, the grants and the hashes."""
    air = Air(1, 6, RATE, 0)
    layers, hashes = zip(*(USER.send(number, 6, air.rng) for number in numbers), strict=True)
    y = np.array(layers) * np.exp(2j * np.pi * air.rng.random((len(numbers), antennas, 1, 1)))
    y += 0.03 * air.rng.standard_normal((*y.shape, 2)) @ [1, 1j]
    return y, air.grants([USER], "all"), list(hashes)


@pytest.mark.parametrize(
    ("numbers", "cause"), [(range(4), "different slots"), ([0] * 4, "independent data")]
)
def test_slots_on_the_antenna_axis_are_refused(numbers, cause):
    y, grants, hashes = modulate_grid(numbers)
    for wrong in (y[:, 0], y.swapaxes(0, 1)):
        with pytest.raises(ValueError, match=rf"antennas holds .*{cause}.*\[slot, antenna"):
            nr.decode(wrong, grants)
    for right, antenna_count in ((y, 2), (y[:, :1], 1)):
        blocks = nr.decode(right, grants, receivers="practical")
        assert [block.sha256 for block in blocks] == hashes
        assert (blocks.antenna_count, blocks.slot_count) == (antenna_count, 4)


def test_zero_padding_of_a_grid_is_not_scheduled():
    y, grants, _ = modulate_grid(range(2))
    blocks = nr.decode(np.pad(y, [(2, 2), (0, 0), (0, 0), (0, 0)]), grants, receivers="practical")
    assert list_rows(blocks) == [(2, 0, True), (3, 1, True)]


def test_users_of_a_grid_are_retimed_separately():
    users, air = [User(1, 0, 4, 19), User(2, 6, 4, 19)], Air(1, 10, RATE, 0)
    layers, hashes = zip(*(user.send(0, 10, air.rng) for user in users), strict=True)
    ramps = np.exp(-2j * np.pi * np.outer([-0.04, 0.12], np.arange(120)))
    y = layers[0] * ramps[0] + layers[1] * ramps[1]
    blocks = nr.decode(y + 0.01 * air.rng.standard_normal(y.shape), air.grants(users, 0))
    assert tuple(block.sha256 for block in blocks) == hashes
    assert [block.timing_us for block in blocks] == pytest.approx([-4 / 3, 4], abs=0.1)


def test_users_in_alternate_slots_keep_their_own_frequency_offsets():
    users, offsets, air = [USER, replace(USER, rnti=2)], [4e3, -3e3], Air(1, 6, RATE, 4)
    for number in range(4):
        air.paths = ((0, offsets[number % 2]),)
        air.add([users[number % 2]], number, number * 0.5e-3)
    grants = air.grants([], 0) | {"grant": [users[0].keys([0, 2]), users[1].keys([1, 3])]}
    blocks = decode_samples(air.samples(22), grants)
    assert [block.sha256 for block in blocks] == air.hashes
    assert [block.frequency_offset_hz for block in blocks] == pytest.approx(2 * offsets, abs=200)


def test_weak_slots_pool_their_frequency_offset():
    user = User(1, 0, 6, 4)
    air = transmit_slots(range(12), users=[user])
    schedule = Schedule(pusch.of_grants(read_grants(air.grants([user], "all"))))
    errors = []
    for _ in range(10):
        samples = recordings.read(air.samples(-3, 5e3), schedule.carrier, RATE)
        synchronizer = Synchronizer(FrontEnd(samples, schedule.carrier, 0, 3.5e9), schedule, 15e3)
        slot, _ = next(synchronizer.detect_slots(lambda share: None))
        errors.append(slot.offset - 5e3)
    # By the variance of the prefix correlation, one slot errs by 1100 Hz RMS and nine by 380 Hz.
    assert np.sqrt(np.mean(np.square(errors))) < 650
