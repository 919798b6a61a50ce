"""Grants and recordings as people save them, and as they should not."""

import pickle
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nr_reference import write_sigmf

from sionna_ddsp import nr
from sionna_ddsp.nr import grants, pusch, recordings
from sionna_ddsp.nr.carrier import Carrier

FIXTURE = Path(__file__).parent / "data" / "grants_v1.toml"
CARRIER = Carrier(30, 4)
PLAIN = {"carrier": {"subcarrier_spacing": 30}, "grant": [{}]}
SAMPLES = np.exp(1j * np.arange(4000.0) ** 2).reshape(2, -1)


def test_version_1_means_what_it_meant():
    found = grants.read(FIXTURE)
    assert found.carrier == Carrier(30, 12, 3, 77, "normal", 5, 9)
    first, second, third = pusch.of_grants(found)
    assert [sorted(u.grant.slots) for u in (first, second, third)] == [[5], [5, 6], [*range(20)]]
    assert (first.area, first.identity) == ((slice(0, 14), slice(12, 48)), (17921, 77))
    assert (second.area, second.identity) == ((slice(2, 12), slice(60, 108)), (2, 1000))
    assert (second.bits, second.ports, second.grant.rv, second.grant.frame) == (8, (0, 7), 3, 9)
    assert list(second.pilot_symbols) == [0, 1, 7, 8]
    assert [u.size for u in (first, second, third)] == [672, 4352, 672]
    # No standard defines this pilot, so recordings that users keep rely on these very values.
    pilot = third.pilots(pusch.Sequence(5))
    assert third.is_data.all() and np.allclose(abs(pilot), 1)
    assert list(np.round(np.angle(pilot[0, 3, :8]) * 4 / np.pi)) == [-1, 3, -1, -1, -3, -1, -1, -3]


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: b"\xef\xbb\xbf" + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.upper().encode(),
        lambda text: text.lower().encode(),
        lambda text: text.replace("17921", "0x4601").replace("= 30", "= 30.0").encode(),
    ],
)
def test_grants_read_the_same_however_they_are_saved(saved, tmp_path):
    (tmp_path / "g.toml").write_bytes(saved(FIXTURE.read_text()))
    found, clean = grants.read(tmp_path / "g.toml"), grants.read(FIXTURE)
    assert (found.carrier, found.grants) == (clean.carrier, clean.grants)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "version is 2.*upgrade"),
        ("n_rnti = 2", "n_rtni = 2", "grant 2: Unknown key 'n_rtni'. Did you mean 'n_rnti'"),
        ("mcs_index = 12", "mcs = 12", "grant 1: tb: Unknown key 'mcs'"),
        ("n_rnti = 2", "n_rnti = 2\nN_RNTI = 4", "n_rnti is given twice"),
        ("spacing = 30", "spacing = 30000", r"subcarrier_spacing: 30000 is not.*\(kHz\)"),
        ("n_size_bwp = 2", "n_size_bwp = 3", "grant 3: .*13 to 15, outside the carrier's 3 to 14"),
        ("n_start_bwp = 4", "n_start_bwp = 2", "outside the carrier"),
        ("[2, 10]", "[2, 13]", r"symbol_allocation = \[2, 13\].*number of symbols"),
        ("[5, 6]", "[5, 20]", "slot_number is 20.*0 to 19"),
        ("precoding = false", "precoding = true", "Transform precoding .*not supported"),
        ("rv = 3", 'frequency_hopping = "intraSlot"', "Frequency hopping is not supported"),
        ("rv = 3", "uci = { harq_ack_bits = 2 }", "UCI on the PUSCH is not supported"),
        ("[0, 7]", "[0, 2]", "grant 2: Its keys do not go together: Unallowed DMRS port 2"),
        ("[0, 7]", "[0, 0]", "a port of its own"),
        ("mcs_index = 20", "mcs_index = 28", "mcs_index is 28, but table 2 ends at 27"),
        ("superimposed_pilot = 0.25", "[[grant]]\nn_start_bwp = 3", "grant 4: In slot 5.*grant 1"),
        ("0.25", "25", "superimposed_pilot: 25.0 is not allowed.*less than 1"),
        ("n_rnti = 2", "n_rnti = true", "True is not a number"),
    ],
)
def test_bad_grants_are_refused_with_the_file_and_the_value(old, new, message, tmp_path):
    (tmp_path / "g.toml").write_text(FIXTURE.read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=rf"g\.toml: .*{message}"):
        pusch.of_grants(grants.read(tmp_path / "g.toml"))


def test_a_recording_in_place_of_the_grants_is_named_as_no_text(tmp_path):
    (tmp_path / "r.bin").write_bytes(b"\0\xd8\xd8" * 5)
    with pytest.raises(ValueError, match=r"not text\. Is it a file of grants"):
        grants.read(tmp_path / "r.bin")


def test_too_many_grants_are_refused():
    with pytest.raises(ValueError, match="4097 grants are past the limit of 4096"):
        grants.read({"grant": [{}] * 4097})


ANYTHING = st.recursive(
    st.integers(-1, 20) | st.floats() | st.booleans() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=3,
)


@pytest.mark.one_framework
@given(
    st.dictionaries(st.sampled_from(sorted(grants._GrantTable.model_fields)), ANYTHING, max_size=2)
)
def test_any_grant_is_usable_or_gets_a_value_error(keys):
    try:
        (user,) = pusch.of_grants(grants.read({"grant": [keys]}))
    except ValueError as error:
        assert str(error).startswith("grants: grant 1: ")
    else:
        assert user.size >= 24 and user.pilots(pusch.Sequence(0)).any()


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le", "ci16_be", "cu8"])
def test_sigmf_gives_each_antenna_its_samples(datatype, tmp_path):
    meta = write_sigmf(tmp_path / "r", SAMPLES, 1.92e6, datatype=datatype)
    with tarfile.open(tmp_path / "a.sigmf", "w") as archive:
        for file in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(file, f"a/a{file.suffix}")
    meta.write_bytes(b"\xef\xbb\xbf" + meta.read_bytes())
    for name in (meta, meta.with_suffix(".sigmf-data"), tmp_path / "r", tmp_path / "a.sigmf"):
        samples = recordings.read(name, CARRIER)
        x = samples.read(1000, 2010) / (1 if datatype == "cf32_le" else 0.9)
        assert (samples.rate, samples.centre) == (1.92e6, 3.5e9)
        np.testing.assert_allclose(x, np.pad(SAMPLES[:, 1000:], ((0, 0), (0, 10))), atol=0.01)


def test_a_grid_reads_the_same_in_each_of_its_shapes(tmp_path):
    slots = np.arange(3 * 2 * 14 * 48).reshape(3, 2, 14, 48) * (1 + 1j)
    np.save(tmp_path / "g.npy", np.asfortranarray(np.concatenate(slots, 1)))
    for source in (slots, tmp_path / "g.npy"):
        grid = recordings.read(source, CARRIER)
        np.testing.assert_array_equal([grid.read(i) for i in range(grid.length)], slots)
    np.testing.assert_array_equal(recordings.read(slots[1, 0], CARRIER).read(0), slots[1, :1])


class Marker:
    """Unpickling it makes a folder."""

    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return Path.mkdir, (self.folder,)


def test_a_pickle_is_never_loaded(tmp_path):
    marker = Marker(tmp_path / "loaded")
    np.save(tmp_path / "a.npy", np.array([marker]), allow_pickle=True)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(marker))
    for name in ("a.npy", "b.npy"):
        with pytest.raises(ValueError, match=f"{name}: .*Pickles are never loaded"):
            nr.decode(tmp_path / name, PLAIN)
    assert not marker.folder.exists()


@pytest.mark.parametrize(
    ("array", "keep", "message"),
    [
        (np.ones((2, 48, 14), complex), None, r"shape is \[2, 48, 14\].*48 subcarriers.*Transpose"),
        (np.ones((2, 13, 48), complex), None, "14 symbols for each slot"),
        (np.ones((2, 14, 48)), None, "float64, but must be complex"),
        (np.ones((65, 14, 48), complex), None, "65 antennas.*limit is 1 to 64"),
        (np.ones((2, 14, 48), complex), 999, "truncated: its 999 bytes"),
        (np.ones((2, 14, 48), complex), 20, "no .npy file"),
        (np.where(np.arange(28)[:, None] == 20, np.nan, np.ones(48) * 1j), None, "nan.*symbol 20"),
    ],
)
def test_a_bad_grid_is_refused(array, keep, message, tmp_path):
    np.save(file := tmp_path / "g.npy", array)
    file.write_bytes(file.read_bytes()[:keep])
    with pytest.raises(ValueError, match=rf"g\.npy: .*{message}"):
        nr.decode(file, PLAIN, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[:-3], "truncated: it has 31997 bytes"),
        (lambda data: b"", "truncated: it has 0 bytes"),
        (lambda data: data[:8000], "truncated: its 500 samples.*takes 959"),
        (lambda data: data[:168] + b"\xff" * 8 + data[176:], "nan.*antenna 1, sample 10"),
        (("1920000.0", "1.92"), "sample rate is 1.92 Hz.*need 1440000"),
        (("1920000.0", "1e12"), "sample rate is 1e.12 Hz"),
        (("sample_rate", "samplerate"), "no core:sample_rate"),
        (("cf32_le", "rf32_le"), "core:datatype is 'rf32_le', but must be complex"),
        (('"core:version"', '"core:sha512": "0", "core:version"'), "core:sha512"),
        (("}]", '}, {"core:frequency": 1e9, "core:sample_start": 9}]'), "several core:frequency"),
        (("global", "Global"), "no valid SigMF"),
        (("[]}", "[]"), "not JSON"),
    ],
)
def test_a_bad_sigmf_recording_is_refused(change, message, tmp_path):
    meta = write_sigmf(tmp_path / "r", SAMPLES, 1.92e6)
    if callable(change):
        data = meta.with_suffix(".sigmf-data")
        data.write_bytes(change(data.read_bytes()))
    else:
        meta.write_text(meta.read_text().replace(*change))
    with pytest.raises(ValueError, match=f"{re.escape(meta.name)}: .*{message}"):
        nr.decode(meta, PLAIN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"receivers": "practicle"}, "Did you mean 'practical'"),
        ({"max_offset": 1e6}, "limit is 0 to 600000 Hz"),
        ({"carrier_frequency": 3.6e9}, "at 3600000000 Hz does not lie in"),
    ],
)
def test_a_bad_option_is_refused(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        nr.decode(write_sigmf(tmp_path / "r", SAMPLES, 1.92e6), PLAIN, **options)
