"""The result of decoding, and the directory that holds it."""

import contextlib
import csv
import dataclasses
import re
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from sionna_ddsp.study.files import lock_directory, replace_atomically

TABLE, FIGURE, PAYLOADS = "blocks.csv", "slot.png", "payloads"
_STAGING = ".partial"
_PAYLOAD_NAME = re.compile(r"slot\d+-grant\d+-\w+\.bin")


@dataclass(frozen=True, slots=True)
class Block:
    """One grant in one slot, as one receiver has found it: a row of `blocks.csv`.

    What could not be measured is `None`.

    Attributes:
        slot: The slot's index in a grid, or in samples from the first slot that has a row. `None`
            if the recording has no slot of this grant.
        slot_number: Its number in the frame. `None` if no slot was found in samples.
        grant: The grant's place in its file, from 1.
        n_rnti: The user.
        receiver: ``"iterative"`` or ``"practical"``.
        dmrs: ``"found"`` or ``"none"``; ``"sionna"`` for the sequence of Sionna's transmitter,
            where that is not the standard's. A superimposed pilot counts as DMRS.
        crc: ``"pass"`` or ``"fail"``.
        bytes: The size of the transport block, without its CRC.
        sha256: Of those bytes, most significant bit first, if the block has passed.
        sinr_db: As the receiver reports it.
        start_us: In samples, when the slot's first path arrives, from the first sample.
        timing_us: The grant's mean delay: after `start_us`, or in a grid, as the FFT saw it.
        frequency_offset_hz: The mean Doppler shift, with any offset between the radios.
        doppler_spread_hz: The RMS spread about that mean.
    """

    slot: int | None
    slot_number: int | None
    grant: int
    n_rnti: int
    receiver: str
    dmrs: str
    crc: str
    bytes: int
    sha256: str | None = None
    sinr_db: float | None = None
    start_us: float | None = None
    timing_us: float | None = None
    frequency_offset_hz: float | None = None
    doppler_spread_hz: float | None = None
    _payload: "bytearray | Path | None" = field(default=None, repr=False, compare=False)

    @property
    def payload(self) -> bytearray | None:
        """The block's bytes if it has passed. With a folder of results, they are read from it."""
        stored = self._payload
        return bytearray(stored.read_bytes()) if isinstance(stored, Path) else stored


COLUMNS = [item.name for item in dataclasses.fields(Block) if item.repr]


@contextlib.contextmanager
def stage_results(directory: Path, overwrite: bool) -> Iterator[Path]:
    """Lock `directory`, and yield a subdirectory whose files replace its results on success.

    `blocks.csv` is removed first and installed last, so it exists only beside complete results.
    """
    if file := next((path for path in (directory, *directory.parents) if path.is_file()), None):
        raise ValueError(f"{file} is a file, but the results need a directory. Name another.")
    with lock_directory(directory):
        staging = directory / _STAGING
        payloads = [f for f in directory.glob(f"{PAYLOADS}/*") if _PAYLOAD_NAME.fullmatch(f.name)]
        old_files = [f for f in (directory / TABLE, directory / FIGURE, *payloads) if f.exists()]
        was_interrupted = staging.exists() and not (directory / TABLE).exists()
        if old_files and not (overwrite or was_interrupted):
            raise ValueError(
                f"{directory} already holds results ({old_files[0].name}). Give another "
                "directory, or --overwrite to replace them."
            )
        shutil.rmtree(staging, ignore_errors=True)
        (staging / PAYLOADS).mkdir(parents=True)
        try:
            yield staging
            (directory / PAYLOADS).mkdir(exist_ok=True)
        except BaseException:
            shutil.rmtree(staging)
            raise
        for file in old_files:
            file.unlink()
        for file in [*(staging / PAYLOADS).iterdir(), staging / FIGURE, staging / TABLE]:
            shutil.move(file, directory / file.relative_to(staging))
        shutil.rmtree(staging)


def write_blocks(blocks: Iterable[Block], staging: Path) -> Iterator[Block]:
    """Write the table and the payloads, and yield each block with its payload's final path."""
    with (
        replace_atomically(staging / TABLE) as file,
        file.open("w", newline="", encoding="utf-8") as stream,
    ):
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*COLUMNS, "file"])
        for block in blocks:
            name = None
            if (payload := block.payload) is not None:
                name = f"{PAYLOADS}/slot{block.slot:05}-grant{block.grant}-{block.receiver}.bin"
                (staging / name).write_bytes(payload)
                block = dataclasses.replace(block, _payload=staging.parent / name)
            writer.writerow([*(getattr(block, column) for column in COLUMNS), name])
            yield block
