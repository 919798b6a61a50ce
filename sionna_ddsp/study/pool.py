"""Where batches are computed: in this process, in local worker processes, or on a Dask cluster."""

import gc
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, Protocol

import loky

from sionna_ddsp.study import provenance, threads
from sionna_ddsp.study.parcel import Parcel
from sionna_ddsp.study.parts import Parts
from sionna_ddsp.study.relay import Relay, recorded

LINKS_PER_PROCESS = 12
_CONNECT_TIMEOUT = 15  # seconds
_IDLE_TIMEOUT = 3600  # seconds
_MAX_ATTEMPTS = 3
_WORKERS_DIED = "Several workers died on one batch, most likely out of memory. Give each more."


class Pool(Protocol):
    """Takes calls, and gives back their results in any order."""

    def slots(self) -> int:
        """How many calls should be under way at a time."""

    def submit(self, tag: Any, call: Callable[[], Any], link: Any) -> None:
        """Start a call, which needs the compiled link that `link` identifies."""

    def take(self) -> tuple[Any, Any]:
        """Wait for any call to end, and return its tag and its result."""


class _InProcessPool:
    def slots(self) -> int:
        return 1

    def submit(self, tag: Any, call: Callable[[], Any], link: Any) -> None:
        self._tag, self._call = tag, call

    def take(self) -> tuple[Any, Any]:
        return self._tag, self._call()


class _Worker:
    """One process. It has an executor of its own, since a crash breaks a whole executor."""

    def __init__(self, environment: dict[str, str]) -> None:
        def initialize(parent_pid: int) -> None:  # Nested, so that it is sent without any import.
            def exit_with_parent() -> None:
                while os.getppid() == parent_pid:
                    time.sleep(1)
                os._exit(1)

            signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C.
            if os.name == "posix":
                threading.Thread(target=exit_with_parent, daemon=True).start()

        self.links: set[Any] = set()
        self.executor = loky.ProcessPoolExecutor(
            1,
            timeout=_IDLE_TIMEOUT,
            initializer=initialize,
            initargs=(os.getpid(),),
            # loky would take each compiled link for a leak, and restart the process.
            env={"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"} | environment,
        )


class _ProcessPool:
    """Local workers. With `renew`, each is replaced after `LINKS_PER_PROCESS` links."""

    def __init__(self, worker_count: int, renew: bool, parcel: Parcel) -> None:
        self._environment = threads.environment(worker_count)
        self._workers = [_Worker(self._environment) for _ in range(worker_count)]
        self._running: dict[Future[Any], tuple[int, Any, Any, Any, int]] = {}
        self._renew, self._parcel, self._relay = renew, parcel, Relay()

    def slots(self) -> int:
        return len(self._workers)

    def submit(self, tag: Any, call: Callable[[], Any], link: Any) -> None:
        idle = set(range(self.slots())) - {task[0] for task in self._running.values()}
        index = max(idle, key=lambda index: link in self._workers[index].links)
        if self._renew and len(self._workers[index].links | {link}) > LINKS_PER_PROCESS:
            self._replace_worker(index)
        self._start_call(index, tag, self._parcel.wrap(call), link, 1)

    def take(self) -> tuple[Any, Any]:
        while True:
            future = wait(self._running, return_when=FIRST_COMPLETED).done.pop()
            index, tag, call, link, attempt = self._running.pop(future)
            if not isinstance(future.exception(), BrokenExecutor):
                return tag, self._relay(future.result)
            if attempt == _MAX_ATTEMPTS:
                raise OSError(_WORKERS_DIED) from future.exception()
            self._replace_worker(index)
            self._start_call(index, tag, call, link, attempt + 1)

    def close(self) -> None:
        for worker in self._workers:
            worker.executor.shutdown(kill_workers=True)

    def _start_call(self, index: int, tag: Any, call: Any, link: Any, attempt: int) -> None:
        worker = self._workers[index]
        worker.links.add(link)
        try:
            future = worker.executor.submit(_run_locally, call, provenance.current())
        except BrokenExecutor as error:  # The worker died while it was idle.
            future = Future()
            future.set_exception(error)
        self._running[future] = index, tag, call, link, attempt

    def _replace_worker(self, index: int) -> None:
        self._workers[index].executor.shutdown(kill_workers=True)
        self._workers[index] = _Worker(self._environment)


class _DaskPool:
    """Dask runs a call again if its worker dies."""

    def __init__(self, client: Any, parcel: Parcel) -> None:
        from distributed import as_completed

        self._client, self._finished = client, as_completed(loop=client.loop)
        self._tags: dict[Any, Any] = {}
        self._parcel, self._relay = parcel, Relay()

    def slots(self) -> int:
        # One call runs and one waits at each worker. Workers may join at any time.
        return 2 * max(1, len(self._client.nthreads()))

    def submit(self, tag: Any, call: Callable[[], Any], link: Any) -> None:
        call = self._parcel.wrap(call)
        future = self._client.submit(_run_checked, call, provenance.current(), pure=False)
        self._tags[future] = tag
        self._finished.add(future)

    def take(self) -> tuple[Any, Any]:
        from distributed import KilledWorker

        future = next(self._finished)
        try:
            return self._tags.pop(future), self._relay(future.result)
        except KilledWorker:
            raise OSError(_WORKERS_DIED) from None
        except CancelledError:
            raise ConnectionError("The connection to the scheduler was lost.") from None


def _run_checked(call: Callable[[], Any], caller_versions: dict[str, str]) -> Any:
    if change := provenance.change(provenance.current(), caller_versions):
        raise ValueError(
            f"A worker has {change}. Install the same code everywhere, and restart the workers."
        )
    return recorded(call)


def _run_locally(call: Callable[[], Any], caller_versions: dict[str, str]) -> Any:
    result = _run_checked(call, caller_versions)
    _freeze_heap_once()  # Without psutil, loky collects garbage each second: skip the framework.
    return result


_freeze_heap_once = cache(gc.freeze)


def check(workers: int | None, scheduler: str | None) -> None:
    """Refuse a choice of pool that cannot work."""
    if workers is not None and scheduler is not None:
        raise ValueError("Give either workers, to start processes, or scheduler, to join Dask.")
    if workers is not None and not 1 <= workers <= 4 * (os.cpu_count() or 1):
        raise ValueError(
            f"workers is {workers}, but this machine has {os.cpu_count()} cores. Give at least 1, "
            "and at most 4 for each core."
        )


@contextmanager
def open_pool(
    workers: int | None, scheduler: str | None, renew: bool, parts: Parts | None = None
) -> Iterator[Pool]:
    """This process, `workers` local processes, or the Dask cluster at `scheduler`.

    With `renew`, local processes are replaced after some links, and one of them stands in for this
    process unless there are `parts`, which may not be picklable.
    """
    parts = parts or Parts({}, {})
    if scheduler is not None:
        with _connect_to_scheduler(scheduler) as client:
            yield _DaskPool(client, Parcel(parts))
    elif workers or (renew and not parts.parts):
        with closing(_ProcessPool(workers or 1, renew, Parcel(parts))) as processes:
            yield processes
    else:
        yield _InProcessPool()


def _connect_to_scheduler(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise ValueError("scheduler needs Dask: pip install 'sionna-ddsp[dask]'.") from None
    try:
        return distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
