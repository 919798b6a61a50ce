"""Makes a folder a scenario's, and finds what it lacks."""

import math
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from sionna_ddsp.settings import keys
from sionna_ddsp.study import best, parts, plan, provenance, reuse, store
from sionna_ddsp.study.jobs import Choice, Job, Measurement
from sionna_ddsp.study.ledger import Ledger
from sionna_ddsp.study.manifest import FORMAT, Manifest, batches_key
from sionna_ddsp.study.rows import SCHEME
from sionna_ddsp.study.scenario import Scenario
from sionna_ddsp.study.search import Search
from sionna_ddsp.study.tally import Tally


class Work:
    """One run of a scenario in a folder that this process holds. See `run` for the arguments.

    Attributes:
        jobs: What is missing.
        parts: The user's parts.
    """

    def __init__(
        self,
        scenario: Scenario,
        points: list[plan.Point] | None,
        folder: Path,
        stored: Manifest | None,
        rerun: Container[str],
        mix_versions: bool,
    ) -> None:
        inherited = reuse.inherited(folder, stored, scenario)
        given = sorted(scenario.model_fields_set & keys.KEYS.keys())
        self._folder, self._scenario = folder, scenario.model_copy(update=inherited)
        points = points or plan.points(self._scenario, stored)
        anew = {point.key for point in points if point.choice.title in rerun}
        self.parts = _survey(points, stored)
        asked = [point.with_parts(self.parts.records) for point in points]
        earlier = {entry["key"]: entry for entry in stored["points"]} if stored else {}
        states = [self._choose(point, earlier.get(point.key), point.key in anew) for point in asked]
        points = [state.point if isinstance(state, Choice) else state for state in states]

        manifest: Manifest = self._describe(points, stored) | {"given": given}
        self._manifest = manifest = reuse.adopt(folder, stored, manifest) if stored else manifest
        ledger = Ledger(folder, manifest, without=anew)
        jobs = (
            state if isinstance(state, Choice) else Measurement(folder, state, count)
            for state, count in zip(states, ledger.counts, strict=True)
        )
        self.jobs: list[Job] = [job for job in jobs if not job.finished]
        self._anew, self._mix_versions = anew, mix_versions
        foreign = reuse.check_code(folder, ledger.computed_by, not self.jobs, mix_versions)

        # Nothing above has changed the folder, and nothing below refuses.
        if stored:
            self._keep_record(stored, inherited, as_it_is=foreign and not self.jobs)
            held = {entry["key"] for entry in reuse.with_batches(folder, stored)} - anew
            self.parts.announce_changes(parts.gather(p for p in points if p.key in held))
        for point in (point for point in asked if point.key in anew):
            last = batches_key(earlier.get(point.key, point.record()))
            for key in (last, point.batches, point.trials):
                store.discard(folder, key)
        store.write_manifest(folder, manifest)

    @property
    def exact(self) -> bool:
        """Whether it is known how many frames will be run."""
        tallies = [getattr(job, "tally", None) for job in self.jobs]
        return all(isinstance(t, Tally) and t.sure_frames == t.stop["frames"] for t in tallies)

    def frames_left(self, job: Job) -> int:
        """The most frames that a job may still need, with those that follow a choice."""
        return job.frames_left + (self._sure_frames(job.point) if isinstance(job, Choice) else 0)

    def measure(self, point: plan.Point) -> Measurement:
        """Record the choice of a point's values, and go on to its results."""
        entry = next(entry for entry in self._manifest["points"] if entry["key"] == point.key)
        if point.key in self._anew:
            store.discard(self._folder, point.batches)
        ledger = Ledger(self._folder, self._manifest | {"points": [entry | point.record()]})
        if not self._mix_versions:  # an earlier choice of the same values may have left batches
            reuse.check_code(self._folder, ledger.computed_by, finished=False, mix=False)
        entry |= point.record()
        store.write_manifest(self._folder, self._manifest)
        return Measurement(self._folder, point, ledger.counts[0])

    def close(self) -> None:
        """End the run, finished or not."""
        if self.jobs and self.parts.note_use():
            store.write_manifest(self._folder, self._manifest)

    def _keep_record(self, stored: Manifest, inherited: dict[str, Any], as_it_is: bool) -> None:
        """Stay silent on keys that the batches' code lacked, as today's defaults may differ."""
        record = self._manifest["scenario"]
        for key in {*inherited, *(record.keys() - stored["scenario"].keys() if as_it_is else ())}:
            del record[key]
        if inherited:
            shown = " and ".join(f"{key} = {value!r}" for key, (value,) in inherited.items())
            warnings.warn(
                f"{self._folder} keeps {shown}, with which it was computed.", stacklevel=4
            )

    def _choose(
        self, point: plan.Point, earlier: dict[str, Any] | None, anew: bool
    ) -> plan.Point | Choice:
        """The point with its best values, or else the trials that it needs for them."""
        if not point.open_keys:
            return point
        frames = best.trial_frames(point.open_keys, bool(point.target), self._sure_frames(point))
        made = None if anew or not earlier else earlier.get("choice")
        # A part that has changed, or an edited record, gives other batches.
        same = made and point.batches_with(made["values"]) == batches_key(earlier or {})
        if made and same and made["frames"] >= frames:
            return point.with_values(made["values"], made["frames"])
        choice = Choice(self._folder, point, frames, anew)
        return choice.chosen or choice

    def _sure_frames(self, point: plan.Point) -> int:
        """The frames that a point runs whatever they show, in whole batches."""
        stop = self._scenario.stop_for(point.choice)
        count = Search(stop, point.target, 0) if point.target else Tally(stop, coded=True)
        return math.ceil(count.sure_frames / point.batch_size) * point.batch_size

    def _describe(self, points: list[plan.Point], stored: Manifest | None) -> Manifest:
        return {
            "format": FORMAT,
            "versions": provenance.current(),
            "scenario": plan.record(self._scenario, stored),
            "parts": self.parts.records,
            "swept": [SCHEME] * bool(self._scenario.scheme)
            + [keys.column(key) for key in plan.swept(self._scenario)],
            "points": [point.record() for point in points],
        }


def _survey(points: list[plan.Point], stored: Manifest | None) -> parts.Parts:
    records = dict(stored["parts"]) if stored else {}
    labels = {p["key"]: p["columns"]["receiver"] for p in stored["points"]} if stored else {}
    for point in points:  # A relabelled receiver keeps its keys.
        if record := records.get(f"receiver {labels.get(point.key)!r}"):
            records.setdefault(f"receiver {point.choice.title!r}", record)
    survey = parts.Parts(parts.gather(points), records)
    if stored and stored["format"] < 3:
        # Their batches are named by their keys alone, for as long as the part stays as it is now.
        older = {entry["key"] for entry in stored["points"]}
        for point in (point for point in points if point.key in older):
            for name in parts.of(point.settings, point.choice):
                survey.records[name]["digest"] = ""
    return survey
