"""Schemes: their links, their shared frames, their curves and their comparison."""

import csv
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from study import stand_in

from sionna_ddsp.study import Scenario, conclusion, figures, paired, plan, run, startup

pytestmark = pytest.mark.one_framework
SLOT = {"frame": "nr", "resource_blocks": 2, "speed": 30, "receivers": "iterative"}
DMRS = {"label": "DMRS", "dmrs_symbols": 2}
SUPERIMPOSED = {"label": "Superimposed", "dmrs_symbols": 0, "pdr": 15}
SCHEMES = [DMRS, SUPERIMPOSED]


def run_study(directory, **keys):
    return run(Scenario(**SLOT | {"scheme": SCHEMES} | keys), directory, progress=False)


def test_each_scheme_is_a_link_with_its_own_columns(tmp_path, calls):
    run_study(tmp_path / "a", snr=[0, 5], receivers=["iterative"], mcs=4)
    with (tmp_path / "a/results.csv").open() as stream:
        columns = ("scheme", "dmrs_symbols", "pdr_db", "mcs", "snr_db")
        assert [tuple(map(row.get, columns)) for row in csv.DictReader(stream)] == [
            ("DMRS", "2", "", "4", "0"),
            ("DMRS", "2", "", "4", "5"),
            ("Superimposed", "0", "15", "4", "0"),
            ("Superimposed", "0", "15", "4", "5"),
        ]


def test_schemes_with_other_modulations_share_their_fades(tmp_path):
    def record_channels(settings, choice, *arguments, **keywords):
        frames = simulate(settings, choice, *arguments, **keywords)
        energies.append(frames["channel_energy"])
        return frames

    simulate, energies = startup.simulate, []
    schemes = [{"label": "QPSK", "mcs": 2}, {"label": "64-QAM", "mcs": 20}]
    keys = {"receivers": "sionna-ls", "normalize_channel": False, "snr": 10, "batch_size": 2}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(startup, "simulate", record_channels)
        run_study(tmp_path, scheme=schemes, stop={"frames": 4}, **keys)
    first, second = np.reshape(energies, (2, 4))
    assert first == pytest.approx(second, rel=1e-4) and len(set(first)) == 4


def test_schemes_get_one_batch_size():
    keys = {"memory": "100MB", "batch_size": 64, "frame": "nr", "speed": 30}
    schemes = [{"label": "one", "num_rx_ant": 1}, {"label": "four", "num_rx_ant": 4}]
    sizes = [plan.points(Scenario(**keys, num_rx_ant=count))[0].batch_size for count in (1, 4)]
    shared = {point.batch_size for point in plan.points(Scenario(**keys, scheme=schemes))}
    assert sizes[0] > sizes[1] and shared == {sizes[1]}


def test_schemes_can_be_added_and_relabelled_but_not_changed(tmp_path, calls):
    directory = tmp_path / "a"
    run_study(directory, snr=5, scheme=[DMRS])
    results = run_study(directory, snr=5, scheme=[SUPERIMPOSED, DMRS | {"label": "NR"}])
    assert [row["scheme"] for row in results.rows] == ["Superimposed", "NR"] and len(calls()) == 4
    with pytest.raises(ValueError, match="the scheme 'NR' is missing now, or has changed"):
        run_study(directory, snr=5, scheme=[SUPERIMPOSED, DMRS | {"dmrs_symbols": 3}])
    with pytest.raises(ValueError, match="it has schemes"):
        run_study(directory, snr=5, scheme=[])


def test_a_scheme_in_a_file_finds_its_path_list_beside_it(tmp_path):
    (tmp_path / "paths.csv").write_text("gain_re,gain_im,delay_s,doppler_hz\n1,0,0,100\n")
    (tmp_path / "s.toml").write_text(
        '[[Scheme]]\nLabel = "measured"\nChannel = "paths.csv"\nnum-guard-carriers = [2, 3]\n'
        '[[Scheme]]\nlabel = "slot"\nframe = "nr"\nspeed = 30\n'
    )
    points = plan.points(Scenario.from_file(tmp_path / "s.toml"))
    columns = ("scheme", "channel", "frame", "num_guard_carriers", "speed_kmh", "mcs")
    assert {tuple(map(point.columns.get, columns)) for point in points} == {
        ("measured", "paths.csv", "grid", "2 3", None, None),
        ("slot", "tdl-c", "nr", "0 0", 30, 16),
    }
    assert Path(points[0].settings.channel) == tmp_path / "paths.csv"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scheme": ["DMRS"]}, "'DMRS' has no label"),
        ({"scheme": [DMRS, SUPERIMPOSED | {"label": "dmrs"}]}, "Two schemes are called 'dmrs'"),
        ({"scheme": [DMRS, {"label": "default"}]}, "'DMRS' and 'default' are the same link"),
        ({"scheme": [DMRS | {"sped": 3}]}, "Did you mean 'speed'"),
        ({"scheme": [DMRS | {"snr": 3}]}, "'DMRS': snr: All schemes share it"),
        ({"scheme": [DMRS | {"mcs": [1, 2]}]}, "'DMRS': mcs: A scheme is one curve"),
        ({"scheme": [DMRS | {"mcs": 99}]}, "'DMRS': mcs"),
        ({"scheme": [DMRS | {"pdr": 10}]}, "'DMRS': pdr = 10.0 has no effect"),
        ({"scheme": [DMRS | {"mcs": "best"}], "target_bler": 0.1}, "neither target_bler"),
        ({"dmrs_symbols": [1, 3]}, "dmrs_symbols is swept, and the scheme 'DMRS'"),
        ({"dmrs_symbols": 3}, "every scheme sets it"),
        ({"receivers": "practical"}, "No receiver can run the scheme 'Superimposed'"),
    ],
)
def test_mistakes_name_the_scheme(keys, message):
    with pytest.raises(ValueError, match=message):
        plan.points(Scenario(**SLOT | {"scheme": SCHEMES} | keys))


@pytest.mark.filterwarnings("ignore:practical skips")
def test_schemes_share_a_panel_in_distinct_styles(tmp_path, calls):
    results = run_study(tmp_path / "a", snr=[0, 5], receivers=["iterative", "practical"])
    (figure,) = figures.draw_pages(results, ["bler"], None, None)
    (ax,) = figure.axes
    labels = [text.get_text().partition("\n")[0] for text in figure.legends[0].get_texts()]
    assert labels == ["DMRS: iterative", "DMRS: practical", "Superimposed: iterative"]
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 3
    expected = [row["bler"] for row in results.select(scheme="Superimposed")]
    assert ax.lines[2].get_ydata().tolist() == expected


def test_a_list_of_values_gives_a_curve_of_each(tmp_path, calls):
    results = run_study(tmp_path / "a", scheme=[], snr=[0, 5], dmrs_symbols=[0, 1, 2])
    ax = results.plot("bler", x="snr_db", ax=Figure().subplots(), dmrs_symbols=[0, 2])
    assert len({line.get_color() for line in ax.lines}) == len(ax.lines) == 2
    with pytest.raises(ValueError, match="No row has dmrs_symbols = 3"):
        results.select(dmrs_symbols=[0, 3])


@pytest.mark.parametrize(
    ("superimposed_errors", "expected"),
    [
        ([], r"against 43.8% .* for DMRS .* paired test on 16 frames .* \(p = 0.016\)\."),
        ([0, 1], "no clear lead"),  # 5 discordant frames give p = 0.0625
        ([15], "no clear lead"),
    ],
)
def test_the_conclusion_pairs_the_frames(tmp_path, monkeypatch, superimposed_errors, expected):
    def simulate(settings, *arguments, **keywords):
        lost = np.isin(range(16), range(7) if settings.dmrs_symbols else superimposed_errors)
        return stand_in.simulate(settings, *arguments) | {"block_errors": 1 * lost}

    monkeypatch.setattr(startup, "simulate", simulate)
    results = run_study(tmp_path, snr=5, stop={"frames": 16})
    (sentence,) = conclusion.sentences(results)
    assert sentence.startswith("At an SNR of 5 dB, Superimposed with iterative")
    assert re.search(expected, sentence)


def test_the_conclusion_of_a_search_states_unequal_payloads(tmp_path, monkeypatch):
    def get_bler(settings, choice, snr_db):
        return min(1, 0.1 * 10 ** (settings.mcs / 4 - snr_db))

    monkeypatch.setattr(startup, "simulate", stand_in.waterfall(get_bler))
    schemes = [{"label": "fast", "mcs": 20}, {"label": "robust", "mcs": 4}]
    (sentence,) = conclusion.sentences(run_study(tmp_path, scheme=schemes, target_bler=0.1))
    pattern = r"robust .*payload 2 bit/RE.*; fast .*payload 6 bit/RE.* more \((.*) to (.*)\)\."
    low, high = map(float, re.fullmatch(pattern, sentence).groups())
    assert 3 < low < 4 < high < 5


def test_p_values_are_those_of_the_sign_flip_distribution():
    for win_count, loss_count in itertools.product(range(1, 9), range(4)):
        differences = np.array([0.5] * win_count + [-0.5] * loss_count + [0] * 5)
        expected = stats.binomtest(win_count, win_count + loss_count).pvalue
        assert paired.compute_p_value(differences) == pytest.approx(
            expected if win_count > loss_count else 1
        )
    # Without a true lead, heavy-tailed differences pass the 5% level at most 2.5% of the time.
    rng = np.random.default_rng(1)
    samples = rng.lognormal(size=(4000, 16)) * rng.choice([-1, 1], size=(4000, 16))
    assert 0.005 < np.mean([paired.compute_p_value(sample) < 0.05 for sample in samples]) < 0.03
    assert paired.compute_p_value(rng.lognormal(0, 0.5, size=16)) < 0.01


@pytest.mark.parametrize(("frame_count", "is_clear"), [(16, False), (256, True)])
def test_a_larger_payload_needs_enough_frames_to_lead(tmp_path, monkeypatch, frame_count, is_clear):
    def simulate(settings, *arguments, **keywords):
        peak_rate = np.full(16, 1.0 if settings.dmrs_symbols else 1.05)
        counts = {"block_errors": np.zeros(16), "bits_per_re": peak_rate}
        return stand_in.simulate(settings, *arguments) | counts

    monkeypatch.setattr(startup, "simulate", simulate)
    dmrs, superimposed = run_study(tmp_path, snr=5, stop={"frames": frame_count}).rows
    p_value, _ = paired.compare_rows(tmp_path, superimposed, dmrs, "goodput")
    assert (p_value < 0.05) == is_clear
