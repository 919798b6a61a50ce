"""A Gaussian channel whose Doppler spectrum, delay profile and spatial covariance are learnt.

h = C g B^T, where the gains g[k, l] of Doppler node k and delay node l have the covariance
q[k]·p[l]·R across the antennas. The tiles share q, p and R, and the antennas must have equal noise.
docs/model.md gives the equations.
"""

from typing import NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.channel.beams import Beams, compute_scatter, update_covariance
from sionna_ddsp.receiver.channel.delays import make_delay_nodes
from sionna_ddsp.receiver.channel.doppler import DopplerSupports
from sionna_ddsp.receiver.channel.doppler_cues import DopplerCues
from sionna_ddsp.receiver.channel.modes import Axis, Modes, update_powers
from sionna_ddsp.receiver.channel.neighbourhood import Neighbourhood, compute_weights
from sionna_ddsp.receiver.channel.newton import (
    KroneckerModes,
    LikelihoodExpansion,
    PosteriorError,
    compute_posterior_error,
    take_newton_step,
)
from sionna_ddsp.receiver.channel.tiles import Tiles

_MAX_POWER = 1.2  # of a stream, over all that the antennas received


class ChannelPrior(NamedTuple):
    """The three factors, and the guess to which the spectrum is shrunk.

    Attributes:
        spectrum: q, which adds up to one, [B, 1, S, Dopplers].
        profile: p, [B, 1, S, delays].
        covariance: R, with a mean diagonal of about one, [B, S, A, A].
        spectrum_guess: q̄, from the pilots alone.
    """

    spectrum: Tensor
    profile: Tensor
    covariance: Tensor
    spectrum_guess: Tensor


class ChannelFit(NamedTuple):
    """The channel's posterior, and its prior for the next step.

    Attributes:
        gains: The mean of g, [B · tiles, A, S, Dopplers, delays].
        error: That of the response. Its neighbourhood lies on tiles, and the rest on frames.
        prior: As learnt so far.
    """

    gains: Tensor
    error: PosteriorError
    prior: ChannelPrior


class KroneckerChannel:
    """Fits the channel of frames whose antennas have unit mean power."""

    def __init__(self, basis: SymbolBasis, tuning: Tuning) -> None:
        grid, layout = basis.grid, basis.grid.layout
        self.tiles, self._tuning = Tiles(grid), tuning
        symbol_count, size = self.tiles.shape
        self.supports = DopplerSupports(grid, self.tiles, tuning)
        dopplers = self.supports.nodes / grid.symbol_period
        self.time = Axis(grid.symbol_starts[:symbol_count], dopplers)
        delays, self.profile_guess = make_delay_nodes(grid, size, tuning)
        self.frequency = Axis(-grid.frequencies[:size], delays)
        projections = basis.projections(self.time.nodes)
        self._terms = (projections / projections[0])[:, None] * self.time.tones  # [K, N, Dopplers]
        self._slopes = self._terms[1] if len(self._terms) > 1 else 0 * self._terms[0]
        self._ici_shares = (abs(projections[1:] / projections[0]) ** 2).T
        self._isi_shares = grid.late_power(np.minimum(self.frequency.nodes, grid.max_delay))
        self._pilot_power = abs(layout.embedded_pilots) ** 2
        self.pilots_overlap = bool((np.count_nonzero(self._pilot_power, 0) > 1).any())
        has_pilot = (layout.embedded_pilots + grid.pilot_symbols).any(0)
        self._pilot_rows = np.flatnonzero(self.tiles.split(has_pilot[None]).any((0, 2)))
        # About two groups of subcarriers to the channel's shortest ripple.
        group_count = -(-size // max(size // len(self.frequency.nodes), 1))
        width = -(-size // group_count)
        self._centres = np.minimum(np.arange(group_count) * width + width // 2, size - 1)

    def initialize(self, like: Tensor) -> ChannelFit:
        """A zero channel under the uninformed prior, for frames `like` [B, A, S, N, M]."""
        zero, repeat = ops.zeros_like(like[..., :1, :1]), self.tiles.repeat
        shared, variance = ops.real(zero[:, :1]), ops.zeros_like(ops.real(like[:, :1]))
        q, p = self.supports.wide_spectrum + 1e-6, self.profile_guess / like.shape[2]
        gains = repeat(zero) + ops.const(np.zeros((len(q), len(p)), complex), like)
        q, p = (shared[..., 0] + ops.const(x, like) for x in (q, p))
        eye = zero[:, 0] + ops.const(np.eye(like.shape[1], dtype=complex), like)
        sizes = self.tiles.shape[0], len(self._centres)
        weights = (repeat(shared) + ops.const(np.ones((n, n)), like) for n in sizes)
        error = PosteriorError(variance, variance, Neighbourhood(*weights), shared + 1)
        return ChannelFit(gains, error, ChannelPrior(q, p, eye, q))

    def synthesize_terms(self, gains: Tensor, start: int = 0, stop: int = 1) -> Tensor:
        """The channel's polynomial terms from `start` to before `stop`: [K, B, A, S, N, M]."""
        rows, columns = (ops.const(x, gains) for x in (self._terms, self.frequency.tones))
        half = ops.matmul(rows[start:stop, None, None, None], gains)
        terms = ops.matmul(half, columns, transpose_b=True)
        if self.tiles.count == 1:
            return terms
        return ops.stack([self.tiles.join(term) for term in ops.unstack(terms)])

    def compute_isi_power(self, prior: ChannelPrior) -> Tensor:
        """What the paths beyond the prefix add to the noise: [B, 1, 1, 1]."""
        return ops.sum(prior.profile * ops.const(self._isi_shares, prior.profile), (2, 3), True)

    def compute_ici_power(self, prior: ChannelPrior) -> Tensor:
        """Each ICI term's share of the channel's power: [B, K - 1]."""
        power = ops.sum(prior.profile, -1, True)
        spectrum = ops.sum(prior.spectrum * power / ops.sum(power, 2, True), 2)[:, 0]
        return ops.matmul(spectrum, ops.const(self._ici_shares, spectrum))

    def fit_pilots(
        self, fit: ChannelFit, expansion: LikelihoodExpansion, self_noise: Tensor | float = 0.0
    ) -> ChannelFit:
        """The posterior given the pilots alone, whose `expansion` is exact, and a new prior.

        `self_noise` [B, 1, S, 1, 1] is the share of the noise that has passed the channel, as the
        data on a superimposed pilot have. It lies in the channel's own beams.
        """
        limits, rows = self._tuning.pilot_solver, self._pilot_rows
        return self._update(fit, expansion, limits, rows, self_noise=self_noise)[0]

    def fit_data(
        self, fit: ChannelFit, expansion: LikelihoodExpansion, phasor: Tensor, decided: Tensor
    ) -> tuple[ChannelFit, KroneckerModes]:
        """A bounded Newton step and a new prior; and the modes that were used.

        Args:
            fit: Where the log-likelihood was expanded.
            expansion: That expansion, which holds about as far as the error of `fit` reaches.
            phasor: A common phase on the response, [B, 1, S, N, 1], or `None`.
            decided: How far each stream's data are, from zero to one, [B, 1, S, 1, 1]. Undecided
                streams can pass noise off as a channel, so the guesses then weigh more.
        """
        error = ops.mean(self.tiles.split(fit.error.variance), (3, 4), True)
        power = ops.sum(self.tiles.repeat(fit.prior.profile), -1, True)[..., None]
        # A weak stream would otherwise follow a strong one's errors.
        others = 1 - power / (ops.sum(power, 2, True) + 1e-30)
        limit = self._tuning.weak_trust_radius * power / (others**2 + 1e-6)
        radius = ops.minimum(self._tuning.trust_radius * error, limit) + 1e-15
        options = {"phasor": phasor, "trust_radius": radius, "guess_weight": 1 / (decided + 0.01)}
        return self._update(fit, expansion, self._tuning.data_solver, None, **options)

    def compute_coherence(self, modes: KroneckerModes) -> Neighbourhood:
        """The resource elements whose responses are correlated."""
        _, time, frequency = modes
        shapes = ops.take(frequency.shapes, self._centres, -2)
        return Neighbourhood(
            compute_weights(time.shapes, ops.ones_like(time.values)),
            compute_weights(shapes, ops.ones_like(frequency.values)),
        )

    def guess_spectrum(
        self,
        fit: ChannelFit,
        response: Tensor,
        expansion: LikelihoodExpansion,
        cues: DopplerCues | None,
    ) -> ChannelFit:
        """`fit` without gains, and with q and q̄ from the pilots' `expansion` at its `response`.

        Pilots on a few symbols show two Dopplers nearly alike. Decisions that are made before the
        pilots have chosen between them can lock on to the wrong one.
        """
        tiles, information = self.tiles, self.tiles.split(expansion.information)
        total, by_subcarrier = _sum_tile(information)[..., 0], ops.sum(information, -2)
        modes = self.frequency.compute_modes(tiles.repeat(fit.prior.profile), by_subcarrier / total)
        # Each stream's matched filter, with the others cancelled: [tiles, A, S, N, delay modes].
        by_symbol = ops.const(self.supports.pilot_shares[..., None], total)
        own_part = ops.scale(tiles.split(response), by_subcarrier[..., None, :] * by_symbol)
        matched = ops.matmul(tiles.split(expansion.score) + own_part, ops.conj(modes.shapes))
        guess = _normalize(self.supports.estimate_spectrum(matched, modes.values * total, cues))
        prior = fit.prior._replace(spectrum=guess, spectrum_guess=guess)
        return fit._replace(gains=ops.zeros_like(fit.gains), prior=prior)

    def _update(
        self,
        fit: ChannelFit,
        expansion: LikelihoodExpansion,
        solver_limits: tuple[int, float],
        rows: np.ndarray | None,
        *,
        self_noise: Tensor | float = 0.0,
        phasor: Tensor | None = None,
        trust_radius: Tensor | None = None,
        guess_weight: Tensor | float = 1.0,
    ) -> tuple[ChannelFit, KroneckerModes]:
        """A Newton step on the symbols `rows` of each tile, or on all; then MacKay's updates."""
        tiles, prior = self.tiles, fit.prior
        q, p = tiles.repeat(prior.spectrum), tiles.repeat(prior.profile)
        information = tiles.split(self._discount_crosstalk(expansion.information, fit))
        total = _sum_tile(information)
        beams = Beams.from_covariance(prior.covariance)
        # More noise in a beam acts on the estimate as less power does.
        noise_ratio = 1 + self_noise * (beams.powers - 1)
        tile_beams = Beams(*map(tiles.repeat, (beams.powers / noise_ratio, beams.vectors)))
        noise_ratio = tiles.repeat(noise_ratio)
        time = self.time.compute_modes(q, ops.sum(information, -1))
        if phasor is not None:
            time = time._replace(shapes=time.shapes * tiles.split_rows(phasor))
        frequency = self.frequency.compute_modes(p, ops.sum(information, -2) / total[..., 0])
        modes = KroneckerModes(tile_beams, time, frequency)

        ratio = (_sum_tile(tiles.split(expansion.hessian_diagonal)) / total)[..., 0]
        observed = time._replace(values=time.values * ratio)
        if rows is not None:  # so many symbols observe only as many modes
            observed = Modes(*(x[..., -len(rows) :] for x in observed))
            observed = observed._replace(shapes=ops.take(observed.shapes, rows, -2))

        def select(x: Tensor) -> Tensor:
            return tiles.split(x) if rows is None else ops.take(tiles.split(x), rows, -2)

        curvature = expansion.curvature._make(map(select, expansion.curvature))
        on_tiles = LikelihoodExpansion(select(expansion.score), curvature, None, None)
        white_gains = ops.scale(fit.gains, (q**-0.5)[..., None] * (p**-0.5)[..., None, :])
        step_modes = modes._replace(time=observed)
        theta, gains = take_newton_step(
            white_gains, on_tiles, step_modes, solver_limits, trust_radius
        )
        theta = ops.scale(theta, noise_ratio**-0.5)
        prior = self._learn_prior(prior, beams, theta, step_modes, total, guess_weight)

        power, slopes = ops.sum(p, -1, True)[..., None], ops.const(self._slopes, p)
        variance, ici_variance, neighbourhood, alignment = compute_posterior_error(
            modes, noise_ratio, information, power, slopes, self._centres, tiles.count
        )
        maps = tiles.join(variance), tiles.join(ici_variance), neighbourhood
        error = PosteriorError(*maps, tiles.sum(alignment) / tiles.count)
        return ChannelFit(gains, error, prior), modes

    def _discount_crosstalk(self, information: Tensor, fit: ChannelFit) -> Tensor:
        """Streams whose pilots share resource elements leave their errors in each other's."""
        if not self.pilots_overlap:
            return information
        pilot_power = ops.const(self._pilot_power, information)
        leakage = fit.error.variance * pilot_power
        crosstalk = (ops.sum(leakage, 2, True) - leakage) / (pilot_power + 1e-12)
        return information / (1 + information * crosstalk)

    def _learn_prior(
        self,
        prior: ChannelPrior,
        beams: Beams,
        theta: Tensor,
        modes: KroneckerModes,
        information: Tensor,
        guess_weight: Tensor | float,
    ) -> ChannelPrior:
        """q, p and R by MacKay's rule. `information` is the total of each tile."""
        sum_tiles, snr, (_, time, frequency) = self.tiles.sum, modes.compute_snr(), modes
        gamma, weight = snr / (1 + snr), guess_weight * ops.ones_like(beams.powers[:, :1])
        count = self._tuning.pseudo_count * weight[..., 0]

        def learn(powers: Tensor, guess: Tensor, axis: Modes, x: Tensor, other: int) -> Tensor:
            energy = ops.sum(ops.abs2(x), (1, other))[:, None]
            by_mode = ops.sum(gamma, (1, other))[:, None, :, None]
            determined = ops.sum(ops.abs2(axis.vectors) * by_mode, -1)
            return update_powers(powers, sum_tiles(energy), sum_tiles(determined), guess, count)

        guess = ops.const(self.profile_guess, prior.profile)
        by_doppler = ops.matmul(time.vectors, theta)
        by_delay = ops.matmul(theta, frequency.vectors, transpose_b=True)
        q = learn(prior.spectrum, prior.spectrum_guess, time, by_doppler, 4)
        p = learn(prior.profile, guess, frequency, by_delay, 3)
        # The floor lets a stream that is too weak to show yet come back.
        p = p / ops.maximum(ops.sum(p, -1, True) / _MAX_POWER, 1.0)
        p = ops.maximum(p, guess * (0.1 / (1 + sum_tiles(information)[..., 0] / self.tiles.count)))
        covariance = prior.covariance
        if theta.shape[1] > 1:
            sums = sum_tiles(compute_scatter(theta)), sum_tiles(ops.sum(gamma, (3, 4), True))
            count = theta.shape[1] * weight  # an A×A covariance needs A samples
            covariance = update_covariance(beams, *sums, count)
        return prior._replace(spectrum=_normalize(q), profile=p, covariance=covariance)


def _normalize(q: Tensor) -> Tensor:
    return ops.maximum(q / ops.sum(q, -1, keepdims=True), 1e-8)


def _sum_tile(x: Tensor) -> Tensor:
    return ops.sum(x, (-2, -1), keepdims=True) + 1e-12
