"""The step on the constellation, for each waveform. docs/waveforms.md gives the equations.

The Gaussian posterior is always that of the resource elements. Where the data are spread, the
constellation lies behind a unitary transform, and all symbols of a block share one variance.
"""

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.constellation import Alphabet
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.spreading import Spreading
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization import propagation
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import Posterior
from sionna_ddsp.equalization.propagation import GaussianPrior, Symbols

Prior = list[Tensor] | Tensor | None


class SymbolDenoiser:
    """For OFDM, where each resource element holds one symbol of so many `bits`."""

    def __init__(self, bits: int, tuning: Tuning) -> None:
        self._bits, self.tuning = bits, tuning

    def initialize_prior(
        self, alphabet: Alphabet, prior: Prior, gain: Tensor, desired_mask: Tensor
    ) -> GaussianPrior:
        """The resource elements' priors before the first iteration."""
        return propagation.initialize_prior(alphabet, prior, gain, desired_mask, self.tuning)

    def despread(
        self, symbol_prior: GaussianPrior, observation: Observation, posterior: Posterior
    ) -> Posterior:
        """`posterior`, with the `z` and the `precision` of the data symbols."""
        return posterior

    def calibrate_precision(
        self, despread: Posterior, alphabet: Alphabet, desired_mask: Tensor
    ) -> Tensor:
        """The precision of what `despread` gave, less where it does not fit the constellation."""
        return propagation.calibrate_precision(
            despread, alphabet, desired_mask, self.tuning.misfit_half_width
        )

    def propagate(
        self,
        symbol_prior: GaussianPrior,
        observation: Observation,
        despread: Posterior,
        e: Tensor,
        alphabet: Alphabet,
        desired_mask: Tensor,
        prior: Prior = None,
    ) -> Symbols:
        """The data symbols on the constellation, and the resource elements' next priors."""
        return propagation.propagate(
            symbol_prior, despread, e, alphabet, desired_mask, prior, self.tuning
        )

    def map_to_elements(self, posterior: Posterior, symbols: Symbols) -> Symbols:
        """Those `symbols` as moments of each resource element, for the channel's estimate."""
        return symbols

    def lower_precision(self, symbols: Symbols, precision: Tensor) -> Symbols:
        """`symbols` with a lower `precision`, which was judged for each resource element."""
        return symbols._replace(precision=precision)

    def limit_precision(self, symbols: Symbols, first: Symbols) -> Symbols:
        """`symbols`, with no more precision than a `first`, linear iteration allows.

        Wrong decisions along a weak mode of the channel would confirm each other.
        """
        gap = 6 / (2**self._bits - 1)  # the squared distance of neighbours in a QAM
        disagreement = (ops.abs2(first.mean - symbols.mean) + first.variance) / gap
        max_llr = -ops.log(self.tuning.lock_probability * ops.minimum(disagreement, 1.0) + 1e-30)
        # The LLR against the next point, as the variance shows it. That ends near 60.
        e, llr = symbols.precision, ops.maximum(-ops.log(symbols.variance / gap + 1e-26), 1.0)
        return symbols._replace(precision=ops.minimum(e, ops.minimum(e, 60 / gap) * max_llr / llr))


class SpreadSymbolDenoiser(SymbolDenoiser):
    """For DFT-s-OFDM and OTFS: vector approximate message passing."""

    def __init__(self, grid: DDGrid, spreading: Spreading, bits: int, tuning: Tuning) -> None:
        super().__init__(bits, tuning)
        self._spreading = spreading
        self._isi_columns = _find_isi_columns(grid) if grid.has_late_paths else None

    def initialize_prior(
        self, alphabet: Alphabet, prior: Prior, gain: Tensor, desired_mask: Tensor
    ) -> GaussianPrior:
        shared = self._spreading.mean(gain) + ops.zeros_like(gain)
        mean, variance, _ = super().initialize_prior(alphabet, prior, shared, desired_mask)
        mean = self._spreading.spread(mean)
        return GaussianPrior(
            mean, desired_mask * self._spreading.mean(variance) + (1 - desired_mask), mean
        )

    def despread(
        self, symbol_prior: GaussianPrior, observation: Observation, posterior: Posterior
    ) -> Posterior:
        r = 1 / (1 + posterior.precision * symbol_prior.variance)
        weight = r * posterior.precision
        total = self._spreading.mean(weight)
        z = symbol_prior.mean + ops.scale(posterior.z - symbol_prior.mean, weight / total)
        noise = self._spreading.mean(r) / total
        if self._isi_columns is not None:
            # A late path brings the symbol before in place of its own, which looks just as valid.
            taper, isi_mask = (ops.const(v, noise) for v in self._isi_columns)
            profile = ops.mean(ops.abs2(ops.ifft(ops.scale(observation.terms[0], taper))), (1, 3))
            share = ops.matmul(profile, isi_mask) / (ops.sum(profile, -1, keepdims=True) + 1e-18)
            noise = noise + 2 * share[:, :, None] ** 2
        precision = 1 / noise + ops.zeros_like(r)
        return posterior._replace(z=self._spreading.despread(z), precision=precision)

    def calibrate_precision(
        self, despread: Posterior, alphabet: Alphabet, desired_mask: Tensor
    ) -> Tensor:
        e = super().calibrate_precision(despread, alphabet, desired_mask)
        if self._isi_columns is None:
            return e
        # Late paths strike the same delays in every OFDM symbol.
        misfit = ops.sum(desired_mask * alphabet.distance(despread.z), -2, keepdims=True)
        return 1 / ops.maximum(1 / e, misfit / self._spreading.num_rows)

    def propagate(
        self,
        symbol_prior: GaussianPrior,
        observation: Observation,
        despread: Posterior,
        e: Tensor,
        alphabet: Alphabet,
        desired_mask: Tensor,
        prior: Prior = None,
    ) -> Symbols:
        symbols = Symbols(
            despread.z,
            e,
            *propagation.compute_moments(alphabet, despread.z, e, prior),
            symbol_prior,
        )
        u = self._spreading.mean(symbols.variance * e)
        variance_inflation = self.tuning.block_inflation * ops.sqrt(
            u / self._spreading.block_size + 1e-12
        )
        variance_inflation = (
            variance_inflation
            + self.tuning.stream_inflation * u * self._compute_stream_correlation(observation)
        )
        new = self._compute_extrinsic(symbols, self.tuning.min_variance, variance_inflation)
        damped = propagation.damp(symbol_prior, *new, self.tuning.damping * desired_mask)
        return symbols._replace(symbol_prior=GaussianPrior(*damped, despread.mean))

    def map_to_elements(self, posterior: Posterior, symbols: Symbols) -> Symbols:
        # Not the next prior: its damping and inflation would understate the data's information.
        prior, variance = self._compute_extrinsic(symbols, self.tuning.min_pilot_variance, 0.0)
        r = 1 / (1 + posterior.precision * variance)
        mean = posterior.z + ops.scale(prior - posterior.z, r)
        return Symbols(posterior.z, posterior.precision, mean, r * variance, symbols.symbol_prior)

    def lower_precision(self, symbols: Symbols, precision: Tensor) -> Symbols:
        factor = self._spreading.mean(symbols.precision / precision)
        return symbols._replace(precision=symbols.precision / factor)

    def _compute_extrinsic(
        self, symbols: Symbols, min_variance_share: float, variance_inflation: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean and the variance that the constellation alone gives the resource elements."""
        e = 1 / self._spreading.mean(1 / symbols.precision)
        v = self._spreading.mean(symbols.variance * symbols.precision) / e
        mean, variance = propagation.compute_extrinsic(
            symbols.z, e, symbols.mean, v, min_variance_share, variance_inflation, self.tuning
        )
        return self._spreading.spread(mean), variance

    def _compute_stream_correlation(self, observation: Observation) -> Tensor | float:
        """Σ |correlation|² of a stream's channel with each other one's, over a block."""
        h = observation.terms[0]
        if h.shape[2] == 1:
            return 0.0
        gram = blocks.product(blocks.adjoint(ops.scale(h, observation.weight[:, :, None])), h)
        real, imag = (self._spreading.mean(part(gram)) for part in (ops.real, ops.imag))
        power = blocks.diagonal(real) + 1e-9
        real, imag = (v / ops.sqrt(power[:, None] * power[:, :, None]) for v in (real, imag))
        return ops.maximum(ops.sum(real**2 + imag**2, 2) - 1, 0.0)


def make_denoiser(grid: DDGrid, bits: int, tuning: Tuning) -> SymbolDenoiser:
    """Those of the grid's waveform."""
    spreading = grid.layout.spreading
    return (
        SpreadSymbolDenoiser(grid, spreading, bits, tuning)
        if spreading
        else SymbolDenoiser(bits, tuning)
    )


def _find_isi_columns(grid: DDGrid) -> tuple[np.ndarray, np.ndarray]:
    """A taper for the delay profile, [M], and which columns of data each delay misses, [M, M].

    A path of d samples misses what was sent between d and a prefix before the end of a symbol.
    """
    size, effective = grid.fft_size, grid.layout.effective
    taper, before_end = np.zeros(size), np.zeros(size)
    taper[effective[0] : effective[-1] + 1] = np.hanning(np.ptp(effective) + 3)[1:-1]
    before_end[effective] = size * (1 - np.arange(len(effective)) / len(effective))
    delay = np.arange(size)[:, None]
    late = (delay - grid.l_min > grid.cp_length) & (delay < grid.max_delay / grid.delay_bin + 2)
    return taper, late & (before_end > grid.cp_length - 1) & (before_end < delay - grid.l_min + 1)
