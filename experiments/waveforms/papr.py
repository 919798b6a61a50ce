"""Each waveform's PAPR, oversampled: the critical rate of a study would flatter DFT-s-OFDM."""

from pathlib import Path

import numpy as np
from sionna.phy import config

from experiments import stored
from sionna_ddsp import study
from sionna_ddsp.backend import ops
from sionna_ddsp.link import Link

OVERSAMPLING = 4


def run(out: Path, workers: int | None) -> None:
    scenario, rows = study.Scenario.from_file(Path(__file__).with_suffix(".toml")), []
    for _, settings in scenario.links():
        config.seed = scenario.seed
        x = ops.to_numpy(Link(settings, scenario.receivers[0]).frame.send(scenario.stop.frames).x)
        power = abs(np.fft.ifft(x, OVERSAMPLING * x.shape[-1])) ** 2
        papr = power.max((-2, -1)) / power.mean((-2, -1))
        error = 1.96 * papr.std(ddof=1) / np.sqrt(papr.size)
        ends = {"papr_db": 0, "papr_db_low": -error, "papr_db_high": error}
        rows.append(
            {"waveform": settings.waveform, "modulation": f"{2**settings.num_bits_per_symbol}qam"}
            | {key: float(10 * np.log10(papr.mean() + end)) for key, end in ends.items()}
        )
    stored.write_file(out / "results.csv", rows)
