"""Our curves over the paper's points, and how far they lie from them."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from experiments import stored, style
from experiments.paper import deviations
from experiments.stored import Row
from experiments.tables import number, table
from sionna_ddsp.study.figures import METRICS, describe

# Each figure's x axis and its label, its y axis, and the columns that make its panels.
FIGURES = {
    "papr": ("pdr_db", "PDR [dB]", "papr_db", []),
    "throughput_vs_pdr": ("pdr_db", "PDR [dB]", "throughput", ["channel"]),
    "throughput_vs_speed": ("speed_kmh", "Speed [km/h]", "throughput", ["channel"]),
    "throughput_vs_snr": ("snr_db", "SNR [dB]", "throughput", list(deviations.POINT[1:4])),
}
NAMES = {"paper": "Fractional channel", "paper-integer": "Integer channel"}
PILOTS = {receiver: f"{pilot} pilot" for pilot, receiver in deviations.PILOTS.items()}


def panels(name: str, rows: list[Row]) -> list[Row]:
    columns = FIGURES[name][3]
    found = dict.fromkeys(tuple(row[column] for column in columns) for row in rows)
    return [dict(zip(columns, values, strict=True)) for values in found]


def overlay(name: str, rows: list[Row]) -> Figure:
    """One kind of figure, from the rows of its scenario."""
    (x, label, y, _), points, wheres = FIGURES[name], deviations.published(name), panels(name, rows)
    columns = min(len(wheres), 2)
    figure, axes = style.panels(columns, len(wheres) // columns, 3.2)
    for ax, where in zip(axes, wheres, strict=True):
        for receiver in stored.values(rows, "receiver"):
            curve = where | {"receiver": receiver}
            style.curve(ax, stored.select(rows, **curve), x, y, "_", marker="", linewidth=1.2)
            theirs = zip(*((p[x], p[y]) for p in deviations.matching(points, curve)), strict=True)
            look = style.look(receiver) | {"ms": 5, "mfc": "none"}
            ax.plot(*theirs, **look | {"linestyle": ""})
            ax.plot([], [], **look, label=PILOTS[receiver] if name == "papr" else receiver)
        title = (NAMES.get(value) or describe(key, value) for key, value in where.items())
        ax.set(title=", ".join(title), xlabel=label, ylabel=METRICS[y])
    figure.suptitle("Lines: this package. Markers: Marchese and Savazzi.", fontsize=10)
    return style.finish(figure, 3)


def verdicts(name: str, rows: list[Row]) -> Iterator[Row]:
    """The deviations of each curve of one kind of figure."""
    (x, _, y, _), points = FIGURES[name], deviations.published(name)
    for where in panels(name, rows):
        for receiver in stored.values(rows, "receiver"):
            curve = stored.select(rows, **where, receiver=receiver)
            link = {key: curve[0][key] if key != x else "" for key in deviations.POINT[1:4]}
            judged = deviations.judge(y, curve, points)
            yield {"figure": name, **link, "receiver": receiver} | judged


def stored_verdicts() -> list[Row]:
    return [row for name in FIGURES for row in verdicts(name, stored.read(f"paper/{name}"))]


def passed(rows: list[Row]) -> str:
    return f"{sum(row['verdict'] == 'pass' for row in rows)} of {len(rows)}"


def figures() -> Iterator[tuple[str, Figure]]:
    for name in FIGURES:
        yield f"paper_{name}", overlay(name, stored.read(f"paper/{name}"))


def tables() -> Iterator[tuple[str, str]]:
    rows, cells = [row for row in stored_verdicts() if row["figure"] != "papr"], []
    for receiver in stored.values(rows, "receiver"):
        groups = [stored.select(rows, receiver=receiver, modulation=m) for m in ("4qam", "16qam")]
        rms = " / ".join(f"{max(row['rms'] for row in group):.3f}" for group in groups)
        ends = ((min(r["lowest"] for r in g), max(r["highest"] for r in g)) for g in groups)
        ranges = (" to ".join(number(end, 3, "+") for end in pair) for pair in ends)
        within = passed(groups[0] + groups[1])
        cells.append(
            [f"`{receiver}`", groups[0][0]["tolerance"].replace("-", "−"), rms, *ranges, within]
        )
    head = "Receiver", "Tolerance", "Largest RMS, 4-QAM / 16-QAM", "Range, 4-QAM", "Range, 16-QAM"
    yield "paper", table([*head, "Curves within"], cells)

    rows = stored.read("paper", "complexity")
    sizes = [column for column in rows[0] if column.startswith("ms_")]
    cells = [
        [f"`{row['equalizer']}`", f"${row['paper']}$"]
        + [f"{float(f'{row[size]:.2g}'):g}" for size in sizes]
        + [number(row[f"exponent_{axis}"]) for axis in "mn"]
        for row in rows
    ]
    head = "Equalizer", "The paper's order", *(size[3:].replace("x", "×") for size in sizes)
    yield "complexity", table([*head, "Exponent of $M$", "Exponent of $N$"], cells)


def claims() -> Iterator[tuple[str, str]]:
    rows = stored_verdicts()
    for page in ("README.md", "docs/results.md", "docs/reproduction.md"):
        yield page, f"{passed(rows)} curves"
    papr = max(abs(row["largest"]) for row in stored.select(rows, figure="papr"))
    yield "docs/reproduction.md", f"PAPR curves lie within {papr:.2f} dB"
