"""The joint least-squares fit of several paths, off any grid."""

import math

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import atom, steering
from sionna_ddsp.core.paths import Paths

_STEPS = 4


def refine_jointly(
    grid: DDGrid, y: Tensor, known: Tensor, paths: Paths, used: Tensor
) -> tuple[Paths, Tensor]:
    """The paths that best explain `y`, and what they leave of it.

    Gauss-Newton on delays and Dopplers, with the gains projected out (variable projection).

    Args:
        grid: The frame.
        y: [B, A, N, M], of unit power.
        known: What was sent, as far as it is known: [B or 1, S, N, M].
        paths: Where to start, as `fold_paths` gives them.
        used: One for each slot that holds a path, else zero: [B, S, P].
    """
    _, antennas, streams, count = paths.gain.shape
    size, (num_tx, per_tx) = grid.num_symbols * grid.fft_size, grid.layout.tx_shape
    target = ops.permute_dims(ops.reshape(y, [-1, antennas, size]), [0, 2, 1])
    # From the (delay or Doppler, transmitter, path) that is moved to the atoms that move with it.
    shared = ops.const(np.kron(np.kron(np.eye(2 * num_tx), np.ones((per_tx, 1))), np.eye(count)), y)
    by_delay = ops.const(-2j * math.pi * grid.frequencies * grid.delay_bin, y)
    middle = grid.symbol_starts.mean()  # a phase common to the frame would only mimic the gain
    by_symbol = ops.const(2j * math.pi * (grid.symbol_starts - middle) * grid.doppler_bin, y)
    by_sample = ops.const(2j * math.pi * grid.sample_order * grid.delay_bin * grid.doppler_bin, y)

    def columns(b: Tensor, c: Tensor, w: Tensor) -> Tensor:
        atoms = atom(known[:, :, None], ops.scale(b, used[..., None] / size**0.5), c, w)
        return ops.permute_dims(ops.reshape(atoms, [-1, streams * count, size]), [0, 2, 1])

    def step(_: int, place: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        b, c, w = steering(grid, *place)
        atoms = columns(b, c, w)
        by_doppler = columns(b, c * by_symbol, w) + columns(b, c, w * by_sample)
        slopes = ops.concat([columns(b * by_delay, c, w), by_doppler], -1)
        fit = _least_squares(atoms, ops.concat([target, slopes], -1))
        gain = ops.concat([fit[..., :antennas]] * 2, 1)
        slopes = slopes - ops.matmul(atoms, fit[..., antennas:])
        gradient = ops.sum(
            ops.real(ops.conj(gain) * ops.matmul(slopes, target, adjoint_a=True)), -1
        )
        hessian = ops.matmul(slopes, slopes, adjoint_a=True) * ops.einsum(
            "bia,bja->bij", ops.conj(gain), gain
        )
        hessian = ops.einsum("ik,bij,jl->bkl", shared, ops.real(hessian), shared)
        move = _solve(hessian, ops.matmul(gradient, shared)[..., None], 1e-3)
        move = ops.minimum(ops.maximum(ops.matmul(shared, move), -0.3), 0.3)  # bins
        move = ops.stop_gradient(ops.reshape(move, [-1, 2, streams, count]))
        return place[0] + move[:, 0] * grid.delay_bin, place[1] + move[:, 1] * grid.doppler_bin

    delay, doppler = map(ops.stop_gradient, ops.loop(_STEPS, step, (paths.delay, paths.doppler)))
    atoms = columns(*steering(grid, delay, doppler))
    fit = _least_squares(atoms, target)
    residual = ops.permute_dims(target - ops.matmul(atoms, fit), [0, 2, 1])
    gain = ops.reshape(ops.permute_dims(fit, [0, 2, 1]), [-1, antennas, streams, count]) / size**0.5
    return Paths(gain, delay, doppler), ops.reshape(residual, [-1, *y.shape[1:]])


def _least_squares(atoms: Tensor, target: Tensor) -> Tensor:
    gram = ops.matmul(atoms, atoms, adjoint_a=True)
    return _solve(gram, ops.matmul(atoms, target, adjoint_a=True), 1e-5)


def _solve(matrix: Tensor, right: Tensor, damping: float) -> Tensor:
    """matrix⁻¹·right, with the diagonal raised a little for empty slots and paths that coincide."""
    eye = ops.const(
        np.eye(matrix.shape[-1], dtype=complex if ops.is_complex(matrix) else float), matrix
    )
    lower = ops.cholesky(matrix + eye * (damping * matrix + 1e-4 * damping))
    return ops.solve_lower(lower, ops.solve_lower(lower, right), adjoint=True)
