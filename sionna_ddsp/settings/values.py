"""How the values of settings are parsed."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from sionna_ddsp._validation import check_range, validate
from sionna_ddsp.settings import modules, names, units
from sionna_ddsp.settings.parts import Channel, Impairment


def sweep(
    given: Any, parse: Callable[[Any], Any], unit: units.Units | None, optional: bool
) -> tuple[Any, ...]:
    """A value, a list or a range as the tuple of its distinct values."""
    many = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values: list[Any] = []
    for item in given if many else [given]:
        if optional and str(item).strip().casefold() in ("none", "auto"):
            values.append(None)
        else:
            spread = [item] if unit is None else units.expand(item, unit)
            values.extend(map(parse, spread))
        if len(values) > units.MAX_POINTS:
            raise ValueError(f"The list has more than {units.MAX_POINTS} values. Shorten it.")
    if not values:
        raise ValueError("The list is empty. Give a value, or leave the key out.")
    return tuple(dict.fromkeys(values))


def parse_flag(value: Any) -> bool:
    text = str(value).strip().casefold()
    if text not in ("true", "false"):
        raise ValueError(f"{value!r} is neither true nor false.")
    return text == "true"


def parse_text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{value!r} is not text. Put it in quotes.")
    text = unicodedata.normalize("NFC", value).strip()
    if len(text) > 200 or any(unicodedata.category(letter) == "Cc" for letter in text):
        raise ValueError(f"{text[:40]!r} must be one line of at most 200 printable characters.")
    return text


def parse_channel(value: Any) -> str | Channel:
    is_file = names.is_path_list(value) and not modules.is_reference(value)
    if is_file or isinstance(value, os.PathLike):
        return os.path.abspath(Path(str(value).strip()).expanduser())
    return check_channel("channel", value)


def parse_impairments(value: Any) -> tuple[Impairment, ...]:
    found = []
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, Impairment):
            found.append(item)
        elif not isinstance(item, str | None):
            raise ValueError(f"{item!r} is no impairment. Give link.Impairment(name, build).")
        elif str(item).strip().casefold() != "none":
            found.append(modules.load(str(item), Impairment))
    return tuple(found)


def parse_modulation(value: Any) -> str:
    return f"{2 ** names.MODULATIONS[names.lookup('modulation', value, names.MODULATIONS)]}qam"


def parse_array(value: Any) -> str:
    """A panel such as "4x8x2" or "4×8", in its one spelling: rows x columns x polarizations."""
    text = re.sub(r"\s*[xX×]\s*", "x", str(value).strip())
    match = re.fullmatch(r"(\d{1,4})x(\d{1,4})(?:x([12]))?", text)
    sizes = [int(size) for size in match.groups("1")] if match else [0]
    if not 1 <= math.prod(sizes) <= 64:
        raise ValueError(
            f"array is {value!r}, but must be rows x columns x 1 or 2 polarizations, as in 4x8x2, "
            "with 1 to 64 antennas in all."
        )
    return "x".join(map(str, sizes))


def parse_level(value: Any) -> float:
    level = units.number(value, units.DECIBEL)
    return check_range("The level", level, -200, 200, " dB. Give it in dB, not as a ratio")


def parse_target(value: Any) -> float:
    target = units.number(value, units.SHARE)
    return check_range("The target", target, 1e-6, 0.9, ". Give 10% as 0.1")


def parse_pair(value: Any) -> tuple[int, ...]:
    pair = validate("The value", value, tuple[Any, Any], "a pair: the lower and upper edge, [5, 6]")
    return tuple(map(units.whole, pair))


def check_channel(name: str, value: Any) -> str | Channel:
    if isinstance(value, Channel):
        return value
    if modules.is_reference(value):
        return modules.load(value, Channel)
    if callable(value):
        raise ValueError(f"{name} is a {type(value).__name__}. Give link.Channel(name, build).")
    channel = str(value)
    return channel if names.is_path_list(channel) else names.lookup(name, channel, names.CHANNELS)
