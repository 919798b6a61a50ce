"""The noise variance σ² over the frame, as a sum of components from coarse to fine.

A step of Fisher's scoring makes each resource element a measurement u of σ², of weight J = d·w².
Each finer component keeps only what is significant beside the coarser ones.
"""

from collections.abc import Callable
from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.power import detector_floor
from sionna_ddsp.core.significance import sure_share
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.noise.cells import Cells, add_neighbours, sum_patches
from sionna_ddsp.receiver.noise.residual import Residual


class VarianceComponents(NamedTuple):
    """σ² is the sum of the first three.

    Attributes:
        band: What holds all through the frame, [B, 1, 1, G].
        burst: What some cells have beyond that, [B, 1, N, G].
        spur: What single subcarriers have beyond both, [B, 1, 1, M].
        initial: The initial guess of σ², [B, 1, 1, 1].
    """

    band: Tensor
    burst: Tensor
    spur: Tensor
    initial: Tensor

    def compute_total(self, cells: Cells) -> Tensor:
        """σ², [B, 1, N, M]."""
        return cells.expand(self.band + self.burst) + self.spur


class _Statistics(NamedTuple):
    """Sums over resource elements, whose noise is σ² plus E from the channel's error."""

    measurement: Tensor  # J·u
    weight: Tensor  # J
    error: Tensor  # J·E
    freedom: Tensor  # d
    squared_score: Tensor

    @classmethod
    def from_stack(cls, stack: Tensor) -> "_Statistics":
        measurement, weight, *others = ops.unstack(stack[:, :, None], 1)
        return cls(measurement, weight + 1e-12, *others)

    def compute_informative_share(self) -> Tensor:
        """Undecided symbols tell less of the noise than J claims; the score's variance shows it."""
        return ops.minimum(self.squared_score / self.weight, 1.0)

    def compute_excess(self, level: Tensor, threshold: Tensor, min_error: float) -> Tensor:
        """The mean of u beyond `level`; zero within `threshold` standard deviations.

        The channel's error may be as small as `min_error` times E, which is no sign of less noise.
        """
        excess, error = self.measurement / self.weight - level, self.error / self.weight
        excess = ops.maximum(excess, 0.0) + ops.minimum(excess + (1 - min_error) * error, 0.0)
        chance = threshold**2 * (level + error) ** 2 / (self.freedom + 1e-6)
        return excess * sure_share(excess**2, chance)


def compute_error_share(residual: Residual, variance: Tensor, freedom: Tensor) -> Tensor:
    """w·E, the share of the assumed noise that is not σ² = `variance`: [B, 1, N, M]."""
    share = 1 - residual.weight * variance
    if residual.max_bias is None:
        return share
    return share + residual.weight * residual.max_bias / freedom


def update_variance(
    old: VarianceComponents, residual: Residual, mask: Tensor, cells: Cells, tuning: Tuning
) -> tuple[VarianceComponents, Tensor]:
    """The components that the `residual` shows on the `mask` [N, M]; and w·E over each cell."""
    w, antenna_count, variance = residual.weight, residual.r.shape[1], old.compute_total(cells)
    freedom = antenna_count * (1 - residual.channel_leverage)
    if residual.symbol_leverage is not None:
        freedom = freedom - residual.symbol_leverage
    score = w * mask * (w * ops.sum(ops.abs2(residual.r), 1, True) - freedom)
    freedom = ops.maximum(freedom, tuning.min_freedom * antenna_count)
    error_share = mask * compute_error_share(residual, variance, freedom)
    weight = mask * freedom * w * w
    fields = weight * variance + score, weight, freedom * w * error_share, mask * freedom, score**2
    stack = ops.concat(fields, 1)
    new = _fit_components(old, cells.pool(stack), ops.sum(stack, 2, True), cells, tuning)
    return new, cells.pool(error_share)


def _fit_components(
    old: VarianceComponents, by_cell: Tensor, by_subcarrier: Tensor, cells: Cells, tuning: Tuning
) -> VarianceComponents:
    weight = _Statistics.from_stack(by_cell).weight

    def compute_retained_share(statistics: _Statistics) -> Tensor:
        """Noise that hides the constellation would confirm itself, so a part of it is dropped."""
        informative = statistics.compute_informative_share() / tuning.min_freedom
        return 1 - tuning.noise_decay * ops.maximum(1 - informative, 0.0)

    def fit_excess(stack: Tensor, level: Tensor) -> Tensor:
        statistics = _Statistics.from_stack(stack)
        excess = statistics.compute_excess(level, tuning.significance, tuning.min_error_share)
        return compute_retained_share(statistics) * excess

    def fit_local_excess(smooth: Callable[[Tensor], Tensor], level: Tensor) -> Tensor:
        return fit_excess(smooth(by_cell), smooth(weight * level) / smooth(weight))

    frame = _Statistics.from_stack(ops.sum(by_cell, (2, 3), True))
    previous = ops.sum(weight * old.band, (2, 3), True) / ops.sum(weight, (2, 3), True)
    informative = frame.compute_informative_share()
    step = frame.compute_excess(previous, ops.sqrt(informative + 1e-12), tuning.min_error_share)
    # A misfit is split between the noise and the channel's error as their variances are.
    noise_share = previous / (previous + frame.error / frame.weight)
    step = ops.minimum(step, step * noise_share) / ops.maximum(informative, tuning.min_freedom)
    floor = ops.maximum(previous + step, previous / tuning.max_noise_step)
    floor = ops.minimum(floor, tuning.max_noise_step * previous)
    floor = ops.maximum(compute_retained_share(frame) * floor, ops.minimum(floor, old.initial))
    floor = ops.maximum(floor, detector_floor(floor))

    band = fit_local_excess(lambda x: add_neighbours(ops.sum(x, 2, True), -1), floor)
    band = ops.maximum(floor + ops.minimum(band, band * noise_share), floor / 4)
    burst = ops.maximum(fit_local_excess(lambda x: ops.sum(x, 3, True), band), 0.0)
    burst = burst + ops.maximum(fit_local_excess(sum_patches, band + burst), 0.0)
    level = ops.sum(weight * (band + burst), 2, True) / ops.sum(weight, 2, True)
    spur = ops.maximum(fit_excess(by_subcarrier, cells.expand(level)), 0.0)
    spur = ops.where(_Statistics.from_stack(by_subcarrier).freedom > 0, spur, old.spur)
    return VarianceComponents(band, burst, spur, old.initial)
