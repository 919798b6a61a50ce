"""Between Sionna's axes and ours.

Inside the package, receivers are folded into the batch and transmitters into the streams, and
frames keep their null carriers:

    x [B, S, N, M]    y [B, A, N, M]    h [B, A, S, N, M]

with B = batch · num_rx, A antennas, S streams, N symbols and M subcarriers.
"""

from functools import cached_property

import numpy as np
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.spreading import WAVEFORMS, Spreading


class Layout:
    """Where a `ResourceGrid` keeps its data and pilots, how they are spread, and who wants them."""

    def __init__(
        self, rg: ResourceGrid, streams: StreamManagement | None, waveform: str = "ofdm"
    ) -> None:
        if waveform not in WAVEFORMS:
            raise ValueError(f"waveform={waveform!r} is unknown: use 'ofdm', 'dft-s' or 'otfs'.")
        self.tx_shape = int(rg.num_tx), int(rg.num_streams_per_tx)
        self.num_streams = self.tx_shape[0] * self.tx_shape[1]
        self.shape = self.num_streams, int(rg.num_ofdm_symbols), int(rg.fft_size)
        self.effective = np.array(rg.effective_subcarrier_ind)
        kind = ops.to_numpy(rg.build_type_grid()).reshape(self.shape)
        self.is_data, self.is_effective = kind == 0, kind <= 1
        self.num_data = int(self.is_data[0].sum())
        self.embedded_pilots = np.zeros(self.shape, complex)
        self.embedded_pilots[kind == 1] = ops.to_numpy(rg.pilot_pattern.pilots).ravel()
        self.spreading = None
        if waveform != "ofdm":
            self.spreading = Spreading(waveform, self.is_data, self.effective)

        # [num_rx, S]: whether the receiver wants the stream.
        self.wanted = np.ones((1, self.num_streams), bool)
        if streams is not None:
            if (streams.num_tx, streams.num_streams_per_tx) != self.tx_shape:
                raise ValueError(
                    f"stream_management has {streams.num_tx} transmitters of "
                    f"{streams.num_streams_per_tx} streams, but the resource grid has "
                    f"{self.tx_shape[0]} of {self.tx_shape[1]}. Make them agree."
                )
            self.wanted = np.reshape(streams.stream_association, (-1, self.num_streams)) == 1
        self.num_rx = len(self.wanted)

        data = np.flatnonzero(self.is_data)
        self._data_index = data + np.repeat(self.wanted.argmax(0), self.num_data) * kind.size
        self._frame_index = _inverse(data, kind.size)
        self._nearest = np.minimum(
            np.searchsorted(self.effective, np.arange(self.shape[2])), len(self.effective) - 1
        )

    def place_data(self, symbols: Tensor) -> Tensor:
        """Data symbols as they are sent: `place`, and then the waveform's transform."""
        frames = self.place(symbols)
        return self.spreading.spread(frames) if self.spreading else frames

    def place(self, data: Tensor) -> Tensor:
        """[..., num_tx, num_streams_per_tx, num_data] as frames [-1, S, N, M], zero elsewhere."""
        flat = ops.reshape(data, [-1, self.num_streams * self.num_data])
        if not self.is_data.all():
            flat = ops.take(ops.pad(flat, 0, 1), self._frame_index, -1)
        return ops.reshape(flat, [-1, *self.shape])

    def pick_data(self, frames: Tensor) -> Tensor:
        """The reverse of `place`, for frames [B, S, N, M]: each stream from its own receiver."""
        flat = ops.reshape(frames, [-1, self.num_rx * self.is_data.size])
        if self.num_rx > 1 or not self.is_data.all():
            flat = ops.take(flat, self._data_index, -1)
        return ops.reshape(flat, [-1, *self.tx_shape, self.num_data])

    def fold_channel(self, h: Tensor) -> Tensor:
        """Sionna's seven axes, on the effective or on all subcarriers, as [B, A, S, N, M].

        Null carriers repeat a neighbour: ICI carries the error of an estimate there too.
        """
        if h.shape[-1] != self.shape[2]:
            h = ops.take(h, self._nearest, -1)
        return ops.reshape(h, [-1, h.shape[2], *self.shape])

    def unfold_channel(self, h: Tensor, num_rx: int) -> Tensor:
        """[B, A, S, N, M] on Sionna's seven axes and the effective subcarriers."""
        if len(self.effective) != self.shape[2]:
            h = ops.take(h, self.effective, -1)
        return ops.reshape(h, [-1, num_rx, h.shape[1], *self.tx_shape, *h.shape[-2:]])

    def mean_effective(self, x: Tensor) -> Tensor:
        """The mean of [..., N, M] over the effective resource elements: [..., 1, 1]."""
        return ops.sum(x * ops.const(self._share, x), (-2, -1), keepdims=True)

    def mean_power(self, x: Tensor) -> Tensor:
        """`mean_effective` of |x|²."""
        if len(self.effective) < self.shape[2]:
            return self.mean_effective(ops.abs2(x))
        return ops.real_dot(x, x, (-2, -1)) / (self.shape[1] * self.shape[2])

    @cached_property
    def _share(self) -> np.ndarray:
        return self.is_effective[0] / self.is_effective[0].sum()


def fold(y: Tensor) -> Tensor:
    """Receivers into the batch: [batch, num_rx, ...] as [B, ...]."""
    return ops.reshape(y, [-1, *y.shape[2:]])


def fold_noise(no: Tensor, y: Tensor) -> Tensor:
    """`no`, with up to the first three axes of Sionna's `y`, as [B, A, 1, 1]."""
    no = ops.const(no, y)[(..., *[None] * (3 - len(no.shape)))]
    return fold(no + ops.zeros_like(ops.real(y[..., 0, 0])))[..., None, None]


def _inverse(index: np.ndarray, size: int) -> np.ndarray:
    """For each of `size` places, where it stands in `index`; one past its end if nowhere."""
    inverse = np.full(size, len(index))
    inverse[index] = np.arange(len(index))
    return inverse
