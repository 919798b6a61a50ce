"""Expectation propagation between the channel's Gaussian posterior and the constellation."""

from typing import NamedTuple

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.constellation import Alphabet
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.equalization.posterior import Posterior


class GaussianPrior(NamedTuple):
    """A Gaussian prior for each symbol, and the last posterior mean; each [B, S, N, M]."""

    mean: Tensor
    variance: Tensor
    initial_guess: Tensor


class Symbols(NamedTuple):
    """The current detection; each [B, S, N, M].

    Attributes:
        z: The extrinsic estimate: the mean without the symbol's own prior.
        precision: e, one over the error variance of `z`.
        mean: x̂, its mean on the constellation.
        variance: v, its variance there.
        symbol_prior: The priors for the next iteration.
    """

    z: Tensor
    precision: Tensor
    mean: Tensor
    variance: Tensor
    symbol_prior: GaussianPrior

    @classmethod
    def initialize(cls, like: Tensor) -> "Symbols":
        zero, one = ops.zeros_like(like), ops.ones_like(ops.real(like))
        return cls(zero, one, zero, one, GaussianPrior(zero, one, zero))

    def compute_undecided_share(self, desired_mask: Tensor) -> Tensor:
        """The mean v·e of each OFDM symbol: 0 on the constellation, near 1 far from it."""
        total = ops.sum(desired_mask * self.variance * self.precision, 3, True)
        return total / (ops.sum(desired_mask, 3, True) + 1e-6)

    def compute_linear_estimate(self) -> Tensor:
        """The linear estimate of each symbol, which stays small in a fade."""
        return ops.scale(self.z, self.precision / (1 + self.precision))


def initialize_prior(
    alphabet: Alphabet,
    prior: list[Tensor] | Tensor,
    gain: Tensor,
    desired_mask: Tensor,
    tuning: Tuning,
) -> GaussianPrior:
    """The moments of the `prior` alone. `gain` is the diagonal of G, [B, S, N, M]."""
    zero = ops.zeros_like(gain)
    mean, variance = alphabet.moments(alphabet.scores(ops.to_complex(zero), zero, prior))
    mean, variance = (
        ops.scale(mean, desired_mask),
        ops.maximum(variance, tuning.min_variance / (gain + 1)),
    )
    return GaussianPrior(mean, desired_mask * variance + (1 - desired_mask), mean)


def calibrate_precision(
    posterior: Posterior, alphabet: Alphabet, desired_mask: Tensor, half_width: int
) -> Tensor:
    """The `posterior`'s precision, lowered where nearby symbols lie far from the constellation.

    That happens in deep fades, where the band of G says too little, and when `no` or `err_var` is
    too small. The LLRs there would be overconfident.
    """
    misfit = (
        desired_mask * posterior.precision * alphabet.distance(posterior.z)
    )  # one on average, or less
    shifts = range(-half_width, half_width + 1)
    misfit = sum(ops.roll(misfit, shift, -1) for shift in shifts) / len(shifts)
    return posterior.precision / ops.maximum(misfit, 1.0)


def get_desired_stream_mask(layout: Layout, like: Tensor) -> Tensor:
    """One on the streams that a receiver decodes, else zero: [B or 1, S, 1, 1]."""
    mask = ops.const(layout.wanted, like)[..., None, None]
    if layout.num_rx == 1:
        return mask
    zero = ops.zeros_like(ops.real(like[..., :1, :1]))
    zero = ops.reshape(zero, [-1, layout.num_rx, layout.num_streams, 1, 1])
    return ops.reshape(zero + mask, [-1, layout.num_streams, 1, 1])


def get_desired_data_mask(layout: Layout, like: Tensor) -> Tensor:
    """One on the data of those streams: [B or 1, S, N, M].

    Nothing is assumed of the constellation of a stream for another receiver.
    """
    return get_desired_stream_mask(layout, like) * ops.const(layout.is_data, like)


def propagate(
    symbol_prior: GaussianPrior,
    posterior: Posterior,
    e: Tensor,
    alphabet: Alphabet,
    desired_mask: Tensor,
    prior: list[Tensor] | Tensor | None,
    tuning: Tuning,
) -> Symbols:
    """The symbols on the constellation, and the priors that give the posterior their moments.

    `e` is the precision of `posterior.z`, and `prior` is what `alphabet.scores` takes.
    """
    symbols = posterior.z, e, *compute_moments(alphabet, posterior.z, e, prior)
    return Symbols(
        *symbols,
        GaussianPrior(*_update_prior(symbol_prior, symbols, desired_mask, tuning), posterior.mean),
    )


def compute_moments(
    alphabet: Alphabet, z: Tensor, e: Tensor, prior: list[Tensor] | Tensor | None
) -> tuple[Tensor, Tensor]:
    """x̂ and v."""
    return alphabet.moments(alphabet.scores(z, e, prior))


def _update_prior(
    old: GaussianPrior, symbols: tuple[Tensor, ...], desired_mask: Tensor, tuning: Tuning
) -> tuple[Tensor, Tensor]:
    """The mean and the variance of the next prior, from z, e, x̂ and v."""
    z, e, mean, variance = symbols
    # Among undecided symbols, some confident ones are wrong; correlated streams confirm them.
    variance_inflation = tuning.variance_inflation * ops.mean(
        desired_mask * variance * e, -1, keepdims=True
    )
    new = compute_extrinsic(z, e, mean, variance, tuning.min_variance, variance_inflation, tuning)
    return damp(old, *new, tuning.damping * desired_mask)


def compute_extrinsic(
    z: Tensor,
    e: Tensor,
    mean: Tensor,
    variance: Tensor,
    min_variance_share: float,
    variance_inflation: Tensor,
    tuning: Tuning,
) -> tuple[Tensor, Tensor]:
    """N(x̂, v) over N(z, 1/e): the mean and the variance that the constellation alone gives.

    v is at least `min_variance_share` of the noise, and the result is wider by the share
    `variance_inflation` of it.
    """
    noise = 1 / (e + 1)
    # A symbol between two points implies a negative precision; it gets a wide prior instead.
    precision = ops.maximum(
        1 / ops.maximum(variance, min_variance_share * noise) - e, tuning.min_precision
    )
    variance = 1 / precision + variance_inflation * noise
    return mean + ops.scale(mean - z, e * variance), variance


def damp(old: GaussianPrior, mean: Tensor, variance: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance after the share `step` of the way from `old` to these."""
    precision = step / variance + (1 - step) / old.variance
    return old.mean + ops.scale(mean - old.mean, step / (variance * precision)), 1 / precision


def select_narrower(message: GaussianPrior, a_priori: GaussianPrior) -> GaussianPrior:
    """For each symbol, the one of the two with the smaller variance.

    The `a_priori` moments do not depend on the frame, and so feed none of its noise back. An
    inflated `message` that is wider than they are would only discard what is known.
    """
    # A uniform prior has the variance one, and must act as none does.
    is_narrower = a_priori.variance < ops.minimum(message.variance, 0.999)
    mean = ops.where(is_narrower, a_priori.mean, message.mean)
    variance = ops.where(is_narrower, a_priori.variance, message.variance)
    return message._replace(mean=mean, variance=variance)


def compute_extrinsic_llrs(
    alphabet: Alphabet, z: Tensor, e: Tensor, prior: list[Tensor] | None = None
) -> list[Tensor]:
    """The LLRs, less each bit's own `prior`."""
    bits = alphabet.bits(alphabet.scores(z, e, prior))
    return bits if prior is None else [a - b for a, b in zip(bits, prior, strict=True)]


def to_stream(layout: Layout, bits: list[Tensor]) -> Tensor:
    """LLRs in Sionna's order: [batch, num_tx, num_streams_per_tx, num_data · bits a symbol]."""
    llr = ops.stack([layout.pick_data(part) for bit in bits for part in ops.unstack(bit)], -1)
    return ops.reshape(llr, [-1, *layout.tx_shape, layout.num_data * llr.shape[-1]])


def to_frames(layout: Layout, values: Tensor) -> Tensor:
    """[batch, num_tx, num_streams_per_tx, num_data, K] at every receiver: [K, B, S, N, M]."""
    size = layout.num_streams * layout.num_data
    rows = ops.reshape(ops.permute_dims(values, (4, 0, 1, 2, 3)), [-1, 1, size])
    frames = layout.place(ops.concat([rows] * layout.num_rx, 1))
    return ops.reshape(frames, [values.shape[-1], -1, *layout.shape])


def from_frames(layout: Layout, frames: Tensor) -> Tensor:
    """The reverse, each stream from its own receiver."""
    shape = [frames.shape[0], -1, *layout.tx_shape, layout.num_data]
    return ops.permute_dims(ops.reshape(layout.pick_data(frames), shape), (1, 2, 3, 4, 0))
