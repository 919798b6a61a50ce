"""The channel inside a symbol as a short polynomial in time.

H(X) = Σ_k φ_k ⊙ F^H(G_k ⊙ X). The φ_k are orthonormal on the symbol's samples, so G_0 is Sionna's
frequency response and G_1, G_2, … hold the ICI. "Terms" are the G_k, stacked: [K, B, A, S, N, M].
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import null_space

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid

# The Wiener filters span at most so many symbols, so that their cost grows only as the frame does.
_SPAN, _MARGIN = 48, 6
TOLERANCE = 5e-5  # of a stream's power, for that stream itself
BESIDE_OTHERS = 1e-9  # the same where it may cover a stream that is 50 dB weaker, and more


class Quadrature(NamedTuple):
    """A few instants of a symbol that stand for all: φ_k at each, [Q, K], and weights, [Q]."""

    values: np.ndarray
    weights: np.ndarray


class SymbolBasis:
    """The fewest polynomials that leave at most `tolerance` of a path at `max_doppler`.

    The Wiener filters' limits are shares of that tolerance too.
    """

    def __init__(self, grid: DDGrid, max_doppler: float, tolerance: float = TOLERANCE) -> None:
        self.grid, self.max_doppler = grid, max_doppler
        self._least_error = tolerance / 50
        size = grid.fft_size
        polynomials = legendre.legvander((2 * grid.sample_order + 1) / size - 1, min(8, size - 1))
        r = np.linalg.qr(polynomials / np.sqrt(size), mode="r")
        coefficients = np.linalg.inv(r * np.sign(np.diag(r))[:, None])
        windows = (polynomials @ coefficients).T
        path = np.exp(2j * np.pi * max_doppler * grid.sample_order * grid.delay_bin)
        left = np.maximum(1 - np.cumsum(abs(windows @ path / size) ** 2), 0)
        self.num_terms = int(np.argmax(left <= tolerance)) + 1
        self.truncation = float(left[self.num_terms - 1]) / 4  # paths seldom sit on the edge
        self.windows = windows[: self.num_terms]  # [K, M]
        self._coefficients = coefficients[: self.num_terms, : self.num_terms]

        symbols, span = np.arange(grid.num_symbols), min(grid.num_symbols, _SPAN)
        count = 1 + math.ceil((len(symbols) - span) / (_SPAN - 2 * _MARGIN))
        starts = np.linspace(0, len(symbols) - span, count).round().astype(int)
        self._segments = starts[:, None] + np.arange(span)
        nearest = abs(symbols[:, None] - self._segments.mean(1)).argmin(1)
        self._places = nearest * span + symbols - starts[nearest]  # of each symbol, in the segments

    @cached_property
    def quadrature(self) -> Quadrature:
        """Gauss-Legendre instants, to average a function of the channel over the symbol."""
        nodes, weights = legendre.leggauss(self.num_terms + (self.num_terms > 1))
        values = legendre.legvander(nodes, self.num_terms - 1) @ self._coefficients
        return Quadrature(values, weights / 2)

    def projections(self, doppler: np.ndarray) -> np.ndarray:
        """The K coefficients of exp(j2πνt), t from the symbol's start: [K, len(doppler)]."""
        times = self.grid.sample_order * self.grid.delay_bin
        return self.windows @ np.exp(2j * np.pi * np.outer(times, doppler)) / len(times)

    @cached_property
    def _wiener(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Covariances along time for a flat Doppler spectrum, in the eigenvectors of G_0's.

        The power of all other terms comes last.
        """
        times = self.grid.symbol_starts[self._segments[0]]
        nodes, weights = legendre.leggauss(2 * len(times) + 8)
        doppler = nodes * self.max_doppler
        phases = np.exp(2j * np.pi * np.outer(times, doppler))
        terms = self.projections(doppler)[:, None] * phases
        covariance = ((terms * weights / 2) @ terms[0].conj().T).real
        values, vectors = np.linalg.eigh(covariance[0])
        keep, ici = (
            values > self._least_error / 1e3,
            float(np.sum(abs(terms[1:, 0]) ** 2 * weights / 2)),
        )
        return values[keep], vectors[:, keep].T, covariance[1:] @ vectors[:, keep], ici

    @cached_property
    def missed(self) -> np.ndarray:
        """The share of the power in the ICI that G_0 does not reveal, on each symbol: [N, 1].

        It grows towards the frame's ends, and as `max_doppler` nears half the symbol rate.
        """
        values, _, synthesis, ici = self._wiener
        revealed = np.sum(synthesis**2 / (values + self._least_error), (0, 2))
        return np.maximum(ici - revealed, 0)[self._places % len(revealed), None]

    @cached_property
    def _outside(self) -> np.ndarray:
        """Orthonormal courses in time that no channel within ±max_doppler takes: [count, span]."""
        values, analysis, *_ = self._wiener
        return null_space(analysis[values > self._least_error / 10]).T

    def stray_power(self, response: Tensor) -> Tensor:
        """The power of white errors in G_0, judged by its part beyond that band: [B, A, S, 1, 1].

        A precoder that jumps or an interpolation in steps shows here, whatever `err_var` says.
        """
        if self.num_terms == 1 or not len(self._outside):
            return ops.zeros_like(ops.real(response[..., :1, :1]))
        power = ops.abs2(along_time(self._outside, self._split(response)))
        return ops.reshape(ops.mean(power, (1, 2, 3)), [-1, *response.shape[1:3], 1, 1])

    def terms(self, response: Tensor, error: Tensor) -> Tensor:
        """All terms from G_0, [B, A, S, N, M], by Wiener filters along time.

        The channel is band-limited to ±max_doppler, so its course from symbol to symbol fixes
        its course within each. `error` is G_0's relative error power, [B, A, S, 1, 1].
        """
        if self.num_terms == 1:
            return response[None]
        values, analysis, synthesis, _ = self._wiener
        error = ops.reshape(error, [-1, 1, 1, 1])
        gain = 1 / (ops.const(values[:, None], error) + error + self._least_error)
        modes = ops.scale(along_time(analysis, self._split(response)), gain)
        others = (self._join(along_time(matrix, modes), response) for matrix in synthesis)
        return ops.stack([response, *others])

    def _split(self, x: Tensor) -> Tensor:
        """[B, A, S, N, M] as [B · A · S, segments, span, M]."""
        x = ops.reshape(x, [-1, *x.shape[-2:]])
        return ops.take(x, self._segments, 1) if len(self._segments) > 1 else x[:, None]

    def _join(self, x: Tensor, like: Tensor) -> Tensor:
        """The reverse, with each symbol from the segment whose middle is nearest."""
        if len(self._segments) > 1:
            x = ops.take(ops.reshape(x, [-1, self._segments.size, x.shape[-1]]), self._places, 1)
        return ops.reshape(x, [-1, *like.shape[1:]])


def along_time(matrix: np.ndarray, x: Tensor) -> Tensor:
    """A real `matrix` [Q, N] applied to the symbol axis of a complex [..., N, M]."""
    return ops.matmul(ops.to_complex(ops.const(matrix, x)), x)
