"""What a run has left to do: the batches of a point, and before those the trials of a choice."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sionna_ddsp.study import best, plan, provenance, relay, store
from sionna_ddsp.study.search import Search
from sionna_ddsp.study.tally import Tally


class Measurement:
    """The batches of a point's results.

    Attributes:
        running: The indices of the batches that are under way.
    """

    def __init__(self, folder: Path, point: plan.Point, tally: Tally | Search) -> None:
        self._folder, self.point, self.tally = folder, point, tally
        self.running: set[int] = set()

    @property
    def finished(self) -> bool:
        return bool(self.tally.stopped_by)

    @property
    def frames_left(self) -> int:
        return self.tally.frames_left

    def next_batch(self, ahead: bool) -> int | None:
        """The first batch that nobody has: if it is sure to count or, with `ahead`, if it may."""
        index = self.tally.batches
        while index in self.running or index in self.tally.early:
            index += 1
        wanted = self.tally.wants(index, self.point.batch_size, ahead)
        return index if wanted and not self.finished else None

    def batch(self, index: int, seed: int) -> tuple[plan.Point, int]:
        """The link and the SNR of a batch, and its seed."""
        snr_db = self.tally.snr_db(index) if isinstance(self.tally, Search) else self.point.snr_db
        return replace(self.point, snr_db=snr_db), plan.batch_seed(seed, index)

    def add(self, index: int, batch: store.Batch) -> None:
        """Store and count a batch."""
        counts = {name: value for name, value in batch.items() if name != "information"}
        store.append(self._folder, self.point.batches, index, counts)
        self.tally.add(index, counts)


class _UntriedError(Exception):
    """The choice needs a trial that is not stored."""


class Choice:
    """The trials of a point with `best`. It has the members of a `Measurement`.

    Args:
        folder: The study's.
        point: Its values are yet to be chosen.
        frames: Of each trial.
        anew: Whether to ignore the stored trials.

    Attributes:
        chosen: The point with its best values, once they are known.
    """

    def __init__(self, folder: Path, point: plan.Point, frames: int, anew: bool) -> None:
        self._folder, self.point, self._frames = folder, point, frames
        self._size = min(point.batch_size, frames)
        self._indices = range(frames // self._size)
        self._batches: dict[str, dict[int, store.Batch]] = {}
        for batch in () if anew else store.read_batches(folder, point.trials):
            if not provenance.change(batch["versions"], provenance.current()):
                self._batches.setdefault(batch["trial"], {})[batch["batch"]] = batch
        self.running: set[int] = set()
        self.chosen: plan.Point | None = None
        self.frames_left = frames * best.most_trials(point.open_keys, bool(point.target))
        self._advance()

    @property
    def finished(self) -> bool:
        return self.chosen is not None

    def next_batch(self, ahead: bool) -> int | None:
        taken = self.running | self._batches[self._name].keys()
        return next((index for index in self._indices if index not in taken), None)

    def batch(self, index: int, seed: int) -> tuple[plan.Point, int]:
        return self._trial, plan.batch_seed(seed, index, trial=True)

    def add(self, index: int, batch: store.Batch) -> None:
        store.append(self._folder, self.point.trials, index, {"trial": self._name, **batch})
        self._batches[self._name][index] = batch
        self.frames_left -= self._size
        if not self.running:
            self._advance()

    def _advance(self) -> None:
        """Choose from the start, up to the first trial that is missing."""
        point = self.point
        chooser = best.Chooser(point.open_keys, point.settings, point.choice, self._outcome)
        try:
            values = chooser.choose(point.snr_db, bool(point.target))
        except _UntriedError:
            return
        self.chosen, self.frames_left = point.with_values(values, self._frames), 0

    def _outcome(self, values: dict[str, Any], snr_db: float) -> best.Outcome:
        self._trial = replace(self.point.with_values(values), snr_db=snr_db, batch_size=self._size)
        shown = values | {"snr": snr_db, "frames": self._size}
        self._name = " ".join(f"{key}={value:g}" for key, value in shown.items())
        batches = self._batches.setdefault(self._name, {})
        if not batches.keys() >= set(self._indices):
            raise _UntriedError
        return best.Outcome.of([batches[index] for index in self._indices], self._trial.settings)


def as_trial(call: Callable[[], Any]) -> Any:
    """Run a trial's batch. Its warnings may be about values that will not be chosen."""
    result, notes = relay.recorded(call)
    for message, category in notes:
        warnings.warn(f"While trying values for best: {message}", category, stacklevel=1)
    return result


Job = Measurement | Choice
