"""Quantities and ranges as people type them: "300ns", "5.9 GHz", "0:20:5"."""

import re
import unicodedata
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from sionna_ddsp.settings import names

MAX_POINTS = 100_000

Units = dict[str, Decimal]


def _units(factors: dict[str, Any]) -> Units:
    return {name: Decimal(factor) for name, factor in factors.items()}


# A bare number has the first unit. Decimal factors make 0.3 µs and 300 ns the same float.
TIME = _units({"s": 1, "ms": "1e-3", "us": "1e-6", "ns": "1e-9"})
FREQUENCY = _units({"Hz": 1, "kHz": "1e3", "MHz": "1e6", "GHz": "1e9", "THz": "1e12"})
SPEED = _units({"km/h": 1, "kmh": 1, "kph": 1, "m/s": "3.6", "mph": "1.609344"})
LENGTH = _units({"m": 1, "km": "1e3"})
DECIBEL = _units({"dB": 1})
MEMORY = _units({"B": 1, "MB": "1e6", "GB": "1e9", "MiB": 2**20, "GiB": 2**30})
SHARE = _units({"%": "0.01"})
PPM = _units({"ppm": 1, "ppb": "1e-3"})
ANGLE = _units({"deg": 1, "°": 1})
PLAIN: Units = {}

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*([^\d\s.,:][^,:]*)?", re.I)


def number(value: Any, units: Units) -> float:
    """One quantity, in the first of `units`."""
    if isinstance(value, str):
        amount, unit = _split(value)
        return _float(amount * _factor(unit, units))
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{value!r} is not a number.")
    return _float(Decimal(int(value) if isinstance(value, Integral) else float(value)))


def whole(value: Any) -> int:
    """A count, which may be written as 64, 64.0, 1e6 or "64"."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    count = number(value, PLAIN)
    if not count.is_integer():
        raise ValueError(f"{value!r} is not a whole number.")
    return int(count)


def expand(value: Any, units: Units) -> list[Any]:
    """The values of a range "start:stop:step", with its stop. Any other value stands for itself."""
    if not isinstance(value, str) or ":" not in value:
        return [value]
    parts = [_split(part) for part in value.split(":")]
    if len(parts) != 3:
        raise ValueError(f"{value!r} is not a range. Write start:stop:step, as in 0:20:5.")
    # "100:500:100 ns" has one unit for all three.
    common = next((unit for _, unit in reversed(parts) if unit), "")
    start, stop, step = (amount * _factor(unit or common, units) for amount, unit in parts)
    count, swapped_count = _count_steps(start, stop, step), _count_steps(start, step, stop)
    swapped = ":".join(value.split(":")[index].strip() for index in (0, 2, 1))
    if count < 0:
        hint = f"Did you mean {swapped!r}? " * (swapped_count > 0)
        raise ValueError(
            f"{value!r} never reaches its stop. {hint}Write start:stop:step, as in 0:20:5."
        )
    if count >= MAX_POINTS:
        raise ValueError(f"{value!r} has more than {MAX_POINTS} points. Take a larger step.")
    values = [_float(start + index * step) for index in range(int(count) + 1)]
    if 0 < count < 1:
        raise ValueError(f"{value!r} steps past its stop at once. Did you mean {swapped!r}?")
    # MATLAB's start:step:stop is ruled out if it misses its stop, while start:stop:step meets it.
    ruled_out = count and count == int(count) and swapped_count != int(swapped_count)
    if int(swapped_count) > count and not ruled_out:
        raise ValueError(
            f"{value!r} has {len(values)} point(s) as start:stop:step, but "
            f"{int(swapped_count) + 1} in MATLAB's order. Did you mean {swapped!r}? If not, list "
            "the values."
        )
    return values


def _count_steps(start: Decimal, stop: Decimal, step: Decimal) -> Decimal:
    """The fractional number of steps from `start` to `stop`; negative if they never get there."""
    return (stop - start) / step if step else Decimal(-1)


def is_ppm(value: Any) -> bool:
    """Whether a value or a range is typed in parts of another."""
    return isinstance(value, str) and any(unit in value.casefold() for unit in PPM)


def split_list(text: str) -> list[str]:
    """Split a list from the command line, unless a comma may be a decimal one, as in 5,9GHz."""
    items = [item.strip() for item in text.split(",")]
    if len(items) == 2 and items[0].lstrip("+-").isdigit():
        second = _QUANTITY.fullmatch(items[1])
        if second and second[2] and second[2][0] not in "@/" and items[1][0].isdigit():
            raise ValueError(
                f"{text!r} is ambiguous. Write {'.'.join(items)} for one value, or "
                f"{items[0]}{second[2]},{items[1]} for two."
            )
    return [item for item in items if item]


def _split(text: str) -> tuple[Decimal, str]:
    # NFKC turns no-break spaces into spaces, and the micro sign into the Greek letter.
    clean = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if match := _QUANTITY.fullmatch(clean):
        return Decimal(match[1]), (match[2] or "").casefold().replace("μ", "u").replace(" ", "")
    if re.search(r"\d\s*,\s*[+-]?\d", clean):
        point = clean.replace(",", ".")
        hint = f"Write {point!r} for one value, or a" if _QUANTITY.fullmatch(point) else "Write a"
        raise ValueError(f"{text!r} has a comma. {hint} list in brackets, as in [0, 2.5, 5].")
    raise ValueError(f"{text!r} is not a number.")


def _factor(unit: str, units: Units) -> Decimal:
    if unit and not units:
        raise ValueError(f"This number takes no unit, but has {unit!r}.")
    return units[names.lookup("unit", unit, units)] if unit else Decimal(1)


def _float(value: Decimal) -> float:
    if not value.is_finite() or abs(value) > Decimal("1e30"):
        raise ValueError(f"{value:.3g} is not a usable number. Give a finite one.")
    return float(value) + 0.0  # No negative zero, which would count as another point.
