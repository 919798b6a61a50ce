"""`record` and `decode`, as a user without a radio runs them."""

import csv
import subprocess
import sys

import numpy as np
import pytest
from nr_reference import baseband
from reference import error_db

from sionna_ddsp import nr
from sionna_ddsp.cli import main
from sionna_ddsp.link import LinkSettings
from sionna_ddsp.nr import grants, pusch, recordings

pytestmark = pytest.mark.one_framework
SMALL = "--resource-blocks 6 --mcs 6 --silence 0.21ms --frequency-offset 7kHz"


def column(file, name):
    with open(file) as stream:
        return [row[name] for row in csv.DictReader(stream)]


@pytest.mark.parametrize(
    "link",
    [
        "--slots 2 --users 2 --antennas 4 --datatype ci16_le",
        "--slots 2 --dmrs-symbols 0 --pdr 24 --speed 500 --sample-rate 4MHz",
    ],
)
def test_decode_finds_what_record_has_sent(link, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(f"record demo {SMALL} {link}".split()) == 0
    command = capsys.readouterr().out.split("sionna-ddsp ")[-1].split()
    assert main([*command, "--out", "found"]) == 0
    assert column("found/blocks.csv", "sha256") == column("demo.csv", "sha256")
    assert capsys.readouterr().out.splitlines()[1].split()[4:6] == ["2/2", "2/2"]
    for again in ([*command, "--out", "found"], ["record", "demo"]):
        assert main(again) == 1 and "--overwrite" in capsys.readouterr().err


def test_a_clean_recording_is_the_standards_waveform_of_its_grants(tmp_path):
    link = LinkSettings(frame="nr", resource_blocks=3, subcarrier_spacing=15e3)
    meta, _, toml, _ = nr.record(tmp_path / "r", link, sample_rate=1e6, seed=4)
    granted = grants.read(toml)
    (user,) = pusch.of_grants(granted)
    bits = np.random.default_rng(4).integers(2, size=user.size, dtype=np.uint8)
    a = user.sent(bits, pusch.code_of((user,)), pusch.Sequence(0))[0]
    x = recordings.read(meta, granted.carrier).read(0, 1000)[0]
    due = baseband(a, 0, 0, link.carrier_frequency, np.arange(1000) / 1e6)
    assert error_db(x, due * np.vdot(due, x) / np.vdot(due, due)) < -80
    assert user.size == link.transport_block_size


def test_a_recording_has_the_snr_that_was_asked_for(tmp_path):
    link = LinkSettings(frame="nr", resource_blocks=8, channel="tdl-a30", speed=0, num_rx_ant=4)
    meta, _, toml, _ = nr.record(tmp_path / "r", link, 10.0, slots=2, silence=1e-3)
    x = recordings.read(meta, grants.read(toml).carrier).read(0, 7680)
    noise, total = np.mean(abs(x.reshape(4, 2, -1)) ** 2, (0, 2))
    assert (total / noise - 1) * 128 / 96 == pytest.approx(10, rel=0.1)


def test_a_setting_that_a_recording_would_lack_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot show harq=2"):
        nr.record(tmp_path / "r", LinkSettings(frame="nr", harq=2))
    assert not any(tmp_path.iterdir())


def test_bad_input_is_refused_before_sionna_loads(tmp_path):
    (tmp_path / "g.toml").write_text("[[grant]]\n")
    np.save(tmp_path / "r.npy", np.full((1, 14, 48), np.nan * 1j))
    code = "import sys; from sionna_ddsp.cli import main; main(['decode', 'r.npy', 'g.toml'])"
    code += "; print('sionna.phy' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stderr.startswith("Error: r.npy: It holds nan") and run.stdout == "False\n"
