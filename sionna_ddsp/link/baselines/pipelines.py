"""Sionna's own estimators and equalizer, set up to do their best on a link."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link.baselines import dmrs
from sionna_ddsp.link.baselines.interpolation import LMMSEFilter
from sionna_ddsp.link.protocol import LinkView


def ls_estimator(link: LinkView, with_ici: bool = True) -> Callable:
    """Least squares at the pilots, and linear interpolation."""
    if link.settings.dmrs_symbols and link.dmrs_grid is not None:
        return dmrs.ls_estimator(link, tuned=with_ici)
    block = LSChannelEstimator(link.resource_grid, interpolation_type="lin")
    return _ici_as_noise(block, link.ici_power if with_ici else 0.0)


def lmmse_estimator(link: LinkView, order: str | None = None) -> Callable:
    """`stock_lmmse_estimator`, with its filter solved once for each noise power."""
    if link.settings.dmrs_symbols and link.dmrs_grid is not None:
        return dmrs.lmmse_estimator(link, order or "f-t")
    statistics, layout = link.statistics, link.grid.layout
    order = order or (link.lattice.order if link.lattice else "f-t")
    space, leak = statistics.space if statistics.correlated else None, link.ici_power
    pilots = layout.embedded_pilots[..., layout.effective]
    inverse = np.divide(1, pilots, np.zeros_like(pilots), where=pilots != 0)
    stock = functools.cache(lambda: stock_lmmse_estimator(link, order))

    @functools.lru_cache(maxsize=2)
    def design(no: float) -> list[LMMSEFilter]:
        variances = (no + max(leak, statistics.floor)) * abs(inverse) ** 2
        return [LMMSEFilter(v, statistics.time, statistics.freq, order, space) for v in variances]

    @ops.opaque
    def estimate(y: Any, no: Any) -> tuple[Any, Any]:
        if not ops.is_eager(y) or not ops.is_eager(ops.const(no, y)) or np.ndim(no):
            with ops.preserve_rng_state():  # a graph has no noise power to solve for
                block = stock()
            return block(y, no)
        received, filters = ops.to_numpy(y)[..., layout.effective], design(float(no))
        at_pilots = (received * factor.astype(received.dtype) for factor in inverse)
        h_hat = np.stack([fixed(h) for fixed, h in zip(filters, at_pilots, strict=True)], 3)
        err_var = np.stack([fixed.err_var for fixed in filters], -3).astype(h_hat.real.dtype)
        shape = *h_hat.shape[:3], *layout.tx_shape, *h_hat.shape[-2:]
        parts = h_hat, np.broadcast_to(err_var, h_hat.shape)
        h_hat, err_var = (ops.const(part.reshape(shape), y) for part in parts)
        return h_hat, err_var

    return estimate


def stock_lmmse_estimator(link: LinkView, order: str) -> Callable:
    """LMMSE interpolation with the true covariances, across antennas too if they are correlated."""
    statistics = link.statistics
    matrices = statistics.time, statistics.freq, statistics.space
    time, freq, space = (ops.convert(matrix, config.precision) for matrix in matrices)
    if statistics.correlated:
        order += "-s"
    block = compat.lmmse_estimator(link.resource_grid, time, freq, space, order)
    return _ici_as_noise(block, max(link.ici_power, statistics.floor))


def lmmse_equalizer(link: LinkView) -> Callable:
    """Sionna's equalizer, which works on each resource element alone."""
    block = LMMSEEqualizer(link.resource_grid, all_streams(link.resource_grid))

    def equalize(y: Any, h_hat: Any, err_var: Any, no: Any) -> Any:
        return block(y, audible(h_hat, no), err_var, no)

    return _ici_as_noise(equalize, max(link.ici_power, link.statistics.floor))


def all_streams(grid: Any) -> StreamManagement:
    """One receiver that wants every stream of a `ResourceGrid`."""
    return StreamManagement(np.ones((1, grid.num_tx), int), grid.num_streams_per_tx)


def audible(h_hat: Any, no: Any) -> Any:
    """The estimate, with a trace added that lies 120 dB below the noise.

    Sionna's detectors divide by each stream's gain, and give NaN if that is zero or underflows.
    """
    no = ops.const(no, h_hat)
    no = no[(..., *[None] * (len(h_hat.shape) - len(no.shape)))]
    return h_hat + ops.to_complex(1e-6 * no**0.5)


def _ici_as_noise(block: Callable, ici_power: float) -> Callable:
    """Compile a block whose last argument is `no`, and add the ICI power to that."""

    def call(*args: Any) -> Any:
        return block(*args[:-1], args[-1] + ici_power)

    return ops.compiled(call, xla=False)
