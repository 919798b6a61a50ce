"""Whether a scenario may go on in a folder that holds a study already."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

from sionna_ddsp.settings.link import PAPER_PDR_DB
from sionna_ddsp.study import plan, provenance, store
from sionna_ddsp.study.identity import FIRST_DECODER
from sionna_ddsp.study.manifest import Manifest, batches_key, has_fixed_payload
from sionna_ddsp.study.rows import FIXED_PAYLOAD, SCHEME
from sionna_ddsp.study.scenario import Scenario


def inherited(folder: Path, old: Manifest | None, scenario: Scenario) -> dict[str, Any]:
    """The earlier defaults that `old` ran with, for the keys that `scenario` leaves open.

    A scenario from that time must go on meaning its stored points, although the defaults differ.
    """
    if not old or not with_batches(folder, old):
        return {}
    stored, defaults = old["scenario"], {}
    if any(stored.get("info_bits", ())):
        defaults = {key: value for key, value in FIRST_DECODER.items() if key not in stored}
    # Up to release 0.3.0, the default pdr did not follow the size of the frame.
    had_default = stored.get("pdr", [PAPER_PDR_DB]) == [PAPER_PDR_DB] and "pdr" not in old["given"]
    if had_default and scenario.power_fraction == (None,):
        pdrs = {settings.pdr_db for _, settings in scenario.links()}
        defaults |= {"pdr": PAPER_PDR_DB} if pdrs != {PAPER_PDR_DB} else {}
    defaults |= {"payload_dmrs_symbols": FIXED_PAYLOAD} if has_fixed_payload(stored) else {}
    return {key: (defaults[key],) for key in defaults if key not in scenario.model_fields_set}


def adopt(folder: Path, old: Manifest, new: Manifest) -> Manifest:
    """The manifest under which `new` goes on from the batches of `old`.

    Raises:
        FolderTakenError: If `new` has no place for some of them, unless they came with an
            extension. That may have been mistyped, so it can be withdrawn.
    """
    held = with_batches(folder, old)
    if not held and not (folder / "results.csv").exists():
        return new
    keys = {point["key"] for point in new["points"]}
    orphans = [point for point in held or old["points"] if point["key"] not in keys]
    if original := [point for point in orphans if not point.get("added")]:
        raise store.FolderTakenError(
            f"{folder} holds a different scenario: "
            f"{_difference(old['scenario'], new['scenario'], original)}. Undo that change, use "
            "another folder, or --overwrite to delete its results."
        )
    kept = [point for point in held if point["key"] in keys]
    before, now = _receivers(old["scenario"], kept), _receivers(new["scenario"], new["points"])
    both = before.keys() & now.keys()
    limits = [(before[key]["stop"]["frames"], now[key]["stop"]["frames"]) for key in both]
    if orphans or any(earlier and later and later < earlier for earlier, later in limits):
        warnings.warn(
            f"{folder} was run with more frames or points than its results will now count. "
            "The other batches stay, and count again if you ask for them.",
            stacklevel=3,
        )
    if not held:
        return new
    first = {point["key"] for point in old["points"] if not point.get("added")}
    points = [
        point if point["key"] in first else point | {"added": True} for point in new["points"]
    ]
    # What a receiver was told is a fact about its batches, whatever today's code would tell it.
    notes = {batches_key(point): point["notes"] for point in held}
    points = [p | {"notes": p["notes"] | notes.get(batches_key(p), {})} for p in points]
    # Batches of format 1 do not say what computed them, so this record must stay theirs.
    return new | {"versions": old["versions"], "points": points}


def find_repeated_study(stem: str, scenario: Scenario) -> Path | None:
    """The last directory of `stem`, `stem-2`, ... with the same points and rules as `scenario`."""
    matches = (
        re.fullmatch(rf"{re.escape(stem)}(?:-(\d+))?", path.name) for path in Path().iterdir()
    )
    for match in sorted(filter(None, matches), key=lambda match: -int(match[1] or 1)):
        try:
            old = store.read_manifest(directory := Path(match[0]))
        except (ValueError, OSError):
            continue
        stops = {entry["label"]: entry["stop"] for entry in old["scenario"]["receivers"]}
        old_stops = {point["key"]: stops[point["columns"]["receiver"]] for point in old["points"]}
        new_stops = {p.key: scenario.stop_for(p.choice) for p in plan.points(scenario, old)}
        if old_stops == new_stops:
            return directory
    return None


def check_code(folder: Path, computed_by: list[dict[str, str]], finished: bool, mix: bool) -> bool:
    """Say whether other code computed some batches, and refuse to put new ones beside those."""
    changes = (provenance.change(record, provenance.current()) for record in computed_by)
    change = next(filter(None, changes), None)
    if change is None:
        return False
    if not finished and not mix:
        raise store.FolderTakenError(
            f"{folder} was computed with {change}, and new batches might not agree with its old "
            "ones. Use another folder, or the code that computed it. If the change does not affect "
            "these links, go on with --mix-versions."
        )
    outcome = (
        "Its results stand as they are. For those of today's code, use another folder."
        if finished
        else "Its results will mix the two."
    )
    warnings.warn(f"{folder} was computed with {change}. {outcome}", stacklevel=3)
    return True


def with_batches(folder: Path, old: Manifest) -> list[dict[str, Any]]:
    """The points with a batch. Others, as of a receiver that failed to build, lose nothing."""
    return [point for point in old["points"] if any(store.read_batches(folder, batches_key(point)))]


def _difference(old: dict[str, Any], new: dict[str, Any], orphans: list[dict[str, Any]]) -> str:
    """Why these stored points are no points of the new scenario."""
    for file, digest in old["channel_files"].items():
        if new["channel_files"].get(file, digest) != digest:
            return f"{file} has changed"
    present = set(map(_identity, new["receivers"]))
    for key, receiver in _receivers(old, orphans).items():
        if key not in present:
            return f"the receiver {receiver['label']!r} is missing now, or has changed"
    if bool(old.get(SCHEME)) != bool(new.get(SCHEME)):
        return f"it has {'schemes' if old.get(SCHEME) else 'no scheme'}"
    orphan_labels = {point["columns"].get(SCHEME) for point in orphans}
    for scheme in (scheme for scheme in old.get(SCHEME, ()) if scheme["label"] in orphan_labels):
        if not any(other | {"label": scheme["label"]} == scheme for other in new[SCHEME]):
            return f"the scheme {scheme['label']!r} is missing now, or has changed"
    if bool(old.get("target_bler")) != bool(new["target_bler"]):
        return f"it has {'a' if old.get('target_bler') else 'no'} target_bler"
    if any(old.get("info_bits", ())) and "decoder" not in old and "decoder" in new:
        first = FIRST_DECODER
        if any(value not in new[key] for key, value in first.items()):
            return "it was run with " + " and ".join(f"{k} = {v!r}" for k, v in first.items())
    missing = []
    for key, before in old.items():
        now = new.get(key, before)
        if key in ("receivers", SCHEME, "channel_files", "title", "memory") or before == now:
            continue
        if key == "num_guard_carriers" or not isinstance(before, list):
            return f"{key} was {before} and is now {now}"
        missing += [(key, value) for value in before if value not in now]
    if missing:
        # Values that were asked for but never run are not the cause.
        run = {value for point in orphans for value in point["columns"].values()}
        key, value = max(missing, key=lambda item: item[1] in run)
        return f"its {key} includes {value}, which is missing now"
    if old["memory"] != new["memory"]:
        return f"its batches were sized for a memory of {old['memory'] / 1e9:g} GB"
    if later := [key for key in new if key not in old and key != "target_bler"]:
        return f"it is older than the keys {', '.join(later)}, which must keep their defaults"
    return "its points have other settings"


def _receivers(scenario: dict[str, Any], points: list[dict[str, Any]]) -> dict[str, Any]:
    """The receivers of these points, by what decides their frames."""
    labels = {point["columns"]["receiver"] for point in points}
    return {_identity(entry): entry for entry in scenario["receivers"] if entry["label"] in labels}


def _identity(receiver: dict[str, Any]) -> str:
    return json.dumps(receiver | {"label": None, "stop": None}, sort_keys=True)
