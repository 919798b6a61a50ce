"""The threshold method: paths on the integer grid."""

import math
from typing import Any

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import path_terms
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.core.transforms import DDTransform
from sionna_ddsp.estimation.estimator import Found, PathEstimator, Sounding, widen_bins
from sionna_ddsp.estimation.groups import GroupMap, GroupModel, PathPrior
from sionna_ddsp.layer import serializable

_FALSE_ALARM = math.exp(-9)  # of one bin: the paper's 3σ


@serializable
class ThresholdEstimator(PathEstimator):
    r"""Takes each strong bin of the delay-Doppler map for a path: the paper's baseline.

    $$\hat\alpha = Y_{dd} / \sigma_p \quad\text{where}\quad
    |Y_{dd}| \ge 3 \sqrt{N_0 + \sigma_d^2}$$

    $\sigma_d^2$ is the received data power, measured from the frame. With several precoding
    groups, the bins are half of one group's delay resolution apart. The groups select them
    together, and each fits its own gains jointly.

    Args:
        grid: The frame, its pilot and the window to search.
        max_paths: The most bins to keep, the strongest first.
        as_published: Follow the paper: search the whole map, and leave in each gain the Doppler
            phase of the pilot's instant within its symbol.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    def __init__(
        self, grid: DDGrid, *, max_paths: int = 64, as_published: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(grid, max_paths, as_published, **kwargs)
        delays, dopplers = grid.delay_bins, grid.doppler_bins
        if grid.layout.num_streams == 1:  # no other pilot is in the way of a path's sidelobes
            delays = widen_bins(delays, grid.fft_size, grid.fft_size if as_published else 3)
            dopplers = widen_bins(
                dopplers, grid.num_symbols, grid.num_symbols if as_published else 3
            )
        self._map = DDTransform(delays, dopplers)
        doppler, delay = (v.ravel() for v in np.meshgrid(dopplers, delays, indexing="ij"))
        self._delay, self._doppler = delay * grid.delay_bin, doppler * grid.doppler_bin

        # The map's phases count from the lowest subcarrier and the first symbol; a path's do not.
        cycles = delay * (grid.fft_size // 2) / grid.fft_size
        if not as_published:
            cycles = cycles + self._doppler * grid.symbol_starts[0]
        self._to_start = np.exp(-2j * np.pi * cycles)
        self._met = _window_at_pilot(grid, delays, dopplers)
        if groups := self._groups:
            # Embedded pilots alias beyond the grid's Doppler bins.
            shifts = (dopplers if grid.pilot else grid.doppler_bins) * grid.doppler_bin
            self._group_map = GroupMap(groups, groups.make_delay_grid(2, 0), shifts)

    def _response_window(self) -> Any:
        return None if self.as_published else self._mean_window

    def _find(self, sounding: Sounding) -> Found:
        y, known, energy, interference, probe = sounding
        dd = self._map.adjoint(y[:, :, None] * ops.conj(known)[:, None])
        dd = ops.reshape(dd, [-1, *dd.shape[1:3], len(self._delay)])
        strength = self._pool(ops.abs2(dd) / (energy * interference)[..., None])
        best = ops.top_k(strength, min(self.max_paths, len(self._delay)))
        threshold = self._threshold(y.shape[1], _FALSE_ALARM)
        keep = ops.const(ops.take_along_axis(strength, best) >= threshold, y)

        def at_best(values: Tensor) -> Tensor:
            chosen = ops.take_along_axis(values, ops.stack([best] * y.shape[1], 1))
            return ops.scale(chosen, keep[:, None] / energy[..., None])

        delay, doppler = (
            ops.take(ops.const(v, y), best, 0) * keep for v in (self._delay, self._doppler)
        )
        paths = Paths(at_best(dd * ops.const(self._to_start, y)), delay, doppler)
        residual = y - ops.sum(path_terms(self.grid, paths, None)[0] * known[:, None], 2)
        if not self.as_published:
            paths = paths._replace(gain=at_best(dd * ops.const(self._to_start / self._met, y)))
        return Found(paths, probe.residual(residual), ops.sum(keep, -1)[:, None])

    def _find_shared_paths(self, sounding: Sounding, model: GroupModel) -> tuple[PathPrior, Tensor]:
        dd_map, level = self._group_map, model.estimate_level(model.y)
        statistic, power = model.correlate(dd_map, model.y, sounding.interference[:, None])
        strength = self._pool(statistic)
        best = ops.top_k(strength, min(self.max_paths, len(dd_map.delay)))
        threshold = self._threshold(level.shape[2], _FALSE_ALARM)
        keep = ops.const(ops.take_along_axis(strength, best) >= threshold, level)
        return dd_map.select_paths(best, power, keep), level


def _window_at_pilot(grid: DDGrid, delays: np.ndarray, dopplers: np.ndarray) -> np.ndarray:
    """w(ν) averaged over the samples at which each stream's pilot arrives: [S, bins]."""
    pilots = grid.pilot_symbols if grid.pilot else grid.layout.embedded_pilots
    envelope = np.sum(abs(np.fft.ifft(pilots)) ** 2, 1)
    envelope /= envelope.sum(-1, keepdims=True)
    arrivals = np.stack([np.roll(envelope, lag, -1) for lag in delays], 1)
    cycles = np.outer(dopplers * grid.doppler_bin, grid.sample_order * grid.delay_bin)
    return (np.exp(2j * np.pi * cycles) @ arrivals.swapaxes(1, 2)).reshape(len(pilots), -1)
