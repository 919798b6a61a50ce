"""A scenario's stopping rules, and how its keys are read."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from sionna_ddsp.settings import names, units
from sionna_ddsp.settings.keys import KEYS
from sionna_ddsp.settings.values import parse_level
from sionna_ddsp.study.tally import EARLY_RULES

_OF_A_RUN = "version title seed receivers scheme target_bler stop batch_size memory"
SCENARIO_KEYS = {*KEYS, *_OF_A_RUN.split()}
_DEFAULT_FRAMES = 32
_FRAME_LIMIT = 10_000  # of a point that is to end by another rule

Count = Annotated[int, BeforeValidator(units.whole), Field(ge=1, le=10**12)]
_Width = Annotated[float, BeforeValidator(partial(units.number, units=units.PLAIN)), Field(gt=0)]
_Decibels = Annotated[float, BeforeValidator(parse_level), Field(gt=0)]


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        cause = first.get("ctx", {}).get("error") or f"{first['msg']}, not {first['input']!r}."
        key = ".".join(part for part in first["loc"] if isinstance(part, str))
        raise ValueError(f"{key}: {cause}" if key else str(cause)) from None


def respell(given: Mapping[str, Any], known: Iterable[str]) -> dict[str, Any]:
    """`given` with its keys in their valid spelling."""
    spelt: dict[str, Any] = {}
    for typed, value in given.items():
        try:
            key = names.lookup("key", typed, known)
        except ValueError as error:
            # Where there is a near miss, the list of all keys only hides it.
            message = str(error)
            raise ValueError(message[: message.rfind("? Choose") + 1] or message) from None
        if key in spelt:
            raise ValueError(f"The key {key} is given twice. Remove one.")
        spelt[key] = value
    return spelt


class Stop(BaseModel):
    """A point ends at `frames`, or from `min_frames` on when it meets any other rule given.

    Attributes:
        frames: The most frames of a point. Unless it is given, it is 32 or `min_frames`; with any
            other rule, 10,000 or ten times `min_frames`; and in a search, 1000 over the target.
        min_frames: Frames before the other rules apply.
        bit_errors: Stop at this many bit errors.
        block_errors: Stop at this many block errors.
        error_frames: Stop when the bit errors are spread over this many frames, in effect.
        relative_width: Stop when the interval of the BER (on a coded link, the BLER) is at most
            this share of the estimate.
        throughput_width: Stop when the throughput's interval is at most this wide [bit/RE].
        snr_width: End a search when the required SNR's interval is at most this wide [dB].
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    frames: Count = _DEFAULT_FRAMES
    min_frames: Count = _DEFAULT_FRAMES
    bit_errors: Count | None = None
    block_errors: Count | None = None
    error_frames: Count | None = None
    relative_width: _Width | None = None
    throughput_width: _Width | None = None
    snr_width: _Decibels = 0.4

    @model_validator(mode="before")
    @classmethod
    def _keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise ValueError(f"{given!r} is not a table. Write stop = {{ frames = 64 }}.")
        for key in given:
            if str(key).casefold() == "frame" and given[key] not in names.FRAMES:
                continue  # a slip for frames
            if str(key).casefold() in SCENARIO_KEYS:
                raise ValueError(f"{key} is no stopping rule. Move it above the first [table].")
        return respell(given, cls.model_fields)


def resolve_rules(stop: Stop, overrides: Mapping[str, Any], is_search: bool) -> dict[str, Any]:
    """All rules of a receiver that has these `overrides`. In a search, `frames` may be None."""
    rules = stop.model_dump() | dict(overrides)
    frames, min_frames = rules["frames"], rules["min_frames"]
    if "frames" in stop.model_fields_set | overrides.keys():
        # A receiver's own limit is meant to cut the scenario's minimum short.
        is_shortened = "frames" in overrides and "min_frames" not in overrides
        if min_frames > max(frames, _DEFAULT_FRAMES) and not is_shortened:
            raise ValueError(
                f"stop: min_frames is {min_frames}, but frames, the most that a point runs, is "
                f"{frames}. Raise frames, or leave it out."
            )
        return rules
    if is_search:
        return rules | {"frames": None}
    if any(rules[name] for name in EARLY_RULES):
        return rules | {"frames": max(_FRAME_LIMIT, 10 * min_frames)}
    return rules | {"frames": max(frames, min_frames)}


def warn_of_unused_rules(
    given: Iterable[str], stops: list[dict[str, Any]], is_search: bool
) -> None:
    """Warn of each rule in `given` that cannot end a point under any of the receivers' `stops`."""
    for name in sorted(set(given) - {"frames", "min_frames"}):
        active = [stop for stop in stops if stop[name]]
        if active and (name == "snr_width") != is_search:
            reason = f"{'with' if is_search else 'without'} target_bler"
        elif active and not is_search and all(s["frames"] <= s["min_frames"] for s in active):
            reason = f"unless frames ({active[0]['frames']}) exceeds min_frames"
            reason += f" ({active[0]['min_frames']})"
        else:
            continue
        warnings.warn(f"{name} has no effect {reason}.", stacklevel=5)
