"""The stored batches of a study, counted under its stopping rules."""

import sys
from collections import Counter
from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import Any

from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.study import store
from sionna_ddsp.study.manifest import Manifest, asked_best, batches_key, cell, common_columns
from sionna_ddsp.study.rows import BEST
from sionna_ddsp.study.search import Search
from sionna_ddsp.study.tally import Tally

_LEVELS = ("ebno_db", "snr_db", "target_bler")
_EVERY_FRAME = {"frames": sys.maxsize, "min_frames": sys.maxsize}


class Ledger:
    """Reads every intact batch of a manifest's points, but for the keys in `without`.

    Attributes:
        counts: The `Tally` or `Search` of each point.
        computed_by: Each record of versions that some batch has, with the number of its "batches".
    """

    def __init__(self, folder: Path, manifest: Manifest, without: Container[str] = ()) -> None:
        self._points, self._swept = manifest["points"], manifest["swept"]
        self._common = common_columns(manifest)
        receivers = manifest["scenario"]["receivers"]
        self._options = {entry["label"]: cell(entry["options"]) for entry in receivers}
        self._any_best = any(asked_best(point["columns"]) for point in self._points)
        # For each receiver on each link, a tally for each SNR that its searches have tried.
        self._curves: dict[tuple[Any, ...], dict[float, tuple[Tally, set[int]]]] = {}
        stops = {entry["label"]: entry["stop"] for entry in receivers}
        records: Counter[tuple[tuple[str, str], ...]] = Counter()
        self.counts: list[Tally | Search] = []
        for point in self._points:
            self.counts.append(self._open(point, stops[point["columns"]["receiver"]]))
            wanted = point["key"] not in without
            for batch in store.read_batches(folder, batches_key(point)) if wanted else ():
                self.counts[-1].add(batch["batch"], batch)
                records[tuple(batch.get("versions", manifest["versions"]).items())] += 1
        self.computed_by: list[dict[str, Any]] = [
            dict(record) | {"batches": number} for record, number in records.items()
        ]

    def rows(self) -> list[dict[str, Any]]:
        """The rows of results.csv."""
        rows, curves = [], self._curves.copy()
        for point, count in zip(self._points, self.counts, strict=True):
            columns, notes = _columns(point), self._notes(point)
            if isinstance(count, Tally):
                rows += [columns | count.row() | notes] if count.frames else []
                continue
            for snr_db, (tally, _) in sorted(curves.pop(_curve(point), {}).items()):
                levels = _ebno(columns, {"": snr_db}) | {"snr_db": snr_db}
                rows.append(
                    _link(columns) | levels | tally.row() | {"stopped_by": "search"} | notes
                )
        return [row | _compute_data_rates(row) for row in rows]

    def required_snr(self) -> list[dict[str, Any]]:
        """The rows of required_snr.csv."""
        rows = []
        for point, count in zip(self._points, self.counts, strict=True):
            if isinstance(count, Search) and count.frames:
                columns = _columns(point)
                found = dict(zip(("", "_low", "_high"), count.estimate(), strict=True))
                rows.append(
                    {"receiver": columns["receiver"]}
                    | {f"snr_db{end}": value for end, value in found.items()}
                    | {key: columns[key] for key in self._swept if key not in _LEVELS}
                    | {"target_bler": count.target}
                    | _ebno(columns, found)
                    | {"frames": count.frames, "stopped_by": count.stopped_by or "unfinished"}
                    | _link(columns)
                    | self._notes(point)
                )
        return rows

    def _notes(self, point: dict[str, Any]) -> dict[str, Any]:
        """The last columns of a row. Programs may find the earlier ones by their place."""
        columns, notes = point["columns"], self._common | point["notes"]
        if any(self._options.values()):
            notes["options"] = self._options[columns["receiver"]]
        if self._any_best:
            notes[BEST] = " ".join(asked_best(columns)) or None
        return notes

    def _open(self, point: dict[str, Any], stop: dict[str, Any]) -> Tally | Search:
        columns = point["columns"]
        if "target_bler" not in columns:
            return Tally(stop, point["coded"])
        curve = self._curves.setdefault(_curve(point), {})
        return Search(stop, columns["target_bler"], columns["snr_db"], partial(_pool, curve))


def _compute_data_rates(row: dict[str, Any]) -> dict[str, float]:
    """The goodput and its limits in Mbit/s. A setting that has no column has its default."""
    spacing = row["subcarrier_spacing_hz"]
    if row.get("resource_blocks"):  # An NR slot lasts 1 ms at 15 kHz.
        subcarriers, symbol_rate = 12 * row["resource_blocks"], 14 * spacing / 15
    else:
        fft_size, prefix_length, dc_null = (
            row.get(name, getattr(LinkSettings, name))
            for name in ("fft_size", "cyclic_prefix_length", "dc_null")
        )
        guard_count = sum(map(int, row.get("num_guard_carriers", "").split()))
        subcarriers = fft_size - guard_count - dc_null
        symbol_rate = spacing * fft_size / (fft_size + prefix_length)
    return {
        f"goodput_mbps{suffix}": row[f"goodput{suffix}"] * subcarriers * symbol_rate / 1e6
        for suffix in ("", "_low", "_high")
    }


def _pool(curve: dict[float, tuple[Tally, set[int]]], index: int, batch: store.Batch) -> None:
    """Count a search's batch at its SNR, unless the search for another target had the same one."""
    tally, seen = curve.setdefault(batch["snr_db"], (Tally(_EVERY_FRAME, coded=True), set()))
    if index not in seen:
        seen.add(index)
        tally.add(tally.batches, batch)


def _columns(point: dict[str, Any]) -> dict[str, Any]:
    """With the values that were chosen. A key without effect on the receiver has none."""
    asked = point["columns"]
    empty = dict.fromkeys(asked_best(asked))
    return asked | empty | (point.get("choice") or {}).get("columns", {})


def _link(columns: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in columns.items() if name not in _LEVELS}


def _curve(point: dict[str, Any]) -> tuple[Any, ...]:
    """Searches for several targets share a curve, unless they chose different values."""
    return *_link(point["columns"]).values(), *_link(_columns(point)).values()


def _ebno(columns: dict[str, Any], snr_db: dict[str, Any]) -> dict[str, Any]:
    """The same levels as Eb/N0, if the scenario is stated in that."""
    if "ebno_db" not in columns:
        return {}
    offset = columns["ebno_db"] - columns["snr_db"]
    return {f"ebno_db{end}": None if x is None else x + offset for end, x in snr_db.items()}
