"""Measure `IterativeReceiver`, told nothing, in one adverse condition at a time.

    python -m experiments.blind.run                        # all rows
    python -m experiments.blind.run spur wander --seed 3
    python -m experiments.blind.run noise --pilots spread  # the superimposed pilot

Figures are information, as in docs/survey.md, but for the coded link's, which are in dB.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import stored
from experiments.blind import irc
from experiments.blind.coded import thresholds
from experiments.blind.slots import Bench, ours, true
from sionna_ddsp.backend import compat


class Case(NamedTuple):
    """Our figure beside a reference's. The target is a lead of at least `least`."""

    case: str
    ours: float
    reference: str
    theirs: float
    least: float


Cases = Iterator[Case]


def noise(bench: Bench) -> Cases:
    slots = {
        "16-QAM, 120 Hz": {},
        "one DMRS symbol": {"pattern": "1"},
        "QPSK, 1 antenna, 500 Hz": {"bits_per_symbol": 2, "antennas": 1, "doppler_hz": 500},
        "64-QAM, 2 layers": {"bits_per_symbol": 6, "layers": 2, "snr_db": 14},
        "1300 Hz, 2 antennas": {"pattern": "3", "doppler_hz": 1300, "antennas": 2, "snr_db": 10},
    }
    slots |= {f"no {error:+} dB wrong": {"no_error_db": error} for error in (-10, 10)}
    for name, changes in slots.items():
        frames = bench.slot(**changes)
        yield Case(name, ours(frames), "true channel", true(frames), -0.03)


def gains(bench: Bench) -> Cases:
    found = ours(bench.slot(antenna_gap_db=60))
    yield Case("antennas 60 dB apart", found, "true channel, clean", true(bench.slot()), -0.02)


def spur(bench: Bench) -> Cases:
    found = ours(bench.slot(spur_db=40))
    yield Case("a spur of 40 dB", found, "true channel, clean", true(bench.slot()), -0.025)


def colour(bench: Bench) -> Cases:
    frames = bench.slot(noise_gap_db=3, noise_tilt_db=6)
    yield Case(
        "3 dB by antenna, 6 over the band", ours(frames), "true channel", true(frames), -0.03
    )


def distortion(bench: Bench) -> Cases:
    kinds = {
        "2 dB back-off": {"backoff_db": 2, "bits_per_symbol": 6},
        "EVM of 25%": {"evm": 0.25},
        "floor at -12 dB": {"floor_db": -12},
    }
    for name, changes in kinds.items():
        best = ours(bench.slot(antennas=2, snr_db=15, **changes))
        for snr_db in 20, 30, 45:
            found = ours(bench.slot(antennas=2, snr_db=snr_db, **changes))
            yield Case(f"{name}, {snr_db} dB", found, "best at a lower SNR", best, 0.0)
            best = max(best, found)


def _interferer(bench: Bench, share: float) -> Cases:
    for doppler, level_db in itertools.product((30, 1300), (4, 15)):
        frames = bench.slot(
            pattern="2" if doppler < 1000 else "3",
            doppler_hz=doppler,
            interferers=1,
            interferer_db=level_db,
            interferer_doppler_hz=doppler,
            band_share=share,
            like_frames=bench.pilots != "dmrs",
        )
        name, found = f"{level_db} dB, {doppler} Hz", ours(frames)
        if bench.pilots == "dmrs" and bench.irc:
            yield Case(name, found, "tuned MMSE-IRC", irc.tuned(frames), 0.02)
        yield Case(
            name, found, "both true channels", true(frames), -0.05 if level_db <= 5 else np.nan
        )


def interferer(bench: Bench) -> Cases:
    return _interferer(bench, 1)


def third(bench: Bench) -> Cases:
    return _interferer(bench, 1 / 3)


def early(bench: Bench) -> Cases:
    """Behind a window that starts mid-prefix, an early arrival is a mere ramp of phase."""
    frames = bench.slot(antennas=2, snr_db=10)
    for seconds in 0.8e-6, 1.15e-6:
        ramp = np.exp(2j * np.pi * frames.grid.frequencies * seconds)
        found = ours(frames._replace(y=frames.y * ramp))
        yield Case(f"a ramp of -{seconds * 1e6:g} µs", found, "true channel", true(frames), -0.03)
    for prefixes in -0.5, -0.25, 0.5:
        frames = bench.slot(timing_offset_in_prefixes=prefixes, antennas=2, snr_db=10)
        yield Case(
            f"{prefixes:+} prefixes, with any ISI",
            ours(frames),
            "true channel",
            true(frames),
            -0.03,
        )


def train(bench: Bench) -> Cases:
    """One unfaded path. Each case is the worst of a sweep of shifts, to beyond the first alias."""
    bench = replace(bench, frames=max(bench.frames // 3, 1))
    for spacing, antennas in (15e3, 1), (15e3, 2), (30e3, 2), (60e3, 1), (120e3, 2):
        found = []
        for shift in np.array([0, 400, -800, 1100, -1340, 1550, 1740, -1740, 1900, -2100]) / 15e3:
            frames = bench.slot(
                channel="one path",
                pattern="3",
                subcarriers=96,
                spacing_hz=spacing,
                antennas=antennas,
                snr_db=13 - 3 * (antennas - 1),
                doppler_hz=0,
                max_doppler_hz=abs(shift) * spacing,
                frequency_offset_hz=shift * spacing,
            )
            name = f"{spacing / 1e3:g} kHz, {antennas} ant., at {shift * spacing:.0f} Hz"
            found.append(Case(name, ours(frames), "true channel", true(frames), -0.03))
        yield min(found, key=lambda case: np.nan_to_num(case.ours - case.theirs, nan=-np.inf))


def wander(bench: Bench) -> Cases:
    slot = {"spacing_hz": 120e3, "bits_per_symbol": 6, "antennas": 2, "snr_db": 18}
    kinds = {
        "5° a symbol": ({"wander_deg": 5}, -0.02),
        "11° a symbol": ({"wander_deg": 11}, -0.06),
        "TR 38.803 at 39 GHz": ({"oscillator_hz": 39e9}, np.nan),
    }
    for name, (changes, least) in kinds.items():
        for ptrs in (False, True)[: 1 + (bench.pilots == "dmrs")]:
            frames = bench.slot(ptrs, **slot, **changes)
            yield Case(name + ", PT-RS" * ptrs, ours(frames), "true phases", true(frames), least)


def offset(bench: Bench) -> Cases:
    for symbols in "123" if bench.pilots == "dmrs" else "2":
        slot = {"pattern": symbols, "doppler_hz": 10, "antennas": 2, "snr_db": 10}
        without = ours(bench.slot(**slot))
        for hertz in 400, 2200, -2200:
            name = f"{hertz} Hz" + f", {symbols} DMRS" * (bench.pilots == "dmrs")
            found = ours(bench.slot(frequency_offset_hz=hertz, **slot))
            yield Case(name, found, "ours without it", without, -0.03)


def _readme(bench: Bench, feedback: bool) -> Cases:
    """The SNR is negated, so that more is better here too."""
    told = -thresholds(bench.seed, bench.frames, True, feedback).mean()
    found = told if bench.told else -thresholds(bench.seed, bench.frames, False, feedback).mean()
    yield Case("the README's link, -SNR [dB]", found, "ours, told", told, -0.15)


def coded(bench: Bench) -> Cases:
    return _readme(bench, False)


def feedback(bench: Bench) -> Cases:
    return _readme(bench, True)


_ON_THE_AIR = noise, gains, spur, colour, distortion, interferer, third
_ELSEWHERE = early, train, wander, offset, coded, feedback
ROWS = {row.__name__: row for row in (*_ON_THE_AIR, *_ELSEWHERE)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}; by default all")
    parser.add_argument("--seed", type=int, default=0, help="from 100 on, kept for reports")
    parser.add_argument("--frames", type=int, default=6, help="for each case")
    parser.add_argument("--pilots", choices=("dmrs", "spread", "impulse"), default="dmrs")
    parser.add_argument("--told", action="store_true", help="give the true no and max_doppler")
    parser.add_argument("--skip-irc", action="store_true", help="it takes a second a case")
    parser.add_argument("--out", type=Path, help="a CSV file for the cases")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"no row is called {', '.join(unknown)}: use {', '.join(ROWS)}")
    bench, rows = Bench(args.seed, args.frames, args.pilots, args.told, not args.skip_irc), []
    warnings.simplefilter("ignore")
    with compat.no_grad():
        for name in args.rows or ROWS:
            for case in ROWS[name](bench):
                lead = case.ours - case.theirs
                verdict = "met" if round(lead, 3) >= case.least else "MISSED"
                target = "" if np.isnan(case.least) else f"target {case.least:+.3f} {verdict}"
                print(
                    f"{name:<11}{case.case:<33}{case.ours:7.3f}  {case.reference:<20}"
                    f"{case.theirs:7.3f}  lead {lead:+.3f}  {target}",
                    flush=True,
                )
                rows.append({"row": name} | case._asdict())
    if args.out:
        stored.write_file(args.out, rows)


if __name__ == "__main__":
    main()
