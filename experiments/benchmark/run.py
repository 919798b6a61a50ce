"""Speed and memory, as ratios between sides that take turns. Run it on an idle machine.

It prints tables in Markdown. Times are medians of the turns, with their range in brackets.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import runner  # isort: skip
from timing import HERE, Checkout, Side, environment, race, spread  # isort: skip

ROOT = HERE.parents[1]
GRID = {"num_bits_per_symbol": 4}  # the defaults: 128×32 on TDL-C at 300 ns and 1000 km/h
CODED = GRID | {"info_bits": 8192, "pdr_db": 24, "snr_db": 9.0, "frames": 16}
SLOT = {
    "frame": "nr",
    "resource_blocks": 52,
    "num_streams_per_tx": 2,
    "num_rx_ant": 4,
    "dmrs_symbols": 3,
    "carrier_frequency": 4e9,
    "speed": 350 / 3.6,
}
CODED_SLOT = SLOT | {"resource_blocks": 24, "mcs": 13, "snr_db": 4.0, "frames": 6}
LINKS = {"The coded link": CODED, "An NR slot": CODED_SLOT}
BEST = "iterative+decoder"
NAMES = {
    "loop": "`IterativeReceiver`",
    "paper": "Fractional estimator and IMFC",
    "stock": "Sionna's LMMSE pipeline",
    "once": "The same, solved once",
    "ici": "`ICIChannel`",
}
TENFOLD = {
    "Subcarriers": {"fft_size": 1280, "cyclic_prefix_length": 190, "pdr_db": 40},
    "Symbols": {"num_ofdm_symbols": 320, "pdr_db": 40},
    "Frames": {"frames": 160},
    "Antennas": {"num_rx_ant": 10},
}


def head(*cells):
    show(*cells)
    print("|---" * len(cells) + "|")


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def link(checkout, name, keys):
    return Side(checkout, "coded_link", [keys["frames"]], name=name, **keys)


@contextlib.contextmanager
def open_checkouts(args):
    """This checkout, and the released one."""
    with (
        Checkout(ROOT, args.scratch) as new,
        Checkout(args.released, args.scratch, args.released_python) as old,
    ):
        yield new, old


def released(args):
    """Whole links with `iterative+decoder`, and the paper's receiver, against the release."""
    head("", "ms a frame", "Released", "Times as long")
    with open_checkouts(args) as checkouts:
        modes = {"": False}
        if checkouts[0].framework == "tensorflow":
            modes[", in `tf.function`"] = True
        cases = {
            title + suffix: [link(c, BEST, keys | {"graph": graph}) for c in checkouts]
            for title, keys in LINKS.items()
            for suffix, graph in modes.items()
        }
        paper = GRID | {"name": "paper", "frames": 32}
        cases[NAMES["paper"]] = [Side(c, "receiver", [32], **paper) for c in checkouts]
        for title, sides in cases.items():
            new, old = race(sides, args.turns)
            show(title, *map(spread, (1e3 * new, 1e3 * old, new / old)))


def quality(args):
    """Block errors on the same frames near the waterfall, beside the release's 0.1 dB lower."""
    head("", "Frames", "Block errors", "Released", "Released, 0.1 dB lower")
    with open_checkouts(args) as (new, old):
        for (title, keys), snr_db in zip(LINKS.items(), (8.1, 1.0), strict=True):
            keys = keys | {"frames": 320, "snr_db": snr_db, "blind": True}
            cases = (new, {}), (old, {}), (old, {"snr_db": snr_db - 0.1})
            sides = (Side(c, "coded_link", [16], name=BEST, **keys | more) for c, more in cases)
            errors = (round(320 * side.ask("throughput")[1]) for side in sides)
            show(f"{title}, {snr_db} dB", 320, *errors)


def links(args):
    """Whole links with `iterative+decoder`, against the same with `sionna-lmmse`."""
    head("", "ms a frame", "`sionna-lmmse`", "Times as long")
    slow = CODED_SLOT | {"speed": 3 / 3.6, "snr_db": 20.0}
    with Checkout(ROOT, args.scratch) as checkout:
        for title, keys in (LINKS | {"That slot at 3 km/h and 20 dB": slow}).items():
            own, peer = race([link(checkout, n, keys) for n in (BEST, "sionna-lmmse")], args.turns)
            show(title, *map(spread, (1e3 * own, 1e3 * peer, own / peer)))


def primes(args):
    """`IterativeReceiver` on 271 resource blocks, a prime number, against 270."""
    head("ms a slot", "On 270", "Times as long")
    keys = SLOT | {"name": "loop", "frames": 1, "num_streams_per_tx": 1, "num_rx_ant": 1}
    with Checkout(ROOT, args.scratch) as checkout:
        sides = [
            Side(checkout, "receiver", [1], **keys | {"resource_blocks": n}) for n in (271, 270)
        ]
        prime, smooth = race(sides, args.turns)
        show(*map(spread, (1e3 * prime, 1e3 * smooth, prime / smooth)))


def cores(args):
    """`IterativeReceiver` on 32 frames of 128×32, with two threads against one."""
    head("ms a frame", "With one thread", "Times faster")
    keys = GRID | {"name": "loop", "frames": 32}
    with Checkout(ROOT, args.scratch) as checkout:
        two, one = race([Side(checkout, "receiver", [32], n, **keys) for n in (2, 1)], args.turns)
        show(*map(spread, (1e3 * two, 1e3 * one, one / two)))


def rounds(args):
    """BLER against the most rounds, on 48 frames of the coded link at 8.5 dB."""
    head("Rounds", "BLER", "Information")
    with Checkout(ROOT, args.scratch) as checkout:
        for count in (4, 8, 12, 16, 48):
            keys = CODED | {"snr_db": 8.5, "frames": 48, "num_iter": count}
            information, bler = link(checkout, BEST, keys).ask("throughput")
            show(count, f"{bler:.2f}", f"{information:.3f}")


def peers(args):
    """Against Sionna on its tuned lattice: 128×32, 16-QAM, TDL-C at 1000 km/h and 20 dB."""
    _against_sionna(args, GRID, 32, (16, 32), (1, 4), (4, 16, 32))


def slot(args):
    """The same on an NR slot: 52 blocks, 2 layers, 4 antennas, 3 DMRS symbols, 350 km/h, 4 GHz."""
    _against_sionna(args, SLOT, 2, (2,), (1,), (1, 2))


def _against_sionna(args, settings, frames, ours, stock, once):
    batches = {"loop": ours, "paper": ours, "stock": stock, "once": once}
    head("", "ms a frame", "Times faster than stock", "Than solved once", "bit/RE", "Batch")
    with Checkout(ROOT, args.scratch) as checkout:
        sides = [
            Side(checkout, "receiver", sizes, name=name, frames=frames, **settings)
            for name, sizes in batches.items()
        ]
        times = race(sides, args.turns)
        for name, side, own in zip(batches, sides, times, strict=True):
            ratios = (spread(peer / own) if (peer != own).any() else 1 for peer in times[2:])
            rate = f"{side.ask('throughput'):.3f}"
            show(NAMES[name], spread(1e3 * own), *ratios, rate, side.batch)


def growth(args):
    """Time and memory at ten times the size, over those of 16 frames of 128×32 on one antenna."""
    head("", *(f"{name}: time, memory" for name in TENFOLD))
    # With fewer frames, a call's fixed cost would hide the growth.
    sizes = [GRID | {"frames": 16} | change for change in ({}, *TENFOLD.values())]
    for builder, name in (("fading", "ici"), ("receiver", "paper"), ("receiver", "loop")):
        with Checkout(ROOT, args.scratch) as checkout:
            sides = [Side(checkout, builder, [k["frames"]], name=name, **k) for k in sizes]
            times = race(sides, min(args.turns, 3)) * [[side.batch] for side in sides]
            memory = np.array([max(side.ask("memory") for _ in range(2)) for side in sides])
        ratios = zip(np.median(times[1:] / times[0], 1), memory[1:] / memory[0], strict=True)
        show(NAMES[name], *(f"{slower:.1f}, {larger:.1f}" for slower, larger in ratios))


def command(args):
    """`sionna-ddsp example high-speed`, before and after the LDPC kernel is compiled."""
    variables = environment(ROOT) | {"NUMBA_CACHE_DIR": str(Path(args.scratch, "kernels"))}
    program = "import sys; from sionna_ddsp.cli import main; sys.exit(main())"
    head("", "Seconds")
    for title in ("The first time", "After that"):
        start = time.perf_counter()
        line = sys.executable, "-c", program, "example", "high-speed", "--out", title
        subprocess.run(line, cwd=args.scratch, env=variables, capture_output=True, check=True)
        show(title, f"{time.perf_counter() - start:.1f}")


def channel(args):
    """`ICIChannel` against Sionna's channels, each in its best mode, on 128×32 and TDL-C."""
    links = {
        "300 ns": {},
        "1000 ns, with late paths": {"delay_spread": 1e-6},
        "300 ns, without a prefix": {"cyclic_prefix_length": 0},
    }
    head("", "ms a frame", "Times faster than `TimeChannel`", "`OFDMChannel`", "`isi=False`")
    with Checkout(ROOT, args.scratch) as checkout:
        modes = ["plain", *["torch.compile"] * args.torch_compile]
        modes = modes if checkout.framework == "torch" else ["graph", "XLA"]
        for title, keys in links.items():
            sides = []
            for name in ("ici", "time", "frequency", "ici only"):
                batches = (1, 16) if name == "time" else (16, 64)
                case = keys | {"name": name, "frames": batches[-1]}
                tried = [Side(checkout, "fading", batches, mode=mode, **case) for mode in modes]
                sides.append(min(tried, key=lambda side: side.seconds))
            own, *others = race(sides, args.turns)
            show(title, spread(1e3 * own), *(spread(other / own) for other in others))


def study(_):
    """What the runner of studies adds to its links, in time and in memory."""
    head("Sweep", "Time added to the links'", "Peak memory, against the first row")
    for row in runner.rows(environment(ROOT)):
        show(*row)


USUAL = released, links, peers, slot, primes, cores, rounds, growth, command
PARTS = {part.__name__: part for part in (*USUAL, quality, channel, study)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; all but the last three")
    parser.add_argument("--released", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--released-python", default=sys.executable, help="its interpreter")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--torch-compile", action="store_true", help="let the channels try it too")
    parser.add_argument(
        "--cpu-time", action="store_true", help="for a busy machine: one thread, and its CPU time"
    )
    args = parser.parse_args()
    if args.cpu_time:
        names = "BENCHMARK_CPU_TIME", "OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"
        os.environ |= dict.fromkeys(names, "1")
    parts = args.parts or [p.__name__ for p in USUAL if args.released or p is not released]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"No part is called {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    if args.cpu_time and "cores" in parts:
        parser.error("The part 'cores' needs the wall clock. Name other parts with --cpu-time.")
    if {"released", "quality"} & set(parts) and not (
        args.released and (args.released / "sionna_ddsp").is_dir()
    ):
        parser.error("--released needs a checkout, as from: git worktree add DIRECTORY a3a63be")
    if args.turns < 1:
        parser.error(f"--turns is {args.turns}, but must be at least 1.")
    for name in parts:
        print(f"\n## {name}\n\n{PARTS[name].__doc__}\n", flush=True)
        with tempfile.TemporaryDirectory() as args.scratch:
            PARTS[name](args)


if __name__ == "__main__":
    main()
