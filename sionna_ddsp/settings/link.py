"""What describes one link, checked before any framework is loaded."""

from __future__ import annotations

import itertools
import math
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any

from sionna_ddsp.settings import derived, names, slot
from sionna_ddsp.settings.fields import Fields
from sionna_ddsp.settings.parts import Channel
from sionna_ddsp.settings.payload import code_blocks
from sionna_ddsp.settings.quantities import Quantities
from sionna_ddsp.settings.surroundings import SPEED_OF_LIGHT

PAPER_PDR_DB, PAPER_RESOURCE_ELEMENTS = 30.0, 128 * 32


@dataclass(frozen=True)
class LinkSettings(Quantities):
    """One point of a sweep, without its SNR. The defaults are the paper's grid on TDL-C.

    Its fields are the [keys of a scenario's link](studies.md#the-link), with one value each, in SI
    units or dB: `speed` is in m/s. In place of `modulation`, `pilot`, `pdr`, `no_error`,
    `interferer` and `backoff` it has `num_bits_per_symbol` (2 by default), `pilot_shape`, `pdr_db`,
    `no_error_db`, `interferer_db` and `backoff_db`. What follows from other fields, such as the
    `fft_size` of an NR slot, is filled in, and follows them again after `dataclasses.replace`.
    """

    def __post_init__(self) -> None:
        self._clean_values()
        self._derive_values()
        if self.frame == "nr":
            self._check_slot()
        self._check_grid()
        self._derive_pdr()
        self._check_channel()
        self._check_code()

    def channel_only(self) -> LinkSettings:
        """These settings, with all that does not shape the users' channel at its default."""
        if self.parts:  # which may read any setting
            return replace(self, interferer_db=None, interference=None)
        kept = [item.name for item in fields(Fields) if item.metadata["setting"].fading]
        given = {name: derived.plain(getattr(self, name)) for name in kept}
        del given["doppler"], given["frequency_offset_ppm"]  # other fields say the same
        del given["interference"]
        return LinkSettings(**given)

    def outlook(self) -> str | None:
        """Why receivers will lose most blocks at any SNR, if the DMRS show that."""
        if not self.dmrs_symbols:
            return None
        at = slot.dmrs_positions(self.dmrs_symbols, self.dmrs_length)
        gap = max(later - n for n, later in itertools.pairwise([0, *at, slot.SYMBOLS - 1]))
        limit = 0.5 / (gap * self.symbol_duration)
        if self.channel_doppler <= limit:
            return None
        speed = 3.6 * limit * SPEED_OF_LIGHT / self.carrier_frequency / (1 + self.two_way)
        return (
            f"{self.dmrs_symbols} DMRS symbol(s) follow Doppler shifts of up to {limit:.0f} Hz, "
            f"which is {speed:.0f} km/h, but the channel has {self.channel_doppler:.0f} Hz. "
            "Expect most blocks to be lost at any SNR. Lower --speed, or raise --dmrs-symbols; "
            "--dmrs-symbols 0 sends the superimposed pilot."
        )

    def refusal(self, name: str) -> str:
        """Why this link cannot take a value for the field `name`."""
        key = self.__dataclass_fields__[name].metadata["setting"].key or name
        if name == "speed":
            return "Give either speed or doppler, and not both."
        if name == "frequency_offset":
            return "Give either frequency_offset or frequency_offset_ppm, and not both."
        if name == "num_rx_ant":
            return f"array {self.array} sets the receive antennas. Leave out num_rx_ant."
        if name == "pdr_db":
            return "Give either pdr or power_fraction, and not both."
        if self.frame == "grid":
            return f"{key} applies only to an NR slot. Add --frame nr, or leave it out."
        return (
            f"{key} does not apply to an NR slot, whose grid, pilots and code "
            "follow from resource_blocks, dmrs_symbols and mcs. Leave it out."
        )

    def _clean_values(self) -> None:
        """Check each value alone, and store it in one spelling so that equal links are equal."""
        for item in fields(Fields):
            setting, value = item.metadata["setting"], getattr(self, item.name)
            if isinstance(value, derived.Derived):
                value = item.default
            elif value is not None or not setting.optional:
                value = setting.check(item.name, value)
            object.__setattr__(self, item.name, value)

    def _derive_values(self) -> None:
        """Fill in what follows from other settings, and refuse what they leave no room for."""
        found = self._slot_values() if self.frame == "nr" else {}
        if self.doppler is not None:
            if names.is_path_list(self.channel):
                raise ValueError("A file of paths brings its own shifts. Leave out doppler.")
            found["speed"] = self.doppler * SPEED_OF_LIGHT / self.carrier_frequency
            found["speed"] /= 1 + self.two_way
        if self.array:
            found["num_rx_ant"] = math.prod(self.array_shape)
        if self.frequency_offset_ppm is not None:
            found["frequency_offset"] = self.frequency_offset_ppm * self.carrier_frequency / 1e6
        for item in fields(Fields):
            value, frame = getattr(self, item.name), item.metadata["setting"].frame
            if item.name in found or frame not in (None, self.frame):
                if value not in (item.default, found.get(item.name, item.default)):
                    raise ValueError(self.refusal(item.name))
                if item.name in found:
                    object.__setattr__(self, item.name, derived.mark(found[item.name]))

    def _derive_pdr(self) -> None:
        """Fill in `pdr_db` from `power_fraction`, or else for the paper's share of the power."""
        if self.pdr_db is not None:
            if self.power_fraction is not None:
                raise ValueError(self.refusal("pdr_db"))
            return
        element_count, fraction = self.num_resource_elements, self.power_fraction
        if self.dmrs_symbols:  # unused, but part of the keys of stored points
            pdr_db = PAPER_PDR_DB
        elif fraction is None:
            scale_db = 10 * math.log10(element_count / PAPER_RESOURCE_ELEMENTS)
            pdr_db = round(PAPER_PDR_DB + scale_db, 2)
        else:
            pdr_db = 10 * math.log10(element_count * fraction / (1 - fraction))
        object.__setattr__(self, "pdr_db", derived.mark(pdr_db))

    def _slot_values(self) -> dict[str, Any]:
        usual = {"resource_blocks": 24, "mcs": 16, "dmrs_symbols": 2}
        found: dict[str, Any] = {k: v for k, v in usual.items() if getattr(self, k) is None}
        blocks, mcs, dmrs = (found.get(name, getattr(self, name)) for name in usual)
        if self.payload_dmrs_symbols is None:
            found["payload_dmrs_symbols"] = dmrs or usual["dmrs_symbols"]
        return found | {
            "fft_size": 12 * blocks,
            "num_ofdm_symbols": slot.SYMBOLS,
            "cyclic_prefix_length": slot.prefix_length(12 * blocks),
            "num_bits_per_symbol": slot.modulation_and_rate(mcs, self.mcs_table)[0],
            "pilot_shape": "spread",
        }

    def _check_slot(self) -> None:
        if self.subcarrier_spacing not in slot.SPACINGS:
            raise ValueError(
                f"subcarrier_spacing is {self.subcarrier_spacing / 1e3:g} kHz, but an NR slot has "
                "15, 30, 60, 120, 480 or 960 kHz."
            )
        if self.num_streams_per_tx > 4:
            raise ValueError(
                f"num_streams_per_tx is {self.num_streams_per_tx}, but a PUSCH has 1 to 4 layers."
            )
        if self.dmrs_symbols and (self.num_streams > 8 or self.dmrs_symbols % self.dmrs_length):
            raise ValueError(
                f"{self.dmrs_symbols} DMRS symbol(s) have no ports for {self.num_streams} layers: "
                "1 or 3 symbols serve four, and 2 or 4 serve eight. Use fewer users or layers."
            )
        if self.dmrs_combs == 1 and self.num_streams > 2:
            raise ValueError(
                f"With dmrs_data, one comb is left for the DMRS, and it serves two layers, not "
                f"{self.num_streams}. Use fewer users or layers, or leave out dmrs_data."
            )
        if self.ptrs and self.num_streams > len(slot.PTRS_SUBCARRIERS):
            raise ValueError(
                f"PT-RS have places for the first four DMRS ports, but there are "
                f"{self.num_streams} layers. Use fewer users or layers, or leave out ptrs."
            )
        element_count = slot.data_elements(
            self.fft_size // 12, self.dmrs_symbols or 0, self.dmrs_combs
        )
        rate = (self.payload or 0) / (element_count * self.num_bits_per_symbol)
        if rate > slot.MAX_CODE_RATE:  # PT-RS may exceed it: the standard allows them at any MCS
            raise ValueError(
                f"MCS {self.mcs} with {self.dmrs_symbols} DMRS symbols leaves a code rate of "
                f"{rate:.3f}, above {slot.MAX_CODE_RATE}. Lower mcs, or raise payload_dmrs_symbols."
            )
        if names.is_path_list(self.channel) and (self.harq > 1 or self.interferer_db is not None):
            raise ValueError(
                "Retransmissions and the interferer need fades of their own, which a file of paths "
                "does not have. Use a channel model, or leave out harq and interferer."
            )

    def _check_grid(self) -> None:
        if self.num_effective_subcarriers < 4:
            raise ValueError(
                f"num_guard_carriers {self.num_guard_carriers} leave fewer than 4 of the "
                f"{self.fft_size} subcarriers. Use fewer guard carriers or a larger fft_size."
            )
        if self.cyclic_prefix_length > self.fft_size:
            raise ValueError(
                f"cyclic_prefix_length {self.cyclic_prefix_length} is longer than the symbol of "
                f"{self.fft_size} samples. Shorten it, or raise fft_size."
            )
        if self.time_domain and self.fft_size <= -self.l_min:
            raise ValueError(
                f"fft_size is {self.fft_size}, but time_domain needs more than "
                f"{-self.l_min} subcarriers. Raise it, or leave out time_domain."
            )
        if self.max_delay is not None and self.max_delay > 1 / self.subcarrier_spacing:
            raise ValueError(
                f"max_delay {self.max_delay * 1e6:.3g} µs is longer than a symbol of "
                f"{1e6 / self.subcarrier_spacing:.3g} µs. Lower it, or lower subcarrier_spacing."
            )

    def _check_channel(self) -> None:
        if names.is_path_list(self.channel):
            self._file_paths(quiet=False)  # for its warnings
        doppler = max(self.channel_doppler, self.max_doppler or 0.0)
        limit = 0.5 / self.symbol_duration
        if doppler >= limit:
            raise ValueError(
                f"A Doppler shift of {doppler:.0f} Hz aliases between symbols: this grid follows "
                f"less than {limit:.0f} Hz. Lower the speed, carrier_frequency or max_doppler, or "
                "raise subcarrier_spacing."
            )
        self._check_offsets(limit - self.channel_doppler)
        if self.neighbours and names.is_path_list(self.channel):
            raise ValueError(
                "Neighbours need fades of their own, which a file of paths does not have. Use a "
                "channel model, or leave out interference."
            )
        covered = self.window[0] or self.cyclic_prefix_length / self.bandwidth
        if self.max_delay is None and self.channel_delay > covered:
            warnings.warn(
                f"The channel has delays of up to {self.channel_delay * 1e6:.3g} µs, but the "
                f"pilots of {self.num_heard_streams} stream(s) leave room for a window of only "
                f"{covered * 1e6:.3g} µs, so receivers miss the later paths. Lower "
                "subcarrier_spacing or the number of streams, or set max_delay.",
                stacklevel=2,
            )
        if self.track_position is not None and not self.model.startswith("hst"):
            raise ValueError(
                f"track_position is {self.track_position:g} m, but '{self.channel}' has no track. "
                "Leave it out, or use hst, hst-sfn or hst-dps."
            )
        if self.two_way and not self.model.startswith("hst"):
            raise ValueError(
                f"two_way is set, but '{self.channel}' has no train. Leave it out, or use hst, "
                "hst-sfn or hst-dps."
            )
        if self.array and not (
            self.model.startswith(("cdl", *names.CELLS)) or isinstance(self.channel, Channel)
        ):
            raise ValueError(
                f"array is {self.array}, but '{self.channel}' has no angles of arrival. Give "
                "num_rx_ant instead, or use a CDL profile, umi, uma or rma."
            )
        if self.channel in names.CELLS and not 0.5e9 <= self.carrier_frequency <= 100e9:
            raise ValueError(
                f"carrier_frequency is {self.carrier_frequency:g} Hz, but {self.channel!r} is "
                "defined from 0.5 to 100 GHz."
            )

    def _check_offsets(self, room: float) -> None:
        if abs(self.common_shift) >= room:
            cause = "frequency_offset" if self.satellite is None else "residual_doppler"
            raise ValueError(
                f"{cause} shifts the carrier by {self.common_shift:.0f} Hz, but beside the "
                f"channel's Doppler shift of {self.channel_doppler:.0f} Hz this grid follows "
                f"{-room:.0f} to {room:.0f} Hz. Lower it or the speed, or raise subcarrier_spacing."
            )
        # Sionna's time-domain channel has no taps for an early path.
        earliest, latest = 0.0 if self.time_domain else -self.symbol_duration, self.symbol_duration
        if not earliest <= self.timing_offset <= latest:
            raise ValueError(
                f"timing_offset is {self.timing_offset * 1e6:g} µs, but must lie between "
                f"{earliest * 1e6:.4g} and {latest * 1e6:.4g} µs, which is one symbol"
                f"{', with time_domain' * self.time_domain}."
            )

    def _check_code(self) -> None:
        if self.info_bits is not None:
            code_blocks(self.info_bits, self.num_resource_elements, self.num_bits_per_symbol)
