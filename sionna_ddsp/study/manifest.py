"""What study.json must hold, and how its older formats are read."""

import json
import re
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from sionna_ddsp.settings import keys
from sionna_ddsp.study.rows import BEST, CHOSEN

FORMAT = 3
Manifest = dict[str, Any]
_ALWAYS = ("carrier_frequency", "subcarrier_spacing", "num_tx", "num_streams_per_tx", "num_rx_ant")
_DERIVED_FROM = {
    "speed": "doppler",
    "frequency_offset": "frequency_offset_ppm",
    "num_rx_ant": "array",
}

_Count = Annotated[int, Field(ge=1)]
_Key = Annotated[str, Field(pattern="^[0-9a-f]{20}$")]
_Cell = str | float | bool | None


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Stop(_Part):
    frames: _Count | None
    min_frames: _Count
    bit_errors: _Count | None
    block_errors: _Count | None
    error_frames: _Count | None = None
    relative_width: float | None
    throughput_width: float | None
    snr_width: float = 0.4


class _Receiver(_Part):
    name: str
    code: str = ""
    label: str
    options: dict[str, Any]
    stop: _Stop


class _Scheme(_Part):
    label: str


class _Scenario(_Part):
    title: str
    seed: int
    memory: float
    info_bits: list[int | None] = []
    # Rows get their data rates from these.
    subcarrier_spacing: Annotated[list[float], Field(min_length=1)]
    fft_size: Annotated[list[_Count], Field(min_length=1)] = []
    cyclic_prefix_length: Annotated[list[NonNegativeInt], Field(min_length=1)] = []
    num_guard_carriers: Annotated[list[NonNegativeInt], Field(min_length=2)] = []
    dc_null: Annotated[list[bool], Field(min_length=1)] = []
    target_bler: list[float] = []
    receivers: list[_Receiver]
    scheme: list[_Scheme] = []
    channel_files: dict[str, str]


class _Choice(_Part):
    frames: int
    columns: dict[str, _Cell]
    values: dict[str, float]


class _Notes(_Part):
    told: str
    transport_block_size: _Count = 1


class _Point(_Part):
    key: _Key
    batch_size: _Count
    coded: bool
    columns: dict[str, _Cell]
    notes: _Notes = _Notes(told="")
    batches: _Key = ""
    choice: _Choice | None = None


class _UsersPart(_Part):
    digest: str
    source: dict[str, str]
    files: dict[str, str]
    once_used: dict[str, str] = {}
    python: str = ""
    bytecode: dict[str, str] = {}
    unportable: list[str] = []
    unverified: list[str] = []


class _Manifest(_Part):
    versions: dict[str, str]
    scenario: _Scenario
    swept: list[str]
    points: Annotated[list[_Point], Field(min_length=1)]
    given: list[str] = []
    parts: dict[str, _UsersPart] = {}


def read(stored: Manifest) -> Manifest:
    """A manifest of any format, with all that today's has.

    Raises:
        ValueError: With the place of the first thing that is missing or cannot be.
    """
    try:
        _Manifest.model_validate(stored)
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{'.'.join(map(str, first['loc'][:4]))}: {first['msg']}") from None
    _check_points(stored)
    # Format 2 added searches, and in each batch what computed it. Format 3 adds these.
    told = {entry["label"]: _told_before_3(entry) for entry in stored["scenario"]["receivers"]}
    for point in stored["points"]:
        point.setdefault("notes", {"told": told[point["columns"]["receiver"]]})
    scenario = omit_replaced_defaults(stored["scenario"])
    return {"given": [], "parts": {}} | stored | {"scenario": scenario}


def omit_replaced_defaults(scenario: dict[str, Any]) -> dict[str, Any]:
    """A scenario's record without the defaults that its links replace by values of their own."""
    replaced = set()
    if scenario.get("frame") == "nr":
        replaced |= {key for key, setting in keys.KEYS.items() if setting.frame == "grid"}
    for key, source in _DERIVED_FROM.items():
        if isinstance(values := scenario.get(source), list) and None not in values:
            replaced.add(key)
    return {key: value for key, value in scenario.items() if key not in replaced}


def has_fixed_payload(scenario: dict[str, Any]) -> bool:
    """Whether a recorded scenario chose its MCS for the payloads of release 0.3.0 or earlier."""
    # A resumed one has the later key power_fraction, but no record of the inherited key.
    is_old = not {"power_fraction", "payload_dmrs_symbols"} <= scenario.keys()
    is_affected = BEST in scenario.get("mcs", ()) and {0, BEST} & {*scenario["dmrs_symbols"]}
    return bool(is_old and is_affected) and not any(scenario.get("payload_dmrs_symbols", ()))


def batches_key(point: dict[str, Any]) -> str:
    """Names a point's batches, which also depend on its choice and on the user's parts."""
    return point.get("batches", point["key"])


def asked_best(columns: dict[str, Any]) -> list[str]:
    """The columns of a point whose best value was asked for."""
    return [name for name in map(keys.column, CHOSEN) if columns.get(name) == BEST]


def common_columns(manifest: Manifest) -> dict[str, Any]:
    """The settings that all points share: those that were given, and the antennas and carrier."""
    scenario, found = manifest["scenario"], {}
    trains = any(
        str(point["columns"].get("channel")).startswith("hst") for point in manifest["points"]
    )
    named = (*_ALWAYS, *manifest["given"], *["two_way"] * trains)
    for key, setting in keys.KEYS.items():
        if key not in scenario or key in keys.LEVELS:
            continue
        value, default = scenario[key], json.loads(json.dumps(setting.default))
        if key in named or value != default:
            items = value if isinstance(value, list) else [value]
            found[keys.column(key)] = cell(items[0] if setting.sweep and items else value)
    shown = manifest["points"][0]["columns"]
    return {name: found[name] for name in found if name not in shown} | {"seed": scenario["seed"]}


def cell(value: Any) -> Any:
    """A setting's value for a table."""
    if isinstance(value, list | tuple):
        return " ".join(str(cell(item)) for item in value) or None
    if isinstance(value, dict):
        return ",".join(f"{key}={cell(item)}" for key, item in value.items()) or None
    return value


def _check_points(stored: Manifest) -> None:
    stops = {entry["label"]: entry["stop"] for entry in stored["scenario"]["receivers"]}
    names = dict.fromkeys(["receiver", "snr_db", *stored["swept"]])
    for point in stored["points"]:
        names |= dict.fromkeys(point["columns"])
    units = {keys.column(key) for key, setting in keys.KEYS.items() if setting.unit is not None}
    units -= {keys.column("interference")}  # several neighbours are a text
    for index, point in enumerate(stored["points"]):
        columns = point["columns"]
        stop, target = stops.get(columns.get("receiver")), columns.get("target_bler", 0.5)
        wrong = [name for name in names if name not in columns]
        wrong += [name for name in units if isinstance(columns.get(name), str)]
        wrong += [name for name in ("snr_db", "ebno_db") if columns.get(name, 0) is None]
        wrong += ["target_bler"] * (type(target) is not float or not 0 < target < 1)
        if wrong := [name for name in wrong if name not in asked_best(columns)]:
            raise ValueError(f"points.{index}.columns.{wrong[0]}: Missing, or of another kind")
        if stop is None:
            raise ValueError(
                f"points.{index}: The scenario has no receiver {columns['receiver']!r}"
            )
        if not stop.get(rule := "snr_width" if "target_bler" in columns else "frames"):
            raise ValueError(f"scenario.receivers: {columns['receiver']!r} needs stop.{rule}")


def _told_before_3(receiver: dict[str, Any]) -> str:
    """What a receiver was told before a study could withhold anything."""
    if "code" in receiver:  # a user's own
        return "(not recorded)"
    more = {"perfect": ", channel", "sionna": ", covariances"}
    return "noise power, Doppler shift" + more.get(re.split("[+-]", receiver["name"])[0], "")
