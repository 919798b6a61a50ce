"""Asking a Sionna `ChannelModel` for a few samples a symbol, and checking what comes back."""

import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.basis import SymbolBasis
from sionna_ddsp.core.grid import DDGrid

_SPAN = 10  # samples under the interpolating polynomial of one symbol


class Sampling:
    """The instants at which the model is sampled, and how they give each symbol's terms.

    Args:
        grid: The frame.
        max_doppler: The largest Doppler shift to expect [Hz], or None if nobody knows.
    """

    def __init__(self, grid: DDGrid, max_doppler: float | None) -> None:
        self.grid = grid
        # The channel must be right even where the receivers' max_doppler is too small.
        slow = max_doppler is not None and max_doppler * grid.symbol_period <= 0.25
        per_symbol, reach = (2, 0.25) if slow else (4, 0.5)
        self.reach = reach / grid.symbol_period  # the largest Doppler shift that it follows [Hz]
        self.basis = SymbolBasis(grid, self.reach, tolerance=3e-6)
        self.rate = per_symbol / grid.symbol_period

        # Each symbol interpolates between the samples around it; none lies before time zero.
        middle = (grid.symbol_starts + 0.5 / grid.spacing) * self.rate
        first = np.maximum(np.round(middle - (_SPAN - 1) / 2).astype(int), 0)
        self.count = int(first[-1]) + _SPAN
        times = grid.symbol_starts[:, None] + grid.sample_order * grid.delay_bin
        weights = [(-1) ** i * math.comb(_SPAN - 1, i) for i in range(_SPAN)]
        lagrange = BarycentricInterpolator(np.arange(_SPAN), np.eye(_SPAN), wi=np.array(weights))
        filters = self.basis.windows @ lagrange(times * self.rate - first[:, None]) / grid.fft_size
        matrix = np.zeros((self.count, self.basis.num_terms, grid.num_symbols), complex)
        for n, start in enumerate(first):
            matrix[start : start + _SPAN, :, n] = filters[n].T
        self.matrix = matrix  # [count, K, N]

    def check_shapes(self, a: Tensor, tau: Tensor, x: Tensor) -> None:
        """Refuse coefficients that are not those asked for, or do not suit the frame `x`."""
        if len(a.shape) != 7 or len(tau.shape) not in (4, 6):
            raise ValueError(
                f"The channel model returned shapes {list(a.shape)} and {list(tau.shape)}, but a "
                "Sionna ChannelModel returns coefficients of rank 7 and delays of rank 4 or 6."
            )
        if a.shape[-1] not in (None, self.count):
            raise ValueError(
                f"The channel model returned {a.shape[-1]} time steps where {self.count} at "
                f"{self.rate:.0f} Hz were asked for. Stored samples, as of CIRDataset, lie at "
                "other instants: use PathListChannel, or a model that honours num_time_steps."
            )
        have, want = (a.shape[0], *a.shape[3:5]), tuple(x.shape[:3])
        if any(None not in pair and pair[0] != pair[1] for pair in zip(have, want, strict=True)):
            raise ValueError(
                f"The channel model has [batch, num_tx, num_tx_ant] = {list(have)}, but x has "
                f"{list(want)}. Set the model's antennas, or its topology, to match."
            )
