"""A slot with its FFT windows, and the slots of a resource grid."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sionna_ddsp.nr import detection
from sionna_ddsp.nr.pusch import Pusch
from sionna_ddsp.nr.recordings import Grid
from sionna_ddsp.nr.schedule import Schedule, SlotUsers

_MAX_EARLY = 0.1  # of the prefix: a grid is retimed if its paths come earlier, or after the prefix
_CHECKED_ANTENNAS = 8


class Window(NamedTuple):
    """The `users` to decode from `y` [A, N, M], whose timing adds `delay` to each path [s]."""

    users: list[Pusch]
    y: np.ndarray
    delay: float = 0.0


class Slot(NamedTuple):
    """A slot that is ready for a receiver.

    Attributes:
        grants: Its grants, and which of them were detected.
        windows: One for each group of users whose paths share a cyclic prefix.
        start: In a sample stream, the arrival time of its first path [s].
        offset: The frequency offset that was removed [Hz].
    """

    grants: SlotUsers
    windows: list[Window]
    start: float | None = None
    offset: float = 0.0


class TimingGroup(NamedTuple):
    """`users` whose paths arrive between the delays `first` and `last` [s]."""

    first: float
    last: float
    users: list[Pusch]

    def get_window_start(self) -> float:
        """The delay at which to open the FFT window, with a margin for weaker, earlier paths."""
        prefix = self.users[0].carrier.prefix
        return self.first - float(np.clip((prefix - self.last + self.first) / 2, 0, prefix / 4))


def group_by_timing(paths: dict[Pusch, tuple], users: list[Pusch]) -> list[TimingGroup]:
    """Group by the first and last delays in `paths`. Other `users` join the earliest group."""
    groups: list[TimingGroup] = []
    for user, (first, last, *_) in sorted(paths.items(), key=lambda item: item[1]):
        prefix = user.carrier.prefix
        if groups and min(last - prefix, first - prefix / 4) <= groups[-1].first:
            group = groups.pop()
            groups.append(TimingGroup(group.first, max(group.last, last), [*group.users, user]))
        else:
            groups.append(TimingGroup(first, last, [user]))
    groups[0].users.extend(user for user in users if user not in paths)
    return groups


def iterate_grid(
    grid: Grid, schedule: Schedule, progress: Callable[[float], None]
) -> Iterator[tuple[int, Slot]]:
    """Each slot with its index. Slot numbers follow from the first in which pilots are detected."""
    carrier, serial = schedule.carrier, schedule.get_serial(schedule.numbers[0]) - grid.active.start
    identified = ((index, _identify_slot(grid.read(index), schedule)) for index in grid.active)
    index, grants = next((pair for pair in identified if pair[1]), (grid.active.start, None))
    check_antenna_axis(grid.name, grid.read(index), grants, schedule, grid.is_ambiguous)
    serial = grants.serial - index if grants else serial
    frequencies = carrier.spacing * np.arange(carrier.num_subcarriers)
    for index in range(grid.length):
        y = grid.read(index)
        if grants := _identify_slot(y, schedule, serial):
            paths = {u: detection.estimate_paths(y, u, grants.sequence) for u in grants.detected}
            windows = []
            for group in group_by_timing(paths, grants.users):
                is_timed = (
                    -_MAX_EARLY * carrier.prefix <= group.first and group.last <= carrier.prefix
                )
                delay = 0.0 if is_timed else -group.get_window_start()
                windows += [
                    Window(group.users, y * np.exp(-2j * np.pi * delay * frequencies), delay)
                ]
        else:
            grants = schedule.get_scheduled(serial, index in grid.active)
            windows = [Window(list(filter(detection.can_pass_undetected, grants.users)), y)]
        if grants.users:
            yield index, Slot(grants, windows)
        serial = grants.serial + 1
        progress((index + 1) / grid.length)


def _identify_slot(
    y: np.ndarray, schedule: Schedule, serial: int | None = None
) -> SlotUsers | None:
    """Detect the slot `serial` in `y`, or else another, as in a looped waveform."""
    if serial is not None and (grants := schedule.detect_users(y, serial)).detected:
        return grants
    serials = [schedule.get_serial(number, serial) for number in schedule.numbers]
    others = (schedule.detect_users(y, other, len(serials)) for other in serials if other != serial)
    return max((g for g in others if g.detected), key=lambda g: g.evidence, default=None)


def check_antenna_axis(
    name: str, y: np.ndarray, grants: SlotUsers | None, schedule: Schedule, is_ambiguous: bool
) -> None:
    """Refuse a slot `y` [A, N, M] whose supposed antennas hold different transmissions."""
    y, numbers, cause = y[:_CHECKED_ANTENNAS], set(), ""
    for antenna in y[:, None] if len(y) > 1 else []:
        serials = [schedule.get_serial(number) for number in range(schedule.carrier.num_slots)]
        for serial in [grants.serial, *serials] if grants else serials:
            if schedule.detect_users(antenna, serial, 1e6).detected:
                numbers.add(serial % schedule.carrier.num_slots)
                break
    if len(numbers) > 1:
        cause = f"the pilots of different slots, {sorted(numbers)}"
    elif grants and is_ambiguous:
        # Antennas are as coherent on data symbols as on DMRS symbols, unless layers fill the rank.
        user = max(grants.detected, key=lambda user: user.is_data.size)
        layer_count = sum(other.layers for other in grants.users if other.overlaps(user))
        has_dmrs = ~user.is_data.all(1)
        if len(y) > layer_count and 0 < has_dmrs.sum() < len(has_dmrs):
            prbs = y[:, *user.area].reshape(len(y), len(has_dmrs), -1, 12).transpose(1, 2, 0, 3)
            prbs = prbs / (np.linalg.norm(prbs, axis=-1, keepdims=True) + 1e-300)
            gram = (prbs @ prbs.conj().swapaxes(-1, -2))[..., *np.triu_indices(len(y), 1)]
            coherence = np.mean(abs(gram) ** 2, (1, 2))  # 1/12 for independent data
            if coherence[has_dmrs].mean() > 0.5 and coherence[~has_dmrs].mean() < 0.11:
                cause = "the same DMRS, but independent data"
    if cause:
        raise ValueError(
            f"{name}: What was read as its antennas holds {cause}. Order a grid as [slot, antenna, "
            "symbol, subcarrier], with axes of length 1 too. A collection is one stream an antenna."
        )
