import pytest

from experiments.paper import deviations
from sionna_ddsp.study import Scenario, plan, run


@pytest.mark.parametrize("x", ["pdr", "snr", "speed"])
def test_the_scenarios_have_the_papers_points(x):
    name = f"throughput_vs_{x}"
    ours = [p.columns for p in plan.points(Scenario.from_file(deviations.HERE / f"{name}.toml"))]
    ours, theirs = (
        sorted(tuple(point[key] for key in deviations.POINT) for point in points)
        for points in (ours, deviations.published(name))
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("receiver", "offset", "verdict"),
    [
        ("tm+mmse", -0.05, "pass"),
        ("tm+mmse", 0.065, "undecided"),
        ("tm+mmse", 0.08, "fail"),
        ("fractional+imfc", 0.5, "pass"),
        ("fractional+imfc", -0.045, "pass"),
        ("fractional+imfc", -0.06, "fail"),
        ("ep+single-tap", 0.13, "pass"),
        ("ep+single-tap", 0.16, "fail"),
        ("ep+single-tap", -0.06, "fail"),
    ],
)
def test_verdicts_at_16qam(receiver, offset, verdict):
    point = {"receiver": receiver, "modulation": "16qam", "throughput": 3.0}
    ends = {"": 0, "_low": -0.01, "_high": 0.01}
    row = point | {f"throughput{end}": 3 + offset + more for end, more in ends.items()}
    judged = deviations.judge("throughput", [row], [point])
    assert (judged["verdict"], judged["largest"]) == (verdict, pytest.approx(offset))


def test_seeded_points_agree_with_the_paper(tmp_path, compiled):
    receivers = [
        {"name": "perfect+mmse", "stop": {"frames": 16}},
        {"name": "fractional+imfc", "stop": {"frames": 32}},
        {"name": "tm+single-tap", "stop": {"frames": 64}},
    ]
    file = deviations.HERE / "throughput_vs_pdr.toml"
    scenario = Scenario.from_file(file, channel="paper", pdr=[30, 40], receivers=receivers)
    results = run(scenario, tmp_path, progress=False)
    for metric, figure, names in (
        ("throughput", "throughput_vs_pdr", [entry["name"] for entry in receivers]),
        ("papr_db", "papr", ["tm+single-tap"]),
    ):
        for name in names:
            judged = deviations.judge(
                metric, results.select(receiver=name), deviations.published(figure)
            )
            assert (judged["points"], judged["verdict"]) == (2, "pass"), (name, judged)
