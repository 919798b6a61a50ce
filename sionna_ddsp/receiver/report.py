"""The channel estimate and the measurements that the receiver returns."""

from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.receiver.calibration import Calibration
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.noise.estimator import AntennaPowers

Moments = tuple[Tensor, Tensor, Tensor]  # each stream's shift, spread and timing, [B, S]


class Report(NamedTuple):
    """The receiver's own measurements. Powers are for one resource element, in the units of `y`.

    The estimate of the noise falls by at most 10 dB an iteration. Where valid codewords end the
    iterations at once, an SINR beyond about 30 dB therefore reads too low, and the noise too high.

    Attributes:
        noise_power: What lies on the whole frame, distortion included: [batch, num_rx, num_rx_ant].
        interference_power: The mean of all beyond that: what is correlated across the antennas,
            what covers only some symbols, and spurs. In the same shape.
        sinr: Of the equalized symbols, not in dB: [batch, num_rx, num_tx].
        doppler_shift: The mean in hertz, any frequency offset included. In that shape.
        doppler_spread: The standard deviation around it, in hertz. In that shape.
        timing: The mean delay in seconds, negative if early. In that shape.
        trusted: Zero where the receiver sees that it has lost the channel, else one: [batch,
            num_rx]. One is no guarantee, since a fit to wrong data can look correct.
    """

    noise_power: Tensor
    interference_power: Tensor
    sinr: Tensor
    doppler_shift: Tensor
    doppler_spread: Tensor
    timing: Tensor
    trusted: Tensor


class ChannelOutput(NamedTuple):
    """All that a call can give besides its LLRs, on Sionna's axes."""

    h_hat: Tensor
    err_var: Tensor
    report: Report | tuple[()]


def build_channel_output(
    layout: Layout,
    frame: NormalizedFrame,
    powers: AntennaPowers,
    response: Tensor,
    moments: Moments | None,
    calibration: Calibration,
) -> ChannelOutput:
    """On Sionna's axes. Without the `moments` there is no report."""
    num_rx, factor = layout.num_rx, powers.scale[:, :, None]
    return ChannelOutput(
        layout.unfold_channel(ops.scale(response, 1 / factor), num_rx),
        layout.unfold_channel(
            calibration.error * (powers.noise_rise[:, :, None] / factor) / factor, num_rx
        ),
        () if moments is None else _build_report(layout, frame, powers, moments, calibration),
    )


def _build_report(
    layout: Layout,
    frame: NormalizedFrame,
    powers: AntennaPowers,
    moments: Moments,
    calibration: Calibration,
) -> Report:
    def unfold_antennas(x: Tensor) -> Tensor:
        return ops.reshape(x, [-1, layout.num_rx, x.shape[1]])

    def average_layers(x: Tensor) -> Tensor:
        return ops.mean(ops.reshape(x, [-1, layout.num_rx, *layout.tx_shape]), 3)

    # The SINR of a flat channel with the same mean squared error.
    error = ops.sum(frame.data_mask / (1 + calibration.precision), (2, 3)) / max(layout.num_data, 1)
    shift, spread, timing = map(average_layers, moments)
    return Report(
        unfold_antennas(powers.noise),
        unfold_antennas(ops.maximum(powers.total - powers.noise, 0.0)),
        1 / (average_layers(error) + 1e-12) - 1,
        shift,
        spread,
        timing,
        ops.const(calibration.cause <= 0, error),
    )
