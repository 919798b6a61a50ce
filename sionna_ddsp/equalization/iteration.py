"""One iteration of expectation propagation, which `ICIDetector` and `IterativeReceiver` share."""

from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.constellation import Alphabet
from sionna_ddsp.equalization.denoiser import Prior, SymbolDenoiser
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import Posterior, compute_posterior
from sionna_ddsp.equalization.propagation import GaussianPrior, Symbols


class EqualizerOutput(NamedTuple):
    """The result of the linear step.

    Attributes:
        posterior: The Gaussian posterior of the resource elements.
        despread: The same, with the `z` and the `precision` of the data symbols.
        precision: That precision, lowered where the symbols do not fit the constellation.
    """

    posterior: Posterior
    despread: Posterior
    precision: Tensor


class DetectionResult(NamedTuple):
    """What an iteration hands to the estimators of channel and noise.

    Attributes:
        h: The response on which it ran, [B, A, S, N, M].
        weight: One over the noise that it assumed, [B, 1, N, M].
        posterior: The Gaussian posterior of the resource elements.
        symbols: Their moments on the constellation.
        columns: What a unit change of each symbol leaves in y once the other streams have adjusted
            to it, [B, A, S, N, M].
        column_gain: The inner product of that with the symbol's response, [B, S, N, M].
        retained_share: The share of that which the neighbouring subcarriers leave, likewise.
    """

    h: Tensor
    weight: Tensor
    posterior: Posterior
    symbols: Symbols
    columns: Tensor
    column_gain: Tensor
    retained_share: Tensor

    @classmethod
    def build(
        cls, observation: Observation, posterior: Posterior, symbols: Symbols
    ) -> "DetectionResult":
        h, weight = observation.terms[0], observation.weight
        columns = blocks.product(h, blocks.adjoint(posterior.regression))
        gain = ops.maximum(ops.sum(ops.real(ops.conj(h) * columns), 1), 1e-15)
        retained_share = ops.minimum(posterior.precision / (weight * gain), 1.0)
        return cls(h, weight, posterior, symbols, columns, gain, retained_share)


class DetectorIteration(NamedTuple):
    """An iteration on one observation: `equalize`, then `denoise`. A decoder may run in between.

    Attributes:
        denoiser: That of the waveform.
        alphabet: The constellation.
        observation: The frame and its channel.
        gram_band: Its `compute_gram_band`.
        desired_mask: One on the data of the receiver's own streams, [B or 1, S, N, M].
        known: Pilots that are still in the frame, [1, S, N, M], if any.
    """

    denoiser: SymbolDenoiser
    alphabet: Alphabet
    observation: Observation
    gram_band: list[Tensor]
    desired_mask: Tensor
    known: Tensor | None = None

    def equalize(
        self, symbol_prior: GaussianPrior, solver_limits: tuple[int, float]
    ) -> EqualizerOutput:
        """The linear step. `solver_limits` are as for `compute_posterior`."""
        (mean, variance, guess), known = symbol_prior, self.known
        if known is not None:  # as part of the prior's mean, pilots cost no transform to cancel
            mean, guess = mean + known, guess + known
        limits = solver_limits, self.denoiser.tuning.min_precision_share
        posterior = compute_posterior(
            self.observation, self.gram_band, mean, variance, guess, *limits
        )
        if known is not None:
            posterior = posterior._replace(mean=posterior.mean - known, z=posterior.z - known)
        despread = self.denoiser.despread(symbol_prior, self.observation, posterior)
        precision = self.denoiser.calibrate_precision(despread, self.alphabet, self.desired_mask)
        return EqualizerOutput(posterior, despread, precision)

    def denoise(
        self, symbol_prior: GaussianPrior, output: EqualizerOutput, prior: Prior = None
    ) -> Symbols:
        """The step on the constellation, with any `prior` on the bits or the points."""
        inputs = symbol_prior, self.observation, output.despread, output.precision
        return self.denoiser.propagate(*inputs, self.alphabet, self.desired_mask, prior)
