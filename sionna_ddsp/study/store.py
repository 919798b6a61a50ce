"""The folder of a study: study.json says what it is, and batches/ holds every finished batch."""

import json
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sionna_ddsp.study import files, manifest

MANIFEST = "study.json"
_OUTPUT_NAME = re.compile(r"(results|required_snr)(\.csv|(-\d\d?)?\.(png|pdf))")
_BATCHES_NAME = re.compile(r"[0-9a-f]{20}(-trials)?\.txt")

Batch = Mapping[str, Any]


class FolderTakenError(ValueError):
    """The folder holds something else."""


def read_manifest(folder: Path) -> dict[str, Any]:
    """The content of study.json."""
    file = folder / MANIFEST
    if not file.is_file():
        raise ValueError(f"{folder} holds no study: it has no {MANIFEST}. Give the --out of a run.")
    try:
        stored = json.loads(file.read_bytes())
        version = stored.get("format") if isinstance(stored, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("format: Missing, or no version")
        if version <= manifest.FORMAT:
            return manifest.read(stored)
    except (ValueError, RecursionError) as error:
        raise FolderTakenError(
            f"{file} is damaged or no study's ({error}). Restore it, or use another folder. To "
            "change a study, edit its scenario and run that again."
        ) from None
    raise FolderTakenError(
        f"{file} has format {version}, and this release reads up to {manifest.FORMAT}. "
        "Upgrade sionna-ddsp."
    )


def write_manifest(folder: Path, content: manifest.Manifest) -> None:
    """Say which study the folder holds."""
    files.write_atomically(folder / MANIFEST, _manifest_text(content).encode())
    (folder / "batches").mkdir(exist_ok=True)


@contextmanager
def claim(folder: Path, overwrite: bool) -> Iterator[dict[str, Any] | None]:
    """Hold `folder` for a study, and give the manifest of the one that is there already."""
    if folder.exists() and not folder.is_dir():
        raise FolderTakenError(f"{folder} is a file. Give a folder to write to.")
    with files.lock_directory(folder):
        ours = (folder / MANIFEST).exists()
        outputs = [file for file in folder.iterdir() if _OUTPUT_NAME.fullmatch(file.name)]
        if not ours and (folder / "batches").exists():
            raise FolderTakenError(f"{folder} has batches/ but no {MANIFEST}. Use another folder.")
        if overwrite:
            batches = (f for f in folder.glob("batches/*") if _BATCHES_NAME.fullmatch(f.name))
            for file in [*batches, *outputs]:
                file.unlink()
        elif outputs and not ours:
            raise FolderTakenError(
                f"{folder} holds a {outputs[0].name} that belongs to no study. Use another folder, "
                "or --overwrite to delete its results."
            )
        yield read_manifest(folder) if ours and not overwrite else None


def append(folder: Path, key: str, index: int, batch: Batch) -> None:
    """Store a batch as one line with a checksum: a line that is cut short counts as not there."""
    text = json.dumps({"batch": index, **batch}).encode()
    with (folder / "batches" / f"{key}.txt").open("ab") as stream:
        # The line break comes first, to part this line from one that was cut short.
        stream.write(b"\n%08x %s" % (zlib.crc32(text), text))


def discard(folder: Path, key: str) -> None:
    """Delete the batches of a point."""
    (folder / "batches" / f"{key}.txt").unlink(missing_ok=True)


def read_batches(folder: Path, key: str) -> Iterator[Batch]:
    """The intact batches of a point, each with its index under "batch"."""
    file = folder / "batches" / f"{key}.txt"
    if file.exists():
        with file.open("rb") as stream:
            for line in stream:
                checksum, _, text = line.strip().partition(b" ")
                if text and checksum == b"%08x" % zlib.crc32(text):
                    yield json.loads(text)


def _manifest_text(content: manifest.Manifest) -> str:
    """JSON with one key of the scenario, or one point, to a line."""
    parts = []
    for name, part in content.items():
        text = json.dumps(part)
        if name == "points":
            text = "[\n  " + ",\n  ".join(map(json.dumps, part)) + "\n ]"
        elif isinstance(part, dict) and part:
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
            text = "{\n  " + ",\n  ".join(lines) + "\n }"
        parts.append(f' "{name}": {text}')
    return "{\n" + ",\n".join(parts) + "\n}\n"
