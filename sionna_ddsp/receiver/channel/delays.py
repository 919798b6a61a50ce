"""The delay nodes of the channel's prior, and the profile that is assumed before any pilot."""

import math

import numpy as np

from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.tuning import Tuning

_ALIAS_CORRELATION = 0.9  # from which the pilots do not tell two delays apart


def make_delay_nodes(grid: DDGrid, size: int, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
    """The delays [s] for tiles of `size` subcarriers, and their shares of the power.

    Weak guard nodes lie beyond each end of the support, and up to half a prefix before it.
    """
    low, high = grid.l_min * grid.delay_bin, grid.max_delay
    if high <= low:
        return np.array([low]), np.ones(1)
    resolution = 1 / (min(np.ptp(grid.layout.effective) + 1, size) * grid.spacing)
    count = max(math.ceil((high - low) / (tuning.node_step * resolution)), 3)
    step, advance = (high - low) / count, min(grid.cp_length * grid.delay_bin or high, 2 * high) / 2
    guard_count = math.ceil(1 / tuning.node_step) + 1  # for the main lobe of a path on the edge
    early_count = max(math.ceil((advance + low) / step) + 1, guard_count)
    indices = np.arange(-early_count, count + guard_count + 1)
    nodes = low + step * indices
    shares = np.where((indices >= 0) & (indices <= count), 1, tuning.guard_power)
    # Two paths whose phases differ by one cycle over the pilots' period are aliases on them.
    cycles = nodes * _find_pilot_period(grid) * grid.spacing / _ALIAS_CORRELATION
    shares = shares * np.maximum(1 / (1 + cycles**8), tuning.guard_power)
    return nodes, shares / shares.sum()


def _find_pilot_period(grid: DDGrid) -> float:
    """The subcarriers from one pilot to the next, by the first alias of the sparsest stream."""
    if grid.pilot:
        return 1.0
    power = np.sum(abs(grid.layout.embedded_pilots) ** 2, 1)
    ambiguity = abs(np.fft.fft(power, 32 * power.shape[-1])) / power.sum(-1, keepdims=True)
    is_peak = (ambiguity > np.roll(ambiguity, 1, -1) + 1e-9) & (
        ambiguity >= np.roll(ambiguity, -1, -1)
    )
    aliases = np.flatnonzero((is_peak & (ambiguity > _ALIAS_CORRELATION)).any(0)[1:])
    return ambiguity.shape[-1] / (aliases[0] + 1) if len(aliases) else 1.0
