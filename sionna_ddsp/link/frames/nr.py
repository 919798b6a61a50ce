"""A PUSCH slot of 5G NR, with DMRS or with the superimposed pilot in its place."""

import functools

import numpy as np
from sionna.phy import config
from sionna.phy.nr import PUSCHConfig
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding.transport import RedundancyVersion, TransportBlock
from sionna_ddsp.link.frames.base import Frame, Resend, Sent
from sionna_ddsp.link.frames.own_pilots import own_pilots
from sionna_ddsp.link.protocol import DOPPLER, Receiver
from sionna_ddsp.settings import slot
from sionna_ddsp.settings.link import LinkSettings

# The resource elements that a signal takes, and its values there: [streams, symbols, subcarriers].
Signal = tuple[np.ndarray, np.ndarray]


class NRFrame(Frame):
    """Each user sends one transport block, again and again until it arrives or HARQ gives up.

    With an interferer, the grid has one transmitter for each layer, and the interferer is the last.
    It sends random bits on the users' constellation, and the pilots of another cell.
    """

    def __init__(
        self, settings: LinkSettings, receiver: Receiver, waveform: str | None = None
    ) -> None:
        s = settings
        alone = s.interferer_db is None
        self._axes = (s.num_tx, s.num_streams_per_tx) if alone else (s.num_heard_streams, 1)
        dmrs, ptrs = _reference_signals(s)
        if receiver.has_pattern:
            pattern, self.power = own_pilots(receiver, s, slot.MAX_CODE_RATE)
        else:
            pattern = _pattern(dmrs[0] | ptrs[0], dmrs[1] + ptrs[1], self._axes)
        resource_grid = self._resource_grid(s, pattern)
        superimposed = not (s.dmrs_symbols or receiver.has_pattern)
        windowed = DOPPLER in receiver.told(s)
        super().__init__(s, resource_grid, superimposed, waveform or s.waveform, windowed)
        if s.dmrs_symbols and not receiver.has_pattern:
            self.dmrs_grid = self._resource_grid(s, _pattern(*dmrs, self._axes))
        if not alone:
            # Another cell has another sequence, which no window in delay and Doppler keeps apart.
            rng = np.random.default_rng(0)
            time, freq = (1j ** rng.integers(4, size=n) for n in (s.num_ofdm_symbols, s.fft_size))
            self.grid.pilot_symbols[-1] *= np.outer(time, freq)
        symbols, bits = int(resource_grid.num_data_symbols), int(s.num_bits_per_symbol)
        shape = s.num_tx, s.num_streams_per_tx, symbols, bits
        self._code = _code(s.transport_block_size, s.target_rate, shape, compat.get_defaults())

    def send(self, batch_size: int) -> Sent:
        drawn = ops.reshape(self._draw_bits(batch_size), [batch_size, self.settings.num_tx, 1, -1])
        if not ops.is_eager(drawn):
            raise ValueError("An NR link cannot run in a graph. Leave out graph_mode.")
        return self._slot(drawn[..., : self._code.size], 0)

    def deliver(self, sent: Sent, llr: Tensor, resend: Resend) -> tuple[Tensor, np.ndarray]:
        """The LLRs and bits stay on their device. The host reads only the CRC's results."""
        s, batch_size = self.settings, len(llr)
        slots, waiting = (
            np.zeros((batch_size, s.num_tx), int),
            np.ones((batch_size, s.num_tx), bool),
        )
        frames = np.arange(batch_size)
        bits_hat, passed, buffers = self._combine_and_decode(llr, 0, None)
        for transmission in range(1, s.harq + 1):
            slots += waiting
            waiting[frames] &= ~ops.to_numpy(passed)
            if transmission == s.harq or not waiting.any():
                break
            remaining = np.flatnonzero(waiting[frames].any(1))
            frames, buffers = frames[remaining], ops.take(buffers, remaining, 0)
            # A user whose block has arrived sends on, and so still disturbs the others.
            llr = resend(self._slot(sent.bits, transmission), transmission, frames)
            decoded, passed, buffers = self._combine_and_decode(llr, transmission, buffers)
            decoded = ops.take(decoded, np.maximum(np.cumsum(waiting.any(1)) - 1, 0), 0)
            bits_hat = ops.where(ops.const(waiting[..., None], decoded) > 0, decoded, bits_hat)
        return bits_hat[:, :, None], slots

    def _combine_and_decode(
        self, llr: Tensor, transmission: int, buffers: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The payloads, the CRC's results, and the HARQ `buffers` with this transmission added."""
        version, frame_count = self.soft_decoder(transmission), len(llr)
        total = version.collect(ops.reshape(llr, [frame_count, -1]))
        total = ops.reshape(total, [frame_count, -1, version.length])
        if buffers is not None:
            length = max(buffers.shape[-1], version.length)
            total = sum(ops.pad(x, 0, length - x.shape[-1]) for x in (buffers, total))
        return *self._code.decode(total, self.settings.decoder_iterations), total

    def soft_decoder(self, transmission: int = 0) -> RedundancyVersion:
        versions = slot.REDUNDANCY_VERSIONS
        return self._code.version(versions[transmission % len(versions)])

    def _resource_grid(self, s: LinkSettings, pattern: PilotPattern | None) -> ResourceGrid:
        size, prefix = (int(s.num_ofdm_symbols), int(s.fft_size)), int(s.cyclic_prefix_length)
        return ResourceGrid(*size, s.subcarrier_spacing, *self._axes, prefix, pilot_pattern=pattern)

    def _slot(self, bits: Tensor, transmission: int) -> Sent:
        buffers = self._code.encode(bits[:, :, 0])
        coded = ops.convert(self.soft_decoder(transmission).select(buffers), config.precision)
        if self.settings.interferer_db is not None:
            other = self._draw_bits(len(coded))[:, 0, 0, : self.num_coded_bits]
            coded = ops.concat([coded, other], 1)
        return self._modulate(bits, ops.reshape(coded, [-1, *self._axes, self.num_coded_bits]))


@functools.lru_cache(maxsize=2)
def _code(size: int, rate: float, shape: tuple, _defaults: tuple) -> TransportBlock:
    """Links share their code. Its blocks take on Sionna's default precision and device."""
    return TransportBlock(size, rate, shape)


def pusch_config(s: LinkSettings, ports: tuple[int, ...], cell: int = 1) -> PUSCHConfig:
    """Sionna's description of the DMRS on these ports: type 1, in a slot of mapping type A."""
    pusch = PUSCHConfig(num_layers=len(ports), num_antenna_ports=len(ports))
    pusch.carrier.subcarrier_spacing = round(s.subcarrier_spacing / 1e3)
    pusch.carrier.n_size_grid, pusch.carrier.n_cell_id = s.fft_size // 12, cell
    pusch.carrier.slot_number = 1  # in slot 0, Sionna gives every symbol the longer prefix
    pusch.dmrs.length = s.dmrs_length
    pusch.dmrs.additional_position = (s.dmrs_symbols or s.dmrs_length) // s.dmrs_length - 1
    pusch.dmrs.num_cdm_groups_without_data = s.dmrs_combs
    pusch.dmrs.dmrs_port_set = list(ports)
    return pusch


def _reference_signals(s: LinkSettings) -> tuple[Signal, Signal]:
    """The DMRS and the PT-RS of all streams.

    A user sends PT-RS on its first layer, with the power of all (`ptrs-Power` p01), and its other
    layers are silent there. They repeat the first DMRS of their subcarrier (TS 38.211, clause
    6.4.1.2). User u has the RNTI u + 1, as in the scrambling.
    """
    shape = s.num_heard_streams, s.num_ofdm_symbols, s.fft_size
    dmrs, ptrs = ((np.zeros(shape, bool), np.zeros(shape, complex)) for _ in range(2))
    if not (s.dmrs_symbols or s.ptrs):
        return dmrs, ptrs
    # Each user's ports, cell and RNTI.
    layers = s.num_streams_per_tx
    users = [(s.ports[index * layers :][:layers], 1, index + 1) for index in range(s.num_tx)]
    users += [(s.ports[:1], 2, 1)] * (s.interferer_db is not None)
    at, first = slot.dmrs_positions(s.dmrs_symbols or 0, s.dmrs_length), 0
    for ports, cell, n_rnti in users:
        own, first = slice(first, first + len(ports)), first + len(ports)
        grids = np.stack([pusch_config(s, (port,), cell).dmrs_grid[0].T for port in ports])
        dmrs[0][own, at], dmrs[1][own, at] = np.arange(s.fft_size) % 2 < s.dmrs_combs, grids[:, at]
        if s.ptrs:
            rows = np.array(slot.ptrs_symbols(s.ptrs, at), int)[:, None]
            columns = 12 * np.array(
                slot.get_ptrs_prbs(s.ptrs_blocks, s.fft_size // 12, n_rnti), int
            )
            columns += slot.PTRS_SUBCARRIERS[ports[0]]
            # The sequence itself, without the cover code that sets ports of one comb apart.
            sequence = grids[0, 2, columns] * (-1) ** (ports[0] % 2)
            ptrs[0][own, rows, columns] = True
            ptrs[1][own.start, rows, columns] = sequence / abs(sequence) * len(ports) ** 0.5
    return dmrs, ptrs


def _pattern(taken: np.ndarray, values: np.ndarray, axes: tuple[int, int]) -> PilotPattern | None:
    if not taken.any():
        return None
    return PilotPattern(taken.reshape(*axes, *taken.shape[1:]), values[taken].reshape(*axes, -1))
