"""The paper's Algorithm 1: paths with fractional delay and Doppler, one after another."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincc, gammaln

from sionna_ddsp._validation import check_range
from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import phasor, steering
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.estimation.estimator import Found, PathEstimator, Sounding
from sionna_ddsp.estimation.groups import GroupMap, GroupModel, PathPrior
from sionna_ddsp.estimation.probe import Probe, Residual
from sionna_ddsp.estimation.refinement import refine_jointly
from sionna_ddsp.layer import serializable

OFFSETS = np.arange(-12, 13) / 20  # bins, around the strongest one


@serializable
class FractionalDDEstimator(PathEstimator):
    r"""Finds paths off the grid: take the strongest bin, refine it, subtract it, and repeat.

    $$\hat\alpha = \langle A, E \rangle / \|A\|^2, \qquad E \leftarrow E - \hat\alpha A$$

    $A$ is the pilot's response to a unit path, ICI included, and $E$ is what is left of the frame.
    Delay and Doppler are found apart, to a twentieth of a bin. Antennas, and the streams of one
    transmitter, share their paths. Gradients reach the gains; delays and Dopplers are constants.
    Precoding groups share the delays and Dopplers too, and each fits its own gains jointly; they
    allow neither `paths`, `refine=True` nor `as_published`.

    Args:
        grid: The frame, its pilot and the window to search.
        max_paths: The most paths for each transmitter; by default 20, and 8 with `as_published`.
        refine: After each new path, fit all paths jointly and off the search grid. This reaches the
            Cramér-Rao bound, at a cost that grows with the cube of the number of paths. By default
            `paths` does so and a call does not.
        as_published: Stop at the threshold method's 3σ, and never refine.
        false_alarm_probability: For `paths`: at most this share of the frames at a receiver get a
            path that is not there; by default 0.01. With `refine=False`, that covers only noise,
            and not the residuals of true paths. A call also keeps weaker paths, which lower the
            error of `h_hat`.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("max_paths", "refine", "as_published", "false_alarm_probability")

    def __init__(
        self,
        grid: DDGrid,
        *,
        max_paths: int | None = None,
        refine: bool | None = None,
        as_published: bool = False,
        false_alarm_probability: float | None = None,
        **kwargs: Any,
    ) -> None:
        if as_published and (refine or false_alarm_probability is not None):
            name = "refine=True" if refine else "false_alarm_probability"
            raise ValueError(f"{name} goes beyond the paper: drop it, or drop as_published.")
        if not as_published:
            probability = 0.01 if false_alarm_probability is None else false_alarm_probability
            false_alarm_probability = check_range(
                "false_alarm_probability", probability, 1e-12, 0.5
            )
        if max_paths is None:
            max_paths = 8 if as_published else 20
        super().__init__(grid, max_paths, as_published, **kwargs)
        self.refine = None if refine is None else bool(refine)
        self.false_alarm_probability = false_alarm_probability
        dopplers, delays = np.meshgrid(grid.doppler_bins, grid.delay_bins, indexing="ij")
        self._delay, self._doppler = (
            delays.ravel() * grid.delay_bin,
            dopplers.ravel() * grid.doppler_bin,
        )
        self._fine_b = np.exp(2j * np.pi * np.outer(grid.frequencies, OFFSETS * grid.delay_bin))
        self._fine_c = np.exp(
            -2j * np.pi * np.outer(grid.symbol_starts, OFFSETS * grid.doppler_bin)
        )
        self._slots = np.eye(self.max_paths)
        # Noise has about six chances in each bin, because the search goes off the grid.
        first, later = 0.03 / (6 * len(self._delay)), math.exp(-7.5)
        self._false_alarm = (math.exp(-9),) * 2 if as_published else (min(first, later), later)
        if refine:
            self._require_wideband("refine=True")
        if groups := self._groups:
            limit = abs(self._doppler).max() if grid.pilot else grid.max_doppler
            shifts = np.linspace(-limit, limit, 2 * math.ceil(20 * limit / grid.doppler_bin) + 1)
            self._group_map = GroupMap(groups, groups.make_delay_grid(10, 0), shifts)

    def _compute_thresholds(self, antenna_count: int) -> np.ndarray:
        """The pooled power that a call requires of the path in each slot."""
        first, later = (self._threshold(antenna_count, p) for p in self._false_alarm)
        return np.array([first] + [later] * (self.max_paths - 1))

    def _weight_dopplers(self, doppler: Tensor, like: Tensor) -> Tensor | float:
        """Embedded pilots alias some Dopplers. This weight selects the smallest of them."""
        if self.grid.pilot or self.as_published:
            return 1.0
        size = ops.sqrt(ops.const(doppler, like) ** 2)
        return 1 / (1 + size * self.grid.symbol_period / 2)

    def _find_shared_paths(self, sounding: Sounding, model: GroupModel) -> tuple[PathPrior, Tensor]:
        dd_map, level = self._group_map, model.estimate_level(model.y)
        thresholds = ops.const(self._compute_thresholds(level.shape[2]), level)
        slots, weight = ops.const(self._slots, level), self._weight_dopplers(dd_map.doppler, level)

        def add_path(i: int, state: tuple[PathPrior, Tensor, Tensor, Tensor]) -> tuple[Any, ...]:
            prior, level, residual, searching = state
            statistic, power = model.correlate(dd_map, residual, level)
            strength = self._pool(statistic)
            best = ops.argmax(strength * weight)[..., None]
            is_strong = ops.take_along_axis(strength, best) >= thresholds[i]
            searching = searching * ops.const(is_strong, level)
            path = dd_map.select_paths(best, power, searching)
            prior = PathPrior(*(old + new * slots[i] for old, new in zip(prior, path, strict=True)))
            count = i + 1 if isinstance(i, int) else self.max_paths  # a graph fits all slots
            posterior = model.fit_gains(PathPrior(*(x[..., :count] for x in prior)), level)
            # A finished frame keeps its state, so that its result does not depend on the batch.
            is_active = ops.sum(searching, 1, keepdims=True) > 0
            variance = ops.pad(posterior.variance, 0, self.max_paths - count)
            prior = prior._replace(variance=ops.where(is_active, variance, prior.variance))
            level = ops.where(is_active[..., None], posterior.level, level)
            return prior, level, ops.stop_gradient(posterior.residual), searching

        searching = ops.ones_like(level[:, 0, 0] * model.energy[:, 0, 0])[..., None]
        empty = ops.zeros_like(searching * slots[0])
        state = PathPrior(empty, empty, empty), level, ops.stop_gradient(model.y), searching
        prior, level, *_ = ops.loop(self.max_paths, add_path, state, lambda s: s[-1])
        return PathPrior(*map(ops.stop_gradient, prior)), ops.stop_gradient(level)

    def _find(self, sounding: Sounding) -> Found:
        y = sounding.y
        thresholds = ops.const(self._compute_thresholds(y.shape[1]), y)
        paths, residual, used = self._search(sounding, thresholds, bool(self.refine))
        # Delay and Doppler make one more complex unknown, which antennas and streams share.
        share = 1 + 1 / (y.shape[1] * self.grid.layout.tx_shape[1])
        return Found(paths, residual, share * ops.sum(used, -1)[:, None])

    def _detect_paths(self, sounding: Sounding) -> Paths:
        if self.false_alarm_probability is None:
            return self._find(sounding).paths
        num_tx, streams_per_tx = self.grid.layout.tx_shape
        # Each transmitter has a search of its own, which ends at its first rejected path.
        threshold = _compute_threshold(
            self.grid, sounding.y.shape[1] * streams_per_tx, self.false_alarm_probability / num_tx
        )
        thresholds = ops.const(np.full(self.max_paths, threshold), sounding.y)
        return self._search(sounding, thresholds, self.refine is not False, whiten=True)[0]

    def _search(
        self, sounding: Sounding, thresholds: Tensor, refine: bool, whiten: bool = False
    ) -> tuple[Paths, Residual, Tensor]:
        """The paths that pass their `thresholds`, what they leave, and ones in their slots."""
        y, known, energy, interference, probe = sounding
        slots = ops.const(self._slots, y)

        def add_path(i: int, state: tuple[Paths, Residual, Tensor, Tensor]) -> tuple[Any, ...]:
            paths, left, used, searching = state
            level = interference if self.as_published else self._level(left.frame)
            delay, doppler = self._locate(probe, Residual(*map(ops.stop_gradient, left)), level)
            atom = probe.atom(*steering(self.grid, delay, doppler))
            match = probe.match(left.frame, atom)
            power = self._whiten(match, left.frame) if whiten else ops.abs2(match) / level
            strength = self._pool(power / energy)
            searching = searching * ops.const(strength >= thresholds[i], y)
            gain = ops.scale(match, searching[:, None] / energy)
            slot = searching[..., None] * slots[i]
            paths = Paths(
                paths.gain + ops.scale(gain[..., None], slots[i]),
                paths.delay + delay[..., None] * slot,
                paths.doppler + doppler[..., None] * slot,
            )
            if refine:
                count = i + 1 if isinstance(i, int) else self.max_paths  # a graph fits all slots
                *filled, mask = (x[..., :count] for x in (*paths, used + slot))
                paths, frame = refine_jointly(self.grid, y, known, Paths(*filled), mask)
                paths = Paths(*(ops.pad(x, 0, self.max_paths - count) for x in paths))
                return paths, probe.residual(frame), used + slot, searching
            return paths, probe.subtract(left, gain, atom), used + slot, searching

        gain = ops.to_complex(ops.zeros_like(interference * energy)[..., None] * slots[0])
        none = ops.real(gain[:, 0])
        state = Paths(gain, none, none), probe.residual(y), none, none[..., 0] + 1
        return ops.loop(self.max_paths, add_path, state, lambda s: s[-1])[:3]

    def _whiten(self, match: Tensor, residual: Tensor) -> Tensor:
        """The power of `match` [B, A, S], whitened by the covariance of the `residual`'s antennas.

        Unknown data reach all antennas alike, so that their sum would exceed a χ² threshold.
        """
        samples = ops.take(ops.stop_gradient(residual), self.grid.layout.effective, 3)
        samples = ops.reshape(samples, [-1, samples.shape[1], math.prod(samples.shape[2:])])
        covariance = ops.matmul(samples, ops.conj(samples), transpose_b=True) / samples.shape[2]
        identity = ops.const(np.eye(samples.shape[1], dtype=complex), samples)
        lower = ops.cholesky(covariance + identity * (1e-4 * covariance + 1e-10))
        return ops.abs2(ops.solve_lower(lower, match))

    def _locate(self, probe: Probe, left: Residual, level: Tensor) -> tuple[Tensor, Tensor]:
        """The delay and Doppler of the strongest path that is `left`: each [B, S]."""
        grid = self.grid

        def peak(correlation: Tensor, candidates: Tensor, favour: Tensor | float = 1.0) -> Tensor:
            best = ops.argmax(self._pool(ops.abs2(correlation) / level[..., None]) * favour)
            return ops.take(ops.const(candidates, level), best, 0)

        dd = ops.reshape(left.map, [-1, *left.map.shape[1:3], len(self._delay)])
        favour = self._weight_dopplers(self._doppler, level)
        delay, doppler = (peak(dd, v, favour) for v in (self._delay, self._doppler))
        b, c = phasor(-delay, grid.frequencies), phasor(doppler, grid.symbol_starts)
        column, row = probe.cuts(left.frame, b, c)
        offsets = OFFSETS * grid.doppler_bin
        favour = self._weight_dopplers(doppler[..., None] + ops.const(offsets, level), level)
        delay = delay + peak(
            ops.matmul(column, ops.const(self._fine_b, dd)), OFFSETS * grid.delay_bin
        )
        doppler = doppler + peak(ops.matmul(row, ops.const(self._fine_c, dd)), offsets, favour)
        if not grid.pilot and not self.as_published:
            doppler = ops.minimum(ops.maximum(doppler, -grid.max_doppler), grid.max_doppler)
        return delay, doppler


def _compute_threshold(grid: DDGrid, branch_count: int, probability: float) -> float:
    """The level that the noise's matched-filter power exceeds anywhere in the search region.

    Summed over `branch_count` antennas and streams, that power is a χ² field over delay and
    Doppler. The `probability` that its peak exceeds a high level is the expected Euler
    characteristic of the region above that level (Worsley's formula for χ² fields).
    """
    # The sides of the region: its bins, times the field's RMS angular frequency for each bin.
    delay_rate = np.std(grid.frequencies[grid.layout.effective]) * grid.delay_bin
    doppler_rate = np.std(grid.symbol_starts) * grid.doppler_bin
    width = 2 * np.pi * delay_rate * (len(grid.delay_bins) - 1 + np.ptp(OFFSETS))
    height = 2 * np.pi * doppler_rate * (len(grid.doppler_bins) - 1 + np.ptp(OFFSETS))

    def compute_excess(level: float) -> float:
        density = math.exp((branch_count - 1) * math.log(level) - level - gammaln(branch_count))
        edges = (width + height) * math.sqrt(level / np.pi)
        area = width * height * (level - branch_count + 0.5) / np.pi
        return gammaincc(branch_count, level) + density * (edges + area) - probability

    return brentq(compute_excess, branch_count, 10 * branch_count + 100)
