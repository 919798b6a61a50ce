"""A receiver with its options, checked before any framework is loaded."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sionna_ddsp._validation import check_range
from sionna_ddsp.link.protocol import Receiver
from sionna_ddsp.link.receivers import RECEIVERS
from sionna_ddsp.settings import modules, names
from sionna_ddsp.settings.link import LinkSettings

# Options of every receiver that has embedded pilots: they shape the transmitter.
LATTICE_OPTIONS = {"symbol_step": "int", "subcarrier_step": "int", "pilot_boost": "float"}
_WAVEFORM = "the name of a waveform"  # the type of the option that every receiver has
# A user's annotation may name what is imported only under TYPE_CHECKING.
_ANNOTATIONS_AS_TEXT: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    import annotationlib

    _ANNOTATIONS_AS_TEXT["annotation_format"] = annotationlib.Format.STRING


@dataclass(frozen=True)
class ReceiverChoice:
    """One entry of a comparison.

    Attributes:
        name: A name from the table of receivers, or a `Receiver` of your own, which may be given
            as "module:object".
        options: Its options, such as `{"num_iter": 8}`. With `waveform`, it gets that waveform in
            place of the link's.
        label: What tables and plots call it. None: its name.
    """

    name: str | Receiver
    options: Mapping[str, Any] = field(default_factory=dict)
    label: str | None = None

    def __post_init__(self) -> None:
        if modules.is_reference(self.name):
            object.__setattr__(self, "name", modules.load(str(self.name), Receiver))
        elif not isinstance(self.name, Receiver):
            object.__setattr__(self, "name", names.lookup("receiver", self.name, RECEIVERS))
        known, options = _options(self.receiver), {}
        for typed, value in self.options.items():
            key = names.lookup(f"option of {self.receiver.name}", typed, known)
            if known[key] == _WAVEFORM:
                value = names.lookup("waveform", value, names.WAVEFORMS)
            elif key in LATTICE_OPTIONS or (isinstance(self.name, str) and key != "order"):
                kind = int if known[key].startswith("int") else float
                value = check_range(key, value, 1e-6, 1e4, kind=kind)
            elif isinstance(self.name, str):
                value = names.lookup("order", value, ("f-t", "t-f"))
            options[key] = value
        object.__setattr__(self, "options", dict(sorted(options.items())))

    def __hash__(self) -> int:
        return hash((self.receiver.name, tuple(self.options), self.label))

    @property
    def receiver(self) -> Receiver:
        """The row of the table, or the user's own."""
        return self.name if isinstance(self.name, Receiver) else RECEIVERS[self.name]

    @property
    def parts(self) -> tuple[Receiver, ...]:
        """The receiver, if it is the user's own."""
        return (self.name,) if isinstance(self.name, Receiver) else ()

    @property
    def title(self) -> str:
        """The label, or else the receiver's name."""
        return self.label or self.receiver.name

    @property
    def waveform(self) -> str | None:
        """Its own waveform, if it has one."""
        ours = _options(self.receiver)["waveform"] == _WAVEFORM  # or a parameter of a user's build
        return self.options.get("waveform") if ours else None

    @property
    def lattice_options(self) -> dict[str, Any]:
        """Those of its options that shape the transmitter's frame."""
        known = LATTICE_OPTIONS if self.receiver.has_lattice else ()
        given = {key: value for key, value in self.options.items() if key in known}
        return given | ({"waveform": self.waveform} if self.waveform else {})

    def told(self, settings: LinkSettings) -> tuple[str, ...]:
        """All that it knows on this link, beside the grant and the received frames."""
        return self.receiver.told(settings)

    def caveat(self, settings: LinkSettings) -> str | None:
        """What a user must know if the link is blind and this receiver is not."""
        if not (settings.blind and (told := self.told(settings))):
            return None
        facts = " and ".join(filter(None, (", ".join(told[:-1]), told[-1])))
        return f"{self.title} cannot work blind, and is still told the {facts}."

    def lack_of_pilots(self, settings: LinkSettings) -> str | None:
        """Why it cannot work on the pilots of this link, if it cannot."""
        row, dmrs = self.receiver, settings.dmrs_symbols
        waveform, step = self.waveform or settings.waveform, settings.num_streams
        if waveform != "ofdm" and row.only_ofdm:
            return f"{row.name} cannot work on {waveform}. Use ofdm, or another receiver."
        if row.has_pattern:
            return None
        if waveform != "ofdm" and settings.frame == "grid" and row.has_lattice:
            usual = max(4, step) if row.pilots == "lattice-paper" else step
            if (given := self.options.get("subcarrier_step", usual)) != step:
                return (
                    f"{row.name} has a subcarrier_step of {given}, but {waveform} needs "
                    f"pilots that fill their symbols. Give it the option subcarrier_step = {step}, "
                    "or use ofdm."
                )
        if dmrs == 0 and row.pilots != "superimposed":
            return (
                f"{row.name} needs embedded pilots, and a slot without DMRS has none. Raise "
                "dmrs_symbols, or choose a receiver for the superimposed pilot, such as iterative."
            )
        if dmrs and row.min_dmrs is None:
            return (
                f"{row.name} cannot work on DMRS: it needs a pilot on every symbol. Set "
                "dmrs_symbols to 0, or choose another receiver, such as iterative."
            )
        if dmrs and dmrs // settings.dmrs_length < (row.min_dmrs or 0):
            return (
                f"{row.name} needs DMRS at {row.min_dmrs} instants to tell Doppler shifts apart. "
                "Raise dmrs_symbols, or choose another receiver, such as iterative."
            )
        return None

    def check(self, settings: LinkSettings) -> None:
        """Raise a ValueError if this receiver cannot run on that link."""
        name = self.receiver.name
        if self.receiver.needs_code and settings.payload is None:
            raise ValueError(f"{name} needs a coded link. Set info_bits (--info-bits).")
        if lack := self.lack_of_pilots(settings):
            raise ValueError(lack)
        if settings.ptrs and (waveform := self.waveform or settings.waveform) != "ofdm":
            raise ValueError(
                f"PT-RS lie between the data, which {waveform} spreads over whole symbols. Use "
                "ofdm, or leave out ptrs."
            )
        if self.receiver.has_pattern and (settings.ptrs or settings.interferer_db is not None):
            raise ValueError(
                f"{name} brings its own pilots, which have no place for PT-RS or an interferer's. "
                "Leave out ptrs and interferer; interference needs no pilots."
            )
        if settings.frame == "nr" and (given := sorted(self.lattice_options.keys() - {"waveform"})):
            raise ValueError(
                f"{given[0]} of {name} does not apply to an NR slot, whose pilots follow from "
                "dmrs_symbols. Leave it out."
            )


def _options(receiver: Receiver) -> dict[str, str]:
    """The options of a receiver, with their types."""
    parameters = inspect.signature(receiver.build, **_ANNOTATIONS_AS_TEXT).parameters.values()
    options = {
        parameter.name: str(parameter.annotation)
        for parameter in list(parameters)[1:]
        if parameter.kind is not parameter.VAR_KEYWORD
    }
    options.setdefault("waveform", _WAVEFORM)
    return options | LATTICE_OPTIONS if receiver.has_lattice else options
