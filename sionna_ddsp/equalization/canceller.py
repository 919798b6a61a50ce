"""Removing the superimposed pilot, so that Sionna's own blocks can follow."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.equalization.observation import ChannelUser, ici_power, with_batch
from sionna_ddsp.layer import serializable


@serializable
class DDPilotCanceller(ChannelUser):
    r"""Subtracts the superimposed pilot, for `LMMSEEqualizer`, `LinearDetector` and the like.

    $$Y_d = (Y - \hat H(\sigma_p F_M P F_N^H)) / \sigma_d$$

    The result looks as if `ResourceGridMapper` had sent the frame: data and embedded pilots with
    unit power. The data's ICI stays in it, so `no_data` counts that as noise. Spread data
    stay spread: put a `Despreader` behind the equalizer.

    Args:
        grid: The frame and its pilot.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    def call(
        self, y: Tensor, h_hat: Tensor | Paths, no: Tensor, err_var: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Cancel the pilot.

        Args:
            y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
            h_hat: Sionna's channel estimate, or `Paths`.
            no: Noise power: a scalar, or a tensor with up to the first three axes of `y`.
            err_var: The estimate's error variance. With it, `no_data` also counts what is left of
                the pilot, which is a quarter of `err_var` at the default power.

        Returns:
            y_data: In the shape of `y`.
            no_data: Noise and ICI power in `y_data`: [batch, num_rx, num_rx_ant].
        """
        self._check_frame(y, no)
        self._check_channel(y, h_hat, err_var)
        err_var = ops.const(0.0, y) if err_var is None else err_var
        return self._cancel(y, h_hat, with_batch(err_var), no)

    @ops.framewise
    def _cancel(
        self, y: Tensor, h_hat: Tensor | Paths, err_var: Tensor, no: Tensor
    ) -> tuple[Tensor, Tensor]:
        shape, layout = [-1, *y.shape[1:]], self.grid.layout
        y, h_hat, error, no, factor = self._normalize(y, h_hat, err_var, no)
        channel, terms = self._model(h_hat, error + 1e-4)  # without err_var, allow for some noise
        sigma_d, known = self._known_part(y)
        pilot = known - ops.scale(ops.const(layout.embedded_pilots, y), sigma_d)
        y_data = ops.scale(y - channel(pilot), 1 / (sigma_d * factor))
        no = no + (1 - sigma_d**2) * layout.mean_effective(ops.sum(error, 2))
        no_data = (no / sigma_d**2 + layout.mean_effective(ici_power(terms))) / factor**2
        return ops.reshape(y_data, shape), ops.reshape(no_data, shape[:3])
