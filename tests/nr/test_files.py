"""SigMF containers give the samples that were written, and no command loses a file."""

import errno
import gc
import hashlib
import json
import os
import shlex
import shutil
import tarfile
import tempfile

import numpy as np
import pytest
import sigmf
from nr_reference import write_sigmf

from sionna_ddsp import nr
from sionna_ddsp.cli import main
from sionna_ddsp.link import LinkSettings
from sionna_ddsp.nr import recordings
from sionna_ddsp.nr.carrier import Carrier

pytestmark = pytest.mark.one_framework
SAMPLES = np.exp(1j * np.arange(4000.0) ** 2).reshape(2, -1)
LINK = LinkSettings(frame="nr", resource_blocks=4, mcs=4, speed=0, num_rx_ant=2)


def read_samples(path):
    samples = recordings.read(path, Carrier(30, 4))
    return samples.read(0, samples.length)


def read_files(directory):
    files = (file for file in directory.rglob("*") if file.is_file())
    return {str(file.relative_to(directory)): file.read_bytes() for file in files}


def write_collection(directory, streams):
    names = [write_sigmf(directory / f"a{i}", x[None], 1.92e6).name for i, x in enumerate(streams)]
    sigmf.SigMFCollection(names, base_path=directory).tofile(directory / "array")
    return directory / "array.sigmf-collection"


def archive_files(directory):
    with tarfile.open(directory / "all.sigmf", "w") as archive:
        for file in directory.glob("*.sigmf-*"):
            archive.add(
                file, file.name if "collection" in file.name else f"{file.stem}/{file.name}"
            )
    return directory / "all.sigmf"


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_each_archive_of_the_sigmf_package_is_read_and_verified(suffix, tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    archive = tmp_path / f"a{suffix}"
    sigmf.fromfile(write_sigmf(tmp_path / "r", SAMPLES, 1.92e6)).tofile(archive)
    np.testing.assert_allclose(read_samples(archive), SAMPLES, atol=1e-6)
    data = archive.read_bytes()
    middle = len(data) // 2
    for damaged in (data[:middle], data[:middle] + bytes(8) + data[middle + 8 :]):
        archive.write_bytes(damaged)
        with pytest.raises(ValueError, match=archive.name):
            read_samples(archive)
    gc.collect()
    assert not any((tmp_path / "scratch").iterdir())


def test_a_collection_has_one_antenna_for_each_stream(tmp_path):
    for path in (write_collection(tmp_path, SAMPLES), archive_files(tmp_path)):
        np.testing.assert_allclose(read_samples(path), SAMPLES, atol=1e-6)


def test_recordings_that_are_not_simultaneous_antennas_are_refused(tmp_path):
    collection = write_collection(tmp_path, [SAMPLES[0], SAMPLES[1, :-1]])
    with pytest.raises(ValueError, match=r"2000.*1999.*simultaneous"):
        read_samples(collection)
    collection.unlink()
    with pytest.raises(ValueError, match=r"holds 2 recordings \['a0', 'a1'\]"):
        read_samples(archive_files(tmp_path))


def test_a_collection_of_different_transmissions_is_refused(tmp_path):
    files = [nr.record(tmp_path / f"r{n}", LINK, sample_rate=1.92e6, seed=n) for n in range(2)]
    collection = write_collection(tmp_path, [read_samples(own[0])[0] for own in files])
    with pytest.raises(ValueError, match="independent data"):
        nr.decode(collection, files[0][2], phase_term=False)


def test_a_header_and_an_upper_case_checksum_are_read(tmp_path):
    meta = write_sigmf(tmp_path / "r", SAMPLES, 1.92e6)
    dataset, keys = meta.with_suffix(".sigmf-data"), json.loads(meta.read_text())
    dataset.write_bytes(bytes(8) + dataset.read_bytes())
    keys["captures"][0]["core:header_bytes"] = 8
    keys["global"]["core:sha512"] = hashlib.sha512(dataset.read_bytes()).hexdigest().upper()
    meta.write_text(json.dumps(keys))
    np.testing.assert_allclose(read_samples(meta), SAMPLES, atol=1e-6)


@pytest.mark.parametrize("failing_call", range(4))
def test_a_full_disk_leaves_the_old_recording(failing_call, tmp_path, monkeypatch):
    nr.record(tmp_path / "r", LINK)
    expected, calls = read_files(tmp_path), iter(range(100))

    def sync_file(_descriptor):
        if next(calls) == failing_call:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync_file)
    with pytest.raises(OSError, match="No space"):
        nr.record(tmp_path / "r", LINK, slots=2, seed=2, overwrite=True)
    assert read_files(tmp_path) == expected


def test_a_running_decode_excludes_others_and_a_killed_one_blocks_none(tmp_path):
    meta, _, grants, _ = nr.record(tmp_path / "r", LINK, slots=3)

    def decode_into(name, **options):
        return nr.decode(meta, grants, tmp_path / name, receivers="practical", **options)

    def inspect_running_decode(share):
        if 0.5 < share < 0.9:
            with pytest.raises(ValueError, match="Another process"):
                decode_into("out", overwrite=True)
            shutil.copytree(tmp_path / "out", tmp_path / "killed")  # what a kill would leave

    decode_into("out", progress=inspect_running_decode)
    assert not (tmp_path / "killed" / "blocks.csv").exists()
    decode_into("killed")
    expected = read_files(tmp_path / "out")
    assert read_files(tmp_path / "killed") == expected

    def interrupt_decode(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        decode_into("out", progress=interrupt_decode, overwrite=True)
    assert read_files(tmp_path / "out") == expected


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ("--clean --snr 20", "snr"),
        ("--clean --antennas 2", "num_rx_ant"),
        ("--clean --channel tdl-a", "channel"),
        ("--clean --delay-spread 30ns", "delay_spread"),
        ("--clean --speed 3", "speed"),
        ("--clean --doppler 5", "doppler"),
        ("--clean --no-normalize", "normalize_channel"),
        ("--pdr 20", "pdr = 20.0"),
        ("--channel tdl-a30 --delay-spread 30ns", "delay_spread = 3e-08"),
    ],
)
def test_record_refuses_an_option_without_effect(options, key, tmp_path, capsys):
    assert main(["record", str(tmp_path / "r"), *options.split()]) == 1
    assert f"{key} has no effect" in capsys.readouterr().err and not any(tmp_path.iterdir())


@pytest.mark.parametrize("key", ["carrier_frequency", "max_offset", "phase_term"])
def test_decode_refuses_an_option_without_effect_on_a_grid(key):
    with pytest.raises(ValueError, match="have no effect"):
        nr.decode(np.ones((14, 48), complex), {"grant": [{}]}, **{key: 0})


def test_the_printed_command_quotes_its_paths(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["record", "my run's", "--resource-blocks", "4", "--slots", "2"]) == 0
    command = shlex.split(capsys.readouterr().out.split("sionna-ddsp ")[-1])
    assert main([*command, "--receivers", "practical"]) == 0
    assert "Read 2 antenna(s) and 2 slot(s) from my run's" in capsys.readouterr().out


def test_record_sends_the_given_power_fraction(tmp_path):
    options = "--resource-blocks 4 --dmrs-symbols 0 --power-fraction 10% --clean"
    assert main(["record", str(tmp_path / "r"), *options.split()]) == 0
    assert "superimposed_pilot = 0.1\n" in (tmp_path / "r.toml").read_text()
