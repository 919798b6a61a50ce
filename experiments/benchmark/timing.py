"""Sides that take turns, each in a process that has loaded its own checkout of the package."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent


def environment(checkout):
    return {"TF_CPP_MIN_LOG_LEVEL": "3"} | dict(os.environ) | {"PYTHONPATH": str(checkout)}


class Checkout(subprocess.Popen):
    """A process that runs cases.py. Checkouts share frames through the directory `scratch`."""

    def __init__(self, directory, scratch, python=sys.executable):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        command = python, HERE / "cases.py", scratch
        super().__init__(command, env=environment(directory), **pipes)
        loaded, self.framework = self._answer()
        if Path(loaded).resolve().parents[1] != directory.resolve():
            sys.exit(f"Python loaded {loaded} in place of the package in {directory}.")

    def ask(self, *request):
        print(json.dumps(request), file=self.stdin)
        return self._answer()

    def _answer(self):
        return json.loads(self.stdout.readline() or sys.exit("A timed process died; see above."))


class Side:
    """A case of cases.py, warmed up, at the fastest of these batch sizes."""

    def __init__(self, checkout, builder, batches, threads=None, **keys):
        self._checkout, self._case, self._threads = checkout, (builder, keys), threads
        seconds = {}
        for self.batch in batches:
            turns = [self.ask("time") for _ in range(1 if len(batches) == 1 else 3)]
            seconds[self.batch] = min(turns)
        self.batch = min(seconds, key=seconds.get)
        self.seconds = seconds[self.batch]

    def ask(self, request):
        """The "time" of a frame [s], the "memory" of a turn [bytes], or the "throughput"."""
        return self._checkout.ask(request, self._case, self.batch, self._threads)


def race(sides, turns):
    """Seconds a frame, [side, turn]. In turns, a drift in speed affects all sides alike."""
    return np.transpose([[side.ask("time") for side in sides] for _ in range(turns)])


def spread(values):
    """The median, and the range around it."""
    low, median, high = (f"{float(f'{v:.3g}'):g}" for v in np.percentile(values, [0, 50, 100]))
    return f"{median} ({low}–{high})"
