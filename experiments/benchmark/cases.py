"""What is timed. A process of its own answers for these cases, from one checkout of the package.

Whatever an earlier checkout is asked for must use only what the commit a3a63be has.
"""

import contextlib
import functools
import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from sionna.phy import channel, config, ofdm

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import Link, LinkSettings, ReceiverChoice, baselines

from memory import peak_bytes  # isort: skip

CLOCK = time.process_time if os.environ.get("BENCHMARK_CPU_TIME") else time.perf_counter
SNR_DB = 20
NO = ops.convert(10 ** (-SNR_DB / 10), "single")


class Case:
    """A function of one batch of `data`. A turn takes all the frames through it."""

    def __init__(self, function, data, score=None):
        self.function, self.data, self.score = function, data, score

    def turn(self, batch):
        starts = range(0, len(self.data), batch)
        self.outputs = [self.function(self.data[i : i + batch], NO) for i in starts]

    def throughput(self):
        return self.score and self.score(self.outputs)


@functools.cache
def link_of(pilots, **settings):
    return Link(LinkSettings(**settings), pilots)


def received(link, frames):
    """Frames and their coded bits. The first checkout to ask draws them for both."""
    s = link.settings
    shape = frames, s.num_rx_ant, s.num_ofdm_symbols, s.fft_size, link.grid.pilot is None
    file = Path(sys.argv[1], "-".join(map(str, shape)) + ".npz")
    if not file.exists():
        config.seed = 1
        sent = link.frame.send(frames)
        y = link.channel(sent.x, NO)[0] * link.frame.power**0.5
        np.savez(file, y=ops.to_numpy(y), bits=ops.to_numpy(sent.coded_bits))
    with np.load(file) as stored:
        return ops.convert(stored["y"], "single"), stored["bits"]


def receiver(name, frames, **settings):
    """From the received grid to LLRs for the loop, and to symbols for the others."""
    link = link_of("perfect+ici" if name in ("loop", "paper") else "sionna-lmmse", **settings)
    if name == "loop":
        function = ddsp.IterativeReceiver(link.grid, link.settings.num_bits_per_symbol)
    else:
        estimator, equalizer, power = _stages(name, link)

        def function(y, no):
            return equalizer(y, *estimator(y, no * power), no * power)

    def throughput(outputs):
        llr = [ops.to_numpy(out if name == "loop" else link.demapper(*out)) for out in outputs]
        right = (np.concatenate(llr) > 0) == bits
        return right.sum() / frames / link.settings.num_resource_elements

    y, bits = received(link, frames)
    return Case(function, y, throughput)


def _stages(name, link):
    if name == "paper":
        return ddsp.FractionalDDEstimator(link.grid), ddsp.IMFCEqualizer(link.grid), 1.0
    from sionna_ddsp.link.baselines import pipelines

    build = {"stock": pipelines.stock_lmmse_estimator, "once": pipelines.lmmse_estimator}[name]
    estimator = build(link, link.lattice.order if link.lattice else "f-t")
    return estimator, baselines.lmmse_equalizer(link), link.frame.power


def coded_link(name, frames, snr_db, num_iter=None, graph=False, **settings):
    """From bits to bits. Each turn has the same frames. Scores: the LLRs' information, and BLER."""
    choice = ReceiverChoice(name, {"num_iter": num_iter} if num_iter else {})
    link = Link(LinkSettings(**settings), choice)

    if graph:  # the receiver, inside the user's `tf.function`
        link.run(frames, snr_db)
        link.receive = ops.compiled(link.receive, xla=False)

    def run(part, _):
        config.seed = 1 + part.start
        outcome = link.run(len(part), snr_db)
        return outcome.sent.coded_bits, outcome.llr, outcome.sent.bits, outcome.bits_hat

    def score(outputs):
        coded, llr, sent, found = (np.concatenate(x) for x in zip(*outputs, strict=True))
        loss = np.logaddexp(0, (1 - 2 * coded) * llr.clip(-20, 20)).mean() / np.log(2)
        return float(1 - loss), float((sent != found).any(-1).mean())

    return Case(run, range(frames), score)


def fading(name, frames, mode="plain", **settings):
    """`ICIChannel`, with or without interference between symbols, or one of Sionna's channels."""
    link = link_of("perfect+ici", **settings)
    model, rg = link.channel.model, link.resource_grid
    if name == "time":
        l_max = int(np.ceil(link.settings.channel_delay * rg.bandwidth)) + 6
        taps = channel.TimeChannel(model, rg.bandwidth, rg.num_time_samples, l_min=-6, l_max=l_max)
        modulator = ofdm.OFDMModulator(rg.cyclic_prefix_length)
        demodulator = ofdm.OFDMDemodulator(rg.fft_size, -6, rg.cyclic_prefix_length)

        def function(x, no):
            return demodulator(taps(modulator(x), no))
    elif name == "frequency":
        function = channel.OFDMChannel(model, rg)
    else:
        function = ddsp.ICIChannel(model, link.grid, isi=name == "ici")
    if mode == "torch.compile":
        import torch

        function = torch.compile(function)
    elif mode != "plain":
        function = ops.compiled(function, xla=mode == "XLA")
    return Case(function, link.frame.send(frames).x)


def serve():
    """Answer one line of JSON with another, until the input ends."""
    replies, cases = os.fdopen(os.dup(1), "w", buffering=1), {}
    os.dup2(2, 1)
    print(json.dumps([ddsp.__file__, ops.NAME]), file=replies)
    for line in sys.stdin:
        request, (builder, keys), batch, threads = json.loads(line)
        patch = mock.patch.object(ops, "num_threads", lambda n=threads: n)
        with compat.no_grad(), patch if threads else contextlib.nullcontext():
            if (key := json.dumps([builder, keys])) not in cases:
                cases[key] = globals()[builder](**keys)
            case = cases[key]
            if request == "throughput":
                answer = case.throughput()
            elif request == "memory":
                case.outputs = None
                answer = peak_bytes(functools.partial(case.turn, batch))
            else:
                start = CLOCK()
                case.turn(batch)
                answer = (CLOCK() - start) / len(case.data)
        print(json.dumps(answer), file=replies)


if __name__ == "__main__":
    serve()
