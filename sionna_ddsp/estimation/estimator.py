"""What the path estimators share: their calls, and an honest error variance."""

import functools
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.layout import fold, fold_noise
from sionna_ddsp.core.operator import path_terms
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.core.power import inverse_amplitude
from sionna_ddsp.core.transforms import DDTransform
from sionna_ddsp.estimation.coverage import Coverage
from sionna_ddsp.estimation.groups import GroupMap, GroupModel, PathPrior, PrecodingGroups
from sionna_ddsp.estimation.probe import Probe, Residual, SeparableProbe
from sionna_ddsp.layer import Layer, check_count, check_pilots, check_symbols

# A path costs many small operations, whose overhead more frames amortize.
_framewise = functools.partial(ops.framewise, samples=2**17)
# Measured factors of the error variance: a search favours bins where the noise is high, and a
# missed path has sidelobes beyond the window.
_SELECTION_FACTOR, _SIDELOBE_FACTOR = 1.2, 1.4


class Sounding(NamedTuple):
    """A frame with each antenna scaled to unit power.

    Attributes:
        y: [B, A, N, M].
        known: The part of the transmitted frame that is known, [B or 1, S, N, M].
        energy: That of `known`, [B or 1, 1, S].
        interference: The power of noise and unknown data, no + σ_d², [B, A, 1].
        probe: Correlates with `known`.
    """

    y: Tensor
    known: Tensor
    energy: Tensor
    interference: Tensor
    probe: Probe


class Found(NamedTuple):
    """Paths as `fold_paths` gives them, the frame less their known part, and the fitted unknowns.

    `unknowns` counts complex numbers for each antenna and stream: [B, 1, S].
    """

    paths: Paths
    residual: Residual
    unknowns: Tensor


class PathEstimator(Layer):
    """An estimator that finds paths, with the call of Sionna's `LSChannelEstimator`."""

    options: ClassVar[tuple[str, ...]] = ("max_paths", "as_published")

    def __init__(self, grid: DDGrid, max_paths: int, as_published: bool, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        grid.need_doppler(type(self).__name__)
        check_pilots(self)
        self.max_paths, self.as_published = check_count("max_paths", max_paths), bool(as_published)
        self._window = DDTransform(grid.delay_bins, grid.doppler_bins)
        self._mean_window = np.ones((1, grid.fft_size))
        self._coverage = None if grid.pilot else Coverage(grid)
        self._groups = PrecodingGroups(grid) if len(grid.precoding_groups) > 1 else None
        if as_published:
            self._require_wideband("as_published=True")
        if self._groups:
            dopplers = widen_bins(grid.doppler_bins, grid.num_symbols, 1) * grid.doppler_bin
            self._residual_map = GroupMap(
                self._groups, self._groups.make_delay_grid(2, 1), dopplers
            )

    def _require_wideband(self, feature: str) -> None:
        if self._groups:
            raise ValueError(
                f"{feature} needs one gain for each path over the whole band, but with the grid's "
                f"precoding_granularity={self.grid.precoding_granularity} each group has its own. "
                f"Call {type(self).__name__} without it for h_hat and err_var."
            )

    def call(self, y: Tensor, no: Tensor, x: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Estimate the channel.

        Args:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            no: Noise power: a scalar, or a tensor with up to the first three axes of `y`.
            x: Known or decoded data, as `DDPilotMapper` takes them, to serve as extra pilots.
                Give zero for a symbol that is unknown.

        Returns:
            h_hat: The response averaged over each symbol: [batch, num_rx, num_rx_ant, num_tx,
                num_streams_per_tx, num_ofdm_symbols, num_effective_subcarriers].
            err_var: Its error variance, from noise, data and missed paths, in the same shape. On
                embedded pilots and without `x`, it grows where they leave the channel open.
        """
        self._check(y, no, x)
        return self._response(y, no, x)

    @ops.opaque
    def paths(self, y: Tensor, no: Tensor, x: Tensor | None = None) -> Paths:
        """The paths themselves, in `max_paths` slots. The arguments are those of a call.

        A grid with several precoding groups is refused: a path has no single gain there.
        """
        self._require_wideband("paths()")
        y, no, x = map(self._convert, (y, no, x))
        self._check(y, no, x)
        return self._paths(y, no, x)

    def _check(self, y: Tensor, no: Tensor, x: Tensor | None) -> None:
        self._check_frame(y, no)
        if x is not None:
            check_symbols(x, self.grid, y.shape[0])

    @_framewise
    def _paths(self, y: Tensor, no: Tensor, x: Tensor | None) -> Paths:
        sounding, factor = self._sound(y, no, x)
        gain, delay, doppler = self._detect_paths(sounding)
        num_tx, per_tx = self.grid.layout.tx_shape
        count = gain.shape[-1]
        return Paths(
            ops.reshape(ops.scale(gain, 1 / factor), [-1, *y.shape[1:3], num_tx, per_tx, count]),
            *(
                ops.reshape(v[:, ::per_tx], [-1, y.shape[1], num_tx, count])
                for v in (delay, doppler)
            ),
        )

    @_framewise
    def _response(self, y: Tensor, no: Tensor, x: Tensor | None) -> tuple[Tensor, Tensor]:
        sounding, factor = self._sound(y, no, x)
        if self._groups:
            h_hat, err_var, residual = self._estimate_groups(self._groups, sounding)
            h_hat = ops.scale(h_hat, 1 / factor[..., None])
            err_var = err_var / factor[..., None] ** 2
            error = self.grid.layout.mean_effective(err_var)
        else:
            path_fit = self._find(sounding)
            paths = path_fit.paths._replace(gain=ops.scale(path_fit.paths.gain, 1 / factor))
            h_hat = path_terms(self.grid, paths, self._response_window())[0]
            error = (self._error(sounding, path_fit)[..., None] / factor**2)[..., None]
            err_var, residual = error + ops.zeros_like(ops.real(h_hat)), path_fit.residual.frame
        if self._coverage and x is None:
            left = ops.abs2(residual) / factor**2 - fold_noise(no, y)
            error = ops.maximum(error, self._coverage.on_pilots(left))
            power = ops.mean(ops.abs2(h_hat), (-2, -1), keepdims=True) + error
            # Where the pilots say nothing, the fit is independent of the channel: twice the power.
            bound = ops.maximum(error, 2 * power * self._coverage(error / (2 * power + 1e-30)))
            err_var = ops.maximum(err_var, bound) if self._groups else bound
        unfold = self.grid.layout.unfold_channel
        return unfold(h_hat, y.shape[1]), unfold(err_var, y.shape[1])

    def _estimate_groups(
        self, groups: PrecodingGroups, sounding: Sounding
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The response, its error variance and the residual frame, on the scale of `sounding`."""
        model = GroupModel(groups, sounding.y, sounding.known)
        prior, level = self._find_shared_paths(sounding, model)
        for _ in range(3):
            posterior = model.fit_gains(prior, level)
            prior, level = prior._replace(variance=posterior.variance), posterior.level
        h_hat, variance = model.compute_response(prior, posterior)
        missed = _SIDELOBE_FACTOR * model.estimate_missed_power(self._residual_map, posterior)
        # With known data, a level above the interference also shows leakage outside that map.
        # The margin of 1.25 covers the fluctuation of unknown data.
        excess = ops.mean(level, 1) - 1.25 * sounding.interference
        known_power = ops.sum(self.grid.layout.mean_power(sounding.known), 1)
        missed = ops.maximum(missed, excess / (known_power + 1e-10))
        err_var = _SELECTION_FACTOR * variance + missed[..., None, None]
        return h_hat, err_var, groups.merge(posterior.residual)

    def _response_window(self) -> Any:
        return self._mean_window

    def _sound(self, y: Tensor, no: Tensor, x: Tensor | None) -> tuple[Sounding, Tensor]:
        layout = self.grid.layout
        sigma_d, known = self._known_part(y)
        if x is not None:
            x = x[:, None] + ops.zeros_like(y[:, :, :1, :1, :1])  # every receiver is told the same
            known = known + ops.scale(layout.place_data(x), sigma_d)
        no, y = fold_noise(no, y), fold(y)
        factor = inverse_amplitude(layout.mean_power(y))
        no = ops.minimum(no * factor**2, 1.0)[..., 0]
        share = ops.mean(layout.mean_power(known), 1, keepdims=True)[..., 0]
        energy = ops.sum(ops.abs2(known), (2, 3))[:, None]
        interference = no + (1 - no) * ops.maximum(1 - share, 1e-6)
        if x is None and not layout.embedded_pilots.any():
            probe: Probe = SeparableProbe(known, self._window, layout.effective[0])
        else:
            probe = Probe(known, self._window)
        return Sounding(ops.scale(y, factor), known, energy, interference, probe), factor

    def _error(self, sounding: Sounding, path_fit: Found) -> Tensor:
        """The noise that the fit took in, plus what the window still holds above the noise."""
        level = self._level(path_fit.residual.frame)
        left = ops.sum(ops.abs2(path_fit.residual.map), (-2, -1)) / sounding.energy
        # With guard carriers, the bins overlap and the window counts each path more than once.
        overlap = self.grid.fft_size / len(self.grid.layout.effective)
        cells = len(self._window.delays) * len(self._window.dopplers) / overlap
        missed = left / overlap - level * ops.maximum(cells - path_fit.unknowns, 0.0)
        missed = ops.maximum(missed - 0.5 * level * cells**0.5, 0.0)  # less half its own deviation
        noise = _SELECTION_FACTOR * level * (path_fit.unknowns + 1)
        return (noise + _SIDELOBE_FACTOR * missed) / sounding.energy

    def _level(self, residual: Tensor) -> Tensor:
        """The power that no path found so far explains: [B, A, 1]."""
        return self.grid.layout.mean_power(residual)[..., 0] + 1e-10

    def _pool(self, power: Tensor) -> Tensor:
        """[B, A, S, ...] summed over all that share their paths, and told to each: [B, S, ...]."""
        num_tx, per_tx = self.grid.layout.tx_shape
        power = ops.sum(power, 1)
        if per_tx == 1:
            return power
        pooled = ops.sum(ops.reshape(power, [-1, num_tx, per_tx, *power.shape[2:]]), 2)
        return ops.take(pooled, [s // per_tx for s in range(num_tx * per_tx)], 1)

    def _threshold(self, antenna_count: int, probability: float) -> float:
        """The pooled power that one bin of unit noise exceeds with this probability."""
        branch_count = antenna_count * self.grid.layout.tx_shape[1]
        return float(gammainccinv(branch_count * len(self.grid.precoding_groups), probability))

    def _detect_paths(self, sounding: Sounding) -> Paths:
        """The paths that `paths` reports."""
        return self._find(sounding).paths

    def _find(self, sounding: Sounding) -> Found:
        raise NotImplementedError

    def _find_shared_paths(self, sounding: Sounding, model: GroupModel) -> tuple[PathPrior, Tensor]:
        """The paths that the precoding groups share, and the level that they leave."""
        raise NotImplementedError


def widen_bins(bins: np.ndarray, size: int, margin: int) -> np.ndarray:
    """`bins` with up to `margin` more on either side, and no more than `size` in all."""
    extra = min(2 * margin, size - len(bins))
    return np.arange(bins[0] - (extra + 1) // 2, bins[-1] + extra // 2 + 1)
