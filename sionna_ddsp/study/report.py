"""report.md: a study's assumptions, curves and gains, and the command that repeats it."""

import html
import math
import re
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sionna_ddsp.settings import keys
from sionna_ddsp.study import conclusion, repeat, rows, store, tables
from sionna_ddsp.study.files import write_atomically
from sionna_ddsp.study.labels import COLUMNS
from sionna_ddsp.study.manifest import cell
from sionna_ddsp.study.results import Results
from sionna_ddsp.study.rows import BEST, SCHEME, asked, group_rows

Row = dict[str, Any]

_MARKER = "<!-- Each run of sionna-ddsp replaces this file while it starts with this line. -->"
# Assumptions that are stated even at their defaults, where they apply.
_DEFAULT_KEYS = (
    "fft_size",
    "num_ofdm_symbols",
    "cyclic_prefix_length",
    "normalize_channel",
    "waveform",
)
_DECODER_KEYS = ("decoder", "decoder_iterations")
_NAMES = {
    "num_tx": "Users",
    "num_streams_per_tx": "Layers of each user",
    "num_rx_ant": "Receive antennas",
    "fft_size": "FFT size",
    "num_ofdm_symbols": "OFDM symbols",
    "cyclic_prefix_length": "Cyclic prefix [samples]",
    "transport_block_size": "Transport block [bits]",
}
_TARGETS = {"bler": 0.1, "ber": 0.01}
_MAX_VALUES = 8


def write_report(results: Results, images: Sequence[Path] = ()) -> Path | None:
    """Write report.md with links to the PNG files among `images`, unless the user has one there."""
    file = results.folder / "report.md"
    if file.exists() and not file.read_bytes().startswith(_MARKER.encode()):
        warnings.warn(f"{file} is your own file, so no report is written. Rename it.", stacklevel=2)
        return None
    if not results.rows:
        file.unlink(missing_ok=True)
        return None
    is_finished = all(
        row["stopped_by"] != "unfinished" for row in (*results.rows, *results.required_snr)
    )
    sections = [
        _MARKER,
        f"# {_escape(results.scenario['title'] or 'Link-level results')}",
        *["**Some points are unfinished.**"] * (not is_finished),
        *map(_escape, conclusion.sentences(results)),
        "## Assumptions",
        _render_markdown(_tabulate_assumptions(results)),
        "## Gains",
        _render_markdown(_tabulate_gains(results)),
        "## Curves",
        *(f"![{image.stem}]({image.name})" for image in images if image.suffix == ".png"),
        _render_markdown(tables.tabulate_results(results)),
        "## Reproduction",
        _describe_reproduction(results),
    ]
    write_atomically(file, ("\n\n".join(sections) + "\n").encode())
    return file


def _tabulate_assumptions(results: Results) -> tables.Table:
    """A row for each setting, with a column for each scheme."""
    default_keys = results.scenario.keys() & {*_DEFAULT_KEYS, *_DECODER_KEYS * results.coded}

    def add_defaults(row: Row) -> Row:
        frames = None, row.get("frame", "grid")
        applicable = (key for key in default_keys if keys.KEYS[key].frame in frames)
        return {key: results.scenario[key][0] for key in applicable} | row

    schemes = group_rows(
        list(map(add_defaults, results.rows)), [SCHEME] * (SCHEME in results.swept)
    )
    searched = keys.LEVELS if results.required_snr else ()
    columns = [keys.column(key) for key in keys.KEYS if key not in searched]
    cells = []
    for column in (*columns, "transport_block_size", "receiver"):
        name = _NAMES.get(column, column.replace("_", " ").capitalize())
        name, unit, factor = COLUMNS.get(column, (name, "", 1))
        texts = [
            _format_values([_describe_value(row, column, factor) for row in group])
            for group in schemes.values()
        ]
        if any(texts):
            cells.append([f"{name} [{unit}]" if unit else name, *(text or "-" for text in texts)])
    notes = ["The SNR is that of one layer, pilots included, at one receive antenna element."]
    for entry in results.scenario["receivers"]:
        if facts := rows.told(results.rows).get(entry["label"]):
            options = f" with {cell(entry['options'])}" if entry["options"] else ""
            details = f" ({entry['name']}{options})" * (entry["label"] != entry["name"])
            notes.append(f"Side information of {entry['label']}{details}: {facts}.")
    return tables.Table(
        ["Parameter", *(key[0] if key else "Value" for key in schemes)], cells, notes
    )


def _describe_value(row: Row, column: str, factor: float) -> str:
    value = asked(row, column) if column in row else None
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        f"{value * factor:.6g}" if isinstance(value, float) else "" if value is None else str(value)
    )


def _format_values(texts: list[str]) -> str:
    values = [text or "none" for text in dict.fromkeys(texts)] if any(texts) else []
    if len(values) > _MAX_VALUES:
        return f"{values[0]}, {values[1]}, …, {values[-1]} ({len(values)} values)"
    return ", ".join(values)


def _tabulate_gains(results: Results) -> tables.Table:
    """Each curve against the first scheme with its receiver, or else against the first curve."""
    curve_columns = [SCHEME] * (SCHEME in results.swept) + ["receiver"]
    link_columns = [c for c in rows.other_columns(results.swept, "snr_db") if c != SCHEME]
    level = "ebno_db" if "ebno_db" in results.rows[0] else "snr_db"
    rate = "bler" if results.coded else "ber"
    adapts_mcs = any("mcs" in row and asked(row, "mcs") == BEST for row in results.rows)
    metric, note = "snr_db", "The gain is the SNR that a curve saves at the target BLER, in dB."
    if results.required_snr:
        estimates, link_columns = results.required_snr, [*link_columns, "target_bler"]
    elif adapts_mcs or level not in results.swept:
        estimates, link_columns = results.rows, [*link_columns, level]
        metric = "goodput" if results.coded else "ber"
        note = (
            f"The gain is the {'rise in goodput, in bit/RE' if results.coded else 'fall in BER'}."
        )
    else:
        curves = group_rows(results.rows, [*link_columns, *curve_columns]).values()
        estimates = [_estimate_required_snr(curve, rate) for curve in curves]
        note = (
            f"The gain is the SNR that a curve saves at {_TARGETS[rate]:.0%} {rate.upper()}, in "
            "dB. It is interpolated, and its interval leaves out the error of that. A dash means "
            "that the simulated SNRs do not enclose the crossing."
        )
    table_rows = []
    for link_rows in group_rows(estimates, link_columns).values():
        for row in link_rows:
            same_receiver = next(r for r in link_rows if r["receiver"] == row["receiver"])
            reference = link_rows[0] if same_receiver is row else same_receiver
            table_row = {column: asked(row, column) for column in (*link_columns, *curve_columns)}
            table_row |= {metric: row[metric]} | _format_gain(row, reference, metric)
            name = ": ".join(reference[column] for column in curve_columns)
            table_rows.append(table_row | {"reference": None if reference is row else name})
    table = tables.tabulate_rows(table_rows, dict.fromkeys(table_rows[0], "{:.4g}"))
    table.notes.append(f"{note} Intervals treat the curves as independent, which is conservative.")
    return table


def _estimate_required_snr(curve: list[Row], rate: str) -> Row:
    """A row with the SNRs at which the curve and its limits cross the target of `rate`."""
    return curve[0] | {
        f"snr_db{suffix}": rows.interpolate_crossing(curve, rate + suffix, _TARGETS[rate])
        for suffix in ("", "_low", "_high")
    }


def _format_gain(row: Row, reference: Row, metric: str) -> Row:
    if row is reference or None in (row[metric], reference[metric]):
        return {"gain": None, "95% interval": None}
    open_limits = {f"{metric}_low": -math.inf, f"{metric}_high": math.inf}
    first, second = (
        item | {name: limit for name, limit in open_limits.items() if item[name] is None}
        for item in ((row, reference) if metric == "goodput" else (reference, row))
    )
    difference = conclusion.subtract_estimates(first, second, metric)
    gain, low, high = (format(value, ".1e" if metric == "ber" else ".2f") for value in difference)
    return {"gain": gain, "95% interval": f"{low} to {high}"}


def _describe_reproduction(results: Results) -> str:
    versions = (
        ", ".join(f"{name} {version}" for name, version in record.items() if name != "batches")
        for record in results.computed_by
    )
    text = _escape(f"Seed {results.scenario['seed']}. Computed with {'; and '.join(versions)}.")
    try:
        repeat.recover_keys(store.read_manifest(results.folder))
    except ValueError as error:
        return f"{text}\n\n{_escape(str(error))}"
    manifest_file, output_name = results.folder / store.MANIFEST, results.folder.resolve().name
    command = ["sionna-ddsp", "run", str(manifest_file), "--out", f"{output_name}-repeat"]
    return f"{text}\n\n```sh\n{shlex.join(command)}\n```"


def _render_markdown(table: tables.Table) -> str:
    lines = [map(_escape, table.header), ["---"] * len(table.header)]
    lines += [map(_escape, row) for row in table.cells]
    text = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return "\n\n".join([text, *map(_escape, table.notes)])


def _escape(text: str) -> str:
    """`text` as Markdown that shows just these characters, with no markup, link or formula."""
    markup = r"[\\`*\[\]|~$#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|^[-+](?= )"
    escaped = re.sub(markup, r"\\\g<0>", html.escape(text, quote=False))
    return re.sub(r"^(\d+)([.)] )", r"\1\\\2", escaped)
