"""What every kind of frame offers to a link."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import ResourceGrid

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.link.frames.other_cell import OtherCell
from sionna_ddsp.settings.link import LinkSettings


class Sent(NamedTuple):
    """A batch of frames at the transmitter. All start with the axes [batch, num_tx, streams].

    Attributes:
        bits: The payload of each block. A block error is any wrong bit along the last axis.
        coded_bits: What each stream's symbols carry.
        symbols: The data symbols.
        x: The grid, at unit mean power in each stream.
    """

    bits: Tensor
    coded_bits: Tensor
    symbols: Tensor
    x: Tensor


# From a batch to send, the number of the transmission, and the frames that need it, to their LLRs.
Resend = Callable[[Sent, int, np.ndarray], Tensor]


class Frame(ABC):
    """A frame owns its pilots and its code.

    Args:
        settings: The link.
        resource_grid: Sionna's grid, with the embedded pilots if there are any.
        superimposed: Whether the superimposed pilot is sent.
        waveform: How the data lie on the grid.
        windowed: Whether the `grid` tells of the channel's delays and Doppler shifts.

    Attributes:
        grid: The `DDGrid`.
        power: The mean power of a stream whose data has unit power.
        lattice: The `Lattice` of the embedded pilots, if they form one.
        dmrs_grid: Sionna's grid with the DMRS of NR alone, if the frame has them.
    """

    power = 1.0
    lattice: Any = None
    dmrs_grid: ResourceGrid | None = None

    def __init__(
        self,
        settings: LinkSettings,
        resource_grid: ResourceGrid,
        superimposed: bool,
        waveform: str,
        windowed: bool,
    ):
        self.settings, self.resource_grid = settings, resource_grid
        pilot = ddsp.DDPilot(settings.pdr_db, shape=settings.pilot_shape, trainable=True)
        max_delay, max_doppler = settings.window if windowed else (settings.max_delay, None)
        self.grid = ddsp.DDGrid(
            resource_grid,
            max_doppler=max_doppler,
            max_delay=max_delay,
            pilot=pilot if superimposed else None,
            l_min=settings.l_min,
            waveform=waveform,
        )
        self.num_coded_bits = int(resource_grid.num_data_symbols) * settings.num_bits_per_symbol
        self._source, self._grid_mapper = BinarySource(), ddsp.DDPilotMapper(self.grid)
        self._mapper = ops.compiled(Mapper("qam", settings.num_bits_per_symbol))
        self._other_cell = OtherCell(self.grid, settings.num_bits_per_symbol)
        self._pdr_db: float | None = None

    def set_pilot_power(self, pdr_db: float) -> None:
        """Send and expect the superimposed pilot at this power, with no new compilation."""
        if pdr_db != self._pdr_db and self._grid_mapper.pilot_power is not None:
            fraction = ddsp.DDPilot(pdr_db).fraction(self.settings.num_resource_elements)
            self._grid_mapper.pilot_power.assign(fraction)
        self._pdr_db = pdr_db

    @abstractmethod
    def send(self, batch_size: int) -> Sent:
        """Draw payloads and put them on the grid."""

    @abstractmethod
    def deliver(self, sent: Sent, llr: Tensor, resend: Resend) -> tuple[Tensor, np.ndarray | None]:
        """Decode LLRs in the shape of `sent.coded_bits`, and `resend` what did not arrive.

        Returns:
            The payload received, and the slots that each block took; None if always one.
        """

    @abstractmethod
    def soft_decoder(self, transmission: int = 0) -> Any:
        """See `Link.soft_decoder`."""

    def other_cell(self, batch_size: Any) -> Tensor:
        """Frames of one stream of a neighbour, at unit mean power: [batch, 1, 1, N, M]."""
        share = 0.0
        if self.grid.pilot is not None:
            share = ddsp.DDPilot(self._pdr_db).fraction(self.settings.num_resource_elements)
        return self._other_cell(batch_size, 1 / self.power, share)

    def _draw_bits(self, batch_size: int) -> Tensor:
        """A full frame's worth whatever the pilots, so that all links draw the same channels."""
        s = self.settings
        most = s.num_resource_elements * s.num_bits_per_symbol
        return self._source([batch_size, s.num_tx, s.num_streams_per_tx, most])

    def _modulate(self, bits: Tensor, coded_bits: Tensor) -> Sent:
        symbols = self._mapper(coded_bits)
        return Sent(bits, coded_bits, symbols, self._grid_mapper(symbols) * self.power**-0.5)
