"""What a study is to do: the links, the receivers, and when a point has had enough frames."""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    create_model,
    field_validator,
    model_validator,
)

from sionna_ddsp.link.receivers import Receiver
from sionna_ddsp.settings import derived, modules, names, units
from sionna_ddsp.settings.keys import AXES, FIELDS, KEYS, LEVELS, respelt
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Channel, Impairment
from sionna_ddsp.settings.values import parse_target, parse_text, sweep
from sionna_ddsp.study import scenario_file, stopping
from sionna_ddsp.study.entries import Entry, parse_link_key, parse_receiver, parse_schemes
from sionna_ddsp.study.rows import BEST, CHOSEN, FIXED_PAYLOAD, SCHEME
from sionna_ddsp.study.stopping import Count, Stop, one_line_errors, respell

MAX_GRID = 2**22  # Resource elements of a frame, times antenna pairs.
MAX_LINKS = 10_000
DEFAULT_RECEIVERS = ("tm+single-tap", "fractional+imfc", "iterative", "sionna-ls", "sionna-lmmse")
BLIND_RECEIVERS = ("iterative", "practical")
_KINDS = {"channel": Channel, "impairments": Impairment, "receivers": Receiver}
# What a link has until its best is known. Batches are sized for the MCS's large constellation.
_UNTIL_CHOSEN: dict[str, Any] = {"pdr": 30.0, "power_fraction": 0.2, "dmrs_symbols": 2, "mcs": 20}

Link = tuple[dict[str, Any], LinkSettings]  # the values by key, and the settings that they give


def _get_default_receivers(keys: dict[str, Any]) -> tuple[Entry, ...]:
    """Most of the usual receivers cannot work on a `blind` link."""
    return tuple(map(Entry, BLIND_RECEIVERS if any(keys["blind"]) else DEFAULT_RECEIVERS))


_KEY_FIELDS: dict[str, Any] = {
    key: (Annotated[Any, BeforeValidator(partial(parse_link_key, key))], setting.default)
    for key, setting in KEYS.items()
}
_LinkKeys: Any = create_model("LinkKeys", **_KEY_FIELDS)


class Scenario(_LinkKeys):
    """A sweep over links and receivers. Its keywords are the keys of a scenario file.

    Each key of the link takes a value, a list, or a range such as "0:20:5", and the study runs
    every combination. Quantities may carry units. A bare speed is in km/h, and any other bare
    number is in SI units or dB. `pdr`, `power_fraction`, `dmrs_symbols` and `mcs` may be "best".
    `scheme` lists dicts of a `label` and keys of the link; each is one curve for each receiver.
    docs/studies.md lists the keys.

    Raises:
        ValueError: With the key, the cause and the cure, in one line.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    version: Annotated[Literal[1], BeforeValidator(units.whole)] = 1
    title: Annotated[str, BeforeValidator(parse_text)] = ""
    seed: Annotated[int, BeforeValidator(units.whole), Field(ge=0, lt=2**63)] = 1
    receivers: tuple[Any, ...] = Field(default_factory=_get_default_receivers)
    scheme: Annotated[tuple[Any, ...], BeforeValidator(parse_schemes)] = ()
    target_bler: tuple[float, ...] = ()
    stop: Stop = Stop.model_construct()
    batch_size: Annotated[Count, Field(le=65536)] = 16
    memory: Annotated[float, BeforeValidator(partial(units.number, units=units.MEMORY))] = 2e9

    def __init__(self, /, **keys: Any) -> None:
        with one_line_errors():
            super().__init__(**keys)

    @classmethod
    def from_file(cls, file: str | os.PathLike[str], **changes: Any) -> Self:
        """Read a TOML scenario. Files of paths are looked for beside it, and modules there first.

        A scenario that names a `module:object` runs that module's code.

        Args:
            file: The scenario.
            **changes: Keys that replace the file's.
        """
        try:
            keys = cls._keys(scenario_file.read(Path(file)))  # type: ignore[operator]
            keys = {key: value for key, value in keys.items() if key not in changes}
            return cls(**_resolve_references(Path(file).parent, keys) | changes)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None

    @model_validator(mode="before")
    @classmethod
    def _keys(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        keys = respell(given, [*cls.model_fields, *Stop.model_fields])
        for key in keys.keys() & Stop.model_fields.keys():
            raise ValueError(f"{key} is a stopping rule. Write stop = {{ {key} = {keys[key]} }}.")
        keys = respelt(keys)
        return keys if keys.get("ebno") is None else {"snr": None} | keys

    @field_validator("target_bler", mode="before")
    @classmethod
    def _targets(cls, given: Any) -> tuple[float, ...]:
        if isinstance(given, list | tuple) and not given:
            return ()
        return tuple(x for x in sweep(given, parse_target, None, True) if x is not None)

    @field_validator("receivers", mode="before")
    @classmethod
    def _receivers(cls, given: Any) -> tuple[Entry, ...]:
        choices = tuple(map(parse_receiver, given if isinstance(given, list | tuple) else [given]))
        if not choices:
            raise ValueError('The list is empty. Name a receiver, such as "iterative".')
        if len(choices) > 100:
            raise ValueError(f"The list has {len(choices)} receivers. The limit is 100.")
        for index, choice in enumerate(choices):
            parse_text(choice.title)
            for other in choices[:index]:
                if (choice.name, choice.options) == (other.name, other.options):
                    raise ValueError(f"{choice.receiver.name} is listed twice. Remove one.")
                if choice.title == other.title:
                    raise ValueError(f"Two receivers are called {choice.title!r}. Relabel one.")
        return choices

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        if (None in self.snr) == (None in self.ebno) or min(len(self.snr), len(self.ebno)) > 1:
            raise ValueError("Give either snr or ebno, and not both.")
        variants = self.expand_schemes().values()
        if any(BEST in variant.mcs for variant in variants) and (
            self.target_bler or None in self.snr
        ):
            raise ValueError(
                "mcs: best finds the highest goodput at each snr, so it goes with neither "
                "target_bler nor ebno. Leave that out, or give a list of MCS."
            )
        count = math.prod(len(getattr(self, key)) for key in AXES) * len(variants)
        links = count // len(self.snr) // len(self.ebno)
        points = (links * len(self.target_bler) or count) * len(self.receivers)
        if points > units.MAX_POINTS or links > MAX_LINKS:
            raise ValueError(
                f"The sweep has {points} points on {links} links. The limits are "
                f"{units.MAX_POINTS} and {MAX_LINKS}. Sweep fewer values."
            )
        for key in ("channel", "impairments"):
            for items in (
                getattr(self, key),
                {item for variant in variants for item in getattr(variant, key)},
            ):
                titles = list(map(str, items))
                for title in (title for title in titles if titles.count(title) > 1):
                    raise ValueError(f"{key}: Two are called {title!r}. Rename or remove one.")
        combinations = self.links()
        self._check_schemes(combinations)
        for label, variant in self.expand_schemes().items():
            own_links = [link for link in combinations if link[0].get(SCHEME) == label]
            _warn_of_hopeless_defaults(variant.model_fields_set, own_links)
        self._check_receivers([settings for _, settings in combinations])
        rules = self.stop.model_fields_set.union(*(choice.stop for choice in self.receivers))
        stops = list(map(self.stop_for, self.receivers))
        stopping.warn_of_unused_rules(rules, stops, bool(self.target_bler))
        return self

    def _check_receivers(self, links: list[LinkSettings]) -> None:
        """A receiver sits out the links whose pilots it cannot use, unless that is all of them."""
        for choice in self.receivers:
            if choice.waveform and len({link.waveform for link in links}) > 1:
                raise ValueError(
                    f"waveform is swept, and {choice.title} also has its own. Either sweep it, or "
                    "give each receiver one."
                )
            lacks = list(filter(None, map(choice.lack_of_pilots, links)))
            chosen = "receivers" in self.model_fields_set
            if chosen and len(lacks) == len(links):
                raise ValueError(lacks[0])
            # The usual defaults span both kinds of pilot, so some always skip an NR slot.
            if lacks and (chosen or any(self.blind)):
                note = f"{choice.title} skips {len(lacks)} of {len(links)} links. {lacks[0]}"
                warnings.warn(note, stacklevel=5)
            for settings in itertools.filterfalse(choice.lack_of_pilots, links):
                choice.check(settings)
            for note in dict.fromkeys(filter(None, map(choice.caveat, links))):
                warnings.warn(note, stacklevel=5)

    def _check_schemes(self, links: list[Link]) -> None:
        labels: dict[Any, str] = {}
        for scheme in self.scheme:
            for key in sorted(scheme.settings.keys() & AXES.keys()):
                if len(getattr(self, key)) > 1:
                    raise ValueError(
                        f"{key} is swept, and the scheme {scheme.label!r} also sets it. Remove one."
                    )
            own_links = [link for link in links if link[0][SCHEME] == scheme.label]
            lacks = [c.lack_of_pilots(link) for _, link in own_links for c in self.receivers]
            if all(lacks):
                raise ValueError(f"No receiver can run the scheme {scheme.label!r}. {lacks[0]}")
            for values, settings in own_links:
                other = labels.setdefault((settings, open_keys(values)), scheme.label)
                if other != scheme.label:
                    raise ValueError(
                        f"The schemes {other!r} and {scheme.label!r} are the same link. Remove one."
                    )

    def expand_schemes(self) -> dict[str | None, Self]:
        """The scenario of each scheme, by its label. Without schemes, this one under None."""
        variants = {s.label: self.model_copy(update=s.settings | {SCHEME: ()}) for s in self.scheme}
        return variants or {None: self}

    def stop_for(self, receiver: Entry) -> dict[str, Any]:
        """The stopping rules of one of the receivers."""
        return stopping.resolve_rules(self.stop, receiver.stop, bool(self.target_bler))

    def links(self) -> list[Link]:
        """Each combination of values but the SNR, by key and as the settings of a link."""
        if self.scheme:
            links_of_schemes = []
            for label, variant in self.expand_schemes().items():
                try:
                    links_of_schemes += [(v | {SCHEME: label}, link) for v, link in variant.links()]
                except ValueError as error:
                    raise ValueError(f"scheme: {label!r}: {error}") from None
            return links_of_schemes
        combinations: list[dict[str, Any]] = [{}]
        for key in [key for key in AXES if key not in LEVELS]:
            combinations = [old | {key: new} for old in combinations for new in getattr(self, key)]
        # Combinations that differ only in what an NR slot ignores are one link.
        links = map(self._link, combinations)
        return list({(link[1], open_keys(link[0])): link for link in links}.values())

    def _link(self, values: dict[str, Any]) -> Link:
        """The settings of a combination, and its values with all that follows from them."""
        fixed = values | {key: _UNTIL_CHOSEN[key] for key in open_keys(values)}
        fixed["payload_dmrs_symbols"] = _get_payload_dmrs_symbols(values)
        given = {
            FIELDS[key]: KEYS[key].to_field(fixed[key] if key in AXES else getattr(self, key))
            for key in FIELDS
            if key in self.model_fields_set or KEYS[key].frame in (None, self.frame)
        }
        settings, values = LinkSettings(**given), dict(values)
        for key, name in FIELDS.items():
            value = getattr(settings, name)
            if key in self.model_fields_set and given[name] not in (value, None):
                raise ValueError(settings.refusal(name))
            if self.frame == "nr" and KEYS[key].idle(settings):
                values[key] = None
                settings = replace(settings, **{name: getattr(LinkSettings, name)})
            elif isinstance(value, derived.Derived):
                values[key] = KEYS[key].from_field(derived.plain(value))
        if values["mcs"] == BEST:
            values["modulation"] = None
        if values["power_fraction"] == BEST:
            values["pdr"] = None
        if self.frame == "nr":
            is_open = values["dmrs_symbols"] == BEST and fixed["payload_dmrs_symbols"] is None
            values["payload_dmrs_symbols"] = (
                None if is_open else int(settings.payload_dmrs_symbols or 0)
            )
        pairs = settings.num_streams * settings.num_rx_ant
        if settings.fft_size * settings.num_ofdm_symbols * pairs > MAX_GRID:
            raise ValueError(
                f"fft_size {settings.fft_size} times num_ofdm_symbols {settings.num_ofdm_symbols} "
                f"times {pairs} antenna pairs is past the limit of {MAX_GRID}. Shrink one of them."
            )
        return values, settings


def _get_payload_dmrs_symbols(values: Mapping[str, Any]) -> int | None:
    """The DMRS symbols that size a link's transport block. None leaves it to `LinkSettings`."""
    given, dmrs_symbols = values["payload_dmrs_symbols"], values["dmrs_symbols"]
    if given not in (None, FIXED_PAYLOAD):
        return given
    if values["mcs"] == BEST and given is None:  # goodput is compared, so the true overhead counts
        return 0 if dmrs_symbols == 0 else None
    return _UNTIL_CHOSEN["dmrs_symbols"] if dmrs_symbols == BEST else None  # one payload for all


def _warn_of_hopeless_defaults(given: set[str], links: list[Link]) -> None:
    if "dmrs_symbols" not in given or not given & {"speed", "doppler"}:
        fixed = (settings for values, settings in links if values["dmrs_symbols"] != BEST)
        if note := next(filter(None, (settings.outlook() for settings in fixed)), None):
            warnings.warn(note, stacklevel=5)


def open_keys(values: Mapping[str, Any]) -> tuple[str, ...]:
    """The keys of a link whose best value is wanted."""
    return tuple(key for key in CHOSEN if values[key] == BEST)


def _resolve_references(directory: Path, table: Any) -> Any:
    """A scenario's keys, or its schemes', with the files and modules that lie in `directory`."""
    if isinstance(table, list):
        return [_resolve_references(directory, item) for item in table]
    for key, value in table.items() if isinstance(table, dict) else ():
        if key == SCHEME:
            table[key] = _resolve_references(directory, value)
        elif key.casefold() in _KINDS:
            table[key] = _beside(directory, _KINDS[key.casefold()], value)
    return table


def _beside(folder: Path, kind: Any, given: Any) -> Any:
    """Find the files of paths and the modules that a scenario names in its own folder."""
    if isinstance(given, list):
        return [_beside(folder, kind, item) for item in given]
    if isinstance(given, dict):
        named = [key for key in given if key.casefold() == "name"]
        return given | {key: _beside(folder, kind, given[key]) for key in named}
    if modules.is_reference(given):
        module = given.strip().rpartition(":")[0]
        top = module.partition(".")[0]
        there = any((folder / name).exists() for name in (module, top, f"{top}.py"))
        return modules.load(given, kind, folder) if there else given
    if kind is Channel and names.is_path_list(given):
        return folder / Path(given.strip().replace("\\", "/")).expanduser()
    return given
