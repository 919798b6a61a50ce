"""What a base station does with a frame, told nothing but where its pilots are."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from sionna.phy import config
from sionna.phy.ofdm import LMMSEEqualizer, ResourceGrid

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.equalization.despreader import Despreader
from sionna_ddsp.link.baselines.calibration import noise_factors
from sionna_ddsp.link.baselines.covariance import BLOCK, measure_covariance
from sionna_ddsp.link.baselines.demapping import qam_demapper
from sionna_ddsp.link.baselines.pipelines import all_streams, audible
from sionna_ddsp.link.baselines.sounding import Estimate, Sounder

HARMLESS_ICI = 0.05  # of the noise. A frequency offset that causes less only turns the symbols
SPUR = 5.0  # a subcarrier with so many times the power of its neighbours is blanked
UNEQUAL = 4.0  # antennas whose noise differs by more are brought to one level
_CHUNK = 2**18  # values of the channel that are worked on at once
_MOST_FRAMES = 16


class Reception(NamedTuple):
    """What `PracticalReceiver` finds: four tensors with Sionna's axes, and four NumPy arrays.

    Attributes:
        llr: log P(1)/P(0), as of `LinearDetector`.
        h_hat: As of `LSChannelEstimator`.
        x_hat: The equalized data symbols, as of `LMMSEEqualizer`.
        no_eff: The power of their noise.
        noise_power: Of noise and interference, [batch, 1, num_rx_ant].
        frequency_offset: The mean Doppler shift [Hz], [batch, 1, num_tx].
        timing: The mean delay [s], [batch, 1, num_tx].
        sinr: After equalization, linear, [batch, 1, num_tx].
    """

    llr: Tensor
    h_hat: Tensor
    x_hat: Tensor
    no_eff: Tensor
    noise_power: np.ndarray
    frequency_offset: np.ndarray
    timing: np.ndarray
    sinr: np.ndarray


class PracticalReceiver:
    """Estimates from the embedded pilots alone, and applies MMSE-IRC. It runs eagerly, on the CPU.

    It measures each stream's timing, frequency offset, spreads and SNR, and smooths the pilots with
    the Wiener filters for those. PT-RS give the common phase. What the estimate leaves of the
    pilots gives the covariance of noise and interference, by which Sionna's `LMMSEEqualizer` sees
    the frame whitened. The data serve only to check the noise power. Frames are independent.

    Args:
        resource_grid: Any grid on which each stream has pilots. Streams may share their places,
            as DMRS ports with cover codes do.
        num_bits_per_symbol: That of Sionna's QAM.
        waveform: As for `DDGrid`.
    """

    def __init__(
        self, resource_grid: ResourceGrid, num_bits_per_symbol: int, waveform: str = "ofdm"
    ) -> None:
        rg, self._layout = resource_grid, Layout(resource_grid, None)
        self._sounder, self._demapper = Sounder(self._layout), qam_demapper(num_bits_per_symbol)
        self._bits, self._despreader = num_bits_per_symbol, None
        if waveform != "ofdm":
            self._despreader = Despreader(
                DDGrid(rg, max_doppler=0, waveform=waveform), precision="double"
            )
        self._spacing, self._period = float(rg.subcarrier_spacing), float(rg.ofdm_symbol_duration)
        # In single precision, its no_eff rounds to zero or less at a high SNR.
        self._equalizer = LMMSEEqualizer(rg, all_streams(rg), precision="double")

    @ops.opaque
    def __call__(self, y: Tensor) -> Reception:
        """Receive `y` [batch, 1, num_rx_ant, num_ofdm_symbols, fft_size], of any scale."""
        y = self._checked(y)
        size = int(np.clip(_CHUNK // (y[0].size * self._layout.num_streams), 1, _MOST_FRAMES))
        chunks = [self._receive(y[start : start + size, 0]) for start in range(0, len(y), size)]
        found = [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
        h_hat, x_hat, no_eff = (ops.convert(x, config.precision) for x in found[:3])
        return Reception(self._demapper(x_hat, no_eff), h_hat, x_hat, no_eff, *found[3:])

    def _checked(self, y: Tensor) -> np.ndarray:
        if not isinstance(y, np.ndarray) and not ops.is_eager(y):
            raise ValueError("The practical receiver cannot run in a graph. Leave out graph_mode.")
        y = y if isinstance(y, np.ndarray) else ops.to_numpy(y)
        symbols, carriers = self._layout.shape[1:]
        if y.ndim != 5 or (y.shape[1], *y.shape[3:]) != (1, symbols, carriers) or not y.size:
            raise ValueError(
                f"y has shape {list(y.shape)}, but the practical receiver needs [batch, 1, "
                f"num_rx_ant, {symbols}, {carriers}]. Give it one receiver's frames, at least one."
            )
        if not np.isfinite(y).all():
            raise ValueError("y holds NaN or infinity. Mend what made it, or set those to zero.")
        return y

    def _receive(self, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """The fields of `Reception` after `llr`, for frames [B, A, N, fft_size]."""
        layout, y = self._layout, y.astype(complex)
        spurs = self._spurs(y)
        y[..., layout.effective] *= ~spurs
        scale = np.sqrt(np.mean(abs(y) ** 2, (1, 2, 3), keepdims=True))
        y = y / np.where(scale > 0, scale, 1)
        found, covariance = self._estimate(y)

        # With a spur, an offset that all transmitters share, or unequal antennas, it starts again.
        offset = self._offsets(found.h[:, None])[:, 0] / self._spacing
        noise, gain = _diagonal(covariance), np.ones(y.shape[:2])
        shifted = (np.pi * offset) ** 2 / 3 > HARMLESS_ICI * noise.mean(1)
        if (redo := spurs.any((1, 2, 3)) | shifted | (noise.max(1) > UNEQUAL * noise.min(1))).any():
            y[..., layout.effective] += spurs * np.sum(found.h * self._sounder.pilots, 2)
            gain[redo] = np.sqrt(noise / noise.max(1, keepdims=True))[redo]
            y[redo] = _shifted(y[redo], -(offset * shifted)[redo]) / gain[redo, :, None, None]
            again, covariance[redo] = self._estimate(y[redo])
            for whole, part in zip(found, again, strict=True):
                whole[redo] = part
        scale = scale * gain[..., None, None]

        x_hat, no_eff = self._equalize(y, found, covariance, spurs)
        for stream, is_data in zip(np.ndindex(layout.tx_shape), layout.is_data, strict=True):
            own, symbol = (slice(None), *stream), np.nonzero(is_data)[0]
            no_eff[own] *= noise_factors(x_hat[own], no_eff[own], symbol, self._bits)
        h = found.h.reshape(*y.shape[:2], *layout.tx_shape, *found.h.shape[-2:])
        by_tx = h.swapaxes(1, 2)
        delay = -np.angle(_step(by_tx, -1)) / (2 * np.pi * self._spacing)
        sinr = 1 / np.mean(no_eff / (1 + no_eff), (2, 3)) - 1
        reports = _diagonal(covariance) * scale[..., 0, 0] ** 2, self._offsets(by_tx), delay, sinr
        h_hat = (h * scale[..., None, None])[:, None]
        return h_hat, x_hat, no_eff, *(report[:, None] for report in reports)

    def _spurs(self, y: np.ndarray) -> np.ndarray:
        """The effective subcarriers that stand out more than pilots explain, [B, 1, 1, M]."""
        effective = self._layout.effective
        sent = np.mean(abs(self._sounder.pilots) ** 2 + self._layout.is_data[..., effective], 1)
        boost = np.max(sent / np.median(sent, 1, keepdims=True), 0, initial=1)
        power = np.mean(abs(y[..., effective]) ** 2, (1, 2), keepdims=True)
        return power > SPUR * boost * median_filter(power, (1, 1, 1, 5), mode="mirror")

    def _offsets(self, h: np.ndarray) -> np.ndarray:
        """[B, groups] in Hz, from channels [B, groups, A, streams, N, M]."""
        return np.angle(_step(h, -2)) / (2 * np.pi * self._period)

    def _estimate(self, y: np.ndarray) -> tuple[Estimate, np.ndarray]:
        y, (n, m) = y[..., self._layout.effective], np.nonzero(self._sounder.sounded)
        found = self._sounder(y)
        left = y[..., n, m] - np.sum(found.h[..., n, m] * self._sounder.pilots[:, n, m], 2)
        # The estimate has followed a part of each pilot's own noise.
        left /= np.sqrt(np.maximum(1 - found.own[..., n, m].sum(1, keepdims=True), 0.02))
        return found, measure_covariance(left, m, y.shape[-1])

    def _equalize(
        self, y: np.ndarray, found: Estimate, covariance: np.ndarray, spurs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """MMSE-IRC. The noise in the estimate has the covariance of the noise itself."""
        effective = self._layout.effective
        values, vectors = (
            x[:, np.arange(len(effective)) // BLOCK] for x in np.linalg.eigh(covariance)
        )
        noise = values.swapaxes(1, 2)[:, :, None] * (1 + found.gain.sum(1, keepdims=True))
        weight = ~spurs / np.sqrt(noise + found.miss.sum(1, keepdims=True) + 1e-9)
        white = np.zeros_like(y)
        white[..., effective] = weight * np.einsum(
            "bmae,banm->benm", vectors.conj(), y[..., effective]
        )
        h = weight[:, :, None] * np.einsum("bmae,basnm->besnm", vectors.conj(), found.h)
        h = h.reshape(len(h), 1, h.shape[1], *self._layout.tx_shape, *h.shape[-2:])
        y, h, zero, one = (ops.convert(x, "double") for x in (white[:, None], h, 0.0, 1.0))
        x_hat, no_eff = self._equalizer(y, audible(h, one), zero, one)
        if self._despreader:
            x_hat, no_eff = self._despreader(x_hat, no_eff)
        return ops.to_numpy(x_hat), np.maximum(ops.to_numpy(no_eff), 1e-9)


def _diagonal(covariance: np.ndarray) -> np.ndarray:
    """Each antenna's mean noise power, [B, A]."""
    return np.einsum("bkaa->bak", covariance).real.mean(-1)


def _step(h: np.ndarray, axis: int) -> np.ndarray:
    """The correlation of neighbours along `axis`, over all but the first two axes."""
    h = np.moveaxis(h, axis, -1)
    return np.sum(h[..., 1:] * h[..., :-1].conj(), tuple(range(2, h.ndim)))


def _shifted(y: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Frames moved by `offset` [B] subcarriers, with the phase of each symbol's middle kept."""
    size = y.shape[-1]
    ramp = np.exp(
        2j * np.pi * offset[:, None, None, None] * (np.arange(size) - (size - 1) / 2) / size
    )
    return np.fft.fft(np.fft.ifft(y) * ramp)
