"""Guards that keep results independent of the channel's scale, and finite without noise."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor


def inverse_amplitude(power: Tensor) -> Tensor:
    """1/√power, and 1 where there is none."""
    return 1 / ops.sqrt(ops.where(power > 1e-30, power, ops.ones_like(power)))


def noise_floor(like: Tensor) -> float:
    """The least noise, beside a channel of unit power, at which this precision can invert it."""
    return 1e-5 if ops.precision_of(like) == "single" else 1e-13


def detector_floor(like: Tensor) -> float:
    """The same for the detectors, which invert only small blocks and must hear weak users."""
    return 0.03 * noise_floor(like)


def weaker_share(power: Tensor) -> Tensor:
    """By how much floors may fall, for the streams' `power` [B, A, S, 1, 1]: [B, 1, 1, 1].

    A floor keeps alike streams apart. One stream that is far the strongest cannot be like any
    other, so the floor follows the power of the rest, and does not cover them.
    """
    power = ops.mean(power, 1)
    total = ops.sum(power, 1, keepdims=True) + 1e-30
    rest = 1 - ops.max(power, 1, keepdims=True) / total
    return ops.minimum(4 * rest + 1e-6, 1.0)
