"""One batch of each stored study, kept frame by frame so that the tests can simulate it again.

`sample.json` is cut from the batches that made the stored tables. It holds the call that repeats
the batch, and the counts that the call gave then.
"""

import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.stored import HERE
from sionna_ddsp import study
from sionna_ddsp.link import comparison
from sionna_ddsp.study import manifest, plan, store

# The change that the median frame may show. Each is that of about 0.15 dB.
TOLERANCE = {"raw_bit_errors": 0.015, "channel_error": 0.035}
BLOCKS = 2  # that may change their fate, as rounding differs between processors


def changes(name: str, folder: Path) -> dict[str, Any]:
    """The keys by which a run departs from its study's scenario."""
    ran = store.read_manifest(folder)["scenario"]
    written = plan.record(study.Scenario.from_file(HERE / f"{name}.toml"), None)
    keys = {key: value for key, value in ran.items() if value != written[key]}
    if "receivers" in keys:
        keys["receivers"] = [entry["name"] for entry in keys["receivers"]]
    return keys


def points(name: str, keys: dict[str, Any]) -> tuple[study.Scenario, list[plan.Point]]:
    scenario = study.Scenario.from_file(HERE / f"{name}.toml", **keys)
    return scenario, plan.points(scenario)


def batches(folder: Path) -> Iterator[tuple[dict[str, Any], list[store.Batch]]]:
    """Each point of a run as its manifest has it, and its batches in order."""
    for point in store.read_manifest(folder)["points"]:
        found = {b["batch"]: b for b in store.read_batches(folder, manifest.batches_key(point))}
        yield point, [found[index] for index in sorted(found)]


def sample(name: str, out: Path) -> dict[str, Any]:
    """A cheap batch on the waterfall, and of the iterative receiver if the study has it."""
    found = []
    for file in sorted(out.rglob("study.json")):
        for index, (point, run) in enumerate(batches(file.parent)):
            ours, size = "iterative" in point["columns"]["receiver"], point["batch_size"]
            for batch in run[:16]:
                lost = sum(batch["block_errors"]) / sum(batch["blocks"])
                rank = not ours, size * batch["raw_bits"][0] > 3e5, abs(lost - 1 / 3)
                found.append((rank, file.parent, index, point, batch))
    _, folder, index, point, batch = min(found, key=lambda each: each[0])
    arguments = {"name": name, "keys": changes(name, folder), "point": index}
    arguments["values"] = point.get("choice", {}).get("values", {})
    arguments |= {"snr_db": batch["snr_db"], "batch": batch["batch"]}
    counts = {key: batch[key] for key in ("block_errors", *TOLERANCE)}
    return {"module": __name__, "arguments": arguments, "counts": counts}


def simulate(
    name: str, keys: dict[str, Any], point: int, values: dict[str, Any], snr_db: float, batch: int
) -> dict[str, Any]:
    scenario, all_points = points(name, keys)
    own, seed = all_points[point].with_values(values), plan.batch_seed(scenario.seed, batch)
    return comparison.simulate(own.settings, own.choice, snr_db, own.batch_size, seed)


def drifted(sample: dict[str, Any]) -> list[str]:
    """How today's code departs from a sample. Only the same framework draws the same frames."""
    today = importlib.import_module(sample["module"]).simulate(**sample["arguments"])
    found = []
    for key, counts in sample["counts"].items():
        then, now = np.array(counts, float), np.array(today[key], float)
        if key == "block_errors":
            if abs(now - then).sum() > BLOCKS:
                found.append(f"{abs(now - then).sum():g} blocks changed their fate")
        elif then.any():
            change = np.median(now[then > 0] / then[then > 0]) - 1
            if abs(change) > TOLERANCE.get(key, 0.1):
                found.append(f"{key} changed by {change:+.1%}")
    return found
