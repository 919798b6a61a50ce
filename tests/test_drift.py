"""A cheap part of each stored study, simulated again: no result drifts from the code unseen.

On a failure, run that study again: python -m experiments.run TOPIC/NAME --store.
"""

import json

import numpy as np
import pytest

from experiments import drift, run, stored
from experiments.survey import links, report, scores
from experiments.survey.run import CONDITIONS
from sionna_ddsp.backend import compat, ops

pytestmark = [
    pytest.mark.skipif(ops.NAME != "torch", reason="the stored frames are PyTorch's draws"),
    pytest.mark.filterwarnings("ignore:.*(cannot work blind|skips)"),
]
# These keep no sample. A row of this receiver is short enough to be run whole.
ROWS = {
    "paper/papr": "tm+single-tap",
    "paper/throughput_vs_pdr": "fractional+imfc",
    "paper/throughput_vs_snr": "tm+single-tap",
    "paper/throughput_vs_speed": "tm+single-tap",
    "channels/lattices": "searched",
    "headline/curve-perfect-decoder": "perfect+decoder",
}
SAMPLED = [name for name in run.STUDIES if name not in (*ROWS, "waveforms/papr")]


def sample(name):
    return json.loads((stored.HERE / name / "sample.json").read_text())


@pytest.mark.parametrize("name", SAMPLED)
def test_a_stored_batch_comes_out_the_same(name):
    assert not drift.drifted(sample(name))


@pytest.mark.parametrize("name", ["headline/curve-iterative-decoder", "pilots/superimposed"])
def test_a_loss_of_three_tenths_of_a_db_is_seen(name):
    worse = sample(name)
    worse["arguments"]["snr_db"] -= 0.3
    assert drift.drifted(worse)


@pytest.mark.parametrize("name", ROWS)
def test_a_stored_row_comes_out_the_same(name):
    rows = list(enumerate(stored.read(name)))
    own = [(index, row) for index, row in rows if row["receiver"] == ROWS[name]]
    point, row = own[len(own) // 3]
    batches = []
    while sum(len(batch["bits"]) for batch in batches) < row["frames"]:
        batches.append(drift.simulate(name, {}, point, {}, row["snr_db"], len(batches)))
    errors, papr = (np.concatenate([b[key] for b in batches]) for key in ("bit_errors", "papr"))
    assert errors.sum() == pytest.approx(row["bit_errors"], rel=0.01)
    assert 10 * np.log10(papr.mean()) == pytest.approx(row["papr_db"], abs=0.01)


@pytest.mark.parametrize(("file", "conditions"), [("results", "blind"), ("impaired", "random")])
def test_a_link_of_the_survey_comes_out_the_same(file, conditions):
    rows = report.read(report.HERE / f"{file}.csv")
    row = next(r for r in rows if r["pilots"] == "dmrs" and 0.6 < r["information"] < 0.9)
    with compat.no_grad():
        today = scores.receiver(links.draw(int(row["seed"]), conditions=CONDITIONS[conditions]))
    for key in (key for key in row if key.startswith("information")):
        assert today[key] == pytest.approx(row[key], abs=0.003), key


def test_a_link_of_the_practical_receiver_comes_out_the_same():
    from experiments.practical.run import score

    row = next(row for row in stored.read("practical", impaired=1) if 0.6 < row["practical"] < 0.9)
    with compat.no_grad():
        assert score(int(row["seed"])) == pytest.approx(row, abs=0.003)


def test_the_waveforms_papr_comes_out_the_same(tmp_path):
    run.run("waveforms/papr", tmp_path, None)
    today, then = stored.read_file(tmp_path / "results.csv"), stored.read("waveforms/papr")
    assert today == [pytest.approx(row, abs=0.01) for row in then]


def test_the_ber_before_learning_comes_out_the_same():
    from experiments.learning import train_link

    row = stored.one(stored.read("learning"), when="Before", equalizer="our 12 default steps")
    equalizers = {row["equalizer"]: train_link.ddsp.IMFCEqualizer(train_link.grid)}
    (today,) = train_link.report("Before", equalizers, 16)
    assert today["ber"] == pytest.approx(row["ber"], rel=0.01)


def test_a_hundred_frames_of_sensing_lie_as_close_to_the_bound():
    from experiments.sensing import run as sensing

    estimator = sensing.ddsp.FractionalDDEstimator(sensing.grid, max_paths=1, refine=True)
    rng = np.random.default_rng(100)
    squares = np.mean([sensing.trial(rng, estimator, 1) for _ in range(2)], axis=0)
    today = 10 * np.log10(squares[:, :, 0] / squares[:, :, 1]).mean((1, 2))
    for found, source in zip(today, ("known data", "pilot alone"), strict=True):
        rows = stored.read("sensing", paths=1, source=source)
        then = np.mean([20 * np.log10(row["rmse"] / row["bound"]) for row in rows])
        assert found == pytest.approx(then, abs=1), source
