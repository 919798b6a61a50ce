"""What the linear equalizers share: their call, the pilot's removal and unbiasing."""

from typing import Any, ClassVar, NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.core.power import noise_floor
from sionna_ddsp.core.spreading import Spreading
from sionna_ddsp.equalization.observation import ChannelUser, Observation, with_batch


class Estimate(NamedTuple):
    """x = gain · (what was sent) + an error of this variance; each [B, S, N, M]."""

    x: Tensor
    gain: Tensor
    variance: Tensor

    @classmethod
    def of_mmse(cls, x: Tensor, precision: Tensor) -> "Estimate":
        """An MMSE estimate whose unbiased form has the SINR `precision`."""
        gain = precision / (1 + precision)
        return cls(x, gain, gain / (1 + precision))

    def despread(self, blocks: Spreading) -> "Estimate":
        """That of the data symbols. Gains that differ within a block mix its symbols."""
        gain = blocks.mean(self.gain) + ops.zeros_like(self.gain)
        variance = blocks.mean(self.variance + (self.gain - gain) ** 2) + ops.zeros_like(gain)
        return Estimate(blocks.despread(self.x), gain, variance)

    def unbiased(self) -> tuple[Tensor, Tensor]:
        """x over its gain, and the error variance of that."""
        gain = ops.maximum(self.gain, 1e-8)  # without a channel: zeros, with a huge variance
        return ops.scale(self.x, 1 / gain), ops.maximum(self.variance / gain, 1e-15 / gain) / gain


class Equalizer(ChannelUser):
    """A linear equalizer with the call of Sionna's `LMMSEEqualizer`."""

    options: ClassVar[tuple[str, ...]] = ("as_published",)

    def __init__(self, grid: DDGrid, *, as_published: bool = False, **kwargs: Any) -> None:
        super().__init__(grid, **kwargs)
        self.as_published = bool(as_published)

    def call(
        self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor, no: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Equalize a frame, and despread it if the grid's waveform is not OFDM.

        Args:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            h_hat: Any Sionna estimate, [batch, num_rx, num_rx_ant, num_tx, num_streams_per_tx,
                num_ofdm_symbols, num_effective_subcarriers or fft_size], from which the ICI is
                derived. Or `Paths`, for the paper's exact operator.
            err_var: The estimate's error variance: a scalar, or it broadcasts to `h_hat`.
            no: Noise power: a scalar, or a tensor with up to the first three axes of `y`.

        Returns:
            x_hat: Unbiased symbols of unit power: [batch, num_tx, num_streams_per_tx,
                num_data_symbols]. With `as_published` they keep their bias.
            no_eff: Their error variance, from noise, leftover ICI and `err_var`, in the same shape.
                With `as_published`, `err_var` is ignored, as in the paper.
        """
        self._check_frame(y, no, self.grid.layout.num_rx)
        self._check_channel(y, h_hat, err_var)
        return self._run(y, h_hat, with_batch(err_var), no)

    def _equalize(
        self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor, no: Tensor
    ) -> tuple[Tensor, Tensor]:
        layout = self.grid.layout
        if self.as_published:
            found = self._solve(self._observe_with_pilot(y, h_hat, no))
            sigma_d, known = self._known_part(y)
            found = found._replace(x=found.x - known)
        else:
            found = self._solve(self._observe(y, h_hat, err_var, no))
        if layout.spreading:
            found = found.despread(layout.spreading)
        if self.as_published:
            x_hat = ops.scale(found.x, 1 / sigma_d)
            no_eff = (found.variance + (1 - found.gain) ** 2) / sigma_d**2
        else:
            x_hat, no_eff = found.unbiased()
        return layout.pick_data(x_hat), layout.pick_data(no_eff)

    _run = ops.framewise(_equalize)

    def _observe_with_pilot(self, y: Tensor, h_hat: Tensor | Paths, no: Tensor) -> Observation:
        """The paper's view: data and pilot are one unknown, and the channel is exact."""
        y, h_hat, error, no, _ = self._normalize(y, h_hat, ops.const(0.0, y), no)
        weight = ops.ones_like(ops.real(y)) / (no + noise_floor(y))
        active = ops.const(self.grid.layout.is_effective[None], y)
        return Observation(y, *self._model(h_hat, error), weight, active)

    def _solve(self, seen: Observation) -> Estimate:
        raise NotImplementedError
