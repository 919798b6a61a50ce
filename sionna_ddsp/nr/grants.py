"""Reads and validates a file of grants, without loading a framework."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, ValidationError, model_validator

from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.settings import names, units
from sionna_ddsp.study import scenario_file

FORMAT_VERSION = 1
MAX_GRANTS = 4096
# Features that no receiver supports, with substrings of the keys that would enable them.
_UNSUPPORTED = {
    "Transform precoding (DFT-s-OFDM)": ("transform",),
    "Frequency hopping": ("hop",),
    "UCI on the PUSCH": ("uci", "ack", "csi", "beta_offset"),
    "PT-RS": ("ptrs", "pt_rs"),
}
_DISABLED: tuple = (False, "neither", "disabled", "none", "false", "off", {}, [])

_INTEGER = BeforeValidator(units.whole)
_AS_LIST = BeforeValidator(lambda x: x if isinstance(x, list | tuple | range) else [x])
_Index = Annotated[int, Field(ge=0), _INTEGER]
_Share = Annotated[float, BeforeValidator(lambda value: units.number(value, units.SHARE))]
_Indices = Annotated[list[_Index], Field(min_length=1), _AS_LIST]
_SlotNumbers = Annotated[  # None stands for "all"
    _Indices | None,
    BeforeValidator(lambda x: None if str(x).lower() == "all" else [x] if x is None else x),
]


def _limit(minimum: int, maximum: int) -> Any:
    return Field(None, ge=minimum, le=maximum)


def _match_name(*known: str) -> BeforeValidator:
    return BeforeValidator(lambda value: names.lookup("value", value, known))


class _Table(BaseModel):
    """A TOML table with case-insensitive keys. Only the keys that it sets are passed on."""

    @model_validator(mode="before")
    @classmethod
    def _normalize_keys(cls, table: Any) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            raise ValueError(f"{table!r} is not a table with keys: {', '.join(cls.model_fields)}.")
        normalized = {}
        for key, value in table.items():
            features = [f for f, m in _UNSUPPORTED.items() if any(s in str(key).lower() for s in m)]
            if features and (value.lower() if isinstance(value, str) else value) not in _DISABLED:
                raise ValueError(
                    f"{features[0]} is not supported, and {key} = {value!r} enables it. Record a "
                    "slot without it, or remove this grant."
                )
            if not features:
                if (name := names.lookup("key", key, cls.model_fields)) in normalized:
                    raise ValueError(f"{name} is given twice. Remove one.")
                normalized[name] = value
        return normalized


class _CarrierTable(_Table):
    subcarrier_spacing: Annotated[Literal[15, 30, 60, 120, 240, 480, 960], _INTEGER] = 15
    n_size_grid: _Index = _limit(1, 275)
    n_start_grid: _Index = _limit(0, 2199)
    n_cell_id: _Index = _limit(0, 1007)
    cyclic_prefix: Annotated[str, _match_name("normal", "extended")] = "normal"
    slot_number: _Index = 0
    frame_number: _Index = _limit(0, 1023)


class _DMRSTable(_Table):
    config_type: _Index = _limit(1, 2)
    type_a_position: _Index = _limit(2, 3)
    additional_position: _Index = _limit(0, 3)
    length: _Index = _limit(1, 2)
    dmrs_port_set: Annotated[list[Annotated[_Index, Field(le=11)]], _AS_LIST] = []
    n_id: Annotated[list[Annotated[_Index, Field(le=65535)]], Field(min_length=1), _AS_LIST] = []
    n_scid: _Index = _limit(0, 1)
    num_cdm_groups_without_data: _Index = _limit(1, 3)


class _TransportBlockTable(_Table):
    mcs_index: _Index = _limit(0, 28)
    mcs_table: _Index = _limit(1, 4)
    n_id: _Index = _limit(0, 1023)
    channel_type: Annotated[str, _match_name("PUSCH")] = "PUSCH"


class _GrantTable(_Table):
    slot_number: _SlotNumbers = None
    frame_number: _Index = _limit(0, 1023)
    n_rnti: _Index = _limit(0, 65535)
    n_start_bwp: _Index = _limit(0, 2473)
    n_size_bwp: _Index = _limit(1, 275)
    mapping_type: Annotated[str, _match_name("A", "B")] = "A"
    symbol_allocation: _Indices = []
    num_layers: _Index = _limit(1, 4)
    num_antenna_ports: Annotated[Literal[1, 2, 4], _INTEGER] = 1
    precoding: Annotated[str, _match_name("non-codebook", "codebook")] = "non-codebook"
    tpmi: _Index = _limit(0, 27)
    rv: _Index = _limit(0, 3)
    superimposed_pilot: _Share = Field(0.0, ge=0, lt=1)
    dmrs: _DMRSTable = _DMRSTable()
    tb: _TransportBlockTable = _TransportBlockTable()


class _GrantsFile(_Table):
    version: _Index = FORMAT_VERSION
    carrier: _CarrierTable = _CarrierTable()
    grant: Annotated[list[Any], _AS_LIST] = []


@dataclass(frozen=True)
class Grant:
    """One `[[grant]]`.

    Attributes:
        index: Its position in the file, from 1.
        slots: The slot numbers that it names.
        frame: Its frame number; `None` for every frame.
        pilot_share: The superimposed pilot's share of the power; zero with DMRS.
        rv: The redundancy version.
        keys: Its other keys, which are those of Sionna's `PUSCHConfig`.
    """

    index: int
    slots: frozenset[int]
    frame: int | None
    subcarriers: slice
    symbols: slice
    pilot_share: float
    rv: int
    keys: dict[str, Any]

    def get_shared_slots(self, other: "Grant") -> frozenset[int]:
        """The numbers of the slots in which both grants are scheduled."""
        is_disjoint = self.frame != other.frame and None not in (self.frame, other.frame)
        return frozenset() if is_disjoint else self.slots & other.slots


@dataclass(frozen=True)
class Grants:
    """A carrier and its grants. `name` is the file name, for error messages."""

    name: str
    carrier: Carrier
    grants: list[Grant]


@contextlib.contextmanager
def prefix_errors(prefix: object) -> Iterator[None]:
    """Prepend `prefix` to the message of a `ValueError`, and shorten Pydantic's to one line."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        keys = [key for key in first["loc"] if isinstance(key, str)]
        unit = " (kHz)" * ("subcarrier_spacing" in keys)
        message = f"{first['input']!r} is not allowed. {first['msg']}{unit}."
        message = first.get("ctx", {}).get("error", message)
        raise ValueError(": ".join(map(str, [prefix, *keys, message]))) from None
    except ValueError as error:
        raise ValueError(f"{prefix}: {error}") from None


def read(source: str | os.PathLike | Mapping[str, Any]) -> Grants:
    """Read the grants of a TOML file, or of a dictionary with the same keys."""
    name = "grants" if isinstance(source, Mapping) else os.fspath(source)
    with prefix_errors(name):
        if not isinstance(source, Mapping):
            hint = "`sionna-ddsp record NAME` writes an example."
            source = scenario_file.read(Path(source), "file of grants", hint)
        for key, value in source.items():  # first, since another version has other keys
            if str(key).lower() == "version" and units.whole(value) != FORMAT_VERSION:
                raise ValueError(
                    f"version is {value}, and this release reads version {FORMAT_VERSION}. "
                    "Correct it, or upgrade sionna-ddsp."
                )
        file = _GrantsFile.model_validate(source)
        carrier = Carrier(**file.carrier.model_dump(exclude_unset=True))
        _check_slot_number(carrier, carrier.slot_number)
        if not file.grant:
            raise ValueError("There is no [[grant]]. Give one such table for each user.")
        if len(file.grant) > MAX_GRANTS:
            raise ValueError(
                f"Its {len(file.grant)} grants are past the limit of {MAX_GRANTS}. Give a grant "
                "that recurs a list as its slot_number, or split the recording."
            )
        grants = []
        for index, table in enumerate(file.grant, 1):
            with prefix_errors(f"grant {index}"):
                grants.append(_build_grant(index, _GrantTable.model_validate(table), carrier))
    return Grants(name, carrier, grants)


def _build_grant(index: int, table: _GrantTable, carrier: Carrier) -> Grant:
    keys = table.model_dump(exclude_unset=True)
    slots = keys.pop("slot_number", [carrier.slot_number]) or range(carrier.num_slots)
    _check_slot_number(carrier, max(slots))
    start, size = keys.get("n_start_bwp", 0), keys.get("n_size_bwp", carrier.n_size_grid)
    first = start - carrier.n_start_grid
    if first < 0 or first + size > carrier.n_size_grid:
        raise ValueError(
            f"n_start_bwp = {start} and n_size_bwp = {size} take resource blocks {start} to "
            f"{start + size - 1}, outside the carrier's {carrier.n_start_grid} to "
            f"{carrier.n_start_grid + carrier.n_size_grid - 1}. Correct them, or n_size_grid."
        )
    symbols = keys.setdefault("symbol_allocation", [0, carrier.num_symbols])
    if len(symbols) != 2 or not symbols[0] < sum(symbols) <= carrier.num_symbols:
        raise ValueError(
            f"symbol_allocation = {symbols} does not lie in a slot of {carrier.num_symbols} "
            "symbols. Give the first symbol and the number of symbols, as in [0, 12]."
        )
    area = slice(12 * first, 12 * (first + size)), slice(symbols[0], sum(symbols))
    frame, share = keys.pop("frame_number", None), keys.pop("superimposed_pilot", 0.0)
    return Grant(index, frozenset(slots), frame, *area, share, keys.pop("rv", 0), keys)


def _check_slot_number(carrier: Carrier, slot_number: int) -> None:
    if slot_number >= carrier.num_slots:
        raise ValueError(
            f"slot_number is {slot_number}, but a frame at {carrier.subcarrier_spacing} kHz has "
            f"slots 0 to {carrier.num_slots - 1}. Count it within the frame."
        )
