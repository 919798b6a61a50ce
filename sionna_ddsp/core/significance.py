"""Telling an estimate from chance."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor


def sure_share(square: Tensor, chance: Tensor | float) -> Tensor:
    """The share of an estimate to keep, from its `square`: none up to `chance`, then ever more.

    This is Breiman's garrote. Unlike a threshold it has no jump, and it leaves large values whole.
    """
    return ops.maximum(square - chance, 0.0) / (ops.maximum(square, chance) + 1e-18)
