"""Every scheduled slot of a sample stream: those that were detected, and those around them."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

from sionna_ddsp.nr import detection
from sionna_ddsp.nr.frontend import FrontEnd
from sionna_ddsp.nr.schedule import Schedule, SlotUsers
from sionna_ddsp.nr.slots import Slot, Window, check_antenna_axis
from sionna_ddsp.nr.synchronization import Synchronizer, Timing

_SLACK = 0.25  # of a symbol, which a recording may lack at either end of a grant
_USUAL_RATES = (
    *(1.92e6 * 2**n for n in range(8)),
    *(11.52e6 * 2**n for n in range(4)),
    *(1e6 * n for n in (10, 12.5, 20, 25, 40, 50, 100)),
)


class Timeline:
    """The slots in the recording of `front`, at frequency offsets up to `max_offset` [Hz].

    Attributes:
        is_synchronized: False if no slot was found, so that the slot numbers are unknown.
    """

    def __init__(self, front: FrontEnd, schedule: Schedule, max_offset: float) -> None:
        self._samples, self._schedule, self._carrier = front.samples, schedule, schedule.carrier
        self._sync, self.is_synchronized = Synchronizer(front, schedule, max_offset), True
        self._narrow_users = set(filter(detection.can_pass_undetected, schedule.users))
        self._skipped_count = 0  # serials that a looped waveform does not contain
        self._cut_count = self._dropped_count = 0

    def iterate_slots(
        self, progress: Callable[[float], None], passes_crc: Callable[[Slot], bool]
    ) -> Iterator[tuple[int, Slot]]:
        """Each slot that the recording holds completely, with its index from the first of them."""
        samples, first_index = self._samples, None
        for slot in self._merge_slots(progress, passes_crc):
            index = slot.grants.serial - self._skipped_count
            first_index = index if first_index is None else first_index
            yield index - first_index, slot
        symbol_count = min(len(user.is_data) for user in self._schedule.users)
        length = self._carrier.period * samples.rate
        if first_index is None and (
            self._cut_count or samples.length < (symbol_count - _SLACK) * length
        ):
            self._check_rate()
            raise ValueError(
                f"{samples.name}: It is truncated: its {samples.length} samples hold only a part "
                f"of a grant, which takes {round(symbol_count * length)} at {samples.rate:.10g} "
                "Hz. Record for longer, or correct the sample rate."
            )
        for count, message in [
            (self._cut_count, "holds only a part of {} slot(s), left out"),
            (len(samples.segments) - 1, "has {} gap(s) by core:global_index; slots there left out"),
            (self._dropped_count, "lacks samples at {} point(s); slots there count as lost"),
        ]:
            if count:
                warnings.warn(f"{samples.name} {message.format(count)}.", stacklevel=3)

    def _merge_slots(
        self, progress: Callable[[float], None], passes_crc: Callable[[Slot], bool]
    ) -> Iterator[Slot]:
        samples, previous = self._samples, None
        for slot, timing in self._sync.detect_slots(progress):
            if not previous and samples.is_ambiguous:
                y = slot.windows[0].y
                check_antenna_axis(samples.name, y, slot.grants, self._schedule, True)
            yield from self._fill(previous, timing, needs_test=not previous)
            previous = timing
            if self._is_complete(slot.grants, timing):
                yield slot
            else:
                self._cut_count += 1
        if not previous:
            self._check_rate()
            for slot, timing in self._sync.unconfirmed:
                if self._narrow_users.intersection(slot.grants.users) and passes_crc(slot):
                    yield from self._fill(None, timing, needs_test=True)
                    yield slot
                    yield from self._fill(timing, None, needs_test=True)
                    return
            # Count the slots as if the transmission began with that of the first grant.
            serial = self._schedule.get_serial(self._schedule.numbers[0])
            previous = self._sync.advance(Timing(samples.active.start / samples.rate, serial), -1)
            self.is_synchronized, self._narrow_users = False, set()
        yield from self._fill(previous, None, needs_test=False)

    def _fill(
        self, previous: Timing | None, following: Timing | None, needs_test: bool
    ) -> Iterator[Slot]:
        """The scheduled slots between two detected ones. `None` stands for the recording's end."""
        samples, period = self._samples, self._sync.period
        anchor, step, absent = previous or following, period, range(0)
        assert anchor is not None
        first = previous.serial + 1 if previous else -math.inf
        stop = following.serial if following else math.inf
        if previous and following:
            step = (following.start - previous.start) / (following.serial - previous.serial)
            absent = self._find_absent_serials(previous, following)
        for segment in samples.segments:
            low, high = (
                (n / samples.rate - anchor.start) / step for n in (segment.start, segment.stop)
            )
            first = max(first, anchor.serial + math.floor(low))
            for serial in range(int(first), int(min(stop, anchor.serial + math.ceil(high)))):
                first, count = serial + 1, serial - anchor.serial
                timing = self._sync.advance(anchor, count)
                timing = timing._replace(start=timing.start + count * (step - period))
                middle = round((timing.start + step / 2) * samples.rate)
                is_active = middle in samples.active and serial not in absent
                grants = self._schedule.get_scheduled(serial, is_active)
                self._skipped_count += serial in absent and not grants.users
                if self._is_complete(grants, timing):
                    yield self._read_undetected(grants, timing, needs_test)

    def _find_absent_serials(self, previous: Timing, following: Timing) -> range:
        """The serials between two slots that a looped waveform skips when it restarts."""
        elapsed = (following.start - previous.start) / self._sync.period
        missing = following.serial - previous.serial - elapsed  # in slots
        count, number = (
            max(math.floor(elapsed - 0.9), 0),
            following.serial % self._carrier.num_slots,
        )
        if missing > 1.1 and (number <= count or missing >= self._carrier.num_slots / 2):
            leading = min(count, number)  # undetected slots of the new pass
            return range(previous.serial + 1 + count - leading, following.serial - leading)
        self._dropped_count += missing * self._sync.period > self._carrier.prefix * max(elapsed, 1)
        return range(0)

    def _read_undetected(self, grants: SlotUsers, timing: Timing, needs_test: bool) -> Slot:
        """A slot that the search missed. Only blocks that may still pass reach a receiver."""
        users = [user for user in grants.users if user in self._narrow_users]
        if not users and not needs_test:
            return Slot(grants, [])
        stretch = self._sync.read(timing.start)
        if needs_test and (result := self._sync.track(stretch, timing)):
            return result[0]
        window = Window(users, self._sync.demodulate(stretch, timing))
        return Slot(grants, [window], timing.start, timing.offset)

    def _is_complete(self, grants: SlotUsers, timing: Timing) -> bool:
        """Whether the slot has grants, and one segment of the recording holds all their symbols."""
        if not (users := grants.detected or grants.users):
            return False
        carrier, rate = self._carrier, self._samples.rate
        starts = timing.start + carrier.starts(grants.sequence.number)
        first = starts[min(u.grant.symbols.start for u in users)] + _SLACK / carrier.spacing
        last = starts[max(u.grant.symbols.stop for u in users) - 1] + (1 - _SLACK) / carrier.spacing
        return any(s.start < first * rate and last * rate < s.stop for s in self._samples.segments)

    def _check_rate(self) -> None:
        """Refuse the sample rate if the loudest interval has the pilots at another."""
        sync, samples = copy.copy(self._sync), self._samples
        for rate in dict.fromkeys([samples.rate * 2, samples.rate / 2, *_USUAL_RATES]):
            if rate != samples.rate and self._carrier.bandwidth <= rate <= 8 * samples.rate:
                sync.front = FrontEnd(
                    replace(samples, rate=rate), self._carrier, sync.front.shift, 0
                )
                time = samples.loudest / rate + sync.period / 2
                result = sync.search(sync.read(time), time)
                if result and result[0].grants.evidence > 2 * detection.get_threshold(sync.trials):
                    raise ValueError(
                        f"{samples.name}: Its sample rate is given as {samples.rate:.10g} Hz, but "
                        f"the DMRS is found at {rate:.10g} Hz. Correct core:sample_rate, or give "
                        "--sample-rate."
                    )
