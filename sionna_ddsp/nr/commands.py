"""The commands `decode` and `record`. They import late, so that --help is quick."""

import contextlib
import shlex
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from inspect import Parameter, signature
from pathlib import Path
from statistics import median
from typing import Annotated, Any

from typer import Argument, Option

from sionna_ddsp.nr import blocks, recorder
from sionna_ddsp.nr.grants import prefix_errors
from sionna_ddsp.settings import units
from sionna_ddsp.settings.effects import check_effects
from sionna_ddsp.settings.keys import FIELDS, KEYS, flags
from sionna_ddsp.settings.link import LinkSettings

_LOG_SECONDS = 15
_MEASURES = {
    "sinr_db": "{:.1f}",
    "timing_us": "{:.2f}",
    "frequency_offset_hz": "{:.0f}",
    "doppler_spread_hz": "{:.0f}",
}
# A first try should decode, which the defaults of a study, made for 1000 km/h, do not promise.
_RECORD_DEFAULTS = {"speed": "120", "carrier_frequency": "3.5GHz", "num_rx_ant": "2"}

# The options of `record` that describe what `--clean` leaves out.
_CHANNEL_KEYS = ("num_rx_ant", "channel", "delay_spread", "speed", "doppler", "normalize_channel")

_Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there.")]


def _value(text: str, *names: str) -> Any:
    return Option(*names, help=text, metavar="VALUE")


def decode(
    recording: Annotated[Path, Argument(help="A SigMF recording, or a .npy resource grid.")],
    grants: Annotated[Path, Argument(help="A TOML file of the carrier and its grants.")],
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("decoded"),
    receivers: Annotated[str, _value("iterative, practical, or both.")] = "iterative",
    sample_rate: Annotated[
        str | None, _value("In place of the recording's. With it, a .npy file holds samples.")
    ] = None,
    carrier_frequency: Annotated[
        str | None,
        _value(
            "The carrier's centre.  [default: the recording's]", "--carrier", "--carrier-frequency"
        ),
    ] = None,
    phase_term: Annotated[
        bool, Option(help="Whether the transmitter applied the phase term of TS 38.211.")
    ] = True,
    max_offset: Annotated[
        str | None, _value("The largest frequency offset.  [default: half the spacing]")
    ] = None,
    overwrite: _Overwrite = False,
) -> None:
    """Decode the NR uplink in a recording: blocks.csv, the payloads and a figure."""
    from sionna_ddsp.nr import decoding

    given = {"sample_rate": sample_rate, "carrier_frequency": carrier_frequency}
    given |= {"max_offset": max_offset}
    options: dict[str, Any] = {k: _quantity(k, v, units.FREQUENCY) for k, v in given.items()}
    options |= {"receivers": receivers, "phase_term": phase_term, "overwrite": overwrite}
    with _meter("Decoding") as progress:
        result = decoding.decode(recording, grants, out, progress=progress, **options)
    _show(result)
    print(
        f"Read {result.antenna_count} antenna(s) and {result.slot_count} slot(s) from {recording}"
    )
    print("Wrote", ", ".join(str(out / n) for n in (blocks.TABLE, blocks.FIGURE, blocks.PAYLOADS)))


def _with_link_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command those options of a link that shape a recording, in its `**keys`."""
    shared = []
    for key in recorder.KEYS:
        setting = KEYS[key]
        text = f"{setting.help}  [default: {_RECORD_DEFAULTS.get(key, setting.typed)}]"
        kind: Any = Annotated[str | None, _value(text, *flags(key))]
        if setting.is_switch:
            kind = Annotated[bool | None, Option(*flags(key), help=text)]
        shared.append(
            Parameter(key, Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=kind)
        )
    *own, _ = signature(command).parameters.values()
    command.__signature__ = signature(command).replace(parameters=own + shared)  # type: ignore[attr-defined]
    return command


@_with_link_options
def record(
    name: Annotated[Path, Argument(help="The files' name, without a suffix.")],
    slots: Annotated[int, _value("How many slots.")] = 1,
    snr: Annotated[str | None, _value("Of a layer at an antenna, in dB.  [default: 20]")] = None,
    clean: Annotated[
        bool, Option("--clean", help="Write what is sent, to play through a radio: no channel.")
    ] = False,
    frequency_offset: Annotated[str, _value("Between the radios, as in 2kHz.")] = "0",
    silence: Annotated[str, _value("Before the first slot, as in 0.3ms.")] = "0",
    sample_rate: Annotated[str | None, _value("[default: the usual one for the band]")] = None,
    datatype: Annotated[str, _value("cf32_le or ci16_le.")] = "cf32_le",
    seed: Annotated[int, _value("The same seed gives the same samples.")] = 1,
    overwrite: _Overwrite = False,
    **keys: Any,
) -> None:
    """Write a SigMF recording and its grants, from a simulated NR link."""
    typed = {key: value for key, value in keys.items() if value is not None}
    defaults = {k: v for k, v in _RECORD_DEFAULTS.items() if k != "speed" or "doppler" not in typed}
    fields = {}
    for key, value in (defaults | typed).items():
        with prefix_errors(flags(key)[0]):
            fields[FIELDS[key]] = KEYS[key].to_field(KEYS[key].parse(value))
    settings = LinkSettings(frame="nr", **fields)
    if clean and (unused := ["snr"] * (snr is not None) + [k for k in typed if k in _CHANNEL_KEYS]):
        raise ValueError(f"{unused[0]} has no effect with --clean. Leave it out.")
    check_effects({key: KEYS[key].parse(value) for key, value in typed.items()}, [settings])
    with _meter("Simulating") as progress:
        files = recorder.record(
            name,
            settings,
            None if clean else _quantity("snr", "20" if snr is None else snr, units.DECIBEL),
            slots=slots,
            sample_rate=_quantity("sample_rate", sample_rate, units.FREQUENCY),
            frequency_offset=_quantity("frequency_offset", frequency_offset, units.FREQUENCY),
            silence=_quantity("silence", silence, units.TIME),
            datatype=datatype,
            seed=seed,
            overwrite=overwrite,
            progress=progress,
        )
    print("Wrote " + ", ".join(map(str, files)))
    print("Decode it with:", shlex.join(["sionna-ddsp", "decode", str(files[0]), str(files[2])]))


def _quantity(key: str, text: str | None, unit: units.Units) -> Any:
    with prefix_errors("--" + key.replace("_", "-")):
        return None if text is None else units.number(text, unit)


@contextlib.contextmanager
def _meter(task: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, highlight=False)
    marks: list[tuple[float, float]] = []  # the time and share at the first call, and at each line
    bar = Progress(console=console, transient=True)
    identifier = bar.add_task(task, total=1)

    def advance(share: float) -> None:
        bar.update(identifier, completed=share)
        now = time.monotonic()
        if not marks:  # loading the framework says nothing of the rest
            marks.append((now, share))
        elif not console.is_terminal and now - marks[-1][0] > _LOG_SECONDS:
            marks.append((now, share))
            left = (now - marks[0][0]) * (1 - share) / max(share - marks[0][1], 1e-9)
            console.out(f"{task}: {share:.0%}, about {left:.0f} s left")

    with bar if console.is_terminal else contextlib.nullcontext():
        yield advance


def _show(found: list[blocks.Block]) -> None:
    """A row for each grant and receiver, with the medians over its slots."""
    from sionna_ddsp.study import tables

    groups = defaultdict(list)
    for block in found:
        groups[block.grant, block.receiver].append(block)
    rows = []
    for own in sorted(groups.values(), key=lambda own: own[0].grant):
        row: dict[str, Any] = {key: getattr(own[0], key) for key in blocks.COLUMNS}
        with_dmrs, passed = (sum(b.dmrs != "none" for b in own), sum(b.crc == "pass" for b in own))
        row["dmrs_found"] = f"{with_dmrs}/{len(own)}" if with_dmrs else "none"
        row["crc_passed"] = f"{passed}/{len(own)}"
        for key in _MEASURES:
            known = [value for block in own if (value := getattr(block, key)) is not None]
            row[key] = float(median(known)) if known else None
        rows.append(row)
    leading = "grant", "n_rnti", "receiver", "bytes", "dmrs_found", "crc_passed"
    tables.print_rows(rows, dict.fromkeys(leading, "{}") | _MEASURES)

    if all(block.dmrs == "none" for block in found):
        print(
            "No DMRS was found. If there is a signal, check slot_number, n_cell_id, dmrs.n_id, the "
            "resource blocks and symbols, and for samples the sample rate and --max-offset."
        )
    elif not any(block.crc == "pass" for block in found):
        print(
            "DMRS was found, but no block passed. If the SINR is high, check n_rnti, tb.n_id, the "
            "MCS, rv and the grant's size, and for samples --carrier and --no-phase-term."
        )
    indices = {block.slot for block in found if block.slot is not None}
    if detected := [block.slot or 0 for block in found if block.dmrs != "none"]:
        first, last = min(detected), max(detected)
        if count := sum(not first <= index <= last for index in indices):
            print(
                f"{count} scheduled slot(s) before the first DMRS or after the last count as lost. "
                "If the transmitter was off, trim the recording or list the slots that it sent."
            )
