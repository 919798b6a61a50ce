"""Where the symbols and subcarriers of an NR carrier lie (TS 38.211, clauses 5.3 and 5.4)."""

from dataclasses import dataclass

import numpy as np

_EXTRA_PREFIX = 16 / 30.72e6  # once in each half millisecond [s]


@dataclass(frozen=True)
class Carrier:
    """The table `[carrier]`, with the keys, units and defaults of Sionna's `CarrierConfig`."""

    subcarrier_spacing: int = 15
    n_size_grid: int = 4
    n_start_grid: int = 0
    n_cell_id: int = 1
    cyclic_prefix: str = "normal"
    slot_number: int = 0
    frame_number: int = 0

    @property
    def spacing(self) -> float:
        """In hertz."""
        return 1e3 * self.subcarrier_spacing

    @property
    def num_subcarriers(self) -> int:
        return 12 * self.n_size_grid

    @property
    def bandwidth(self) -> float:
        """In hertz."""
        return self.num_subcarriers * self.spacing

    @property
    def num_symbols(self) -> int:
        """In a slot."""
        return 14 if self.cyclic_prefix == "normal" else 12

    @property
    def num_slots(self) -> int:
        """In a frame."""
        return 10 * self.subcarrier_spacing // 15

    @property
    def prefix(self) -> float:
        """The shorter cyclic prefix [s]."""
        return (144 if self.cyclic_prefix == "normal" else 512) / 2048 / self.spacing

    @property
    def period(self) -> float:
        """A symbol with that prefix [s]."""
        return 1 / self.spacing + self.prefix

    def starts(self, number: int) -> np.ndarray:
        """When the useful part of each symbol of a slot starts, from the slot's start [s]."""
        symbols = np.arange(self.num_symbols)
        half = self.num_symbols * self.subcarrier_spacing // 30  # symbols in half a millisecond
        is_long = (number * self.num_symbols + symbols) % half == 0
        extra = _EXTRA_PREFIX * np.cumsum(is_long) * (self.cyclic_prefix == "normal")
        return symbols * self.period + self.prefix + extra

    def duration(self, number: int) -> float:
        """Of that slot [s]. From 60 kHz on, some are longer than others."""
        return float(self.starts(number)[-1] + 1 / self.spacing)

    def get_slot_start(self, serial: int) -> float:
        """When a slot starts, counted on across frames from slot 0 [s]."""
        symbol_count = serial * self.num_symbols
        long_count = -(-symbol_count * 30 // (self.num_symbols * self.subcarrier_spacing))
        extra = _EXTRA_PREFIX * long_count * (self.cyclic_prefix == "normal")
        return symbol_count * self.period + extra

    def phase_term(self, number: int, frequency: float) -> np.ndarray:
        """The factor on each symbol at baseband: the upconversion starts anew with each.

        It leaves out a phase common to the slot, which belongs to the channel.
        """
        return np.exp(-2j * np.pi * frequency * self.starts(number))
