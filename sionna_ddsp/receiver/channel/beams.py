"""The spatial factor of the channel's prior: each stream's covariance R across the antennas."""

from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor

_MIN_BEAM_POWER = 1e-6  # of the mean; single precision resolves no less


class Beams(NamedTuple):
    """The eigendecomposition R = U Λ U^H. No array geometry is assumed.

    Attributes:
        powers: Λ, in rising order, [B, A, S, 1, 1].
        vectors: U, [B, S, A, A].
    """

    powers: Tensor
    vectors: Tensor

    @classmethod
    def from_covariance(cls, covariance: Tensor) -> "Beams":
        """For R [B, S, A, A]."""
        if covariance.shape[-1] == 1:
            return cls(ops.ones_like(ops.real(covariance[:, None])), ops.ones_like(covariance))
        powers, vectors = ops.eigh(covariance)
        powers = ops.maximum(powers, _MIN_BEAM_POWER * covariance.shape[-1])
        return cls(ops.permute_dims(powers, [0, 2, 1])[..., None, None], vectors)

    def to_antennas(self, x: Tensor) -> Tensor:
        """U x, for x [B, A, S, rows, columns]."""
        return _multiply(self.vectors, x)

    def from_antennas(self, x: Tensor) -> Tensor:
        """U^H x."""
        return _multiply(self.vectors, x, adjoint=True)


def update_covariance(beams: Beams, scatter: Tensor, determined: Tensor, count: Tensor) -> Tensor:
    """MacKay's update of R, as a matrix, normalized to a mean diagonal of one.

    Args:
        beams: The current R.
        scatter: Σ θ θ^H of the whitened amplitudes in those beams, [B, S, A, A].
        determined: How many amplitudes the frame has determined in each beam, [B, A, S, 1, 1].
        count: The observations that the guess R = I is worth, [B, 1, S, 1, 1].
    """
    powers, determined = (
        ops.permute_dims(x[..., 0], [0, 2, 3, 1]) for x in (beams.powers, determined)
    )
    count, eye = count[:, 0], ops.const(np.eye(scatter.shape[-1]), powers)
    root = ops.scale(beams.vectors, ops.sqrt(powers / (determined + count * powers)))
    half = ops.matmul(root, scatter + ops.to_complex(count * eye))
    covariance = ops.matmul(half, ops.conj(root), transpose_b=True)
    trace = ops.sum(ops.real(covariance) * eye, (2, 3), True)
    return ops.scale(covariance, scatter.shape[-1] / trace)


def compute_scatter(amplitudes: Tensor) -> Tensor:
    """Σ θ θ^H over the modes of `amplitudes` [B, A, S, modes, modes]: [B, S, A, A]."""
    rows = _flatten_modes(amplitudes)
    return ops.matmul(rows, ops.conj(rows), transpose_b=True)


def count_direction_unknowns(significance: Tensor) -> Tensor:
    """The complex unknowns that were spent on learning U: [B, 1, S, 1, 1].

    Each pair of beams adds one if only the stronger has the `significance` [B, A, S, 1, 1] one.
    """
    antenna_count = significance.shape[1]
    weaker_minus_stronger = 2.0 * np.arange(antenna_count) - (antenna_count - 1)
    weights = ops.const(weaker_minus_stronger[:, None, None, None], significance)
    return ops.maximum(ops.sum(significance * weights, 1, True), 0.0)


def _flatten_modes(x: Tensor) -> Tensor:
    antennas, streams, rows, columns = x.shape[1:]
    return ops.permute_dims(ops.reshape(x, [-1, antennas, streams, rows * columns]), [0, 2, 1, 3])


def _multiply(matrix: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    if x.shape[1] == 1:
        return x
    product = ops.matmul(matrix, _flatten_modes(x), adjoint_a=adjoint)
    return ops.reshape(ops.permute_dims(product, [0, 2, 1, 3]), [-1, *x.shape[1:]])
