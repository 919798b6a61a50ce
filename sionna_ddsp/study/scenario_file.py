"""TOML as editors on any system save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sionna_ddsp._text import decode_text

MAX_BYTES = 1_000_000


def read(
    file: Path, kind: str = "scenario", hint: str = "`sionna-ddsp init FILE` writes a scenario."
) -> dict[str, Any]:
    """The keys of a file, not yet validated. Errors name its `kind`, and give the `hint`."""
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"{error.strerror}. {hint}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"The file is past the limit of {MAX_BYTES} bytes. Is it a {kind}?")
    text = re.sub(r"\r+\n?", "\n", decode_text(data)).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"The file is not text. Is it a {kind}?")
    # What comes along when a scenario is copied from a web page.
    text = re.sub(r"^```\w*$", "", text.replace("\u00a0", " "), flags=re.MULTILINE)
    # TOML knows only lower-case booleans.
    text = re.sub(
        r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|\b(true|false)\b""",
        lambda match: match[1] or match[2].lower(),
        text,
        flags=re.IGNORECASE,
    )
    try:
        keys = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(error, text)) from None
    except RecursionError:
        raise ValueError(f"Its brackets are nested too deeply. Is it a {kind}?") from None
    if not keys:
        raise ValueError(f"The file sets no key. {hint}")
    return keys


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Add the line, its key and the likely cure to a syntax error."""
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].split("#")[0].strip()[:120]
    key, _, value = (part.strip() for part in line.partition("="))
    cause = str(error).split(" (at ")[0]
    if "overwrite" in cause or "twice" in cause:
        cure = "The key is given twice. Remove one."
    elif re.fullmatch(r"[+-]?\d+,\d+[^,]*", value):
        point = value.replace(",", ".")
        point = point if re.fullmatch(r"[\d.eE+-]+", point) else f'"{point}"'
        cure = f"Decimals take a point: {key} = {point}. A list takes brackets."
    elif re.search("[“”‘’]", line):
        cure = 'Use straight quotes (").'
    elif "\\" in value:
        cure = "Write a path with forward slashes."
    elif value and not re.search(r"""["'\[{]""", value):
        cure = f"Did you mean {key} = " + (f"[{value}]?" if "," in value else f'"{value}"?')
    else:
        cure = f"{cause}."
    return f"line {number}: {line!r} is not valid TOML. {cure}"
