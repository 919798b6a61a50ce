"""The one style of the docs' figures. Receivers look as they do in the command's plots."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.stored import Row
from sionna_ddsp.study import figures

# For curves that are not receivers.
COLOURS, MARKERS = ("#0077BB", "#EE7733", "#009988", "#CC3311"), "os^D"


def panels(columns: int = 1, rows: int = 1, height: float = 3.8, **shared: Any) -> tuple[Any, Any]:
    """A figure as wide as a page, and its axes in one list."""
    figure = Figure((7.5 if columns == 1 else 10, height * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for ax in axes:
        ax.grid(alpha=0.3)
    return figure, axes


def look(receiver: str) -> dict[str, Any]:
    """The colour, marker and line of a named receiver."""
    return figures.styles([{"name": receiver, "label": receiver, "options": {}}])[receiver]


def curve(ax: Axes, rows: list[Row], x: str, y: str, label: str = "", **changes: Any) -> None:
    """One receiver's rows, with their 95% intervals."""
    style = look(rows[0]["receiver"]) | {"markersize": 5.5, "markerfacecolor": "none"} | changes
    at, mean, low, high = (
        np.array([row[key] for row in rows], float) for key in (x, y, f"{y}_low", f"{y}_high")
    )
    ax.plot(at, mean, label=label or rows[0]["receiver"], **style)
    ax.vlines(at, low, high, style["color"], linewidth=0.9)


def dot(ax: Axes, row: Row, y: float, label: str, **style: Any) -> None:
    """A required SNR and its 95% interval, along the horizontal axis."""
    style = {"markerfacecolor": "none"} | style | {"linestyle": ""}
    ax.plot(row["snr_db"], y, label=label, **style)
    ax.hlines(y, row["snr_db_low"], row["snr_db_high"], style["color"], linewidth=0.9)


def finish(figure: Figure, columns: int = 4) -> Figure:
    """Add one legend for all panels."""
    handles = {}
    for ax in figure.axes:
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        ax.title.set_fontsize(10)
    figures.legend(figure, handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure
