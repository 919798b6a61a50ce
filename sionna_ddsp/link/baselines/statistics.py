"""The true second-order statistics of a channel, for the baselines that are told them."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import channels
from sionna_ddsp.link.protocol import Statistics
from sionna_ddsp.settings.link import LinkSettings

NUM_CHANNELS = 384  # frames × pairs of antennas
MIN_FRAMES = 96
ISI_FRAMES = 48
NUM_SAMPLES = 24
SEED = 20_240_229


def statistics_of(settings: LinkSettings) -> Statistics:
    """The statistics of a link's channel. Links with the same channel share them."""
    return _measured(settings.channel_only(), settings.file_stamp)


@functools.lru_cache(maxsize=8)
def _measured(s: LinkSettings, _stamp: tuple) -> Statistics:
    late = s.channel_delay > (s.cyclic_prefix_length + s.l_min) / s.bandwidth
    without_isi = channels.Medium(s, isi=False) if late or s.timing_offset < 0 else None
    medium, grid = channels.Medium(s), channels.resource_grid(s)
    found = measure(medium, grid, s.num_rx_ant, without_isi)
    with compat.seeded(SEED), compat.no_grad():
        heard = medium.send(
            ops.convert(_frames(grid, _batch(grid, s.num_rx_ant)), config.precision)
        )
    sides = (heard.sent, s.num_streams * found.power), (heard.received, 1.0)
    distortion = sum(
        factor * float(ops.to_numpy(side.distortion()).mean())
        for side, factor in sides
        if side.gain is not None
    )
    return replace(found, isi=min(found.isi + distortion, found.ici))


def _batch(grid: ResourceGrid, num_rx_ant: int) -> int:
    size = grid.num_tx * grid.num_streams_per_tx * grid.num_ofdm_symbols * grid.fft_size
    return int(np.clip(2**17 // (num_rx_ant * size), 1, 32))


def _frames(grid: ResourceGrid, batch: int) -> np.ndarray:
    """QPSK on all effective subcarriers."""
    shape = batch, grid.num_tx, grid.num_streams_per_tx, grid.num_ofdm_symbols, grid.fft_size
    x, used = np.zeros(shape, np.complex64), np.asarray(grid.effective_subcarrier_ind)
    x[..., used] = 1j ** np.random.default_rng(SEED).integers(4, size=x[..., used].shape)
    return x


def measure(
    channel: Callable, grid: ResourceGrid, num_rx_ant: int, without_isi: Callable | None = None
) -> Statistics:
    """Average over draws of `channel(x) -> y, h_freq`, which serves any channel model.

    `without_isi` is the same channel with a prefix that covers all delays, if this one's does not.

    The draws have a seed of their own, and leave Sionna's generators as they were.
    """
    pairs, batch = num_rx_ant * grid.num_tx * grid.num_streams_per_tx, _batch(grid, num_rx_ant)
    rounds = -(-max(NUM_CHANNELS // pairs, MIN_FRAMES) // batch)
    x, used = _frames(grid, batch), np.asarray(grid.effective_subcarrier_ind)

    def send(through: Callable) -> tuple[np.ndarray, np.ndarray]:
        """The response, and what it leaves unexplained."""
        y, h = (ops.to_numpy(t)[..., used] for t in through(ops.convert(x, config.precision)))
        return h, y - np.einsum("bratsnm,btsnm->branm", h, x[..., used])

    covariances = _Covariance(), _Covariance(), _Covariance()
    ici, isi, samples = 0.0, 0.0, []
    with compat.seeded(SEED), compat.no_grad():
        for index in range(rounds):
            covered = None
            if without_isi and index * batch < ISI_FRAMES:
                with ops.preserve_rng_state():  # the channel then makes the same draw
                    covered = send(without_isi)[1]
            h, leak = send(channel)
            ici += float(np.mean(abs(leak) ** 2)) / rounds
            if covered is not None:
                isi += float(np.mean(abs(leak - covered) ** 2)) / -(-ISI_FRAMES // batch)
            for covariance, axis in zip(covariances, (-2, -1, 2), strict=True):
                covariance.add(np.moveaxis(h, axis, 0).reshape(h.shape[axis], -1))
            samples.append(h[:, 0, 0, 0, 0].copy())
    time, freq, space = (covariance.mean() for covariance in covariances)
    return Statistics(time, freq, space, ici, min(isi, ici), np.concatenate(samples)[:NUM_SAMPLES])


class _Covariance:
    """The mean of v·vᴴ over columns v. A wide grid's cost is bounded by using only some."""

    def __init__(self) -> None:
        self._sum: Any = 0.0
        self._count = 0
        self._held: list[np.ndarray] = []

    def add(self, columns: np.ndarray) -> None:
        self._held.append(columns[:, :: 1 + len(columns) // 512].astype(complex))
        # Each product writes the whole matrix, so it should have as many columns as rows.
        if sum(part.shape[1] for part in self._held) >= len(columns):
            self._multiply()

    def mean(self) -> np.ndarray:
        if self._held:
            self._multiply()
        return self._sum / self._count

    def _multiply(self) -> None:
        columns, self._held = np.concatenate(self._held, 1), []
        self._sum += columns @ columns.conj().T
        self._count += columns.shape[1]
