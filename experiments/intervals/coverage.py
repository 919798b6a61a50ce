"""How often a study's 95% intervals hold the truth, on stand-in links whose answer is known.

python experiments/intervals/coverage.py [snr] [ber] prints the tables of docs/best.md and
docs/study-folders.md.
"""

import sys

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from sionna_ddsp.study.scenario import Stop
from sionna_ddsp.study.search import Search
from sionna_ddsp.study.tally import FIELDS, Tally

TARGET, BATCH, BER, BITS = 0.1, 16, 1e-3, 16_000
CURVES = {
    "Gaussian, 0.08 dB": lambda x: ndtr((7.3 - x) / 0.08),
    "Gaussian, 0.5 dB": lambda x: ndtr((9.2 - x) / 0.5),
    "A decade in 1.5 dB": lambda x: -np.expm1(-np.exp(1.5 * (3.1 - x))),
    "Gaussian, 2 dB": lambda x: ndtr((21 - x) / 2),
    "Floor at 5%": lambda x: 0.05 + 0.95 * ndtr((12 - x) / 0.7),
    "Rises again": lambda x: ndtr((15 - x) / 0.7) + 0.03 + 0.6 * expit((x - 26) / 1.5),
}


def rare(share, errors):
    """Weights of frames, of which `share` hold the part `errors` of all bit errors."""
    usual = (1 - errors) / (1 - share)
    return lambda rng, n: np.where(rng.random(n) < share, rng.exponential(errors / share, n), usual)


FADES = {
    "Log-normal, sigma 1.5": lambda rng, n: rng.lognormal(-1.125, 1.5, n),
    "10% hold 80%": rare(0.1, 0.8),
    "2% hold 80%": rare(0.02, 0.8),
    "1% hold 90%": rare(0.01, 0.9),
}


def snr(rng, runs=300):
    for name, bler in CURVES.items():
        below = next(x for x in np.arange(0, 60, 0.25) if bler(x) < TARGET)
        truth = brentq(lambda x, bler=bler: bler(x) - TARGET, below - 0.25, below)
        covered = frames = 0
        for _ in range(runs):
            search = Search(Stop().model_dump() | {"frames": None}, TARGET, rng.uniform(6, 12))
            while not search.stopped_by:
                snr_db = search.snr_db(search.batches)
                lost = rng.random(BATCH) < bler(snr_db)
                batch = {"snr_db": snr_db, "block_errors": lost, "blocks": np.ones(BATCH)}
                search.add(search.batches, batch)
            found, low, high = search.estimate()
            covered += found is not None and low <= truth <= high
            frames += search.frames
        print(f"{name:22} covered {covered / runs:.1%}, frames {frames / runs:.0f}", flush=True)


def ber(rng, runs=1000):
    for name, fade in FADES.items():
        for rule in ({"block_errors": 50}, {"min_frames": 400, "error_frames": 20}):
            covered = frames = 0
            for _ in range(runs):
                tally = Tally(Stop(frames=10**6, **rule).model_dump(), coded=False)
                while not tally.stopped_by:
                    errors = rng.poisson(BER * BITS * fade(rng, BATCH))
                    counts = {
                        "bit_errors": errors,
                        "block_errors": errors > 0,
                        "bits": [BITS] * BATCH,
                    }
                    tally.add(tally.batches, dict.fromkeys(FIELDS, np.ones(BATCH)) | counts)
                row = tally.row()
                covered += row["ber_low"] <= BER <= row["ber_high"]
                frames += tally.frames
            print(f"{name:22} {rule}: covered {covered / runs:.1%}, frames {frames / runs:.0f}")


if __name__ == "__main__":
    for table in (ber, snr):
        if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            table(np.random.default_rng(2024))
