"""The survey's tables and figure."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments import stored, style
from experiments.stored import Row
from experiments.survey.faults import BEHIND, EXCESS_DB, FAR, GAIN, OTHER_COLUMNS, faults
from experiments.tables import table

HERE = Path(__file__).parent
EMBEDDED = "kronecker", "dmrs", "lattice"
FAULTS = (
    "Overconfident",
    "Behind Sionna's LS receiver",
    "Behind `practical`",
    "Within 0.05 of the true channel",
)


def streams(row: Row) -> int:
    return row["users"] * row["layers"]


def small(row: Row) -> bool:
    return row["symbols"] * row["subcarriers"] < 1000


GROUPS: dict[str, Callable[[Row], bool]] = {
    "All": lambda r: True,
    "Kronecker pilots": lambda r: r["pilots"] == "kronecker",
    "DMRS": lambda r: r["pilots"] == "dmrs",
    "Lattices": lambda r: r["pilots"] == "lattice",
    "Superimposed, one stream": lambda r: r["pilots"] not in EMBEDDED and streams(r) == 1,
    "Superimposed, several streams, 1000 resource elements or more": (
        lambda r: r["pilots"] not in EMBEDDED and streams(r) > 1 and not small(r)
    ),
    "Superimposed, several streams, fewer": (
        lambda r: r["pilots"] not in EMBEDDED and streams(r) > 1 and small(r)
    ),
    "Users 20 or 30 dB apart": lambda r: r["gap_db"] >= 20,
    "256-QAM": lambda r: r["bits_per_symbol"] == 8,
    "A single resource block": lambda r: r["subcarriers"] == 12,
    "Paths beyond the prefix": lambda r: r["longest_delay_in_prefixes"] > 1,
}


def has(*columns: str) -> Callable[[Row], bool]:
    return lambda row: any(row[c] != 0 and not math.isnan(row[c]) for c in columns)


IMPAIRED: dict[str, Callable[[Row], bool]] = {
    "All": lambda r: True,
    "Embedded pilots": lambda r: r["pilots"] in EMBEDDED,
    "Superimposed pilot": lambda r: r["pilots"] not in EMBEDDED,
    "A `no` that is 10 dB wrong": has("no_error_db"),
    "No `max_doppler`": lambda r: r["told_doppler"] == "False",
    "An amplifier": has("backoff_db"),
    "White distortion": has("evm", "floor_db"),
    "Phase noise": has("oscillator_hz", "wander_deg"),
    "A frequency offset": has("frequency_offset_hz"),
    "A timing offset": has("timing_offset_in_prefixes"),
    "Unequal antennas": has("antenna_gap_db"),
    "Coloured noise, or a spur": has("noise_tilt_db", "spur_db"),
    "Interferers everywhere": lambda r: r["interferers"] and r["band_share"] * r["slot_share"] == 1,
    "Interferers on a part of the band": lambda r: r["band_share"] < 1,
    "Interferers on a part of the slot": lambda r: r["slot_share"] < 1,
}


def read(file: Path) -> list[Row]:
    """The rows of a survey, with NaN for an empty cell."""
    rows = stored.read_file(file)
    return [{key: math.nan if v is None else v for key, v in row.items()} for row in rows]


def count(rows: list[Row], fault: str) -> int:
    return sum(faults(row)[fault] for row in rows)


def counts(rows: list[Row]) -> list[object]:
    behind = []
    for fault, column in ("behind", "sionna"), ("behind practical", "practical"):
        rivalled = sum(not math.isnan(row.get(f"information_{column}", math.nan)) for row in rows)
        behind.append(f"{count(rows, fault)} of {rivalled}" if rivalled else "–")
    close = 1 - count(rows, "far") / len(rows)
    return [len(rows), count(rows, "overconfident"), *behind, f"{close:.0%}"]


def receiver_table(rows: list[Row], members: dict[str, Callable[[Row], bool]] = GROUPS) -> str:
    groups = {name: list(filter(member, rows)) for name, member in members.items()}
    cells = ([name, *counts(group)] for name, group in groups.items() if group)
    return table(["Links", "Count", *FAULTS], cells)


def layers_table(rows: list[Row]) -> str:
    tests = [("Error 5 dB above the variance", lambda v: v > EXCESS_DB)] * 6 + [
        ("Scaling the LLRs down gains 0.02", lambda v: v > GAIN),
        ("Behind `LinearDetector`, on the true channel", lambda v: v < -BEHIND),
        ("Behind `LinearDetector`, on Sionna's LS estimate", lambda v: v < -BEHIND),
    ]
    cells = []
    for column, (fault, test) in zip(OTHER_COLUMNS, tests, strict=True):
        values = np.array([row[column] for row in rows])
        share = f"{test(values).sum()} of {np.isfinite(values).sum()}"
        cells.append([f"`{column.partition('_')[0]}`", fault, share])
    return table(["Layer", "Fault", "Links with it"], cells)


def tables() -> Iterator[tuple[str, str]]:
    rows = read(HERE / "results.csv")
    yield "survey", receiver_table(rows)
    yield "survey-layers", layers_table(rows)
    yield "survey-impaired", receiver_table(read(HERE / "impaired.csv"), IMPAIRED)


def claims() -> Iterator[tuple[str, str]]:
    rows, impaired = read(HERE / "results.csv"), read(HERE / "impaired.csv")
    total, _, behind, _, close = counts(rows)
    for page in ("README.md", "docs/results.md", "docs/survey.md"):
        yield page, f"close to the true channel on {close} of {total} random links"
        yield page, f"overconfident on {count(rows, 'overconfident') / len(rows):.0%}"
        share = count(impaired, "overconfident") / len(impaired)
        yield page, f"{share:.0%} of those with impairments"
    yield "docs/survey.md", f"on {behind} links, and on {count(rows, 'clearly behind')} by more"


def figures() -> Iterator[tuple[str, Figure]]:
    rows, (figure, axes) = read(HERE / "results.csv"), style.panels(3, height=3.3)
    for index, label in enumerate(("Superimposed pilot", "Embedded pilots")):
        chosen = [row for row in rows if (row["pilots"] in EMBEDDED) == index]
        column = {key: np.array([row[key] for row in chosen]) for key in rows[0]}
        look = {"marker": "xo"[index], "c": style.COLOURS[1 - index], "label": label}
        look |= {"ms": 4, "ls": "", "mfc": "none", "alpha": 0.7, "zorder": 3 - index}
        axes[0].plot(column["information_true_channel"], column["information"], **look)
        axes[1].plot(column["information_sionna"], column["information"], **look)
        axes[2].plot(column["error_over_err_var_db"], column["gain_from_scaling"], **look)
    names = "the true channel", "Sionna's LS receiver"
    for ax, name, margin in zip(axes, names, (FAR, BEHIND), strict=False):
        ax.axline((1, 1 - margin), slope=1, color="0.4", ls=":", label="Limit of a fault")
        ax.set(xlabel=f"Information with {name}", ylabel="Information with IterativeReceiver")
    axes[2].axvline(EXCESS_DB, color="0.4", ls=":")
    axes[2].axhline(GAIN, color="0.4", ls=":")
    axes[2].set(xlabel="Error over err_var [dB]", ylabel="Gain from scaling the LLRs down")
    figure.suptitle("Ours is told nothing, and both references the noise power")
    yield "survey", style.finish(figure)
