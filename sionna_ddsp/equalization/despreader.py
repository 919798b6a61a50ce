"""Undoing the waveform's transform behind Sionna's equalizers."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.equalization.equalizer import Estimate
from sionna_ddsp.equalization.propagation import to_frames
from sionna_ddsp.layer import Layer, check_power, check_symbols, serializable


@serializable
class Despreader(Layer):
    r"""Undoes DFT-s-OFDM or OTFS behind one of Sionna's equalizers, such as `LMMSEEqualizer`.

    With $U$ the waveform's transform, $g = 1 / (1 + N_\text{eff})$ on each resource element, and
    $\bar g$ its mean over all that is spread together,

    $$\hat d = U^H (g \odot \hat x) / \bar g$$

    has the error variance $1 / \bar g - 1$. That is the usual MMSE equalizer in the frequency
    domain. On an OFDM grid nothing changes. The equalizers of this package despread by themselves,
    so do not put this layer behind them.

    Args:
        grid: The frame and its waveform.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    def call(self, x_hat: Tensor, no_eff: Tensor) -> tuple[Tensor, Tensor]:
        """Despread.

        Args:
            x_hat: Unbiased estimates of the resource elements with data: [batch, num_tx,
                num_streams_per_tx, num_data_symbols].
            no_eff: Their error variance: a scalar, or a tensor with up to all axes of `x_hat`.

        Returns:
            x_hat: Unbiased estimates of the data symbols, in the same shape.
            no_eff: Their error variance, in that shape too.
        """
        check_symbols(x_hat, self.grid)
        axes = list(x_hat.shape)
        check_power("no_eff", no_eff, axes[: len(no_eff.shape)], f"the first axes of {axes}")
        return self._despread(x_hat, no_eff)

    @ops.compiled
    def _despread(self, x_hat: Tensor, no_eff: Tensor) -> tuple[Tensor, Tensor]:
        layout = self.grid.layout
        no_eff = ops.const(no_eff, x_hat)[(..., *[None] * (4 - len(no_eff.shape)))]
        no_eff = no_eff + ops.zeros_like(ops.real(x_hat))
        if layout.spreading is None:
            return x_hat, no_eff
        x, noise = (to_frames(layout, v[..., None])[0] for v in (x_hat, ops.minimum(no_eff, 1e30)))
        gain = 1 / (1 + noise)
        estimate = Estimate(ops.scale(x, gain), gain, gain * (gain * noise))
        x_hat, no_eff = estimate.despread(layout.spreading).unbiased()
        return layout.pick_data(x_hat), layout.pick_data(no_eff)
