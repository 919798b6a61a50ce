"""The curves of a study, on axes or in files."""

from __future__ import annotations

import io
import itertools
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sionna_ddsp.settings import names
from sionna_ddsp.study import fonts
from sionna_ddsp.study.files import write_atomically
from sionna_ddsp.study.labels import COLUMNS, describe, get_variant_style, styles
from sionna_ddsp.study.rows import (
    SCHEME,
    Study,
    asked,
    check_constant,
    find_column,
    group_rows,
    other_columns,
    select,
    told,
)

METRICS = {
    "ber": "BER",
    "bler": "BLER",
    "throughput": "(1 − BER) · payload [bit/RE]",
    "goodput": "Goodput [bit/RE]",
    "goodput_mbps": "Goodput [Mbit/s]",
    "throughput_share": "Blocks delivered / slots sent",
    "nmse_db": "NMSE of the channel [dB]",
    "papr_db": "PAPR [dB]",
    "raw_ber": "BER before decoding",
    "llr_calibration": "Bit errors, measured / predicted",
    "required_snr": "Required SNR [dB]",
}
_LOGARITHMIC = ("ber", "bler", "raw_ber", "llr_calibration")
_PANELS, _PAGES = 3, 20


def curves(
    results: Study, metric: str, x: str | None, ax: Axes | None, where: dict[str, Any]
) -> Axes:
    """See `Results.plot`."""
    metric = names.lookup("metric", metric, METRICS)
    rows, x, others = _view(results, [metric], x, where)
    check_constant(rows, others)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    handles, title = _with_told(_draw(results, rows, metric, x, ax), rows)
    legend(ax, handles, title=title, title_fontsize=9)
    fonts.add_fallback_fonts(ax)
    return ax


def legend(owner: Axes | Figure, handles: dict[str, Any], **options: Any) -> None:
    """A legend whose labels stay plain text, even with a dollar sign or a leading underscore."""
    box = owner.legend(
        list(handles.values()), ["label"] * len(handles), fontsize=9, handlelength=3.2, **options
    )
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def save(
    results: Study,
    metrics: list[str] | None = None,
    x: str | None = None,
    where: dict[str, Any] | None = None,
    stem: Path | None = None,
) -> list[Path]:
    """Write the figures of `draw_pages` as PNG and PDF, by default in the study's directory."""
    stem = stem or results.folder / ("required_snr" if metrics == ["required_snr"] else "results")
    pages = draw_pages(results, metrics, x, where)
    return [
        file
        for index, figure in enumerate(pages)
        for file in write(figure, stem.with_name(stem.name + get_page_suffix(index)))
    ]


def get_page_suffix(index: int) -> str:
    """What the file name of the page with this zero-based `index` adds to the stem."""
    return f"-{index + 1}" if index else ""


def draw_pages(
    results: Study, metrics: list[str] | None, x: str | None, where: dict[str, Any] | None
) -> list[Figure]:
    """Figures with a row for each metric, and a column for each other swept value."""
    coded = results.coded or results.required_snr
    metrics = metrics or (["bler", "goodput"] if coded else ["ber", "throughput"])
    metrics = [names.lookup("metric", metric, METRICS) for metric in metrics]
    rows, x, others = _view(results, metrics, x, where or {})
    groups = group_rows(rows, others).items()
    panels = [(", ".join(map(describe, others, values)), group) for values, group in groups]
    if len(panels) > _PANELS * _PAGES:
        warnings.warn(
            f"Only {_PANELS * _PAGES} of {len(panels)} panels are drawn. Choose others with "
            "`sionna-ddsp plot --where`.",
            stacklevel=3,
        )
    pages = itertools.batched(panels[: _PANELS * _PAGES], _PANELS)
    return [_page(results, list(page), metrics, x) for page in pages]


def write(figure: Figure, stem: Path) -> list[Path]:
    """Save a figure as PNG and as PDF."""
    return [write_file(figure, stem.with_name(f"{stem.name}.{kind}")) for kind in ("png", "pdf")]


def write_file(figure: Figure, file: Path, dpi: int = 150) -> Path:
    """Save a figure in the format of the suffix of `file`, with fonts that publishers accept."""
    fonts.add_fallback_fonts(figure)
    with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(data := io.BytesIO(), format=file.suffix[1:].lower(), dpi=dpi)
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, data.getvalue())
    figure.set_layout_engine("none")  # The first file has settled the layout.
    return file


def check_image_suffix(file: Path) -> None:
    """Refuse a `file` whose suffix names no format of Matplotlib's."""
    if file.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{file} is no picture file. End its name in .png, .pdf or .svg.")


def _page(results: Study, panels: list[Any], metrics: list[str], x: str) -> Figure:
    shape = (1, len(metrics)) if len(panels) == 1 else (len(metrics), len(panels))
    figure = Figure((max(4.4 * shape[1], 5.5), 3.3 * shape[0] + 0.8), layout="constrained")
    grid = figure.subplots(*shape, squeeze=False).reshape(len(metrics), len(panels))
    handles: dict[str, Any] = {}
    for axes, metric in zip(grid, metrics, strict=True):
        for ax, (title, rows) in zip(axes, panels, strict=True):
            handles |= _draw(results, rows, metric, x, ax)
            ax.set_title(title, fontsize=9, parse_math=False, wrap=True)
    figure.suptitle(
        results.scenario["title"] or _summary(results), fontsize=10, parse_math=False, wrap=True
    )
    handles, caption = _with_told(handles, [row for _, rows in panels for row in rows])
    longest = max(len(line) for label in handles for line in label.split("\n"))
    columns = max(1, min(len(handles), int(figure.get_figwidth() / (0.75 + 0.07 * longest))))
    look = {"ncols": columns, "frameon": False, "title": caption, "title_fontsize": 9}
    legend(figure, handles, loc="outside lower center", **look)
    return figure


def _with_told(
    handles: dict[str, Any], rows: list[dict[str, Any]]
) -> tuple[dict[str, Any], str | None]:
    """A legend's entries and title, which say what each receiver was told."""
    facts = told(rows)
    if len(set(facts.values())) == 1:
        return handles, f"Told {next(iter(facts.values()))}"
    return {f"{label}\ntold {facts[label]}": line for label, line in handles.items()}, None


def _summary(results: Study) -> str:
    """What all panels have in common."""
    row = results.rows[0]
    level = "ebno_db" if "ebno_db" in row else "snr_db"
    motion = "doppler_hz" if "doppler_hz" in row else "speed_kmh"
    columns = ("channel", "delay_spread_s", motion, "modulation", "pdr_db", level)
    fixed = [
        key
        for key in (*columns, "resource_blocks", "mcs", "dmrs_symbols", "interferer_db")
        if key not in results.swept
        and key in row
        and asked(row, key) is not None
        and all(asked(other, key) == asked(row, key) for other in results.rows)
    ]
    return ", ".join(describe(key, asked(row, key)) for key in fixed)


def _view(
    results: Study, metrics: list[str], x: str | None, where: dict[str, Any]
) -> tuple[list[dict[str, Any]], str, list[str]]:
    """The rows to draw, the column along the x axis, and the columns that separate panels.

    Each row has its curve's "style", and its label under "receiver". Schemes share a panel, and so
    do the values that `where` lists for a column.
    """
    rows, x, others = _select_rows(results, metrics, x, where)
    listed = [find_column(name, rows[0]) for name in where if np.ndim(where[name])]
    variant_columns = [column for column in others if column in (SCHEME, *listed)]
    every_row = results.required_snr if "required_snr" in metrics else results.rows
    variants = list(group_rows(every_row, variant_columns))
    receiver_styles, styled_rows = styles(results.scenario["receivers"]), []
    receivers = list(dict.fromkeys(row["receiver"] for row in every_row))
    for variant, group in group_rows(rows, variant_columns).items():
        for row in group:
            label, style = row["receiver"], receiver_styles[row["receiver"]]
            if variant_columns:
                label = f"{', '.join(map(describe, variant_columns, variant))}: {label}"
                index = variants.index(variant)
                curve_index = index + len(variants) * receivers.index(row["receiver"])
                marker = {"marker": style["marker"]} if len(receivers) > 1 else {}
                style = get_variant_style(index, curve_index) | marker
            styled_rows.append(row | {"receiver": label, "style": style})
    return styled_rows, x, [column for column in others if column not in variant_columns]


def _select_rows(
    results: Study, metrics: list[str], x: str | None, where: dict[str, Any]
) -> tuple[list[dict[str, Any]], str, list[str]]:
    if "required_snr" not in metrics:
        x = _abscissa(results, x, where)
        return results.select(**where), x, other_columns(results.swept, x)
    if len(metrics) > 1:
        raise ValueError("required_snr has no SNR axis, so it needs a figure of its own.")
    if not results.required_snr:
        raise ValueError(f"{results.folder} holds no required SNR. Run it with a target_bler.")
    rows = [
        row | {f"required_snr{end}": row[f"snr_db{end}"] for end in ("", "_low", "_high")}
        for row in select(results.required_snr, where)
    ]
    swept = ["target_bler", *other_columns(results.swept, "snr_db")]
    longest = _find_longest_sweep(rows, swept)
    x = names.lookup("x axis", longest if x is None else x, swept)
    return rows, x, other_columns(swept, x)


def _abscissa(results: Study, x: str | None, where: dict[str, Any]) -> str:
    row = results.select()[0]
    level = "ebno_db" if "ebno_db" in row else "snr_db"
    if x is not None:
        return names.lookup("x axis", x, [*results.swept, level, "snr_db"])
    free = [column for column in results.swept if column not in where]
    # The longest sweep makes the best curve, unless the SNR has enough points for one.
    if not free or (level in free and len(group_rows(results.rows, [level])) > 2):
        return level
    return _find_longest_sweep(results.rows, free)


def _find_longest_sweep(rows: list[dict[str, Any]], columns: list[str]) -> str:
    """Schemes are curves, unless no other column has several values."""
    counts = {column: len(group_rows(rows, [column])) for column in columns}
    return max(reversed(columns), key=lambda column: 1.5 if column == SCHEME else counts[column])


def _draw(
    results: Study, rows: list[dict[str, Any]], metric: str, x: str, ax: Axes
) -> dict[str, Any]:
    name, unit, factor = COLUMNS.get(x, (x, "", 1))
    rows = [row | {x: asked(row, x)} for row in rows]
    values = list(dict.fromkeys(row[x] for row in rows))
    numeric = len(values) > 1 and all(type(value) in (int, float) for value in values)
    place = {value: value * factor if numeric else index for index, value in enumerate(values)}
    # A line across the strides of a search would suggest a curve that nobody measured.
    joined = numeric and (metric == "required_snr" or not results.required_snr)
    handles, notes = {}, ""
    labels = list(dict.fromkeys(row["receiver"] for row in rows))
    for index, label in enumerate(labels):
        own = sorted((row for row in rows if row["receiver"] == label), key=lambda r: place[r[x]])
        # Within a category the receivers stand side by side, so that their intervals show.
        aside = 0 if numeric else 0.6 * ((index + 0.5) / len(labels) - 0.5)
        at = [place[row[x]] + aside for row in own]
        columns = (metric, f"{metric}_low", f"{metric}_high")
        mean, low, high = (
            np.array([row.get(column, row[metric]) for row in own], dtype=float)
            for column in columns
        )
        # Zero errors have no place on a logarithmic axis, nor has a perfect estimate in dB.
        mean[~np.isfinite(mean) | ((mean <= 0) & (metric in _LOGARITHMIC))] = np.nan
        style: dict[str, Any] = own[0]["style"] | ({} if joined else {"linestyle": "none"})
        (handles[label],) = ax.plot(at, mean, **style, markersize=5.5, markerfacecolor="none")
        low, high = np.where(np.isnan(mean), np.nan, [low, high])
        ax.vlines(at, low, high, style["color"], lw=0.9)
        if metric == "required_snr" and np.isnan(mean).any():
            # A search that found no crossing must not pass for one that was not run.
            style |= {"transform": ax.get_xaxis_transform(), "clip_on": False, "linestyle": "none"}
            missed = np.array(at)[np.isnan(mean)]
            ax.plot(missed, np.ones(len(missed)), **style, markersize=5.5)
            notes = "\n(upper edge: not found)"
    if metric in _LOGARITHMIC and any(row[metric] for row in rows):
        # The curves set the lower limit: the interval of a lone error spans many decades.
        drawn = [row[metric] for row in rows if row[metric]]
        margin = 1.3 * (max(drawn) / min(drawn)) ** 0.08
        ax.set_yscale("log")
        top = max(row.get(f"{metric}_high", row[metric]) for row in rows if row[metric])
        ax.set_ylim(min(drawn) / margin, top * margin)
    elif metric in _LOGARITHMIC:
        ax.text(0.5, 0.5, "No errors", ha="center", transform=ax.transAxes)
    if metric == "bler":
        for target in results.scenario.get("target_bler", []):
            ax.axhline(target, color="0.5", linewidth=0.8, zorder=0)
    if x == "target_bler" and numeric:
        ax.set_xscale("log")
    ax.update_datalim([(value, 1) for value in place.values()], updatey=False)
    ax.autoscale_view(scaley=False)
    if not numeric:
        shown = [f"{value * factor:g}" if type(value) is float else str(value) for value in values]
        ax.set_xlim(-0.5, len(values) - 0.5)
        ax.set_xticks(range(len(values)), shown, parse_math=False, rotation=30 * (len(shown) > 5))
    ax.set(xlabel=f"{name} [{unit}]" if unit else name, ylabel=METRICS[metric] + notes)
    ax.grid(alpha=0.3)
    return handles
