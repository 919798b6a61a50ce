"""The pilot-only stage, for which the data and the ICI are noise."""

import math
import operator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.batching import iterate_frames
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.channel.doppler_cues import (
    DopplerCues,
    estimate_min_width,
    estimate_shift_from_ici,
)
from sionna_ddsp.receiver.channel.likelihood import expand_pilot_likelihood
from sionna_ddsp.receiver.channel.newton import LikelihoodExpansion
from sionna_ddsp.receiver.channel.update import ChannelEstimator, ChannelState, compute_leverage
from sionna_ddsp.receiver.frame import NormalizedFrame
from sionna_ddsp.receiver.noise.cells import CELL_WIDTH
from sionna_ddsp.receiver.noise.estimator import NoiseEstimator, NoiseState
from sionna_ddsp.receiver.noise.residual import Residual
from sionna_ddsp.receiver.noise.subspace import MAX_RANK


class Estimates(NamedTuple):
    """The noise and the channel, and a mask [B] of the frames that need another fit."""

    noise: NoiseState
    channel: ChannelState
    active_mask: Tensor


class PilotEstimator:
    """Learns delays and noise under any Doppler shift, finds the shifts, and then fits again."""

    def __init__(
        self,
        basis: SymbolBasis,
        noise_estimator: NoiseEstimator,
        channel_estimator: ChannelEstimator,
        tuning: Tuning,
    ) -> None:
        self._basis, self._grid, layout = basis, basis.grid, basis.grid.layout
        self._noise, self._channel, self._tuning = noise_estimator, channel_estimator, tuning
        self._model, self._data_density = channel_estimator.model, layout.is_data.mean(0)
        pilots = layout.embedded_pilots + self._grid.pilot_symbols
        self._pilot_rows = np.flatnonzero(pilots.any((0, 2)))
        share = layout.is_data.mean((0, 2))
        self._data_rows = np.flatnonzero(share >= 0.99 * share.max())
        # One fit shows the delays and the noise only to pilots that lie alone, and evenly.
        counts = np.count_nonzero(layout.embedded_pilots, (0, 2))
        is_uneven = ((counts > 0) & (2 * counts < counts.max())).any()
        is_clean = noise_estimator.has_clean_pilots
        self._initial_fit_count = 1 + int(not is_clean or self._model.pilots_overlap or is_uneven)
        self._max_fit_count = tuning.max_pilot_fits if is_clean else 2

    def estimate(
        self, frame: NormalizedFrame, noise: NoiseState
    ) -> tuple[NoiseState, ChannelState]:
        """The noise and the channel, from an initial guess of the `noise`."""
        all_frames = ops.ones_like(noise.gain[:, 0, 0, 0])
        state = Estimates(noise, self._channel.initialize(frame), all_frames)
        state = ops.loop(self._initial_fit_count, lambda _, s: self._fit(frame, s, False), state)
        get_mask = operator.attrgetter("active_mask")
        if self._noise.has_clean_pilots:
            # Below an SNR of 3 dB, the first fits take noise for a channel, and that would pass
            # for a wide Doppler spectrum.
            variance = ops.mean(state.noise.components.band, (1, 2, 3)) * frame.data_share
            state = state._replace(active_mask=2 * variance - _get_power(state))
            state = iterate_frames(self._max_fit_count, self._fit_power, frame, state, get_mask)
        state = Estimates(state.noise, self._guess_spectrum(frame, *state[:2]), all_frames)
        noise, channel, _ = iterate_frames(self._max_fit_count, self._refit, frame, state, get_mask)
        channel = channel._replace(pilot_error=channel.fit.error.variance)
        if self._noise.has_clean_pilots:  # from here on, the ICI is part of the model
            return self._noise.subtract_power(
                noise, self._compute_ici_power(frame, channel)
            ), channel
        power = ops.sum(self._grid.layout.mean_power(channel.response), 2)
        new = self._noise.attribute_excess_power(noise, power)
        return new, self._channel.rescale_antennas(channel, new.gain / noise.gain)

    def correlate_pilots(
        self, frame: NormalizedFrame, noise: NoiseState, channel: ChannelState, residual: Tensor
    ) -> Tensor:
        """Each stream's received pilots with the frame less the other streams': [B, S, N].

        Where no data lie, the `residual` [B, A, N, M] of a detection counts. It lacks the ICI,
        under which a strong stream would bury the pilots of a weak one.
        """
        r, weight = self._compute_residual(frame, noise, channel)
        r = r + ops.scale(residual - r, ops.const(self._data_density == 0, weight))
        (pilots,) = self._noise.whiten(noise, channel.response * frame.known[:, None])
        product = ops.conj(pilots) * (r[:, :, None] + pilots)
        return ops.sum(ops.scale(product, weight[:, None]), (1, 4))

    def estimate_missed_paths(
        self, frame: NormalizedFrame, noise: NoiseState, channel: ChannelState
    ) -> Tensor:
        """The power of paths that the channel lacks, beyond chance, at each delay: [B, M]."""
        rows = self._pilot_rows
        r, weight = (ops.take(x, rows, 2) for x in self._compute_residual(frame, noise, channel))
        known, count = ops.take(frame.known, rows, 2)[:, None], r.shape[1]
        taps = ops.ifft(ops.scale(r, weight)[:, :, None] * ops.conj(known))
        energy = ops.mean(ops.abs2(known) * weight[:, None], 4, True)
        if self._grid.pilot:  # it stands out of the data only at its Doppler shift
            power = ops.abs2(ops.fft(ops.permute_dims(taps, [0, 1, 2, 4, 3])))
            energy = ops.sum(energy, 3, True)
        else:
            power, count = ops.sum(ops.abs2(taps), 3)[..., None], count * len(rows)
        power = ops.mean(ops.sum(power, 2), 1) / (ops.sum(energy**2, (2, 3)) + 1e-12)
        chance = float(gammainccinv(count, 1e-3 / (power.shape[1] * power.shape[2])) / count)
        return ops.max(power, 2) - chance * ops.mean(power, (1, 2))[:, None]

    def _fit(self, frame: NormalizedFrame, state: Estimates, spatial: bool) -> Estimates:
        noise, channel, active_mask = state
        r, weight = self._compute_residual(frame, noise, channel)
        expansion = self._expand_likelihood(frame, noise, r, weight)
        total = ops.sum(expansion.information, (3, 4), True) + 1e-12
        thermal = ops.sum(expansion.information * (weight * noise.variance)[:, None], (3, 4), True)
        fit = self._model.fit_pilots(channel.fit, expansion, ops.maximum(1 - thermal / total, 0.0))
        channel = channel._replace(fit=fit, response=self._model.synthesize_terms(fit.gains)[0])
        if not self._noise.has_clean_pilots:
            return Estimates(noise, channel, active_mask)
        r, weight = self._compute_residual(frame, noise, channel)
        residual = Residual(r, weight, compute_leverage(frame, channel, weight, False))
        new = self._noise.update(noise, residual, spatial)
        return Estimates(
            new, self._channel.rescale_antennas(channel, new.gain / noise.gain), active_mask
        )

    def _fit_power(self, frame: NormalizedFrame, old: Estimates) -> Estimates:
        """A fit under any Doppler shift. Another follows while the prior's power falls."""
        new = self._fit(frame, old, False)
        fall = 1 - _get_power(new) / _get_power(old)
        return new._replace(active_mask=fall - self._tuning.pilot_fit_tolerance)

    def _refit(self, frame: NormalizedFrame, old: Estimates) -> Estimates:
        """A fit. Another follows while a power jumps, or the error after combining changes."""

        def get_powers(state: Estimates) -> Tensor:
            streams = ops.sum(state.channel.fit.prior.profile, 3)[:, 0]
            return ops.concat([ops.mean(state.noise.components.band, (2, 3)), streams], 1)

        new = self._fit(frame, old, True)
        if not self._noise.has_clean_pilots:
            return new
        jump = ops.max(abs(ops.log(get_powers(new) / get_powers(old))), 1) - math.log(4)
        before, after = (ops.mean(s.channel.fit.error.variance, (3, 4))[:, 0] for s in (old, new))
        noise = ops.mean(new.noise.components.band, (2, 3)) / frame.y.shape[1]
        change = (
            ops.max(abs(before - after) / (after + noise), 1) - self._tuning.pilot_fit_tolerance
        )
        return new._replace(active_mask=ops.maximum(jump, change))

    def _guess_spectrum(
        self, frame: NormalizedFrame, noise: NoiseState, channel: ChannelState
    ) -> ChannelState:
        """A zero channel, with the Doppler spectrum that the pilots and their ICI suggest."""
        r, weight = self._compute_residual(frame, noise, channel)
        cues = None if self._grid.pilot else self._compute_cues(frame, noise, channel, r, weight)
        expansion = self._expand_likelihood(frame, noise, r, weight)
        fit = self._model.guess_spectrum(channel.fit, channel.response, expansion, cues)
        return channel._replace(fit=fit, response=ops.zeros_like(channel.response))

    def _compute_cues(
        self,
        frame: NormalizedFrame,
        noise: NoiseState,
        channel: ChannelState,
        r: Tensor,
        weight: Tensor,
    ) -> DopplerCues:
        frames = channel.response * frame.known[:, None], r, weight
        on_pilots = (ops.take(x, self._pilot_rows, len(x.shape) - 2) for x in frames)
        slope = self._basis.windows[min(self._basis.num_terms - 1, 1)]
        shift, variance = estimate_shift_from_ici(self._grid, slope, *on_pilots)
        if not self._model.supports.has_one_instant:
            return DopplerCues(shift, variance, 0 * shift)
        y = ops.scale(frame.y, noise.gain * ops.const(noise.components.spur <= 0, weight))
        y = y[:, :: -(-y.shape[1] // MAX_RANK)]  # a few antennas suffice
        scatter = self._noise.cells.pool(y[:, :, None] * ops.conj(y)[:, None])
        scatter = ops.reshape(scatter, [-1, y.shape[1] ** 2, *scatter.shape[3:]])
        width = estimate_min_width(scatter, CELL_WIDTH, self._data_rows, self._tuning.significance)
        return DopplerCues(shift, variance, width)

    def _compute_ici_power(self, frame: NormalizedFrame, channel: ChannelState) -> Tensor:
        """[B, 1, 1, 1]."""
        share = ops.sum(self._model.compute_ici_power(channel.fit.prior), 1)
        return share[:, None, None, None] / frame.data_share

    def _compute_residual(
        self, frame: NormalizedFrame, noise: NoiseState, channel: ChannelState
    ) -> tuple[Tensor, Tensor]:
        """The whitened frame less its pilots, and one over the power of that."""
        pilots = ops.sum(channel.response * frame.known[:, None], 2)
        (r,) = self._noise.whiten(noise, ops.scale(frame.y, noise.gain) - pilots)
        signal = ops.maximum(1 - ops.mean(noise.components.band, 3, True) * frame.data_share, 0.0)
        unknown = ops.const(self._data_density, r)
        if self._grid.pilot:
            unknown = unknown + self._compute_ici_power(frame, channel)
        isi = self._model.compute_isi_power(channel.fit.prior) / frame.data_share
        return r, 1 / (noise.variance + isi + signal * unknown)

    def _expand_likelihood(
        self, frame: NormalizedFrame, noise: NoiseState, r: Tensor, weight: Tensor
    ) -> LikelihoodExpansion:
        return expand_pilot_likelihood(self._noise.whiten(noise, r)[0], frame.known, weight)


def _get_power(state: Estimates) -> Tensor:
    """That of all streams under the prior: [B]."""
    return ops.sum(state.channel.fit.prior.profile, (1, 2, 3))
