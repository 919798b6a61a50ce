"""Carries the warnings of another process to the caller, each once."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

Notes = list[tuple[str, type[Warning]]]

_RECORDING = threading.RLock()  # A process has one list of warning filters.


def recorded(call: Callable[[], Any]) -> tuple[Any, Notes]:
    """The result of a call, and its warnings. If it fails, they travel on the error."""
    with _RECORDING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")  # The caller's filters decide.
        try:
            return call(), _notes(caught)
        except Exception as error:
            vars(error)["_warnings"] = _notes(caught)
            raise


class Relay:
    """Gives the warnings of `recorded` calls again in this process."""

    def __init__(self) -> None:
        self._seen: set[tuple[str, type[Warning]]] = set()

    def __call__(self, fetch: Callable[[], tuple[Any, Notes]]) -> Any:
        try:
            result, notes = fetch()
        except Exception as error:
            self._warn(getattr(error, "_warnings", []))
            raise
        self._warn(notes)
        return result

    def _warn(self, notes: Notes) -> None:
        for note in notes:
            if note not in self._seen:
                self._seen.add(note)
                warnings.warn(*note, stacklevel=2)


def _notes(caught: list[warnings.WarningMessage]) -> Notes:
    # A built-in class can be unpickled anywhere, and loads no framework there.
    return [
        (str(note.message), next(k for k in note.category.__mro__ if k.__module__ == "builtins"))
        for note in caught
    ]
