"""Runs the batches that a study's folder still lacks."""

from __future__ import annotations

import os
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from sionna_ddsp import backend
from sionna_ddsp.link import comparison
from sionna_ddsp.settings import names
from sionna_ddsp.study import parts, plan, pool, provenance, repeat, report, startup, store
from sionna_ddsp.study.jobs import Choice, Job, as_trial
from sionna_ddsp.study.progress import Meter
from sionna_ddsp.study.results import Results, write_rows
from sionna_ddsp.study.rows import SCHEME
from sionna_ddsp.study.scenario import Scenario
from sionna_ddsp.study.tally import FIELDS
from sionna_ddsp.study.work import Work

_LINKS_OF_A_CHOICE = {"pdr": 0, "power_fraction": 0, "dmrs_symbols": 4, "mcs": 29}
# A worker may have several threads, but a process has one stderr and one random state.
_ONE_AT_A_TIME = threading.Lock()


def run(
    scenario: Scenario | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
    mix_versions: bool = False,
    rerun: str | Iterable[str] = (),
) -> Results:
    """Run a study, or what is missing of it in `out`, and write results.csv and report.md there.

    A scenario with a `target_bler` also gives `out/required_snr.csv`.

    Args:
        scenario: A `Scenario`, or the path of a scenario file or of a study's study.json.
        out: The study's folder.
        workers: Start this many processes on this machine.
        scheduler: Join the Dask cluster at this address.
        overwrite: Delete the results in `out` first.
        progress: Show the progress and the time left on stderr.
        mix_versions: Add batches even beside those of another release, or of edited code.
        rerun: Labels of receivers whose rows are deleted and simulated again. The others stay.

    Raises:
        ValueError: If `out` holds a different scenario, or an unfinished study that other code
            computed, or if another process works in it.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(Path(scenario))
    pool.check(workers, scheduler)
    if overwrite and (rerun or mix_versions):
        raise ValueError(
            f"{'rerun' if rerun else 'mix_versions'} keeps stored rows, and overwrite deletes them "
            "all. Give only one of the two."
        )
    folder = Path(out)
    # Without stored batches to honour, a scenario that cannot run is refused before any change.
    points = None if (folder / store.MANIFEST).exists() and not overwrite else plan.points(scenario)
    parts.gather(points or ())
    labels = [choice.title for choice in scenario.receivers]
    again = [rerun] if isinstance(rerun, str) else rerun
    again = [name if name in labels else names.lookup("receiver", name, labels) for name in again]
    with store.claim(folder, overwrite) as stored:
        work = Work(scenario, points, folder, stored, again, mix_versions)
        try:
            if work.jobs:
                renew = _needs_renewal(work)
                with pool.open_pool(workers, scheduler, renew, work.parts) as computers:
                    _complete(work, scenario.seed, computers, progress)
        except BaseException:
            # What is finished should be seen, but a full disk must not hide the first error.
            with suppress(OSError):
                work.close()
                _publish(folder)
            raise
        work.close()
        results = _publish(folder)
    _warn_of_limits(results)
    return results


def load_scenario(file: Path) -> Scenario:
    """The scenario of a TOML file, or the one that a study's manifest records."""
    if file.name != store.MANIFEST:
        return Scenario.from_file(file)
    return Scenario(**repeat.recover_keys(store.read_manifest(file.parent)))


def _needs_renewal(work: Work) -> bool:
    """Whether compiled links would fill the memory: TensorFlow never frees one."""
    links = {job.point.turn: job.point.open_keys for job in work.jobs}
    count = sum(1 + sum(_LINKS_OF_A_CHOICE[key] for key in keys) for keys in links.values())
    return count > pool.LINKS_PER_PROCESS and backend.framework() == "tensorflow"


def _complete(work: Work, seed: int, computers: pool.Pool, show: bool) -> None:
    left: Counter[str] = Counter()
    for job in work.jobs:
        left[job.point.choice.title] += work.frames_left(job)
    waiting = deque(sorted(work.jobs, key=lambda job: job.point.turn))
    running, run_id = 0, uuid.uuid4().hex
    with Meter(left, {job.point.turn for job in work.jobs}, work.exact, show) as meter:
        while waiting:
            for _ in range(computers.slots() - running):
                # Run ahead of a stopping rule only when a worker would idle otherwise.
                found = _pick(waiting, ahead=False) or _pick(waiting, ahead=True)
                if found is None:
                    break
                job, index = found
                job.running.add(index)
                point, batch_seed = job.batch(index, seed)
                call = partial(_compute, startup.simulate, point, batch_seed, run_id)
                call = partial(as_trial, call) if isinstance(job, Choice) else call
                computers.submit(found, call, point.turn)
                running += 1
            (job, index), (batch, seconds) = computers.take()
            running -= 1
            job.running.remove(index)
            point, before, ended = job.point, work.frames_left(job), job.finished
            work.parts.check_files(parts.of(point.settings, point.choice))
            job.add(index, batch)
            if isinstance(job, Choice) and job.chosen:
                place = waiting.index(job)
                job = waiting[place] = work.measure(job.chosen)
            settled = before - work.frames_left(job)
            meter.advance(point.choice.title, point.turn, settled, len(batch["bits"]), seconds)
            if job.finished and not ended:
                waiting.remove(job)


def _pick(waiting: deque[Job], ahead: bool) -> tuple[Job, int] | None:
    for job in waiting:
        if (index := job.next_batch(ahead)) is not None:
            return job, index
    return None


def _compute(
    simulate: Callable[..., Any], point: plan.Point, seed: int, run_id: str
) -> tuple[store.Batch, float]:
    """One batch as plain lists, and the seconds that it took."""
    with _ONE_AT_A_TIME:
        _begin(run_id)
        start = time.perf_counter()
        arguments = point.settings, point.choice, point.snr_db, point.batch_size, seed
        if SCHEME in point.columns:  # Schemes may differ in what their transmitters draw.
            simulate = partial(simulate, channel_seed=plan.batch_seed(seed, 0))
        frames = simulate(*arguments)
        seconds = time.perf_counter() - start
    if not all(np.isfinite(frames[name]).all() for name in FIELDS):
        raise ValueError(
            f"{point.choice.title} gave NaN or infinite values at {point.snr_db:g} dB. Check the "
            "LLRs and the channel estimate that it returns."
        )
    stored = (name for name in (*FIELDS, "slots", "information") if name in frames)
    counts = {name: np.asarray(frames[name]).tolist() for name in stored}
    return {"snr_db": point.snr_db} | counts | {"versions": provenance.current()}, seconds


@lru_cache(maxsize=8)
def _begin(run_id: str) -> None:
    """Once a run and process: links of an earlier run may hold a part as it was then."""
    comparison.forget_parts()


def _publish(folder: Path) -> Results:
    results = Results(folder)
    if results.rows:
        results.write_csv(folder / "results.csv")
    if results.required_snr:
        write_rows(results.required_snr, folder / "required_snr.csv")
    report.write_report(results)
    return results


def _warn_of_limits(results: Results) -> None:
    """Name the searches that ran out of frames before their interval was narrow enough."""
    short = [row["receiver"] for row in results.required_snr if row["stopped_by"] == "frames"]
    if short:
        warnings.warn(
            f"The search for {', '.join(dict.fromkeys(short))} ran out of frames before its "
            "interval was as narrow as snr_width. Raise frames to go on.",
            stacklevel=3,
        )
