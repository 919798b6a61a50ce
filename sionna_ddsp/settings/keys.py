"""The keys of a scenario that describe its links, and their lists in the template and the docs."""

import textwrap
from dataclasses import fields
from functools import partial
from typing import Any

from sionna_ddsp.settings import units, values
from sionna_ddsp.settings.declare import Setting
from sionna_ddsp.settings.link import LinkSettings

# A link runs at any SNR, so these two are keys, but no fields of `LinkSettings`.
_level = partial(Setting, parse=values.parse_level, unit=units.DECIBEL, optional=True)
LEVELS = {
    "ebno": _level(
        "none", "Eb/N0 in dB, in place of the SNR. All receivers get the same SNR for it.",
        label=("Eb/N0", "dB", 1), depth=100,
    ),
    "snr": _level(
        "0:20:5", "Mean power of a stream, pilots included, over the noise, in dB.",
        label=("SNR", "dB", 1), depth=101,
    ),
}  # fmt: skip
_DECLARED = {item.name: item.metadata["setting"] for item in fields(LinkSettings)}
FIELDS: dict[str, str] = {setting.key or name: name for name, setting in _DECLARED.items()}
KEYS: dict[str, Setting] = dict(reversed(LEVELS.items())) | {
    key: _DECLARED[name] for key, name in FIELDS.items()
}
# Those that can be swept, outermost first.
AXES = {key: KEYS[key] for key in sorted(KEYS, key=lambda key: KEYS[key].depth) if KEYS[key].sweep}


def column(key: str) -> str:
    """The column of results.csv that holds a key: its name, and the unit of a bare number."""
    unit = next(iter(KEYS[key].unit or ()), "").casefold().replace("/", "")
    return f"{key.removesuffix(f'_{unit}')}_{unit}" if unit.isalpha() else key


def flags(key: str) -> tuple[str, ...]:
    """The options of the command for a key."""
    setting = KEYS[key]
    return setting.flags if setting.is_switch else (*setting.flags, "--" + key.replace("_", "-"))


def respelt(given: dict[str, Any]) -> dict[str, Any]:
    """The keys of a scenario, with a `frequency_offset` in ppm under the key that has that unit."""
    offset = given.get("frequency_offset")
    items = offset if isinstance(offset, list | tuple) else [offset]
    if not any(map(units.is_ppm, items)):
        return given
    if "frequency_offset_ppm" in given or not all(units.is_ppm(x) or x in (0, "0") for x in items):
        raise ValueError("frequency_offset mixes Hz and ppm. Give each value in the same unit.")
    others = {key: value for key, value in given.items() if key != "frequency_offset"}
    return others | {"frequency_offset_ppm": offset}


def template(without: set[str]) -> str:
    """The keys with their defaults, as comments in TOML."""
    lines = []
    for key in (key for key in KEYS if key not in without):
        lines += textwrap.wrap(KEYS[key].help, 100, initial_indent="## ", subsequent_indent="## ")
        lines += [f"# {key} = {_toml(KEYS[key].typed)}"]
    return "\n".join(lines)


def table() -> str:
    """The keys as a table in Markdown."""
    lines = ["| Key | Default | Meaning | Other names |", "|---|---|---|---|"]
    for key, setting in KEYS.items():
        others = [f"`{flag}`" for flag in setting.flags if flag != "--" + key.replace("_", "-")]
        others += [f"`LinkSettings.{FIELDS[key]}`"] if setting.key else []
        cells = f"`{key}`", f"`{_toml(setting.typed)}`", setting.help, ", ".join(others)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _toml(typed: str) -> str:
    if "," in typed:
        return f"[{typed.replace(',', ', ')}]"
    return typed if typed.isdigit() or typed in ("true", "false") else f'"{typed}"'
