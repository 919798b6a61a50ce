"""Speed on a GPU with PyTorch, each beside its peer in the same run. It prints Markdown tables.

python -m experiments.benchmark.gpu [counts] [decoder] [receiver] [links]

The part `counts` also runs without a GPU. Times are wall-clock medians of warm calls, which end
with a synchronization. Each side runs at the fastest of its batch sizes.
"""

import argparse
import collections
import contextlib
import functools
import os
import sys
import time
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import sionna_ddsp as ddsp
from experiments.nr import neural
from sionna_ddsp.link import Link, LinkSettings

from sionna.phy import channel, config, nr  # isort: skip
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder  # isort: skip
from sionna.phy.mapping import BinarySource  # isort: skip

GPU = "cuda:0"
CODED_LINK = {"num_bits_per_symbol": 4, "info_bits": 8192, "pdr_db": 24}
NR_SLOT = {"frame": "nr", "resource_blocks": 24, "mcs": 13, "dmrs_symbols": 3, "num_rx_ant": 4}
NR_SLOT |= {"num_streams_per_tx": 2, "carrier_frequency": 4e9, "speed": 350 / 3.6}
LINKS = {"The coded link": (CODED_LINK, 9.0), "An NR slot": (NR_SLOT, 4.0)}
EBNO_DB = 0.5  # where `PUSCHReceiver` has 10% BLER on NVIDIA's link


class TransferCounter(TorchFunctionMode):
    """Counts the calls that on CUDA would upload or make the host wait, by the line that asks."""

    _READS = frozenset(
        ["numpy", "item", "tolist", "nonzero", "__bool__", "__float__", "__int__", "__index__"]
        + [
            f"linalg_{name}" for name in ("eigh", "cholesky", "inv", "solve")
        ]  # these check a status
    )

    def __init__(self):
        super().__init__()
        self.uploads, self.reads = collections.Counter(), collections.Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name in self._READS:
            self.reads[get_call_site()] += 1
        elif name in ("tensor", "as_tensor") and not torch.is_tensor(args[0]):
            self.uploads[get_call_site()] += 1
        return function(*args, **kwargs or {})


def get_call_site():
    """The innermost line of the package outside its backend and its batching."""
    frame = sys._getframe()
    while frame := frame.f_back:
        path = frame.f_code.co_filename.rpartition("sionna_ddsp/")
        if path[1] and not path[2].startswith(("backend/", "core/batching")):
            return f"{path[2]}:{frame.f_lineno}"


def count_transfers(function):
    """The `TransferCounter` of one call of `function` on the tensor path."""
    counter, from_numpy = TransferCounter(), torch.from_numpy

    def count_upload(array):
        counter.uploads[get_call_site()] += 1
        return from_numpy(array)

    with use_tensor_path(), mock.patch.object(torch, "from_numpy", count_upload), counter:
        function()
    return counter


class OperationCounter(TorchDispatchMode):
    """Counts ATen operations. A view launches no kernel, but takes the host's time."""

    def __init__(self):
        super().__init__()
        self.counts = np.zeros(2, int)  # all, and those that are not views

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts += 1, not operation.is_view
        return operation(*args, **kwargs or {})


def use_tensor_path():
    return mock.patch.dict(os.environ, SIONNA_DDSP_KERNELS="0")


@contextlib.contextmanager
def use_device(device):
    """Sionna's default `device`, a fixed seed, and one thread."""
    config.device, config.seed = device, 1
    torch.set_num_threads(1)
    neural.transmitter.cache_clear()
    neural.fading.cache_clear()
    with torch.no_grad():
        yield


@contextlib.contextmanager
def report_compile_error():
    try:
        yield
    except torch._dynamo.exc.TorchDynamoException as error:
        print_row(f"Sionna's block does not compile: {error!r:.200}")


def time_call(function, repeats=3):
    """The seconds of the first call, and the median of `repeats` later ones."""
    seconds = []
    for _ in range(1 + repeats):
        torch.cuda.synchronize()
        start = time.perf_counter()
        function()
        torch.cuda.synchronize()
        seconds.append(time.perf_counter() - start)
    return seconds[0], float(np.median(seconds[1:]))


def print_row(*cells, is_header=False):
    texts = (f"{float(f'{c:.3g}'):g}" if isinstance(c, float) else str(c) for c in cells)
    print("\n" * is_header + "|", " | ".join(texts), "|", flush=True)
    if is_header:
        print("|---" * len(cells) + "|")


def compute_bler(decoded, bits):
    return (decoded != bits).any(-1).float().mean().item()


def draw_slots(count):
    """`y`, `no` and the payloads of `count` slots of NVIDIA's link."""
    no = 10 ** (-(EBNO_DB + neural.SNR_OVER_EBNO_DB) / 10)
    x, bits = neural.transmitter()(count)
    y = sum(neural.fading(*user[1:])(x[:, [index]]) for index, user in enumerate(neural.USERS))
    return channel.AWGN()(y, no), torch.tensor(no, device=y.device), bits


def draw_words(encoder, decoder, count):
    """Bits, and their LLRs from BPSK at the SNR at which `decoder` has about 10% BLER."""
    bits = BinarySource()([count, encoder.k])
    signs = 2 * torch.cat([encoder(chunk) for chunk in bits.split(512)]) - 1
    noise, low, high = torch.randn_like(signs), 0.0, 2.0
    for _ in range(8):
        snr_db = (low + high) / 2
        llr = 2 * 10 ** (snr_db / 10) * signs + 2 * 10 ** (snr_db / 20) * noise
        is_low = compute_bler(decoder(llr[:512]), bits[:512]) > 0.1
        low, high = (snr_db, high) if is_low else (low, snr_db)
    print(f"\n{count} words of ({encoder.k}, {encoder.n}) at an SNR of {snr_db:.2f} dB")
    return bits, llr


def print_counts(args):
    """On the CPU's tensor path, which makes the calls that a GPU's makes."""
    with use_device("cpu"), use_tensor_path():
        transmitter = neural.transmitter()
        receiver = ddsp.PUSCHReceiver(transmitter)
        receiver(draw_slots(2)[0])
        y = draw_slots(2)[0]
        counter = count_transfers(lambda: receiver(y))
        print_row("A warm call of `PUSCHReceiver` on two new slots", "Count", is_header=True)
        for name, sites in (("Uploads", counter.uploads), ("Reads by the host", counter.reads)):
            print_row(name, sites.total())
            for site, count in sites.most_common(20 * args.profile):
                print_row(f"… {site}", count)

        print_row("Operations in an iteration", "All", "Not views", is_header=True)
        for name, (settings, snr_db) in LINKS.items():
            link = Link(LinkSettings(**settings), "iterative")
            y, counts = link.draw(1, snr_db)[1], []
            for num_iter in (2, 4):
                bits = link.settings.num_bits_per_symbol
                receiver = ddsp.IterativeReceiver(link.grid, bits, num_iter=num_iter)
                receiver(y)
                with OperationCounter() as operations:
                    receiver(y)
                counts.append(operations.counts)
            print_row(name, *(counts[1] - counts[0]) // 2)


def print_decoders(args):
    """Ours gets the fewest iterations with which it loses no more words than Sionna's default."""
    with use_device(GPU):
        encoder = LDPC5GEncoder(8192, 16384)
        peer = LDPC5GDecoder(encoder)
        bits, llr = draw_words(encoder, peer, 4096)

        def decode_all(decoder, batch_size):
            return torch.cat([decoder(words) for words in llr.split(batch_size)])

        def print_decoder(name, decoder, batch_sizes):
            times = {n: time_call(functools.partial(decode_all, decoder, n)) for n in batch_sizes}
            batch_size = min(times, key=lambda n: times[n][1])
            bler, seconds = (
                compute_bler(decode_all(decoder, batch_size), bits),
                times[batch_size][1],
            )
            first = times[batch_sizes[0]][0]
            print_row(name, bler, batch_size, 1e6 * seconds / len(llr), first)
            return bler, seconds

        print_row("Decoder", "BLER", "Batch", "µs a word", "First call [s]", is_header=True)
        bler, peer_seconds = print_decoder("Sionna, 20 iterations", peer, [256, 1024])
        if args.compile:
            with report_compile_error():
                compiled = torch.compile(peer, dynamic=False)
                peer_seconds = min(peer_seconds, print_decoder("… compiled", compiled, [1024])[1])
        print_decoder("Layered, 50 iterations", ddsp.LayeredLDPCDecoder(encoder), [1024, 4096])
        for num_iter in range(8, 21):
            decoder = ddsp.LayeredLDPCDecoder(encoder, num_iter)
            if compute_bler(decoder(llr), bits) <= bler:
                break
        seconds = print_decoder(f"Layered, {num_iter} iterations", decoder, [1024, 4096])[1]
        print(f"\nAt equal BLER: {peer_seconds / seconds:.1f} times as fast as Sionna's best.")
        if args.profile:
            print_profile(lambda: decoder(llr))


def print_receivers(args):
    """Sionna's time does not depend on the SNR, and ours does. Both get the same slots."""
    with use_device(GPU):
        transmitter = neural.transmitter()
        draws = [draw_slots(32) for _ in range(8)]
        y, no, bits = (
            torch.cat([d[0] for d in draws]),
            draws[0][1],
            torch.cat([d[2] for d in draws]),
        )
        ours, peer = ddsp.PUSCHReceiver(transmitter), nr.PUSCHReceiver(transmitter)

        def print_receiver(name, receiver, batch_sizes):
            for size in batch_sizes:
                first, seconds = time_call(functools.partial(receiver, y[:size], no))
                bler = compute_bler(receiver(y[:size], no), bits[:size])
                print_row(name, size, bler, 1e3 * seconds / size, first)

        print_row("`PUSCHReceiver`", "Batch", "BLER", "ms a slot", "First call [s]", is_header=True)
        print_receiver("Ours", lambda y, _: ours(y), [16, 64, 256])
        print_receiver("Sionna's", peer, [16, 64])
        if args.compile:
            with report_compile_error():
                print_receiver("Sionna's, compiled", torch.compile(peer, dynamic=False), [64])
        if args.profile:
            print_profile(lambda: ours(y[:64]))


def print_links(args):
    """From bits to bits, with new frames in each call."""
    print_row("Link", "Device", "Batch", "BLER", "ms a frame", "Speedup", is_header=True)
    for name, (settings, snr_db) in LINKS.items():
        core_seconds = None
        for device, size in (("cpu", 16), (GPU, 256), (GPU, 1024)):
            with use_device(device):
                link = Link(LinkSettings(**settings), "iterative+decoder")
                seconds = time_call(functools.partial(link.run, size, snr_db))[1] / size
                core_seconds = core_seconds or seconds
                outcome = link.run(size, snr_db)
                bler = compute_bler(outcome.bits_hat, outcome.sent.bits)
                print_row(name, device, size, bler, 1e3 * seconds, core_seconds / seconds)
                if args.profile and size == 1024:
                    print_profile(functools.partial(link.run, size, snr_db))


def print_profile(function):
    with torch.profiler.profile() as profile:
        function()
        torch.cuda.synchronize()
    events = profile.key_averages()
    for key in ("self_device_time_total", "self_cpu_time_total"):
        print(f"\n{key} [ms], calls, name")
        for event in sorted(events, key=lambda event: -getattr(event, key))[:25]:
            print(f"{getattr(event, key) / 1e3:9.1f} {event.count:7} {event.key[:110]}")


PARTS = {
    "counts": print_counts,
    "decoder": print_decoders,
    "receiver": print_receivers,
    "links": print_links,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument(
        "--no-compile", dest="compile", action="store_false", help="Sionna's blocks"
    )
    parser.add_argument("--profile", action="store_true", help="also list the costliest calls")
    arguments = parser.parse_args()
    gpu_name = torch.cuda.get_device_name() if torch.cuda.is_available() else "No GPU"
    print(f"{gpu_name}, PyTorch {torch.__version__}")
    for part in arguments.parts or PARTS:
        PARTS[part](arguments)
