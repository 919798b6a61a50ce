"""The channel's update from soft symbols, and the observation that it gives the detector."""

from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.batching import any_active, count_active
from sionna_ddsp.core.operator import ChannelOperator
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.iteration import DetectionResult
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import limit_weight
from sionna_ddsp.receiver.channel.likelihood import (
    compute_leave_one_out_correction,
    estimate_error_from_pilot,
    expand_data_likelihood,
)
from sionna_ddsp.receiver.channel.neighbourhood import TiledNeighbourhood
from sionna_ddsp.receiver.channel.phase import PhaseState, PhaseTracker
from sionna_ddsp.receiver.channel.prior import ChannelFit, KroneckerChannel
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.noise.estimator import NoiseEstimator, NoiseState


class ChannelState(NamedTuple):
    """The current estimate.

    Attributes:
        fit: The posterior.
        phase: The transmitters' common phases.
        response: h, with those phases, [B, A, S, N, M].
        correction: What each resource element added to its own response, in that shape.
        pilot_error: The error variance that the pilots alone left, [B, 1, S, N, M].
        data_aided: One once soft symbols have updated the estimate, else zero: [B, 1, 1, 1].
    """

    fit: ChannelFit
    phase: PhaseState
    response: Tensor
    correction: Tensor
    pilot_error: Tensor
    data_aided: Tensor

    def multiply_response(self, factor: Tensor) -> "ChannelState":
        """After a complex `factor` on the response, which the gains need not follow."""
        return self._replace(response=self.response * factor, correction=self.correction * factor)


class ChannelEstimator:
    """Estimates the channel of a `NormalizedFrame`. docs/model.md gives the equations.

    Attributes:
        model: The prior and its fits.
        phase_tracker: That of the common phases.
    """

    def __init__(self, basis: SymbolBasis, noise_estimator: NoiseEstimator, tuning: Tuning) -> None:
        self._basis, self._grid, self._layout = basis, basis.grid, basis.grid.layout
        self._whiten, self._tuning = noise_estimator.whiten, tuning
        self.model, self.phase_tracker = (
            KroneckerChannel(basis, tuning),
            PhaseTracker(self._grid, tuning),
        )

    def initialize(self, frame: NormalizedFrame) -> ChannelState:
        """The state before the first fit."""
        zero = ops.zeros_like(frame.y[:, :, None] * frame.known[:, None])
        fit, flag = self.model.initialize(zero), ops.real(zero[:, :1, 0, :1, :1])
        return ChannelState(fit, PhaseState.initialize(zero), zero, zero, fit.error.variance, flag)

    def build_observation(
        self, frame: NormalizedFrame, noise: NoiseState, channel: ChannelState
    ) -> Observation:
        """Data and pilots together, whitened, with the estimate's error counted as noise."""
        model, (gains, error, prior) = self.model, channel.fit
        # On embedded pilots, the error is what is being fitted, and so no noise.
        added = error.variance * ops.maximum(error.alignment, 1.0) * frame.symbol_power
        added = (
            ops.sum(added + error.ici_variance, 2)
            + model.compute_isi_power(prior) / frame.data_share
        )
        weight = 1 / (noise.variance + added)
        # Each symbol is judged on a response that it did not shape, or it would confirm itself.
        terms = [channel.response - channel.correction]
        # ICI far below the noise is omitted, and so are the terms that no frame needs.
        threshold = self._tuning.negligible * frame.data_share / ops.mean(weight, (2, 3))
        term_mask = ops.const(model.compute_ici_power(prior) > threshold, weight)
        if count := count_active(term_mask):
            factors = ops.to_complex(term_mask)[:, :, None, None, None, None]
            for k, term in enumerate(ops.unstack(model.synthesize_terms(gains, 1, count + 1))):
                terms.append(term * (factors[:, k] * channel.phase.phasor))
        y, *terms = self._whiten(noise, ops.scale(frame.y, noise.gain), *terms)
        stacked = ops.stack(terms)
        operator = ChannelOperator.from_terms(self._basis, stacked)
        observation = Observation(y, operator, stacked, weight, frame.data_mask)
        return limit_weight(observation, self._layout, self._tuning.min_noise)

    def update(
        self,
        frame: NormalizedFrame,
        noise: NoiseState,
        channel: ChannelState,
        detection: DetectionResult,
    ) -> ChannelState:
        """The channel after a Newton step on the soft symbols of a `detection` on `channel`."""
        model, tuning, phase, phasor = self.model, self._tuning, channel.phase, None
        neighbourhood = TiledNeighbourhood(channel.fit.error.neighbourhood, model.tiles)
        expansion = expand_data_likelihood(frame, detection, neighbourhood, tuning)
        expansion = expansion._replace(score=self._whiten(noise, expansion.score)[0])
        # The expansion is at the response without the correction; the fit lies `offset` from that.
        origin, offset = channel.response - channel.correction, channel.correction
        if any_active(phase.jump_count):
            step = self.phase_tracker.compute_newton_step(phase, origin, expansion)
            phase, offset = (
                phase._replace(phasor=phase.phasor * step),
                channel.response * step - origin,
            )
            phasor = phase.phasor
        variance = ops.sum(detection.symbols.variance * frame.data_mask, (2, 3), True)
        decided = ops.maximum(1 - variance / max(self._layout.num_data, 1), 0.0)[:, None] ** 2
        at_fit = expansion._replace(score=expansion.score - expansion.curvature(offset))
        fit, modes = model.fit_data(channel.fit, at_fit, phasor, decided)
        response = model.synthesize_terms(fit.gains)[0]
        response = response if phasor is None else response * phasor

        # Undecided symbols confirm nothing, and to remove their influence only lets the fit drift.
        correction = compute_leave_one_out_correction(
            expansion,
            decided * fit.error.variance,
            response - origin,
            tuning.leave_one_out_gain * frame.data_mask,
        )
        if self._grid.pilot:
            neighbourhood = TiledNeighbourhood(model.compute_coherence(modes), model.tiles)
            pilot, threshold = ops.scale(frame.known, frame.data_mask), tuning.significance**2 / 2
            share = estimate_error_from_pilot(detection.symbols, pilot, neighbourhood, threshold)
            variance = fit.error.variance + share * ops.mean(ops.abs2(response), 1, True)
            fit = fit._replace(error=fit.error._replace(variance=variance))
        data_aided = ops.ones_like(channel.data_aided)
        return ChannelState(fit, phase, response, correction, channel.pilot_error, data_aided)

    def rescale_antennas(self, channel: ChannelState, factor: Tensor) -> ChannelState:
        """The same channel after a real `factor` [B, A, 1, 1] on each antenna."""
        if factor.shape[1] == 1:
            return channel
        (gains, error, prior), factor = channel.fit, ops.to_complex(factor[..., None])
        outer = factor[:, None, :, 0, 0] * factor[:, None, None, :, 0, 0, 0]
        prior = prior._replace(covariance=prior.covariance * outer)
        fit = ChannelFit(gains * self.model.tiles.repeat(factor), error, prior)
        return channel._replace(fit=fit).multiply_response(factor)

    def compute_moments(self, channel: ChannelState) -> tuple[Tensor, Tensor, Tensor]:
        """Each stream's mean Doppler shift and its spread [Hz], and mean delay [s]: [B, S]."""
        model, gains, phasor = self.model, channel.fit.gains, channel.phase.phasor

        def weight_nodes(nodes: np.ndarray) -> Tensor:
            return model.synthesize_terms(ops.scale(gains, ops.const(nodes, gains)))[0] * phasor

        def correlate(a: Tensor, b: Tensor) -> Tensor:
            return ops.sum(self._layout.mean_effective(ops.real(ops.conj(a) * b)), (1, 3, 4))

        h, derivative = channel.response, weight_nodes(model.time.nodes[:, None])
        power = correlate(h, h) + 1e-30
        shift = correlate(h, derivative) / power
        spread = ops.sqrt(ops.maximum(correlate(derivative, derivative) / power - shift**2, 1e-12))
        steps = ops.imag(phasor[..., 1:, :] * ops.conj(phasor[..., :-1, :]))
        duration = max(steps.shape[3], 1) * self._grid.symbol_period
        drift = ops.sum(steps, (1, 3, 4)) / (2 * np.pi * duration)
        return shift + drift, spread, correlate(h, weight_nodes(model.frequency.nodes)) / power


def compute_leverage(
    frame: NormalizedFrame, channel: ChannelState, weight: Tensor, with_data: bool
) -> Tensor:
    """The share of the assumed noise 1/`weight` that a residual lacks: [B, 1, N, M].

    The fit absorbs a part on each embedded pilot. `with_data`, the assumed noise holds the error
    along the channel's beams, which exceeds the mean error that the residual shows.
    """
    error, power = channel.fit.error, (ops.abs2(frame.known) * (1 - frame.data_mask))[:, None]
    if with_data and frame.y.shape[1] > 1:
        power = power + ops.maximum(error.alignment - 1, 0.0) * frame.symbol_power
    return ops.minimum(ops.sum(error.variance * power, 2) * weight, 1.0)
