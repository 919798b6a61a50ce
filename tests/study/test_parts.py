"""A user's own parts in a study: a result comes from the part as it is now, and nothing repeats."""

import json
import os
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
from study import stand_in

import sionna_ddsp as ddsp
from sionna_ddsp import cli
from sionna_ddsp.link import Channel, Impairment, Receiver
from sionna_ddsp.study import Results, Scenario, run, startup
from sionna_ddsp.study.fingerprint import Fingerprint

pytestmark = pytest.mark.one_framework
TINY = {"fft_size": 32, "num_ofdm_symbols": 8, "cyclic_prefix_length": 6, "speed": 100, "pdr": 18}
TINY |= {"modulation": "4qam", "snr": 25, "batch_size": 2, "stop": {"frames": 4}}
MODULE = """
from pathlib import Path
from sionna_ddsp.link import Channel, Impairment, Receiver

Path("imported").touch()
GAIN = 1

def helper():
    return GAIN

def build(link):
    import lazy
    return helper() + lazy.OFFSET

FIRST = Receiver("first", build, files=["weights"])
SECOND = Receiver("second", lambda link: 7)
FADING = Channel("fading", lambda settings: 1, max_doppler=100, max_delay=1e-6)
CLIP = Impairment("clip", lambda link: 2)
"""
SCENARIO = """
snr = 5
channel = ["tdl-a", "mine:FADING"]
impairments = "mine:CLIP"
receivers = ["iterative", "mine:FIRST", { name = "mine:SECOND", label = "other" }]
stop = { frames = 16 }
"""


def study(folder, receivers, **options):
    return run(Scenario(**TINY, receivers=receivers), folder, progress=False, **options)


def edit(file, old, new):
    Path(file).write_text(Path(file).read_text().replace(old, new))


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's folder, as the working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = {"mine.py": MODULE, "lazy.py": "OFFSET = 0", "weights": "1", "s.toml": SCENARIO}
    for name, text in files.items():
        Path(name).write_text(text)
    yield tmp_path
    for name in ("mine", "lazy"):
        sys.modules.pop(name, None)


def test_a_retrained_receiver_runs_with_its_new_weights(tmp_path):
    def build(link):
        sign, equalizer = float(weights.read_text()), ddsp.SingleTapEqualizer(link.grid)
        return lambda y, no, h: (sign * link.demapper(*equalizer(y, h, 0.0, no)), None)

    def ber(sign, folder, files=(), **options):
        weights.write_text(str(sign))
        results = study(
            tmp_path / folder, Receiver("mine", build, perfect_csi=True, files=files), **options
        )
        return round(results.rows[0]["ber"])

    weights = tmp_path / "weights"
    assert [ber(-1, "a"), ber(1, "a", overwrite=True), ber(-1, "b")] == [1, 0, 1]
    assert [ber(1, "b", rerun="mine"), ber(-1, "c", [weights])] == [0, 1]
    with pytest.warns(UserWarning, match=r"receiver 'mine' has changed \(.*weights\)"):
        assert ber(1, "c", [weights]) == 0


@pytest.mark.parametrize(
    ("file", "old", "new", "changed", "rows"),
    [
        ("weights", "1", "2", "receiver 'first'.*weights", 2),
        ("mine.py", "GAIN = 1", "GAIN = 2", "receiver 'first'.*GAIN", 2),
        ("mine.py", "return GAIN", "return -GAIN", "receiver 'first'.*helper", 2),
        ("lazy.py", "0", "1", "receiver 'first'.*lazy.OFFSET", 2),
        ("mine.py", "link: 7", "link: 8", "receiver 'other'", 2),
        ("mine.py", "max_doppler=100", "max_doppler=200", "channel 'fading'.*max_doppler", 3),
        ("mine.py", "link: 2", "link: 3", "impairment 'clip'", 6),
        ("mine.py", "def helper():", "UNUSED = 1\n\ndef helper():  # a remark", None, 0),
    ],
)
def test_a_change_repeats_that_parts_rows_alone(project, calls, file, old, new, changed, rows):
    first = run("s.toml", "a", progress=False)
    assert [row["channel"] for row in first.rows] == ["tdl-a"] * 3 + ["fading"] * 3
    assert {row["impairments"] for row in first.rows} == {"clip"} and len(calls()) == 6
    edit(file, old, new)
    with pytest.warns(UserWarning, match=changed) if changed else warnings.catch_warnings():
        run("s.toml", "a", progress=False)
    assert len(calls()) == 6 + rows
    run("s.toml", "a", progress=False)
    assert len(calls()) == 6 + rows


def test_adding_or_rerunning_a_receiver_repeats_nothing_else(project, calls, monkeypatch):
    monkeypatch.setattr("sionna_ddsp.study.figures.save", lambda results: [])
    line = "compare --snr 5 --frames 16 --out a --receivers iterative,mine:FIRST"
    for more in ("", ",mine:SECOND", ",mine:SECOND --rerun Iterative", ",mine:SECOND"):
        assert cli.main((line + more).split()) == 0
    assert [call[1] for call in calls()] == ["iterative", "first", "second", "iterative"]
    assert cli.main(f"{line},mine:SECOND --rerun frist".split()) == 1
    assert len(Results("a").rows) == 3
    record = json.loads(Path("a/study.json").read_text())["parts"]["receiver 'first'"]
    assert record["origin"] == "mine:FIRST" and list(record["files"]) == [str(project / "weights")]


def test_modules_lie_beside_their_scenario_and_results_never_import_them(
    project, calls, monkeypatch
):
    (project / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    Path("weights").touch()
    run("../s.toml", "a", progress=False)
    Path("imported").unlink()
    monkeypatch.chdir(project)
    code = "from sionna_ddsp.cli import main; assert main(['plot', 'elsewhere/a']) == 0"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    assert not list(project.rglob("imported"))


def test_workers_run_a_part_as_the_caller_has_it(project, calls, monkeypatch):
    def simulate(settings, choice, *arguments):
        value = choice.receiver.build(None) + settings.channel.build(settings)
        return stand_in.simulate(settings, choice, *arguments) | {"bit_errors": [value] * 16}

    monkeypatch.setattr(startup, "simulate", simulate)
    scenario = Scenario(snr=5, channel="mine:FADING", receivers="mine:FIRST", stop={"frames": 16})
    sys.modules["mine"].GAIN = 40  # as if retrained in a notebook: the file still says 1
    (row,) = run(scenario, "a", workers=1, progress=False).rows
    assert row["bit_errors"] == 16 * 41 and int(calls()[0][0]) != os.getpid()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda llr: 1 / 0, "ZeroDivisionError"),
        (lambda llr: llr[..., 1:], "shape"),
        (lambda llr: llr * float("nan"), "NaN"),
    ],
    ids=["raises", "shape", "nan"],
)
def test_a_failing_part_is_named_and_finished_batches_stay(tmp_path, fault, message):
    def build(link):
        done = []

        def receive(y, no):
            done.append(link.demapper(y[:, :, :, 0].reshape(2, 1, 1, -1).repeat(1, 1, 1, 8), no))
            return done[-1] if len(done) == 1 else fault(done[-1]), None

        return receive

    with pytest.raises((ValueError, FloatingPointError), match=f"flaky.*{message}"):
        study(tmp_path, Receiver("flaky", build))
    assert [(row["frames"], row["stopped_by"]) for row in Results(tmp_path).rows] == [
        (2, "unfinished")
    ]


def test_files_must_exist_and_stay_as_they_are_during_a_run(tmp_path, calls, monkeypatch):
    def simulate(*arguments):
        weights.write_text("1" * (1 + len(calls())))
        return stand_in.simulate(*arguments)

    weights = tmp_path / "weights"
    receiver = Receiver("mine", lambda link: None, files=[weights])
    with pytest.raises(ValueError, match=r"'mine' lists .*weights.* no such file"):
        study(tmp_path / "a", receiver)
    weights.touch()
    monkeypatch.setattr(startup, "simulate", simulate)
    with pytest.raises(ValueError, match="written while the study ran"):
        study(tmp_path / "a", receiver)
    assert not Results(tmp_path / "a").rows


def test_a_part_that_fills_a_cache_has_not_changed(tmp_path, calls, monkeypatch):
    def simulate(settings, choice, *arguments):
        choice.receiver.build(None)
        return stand_in.simulate(settings, choice, *arguments)

    cache = {}
    monkeypatch.setattr(startup, "simulate", simulate)
    receiver = Receiver("mine", lambda link: cache.setdefault("filter", np.ones(3)))
    for _ in range(2):
        study(tmp_path / "a", receiver)
        study(tmp_path / "a", receiver)
        cache.clear()
    assert len(calls()) == 2


def test_a_fingerprint_follows_a_models_weights_and_not_its_name():
    def model(activation="relu"):
        dense = keras.layers.Dense(2, activation, kernel_initializer="ones")
        return keras.Sequential([keras.Input((3,)), dense])

    def digests(network):
        return Fingerprint(build=lambda link: network).digests

    first, trained = model(), model()
    assert digests(first) == digests(trained) != digests(model("tanh"))
    trained.weights[1].assign([0, 1e-3])
    assert digests(first) != digests(trained)


@pytest.mark.docs
def test_the_worked_example_trains_and_compares(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = Path(__file__).parents[2] / "docs" / "train_receiver.py"
    example = runpy.run_path(str(script))
    example["train"](steps=3)
    keys = {"snr": 12, "blind": True, "receivers": example["MINE"], "stop": {"frames": 16}}
    (row,) = run(Scenario(**example["LINK"], **keys), "a", progress=False).rows
    assert row["raw_ber"] < 0.1 and row["told"] == "nothing"


def test_two_parts_of_one_name_are_refused():
    with pytest.raises(ValueError, match="Two are called 'tdl-a'"):
        Scenario(channel=["tdl-a", Channel("tdl-a", print, max_doppler=1, max_delay=0)])
    with pytest.raises(ValueError, match="Two are called 'x'"):
        Scenario(impairments=[Impairment("x", print), Impairment("x", repr)])
