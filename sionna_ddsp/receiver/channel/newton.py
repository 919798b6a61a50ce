"""A Newton step on the channel's gains, and the posterior error after it, on each tile."""

from typing import Any, NamedTuple

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.solver import conjugate_gradients
from sionna_ddsp.receiver.channel.beams import Beams, count_direction_unknowns
from sionna_ddsp.receiver.channel.modes import Modes
from sionna_ddsp.receiver.channel.neighbourhood import Neighbourhood, compute_weights, expand_groups


class LikelihoodExpansion(NamedTuple):
    """The log-likelihood of the response h, to second order around the current estimate.

    Attributes:
        score: Its derivative by h*, [B, A, S, N, M].
        curvature: A function from a change of h to the fall of the score, in that shape. It is a
            named tuple of frames.
        hessian_diagonal: The mean diagonal of the curvature, [B, 1, S, N, M].
        information: I, the part of it on which an error variance can rely, [B, 1, S, N, M].
    """

    score: Tensor
    curvature: Any
    hessian_diagonal: Tensor
    information: Tensor


class KroneckerModes(NamedTuple):
    """The modes along antennas, time and frequency. Their amplitudes θ have a white prior."""

    beams: Beams
    time: Modes
    frequency: Modes

    def compute_snr(self) -> Tensor:
        """Each amplitude's prior variance times its information: [B, A, S, modes, modes]."""
        return self.beams.powers * self.time.values[..., None] * self.frequency.values[..., None, :]


class PosteriorError(NamedTuple):
    """The error of the response.

    Attributes:
        variance: ε, its mean over the antennas, [B, 1, S, N, M].
        ici_variance: The same for the first ICI term.
        neighbourhood: The resource elements whose errors are correlated.
        alignment: The error along the channel's own beams, over ε: [B, 1, S, 1, 1].
    """

    variance: Tensor
    ici_variance: Tensor
    neighbourhood: Neighbourhood
    alignment: Tensor


def take_newton_step(
    white_gains: Tensor,
    expansion: LikelihoodExpansion,
    modes: KroneckerModes,
    solver_limits: tuple[int, float],
    trust_radius: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The new amplitudes θ, and the gains that they make.

    Args:
        white_gains: The current gains over √(q·p), [B, A, S, Dopplers, delays].
        expansion: At those gains.
        modes: Their SNR approximates the curvature, and so preconditions the solver.
        solver_limits: The maximum number of steps of conjugate gradients, and their tolerance for
            each antenna and stream, in units of the noise.
        trust_radius: The most mean power by which a stream's response may move, [B, 1, S, 1, 1].
    """
    beams, time, frequency = modes
    root, preconditioner = map(
        ops.to_complex, (ops.sqrt(beams.powers), 1 / (1 + modes.compute_snr()))
    )
    time_adjoint = ops.permute_dims(ops.conj(time.shapes), [0, 1, 2, 4, 3])
    frequency_conjugate = ops.conj(frequency.shapes)

    def synthesize(theta: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        half = ops.matmul(rows, beams.to_antennas(theta * root))
        return ops.matmul(half, columns, transpose_b=True)

    def project(x: Tensor) -> Tensor:
        return (
            beams.from_antennas(ops.matmul(ops.matmul(time_adjoint, x), frequency_conjugate)) * root
        )

    theta = ops.matmul(time.vectors, white_gains, adjoint_a=True)
    theta = beams.from_antennas(ops.matmul(theta, ops.conj(frequency.vectors))) / root
    step, _ = conjugate_gradients(
        lambda x: x + project(expansion.curvature(synthesize(x, time.shapes, frequency.shapes))),
        lambda r: r * preconditioner,
        project(expansion.score) - theta,
        (1, 2, 3, 4),
        solver_limits[0],
        solver_limits[1] * theta.shape[1] * theta.shape[2],
    )
    if trust_radius is not None:
        change = synthesize(step, time.shapes, frequency.shapes)
        size = change.shape[1] * change.shape[3] * change.shape[4]
        power = ops.real_dot(change, change, (1, 3, 4)) / size
        step = ops.scale(step, ops.maximum(power / trust_radius, 1.0) ** -0.5)
    theta = theta + step
    return theta, synthesize(theta, time.gains, frequency.gains)


def compute_posterior_error(
    modes: KroneckerModes,
    noise_ratio: Tensor,
    information: Tensor,
    power: Tensor,
    slopes: Tensor,
    centres: np.ndarray,
    tile_count: int,
) -> PosteriorError:
    """The error of each tile.

    Args:
        modes: Under the `information` I, [B, 1, S, N, M], taken for a product I(n)·I(m).
        noise_ratio: Each beam's noise over the mean, by which its power in `modes` was divided.
        power: The channel's, [B, 1, S, 1, 1].
        slopes: The first ICI term of each Doppler node, [N, Dopplers].
        centres: The subcarrier that stands for each group of the neighbourhood.
        tile_count: How many tiles have shared in learning the beams.
    """
    _, time, frequency = modes
    undetermined, beam_powers = 1 / (1 + modes.compute_snr()), modes.beams.powers * noise_ratio
    by_beam = beam_powers * undetermined
    variance = ops.mean(by_beam, 1, True)
    time_power, frequency_power = ops.abs2(time.shapes), ops.abs2(frequency.shapes)
    rows = ops.matmul(variance, frequency_power, transpose_b=True)
    error = ops.matmul(time_power, rows)
    ici_error = ops.matmul(ops.abs2(ops.matmul(slopes, time.gains)), rows)
    neighbourhood = Neighbourhood(
        compute_weights(time.shapes, ops.sum(variance * frequency.values[..., None, :], -1)),
        compute_weights(
            ops.take(frequency.shapes, centres, -2), ops.sum(variance * time.values[..., None], -2)
        ),
    )

    # Where a neighbourhood holds ρ times the information of that product, 1/ε - 1/power grows by ρ.
    total = ops.sum(information, (3, 4), True) + 1e-12
    product = ops.sum(information, 4, True) * (ops.sum(information, 3, True) / total)
    sums = neighbourhood.sum(ops.concat([information, product], 1)) + 1e-12
    rho = expand_groups(sums[:, :1] / sums[:, 1:], product.shape[-1])
    correction = 1 / (rho + (1 - rho) * ops.minimum(error / power, 1.0) + 1e-12)
    # The error's power over a tile scatters as a sum of one exponential for each unknown. One
    # standard deviation is added to its mean.
    antenna_count, alignment = by_beam.shape[1], ops.ones_like(total)
    unknown_count = ops.sum(1 - undetermined, (1, 3, 4), True) / antenna_count
    error = error * correction * (1 + 1 / ops.sqrt(1 + unknown_count))

    if antenna_count > 1:
        # Each unknown that went into the beams' directions costs one over the total information.
        unknowns = count_direction_unknowns(ops.max(1 - undetermined, (3, 4), True) ** 2)
        direction_error = unknowns / (antenna_count * tile_count * total)
        mode_power = ops.mean(time_power, 3)[..., None] * ops.mean(frequency_power, 3, True)
        beam_error = ops.sum(by_beam * mode_power, (3, 4), True)
        aligned = ops.sum(beam_error * beam_powers, 1, True) / ops.sum(beam_powers, 1, True)
        alignment = aligned / (ops.mean(beam_error, 1, True) + direction_error + 1e-30)
        error = error + direction_error
    return PosteriorError(error, correction * ici_error, neighbourhood, alignment)
