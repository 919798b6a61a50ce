"""`best`, on a stand-in link whose best settings are known."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from study import stand_in

from sionna_ddsp import cli
from sionna_ddsp.link import LinkSettings, ReceiverChoice
from sionna_ddsp.study import Results, Scenario, best, figures, plan, run, startup
from sionna_ddsp.study.rows import FIXED_PAYLOAD

pytestmark = pytest.mark.one_framework
SLOT = {"frame": "nr", "resource_blocks": 6, "speed": 100, "receivers": "iterative"}


def information(s, snr_db):
    """Capacity after a loss that is least at a PDR of 12 dB, or with three DMRS symbols."""
    loss = 2 * abs(s.dmrs_symbols - 3) if s.dmrs_symbols else abs(s.pdr_db - 12) / 3
    bits = np.minimum(np.log2(1 + 10 ** ((snr_db - loss) / 10)), s.num_bits_per_symbol)
    return bits * s.num_resource_elements * (1 - (s.dmrs_symbols or 0) / 14)


@pytest.fixture
def batches(monkeypatch):
    log = []

    def simulate(settings, choice, snr_db, num_frames, seed):
        log.append((settings, num_frames, seed))
        carried = information(
            settings, snr_db + np.random.default_rng(seed).normal(0, 0.5, num_frames)
        )
        lost = 1 * (0.87 * carried < settings.payload)
        ones = np.ones(num_frames)
        return stand_in.simulate(settings, choice, snr_db, num_frames, seed) | {
            "information": carried,
            "bits": settings.payload * ones,
            "bits_per_re": settings.payload / settings.num_resource_elements * ones,
            "block_errors": lost,
            "bit_errors": 10 * lost,
        }

    monkeypatch.setattr(startup, "simulate", simulate)
    monkeypatch.setattr("sionna_ddsp.backend.framework", lambda: "torch")
    return log


def study(folder, **keys):
    return run(Scenario(**SLOT | keys), folder, progress=False)


def frames(batches):
    return sum(batch[1] for batch in batches)


def test_each_scheme_gets_its_best_pilots_on_other_frames(tmp_path, batches):
    results = study(tmp_path / "a", snr=[5, 6], mcs=13, pdr="Best", dmrs_symbols=[0, "best"])
    assert [(r["dmrs_symbols"], r["pdr_db"], r["best"]) for r in results.rows] == [
        *[(0, 12, "pdr_db")] * 2,
        *[(3, None, "dmrs_symbols")] * 2,
    ]
    assert len({row["transport_block_size"] for row in results.rows}) == 1
    assert frames(batches) <= 4 * 4 * 32
    # The reported frames are those of a fixed setting, and no trial has seen them.
    reported = {plan.batch_seed(1, index) for index in range(2)}
    assert sum(seed in reported for *_, seed in batches) == 4 * 2
    fixed = study(tmp_path / "b", snr=[5, 6], mcs=13, pdr=12, dmrs_symbols=0)
    for ours, theirs in zip(results.select(dmrs_symbols=0), fixed.rows, strict=True):
        assert theirs.items() <= ours.items()
    assert len(results.select(dmrs_symbols="best")) == 2 and figures.save(results)


@pytest.mark.parametrize("pilots", [{}, {"dmrs_symbols": "best"}], ids=str)
def test_the_best_mcs_is_close_to_the_envelope_of_all(tmp_path, batches, pilots):
    results = study(tmp_path / "a", snr="-4:24:4", mcs="best", **pilots)
    assert frames(batches) <= 4 * 8 * 32
    fixed = {"dmrs_symbols": [1, 2, 3, 4]} if pilots else {}
    every = study(tmp_path / "b", **{"snr": "-4:24:4", "mcs": "0:28:1"} | fixed)
    for row in results.rows:
        envelope = max(other["goodput"] for other in every.select(snr_db=row["snr_db"]))
        assert row["goodput"] >= 0.9 * envelope
        assert row["modulation"] == ("4qam", "16qam", "64qam")[(row["mcs"] > 9) + (row["mcs"] > 16)]
    assert len(results.plot("goodput").lines[0].get_xdata()) == 8


def test_the_best_power_fraction_is_reported_with_its_pdr(tmp_path, batches):
    results = study(tmp_path, snr=5, mcs=13, dmrs_symbols=0, power_fraction=["best", "20%"])
    chosen, fixed = results.rows
    assert (chosen["best"], chosen["power_fraction"]) == ("power_fraction", 0.016)
    for row in chosen, fixed:
        share = row["power_fraction"]
        assert 10 ** (row["pdr_db"] / 10) == pytest.approx(14 * 72 * share / (1 - share))
    assert results.select(power_fraction="best") == [chosen] and figures.save(results)


def test_with_the_best_mcs_the_peak_goodput_follows_the_true_overhead(tmp_path, batches):
    rows = study(tmp_path, snr=60, mcs="best", dmrs_symbols=[0, 2, 4, "best"]).rows
    assert [row["dmrs_symbols"] for row in rows] == [0, 2, 4, 1]
    for row in rows:
        code_rate = {25: 822, 26: 873}[row["mcs"]] / 1024  # the stand-in decodes up to 0.87
        expected = (14 - row["dmrs_symbols"]) / 14 * 6 * code_rate
        assert row["goodput"] == pytest.approx(expected, rel=0.02)


def test_a_stored_study_of_the_best_mcs_keeps_its_payloads(tmp_path, batches):
    keys = {"snr": 20, "mcs": "best", "dmrs_symbols": [0, 4, "best"], "pdr": 12}
    old = study(tmp_path / "old", **keys, payload_dmrs_symbols=FIXED_PAYLOAD).rows
    file = tmp_path / "old" / "study.json"
    manifest = json.loads(file.read_text())
    del manifest["scenario"]["power_fraction"]
    manifest["scenario"]["payload_dmrs_symbols"] = [None]
    manifest["given"].remove("payload_dmrs_symbols")
    file.write_text(json.dumps(manifest))
    assert [row["payload_dmrs_symbols"] for row in old] == [2, 4, 2]
    for _ in range(2):
        with pytest.warns(UserWarning, match="keeps payload_dmrs_symbols"):
            assert study(tmp_path / "old", **keys).rows == old
    repeated = run(file, tmp_path / "repeated", progress=False).rows
    assert [row["goodput"] for row in repeated] == [row["goodput"] for row in old]


def test_rows_have_the_antennas_of_their_array(tmp_path, batches):
    rows = study(tmp_path, snr=5, channel="cdl-c", array=["none", "2x2x2"]).rows
    assert [(row["array"], row["num_rx_ant"]) for row in rows] == [(None, 1), ("2x2x2", 8)]


def test_a_search_chooses_at_its_waterfall(tmp_path, batches):
    keys = {"mcs": 13, "dmrs_symbols": 0, "target_bler": 0.1, "snr": 15}
    (found,) = study(tmp_path / "a", pdr="best", **keys).required_snr
    cost = frames(batches)
    (fixed,) = study(tmp_path / "b", pdr=12, **keys).required_snr
    assert (found["pdr_db"], found["snr_db"]) == (12, fixed["snr_db"])
    assert cost <= 4 * fixed["frames"]


def test_a_choice_is_resumed_kept_and_made_again_from_more_frames(tmp_path, batches, monkeypatch):
    keys, simulate = {"snr": 9, "mcs": "best", "dmrs_symbols": "best"}, startup.simulate
    whole, cost = study(tmp_path / "a", **keys), len(batches)

    def interrupted(*arguments):
        if len(batches) == cost + 3:
            raise KeyboardInterrupt
        return simulate(*arguments)

    monkeypatch.setattr(startup, "simulate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study(tmp_path / "b", **keys)
    assert not Results(tmp_path / "b").rows
    monkeypatch.setattr(startup, "simulate", simulate)
    assert study(tmp_path / "b", **keys).rows == whole.rows and len(batches) == 2 * cost
    with monkeypatch.context() as patch:
        patch.setattr(best, "Chooser", None)  # as if a later release chose otherwise
        assert study(tmp_path / "b", **keys).rows == whole.rows and len(batches) == 2 * cost
    more = keys | {"stop": {"frames": 200}}
    assert study(tmp_path / "b", **more).rows == study(tmp_path / "c", **more).rows


def test_embedded_pilots_have_no_power_to_choose(tmp_path, batches):
    keys = {"info_bits": 8192, "snr": 9, "pdr": "best", "receivers": "sionna-ls"}
    (row,) = run(Scenario(**keys), tmp_path, progress=False).rows
    assert row["pdr_db"] is None and frames(batches) == 32


@given(st.data(), st.sampled_from([("pdr",), ("dmrs_symbols",), ("dmrs_symbols", "mcs"), ("mcs",)]))
def test_whatever_the_trials_show_a_choice_is_valid_and_within_its_budget(data, keys):
    dmrs = 0 if "pdr" in keys else 2
    settings = LinkSettings(
        frame="nr", speed=30, dmrs_symbols=dmrs, payload_dmrs_symbols=2, num_tx=6
    )
    searches, tried = "mcs" not in keys and data.draw(st.booleans()), []

    def outcome(values, snr_db):
        tried.append(best.settle(settings, values))
        share = data.draw(st.sampled_from([0, 0.3, 0.9, 1]))
        return best.Outcome(
            1 - share, share, *data.draw(st.tuples(st.floats(0, 3e4), st.floats(0, 2)))
        )

    chooser = best.Chooser(keys, settings, ReceiverChoice("iterative"), outcome)
    assert best.settle(settings, chooser.choose(data.draw(st.floats(-30, 50)), searches)) in tried
    assert len(tried) * best.trial_frames(keys, searches, 32) <= 3 * 32


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare --speed best", "Only pdr, power_fraction, dmrs_symbols, mcs"),
        ("compare --mcs best", "only to an NR slot"),
        ("compare --frame nr --mcs best --target-bler 0.1", "highest goodput"),
        ("compare --frame nr --mcs best --ebno 3", "highest goodput"),
        ("inspect --pdr best", "Give a value"),
    ],
)
def test_what_cannot_be_best_is_refused(tmp_path, monkeypatch, capsys, line, message):
    monkeypatch.chdir(tmp_path)
    assert cli.main(line.split()) == 1 and message in capsys.readouterr().err
