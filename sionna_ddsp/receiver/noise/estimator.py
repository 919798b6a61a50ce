"""The estimate of all that is not the desired signal, and the whitening of a frame.

Once each antenna has its gain, the noise of a resource element has the covariance σ²(n, m)·Q(n, m).
docs/model.md gives the equations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.batching import any_active, select_frames
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.layout import fold, fold_noise
from sionna_ddsp.core.power import detector_floor, inverse_amplitude
from sionna_ddsp.core.significance import sure_share
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.frame import NormalizedFrame, compute_peak, normalize_frame
from sionna_ddsp.receiver.noise.cells import Cells
from sionna_ddsp.receiver.noise.covariance import CovarianceEstimator, Whitener, detect_interference
from sionna_ddsp.receiver.noise.residual import Residual
from sionna_ddsp.receiver.noise.subspace import MAX_RANK, SUBBAND_CELLS, Subbands
from sionna_ddsp.receiver.noise.variance import VarianceComponents, update_variance


class NoiseState(NamedTuple):
    """The current estimate.

    Attributes:
        gain: The factor on each antenna of a `NormalizedFrame` that makes their noise equal,
            [B, A, 1, 1].
        components: Those of σ².
        variance: σ², [B, 1, N, M].
        whitener: Q.
    """

    gain: Tensor
    components: VarianceComponents
    variance: Tensor
    whitener: Whitener


class AntennaPowers(NamedTuple):
    """The estimate at each antenna, each [B, A, 1, 1].

    Attributes:
        scale: The factor on its channel.
        noise: The mean of `VarianceComponents.band`, in the units of Sionna's `y`.
        total: That of all noise and interference.
        noise_rise: The mean diagonal of Q.
    """

    scale: Tensor
    noise: Tensor
    total: Tensor
    noise_rise: Tensor


class NoiseEstimator:
    """Estimates the noise from the residual of the pilots, or of a detection.

    Attributes:
        cells: The cells of `NoiseState`.
        has_clean_pilots: Whether some resource elements hold pilots and no data.
    """

    def __init__(self, grid: DDGrid, bits_per_symbol: int, tuning: Tuning) -> None:
        layout = self._layout = grid.layout
        self._tuning, self.cells = tuning, Cells(layout)
        self._subbands = Subbands(self.cells, grid.fft_size)
        # Where the user sends nothing, an interferer with the same DMRS sends nothing either.
        has_data = layout.is_data.any(0)
        has_pilot = (layout.embedded_pilots + grid.pilot_symbols).any(0)
        self._masks = (has_pilot & ~has_data) * 1.0, (has_pilot | has_data) * 1.0
        self.has_clean_pilots = bool(self._masks[0].any())
        sizes = self.cells.count, SUBBAND_CELLS  # without and with a basis
        self._covariance_estimators = [
            [CovarianceEstimator(self.cells.pool(mask), size) for size in sizes]
            for mask in self._masks
        ]
        # The noise's share at which the constellation reaches capacity. The iterations start on its
        # points, since noise that hides them all would confirm itself.
        self._default_share = 2.0**-bits_per_symbol

    def initialize(
        self, y: Tensor, no: Tensor | None, sigma_d: Tensor, known: Tensor
    ) -> tuple[NormalizedFrame, NoiseState]:
        """From Sionna's `y`, any hint `no`, and what `_known_part` gives."""
        no, y = None if no is None else fold_noise(no, y), fold(y)
        peak = compute_peak(y)  # so that no square overflows
        power = self._layout.mean_power(ops.scale(y, 1 / peak))
        is_live = ops.const(power > 1e-30, power)
        frame = normalize_frame(
            self._layout, y, is_live * peak * ops.sqrt(power + 1e-30), sigma_d, known
        )

        share = self._default_share * ops.ones_like(power)
        if no is not None:
            hint = ops.maximum(no * frame.antenna_scale * frame.antenna_scale, detector_floor(y))
            # More noise than an antenna has power in all shows that their gains differ.
            share = ops.where(ops.max(hint * is_live, 1, True) < 2, hint, share)
        mean_share = 1 / ops.mean(1 / share, 1, True)
        initial = ops.minimum(mean_share, self._tuning.max_hint * self._default_share)
        # Without clean pilots to correct it, a small hint would turn the first errors into spurs.
        lowest = 0.0 if self.has_clean_pilots else min(self._default_share, self._tuning.min_hint)
        zero = ops.zeros_like(self.cells.pool(frame.y))
        burst = ops.real(zero[:, :1])
        band = ops.maximum(initial, lowest) + burst[:, :, :1]
        spur = ops.zeros_like(ops.real(y[:, :1, :1]))
        components = VarianceComponents(band / sigma_d**2, burst, spur, initial / sigma_d**2)
        basis = self._subbands.estimate_basis(frame.y) if y.shape[1] > MAX_RANK else ()
        whitener = Whitener.make_identity(zero[:, :MAX_RANK], basis)
        return frame, self._make_state(inverse_amplitude(share / mean_share), components, whitener)

    def whiten(self, noise: NoiseState, *frames: Tensor) -> Sequence[Tensor]:
        """W·x, for each x [B, A, N, M] or [B, A, any, N, M]. W is its own adjoint."""
        return self._multiply(noise.whitener, noise.whitener.matrix, frames)

    def update(self, old: NoiseState, residual: Residual, spatial: bool = True) -> NoiseState:
        """After a step that left this `residual`. Without `spatial`, the gains and Q stay."""
        has_data, antenna_count = residual.symbol_leverage is not None, residual.r.shape[1]
        mask = ops.const(self._masks[has_data], old.variance)
        components, error_share = update_variance(
            old.components, residual, mask, self.cells, self._tuning
        )
        if antenna_count == 1 or not spatial:
            return self._make_state(old.gain, components, old.whitener)

        gain = old.gain
        # With as many streams as antennas, the symbols can absorb any one antenna's noise.
        if not has_data or self._layout.num_streams < antenna_count:
            ratios = self._estimate_noise_ratios(residual, mask, error_share)
            gain = ops.maximum(old.gain**2 / ratios, 1e-6)
            gain = ops.sqrt(gain / ops.mean(gain, 1, True))  # so that the channel keeps its power
            scale = ops.mean((gain / old.gain) ** 2 * ratios, 1, True) / ops.mean(ratios, 1, True)
            components = VarianceComponents(*(scale * x for x in components))

        scatter, basis = self._compute_scatter(old, residual, mask, gain / old.gain)
        estimator = self._covariance_estimators[has_data][antenna_count > MAX_RANK]
        active_mask = detect_interference(
            scatter, error_share, estimator.counts, self._tuning.significance
        )
        whitener = Whitener.make_identity(scatter[:, 0], basis)
        if any_active(active_mask):
            inputs = scatter, error_share, active_mask, self._tuning.null_step
            matrix, inverse = estimator.estimate_roots(*inputs)
            whitener = Whitener(matrix, inverse, active_mask, basis)
        return self._make_state(gain, components, whitener)

    def subtract_power(self, noise: NoiseState, power: Tensor) -> NoiseState:
        """`noise` without so much of its `power` [B, 1, 1, 1], which the model now explains.

        Interference that this power may have caused goes too: it lies along the user's own streams,
        and as many streams as antennas would leave nothing to disprove it.
        """
        band, whitener = noise.components.band, noise.whitener
        if whitener.matrix.shape[1] > 1:
            rise = ops.mean(self._compute_noise_rise(whitener), (1, 2, 3)) - 1
            is_own = 2 * power[:, 0, 0, 0] - rise * ops.mean(noise.variance, (1, 2, 3))
            identity = Whitener.make_identity(whitener.matrix[:, 0], whitener.basis)
            whitener = select_frames(is_own, identity, whitener)
        components = noise.components._replace(
            band=ops.maximum(band - power, band / self._tuning.max_noise_step)
        )
        return self._make_state(noise.gain, components, whitener)

    def attribute_excess_power(self, noise: NoiseState, channel_power: Tensor) -> NoiseState:
        """`noise`, where the `channel_power` [B, A, 1, 1] is far lower on some antennas.

        Each antenna has one power in all, so the rest is noise. A factor of two may be chance.
        """
        channel_power, band = channel_power / noise.gain**2, noise.components.band
        old = ops.mean(band, 3, True) / noise.gain**2
        new = ops.maximum(old, 1 - 2 * channel_power / (ops.max(channel_power, 1, True) + 1e-30))
        level = 1 / ops.mean(1 / new, 1, True)
        components = noise.components._replace(band=band * level * ops.mean(1 / old, 1, True))
        return self._make_state(ops.sqrt(level / new), components, noise.whitener)

    def compute_powers(self, frame: NormalizedFrame, noise: NoiseState) -> AntennaPowers:
        """What the `noise` amounts to at each antenna."""
        mean, scale = self._layout.mean_effective, frame.antenna_scale * noise.gain
        rise = self.cells.expand(self._compute_noise_rise(noise.whitener))
        floor, total = mean(self.cells.expand(noise.components.band)), mean(noise.variance * rise)
        floor, total = (x * frame.data_share / scale / scale for x in (floor, total))
        return AntennaPowers(scale, floor, total, mean(rise))

    def _compute_noise_rise(self, whitener: Whitener) -> Tensor:
        """The diagonal of Q: [B, A, N, G]."""
        if isinstance(whitener.basis, tuple):
            return ops.sum(ops.abs2(whitener.inverse), 2)
        basis = self._subbands.get_cell_bases(whitener.basis, self.cells.count)
        return 1 + ops.sum(ops.abs2(blocks.product(basis, whitener.inverse)) - ops.abs2(basis), 2)

    def _make_state(
        self, gain: Tensor, components: VarianceComponents, whitener: Whitener
    ) -> NoiseState:
        return NoiseState(gain, components, components.compute_total(self.cells), whitener)

    def _multiply(
        self, whitener: Whitener, matrix: Tensor, frames: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """One of the `whitener`'s matrices times each of the `frames`."""
        if matrix.shape[1] == 1 or not any_active(whitener.active_mask):
            return frames
        matrix = self.cells.expand(matrix)

        def multiply(x: Tensor) -> Tensor:
            apply = blocks.apply if len(x.shape) == 4 else blocks.product
            if x.shape[1] <= MAX_RANK:
                return apply(matrix, x)
            projection = self._subbands.project(whitener.basis, x)
            return x + self._subbands.expand(whitener.basis, apply(matrix, projection) - projection)

        return [multiply(x) for x in frames]

    def _compute_scatter(
        self, noise: NoiseState, residual: Residual, mask: Tensor, gain: Tensor
    ) -> tuple[Tensor, Any]:
        """Σ w·E[r·r^H] over each cell, unwhitened and after this `gain`; and the basis it is in."""
        r = ops.scale(residual.r, ops.sqrt(residual.weight) * mask)[:, :, None]
        vectors: Sequence[Tensor] = r, *(residual.factors or ())
        vectors = self._multiply(noise.whitener, noise.whitener.inverse, vectors)
        vectors = [ops.scale(x, gain[..., None]) for x in vectors]
        leverage = self.cells.pool(residual.channel_leverage * mask)[:, None]
        if r.shape[1] > MAX_RANK:
            basis = self._subbands.estimate_basis(vectors[0][:, :, 0])
            vectors = [self._subbands.project(basis, x) for x in vectors]
            covariance = blocks.identity(noise.whitener.inverse)
        else:
            basis, root = (), ops.scale(noise.whitener.inverse, gain[..., None])
            covariance = blocks.product(root, blocks.adjoint(root))
        r, *factors = vectors
        scatter = r * blocks.adjoint(r)
        if factors:
            scatter = scatter + blocks.product(factors[0], blocks.adjoint(factors[1]))
        return self.cells.pool(scatter) + ops.scale(covariance, leverage), basis

    def _estimate_noise_ratios(
        self, residual: Residual, mask: Tensor, error_share: Tensor
    ) -> Tensor:
        """Each antenna's noise over their mean, by expectation maximization: [B, A, 1, 1]."""
        power = residual.weight * ops.abs2(residual.r) + residual.channel_leverage
        if residual.factors is not None:
            power = power + blocks.diagonal_of_product(*residual.factors)
        sums, count = ops.sum(power * mask, (2, 3), True), ops.sum(mask, (0, 1))
        excess = sums / (ops.mean(sums, 1, True) + 1e-12) - 1
        significance = sure_share(count * ops.mean(excess**2, 1, True), 1.0)
        # Where the channel's error is most of the noise, the antennas' own noise does not show.
        noise_share = ops.maximum(1 - ops.sum(error_share, (2, 3), True) / count, 0.0)
        return ops.exp(significance * noise_share * ops.log(ops.maximum(1 + excess, 0.25)))
