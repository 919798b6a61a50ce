"""Writes what a simulated NR link sends or receives as a SigMF recording, with its grants."""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sionna_ddsp._validation import check_range
from sionna_ddsp.nr import grants, recordings
from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.settings import names, slot
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.study.files import replace_atomically, write_atomically

DATATYPES = ("cf32_le", "ci16_le")
MAX_SLOTS = 100_000
#: The keys of a link that shape a recording.
KEYS = (
    *("resource_blocks", "subcarrier_spacing", "mcs", "mcs_table", "dmrs_symbols", "pdr"),
    *("power_fraction", "num_tx", "num_streams_per_tx", "num_rx_ant", "carrier_frequency"),
    *("channel", "delay_spread", "speed", "doppler", "normalize_channel"),
)
_PEAK = 0.9  # of full scale


def record(
    name: str | os.PathLike,
    settings: LinkSettings,
    snr_db: float | None = None,
    *,
    slots: int = 1,
    sample_rate: float | None = None,
    frequency_offset: float = 0.0,
    silence: float = 0.0,
    datatype: str = "cf32_le",
    seed: int = 1,
    overwrite: bool = False,
    progress: Callable[[float], None] | None = None,
) -> list[Path]:
    """Write a recording, as `sionna-ddsp record` does.

    Args:
        name: The files' path, without a suffix.
        settings: A link with ``frame="nr"``. Its slot, carrier, antennas and channel count.
        snr_db: One layer's power at one antenna over the noise, on a subcarrier. `None` writes
            what the users send, with no channel and no noise, and a SigMF channel for each layer.
        slots: How many, from slot 0 on. Each meets a fade of its own.
        sample_rate: In hertz; by default the usual one for the bandwidth.
        frequency_offset: In hertz.
        silence: The time before the first slot, in seconds.
        datatype: ``"cf32_le"`` or ``"ci16_le"``. Either way, the peak is 90% of full scale.
        seed: For the payloads, the fades and the noise.
        overwrite: Replace files of these names.
        progress: Called after each slot with the share that is done.

    Returns:
        The metadata, the samples, the grants, and a table of the SHA-256 of each block sent.
    """
    stem = os.fspath(name).removesuffix(".sigmf-meta").removesuffix(".sigmf-data")
    files = [Path(stem + suffix) for suffix in (".sigmf-meta", ".sigmf-data", ".toml", ".csv")]
    if not overwrite and (taken := next((file for file in files if file.exists()), None)):
        raise ValueError(f"{taken} exists. Give another name, or --overwrite to replace it.")
    _check_link(settings)
    text = _grants(settings)
    granted = grants.read(tomllib.loads(text))
    carrier, datatype = granted.carrier, names.lookup("datatype", datatype, DATATYPES)
    usual = carrier.spacing * 2 ** max(7, math.ceil(math.log2(carrier.num_subcarriers / 0.85)))
    rate = usual if sample_rate is None else sample_rate
    recordings.check_rate(rate, carrier)
    _check_sizes(carrier, rate, snr_db, slots, frequency_offset, silence, seed)

    import sigmf

    from sionna_ddsp.backend import compat
    from sionna_ddsp.nr import pusch, radio

    users, rng = pusch.of_grants(granted), np.random.default_rng(seed)
    air = radio.Radio(settings, carrier, rate, snr_db, frequency_offset, rng)
    sent: list[tuple] = [("slot", "grant", "n_rnti", "bytes", "sha256")]

    def grids() -> Iterator[np.ndarray]:
        for index in range(slots):
            sequence, layers = pusch.Sequence(index % carrier.num_slots), []
            for user in users:
                bits = rng.integers(2, size=user.size, dtype=np.uint8)
                digest = hashlib.sha256(np.packbits(bits).tobytes()).hexdigest()
                sent.append((index, user.grant.index, user.n_rnti, user.size // 8, digest))
                layers.append(user.sent(bits, pusch.code_of((user,)), sequence))
            yield np.concatenate(layers)
            if progress:
                progress((index + 1) / slots)

    files[0].parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        # All four files are complete and on the disk before any replaces an old one.
        staged = [stack.enter_context(replace_atomically(file)) for file in files]
        scratch = stack.enter_context(tempfile.TemporaryFile(dir=files[0].parent))
        peak = 0.0
        with compat.seeded(seed):
            for piece in air.samples(grids(), silence):
                parts = np.ascontiguousarray(piece.T, np.complex64).view(np.float32)
                peak = max(peak, float(abs(parts).max(initial=0)))
                scratch.write(parts.tobytes())
        checksum = _write_scaled(scratch, staged[1], _PEAK / peak, datatype)
        channel = "as sent" if snr_db is None else f"after {settings.channel}, at {snr_db:g} dB"
        keys = {"datatype": datatype, "sample_rate": rate, "num_channels": air.antennas}
        keys |= {"description": f"{recordings.DESCRIPTION.format(slots)}(s), {channel}"}
        keys |= {"recorder": "sionna-ddsp", "sha512": checksum}
        meta = sigmf.SigMFFile(global_info={f"core:{key}": value for key, value in keys.items()})
        meta.add_capture(0, {"core:frequency": settings.carrier_frequency})
        meta.validate()
        table = "".join(",".join(map(str, row)) + "\n" for row in sent)
        for index, content in {0: meta.dumps() + "\n", 2: text, 3: table}.items():
            write_atomically(staged[index], content.encode())
    return files


def _grants(s: LinkSettings) -> str:
    """The grants of a link's slot, as TOML."""
    blocks = s.fft_size // 12
    lines = [f"version = {grants.FORMAT_VERSION}", "", "[carrier]"]
    lines += [f"subcarrier_spacing = {s.subcarrier_spacing / 1e3:g}", f"n_size_grid = {blocks}"]
    positions = (s.dmrs_symbols or 2) // s.dmrs_length - 1
    for user in range(s.num_tx):
        ports = list(slot.DMRS_PORTS[user * s.num_streams_per_tx :][: s.num_streams_per_tx])
        dmrs = f"length = {s.dmrs_length}, additional_position = {positions}"
        lines += ["", "[[grant]]", 'slot_number = "all"', f"n_rnti = {user + 1}"]
        lines += ["n_start_bwp = 0", f"n_size_bwp = {blocks}", f"num_layers = {len(ports)}"]
        lines += [f"dmrs = {{ {dmrs}, dmrs_port_set = {ports} }}"]
        lines += [f"tb = {{ mcs_table = {s.mcs_table}, mcs_index = {s.mcs} }}"]
        if not s.dmrs_symbols:
            share = 1 / (1 + s.num_resource_elements / 10 ** (s.pdr_db / 10))
            lines += [f"superimposed_pilot = {share:.4g}"]
    return "\n".join(lines) + "\n"


def _check_link(settings: LinkSettings) -> None:
    """Refuse a setting that the recording would silently lack."""
    from sionna_ddsp.settings.keys import FIELDS

    if not isinstance(settings, LinkSettings) or settings.frame != "nr":
        raise ValueError("A recording holds NR slots. Give it LinkSettings(frame='nr', ...).")
    kept = {FIELDS[key]: getattr(settings, FIELDS[key]) for key in KEYS}
    plain = LinkSettings(frame="nr", **kept)
    for name in FIELDS.values():
        if name != "speed" and (value := getattr(settings, name)) != getattr(plain, name):
            raise ValueError(f"A recording cannot show {name}={value!r}. Leave that setting out.")


def _check_sizes(
    carrier: Carrier,
    rate: float,
    snr_db: float | None,
    slots: int,
    offset: float,
    silence: float,
    seed: int,
) -> None:
    room = (rate - carrier.bandwidth) / 2
    check_range("slots", slots, 1, MAX_SLOTS, kind=int)
    check_range("frequency_offset", offset, -room, room, " Hz at this sample rate")
    check_range("silence", silence, 0, 10, " s. Give a unit: 2 ms is 2e-3 s")
    check_range("snr_db", snr_db or 0, -100, 200, " dB")
    check_range("seed", seed, 0, 2**32 - 1, kind=int)


def _write_scaled(scratch: BinaryIO, file: Path, factor: float, datatype: str) -> str:
    """Write the float32 values of `scratch` times `factor` as `datatype`; return the SHA-512."""
    scratch.seek(0)
    checksum = hashlib.sha512()
    with replace_atomically(file) as temporary_file, temporary_file.open("wb") as stream:
        while data := scratch.read(2**22):
            x = factor * np.frombuffer(data, np.float32)
            x = x.astype("<f4") if datatype == "cf32_le" else np.rint(2**15 * x).astype("<i2")
            stream.write(x.tobytes())
            checksum.update(x.tobytes())
    return checksum.hexdigest()
