"""The state of a user's channels, impairments and receivers, on which their rows depend."""

import hashlib
import sys
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.study.fingerprint import Fingerprint, digest

Record = dict[str, Any]

_PYTHON_VERSION = "{}.{}".format(*sys.version_info)


def of(settings: LinkSettings, choice: ReceiverChoice) -> dict[str, Any]:
    """The user's parts of one link, each under what messages call it."""
    found = {f"{part.kind} {part.name!r}": part for part in settings.parts}
    return found if isinstance(choice.name, str) else found | {f"receiver {choice.title!r}": choice}


def gather(points: Iterable[Any]) -> dict[str, Any]:
    """The parts of all points. One that lacks a file is refused."""
    found: dict[str, Any] = {}
    for point in points:
        found |= of(point.settings, point.choice)
    for name, part in found.items():
        _files(name, part)
    return found


class Parts:
    """The parts of a study, as they are now.

    Args:
        parts: As `of` gives them.
        stored: The records of an earlier run in the same folder.

    Attributes:
        parts: As given.
        records: For each part, the digests of its `source` and its `files`, and the `digest` of
            both that goes into the names of its batches. `bytecode` and `unportable` are those of
            its `Fingerprint` under the version `python`. `unverified` lists the names that could
            not be compared with the ones that gave its batches.
        modules: The user's modules that they consist of.
    """

    def __init__(self, parts: Mapping[str, Any], stored: Mapping[str, Record]) -> None:
        self.parts = parts
        self.records: dict[str, Record] = {}
        self.modules: set[str] = set()
        self._stamps = {name: _stamps(name, part) for name, part in parts.items()}
        self._changes: dict[str, list[str]] = {}
        for name, part in parts.items():
            fingerprint, files = _fingerprint(part), file_digests(name, part)
            self.modules |= fingerprint.modules
            record: Record = {
                "digest": digest(fingerprint.digests, *files.values()),
                "source": fingerprint.digests,
                "files": files,
                "origin": getattr(part, "receiver", part).origin,
                "python": _PYTHON_VERSION,
                "bytecode": fingerprint.bytecode,
                "unportable": sorted(fingerprint.unportable),
            }
            if name in stored:
                field_names = [item.name for item in fields(getattr(part, "receiver", part))]
                self._inherit_batches(name, stored[name], record, field_names)
            self.records[name] = record

    def _inherit_batches(self, name: str, old: Record, new: Record, field_names: list[str]) -> None:
        """Give `new` the digest of `old`, and so its batches, unless the part has changed."""
        sources = [old[key] for key in ("source", "once_used") if key in old]
        comparisons = (_compare_records(old | {"source": s}, new, field_names) for s in sources)
        changed, unverified = min(comparisons, key=lambda lists: tuple(map(len, lists)))
        if changed:
            self._changes[name] = changed
            return
        kept_keys = ("digest", "source", "once_used") if new["source"] in sources else ("digest",)
        new |= {key: old[key] for key in kept_keys if key in old}
        if unverified := sorted({*unverified, *old.get("unverified", ())}):
            new["unverified"] = unverified

    def announce_changes(self, used: Container[str]) -> None:
        """Warn of the parts in `used`, which have batches, if they changed or may have."""
        for name, record in self.records.items():
            if name not in used:
                record.pop("unverified", None)
            elif name in self._changes:
                warnings.warn(
                    f"The {name} has changed ({', '.join(self._changes[name][:4])}), so its rows "
                    "are simulated again. All other rows are kept.",
                    stacklevel=4,
                )
            elif "unverified" in record:
                warnings.warn(
                    f"The rows of the {name} are kept, but were stored under another version of "
                    f"Python, so an edit of {', '.join(record['unverified'][:4])} cannot be ruled "
                    "out. If you edited it, give --rerun with the receivers' labels, or use "
                    "another directory.",
                    stacklevel=4,
                )

    def check_files(self, names: Iterable[str]) -> None:
        """Refuse a batch that may have come from other files than the recorded ones."""
        for name in names:
            if _stamps(name, self.parts[name]) != self._stamps[name]:
                raise ValueError(
                    f"A file of the {name} was written while the study ran. Run it again once "
                    "the file is final."
                )

    def note_use(self) -> bool:
        """Record what the run itself did to a part, such as filling a cache, which is no edit."""
        before = dict(self.records)
        for name, part in self.parts.items():
            if (source := _fingerprint(part).digests) != before[name]["source"]:
                self.records[name] = before[name] | {"once_used": source}
        return self.records != before


def file_digests(name: str, part: Any) -> dict[str, str]:
    """The SHA-256 of each file of a part. Files count by their content, so they may move."""
    found = {}
    for file in _files(name, part):
        with file.open("rb") as stream:
            found[str(file)] = hashlib.file_digest(stream, "sha256").hexdigest()
    return found


def _compare_records(
    old: Record, new: Record, field_names: list[str]
) -> tuple[list[str], list[str]]:
    """The files and names that have changed, and the names for which that cannot be decided."""
    old_source, new_source, files = old["source"], new["source"], new["files"]
    changed, unverified = list[str](), list[str]()
    if list(files.values()) != list(old["files"].values()):
        changed += [file for file in files if files[file] != old["files"].get(file)] or ["files"]
    unportable = {*old.get("unportable", ()), *new["unportable"]}
    if "python" not in old:  # Release 0.3.0 mixed bytecode into the digest of a function's name.
        unportable |= {key.removesuffix("()") for key in new_source if key.endswith("()")}
    for key in new_source | old_source:
        if old_source.get(key) == new_source.get(key):
            continue
        if old.get("python") == new["python"]:
            # The source of loaded code may be missing in one of the runs, or edited since.
            if key not in new["bytecode"] or new["bytecode"][key] != old.get("bytecode", {}).get(
                key
            ):
                changed.append(key)
        elif key in old_source and key in new_source:
            (unverified if key in unportable else changed).append(key)
        elif key in field_names:
            changed.append(key)
        elif key in new_source:  # If a name is no longer used, the code that used it differs too.
            unverified.append(key)
    changed, unverified = (
        [key.removesuffix("()") for key in keys] for keys in (changed, unverified)
    )
    return list(dict.fromkeys(changed)), unverified


def _fingerprint(part: Any) -> Fingerprint:
    options = {}
    if isinstance(part, ReceiverChoice):
        part, options = part.receiver, {"options": dict(part.options)}
    # Defaults are left out, so that a later release may add a field.
    given = {
        item.name: value
        for item in fields(part)
        if item.name not in ("name", "description", "files")
        if type(value := getattr(part, item.name)) is not type(item.default)
        or value != item.default
    }
    return Fingerprint(**given, **options)


def _files(name: str, part: Any) -> list[Path]:
    """Its files. A folder stands for all that it holds."""
    found = []
    for path in map(Path, getattr(part, "receiver", part).files):
        if not path.exists():
            raise ValueError(f"The {name} lists {path} among its files, but there is no such file.")
        found += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    return found


def _stamps(name: str, part: Any) -> list[tuple[int, int]]:
    return [(s.st_mtime_ns, s.st_size) for s in map(Path.stat, _files(name, part))]
