"""How far a run is, and how long it still needs."""

import html
import time
from collections import Counter, defaultdict
from datetime import timedelta
from statistics import mean, median_low
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

_LOG_SECONDS = 15
_NOTEBOOK_SECONDS = 0.2


class Meter:
    """A bar on a terminal or in a notebook, and a line now and then in a log.

    Args:
        left: The most frames still to run, for each receiver.
        links: The links still to compile.
        exact: False if points may stop early.
        show: Whether to print at all.
    """

    def __init__(self, left: Counter[str], links: set[Any], exact: bool, show: bool) -> None:
        self._left, self._total, self._exact = left, left.total(), exact
        self._planned = left.copy()
        self._costs: dict[str, list[float]] = defaultdict(list)
        self._unbuilt, self._builds, self._busy = links, list[float](), 0.0
        self._start = self._logged = time.monotonic()
        self._console = Console(stderr=True, quiet=not show, highlight=False)
        self._live = show and self._console.is_terminal and not self._console.is_jupyter
        self._notebook_bar: Any = None
        text = TextColumn("{task.description}", markup=False)
        self._bar = Progress(
            BarColumn(20), text, console=self._console, transient=True, disable=not self._live
        )
        self._task = self._bar.add_task("Building the first link", total=self._total)

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        elif self._console.is_jupyter and not self._console.quiet:
            from IPython.display import display  # Rich's own bar would need ipywidgets.

            content = self._render_html("Building the first link")
            self._notebook_bar = display(content, raw=True, display_id=True)
        else:
            self._console.out(f"{'' if self._exact else 'At most '}{self._total} frames to run")
        return self

    def __exit__(self, error_type: Any, *_: Any) -> None:
        if self._live:
            self._bar.stop()
        elif self._notebook_bar:
            self._notebook_bar.update(
                self._render_html("Stopped" if error_type else "Done"), raw=True
            )

    def advance(self, receiver: str, link: Any, settled: int, frames: int, seconds: float) -> None:
        """Note a batch of `frames` that took `seconds`, after which `settled` fewer are left."""
        self._left[receiver] -= settled
        self._busy += seconds
        if link in self._unbuilt:
            self._unbuilt.remove(link)
            self._builds.append(seconds)
        else:
            self._costs[receiver] = [*self._costs[receiver][-14:], seconds / frames]
        now = time.monotonic()
        if self._live:
            done = self._total - self._left.total()
            self._bar.update(self._task, completed=done, description=self._status(receiver))
        elif self._notebook_bar and now - self._logged > _NOTEBOOK_SECONDS:
            self._logged = now
            self._notebook_bar.update(self._render_html(self._status(receiver)), raw=True)
        elif now - self._logged > _LOG_SECONDS:
            self._logged = now
            self._console.out(self._status(receiver))

    def seconds_left(self) -> float:
        """The links still to compile, and the frames at each receiver's own rate."""
        work = len(self._unbuilt) * median_low(self._builds)
        rates = {name: median_low(costs) for name, costs in self._costs.items()}
        # A receiver that has not run yet is taken to need as long in all as the others.
        typical = mean([rate * self._planned[name] for name, rate in rates.items()] or [0])
        for name, frames in self._left.items():
            work += frames * rates.get(name, typical / self._planned[name])
        workers = self._busy / max(time.monotonic() - self._start, 1e-9)
        return work / max(workers, 1.0)

    def _status(self, receiver: str) -> str:
        share = max(0, 1 - self._left.total() / self._total)
        left = timedelta(seconds=round(self.seconds_left()))
        return f"{share:4.0%}, {'about' if self._exact else 'up to'} {left} left ({receiver})"

    def _render_html(self, status: str) -> dict[str, str]:
        bar = (
            f'<progress value="{self._total - self._left.total()}" max="{self._total}"></progress>'
        )
        return {"text/html": f"{bar} {html.escape(status)}", "text/plain": status}
