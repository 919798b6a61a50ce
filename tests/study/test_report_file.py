"""report.md, data rates, and results in a notebook."""

import json
import re
import shlex
import shutil
import warnings
from pathlib import Path

import pytest
from markdown_it import MarkdownIt
from study import stand_in

from sionna_ddsp import cli
from sionna_ddsp.link import Receiver
from sionna_ddsp.study import Results, Scenario, figures, plan, run, runner, startup

pytestmark = pytest.mark.one_framework
SCENARIO = """
frame = "nr"
resource_blocks = 6
speed = 30
snr = "-2:8:1"
receivers = [{ name = "iterative", options = { num_iter = 3 }, label = "ours" }]
stop = { frames = 256 }
scheme = [
    { label = "DMRS", dmrs_symbols = 2 },
    { label = "Superimposed", dmrs_symbols = 0, power_fraction = 0.1 },
]
"""


def read_tables(file):
    """The text of each table row's cells, as a Markdown parser renders them."""
    rows = []
    for token in MarkdownIt("js-default", {"html": True}).parse(Path(file).read_text("utf-8")):
        if token.type == "tr_open":
            rows.append([])
        elif token.type == "inline" and token.level > 1:
            assert {child.type for child in token.children} <= {"text"}
            rows[-1].append("".join(child.content for child in token.children))
    return rows


@pytest.fixture
def known_gain(monkeypatch, tmp_path):
    """The superimposed pilot needs 1 dB for 10% BLER, and DMRS needs 4 dB."""

    def get_bler(settings, choice, snr_db):
        return min(1, 0.1 * 10 ** (((4 if settings.dmrs_symbols else 1) - snr_db) / 2))

    monkeypatch.setattr(startup, "simulate", stand_in.waterfall(get_bler))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("more", ["", "target_bler = 0.1"])
@pytest.mark.filterwarnings("ignore:The search")
def test_the_report_has_assumptions_gains_and_a_working_command(known_gain, monkeypatch, more):
    Path("s.toml").write_text(more + SCENARIO)
    assert cli.main(["run", "s.toml", "--out", "it's mine"]) == 0
    rows = read_tables("it's mine/report.md")
    assert rows[0] == ["Parameter", "DMRS", "Superimposed"]
    assert ["DMRS symbols", "2", "0"] in rows and ["Speed [km/h]", "30", "30"] in rows
    *_, gain, interval, _ = next(row for row in rows if row[-1] == "DMRS: ours")
    low, high = map(float, interval.split(" to "))
    assert 1.5 < low < 3 < high < 4.5 and float(gain) == pytest.approx(3, abs=0.5)

    text = Path("it's mine/report.md").read_text("utf-8")
    images = re.findall(r"!\[\w+\]\((.*)\)", text)
    assert images and all(Path("it's mine", image).exists() for image in images)
    Path("s.toml").unlink()
    monkeypatch.setattr(figures, "save", lambda *_: [])
    assert cli.main(shlex.split(re.search(r"(?m)^sionna-ddsp (.*)", text)[1])) == 0
    assert Results("it's mine-repeat").rows == Results("it's mine").rows


@pytest.mark.parametrize(
    "directory",
    [*(f"study/format_{n}" for n in (1, 2, 3)), "releases/0.1.0/study", "releases/0.2.0/study"],
)
def test_a_stored_manifest_gives_its_own_points(directory):
    file = Path(__file__).parents[1] / directory / "study.json"
    stored = json.loads(file.read_text())
    if any("code" in entry for entry in stored["scenario"]["receivers"]):
        with pytest.raises(ValueError, match="defined in a script"):
            runner.load_scenario(file)
        return
    with warnings.catch_warnings(action="error"):
        points = plan.points(runner.load_scenario(file))
    assert [point.key for point in points] == [point["key"] for point in stored["points"]]


def test_labels_stay_text(tmp_path, calls):
    labels = ["a | b", "<img src=x> &amp; *c* _d_", r"[e](http://f) `g` \ $h$"]
    schemes = [{"label": label, "speed": index} for index, label in enumerate(labels)]
    receiver = Receiver("1. <b>own</b>", lambda link: None)
    scenario = Scenario(title=labels[1], snr=5, scheme=schemes, receivers=receiver)
    results = run(scenario, tmp_path / "a", progress=False)
    assert read_tables(tmp_path / "a/report.md")[0][1:] == labels
    text = (tmp_path / "a/report.md").read_text("utf-8")
    for page in (MarkdownIt("js-default", {"html": True}).render(text), results._repr_html_()):
        assert not re.search(r"<(img|b|em|a|code|ol)\b", page) and "&lt;img src=x&gt;" in page
    assert "defined in a script" in text


def test_a_users_own_report_is_kept(tmp_path, calls):
    directory = shutil.copytree(Path(__file__).with_name("format_3"), tmp_path / "a")
    (directory / "report.md").write_text("my notes")
    with pytest.warns(UserWarning, match="report.md is your own file"):
        run(Scenario(snr=5, receivers="iterative"), directory, overwrite=True, progress=False)
    assert (directory / "report.md").read_text() == "my notes"


def test_data_rates_are_the_payload_over_the_duration(tmp_path, monkeypatch):
    def simulate(settings, *arguments, **keywords):
        peak_rate = settings.payload / settings.num_resource_elements
        counts = {"block_errors": [0, 0, 0, 1] * 4, "bits_per_re": [peak_rate] * 16}
        return stand_in.simulate(settings, *arguments) | counts

    monkeypatch.setattr(startup, "simulate", simulate)
    grid = {"fft_size": 64, "num_guard_carriers": [3, 4], "dc_null": True, "info_bits": 2000}
    schemes = [{"label": "grid", **grid}, {"label": "slot", "frame": "nr", "resource_blocks": 6}]
    keys = {"snr": 5, "speed": 30, "subcarrier_spacing": "60 kHz", "receivers": "iterative"}
    frame, slot = run(Scenario(**keys, scheme=schemes), tmp_path / "a", progress=False).rows
    (alone,) = run(Scenario(**keys, **grid), tmp_path / "b", progress=False).rows
    frame_duration = 32 * (64 + 19) / (64 * 60e3)
    for row in (frame, alone):
        assert row["goodput_mbps"] == pytest.approx(0.75 * 2000 / frame_duration / 1e6)
    assert slot["goodput_mbps"] == pytest.approx(0.75 * slot["transport_block_size"] / 250)
    assert slot["goodput_mbps_low"] < slot["goodput_mbps"] < slot["goodput_mbps_high"]


def test_the_dataframe_has_the_rows(tmp_path, calls):
    pytest.importorskip("pandas")
    results = run(Scenario(snr=[0, 5], receivers="iterative"), tmp_path / "a", progress=False)
    frame = results.to_dataframe()
    assert list(frame.columns) == list(results.rows[0])
    assert frame["ber"].tolist() == [row["ber"] for row in results.rows]


@pytest.mark.docs
def test_a_notebook_shows_a_progress_bar_and_a_table(tmp_path, calls):
    import nbformat
    from nbclient import NotebookClient

    source = """
from study import stand_in
from sionna_ddsp.link import Receiver
from sionna_ddsp.study import Scenario, fingerprint, run, startup
import math

def build(link):
    return math.sqrt(2)

assert not fingerprint.Fingerprint(build=build).unportable
startup.simulate = stand_in.simulate
run(Scenario(snr=5, receivers=Receiver("own", build)), "a")
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    bar, table = (output["data"]["text/html"] for output in notebook.cells[0].outputs)
    assert bar == '<progress value="32" max="32"></progress> Done' and "<td>own</td>" in table
