"""The channel as a base station estimates it: from the embedded pilots of one frame, and no more.

Frames are y [B, A, N, M] and h [B, A, S, N, M], on the effective subcarriers.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import j0

from sionna_ddsp.core.layout import Layout
from sionna_ddsp.link.baselines.common_phase import common_phase
from sionna_ddsp.link.baselines.wiener import Axis, Bank, Filtered, Spectrum

# Small spreads grow by a factor, and large ones by a step, since pilots then barely follow them.
# Power delay profiles that start at the shift: exponential, flat, and mostly a line of sight.
DELAYS = Bank(
    shapes=(
        lambda x: 1 / (1 + 1j * x),
        lambda x: np.sinc(x / 2) * np.exp(-0.5j * np.pi * x),
        lambda x: 0.9 + 0.1 / (1 + 1j * x),
    ),
    spreads=tuple(0.012 * np.log1p(np.geomspace(0.025, 60, 12))),
    usual_spread=0.01,
    usual_shift=0.01,
    lean=-0.2,
    oversampling=4,
    measured=24,
    filtered=64,
)
# Doppler spectra around the shift: Jakes's, and a flat one.
DOPPLERS = Bank(
    shapes=(j0, lambda x: np.sinc(x / np.pi)),
    spreads=tuple(0.04 * np.log1p(np.geomspace(0.012, 1e4, 36))),
    usual_spread=0.002,
    usual_shift=0.003,
    lean=0.0,
    oversampling=16,
    measured=12,
    filtered=32,
)
WORTH = 0.35  # what an antenna or a symbol counts for in a measurement, since they are alike
PASSES = 2  # over streams that share their pilots' places
_COVERS = ((1, 1), (1, 2), (2, 1), (2, 2), (1, 4), (2, 4))  # symbols by pilots


class Estimate(NamedTuple):
    """The channel of each stream, and properties of its error, each [B, S, N, M].

    Attributes:
        h: [B, A, S, N, M].
        miss: The power of what the filters do not follow.
        gain: The noise that they let through, over that of a resource element.
        own: The weight of a pilot in the estimate at its own place.
    """

    h: np.ndarray
    miss: np.ndarray
    gain: np.ndarray
    own: np.ndarray


class Port:
    """`y -> Estimate` for one stream's `pilots` [N, M], which it adds up over tiles of `cover`."""

    def __init__(
        self, pilots: np.ndarray, carriers: np.ndarray, cover: tuple[int, int] = (1, 1)
    ) -> None:
        self._tiles = _tiles(pilots != 0, cover)
        self._energy = np.prod(cover) * np.mean(abs(pilots[pilots != 0]) ** 2)
        self._inverse = np.divide(1, pilots, np.zeros_like(pilots), where=pilots != 0)
        symbols = np.concatenate([n[:, 0, :, 0].min(-1) for n, _ in self._tiles])
        self._order, self._symbols = np.argsort(symbols), np.sort(symbols)
        places = [carriers[m[0, :, 0]].mean(-1).astype(int) for _, m in self._tiles]
        self._frequency = Axis(DELAYS, places, carriers)
        self._time = Axis(DOPPLERS, [self._symbols], np.arange(len(pilots)))

    def __call__(self, y: np.ndarray) -> Estimate:
        """Least squares, and then Wiener filters across subcarriers and across symbols."""
        frames, antennas, _, carriers = y.shape
        raw = [(y[..., n, m] * self._inverse[n, m]).mean((-2, -1)) for n, m in self._tiles]
        raw = [x.reshape(frames, -1, x.shape[-1]) for x in raw]
        delays = self._frequency.measure(raw, WORTH)

        across = self._across_subcarriers(raw, delays, antennas)
        noise = delays.noise * across.gain.mean(1)
        worth = WORTH * np.maximum(across.own.sum(1), 1) / carriers
        dopplers = self._time.measure([across.values], worth, noise)

        # The symbols will be averaged, so each may keep more of its noise and of its detail.
        alike = np.sum(abs(dopplers.between(*[self._symbols[:8]] * 2)) ** 2, 2).mean(1)
        across = self._across_subcarriers(
            raw, delays._replace(noise=delays.noise / alike), antennas
        )
        dopplers = dopplers._replace(noise=delays.noise * across.gain.mean(1), power=delays.power)
        along = self._time.filter(0, across.values, dopplers)

        h = along.values.reshape(frames, antennas, carriers, -1).swapaxes(2, 3)
        followed = (1 - along.miss[:, :, None]) * (1 - across.miss[:, None])
        return Estimate(
            h,
            delays.power[:, None, None] * (1 - followed),
            along.gain[:, :, None] * across.gain[:, None] / self._energy,
            along.own[:, :, None] * across.own[:, None] * (self._inverse != 0),
        )

    def _across_subcarriers(self, raw: list[np.ndarray], delays: Spectrum, count: int) -> Filtered:
        """The values are [B, A · M, symbols with pilots], for `count` antennas."""
        kinds = [self._frequency.filter(kind, x, delays) for kind, x in enumerate(raw)]
        values, miss, gain, own = zip(*kinds, strict=True)
        h = np.concatenate([x.reshape(len(x), count, -1, x.shape[-1]) for x in values], 2)
        h = h[:, :, self._order].swapaxes(2, 3).reshape(len(h), -1, len(self._order))
        return Filtered(h, np.mean(miss, 0), np.mean(gain, 0), np.max(own, 0))


class Sounder:
    """`y -> Estimate`, for the pilots of a layout.

    A symbol with less than a third of the pilots of a stream's fullest one holds PT-RS. These give
    a transmitter's common phase, and all others the channel.

    Attributes:
        pilots: [S, N, M].
        sounded: Where no stream has data, in the symbols that give the channel: [N, M].
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, carriers = layout, layout.effective
        self.pilots = pilots = layout.embedded_pilots[..., carriers]
        counts = np.count_nonzero(pilots, axis=2)
        if not counts.any(1).all():
            raise ValueError(
                f"Stream {counts.any(1).argmin()} has no embedded pilots, and the practical "
                "receiver has nothing else to estimate from. Give the grid a pilot_pattern."
            )
        self._full = 3 * counts >= counts.max(1, keepdims=True)  # [S, N]
        self._tracking = (counts > 0) & ~self._full
        self._reference = reference = pilots * self._full[..., None]
        self._transmitters = np.arange(layout.num_streams).reshape(layout.tx_shape)
        free = ~layout.is_data[..., carriers].any(0) & self._full.any(0)[:, None]
        self.sounded = free | reference.any(0)

        self._shared = np.count_nonzero(reference, axis=0).max() > 1
        self._ports = [Port(own, carriers) for own in reference]
        self._despreading = [
            port if (cover := _cover(own, reference)) == (1, 1) else Port(own, carriers, cover)
            for port, own in zip(self._ports, reference, strict=True)
        ]

    def __call__(self, y: np.ndarray) -> Estimate:
        h = np.zeros((*y.shape[:2], *self.pilots.shape), complex)
        still = np.ones((len(y), *self._full.shape), complex)
        found = self._pass(y, h, self._despreading, still)
        # Despreading takes the channel for flat. Without the other streams, none is needed.
        for _ in range(PASSES - 1 if self._shared else 0):
            found = self._pass(y, found.h, self._ports, still)
        return self._with_common_phase(y, found) if self._tracking.any() else found

    def _pass(self, y: np.ndarray, h: np.ndarray, ports: list[Port], turn: np.ndarray) -> Estimate:
        """Each stream in turn, less the others' pilots, and turned back by `turn` [B, S, N]."""
        rest, found = y - np.sum(h * self._reference, 2), []
        for stream, (port, pilots) in enumerate(zip(ports, self._reference, strict=True)):
            alone, phasor = rest + h[:, :, stream] * pilots, turn[:, stream, None, :, None]
            found.append(port(alone * phasor.conj()))
            rest = alone - found[-1].h * phasor * pilots
        return Estimate(*(np.stack(parts, -3) for parts in zip(*found, strict=True)))

    def _with_common_phase(self, y: np.ndarray, found: Estimate) -> Estimate:
        """Turn each symbol by the phase of its PT-RS.

        A phase that wanders far between two DMRS must be taken out before they are interpolated,
        but that spoils a channel that fades fast. The way that suits the PT-RS better is kept.
        """
        tracked = [streams for streams in self._transmitters if self._tracking[streams].any()]
        turn = np.ones((len(y), *self._full.shape), complex)
        for streams in tracked:
            symbols = np.flatnonzero(self._full[streams].any(0))
            h = found.h[:, :, streams][..., symbols, :]
            steps = np.angle(np.sum(h[..., 1:, :] * h[..., :-1, :].conj(), (1, 2, 4)))
            turn[:, streams[:, None], symbols[1:]] = np.exp(1j * steps.cumsum(1))[:, None]
        steadied = self._pass(y, found.h, self._ports, turn)

        left = y - np.sum(found.h * self.pilots, 2)
        share = np.maximum(1 - found.own.sum(1), 0.1)[:, self.sounded].mean(1)
        noise = np.mean(abs(left[..., self.sounded]) ** 2, (1, 2)) / share
        for streams in tracked:
            ways = []
            for way in (found, steadied):
                h, own = found.h.copy(), Estimate(*(x[..., streams, :, :] for x in way))
                h[:, :, streams] = own.h
                phase = common_phase(self._layout, streams, y, h, noise)
                miss = own.miss + np.mean(abs(own.h) ** 2, 1) * phase.variance[:, None, :, None]
                turned = own.h * phase.phasor[:, None, None, :, None]
                ways.append((own._replace(h=turned, miss=miss), phase.misfit))
            (first, misfit), (second, other) = ways
            for whole, a, b in zip(found, first, second, strict=True):
                better = (other < misfit).reshape(-1, *[1] * (a.ndim - 1))
                whole[..., streams, :, :] = np.where(better, b, a)
        return found


def _tiles(at: np.ndarray, cover: tuple[int, int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Indices of neighbouring pilots, for each kind of symbol. Empty if `cover` does not fit.

    The indices of symbol and subcarrier broadcast to [tiles in time, in frequency, *cover].
    """
    kinds: dict[bytes, list[int]] = {}
    for symbol in np.flatnonzero(at.any(1)):
        kinds.setdefault(at[symbol].tobytes(), []).append(int(symbol))
    tiles = []
    for symbols in kinds.values():
        carriers = np.flatnonzero(at[symbols[0]])
        if len(symbols) % cover[0] or len(carriers) % cover[1]:
            return []
        n, m = np.reshape(symbols, (-1, 1, cover[0], 1)), carriers.reshape(1, -1, 1, cover[1])
        if np.ptp(n, axis=2).max() >= cover[0]:
            return []
        tiles.append((n, m))
    return tiles


def _cover(own: np.ndarray, pilots: np.ndarray) -> tuple[int, int]:
    """The smallest tile over which most other streams' pilots are orthogonal to `own`."""

    def orthogonal(cover: tuple[int, int]) -> int:
        products = [pilots[:, n, m] * own[n, m].conj() for n, m in _tiles(own != 0, cover)]
        sums = [abs(x.sum((-2, -1))).max((1, 2)) for x in products]
        return int(np.sum(np.max(sums, 0) < 1e-4 * abs(own).max() ** 2)) if sums else -1

    return max(_COVERS, key=orthogonal)
