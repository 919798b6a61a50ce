"""The goodput of the superimposed pilot and of DMRS, each at its best, link by link."""

import itertools
import math
import statistics
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from experiments import drift, stored
from experiments.benchmark.multiplications import per_frame
from experiments.stored import Row
from sionna_ddsp import study
from sionna_ddsp.backend import compat
from sionna_ddsp.link import Link

FILE = Path(__file__).with_suffix(".toml")
SPEEDS, WIDTHS, LAYERS = (3, 120, 350, 500), (4, 24), (1, 2)
# Narrow slots cost less, and fade more. `min_frames` sets the length of the trials for `best`.
STOPS = {4: {"frames": 192}, 24: {"frames": 96, "min_frames": 64, "block_errors": 100}}
COUNTED = 8  # slots whose multiplications are counted


def name(speed: int, width: int, layers: int) -> str:
    return f"{speed}kmh-{width}rb-{layers}layers"


CASES: dict[str, dict[str, Any]] = {
    name(speed, width, layers): {
        "speed": speed,
        "resource_blocks": width,
        "num_streams_per_tx": layers,
    }
    | {"stop": STOPS[width]}
    for width, layers, speed in itertools.product(WIDTHS, LAYERS, SPEEDS)
}
BASE = name(350, 4, 1)
FLAWS: dict[str, dict[str, Any]] = {
    "neighbours": {"interference": "-3/-9@50%"},
    "offsets": {"frequency_offset": "0.1 ppm", "timing_offset": "0.25 us"},
    "amplifier": {"backoff": 4},
}
FLAWS["together"] = {key: value for flaw in FLAWS.values() for key, value in flaw.items()}
FLAWS["phase-noise"] = {"carrier_frequency": "30 GHz", "subcarrier_spacing": "120 kHz"} | {
    "delay_spread": "30 ns",
    "speed": 30,
    "phase_noise": True,
}
FLAWS["ptrs"] = FLAWS["phase-noise"] | {"ptrs": 2}
CASES |= {case: CASES[BASE] | flaw for case, flaw in FLAWS.items()}
SCHEMES = "superimposed", "dmrs", "dmrs_data"
COLUMNS = ["receiver", "told", "snr_db", "mcs", "dmrs_symbols", "pdr_db", "frames", "block_errors"]
COLUMNS += ["goodput", "goodput_low", "goodput_high"]


def scheme(columns: Row) -> str:
    return SCHEMES[(columns["dmrs_symbols"] != 0) + bool(columns["dmrs_data"])]


def measure(case: str, out: Path, workers: int | None, **changes: Any) -> study.Results:
    scenario = study.Scenario.from_file(FILE, **CASES[case] | changes)
    return study.run(scenario, out / case, workers=workers)


def lead(folder: Path) -> Row:
    """The superimposed pilot's goodput over the better DMRS's, less one, summed over the SNRs.

    Every point meets the same fades, so the interval comes from the frames as pairs.
    """
    sums: dict[str, Any] = dict.fromkeys(SCHEMES, 0)
    for point, batches in drift.batches(folder):
        rate, lost = (
            np.concatenate([batch[key] for batch in batches])
            for key in ("bits_per_re", "block_errors")
        )
        sums[scheme(point["columns"])] += rate * (1 - lost)
    rival = max(SCHEMES[1:], key=lambda each: sums[each].mean())
    pilot, dmrs = sums[SCHEMES[0]], sums[rival]
    ratio = pilot.mean() / dmrs.mean()
    error = stats.t.ppf(0.975, len(dmrs) - 1) * stats.sem(pilot - ratio * dmrs) / dmrs.mean()
    ends = {"lead": ratio - 1, "lead_low": ratio - 1 - error, "lead_high": ratio - 1 + error}
    return {"rival": rival} | ends


def multiplications(case: str, folder: Path) -> Row:
    """For each resource element of a slot at the middle SNR, over all rounds."""
    scenario, points = drift.points("pilots/superimposed", CASES[case])
    found = {}
    for point, (record, _) in zip(points, drift.batches(folder), strict=True):
        if point.snr_db == statistics.median(scenario.snr):
            link = Link(point.with_values(record["choice"]["values"]).settings, point.choice)
            with compat.no_grad(), compat.seeded(scenario.seed):
                counts = [math.prod(per_frame(link, point.snr_db)) for _ in range(COUNTED)]
            found[f"multiplications_{scheme(point.columns)}"] = round(np.mean(counts))
    return found


def run(out: Path, workers: int | None) -> None:
    rows, leads = [], []
    for case in CASES:
        print(case, flush=True)
        found = measure(case, out, workers).rows
        rows += [{"case": case, "scheme": scheme(r)} | {c: r[c] for c in COLUMNS} for r in found]
        leads.append({"case": case} | lead(out / case) | multiplications(case, out / case))
    stored.write_file(out / "results.csv", rows)
    stored.write_file(out / "leads.csv", leads)
