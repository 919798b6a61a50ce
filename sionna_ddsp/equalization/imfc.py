"""The paper's equalizer: iterative matched filtering and combining."""

from typing import Any

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core import blocks
from sionna_ddsp.core.basis import Quadrature
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.operator import add_up
from sionna_ddsp.equalization.equalizer import Equalizer, Estimate
from sionna_ddsp.equalization.observation import Observation, ici_power
from sionna_ddsp.layer import check_count, serializable

SAFE_STEP = 1.7  # over a bound on the largest eigenvalue; convergence needs less than two


@serializable
class IMFCEqualizer(Equalizer):
    r"""Undoes ICI by Landweber's iteration on the channel operator (the paper's Algorithm 2).

    $$\hat X \leftarrow \hat X + \eta \left( H^H (Y - H(\hat X)) - N_0 \hat X \right)$$

    The last term leads it to the MMSE solution; the paper has none.

    Args:
        grid: The frame and its pilot.
        num_iter: The number of steps.
        step_size: η, for a channel of unit power. By default each symbol gets one that is safe for
            its own channel; with `as_published`, 0.3. A fixed one diverges where ‖H‖² > 2/η.
        trainable_steps: Give each step a factor on η, as the weight `step_factors`.
        as_published: Follow the paper: equalize data and pilot together with a fixed η and without
            the last term, and leave the bias in.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    options = ("num_iter", "step_size", "trainable_steps", "as_published")

    def __init__(
        self,
        grid: DDGrid,
        *,
        num_iter: int = 12,
        step_size: float | None = None,
        trainable_steps: bool = False,
        as_published: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(grid, as_published=as_published, **kwargs)
        if step_size is not None and not 0 < step_size < 2:
            raise ValueError(
                f"step_size={step_size} cannot converge: it must lie between 0 and 2/‖H‖². "
                "Try 0.3, or leave it out."
            )
        self.num_iter, self.step_size = check_count("num_iter", num_iter), step_size
        self.trainable_steps = bool(trainable_steps)
        if trainable_steps:
            self.step_factors = self.add_weight(
                shape=(self.num_iter,), initializer="ones", name="step_factors", autocast=False
            )

    def _solve(self, seen: Observation) -> Estimate:
        prior, eta = float(not self.as_published), None
        if self.step_size is not None or self.as_published:
            weight = ops.mean(ops.sum(seen.weight, 1, keepdims=True), (2, 3), keepdims=True)
            eta = (self.step_size or 0.3) / (weight + prior)
        factors = self.step_factors.value if self.trainable_steps else np.ones(self.num_iter)
        return landweber(seen, self._basis.quadrature, prior, eta, ops.const(factors, seen.y))


def landweber(
    seen: Observation, instants: Quadrature, prior: float, eta: Tensor | None, factors: Tensor
) -> Estimate:
    """A step for each of the `factors` on η, towards (G + `prior`)⁻¹·H^H W y.

    `eta` is that of the whitened channel, [B, 1, 1, 1]; without it, each symbol gets a safe one.
    """
    gram, matched = _local_gram(seen, instants), seen.matched(seen.y)
    eta = _safe_step(seen, gram) if eta is None else eta
    on_data = eta * seen.active

    def step(i: int, x: Tensor) -> Tensor:
        slope = matched - seen.matched(seen.channel(x))
        return x + ops.scale(slope - x if prior else slope, factors[i + 1] * on_data)

    x = ops.loop(factors.shape[0] - 1, step, ops.scale(matched, factors[0] * on_data))

    # x = f(G)·matched, for a polynomial f, which the same steps on the local G reveal.
    def local_step(i: int, f: Tensor) -> Tensor:
        return f + ops.scale(eye - blocks.product(pull, f), factors[i] * eta[:, None])

    eye = blocks.identity(gram)
    pull = gram + prior * eye
    return Estimate(x, *_quality(ops.loop(factors.shape[0], local_step, 0 * gram), gram, instants))


def _local_gram(seen: Observation, instants: Quadrature) -> Tensor:
    """G of each resource element, at a few `instants` of its symbol: [Q, B, S, S, N, M]."""
    terms = ops.unstack(ops.scale(seen.whitened_terms(), seen.active[:, None]))
    values = instants.values.tolist()
    local = ops.stack([sum(v * g for v, g in zip(at, terms, strict=True)) for at in values])
    gram = blocks.product(blocks.adjoint(local), local)
    return ops.real(gram) if gram.shape[-3] == 1 else gram


def _quality(f: Tensor, gram: Tensor, instants: Quadrature) -> tuple[Tensor, Tensor]:
    """The gain and the error variance of the filter `f`.

    The channel changes slowly over both the symbol and the subcarriers, so the diagonal of a
    function of G is close to its mean over the instants.
    """
    weights = ops.const(instants.weights[:, None, None, None, None], f)
    passed = blocks.product(f, gram)
    gain = add_up(weights * blocks.diagonal(passed))
    leaked = passed - ops.scale(blocks.identity(gram), gain[:, None])
    power = blocks.diagonal_of_product(leaked, leaked) + blocks.diagonal_of_product(passed, f)
    return gain, add_up(weights * power)


def _safe_step(seen: Observation, gram: Tensor) -> Tensor:
    """η for each symbol: [B, 1, N, 1]."""
    # The Frobenius norm bounds the largest eigenvalue.
    peak = ops.max(ops.sum(ops.sum(ops.abs2(gram), -3), -3), (0, -1))
    # ICI may reach a sample that weighs far more than those of its own resource element.
    weight = ops.max(seen.weight, -1, keepdims=True)
    leak = ops.max(ops.sum(weight * ici_power(seen.terms), 1), -1)
    return SAFE_STEP / ((ops.sqrt(peak + 1e-12) + leak)[:, None, :, None] + 1)
