"""What a link's receiver is not told: wrong hints, real hardware, and other signals on the air."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.mapping import qam

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

LARGEST_EVM = {2: 0.175, 4: 0.125, 6: 0.08, 8: 0.035}  # by bits a symbol, as the standard allows
CARRIERS = {15e3: 3.5e9, 30e3: 7e9, 60e3: 28e9, 120e3: 39e9}  # high ones, for each spacing
CHANCE = 0.2  # of each impairment


@dataclass(frozen=True)
class Conditions:
    """By default the receiver is told the truth, and there is nothing but white noise."""

    no_error_db: float | None = 0.0  # of the `no` that the receiver gets; with None it gets none
    told_doppler: bool = True
    # The transmitters. Each user has the offsets times a factor of its own, from -1 to 1.
    backoff_db: float | None = None
    evm: float = 0.0  # white distortion, which passes through the channel
    oscillator_hz: float | None = None  # the carrier of the phase noise
    wander_deg: float = 0.0  # the common phase's step from symbol to symbol
    frequency_offset_hz: float = 0.0
    timing_offset_in_prefixes: float = 0.0
    # The receiver.
    antenna_gap_db: float = 0.0  # from the first antenna's gain to the last one's
    noise_gap_db: float = 0.0  # the same for the noise alone
    noise_tilt_db: float = 0.0  # by which the noise falls towards the band's edges
    spur_db: float | None = None  # over the noise, on one subcarrier
    floor_db: float | None = None  # white distortion at each antenna, over its signal
    # Neighbours. A second one is 10 dB weaker.
    interferers: int = 0
    interferer_db: float = 0.0  # over the noise, where it sends
    interferer_doppler_hz: float = 0.0
    band_share: float = 1.0
    slot_share: float = 1.0
    like_frames: bool = False  # with pilots of their own in the user's layout, or data everywhere


TOLD = Conditions()
BLIND = Conditions(no_error_db=None, told_doppler=False)


def draw(link: Any) -> Conditions:
    """Random conditions for a `Link`, from a generator that leaves the link's own draws alone."""
    rng = np.random.default_rng([link.seed, 1])

    def pick(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    impairments = (
        {"backoff_db": pick(2, 4, 6) + link.bits_per_symbol // 2 - 1},
        {"evm": LARGEST_EVM[link.bits_per_symbol] * pick(0.5, 1)},
        {"oscillator_hz": CARRIERS[link.spacing_hz]},
        {"wander_deg": pick(2, 5, 11)},
        {"frequency_offset_hz": round(pick(-1, 1) * pick(0.003, 0.013, 0.073) * link.spacing_hz)},
        {"timing_offset_in_prefixes": pick(-0.5, -0.25, -0.1, 0.25)},
        {"antenna_gap_db": pick(6, 20, 60)},
        {"noise_gap_db": pick(0, 3, 6), "noise_tilt_db": pick(3, 6)},
        {"spur_db": pick(20, 30, 40)},
        {"floor_db": -3 * link.bits_per_symbol - pick(0, 6)},
    )
    neighbours = {
        "interferers": pick(1, 1, 2),
        "interferer_db": pick(0, 5, 10, 15),
        "interferer_doppler_hz": pick(0.001, 0.01, 0.043) * link.spacing_hz,
        "band_share": pick(1, 1, 0.33),
        "slot_share": pick(1, 1, 1, 0.5),
        "like_frames": pick(True, False),
    }
    chosen = {"no_error_db": pick(None, None, None, -10, 0, 10), "told_doppler": rng.random() < 0.3}
    for values, chance in [*((v, CHANCE) for v in impairments), (neighbours, 2 * CHANCE)]:
        chosen |= values if rng.random() < chance else {}
    return Conditions(**chosen)


class Truth(NamedTuple):
    """What is in `y` beside the users' symbols, for the references.

    Attributes:
        noise: The power of all that is independent between antennas: [batch, 1, antennas, N, M].
        others: The channels of all that is not, as of streams with unit power:
            [batch, 1, antennas, count, N, M].
        phase: Each user's common phase, as a factor: [batch, users, 1, N, 1].
    """

    noise: np.ndarray
    others: np.ndarray
    phase: np.ndarray


class Surroundings:
    """Applies the conditions to one link's frames. All draws but Sionna's come from `rng`."""

    def __init__(self, conditions: Conditions, grid: Any, rng: np.random.Generator) -> None:
        self.conditions, self.grid, self.rng = conditions, grid, rng

    def offsets(self) -> dict[str, np.ndarray]:
        """The arguments of `ICIChannel`. The first user has the whole offsets."""
        c, grid = self.conditions, self.grid
        factors = self.rng.uniform(-1, 1, (2, grid.layout.tx_shape[0]))
        factors[:, 0] = 1
        timing = c.timing_offset_in_prefixes * grid.cp_length * grid.delay_bin
        return {
            "frequency_offset": c.frequency_offset_hz * factors[0],
            "timing_offset": timing * factors[1],
        }

    def transmit(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the antennas send for `x`, the gain of `x` in it, and the common phase in that."""
        c, grid = self.conditions, self.grid
        gain = np.ones((*x.shape[:3], 1, 1))
        x = x + c.evm * self._gaussian(*x.shape) * grid.layout.is_effective[0]
        if c.backoff_db is not None:
            amplifier = ddsp.PowerAmplifier(grid, c.backoff_db, return_channel=True)
            x, gain = map(ops.to_numpy, amplifier(x))
        steps = self.rng.normal(size=(*x.shape[:2], 1, grid.num_symbols, 1))
        phase = np.exp(1j * np.deg2rad(c.wander_deg) * steps.cumsum(3))
        x = x * phase
        if c.oscillator_hz is not None:
            oscillator = ddsp.PhaseNoise(grid, c.oscillator_hz, return_channel=True)
            x, common = map(ops.to_numpy, oscillator(x))
            gain, phase = gain * abs(common), phase * common / abs(common)
        return x, gain * phase, phase

    def noise(self, signal: np.ndarray, white: np.ndarray, no: float) -> tuple[np.ndarray, ...]:
        """The receiver's own noise, from `white` noise of the power `no`, and its power."""
        c, size = self.conditions, self.grid.fft_size
        level_db = np.linspace(0, c.noise_gap_db, signal.shape[2])[:, None, None]
        level = 10 ** ((level_db - c.noise_tilt_db * np.linspace(-1, 1, size) ** 2) / 10)
        level = level / level.mean() * np.ones(signal.shape)
        if c.spur_db is not None:
            level[..., self.rng.choice(self.grid.layout.effective)] *= 1 + 10 ** (c.spur_db / 10)
        if c.floor_db is not None:
            heard = abs(signal[..., self.grid.layout.effective]) ** 2
            level += heard.mean((3, 4), keepdims=True) * 10 ** (c.floor_db / 10) / no
        return white * np.sqrt(level), no * level

    def neighbour(
        self, index: int, channel: Callable, frames: int, no: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """An interferer's part of `y`, and its channel where it sends."""
        c, grid, rng = self.conditions, self.grid, self.rng
        layout, symbols = grid.layout, np.asarray(qam(4))
        x = rng.choice(symbols, (frames, *layout.shape[1:])) * layout.is_effective[0]
        power = layout.is_effective[0] * 1.0
        if c.like_frames:
            pilots = abs(layout.embedded_pilots[0]) * 1j ** rng.integers(4, size=x.shape)
            x, power = x * layout.is_data[0] + pilots, layout.is_data[0] + abs(pilots) ** 2
            # Its superimposed pilot lies anywhere on the delay-Doppler map.
            n, m = np.ogrid[: grid.num_symbols, : grid.fft_size]
            shift = np.exp(2j * np.pi * (n * rng.random() + m * rng.random()))
            share = grid.pilot_fraction
            x = (1 - share) ** 0.5 * x + share**0.5 * grid.pilot_symbols[0] * shift
        on = np.zeros(x.shape)
        for frame in on:
            rows = self._stretch(np.arange(grid.num_symbols), c.slot_share)
            frame[np.ix_(rows, self._stretch(layout.effective, c.band_share))] = 1
        on *= np.sqrt(no * 10 ** (c.interferer_db / 10 - index))
        y, h = map(ops.to_numpy, channel((x * on)[:, None, None]))
        return y, h[:, :, :, 0] * (on * np.sqrt(power))[:, None, None, None]

    def antenna_gains(self, antennas: int) -> np.ndarray:
        """[antennas, 1, 1], on signal and noise alike."""
        return 10 ** (-np.linspace(0, self.conditions.antenna_gap_db, antennas) / 20)[:, None, None]

    def _stretch(self, places: np.ndarray, share: float) -> np.ndarray:
        count = round(share * len(places))
        start = self.rng.integers(len(places) - count + 1)
        return places[start : start + count]

    def _gaussian(self, *shape: int) -> np.ndarray:
        return self.rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)
