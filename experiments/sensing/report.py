"""Delay and Doppler errors beside the Cramér-Rao bound."""

import itertools
import math
from collections.abc import Iterator

from matplotlib.figure import Figure

from experiments import stored, style
from experiments.stored import Row
from experiments.tables import number, table

CASES = {
    f"{paths}, {source}": {"paths": count, "source": source}
    for (count, paths), source in itertools.product(
        ((1, "One path"), (2, "Two paths")), ("known data", "pilot alone")
    )
}
QUANTITIES = {"delay_s": ("Delay RMSE [ns]", 1e9), "doppler_hz": ("Doppler RMSE [Hz]", 1)}


def excess_db(row: Row, end: str = "") -> float:
    return 20 * math.log10(row["rmse" + end] / row["bound"])


def figures() -> Iterator[tuple[str, Figure]]:
    figure, axes = style.panels(2)
    for ax, (quantity, (name, factor)) in zip(axes, QUANTITIES.items(), strict=True):
        for (label, where), colour, marker in zip(
            CASES.items(), style.COLOURS, style.MARKERS, strict=True
        ):
            rows = stored.read("sensing", quantity=quantity, **where)
            snr = [row["snr_db"] for row in rows]
            rmse, bound = ([factor * row[key] for row in rows] for key in ("rmse", "bound"))
            ax.semilogy(snr, rmse, marker, color=colour, mfc="none", label=label)
            ax.semilogy(snr, bound, color=colour, linewidth=1)
        ax.set(xlabel="SNR [dB]", ylabel=name, title="Lines: the Cramér-Rao bound")
    yield "sensing", style.finish(figure)


def tables() -> Iterator[tuple[str, str]]:
    rows = stored.read("sensing")
    snrs = stored.values(rows, "snr_db")
    cells = (
        [label]
        + [
            " / ".join(number(excess_db(row)) for row in stored.select(rows, snr_db=snr, **where))
            for snr in snrs
        ]
        for label, where in CASES.items()
    )
    yield "sensing", table(["SNR", *(f"{snr:g} dB" for snr in snrs)], cells)
