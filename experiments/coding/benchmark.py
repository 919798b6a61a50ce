"""`LayeredLDPCDecoder` beside Sionna's `LDPC5GDecoder`, on the same LLRs of BPSK in noise.

python experiments/coding/benchmark.py speed
python experiments/coding/benchmark.py accuracy
python experiments/coding/benchmark.py cap
"""

import argparse
import time

import numpy as np

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops

from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder  # isort: skip


class Words:
    """Codewords and one draw of noise, which can be scaled to any SNR."""

    def __init__(self, encoder, count, rng):
        self.bits = rng.integers(0, 2, (count, encoder.k))
        self.signs = 2 * ops.to_numpy(encoder(ops.convert(self.bits, "single"))) - 1
        self.noise = rng.normal(size=self.signs.shape)

    def llr(self, snr_db):
        snr = 10 ** (snr_db / 10)
        return ops.convert(2 * snr * self.signs + 2 * np.sqrt(snr) * self.noise, "single")

    def lost(self, decoder, snr_db):
        return int((ops.to_numpy(decoder(self.llr(snr_db))) != self.bits).any(1).sum())

    def snr_for(self, decoder, lost, low=-8.0, high=12.0):
        """The SNR from which `decoder` loses at most `lost` words, to 0.005 dB."""
        while high - low > 0.005:
            middle = (low + high) / 2
            low, high = (middle, high) if self.lost(decoder, middle) > lost else (low, middle)
        return high


def milliseconds(decoder, llr, batch_size):
    """CPU time for each word."""
    start = time.process_time()
    for first in range(0, len(llr), batch_size):
        ops.to_numpy(decoder(llr[first : first + batch_size]))
    return 1e3 * (time.process_time() - start) / len(llr)


def modes(decoder, torch_compile):
    if ops.NAME == "tensorflow":
        return {"graph": ops.compiled(decoder, xla=False), "XLA": ops.compiled(decoder)}
    import torch

    return {"eager": decoder} | ({"compiled": torch.compile(decoder)} if torch_compile else {})


def speed(args):
    encoder = LDPC5GEncoder(8192, 16384)
    ours, words = ddsp.LayeredLDPCDecoder(encoder), Words(encoder, 128, np.random.default_rng(0))
    snr_db = words.snr_for(ours, 13, 0.0, 1.5)
    llr = words.llr(snr_db)
    print(f"(8192, 16384) at {snr_db:.2f} dB: {words.lost(ours, snr_db)} of 128 words lost")

    race = {}
    for mode, theirs in modes(LDPC5GDecoder(encoder), args.torch_compile).items():
        for size in (1, 4, 16, 64):
            theirs(llr[:size])
            race[mode, size, theirs] = milliseconds(theirs, llr[: max(size, 8)], size)
            print(f"Sionna, {mode}, {size} at a time: {race[mode, size, theirs]:.1f} ms a word")
    _, size, theirs = min(race, key=race.get)
    # The two take turns, so that a drift in speed affects both.
    pairs = [
        (milliseconds(theirs, llr[: max(size, 16)], size), milliseconds(ours, llr, 16))
        for _ in range(5)
    ]
    slow, fast = np.median(pairs, 0)
    ratios = [a / b for a, b in pairs]
    print(f"Sionna at its best {slow:.1f} ms, layered {fast:.2f} ms a word")
    print(f"{np.median(ratios):.1f} times as fast ({min(ratios):.1f} to {max(ratios):.1f})")


def accuracy(args):
    rng = np.random.default_rng(args.seed)
    print("k, n, Z, words, SNR, lost: layered, Sionna's 20, Sionna's 100, loss to the 100 [dB]")
    sizes = np.geomspace(40, 8448, args.codes).astype(int)
    for k, rate in zip(sizes, rng.permutation(np.linspace(0.21, 0.9, args.codes)), strict=True):
        rate = max(rate, 0.34) if k > 3824 else rate  # base graph 1 goes no lower
        bits_per_symbol = int(rng.choice([2, 4, 6]))
        n = int(k / rate) // bits_per_symbol * bits_per_symbol
        encoder = LDPC5GEncoder(int(k), n, bits_per_symbol)
        ours, words = ddsp.LayeredLDPCDecoder(encoder), Words(encoder, args.bits // n, rng)
        count = len(words.bits)
        snr_db = words.snr_for(ours, count // 8)
        lost = [
            words.lost(ops.compiled(LDPC5GDecoder(encoder, num_iter=num_iter)), snr_db)
            for num_iter in (20, 100)
        ]
        loss = words.snr_for(ours, lost[1], snr_db - 0.64, snr_db + 0.64) - snr_db
        row = k, n, encoder.z, count, f"{snr_db:.2f}", words.lost(ours, snr_db), *lost
        print(*row, f"{loss:+.3f}", sep=", ", flush=True)


def cap(args):
    """What more iterations would gain, in the SNR for 10% BLER."""
    rng = np.random.default_rng(args.seed)
    for k, n in ((200, 400), (1000, 4800), (8192, 16384), (7200, 8192)):
        encoder = LDPC5GEncoder(k, n)
        words = Words(encoder, args.bits // n, rng)
        found = {
            count: words.snr_for(ddsp.LayeredLDPCDecoder(encoder, count), len(words.bits) // 10)
            for count in (10, 25, 50, 400)
        }
        print((k, n), *(f"{count}: {snr - found[400]:+.2f} dB" for count, snr in found.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "accuracy", "cap"])
    parser.add_argument("--torch-compile", action="store_true", help="let Sionna try it too")
    parser.add_argument("--codes", type=int, default=12)
    parser.add_argument("--bits", type=int, default=600_000, help="coded bits for each code")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with compat.no_grad():
        {"speed": speed, "accuracy": accuracy, "cap": cap}[arguments.what](arguments)
