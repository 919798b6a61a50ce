"""Which grants are scheduled in a slot, and whose pilots it contains."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sionna_ddsp.nr import detection
from sionna_ddsp.nr.pusch import Pusch, Sequence

_SEARCHED_BANDS = 8  # the widest of each slot


class SlotUsers(NamedTuple):
    """The result of pilot detection in one slot.

    Attributes:
        serial: The slot number, counted on across frames.
        sequence: The pilots that fit best.
        users: The grants that get a row.
        detected: The grants whose pilots were detected.
        evidence: The largest `detection.compute_evidence` among the grants.
    """

    serial: int
    sequence: Sequence
    users: list[Pusch]
    detected: list[Pusch]
    evidence: float = -np.inf


class Schedule:
    """The grants of a file, by slot. If all name one slot, they may recur in any other."""

    def __init__(self, users: list[Pusch]) -> None:
        self.users, self.carrier = users, users[0].carrier
        self._by_number: dict[int, list[Pusch]] = defaultdict(list)
        for user in users:
            for number in sorted(user.grant.slots):
                self._by_number[number].append(user)
        self.numbers = list(self._by_number)
        self.may_recur = len(self.numbers) == 1 and all(u.grant.frame is None for u in users)

    def get_serial(self, number: int, first: int | None = None) -> int:
        """The first slot with this `number` from the serial `first` on, or in the first frame."""
        first = self.carrier.frame_number * self.carrier.num_slots if first is None else first
        return first + (number - first) % self.carrier.num_slots

    def get_scheduled(self, serial: int, is_active: bool = True) -> SlotUsers:
        """The grants that name a slot. ``"all"`` names it only if the transmission `is_active`."""
        frame, number = divmod(serial, self.carrier.num_slots)
        users = [
            u for u in self._by_number.get(number, []) if u.grant.frame in (None, frame % 1024)
        ]
        if not is_active:
            count = self.carrier.num_slots
            users = [u for u in users if u.grant.frame is not None or len(u.grant.slots) < count]
        return SlotUsers(serial, Sequence(number), users, [])

    def get_candidates(self, serial: int) -> list[Pusch]:
        """The grants that may be present in a slot."""
        return self.users if self.may_recur else self.get_scheduled(serial).users

    def detect_users(
        self, y: np.ndarray, serial: int, trials: float = 1, grids: Mapping | None = None
    ) -> SlotUsers:
        """Test a slot `y` [A, N, M] for pilots, as one of `trials` tests.

        `grids` maps users with an FFT window of their own to the grid that replaces `y`.
        """
        scheduled, users, grids = (
            self.get_scheduled(serial),
            self.get_candidates(serial),
            grids or {},
        )
        options = [
            (s, np.array([detection.compute_evidence(grids.get(u, y), u, s) for u in users]))
            for s in _list_sequences(users, scheduled.sequence.number)
        ]
        threshold = detection.get_threshold(trials * len(options) * max(len(users), 1))
        sequence, evidence = max(options, key=lambda option: option[1][option[1] > threshold].sum())
        detected = [user for user, value in zip(users, evidence, strict=True) if value > threshold]
        users = scheduled.users or detected
        return SlotUsers(serial, sequence, users, detected, evidence.max(initial=-np.inf))

    def list_probes(self) -> list[detection.Probe]:
        """What a search correlates with: in each slot, the grants with the same subcarriers."""
        probes = []
        for number in self.numbers:
            bands: dict[tuple[int, int], list[Pusch]] = defaultdict(list)
            for user in self._by_number[number]:
                band = user.grant.subcarriers
                group = bands[band.start - band.stop, band.start]
                if not any(user.collides(other) for other in group):
                    group.append(user)
            for _, users in sorted(bands.items())[:_SEARCHED_BANDS]:
                probes += [(users, sequence) for sequence in _list_sequences(users, number)]
        return probes


def _list_sequences(users: list[Pusch], number: int) -> list[Sequence]:
    """The standard's pilots, and Sionna's where they differ."""
    differ = any(u.grant.keys.get("n_start_bwp") and not u.grant.pilot_share for u in users)
    return [Sequence(number, as_sionna) for as_sionna in (False, True)[: 1 + differ]]
