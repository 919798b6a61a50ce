"""Where a BLER curve crosses a target, from counts of lost frames at any SNRs.

Around the crossing x₀, the BLER at the SNR x is taken to be

    p(x) = f + (1 - f) · (1 - exp(-c · exp(-s · (x - x₀)))),   with c such that p(x₀) = target.

On a logarithmic axis that is a straight line of slope s, which bends to 1 above and to an error
floor f below. It is exact for Rayleigh fading, and errs towards a wide interval on steeper curves.
The posterior of (f, s, x₀) is evaluated on a grid, so it needs no errors on both sides, no start
value and no normal approximation.
"""

import math
from collections.abc import Mapping

import numpy as np

# The prior is uniform in x₀ and in log s, from a tenth to a hundred times Rayleigh's 0.23 per dB.
_SLOPES = np.geomspace(0.023, 23, 36)[:, None]
# Floors as their odds over the target's. Half of the prior says that there is none.
_FLOOR_ODDS = np.array([0, 0.25, 0.5, 0.7, 0.85, 0.95, 1.05, 1.25, 1.7, 3, 8])
_FLOOR_PRIOR = np.array([0.5, 0.15, 0.1, 0.05, 0.03, 0.02, 0.02, 0.03, 0.03, 0.03, 0.04])
# Cells of x₀ around a centre [dB]. Each is an eighth as wide as it is far away.
_EDGES = 0.05 * np.sinh(np.linspace(-8.25, 8.25, 133))
_CELLS = (_EDGES[1:] + _EDGES[:-1]) / 2

Counts = Mapping[float, tuple[float, float]]


class Waterfall:
    """The posterior of the SNR at which the BLER falls to `target`.

    Args:
        target: The BLER.
        centre: The SNR near which the grid is finest [dB].

    Attributes:
        slope: The geometric mean of s [1/dB].
    """

    def __init__(self, target: float, centre: float) -> None:
        self.centre = centre
        odds = _FLOOR_ODDS[:, None, None] * target / (1 - target)
        floor = odds / (1 + odds)
        # A curve whose floor is above the target has no crossing. There x₀ is its midpoint.
        share = np.where(floor < target, (target - floor) / (1 - floor), 0.5)
        self._floor_rate, self._c = -np.log1p(-floor), -np.log1p(-share)
        # No SNR is taken to lose every frame, so that one lucky frame cannot flatten the fit.
        self._most = 4.5 - math.log1p(-target)
        prior = _FLOOR_PRIOR[:, None, None] * np.ones_like(_SLOPES) * np.diff(_EDGES)
        self._log = np.log(prior)
        self._below = np.zeros(len(_EDGES))
        self.slope = 1.0

    def add(self, counts: Counts) -> None:
        """Take in further frames: for each SNR [dB], how many were sent and how many lost."""
        for snr_db, (frames, lost) in counts.items():
            fall = np.exp(np.clip(-_SLOPES * (snr_db - self.centre - _CELLS), -60, 60))
            rate = np.minimum(self._c * fall, self._most) + self._floor_rate  # -log(1 - p)
            self._log -= (frames - lost) * rate
            if lost:
                self._log += lost * np.log(-np.expm1(-rate))
        mass = np.exp(np.maximum(self._log - self._log.max(), -60))
        mass /= mass.sum()
        self._below[1:] = np.cumsum(mass[_FLOOR_ODDS < 1].sum(axis=(0, 1)))
        self.slope = math.exp((mass.sum(axis=0) * np.log(_SLOPES)).sum())

    def chance_below(self, snr_db: float) -> float:
        """The probability that the target is reached by this SNR."""
        return float(np.interp(snr_db - self.centre, _EDGES, self._below))

    def quantile(self, chance: float) -> float:
        """The SNR by which the target is reached with this probability; infinite for a floor."""
        return float(self.centre) + float(np.interp(chance, self._below, _EDGES, right=math.inf))
