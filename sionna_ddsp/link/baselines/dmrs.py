"""Sionna's estimators on the DMRS of an NR slot, set up to do their best."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.nr import PUSCHLSChannelEstimator
from sionna.phy.ofdm import BaseChannelInterpolator, LSChannelEstimator

from sionna_ddsp.backend import ops
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.link.baselines.common_phase import common_phase
from sionna_ddsp.link.baselines.interpolation import LMMSEFilter, ramps
from sionna_ddsp.link.baselines.statistics import statistics_of
from sionna_ddsp.link.protocol import LinkView, Statistics


def ls_estimator(link: LinkView, tuned: bool) -> Callable:
    """`PUSCHLSChannelEstimator` with linear interpolation.

    If `tuned`, it counts ICI as noise, averages the DMRS symbols where that errs less, and
    follows any PT-RS.
    """
    s = link.settings
    block = functools.cache(lambda kind: _despreading(link, interpolation_type=kind))
    statistics, leak = (_statistics(link), link.ici_power) if tuned else (None, 0.0)
    symbols = np.flatnonzero(_places(link)[0].any(1))
    weights = {"lin": ramps(symbols, s.num_ofdm_symbols).real}
    weights["lin_time_avg"] = np.full_like(weights["lin"], 1 / len(symbols))

    def error(kind: str, no: float) -> float:
        assert statistics is not None
        miss = np.eye(s.num_ofdm_symbols)
        miss[symbols] -= weights[kind]
        noise = no / (2 * s.dmrs_combs) * np.sum(weights[kind] ** 2)  # an empty comb boosts DMRS
        return float(np.trace(miss.T @ statistics.time @ miss).real + noise)

    def estimate(y: Any, no: Any) -> tuple[Any, Any]:
        no = no + leak + s.interferer_power
        kind = min(weights, key=lambda kind: error(kind, float(no))) if tuned else "lin"
        h_hat, err_var = block(kind)(y, no)
        if s.interferer_db is None:
            return h_hat, err_var
        # Without a filter, the users' DMRS drown the interferer's. It does less harm as noise.
        own = np.r_[np.ones(s.num_streams), 0]
        own = ops.const(own[:, None, None, None], y)
        return ops.scale(h_hat, own), own * err_var + (1 - own) * s.interferer_power

    return _with_ptrs(link, estimate) if tuned and s.ptrs else estimate


def lmmse_estimator(link: LinkView, order: str) -> Callable:
    """Sionna's least squares and LMMSE interpolation, with one filter for all slots.

    Only ports that share their comb are despread, since that blurs a channel with long delays.
    """
    s, statistics, pilots = link.settings, _statistics(link), _places(link)
    scatter = _OntoGrid(ops.to_numpy(link.dmrs_grid.pilot_pattern.mask) > 0)
    plain = LSChannelEstimator(link.dmrs_grid, interpolator=scatter)
    blocks = {False: plain, True: _despreading(link, interpolator=scatter)}
    space = statistics.space if statistics.correlated else None
    leak = max(link.ici_power, statistics.floor)

    # For each stream: its power, that of other cells' DMRS on its own, and its despreading error.
    combs = np.array([port // 2 % 2 for port in s.ports])
    sharing = np.bincount(combs)[combs] - 1
    power, foreign = np.ones(s.num_streams), s.interferer_power * (combs == 0)
    steps = [statistics.freq.diagonal(2), *[statistics.time.diagonal(1)] * (s.dmrs_length - 1)]
    change = sum(max(statistics.power - step.real.mean(), 0) / 2 for step in steps)
    crosstalk = np.minimum(sharing, 1) * change
    if s.interferer_db is not None:
        power, foreign = np.r_[power, s.interferer_power], np.r_[foreign, np.sum(combs == 0)]
        sharing, crosstalk = np.r_[sharing, 0], np.r_[crosstalk, 0]

    @functools.lru_cache(maxsize=2 * len(power))
    def design(stream: int, no: float) -> LMMSEFilter:
        # Despreading halves the noise but repeats each value, which leaves the information equal.
        var = ((no + leak) / s.dmrs_combs + foreign[stream] * statistics.power) / power[stream]
        return LMMSEFilter(var * pilots[stream], statistics.time, statistics.freq, order, space)

    def estimate(y: Any, no: Any) -> tuple[Any, Any]:
        raw = {kind: ops.to_numpy(blocks[kind](y, no)[0]) for kind in set(sharing > 0)}
        first = raw[sharing[0] > 0]
        shape, folded = first.shape, (first.shape[0], first.shape[2], *pilots.shape)
        h_hat, err_var = np.zeros(folded, first.dtype), np.zeros(folded, first.real.dtype)
        for stream, shared in enumerate(sharing > 0):
            fixed = design(stream, float(no))
            h_hat[:, :, stream] = fixed(raw[shared].reshape(folded)[:, :, stream])
            err_var[:, :, stream] = power[stream] * fixed.err_var + crosstalk[stream]
        h_hat, err_var = (ops.convert(x.reshape(shape), config.precision) for x in (h_hat, err_var))
        return h_hat, err_var

    return _with_ptrs(link, estimate) if s.ptrs else estimate


def _places(link: LinkView) -> np.ndarray:
    """Where each stream has DMRS, [streams, symbols, subcarriers]."""
    return Layout(link.dmrs_grid, None).embedded_pilots != 0


def _statistics(link: LinkView) -> Statistics:
    """What the filters must follow. A common phase is left to PT-RS, if there are any."""
    s = link.settings
    return statistics_of(replace(s, phase_noise=False)) if s.ptrs else link.statistics


def _with_ptrs(link: LinkView, from_dmrs: Callable) -> Callable:
    """Sionna has no PT-RS, so its estimate is turned as the practical receiver turns its own."""
    s, layout, leak = link.settings, link.grid.layout, link.ici_power
    users = np.arange(s.num_streams).reshape(s.num_tx, -1)

    def estimate(y: Any, no: Any) -> tuple[Any, Any]:
        parts = np.broadcast_arrays(*map(ops.to_numpy, from_dmrs(y, no)))
        h, err_var = (x.reshape(len(x), x.shape[2], *layout.shape).copy() for x in parts)
        frames, noise = ops.to_numpy(y)[:, 0], np.full(len(h), float(no) + leak)
        for streams in users:
            phase = common_phase(layout, streams, frames, h.astype(complex), noise)
            h[:, :, streams] *= phase.phasor[:, None, None, :, None]
            err_var[:, :, streams] += (
                abs(h[:, :, streams]) ** 2 * phase.variance[:, None, None, :, None]
            )
        h_hat, err_var = (ops.const(x.reshape(parts[0].shape), y) for x in (h, err_var))
        return h_hat, err_var

    return estimate


def _despreading(link: LinkView, **interpolation: Any) -> PUSCHLSChannelEstimator:
    length, combs = link.settings.dmrs_length, link.settings.dmrs_combs
    additional = (link.settings.dmrs_symbols or 0) // length - 1
    return PUSCHLSChannelEstimator(link.dmrs_grid, length, additional, combs, **interpolation)


class _OntoGrid(BaseChannelInterpolator):
    """Puts the estimates at the pilots in their places, and leaves the rest of the grid zero."""

    def __init__(self, mask: np.ndarray) -> None:
        super().__init__()
        self._mask = mask

    def __call__(self, h_hat: Any, err_var: Any) -> tuple[Any, Any]:
        values = ops.to_numpy(h_hat)
        h = np.zeros((*values.shape[:3], *self._mask.shape), values.dtype)
        h[..., self._mask] = values.reshape(*values.shape[:3], -1)
        return ops.convert(h, config.precision), err_var
