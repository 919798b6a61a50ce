"""Score the receivers on random links, and print the result.

    python -m experiments.survey.run --out told.csv    # with the true no and max_doppler; resumes
    python -m experiments.survey.run --out blind.csv --conditions blind    # as in the docs
    python -m experiments.survey.run --out real.csv --conditions random    # and with impairments
    python -m experiments.survey.run --out tuning.csv --first 0 --links 100 --largest 24000
    python -m experiments.survey.run --out otfs.csv --waveform otfs --links 160
    python -m experiments.survey.run --out array.csv --family array --conditions blind --others 0

Seeds below 30,000 are for tuning. docs/survey.md gives the method.
"""

import argparse
import csv
from pathlib import Path
from typing import Any

import numpy as np

from experiments.survey import conditions, links, scores
from experiments.survey.faults import OTHER_COLUMNS
from experiments.survey.report import IMPAIRED, layers_table, read, receiver_table
from sionna_ddsp.backend import compat
from sionna_ddsp.core.spreading import WAVEFORMS

CONDITIONS = {"told": conditions.TOLD, "blind": conditions.BLIND, "random": conditions.draw}


def extend(file: Path, seeds: range, others: range, *options: Any) -> None:
    """Append each link that the file lacks. The `options` are those of `links.draw`."""
    done = {row["seed"] for row in read(file)} if file.exists() else set()
    for seed in (seed for seed in seeds if seed not in done):
        with compat.no_grad():
            try:
                frames = links.draw(seed, *options)
            except links.CannotSpread:
                continue
            except links.NeedsDoppler as error:
                print(f"Seed {seed} is left out. {error}")
                continue
            row = scores.receiver(frames) | dict.fromkeys(OTHER_COLUMNS, np.nan)
            row |= scores.other_layers(frames) if seed in others else {}
        cells = [f"{v:.6g}" if isinstance(v, float | np.floating) else v for v in row.values()]
        with file.open("a", newline="") as stream:
            lines = [row.keys()] * (stream.tell() == 0) + [["" if c == "nan" else c for c in cells]]
            csv.writer(stream, lineterminator="\n").writerows(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=50_000, help="the first seed")
    parser.add_argument("--links", type=int, default=300)
    parser.add_argument("--others", type=int, default=60, help="links for the other layers too")
    parser.add_argument("--largest", type=int, help="resource elements × antennas × streams")
    parser.add_argument("--waveform", choices=WAVEFORMS, default="ofdm")
    parser.add_argument("--family", choices=links.FAMILIES, default="general")
    parser.add_argument("--conditions", choices=CONDITIONS, default="told")
    parser.add_argument("--out", type=Path, default=Path("survey.csv"))
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.links)
    if args.conditions == "random" and args.waveform != "ofdm":
        parser.error("the references for --conditions random know only --waveform ofdm")
    others = seeds[: args.others * (args.conditions != "random")]  # those layers must be told
    if args.conditions == "random" and args.family == "beams":
        parser.error("--family beams needs white noise: use --conditions blind or told")
    options = args.largest, args.waveform, CONDITIONS[args.conditions], args.family
    extend(args.out, seeds, others, *options)
    rows = [row for row in read(args.out) if int(row["seed"]) in seeds]
    print(receiver_table(rows))
    if args.conditions == "random":
        print(f"\n{receiver_table(rows, IMPAIRED)}")
    elif others:
        print(f"\n{layers_table(rows)}")


if __name__ == "__main__":
    main()
