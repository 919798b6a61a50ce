"""Resource grids and samples, read piece by piece so that their length costs no memory."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.nr.grants import prefix_errors
from sionna_ddsp.settings import units

MAX_ANTENNAS = 64
MAX_SYMBOL_SAMPLES = 2**16  # the sample rate over the subcarrier spacing
#: How `record` starts its core:description. Recordings of every release depend on it.
DESCRIPTION = "{} simulated NR PUSCH slot"


@dataclass(frozen=True)
class Grid:
    """A resource grid of `length` slots.

    Attributes:
        read: From a slot index to [antennas, symbols, subcarriers].
        active: The slot indices without the zero padding at either end.
        is_ambiguous: Whether the shape would also fit slots on the antenna axis.
    """

    name: str
    length: int
    antennas: int
    read: Callable[[int], np.ndarray]
    active: range
    is_ambiguous: bool


@dataclass(frozen=True)
class Samples:
    """A sample stream. Indices count time from its first sample, through any gap.

    Attributes:
        rate: The sample rate [Hz].
        centre: The centre frequency [Hz], if it is known.
        fetch: From a start and a stop among the stored samples to [antennas, count].
        segments: The indices that were recorded, without the gaps.
        active: Those of the transmission: without zero padding or the silence of `record`.
        is_ambiguous: Whether the antennas come from separate files.
        loudest: The first index of the slot-length interval with the most power.
    """

    name: str
    antennas: int
    rate: float
    centre: float | None
    fetch: Callable[[int, int], np.ndarray]
    segments: tuple[range, ...]
    active: range = range(0)
    is_ambiguous: bool = False
    loudest: int = 0

    @property
    def length(self) -> int:
        return self.segments[-1].stop

    def read(self, start: int, stop: int) -> np.ndarray:
        """[antennas, stop - start], with zeros where nothing was recorded."""
        x, stored_count = np.zeros((self.antennas, stop - start), complex), 0
        for segment in self.segments:
            first, last = max(start, segment.start), min(stop, segment.stop)
            if first < last:
                lag = segment.start - stored_count
                x[:, first - start : last - start] = self.fetch(first - lag, last - lag)
            stored_count += len(segment)
        return x


def read(source: Any, carrier: Carrier, sample_rate: float | None = None) -> Grid | Samples:
    """Open a file or an array, and validate all of it against the carrier."""
    is_file = isinstance(source, str | os.PathLike)
    name = os.fspath(source) if is_file else "recording"
    with prefix_errors(name):
        if is_file and not name.lower().endswith(".npy"):
            return _scan_samples(_read_sigmf(name, carrier, sample_rate), carrier)
        array = None if is_file else np.asarray(source)
        # A file is mapped anew for each piece, or all that was read would stay in memory.
        load = (lambda: _map_npy(name)) if array is None else (lambda: array)
        if not np.iscomplexobj(load()):
            raise ValueError(f"Its values are {load().dtype}, but must be complex. Join I and Q.")
        if sample_rate is None:
            return _read_grid(name, load, carrier)
        antennas, length, *extra_axes = shape = np.atleast_2d(load()).shape
        if extra_axes or antennas > length:
            raise ValueError(
                f"Its shape is {list(shape)}, but samples must be [antenna, sample]. Transpose "
                "them, or for a resource grid, leave out the sample rate."
            )
        fetch = lambda start, stop: np.atleast_2d(load())[:, start:stop]  # noqa: E731
        samples = Samples(name, antennas, sample_rate, None, fetch, (range(length),))
        return _scan_samples(samples, carrier)


def _map_npy(file: str) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(file, "r")  # refuses objects, so it never unpickles
    except OSError as error:
        raise ValueError(f"{error.strerror}. Check its name.") from None
    except Exception as error:  # a corrupt header raises many exception types
        if "file size" in str(error):
            raise ValueError(
                f"It is truncated: its {os.path.getsize(file)} bytes are fewer than its header "
                "declares. Copy or save it again."
            ) from None
        raise ValueError(
            f"It is no .npy file of numbers ({error}). Pickles are never loaded: write a complex "
            "array with numpy.save."
        ) from None


def _read_grid(name: str, load: Callable[[], np.ndarray], carrier: Carrier) -> Grid:
    shape, symbols = load().shape, carrier.num_symbols
    pieces, antennas, rows, columns = (1, 1, 1, 1, *shape)[-4:]  # a piece has one slot or many
    if len(shape) > 4 or 0 in shape or rows % symbols or columns != carrier.num_subcarriers:
        raise ValueError(
            f"Its shape is {list(shape)}, but n_size_grid = {carrier.n_size_grid} needs a grid "
            f"[antenna, symbol, subcarrier] of {carrier.num_subcarriers} subcarriers and {symbols} "
            "symbols for each slot. Transpose or crop it, or correct n_size_grid. If it holds "
            "samples, give their sample rate."
        )
    _check_antenna_count(antennas)

    def read_slot(index: int) -> np.ndarray:
        piece, first = divmod(index * symbols, rows)
        array = load()[(None,) * (4 - len(shape))]
        y = np.array(array[piece, :, first : first + symbols], complex)
        _check_finite(y, {"antenna": 0, "symbol": index * symbols, "subcarrier": 0})
        return y

    length = pieces * rows // symbols
    nonzero = [index for index in range(length) if read_slot(index).any()] or [0, length - 1]
    is_ambiguous = rows == symbols and (len(shape) == 3 or pieces > 1)
    return Grid(name, length, antennas, read_slot, range(nonzero[0], nonzero[-1] + 1), is_ambiguous)


def _read_sigmf(name: str, carrier: Carrier, rate: float | None) -> Samples:
    from sionna_ddsp.nr import sigmf_files  # sigmf loads a schema validator, which is slow

    streams = sigmf_files.open_streams(Path(name))
    captures = [capture for stream in streams for capture in stream.get_captures()]
    centre = _get_common_frequency(captures, "core:frequency")
    if rate is None:
        rate = _get_common_frequency([s.get_global_info() for s in streams], "core:sample_rate")
    if rate is None:
        raise ValueError("It has no core:sample_rate. Add it, or give --sample-rate.")
    segments, *others = dict.fromkeys(map(sigmf_files.get_segments, streams))
    if others:
        raise ValueError(
            f"Its streams hold the samples {segments[:3]} and {others[0][:3]}, but antennas must "
            "be simultaneous. Trim them, or give one stream."
        )

    def fetch(start: int, stop: int) -> np.ndarray:
        parts = [stream.read_samples(start, stop - start) for stream in streams]
        return np.concatenate([part.reshape(stop - start, -1).T for part in parts])

    active, stop = range(0), segments[-1].stop
    description = str(streams[0].get_global_field("core:description"))
    if match := re.match(DESCRIPTION.format(r"(\d+)"), description):  # silence, slots, one symbol
        count = (int(match[1]) + 0.25) * rate / (100 * carrier.num_slots)
        active = range(max(stop - round(count), 0), stop)
    antennas = sum(stream.num_channels for stream in streams)
    return Samples(name, antennas, rate, centre or None, fetch, segments, active, len(streams) > 1)


def _get_common_frequency(tables: list[dict[str, Any]], key: str) -> float | None:
    with prefix_errors(key):
        values = {units.number(table[key], units.FREQUENCY) for table in tables if key in table}
    if len(values) > 1:
        raise ValueError(f"It has several {key}: {sorted(values)[:4]} Hz. Split it.")
    return values.pop() if values else None


def _scan_samples(samples: Samples, carrier: Carrier) -> Samples:
    """Validate every sample, and fill in `active` and `loudest`."""
    _check_antenna_count(samples.antennas)
    check_rate(samples.rate, carrier)
    loudest, step, nonzero = (0.0, 0), round(carrier.duration(0) * samples.rate), list[int]()
    for segment in samples.segments:
        for start in segment[::step]:
            x = samples.read(start, min(start + step, segment.stop))
            _check_finite(x, {"antenna": 0, "sample": start})
            loudest = max(loudest, (float(np.var(x, -1).sum()) * x.shape[1], start))
            if (indices := start + np.flatnonzero(x.any(0))).size:
                nonzero = [(nonzero or indices)[0], indices[-1] + 1]
    active = samples.active or range(*nonzero or [samples.length])
    return replace(samples, active=active, loudest=loudest[1])


def check_rate(rate: float, carrier: Carrier) -> None:
    """Refuse a sample rate that does not cover the carrier, or exceeds the limit."""
    maximum = MAX_SYMBOL_SAMPLES * carrier.spacing
    if not carrier.bandwidth <= rate <= maximum:
        raise ValueError(
            f"The sample rate is {rate:.10g} Hz, but {carrier.n_size_grid} resource blocks at "
            f"{carrier.subcarrier_spacing} kHz need {carrier.bandwidth:.10g} to {maximum:.10g} Hz. "
            "Correct the rate, or the carrier's n_size_grid and subcarrier_spacing."
        )


def _check_antenna_count(count: int) -> None:
    if not 1 <= count <= MAX_ANTENNAS:
        raise ValueError(
            f"It has {count} antennas, and the limit is 1 to {MAX_ANTENNAS}. Check the order of "
            "its axes, or keep fewer."
        )


def _check_finite(x: np.ndarray, origin: dict[str, int]) -> None:
    """`origin` maps each axis name of `x` to the index of its first element in the recording."""
    if not (is_finite := abs(x) < 1e100).all():
        index = np.unravel_index(is_finite.argmin(), x.shape)
        position = ", ".join(f"{a} {origin[a] + i}" for a, i in zip(origin, index, strict=True))
        raise ValueError(
            f"It holds {x[index]:.3g} at {position}. Check its data type, or set NaN and infinite "
            "values to zero."
        )
