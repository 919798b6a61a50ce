import csv
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import sionna_ddsp
from sionna_ddsp import cli
from sionna_ddsp.link import LinkSettings
from sionna_ddsp.settings.keys import KEYS, table
from sionna_ddsp.study import Results, Scenario, figures, inspection

TINY = "--fft-size 32 --symbols 8 --cp 6 --speed 300 --delay-spread 100ns"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (cli.main(line.split()), *capsys.readouterr())


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(figures, "save", lambda results: [])


def test_help_and_refusals_load_no_framework():
    code = """if True:
        import sys
        from sionna_ddsp.cli import main
        assert main(["compare", "--help"]) == 0
        assert not {"sionna_ddsp.study.scenario", "matplotlib"} & set(sys.modules)
        assert main(["compare", "--speed", "9000"]) == 1
        assert not {"tensorflow", "torch", "keras"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_version(command):
    status, out, _ = command("--version")
    assert status == 0 and f"sionna-ddsp {sionna_ddsp.__version__}" in out and "sionna " in out


def test_help_shows_the_real_defaults():
    assert cli._scenario({key: setting.typed for key, setting in KEYS.items()}) == Scenario()
    assert Scenario(modulation="4qam").links()[0][1] == LinkSettings()


def test_the_docs_and_the_template_list_every_key(command, tmp_path):
    docs = (Path(__file__).parents[2] / "docs" / "studies.md").read_text("utf-8")
    assert table() in docs, "run python docs/update_keys.py"
    command("init s.toml")
    text = (tmp_path / "s.toml").read_text("utf-8").partition("[stop]")[0]
    every = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    for key in KEYS.keys() - tomllib.loads(text).keys():
        assert KEYS[key].read(every[key]) == KEYS[key].default


def test_a_real_comparison(command):
    line = f"compare {TINY} --snr -5,25 --pdr 22 --modulation QPSK --frames 12 --out r"
    status, out, _ = command(f"{line} --receivers fractional+imfc,sionna-ls")
    assert status == 0 and "sionna-ls" in out and "results.png" in out
    with open("r/results.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert [(row["snr_db"], row["frames"]) for row in rows] == [("-5", "12"), ("25", "12")] * 2
    for noisy, clean in (rows[:2], rows[2:]):
        assert float(clean["ber_high"]) < 0.15 < float(noisy["ber_low"])
        assert float(clean["nmse_db"]) < float(noisy["nmse_db"])
    # Only the embedded pilots take resource elements.
    peaks = [float(row["throughput"]) / (1 - float(row["ber"])) for row in rows]
    assert peaks[0] == pytest.approx(2) and peaks[2] < 1.99


def test_inspect_draws_a_frame(command, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        inspection, "Figure", lambda *a, **k: drawn.append(Figure(*a, **k)) or drawn[0]
    )
    line = "inspect --channel paper --fft-size 64 --symbols 16 --cp 10 --snr 30 --pdr 35"
    assert command(f"{line} --out f.png")[0] == 0
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in command(f"{line} --out f.png")[2]
    _, dd_map, _, after, *_ = drawn[0].axes
    true, estimated = dd_map.collections[1:]
    strongest = true.get_offsets()[true.get_sizes().argmax()]
    assert (abs(estimated.get_offsets() - strongest) < [0.26, 800]).all(axis=1).any()
    assert float(after.get_title().split()[-2]) < -10


def test_options_reach_the_scenario(command, calls, no_figures):
    status, out, _ = command(
        "compare --channel CDL-C --speed 100M/S --carrier 3.5ghz --ebno -2:2:2 --pilot spread "
        "--info-bits 8192 --users 2 --streams 2 --antennas 4 --guards 3,4 --dc-null "
        "--no-normalize --as-published --seed 7 --frames 5 --memory 50GB"
    )
    assert status == 0 and "bler" in out and "goodput" in out
    expected = {"channel": ["cdl-c"], "speed": [360], "carrier_frequency": [3.5e9], "seed": 7}
    expected |= {"ebno": [-2, 0, 2], "pilot": ["spread"], "info_bits": [8192], "num_tx": [2]}
    expected |= {"num_streams_per_tx": [2], "num_rx_ant": [4], "num_guard_carriers": [3, 4]}
    expected |= {"dc_null": [True], "normalize_channel": [False], "as_published": [True]}
    assert expected.items() <= Results("results").scenario.items()


def test_without_out_no_command_fails_or_overwrites(command, calls, no_figures):
    first = command("compare")
    count = len(calls())
    assert first[0] == 0 and command("compare")[:2] == first[:2] and len(calls()) == count
    status, _, err = command("compare --speed 5")
    assert status == 0 and "Trying the next folder: results holds a different scenario" in err
    assert Results("results").scenario["speed"] == [1000]
    assert Results("results-2").scenario["speed"] == [5]
    assert "different scenario" in command("compare --speed 5 --out results")[2]


def test_target_bler_gives_a_table_a_file_and_a_plot(command, calls, tmp_path):
    line = "compare --target-bler 0.5,30% --snr-width 3 --speed 100,900 --receivers iterative"
    status, out, _ = command(line)
    with open("results/required_snr.csv") as stream:
        rows = list(csv.DictReader(stream))
    assert list(rows[0])[:5] == ["receiver", "snr_db", "snr_db_low", "snr_db_high", "speed_kmh"]
    assert [row["target_bler"] for row in rows] == ["0.5", "0.3"] * 2
    for row in rows:
        assert 1 < float(row["snr_db_high"]) - float(row["snr_db_low"]) <= 3
        assert f"{float(row['snr_db']):.2f}" in out
    assert status == 0 and (tmp_path / "results/required_snr.png").exists()


def test_init_run_and_plot(command, calls, tmp_path):
    assert command("init s.toml")[0] == 0
    assert "exists" in command("init s.toml")[2]
    file = tmp_path / "s.toml"
    file.write_text(file.read_text().replace("CG, 4 steps", "[bold]x[/red] :smile:"))
    status, out, _ = command("run s.toml --out r")
    assert status == 0 and "[bold]x[/red] :smile:" in out
    assert command("plot r --metric nmse_db --x speed_kmh --where snr_db=10 --out n.pdf")[0] == 0
    assert (tmp_path / "r/results.png").read_bytes().startswith(b"\x89PNG")
    for name in ("r/results.pdf", "n.pdf"):
        assert (tmp_path / name).read_bytes().startswith(b"%PDF")


def test_a_printed_command_survives_the_shell(tmp_path, capsys):
    assert cli.main(["init", file := str(tmp_path / "it's a study.toml")]) == 0
    assert shlex.split(capsys.readouterr().out.partition("with: ")[2])[2] == file


def test_overwrite_without_out_replaces_only_the_repeated_study(command, calls, no_figures):
    def run_comparison(options):
        """The directory that was written, and the number of new batches."""
        call_count = len(calls())
        status, out, _ = command(f"compare --receivers iterative {options}")
        assert status == 0
        return re.search(r"Wrote ([\w-]+)", out)[1], len(calls()) - call_count

    assert run_comparison("--snr 5 --channel tdl-a") == ("results", 2)
    assert run_comparison("--snr 5,10 --channel tdl-b") == ("results-2", 4)
    before = [Results(name).rows for name in ("results", "results-2")]
    assert run_comparison("--snr 5,10 --channel tdl-b --overwrite") == ("results-2", 4)
    assert run_comparison("--snr 5 --channel tdl-b --overwrite") == ("results-3", 2)
    assert run_comparison("--snr 5 --channel tdl-a --frames 8 --overwrite") == ("results-4", 1)
    assert [Results(name).rows for name in ("results", "results-2")] == before


def test_overwrite_keeps_the_users_files_in_a_study(command, calls, no_figures):
    line = "compare --snr 5 --receivers iterative --out r"
    command(line)
    kept_files = [Path("r", name) for name in ("results-final.pdf", "batches/notes.txt")]
    for file in [*kept_files, Path("r/results-2.png")]:
        file.touch()
    assert command(f"{line} --overwrite")[0] == 0
    assert all(map(Path.exists, kept_files)) and not Path("r/results-2.png").exists()


def test_plot_replaces_only_the_named_file(command, calls, no_figures):
    command("compare --snr 5,10 --speed 1:4:1 --receivers iterative --out r")
    for name in ("paper.png", "paper.pdf", "paper-2.png"):
        Path(name).write_text("manuscript")
    one_page = "plot r --metric ber --where speed_kmh=1 --out"
    two_pages = "plot r --metric ber --x snr_db --out paper.png"
    assert "paper.png exists" in command(f"{one_page} paper")[2]
    assert "paper-2.png exists" in command(two_pages)[2]
    assert "no picture file" in command(f"{one_page} paper.docx")[2]
    assert Path("paper.png").read_text() == "manuscript"
    assert command(f"{one_page} paper.png")[:2] == (0, "Wrote paper.png\n")
    assert command(f"{one_page} new/fig.svg")[0] == 0
    assert [b"<svg" in file.read_bytes() for file in Path("new").iterdir()] == [True]
    assert Path("paper.pdf").read_text() == Path("paper-2.png").read_text() == "manuscript"
    assert command(f"{two_pages} --overwrite")[:2] == (0, "Wrote paper.png, paper-2.png\n")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --delay-spread 300", "Give a unit"),
        ("compare --carrier 5.9", "Give a unit"),
        ("compare --carrier 5,9GHz", "5.9GHz"),
        ("compare --speed 3000", "aliases"),
        ("compare --max-delay 90us", "longer than a symbol"),
        ("compare --receivers sionna-lmse", "Did you mean 'sionna-lmmse'"),
        ("compare --channel papr", "Did you mean 'paper'"),
        ("compare --channel gone.csv", "gone.csv"),
        ("compare --frames 0", "frames"),
        ("compare --target-bler 10", "Give 10% as 0.1"),
        ("compare --target-bler 0,1", "Give 10% as 0.1"),
        ("compare --target-bler 0.1 --snr-width 0", "snr_width"),
        ("compare --workers 0", "workers is 0"),
        ("compare --workers 1 --scheduler tcp://127.0.0.1:1", "either"),
        ("compare --snr-width 1", "--snr-width has no effect without --target-bler"),
        ("compare --overwrite --rerun iterative", "Give only one"),
        ("compare --overwrite --mix-versions", "Give only one"),
        ("example paper --copy p.toml --out r", "--out has no effect with --copy"),
        ("example --workers 2", "Name an example"),
        ("inspect --overwrite", "--overwrite has no effect without --out"),
        ("compare --sped 5", "--speed"),
        ("run gone.toml", "gone.toml"),
        ("plot gone", "no study"),
        ("inspect --snr 0,5", "one value of snr"),
        ("inspect --receiver sionna-ls", "no superimposed pilot"),
    ],
)
def test_bad_input_gets_one_line(command, tmp_path, line, message):
    status, out, err = command(line)
    assert status != 0 and not out and message in err and err.count("\n") == 1
    assert not list(tmp_path.iterdir())
