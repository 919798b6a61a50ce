"""Choosing among the rows of a study."""

import itertools
import math
from pathlib import Path
from typing import Any, Protocol

from sionna_ddsp.settings import names

PILOT_POWER_KEYS = ("pdr", "power_fraction")
BEST, CHOSEN = "best", (*PILOT_POWER_KEYS, "dmrs_symbols", "mcs")  # a value, and its keys
# The payload_dmrs_symbols of a stored study whose best MCS did not follow the pilots' overhead.
FIXED_PAYLOAD = "as in release 0.3.0"
SCHEME = "scheme"  # a key of a scenario, and a column


class Study(Protocol):
    """What figures read of `Results`, which describes each member."""

    folder: Path
    scenario: dict[str, Any]
    swept: list[str]
    coded: bool
    rows: list[dict[str, Any]]
    required_snr: list[dict[str, Any]]

    def select(self, **where: Any) -> list[dict[str, Any]]: ...


def asked(row: dict[str, Any], column: str) -> Any:
    """A column's value as the scenario has it: "best" in place of what was chosen."""
    return BEST if column in (row.get(BEST) or "").split() else row[column]


def told(rows: list[dict[str, Any]]) -> dict[str, str]:
    """What each receiver was told. That may differ between the links of a sweep."""
    facts: dict[str, dict[str, None]] = {}
    for row in rows:
        facts.setdefault(row["receiver"], {})[row["told"]] = None
    return {label: " or ".join(found) for label, found in facts.items()}


def select(rows: list[dict[str, Any]], where: dict[str, Any]) -> list[dict[str, Any]]:
    """See `Results.select`."""
    for typed, value in where.items():
        column, selected_ids = find_column(typed, rows[0]), set[int]()
        for item in value if isinstance(value, list | tuple) and value else [value]:
            found = [row for row in rows if _same(asked(row, column), item)]
            found = found or [row for row in rows if _same(row[column], item)]
            if not found:
                present = list(dict.fromkeys(asked(row, column) for row in rows))
                raise ValueError(f"No row has {column} = {item!r}. Choose from: {present[:30]}.")
            selected_ids.update(map(id, found))
        rows = [row for row in rows if id(row) in selected_ids]
    return rows


def find_column(name: str, row: dict[str, Any]) -> str:
    """The column of `row` that a user means by `name`."""
    # The likeliest mistake is to leave out a column's unit.
    with_unit = [column for column in row if column.startswith(f"{name}_")]
    return names.lookup("column", name, list(row) if name in row else with_unit or list(row))


def group_rows(
    rows: list[dict[str, Any]], columns: list[str]
) -> dict[tuple[Any, ...], list[dict[str, Any]]]:
    """The rows by their values in `columns`, as the scenario has them."""
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault(tuple(asked(row, column) for column in columns), []).append(row)
    return groups


def compute_peak_rate(row: dict[str, Any]) -> float:
    """The goodput that `row` would have without block errors [bit/RE]."""
    return row["goodput_high"] / row["throughput_share_high"]


def interpolate_crossing(rows: list[dict[str, Any]], column: str, target: float) -> float | None:
    """The SNR [dB] from which on the error rate in `column` stays at or below `target`.

    See `Results.snr_at`. A lower limit of zero may have been reached at once.
    """
    for after, before in itertools.pairwise(sorted(rows, key=lambda row: -row["snr_db"])):
        if after[column] > target:
            break
        if before[column] > target:
            if column.endswith("_low") and not after[column]:
                return before["snr_db"]
            floor = after[column] or min(0.5 / after["frames"], target)
            share = math.log(before[column] / target) / math.log(before[column] / floor)
            return before["snr_db"] + share * (after["snr_db"] - before["snr_db"])
    return None


def other_columns(swept: list[str], x: str) -> list[str]:
    """The swept columns besides `x`. The SNR and Eb/N0 are one sweep."""
    along = ("snr_db", "ebno_db") if x in ("snr_db", "ebno_db") else (x,)
    return [column for column in swept if column not in along]


def check_constant(rows: list[dict[str, Any]], columns: list[str]) -> None:
    """Refuse rows that would mix several curves into one."""
    for column in columns:
        if any(asked(row, column) != asked(rows[0], column) for row in rows):
            raise ValueError(
                f"These rows differ in {column}. Choose one, as in "
                f"{column}={asked(rows[0], column)!r}."
            )


def _same(stored: Any, given: Any) -> bool:
    """Equality that forgives rounding, and values typed as text."""
    if isinstance(stored, int | float) and not isinstance(stored, bool):
        try:
            return math.isclose(stored, float(given), rel_tol=1e-6)
        except (TypeError, ValueError):
            return False
    return str(stored).casefold() == str(given).casefold()
