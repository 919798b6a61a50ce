import csv
from collections import Counter

import pytest
from matplotlib.figure import Figure

from sionna_ddsp.link import RECEIVERS
from sionna_ddsp.study import Scenario, figures, run
from sionna_ddsp.study.progress import Meter


@pytest.fixture
def results(tmp_path, calls):
    scenario = Scenario(snr="0:40:10", speed=[100, 1000], receivers=["iterative", "sionna-ls"])
    return run(scenario, tmp_path / "a", progress=False)


@pytest.mark.parametrize(
    ("blers", "snr"),
    [
        ([1, 1, 0.01, 0.001, 0], 15),
        ([1, 0.01, 1, 0.01, 0], 25),
        ([1, 1, 1, 0.64, 0], 35),
        ([1, 1, 1, 1, 0.2], None),
        ([0.05, 0, 0, 0, 0], None),
    ],
)
def test_snr_at_a_bler(results, blers, snr):
    curve = {"receiver": "iterative", "speed_kmh": 100}
    for row, bler in zip(results.select(**curve), blers, strict=True):
        row["bler"] = bler
    assert results.snr_at(0.1, **curve) == pytest.approx(snr)


def test_curves_are_not_mixed(results):
    with pytest.raises(ValueError, match="differ in speed_kmh"):
        results.snr_at(receiver="iterative")
    with pytest.raises(ValueError, match="differ in speed_kmh"):
        results.plot()
    with pytest.raises(ValueError, match="Did you mean 'speed_kmh'"):
        results.select(speed=100)


def test_a_plot_shows_the_rows_and_their_intervals(results):
    ax = results.plot("throughput", ax=Figure().subplots(), snr_db=10)
    rows = results.select(receiver="iterative", snr_db=10)
    assert ax.get_xlabel() == "Speed [km/h]"
    assert ax.lines[0].get_xydata().tolist() == [[r["speed_kmh"], r["throughput"]] for r in rows]
    assert [bar[:, 1].tolist() for bar in ax.collections[0].get_segments()] == [
        [row["throughput_low"], row["throughput_high"]] for row in rows
    ]


def test_styles_are_fixed_and_differ_without_colour():
    entries = [{"name": name, "label": name, "options": {}} for name in RECEIVERS]
    extra = [{"name": "iterative", "label": "short", "options": {"num_iter": 2}}]
    styles = figures.styles(extra + entries)
    assert len({style["marker"] for style in styles.values()}) == len(entries) + 1
    for entry in entries:
        assert figures.styles([entry]).items() <= styles.items()


def test_labels_stay_plain_text(tmp_path, calls):
    labels = ["=1+1", r"_$\nonsense$", 'a, "b"']
    receivers = [
        {"name": name, "label": text} for name, text in zip(RECEIVERS, labels, strict=False)
    ]
    results = run(Scenario(title=labels[1], snr=5, receivers=receivers), tmp_path, progress=False)
    with (tmp_path / "results.csv").open() as stream:
        assert [row["receiver"] for row in csv.DictReader(stream)] == ["'=1+1", *labels[1:]]
    ax = results.plot(ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    # Read as mathematics, the second label would not render.
    assert [file.name for file in figures.save(results)] == ["results.png", "results.pdf"]


def test_time_left_follows_each_receivers_cost_and_the_links_to_compile(monkeypatch):
    meter = Meter(Counter(cheap=130, dear=130), {"cheap", "dear", "next"}, exact=True, show=False)
    for receiver, seconds in [("cheap", [30, 1, 1]), ("dear", [60, 10, 10])]:
        for spent in seconds:
            meter.advance(receiver, receiver, 10, 10, spent)
    now = meter._start + 112
    monkeypatch.setattr("time.monotonic", lambda: now)
    assert meter.seconds_left() == pytest.approx(30 + 10 + 100)
