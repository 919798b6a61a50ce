"""The results of a study as a table, for the terminal, a notebook or the report."""

import html
from typing import Any, NamedTuple

import rich.table
from rich.console import Console
from rich.text import Text

from sionna_ddsp.study.rows import BEST, SCHEME, Study, other_columns, told

MAX_ROWS = 120
_RIGHT_BITS = "(1-ber)*bit/RE"


class Table(NamedTuple):
    """Formatted cells, and the notes that go below them. All of it is plain text."""

    header: list[str]
    cells: list[list[str]]
    notes: list[str]


def show(results: Study) -> None:
    """Print the table of a study."""
    _print_table(tabulate_results(results))


def print_rows(rows: list[dict[str, Any]], formats: dict[str, str]) -> None:
    """Print the columns that `formats` names, each real number in its format."""
    _print_table(tabulate_rows(rows, formats))


def tabulate_results(results: Study) -> Table:
    """The required SNRs if the study searches for any, and otherwise its points."""
    chosen = [name for row in results.rows for name in (row.get(BEST) or "").split()]
    formats = dict.fromkeys([*other_columns(results.swept, "snr_db"), *chosen], "{:.4g}")
    table = (_tabulate_searches if results.required_snr else _tabulate_points)(results, formats)
    groups: dict[str, list[str]] = {}
    for label, facts in told(results.rows).items():
        groups.setdefault(facts, []).append(label)
    table.notes.extend(f"Told {facts}: {', '.join(labels)}" for facts, labels in groups.items())
    return table


def tabulate_rows(rows: list[dict[str, Any]], formats: dict[str, str]) -> Table:
    """The columns that `formats` names, each real number in its format."""

    def format_cell(value: Any, template: str) -> str:
        return template.format(value) if isinstance(value, float) else str(value)

    cells = [
        ["-" if row[key] is None else format_cell(row[key], formats[key]) for key in formats]
        for row in rows[:MAX_ROWS]
    ]
    notes = [f"... and {len(rows) - MAX_ROWS} more rows"] if len(rows) > MAX_ROWS else []
    return Table(list(formats), cells, notes)


def render_html(table: Table) -> str:
    """`table` for a notebook, whose MathJax must not read a label as mathematics."""

    def enclose(tag: str, texts: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{enclose('td', row)}</tr>" for row in table.cells)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr>'
        f"{enclose('th', table.header)}</tr></thead><tbody>{body}</tbody></table>"
        f"{enclose('p', table.notes)}</div>"
    )


def _tabulate_points(results: Study, formats: dict[str, str]) -> Table:
    coded = results.coded
    levels = ["ebno_db", "snr_db"] if "ebno_db" in results.rows[0] else ["snr_db"]
    rate = "bler" if coded else "ber"
    formats |= dict.fromkeys(["receiver", *levels], "{:.4g}") | {"frames": "{}", "ber": "{:.2e}"}
    formats |= {rate: "{:.2e}", "95% interval": "{}"}
    formats |= {"goodput": "{:.3f}", "goodput_mbps": "{:.2f}"} if coded else {_RIGHT_BITS: "{:.3f}"}
    formats |= {"nmse_db": "{:.1f}"}
    formats |= {"throughput_share": "{:.3f}"} if "harq" in results.rows[0] else {}
    rows = []
    for row in results.rows:
        # The BLER's interval holds however few frames err.
        mark = "*" if row["few_error_frames"] and not coded else ""
        low, high = row[f"{rate}_low"], row[f"{rate}_high"]
        display_columns = {
            "95% interval": f"{mark}{low:.2e} {high:.2e}",
            _RIGHT_BITS: row["throughput"],
        }
        rows.append(row | display_columns)
    table = tabulate_rows(rows, formats)
    if not coded:
        table.notes.append(
            f"{_RIGHT_BITS} (throughput in the CSV) is no data rate: without a code, guessing gets "
            "half of the bits right. For goodput, add --info-bits or --frame nr."
        )
    if any(row["95% interval"].startswith("*") for row in rows[:MAX_ROWS]):
        table.notes.append(
            "* A few frames hold most errors, so the interval may be too narrow. Run more frames."
        )
    return table


def _tabulate_searches(results: Study, formats: dict[str, str]) -> Table:
    formats |= dict.fromkeys(["target_bler", "receiver"], "{:.4g}")
    formats |= {"ebno_db": "{:.2f}"} if "ebno_db" in results.required_snr[0] else {}
    formats |= {"snr_db": "{:.2f}", "95% interval": "{}", "frames": "{}", "stopped_by": "{}"}
    rows = []
    for row in results.required_snr:
        limits = ("-" if x is None else f"{x:.2f}" for x in (row["snr_db_low"], row["snr_db_high"]))
        floor = {"snr_db": "not reached"} if row["stopped_by"] == "error_floor" else {}
        rows.append(row | {"95% interval": " ".join(limits)} | floor)
    return tabulate_rows(rows, formats)


def _print_table(table: Table) -> None:
    grid = rich.table.Table(box=None, pad_edge=False)
    for name in table.header:
        is_label = name in ("receiver", SCHEME)
        grid.add_column(name, justify="left" if is_label else "right", no_wrap=True)
    for row in table.cells:
        grid.add_row(*map(Text, row))
    # A table cut to a narrow terminal would lose digits.
    Console(width=1000).print(grid)
    for note in table.notes:
        print(note)
