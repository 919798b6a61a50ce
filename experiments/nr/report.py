"""NR slots: NVIDIA's neural receiver, Sionna's with feedback, and the requirements of TS 38.104."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from experiments import stored, style
from experiments.stored import Row
from experiments.tables import ahead, crossing, gain, interval, number, searched, table

PAGE = "docs/results/nr.md"
SHARE = 0.7
# From NVlabs/neural_rx: the Eb/N0 for 10% BLER [dB], and two points of its LS receiver's curve.
PUBLISHED = {
    "LS and LMMSE": ("noise", 4.19),
    "Neural, real time": ("its training", 2.95),
    "LMMSE and K-best": ("noise, covariances", 2.43),
    "Neural, large": ("its training", 2.27),
    "The true channel and K-best": ("noise, channel", 1.72),
}
PUBLISHED_LS = {3: 0.389, 4: 0.137}
MEASURED = {
    "ls": ("LS and LMMSE, rebuilt", "noise"),
    "iterative": ("Ours", "nothing"),
    "iterative+decoder": ("Ours with decoder feedback", "nothing"),
}
MARGINS = "perfect+ici", "practical", "iterative"


def neural(receiver: str) -> Row:
    return crossing(stored.read("nr/neural", receiver=receiver), 0.1, "ebno_db")


def mean(values: np.ndarray) -> Row:
    """With a 95% interval. The rows of the standard are run on independent fades."""
    low, high = stats.t.interval(0.95, len(values) - 1, np.mean(values), stats.sem(values))
    return {"mean": np.mean(values), "mean_low": low, "mean_high": high}


def margins(receiver: str, qpsk: bool | None = None, column: str = "margin_db") -> np.ndarray:
    rows = stored.read("nr/ts38104", "margins", receiver=receiver)
    return np.array([row[column] for row in rows if qpsk in (None, row["mcs"] < 10)])


def met(receiver: str) -> str:
    rows = stored.read("nr/ts38104", receiver=receiver)
    return f"{sum(row['throughput_share_low'] > SHARE for row in rows)} of {len(rows)}"


def figures() -> Iterator[tuple[str, Figure]]:
    figure, (ax,) = style.panels(height=4.2)
    for receiver, (label, _) in MEASURED.items():
        rows = stored.read("nr/neural", receiver=receiver)
        rows = [row | {"receiver": receiver.replace("ls", "sionna-ls")} for row in rows]
        style.curve(ax, rows, "ebno_db", "bler", label)
    ls = {**PUBLISHED_LS, PUBLISHED["LS and LMMSE"][1]: 0.1}
    ax.plot(list(ls), list(ls.values()), "k+", ms=9, label="Published: LS and LMMSE")
    for (label, (_, ebno_db)), marker in zip(list(PUBLISHED.items())[1:], "sx^*", strict=True):
        ax.plot(ebno_db, 0.1, "k" + marker, label=f"Published: {label}")
    ax.set(xlabel="Eb/N0 [dB]", ylabel="BLER", yscale="log")
    ax.set_yticks([0.05, 0.1, 0.2, 0.4], ["0.05", "0.1", "0.2", "0.4"])
    ax.set_yticks([], minor=True)
    ax.set_title("Ours is told nothing; the published receivers are told what the table says")
    yield "neural", style.finish(figure, 2)


def tables() -> Iterator[tuple[str, str]]:
    cells = [[label, told, number(x, 2), "quoted"] for label, (told, x) in PUBLISHED.items()]
    for receiver, (label, told) in MEASURED.items():
        row = neural(receiver)
        cells.append([label, told, interval(row, digits=2), f"{row['block_errors']:g}"])
    yield "neural", table(["Receiver", "Told", "Eb/N0 for 10% BLER [dB]", "Block errors"], cells)

    rows = stored.read("nr/dmrs", "required_snr")
    cells = (
        [f"{speed:g}"]
        + [
            f"{searched('nr/dmrs', row)}; {row['dmrs_symbols']:g}"
            for row in stored.select(rows, speed_kmh=speed)
        ]
        for speed in stored.values(rows, "speed_kmh")
    )
    yield "dmrs", table(["km/h", *(f"`{r}`" for r in stored.values(rows, "receiver"))], cells)

    cells = [
        [f"`{r}`", "–" if r == "perfect+ici" else met(r)]
        + [interval(mean(margins(r, qpsk)), "mean") for qpsk in (True, False)]
        for r in MARGINS
    ]
    for rival in MARGINS[:2]:
        leads = (mean(margins("iterative", q) - margins(rival, q)) for q in (True, False))
        cells.append([f"`iterative` less `{rival}`", "", *(interval(x, "mean", 2) for x in leads)])
    groups = {"QPSK": True, "16- and 64-QAM": False}
    head = (f"Margin, {len(margins('iterative', q))} rows of {n} [dB]" for n, q in groups.items())
    yield "ts38104", table(["Receiver", "Met", *head], cells)


def claims() -> Iterator[tuple[str, str]]:
    for ebno_db, theirs in PUBLISHED_LS.items():
        row = stored.one(stored.read("nr/neural"), receiver="ls", ebno_db=ebno_db)
        yield PAGE, f"{interval(row, 'bler', 3)} at {ebno_db} dB, against {theirs}"
    easier = PUBLISHED["LS and LMMSE"][1] - neural("ls")["snr_db"]
    yield PAGE, f"link is {number(easier, 2)} dB easier"
    large = PUBLISHED["Neural, large"][1]
    for page in ("README.md", "docs/results.md"):
        ours = (number(neural(r)["snr_db"]) for r in ("iterative", "iterative+decoder"))
        yield page, "needs an Eb/N0 of {} dB, or {} dB with decoder feedback".format(*ours)
        yield page, f"publish {number(large)} dB"

    rows = stored.read("nr/dmrs", "required_snr")
    for ours in stored.select(rows, receiver="iterative+decoder"):
        idd = stored.one(rows, receiver="sionna-idd", speed_kmh=ours["speed_kmh"])
        words = "level"
        if ahead(ours, idd) or ahead(idd, ours):
            words = f"{gain(ours, idd)} dB ahead" if ahead(ours, idd) else "behind"
        for page in ("README.md", "docs/results.md", PAGE):
            yield page, f"{words} at {ours['speed_kmh']:g} km/h"

    for page in ("README.md", "docs/results.md", PAGE):
        yield page, f"meets {met('iterative')}"
    lost = min(margins(r, q, "lost_slots").sum() for r in MARGINS for q in (True, False))
    yield PAGE, f"at least {lost:g} lost slots"
