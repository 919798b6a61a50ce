"""Judging a receiver on a few frames, without a decoder."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sionna.phy.mapping import Demapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LinearDetector, LMMSEEqualizer

import sionna_ddsp as ddsp
from experiments.survey.conditions import TOLD
from experiments.survey.links import Frames
from sionna_ddsp.backend import ops
from sionna_ddsp.link.baselines.practical import PracticalReceiver

SCALES = 2.0 ** np.r_[np.arange(0, -4, -0.5), np.arange(-4, -21, -1)]
AROUND_ONE = 2.0 ** np.arange(0.5, -2.1, -0.25)


def information(llr: Any, bits: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """1 - mean log2(1 + exp(-sL)) of each frame: about the highest rate that the LLRs support."""
    signed = (
        scale
        * np.clip(ops.to_numpy(llr), -20 / scale, 20 / scale)
        * (2 * bits - 1).astype(np.float32)
    )
    return 1 - np.log1p(np.exp(-signed)).mean((1, 2, 3), float) / np.log(2)


def at_best_scale(llr: Any, bits: np.ndarray, scales: np.ndarray = SCALES) -> np.ndarray:
    """`information` with the one factor on all LLRs that serves best."""
    return max((information(llr, bits, float(scale)) for scale in scales), key=np.mean)


def excess_db(frames: Frames, h_hat: Any, err_var: Any) -> float:
    """How far the estimate's error exceeds `err_var`. Weak and strong users count alike."""
    axes = 0, 1, 2, 5, 6
    power = np.mean(abs(frames.h) ** 2, axes)
    error = np.mean(abs(ops.to_numpy(h_hat) - frames.h) ** 2, axes) / power
    claimed = np.mean(np.broadcast_to(ops.to_numpy(err_var), frames.h.shape), axes) / power
    return float(10 * np.log10(error.sum() / claimed.sum()))


def linear_detector(frames: Frames) -> Any:
    """Sionna's detector for these frames; for spread data, its parts around a `Despreader`."""
    link = frames.link
    streams = StreamManagement(np.ones((1, link.users), int), link.layers)
    grid = frames.grid.resource_grid
    if frames.grid.waveform == "ofdm":
        return LinearDetector("lmmse", "bit", "app", grid, streams, "qam", link.bits_per_symbol)
    equalizer, despreader = LMMSEEqualizer(grid, streams), ddsp.Despreader(frames.grid)
    demapper = Demapper("app", "qam", link.bits_per_symbol)
    return lambda *inputs: demapper(*despreader(*equalizer(*inputs)))


def combine(frames: Frames, h: np.ndarray, covariance: np.ndarray) -> Any:
    """The LLRs of MMSE-IRC, for `h` as `frames.h` and a covariance [batch, N, M, A, A].

    The covariance lies on the effective subcarriers, and may have one symbol for all.
    """
    grid, layout = frames.grid, frames.grid.layout
    h = np.moveaxis(h.reshape(len(h), h.shape[2], -1, *h.shape[-2:]), (1, 2), (3, 4))
    pilot = np.moveaxis(grid.pilot_symbols[..., layout.effective], 0, 2) * grid.pilot_fraction**0.5
    y = np.moveaxis(frames.y[:, 0][..., layout.effective], 1, 3)[..., None] - h @ pilot[..., None]
    h = h.astype(complex) * (1 - grid.pilot_fraction) ** 0.5
    matched = h.conj().swapaxes(3, 4) @ np.linalg.inv(covariance)
    error = np.linalg.inv(matched @ h + np.eye(h.shape[4]))
    gain = np.clip(1 - np.einsum("...ss->...s", error).real, 1e-9, 1 - 1e-9)
    is_data = layout.is_data[..., layout.effective]
    x_hat, no_eff = (
        np.moveaxis(v, 3, 1)[:, is_data].reshape(frames.symbols.shape)
        for v in ((error @ (matched @ y))[..., 0] / gain, 1 / gain - 1)
    )
    demapper = Demapper("app", "qam", frames.link.bits_per_symbol)
    return demapper(ops.convert(x_hat, "single"), ops.convert(no_eff, "single"))


def with_all_channels(frames: Frames) -> np.ndarray:
    """The information of MMSE-IRC that knows every channel, and the noise on every element.

    It counts ICI, and all else that those leave unexplained, as white noise.
    """
    effective = frames.grid.layout.effective
    y, x, noise, others = (v[..., effective] for v in (frames.y, frames.x, *frames.truth[:2]))
    left = abs(y - np.einsum("bratunm,btunm->branm", frames.h, x)) ** 2
    known = noise + np.sum(abs(others) ** 2, 3)
    excess, weight = (np.sum(v / known**2, (3, 4), keepdims=True) for v in (left - known, 1))
    noise = np.moveaxis((noise + np.maximum(excess / weight, 0))[:, 0], 1, 3)
    covariance = np.einsum("bainm,bcinm->bnmac", others[:, 0], others[:, 0].conj())
    covariance += noise[..., None] * np.eye(y.shape[2])
    return at_best_scale(combine(frames, frames.h, covariance), frames.bits, AROUND_ONE)


def with_true_channel(frames: Frames) -> np.ndarray:
    """The information of `ICIDetector`, told the channel, the noise, the offset and the phase.

    Where more than white noise is on the air, it is that of `with_all_channels`, if that is more.
    """
    grid, conditions = copy.copy(frames.grid), frames.conditions
    shift = grid.max_doppler + abs(conditions.frequency_offset_hz)
    grid.max_doppler = min(shift, max(grid.max_doppler, 0.45 / grid.symbol_period))
    # The detector derives the ICI from the response's course, of which a phase's steps are no part.
    back = frames.truth.phase[:, -1:].conj()
    y, h = frames.y * back, frames.h * back[:, :, :, None, None]
    no = frames.truth.noise.mean((3, 4))
    detector = ddsp.ICIDetector(grid, frames.link.bits_per_symbol)
    found = [information(detector(y, h, 0.0, no), frames.bits)]
    if replace(conditions, no_error_db=0, told_doppler=True) != TOLD:
        found.append(with_all_channels(frames))
    return max(found, key=np.mean)


def with_sionna(frames: Frames) -> np.ndarray | None:
    """The information of Sionna's LS receiver, told each antenna's mean noise power."""
    if frames.ls_estimator is None:
        return None
    y, no = (ops.convert(v, "single") for v in (frames.y, frames.truth.noise.mean((3, 4))))
    llr = linear_detector(frames)(y, *frames.ls_estimator(y, no), no)
    return at_best_scale(llr, frames.bits, np.r_[4, 2.8, 2, 1.4, SCALES])


def with_practical(frames: Frames) -> np.ndarray | None:
    """The information of the `practical` receiver, which is told nothing, at its best scale."""
    if frames.ls_estimator is None or frames.grid.waveform != "ofdm":
        return None
    receiver = PracticalReceiver(frames.grid.resource_grid, frames.link.bits_per_symbol)
    return at_best_scale(receiver(frames.y).llr, frames.bits, np.r_[2, 1.4, SCALES])
