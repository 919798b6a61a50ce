"""From stored rows to the words and tables of the docs."""

import math
from collections.abc import Iterable, Sequence

from experiments import stored
from experiments.stored import Row

NEAR_DB = 1.0
LINK = "receiver", "speed_kmh", "pdr_db", "waveform", "info_bits"  # all that the searches sweep


def table(head: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def number(value: float, digits: int = 1, sign: str = "") -> str:
    """With a true minus sign, and none before a zero."""
    return f"{value:{sign}z.{digits}f}".replace("-", "−")


def interval(row: Row, column: str = "snr_db", digits: int = 1, factor: float = 1) -> str:
    """A value and its 95% limits. A search that found no SNR has none."""
    if row[column] is None:
        return "not reached"
    value, low, high = (number(factor * row[column + end], digits) for end in ("", "_low", "_high"))
    return f"{value} ({low} to {high})"


def errors_near(study: str, found: Row) -> int:
    """The block errors of a search within NEAR_DB of the SNR that it found."""
    link = {key: found[key] for key in LINK if key in found}
    rows = stored.read(study, **link)
    near = (row for row in rows if abs(row["snr_db"] - found["snr_db"]) <= NEAR_DB)
    return round(sum(row["block_errors"] for row in near))


def searched(study: str, found: Row) -> str:
    """The result of a search, its interval, and the block errors behind it."""
    return interval(found) + ("" if found["snr_db"] is None else f"; {errors_near(study, found)}")


def ahead(ours: Row, theirs: Row) -> bool:
    """Whether `ours` needs less SNR, with 95% intervals that do not overlap."""
    return ours["snr_db_high"] < theirs["snr_db_low"]


def gain(ours: Row, theirs: Row) -> str:
    """The SNR that `ours` saves [dB]. A gain that does not survive the intervals is refused."""
    if not ahead(ours, theirs):
        raise ValueError(
            f"{ours['receiver']} at {interval(ours, digits=2)} dB is not clearly ahead of "
            f"{theirs['receiver']} at {interval(theirs, digits=2)} dB. Run more, or drop the claim."
        )
    return number(theirs["snr_db"] - ours["snr_db"])


def span(values: Iterable[float | str], digits: int = 1) -> str:
    """The least and the largest."""
    ordered = sorted(map(float, values))
    return f"{number(ordered[0], digits)} to {number(ordered[-1], digits)}"


def crossing(curve: list[Row], bler: float, axis: str = "snr_db") -> Row:
    """Where a curve and its 95% limits fall through `bler`, linearly in the logarithm.

    The curve may end just above `bler`, if the interval of its last point reaches that. The
    result has the block errors of the two points that it rests on.
    """
    if curve[-1]["bler_low"] > bler:
        raise ValueError(f"{curve[-1]['receiver']} ends above a BLER of {bler}. Add a higher SNR.")
    index = next((i for i, row in enumerate(curve) if row["bler"] <= bler), len(curve) - 1)
    if index == 0:
        raise ValueError(f"{curve[0]['receiver']} starts below a BLER of {bler}. Add a lower SNR.")
    before, after = curve[index - 1], curve[index]
    errors = before["block_errors"] + after["block_errors"]
    found = {"receiver": after["receiver"], "block_errors": errors}
    for end in ("", "_low", "_high"):
        start, stop = (math.log(row["bler" + end] / bler) for row in (before, after))
        step = (after[axis] - before[axis]) * start / (start - stop)
        found["snr_db" + end] = before[axis] + step
    return found
