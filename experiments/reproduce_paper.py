"""Run every figure of the paper, and draw our curves over its points.

Writes the overlays, deviations.csv and complexity.csv. A run that was stopped goes on where it
was.
"""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # so that it runs as a file, from anywhere

from experiments import stored
from experiments.paper import complexity, deviations, report
from sionna_ddsp import study
from sionna_ddsp.study import figures, startup

# The fewer points that --quick takes along each figure's x axis.
FEWER = {
    "papr": {"pdr": "0:50:10"},
    "throughput_vs_pdr": {"pdr": "0:50:10"},
    "throughput_vs_speed": {"speed": "0:1000:250"},
    "throughput_vs_snr": {"snr": "0:20:10"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer points, of 16 or 32 frames")
    parser.add_argument("--out", type=Path, help="default: results-paper, or results-paper-quick")
    parser.add_argument("--workers", type=int, help="processes of a local Dask cluster")
    parser.add_argument("--overwrite", action="store_true", help="delete earlier results first")
    args = parser.parse_args()
    out = args.out or Path("results-paper-quick" if args.quick else "results-paper")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

    verdicts = []
    for name, fewer in FEWER.items():
        print(name, flush=True)
        file = deviations.HERE / f"{name}.toml"
        scenario = study.Scenario.from_file(file)
        if args.quick:
            receivers = [
                {"name": choice.name, "stop": {"frames": 16 if choice.receiver.dense else 32}}
                for choice in scenario.receivers
            ]
            scenario = study.Scenario.from_file(file, **fewer, receivers=receivers)
        results = study.run(scenario, out / name, workers=args.workers, overwrite=args.overwrite)
        figures.write(report.overlay(name, results.rows), out / name)
        verdicts += report.verdicts(name, results.rows)
    stored.write_file(out / "deviations.csv", verdicts)

    print("complexity", flush=True)
    startup.load_framework()
    stored.write_file(out / "complexity.csv", complexity.measure(repeats=1 if args.quick else 5))
    print((out / "complexity.csv").read_text())
    for row in verdicts:
        if row["verdict"] != "pass":
            print(
                "{verdict}: {figure} {channel} {modulation} {speed_kmh} {receiver}: RMS {rms:.3f}, "
                "{lowest:+.3f} to {highest:+.3f} ({tolerance})".format(**row)
            )
    count = Counter(row["verdict"] for row in verdicts)
    print(", ".join(f"{number} {verdict}" for verdict, number in count.items()), f"in {out}")


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command goes on where it was.")
