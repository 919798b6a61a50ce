"""What computes a batch: the releases of the packages, and the state of this one's code."""

import functools
import hashlib
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

import sionna_ddsp

# These arrange and show batches, but have no part in their numbers.
_BYSTANDERS = ("study", "cli.py", "plotting.py")


def versions() -> dict[str, str]:
    """The installed versions of the packages that the numbers depend on."""
    found = {"sionna-ddsp": sionna_ddsp.__version__, "python": sys.version.split()[0]}
    installed = {"sionna": "sionna-no-rt", "tensorflow": "tensorflow-cpu"}
    for package in ("sionna", "tensorflow", "torch", "keras", "numpy", "scipy", "numba"):
        for name in (package, installed.get(package, package)):
            try:
                found.setdefault(package, metadata.version(name))
            except metadata.PackageNotFoundError:
                continue
    return found


def source_digest(package: Path) -> str:
    """Tells apart two states of the links' code that have one version number, on any system."""
    digest = hashlib.sha256()
    for parts in sorted(file.relative_to(package).parts for file in package.rglob("*.py")):
        # Editors keep their copies under names with a leading dot.
        if parts[0] not in _BYSTANDERS and not any(part.startswith(".") for part in parts):
            digest.update(package.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@functools.cache
def current() -> dict[str, str]:
    """The record for this process. It is made once, since loaded code does not follow edits."""
    return versions() | {"source": source_digest(Path(sionna_ddsp.__file__).parent)}


def change(old: Mapping[str, str], new: Mapping[str, str]) -> str | None:
    """Name what may give other frames for the same seed, if anything does."""
    for package in ("sionna-ddsp", "sionna"):
        if old.get(package) != new.get(package):
            return f"{package} {old.get(package)}, not {new.get(package)}"
    if old.get("source") != new.get("source"):
        return (
            f"other code of sionna-ddsp {old.get('sionna-ddsp')} "
            f"(source {old.get('source', 'unknown')}, not {new.get('source')})"
        )
    return None
