"""When a frame needs no further iteration."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.decoder_feedback import DataState
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.state import State

_MAX_MISFIT = 1.25  # mean of e·|z - x̂|², which is one for correct decisions


class StoppingCriterion:
    """Stops a frame once its symbols have converged, or its codewords are valid."""

    def __init__(self, layout: Layout, tuning: Tuning) -> None:
        self._layout, self._tuning = layout, tuning

    def initialize_mask(self, data: DataState) -> Tensor:
        """`State.active_mask` before the first iteration."""
        return ops.ones_like(data.symbols.precision[:: self._layout.num_rx, 0, 0, 0])

    def check_decoded(self, frame: NormalizedFrame, state: State, data: DataState) -> Tensor:
        """One where the new `data` are valid codewords, and fit a channel that adds little noise.

        On a poorer one, the decoder's messages from earlier iterations can make them valid though
        this iteration's LLRs alone would not decode. The result is [B, 1, 1, 1].
        """
        band, burst, *_ = state.noise.components
        added = self._compute_error_power(frame, state) + ops.mean(burst, (2, 3), True)
        z, e, mean = data.symbols[:3]
        misfit = ops.sum(e * ops.abs2(z - mean) * frame.desired_data_mask, (2, 3), True)
        fits = ops.max(misfit, 1, True) < _MAX_MISFIT * self._layout.num_data
        return data.decoder.valid * ops.const(fits & (added < ops.mean(band, 3, True)), added)

    def check_coarse_channel(self, frame: NormalizedFrame, state: State) -> Tensor:
        """One where a single step with decoded data would leave the channel far from its best."""
        limit = self._tuning.coarse_error * ops.mean(state.noise.components.band, 3, True)
        return ops.const(self._compute_error_power(frame, state) > limit, limit)

    def compute_active_mask(
        self, old: DataState, new: DataState, decoded: Tensor | None, data_aided: Tensor = 1.0
    ) -> Tensor:
        """Positive for the frames that still change at a receiver that has not `decoded`: [batch].

        No frame has converged before its channel is `data_aided`.
        """
        change = ops.abs2(new.symbols.z - old.symbols.z) + (1 - data_aided)
        if decoded is not None:
            change = (change + ops.abs2(new.symbols.mean - old.symbols.mean)) * (1 - decoded)
        # Streams add up: the more there are, the slower their estimates converge.
        change = ops.minimum(change * new.symbols.precision, self._tuning.max_symbol_change)
        return self.merge_receivers(ops.sum(ops.mean(change, (2, 3)), 1)) - self._tuning.tolerance

    def merge_receivers(self, mask: Tensor) -> Tensor:
        """A `mask` with one value for each receiver as [batch], by the maximum."""
        return ops.max(ops.reshape(mask, [-1, self._layout.num_rx]), 1)

    def _compute_error_power(self, frame: NormalizedFrame, state: State) -> Tensor:
        """What the error adds to the noise. That on another receiver's stream would never fall."""
        power = frame.symbol_power[:, 0] * frame.desired_data_mask
        error = ops.sum(state.channel.fit.error.variance[:, 0] * power, 1, True)
        return self._layout.mean_effective(error)
