"""MMSE on the dense matrix of each symbol."""

import functools

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.equalization.equalizer import Equalizer, Estimate
from sionna_ddsp.equalization.observation import Observation
from sionna_ddsp.layer import serializable

_CHUNK = 2**20  # entries of the channel matrices that are held at once


@serializable
class FullMMSEEqualizer(Equalizer):
    r"""The exact MMSE estimate, by a Cholesky factorization for each symbol.

    $$\hat x_n = (H_n^H H_n + N_0 I)^{-1} H_n^H y_n$$

    Its cost grows with the cube of `fft_size`; `CGEqualizer` comes close with no matrix. It works
    on 2²⁰ matrix entries at a time, or on one symbol if that is larger, whatever the batch size.
    Keep it out of XLA, which is far slower at this.

    Args:
        grid: The frame and its pilot.
        as_published: Follow the paper: equalize data and pilot together, and leave the bias in.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.
    """

    _run = ops.compiled(Equalizer._equalize, xla=False)

    def _solve(self, seen: Observation) -> Estimate:
        direct, response, window = seen.channel
        if direct is not None or response is None or window is None:  # the polynomial form
            response, window = seen.terms, ops.const(self._basis.windows.astype(complex), seen.y)
            window = window[:, None, None, None, None]
        count, _, antennas, streams, symbols, size = response.shape

        # Term k is a circulant matrix, whose first column is the DFT of its window.
        circulant = ops.fft(window[:, :, :1]) / size + ops.zeros_like(response[:, :, :1, :, :, :1])
        by_symbol = [
            ops.reshape(
                ops.permute_dims(response, [1, 4, 3, 2, 5, 0]),
                [-1, streams, antennas * size, count],
            ),
            ops.reshape(
                ops.permute_dims(circulant, [1, 4, 2, 3, 0, 5]), [-1, streams, count, size]
            ),
            *(_by_symbol(v) for v in (seen.y, seen.weight)),
            _by_symbol(seen.active + ops.zeros_like(seen.weight[:, :1])),
        ]
        chunk = max(1, _CHUNK // (max(antennas, streams) * streams * size**2))
        x, mse = (
            ops.permute_dims(ops.reshape(v, [-1, symbols, streams, size]), [0, 2, 1, 3])
            for v in ops.map_chunks(_mmse, by_symbol, chunk)
        )
        return Estimate(x, 1 - mse, mse * (1 - mse))


def _by_symbol(frames: Tensor) -> Tensor:
    """[B, C, N, M] as [B·N, C·M]."""
    return ops.reshape(
        ops.permute_dims(frames, [0, 2, 1, 3]), [-1, frames.shape[1] * frames.shape[3]]
    )


@functools.lru_cache(maxsize=1)
def _entries(antennas: int, streams: int, size: int) -> np.ndarray:
    """Where each entry of a symbol's matrix lies in `_mmse`'s `leak`."""
    a, i, s, j = np.ix_(range(antennas), range(size), range(streams), range(size))
    index = ((s * antennas + a) * size + j) * size + (i - j) % size
    return index.reshape(antennas * size, streams * size).astype(np.int32)


def _mmse(
    response: Tensor, circulant: Tensor, y: Tensor, weight: Tensor, active: Tensor
) -> tuple[Tensor, Tensor]:
    """The estimate and its mean squared error, for a stack of symbols."""
    streams, size = circulant.shape[1], circulant.shape[3]
    rows, columns = y.shape[1], streams * size
    # leak[s, (a, j), d] is what subcarrier j of stream s puts d subcarriers further on antenna a.
    leak = ops.reshape(ops.matmul(response, circulant), [-1, streams * rows * size])
    root = ops.sqrt(weight)
    h = ops.take(leak, _entries(rows // size, streams, size), 1)
    h = h * ops.to_complex(root[:, :, None] * active[:, None])

    eye = ops.const(np.eye(columns, dtype=np.complex64), h)
    lower = ops.cholesky(ops.matmul(h, h, adjoint_a=True) + eye)
    inverse = ops.solve_lower(lower, ops.broadcast_to(eye, ops.shape(lower)))
    matched = ops.matmul(h, ops.scale(y, root)[..., None], adjoint_a=True)
    x = ops.matmul(inverse, ops.matmul(inverse, matched), adjoint_a=True)
    return x[..., 0], ops.sum(ops.abs2(inverse), 1)
