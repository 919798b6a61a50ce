"""What the runner of studies adds to its links: time, and memory as the points grow.

Each case runs in a new process, on a grid of 32×8, where the links cost least. Linux and macOS.
"""

import json
import subprocess
import sys
import tempfile
import time

TINY = {"fft_size": 32, "num_ofdm_symbols": 8, "cyclic_prefix_length": 6, "delay_spread": "100ns"}
SPEEDS = {"snr": "0:19:1", "speed": "40:1000:40"}
CASES = {
    "20 points": TINY | {"snr": "0:19:1"},
    "500 points: SNR and PDR": TINY | {"snr": "0:19:1", "pdr": "6:30:1"},
    "500 points: SNR and speed, one window": TINY | SPEEDS | {"max_doppler": "5.5kHz"},
    "500 points: SNR and speed, 25 windows": TINY | SPEEDS,
    "20 points on 128×32": {"snr": "0:19:1"},
}


def measure(keys: dict) -> dict:
    import resource

    from sionna_ddsp import study
    from sionna_ddsp.study import progress, runner

    # The runner times each call of a link, for its progress bar.
    laps, advance = [], progress.Meter.advance
    progress.Meter.advance = lambda *given: laps.append(given[-1]) or advance(*given)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        runner.run(study.Scenario(**keys, receivers="fractional+imfc"), folder)
        added = time.perf_counter() - start - sum(laps)
    # The first call, which loads the framework, is left out. That can only raise the share.
    share = added / sum(laps[1:])
    # Children count only if the links ran there: any brief fork inherits its parent's peak.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if "sionna.phy" not in sys.modules:
        peak += resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return {"added": share, "peak": peak}


def rows(environment):
    first = None
    for case in CASES:
        line = sys.executable, __file__, case
        result = json.loads(subprocess.check_output(line, env=environment))
        first = first or result["peak"]
        yield case, f"{result['added']:.0%}", f"{result['peak'] / first:.2f}"


if __name__ == "__main__":
    print(json.dumps(measure(CASES[sys.argv[1]])))
