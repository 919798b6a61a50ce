"""Recordings from the reference transmitter. `practical` serves where the front end is tested."""

import csv
import hashlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nr_reference import Air, User, baseband, symbol_times, write_sigmf
from reference import error_db
from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter

from sionna_ddsp import nr
from sionna_ddsp.backend import ops
from sionna_ddsp.nr import grants, pusch, recordings
from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.nr.frontend import FrontEnd

one_framework = pytest.mark.one_framework
USER = User(17921, 1, 4)
PATHS = (0, 300), (0.4e-6, -200), (1.2e-6, 100)


def hashes(blocks):
    return [block.sha256 for block in blocks]


def decode(air, users, slot, snr_db=25, offset=0.0, receivers="practical", **options):
    options = {"sample_rate": air.rate, "carrier_frequency": air.f_0} | options
    x = air.samples(snr_db, offset)
    return nr.decode(x, air.grants(users, slot), receivers=receivers, **options)


def on_grid(users, slot=3, size=8, antennas=2, gains=None, noise=0.02):
    """A grid on which each layer has two paths to each antenna, the grants and the hashes."""
    air = Air(1, size, 1, 0)
    rng, y, sent = air.rng, 0, []
    delays = np.exp(-2j * np.pi * np.outer([0.005, 0.03], np.arange(12 * size)))
    for user, gain in zip(users, gains or [1] * len(users), strict=True):
        layers, digest = user.send(slot, size, rng)
        h = [1, 0.4] * np.exp(2j * np.pi * rng.random((antennas, len(layers), 2))) @ delays
        y, sent = y + gain * np.einsum("alm,lnm->anm", h, layers), [*sent, digest]
    y = y + noise * rng.standard_normal((*y.shape, 2)) @ [1, 1j]
    return y, air.grants(users, slot), sent


@one_framework
@settings(max_examples=6)
@given(st.integers(0, 19), st.integers(0, 5), st.integers(1, 2), st.sampled_from([(0,), (1, 2)]))
def test_the_pilots_and_the_code_are_the_references(slot, first, dmrs_type, ports):
    user = User(9, 2 + first, 2, ports=ports, dmrs_type=dmrs_type)
    air = Air(1, 7, 1, 0, origin=2)
    expected, _ = user.send(slot, 7, np.random.default_rng(1), origin=2)
    (ours,) = pusch.of_grants(grants.read(air.grants([user], slot)))
    payload = np.random.default_rng(1).integers(2, size=ours.size)
    sent = ours.sent(payload, pusch.code_of((ours,)), pusch.Sequence(slot))
    np.testing.assert_allclose(sent, expected[:, *ours.area], atol=1e-6)


@one_framework
@settings(max_examples=15)
@given(st.integers(0, 3), st.integers(0, 9), st.sampled_from([96, 96.5, 128, 133.33, 250.5]))
def test_the_front_end_undoes_the_standards_modulator_at_any_rate(mu, slot, size):
    carrier, f_0 = Carrier(15 * 2**mu, 8), 3.51234e9
    a = np.exp(2j * np.pi * np.random.default_rng(0).random((14, 96)))
    rate, start, early = size * carrier.spacing, 3.3 / carrier.spacing, carrier.prefix / 4
    t = np.arange(round(20 * size)) / rate
    x = baseband(a, mu, slot, f_0, t - start) * np.exp(2j * np.pi * 2e3 * t)
    front = FrontEnd(recordings.read(x, carrier, rate), carrier, 0, f_0)
    y = front.grid(front.stretch(0, t[-1]), start - early, slot, 2e3)[0]
    y *= np.exp(2j * np.pi * carrier.spacing * early * np.arange(96))
    assert error_db(y * np.exp(-1j * np.angle(np.vdot(a, y))), a) < -70
    starts, prefixes = symbol_times(mu, slot)
    assert carrier.duration(slot) == pytest.approx(sum(prefixes) + 14 / carrier.spacing)
    np.testing.assert_allclose(carrier.starts(slot), starts + prefixes - starts[0])


@one_framework
@pytest.mark.parametrize(
    ("mu", "rate", "silence", "offset", "datatype"),
    [(0, 1.92e6, 0, 0, "cf32_le"), (1, 3e6, 2.37, 0.45, "ci16_le"), (2, 5e6, 0.6, -0.34, "cu8")],
)
def test_it_finds_the_slot_and_the_offset_under_a_dc_offset(
    mu, rate, silence, offset, datatype, tmp_path
):
    users, spacing = [User(5, 0, 4, 19), User(6, 4, 2, 4, length=12)], 15e3 * 2**mu
    air, start = Air(mu, 6, rate, silence + 1.01, 2, paths=PATHS[:2]), silence * 1e-3 / 2**mu
    air.add(users, 2, start)
    x = air.samples(28, offset * spacing) + np.array([[4], [3j]])
    meta = write_sigmf(tmp_path / "r", x, rate, datatype=datatype)
    blocks = nr.decode(meta, air.grants(users, 2), receivers="practical")
    assert hashes(blocks) == air.hashes
    for block in blocks:
        assert block.start_us + block.timing_us == pytest.approx(1e6 * start + 0.2, abs=0.4)
        assert block.frequency_offset_hz == pytest.approx(offset * spacing, abs=400)


@one_framework
def test_a_short_grant_that_begins_with_its_dmrs_is_not_found_half_a_symbol_early():
    user, air = replace(USER, start=9), Air(3, 6, 15.36e6, 5)
    starts = 1.1 / 8e3 * np.arange(4)
    for start in starts:
        air.add([user], 4, start)
    blocks = decode(air, [user], 4, 35, 36e3)
    assert hashes(blocks) == air.hashes
    np.testing.assert_allclose([block.start_us for block in blocks], 1e6 * starts, atol=0.02)


def test_the_loop_decodes_moving_paths_and_reports_them(tmp_path):
    air = Air(1, 6, 3.84e6, 1.3, 2, paths=((0, 900), (1e-6, -900)))
    air.add([USER], 7, 0.1e-3)
    options = {"receivers": "iterative,practical", "out": tmp_path}
    ours, theirs = decode(air, [USER], 7, 20, 9e3, **options)
    assert hashes([ours]) == air.hashes == [hashlib.sha256(ours.payload).hexdigest()]
    assert ours.frequency_offset_hz == pytest.approx(9e3, abs=250)
    assert ours.doppler_spread_hz == pytest.approx(900, rel=0.3)
    assert ours.start_us + ours.timing_us == pytest.approx(100.5, abs=0.2)
    assert 17 < ours.sinr_db < 25 and theirs.receiver == "practical"

    with (tmp_path / "blocks.csv").open() as stream:
        row, _ = csv.DictReader(stream)
    assert (row["crc"], row["sha256"], row["bytes"]) == ("pass", ours.sha256, "111")
    assert (tmp_path / row["file"]).read_bytes() == ours.payload
    assert (tmp_path / "slot.png").stat().st_size > 10_000


@one_framework
def test_a_larger_offset_a_carrier_off_centre_and_no_phase_term_are_options(tmp_path):
    air = Air(1, 6, 3.84e6, 1, f_0=0)
    air.add([USER], 0, 0)
    meta = write_sigmf(tmp_path / "r", air.samples(25, 0.5e6 - 70e3), air.rate, 2e9)
    options = {"carrier_frequency": 2.0005e9, "phase_term": False, "max_offset": 90e3}
    (block,) = nr.decode(meta, air.grants([USER], 0), receivers="practical", **options)
    assert hashes([block]) == air.hashes
    assert block.frequency_offset_hz == pytest.approx(-70e3, abs=50)
    assert hashes(decode(air, [USER], 0, carrier_frequency=None, phase_term=False)) == air.hashes
    for options in ({"carrier_frequency": None}, {"phase_term": False}):
        with pytest.raises(ValueError, match=r"no core:frequency.*either --carrier.*not both"):
            decode(air, [USER], 0, **options)


@one_framework
def test_slots_are_followed_over_the_frames_end_and_a_missed_one_counts():
    air, start = Air(2, 6, 7.68e6, 6.2), 0.2e-3
    for slot in (38, 39, 0, 1, 2, 3):
        start = air.add([USER] * (slot != 1), slot, start) + (
            4e-6 if slot == 1 else 0.1e-6
        )  # drift
    with pytest.warns(UserWarning, match="only a part of 1 slot"):
        blocks = decode(air, [USER], "all", offset=5e3)
    assert [(b.slot, b.slot_number) for b in blocks] == list(enumerate([38, 39, 0, 1, 2]))
    assert hashes(blocks) == [*air.hashes[:3], None, air.hashes[3]]
    assert [b.dmrs for b in blocks] == ["found", "found", "found", "none", "found"]


@one_framework
@pytest.mark.parametrize(("numbers", "gap"), [((4, 4, 4), 0), ((4, 4, 4), 0.17e-3), ((4, 5, 6), 0)])
def test_the_grants_of_one_slot_serve_a_loop_of_it_and_the_slots_after_it(numbers, gap):
    air, start = Air(1, 6, 3.84e6, 4), 0
    for slot in numbers:
        start = air.add([USER], slot, start) + gap
    assert hashes(decode(air, [USER], 4)) == air.hashes


@one_framework
def test_each_slot_of_a_grid_gets_its_own_grants():
    other = replace(USER, rnti=2, mcs=4)
    (a, keys, first), (b, more, second) = on_grid([USER], 19), on_grid([other], 1)
    keys["grant"] += [more["grant"][0] | {"frame_number": 1}, USER.keys(18), USER.keys(7)]
    blocks = nr.decode(np.concatenate([0 * a, a, a[:, ::-1], b], 1), keys, receivers="practical")
    assert [(block.slot, block.grant) for block in blocks] == [(0, 3), (1, 1), (3, 2), (None, 4)]
    assert hashes(blocks) == [None, *first, *second, None]


@one_framework
@pytest.mark.parametrize(
    "users",
    [
        [User(1, 1, 4), User(2, 1, 4, ports=(1,))],
        [User(1, 1, 4, 4, (0, 1)), User(2, 1, 4, 9, (2,))],
        [User(1, 0, 6, 26), User(2, 3, 4, 4, (1,)), User(3, 0, 2, 12, (2,), length=12)],
    ],
    ids=["alike", "other code", "other shapes"],
)
def test_grants_share_resource_blocks_on_different_ports(users):
    y, keys, sent = on_grid(users, antennas=3, gains=[1, 2, 0.7][: len(users)], noise=0.01)
    assert hashes(nr.decode(y, keys, receivers=["iterative", "practical"])) == [*np.repeat(sent, 2)]


@one_framework
def test_a_stranger_with_the_same_dmrs_is_told_apart_by_its_data():
    user, rng = User(1, 0, 4, 19), np.random.default_rng(0)
    (own, digest), (other, _) = (u.send(3, 4, rng) for u in (user, replace(user, rnti=2, mcs=12)))
    late = np.exp(-2j * np.pi * 0.01 * np.arange(48))
    y = np.tensordot([[1, 0.7j], [0.6j, 0.9], [-1, 0.3]], np.concatenate([own, other * late]), 1)
    y += 0.02 * rng.standard_normal((*y.shape, 2)) @ [1, 1j]
    blocks = nr.decode(y, Air(1, 4, 1, 0).grants([user], 3), receivers="iterative,practical")
    assert hashes(blocks) == [digest, None]


@one_framework
def test_an_early_grid_is_retimed_and_its_timing_told():
    y, keys, sent = on_grid([USER])
    y = 1e-9 * y * np.exp(2j * np.pi * 30e3 * 2e-6 * np.arange(96))
    (block,) = nr.decode(y, keys)
    assert hashes([block]) == sent and block.timing_us == pytest.approx(-1.72, abs=0.2)


@one_framework
def test_a_slot_of_sionnas_transmitter_decodes_away_from_the_carriers_edge():
    config = PUSCHConfig(n_start_bwp=3, n_size_bwp=4)
    config.tb.mcs_index = 9  # for which Sionna takes another base graph than the standard
    x, bits = (ops.to_numpy(v)[0, 0] for v in PUSCHTransmitter(config)(1))
    grant = {"n_start_bwp": 3, "n_size_bwp": 4, "tb": {"mcs_index": 9}}
    keys = {"carrier": {"n_size_grid": 8}, "grant": [grant]}
    (block,) = nr.decode(np.pad(x, ((0, 0), (0, 0), (36, 12))), keys)
    assert (block.dmrs, block.payload) == ("sionna", np.packbits(bits > 0).tobytes())


@one_framework
@pytest.mark.parametrize(
    ("sent", "dmrs"),
    [([], "none"), ([replace(USER, cell=78)], "none"), ([replace(USER, rnti=4)], "found")],
    ids=["noise", "other cell", "other user"],
)
def test_nothing_passes_on_noise_or_wrong_grants_and_the_dmrs_is_told(sent, dmrs):
    air = Air(1, 6, 3.84e6, 1.5, 2)
    air.add(sent, 3, 0.1e-3)
    (block,) = decode(air, [USER], 3, receivers="iterative")
    assert (block.crc, block.dmrs, block.sha256, block.payload) == ("fail", dmrs, None, None)
    assert (block.sinr_db is None) == (dmrs == "none")


@one_framework
def test_silence_gives_a_failed_block_and_a_figure(tmp_path):
    keys, samples = on_grid([USER])[1], {"sample_rate": 3.84e6, "phase_term": False}
    for name, shape, options in (("grid", (1, 14, 96), {}), ("samples", (3000,), samples)):
        (block,) = nr.decode(np.zeros(shape, complex), keys, tmp_path / name, **options)
        assert (block.crc, block.dmrs) == ("fail", "none") and (
            tmp_path / name / "slot.png"
        ).exists()


@one_framework
def test_a_wrong_rate_and_a_slot_that_is_cut_off_are_named():
    air = Air(1, 6, 3.84e6, 1.5)
    air.add([USER], 3, 0.2e-3)
    for wrong in (7.68e6, 3e6):
        with pytest.raises(ValueError, match=f"given as {wrong:.0f} Hz.*found at 3840000 Hz"):
            decode(air, [USER], 3, sample_rate=wrong)
    air.x, air.t = air.x[:, :2300], air.t[:2300]
    with pytest.raises(ValueError, match="truncated: its 2300 samples hold only a part"):
        decode(air, [USER], 3)


@one_framework
def test_results_are_replaced_only_when_asked_and_only_by_new_ones(tmp_path):
    y, keys, _ = on_grid([USER])
    nr.decode(y, keys, tmp_path, receivers="practical")
    (tmp_path / "payloads" / "notes.txt").write_text("mine")
    table = (tmp_path / "blocks.csv").read_text()
    with pytest.raises(ValueError, match=r"already holds results.*--overwrite"):
        nr.decode(y, keys, tmp_path)
    with pytest.raises(ValueError, match="shape"):
        nr.decode(y[..., 1:], keys, tmp_path, overwrite=True)
    assert (tmp_path / "blocks.csv").read_text() == table
    nr.decode(0 * y, keys, tmp_path, overwrite=True)
    assert [file.name for file in (tmp_path / "payloads").iterdir()] == ["notes.txt"]
    assert (tmp_path / "blocks.csv").read_text().count("\n") == 2
