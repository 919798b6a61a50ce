"""What a scenario holds: its receivers, its schemes, and the values of a link's keys."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.link.receivers import Receiver
from sionna_ddsp.settings.keys import AXES, KEYS, LEVELS, respelt
from sionna_ddsp.settings.values import parse_text
from sionna_ddsp.study.rows import BEST, CHOSEN, FIXED_PAYLOAD
from sionna_ddsp.study.stopping import SCENARIO_KEYS, Stop, one_line_errors, respell

MAX_SCHEMES = 20


@dataclass(frozen=True)
class Entry(ReceiverChoice):
    """A receiver of a scenario, with the stopping rules in which it differs from the others."""

    stop: Mapping[str, Any] = field(default_factory=dict)

    __hash__ = ReceiverChoice.__hash__


def parse_receiver(entry: Any) -> Entry:
    """A receiver from its name, a `Receiver` or a table."""
    if isinstance(entry, str | Receiver):
        return Entry(entry)
    if isinstance(entry, ReceiverChoice):
        entry = vars(entry)
    if not isinstance(entry, Mapping):
        raise ValueError(f"{entry!r} is not a receiver. Give its name, or a Receiver of your own.")
    for key in entry:
        if str(key).casefold() == "waveform":
            raise ValueError(
                f'For one receiver, write options = {{ waveform = "{entry[key]}" }}. For all, move '
                "waveform above the first [table]."
            )
        if str(key).casefold() in SCENARIO_KEYS - {"stop"}:
            raise ValueError(f"{key} is no key of a receiver. Move it above the first [table].")
    entry = respell(entry, ("name", "label", "options", "stop"))
    if "name" not in entry or not isinstance(entry.get("options", {}), Mapping):
        raise ValueError('Write a receiver as { name = "iterative", options = { num_iter = 8 } }.')
    label = None if entry.get("label") is None else parse_text(entry["label"])
    with one_line_errors():
        stop = Stop.model_validate(entry.get("stop", {})).model_dump(exclude_unset=True)
    choice = Entry(entry["name"], entry.get("options", {}), label, stop)
    if label or not choice.options:
        return choice
    shown = ", ".join(f"{key}={value}" for key, value in choice.options.items())
    return replace(choice, label=f"{choice.title} ({shown})")


def parse_link_key(key: str, given: Any) -> Any:
    """What the scenario holds for a key of the link."""
    items = given if isinstance(given, list | tuple) else [given]
    if key == "payload_dmrs_symbols" and list(items) == [FIXED_PAYLOAD]:
        return (FIXED_PAYLOAD,)
    asked = [isinstance(item, str) and item.strip().casefold() == BEST for item in items]
    if not any(asked):
        return KEYS[key].read(given)
    if key not in CHOSEN:
        raise ValueError(f"Only {', '.join(CHOSEN)} can be best. Give a value, or a list to sweep.")
    each = ((BEST,) if best else KEYS[key].read(x) for x, best in zip(items, asked, strict=True))
    return tuple(dict.fromkeys(itertools.chain(*each)))


class Scheme(NamedTuple):
    """One curve for each receiver: a label, and the keys of the link in which it differs."""

    label: str
    settings: dict[str, Any]


def parse_schemes(given: Any) -> tuple[Scheme, ...]:
    """The schemes from a table, or a list of tables."""
    is_single = isinstance(given, Scheme) or not isinstance(given, list | tuple)
    schemes = tuple(map(_parse_scheme, [given] if is_single else given))
    if len(schemes) > MAX_SCHEMES:
        raise ValueError(f"The list has {len(schemes)} schemes. The limit is {MAX_SCHEMES}.")
    for first, second in itertools.combinations(schemes, 2):
        if first.label.casefold() == second.label.casefold():
            raise ValueError(f"Two schemes are called {second.label!r}. Relabel one.")
    return schemes


def _parse_scheme(table: Any) -> Scheme:
    if isinstance(table, Scheme):
        return table
    keys = respell(table, ["label", *sorted(SCENARIO_KEYS)]) if isinstance(table, Mapping) else {}
    if not (label := parse_text(keys.pop("label", ""))):
        raise ValueError(
            f'{table!r:.80} has no label. Write a scheme as {{ label = "DMRS", dmrs_symbols = 2 }}.'
        )
    settings = {}
    for key, value in respelt(keys).items():
        try:
            if key not in KEYS or key in LEVELS:
                raise ValueError("All schemes share it. Move it above the first [table].")
            settings[key] = parse_link_key(key, value)
            if key in AXES and len(settings[key]) > 1:
                raise ValueError("A scheme is one curve. Give one value, or sweep it for all.")
        except ValueError as error:
            raise ValueError(f"{label!r}: {key}: {error}") from None
    return Scheme(label, settings)
