"""The coded link on TDL-C at 1000 km/h."""

import warnings
from collections.abc import Iterator

from matplotlib.figure import Figure

from experiments import drift, stored, style
from experiments.stored import Row
from experiments.tables import crossing, gain, interval, number, searched, table

BEST, PLAIN, BOUND = "iterative+decoder", "iterative", "perfect+decoder"
HYBRID = "sionna-lmmse+ici"
RECEIVERS = {
    "practical": "A base station's estimator and MMSE-IRC",
    "sionna-lmmse": "Sionna's LMMSE receiver",
    HYBRID: "Sionna's LMMSE estimator with our `ICIDetector`",
    PLAIN: "Our `IterativeReceiver`",
    "sionna-idd": "Sionna's MMSE-PIC with decoder feedback",
    BEST: "Ours with decoder feedback",
    BOUND: "Its bound, without a pilot",
}
# Those that have no part of ours, and no more feedback than the receiver that they are set against.
RIVALS = {PLAIN: ("practical", "sionna-lmmse"), BEST: ("practical", "sionna-lmmse", "sionna-idd")}
BLERS = 0.1, 0.01, 0.001
CHECKS = {"unnormalized": "Not normalized", "time-domain": "In the time domain"}


def name(receiver: str) -> str:
    return f"headline/curve-{receiver.replace('+', '-')}"


def curve(receiver: str) -> list[Row]:
    return sorted(stored.read(name(receiver)), key=lambda row: row["snr_db"])


def told(receiver: str) -> str:
    """What the curve's scenario tells its receiver."""
    with warnings.catch_warnings(action="ignore"):
        _, (point, *_) = drift.points(name(receiver), {})
    return point.record()["notes"]["told"].replace(" power", "").replace(" shift", "")


def quoted(receiver: str) -> tuple[float, ...]:
    """The BLERs whose SNR the docs give."""
    return BLERS[: {BEST: 3, BOUND: 3, PLAIN: 1, "practical": 1}.get(receiver, 2)]


def needs(receiver: str, bler: float = 0.1) -> Row:
    return crossing(curve(receiver), bler)


def strongest_rival(receiver: str, bler: float = 0.1) -> Row:
    found = (needs(rival, bler) for rival in RIVALS[receiver] if bler in quoted(rival))
    return min(found, key=lambda row: row["snr_db"])


def lead(receiver: str, bler: float = 0.1) -> str:
    return gain(needs(receiver, bler), strongest_rival(receiver, bler))


def checked(study: str) -> list[Row]:
    rows = stored.read(f"headline/{study}", "required_snr")
    return [stored.one(rows, receiver=receiver) for receiver in (BEST, "sionna-idd")]


def figures() -> Iterator[tuple[str, Figure]]:
    figure, (ax,) = style.panels(height=4.4)
    for receiver, text in RECEIVERS.items():
        label = f"{text.replace('`', '')}\ntold {told(receiver)}"
        style.curve(ax, curve(receiver), "snr_db", "bler", label)
    ax.set(xlabel="SNR [dB]", ylabel="BLER", yscale="log", ylim=(1e-4, 1.2))
    ax.set_title("TDL-C, 300 ns, 5.9 GHz, 1000 km/h; 16-QAM, 8192 bits in 128×32 resource elements")
    yield "coded", style.finish(figure, 2)


def tables() -> Iterator[tuple[str, str]]:
    short, full = [], []
    for receiver, text in RECEIVERS.items():
        found = [needs(receiver, bler) for bler in quoted(receiver)]
        known, rest = told(receiver), [""] * (len(BLERS) - len(found))
        short.append([text, known, *(number(row["snr_db"]) for row in found), *rest])
        cells = (f"{interval(row, digits=2)}; {row['block_errors']:g}" for row in found)
        full.append([f"`{receiver}`", known, *cells, *rest])
    head = "Receiver", "Told", "SNR for 10% BLER [dB]", "1%", "0.1%"
    yield "headline-short", table(head, short)
    yield "headline", table(head, full)

    cells = (
        [text, *(searched(f"headline/{s}", r) for r in checked(s))] for s, text in CHECKS.items()
    )
    yield "conditions", table(["SNR for 10% BLER [dB]", f"`{BEST}`", "`sionna-idd`"], cells)


def claims() -> Iterator[tuple[str, str]]:
    page = "docs/results/headline.md"
    for each in ("README.md", "docs/results.md", page):
        yield each, f"{lead(PLAIN)} dB less than the strongest rival without decoder feedback"
        yield each, f"{lead(BEST)} dB less than the strongest with it"
        yield each, f"{gain(needs(BOUND), needs(BEST))} dB from its bound"
    yield page, "rivals are `{}` and `{}`".format(*(strongest_rival(r)["receiver"] for r in RIVALS))
    yield page, f"At 1% the gain with feedback is {lead(BEST, 0.01)} dB"
    yield page, f"at 0.1% the gap is {gain(needs(BOUND, 1e-3), needs(BEST, 1e-3))} dB"
    yield page, f"{gain(needs(PLAIN), needs('practical'))} dB over `practical`"
    yield page, f"`ICIDetector` saves {gain(needs(HYBRID), needs('sionna-lmmse'))} dB"
    yield page, f"a further {gain(needs(PLAIN), needs(HYBRID))} dB"
    last = curve(BEST)[-1]
    yield page, f"{last['block_errors']:g} of {last['frames']:,.0f} frames at {last['snr_db']:g} dB"
    words = "{} dB without normalizing, and {} dB behind Sionna's time-domain chain"
    yield page, words.format(*(gain(*checked(study)) for study in CHECKS))
