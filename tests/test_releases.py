"""Each folder of releases/ holds a program, and the files that it wrote with that release."""

import csv
import runpy
import shutil
from pathlib import Path

import keras
import numpy as np
import pytest
from reference import array, ber, error_db

import sionna_ddsp as ddsp
from sionna_ddsp import cli, nr, study

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def check_outputs(found, stored):
    """Estimates are the release's, and LLRs give the bits that were sent."""
    assert set(stored) - set(found) <= {"bits", "y", "no"}
    for name in set(stored) - {"bits", "y", "no"}:
        if name.startswith("llr"):
            stored_ber = ber(stored[name], stored["bits"])
            assert ber(found[name], stored["bits"]) <= stored_ber < 0.02, name
        else:
            assert error_db(found[name], stored[name]) < -40, name


@each_release
def test_its_model_opens_and_gives_its_outputs(release):
    stored = np.load(release / "values.npz")
    model = keras.models.load_model(release / "model.keras")
    check_outputs(model([stored["y"], stored["no"]]), stored)


@each_release
def test_its_path_list_opens(release):
    paths = ddsp.PathListChannel.from_csv(release / "paths.csv").paths
    assert array(paths.gain).ravel() == pytest.approx([0.9, 0.3j])


@each_release
def test_its_study_opens_with_the_same_figures_and_plots(release, tmp_path):
    folder = shutil.copytree(release / "study", tmp_path / "study")
    results = study.Results(folder)
    assert results.versions["sionna-ddsp"] == release.name
    results.write_csv(tmp_path / "now.csv")
    old, new = (
        file.read_text().splitlines() for file in (folder / "results.csv", tmp_path / "now.csv")
    )
    assert [line[: len(was)] for was, line in zip(old, new, strict=True)] == old
    assert cli.main(["plot", str(folder), "--metric", "ber"]) == 0


@pytest.mark.docs
@each_release
def test_its_program_runs_and_finds_its_study_finished(release, compiled, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = runpy.run_path(str(release / "program.py"), run_name="__main__")["scenario"]
    check_outputs(np.load("values.npz"), np.load(release / "values.npz"))
    stored = study.Results(release / "study").rows
    for old, new in zip(stored, study.Results("study").rows, strict=True):
        assert new["ber_low"] <= old["ber_high"] and old["ber_low"] <= new["ber_high"]
    with pytest.warns(UserWarning, match="stand as they are"):
        again = study.run(scenario, shutil.copytree(release / "study", "old"), progress=False)
    assert [row["ber"] for row in again.rows] == [row["ber"] for row in stored]


@pytest.mark.one_framework
@pytest.mark.parametrize(
    "release",
    [path for path in RELEASES if (path / "recording.toml").exists()],
    ids=lambda p: p.name,
)
def test_its_recording_and_grants_give_the_sent_payloads(release, tmp_path):
    def read_hashes(file):
        with file.open() as stream:
            return [row["sha256"] for row in csv.DictReader(stream)]

    nr.decode(release / "recording.sigmf-meta", release / "recording.toml", tmp_path / "decoded")
    expected = read_hashes(release / "recording.csv")
    assert read_hashes(tmp_path / "decoded" / "blocks.csv") == expected != []
