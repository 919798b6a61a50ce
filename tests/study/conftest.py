import functools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from study import stand_in

from sionna_ddsp.study import startup


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """Put the stand-in in place of the links. Calling this gives its calls so far."""
    log = tmp_path / "calls.log"
    log.touch()
    monkeypatch.setattr(startup, "simulate", stand_in.simulate)
    monkeypatch.setenv("STAND_IN_LOG", str(log))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    return lambda: [line.split() for line in log.read_text().splitlines()]


@pytest.fixture
def spawn(calls):
    """Start Python processes whose stand-in is slow, and end them after the test."""
    started = []

    def start(*arguments):
        command = [sys.executable, *map(str, arguments)]
        environment = os.environ | {"STAND_IN_SECONDS": "0.03"}
        # A shell's background job ignores Ctrl-C, and would hand that down.
        listen = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        started.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, preexec_fn=listen)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()
