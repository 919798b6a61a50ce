"""Wiener filters along subcarriers or symbols, for a spectrum that is measured on the pilots.

A base station keeps a bank of filters, and picks one by the delay or Doppler shift, the spread and
the SNR that it measures. Here the likelihood of the pilots weighs the bank's spectra. Positions
count subcarriers or symbols, and shifts and spreads are in cycles for each such step.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

NOISE_RATIOS = 10 ** (np.arange(-48, 13, 4) / 10)  # of noise to channel, at a pilot
_GEOMETRIES = 4  # the most kinds of window that a measurement looks at


@dataclass(frozen=True)
class Bank:
    """The spectra that a filter can be designed for: any shape, at any spread and shift.

    Attributes:
        shapes: Correlations, as functions of 2π · spread · lag.
        spreads: The spreads on offer.
        usual_spread: Beyond it, a spread is less likely beforehand, by its inverse square.
        usual_shift: The same for a shift.
        lean: The middle of the shifts on offer, as a share of their range.
        oversampling: Shifts on offer within the resolution of a window.
        measured: The pilots in a window of the measurement.
        filtered: The pilots in a window of the filter.
    """

    shapes: tuple[Callable[[np.ndarray], np.ndarray], ...]
    spreads: tuple[float, ...]
    usual_spread: float
    usual_shift: float
    lean: float
    oversampling: int
    measured: int
    filtered: int

    def correlations(self, lags: np.ndarray) -> np.ndarray:
        """[shapes · spreads, *lags.shape], without a shift."""
        x = 2 * np.pi * np.multiply.outer(self.spreads, lags)
        return np.concatenate([shape(x) for shape in self.shapes]).astype(complex)


class Spectrum(NamedTuple):
    """What was measured on each frame.

    Attributes:
        correlation: E[h(i + lag) h*(i)] at unit power, [frames, lags from 0].
        power: The channel's, [frames].
        noise: The noise's at a pilot, [frames].
    """

    correlation: np.ndarray
    power: np.ndarray
    noise: np.ndarray

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The correlation of two sets of positions, [frames, rows, columns]."""
        lags = rows[:, None] - columns
        values = self.correlation[:, abs(lags)]
        return np.where(lags < 0, values.conj(), values)


class Filtered(NamedTuple):
    """A filter's output, and three properties of each of its positions, [frames, positions].

    Attributes:
        values: [frames, ..., positions].
        miss: The share of the channel's power that the filter does not follow.
        gain: The share of the pilots' noise that it lets through.
        own: The weight of a pilot in the output at its own position; zero elsewhere.
    """

    values: np.ndarray
    miss: np.ndarray
    gain: np.ndarray
    own: np.ndarray


class Axis:
    """Measures and filters along one axis of the grid.

    Args:
        bank: The spectra on offer.
        patterns: For each kind of line along the axis, the rising positions of its pilots.
        positions: Where the channel is wanted.
    """

    def __init__(self, bank: Bank, patterns: Sequence[np.ndarray], positions: np.ndarray) -> None:
        self._bank, self._patterns, self._positions = bank, patterns, positions
        self._windows = [_filter_windows(at, positions, bank.filtered) for at in patterns]
        reach = max(np.ptp(at + to) for windows in self._windows for at, to in windows)

        found: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = {}
        for kind, at in enumerate(patterns):
            for window in _spread_out(len(at), bank.measured, bank.measured):
                found.setdefault(tuple(at[window] - at[window[0]]), []).append((kind, window))
        self._measured = sorted(found.items(), key=lambda item: -len(item[1]))[:_GEOMETRIES]

        # Shifts that differ by the inverse of the pilots' step look the same.
        step = min((np.diff(at).min() for at in patterns if len(at) > 1), default=1)
        half = int(bank.oversampling * max(at[-1] for at, _ in self._measured) / step / 2)
        indices = np.arange(-half, half + 1) + round(2 * half * bank.lean)
        self._shifts = indices / (2 * half + 1) / step
        spreads = np.tile(bank.spreads, len(bank.shapes))[:, None, None]
        self._log_prior = -np.log1p((spreads / bank.usual_spread) ** 2) - np.log1p(
            (self._shifts / bank.usual_shift) ** 2
        )
        self._correlations = bank.correlations(np.arange(reach + 1))
        self._turns = np.exp(2j * np.pi * np.outer(self._shifts, np.arange(reach + 1)))

    def measure(
        self,
        pilots: Sequence[np.ndarray],
        worth: np.ndarray | float = 1.0,
        noise: np.ndarray | None = None,
    ) -> Spectrum:
        """The bank's mean spectrum, given noisy values of the channel.

        Args:
            pilots: For each pattern, [frames, lines, its pilots].
            worth: What a line counts for, since lines that are alike say less than their number.
            noise: The power of their noise, if it is known.
        """
        power = np.mean([np.mean(abs(x) ** 2, (1, 2)) for x in pilots], 0) + 1e-30
        known = None
        if noise is not None:
            ratio = (noise + 1e-30) / np.maximum(power - noise, 1e-3 * power)
            known = abs(np.log(ratio[:, None] / NOISE_RATIOS)).argmin(1)
        score, scale, total = self._log_prior, 0.0, 0
        for at, windows in self._measured:
            x = np.concatenate([pilots[kind][..., window] for kind, window in windows], 1)
            quadratic, log_det = _likelihood(self._bank, at)(x, self._shifts, known)
            quadratic = np.maximum(quadratic, 1e-9 * power[:, None, None, None])
            count = np.reshape(worth, (-1, 1, 1, 1)) * x.shape[1]
            score = score - count * (len(at) * np.log(quadratic) + log_det)
            scale, total = scale + quadratic * x[0].size, total + x[0].size
        weight = np.exp(np.maximum(score - score.max((1, 2, 3), keepdims=True), -60))
        weight /= weight.sum((1, 2, 3), keepdims=True)
        if noise is None:
            noise = np.sum(weight * scale, (1, 3)) @ NOISE_RATIOS / total
        correlation = np.sum(weight.sum(2) @ self._turns * self._correlations, 1)
        return Spectrum(correlation, np.maximum(power - noise, noise / NOISE_RATIOS[-1]), noise)

    def filter(self, kind: int, pilots: np.ndarray, spectrum: Spectrum) -> Filtered:
        """From [frames, lines, pilots] of the pattern `kind` to all positions."""
        size = len(pilots), len(self._positions)
        values, properties = np.empty((*pilots.shape[:2], size[1]), complex), np.empty((3, *size))
        ratio = np.maximum(spectrum.noise / spectrum.power, 1e-7)[:, None, None]
        for geometry, (sources, targets) in self._windows[kind].items():
            at, to = map(np.array, geometry)
            among, toward = spectrum.between(at, at), spectrum.between(at, to)
            weights = np.linalg.solve(among + ratio * np.eye(len(at)), toward).conj()
            gain = np.sum(abs(weights) ** 2, 1)
            miss = 1 - np.sum(weights * toward, 1).real - ratio[:, 0] * gain
            own = np.sum(weights.real * (at[:, None] == to), 1)
            values[..., targets] = pilots[..., sources] @ weights[:, None]
            properties[..., targets] = np.stack([np.maximum(miss, 0), gain, own])[:, :, None]
        return Filtered(values, *properties)


def _spread_out(count: int, size: int, hop: int) -> np.ndarray:
    """Windows [windows, size] that cover `count` pilots. The last may overlap more."""
    size = min(size, count)
    return np.r_[0 : count - size : hop, count - size][:, None] + np.arange(size)


def _filter_windows(at: np.ndarray, positions: np.ndarray, size: int) -> dict:
    """Half-overlapping windows, by the places of their pilots and outputs after the first pilot.

    Each value holds the indices of both, [windows, pilots] and [windows, outputs].
    """
    windows = _spread_out(len(at), size, size // 2)
    middles = at[windows].mean(1)
    nearest = np.searchsorted((middles[1:] + middles[:-1]) / 2, positions)
    found: dict[tuple, list] = {}
    for index in np.unique(nearest):
        window, outputs = windows[index], np.flatnonzero(nearest == index)
        key = tuple(at[window] - at[window[0]]), tuple(positions[outputs] - at[window[0]])
        found.setdefault(key, []).append((window, outputs))
    return {key: tuple(map(np.array, zip(*pairs, strict=True))) for key, pairs in found.items()}


@functools.lru_cache(maxsize=16)
def _likelihood(bank: Bank, at: tuple[int, ...]) -> Callable:
    """For lines x and each covariance K of the bank: the mean of xᴴK⁻¹x / len(at), and log det K.

    Both have the axes [frames, spectra, noise ratios, shifts]. A shift only turns the entries of K
    by their lag, so the products are summed for each lag first. If each frame's noise ratio is
    `known`, as an index, no other is tried.
    """
    lags = np.subtract.outer(at, at)
    covariance = bank.correlations(lags)[:, None] + NOISE_RATIOS[:, None, None] * np.eye(len(at))
    log_det = np.linalg.slogdet(covariance)[1][..., None]
    inverse = np.linalg.inv(covariance).conj().reshape(-1, *lags.shape)
    distinct = np.unique(abs(lags))
    entries = [(2 if lag else 1) * inverse[:, lags == lag].T for lag in distinct]

    def evaluate(x: np.ndarray, shifts: np.ndarray, known: np.ndarray | None) -> tuple:
        sample = x.swapaxes(1, 2) @ x.conj() / x[0].size
        pairs = zip(distinct, entries, strict=True)
        sums = np.stack([sample[:, lags == lag] @ entry for lag, entry in pairs], -1)
        sums, det = sums.reshape(len(x), *log_det.shape[:2], -1), log_det
        if known is not None:
            sums, det = sums[np.arange(len(x)), :, known, None], det.swapaxes(0, 1)[known, :, None]
        turns = np.exp(2j * np.pi * np.outer(shifts, distinct))
        real = sums.view(float).reshape(-1, 2 * len(distinct)) @ turns.view(float).T
        return real.reshape(*sums.shape[:3], -1), det

    return evaluate
