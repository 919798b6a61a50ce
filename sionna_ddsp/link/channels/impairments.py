"""The impairments on one side of a link, the package's own and the user's alike."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel.amplifier import PowerAmplifier
from sionna_ddsp.channel.phase_noise import PhaseNoise
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import Impairment, blame


class Site(NamedTuple):
    """What the builder of an impairment sees of a link. The grids hold no pilots."""

    settings: LinkSettings
    grid: Any
    resource_grid: Any


class Impaired(NamedTuple):
    """Frames [batch, devices, antennas, N, M] after the impairments.

    Attributes:
        frames: As they are now.
        clean: As they were.
        gain: For each symbol, the multiple of `clean` that is nearest to `frames`: [..., N, 1].
            None without impairments.
    """

    frames: Tensor
    clean: Tensor
    gain: Tensor | None

    def distortion(self) -> Tensor:
        """The mean power of what `gain` does not explain: [batch, 1, 1, 1, 1]."""
        error = ops.abs2(self.frames - self.gain * self.clean)
        return ops.mean(error, (1, 2, 3, 4), keepdims=True)


class Chain:
    """The impairments of a link on this `side`, one after the other."""

    def __init__(self, s: LinkSettings, grid: Any, side: str) -> None:
        site = Site(s, grid, grid.resource_grid)
        on = {EVM: s.evm > 0, PHASE_NOISE: s.phase_noise, AMPLIFIER: s.backoff_db is not None}
        parts = [*(part for part in on if on[part]), *s.impairments]
        self._layers = [
            (_checked if part in s.impairments else _plain)(part, site)
            for part in parts
            if part.side == side
        ]

    def __call__(self, clean: Tensor) -> Impaired:
        frames = functools.reduce(lambda x, layer: layer(x), self._layers, clean)
        return Impaired(frames, clean, _gain(frames, clean) if self._layers else None)


@ops.compiled
def _gain(frames: Tensor, clean: Tensor) -> Tensor:
    """Bussgang's gain of each symbol. A silent symbol takes its frame's."""
    product = ops.sum(frames * ops.conj(clean), 4, keepdims=True)
    energy = ops.sum(ops.abs2(clean), 4, keepdims=True)
    product, energy = (x + 1e-6 * ops.mean(x, 3, keepdims=True) for x in (product, energy))
    return ops.scale(product, 1 / ops.maximum(energy, 1e-30))


def _plain(part: Impairment, site: Site) -> Callable[[Tensor], Tensor]:
    return part.build(site)


def _checked(part: Impairment, site: Site) -> Callable[[Tensor], Tensor]:
    """A user's layer, whose failures carry its name."""
    with blame(part.title, "to build"), compat.seeded(0):
        layer = part.build(site)
    name = part.title.replace("the", "The", 1)
    if not callable(layer):
        raise ValueError(f"{name} built {layer!r:.80}. Return a layer, or a function of x.")

    def apply(x: Tensor) -> Tensor:
        with blame(part.title, "on a batch"):
            out = layer(x * 1)  # it may work in place
        shape = getattr(out, "shape", None)
        if shape is None or tuple(shape) != tuple(x.shape):
            found = f"a {type(out).__name__}" if shape is None else f"the shape {tuple(shape)}"
            raise ValueError(f"{name} returned {found}. Return frames of {tuple(x.shape)}.")
        out = ops.to_complex(ops.const(out, x))
        if compat.has_nan(0 * out):  # 0 times infinity is NaN too
            raise FloatingPointError(f"{name} returned NaN or infinity.")
        return out

    return apply


def _evm(link: Site) -> Callable[[Tensor], Tensor]:
    level = link.settings.evm * link.grid.layout.is_effective[0, 0]

    def add(x: Tensor) -> Tensor:
        uniform = ops.uniform([2, ops.shape(x)[0], *x.shape[1:]], ops.precision_of(x))
        return _add_gaussian(x, uniform, ops.const(level, x))

    return add


@ops.compiled
def _add_gaussian(x: Tensor, uniform: Tensor, level: Tensor) -> Tensor:
    """By Box and Muller's method, which XLA can compile, unlike a draw."""
    radius = level * ops.sqrt(-ops.log(1 - uniform[0]))
    return x + ops.scale(ops.expj(2 * np.pi * uniform[1]), radius)


@functools.lru_cache(maxsize=8)
def _shared(kind: type, grid: Any, value: float, _defaults: tuple) -> Any:
    """Links of one shape share a compiled layer."""
    return ops.opaque(kind(grid, value).call)


def _phase_noise(link: Site) -> Any:
    return _shared(PhaseNoise, link.grid, link.settings.carrier_frequency, compat.get_defaults())


def _amplifier(link: Site) -> Any:
    return _shared(PowerAmplifier, link.grid, link.settings.backoff_db, compat.get_defaults())


EVM = Impairment("evm", _evm)
PHASE_NOISE = Impairment("phase_noise", _phase_noise)
AMPLIFIER = Impairment("backoff", _amplifier)
