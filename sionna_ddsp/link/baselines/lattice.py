"""Lattices of embedded pilots, and the search for the one that serves a baseline best."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import erfc

from sionna_ddsp.link.baselines.interpolation import LMMSEFilter, interpolate_linearly
from sionna_ddsp.link.baselines.sounding import Port
from sionna_ddsp.link.protocol import Statistics
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.payload import MAX_CODE_RATE

SYMBOL_STEPS = (1, 2, 3, 4, 6, 10, 16)
SUBCARRIER_STEPS = (2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 40, 48, 64)
BOOSTS = (1.0, 2.0, 4.0, 8.0)
_BLIND_SAMPLES = 8  # channels on which the practical receiver's slower estimator is tried
# Where an uncoded link starts to work, by bits per symbol [dB].
DESIGN_SNR_DB = {2: 15.0, 4: 20.0, 6: 28.0, 8: 34.0}


@dataclass(frozen=True)
class Lattice:
    """Pilots at regular steps. Streams take adjacent subcarriers, and are silent on the others'.

    Attributes:
        symbol_step: Symbols from one pilot symbol to the next.
        subcarrier_step: Subcarriers from one pilot of a stream to the next.
        staggered: Shift every second pilot symbol by half a step.
        pilot_boost: A pilot's power over a data symbol's, for each stream that shares the lattice.
        order: The order of LMMSE interpolation that suits it.
        paper: All-ones pilots that start in the corner, in place of centred random ones.
    """

    symbol_step: int
    subcarrier_step: int
    staggered: bool = False
    pilot_boost: float = 1.0
    order: str = "f-t"
    paper: bool = False

    def masks(self, s: LinkSettings) -> np.ndarray:
        """Where each stream has a pilot, [streams, num_ofdm_symbols, effective subcarriers]."""
        step, streams, carriers = self.subcarrier_step, s.num_streams, s.num_effective_subcarriers
        shift = step // 2 * self.staggered
        first_symbol = (s.num_ofdm_symbols - 1) % self.symbol_step // 2
        first_carrier = max(carriers - streams - shift, 0) % step // 2
        if self.paper:
            first_symbol = first_carrier = 0
        stream, n, m = np.ogrid[:streams, : s.num_ofdm_symbols, :carriers]
        row, off_row = np.divmod(n - first_symbol, self.symbol_step)
        return (off_row == 0) & ((m - first_carrier - stream - row % 2 * shift) % step == 0)

    def values(self, s: LinkSettings) -> np.ndarray:
        """The pilots on the grid, beside data of unit power."""
        masks = self.masks(s)
        quarters = np.random.default_rng(0).integers(4, size=masks.shape) * (not self.paper)
        return masks * 1j**quarters * np.sqrt(self.pilot_boost * s.num_streams)

    def density(self, s: LinkSettings) -> float:
        """The share of resource elements left for data."""
        return 1 - float(self.masks(s).any(axis=0).mean())

    def power(self, s: LinkSettings) -> float:
        """The mean power of a stream whose data has unit power."""
        density = self.density(s)
        return density + (1 - density) * self.pilot_boost

    def fits(self, s: LinkSettings) -> bool:
        """Whether all streams have pilots of their own, and there is room for the payload."""
        if not s.num_streams <= self.subcarrier_step <= s.num_effective_subcarriers:
            return False
        room = self.density(s) * s.num_resource_elements * s.num_bits_per_symbol
        return (s.info_bits or 1) <= MAX_CODE_RATE * room


def paper_lattice(s: LinkSettings, **given: Any) -> Lattice:
    """The paper's pilots, on every fourth symbol and subcarrier."""
    return _fitting([replace(Lattice(4, max(4, s.num_streams), paper=True), **given)], s)[0]


def best_lattice(s: LinkSettings, statistics: Statistics, kind: str, **given: Any) -> Lattice:
    """The lattice with the highest predicted throughput, among those with the `given` fields.

    Args:
        s: The link.
        statistics: Its channel.
        kind: The receiver's `pilots`, which says how it interpolates and if it cancels ICI.
        **given: Fields of `Lattice` that the user has fixed.
    """
    orders = ["f-t"] if kind in ("lattice-linear", "lattice-blind") else ["f-t", "t-f"]
    # A single pilot along an axis can score a hair more throughput, but follows no change at all.
    steps = {step for step in SUBCARRIER_STEPS if 2 * step <= s.num_effective_subcarriers}
    steps.add(s.num_streams)
    rows = [step for step in SYMBOL_STEPS if step < s.num_ofdm_symbols]
    every = itertools.product(rows, sorted(steps), (False, True), [2.0], orders)
    candidates = _fitting(list(dict.fromkeys(replace(Lattice(*c), **given) for c in every)), s)
    judge = _Judge(s, statistics, "lattice" if kind == "lattice-blind" else kind)

    scores: dict[Lattice, float] = {}
    for lattice in sorted(candidates, key=lambda lattice: -lattice.density(s)):
        if scores and lattice.density(s) * judge.ceiling < max(scores.values()):
            break  # from here on, even a perfect estimate would not pay for the pilots
        scores[lattice] = judge(lattice)
    leaders = sorted(scores, key=lambda lattice: -scores[lattice])[:8]
    if kind == "lattice-blind":
        bound, judge = judge, _Judge(s, statistics, kind)
        leaders = [_best_below(bound, judge, candidates)]
    boosts = [given["pilot_boost"]] if "pilot_boost" in given else BOOSTS
    return max((replace(c, pilot_boost=boost) for c in leaders for boost in boosts), key=judge)


def _best_below(bound: Callable, judge: Callable, candidates: list[Lattice]) -> Lattice:
    """The best by a slow `judge`, which never scores a lattice above its quick `bound`."""
    bounds = {lattice: bound(lattice) for lattice in candidates}
    scores: dict[Lattice, float] = {}
    for lattice in sorted(bounds, key=lambda lattice: -bounds[lattice]):
        if bounds[lattice] < max(scores.values(), default=-np.inf):
            break
        scores[lattice] = judge(lattice)
    return max(scores, key=lambda lattice: scores[lattice])


def _fitting(candidates: list[Lattice], s: LinkSettings) -> list[Lattice]:
    if fitting := [lattice for lattice in candidates if lattice.fits(s)]:
        return fitting
    raise ValueError(
        f"No lattice of embedded pilots, up to a step of {candidates[-1].subcarrier_step} "
        f"subcarriers, fits {s.num_streams} stream(s) and their payload on "
        f"{s.num_effective_subcarriers} subcarriers. Lower info_bits or the number of streams, or "
        "change symbol_step and subcarrier_step."
    )


class _Judge:
    """Predicts a lattice's throughput, by estimating sample channels from noisy pilots."""

    def __init__(self, s: LinkSettings, statistics: Statistics, kind: str) -> None:
        self.s, self.statistics, self.kind = s, statistics, kind
        h = statistics.samples
        parts = np.random.default_rng(0).standard_normal((*h.shape, 2), np.float32)
        self.noise = parts.view(np.complex64)[..., 0] * 0.5**0.5
        # Linear detection leaves each stream the diversity of the spare antennas.
        branches = max(s.num_rx_ant - s.num_streams + 1, 1)
        self.gain = np.sum([np.roll(abs(h[..., ::3]) ** 2, i, 0) for i in range(branches)], 0)
        snr = 10 ** (DESIGN_SNR_DB[s.num_bits_per_symbol] / 10)
        if s.info_bits:  # 7 dB above Shannon's limit, about where the baselines' blocks get through
            snr = 5 * (2 ** (s.info_bits / s.num_resource_elements) - 1)
        self.no = statistics.power * branches / snr
        self.data_ici = statistics.isi if kind == "lattice-ici" else statistics.ici
        self.ceiling = self._rate(self.gain / (self.no + self.data_ici))

    def __call__(self, lattice: Lattice) -> float:
        s, statistics, h = self.s, self.statistics, self.statistics.samples
        masks, power = lattice.masks(s), lattice.power(s)
        var = (self.no + statistics.ici) * power / (lattice.pilot_boost * s.num_streams)
        noisy = h + float(np.sqrt(var)) * self.noise
        if self.kind == "lattice-linear":
            h_hat = interpolate_linearly(noisy, masks[0])
        elif self.kind == "lattice-blind":
            h = h[:_BLIND_SAMPLES]
            h_hat = Port(masks[0] + 0j, np.arange(h.shape[-1]))(noisy[: len(h), None]).h[:, 0]
        else:
            covariances = statistics.time, statistics.freq
            h_hat = LMMSEFilter(masks[0] * var, *covariances, lattice.order)(noisy)
        error = s.num_streams * np.mean(abs(h_hat - h) ** 2, axis=0)[..., ::3]
        # What the estimate misses is lost to the signal, as well as added to the noise.
        seen = np.maximum(1 - error / (s.num_streams * statistics.power), 1e-6)
        sinr = self.gain * seen / ((self.no + self.data_ici) * power + error)
        return lattice.density(s) * self._rate(sinr)

    def _rate(self, sinr: np.ndarray) -> float:
        """Bits per data symbol: capacity if coded, else those that Gray-coded QAM gets right."""
        bits = self.s.num_bits_per_symbol
        if self.s.info_bits:
            return float(np.mean(-np.log2(2.0**-bits + (1 - 2.0**-bits) / (1 + sinr))))
        errors = 2 * (1 - 2 ** (-bits / 2)) * erfc(np.sqrt(1.5 * sinr / (2**bits - 1)))
        return float(bits - np.mean(errors))
