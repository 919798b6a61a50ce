"""The CSV format of path lists. Loads no framework, so that a file can be checked at once."""

import functools
import math
import re
import warnings
from os import PathLike
from pathlib import Path

import numpy as np

from sionna_ddsp.channel.table import Table

FORMAT_VERSION = 2  # version 1 has no antennas
MAX_BYTES = 100_000_000
MAX_SLOTS = 10_000_000  # frames × pairs of antennas × the most paths of one pair
DELAY_UNITS = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9}
GAIN_FORMS = (("gain_re", "gain_im"), ("power_db", "phase_deg"))
ANTENNAS = ("rx", "rx_ant", "tx", "tx_ant")  # in the order of Sionna's axes
COLUMNS = ("frame", *GAIN_FORMS[0], *GAIN_FORMS[1], *DELAY_UNITS, "doppler_hz", "format_version")
# Unknown columns, by their names in lower case without punctuation. These describe a single path:
_PATH_ATTRIBUTE = re.compile(
    r"(path|ray|tap|cluster)(?!set|list|file|group).*"
    r"|.*(aoa|aod|zoa|zod|eoa|eod|azimuth|zenith|elevation|arrival|departure|bounce).*"
    r"|(theta|phi|az|el)(r|t|rx|tx)?(deg|rad)?|(is)?n?los|type|kind|order"
    r"|(num|n)?(interaction|reflection|diffraction)s?(type|count|order)?"
    r"|(gain|power|phase|delay|doppler|amplitude|magnitude|length).*"
    r"|(note|comment|remark|description)s?"
)
# These number the rows, if no value repeats:
_ROW_NUMBER = re.compile(r"|unnamed\d*|(row|line)?(id|idx|index|no|nr|number)?")

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_paths(file: str | PathLike, remove_offset: bool = True, quiet: bool = False) -> Arrays:
    """Gain, delay [s] and Doppler shift [Hz], zero-padded.

    Each is [num_frames, num_paths] if the file holds one pair of antennas, and else
    [num_frames, num_rx, num_rx_ant, num_tx, num_tx_ant, num_paths].
    """
    try:
        paths, notes = _read(str(file), remove_offset, stamp(file))
    except OSError as error:
        raise ValueError(f"{file}: cannot read the path list: {error.strerror}.") from None
    for note in () if quiet else notes:
        warnings.warn(f"{file}: {note}", stacklevel=3)
    return paths


def read_link(
    file: str | PathLike, num_rx_ant: int, num_tx: int, num_tx_ant: int, quiet: bool = True
) -> Arrays:
    """The paths of a file's first antennas, with Sionna's six axes. Each receiver is a frame."""
    gain, delay, doppler = (with_antennas(x) for x in read_paths(file, quiet=quiet))
    have, want = gain.shape[2:5], (num_rx_ant, num_tx, num_tx_ant)
    names = "num_rx_ant, num_tx and num_streams_per_tx"
    if any(wanted > there for wanted, there in zip(want, have, strict=True)):
        cure = "rx_ant, tx and tx_ant, and format_version 2"
        held = "one pair of antennas" if have == (1, 1, 1) else f"no more than {have}"
        raise ValueError(
            f"{names} are {want}, but {file} holds {held}. Lower them, or give the file more "
            f"antennas in the columns {cure}."
        )
    if have != want and not quiet:
        warnings.warn(
            f"{file}: the link takes only its first antennas. To use all, raise {names} from "
            f"{want} to {have}.",
            stacklevel=3,
        )
    gain, delay, doppler = (
        x[:, :, :num_rx_ant, :num_tx, :num_tx_ant].reshape(-1, 1, *want, x.shape[-1])
        for x in (gain, delay, doppler)
    )
    return gain, delay, doppler


def with_antennas(x: np.ndarray) -> np.ndarray:
    """[num_frames, num_paths] as one pair of antennas on Sionna's axes; six axes stay."""
    return x[:, None, None, None, None] if x.ndim == 2 else x


def stamp(file: str | PathLike) -> tuple[int, ...]:
    """What changes when the file does."""
    status = Path(file).stat()
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def write_paths(file: str | PathLike, *paths: np.ndarray, overwrite: bool = False) -> None:
    """Write gain, delay and Doppler shift, shaped as `read_paths` gives them, to their last digit.

    One pair of antennas is written in version 1, which every release reads.
    """
    gain, delay, doppler = np.broadcast_arrays(*(with_antennas(x) for x in paths))
    used = gain != 0
    used[..., 0] |= ~used.any(axis=-1)  # a frame or an antenna without paths keeps its place
    frame, *antennas, _ = np.nonzero(used)
    columns = {"frame": frame}
    if gain.shape[1:5] != (1, 1, 1, 1):
        columns = {"format_version": np.full_like(frame, FORMAT_VERSION)} | columns
        columns |= dict(zip(ANTENNAS, antennas, strict=True))
    columns |= {"gain_re": gain[used].real, "gain_im": gain[used].imag}
    columns |= {"delay_s": delay[used], "doppler_hz": doppler[used]}
    rows = [columns, *zip(*columns.values(), strict=True)]
    lines = [",".join(map(str, row)) + "\n" for row in rows]
    try:
        with open(file, "w" if overwrite else "x", encoding="ascii") as stream:
            stream.writelines(lines)
    except FileExistsError:
        raise FileExistsError(f"{file} exists. Pass overwrite=True to replace it.") from None


@functools.lru_cache(maxsize=4)
def _read(file: str, remove_offset: bool, _stamp: tuple[int, ...]) -> tuple[Arrays, list[str]]:
    table = Table(file, COLUMNS, MAX_BYTES)
    if _version(table) > 1:
        table.include(ANTENNAS)
    notes: list[str] = []
    gain_form = _choose(table, GAIN_FORMS, notes)
    (delay_name,) = _choose(table, tuple((name,) for name in DELAY_UNITS), notes)
    _choose(table, (("doppler_hz",),), notes)

    first, second = (table.numbers(name) for name in gain_form)
    if gain_form == GAIN_FORMS[0]:
        gain = first + 1j * second
    else:
        gain = 10 ** (np.minimum(first, 400) / 20) * np.exp(1j * np.deg2rad(second))
    table.require(abs(gain) < 1e15, gain_form[0], "belongs to a gain above 300 dB. Check the unit")
    used = gain != 0  # ray tracers pad with zero gains, at any delay
    if not used.any():
        raise ValueError(f"{file}: every gain is zero. Was the file saved with too few digits?")
    delay = table.numbers(delay_name) * DELAY_UNITS[delay_name] * used
    doppler = table.numbers("doppler_hz") * used
    if gain_form == GAIN_FORMS[1]:
        notes += _padding(first, (first == 0) & (second == 0) & (delay == 0) & (doppler == 0))
    table.require(abs(doppler) < 1e8, "doppler_hz", "is no Doppler shift. Leave out the carrier")
    index = np.zeros((5, len(gain)), int)
    for axis, name in enumerate(("frame", *ANTENNAS)):
        if name in table:
            index[axis] = table.groups(name, notes)
    _check_unread_columns(table, index, used)

    # A receiver has one clock, so the delays between its antennas and its transmitters stay.
    clock = np.unique(index[0] * (index[1].max() + 1) + index[1], return_inverse=True)[1]
    offset = np.full(clock.max() + 1, np.inf)
    np.minimum.at(offset, clock[used], delay[used])
    offset[np.isinf(offset)] = 0
    excess = (delay - offset[clock]) * used
    slip = "lies over 1 ms after the first path. Check the unit: delay_s, delay_us or delay_ns"
    table.require(excess <= 1e-3, delay_name, slip)
    if remove_offset and offset.any():
        delay = excess
        notes.append(
            f"removed a common delay of up to {abs(offset).max() * 1e6:.4g} µs (time of flight): "
            "each frame's delays now count from its first arrival."
        )
    return _arrange(file, index, (gain, delay, doppler)), notes


def _version(table: Table) -> int:
    if "format_version" not in table:
        return 1
    versions = table.numbers("format_version")
    known = np.isin(versions, range(1, FORMAT_VERSION + 1))
    table.require(known, "format_version", "is newer than this package reads. Upgrade it")
    table.require(versions == versions[0], "format_version", "differs from the first row's")
    return int(versions[0])


def _check_unread_columns(table: Table, index: np.ndarray, used: np.ndarray) -> None:
    """Refuse an unknown column that differs among the rows that are added up into one channel.

    It may number snapshots or antennas. `index` is [5, rows]: each row's frame and antennas.
    """
    columns = [c for c in table.get_unread_columns() if not _PATH_ATTRIBUTE.fullmatch(c[1])]
    channels = list(map(tuple, index.T[used].tolist())) if columns else []
    channel_count = len(set(channels))
    for name, normalized_name, cells in columns:
        group_count = len(set(zip(channels, cells[used], strict=True)))
        is_row_number = _ROW_NUMBER.fullmatch(normalized_name) and group_count == len(channels)
        if group_count > channel_count and not is_row_number:
            raise table.header_error(
                f"the unknown column {name!r} separates rows that would be added up into one "
                "channel. If it numbers snapshots, name it frame. If it numbers antennas or "
                "devices, name it rx_ant, tx_ant, rx or tx, and add a column format_version that "
                f"holds 2. If it describes single paths, remove it or name it 'path_{name}'"
            )


def _padding(power_db: np.ndarray, blank: np.ndarray) -> list[str]:
    """A note if rows of zeros, which are paths of 0 dB, look like unused slots."""
    repeated = (blank[1:] & blank[:-1]).any()
    if not blank.any() or blank.all() or not (repeated or power_db[~blank].max() < -30):
        return []
    return [
        f"{blank.sum()} row(s) hold only zeros, and are read as paths of 0 dB. If they are unused "
        "slots, remove them."
    ]


def _choose(table: Table, forms: tuple[tuple[str, ...], ...], notes: list[str]) -> tuple[str, ...]:
    """The first of several ways to give one quantity whose columns are all there."""
    present = [form for form in forms if all(name in table for name in form)]
    if not present:
        begun = next((form for form in forms if any(name in table for name in form)), forms[0])
        missing = next(name for name in begun if name not in table)
        wanted = ", or ".join(" and ".join(form) for form in forms)
        raise table.header_error(f"the column {missing} is missing. The file needs {wanted}")
    if len(present) > 1:
        notes.append(f"reading {' and '.join(present[0])}, and not {' and '.join(present[1])}.")
    return present[0]


def _arrange(file: str, index: np.ndarray, columns: Arrays) -> Arrays:
    """Put each row at its `index`, [5, rows]: its frame and its antennas."""
    shape = tuple(int(n) + 1 for n in index.max(axis=1))
    pairs = math.prod(shape[1:])
    # As floats, the places of any table fit; those that pass the limit below are exact.
    place = np.cumprod([1.0, *shape[:0:-1]])[::-1] @ index
    most = int(np.unique(place, return_counts=True)[1].max())
    if shape[0] * pairs * most > MAX_SLOTS:
        each = f" for each of {pairs} pairs of antennas" * (pairs > 1)
        raise ValueError(
            f"{file}: {shape[0]} frames of up to {most} paths{each} exceed the limit of "
            f"{MAX_SLOTS:,} frames × paths. Split the file, or drop the weakest paths."
        )
    counts = np.bincount(place.astype(int), minlength=shape[0] * pairs)
    slots = np.arange(most) < counts.reshape(*(shape if pairs > 1 else shape[:1]), 1)
    order = np.argsort(place, kind="stable")
    gain, delay, doppler = padded = [np.zeros(slots.shape, column.dtype) for column in columns]
    for array, column in zip(padded, columns, strict=True):
        array[slots] = column[order]
        array.flags.writeable = False  # the cache hands out the same arrays again
    return gain, delay, doppler
