"""Finds the slots of a sample stream: by tracking from the previous slot, or by a search."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from sionna_ddsp.nr import detection
from sionna_ddsp.nr.detection import HOPS
from sionna_ddsp.nr.frontend import FrontEnd, Stretch
from sionna_ddsp.nr.pusch import Pusch
from sionna_ddsp.nr.schedule import Schedule, SlotUsers
from sionna_ddsp.nr.slots import Slot, Window, group_by_timing

_FORGETTING_FACTOR = 0.9  # the weight of earlier slots in the frequency offset
_POOLED_SLOTS = 8  # on either side of a slot that a search finds, for its frequency offset
_MIN_SCORE = 4.8  # of the correlator, for a candidate; noise exceeds it about once in each slot
_MAX_CANDIDATES = 4
_SHIFTS = (0, -0.5, 0.5, -0.25, 0.25, -0.75, 0.75)  # of a user's FFT window, in symbols
_MIN_SHIFT_GAIN = 1.25  # in pilot power; a window that is a quarter symbol off loses more


class Timing(NamedTuple):
    """The `start` [s] of a slot's FFT windows, and the frequency `offset` [Hz] with its phasor."""

    start: float
    serial: int
    offset: float = 0.0
    prefix_correlation: complex = 0j


class Synchronizer:
    """Detects slots in the recording of `front`, at frequency offsets up to `max_offset` [Hz]."""

    def __init__(self, front: FrontEnd, schedule: Schedule, max_offset: float) -> None:
        self.front, self._schedule, self._carrier = front, schedule, schedule.carrier
        count = max(math.ceil(4 * max_offset / self._carrier.spacing - 1e-6), 1)
        self._offsets = self._carrier.spacing / 2 * (np.arange(count) - (count - 1) / 2)
        self._probes = schedule.list_probes()
        self._correlator = detection.Correlator(self._probes)
        self.period = 10e-3 / self._carrier.num_slots
        self.trials = self.period * self._carrier.bandwidth * count * len(self._probes)
        #: The best candidates below the threshold, which only a CRC can confirm.
        self.unconfirmed: list[tuple[Slot, Timing]] = []

    def detect_slots(self, progress: Callable[[float], None]) -> Iterator[tuple[Slot, Timing]]:
        """Each slot in which pilots are detected, in order."""
        samples, previous, expected = self.front.samples, None, None
        for segment in samples.segments:
            time = segment.start / samples.rate
            if previous:
                count = max(math.floor((time - previous.start) / self.period), 1)
                time = (expected := self.advance(previous, count)).start
            while time - self.period < segment.stop / samples.rate:
                stretch = self.read(time)
                result = expected and self.track(stretch, expected)
                if not result and (result := self.search(stretch, time, previous)):
                    result = self.track(stretch, self._pool_offset(*result)) or result
                if result:
                    yield result
                    previous = expected = result[1]
                expected = expected and self.advance(expected, 1)
                time = expected.start if expected else time + self.period
                progress(min(max(time * samples.rate / samples.length, 0), 1))

    def advance(self, timing: Timing, count: int) -> Timing:
        """The timing of the slot that is `count` slots later."""
        first, last = (self._carrier.get_slot_start(timing.serial + n) for n in (0, count))
        return timing._replace(start=timing.start + (last - first), serial=timing.serial + count)

    def read(self, time: float) -> Stretch:
        """All samples that `track` and `search` may use around `time`."""
        margin = self.period + 5 * self._carrier.period
        return self.front.stretch(time - margin, time + margin)

    def demodulate(self, stretch: Stretch, timing: Timing, delay: float = 0.0) -> np.ndarray:
        """The slot [A, N, M] at `timing`, with its FFT windows `delay` seconds later."""
        number = timing.serial % self._carrier.num_slots
        return self.front.grid(stretch, timing.start + delay, number, timing.offset)

    def track(self, stretch: Stretch, timing: Timing) -> tuple[Slot, Timing] | None:
        """The slot at about the expected `timing`, if its pilots are there."""
        grants = self._schedule.detect_users(self.demodulate(stretch, timing), timing.serial)
        result = self._refine(stretch, timing, grants) if grants.detected else None
        return result if result and result[0].grants.detected else None

    def search(
        self, stretch: Stretch, time: float, previous: Timing | None = None
    ) -> tuple[Slot, Timing] | None:
        """The most likely slot that starts within one slot length before a symbol after `time`.

        The interval lies before `time`, because dropped samples make the next slot start early.
        """
        results = []
        for timing, users in self._list_candidates(stretch, time, previous):
            grants = self._schedule.detect_users(self.demodulate(stretch, timing), timing.serial)
            # At this coarse timing, the few pilots of one or two PRBs miss any threshold.
            if not grants.detected and users[0].is_data.shape[1] > 24:
                continue
            grants = grants._replace(detected=grants.detected or users)
            timing = self._resolve_aliases(stretch, timing, grants)
            _, timing = result = self._refine(stretch, timing, grants)
            if previous:  # samples inserted between its DMRS symbols make a slot appear twice
                is_repeat = (timing.serial - previous.serial) % self._carrier.num_slots == 0
                symbol_count = len(users[0].is_data) if is_repeat else 1
                if timing.start - previous.start < (symbol_count - 0.5) * self._carrier.period:
                    continue
            results.append(result)
        best = max(results, key=_get_evidence, default=None)
        if best and _get_evidence(best) > detection.get_threshold(self.trials):
            return best
        ranked = sorted(self.unconfirmed + results, key=_get_evidence, reverse=True)
        self.unconfirmed = ranked[:_MAX_CANDIDATES]
        return None

    def _pool_offset(self, slot: Slot, timing: Timing) -> Timing:
        """Add the prefixes of the scheduled slots nearby: one weak slot errs by kilohertz."""
        correlation = 0j
        for count in {*range(-_POOLED_SLOTS, _POOLED_SLOTS + 1)} - {0}:
            if users := self._schedule.get_scheduled(timing.serial + count).users:
                other = self.advance(timing._replace(start=slot.start or 0.0), count)
                correlation += self._correlate_prefixes(self.read(other.start), other, users).sum()
        return timing._replace(prefix_correlation=correlation)

    def _correlate_prefixes(
        self, stretch: Stretch, arrival: Timing, users: list[Pusch]
    ) -> np.ndarray:
        mask = np.zeros((self._carrier.num_symbols, self._carrier.num_subcarriers))
        for user in users:
            mask[user.area] = 1
        times = arrival.start + self._carrier.starts(arrival.serial)
        return self.front.correlate_prefixes(stretch, times, arrival.offset, mask)

    def _list_candidates(
        self, stretch: Stretch, time: float, previous: Timing | None
    ) -> Iterator[tuple[Timing, list[Pusch]]]:
        """The highest peaks of the correlator in the interval of `search`."""
        carrier = self._carrier
        # A symbol more on either side shows whether a peak is an alias of a higher one there.
        count = HOPS * (carrier.num_symbols + 2) + 1
        hops = np.arange(count + HOPS * (carrier.num_symbols - 1))
        times = time - self.period + carrier.prefix + carrier.period / HOPS * hops
        spectra = (self.front.spectra(stretch, times, o, rough=True) for o in self._offsets)
        results = [self._correlator.correlate(y, count) for y in spectra]
        scores, delays = np.array(results).swapaxes(0, 1)
        best = scores.max((0, 1))
        peaks = np.where(best >= maximum_filter1d(best, 2 * HOPS + 1), best, 0)[HOPS:-HOPS]
        for window in HOPS + np.argsort(-peaks)[: min(_MAX_CANDIDATES, sum(peaks > _MIN_SCORE))]:
            offset, probe = np.unravel_index(scores[..., window].argmax(), scores.shape[:2])
            users, sequence = self._probes[probe]
            start = times[window] + delays[offset, probe, window] / carrier.spacing
            start -= carrier.starts(sequence.number)[0]
            first_serial = None
            if previous:  # the serial that is nearest to the elapsed time
                elapsed = round((start - previous.start) / self.period)
                first_serial = previous.serial + max(elapsed - carrier.num_slots // 2, 1)
            serial = self._schedule.get_serial(sequence.number, first_serial)
            yield Timing(start, serial, float(self._offsets[offset])), users

    def _resolve_aliases(self, stretch: Stretch, timing: Timing, grants: SlotUsers) -> Timing:
        """The neighbour of `timing` in time and frequency that has the most pilot power.

        DMRS on every second subcarrier repeats after half a symbol. Next to silence, such a half
        correlates as well as the whole, even at the wrong frequency, but it is weaker.
        """

        def measure_power(timing: Timing) -> float:
            y = self.demodulate(stretch, timing)
            return sum(detection.estimate_paths(y, u, grants.sequence)[2] for u in grants.detected)

        starts = timing.start + np.array(_SHIFTS[:3]) / self._carrier.spacing
        timing = max((timing._replace(start=start) for start in starts), key=measure_power)
        offsets = self._offsets[abs(self._offsets - timing.offset) < 1.1 * self._carrier.spacing]
        return max((timing._replace(offset=offset) for offset in offsets), key=measure_power)

    def _estimate_arrivals(
        self, stretch: Stretch, timing: Timing, grants: SlotUsers
    ) -> dict[Pusch, tuple]:
        """The delays of each user's first and last path, from the FFT window that suits it best.

        Users may lack timing advance, and after dropped samples `timing` may be an alias.
        """
        spacing, users = self._carrier.spacing, self._schedule.get_candidates(timing.serial)
        users = list(dict.fromkeys(grants.detected + users))
        get_grid = functools.cache(lambda shift: self.demodulate(stretch, timing, shift / spacing))
        get_paths = functools.cache(
            lambda user, shift: detection.estimate_paths(get_grid(shift), user, grants.sequence)
        )
        arrivals = {}
        for user in users:
            aliases = list(filter(user.shares_comb, users))
            shifts: tuple = _SHIFTS[:5] if user in grants.detected else _SHIFTS
            layer_count = sum(other.layers for other in users if other.overlaps(user))
            if user in grants.detected and user.has_uniform_comb and layer_count == 1:
                shifts = _SHIFTS[:3]  # at a quarter symbol may be a port that has no grant here
            powers = [sum(get_paths(other, shift)[2] for other in aliases) for shift in shifts]
            shift = shifts[np.argmax([_MIN_SHIFT_GAIN * powers[0], *powers[1:]])]
            threshold = detection.get_threshold(len(shifts) * len(users))
            if (
                shift
                and detection.compute_evidence(get_grid(shift), user, grants.sequence) > threshold
            ):
                arrivals[user] = tuple(np.add(get_paths(user, shift)[:2], shift / spacing))
            elif user in grants.detected:
                arrivals[user] = get_paths(user, 0)[:2]
        return arrivals

    def _refine(self, stretch: Stretch, timing: Timing, grants: SlotUsers) -> tuple[Slot, Timing]:
        """Time the FFTs so that the prefix covers each user's paths, and remove the offset."""
        carrier = self._carrier
        groups = group_by_timing(
            arrivals := self._estimate_arrivals(stretch, timing, grants), grants.users
        )
        parts = []
        for group in groups:
            arrival = timing._replace(start=timing.start + group.first)
            users = [user for user in group.users if user in arrivals]
            parts.append(self._correlate_prefixes(stretch, arrival, users))
        correlation = _update_correlation(timing.prefix_correlation, np.concatenate(parts))
        error = np.angle(correlation * np.exp(-2j * np.pi * timing.offset / carrier.spacing))
        offset = timing.offset + error / (2 * np.pi) * carrier.spacing
        timing = timing._replace(offset=offset, prefix_correlation=correlation)
        delays, first = [group.get_window_start() for group in groups], groups[0].first
        windows = [
            Window(group.users, self.demodulate(stretch, timing, delay), first - delay)
            for group, delay in zip(groups, delays, strict=True)
        ]
        grids = {user: window.y for window in windows for user in window.users}
        grants = self._schedule.detect_users(windows[0].y, timing.serial, grids=grids)
        windows[0].users.extend(user for user in grants.users if user not in grids)
        slot = Slot(grants, windows, timing.start + first, offset)
        return slot, timing._replace(start=timing.start + delays[0])


def _update_correlation(previous: complex, products: np.ndarray) -> complex:
    """Add a slot's prefix `products`. A significantly different angle is another user's offset."""
    total = complex(products.sum())
    deviation = np.linalg.norm((products * np.sign(total).conj()).imag) / (abs(total) or 1)  # [rad]
    differs = deviation < 0.2 and abs(np.angle(total * previous.conjugate())) > 4 * deviation
    return total if total and differs else total + _FORGETTING_FACTOR * previous


def _get_evidence(result: tuple[Slot, Timing]) -> float:
    return result[0].grants.evidence
