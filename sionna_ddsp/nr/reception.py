"""Decodes the grants of one slot.

Grants that are alike are received together. Where others overlap them, a linear receiver takes them
apart first, and each block that passes its CRC is cancelled.
"""

import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from sionna_ddsp.backend import ops
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.pilot import DDPilot
from sionna_ddsp.link.baselines.practical import PracticalReceiver
from sionna_ddsp.nr import separation
from sionna_ddsp.nr.pusch import Pusch, Sequence, code_of
from sionna_ddsp.nr.receiver import DECODER_ITERATIONS
from sionna_ddsp.receiver.layer import IterativeReceiver

type Users = tuple[Pusch, ...]


class Outcome(NamedTuple):
    """What a receiver has made of one grant. Arrays cover the grant's own elements.

    Attributes:
        bits: The payload, if it satisfies its CRC.
        choice: Which of the grant's `formats` it has.
        measures: The SINR (linear), mean delay [s], mean Doppler shift and Doppler spread [Hz].
        y: What was received, [A, N, M].
        h: The channel of all streams that were detected, [A, S, N, M].
        streams: Which of them are the grant's layers.
    """

    bits: np.ndarray | None
    choice: int
    measures: np.ndarray
    y: np.ndarray
    h: np.ndarray
    streams: slice


class _Detection(NamedTuple):
    """`llr` [bits] of the grants to decode, `h` [A, S, N, M], and `measures` [4, S]."""

    llr: np.ndarray
    h: np.ndarray
    measures: np.ndarray


def receive(
    name: str, y: np.ndarray, users: list[Pusch], sequence: Sequence
) -> dict[Pusch, Outcome]:
    """The outcomes of the receiver `name` on a slot [A, N, M]. It leaves out what it cannot try."""
    y = y / (np.sqrt(np.mean(abs(y) ** 2)) or 1)
    teams = [team for team in _teams(users) if y[:, *team[0].area].any()]
    outcomes: dict[Pusch, Outcome] = {}
    echoes: dict[Pusch, np.ndarray] = {}

    def attempt(detect: Callable, team: Users) -> None:
        near = [user for user in users if user not in team and user.overlaps(team[0])]
        rest = y.copy() if near else y
        for user in near:
            rest[:, *user.area] -= echoes.get(user, 0)
        others = [user for user in near if user not in echoes]
        found = _decode(detect, rest[:, *team[0].area], team, others, sequence)
        for user, outcome in zip(team, found, strict=True):
            if outcome.bits is None and user in echoes:
                continue
            outcomes[user] = outcome
            if outcome.bits is not None:
                echoes[user] = _echo(user, outcome, sequence) if near else np.zeros(())

    def until_stuck(detect: Callable, teams: list[Users]) -> None:
        """Try each, and those that fail again whenever a block that overlaps them has passed."""
        waiting = list(teams)
        while waiting:
            team, before = waiting.pop(0), set(echoes)
            attempt(detect, team)
            for other in teams:
                helped = any(user.overlaps(other[0]) for user in echoes.keys() - before)
                if helped and other not in (team, *waiting) and not echoes.keys() >= set(other):
                    waiting.append(other)

    with_dmrs = [team for team in teams if not team[0].grant.pilot_share]
    if name == "practical":
        until_stuck(_linear, with_dmrs)
    else:
        crowded = [t for t in with_dmrs if any(o is not t and o[0].overlaps(t[0]) for o in teams)]
        until_stuck(_linear, crowded)
        # Those that have passed go first: their data give a better channel to cancel them with.
        until_stuck(_iterative, sorted(teams, key=lambda team: team[0] not in echoes))
        for user in outcomes.keys() - echoes.keys():
            if user.layers == 1 and sum(map(user.overlaps, users)) == 1:
                outcomes[user] = _in_a_beam(y[:, *user.area], user, sequence) or outcomes[user]
    return outcomes


def _in_a_beam(y: np.ndarray, user: Pusch, sequence: Sequence) -> Outcome | None:
    """The grant's block, if all that kept it from passing was a stranger with its DMRS."""
    for beam in separation.beams(y, user.is_data):
        (outcome,) = _decode(_iterative, beam, (user,), [], sequence)
        if outcome.bits is not None:
            return outcome
    return None


def _teams(users: list[Pusch]) -> list[Users]:
    """The grants, together where they differ only in their ports and identities."""
    teams: list[Users] = []
    for user in users:
        for place, team in enumerate(teams):
            codes = [(u.layers, u.rate, u.formats, u.grant.rv) for u in (user, team[0])]
            if _fits(user, team[0]) and codes[0] == codes[1]:
                teams[place] += (user,)
                break
        else:
            teams.append((user,))
    return teams


def _fits(user: Pusch, other: Pusch) -> bool:
    """Whether one `IterativeReceiver` can detect both."""
    ours, theirs = ((u.area, u.bits, u.grant.pilot_share) for u in (user, other))
    return ours == theirs and np.array_equal(user.is_data, other.is_data)


def _decode(
    detect: Callable, y: np.ndarray, team: Users, others: list[Pusch], sequence: Sequence
) -> list[Outcome]:
    first, tries = team[0], []
    for choice in range(len(first.formats)):
        found = detect(y, team, others, sequence, choice)
        llr = ops.convert(found.llr[None], "single")
        code = code_of(team, choice)
        bits, passed = (
            ops.to_numpy(x)[0] for x in code.receive(llr, DECODER_ITERATIONS, first.grant.rv)
        )
        own = [
            slice(place * first.layers, (place + 1) * first.layers) for place in range(len(team))
        ]
        tries.append(
            [
                Outcome(b if ok else None, choice, found.measures[:, s].mean(1), y, found.h, s)
                for b, ok, s in zip(bits, passed, own, strict=True)
            ]
        )
        if passed.any():
            return tries[-1]
    return tries[0]


def _iterative(
    y: np.ndarray, team: Users, others: list[Pusch], sequence: Sequence, choice: int
) -> _Detection:
    """The loop. It also detects others of the same shape and constellation, without their code."""
    heard = (*team, *(user for user in others if _fits(user, team[0])))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they speak of a DDGrid, which a recording does not have
        receiver = _loop(team, heard, sequence, choice)
        llr, h, _, report = receiver(y[None, None])
    measures = report.sinr, report.timing, report.doppler_shift, report.doppler_spread
    found = _detection(team[0], receiver.grid.resource_grid, llr, h, measures)
    # Each slot has pilots of its own, and so a layer. Keras ties that in a cycle, which would keep
    # its arrays for hundreds of slots, until Python's next full collection.
    receiver.__dict__.clear()
    return found


def _loop(team: Users, heard: Users, sequence: Sequence, choice: int) -> IterativeReceiver:
    first, share = team[0], team[0].grant.pilot_share
    pilots = [user.pilots(sequence) for user in heard]
    pilot = DDPilot(power_fraction=share, shape="spread") if share else None
    grid = DDGrid(_resource_grid(first, first.is_data, pilots), pilot=pilot)
    if share:
        grid.pilot_symbols[:] = np.concatenate(pilots)
    version = code_of(team, choice).version(first.grant.rv)
    return IterativeReceiver(
        grid, first.bits, version, return_channel=True, return_report=True, precision="single"
    )


def _linear(
    y: np.ndarray, team: Users, others: list[Pusch], sequence: Sequence, _choice: int
) -> _Detection:
    """`practical`, on each part of the band in turn in which the same grants are sent."""
    first, carrier = team[0], team[0].carrier
    band, own = first.grant.subcarriers, len(team) * first.layers
    heard, pilots = list(team), [user.pilots(sequence) for user in team]
    for user in others:
        whole = np.zeros((user.layers, carrier.num_symbols, carrier.num_subcarriers), complex)
        whole[:, *user.area] = user.pilots(sequence)
        theirs = whole[:, *first.area] * ~first.is_data
        if theirs.any((1, 2)).all() and not user.grant.pilot_share:
            heard, pilots = [*heard, user], [*pilots, theirs]
    edges = [edge for u in heard for edge in (u.grant.subcarriers.start, u.grant.subcarriers.stop)]
    edges = sorted({min(max(edge, band.start), band.stop) - band.start for edge in edges})

    llr = np.zeros((own, *first.is_data.shape, first.bits))
    h = np.zeros((len(y), sum(map(len, pilots)), *first.is_data.shape), complex)
    measures = np.zeros((4, own))
    for part in (slice(*pair) for pair in pairwise(edges)):
        is_data, there = first.is_data[:, part], [p[..., part] for p in pilots]
        rg = _resource_grid(first, is_data, [p for p in there if p.any()])
        out = PracticalReceiver(rg, first.bits)(y[None, None, ..., part])
        seen = out.sinr, out.timing, out.frequency_offset, np.nan * out.sinr
        found = _detection(first, rg, out.llr, out.h_hat, seen)
        llr[:, :, part][:, is_data] = found.llr.reshape(-1, is_data.sum(), first.bits)[:own]
        h[..., part][:, np.concatenate(there).any((1, 2))] = found.h
        measures += found.measures[:, :own] * (part.stop - part.start) / edges[-1]
    return _Detection(llr[:, first.is_data].ravel(), h, measures)


def _resource_grid(user: Pusch, is_data: np.ndarray, pilots: list[np.ndarray]) -> ResourceGrid:
    """Sionna's grid for the `pilots` of several grants, each [layers, N, M]."""
    symbols, width = is_data.shape
    streams = np.concatenate(pilots)
    layers = len(pilots[0]) if len({len(p) for p in pilots}) == 1 else 1
    axes, pattern = (len(streams) // layers, layers), None
    if not is_data.all():
        values = streams[:, ~is_data].reshape(*axes, -1)
        pattern = PilotPattern(np.tile(~is_data, (*axes, 1, 1)), values)
    spacing = user.carrier.spacing
    prefix = math.ceil(user.carrier.prefix * spacing * width - 1e-6)
    return ResourceGrid(symbols, width, spacing, *axes, prefix, pilot_pattern=pattern)


def _detection(
    user: Pusch, rg: ResourceGrid, llr: object, h: object, measures: tuple
) -> _Detection:
    """A receiver's outputs for one frame, by stream."""
    values = np.stack([ops.to_numpy(x)[0, 0] for x in measures]).astype(float)
    values[2:] *= rg.ofdm_symbol_duration / user.carrier.period  # its prefix is rounded up
    channel = ops.to_numpy(h)[0, 0]
    channel = channel.reshape(len(channel), -1, *channel.shape[-2:])
    return _Detection(ops.to_numpy(llr).ravel(), channel, values.repeat(rg.num_streams_per_tx, 1))


def _echo(user: Pusch, outcome: Outcome, sequence: Sequence) -> np.ndarray:
    """What a decoded block adds to the antennas, [A, N, M], with the ICI of the channel's slope."""
    assert outcome.bits is not None
    x = user.sent(outcome.bits, code_of((user,), outcome.choice), sequence)
    h = outcome.h[:, outcome.streams]
    slope = np.gradient(h, axis=-2) if h.shape[-2] > 1 else 0 * h
    time = np.arange(h.shape[-1]) / h.shape[-1]
    time = (time - time.mean()) / (user.carrier.spacing * user.carrier.period)
    return np.sum(h * x + np.fft.fft(time * np.fft.ifft(slope * x)), 1)
