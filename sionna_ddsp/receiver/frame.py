"""The received frame in the receiver's units, in which an antenna's own gain has no effect."""

import functools
from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.equalization.propagation import get_desired_data_mask, get_desired_stream_mask

_DEAD_AMPLITUDE = 1e-15  # of the noise that stands in for an antenna without any signal


class NormalizedFrame(NamedTuple):
    """y = H(data + known) + noise, with data of unit power and each antenna at one power.

    Attributes:
        y: [B, A, N, M].
        known: [1, S, N, M].
        data_share: σ_d², so that y has the mean power 1/σ_d², and H about one.
        antenna_scale: The factor on the channel of each antenna, [B, A, 1, 1].
        data_mask: One on the data, [1, S, N, M].
        desired_data_mask: One on the data of the receiver's own streams, [B or 1, S, N, M].
        desired_stream_mask: One on those streams, [B or 1, S, 1, 1].
        symbol_power: The mean power of data and pilot on the data, [1, 1, S, N, M].
    """

    y: Tensor
    known: Tensor
    data_share: Tensor
    antenna_scale: Tensor
    data_mask: Tensor
    desired_data_mask: Tensor
    desired_stream_mask: Tensor
    symbol_power: Tensor


def compute_peak(y: Tensor) -> Tensor:
    """Each antenna's largest real or imaginary part, or one without any: [B, A, 1, 1]."""
    peak = ops.max(ops.maximum(abs(ops.real(y)), abs(ops.imag(y))), (2, 3), True)
    return ops.where(peak > 1e-30, peak, ops.ones_like(peak))


def normalize_frame(
    layout: Layout, y: Tensor, amplitude: Tensor, sigma_d: Tensor, known: Tensor
) -> NormalizedFrame:
    """`y` [B, A, N, M] over each antenna's RMS `amplitude` [B, A, 1, 1], which may be zero."""
    is_dead = ops.const(amplitude <= 0, amplitude)
    dither = ops.const(make_random_phasors(*y.shape[1:]), y)
    y = y + ops.scale(dither, is_dead * _DEAD_AMPLITUDE)
    scale = 1 / (amplitude + is_dead * _DEAD_AMPLITUDE)
    y, known = ops.scale(y, scale / sigma_d), ops.scale(known, 1 / sigma_d)
    data_mask, like = ops.const(layout.is_data, y)[None], y[:, :1] * known
    desired = get_desired_data_mask(layout, like), get_desired_stream_mask(layout, like)
    symbol_power = ((1 + ops.abs2(known)) * data_mask)[:, None]
    return NormalizedFrame(y, known, sigma_d**2, scale, data_mask, *desired, symbol_power)


@functools.lru_cache(maxsize=4)
def make_random_phasors(*shape: int) -> np.ndarray:
    """Fixed pseudo-random numbers of unit magnitude: [1, *shape]."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((1, *shape))).astype(np.complex64)
