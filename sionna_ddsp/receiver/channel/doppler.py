"""Where in Doppler the channel lies, from the pilots: a first guess of the spectrum.

A *support* is a flat spectrum of some width around some shift. The guess is the mean of all
supports, each weighted by its posterior probability. Frequencies are in cycles a symbol here.
"""

import math

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.receiver.channel.doppler_cues import DopplerCues
from sionna_ddsp.receiver.channel.tiles import Tiles

# To either side; from all that the symbols can show, and closer where a mode more is costly.
_WIDTHS = np.r_[np.geomspace(0.45, 0.1, 9), np.geomspace(0.07, 0.0015, 8)]
_WIDE = 0.2  # well short of half a cycle, which is how cover codes along time look
_SHIFTS_PER_NODE = 4  # shifts to a node


class DopplerSupports:
    """The Doppler nodes, which span all shifts below half the symbol rate, and supports on them.

    Attributes:
        nodes: The nodes, in the order of a DFT.
        pilot_shares: The pilots' share on each symbol of a tile, [S, N], as the estimate assumes.
        wide_spectrum: A spectrum for the fits that come before the guess.
    """

    def __init__(self, grid: DDGrid, tiles: Tiles, tuning: Tuning) -> None:
        self._tiles, self._tuning, symbols = tiles, tuning, tiles.shape[0]
        nodes_per_bin = (1 if grid.pilot else tuning.doppler_oversampling) / tuning.node_step
        count = 2 * math.ceil(symbols * nodes_per_bin / 2) + 1
        hint = (grid.max_doppler or 0) * grid.symbol_period
        self._widths = widths = _WIDTHS.copy()
        if hint > widths[-1]:
            widths[abs(np.log(widths / hint)).argmin()] = hint
        self.nodes = nodes = np.fft.fftfreq(count)
        self._fine = fine = np.fft.fftfreq(_SHIFTS_PER_NODE * count)
        spectra = 1 / (1 + (fine / np.maximum(widths[:, None], 0.93 * fine[1])) ** 32)
        self._transfer = np.fft.fft(spectra / spectra.sum(1, keepdims=True)).real + 0j
        # Cubic interpolation gives the nodes shares that keep each shift's mean and variance.
        d = abs((np.subtract.outer(fine, nodes) + 0.5) % 1 - 0.5) * count
        self._to_nodes = np.select(
            [d < 1, d < 2], [1 - 2.5 * d**2 + 1.5 * d**3, -0.5 * (d - 1) * (d - 2) ** 2]
        )
        wide_spectrum = 1 / (1 + (nodes / _WIDE) ** 8)
        self.wide_spectrum = wide_spectrum / wide_spectrum.sum()
        # One support misses a weak path far from the others. Only a pilot on all symbols finds it.
        self._tail = tuning.tail[bool(grid.pilot)]

        # The modes of each support under the pilots' power along time, on the symbols with pilots.
        power = np.sum(abs(grid.layout.embedded_pilots + grid.pilot_symbols)[:, :symbols] ** 2, -1)
        self._rows = rows = np.flatnonzero(power.any(0)) if power.any() else np.zeros(1, int)
        root = np.sqrt(power / (power.sum(-1, keepdims=True) + 1e-30))[:, None, rows]
        lag = np.subtract.outer(rows, rows)
        covariance = np.sinc(2 * widths[:, None, None] * lag)
        values, vectors = np.linalg.eigh(covariance * root[..., None] * root[..., None, :])
        shapes = (vectors / np.maximum(root[..., None], 1e-9)).swapaxes(-1, -2)
        self.pilot_shares = power / (power.sum(-1, keepdims=True) + 1e-30)
        self._max_snr = 12 * (len(fine) / (np.pi * symbols)) ** 2  # more would show their grid
        # A narrow support has few modes that any SNR can show.
        width, mode = np.nonzero(values.max(0) * self._max_snr > tuning.negligible**2)
        self._by_width = np.eye(len(widths))[:, width]
        self._values = np.maximum(values, 0)[:, width, mode, None]  # [S, modes, 1]
        shapes = shapes[:, width, mode] * np.sqrt(self._values)
        # Each pair of symbols stands for its mirror image too.
        late, early = np.nonzero(lag >= 0)
        self._pairs = late * len(rows) + early
        self._products = shapes[..., late] * shapes[..., early] * (1 + (late != early))
        lags, lag_indices = np.unique(lag[late, early], return_inverse=True)
        self._by_lag = np.eye(len(lags))[lag_indices]
        self._shifts = np.exp(-2j * np.pi * np.outer(lags, fine))

        # A support may be as wide as the pilots follow, or as the hint says.
        gap, max_distance = (
            np.diff(rows).max(initial=0),
            max(rows[0], grid.num_symbols - 1 - rows[-1], 1),
        )
        # One pilot symbol, or one pair, shows no Doppler, and the channel must nearly hold.
        self.has_one_instant = len(rows) <= 2 and gap <= 1
        widest = tuning.max_drift / max_distance if self.has_one_instant else 0.5 / gap
        shifts = 1 / (1 + (2 * fine / _WIDE) ** 2) ** 2
        shifts = shifts / shifts.sum() * tuning.shift_odds + (fine == 0)
        if grid.max_doppler is not None:
            widest = max(min(widest, hint), _WIDTHS[-1])
        self._widest, self._shift_prior = float(widest), np.log(shifts)

    def estimate_spectrum(self, matched: Tensor, snr: Tensor, cues: DopplerCues | None) -> Tensor:
        """The spectrum, [B, 1, S, nodes].

        Args:
            matched: The pilots' matched filter for each delay mode, [tiles, A, S, N, modes].
            snr: Each of those modes' power over its noise in a tile, [tiles, 1, S, modes].
            cues: Those of a frame with embedded pilots.
        """
        antennas, streams, _, modes = matched.shape[1:]
        cap = 1 / (1 + ops.max(snr, -1, True) / self._max_snr)
        matched, snr = ops.scale(matched, cap[..., None]), snr * cap
        u = ops.permute_dims(ops.take(matched, self._rows, 3), [0, 2, 4, 3, 1])
        outer = ops.matmul(u, ops.conj(u), transpose_b=True)
        outer = ops.reshape(outer, [-1, streams, modes, len(self._rows) ** 2])
        # log p = Σ |θ̂|²/variance - log(1 + λμ), over each pair of modes, for a support at zero.
        gain = 1 + ops.const(self._values, snr) * snr[:, 0, :, None]
        by_width, by_lag = ops.const(self._by_width, snr), ops.const(self._by_lag, snr)

        def sum_by_lag(part: Tensor) -> Tensor:
            fits = ops.matmul(1 / gain, ops.take(part, self._pairs, -1))
            fits = fits * ops.const(self._products, snr)
            return ops.matmul(ops.matmul(by_width, fits), by_lag)

        fits = ops.complex(sum_by_lag(ops.real(outer)), sum_by_lag(ops.imag(outer)))
        fits = ops.real(ops.matmul(fits, ops.const(self._shifts, u)))
        costs = antennas * ops.matmul(by_width, ops.sum(ops.log(gain), 3, True))
        log_p = self._tiles.sum(fits - costs)[:, None]
        # No support is the true spectrum, so many delays and antennas prove little more than a few.
        information = ops.log1p(snr)
        look_count = self._tiles.sum(
            antennas * ops.sum(information, -1) / (ops.max(information, -1) + 1e-12)
        )
        log_p = log_p / ops.maximum(look_count[..., None, None] / self._tuning.max_looks, 1.0)
        log_widths, min_width = ops.const(np.log(self._widths)[:, None], snr), 1e-4
        if cues is not None:
            log_p, min_width = (
                log_p + self._compute_ici_likelihood(*cues[:2]),
                cues.width + min_width,
            )
        min_width = ops.log(ops.const(min_width, snr))
        beyond = ops.maximum(
            log_widths - ops.maximum(min_width + 0.5, math.log(self._widest)),
            min_width - log_widths,
        )
        log_p = log_p - 4 * ops.maximum(beyond, 0.0) + ops.const(self._shift_prior, snr)

        log_p = log_p - ops.max(log_p, (3, 4), True)
        p = ops.to_complex(ops.exp(ops.maximum(log_p, -60.0)))
        q = ops.real(ops.fft(ops.sum(ops.ifft(p) * ops.const(self._transfer, p), 3)))
        q = ops.maximum(ops.matmul(q, ops.const(self._to_nodes, q)), 0.0)
        tail = self._tail * (self.wide_spectrum + 0.02 * self.wide_spectrum[0])
        return q / ops.sum(q, -1, True) + ops.const(tail, q)

    def _compute_ici_likelihood(self, shift: Tensor, variance: Tensor) -> Tensor:
        """A frame shows a shift within its support; or none, as behind Sionna's `OFDMChannel`."""

        def compute_density(offset: Tensor, variance: Tensor) -> Tensor:
            return (1 + offset**2 / (30 * variance)) ** -15.5 / ops.sqrt(variance)  # Student's

        spread = self._widths[:, None] ** 2 / 3 + (0.3 / len(self.nodes)) ** 2
        within = compute_density(
            shift - ops.const(self._fine, shift), variance + ops.const(spread, shift)
        )
        return ops.log(within + 0.05 * compute_density(shift, variance + 1e-6) + 1e-18)
