"""The keys under which points are stored. A change here must leave every stored key as it is."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.settings import names
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Channel
from sionna_ddsp.study.rows import SCHEME
from sionna_ddsp.study.scenario import Scenario, open_keys

# The fields that are in every key. Any later one counts only where it leaves its default, so that
# stored points keep their keys. Never add to these.
_KEYED_SETTINGS = (
    "channel delay_spread speed carrier_frequency normalize_channel track_position fft_size "
    "num_ofdm_symbols subcarrier_spacing cyclic_prefix_length num_guard_carriers dc_null num_tx "
    "num_streams_per_tx num_rx_ant num_bits_per_symbol pilot_shape pdr_db max_doppler max_delay "
    "info_bits as_published no_error_db"
)
_KEYED_TRAITS = "name build description pilots perfect_csi needs_code dense"
# What decoded the batches of a stored scenario that lacks these keys.
FIRST_DECODER = {"decoder": "sionna", "decoder_iterations": 20}


def compute_key(link: Any, receiver: Any, level: dict[str, Any], seed: int, size: int) -> str:
    """The key of a point, from the identities of its link and receiver."""
    target = [level["target_bler"]] if "target_bler" in level else []
    return compute_digest([link, receiver, level["snr_db"], seed, size, *target])


def identify_link(values: dict[str, Any], settings: LinkSettings, channel: str) -> dict[str, Any]:
    """All of a link that its frames depend on. `channel` is the identity of its channel."""
    link = _keyed_settings(settings) | {"channel": channel}
    if settings.impairments:
        link["impairments"] = list(map(str, settings.impairments))
    if open_keys(values):
        link["best"] = open_keys(values)
    if SCHEME in values:  # Schemes draw their fades and noise from a separate seed.
        link["channel_seed"] = True
    return link


def _keyed_settings(settings: LinkSettings) -> dict[str, Any]:
    """A coded link's key names its decoder, unless that is the one of the keys that named none."""
    link = _keyed(settings, _KEYED_SETTINGS)
    if settings.info_bits is None:
        return link
    decoder = {key: getattr(settings, key) for key in FIRST_DECODER}
    if decoder == FIRST_DECODER:
        return {key: value for key, value in link.items() if key not in decoder}
    return link | decoder


def _keyed(record: Any, always: str) -> dict[str, Any]:
    """The fields of a dataclass that are named in `always`, or are not at their default."""
    named = always.split()
    return {
        item.name: getattr(record, item.name)
        for item in fields(record)
        if item.name in named
        or item.default is MISSING
        or getattr(record, item.name) != item.default
    }


def identify_channel(channel: str | Channel) -> str:
    """A file counts by its content, so it may move but not change."""
    if isinstance(channel, Channel):
        return f"own {channel.name}"
    if not names.is_path_list(channel):
        return channel
    return hashlib.sha256(Path(channel).read_bytes()).hexdigest()


def identify_receivers(
    scenario: Scenario, stored: Mapping[str, Any] | None
) -> list[dict[str, Any]]:
    """What tells the receivers apart. The state of a user's own is in the names of its batches."""
    found: list[dict[str, Any]] = []
    for choice in scenario.receivers:
        options = json.loads(json.dumps(choice.options, default=_plain))
        identity = {"name": choice.receiver.name, "options": options}
        if not isinstance(choice.name, str):
            code = _code_of_format_2(choice, identity, stored) if stored else None
            own = identity | {"code": code or "own"}
            identity = identity | {"code": f"own {choice.title}"} if own in found else own
        found.append(identity)
    return found


def _code_of_format_2(
    choice: ReceiverChoice, identity: dict[str, Any], stored: Mapping[str, Any]
) -> str | None:
    """The digest that formats 1 and 2 put in the keys of a user's receiver, which they keep."""
    build = choice.receiver.build
    try:
        source = inspect.getsource(getattr(build, "func", build))
    except (OSError, TypeError):
        source = ""
    bound = [getattr(build, "args", ()), getattr(build, "keywords", {})]
    traits = {name: getattr(choice.receiver, name) for name in _KEYED_TRAITS.split()}
    traits |= {"min_dmrs": choice.receiver.min_dmrs} if choice.receiver.min_dmrs != 1 else {}
    code = compute_digest([source, bound, traits | {"build": None, "description": None}])
    for entry in stored["scenario"]["receivers"]:
        if identity.items() <= entry.items() and not entry.get("code", "own").startswith("own"):
            tracked = entry["label"] == choice.title and stored["format"] > 2
            if tracked or entry["code"] == code:
                return entry["code"]
    return None


def _plain(value: Any) -> Any:
    """A stand-in for what JSON cannot hold, with no memory address in it."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__qualname__", None) or repr(value).split(" at 0x")[0]


def compute_digest(value: Any) -> str:
    """20 hexadecimal digits that identify `value`."""
    text = json.dumps(value, sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:20]
