"""The covariance Q of noise and interference across the antennas, in each cell."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.receiver.noise.cells import sum_patches

# The candidate smoothing kernels: Gaussians of so many symbols by so many cells.
_SYMBOL_WIDTHS, _CELL_WIDTHS = (0.7, 2.0, 20.0), (0.4, 1.2, 4.0)
_KERNEL_COUNT = len(_SYMBOL_WIDTHS) * len(_CELL_WIDTHS)
_VALIDATION_STRIDE = 3  # of the cells on which the kernels are compared


class Whitener(NamedTuple):
    """W = Q^-½, with Q relative to the noise's floor. Without interference, W = I.

    Attributes:
        matrix: W in the `basis`, [B, r, r, N, G].
        inverse: Q^½, likewise.
        active_mask: One for the frames with interference, else zero: [B, 1, 1, 1, 1].
        basis: That of `Subbands`; empty if the antennas themselves are the basis.
    """

    matrix: Tensor
    inverse: Tensor
    active_mask: Tensor
    basis: Any

    @classmethod
    def make_identity(cls, like: Tensor, basis: Any) -> "Whitener":
        """For cells `like` [B, r, N, G]."""
        zero = ops.zeros_like(like[:, :, None] + like[:, None])
        eye = zero + blocks.identity(zero)
        return cls(eye, eye, ops.real(zero[:, :1, :1, :1, :1]), basis)


def detect_interference(
    scatter: Tensor, error_share: Tensor, counts: np.ndarray, threshold: float
) -> Tensor:
    """`Whitener.active_mask`: whether neighbouring cells agree on a correlation between antennas.

    Args:
        scatter: Σ w·E[r·r^H] over each cell, without whitening, [B, r, r, N, G].
        error_share: The channel error's share of the noise, summed over each cell: [B, 1, N, G].
            It is no interference, and one direction may hold √r times its mean.
        counts: The samples in each cell, [N, G].
        threshold: The standard deviations from which a correlation is significant.
    """

    def sum_neighbours(x: Tensor) -> Tensor:
        return sum_patches(x) - x

    def sum_cells(x: Tensor) -> Tensor:
        return ops.sum(x, (2, 3), True)

    rank, cross = scatter.shape[1], scatter * (1 - blocks.identity(scatter))
    agreement = ops.sum(ops.real(cross * ops.conj(sum_neighbours(cross))), (1, 2))[:, None]
    deviation = ops.sqrt(2 * sum_cells(agreement**2) + 1e-12)  # each pair counts twice
    # A few cells never exceed their own sample deviation, so that of white noise bounds it.
    power = ops.sum(blocks.diagonal(scatter), 1, True) ** 2 / (ops.const(counts, agreement) + 1e-6)
    white_deviation = ops.sqrt(2 * sum_cells(power * sum_neighbours(power)) + 1e-12) / rank
    excess = sum_cells(agreement - rank * error_share * sum_neighbours(error_share))
    return ops.const(excess > threshold * ops.minimum(deviation, white_deviation), excess)[
        ..., None
    ]


class CovarianceEstimator:
    """Estimates Q from cells of `counts` [N, G] samples, in segments of `segment_size` cells."""

    def __init__(self, counts: np.ndarray, segment_size: int) -> None:
        self.counts, self._segment_size = counts, segment_size
        reach = min(segment_size, 4 * int(_CELL_WIDTHS[-1]))
        self._fft_size = size = scipy.fft.next_fast_len(segment_size + reach)
        distance = np.minimum(np.arange(size), np.arange(size, 0, -1))
        frequency = np.exp(-0.5 * (distance / np.array(_CELL_WIDTHS)[:, None]) ** 2)
        lag = np.subtract.outer(*[np.arange(len(counts))] * 2)
        # The floor lets the pilots' symbols reach all others.
        time = 0.998 * np.exp(-0.5 * (lag / np.array(_SYMBOL_WIDTHS)[:, None, None]) ** 2) + 0.002
        self._kernels, squares = (
            (np.concatenate(time**power) + 0j, np.fft.fft(frequency**power)) for power in (1, 2)
        )
        total, energy = (
            np.maximum(self._smooth(counts[None, None, None] + 0j, k).real[0, 0, 0], 1e-9)
            for k in (self._kernels, squares)
        )
        self._inverse_total = 1 / total
        self._sample_counts = np.maximum(total**2 / energy, 1) * (total > 1e-6) + 1e-3

    def estimate_roots(
        self, scatter: Tensor, error_share: Tensor, active_mask: Tensor, min_floor: float
    ) -> tuple[Tensor, Tensor]:
        """Q^-½ and Q^½, from the kernel with the best leave-one-out likelihood.

        The arguments are as for `detect_interference`, whose result is `active_mask`. `min_floor`
        is the least share of the assumed noise that Q's floor may have.
        """
        rank, cell_count = scatter.shape[1], self.counts.size
        inverse_total = ops.const(self._inverse_total, scatter)
        means = ops.scale(self._smooth(scatter, self._kernels), inverse_total)
        selection = self._select_kernel(scatter, means)
        means = ops.reshape(means, [-1, rank**2, _KERNEL_COUNT, cell_count])
        mean = ops.matmul(ops.to_complex(selection)[:, None, None], means)[:, :, 0]
        mean = ops.reshape(ops.permute_dims(mean, [0, 2, 1]), [-1, cell_count, rank, rank])
        sample_counts = ops.reshape(ops.const(self._sample_counts, scatter), [_KERNEL_COUNT, -1])
        sample_counts = ops.matmul(selection, sample_counts)[..., None]
        error = ops.real(self._smooth(ops.to_complex(error_share)[:, None], self._kernels))
        error = ops.reshape(error * inverse_total, [-1, _KERNEL_COUNT, cell_count])
        error = rank**0.5 * ops.matmul(selection[:, None], error)[:, 0, :, None]

        values, vectors = ops.eigh(mean)
        values = _shrink_eigenvalues(values, sample_counts, error, min_floor)
        root = ops.sqrt(1 + active_mask[:, 0, 0] * (values - 1))[..., None, :]

        def compose(diagonal: Tensor) -> Tensor:
            x = ops.matmul(ops.scale(vectors, diagonal - 1), ops.conj(vectors), transpose_b=True)
            x = ops.reshape(ops.permute_dims(x, [0, 2, 3, 1]), [-1, rank, rank, *self.counts.shape])
            return x + blocks.identity(x)

        return compose(1 / root), compose(root)

    def _select_kernel(self, scatter: Tensor, means: Tensor) -> Tensor:
        """One on the kernel whose `means` predict the omitted cells best: [B, kernels]."""
        columns = (..., slice(None, None, _VALIDATION_STRIDE))
        predicted, sample_counts = means[columns], ops.const(self._sample_counts, means)[columns]
        trace = ops.sum(blocks.diagonal(predicted), 1, True)
        loading = 1e-5 * trace + scatter.shape[1] / sample_counts
        predicted = predicted + ops.scale(blocks.identity(means), loading[:, None])
        omitted = ops.concat([scatter[columns]] * _KERNEL_COUNT, 3)
        counts = np.tile(self.counts[columns], (_KERNEL_COUNT, 1))
        loss = ops.sum(blocks.diagonal_of_product(blocks.inverse(predicted, 1e-12), omitted), 1)
        loss = loss + ops.const(counts, loss) * blocks.log_determinant(predicted)
        loss = ops.sum(ops.reshape(loss, [-1, _KERNEL_COUNT, counts.size // _KERNEL_COUNT]), 2)
        return ops.take(ops.const(np.eye(_KERNEL_COUNT), loss), ops.argmax(-loss), 0)

    def _smooth(self, x: Tensor, kernels: tuple[np.ndarray, np.ndarray]) -> Tensor:
        """Each kernel's sum around a cell, without the cell itself: [B, r, r, kernels · N, G]."""
        time, frequency = (ops.const(k, x) for k in kernels)
        size, cell_count = self._segment_size, x.shape[-1]
        padded_count = -(-cell_count // size) * size
        segments = ops.reshape(ops.pad(x, 0, padded_count - cell_count), [-1, size])
        spectrum = ops.fft(ops.pad(segments, 0, self._fft_size - size))
        own, parts = ops.concat([x] * len(_SYMBOL_WIDTHS), 3), []
        for transfer in ops.unstack(frequency):
            smoothed = ops.ifft(spectrum * transfer)[:, :size]
            smoothed = ops.reshape(smoothed, [-1, *x.shape[1:-1], padded_count])[..., :cell_count]
            parts.append(ops.matmul(time, smoothed) - own)
        return ops.concat(parts, 3)


def _shrink_eigenvalues(
    values: Tensor, sample_counts: Tensor, error: Tensor, min_floor: float
) -> Tensor:
    """Rising eigenvalues over their floor; one for those that white noise can explain.

    By Marchenko and Pastur, the sample eigenvalues of white noise spread over (1 ± √(r/samples))².
    The channel's `error` may add so much to any of them.
    """
    spread = ops.sqrt(values.shape[-1] / sample_counts)
    values = ops.maximum(values, 1e-6 * values[..., -1:] + 1e-12)
    edge, lowest = (1 + spread) ** 2, values[..., :1] / ops.maximum(1 - spread, 0.4) ** 2
    is_noise = ops.const(values <= edge * lowest, values)
    floor = ops.sum(is_noise * values, -1, True) / ops.sum(is_noise, -1, True)
    # A spike must exceed the assumed noise too, or a poor fit would pass for interference.
    significance = 2 * ((values - error) / ops.maximum(floor, 1.0) - edge) / (edge - 1)
    # The floor falls in steps: a null that deepens at once hides the transmitter's distortion.
    ratio = (values - error) / ops.maximum(floor, error / values.shape[-1] + min_floor)
    return 1 + (ratio - 1) * ops.minimum(ops.maximum(significance, 0.0), 1.0)
