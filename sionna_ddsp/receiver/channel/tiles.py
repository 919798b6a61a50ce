"""Cutting a large frame into tiles, so that a fit's cost grows only as the frame does."""

import math
from typing import Any

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid

# An axis stays whole if it is this short, or if the support spans this few bins on it.
_MAX_SYMBOLS, _MAX_SUBCARRIERS, _MAX_BINS = 48, 320, 24
_MIN_PILOTS = 8  # positions along an axis at which each stream must have pilots in each tile


class Tiles:
    """Tiles of one `shape`, which count as frames of their own. Neighbours may overlap a little.

    Each precoding group has tiles of its own, so that the channel may jump between groups.

    Attributes:
        count: The tiles of a frame. Most frames are one tile, null carriers included.
        shape: Its symbols and subcarriers.
    """

    def __init__(self, grid: DDGrid) -> None:
        layout = grid.layout
        known: Any = abs(layout.embedded_pilots) + abs(grid.pilot_symbols) > 0
        band = np.arange(layout.effective[0], layout.effective[-1] + 1)
        delays = len(grid.delay_bins) * len(band) / grid.fft_size
        rows = _split_axis(
            np.arange(grid.num_symbols), _MAX_SYMBOLS, grid.num_symbols, known.any(2)
        )
        columns = _split_axis(band, _MAX_SUBCARRIERS, delays, known.any(1))
        if len(columns) == 1:
            columns = np.arange(grid.fft_size)[None]
        owned = np.ones(columns.shape, bool)
        if len(groups := grid.precoding_groups) > 1:
            columns, owned = _get_group_columns(groups, grid.fft_size)
        self.count, self.shape = len(rows) * len(columns), (rows.shape[1], columns.shape[1])

        self._rows = np.repeat(rows, len(columns), 0)
        self._frame_shape, frame_size = layout.shape[1:], math.prod(layout.shape[1:])
        # A subcarrier beyond a tile's group reads a zero that is appended to the frame.
        indices = rows[:, None, :, None] * grid.fft_size + columns[:, None]
        self._indices = np.where(owned[:, None], indices, frame_size).reshape(self.count, -1)
        self._is_padded = not owned.all()
        sources = np.zeros(frame_size + 1, int)
        sources[self._indices.ravel()] = np.arange(self._indices.size)
        covered = np.unique(columns[owned])
        nearest = np.searchsorted(covered, np.arange(grid.fft_size)).clip(max=len(covered) - 1)
        self._sources = sources[:-1].reshape(self._frame_shape)[:, covered[nearest]]

    def split(self, x: Tensor) -> Tensor:
        """[B, ..., N, M] as [B · count, ..., *shape]."""
        if self.count == 1:
            return x
        middle = tuple(x.shape[1:-2])
        flat = ops.reshape(x, [-1, math.prod(middle), math.prod(self._frame_shape)])
        flat = ops.pad(flat, 0, 1) if self._is_padded else flat
        tiles = ops.permute_dims(ops.take(flat, self._indices, -1), [0, 2, 1, 3])
        return ops.reshape(tiles, [-1, *middle, *self.shape])

    def join(self, x: Tensor) -> Tensor:
        """The reverse. Guard carriers repeat their neighbour."""
        if self.count == 1:
            return x
        middle, size = tuple(x.shape[1:-2]), math.prod(self.shape)
        tiles = ops.reshape(x, [-1, self.count, math.prod(middle), size])
        flat = ops.reshape(ops.permute_dims(tiles, [0, 2, 1, 3]), [-1, *middle, self.count * size])
        return ops.take(flat, self._sources, -1)

    def split_rows(self, x: Tensor) -> Tensor:
        """`split`, for an x [B, 1, S, N, 1] that is the same on all subcarriers."""
        if self.count == 1:
            return x
        tiles = ops.permute_dims(ops.take(x[:, 0, ..., 0], self._rows, 2), [0, 2, 1, 3])
        return ops.reshape(tiles, [-1, 1, x.shape[2], self.shape[0], 1])

    def repeat(self, x: Tensor) -> Tensor:
        """A value of each frame, for each of its tiles: [B, ...] as [B · count, ...]."""
        if self.count == 1:
            return x
        return ops.reshape(ops.stack([x] * self.count, 1), [-1, *x.shape[1:]])

    def sum(self, x: Tensor) -> Tensor:
        """[B · count, ...] added up over the tiles of each frame."""
        if self.count == 1:
            return x
        return ops.sum(ops.reshape(x, [-1, self.count, *x.shape[1:]]), 1)


def _get_group_columns(groups: list[np.ndarray], fft_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Subcarriers from the start of each group, [groups, width], and whether they belong to it."""
    first, last = (np.array([group[end] for group in groups])[:, None] for end in (0, -1))
    columns = first + np.arange((last - first).max() + 1)
    return columns.clip(max=fft_size - 1), columns <= last


def _split_axis(
    points: np.ndarray, max_length: int, bins: float, has_pilots: np.ndarray
) -> np.ndarray:
    """`points` in runs of one length, [runs, length]; `has_pilots` is [streams, all points]."""
    for count in range(
        min(math.ceil(len(points) / max_length), math.ceil(bins / _MAX_BINS)), 1, -1
    ):
        length = math.ceil(len(points) / count)
        starts = np.linspace(0, len(points) - length, count).round().astype(int)
        runs = points[starts[:, None] + np.arange(length)]
        pilots = has_pilots[:, runs].sum(-1)
        if (pilots >= np.maximum(_MIN_PILOTS, 0.75 * pilots.max(1, keepdims=True))).all():
            return runs
    return points[None]
