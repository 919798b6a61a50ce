"""Stored samples of a channel as a model, and what samples show of delays and Doppler shifts."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from sionna.phy import config
from sionna.phy.channel import ChannelModel

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.settings.link import LinkSettings

MAX_EXAMPLES = 10_000
MAX_BYTES = 2**28


class StoredChannel(ChannelModel):
    """The examples of a `CIRDataset`, drawn by Sionna's seed and continued between their samples.

    A `CIRDataset` itself has one batch size and one set of instants, and keeps its place in the
    data, so that no two receivers would see the same frames.
    """

    def __init__(self, dataset: Any, s: LinkSettings, rate: float | None) -> None:
        super().__init__()
        self._rate = rate or 1 / s.symbol_duration
        self._a, self._tau = _examples(dataset._cir_generator)  # noqa: SLF001
        steps, frame = self._a.shape[-1], s.num_ofdm_symbols * s.symbol_duration
        # A prefix of whole samples is a little longer than the standard's.
        if 1 < steps < 0.98 * frame * self._rate:
            raise ValueError(
                f"Its {steps} time steps at {self._rate:.0f} Hz end before the frame of "
                f"{frame * 1e3:.3g} ms. Store more, or give the Channel their sampling_frequency."
            )
        self.max_doppler = largest_shift(self._a, self._rate) if steps > 1 else 0.0

    def __call__(
        self, batch_size: int, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        chosen = (ops.to_numpy(ops.uniform([batch_size], "double")) * len(self._a)).astype(int)
        a, places = self._a[chosen], np.arange(self._a.shape[-1])
        at = np.arange(num_time_steps) * self._rate / sampling_frequency
        # Without its mean Doppler shift a path changes slowly, and a traced one not at all.
        turn = np.angle(_lag(a))[..., None]
        slow = a * np.exp(-1j * turn * places)
        spline = make_interp_spline(places, slow, min(5, len(places) - 1), axis=-1)
        a = spline(at) * np.exp(1j * turn * at)
        return ops.convert(a, config.precision), ops.convert(self._tau[chosen], config.precision)


def largest_shift(a: np.ndarray, rate: float) -> float:
    """The Doppler shift that coefficients sampled at `rate` reach [Hz].

    A path reaches its mean shift plus √2 times its spread, which holds for a single ray and for
    Jakes's spectrum.
    """
    a = a.astype(complex)
    lag, power = _lag(a), np.sum(abs(a[..., 1:]) ** 2 + abs(a[..., :-1]) ** 2, -1) / 2
    likeness = np.divide(abs(lag), power, np.ones_like(power), where=power > 0)
    spread = np.sqrt(2 * np.maximum(1 - likeness, 0))
    return reach(a, abs(np.angle(lag)) + 2**0.5 * spread, 1e-2) * rate / (2 * np.pi)


def reach(a: np.ndarray, values: np.ndarray, share: float) -> float:
    """The value that paths with only this `share` of the power exceed. All frames count alike."""
    power = np.mean(abs(a).astype(float) ** 2, -1)
    power = power / np.maximum(power.sum((1, 2, 4, 5), keepdims=True), 1e-300)
    values = np.broadcast_to(values, power.shape).ravel()
    order = np.argsort(-values)
    beyond = np.cumsum(power.ravel()[order])
    return float(values[order[np.searchsorted(beyond, share * beyond[-1])]])


def _lag(a: np.ndarray) -> np.ndarray:
    a = a.astype(complex)
    return np.sum(a[..., 1:] * a[..., :-1].conj(), -1)


def _examples(generator: Any) -> tuple[np.ndarray, np.ndarray]:
    """All that a generator yields, within the limits: it may never end."""
    found: list[tuple[np.ndarray, ...]] = []
    with _plain_generators_seeded():
        for example in generator():
            found.append(tuple(np.array(ops.to_numpy(x)) for x in example))
            if len(found) >= min(MAX_EXAMPLES, MAX_BYTES / found[0][0].nbytes):
                text = f"Only the first {len(found)} examples of the CIRDataset are used."
                warnings.warn(text, stacklevel=2)
                break
    if not found:
        raise ValueError("Its generator yields nothing.")
    a, tau = map(np.stack, zip(*found, strict=True))
    if not (np.isfinite(a).all() and np.isfinite(tau).all()):
        raise ValueError("Its examples hold NaN or infinity.")
    return a, tau


@contextmanager
def _plain_generators_seeded() -> Iterator[None]:
    """A generator may shuffle with NumPy or Python, and every process must get the same."""
    states = np.random.get_state(), random.getstate()
    np.random.seed(0)
    random.seed(0)
    try:
        yield
    finally:
        np.random.set_state(states[0])
        random.setstate(states[1])
