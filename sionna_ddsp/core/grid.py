"""The frame's geometry and its delay-Doppler window."""

import dataclasses
import itertools
import math
import warnings
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import j0
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from sionna_ddsp.backend import ops
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.core.pilot import DDPilot, pilot_positions, pilot_symbols

FORMAT_VERSION = 3  # 2 had no precoding_granularity, and 1 no waveform either


class DDGrid:
    """A `ResourceGrid`, its superimposed pilot, and the delays and Dopplers to expect on it.

    All layers of a link share one. It copies what it needs from `resource_grid` when it is made.

    Args:
        resource_grid: Sionna's grid, with any guard carriers, DC null, embedded pilots and streams.
        max_doppler: The largest Doppler shift in hertz: carrier frequency · speed / c. It must stay
            below half the symbol rate. A carrier frequency offset counts towards it. Too large
            costs little; too small misses paths. `IterativeReceiver` takes it as a hint and works
            without it; the other receivers need it.
        pilot: The superimposed pilot, or `None` for embedded pilots alone. Each stream gets its
            own, placed so that the windows do not overlap.
        max_delay: The largest delay in seconds; by default the cyclic prefix, or an eighth of a
            symbol if there is none. Receivers count what later paths bring in of the symbol before
            as noise.
        l_min: That of `OFDMDemodulator`, if one is used. It shifts the time at which each sample
            was received, and with it the ICI.
        stream_management: Which receiver wants which stream; by default one receiver wants all.
        waveform: ``"ofdm"``, or ``"dft-s"`` to spread the data of each OFDM symbol by a DFT, or
            ``"otfs"`` to spread them along the symbols too. Pilots are not spread, and embedded
            ones must then fill whole symbols.
        precoding_granularity: The number of effective subcarriers over which the precoder is
            constant, counted from the lowest; 24 for precoding groups of two PRBs. Estimators let
            the channel jump between such groups. By default it is smooth over the whole band.

    Examples:
        >>> rg = ResourceGrid(32, 128, 30e3, cyclic_prefix_length=19)
        >>> grid = DDGrid(rg, pilot=DDPilot(pdr_db=30), max_doppler=5.5e3)
        >>> round(grid.ici_power, 3)
        0.053
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        max_doppler: float | None = None,
        pilot: DDPilot | None = None,
        max_delay: float | None = None,
        l_min: int = 0,
        stream_management: StreamManagement | None = None,
        waveform: str = "ofdm",
        precoding_granularity: int | None = None,
    ) -> None:
        if not isinstance(resource_grid, ResourceGrid):
            raise TypeError(f"resource_grid is {resource_grid!r}: pass Sionna's ResourceGrid.")
        if not isinstance(pilot, DDPilot | None):
            raise TypeError(f"pilot is {pilot!r}: pass a DDPilot, such as DDPilot(pdr_db=30).")
        rg = self.resource_grid = resource_grid
        self.pilot, self.stream_management, self.waveform = pilot, stream_management, waveform
        self.layout = Layout(rg, stream_management, waveform)
        self.num_symbols, self.fft_size = int(rg.num_ofdm_symbols), int(rg.fft_size)
        self.cp_length, self.l_min = int(rg.cyclic_prefix_length), int(l_min)
        self.spacing = float(rg.subcarrier_spacing)
        self.delay_bin = 1 / (self.fft_size * self.spacing)  # also the sample period
        self.symbol_period = (self.fft_size + self.cp_length) * self.delay_bin
        self.doppler_bin = 1 / (self.num_symbols * self.symbol_period)
        self.max_doppler: Any = None if max_doppler is None else float(max_doppler)
        # Without a prefix, the window must still leave room for the pilots of all streams.
        default = self.cp_length or min(
            self.fft_size / 8, self.fft_size // self.layout.num_streams - 2
        )
        self.max_delay = max(default, 0) * self.delay_bin if max_delay is None else float(max_delay)
        self._check(l_min)
        self.precoding_granularity = _check_granularity(precoding_granularity)

        # The window, in whole bins. A demodulator with l_min < 0 also lets in negative taps.
        last = min(
            math.ceil(self.max_delay / self.delay_bin - 1e-6), self.fft_size + self.l_min - 1
        )
        self.delay_bins = np.arange(self.l_min, last + 1)
        reach = self.num_symbols // 2
        if self.max_doppler is not None:
            reach = math.ceil(self.max_doppler / self.doppler_bin - 1e-6)
        self.doppler_bins = np.arange(-reach, reach + 1)[: self.num_symbols]

        # The superimposed pilot with unit mean power: [num_streams, num_symbols, fft_size].
        self.pilot_symbols = np.zeros_like(self.layout.embedded_pilots)
        if pilot is not None:
            window = len(self.delay_bins), len(self.doppler_bins)
            size = self.fft_size, self.num_symbols
            positions = pilot_positions(pilot, self.layout.num_streams, size, window)
            self.pilot_symbols = pilot_symbols(pilot, positions, size, self.layout.effective)

    def _check(self, l_min: int) -> None:
        if self.spacing < 1e2:
            warnings.warn(
                f"subcarrier_spacing={self.spacing:g} is very small: give it in hertz, as 30e3.",
                stacklevel=3,
            )
        if l_min != self.l_min or not -self.fft_size < l_min <= 0:
            raise ValueError(f"l_min={l_min} must be 0 or a small negative integer, such as -6.")
        if not (self.max_doppler or 0) >= 0:
            raise ValueError(f"max_doppler={self.max_doppler:g} must be 0 or more, in hertz.")
        if (self.max_doppler or 0) * self.symbol_period >= 0.5:
            raise ValueError(
                f"max_doppler={self.max_doppler:g} Hz aliases between OFDM symbols: it must stay "
                f"below half their rate, {0.5 / self.symbol_period:.0f} Hz. Widen the subcarrier "
                "spacing, or lower the speed or the carrier frequency."
            )
        if not 0 <= self.max_delay <= 1 / self.spacing:
            raise ValueError(
                f"max_delay={self.max_delay:g} s must lie within one symbol, 0 to "
                f"{1 / self.spacing:.3g} s. Give it in seconds, such as 4e-6."
            )

    def need_doppler(self, user: str) -> float:
        """`max_doppler`, for a `user` that cannot do without it."""
        if self.max_doppler is None:
            raise ValueError(
                f"{user} needs the largest Doppler shift, but the grid has max_doppler=None. Give "
                "DDGrid max_doppler in hertz, or use IterativeReceiver, which finds it by itself."
            )
        return self.max_doppler

    @property
    def has_late_paths(self) -> bool:
        """Whether the window reaches beyond a cyclic prefix.

        A grid without any is taken for one in the frequency domain, as behind `OFDMChannel`.
        """
        return self.max_delay > self.cp_length * self.delay_bin * (1 + 1e-6) > 0

    def late_power(self, delay: np.ndarray) -> np.ndarray:
        """The interference that a path of each `delay` [s] causes, over its power in `h_freq`.

        A path that takes the share ε of its window from the symbol before keeps 1 - ε of its gain.
        """
        share = (delay / self.delay_bin - self.cp_length - self.l_min) / self.fft_size
        return self.has_late_paths * (1 / (1 - np.clip(share, 0, 0.9)) ** 2 - 1)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The centred subcarriers in hertz: [fft_size]."""
        return (np.arange(self.fft_size) - self.fft_size // 2) * self.spacing

    @cached_property
    def precoding_groups(self) -> list[np.ndarray]:
        """The indices of the effective subcarriers in each precoding group."""
        effective = self.layout.effective
        size = self.precoding_granularity or len(effective)
        return [effective[start : start + size] for start in range(0, len(effective), size)]

    @cached_property
    def symbol_starts(self) -> np.ndarray:
        """When each symbol's useful part starts, in seconds: [num_symbols]."""
        return np.arange(self.num_symbols) * self.symbol_period + self.cp_length * self.delay_bin

    @cached_property
    def sample_order(self) -> np.ndarray:
        """How many samples after its symbol's start each sample of IFFT(y) came in: [fft_size]."""
        return (np.arange(self.fft_size) - self.l_min) % self.fft_size

    @cached_property
    def sample_times(self) -> np.ndarray:
        """`sample_order` in seconds."""
        return self.sample_order * self.delay_bin

    @cached_property
    def pilot_fraction(self) -> float:
        """The superimposed pilot's share of the power; for a trainable one, its first value."""
        size = self.num_symbols * len(self.layout.effective)
        return self.pilot.fraction(size) if self.pilot else 0.0

    @cached_property
    def ici_power(self) -> float:
        """The share of the received power that is ICI, for a Jakes spectrum of `max_doppler`."""
        lag = np.arange(1 - self.fft_size, self.fft_size)
        correlation = j0(2 * np.pi * self.need_doppler("ici_power") * lag * self.delay_bin)
        return float(np.sum((self.fft_size - abs(lag)) * (1 - correlation)) / self.fft_size**2)

    @cached_property
    def pilot_alias(self) -> tuple[float, float] | None:
        """A step in (delay, Doppler) within the window that the embedded pilots do not see."""
        pilots = self.layout.embedded_pilots
        likeness, doppler, delay = self._ambiguity(abs(pilots) ** 2)
        alike = (likeness > 0.97 * np.sum(abs(pilots) ** 2, (1, 2), keepdims=True)).any(0)
        distance = np.where(alike & (delay >= 0), np.hypot(doppler, delay), 0).ravel()
        if distance.max() < 1:  # only the main lobe
            return None
        i = np.where(distance >= 1, distance, np.inf).argmin()
        return delay.flat[i] * self.delay_bin, abs(doppler.flat[i]) * self.doppler_bin

    @cached_property
    def stream_alias(self) -> tuple[int, int] | None:
        """Two streams whose embedded pilots look alike after paths within the window."""
        pilots = self.layout.embedded_pilots
        norm = np.linalg.norm(pilots, axis=(1, 2))
        for s, t in itertools.combinations(range(len(pilots)), 2):
            product = pilots[s] * pilots[t].conj()
            if product.any() and self._ambiguity(product)[0].max() > 0.9 * norm[s] * norm[t]:
                return s, t
        return None

    def _ambiguity(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """|DFT of x [..., N, M]| at all steps between two paths, and those steps in bins."""
        fine = 6  # points to a bin
        reach = int(2 * fine * (self.max_doppler or 0) / self.doppler_bin)
        span = fine * (len(self.delay_bins) - 1)
        doppler, delay = np.mgrid[-reach : reach + 1, -span : span + 1]
        spectrum = np.fft.fft2(x, (fine * self.num_symbols, fine * self.fft_size))
        return abs(spectrum[..., doppler, delay]), doppler / fine, delay / fine

    def get_config(self) -> dict[str, Any]:
        """The grid as JSON values, its pilot pattern included."""
        rg, streams = self.resource_grid, self.stream_management
        mask, pilots = ops.to_numpy(rg.pilot_pattern.mask), ops.to_numpy(rg.pilot_pattern.pilots)
        return {
            "format_version": FORMAT_VERSION,
            "resource_grid": {
                "num_ofdm_symbols": self.num_symbols,
                "fft_size": self.fft_size,
                "subcarrier_spacing": self.spacing,
                "num_tx": int(rg.num_tx),
                "num_streams_per_tx": int(rg.num_streams_per_tx),
                "cyclic_prefix_length": self.cp_length,
                "num_guard_carriers": [int(n) for n in rg.num_guard_carriers],
                "dc_null": bool(rg.dc_null),
                "precision": rg.precision,
            },
            "embedded_pilots": {
                "index": np.flatnonzero(mask).tolist(),
                "real": pilots.real.ravel().tolist(),
                "imag": pilots.imag.ravel().tolist(),
            },
            "pilot": self.pilot and dataclasses.asdict(self.pilot),
            "max_doppler": self.max_doppler,
            "max_delay": self.max_delay,
            "l_min": self.l_min,
            "rx_tx_association": streams and np.asarray(streams.rx_tx_association).tolist(),
            "waveform": self.waveform,
            "precoding_granularity": self.precoding_granularity,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "DDGrid":
        """The grid that `get_config` describes."""
        if config["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This DDGrid was saved in format {config['format_version']}, and this release "
                f"reads up to {FORMAT_VERSION}. Upgrade sionna-ddsp."
            )
        rg = ResourceGrid(**config["resource_grid"])
        embedded, association = config["embedded_pilots"], config["rx_tx_association"]
        mask = np.zeros(tuple(rg.pilot_pattern.mask.shape), np.int32)
        mask.flat[list(embedded["index"])] = 1
        pilots = np.array(embedded["real"]) + 1j * np.array(embedded["imag"])
        pilots = pilots.reshape(*mask.shape[:2], int(mask[0, 0].sum()))
        rg.pilot_pattern = PilotPattern(mask, pilots, precision=rg.precision)
        return cls(
            rg,
            pilot=config["pilot"] and DDPilot(**config["pilot"]),
            stream_management=association and StreamManagement(association, rg.num_streams_per_tx),
            waveform=config["waveform"] if config["format_version"] > 1 else "ofdm",
            precoding_granularity=config.get("precoding_granularity"),
            **{key: config[key] for key in ("max_doppler", "max_delay", "l_min")},
        )


def _check_granularity(granularity: int | None) -> int | None:
    if granularity is None:
        return None
    if isinstance(granularity, bool) or not isinstance(granularity, Integral) or granularity < 1:
        raise ValueError(
            f"precoding_granularity={granularity!r} must be a positive number of subcarriers, "
            "such as 24 for two PRBs, or None for a wideband precoder."
        )
    return int(granularity)
