"""The scenario that a study's manifest records, from which the study can be run again."""

import json
from typing import Any

from sionna_ddsp.settings.keys import KEYS
from sionna_ddsp.study.identity import FIRST_DECODER
from sionna_ddsp.study.manifest import Manifest, has_fixed_payload
from sionna_ddsp.study.rows import FIXED_PAYLOAD, SCHEME
from sionna_ddsp.study.stopping import Stop


def recover_keys(manifest: Manifest) -> dict[str, Any]:
    """The keywords of a `Scenario` with the points and stopping rules of `manifest`.

    Raises:
        ValueError: If a user's part was given as an object, and not as `module:object`.
    """
    record, columns = manifest["scenario"], [point["columns"] for point in manifest["points"]]

    def find_origin(kind: str, name: str, is_users: bool = False) -> str:
        part = manifest["parts"].get(f"{kind} {name!r}")
        if (part or is_users) and not (part or {}).get("origin"):
            raise ValueError(f"The {kind} {name!r} was defined in a script. Run that script again.")
        return part["origin"] if part else name

    def resolve_parts(keys: dict[str, Any]) -> dict[str, Any]:
        kinds = {"channel": "channel", "impairments": "impairment"}
        return keys | {
            key: [find_origin(kinds[key], name) for name in keys[key]]
            for key in kinds.keys() & keys.keys()
        }

    defaults = json.loads(json.dumps({key: setting.default for key, setting in KEYS.items()}))
    keys = {key: record[key] for key in KEYS if record.get(key, defaults[key]) != defaults[key]}
    keys |= {key: record[key] for key in manifest["given"] if key in record}
    if all(point.get("pdr_db") is None for point in columns):
        keys.pop("pdr", None)  # Up to release 0.3.0, its default was recorded as a value.
    if any(record.get("info_bits", ())) and "decoder" not in record:
        keys |= FIRST_DECODER
    if has_fixed_payload(record):
        keys["payload_dmrs_symbols"] = FIXED_PAYLOAD
    run_keys = ("title", "seed", "target_bler", "batch_size", "memory")
    keys = resolve_parts(keys) | {key: record[key] for key in run_keys if key in record}
    keys |= {SCHEME: list(map(resolve_parts, record.get(SCHEME, ()))), "receivers": []}
    for entry in record["receivers"]:
        if any(point["receiver"] == entry["label"] for point in columns):
            name = (
                find_origin("receiver", entry["label"], True) if "code" in entry else entry["name"]
            )
            table = {"name": name, "label": entry["label"], "options": entry["options"]}
            keys["receivers"].append(table | {"stop": _recover_rules(entry["stop"])})
    return keys


def _recover_rules(stop: dict[str, Any]) -> dict[str, Any]:
    frames, defaults = stop["frames"], Stop().model_dump() | {"frames": None}
    # A point never ran more than `frames`, whatever `min_frames` said.
    rules = stop | (
        {"min_frames": frames} if frames and stop["min_frames"] > max(frames, 32) else {}
    )
    return {name: value for name, value in rules.items() if value != defaults.get(name)}
