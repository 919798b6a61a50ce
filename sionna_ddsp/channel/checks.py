"""What `ICIChannel` tells its user about a channel: each thing once, if any frame shows it."""

import contextlib
import copy
import math
import random
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.sampling import Sampling
from sionna_ddsp.channel.specular import per_antenna

NEGLIGIBLE = 1e-4  # of the power of a frame at one receiver
MAX_ERROR = 10**-4.5
NUM_PROBES = 9


class Checks:
    """Looks at eager draws of a model for what the grid, or the sampling, does not cover."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self.told = sampling, set[str]()
        grid = self.grid = sampling.grid
        self._window = math.inf if grid.max_doppler is None else grid.max_doppler
        # Probes fall on samples, at ever other places in their symbols, so that no Doppler shift
        # aliases at both their rate and the sampling's.
        period = grid.fft_size + grid.cp_length
        step = round((grid.num_symbols // NUM_PROBES + 0.618) * period)
        self._step = next(n for n in range(step, step + period + 1) if math.gcd(n, period) == 1)
        self._num_probes = min((grid.num_symbols * period - 1) // self._step + 1, 2 * NUM_PROBES)

    def probe(self, model: Any, batch: int) -> np.ndarray | None:
        """The model's next draw at other instants, if only that can show an aliased shift."""
        if "unchecked" in self.told or "wrong" in self.told or top_doppler(model) is not None:
            return None
        try:
            with untouched(model) as twin:
                if twin is model:  # a function has no copy, and a second call may change its state
                    return np.zeros(0)
                a, _ = twin(batch, self._num_probes, 1 / (self._step * self.grid.delay_bin))
                return ops.to_numpy(a)
        except Exception:  # whatever the model holds that cannot be copied; `samples` says so
            return np.zeros(0)

    def delays(self, a: Tensor, tau: Tensor, normalized: bool, isi: bool) -> None:
        """Tell of a grid without a prefix, and of delays beyond the receivers' window."""
        grid, tau = self.grid, ops.to_numpy(per_antenna(tau))
        bare = isi and not grid.cp_length
        limit = (0 if bare else grid.max_delay) + 1e-3 * grid.delay_bin
        if "delay" in self.told or not tau.max(initial=0) > limit:
            return
        power = _shares(a, normalized)
        if _worst(power * (tau > limit)) <= (0 if bare else NEGLIGIBLE):
            return
        longest = np.broadcast_to(tau, power.shape)[power > 0].max()
        if bare:
            samples = math.ceil(longest / grid.delay_bin - 1e-3) - grid.l_min
            text = (
                "The ResourceGrid has no cyclic prefix, which is Sionna's default. ICIChannel "
                "simulates the interference between symbols that the channel's delays then cause, "
                f"and OFDMChannel does not. Set cyclic_prefix_length ({samples} would cover this "
                "draw), or pass isi=False to leave the interference out and set DDGrid's max_delay."
            )
        else:
            text = (
                f"The channel has a delay of {longest:.2g} s, beyond the grid's max_delay of "
                f"{grid.max_delay:.3g} s, which by default is the cyclic prefix. The path is "
                "simulated, but receivers do not look for it. Raise max_delay or "
                "cyclic_prefix_length, and check that the delays are in seconds."
            )
        self._tell("delay", text)

    def paths(self, a: Tensor, doppler: Tensor, normalized: bool) -> None:
        """Tell of known Doppler shifts beyond the receivers' window."""
        self._shifts(a, abs(ops.to_numpy(per_antenna(doppler))), 0.5, normalized)

    def samples(self, model: Any, a: Tensor, probes: np.ndarray | None, normalized: bool) -> None:
        """Tell of Doppler shifts beyond the window or the sampling, in a model that hides them."""
        sampling, grid = self.sampling, self.grid
        if (top := top_doppler(model)) is not None:
            if top > 1.05 * sampling.reach:
                self._wrong(f"The channel has Doppler shifts of up to {top:.2g} Hz")
            elif top > 1.05 * self._window + grid.doppler_bin / 2:
                self._fast(top)
            return
        a = ops.to_numpy(a)
        if probes is not None:
            self._compare(model, a, probes, normalized)
        if "wrong" not in self.told:
            # A path at Doppler ν turns by 2πν/rate from one sample to the next. A path that passes
            # through a fade seems to turn by up to 0.55 Doppler bins more.
            change = np.mean(abs(np.diff(a)) ** 2, -1) / np.maximum(np.mean(abs(a) ** 2, -1), 1e-37)
            doppler = np.arcsin(np.minimum(np.sqrt(change) / 2, 1)) * sampling.rate / np.pi
            self._shifts(a, doppler, 0.75, normalized)

    def _compare(self, model: Any, a: np.ndarray, probes: np.ndarray, normalized: bool) -> None:
        """Hold what is simulated against the model's own values at the probes' instants."""
        sampling, grid = self.sampling, self.grid
        if probes.shape != (*a.shape[:-1], self._num_probes) or not np.allclose(
            probes[..., 0], a[..., 0], atol=1e-4 * abs(a).max(initial=0)
        ):
            self._tell(
                "unchecked",
                f"No copy of this {type(model).__name__} repeats its draw, so ICIChannel cannot "
                f"check it for Doppler shifts above {sampling.reach:.0f} Hz, which it would get "
                "wrong. Give the model an attribute max_doppler with its largest shift in hertz, "
                "or make it an object that draws from Sionna's generators.",
            )
            return
        symbol, i = np.divmod(
            np.arange(self._num_probes) * self._step, grid.fft_size + grid.cp_length
        )
        seen = i >= grid.cp_length
        windows = sampling.basis.windows[:, (i - grid.cp_length + grid.l_min) % grid.fft_size]
        simulated = a @ np.sum(sampling.matrix[..., symbol] * windows, 1)[:, seen]
        if seen.any():
            error = np.mean(abs(simulated - probes[..., seen]) ** 2, -1)
            if (worst := _worst(_shares(a, normalized, error))) > MAX_ERROR:
                level = f"{10 * math.log10(worst):.0f} dB"
                self._wrong(f"The channel differs from its interpolated samples by {level}")

    def _shifts(self, a: Tensor, doppler: np.ndarray, margin: float, normalized: bool) -> None:
        fast = doppler > 1.05 * self._window + margin * self.grid.doppler_bin
        if "doppler" not in self.told and fast.any():
            power = _shares(a, normalized) * fast
            if _worst(power) > NEGLIGIBLE:
                self._fast(np.broadcast_to(doppler, power.shape)[power > 0].max())

    def _fast(self, doppler: float) -> None:
        grid = self.grid
        aliases = " It aliases between OFDM symbols." * bool(doppler * grid.symbol_period > 0.45)
        self._tell(
            "doppler",
            f"A Doppler shift of the channel, about {doppler:.2g} Hz, exceeds the grid's "
            f"max_doppler of {self._window:g} Hz.{aliases} The path is simulated, but "
            "receivers do not look for it. Raise max_doppler or the subcarrier spacing, and check "
            "that the speed is in m/s.",
        )

    def _wrong(self, finding: str) -> None:
        widest = self.sampling.reach * self.grid.symbol_period > 0.4
        cure = "Raise" if widest else "Give the grid a larger max_doppler, or raise"
        self._tell(
            "wrong",
            f"{finding}, so the output is not accurate. On this grid, ICIChannel follows this "
            f"model's Doppler shifts up to {self.sampling.reach:.0f} Hz, and a faster one aliases. "
            f"{cure} the subcarrier spacing, and check that the speed is in m/s. A "
            "PathListChannel is right at any shift, and so is a frequency_offset.",
        )

    def _tell(self, topic: str, text: str) -> None:
        if topic not in self.told:
            warnings.warn(text, stacklevel=2)
            self.told.add(topic)


def top_doppler(model: Any) -> float | None:
    """A bound on the model's Doppler shifts [Hz]: its `max_doppler`, or from Sionna's speeds."""
    stated = getattr(model, "max_doppler", None)
    return float(stated) if isinstance(stated, int | float | np.number) else compat.doppler(model)


@contextlib.contextmanager
def untouched(model: Any) -> Iterator[Any]:
    """A copy of `model` to call, after which it and all generators go on as if nobody had."""
    held = getattr(model, "__dict__", {}).values()
    arrays = {id(v): v for v in held if len(getattr(v, "shape", ())) > 0}  # shared: may be large
    states = np.random.get_state(), random.getstate()
    with ops.preserve_rng_state():
        try:
            yield copy.deepcopy(model, arrays)
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])


def _shares(a: Tensor, normalized: bool, part: np.ndarray | None = None) -> np.ndarray:
    """Each path's power as it is sent, or that `part` of it, over the receiver's in that frame."""
    power = ops.to_numpy(ops.mean(ops.to_precision(abs(a), "double") ** 2, -1))
    part = power if part is None else part
    for axes in [(2, 4, 5)] * normalized + [(2, 3, 4, 5)]:
        total = np.maximum(power.sum(axes, keepdims=True), 1e-300)
        power, part = power / total, part / total
    return part


def _worst(shares: np.ndarray) -> float:
    return float(shares.sum((2, 3, 4, 5)).max(initial=0))
