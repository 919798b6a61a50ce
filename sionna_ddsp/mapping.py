"""The transmitter's layer."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.layer import Layer, check_symbols, serializable


@serializable
class DDPilotMapper(Layer):
    r"""Maps data onto the grid and lays the pilot over it, in place of `ResourceGridMapper`.

    $$X = \sigma_d D + \sigma_p F_M P F_N^H$$

    $D$ holds the data and any embedded pilots. If the grid's `waveform` is DFT-s-OFDM or OTFS,
    the data are spread first. The mean power of an effective resource element stays one, and null
    carriers stay empty.

    Args:
        grid: The frame, its pilot and its waveform.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.

    Attributes:
        pilot_power: With `DDPilot(trainable=True)`, the shared weight: read its `fraction`, or
            call `assign(fraction)`. Otherwise `None`.
    """

    def call(self, x: Tensor) -> Tensor:
        """Map symbols.

        Args:
            x: [batch, num_tx, num_streams_per_tx, num_data_symbols], with unit mean power.

        Returns:
            [batch, num_tx, num_streams_per_tx, num_ofdm_symbols, fft_size]
        """
        check_symbols(x, self.grid)
        return self._map(x)

    @ops.compiled
    def _map(self, x: Tensor) -> Tensor:
        layout = self.grid.layout
        sigma_d, known = self._known_part(x)
        frame = ops.scale(layout.place_data(x), sigma_d) + known
        return ops.reshape(frame, [-1, *layout.tx_shape, *layout.shape[1:]])
