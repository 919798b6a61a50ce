"""The one channel operator: Y = F Σ_k window_k ⊙ F^H(response_k ⊙ X).

Axes are those of `core.layout`. The operator is circulant between subcarriers, so Sionna's centred
order needs no FFT shift.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.paths import Paths


class ChannelOperator(NamedTuple):
    """A doubly dispersive channel on a frame, with no matrix.

    Attributes:
        direct: [B, A, S, N, M] or `None`: a term whose window is one, and needs no transform.
        response: [K, B, A, S, N, M], or `None` without ICI.
        window: [K, B, A, S, 1, M], or [K, 1, 1, 1, 1, M] if all share it.
    """

    direct: Tensor | None
    response: Tensor | None = None
    window: Tensor | None = None

    @classmethod
    def from_terms(cls, basis: SymbolBasis, terms: Tensor) -> "ChannelOperator":
        """The operator of the polynomial terms G_k."""
        if terms.shape[0] == 1:
            return cls(terms[0])
        window = ops.to_complex(
            ops.const(basis.windows, terms)[1 : terms.shape[0], None, None, None, None]
        )
        return cls(terms[0], terms[1:], window)

    @classmethod
    def from_paths(cls, grid: DDGrid, paths: Paths) -> "ChannelOperator":
        """The paper's exact operator, one term a path; `paths` as `fold_paths` gives them."""
        b, c, w = steering(grid, paths.delay, paths.doppler)
        response = (paths.gain[..., None] * c[:, None])[..., None] * b[:, None, :, :, None]
        paths_first = [3, 0, 1, 2, 4, 5]
        # One copy for each antenna: outside XLA, TensorFlow broadcasts over at most five axes.
        window = ops.stack([w] * paths.gain.shape[1], 1)[..., None, :]
        return cls(
            None, ops.permute_dims(response, paths_first), ops.permute_dims(window, paths_first)
        )

    @property
    def batch_axes(self) -> dict[str, int]:
        """The fields whose frames do not lie on the first axis."""
        return {"response": 1, "window": 1}

    def __call__(self, x: Tensor) -> Tensor:
        """H(X): [B, S, N, M] to [B, A, N, M]."""
        parts = []
        if self.direct is not None:
            parts.append(ops.sum(self.direct * x[:, None], -3))
        if self.response is not None and self.window is not None:
            z = self.response * x[:, None]
            if self.window.shape[-3] == 1:  # streams that share a window share its transform
                z = ops.sum(z, -3, keepdims=True)
            parts.append(ops.fft(ops.sum(add_up(self.window * ops.ifft(z)), -3)))
        return sum(parts[1:], parts[0])

    def adjoint(self, y: Tensor) -> Tensor:
        """H^H(Y): [B, A, N, M] to [B, S, N, M]."""
        # As conj(H^T conj(Y)), which conjugates two frames and not the whole channel.
        parts, y = [], ops.conj(y)[:, :, None]
        if self.direct is not None:
            parts.append(self.direct * y)
        if self.response is not None and self.window is not None:
            parts.append(add_up(self.response * ops.ifft(self.window * ops.fft(y))))
        return ops.conj(ops.sum(sum(parts[1:], parts[0]), 1))


def add_up(terms: Tensor) -> Tensor:
    """The sum over the first axis. XLA fuses a few additions, but not a reduction."""
    if terms.shape[0] > 8:
        return ops.sum(terms, 0)
    first, *others = ops.unstack(terms)
    return sum(others, first)


def steering(grid: DDGrid, delay: Tensor, doppler: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's b(τ), c(ν) and w(ν): [..., M], [..., N] and [..., M]."""
    return (
        phasor(-delay, grid.frequencies),
        phasor(doppler, grid.symbol_starts),
        phasor(doppler, grid.sample_times),
    )


def atom(known: Tensor, b: Tensor, c: Tensor, w: Tensor) -> Tensor:
    """H(known) for one unit path a frame: `known` [..., N, M], and the path's `steering`."""
    return ops.fft(w[..., None, :] * ops.ifft(known * (c[..., None] * b[..., None, :])))


def phasor(value: Tensor, axis: np.ndarray) -> Tensor:
    """exp(j2π · value · axis): [..., len(axis)]."""
    return ops.expj((2 * math.pi * value)[..., None] * ops.const(axis, value))


def fold_paths(paths: Paths) -> Paths:
    """Sionna's axes as gain [B, A, S, P] and delay and Doppler [B, S, P]."""
    _, _, antennas, num_tx, per_tx, count = paths.gain.shape
    owner = np.repeat(np.arange(num_tx), per_tx)
    delay, doppler = (ops.take(ops.reshape(v, [-1, num_tx, count]), owner, 1) for v in paths[1:])
    return Paths(ops.reshape(paths.gain, [-1, antennas, num_tx * per_tx, count]), delay, doppler)


def path_terms(grid: DDGrid, paths: Paths, windows: np.ndarray | None) -> Tensor:
    """Folded `paths` projected on `windows` [K, M]: [K, B, A, S, N, M].

    With `None`, the one term is the paper's H_tf: the response at each symbol's start.
    """
    b, c, w = steering(grid, paths.delay, paths.doppler)
    gain = paths.gain[None]
    if windows is not None:
        weights = ops.const(windows.astype(complex) / grid.fft_size, w)
        gain = gain * ops.einsum("km,bspm->kbsp", weights, w)[:, :, None]
    return ops.einsum("kbaspn,bspm->kbasnm", gain[..., None] * c[:, None], b)
