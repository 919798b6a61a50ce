"""A paired test of two rows of a study, on the frames that both have received."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from sionna_ddsp.study import store
from sionna_ddsp.study.manifest import batches_key
from sionna_ddsp.study.rows import asked, compute_peak_rate

_COUNTS = {"ber": ("bit_errors", "bits"), "bler": ("block_errors", "blocks")}


def compare_rows(
    directory: Path, leader: dict[str, Any], other: dict[str, Any], metric: str
) -> tuple[float, int]:
    """The two-sided p-value of the lead in "ber", "bler" or "goodput", and the frame count."""
    frame_count = min(leader["frames"], other["frames"])
    first, second = (_read_frames(directory, row, metric, frame_count) for row in (leader, other))
    if metric != "goodput":
        return compute_p_value(second - first), frame_count
    # A larger payload leads in every frame until one is lost, so the test allows for such a frame.
    return compute_p_value(np.append(first - second, -compute_peak_rate(other))), frame_count


def compute_p_value(differences: np.ndarray) -> float:
    """Two-sided p-value that the positive sum of `differences` is due to random signs.

    Differences of one magnitude get McNemar's exact test, and others its normal approximation.
    A sum that is not positive gives 1.
    """
    differences = differences[differences != 0]
    if differences.sum() <= 0:
        return 1.0
    if np.allclose(abs(differences), abs(differences[0]), atol=0):
        return min(1.0, 2 * float(special.bdtr(int(sum(differences < 0)), len(differences), 0.5)))
    return 2 * float(special.ndtr(-differences.sum() / np.linalg.norm(differences)))


def _read_frames(directory: Path, row: dict[str, Any], metric: str, frame_count: int) -> np.ndarray:
    """The `metric` of the first frames of `row`, [frame_count]."""
    manifest = store.read_manifest(directory)
    columns = ("receiver", "snr_db", *manifest["swept"])
    point = next(
        point
        for point in manifest["points"]
        if all(point["columns"][column] == asked(row, column) for column in columns)
    )
    batches = {batch["batch"]: batch for batch in store.read_batches(directory, batches_key(point))}

    def read_counts(name: str) -> np.ndarray:
        counts = [batches[index].get(name, batches[index]["blocks"]) for index in sorted(batches)]
        return np.concatenate(counts)[:frame_count]

    if metric != "goodput":
        errors, trials = map(read_counts, _COUNTS[metric])
        return errors / trials
    # Goodput is a ratio of two sums. These terms have its mean and, to first order, its variance.
    delivered, slots = read_counts("blocks") - read_counts("block_errors"), read_counts("slots")
    share = delivered.sum() / slots.sum()
    return compute_peak_rate(row) * (share + (delivered - share * slots) / slots.mean())
