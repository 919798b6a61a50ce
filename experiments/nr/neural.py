"""`PUSCHReceiver` on the link for which NVIDIA publishes its neural receiver's results."""

import functools
import json
import tomllib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light
from scipy.stats import binomtest

import sionna_ddsp as ddsp
from experiments import stored
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.nr.receiver import _code_of
from sionna_ddsp.study import plan, provenance

from sionna.phy import channel, nr  # isort: skip

SETTINGS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text())
CARRIER, ANTENNAS = 2.14e9, 4
USERS = (0, "B100", 100e-9, 400), (2, "C300", 300e-9, 100)  # port, profile, spread, most Doppler
SNR_OVER_EBNO_DB = 2.32
ITERATIONS = 10  # layered ones, which do the work of the 20 flooding ones in Sionna's decoder


@functools.cache
def transmitter() -> nr.PUSCHTransmitter:
    configs = []
    for user, (port, *_) in enumerate(USERS):
        pusch = nr.PUSCHConfig(n_rnti=user + 1)
        pusch.carrier.subcarrier_spacing, pusch.carrier.n_size_grid = 30, 132
        pusch.dmrs.additional_position, pusch.dmrs.dmrs_port_set = 1, [port]
        pusch.tb.mcs_index = 14
        configs.append(pusch)
    return nr.PUSCHTransmitter(configs)


@functools.cache
def fading(profile: str, spread: float, doppler: float) -> channel.OFDMChannel:
    """A user's channel: without ICI, and not normalized."""
    speed = doppler / CARRIER * speed_of_light
    tdl = channel.tr38901.TDL(profile, spread, CARRIER, max_speed=speed, num_rx_ant=ANTENNAS)
    return channel.OFDMChannel(tdl, transmitter().resource_grid)


@functools.cache
def receiver(name: str) -> Callable:
    """Sionna's is told the noise power, and ours nothing."""
    tx = transmitter()
    code = _code_of(tx, "single")

    def decoder(llr):
        return code.receive(ops.reshape(llr, [len(llr), -1]), ITERATIONS)

    if name == "ls":
        return nr.PUSCHReceiver(tx, tb_decoder=decoder)
    ours = ddsp.PUSCHReceiver(tx, tb_decoder=decoder, decoder_feedback=name.endswith("+decoder"))
    return lambda y, no: ours(y)


def simulate(name: str, ebno_db: float, slots: list[int]) -> dict[str, list[int]]:
    """The bit errors of each block. A slot has the same fades for all receivers and points."""
    no, receive, errors = 10 ** (-(ebno_db + SNR_OVER_EBNO_DB) / 10), receiver(name), []
    channels = [fading(*user[1:]) for user in USERS]
    for slot in slots:
        with compat.no_grad(), compat.seeded(plan.batch_seed(SETTINGS["seed"], slot)):
            x, bits = transmitter()(1)
            y = channel.AWGN()(sum(own(x[:, u : u + 1]) for u, own in enumerate(channels)), no)
            errors += ops.to_numpy(receive(y, no) != bits)[0].sum(-1).tolist()
    return {"bit_errors": errors}


def log(name: str, ebno_db: float, out: Path) -> Path:
    return out / f"{name}-{ebno_db:g}.json"


def measure(name: str, ebno_db: float, out: Path) -> list[int]:
    """The bit errors of one point's blocks. It goes on from those in `out`."""
    file = log(name, ebno_db, out)
    errors = json.loads(file.read_text())["bit_errors"] if file.exists() else []
    out.mkdir(parents=True, exist_ok=True)
    while np.count_nonzero(errors) < SETTINGS["block_errors"]:
        if (slot := len(errors) // len(USERS)) >= SETTINGS["receivers"][name]["slots"]:
            break
        errors += simulate(name, ebno_db, [slot])["bit_errors"]
        file.write_text(json.dumps({"versions": provenance.current(), "bit_errors": errors}))
    return errors


def run(out: Path, workers: int | None) -> None:
    rows, records = [], []
    for name, own in SETTINGS["receivers"].items():
        for ebno_db in own["ebno"]:
            errors = measure(name, ebno_db, out)
            versions = json.loads(log(name, ebno_db, out).read_text())["versions"]
            records += [versions] * (versions not in records)
            lost = binomtest(int(np.count_nonzero(errors)), len(errors))
            low, high = lost.proportion_ci()
            rows.append(
                {"receiver": name, "ebno_db": ebno_db, "blocks": lost.n, "block_errors": lost.k}
                | {"bler": lost.statistic, "bler_low": low, "bler_high": high}
            )
    stored.write_file(out / "results.csv", rows)
    (out / "versions.json").write_text(json.dumps(records, indent=1) + "\n")
    # For the drift check: the first slots in which ours loses a block.
    ebno_db = SETTINGS["receivers"]["iterative"]["ebno"][0]
    errors = np.reshape(measure("iterative", ebno_db, out), (-1, len(USERS)))
    slots = np.flatnonzero(errors.max(1) > 100)[:3]
    arguments = {"name": "iterative", "ebno_db": ebno_db, "slots": slots.tolist()}
    counts = {"bit_errors": errors[slots].ravel().tolist()}
    sample = {"module": __name__, "arguments": arguments, "counts": counts}
    (out / "sample.json").write_text(json.dumps(sample) + "\n")
