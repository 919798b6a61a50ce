"""Delay and Doppler RMSE against the Cramér-Rao bound: python -m experiments.sensing.run.

The frames and the bound come from the signal model in NumPy, not from the package's operator.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from experiments import stored
from sionna_ddsp.backend.ops import to_numpy

N, M, CP = 32, 128, 19
SNR_DB = np.arange(0, 31, 10)
rg = ResourceGrid(N, M, 30e3, cyclic_prefix_length=CP)
grid = ddsp.DDGrid(rg, pilot=ddsp.DDPilot(pdr_db=30), max_doppler=5.5e3)
BIN = np.array([1 / rg.bandwidth, 1 / (N * rg.ofdm_symbol_duration)])  # seconds and hertz
FREQUENCY = (np.arange(M) - M // 2) / M  # in cycles for each delay bin
TIME = (np.arange(N)[:, None] * (M + CP) + CP + np.arange(M)) / (N * (M + CP))  # and Doppler bin


def received(x, delay, doppler):
    """The time samples of frames `x` after a unit path, and their slopes by delay and Doppler."""
    delayed = x * np.exp(-2j * np.pi * delay[:, None, None] * FREQUENCY)
    fading = np.exp(2j * np.pi * doppler[:, None, None] * TIME)
    r = fading * np.fft.ifft(delayed, norm="ortho")
    return (
        r,
        fading * np.fft.ifft(-2j * np.pi * FREQUENCY * delayed, norm="ortho"),
        2j * np.pi * TIME * r,
    )


def bound(known, gains, places):
    """The least variance of (delay, Doppler) in bins², under noise of unit power."""
    columns = []
    for gain, place in zip(gains.T[..., None, None], places.T.swapaxes(0, 1), strict=True):
        r, by_delay, by_doppler = received(known, *place)
        columns += [gain * by_delay, gain * by_doppler, r, 1j * r]
    jacobian = np.stack(columns, 1).reshape(len(gains), len(columns), -1)
    fisher = 2 * (jacobian.conj() @ jacobian.swapaxes(1, 2)).real
    return np.einsum("bii->i", np.linalg.inv(fisher)).reshape(-1, 4)[:, :2].mean(0) / len(gains)


def trial(rng, estimator, count):
    """Squared errors and bounds of one batch: [with data or not, SNR, measured or bound, 2]."""
    size = 50
    places = rng.uniform([2, -5], [14, 5], (size, 1, 2)) + np.outer(np.arange(count), [1, 0])
    gains = np.exp(2j * np.pi * rng.random((size, count))) / np.sqrt(count)
    data = np.exp(0.5j * np.pi * (rng.integers(4, size=(size, 1, 1, N * M)) + 0.5))
    x, pilot = (to_numpy(ddsp.DDPilotMapper(grid)(d))[:, 0, 0] for d in (data, 0 * data))
    clean = sum(gains[:, p, None, None] * received(x, *places[:, p].T)[0] for p in range(count))
    result = np.zeros((2, len(SNR_DB), 2, 2))
    for i, (known, told) in enumerate(((x, data), (pilot, None))):
        unit = bound(known, gains, places)
        for j, no in enumerate(10.0 ** (-SNR_DB / 10)):
            noise = np.sqrt(no / 2) * (rng.normal(size=(size, N, M, 2)) @ [1, 1j])
            paths = estimator.paths(
                np.fft.fft(clean + noise, norm="ortho")[:, None, None], no, told
            )
            found = np.stack([to_numpy(v)[:, 0, 0] for v in paths[1:]], -1) / BIN
            found = np.take_along_axis(found, found[..., :1].argsort(1), 1)
            power = no if told is not None else no + 1 - grid.pilot_fraction
            result[i, j] = ((found - places) ** 2).mean((0, 1)), power * unit
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=40, help="of 50 frames")
    parser.add_argument("--out", type=Path, default=Path("sensing.csv"))
    arguments, rng, rows = parser.parse_args(), np.random.default_rng(100), []
    for count in (1, 2):
        estimator = ddsp.FractionalDDEstimator(grid, max_paths=count, refine=True)
        batches = np.array([trial(rng, estimator, count) for _ in range(arguments.batches)])
        for (i, source), (j, snr_db), (k, name) in itertools.product(
            enumerate(("known data", "pilot alone")),
            enumerate(SNR_DB),
            enumerate(("delay_s", "doppler_hz")),
        ):
            squares, bounds = batches[:, i, j, :, k].T * BIN[k] ** 2
            error = 1.96 * squares.std(ddof=1) / np.sqrt(len(squares))
            ends = {"rmse": 0, "rmse_low": -error, "rmse_high": error}
            rows.append(
                {"paths": count, "source": source, "snr_db": snr_db, "quantity": name}
                | {key: np.sqrt(max(squares.mean() + end, 0)) for key, end in ends.items()}
                | {"bound": np.sqrt(bounds.mean())}
            )
    stored.write_file(arguments.out, rows)
    print("Wrote", arguments.out)


if __name__ == "__main__":
    main()
