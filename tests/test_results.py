"""The docs say what the stored results say, and those are good enough to cite."""

import math

import pytest

from experiments import report, run, stored, tables
from experiments.headline import report as headline
from sionna_ddsp.study import Scenario, plan

pytestmark = [pytest.mark.one_framework, pytest.mark.filterwarnings("ignore:.*cannot work blind")]
PLAIN = [name for name in run.STUDIES if not (stored.HERE / f"{name}.py").exists()]


def test_each_table_stands_once_and_is_up_to_date():
    made, shown = dict(report.gather("tables")), []
    for page in report.PAGES:
        text = page.read_text(encoding="utf-8")
        assert text == report.with_tables(text, made), "run python -m experiments.report"
        shown += report.TABLE.findall(text)
    assert sorted(shown) == sorted(made)


def test_the_prose_quotes_the_results():
    assert not report.broken_claims()


def test_every_figure_but_the_commands_own_is_redrawn():
    files = {file.stem for file in (report.ROOT / "docs" / "img").iterdir()}
    assert files == {name for name, _ in report.gather("figures")} | {"inspect"}


@pytest.mark.parametrize("name", PLAIN)
def test_the_stored_results_are_the_scenarios_points_and_finished(name):
    scenario = Scenario.from_file(stored.HERE / f"{name}.toml")
    rows = stored.read(name, "required_snr" if scenario.target_bler else "results")
    points = plan.points(scenario)
    assert len(rows) == len(points)
    for row, point in zip(rows, points, strict=True):
        assert row["stopped_by"] != "unfinished"
        for key in (
            row.keys() & point.columns.keys() - {"snr_db"}
            if scenario.target_bler
            else point.columns
        ):
            expected = point.columns[key]
            if expected == "best":
                assert key in row["best"].split()
                continue
            assert row[key] == pytest.approx(expected) or f"{row[key]:g}" == expected, key


@pytest.mark.parametrize(
    "file", sorted(stored.HERE.glob("*/*/required_snr.csv")), ids=lambda f: f.parent.name
)
def test_a_required_snr_is_good_to_a_quarter_of_a_db(file):
    rows = [row for row in stored.read_file(file) if row["stopped_by"] != "error_floor"]
    wide = [r for r in rows if r["snr_db"] is None or r["snr_db_high"] - r["snr_db_low"] > 0.5]
    assert not wide


@pytest.mark.parametrize("receiver", headline.RECEIVERS)
def test_each_headline_point_has_100_block_errors_and_each_snr_a_narrow_interval(receiver):
    assert min(row["block_errors"] for row in headline.curve(receiver)) >= 100
    widest = 0.4 if receiver in ("practical", "sionna-idd") else 0.2  # their curves are flat
    for bler in headline.quoted(receiver):
        row = headline.needs(receiver, bler)
        assert row["snr_db_high"] - row["snr_db_low"] <= widest


def test_a_crossing_is_exact_on_an_exponential_curve():
    ends = {"bler": 1, "bler_low": 0.5, "bler_high": 2}
    curve = [
        {"receiver": "", "snr_db": x, "block_errors": 1}
        | {k: f * 10.0**-x for k, f in ends.items()}
        for x in range(4)
    ]
    found = tables.crossing(curve, 0.02)
    expected = [math.log10(factor / 0.02) for factor in ends.values()]
    assert [found["snr_db" + end] for end in ("", "_low", "_high")] == pytest.approx(expected)


def test_a_gain_within_the_intervals_is_refused():
    def row(snr):
        return {"receiver": "", "snr_db": snr, "snr_db_low": snr - 0.2, "snr_db_high": snr + 0.2}

    assert tables.gain(row(8.0), row(8.5)) == "0.5"
    with pytest.raises(ValueError, match="not clearly ahead"):
        tables.gain(row(8.0), row(8.3))
