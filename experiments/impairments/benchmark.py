"""The time of a link's transmitter and channel with every impairment, over that with none.

The two sides take turns, each in a process of its own, and CPU time is counted. With
`--released FOLDER`, the side without impairments runs that checkout of the package.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

BATCH = 16
SLOT = {"frame": "nr", "carrier_frequency": 4e9, "speed": 350 / 3.6, "dmrs_symbols": 3}
LINKS = {
    "128×32, coded 16-QAM, one antenna": {"num_bits_per_symbol": 4, "info_bits": 8192},
    "NR, 24 blocks, one layer, two antennas": SLOT | {"num_rx_ant": 2},
    "NR, 24 blocks, two layers, four antennas": SLOT | {"num_streams_per_tx": 2, "num_rx_ant": 4},
}
HARDWARE = {
    "frequency_offset_ppm": 0.1,
    "timing_offset": 0.2e-6,
    "phase_noise": True,
    "backoff_db": 6.0,
    "evm": 0.05,
    "satellite": 600e3,
}


def serve() -> None:
    """For each line of settings, print the seconds that a batch takes."""
    from sionna_ddsp.backend import compat, ops
    from sionna_ddsp.link import Link, LinkSettings

    links = {}
    for line in sys.stdin:
        if line not in links:
            links[line] = Link(LinkSettings(**json.loads(line)), "perfect+ici")
        link, start = links[line], time.process_time()
        with compat.no_grad():
            for _ in range(3):
                ops.to_numpy(link.channel(link.frame.send(BATCH).x, 0.1)[0])
        print((time.process_time() - start) / 3, flush=True)


class Side(subprocess.Popen):
    def __init__(self, checkout: Path) -> None:
        environment = os.environ | {"PYTHONPATH": str(checkout), "TF_CPP_MIN_LOG_LEVEL": "3"}
        # Whether glibc hands freed arrays back is chance, and changes either side by half.
        environment |= dict.fromkeys(
            ["MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"], "1000000000"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        super().__init__([sys.executable, __file__, "--serve"], env=environment, **pipes)

    def seconds(self, keys: dict) -> float:
        print(json.dumps(keys), file=self.stdin)
        return float(self.stdout.readline())


def main() -> None:
    root, parser = Path(__file__).resolve().parents[2], argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released", type=Path, default=root)
    parser.add_argument("--turns", type=int, default=7)
    args = parser.parse_args()
    print("| Link | ms a frame, with none | Times that, with the hardware | And a neighbour |")
    print("|---|---|---|---|")
    with Side(args.released) as plain, Side(root) as impaired:
        for title, keys in LINKS.items():
            more = keys | HARDWARE | ({"ptrs": 1} if "frame" in keys else {})
            cases = (plain, keys), (impaired, more), (impaired, more | {"interference": 0.0})
            turns = [[side.seconds(case) for side, case in cases] for _ in range(args.turns + 1)]
            del turns[0]  # it compiles
            cells = [1e3 * statistics.median(turn[0] for turn in turns) / BATCH]
            cells += [statistics.median(turn[i] / turn[0] for turn in turns) for i in (1, 2)]
            print(f"| {title} |", " | ".join(f"{cell:.2f}" for cell in cells), "|", flush=True)


if __name__ == "__main__":
    serve() if "--serve" in sys.argv else main()
