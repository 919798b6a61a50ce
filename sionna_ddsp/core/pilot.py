"""The superimposed delay-Doppler pilot."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class DDPilot:
    """A pilot that lies on top of the data, on every resource element.

    Give `pdr_db` or `power_fraction`; with neither, the pilot takes a fifth of the power.

    Attributes:
        pdr_db: The pilot's energy per *frame* over the data's per *resource element*, in dB.
            On 128×32, 30 dB is 19.6% of the power.
        power_fraction: The pilot's share of the transmit power, between 0 and 1.
        shape: ``"impulse"`` is the paper's single delay-Doppler bin. ``"spread"`` is a chirp
            with the same energy, flat in time and in frequency, which adds nothing to the PAPR.
        position: (delay bin, Doppler bin) of the first stream's pilot; by default the centre.
        trainable: Make the power a Keras weight, shared by all layers of the grid.

    Examples:
        >>> round(DDPilot(pdr_db=30).fraction(128 * 32), 3)
        0.196
    """

    pdr_db: float | None = None
    power_fraction: float | None = None
    shape: str = "impulse"
    position: tuple[int, int] | None = None
    trainable: bool = False

    def __post_init__(self) -> None:
        if self.pdr_db is not None and self.power_fraction is not None:
            raise ValueError(
                f"pdr_db={self.pdr_db} and power_fraction={self.power_fraction} both set the "
                "pilot's power: give one of them."
            )
        if self.pdr_db is not None and not -30 <= self.pdr_db <= 90:
            raise ValueError(
                f"pdr_db={self.pdr_db} is outside -30 to 90: give it in dB, such as 30."
            )
        if self.power_fraction is not None and not 0 < self.power_fraction < 1:
            raise ValueError(
                f"power_fraction={self.power_fraction} must lie between 0 and 1, such as 0.2. "
                "For no pilot, give DDGrid pilot=None."
            )
        if self.shape not in ("impulse", "spread"):
            raise ValueError(f"shape={self.shape!r} is unknown: use 'impulse' or 'spread'.")
        if self.position is not None:
            if np.shape(self.position) != (2,) or any(p != int(p) for p in self.position):
                raise ValueError(
                    f"position={self.position} must be two whole numbers: (delay bin, Doppler bin)."
                )
            object.__setattr__(self, "position", tuple(int(p) for p in self.position))

    def fraction(self, num_resource_elements: int) -> float:
        """The pilot's share of the power, in a frame of so many effective resource elements."""
        if self.pdr_db is None:
            return self.power_fraction or 0.2
        return 1 / (1 + num_resource_elements / 10 ** (self.pdr_db / 10))


def chirp(length: int) -> np.ndarray:
    """A Zadoff-Chu sequence: unit magnitude, and so is its DFT.

    With root 1, each subcarrier would be sent at a time of its own and its ICI would pass for a
    delay. A root near the golden section scatters neighbouring subcarriers over the symbol.
    """
    root = next(u for u in range(round(0.382 * length), length + 2) if math.gcd(u, length) == 1)
    m = np.arange(length)
    return np.exp(-1j * np.pi * (root * m * (m + length % 2) % (2 * length)) / length)


def pilot_positions(
    pilot: DDPilot, num_streams: int, size: tuple[int, int], window: tuple[int, int]
) -> np.ndarray:
    """Each stream's (delay bin, Doppler bin) on a map of `size`, with a `window` to itself."""
    if pilot.position and not all(0 <= p < n for p, n in zip(pilot.position, size, strict=True)):
        raise ValueError(
            f"position={pilot.position} lies outside the grid: the delay bin must be below "
            f"{size[0]} and the Doppler bin below {size[1]}."
        )
    # One spare bin between windows takes the main lobe of a path on the edge.
    fit = np.maximum(np.array(size) // (np.array(window) + 1), 1)
    if num_streams > fit.prod():
        raise ValueError(
            f"The pilots of {num_streams} streams do not fit: windows of {window[0]} delay by "
            f"{window[1]} Doppler bins leave room for {fit.prod()}. Shrink max_delay or "
            "max_doppler, or use fewer streams."
        )
    columns = min(num_streams, fit[0])
    count = np.array([columns, math.ceil(num_streams / columns)])
    # An impulse sounds the channel at its own instant, so all stay near the symbol's middle.
    step = np.minimum(size // count, [window[0] + 8, size[1]])
    first = pilot.position or (size[0] // 2 - (columns - 1) * step[0] // 2, size[1] // 2)
    slots = np.array([(s % columns, s // columns) for s in range(num_streams)])
    return (first + slots * step) % size


def pilot_symbols(
    pilot: DDPilot, positions: np.ndarray, size: tuple[int, int], effective: np.ndarray
) -> np.ndarray:
    """F_M P F_N^H for each stream, with unit magnitude on the `effective` subcarriers.

    Returns:
        [num_streams, num_symbols, fft_size]
    """
    fft_size, num_symbols = size
    m, n = np.arange(fft_size) - fft_size // 2, np.arange(num_symbols)[:, None]
    delay, doppler = positions.T[..., None, None]
    symbols = np.exp(2j * np.pi * (doppler * n / num_symbols - delay * m / fft_size))
    if pilot.shape == "spread":
        symbols = symbols * chirp(fft_size) * chirp(num_symbols)[:, None]
    return symbols * np.isin(np.arange(fft_size), effective)
