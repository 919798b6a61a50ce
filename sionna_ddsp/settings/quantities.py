"""What follows from the settings of a link: sizes, powers, delays and Doppler shifts."""

from __future__ import annotations

import math
from typing import Any

from sionna_ddsp.channel import path_file
from sionna_ddsp.settings import names, slot, surroundings, window
from sionna_ddsp.settings.fields import Fields
from sionna_ddsp.settings.parts import Channel, Part
from sionna_ddsp.settings.surroundings import SPEED_OF_LIGHT


class Quantities(Fields):
    """The properties of `LinkSettings`."""

    @property
    def num_streams(self) -> int:
        """Streams of all users together."""
        return self.num_tx * self.num_streams_per_tx

    @property
    def num_heard_streams(self) -> int:
        """The users' streams and the interferer's."""
        return self.num_streams + (self.interferer_db is not None)

    @property
    def interferer_power(self) -> float:
        """Over that of a stream; zero without an interferer."""
        return 0.0 if self.interferer_db is None else 10 ** (self.interferer_db / 10)

    @property
    def dmrs_length(self) -> int:
        """DMRS comes in pairs of symbols if it needs more than four ports."""
        return 1 if self.num_streams <= 4 else 2

    @property
    def dmrs_combs(self) -> int:
        """How many of a DMRS symbol's two combs carry no data: its CDM groups without data."""
        return 1 if self.dmrs_data and self.dmrs_symbols else 2

    @property
    def ports(self) -> tuple[int, ...]:
        """The DMRS port of each stream."""
        order = self.dmrs_ports if self.dmrs_combs == 2 else "ascending"
        return slot.PORT_ORDERS[order][: self.num_streams]

    @property
    def array_shape(self) -> tuple[int, ...]:
        """The rows, columns and polarizations of the base station's antennas."""
        return tuple(map(int, self.array.split("x"))) if self.array else (1, self.num_rx_ant, 1)

    @property
    def neighbours(self) -> tuple[surroundings.Neighbour, ...]:
        """Those of `interference`."""
        return surroundings.neighbours(self.interference)

    @property
    def interference_power(self) -> float:
        """The neighbours' mean power over the whole band, over that of a stream."""
        return float(sum(neighbour.power * neighbour.share for neighbour in self.neighbours))

    @property
    def common_shift(self) -> float:
        """The frequency offset, and what is left of a satellite's Doppler shift [Hz]."""
        if self.satellite is None:
            return float(self.frequency_offset)
        shift = surroundings.satellite_shift(self.satellite, self.elevation)
        return self.frequency_offset + self.residual_doppler * shift * self.carrier_frequency

    @property
    def parts(self) -> tuple[Part, ...]:
        """The user's own channel and impairments."""
        return (*([self.channel] if isinstance(self.channel, Channel) else []), *self.impairments)

    @property
    def target_rate(self) -> float:
        """The code rate that the MCS of an NR slot aims at."""
        return slot.modulation_and_rate(self.mcs or 0, self.mcs_table)[1]

    @property
    def transport_block_size(self) -> int:
        """The payload of one user in an NR slot [bits], by TS 38.214, clause 6.1.4.2.

        PT-RS do not count as overhead there: they raise the code rate.
        """
        prb_count, dmrs_symbols = self.fft_size // 12, self.payload_dmrs_symbols or 0
        element_count = slot.data_elements(prb_count, dmrs_symbols, self.dmrs_combs)
        if self.dmrs_combs == 1:
            element_count = min(element_count, prb_count * slot.MAX_ELEMENTS_PER_PRB)
        bit_count = element_count * self.num_bits_per_symbol * self.num_streams_per_tx
        return slot.transport_block_size(bit_count, self.target_rate)

    @property
    def payload(self) -> float | None:
        """The information bits of a frame for each stream; None on an uncoded link."""
        if self.frame == "nr":
            return self.transport_block_size / self.num_streams_per_tx
        return self.info_bits

    @property
    def num_effective_subcarriers(self) -> int:
        """Subcarriers that carry data or pilots."""
        return self.fft_size - sum(self.num_guard_carriers) - self.dc_null

    @property
    def num_resource_elements(self) -> int:
        """Resource elements of a frame that carry data or pilots."""
        return self.num_effective_subcarriers * self.num_ofdm_symbols

    @property
    def bandwidth(self) -> float:
        """The sampling rate [Hz]."""
        return self.fft_size * self.subcarrier_spacing

    @property
    def l_min(self) -> int:
        """The first lag of the sampled channel [samples]. Sionna's own choice is -6."""
        return -6 if self.time_domain else 0

    @property
    def symbol_duration(self) -> float:
        """Duration of a symbol with its cyclic prefix [s]."""
        return (self.fft_size + self.cyclic_prefix_length) / self.bandwidth

    @property
    def channel_doppler(self) -> float:
        """The largest Doppler shift of the channel, without the `common_shift` [Hz]."""
        if isinstance(self.channel, Channel):
            return self.channel.max_doppler or 0.0  # a link measures it, and fills it in
        if names.is_path_list(self.channel):
            return float(abs(self._file_paths()[2]).max())
        doppler = self.speed * self.carrier_frequency / SPEED_OF_LIGHT * (1 + self.two_way)
        if self.channel == "paper-integer":
            frame = self.num_ofdm_symbols * self.symbol_duration
            return round(doppler * frame) / frame
        return doppler

    @property
    def channel_delay(self) -> float:
        """The delay of the channel's last path that matters, with a late timing offset [s]."""
        if isinstance(self.channel, Channel):
            reach = self.channel.max_delay or 0.0
        elif names.is_path_list(self.channel):
            reach = window.file_reach(self._file_paths())
        else:
            reach = window.model_reach(self.channel, self.delay_spread, self.bandwidth)
        return reach + max(self.timing_offset, 0.0)

    @property
    def window(self) -> tuple[float | None, float]:
        """The delay [s] (None for the cyclic prefix) and Doppler [Hz] that receivers expect."""
        doppler = self.max_doppler
        if doppler is None:
            doppler = self.channel_doppler + abs(self.common_shift)
        if self.max_delay is not None:
            return self.max_delay, doppler
        prefix = self.cyclic_prefix_length / self.bandwidth
        delay = min(self.channel_delay, self._compute_longest_window(doppler))
        if names.is_path_list(self.channel):
            return max(delay, min(float(self._file_paths()[1].max()), prefix)), doppler
        return delay if delay > prefix else None, doppler

    @property
    def file_stamp(self) -> tuple[int, ...]:
        """What changes when the file of paths does; empty for a channel model."""
        return path_file.stamp(str(self.channel)) if names.is_path_list(self.channel) else ()

    def snr_db(self, ebno_db: Any) -> Any:
        """The SNR, 1/`no`, at which each stream spends Eb/N0 on a bit of payload [dB].

        Eb counts the pilots and the cyclic prefix, as in Sionna's `ebnodb2no`. An uncoded link
        counts a frame full of data, so that all receivers are compared at the same power.
        """
        bits = self.num_bits_per_symbol
        bits_per_re = self.payload / self.num_resource_elements if self.payload else bits
        duration = self.symbol_duration * self.subcarrier_spacing
        return ebno_db + 10 * math.log10(bits_per_re / duration)

    def _compute_longest_window(self, max_doppler: float) -> float:
        """The longest delay at which the superimposed pilots of all streams stay apart [s]."""
        bin_count = math.ceil(max_doppler * self.num_ofdm_symbols * self.symbol_duration - 1e-6)
        row_count = max(self.num_ofdm_symbols // (2 * bin_count + 2), 1)
        column_count = math.ceil(self.num_heard_streams / row_count)
        return (self.fft_size // column_count - (2 if column_count > 1 else 1)) / self.bandwidth

    def _file_paths(self, quiet: bool = True) -> path_file.Arrays:
        antennas = self.num_rx_ant, self.num_tx, self.num_streams_per_tx
        return path_file.read_link(str(self.channel), *antennas, quiet=quiet)
