"""How often `paths` reports a false path: python -m experiments.sensing.false_alarms."""

import argparse
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.mapping import QAMSource
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend.ops import to_numpy

BATCH_SIZE = 50
CASES: dict[str, dict[str, Any]] = {
    "Noise alone": {"target_count": 0},
    "One target": {},
    "One target, known data": {"known_data": True},
    "Three targets": {"target_count": 3},
    "Three targets, known data": {"target_count": 3, "known_data": True},
    "One target, spread pilot on 612×14": {"size": (14, 612), "shape": "spread"},
    "One target, four antennas": {"antenna_count": 4},
    "Two users of one target each, four antennas": {"user_count": 2, "antenna_count": 4},
}


def count_paths(
    frame_count: int,
    probability: float,
    target_count: int = 1,
    known_data: bool = False,
    size: tuple[int, int] = (32, 128),
    shape: str = "impulse",
    user_count: int = 1,
    antenna_count: int = 1,
) -> np.ndarray:
    """The reported paths less the true ones, at an SNR of 20 dB: [frame_count, user_count]."""
    config.seed, rng = 1, np.random.default_rng(1)
    rg = ResourceGrid(*size, 30e3, user_count, cyclic_prefix_length=round(0.075 * size[1]))
    grid = ddsp.DDGrid(rg, pilot=ddsp.DDPilot(shape=shape), max_doppler=4e3)
    estimator = ddsp.FractionalDDEstimator(grid, false_alarm_probability=probability)
    mapper, counts = ddsp.DDPilotMapper(grid), []
    for _ in range(frame_count // BATCH_SIZE):
        path_shape = BATCH_SIZE, 1, user_count, max(target_count, 1)
        phase = rng.random((BATCH_SIZE, 1, antenna_count, user_count, 1, path_shape[-1]))
        gain = np.exp(2j * np.pi * phase) * np.sqrt(target_count) / path_shape[-1]
        delay, doppler = (
            rng.uniform(0, grid.max_delay, path_shape),
            rng.uniform(-4e3, 4e3, path_shape),
        )
        channel = ddsp.ICIChannel(ddsp.PathListChannel(ddsp.Paths(gain, delay, doppler)), grid)
        data = QAMSource(2)([BATCH_SIZE, user_count, 1, size[0] * size[1]])
        paths = estimator.paths(channel(mapper(data), 0.01), 0.01, data if known_data else None)
        counts.append(np.count_nonzero(to_numpy(paths.gain)[:, 0, 0, :, 0], -1))
    return np.concatenate(counts) - target_count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=2000)
    parser.add_argument("--probability", type=float, default=0.01)
    arguments = parser.parse_args()
    print("| Scene | Too many paths | Too few |\n|---|---|---|")
    for name, case in CASES.items():
        excess = count_paths(arguments.frames, arguments.probability, **case)
        shares = (f"{wrong.any(1).mean():.1%}" for wrong in (excess > 0, excess < 0))
        print(f"| {name} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
