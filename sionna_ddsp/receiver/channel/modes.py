"""One axis of the channel's prior: tones at evenly spaced Dopplers, or at delays."""

from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor

# Directions with less than this share of the strongest one's power are omitted.
_RANK_TOLERANCE = {"single": 1e-7, "double": 1e-13}


class Modes(NamedTuple):
    """The eigenvectors V of √p C^H diag(I) C √p, for tones C of power p under information I.

    In them, both the prior and the information are diagonal.

    Attributes:
        values: The eigenvalues, [..., modes].
        vectors: V, [..., nodes, modes].
        gains: √p V: each mode's gains on the nodes.
        shapes: C √p V: each mode's course along the axis, [..., points, modes].
    """

    values: Tensor
    vectors: Tensor
    gains: Tensor
    shapes: Tensor


class Axis:
    """Tones exp(j2π · position · node).

    Args:
        positions: The symbols' times, or the negative of the subcarriers' frequencies, evenly
            spaced.
        nodes: Evenly spaced Dopplers or delays, in any order.

    Attributes:
        tones: C, [points, nodes].
    """

    def __init__(self, positions: np.ndarray, nodes: np.ndarray) -> None:
        self.nodes, size = nodes, len(nodes)
        phases = 2 * np.pi * (positions - positions.mean())
        self.tones = np.exp(1j * np.outer(phases, nodes))
        # An entry of C^H diag(I) C depends only on the distance between its two nodes.
        step = np.ptp(nodes) / (size - 1) if size > 1 else 1.0
        self._lag_indices = np.rint(size - 1 - np.subtract.outer(nodes, nodes) / step).astype(int)
        lag_phases = np.outer(phases, step * np.arange(1 - size, size))
        self._lag_tones = np.cos(lag_phases), np.sin(lag_phases)
        # The nodes oversample the axis, so C has fewer independent directions than columns.
        # Centred positions make C^H C, and so a basis R [rank, nodes] of its row space, real.
        values, vectors = np.linalg.eigh((self.tones.conj().T @ self.tones).real)
        self._subspaces = {}  # R and C R^T
        for precision, tolerance in _RANK_TOLERANCE.items():
            row_space = vectors.T[values > tolerance * values[-1]]
            self._subspaces[precision] = row_space, self.tones @ row_space.T

    def compute_modes(self, power: Tensor, information: Tensor) -> Modes:
        """The modes for the nodes' `power` [B, 1, S, nodes] and the `information` [..., points].

        With R p R^T = L L^T, the rows of W = L⁻¹ R √p are an orthonormal basis of all that the
        axis can show. The eigenvectors Z of W √p C^H diag(I) C √p W^T then give V = W^T Z.
        """
        row_space, projected_tones = self._subspaces[ops.precision_of(power)]
        # The eigenvalues that matter lie near one, and the largest may be 10⁸.
        root = ops.sqrt(ops.to_precision(power, "double"))[..., None, :]
        information = ops.to_precision(information, "double")
        weighted = root * ops.const(row_space, root)
        lower = ops.cholesky(ops.matmul(weighted, weighted, transpose_b=True))
        basis = ops.solve_lower(lower, weighted)
        scaled_basis = basis * root

        def project(lag_tones: np.ndarray) -> Tensor:
            lags = ops.matmul(information, ops.const(lag_tones, root))
            half = ops.matmul(scaled_basis, ops.take(lags, self._lag_indices, -1))
            return ops.matmul(half, scaled_basis, transpose_b=True)

        values, rotation = ops.eigh(ops.complex(*map(project, self._lag_tones)))
        values, rotation, basis, lower = (
            ops.to_precision(x, ops.precision_of(power)) for x in (values, rotation, basis, lower)
        )
        vectors = ops.matmul(ops.to_complex(basis), rotation, adjoint_a=True)
        gains = ops.scale(vectors, ops.sqrt(power)[..., None])
        rotation = ops.matmul(ops.to_complex(lower), rotation)
        shapes = ops.matmul(ops.const(projected_tones, power), rotation)
        return Modes(ops.maximum(values, 0.0), vectors, gains, shapes)


def update_powers(
    power: Tensor, energy: Tensor, determined: Tensor, guess: Tensor, count: Tensor
) -> Tensor:
    """MacKay's update: scale each node's `power` by its `energy` over its `determined` unknowns.

    A Gamma prior, worth `count` observations, draws the shares towards the `guess`. Without it, a
    few pilots would pass for a few sharp paths, and for a channel that is known between them.
    """
    ratio_to_guess = power / ops.sum(power, -1, keepdims=True) / guess
    return power * (energy + count) / (determined + count * ratio_to_guess)
