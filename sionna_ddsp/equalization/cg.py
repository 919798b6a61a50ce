"""MMSE by conjugate gradients."""

from typing import Any

from sionna_ddsp.backend import ops
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.equalization.equalizer import Equalizer, Estimate
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.equalization.posterior import compute_gram_band, compute_posterior
from sionna_ddsp.layer import check_count, serializable

_UNDONE = 10.0  # the error's power that is left, over that of the next step


@serializable
class CGEqualizer(Equalizer):
    r"""The MMSE estimate by preconditioned conjugate gradients, with no matrix.

    $$(H^H H + N_0 I)\,\hat x = H^H y$$

    Each step costs as much as one of IMFC.

    Args:
        grid: The frame and its pilot.
        num_iter: The number of steps.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("num_iter",)

    def __init__(self, grid: DDGrid, *, num_iter: int = 8, **kwargs: Any) -> None:
        super().__init__(grid, as_published=False, **kwargs)
        self.num_iter = check_count("num_iter", num_iter)

    def _solve(self, observation: Observation) -> Estimate:
        band = compute_gram_band(self._basis, observation)
        zero = ops.zeros_like(band[0][:, 0])
        solver_limits, least_share = (self.num_iter, 0.0), self._tuning.min_precision_share
        posterior = compute_posterior(
            observation, band, zero, observation.active, zero, solver_limits, least_share
        )
        x, gain, variance = Estimate.of_mmse(posterior.mean, posterior.precision)
        # With too few steps, the error is mostly what they left undone.
        step = ops.abs2(ops.scale(posterior.z, gain * observation.active) - x)
        return Estimate(x, gain, variance + _UNDONE * step)
