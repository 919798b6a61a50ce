"""Between the time-frequency frame and a window of the delay-Doppler map."""

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor


class DDTransform:
    """The correlation of a frame with the response c_k b_l^T of each path on whole bins.

    Phases count from the first symbol and the lowest subcarrier.

    Args:
        delays: Consecutive delay bins.
        dopplers: Consecutive Doppler bins.
    """

    def __init__(self, delays: np.ndarray, dopplers: np.ndarray) -> None:
        self.delays, self.dopplers = delays, dopplers

    def adjoint(self, frame: Tensor) -> Tensor:
        """[..., N, M] to [..., Dopplers, delays]."""
        return _swap(self.doppler_adjoint(_swap(self.delay_adjoint(frame))))

    def delay_adjoint(self, x: Tensor) -> Tensor:
        """Its first half: [..., M] to [..., delays]."""
        return ops.take(ops.ifft(x), self.delays % x.shape[-1], -1) * x.shape[-1]

    def doppler_adjoint(self, x: Tensor) -> Tensor:
        """Its other half, on the last axis: [..., N] to [..., Dopplers]."""
        return ops.take(ops.fft(x), self.dopplers % x.shape[-1], -1)


def _swap(x: Tensor) -> Tensor:
    rank = len(x.shape)
    return ops.permute_dims(x, [*range(rank - 2), rank - 1, rank - 2])
