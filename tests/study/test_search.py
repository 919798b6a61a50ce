import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import special, stats
from study import stand_in

from sionna_ddsp.study import Results, Scenario, run, startup
from sionna_ddsp.study.search import Search

RULES = {"frames": None, "min_frames": 32, "snr_width": 0.4}


def search(bler, rng, target=0.1, start=10.0, **rules):
    found = Search(RULES | rules, target, start)
    while not found.stopped_by:
        snr_db = found.snr_db(found.batches)
        lost = rng.random(16) < bler(snr_db)
        found.add(found.batches, {"snr_db": snr_db, "block_errors": lost, "blocks": np.ones(16)})
    return found


@pytest.mark.parametrize(
    ("bler", "answer", "width"),
    [
        (lambda x: special.ndtr((9.2 - x) / 0.5), 9.2 + 0.5 * special.ndtri(0.9), 0.4),
        (lambda x: -math.expm1(-(10 ** (1.2 - x / 10))), 12 - 10 * math.log10(-math.log(0.9)), 4),
    ],
    ids=["steep", "Rayleigh"],
)
def test_the_interval_covers_the_known_snr(bler, answer, width):
    rng = np.random.default_rng(1)
    searches = [search(bler, rng, start=rng.uniform(5, 15), snr_width=width) for _ in range(50)]
    _, low, high = np.transpose([found.estimate() for found in searches])
    assert (high - low <= width).all()
    assert ((low <= answer) & (answer <= high)).sum() >= stats.binom.ppf(0.05, 50, 0.95)
    assert np.mean([found.frames for found in searches]) < 600


@pytest.mark.parametrize("floor", [0.15, 0.5, 1])
def test_an_error_floor_is_reported_in_bounded_time(floor):
    found = search(lambda x: max(floor, special.ndtr(12 - x)), np.random.default_rng(1))
    assert (found.stopped_by, found.estimate()) == ("error_floor", (None, None, None))
    assert found.frames < 3000


def test_a_floor_at_the_target_gives_no_snr():
    found = search(lambda x: max(0.1, special.ndtr(12 - x)), np.random.default_rng(1), frames=800)
    assert (found.stopped_by, found.frames, found.estimate()[0]) == ("frames", 800, None)


def test_a_receiver_that_fails_again_at_high_snr_has_its_first_crossing():
    found = search(lambda x: special.ndtr(2 * (15 - x)) + (x > 25), np.random.default_rng(1))
    assert found.estimate()[0] == pytest.approx(15 + special.ndtri(0.9) / 2, abs=0.3)


@settings(max_examples=15)
@given(st.floats(-45, 55), st.sampled_from([0.02, 0.1, 0.5, 0.9]))
def test_a_cliff_is_found_wherever_it_is(cliff, target):
    found = search(lambda x: x < cliff, np.random.default_rng(1), target)
    snr_db, low, high = found.estimate()
    assert found.stopped_by == "snr_width" and low <= snr_db <= high
    assert snr_db == pytest.approx(cliff, abs=0.3)


def known(settings, choice, snr_db):
    """Half of the frames are lost at 5 dB plus 1 dB for each 100 km/h. sionna-ls has a floor."""
    floor = 0.6 * (choice.name == "sionna-ls")
    return max(floor, special.ndtr((5 + settings.speed * 0.036 - snr_db) / 0.5))


@pytest.fixture
def study(tmp_path, calls, monkeypatch):
    monkeypatch.setattr(startup, "simulate", stand_in.waterfall(known))
    keys = {"target_bler": 0.1, "receivers": "iterative", "info_bits": 8192}
    return lambda name, **more: run(Scenario(**keys | more), tmp_path / name, progress=False)


def test_a_study_finds_and_plots_each_waterfall(study, calls):
    results = study(
        "a", speed=[100, 900], target_bler=[0.1, 0.5], receivers=["iterative", "sionna-ls"]
    )
    for row in results.required_snr:
        answer = 5 + row["speed_kmh"] / 100 - 0.5 * special.ndtri(row["target_bler"])
        expected = pytest.approx(answer, abs=0.3) if row["receiver"] == "iterative" else None
        curve = {key: row[key] for key in ("receiver", "speed_kmh")}
        assert row["snr_db"] == results.snr_at(row["target_bler"], **curve) == expected
    with pytest.raises(ValueError, match=r"target_bler = 0\.2"):
        results.snr_at(0.2, **curve)
    # Two searches may have run the same batch, which is no more evidence than one.
    distinct = len(set(map(tuple, calls())))
    assert sum(row["frames"] for row in results.rows) == 16 * distinct < 16 * len(calls())

    ax = results.plot("required_snr", x="speed_kmh", ax=Figure().subplots(), target_bler=0.1)
    drawn = [[row["speed_kmh"], row["snr_db"]] for row in results.required_snr[::4]]
    assert ax.lines[0].get_xydata().tolist() == drawn and "not found" in ax.get_ylabel()


def test_a_search_goes_on_as_if_it_had_never_stopped(study, calls, tmp_path):
    with pytest.warns(UserWarning, match="ran out of frames"):
        assert study("a", stop={"frames": 70}).required_snr[0]["frames"] == 70
    study("a", stop={"snr_width": "1 dB"})
    file = next((tmp_path / "a/batches").iterdir())
    file.write_text(file.read_text().replace('"batch": 2', '"batch": 9', 1))
    assert Results(tmp_path / "a").required_snr[0]["stopped_by"] == "unfinished"
    resumed = study("a", stop={"snr_width": 0.2})
    assert len(calls()) == resumed.required_snr[0]["frames"] / 16 + 1
    fresh = study("b", stop={"snr_width": 0.2})
    assert (resumed.required_snr, resumed.rows) == (fresh.required_snr, fresh.rows)


def test_a_search_starts_where_it_is_told_and_keeps_ebno(study, calls):
    study("a", snr="20:30:5")
    assert calls()[0][4] == "25.0"
    results = study("b", ebno=7)
    offset = 10 * math.log10(2 * 128 / (128 + 19))
    for row in results.required_snr + results.rows:
        assert row["snr_db"] - row["ebno_db"] == pytest.approx(offset)


def test_rules_without_effect_are_named():
    with pytest.warns(UserWarning, match="block_errors has no effect with target_bler"):
        Scenario(target_bler=0.1, stop={"block_errors": 5})
    with pytest.warns(UserWarning, match="snr_width has no effect without"):
        Scenario(stop={"snr_width": 1})
