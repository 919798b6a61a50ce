"""The superimposed pilot against DMRS."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from experiments import stored, style
from experiments.pilots.superimposed import LAYERS, SCHEMES, SPEEDS, WIDTHS, name
from experiments.stored import Row
from experiments.tables import number, table

STUDY, PAGE = "pilots/superimposed", "docs/results/superimposed.md"
LABELS = "Superimposed pilot", "DMRS alone on their symbols", "DMRS with data beside them"
CONDITIONS = {
    "neighbours": "Two neighbours",
    "offsets": "Frequency and timing error",
    "amplifier": "Amplifier",
    "together": "All three",
    "phase-noise": "Phase noise",
    "ptrs": "Phase noise, with PT-RS",
}
SHAPES = list(itertools.product(WIDTHS, LAYERS))


def shape(width: int, layers: int) -> str:
    return f"{width} blocks, {layers} layer" + "s" * (layers > 1)


def curves(case: str) -> list[list[Row]]:
    """The rows of each scheme."""
    return [stored.read(STUDY, case=case, scheme=scheme) for scheme in SCHEMES]


def goodputs(case: str) -> list[float]:
    return [np.mean([row["goodput"] for row in rows]) for rows in curves(case)]


def costs(case: str) -> list[float]:
    return [lead(case)[f"multiplications_{scheme}"] for scheme in SCHEMES]


def lead(case: str) -> Row:
    return stored.one(stored.read(STUDY, "leads"), case=case)


def winner(case: str) -> str:
    row = lead(case)
    return "Superimposed" if row["lead_low"] > 0 else "DMRS" if row["lead_high"] < 0 else "Neither"


def draw(cases: dict[str, str], columns: int, share: str | bool) -> Figure:
    figure, axes = style.panels(columns, len(cases) // columns, 2.1, sharex=True, sharey=share)
    for ax, (case, title) in zip(axes, cases.items(), strict=True):
        for index, rows in enumerate(curves(case)):
            look = {"color": style.COLOURS[index], "marker": style.MARKERS[index]}
            style.curve(ax, rows, "snr_db", "goodput", LABELS[index], **look)
        ax.set(title=title, xticks=stored.values(rows, "snr_db"))
        ax.set(xlabel="SNR [dB]", ylabel="Goodput [bit/RE]")
        ax.label_outer()
    figure.suptitle("iterative+decoder, told nothing but the grant")
    return style.finish(figure)


def figures() -> Iterator[tuple[str, Figure]]:
    cases = {name(v, *s): f"{shape(*s)}, {v} km/h" for s in SHAPES for v in SPEEDS}
    yield "superimposed", draw(cases, len(SPEEDS), "row")
    yield "superimposed_conditions", draw(CONDITIONS, 3, True)


def tables() -> Iterator[tuple[str, str]]:
    cases = {name(v, *s): f"{shape(*s)}, {v} km/h" for s in SHAPES for v in SPEEDS} | CONDITIONS
    cells = []
    for case, title in cases.items():
        row = lead(case)
        error = 100 * (row["lead_high"] - row["lead"])
        goodput = "/".join(number(each, 2) for each in goodputs(case))
        cost = "/".join(f"{each / 1000:.0f}" for each in costs(case))
        ahead = f"{number(100 * row['lead'], 0, '+')}±{error:.0f}"
        cells.append([title, goodput, ahead, winner(case), cost])
    head = "Link", "Goodput [bit/RE]", "Lead [%]", "Winner", "Multiplications [1000/RE]"
    yield "superimposed", table(head, cells)


def claims() -> Iterator[tuple[str, str]]:
    cases = stored.values(stored.read(STUDY), "case")
    wins, losses = ([c for c in cases if winner(c) == side] for side in ("Superimposed", "DMRS"))
    leads = [100 * lead(case)["lead"] for case in wins]
    for page in ("README.md", "docs/results.md", PAGE):
        yield page, f"{min(leads):.0f} to {max(leads):.0f}% more goodput"
        yield page, f"on {len(wins)} of {len(cases)} links, and loses on {len(losses) or 'none'}"
    lost = [sum(row["block_errors"] for row in rows) for case in cases for rows in curves(case)]
    yield PAGE, f"{min(lost):g} to {max(lost):g} block errors"
    alone = [100 * (goodputs(case)[0] / goodputs(case)[1] - 1) for case in cases]
    yield PAGE, f"would be {min(alone):.0f} to {max(alone):.0f}%"
    better = sum(lead(case)["rival"] == "dmrs_data" for case in cases)
    yield PAGE, f"better DMRS on {better} of the {len(cases)} links"
    ratio = np.median([costs(case)[0] / costs(case)[2] for case in cases])
    for page in ("docs/results.md", PAGE):
        yield page, f"{ratio:.1f} times the multiplications"
