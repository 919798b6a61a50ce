"""Correlating a frame with single paths, as the known part of the signal shows them.

A residual E is [B, A, N, M]. A path is its `steering`, one for each frame and stream: b [B, S, M],
c [B, S, N] and w [B, S, M]. Its atom A is H(known) for a gain of one.
"""

from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.operator import atom
from sionna_ddsp.core.transforms import DDTransform


class Residual(NamedTuple):
    """What is left of the `frame`, and its delay-Doppler `map`, [B, A, S, Dopplers, delays]."""

    frame: Tensor
    map: Tensor


class Probe:
    """For any `known` frame, [B or 1, S, N, M], and the `window` of the map."""

    def __init__(self, known: Tensor, window: DDTransform) -> None:
        self.known, self.window = known, window

    def residual(self, frame: Tensor) -> Residual:
        return Residual(frame, self.window.adjoint(self._despread(frame)))

    def cuts(self, frame: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """What a path leaves when it is undone, summed over time and over frequency.

        Returns:
            [B, A, S, M] and [B, A, S, N].
        """
        z, b, c = self._despread(frame), ops.conj(b)[:, None], ops.conj(c)[:, None]
        return ops.matmul(c[..., None, :], z)[..., 0, :] * b, ops.sum(z * b[..., None, :], -1) * c

    def atom(self, b: Tensor, c: Tensor, w: Tensor) -> Tensor:
        return atom(self.known, b, c, w)[:, None]

    def match(self, frame: Tensor, atom: Tensor) -> Tensor:
        """<A, E>: [B, A, S]."""
        return ops.sum(ops.conj(atom) * frame[:, :, None], (-2, -1))

    def subtract(self, left: Residual, gain: Tensor, atom: Tensor) -> Residual:
        """E - αA."""
        return self.residual(left.frame - ops.sum(gain[..., None, None] * atom, 2))

    def _despread(self, frame: Tensor) -> Tensor:
        return frame[:, :, None] * ops.conj(self.known)[:, None]


class SeparableProbe(Probe):
    """For a `known` frame that is a column times a row, as the superimposed pilot alone is.

    So is then each atom, uvᵀ, and a path costs transforms of u and v, not of the frame.
    """

    def __init__(self, known: Tensor, window: DDTransform, subcarrier: int) -> None:
        super().__init__(known, window)
        self.column = known[..., subcarrier] / known[..., :1, subcarrier]
        self.row = known[..., 0, :]

    def cuts(self, frame: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        u, v = ops.conj(c * self.column)[:, None], ops.conj(b * self.row)[:, None]
        return ops.matmul(u, frame) * v, ops.matmul(v, frame, transpose_b=True) * u

    def atom(self, b: Tensor, c: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        return (c * self.column)[:, None], ops.fft(w * ops.ifft(b * self.row))[:, None]

    def match(self, frame: Tensor, atom: tuple[Tensor, Tensor]) -> Tensor:
        u, v = atom
        return ops.sum(ops.matmul(ops.conj(u), frame) * ops.conj(v), -1)

    def subtract(self, left: Residual, gain: Tensor, atom: tuple[Tensor, Tensor]) -> Residual:
        u, v = gain[..., None] * atom[0], atom[1]
        # Each stream's map shows the atoms of all streams: [B, A, map's stream, atom's stream, …].
        dopplers = self.window.doppler_adjoint(u[:, :, None] * ops.conj(self.column)[:, :, None])
        delays = self.window.delay_adjoint(v[:, :, None] * ops.conj(self.row)[:, :, None])
        return Residual(left.frame - _outer_sum(u, v), left.map - _outer_sum(dopplers, delays))


def _outer_sum(u: Tensor, v: Tensor) -> Tensor:
    """Σ_s u_s v_sᵀ, for [..., S, N] and [..., S, M]."""
    if u.shape[-2] == 1:
        return u[..., 0, :, None] * v
    return ops.matmul(ops.conj(u), v, adjoint_a=True)
