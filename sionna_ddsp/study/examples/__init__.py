"""The example scenarios. Each is a TOML file here, whose first line says what it shows."""

from pathlib import Path

from sionna_ddsp.settings import names

_FOLDER = Path(__file__).parent


def summaries() -> dict[str, str]:
    """What each example shows, by its name."""
    files = sorted(_FOLDER.glob("*.toml"))
    return {file.stem: file.read_text("utf-8").partition("\n")[0].lstrip("# ") for file in files}


def file(name: str) -> Path:
    """The scenario of an example."""
    return _FOLDER / f"{names.lookup('example', name, summaries())}.toml"
