"""Preconditioned conjugate gradients, on many independent systems at once."""

from collections.abc import Callable, Sequence

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor


def conjugate_gradients(
    matrix: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    target: Tensor,
    axes: Sequence[int],
    num_iter: int,
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """x with matrix(x) ≈ `target`, from zero, and the residual that is left.

    `axes` span one system, scaled so that its noise has unit power. Each system stops for itself,
    once its preconditioned residual has less energy than `tolerance`.
    """

    def step(_: int, state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        x, residual, direction, size = state
        image = matrix(direction)
        length = (
            size / (ops.real_dot(direction, image, axes) + tiny) * ops.const(size > tolerance, size)
        )
        x, residual = x + ops.scale(direction, length), residual - ops.scale(image, length)
        z = precondition(residual)
        new_size = ops.real_dot(residual, z, axes)
        return x, residual, z + ops.scale(direction, new_size / (size + tiny)), new_size

    # Far below the noise, steps fade out instead of dividing zero by zero.
    tiny = 1e-12 if ops.precision_of(target) == "single" else 1e-30
    z = precondition(target)
    state = ops.zeros_like(target), target, z, ops.real_dot(target, z, axes)
    x, residual, *_ = ops.loop(num_iter, step, state, lambda s: s[-1] - tolerance)
    return x, residual
