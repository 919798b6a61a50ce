"""Other pilot powers, profiles and channel models."""

import math
from collections.abc import Iterator

from matplotlib.figure import Figure

from experiments import stored, style
from experiments.headline.report import BEST, needs
from experiments.tables import gain, interval, searched, table

PAGE = "docs/results/channels.md"
RIVALS = "iterative", "sionna-lmmse"
RESOURCE_ELEMENTS = 128 * 32


def figures() -> Iterator[tuple[str, Figure]]:
    rows, (figure, axes) = stored.read("channels/profiles"), style.panels(2, sharey=True)
    channels = stored.values(rows, "channel")
    for ax, speed in zip(axes, stored.values(rows, "speed_kmh"), strict=True):
        for index, receiver in enumerate(stored.values(rows, "receiver")):
            own = stored.select(rows, speed_kmh=speed, receiver=receiver)
            own = [row | {"x": channels.index(row["channel"]) + (index - 1) / 5} for row in own]
            style.curve(ax, own, "x", "throughput", linestyle="")
        ax.set_xticks(range(len(channels)), [name.upper() for name in channels], rotation=45)
        ax.set_title(f"{speed:g} km/h")
    axes[0].set_ylabel("Throughput [bit/RE]")
    yield "profiles", style.finish(figure)

    rows, (figure, (ax,)) = stored.read("channels/track"), style.panels()
    for receiver in stored.values(rows, "receiver"):
        style.curve(ax, stored.select(rows, receiver=receiver), "track_position_m", "throughput")
    ax.set(xlabel="Distance from a radio head [m]", ylabel="Throughput [bit/RE]")
    yield "track", style.finish(figure)


def tables() -> Iterator[tuple[str, str]]:
    study = "channels/pilot-power"
    found = {row["pdr_db"]: searched(study, row) for row in stored.read(study, "required_snr")}
    found[24] = f"{interval(needs(BEST))}; {needs(BEST)['block_errors']:g}"
    cells = (
        [f"{pdr:g}", f"{1 / (1 + RESOURCE_ELEMENTS / 10 ** (pdr / 10)):.1%}", found[pdr]]
        for pdr in sorted(found)
    )
    yield "pilot-power", table(["PDR [dB]", "Share of the power", f"`{BEST}`"], cells)

    rows = stored.read("channels/uncoded") + stored.read("channels/munich")
    cells = (
        [f"`{receiver}`"]
        + [interval(row, "throughput", 3) for row in stored.select(rows, receiver=receiver)]
        for receiver in stored.values(rows, "receiver")
    )
    yield "uncoded", table(["Bit/RE", "The paper's channel", "TDL-C", "Munich"], cells)

    rows = stored.read("channels/lattices")
    cells = ([row["receiver"].capitalize(), interval(row, "throughput", 2)] for row in rows)
    yield "lattices", table(["Lattice: symbols by subcarriers", "Throughput [bit/RE]"], cells)


def claims() -> Iterator[tuple[str, str]]:
    default = stored.one(stored.read("channels/pilot-power", "required_snr"), pdr_db=30)
    for page in (PAGE, "docs/results.md"):
        yield page, f"costs {gain(needs(BEST), default)} dB"
    low, high = stored.read("channels/weak-pilot")
    words = "{:.0%} of its blocks at an SNR of {:g} dB, and {:.0%} at {:g} dB"
    yield PAGE, words.format(low["bler"], low["snr_db"], high["bler"], high["snr_db"])

    fast = [stored.read("channels/profiles", speed_kmh=500, receiver=name) for name in RIVALS]
    clear = sum(a["throughput_low"] > b["throughput_high"] for a, b in zip(*fast, strict=True))
    yield PAGE, f"on {clear} of the {len(fast[0])} profiles"
    for study, words in (
        ("profiles", "within {} bit/RE of"),
        ("track", "no more than {} bit/RE short of"),
    ):
        both = (stored.read(f"channels/{study}", receiver=r) for r in ("perfect+ici", "iterative"))
        gap = max(a["throughput"] - b["throughput"] for a, b in zip(*both, strict=True))
        yield PAGE, words.format(math.ceil(100 * gap) / 100)
