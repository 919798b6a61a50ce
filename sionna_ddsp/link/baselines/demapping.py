"""The LLRs of equalized QAM symbols."""

from collections.abc import Callable
from typing import Any

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.constellation import SoftQAM


def qam_demapper(num_bits_per_symbol: int) -> Callable[[Tensor, Any], Tensor]:
    """`x_hat, no_eff -> llr`, as Sionna's `Demapper("app", "qam", num_bits_per_symbol)`.

    It takes the two axes of QAM apart. Sionna's weighs all points for each bit, which takes longer
    than its estimator and equalizer together, and gigabytes on a wide slot.
    """
    alphabet = SoftQAM(num_bits_per_symbol)

    @ops.compiled
    def demap(x_hat: Tensor, no_eff: Tensor) -> Tensor:
        bits = alphabet.bits(alphabet.scores(x_hat, 1 / ops.maximum(no_eff, 1e-20)))
        llr = ops.stack([part for bit in bits for part in ops.unstack(bit)], -1)
        return ops.reshape(llr, [-1, *x_hat.shape[1:-1], x_hat.shape[-1] * num_bits_per_symbol])

    return lambda x_hat, no_eff: demap(x_hat, ops.const(no_eff, x_hat))
