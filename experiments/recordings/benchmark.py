"""The cost of receiving the PUSCH, in CPU time and peak memory. It needs Linux or macOS.

python experiments/recordings/benchmark.py slot      # 273 blocks, beside Sionna's PUSCHReceiver
python experiments/recordings/benchmark.py length    # a recording, and one ten times as long
python experiments/recordings/benchmark.py search    # 100 ms of noise, with grants for all slots
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sionna_ddsp as ddsp


def peak_gb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def timed(call, *args):
    start = time.process_time()
    return call(*args), time.process_time() - start


def slot(args):
    """One layer at MCS 14 into four antennas, on TDL-C300 at 100 Hz. The sides take turns."""
    from sionna_ddsp.backend import ops

    from sionna.phy import channel, config, nr  # isort: skip

    config.seed, pusch = 1, nr.PUSCHConfig()
    pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, 273
    pusch.dmrs.additional_position = 1
    tx = nr.PUSCHTransmitter(pusch)
    tdl = channel.tr38901.TDL("C300", 300e-9, 3.5e9, min_speed=8.6, num_rx_ant=4)
    fading = channel.OFDMChannel(tdl, tx.resource_grid, normalize_channel=True)

    def draw(snr_db):
        x, bits = tx(1)
        no = ops.convert(10 ** (-snr_db / 10), "single")
        return bits, fading(x, no), no

    ours, (_, y, no) = ddsp.PUSCHReceiver(tx), draw(args.snr[0])
    ours(y)
    print(f"Peak memory of the process before Sionna's receiver is built: {peak_gb():.2f} GB")
    theirs = nr.PUSCHReceiver(tx)
    if ops.NAME == "tensorflow":
        theirs = ops.compiled(theirs.__call__, xla=args.xla)
    theirs(y, no)
    for snr_db in args.snr:
        turns = []
        for _ in range(args.turns):
            bits, y, no = draw(snr_db)
            sides = timed(ours, y), timed(theirs, y, no)
            turns.append([(t, ops.to_numpy(found == bits).all()) for found, t in sides])
        seconds, passed = np.transpose(turns, (2, 1, 0))
        ratio = seconds[0] / seconds[1]
        print(
            f"{snr_db:g} dB: {np.median(seconds[0]):.2f} s against {np.median(seconds[1]):.2f} s, "
            f"ratio {np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f}); blocks "
            f"{passed[0].sum():.0f} against {passed[1].sum():.0f} of {args.turns}"
        )


def write(folder, blocks, lengths):
    from sionna_ddsp import nr
    from sionna_ddsp.link import LinkSettings

    link = LinkSettings(frame="nr", resource_blocks=blocks, num_rx_ant=2, doppler=400)
    for slots in lengths:
        nr.record(folder / str(slots), link, 20.0, slots=slots, datatype="ci16_le")


def read(folder, slots):
    from sionna_ddsp import nr

    def decode(count):
        name = folder / str(count)
        return nr.decode(name, name.with_suffix(".toml"), folder / f"out-{slots}-{count}")

    decode(1)  # loads the framework and the kernels
    blocks, seconds = timed(decode, slots)
    return seconds, peak_gb(), sum(block.crc == "pass" for block in blocks)


def length(args):
    """Each recording is decoded in a process of its own, which has decoded one slot before."""

    def apart(call, *values):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(call, values)

    lengths = args.slots, 10 * args.slots
    with tempfile.TemporaryDirectory() as scratch:
        apart(write, Path(scratch), args.resource_blocks, {1, *lengths})
        results = [apart(read, Path(scratch), slots) for slots in lengths]
    for slots, (seconds, memory, passed) in zip(lengths, results, strict=True):
        print(f"{slots} slots: {seconds:.1f} s, {memory:.3f} GB, {passed} blocks passed")
    print("Ratios: time {:.1f}, memory {:.2f}".format(*np.divide(results[1][:2], results[0][:2])))


def search(args):
    """Time the search of 100 ms of noise on two antennas, after one warm-up call."""
    from sionna_ddsp import nr
    from sionna_ddsp.link import LinkSettings

    link = LinkSettings(frame="nr", resource_blocks=args.resource_blocks, num_rx_ant=2, doppler=0)
    with tempfile.TemporaryDirectory() as directory:
        for silence in (0, 0.1):
            meta, _, grants, _ = nr.record(f"{directory}/{silence}", link, 20.0, silence=silence)
            blocks, seconds = timed(nr.decode, meta, grants)
    print(f"100 ms of noise and one slot: {seconds:.2f} s, CRC {[block.crc for block in blocks]}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["slot", "length", "search"])
    parser.add_argument("--snr", type=float, nargs="+", default=[15, 5])
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--xla", action="store_true", help="Sionna's under XLA, on TensorFlow")
    parser.add_argument("--slots", type=int, default=20)
    parser.add_argument("--resource-blocks", type=int, default=24)
    arguments = parser.parse_args()
    {"slot": slot, "length": length, "search": search}[arguments.what](arguments)
