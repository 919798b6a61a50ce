"""The declaration of each setting. The command, scenarios, results and the docs derive from it.

A new setting goes at the end, since users may give these by position. Its default must leave links
as they were: stored points keep their keys.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic import NonNegativeInt

from sionna_ddsp._validation import validate
from sionna_ddsp.settings import names, slot, surroundings, units, values
from sionna_ddsp.settings.declare import choice, count, quantity, setting, step, switch
from sionna_ddsp.settings.parts import Channel, Impairment

_GuardCounts = tuple[NonNegativeInt, NonNegativeInt]


def _explain_fixed_delays(s: Fields) -> str | None:
    scaled = s.model.startswith(("tdl", "cdl", "ntn")) and s.model not in names.FIXED_PROFILES
    return None if scaled or isinstance(s.channel, Channel) else f"on {s.channel}"


def _explain_fixed_ports(s: Fields) -> str | None:
    if not s.dmrs_symbols:
        return None if s.ptrs else "without DMRS"
    return "with dmrs_data, which takes the ports 0 and 1" if s.dmrs_data else None


def _require(name: str) -> Callable[[Fields], str | None]:
    """The `idle` rule of a setting that acts only if the field `name` is set."""
    return lambda s: None if getattr(s, name) else f"without {name}"


# Options that several declarations share.
_FADING: dict[str, Any] = {"fading": True, "cheap": True}
_PILOT: dict[str, Any] = {"idle": lambda s: "on a slot with DMRS" if s.dmrs_symbols else None}
_CODE: dict[str, Any] = {"idle": lambda s: None if s.payload else "without info_bits"}


# fmt: off
@dataclass(frozen=True)
class Fields:
    """The fields of `LinkSettings`."""

    channel: str | Channel = setting(  # noqa: RUF009
        "tdl-c", f"{', '.join(names.CHANNELS)}, a CSV file of paths, or your own as module:object.",
        parse=values.parse_channel, check=values.check_channel, depth=40, **_FADING,
    )
    delay_spread: float = quantity(
        300e-9, "RMS delay spread of the TDL and CDL channels.",
        units.TIME, (0, 1e-3, " s. Give a unit: 300 ns is 300e-9 s"), typed="300ns",
        label=("Delay spread", "ns", 1e9), depth=60, **_FADING, idle=_explain_fixed_delays,
    )
    speed: float = quantity(
        1000 / 3.6, "In km/h, or with a unit, as in 280m/s. A file of paths has its own shifts.",
        units.SPEED, (0, 1e5, " m/s"), typed="1000",
        to_field=lambda kmh: kmh / 3.6, from_field=lambda speed: speed * 3.6,
        label=("Speed", "km/h", 1), depth=62, **_FADING,
        idle=lambda s: f"on {s.channel}" if names.is_path_list(s.channel) else None,
    )
    carrier_frequency: float = quantity(
        5.9e9, "The carrier.",
        units.FREQUENCY, (1e6, 1e13, " Hz. Give a unit: 5.9 GHz is 5.9e9 Hz"), typed="5.9GHz",
        label=("Carrier", "GHz", 1e-9), flags=("--carrier",), depth=34, fading=True,
    )
    normalize_channel: bool = switch(
        True, "Scale each frame's channel to unit mean power.", "--normalize/--no-normalize",
        depth=36, fading=True,
    )
    track_position: float | None = quantity(
        None, "How far the train is past a radio head, in m. None: drawn for each frame.",
        units.LENGTH, (-1e7, 1e7, " m"), label=("Track position", "m", 1), depth=64, **_FADING,
    )
    fft_size: int = count(
        128, "Subcarriers, null ones included.", 4, 8192,
        flags=("--subcarriers",), depth=10, fading=True, frame="grid",
    )
    num_ofdm_symbols: int = count(
        32, "Symbols in a frame.", 2, 1024,
        flags=("--symbols",), depth=12, fading=True, frame="grid",
    )
    subcarrier_spacing: float = quantity(
        30e3, "The subcarrier spacing.",
        units.FREQUENCY, (100, 1e8, " Hz. Give a unit: 30 kHz is 30e3 Hz"), typed="30kHz",
        label=("Subcarrier spacing", "kHz", 1e-3), flags=("--spacing",), depth=14, fading=True,
    )
    cyclic_prefix_length: int = count(
        19, "In samples.", 0, 8192, flags=("--cp",), depth=16, fading=True, frame="grid",
    )
    num_guard_carriers: tuple[int, int] = setting(
        (0, 0), "Null carriers at the lower and upper edge. It cannot be swept.",
        parse=values.parse_pair, typed="0,0",
        check=partial(validate, kind=_GuardCounts, expected="a pair of counts, as (5, 6)"),
        flags=("--guards",), sweep=False, fading=True, frame="grid",
    )
    dc_null: bool = switch(
        False, "Leave the centre carrier empty.", "--dc-null", depth=18, fading=True, frame="grid",
    )
    num_tx: int = count(
        1, "Users, who all send to one receiver.", 1, 64, flags=("--users",), depth=20, fading=True,
    )
    num_streams_per_tx: int = count(
        1, "Streams, or layers, of each user: one an antenna.", 1, 64,
        flags=("--streams",), depth=22, fading=True,
    )
    num_rx_ant: int = count(
        1, "Receive antennas.", 1, 256,
        flags=("--antennas", "--rx-antennas"), depth=24, fading=True,
    )
    num_bits_per_symbol: int = step(
        2, f"{', '.join(names.MODULATIONS)}.", (2, 4, 6, 8),
        key="modulation", typed="16qam", parse=values.parse_modulation, unit=None,
        to_field=names.MODULATIONS.get, from_field=lambda bits: f"{2**bits}qam",
        depth=42, frame="grid",
    )
    pilot_shape: str = choice(
        "impulse", "Shape of the superimposed pilot: impulse or spread.",
        "pilot shape", names.PILOT_SHAPES, key="pilot", depth=48, frame="grid", **_PILOT,
    )
    pdr_db: float = quantity(
        None, "The pilot's energy in a frame over the data's in a resource element, in dB. By "
        "default the paper's 19.6% of the power, which is 30 on 128×32.",
        units.DECIBEL, (-30, 90, " dB"), key="pdr", typed="auto",
        label=("PDR", "dB", 1), depth=72, cheap=True, **_PILOT,
    )
    max_doppler: float | None = quantity(
        None, "The largest Doppler shift that receivers expect; by default the channel's.",
        units.FREQUENCY, (0, 1e8, " Hz"), typed="auto",
        label=("Expected Doppler", "Hz", 1), depth=30, fading=True,
    )
    max_delay: float | None = quantity(
        None, "The largest delay that receivers expect; by default the channel's, but for a named "
        "model at least the cyclic prefix.",
        units.TIME, (0, 1e-2, " s. Give a unit: 2 µs is 2e-6 s"), typed="auto",
        label=("Expected delay", "µs", 1e6), depth=32,
    )
    info_bits: int | None = count(
        None, "Payload of a stream in a frame, under a 5G LDPC code. None: uncoded.", 12, 10**7,
        depth=44, frame="grid",
    )
    as_published: bool = switch(
        False, "Run the paper's receivers to the letter.", "--as-published", depth=28,
    )
    no_error_db: float = quantity(
        0.0, "Error of the noise power that receivers are given, in dB.",
        units.DECIBEL, (-60, 60, " dB"), key="no_error",
        label=("Error of the noise power", "dB", 1), depth=70, cheap=True,
    )
    decoder: str = choice(
        "layered", "The LDPC decoder of every receiver: layered or sionna.",
        "decoder", names.DECODERS, depth=45, frame="grid", **_CODE,
    )
    decoder_iterations: int = count(
        50, "The most iterations of that decoder. Sionna's always runs them all.", 1, 10_000,
        depth=46, **_CODE,
    )
    frame: str = choice(
        "grid", "grid for a frame of any size, or nr for a PUSCH slot. It cannot be swept.",
        "frame", names.FRAMES, sweep=False,
    )
    resource_blocks: int | None = count(
        None, "NR: the slot's width, in blocks of 12 subcarriers; 24 unless given.", 1, 275,
        typed="auto", label=("Resource blocks", "", 1), depth=11, frame="nr",
    )
    mcs: int | None = count(
        None, "NR: the index of the modulation and coding scheme; 16 unless given.", 0, 28,
        typed="auto", label=("MCS", "", 1), depth=43, frame="nr",
    )
    mcs_table: int = count(
        1, "NR: MCS table 1, up to 64-QAM, or 2, up to 256-QAM.", 1, 2,
        label=("MCS table", "", 1), depth=41, frame="nr",
    )
    dmrs_symbols: int | None = count(
        None, "NR: DMRS symbols in a slot; 2 unless given. 0 sends the superimposed pilot.", 0, 4,
        typed="auto", label=("DMRS symbols", "", 1), depth=49, frame="nr",
    )
    payload_dmrs_symbols: int | None = count(
        None, "NR: size the transport block as for this many DMRS symbols; by default those sent, "
        "or 2 if none are and mcs is not best.", 0, 4, typed="auto", depth=47, frame="nr",
    )
    harq: int = count(
        1, "NR: the most transmissions of a transport block.", 1, 16,
        label=("Most transmissions", "", 1), depth=52, frame="nr",
    )
    interferer_db: float | None = quantity(
        None, "NR: the power of one interferer from another cell over that of a stream, in dB.",
        units.DECIBEL, (-60, 40, " dB"), key="interferer",
        label=("Interferer", "dB", 1), depth=26, frame="nr",
    )
    doppler: float | None = quantity(
        None, "The channel's largest Doppler shift, in place of the speed.",
        units.FREQUENCY, (0, 1e8, " Hz"), label=("Doppler shift", "Hz", 1), depth=63, **_FADING,
    )
    waveform: str = choice(
        "ofdm", "How the data lie on the frame: ofdm, dft-s or otfs.",
        "waveform", names.WAVEFORMS, depth=50,
    )
    time_domain: bool = switch(
        False, "Send through Sionna's OFDMModulator, time-domain channel and OFDMDemodulator in "
        "place of ICIChannel: an independent check, and far slower.", "--time-domain",
        depth=38, fading=True,
    )
    blind: bool = switch(
        False, "Tell receivers neither the noise power, the Doppler shift nor the covariances. "
        "Those that cannot work so are still told, and results say so.", "--blind", depth=29,
    )
    frequency_offset: float = quantity(
        0.0, "The error of the users' carrier, in Hz or as in 0.1ppm.",
        units.FREQUENCY, (-1e8, 1e8, " Hz"), label=("Frequency offset", "Hz", 1),
        depth=65, **_FADING,
    )
    frequency_offset_ppm: float | None = quantity(
        None, "The same, in millionths of the carrier.",
        units.PPM, (-1e4, 1e4, " ppm"), label=("Frequency offset", "ppm", 1), depth=65, **_FADING,
    )
    timing_offset: float = quantity(
        0.0, "How late the users' frames arrive. A negative value is early.",
        units.TIME, (-1e-2, 1e-2, " s. Give a unit: 1 µs is 1e-6 s"),
        label=("Timing offset", "µs", 1e6), depth=66, **_FADING,
    )
    phase_noise: bool = switch(
        False, "Give each user an oscillator with the phase noise of TR 38.803 at the carrier.",
        "--phase-noise", depth=54, **_FADING,
    )
    backoff_db: float | None = quantity(
        None, "Send through Rapp's amplifier, which saturates this many dB above its mean input. "
        "The SNR is counted before it.",
        units.DECIBEL, (-10, 60, " dB"), key="backoff", flags=("--back-off",),
        label=("Back-off", "dB", 1), depth=67, **_FADING,
    )
    evm: float = quantity(
        0.0, "The users' error vector magnitude, as in 8%: Gaussian noise that they send along.",
        units.SHARE, (0, 0.5, ". Give 8% as 8% or 0.08"),
        label=("EVM", "%", 100), depth=68, **_FADING,
    )
    impairments: tuple[Impairment, ...] = setting(
        (), "Your own, each as module:object. All of them apply, so it cannot be swept.",
        parse=values.parse_impairments, typed="none", sweep=False, fading=True,
    )
    interference: float | str | None = setting(
        None, "Neighbours of which no receiver knows, in dB over a stream. 0/-6@50% is two of "
        "them, the second on half of the band.",
        parse=surroundings.spell_neighbours, unit=units.DECIBEL, label=("Interference", "dB", 1),
        depth=69, **_FADING,
    )
    ptrs: int | None = step(
        None, "NR: send PT-RS on every symbol (1), or on every second or fourth (2, 4).", (1, 2, 4),
        label=("Symbols between PT-RS", "", 1), depth=51, frame="nr",
    )
    ptrs_blocks: int = step(
        2, "NR: PT-RS lie in every second or fourth resource block (2, 4).", (2, 4),
        label=("Blocks between PT-RS", "", 1), depth=51, frame="nr", idle=_require("ptrs"),
    )
    dmrs_ports: str = choice(
        "apart", "NR: layers take the DMRS ports 0, 2, 1, 3 (apart) or 0, 1, 2, 3 (ascending).",
        "order of ports", slot.PORT_ORDERS, depth=49, frame="nr", idle=_explain_fixed_ports,
    )
    two_way: bool = switch(
        False, "A train's device locks to the shifted downlink, so that the base station sees "
        "twice the Doppler shift.", "--two-way", depth=39, **_FADING,
    )
    satellite: float | None = quantity(
        None, "The altitude of a satellite that receives, as in 600km. It adds a common Doppler "
        "shift to the channel.", units.LENGTH, (1e5, 2.5e7, " m. Give a unit: 600 km is 600e3 m"),
        label=("Altitude", "km", 1e-3), depth=56, **_FADING,
    )
    elevation: float = quantity(
        30.0, "The satellite's elevation, in degrees.", units.ANGLE, (0, 90, " degrees"),
        label=("Elevation", "°", 1), depth=57, **_FADING, idle=_require("satellite"),
    )
    residual_doppler: float = quantity(
        0.01, "The share of the satellite's Doppler shift that pre-compensation leaves.",
        units.SHARE, (-1, 1, ". Give 5% as 5% or 0.05"), typed="1%",
        label=("Residual Doppler shift", "%", 100), depth=58, **_FADING, idle=_require("satellite"),
    )
    dmrs_data: bool = switch(
        False, "NR: send data on the free comb of each DMRS symbol. One or two layers, on the "
        "ports 0 and 1.", "--dmrs-data", depth=49, frame="nr", idle=_require("dmrs_symbols"),
    )
    power_fraction: float | None = quantity(
        None, "The superimposed pilot's share of the power, as in 10%, in place of the pdr.",
        units.SHARE, (1e-4, 0.999, ". Give 10% as 10% or 0.1"),
        label=("Pilot's share of the power", "%", 100), depth=73, cheap=True, **_PILOT,
    )
    array: str | None = setting(
        None, "The base station's panel on CDL, UMi, UMa and RMa, as in 4x8x2: rows, columns and "
        "polarizations of the element of TR 38.901. It sets the receive antennas.",
        parse=values.parse_array, label=("Array", "", 1), depth=23, fading=True,
    )

    @property
    def model(self) -> str:
        """The name of the channel if it is one of the package's, and else empty."""
        return str(self.channel) if self.channel in names.CHANNELS else ""
# fmt: on
