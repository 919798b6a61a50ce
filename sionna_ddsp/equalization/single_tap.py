"""The equalizer that ignores ICI."""

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.operator import ChannelOperator, path_terms
from sionna_ddsp.core.paths import Paths
from sionna_ddsp.equalization.equalizer import Equalizer, Estimate
from sionna_ddsp.equalization.observation import Observation, ici_power
from sionna_ddsp.layer import serializable


@serializable
class SingleTapEqualizer(Equalizer):
    r"""MMSE on each resource element alone, with the ICI counted as noise.

    $$\hat X = H_{tf}^* \odot Y / (|H_{tf}|^2 + N_0)$$

    Args:
        grid: The frame and its pilot.
        as_published: Follow the paper: equalize data and pilot together, take `Paths` at each
            symbol's start, count no ICI, and leave the bias in.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    def _model(self, h_hat: Tensor | Paths, error: Tensor) -> tuple[ChannelOperator, Tensor]:
        if not self.as_published:
            return super()._model(h_hat, error)
        terms = path_terms(self.grid, h_hat, None) if isinstance(h_hat, Paths) else h_hat[None]
        return ChannelOperator(terms[0]), terms

    def _solve(self, seen: Observation) -> Estimate:
        weight = 1 / (1 / seen.weight + ici_power(seen.terms))
        h = ops.scale(seen.terms[0], seen.active[:, None])
        matched = blocks.adjoint(ops.scale(h, weight[:, :, None]))
        gram = blocks.product(matched, h)
        covariance = blocks.inverse(gram + blocks.identity(gram))
        precision = blocks.diagonal_of_product(covariance, gram) / blocks.diagonal(covariance)
        return Estimate.of_mmse(blocks.apply(covariance, blocks.apply(matched, seen.y)), precision)
