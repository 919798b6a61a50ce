"""The stored results: `TOPIC/NAME.toml` is a scenario, and `TOPIC/NAME/` holds its tables."""

import csv
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
Row = dict[str, Any]


def read(study: str, table: str = "results", **where: Any) -> list[Row]:
    """The rows of one stored table that have the given values."""
    return select(read_file(HERE / study / f"{table}.csv"), **where)


def read_file(file: Path) -> list[Row]:
    """Numbers become floats, and an empty cell None."""
    with file.open(newline="", encoding="utf-8") as stream:
        return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(stream)]


def write_file(file: Path, rows: list[Row]) -> None:
    """The columns are those of all rows together."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.7g}" if isinstance(v, float) else v for k, v in row.items()})


def select(rows: list[Row], **where: Any) -> list[Row]:
    """The rows with the given values. There must be some."""
    found = [row for row in rows if all(row[key] == value for key, value in where.items())]
    if not found:
        raise LookupError(f"No stored row has {where}.")
    return found


def one(rows: list[Row], **where: Any) -> Row:
    """The only row with the given values."""
    (row,) = select(rows, **where)
    return row


def values(rows: list[Row], column: str) -> list[Any]:
    """What a column holds, in the order of first appearance."""
    return list(dict.fromkeys(row[column] for row in rows))


def _value(text: str) -> float | str | None:
    try:
        return float(text) if text else None
    except ValueError:
        return text
