"""The PUSCH requirements of TS 38.104: is each met, and with how many dB to spare?"""

import csv
import math
from collections.abc import Sequence
from pathlib import Path

from experiments import stored
from experiments.nr.curve import STEP_DB, Curve, lowest
from experiments.stored import Row

FILE = Path(__file__).with_suffix(".toml")
SHARE = 0.7
WIDEST = 25  # resource blocks of the rows whose margins are measured
KEYS = {
    "resource_blocks": "resource_blocks",
    "mcs": "mcs",
    "num_streams_per_tx": "layers",
    "num_rx_ant": "rx_antennas",
    "channel": "profile",
    "doppler": "doppler_hz",
}
COLUMNS = ["receiver", "told", "resource_blocks", "mcs", "snr_db", "frames", "block_errors"]
COLUMNS += [f"throughput_share{end}" for end in ("", "_low", "_high")]


def curve(row: Row, receiver: str, frames: int, seed: int, out: Path, workers: int | None) -> Curve:
    """One receiver on one row of the standard."""
    keys = {key: row[column] for key, column in KEYS.items()}
    keys |= {"subcarrier_spacing": row["spacing_khz"] + "kHz", "stop": {"frames": frames}}
    return Curve(FILE, out / receiver, workers, seed=seed, receivers=receiver, **keys)


def required_db(row: Row) -> float:
    """The standard's SNR counts all layers at an antenna, and a scenario's counts one."""
    return float(row["snr_db"]) - 10 * math.log10(int(row["layers"]))


def margin(
    row: Row, receiver: str, guess: float, seed: int, out: Path, workers: int | None
) -> tuple[float, int]:
    """How far below the required SNR it still has 70% [dB], and the slots lost either side."""
    # A wide slot costs more, but averages over more fades.
    frames = 8 * round(100 / int(row["resource_blocks"]))
    points = curve(row, receiver, frames, seed, out / "margin", workers)

    def share(excess: float) -> float:
        return points(required_db(row) + excess)["throughput_share"]

    excess = lowest(lambda excess: share(excess) >= SHARE, -guess)
    ends = [points(required_db(row) + x) for x in (excess, excess - STEP_DB)]
    above, below = (end["throughput_share"] for end in ends)
    lost = sum((frames - e["block_errors"]) * (1 / e["throughput_share"] - 1) for e in ends)
    return STEP_DB * (above - SHARE) / (above - below) - excess, round(lost)


def verdict(row: Row, receiver: str, seed: int, out: Path, workers: int | None) -> Row:
    """At the required SNR, with more blocks until the interval leaves out 70%."""
    for frames in (16, 24, 48, 96, 192, 384):
        result = curve(row, receiver, frames, seed, out / "verdict", workers)(required_db(row))
        if not result["throughput_share_low"] <= SHARE <= result["throughput_share_high"]:
            break
    return result


def run(out: Path, workers: int | None, receivers: Sequence[str] = ("practical", "iterative")):
    with FILE.with_name("ts38104_pusch.csv").open(newline="") as stream:
        rows, results, margins = list(csv.DictReader(stream)), [], []
    for seed, row in enumerate(rows, 1):
        name = row["source"].partition("Table ")[2].replace(" Row ", "-row-")
        print(name, flush=True)
        for receiver in receivers:
            found = verdict(row, receiver, 1000 + seed, out / name, workers)
            results.append({"row": name} | {column: found[column] for column in COLUMNS})
        guess = 3.5
        for receiver in ("perfect+ici", *receivers) * (int(row["resource_blocks"]) <= WIDEST):
            guess, lost = margin(row, receiver, guess, seed, out / name, workers)
            label = {"row": name, "mcs": row["mcs"], "receiver": receiver}
            margins.append(label | {"margin_db": guess, "lost_slots": lost})
    stored.write_file(out / "results.csv", results)
    stored.write_file(out / "margins.csv", margins)
