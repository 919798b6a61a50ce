"""Paths behind a precoder that changes between groups of subcarriers.

All groups share each path's delay, Doppler shift and variance, and each has its own gains. A group
resolves delays poorly, so the gains are a joint LMMSE estimate, and the variances follow from
sparse Bayesian learning. The ICI that crosses a group's boundary counts as noise.

Arrays are [B, G, C, R]: G groups, C antennas or streams, and R = N · K resource elements for groups
of up to K subcarriers. Paths are [B, S, P], and a slot with a variance of zero is empty.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import atom, steering


class PathPrior(NamedTuple):
    """What the groups share, each [B, S, P]."""

    delay: Tensor
    doppler: Tensor
    variance: Tensor


class GainPosterior(NamedTuple):
    """The Gaussian posterior of each group's gains.

    Attributes:
        mean: [B, G, S·P, A].
        root: W, for a covariance of WᴴW: [B, G, S·P, S·P].
        dof: The degrees of freedom that each gain takes, 0 to 1: [B, G, S·P].
        residual: [B, G, A, R].
        level: The power of noise, data and missed paths on the known symbols: [B, G, A, 1].
        variance: The next estimate of the prior's `variance`.
    """

    mean: Tensor
    root: Tensor
    dof: Tensor
    residual: Tensor
    level: Tensor
    variance: Tensor


class PrecodingGroups:
    """Converts between frames and groups. A short last group is padded with zeros."""

    def __init__(self, grid: DDGrid) -> None:
        groups = grid.precoding_groups
        self.grid, self.count, self.size = grid, len(groups), len(groups[0])
        self.resolution = 1 / (self.size * grid.spacing)  # of delay, in seconds
        effective = grid.layout.effective
        self.subcarriers = np.resize(effective, self.count * self.size)
        self._mask = (np.arange(len(self.subcarriers)) < len(effective)).astype(float)
        self._inverse = np.zeros(grid.fft_size, int)
        self._inverse[effective] = np.arange(len(effective))

    def split(self, frames: Tensor) -> Tensor:
        """[B, C, N, M] to [B, G, C, R]."""
        _, channel_count, symbol_count, _ = frames.shape
        x = ops.take(frames, self.subcarriers, -1)
        x = ops.scale(x, ops.const(self._mask, x))
        x = ops.reshape(x, [-1, channel_count * symbol_count, self.count, self.size])
        x = ops.permute_dims(x, [0, 2, 1, 3])
        return ops.reshape(x, [-1, self.count, channel_count, symbol_count * self.size])

    def merge(self, x: Tensor) -> Tensor:
        """[B, G, C, R] to [B, C, N, M], with arbitrary values on null carriers."""
        shape = [x.shape[2], self.grid.num_symbols]
        x = ops.reshape(x, [-1, self.count, math.prod(shape), self.size])
        x = ops.reshape(ops.permute_dims(x, [0, 2, 1, 3]), [-1, *shape, len(self.subcarriers)])
        return ops.take(x, self._inverse, -1)

    def make_delay_grid(self, oversampling: int, margin: int) -> np.ndarray:
        """Delays [s] over the grid's support, and `margin` times the `resolution` on each side."""
        step = self.resolution / oversampling
        first, last = self.grid.delay_bins[[0, -1]] * self.grid.delay_bin / step
        indices = np.arange(round(first), math.ceil(last) + 2 * margin * oversampling + 1)
        return (indices[: self.size * oversampling] - margin * oversampling) * step


class GroupMap:
    """The delay-Doppler map of each group, at the given `delays` [s] and `dopplers` [Hz]."""

    def __init__(self, groups: PrecodingGroups, delays: np.ndarray, dopplers: np.ndarray) -> None:
        grid = groups.grid
        self.doppler, self.delay = (v.ravel() for v in np.meshgrid(dopplers, delays, indexing="ij"))
        frequencies = grid.frequencies[groups.subcarriers].reshape(groups.count, -1, 1)
        self._delay_matrix = np.exp(2j * np.pi * frequencies * delays)
        self._doppler_matrix = np.exp(-2j * np.pi * np.outer(dopplers, grid.symbol_starts))

    def compute_power(self, residual: Tensor, known: Tensor) -> Tensor:
        """The squared correlation of `residual` with each path: [B, G, A, S, cells]."""
        group_count, size, delay_count = self._delay_matrix.shape
        z = residual[:, :, :, None] * ops.conj(known)[:, :, None]
        shape, symbol_count = list(z.shape[1:4]), self._doppler_matrix.shape[1]
        z = ops.reshape(z, [-1, group_count, math.prod(shape[1:]) * symbol_count, size])
        z = ops.matmul(z, ops.const(self._delay_matrix, z))
        z = ops.reshape(z, [-1, symbol_count, delay_count])
        z = ops.matmul(ops.const(self._doppler_matrix, z), z)
        return ops.reshape(ops.abs2(z), [-1, *shape, len(self.delay)])

    def select_paths(self, cells: Tensor, power: Tensor, mask: Tensor) -> PathPrior:
        """Paths in the `cells` [B, S, P] whose `mask` is one, with their `power` [B, S, cells]."""
        delay, doppler = (
            ops.take(ops.const(v, mask), cells, 0) for v in (self.delay, self.doppler)
        )
        return PathPrior(delay, doppler, ops.take_along_axis(power, cells) * mask)


class GroupModel:
    """The linear model of frames `y` [B, A, N, M], whose `known` part is [B or 1, S, N, M]."""

    def __init__(self, groups: PrecodingGroups, y: Tensor, known: Tensor) -> None:
        self.groups, self._known_frame = groups, known
        self.y, self.known = groups.split(y), groups.split(known)
        power = ops.stop_gradient(ops.abs2(self.known))
        self.energy = ops.sum(power, -1)[:, :, None] + 1e-10  # [B or 1, G, 1, S]
        weight = ops.sum(power, 2, keepdims=True)
        # Scaled so that its sum is the effective number of resource elements with known symbols.
        total, squares = (ops.sum(v, -1, keepdims=True) for v in (weight, weight**2))
        self._weight = weight * total / (squares + 1e-20)

    def estimate_level(self, residual: Tensor, dof: Tensor | float = 0.0) -> Tensor:
        """The `level` of a fit that took `dof` [B, G, 1, 1] degrees of freedom."""
        energy = ops.sum(ops.abs2(ops.stop_gradient(residual)) * self._weight, -1, keepdims=True)
        count = ops.maximum(ops.sum(self._weight, -1, keepdims=True) - dof, 0.1)
        mean = ops.sum(energy, 1, keepdims=True) / ops.sum(count, 1, keepdims=True)
        return (energy + 16 * mean) / (count + 16) + 1e-10  # the mean stabilizes small groups

    def correlate(self, dd_map: GroupMap, residual: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """Test a path in each cell of `dd_map`.

        Returns:
            The statistic [B, A, S, cells], which noise makes a sum of G unit exponentials, and the
            path's mean power [B, S, cells].
        """
        power = dd_map.compute_power(ops.stop_gradient(residual), ops.stop_gradient(self.known))
        statistic = ops.sum(power / (self.energy * level)[..., None], 1)
        return statistic, ops.mean(ops.sum(power, 1) / ops.sum(self.energy**2, 1)[..., None], 1)

    def fit_gains(self, prior: PathPrior, level: Tensor) -> GainPosterior:
        """The posterior for a `prior` and the `level` of the previous fit."""
        _, stream_count, path_count = prior.variance.shape
        size, grid = stream_count * path_count, self.groups.grid
        atoms = atom(self._known_frame[:, :, None], *steering(grid, prior.delay, prior.doppler))
        atoms = self.groups.split(ops.reshape(atoms, [-1, size, *atoms.shape[-2:]]))
        deviation = ops.reshape(ops.sqrt(prior.variance), [-1, 1, 1, size])
        noise = ops.mean(level, 2, keepdims=True)

        # In units of each gain's prior deviation, the posterior's precision is I + AᴴA / noise.
        scaled = ops.scale(ops.conj(atoms), ops.permute_dims(deviation, [0, 1, 3, 2]) / noise)
        gram = ops.scale(ops.matmul(scaled, atoms, transpose_b=True), deviation)
        identity = ops.const(np.eye(size, dtype=complex), gram)
        lower = ops.cholesky(gram + identity * (1 + 1e-5 * gram))
        inverse = ops.solve_lower(lower, identity + ops.zeros_like(lower))
        root = ops.scale(inverse, deviation)
        whitened = ops.matmul(inverse, ops.matmul(scaled, self.y, transpose_b=True))
        mean = ops.matmul(root, whitened, adjoint_a=True)
        residual = self.y - ops.matmul(ops.conj(mean), atoms, adjoint_a=True)

        # MacKay's update: the gains' power over their degrees of freedom.
        dof = ops.stop_gradient(ops.maximum(1 - ops.sum(ops.abs2(inverse), -2), 0.0))
        power = ops.sum(ops.mean(ops.abs2(ops.stop_gradient(mean)), -1), 1)
        variance = ops.reshape(power / (ops.sum(dof, 1) + 1e-4), [-1, stream_count, path_count])
        level = self.estimate_level(residual, ops.sum(dof, -1)[..., None, None])
        return GainPosterior(mean, root, dof, residual, level, variance)

    def compute_response(self, prior: PathPrior, posterior: GainPosterior) -> tuple[Tensor, Tensor]:
        """The response averaged over each symbol, and its posterior variance: [B, A, S, N, M]."""
        b, c, w = steering(self.groups.grid, prior.delay, prior.doppler)
        c = c * ops.mean(w, -1, keepdims=True)
        _, stream_count, path_count = prior.variance.shape
        level = posterior.level / ops.mean(posterior.level, 2, keepdims=True)
        responses, variances = [], []
        for stream in range(stream_count):
            slots = slice(stream * path_count, (stream + 1) * path_count)
            basis = self.groups.split(c[:, stream, :, :, None] * b[:, stream, :, None])
            mean, root = posterior.mean[:, :, slots], posterior.root[..., slots]
            responses.append(ops.matmul(ops.conj(mean), basis, adjoint_a=True))
            conjugate = ops.conj(basis)
            product = ops.matmul(ops.matmul(root, root, adjoint_a=True), conjugate)
            variance = ops.sum(ops.real(basis * product), 2, keepdims=True)
            variances.append(ops.maximum(variance, 0.0) * level)
        h_hat, err_var = ([self.groups.merge(x) for x in v] for v in (responses, variances))
        return ops.stack(h_hat, 2), ops.stack(err_var, 2)

    def estimate_missed_power(self, dd_map: GroupMap, posterior: GainPosterior) -> Tensor:
        """The power that the residual holds above its level: [B, A, S].

        `dd_map` has whole Doppler bins, and two delays to each `resolution`.
        """
        statistic, _ = self.correlate(dd_map, posterior.residual, posterior.level)
        cell_count, stream_count = len(dd_map.delay) / 2 * self.groups.count, statistic.shape[2]
        dof = ops.sum(posterior.dof, 1)
        dof = ops.sum(ops.reshape(dof, [-1, 1, stream_count, dof.shape[-1] // stream_count]), -1)
        excess = ops.sum(statistic, -1) / 2 - ops.maximum(cell_count - dof, 0.0)
        excess = ops.maximum(excess - 0.5 * cell_count**0.5, 0.0)  # less half its own deviation
        return (excess + 1) * ops.mean(posterior.level, 1) / ops.sum(self.energy, 1)
