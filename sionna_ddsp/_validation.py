"""Pydantic's validation of single values, with one-line errors that name the value."""

import functools
import math
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

_get_adapter = functools.lru_cache(maxsize=256)(TypeAdapter)


def validate(name: str, value: Any, kind: Any, expected: str) -> Any:
    """`value` as the type `kind`, which the phrase `expected` describes. No text is parsed."""
    try:
        # Pydantic's strict mode would refuse NumPy's scalars, and its lax mode takes True for 1.
        if not isinstance(value, str) and (kind is bool or not isinstance(value, bool)):
            return _get_adapter(kind).validate_python(value)
    except ValidationError:
        pass
    raise ValueError(f"{name} is {value!r}, but must be {expected}.")


def check_range(
    name: str, value: Any, low: float, high: float = math.inf, hint: str = "", kind: type = float
) -> Any:
    """`value` as a finite `kind` from `low` to `high`. The `hint` ends the error's sentence."""
    low = math.ceil(low) if kind is int else low
    limits = f"between {low:g} and {high:g}" if high < math.inf else f"of at least {low:g}"
    expected = f"a {'whole ' * (kind is int)}number {limits}{hint}"
    return validate(name, value, _make_range_type(kind, low, high), expected)


@functools.lru_cache(maxsize=256)
def _make_range_type(kind: type, low: float, high: float) -> Any:
    upper = kind(high) if high < math.inf else None
    return Annotated[kind, Field(ge=low, le=upper, allow_inf_nan=False)]
