"""The variances that the receiver reports, and whether a frame is trusted.

Nothing here feeds back into the iterations.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.constellation import SHAPE_ORDERS
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.propagation import Symbols
from sionna_ddsp.receiver.channel.update import ChannelState
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.noise.cells import Cells
from sionna_ddsp.receiver.state import State

Shape = dict[int, tuple[Any, Any]]  # that of an `Alphabet`


class Cause(IntEnum):
    """Why a frame is not trusted."""

    NONE = 0
    WEAK_CHANNEL = 1  # the pilots hardly show a channel
    DATA_MISFIT = 2  # the data do not fit the channel that the pilots show
    MISSED_PATH = 3  # the pilots show a path outside the support of delays


class Calibration(NamedTuple):
    """What is reported after the last iteration.

    Attributes:
        precision: That of the symbols, [B, S, N, M].
        error: The response's error variance, [B, 1, S, N, M].
        error_floor: The error rate of the most confident bits over that of all, [batch, num_rx].
        cause: A `Cause`, likewise.
    """

    precision: Tensor
    error: Tensor
    error_floor: Tensor
    cause: Tensor


class LLRCalibrator:
    """Inflates the variances of a frame that may have converged to wrong data."""

    def __init__(self, grid: DDGrid, cells: Cells, tuning: Tuning) -> None:
        self._layout, self._cells, self._tuning = grid.layout, cells, tuning
        self._on_data = grid.layout.is_data.mean(0) / max(grid.layout.num_data, 1)
        self._support_mask = np.zeros(grid.fft_size)
        self._support_mask[grid.delay_bins] = 1

    def __call__(
        self, frame: NormalizedFrame, state: State, shape: Shape, missed_paths: Tensor
    ) -> Calibration:
        """The variances to report, which are wider than those that serve the iterations best."""
        layout, tuning, (noise, channel, data, _) = self._layout, self._tuning, state
        fit, symbols = channel.fit, data.symbols
        no, burst = (self._cells.expand(x) * frame.data_share for x in noise.components[:2])
        power = ops.sum(fit.prior.profile, -1)[..., None, None]
        shares = power / ops.sum(power, 2, keepdims=True)
        # What only some symbols leave unexplained may well be the channel's error.
        error = fit.error.variance + shares * burst[:, None]

        # A frame whose iterations succeed ends with an error far below the noise. One that does not
        # may have converged to wrong data, and then its variances are too small.
        unchecked = 1 - data.decoder.valid if data.decoder else 1.0
        share = ops.sum(error, 2) / (ops.sum(error, 2) + no)
        mean_share = ops.sum(share * ops.const(self._on_data, share), (2, 3), True)
        inflation = tuning.error_inflation * mean_share**2
        variance = (1 + unchecked * inflation * share) / symbols.precision
        if channel.response.shape[1] > 1:
            variance = variance + unchecked * self._compute_common_error(frame, channel, symbols)
        mask = frame.desired_data_mask
        shape_error = unchecked * estimate_shape_error(symbols, mask, shape, tuning.significance)
        # Data can lack a moment by chance, so decided OFDM symbols are exempt.
        undecided = symbols.compute_undecided_share(mask) / tuning.decided_share
        shape_error = shape_error * ops.minimum(undecided, 1.0) ** 2
        # A lost phase removes signal, besides adding noise; the denominator does the former.
        variance = variance + shape_error / (1.01 - shape_error / 2) ** 2
        # An estimate that is hardly more than its own error may be made of noise alone.
        estimate_power = ops.mean(layout.mean_effective(ops.abs2(channel.response)), 1)
        relative_error = (
            tuning.min_channel_snr
            * layout.mean_effective(fit.error.variance)[:, 0]
            / (estimate_power + 1e-12)
        )
        variance = variance * ops.minimum(ops.maximum(unchecked * relative_error, 1.0), 1e2) ** 2

        error = (1 + inflation[..., None]) * error + shape_error[:, None] * power
        total = layout.mean_effective(ops.sum(error, 2))
        error_floor = (
            unchecked * tuning.error_floor * (total / (total + ops.mean(no, 3, True))) ** 4
        )
        outside = self._compute_outside_power(missed_paths)[:, None, None, None]
        conditions = {
            Cause.WEAK_CHANNEL: ops.max(-relative_error, 1, True) < -1,
            Cause.DATA_MISFIT: ops.max(shape_error, (1, 2), True) > 0.5,
            Cause.MISSED_PATH: outside > 0,
        }
        cause = ops.zeros_like(error_floor)
        for name, condition in conditions.items():
            cause = ops.maximum(cause, int(name) * unchecked * ops.const(condition, error_floor))
        error_floor, cause = (ops.reshape(x, [-1, layout.num_rx]) for x in (error_floor, cause))
        return Calibration(1 / variance, error + shares * outside[:, None], error_floor, cause)

    def _compute_common_error(
        self, frame: NormalizedFrame, channel: ChannelState, symbols: Symbols
    ) -> Tensor:
        """What the channel's error adds to z where the antennas share it: [B, S, N, M].

        The error is as correlated as the channel, whose covariance the prior underestimates while
        the data are undecided. Only the constellation shows a factor that all antennas share.
        """
        antenna_count, stream_count = channel.response.shape[1:3]
        h = ops.take(channel.response, self._layout.effective, 4)
        sample_count = h.shape[3] * h.shape[4]
        h = ops.reshape(h, [-1, antenna_count, stream_count, sample_count])
        h = ops.permute_dims(h, [0, 2, 1, 3])
        energy = ops.real_dot(h, h, (2, 3)) + 1e-15
        h = ops.scale(h, energy**-0.5)
        covariance = ops.matmul(h, ops.conj(h), transpose_b=True)
        alignment = antenna_count * ops.sum(ops.abs2(covariance), (2, 3), True)
        # r beyond that of Gaussian symbols, squared over its scatter.
        e = symbols.precision
        r = frame.desired_data_mask * (1 - symbols.variance * e - 1 / (1 + e))
        observed = ops.maximum(ops.sum(r, (2, 3), True), 0.0) ** 2
        observed = observed / (ops.sum(r * r, (2, 3), True) + 1e-9)
        share, significance = self._tuning.unconfirmed_error
        unconfirmed = share * ops.exp(-observed / significance) * channel.pilot_error[:, 0]
        counted = ops.maximum(channel.fit.error.alignment[:, 0], 1.0)  # by the detector already
        error = ops.maximum(alignment - counted, 0.0) * channel.fit.error.variance[:, 0]
        return (error + ops.maximum(alignment - 1, 0.0) * unconfirmed) * (sample_count / energy)

    def _compute_outside_power(self, missed_paths: Tensor) -> Tensor:
        """The power of the `missed_paths` [B, M], if they lie beyond the support: [B]."""
        inside, missed_paths = (
            ops.const(self._support_mask, missed_paths),
            ops.maximum(missed_paths, 0.0),
        )
        peak = ops.max(missed_paths * (1 - inside), 1)
        counts = (peak > self._tuning.negligible) & (peak > 2 * ops.max(missed_paths * inside, 1))
        return 2 * ops.const(counts, peak) * peak  # a path between two delays shows with half


def estimate_shape_error(
    symbols: Symbols, desired_mask: Tensor, shape: Shape, threshold: float
) -> Tensor:
    """The response's relative error, from the moments E[xᵏ] that the symbols lack: [B, S, 1, 1].

    Noise leaves them as they are, but a wrong phase or a mix of streams rounds the constellation
    off. One that is round already, such as 16-PSK, has no weights and shows nothing.
    """
    powers, g = symbols.compute_linear_estimate(), symbols.precision / (1 + symbols.precision)
    expected = observed = ops.zeros_like(g)
    for order in SHAPE_ORDERS:
        powers = powers * powers
        if order in shape:
            moment, weight = (ops.const(v, g) for v in shape[order])
            moment = ops.to_complex(moment)
            expected = expected + desired_mask * weight * ops.abs2(moment) * g**order
            observed = observed + desired_mask * weight * ops.real(ops.conj(moment) * powers)
    gap = expected - observed
    total, deficit, scatter = (ops.sum(v, (2, 3), keepdims=True) for v in (expected, gap, gap**2))
    shape_error = (deficit - threshold * ops.sqrt(scatter + 1e-12)) / (total + 1e-6)
    # With all of it lost, the phase is anything, and E|h - ĥ|² is twice the power.
    return 2 * ops.minimum(ops.maximum(shape_error, 0.0), 1.0)


def clip_llrs(llr: Tensor, error_floor: Tensor) -> Tensor:
    """`llr`, with no bit's error rate below `error_floor` [batch, num_rx] times the mean BER.

    A fit that has locked on to wrong data is wrong on its most confident bits too.
    """
    expected = ops.mean(ops.sigmoid(-ops.maximum(llr, -llr)), (1, 2, 3), keepdims=True)
    min_ber = ops.max(error_floor, 1)[:, None, None, None] * expected
    largest = -ops.log(ops.minimum(ops.maximum(min_ber, 1e-12), 0.25))
    return ops.where(min_ber > 1e-12, ops.minimum(ops.maximum(llr, -largest), largest), llr)
