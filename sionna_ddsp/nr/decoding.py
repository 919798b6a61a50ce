"""From a recording and its grants to transport blocks. Input is checked before Sionna loads."""

from __future__ import annotations

import hashlib
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sionna_ddsp.nr import grants as grants_file
from sionna_ddsp.nr import recordings
from sionna_ddsp.nr.blocks import FIGURE, Block, stage_results, write_blocks
from sionna_ddsp.nr.frontend import FrontEnd
from sionna_ddsp.settings import names, units

if TYPE_CHECKING:
    from sionna_ddsp.nr.pusch import Pusch
    from sionna_ddsp.nr.reception import Outcome
    from sionna_ddsp.nr.slots import Slot

RECEIVERS = ("iterative", "practical")
MAX_OFFSET = 20  # subcarriers; a search takes time in proportion


class DecodedBlocks(list[Block]):
    """The rows of a recording that was read as `antenna_count` antennas and `slot_count` slots."""

    antenna_count: int
    slot_count: int


def decode(
    recording: str | os.PathLike | np.ndarray,
    grants: str | os.PathLike | Mapping[str, Any],
    out: str | os.PathLike | None = None,
    *,
    receivers: str | Sequence[str] = "iterative",
    sample_rate: float | None = None,
    carrier_frequency: float | None = None,
    phase_term: bool = True,
    max_offset: float | None = None,
    overwrite: bool = False,
    progress: Callable[[float], None] | None = None,
) -> DecodedBlocks:
    """Decode the PUSCH in a recording, as `sionna-ddsp decode` does.

    Args:
        recording: A SigMF recording, or a `.npy` file or an array. That is a resource grid
            [antenna, symbol, subcarrier], or with a `sample_rate`, samples [antenna, sample].
        grants: A TOML file, or a dictionary with its keys.
        out: A folder for `blocks.csv`, the payloads and a figure. `None` writes nothing.
        receivers: ``"iterative"``, ``"practical"``, or both.
        sample_rate: In hertz, in place of the recording's own.
        carrier_frequency: The carrier's centre in hertz; by default the recording's. Samples
            without one need this, or ``phase_term=False``.
        phase_term: Whether the transmitter applied the phase term of TS 38.211, clause 5.4.
        max_offset: The largest frequency offset to search for, in hertz; by default half the
            subcarrier spacing.
        overwrite: Replace the results that `out` holds.
        progress: Called after each slot with the share of the recording that is done.

    Returns:
        A list with a `Block` for each scheduled slot, grant and receiver.

    Raises:
        ValueError: For bad input, with the file, the value and the cure.
    """
    listed = units.split_list(receivers) if isinstance(receivers, str) else receivers
    receivers = list(dict.fromkeys(names.lookup("receiver", r, RECEIVERS) for r in listed or [""]))
    granted = grants_file.read(grants)
    carrier = granted.carrier
    if "practical" in receivers and any(grant.pilot_share for grant in granted.grants):
        raise ValueError(
            f"{granted.name} has a superimposed_pilot, but the practical receiver needs DMRS. "
            "Leave that receiver out."
        )
    source = recordings.read(recording, carrier, sample_rate)
    front = None
    if isinstance(source, recordings.Samples):
        front = FrontEnd.tuned(source, carrier, carrier_frequency, phase_term)
    elif carrier_frequency is not None or max_offset is not None or not phase_term:
        raise ValueError(
            f"{source.name} is a resource grid, on which --carrier, --max-offset and "
            "--no-phase-term have no effect. Leave them out."
        )
    max_offset = carrier.spacing / 2 if max_offset is None else max_offset
    if not 0 <= max_offset <= MAX_OFFSET * carrier.spacing:
        raise ValueError(
            f"max_offset is {max_offset:g} Hz, and the limit is 0 to "
            f"{MAX_OFFSET * carrier.spacing:g} Hz. Add a known offset to the carrier frequency."
        )

    from sionna_ddsp.nr import figure, pusch, schedule, slots, timeline

    plan, progress = schedule.Schedule(pusch.of_grants(granted)), progress or (lambda share: None)
    picture, results = figure.Picture(source.name, carrier), DecodedBlocks()
    stream = timeline.Timeline(front, plan, max_offset) if front else None

    def passes_crc(slot: Slot) -> bool:
        return any(outcome.bits is not None for outcome in _receive(receivers[0], slot).values())

    def generate_blocks() -> Iterator[Block]:
        if isinstance(source, recordings.Grid):
            indexed_slots = slots.iterate_grid(source, plan, progress)
        else:
            assert stream is not None
            indexed_slots = stream.iterate_slots(progress, passes_crc)
        users_without_row = dict.fromkeys(plan.users)
        for index, slot in indexed_slots:
            outcomes = {name: _receive(name, slot) for name in receivers}
            picture.consider(index, slot, receivers[0], outcomes[receivers[0]])
            number = slot.grants.sequence.number if not stream or stream.is_synchronized else None
            for user, name in itertools.product(slot.grants.users, receivers):
                users_without_row.pop(user, None)
                row = _build_lost_block(index, number, user, name)
                yield _add_outcome(row, slot, user, outcomes[name].get(user))
        for user, name in itertools.product(users_without_row, receivers):
            yield _build_lost_block(None, None, user, name)

    if out is None:
        results.extend(generate_blocks())
    else:
        with stage_results(Path(out), overwrite) as staging:
            results.extend(write_blocks(generate_blocks(), staging))
            picture.save(staging / FIGURE, front.overview() if front else None)
    results.antenna_count = source.antennas
    results.slot_count = len({b.slot for b in results} - {None}) if front else source.length
    return results


def _receive(name: str, slot: Slot) -> dict[Pusch, Outcome]:
    """Run the receiver `name` on each window, with the users that overlap the window's own."""
    from sionna_ddsp.nr import reception

    outcomes: dict[Pusch, Outcome] = {}
    for window in slot.windows:
        if users := [user for user in slot.grants.users if any(map(user.overlaps, window.users))]:
            results = reception.receive(name, window.y, users, slot.grants.sequence)
            outcomes |= {user: results[user] for user in window.users if user in results}
    return outcomes


def _build_lost_block(index: int | None, number: int | None, user: Pusch, receiver: str) -> Block:
    size = user.size // 8
    return Block(index, number, user.grant.index, user.n_rnti, receiver, "none", "fail", size)


def _add_outcome(block: Block, slot: Slot, user: Pusch, outcome: Outcome | None) -> Block:
    if outcome is None or (outcome.bits is None and user not in slot.grants.detected):
        return block
    if outcome.bits is not None:
        payload = bytearray(np.packbits(outcome.bits.astype(bool)))
        digest = hashlib.sha256(payload).hexdigest()
        block = replace(block, crc="pass", bytes=len(payload), sha256=digest, _payload=payload)
    sinr, delay, shift, spread = outcome.measures
    window = next(window for window in slot.windows if user in window.users)
    is_sionna = slot.grants.sequence.as_sionna and user.grant.keys.get("n_start_bwp")
    return replace(
        block,
        dmrs="sionna" if is_sionna else "found",
        sinr_db=_round_finite(10 * math.log10(max(sinr, 1e-6)), 1),
        start_us=None if slot.start is None else _round_finite(1e6 * slot.start, 3),
        timing_us=_round_finite(1e6 * (delay - window.delay), 3),
        frequency_offset_hz=_round_finite(shift + slot.offset, 0),
        doppler_spread_hz=_round_finite(spread, 0),
    )


def _round_finite(value: float, digits: int) -> float | None:
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None
