"""A scenario cut into points, each with an identity and a batch size."""

from __future__ import annotations

import itertools
import json
import math
import statistics
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sionna_ddsp.link import comparison
from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.link.receivers import RECEIVERS, explain_ignored_key
from sionna_ddsp.settings import names
from sionna_ddsp.settings.effects import check_effects
from sionna_ddsp.settings.keys import AXES, LEVELS, column
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Channel
from sionna_ddsp.study import best, identity, manifest, parts
from sionna_ddsp.study.entries import Entry
from sionna_ddsp.study.rows import PILOT_POWER_KEYS, SCHEME
from sionna_ddsp.study.scenario import Link, Scenario, open_keys

# Columns that results.csv has whether they are swept or not.
_ALWAYS = ("channel", "modulation", "pilot", "delay_spread", "speed", "pdr")
_OF_A_SLOT = ("resource_blocks", "mcs", "dmrs_symbols", "harq")
_IF_GIVEN = ("mcs_table", "payload_dmrs_symbols", "interferer", "doppler", "power_fraction")
_MOTION = {"speed", "delay_spread"}  # which a user's channel may ignore
_PARTS = ("channel", "impairments")  # keys that may hold objects of the user's
# What can change without a new link being compiled.
_CHEAP = [key for key, setting in AXES.items() if setting.cheap]


@dataclass(frozen=True, slots=True)
class Point:
    """One receiver on one link at one SNR, which is a row of the results, or a search from there.

    Attributes:
        key: A digest of what was asked for.
        batches: A digest of all that its frames depend on: also the state of the user's parts, and
            the values that were chosen.
        columns: The leading columns of its row, as they were asked for.
        turn: Identifies its compiled link. Points run in this order, so each is compiled once.
        target: The BLER to search for, if any.
        open_keys: The keys whose best value is yet to be chosen.
        chosen: The record of that choice, once it is made.
    """

    key: str
    batches: str
    columns: dict[str, Any]
    settings: LinkSettings
    choice: Entry
    snr_db: float
    batch_size: int
    turn: tuple[int, ...]
    target: float | None = None
    open_keys: tuple[str, ...] = ()
    chosen: dict[str, Any] | None = None

    @property
    def trials(self) -> str:
        """Names the batches from which its values are chosen."""
        return f"{self.batches}-trials"

    def with_parts(self, records: Mapping[str, Any]) -> Point:
        """This point for the user's parts in their recorded state."""
        states = [records[name]["digest"] for name in parts.of(self.settings, self.choice)]
        return (
            replace(self, batches=identity.compute_digest([self.key, states]))
            if any(states)
            else self
        )

    def batches_with(self, values: dict[str, Any]) -> str:
        """Names its batches once it has these values."""
        return identity.compute_digest([self.batches, values])

    def with_values(self, values: dict[str, Any], trial_frames: int = 0) -> Point:
        """This point with values for its open keys."""
        settings = best.settle(self.settings, values)
        columns = {column(key): value for key, value in values.items()}
        if "power_fraction" in values:
            columns["pdr_db"] = float(settings.pdr_db)
        if "mcs" in values:
            columns["modulation"] = AXES["modulation"].from_field(settings.num_bits_per_symbol)
        return replace(
            self,
            batches=self.batches_with(values),
            settings=settings,
            turn=(*self.turn, *(values[key] for key in values if key not in _CHEAP)),
            open_keys=(),
            chosen={"frames": trial_frames, "values": values, "columns": columns},
        )

    def record(self) -> dict[str, Any]:
        """Its entry in the manifest."""
        entry = {"key": self.key, "batch_size": self.batch_size}
        entry |= {"coded": self.settings.payload is not None, "columns": self.columns}
        notes: dict[str, Any] = {"told": ", ".join(self.choice.told(self.settings)) or "nothing"}
        if self.settings.frame == "nr":
            notes["transport_block_size"] = self.settings.transport_block_size
        entry["notes"] = notes
        entry |= {"batches": self.batches} if self.batches != self.key else {}
        return entry | ({"choice": self.chosen} if self.chosen else {})


def points(scenario: Scenario, stored: Mapping[str, Any] | None = None) -> list[Point]:
    """All points of a scenario, in the order of the results.

    Links of the `stored` manifest keep their batch size, which another release may have chosen.
    """
    links, variants = scenario.links(), scenario.expand_schemes()
    _check_effects(scenario, links, stored)
    sizes: dict[str, int] = {}
    budget = {"batch_size": scenario.batch_size, "memory": scenario.memory}
    if stored and budget.items() <= stored["scenario"].items():
        sizes = {point["key"]: point["batch_size"] for point in stored["points"]}
    stored_sizes = sorted(set(sizes.values()))
    channels = {channel: identity.identify_channel(channel) for channel in _list_channels(scenario)}
    receivers = identity.identify_receivers(scenario, stored)
    link_identities = [identity.identify_link(v, s, channels[s.channel]) for v, s in links]

    def find_stored_size(link: dict[str, Any], settings: LinkSettings) -> int | None:
        candidates = itertools.product(stored_sizes, receivers, _levels(scenario, settings))
        for size, receiver, level in candidates:
            if identity.compute_key(link, receiver, level, scenario.seed, size) in sizes:
                return size
        return None

    kept_sizes = list(map(find_stored_size, link_identities, (s for _, s in links)))
    size_limit = scenario.batch_size
    if scenario.scheme:  # Schemes share their frames only in batches of one size.
        size_limit = min([*filter(None, kept_sizes)] or [batch_size(scenario, s) for _, s in links])
    shown = _list_shown_keys(scenario)
    file_names = [Path(channel).name for channel in channels if names.is_path_list(channel)]
    shapes: dict[Any, int] = {}
    windows: dict[Any, int] = {}
    fadings: dict[Any, int] = {}
    shortages: dict[str, str] = {}
    result = []
    for (values, settings), link, kept_size in zip(links, link_identities, kept_sizes, strict=True):
        shape = tuple(value for key, value in values.items() if key not in _CHEAP)
        shape_turn = shapes.setdefault(shape, len(shapes))
        window_turn = windows.setdefault(settings.window, len(windows))
        fading = tuple(values[key] for key in _CHEAP if AXES[key].fading)
        fading_turn = fadings.setdefault(fading, len(fadings))
        columns = _get_columns(variants[values.get(SCHEME)], values, settings, shown, file_names)
        levels = _levels(scenario, settings)
        size = kept_size or min(size_limit, batch_size(scenario, settings))
        for index, choice in enumerate(scenario.receivers):
            if choice.lack_of_pilots(settings):
                continue
            # A lattice of pilots is chosen for the channel, so it needs a link for each.
            turn = (shape_turn, index, window_turn, fading_turn * choice.receiver.tuned)
            superimposed = choice.receiver.pilots == "superimposed"
            choose = tuple(
                key for key in open_keys(values) if key not in PILOT_POWER_KEYS or superimposed
            )
            for level in levels:
                key = identity.compute_key(link, receivers[index], level, scenario.seed, size)
                if key not in sizes and (
                    shortage := _describe_shortage(scenario, settings, choice)
                ):
                    shortages.setdefault(choice.title, shortage)
                    continue
                row = {"receiver": choice.title, **columns, **level}
                snr_db, target = level["snr_db"], level.get("target_bler")
                result.append(
                    Point(key, key, row, settings, choice, snr_db, size, turn, target, choose)
                )
    for label, shortage in shortages.items():
        if "receivers" in scenario.model_fields_set or not result:
            raise ValueError(shortage)
        warnings.warn(f"The default receiver {label} is skipped. {shortage}", stacklevel=3)
    if len({point.key for point in result}) < len(result):
        raise ValueError("channel: Two of the files have the same content. Remove one.")
    return result


def _check_effects(scenario: Scenario, links: list[Link], stored: Mapping[str, Any] | None) -> None:
    """Refuse the keys of a scenario, or of one of its schemes, on which no result depends."""
    rule = partial(explain_ignored_key, [choice.receiver for choice in scenario.receivers])
    overrides = dict(scenario.scheme)
    for key in sorted(scenario.model_fields_set):
        affected = [s for values, s in links if key not in overrides.get(values.get(SCHEME), ())]
        if not affected:
            raise ValueError(f"{key} has no effect, since every scheme sets it. Leave it out.")
        check_effects({key: getattr(scenario, key)}, affected, rule, stored and stored["scenario"])
    for label, given in overrides.items():
        try:
            check_effects(given, [s for values, s in links if values[SCHEME] == label], rule)
        except ValueError as error:
            raise ValueError(f"scheme: {label!r}: {error}") from None


def _list_channels(scenario: Scenario) -> list[Any]:
    variants = scenario.expand_schemes().values()
    return list(dict.fromkeys(channel for variant in variants for channel in variant.channel))


def _list_shown_keys(scenario: Scenario) -> list[str]:
    """The keys that have a leading column."""
    variants = scenario.expand_schemes().values()
    shown = [*_ALWAYS, *(_OF_A_SLOT if any(v.frame == "nr" for v in variants) else ())]
    shown += [key for key in _IF_GIVEN if getattr(scenario, key) != AXES[key].default]
    shown += ["array", "num_rx_ant"] * any(any(variant.array) for variant in variants)
    shown += [key for key in swept(scenario) if key not in LEVELS]
    shown += [key for scheme in scenario.scheme for key in scheme.settings]
    return list(dict.fromkeys(shown))


def _get_columns(
    variant: Scenario,
    values: dict[str, Any],
    settings: LinkSettings,
    shown: list[str],
    file_names: list[str],
) -> dict[str, Any]:
    """The leading columns of a link of `variant`, the scenario of its scheme."""
    columns = {SCHEME: values[SCHEME]} if SCHEME in values else {}
    for key in shown:
        columns[column(key)] = values[key] if key in AXES else manifest.cell(getattr(variant, key))
    for key in _ALWAYS:
        # A file of paths at 500 km/h must not be labelled with the default speed.
        unread = isinstance(settings.channel, Channel) and key in _MOTION - variant.model_fields_set
        if len(getattr(variant, key)) == 1 and (unread or AXES[key].idle(settings)):
            columns[column(key)] = None
    columns["channel"] = channel = str(settings.channel)
    if names.is_path_list(settings.channel) and file_names.count(Path(channel).name) == 1:
        columns["channel"] = Path(channel).name
    return columns


def batch_size(scenario: Scenario, settings: LinkSettings) -> int:
    """The most frames at a time, up to the scenario's `batch_size`, that fit its `memory`."""
    # The draws depend on the batch size. It suits every receiver of the table, so that all see
    # the same frames, and no receiver's numbers depend on which others take part.
    choices = [*map(ReceiverChoice, RECEIVERS), *scenario.receivers]
    need = max(comparison.bytes_per_frame(settings, choice, first=False) for choice in choices)
    fits = max(1, int(scenario.memory // need))
    # A power of two divides the usual numbers of frames.
    return scenario.batch_size if scenario.batch_size <= fits else 2 ** (fits.bit_length() - 1)


def _describe_shortage(
    scenario: Scenario, settings: LinkSettings, choice: ReceiverChoice
) -> str | None:
    """Why one frame of this receiver does not fit the scenario's `memory`, if it does not."""
    if (byte_count := comparison.bytes_per_frame(settings, choice)) <= scenario.memory:
        return None
    return (
        f"One frame of {choice.title} needs about {math.ceil(byte_count / 1e6):,} MB, but memory "
        f"is {int(scenario.memory / 1e6):,} MB. Raise memory (--memory), or shrink the grid."
    )


def batch_seed(seed: int, index: int, trial: bool = False) -> int:
    """The seed of batch `index`. It is the same at every point, which pairs the comparisons.

    The trials of a choice have seeds of their own: the winner's luck must not be reported.
    """
    sequence = np.random.SeedSequence([seed, index], spawn_key=[1] * trial)
    return int(sequence.generate_state(1)[0] >> 1)


def swept(scenario: Scenario) -> list[str]:
    """The keys with more than one value, outermost first."""
    # A search visits several SNRs, whichever it starts from.
    searched = ("snr" if None in scenario.ebno else "ebno") if scenario.target_bler else None
    return [key for key in AXES if len(getattr(scenario, key)) > 1 or key == searched]


def record(scenario: Scenario, stored: Mapping[str, Any] | None) -> dict[str, Any]:
    """The scenario in full, as plain data."""
    plain = scenario.model_dump(mode="json", exclude={"receivers", "stop", SCHEME, *_PARTS})
    plain |= {key: list(map(str, getattr(scenario, key))) for key in _PARTS}
    plain["receivers"] = [
        receiver | {"label": choice.title, "stop": scenario.stop_for(choice)}
        for choice, receiver in zip(
            scenario.receivers, identity.identify_receivers(scenario, stored), strict=True
        )
    ]
    if scenario.scheme:
        tables = [{"label": label} | settings for label, settings in scenario.scheme]
        plain[SCHEME] = json.loads(json.dumps(tables, default=str))
    files = filter(names.is_path_list, _list_channels(scenario))
    plain["channel_files"] = {file: identity.identify_channel(file) for file in files}
    return manifest.omit_replaced_defaults(plain)


def _levels(scenario: Scenario, settings: LinkSettings) -> list[dict[str, Any]]:
    """The last columns of a link's points: their SNRs, or each target and its first SNR."""
    by_snr = None in scenario.ebno
    given = [value for value in (*scenario.snr, *scenario.ebno) if value is not None]
    if scenario.target_bler:
        chosen = not by_snr or "snr" in scenario.model_fields_set
        given = [statistics.median(given) if chosen else _first_guess(settings)]
    levels = [
        {"snr_db": value}
        if by_snr
        else {"ebno_db": value, "snr_db": comparison.ebno_to_snr_db(settings, value)}
        for value in given
    ]
    return [levels[0] | {"target_bler": target} for target in scenario.target_bler] or levels


def _first_guess(settings: LinkSettings) -> float:
    """Shannon's limit for the link's rate, and a usual margin [dB]. It is part of the keys."""
    rate, margin = float(settings.num_bits_per_symbol), 15
    if settings.payload:
        rate, margin = settings.payload / settings.num_resource_elements, 5
    gain = settings.num_rx_ant / settings.num_streams
    return float(round(10 * math.log10((2**rate - 1) / gain)) + margin)
