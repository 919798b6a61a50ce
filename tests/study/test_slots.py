"""Studies of NR slots."""

import numpy as np
import pytest
from study import stand_in

from sionna_ddsp import cli
from sionna_ddsp.backend import ops
from sionna_ddsp.study import Results, Scenario, plan
from sionna_ddsp.study.scenario import Stop
from sionna_ddsp.study.tally import Tally

once = pytest.mark.skipif(ops.NAME != "torch", reason="the same code, and slow to compile")
SLOT = "--frame nr --resource-blocks 2 --mcs 9 --channel tdl-a30 --doppler 100Hz --antennas 2"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"frame": "nr", "modulation": "4qam"}, "modulation does not apply"),
        ({"frame": "nr", "fft_size": 128}, "fft_size does not apply"),
        ({"frame": "nr", "pilot": "impulse"}, "pilot does not apply"),
        ({"frame": "nr", "decoder": "sionna"}, "decoder does not apply"),
        ({"mcs": 16}, "mcs applies only to an NR slot"),
        ({"harq": 2}, "harq applies only"),
        ({"speed": 1000, "doppler": 100}, "either speed or doppler"),
        ({"frame": ["grid", "nr"]}, "Unknown frame"),
        ({"frame": "nr", "dmrs_symbols": 0, "receivers": "sionna-ls"}, "needs embedded pilots"),
        (
            {"frame": "nr", "receivers": {"name": "sionna-ls", "options": {"symbol_step": 2}}},
            "symbol_step of sionna-ls does not apply",
        ),
    ],
)
def test_keys_of_another_frame_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        Scenario(**keys)


def test_a_sweep_runs_only_what_differs_and_labels_it_truly():
    keys = {"dmrs_symbols": [0, 2], "pdr": [25, 30], "mcs": 20, "snr": 5, "channel": "tdl-c300"}
    with pytest.warns(UserWarning, match="sionna-ls skips 2 of 3 links"):
        scenario = Scenario(frame="nr", receivers=["iterative", "sionna-ls"], **keys)
    rows = [point.columns for point in plan.points(scenario)]
    assert [
        (row["receiver"], row["dmrs_symbols"], row["pilot"], row["pdr_db"]) for row in rows
    ] == [
        ("iterative", 0, "spread", 25),
        ("iterative", 0, "spread", 30),
        ("iterative", 2, None, None),
        ("sionna-ls", 2, None, None),
    ]
    assert {(r["modulation"], r["resource_blocks"], r["delay_spread_s"]) for r in rows} == {
        ("64qam", 24, None)
    }


def test_dense_receivers_do_not_shrink_the_batches_of_a_slot():
    for receiver in ("iterative", "perfect+mmse"):
        keys = {"resource_blocks": 52, "num_streams_per_tx": 2, "num_rx_ant": 4, "snr": 5}
        (point,) = plan.points(Scenario(frame="nr", receivers=receiver, **keys))
        assert point.batch_size == 16


def test_the_throughput_share_counts_slots_and_its_interval_covers():
    rng, settings = np.random.default_rng(0), Scenario().links()[0][1]
    frames = stand_in.simulate(settings, Scenario().receivers[0], 0.0, 60, 1)
    covered = np.zeros(2)
    for _ in range(200):
        needed = rng.geometric(0.6, 60)  # so 60% of all slots deliver a block
        tally = Tally(Stop(frames=60).model_dump(), coded=True)
        tally.add(0, frames | {"slots": np.minimum(needed, 3), "block_errors": 1 * (needed > 3)})
        row = tally.row()
        assert row["throughput_share"] == pytest.approx(sum(needed <= 3) / sum(needed.clip(0, 3)))
        assert row["goodput"] == pytest.approx(4 * row["throughput_share"])
        covered[0] += row["throughput_share_low"] <= 0.6 <= row["throughput_share_high"]
        truth = 4 * (1 - row["ber"]) / (1 + 0.4 + 0.4**2)
        covered[1] += row["throughput_low"] <= truth <= row["throughput_high"]
    assert min(covered) >= 187


@once
def test_the_command_runs_resumes_searches_and_inspects(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    line = f"compare {SLOT} --harq 4 --receivers sionna-lmmse --snr -3"
    for more in ("--frames 16 --out a", "--frames 32 --out a", "--frames 32 --out b"):
        assert cli.main(f"{line} {more}".split()) == 0
    (row,) = Results("a").rows
    assert [row] == Results("b").rows and "throughput_share" in capsys.readouterr().out
    assert row["bler"] < 0.1 and 0.25 < row["throughput_share"] < 0.6
    assert cli.main(f"{line} --target-bler 0.5 --snr-width 2 --out c".split()) == 0
    assert -12 < Results("c").required_snr[0]["snr_db"] < -5
    for more in ("--receiver sionna-ls --interferer -10", "--dmrs-symbols 0 --pdr 22"):
        assert cli.main(f"inspect {SLOT} {more} --out frame.png --overwrite".split()) == 0
