"""Whether a grant's pilots are in a signal, and at which delay.

The test is a likelihood ratio for one path in noise of unknown power and spatial covariance. What a
pilot explains of the whitened antennas then has a Beta distribution on anything but that pilot, so
one threshold serves noise, interference and other users' data alike.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import fft

from sionna_ddsp.nr.pusch import Pusch, Sequence

#: Grants with the same subcarriers, and their pilots. They are correlated together, because the
#: pilots of one port equal those of another at a wrong delay.
type Probe = tuple[list[Pusch], Sequence]

HOPS = 4  # FFT windows of a search in each symbol
MAX_DELAY = 0.135  # of a test, on either side, in symbols: half a hop
_FALSE_ALARMS = 1e-3  # a bound for each test; the true rate is lower
_SEARCH_WIDTH = 48 * 12  # subcarriers of a grant that a search uses
_SEARCH_LAGS = 16  # of the autocorrelation over subcarriers
_SEARCH_DELAYS = np.linspace(-MAX_DELAY, MAX_DELAY, 27)
_MAX_ELEMENT_POWER = 9.0  # over the median; this limits spurs
_MIN_PATH_POWER = 3e-3  # for the timing, over the strongest path
_MIN_PATH_SNR = 20.0  # for the timing, over the median of the delay profile
_SURE_SCORE = 100.0  # about six times the detection threshold, which leaves room for multipath


def get_threshold(trials: float) -> float:
    """The evidence that noise seldom reaches in `trials` independent tests."""
    return math.log(trials / _FALSE_ALARMS)


def compute_evidence(y: np.ndarray, user: Pusch, sequence: Sequence) -> float:
    """-log of the probability that a slot `y` [A, N, M] without the pilots matches them as well."""
    y, score, order = y[:, *user.area].swapaxes(0, 1)[user.pilot_symbols], np.zeros(1), 0
    size = fft.next_fast_len(max(2 * y.shape[-1], 256))
    delays = np.arange(-math.ceil(MAX_DELAY * size), math.ceil(MAX_DELAY * size) + 1)
    for pilots in user.pilots(sequence)[:, user.pilot_symbols]:
        mask = pilots[0] != 0
        white = _whiten(y[..., mask])
        symbol_count, rank, count = white.shape
        matched = np.zeros((symbol_count, rank, len(mask)), np.complex64)
        matched[..., mask] = white * np.sign(pilots[:, None, mask]).conj() / math.sqrt(count)
        share = np.sum(abs(fft.ifft(matched, size, norm="forward")[..., delays]) ** 2, 1)
        # Without the pilots, each symbol's term is Gamma-distributed with the shape `rank`.
        score = score - (count - (rank + 1) / 2) * np.log1p(-np.minimum(share, 1 - 1e-4)).sum(0)
        order += symbol_count * rank
    ratio = max(float(score.max()) / order, 1)
    return order * (ratio - 1 - math.log(ratio)) - math.log(len(delays))  # Chernoff's bound


def can_pass_undetected(user: Pusch) -> bool:
    """Whether the user's pilots may be missed at the Shannon limit of its code."""
    snr = 2 ** (user.bits * user.rate) - 1
    pilot_count = np.count_nonzero(user.pilots(Sequence(0))[0]) * (user.grant.pilot_share or 1)
    return bool(pilot_count * snr / (1 + snr) < _SURE_SCORE)


def estimate_paths(y: np.ndarray, user: Pusch, sequence: Sequence) -> tuple[float, float, float]:
    """The delays of the user's first and last path in a slot [s], and the strongest one's power."""
    pilots, carrier = user.pilots(sequence)[:, user.pilot_symbols], user.carrier
    width = pilots.shape[-1]
    h = y[:, None, *user.area][:, :, user.pilot_symbols] * pilots.conj() * np.hamming(width)
    size = fft.next_fast_len(max(2 * width, 1024))
    power = np.sum(abs(fft.ifft(h, size)) ** 2, (0, 1, 2))
    delay = fft.fftfreq(size, carrier.spacing)
    best = np.argmax(power * (abs(delay) <= MAX_DELAY / carrier.spacing))
    is_near = abs(delay - delay[best]) <= min(carrier.prefix, 0.1 / carrier.spacing)
    is_peak = (power >= np.roll(power, 1)) & (power >= np.roll(power, -1))
    floor = max(_MIN_PATH_POWER * power[best], _MIN_PATH_SNR * np.median(power))
    delays = [delay[best], *delay[is_near & is_peak & (power > floor)]]
    return float(min(delays)), float(max(delays)), float(power[best]) * size**2


class Correlator:
    """Ranks the times at which each of the `probes` may start, for `compute_evidence` to test.

    That test needs an FFT for each window and pilot sequence. Its delay profile is the transform of
    an autocorrelation over subcarriers, and the first lags of that (a Blackman-Tukey estimate) are
    one matrix product for all sequences.
    """

    def __init__(self, probes: list[Probe]) -> None:
        self._probe_count = len(probes)
        rows: dict[tuple, dict] = defaultdict(lambda: defaultdict(list))  # by comb and symbol
        for index, (users, sequence) in enumerate(probes):
            carrier = users[0].carrier
            # At 15 kHz, the longer prefix in the middle of the slot delays its second half.
            starts = carrier.starts(sequence.number)
            delays = starts - starts[0] - carrier.period * np.arange(len(starts))
            for user in users:
                for layer in user.pilots(sequence)[..., :_SEARCH_WIDTH]:
                    (k,) = layer[user.pilot_symbols[0]].nonzero()
                    comb = tuple(user.grant.subcarriers.start + k)
                    for symbol in user.grant.symbols.start + user.pilot_symbols:
                        ramp = np.exp(-2j * np.pi * carrier.spacing * delays[symbol] * k)
                        pilots = np.sign(layer[symbol - user.grant.symbols.start, k]) * ramp
                        rows[comb][symbol].append((index, pilots))
        self._combs = [self._build_templates(np.array(k), row) for k, row in rows.items()]

    def _build_templates(self, k: np.ndarray, rows: dict) -> tuple:
        """For pilots on the subcarriers `k`: each one's partner at each lag, and their products."""
        lags = np.unique(abs(k[:, None] - k[:4]))[1 : _SEARCH_LAGS + 1, None]
        partners = np.minimum(np.searchsorted(k, k + lags), len(k) - 1)
        indices = sorted({index for row in rows.values() for index, _ in row})
        templates = {s: np.zeros((len(lags), len(indices), len(k)), np.complex64) for s in rows}
        for symbol, row in rows.items():
            for index, pilots in row:
                product = pilots[partners].conj() * pilots * (k[partners] == k + lags)
                templates[symbol][:, indices.index(index)] += product
        energy = sum(np.sum(abs(template) ** 2, (0, 2)) for template in templates.values())
        steering = np.exp(2j * np.pi * np.outer(_SEARCH_DELAYS, lags)).astype(np.complex64)
        return k, partners, indices, templates, energy, steering

    def correlate(self, spectra: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Score `count` first windows of a slot in `spectra` [A, windows, M], a hop apart.

        Returns:
            [probes, count] each: the score, with zero mean and unit variance for each delay on
            noise, and the best delay in symbols.
        """
        score = np.zeros((len(_SEARCH_DELAYS), self._probe_count, count), np.float32)
        variance = np.zeros((self._probe_count, 1))
        for k, partners, indices, templates, energy, steering in self._combs:
            first, stop = HOPS * min(templates), HOPS * max(templates) + count
            white = _whiten(spectra[:, first:stop, k].swapaxes(0, 1)).transpose(1, 2, 0).copy()
            conjugate = white.conj()
            products = np.array([np.sum(white[:, row] * conjugate, 0) for row in partners])
            correlation = sum(
                template @ products[..., HOPS * symbol - first :][..., :count]
                for symbol, template in templates.items()
            )
            score[:, indices] += np.tensordot(steering, correlation, 1).real
            variance[indices, 0] += energy * len(white) / (2 * len(k) ** 2)
        return score.max(0) / np.sqrt(variance), _SEARCH_DELAYS[score.argmax(0)]


def _whiten(y: np.ndarray) -> np.ndarray:
    """Orthonormal rows [..., rank, K] that span the antennas of `y` [..., A, K]."""
    y = y.astype(complex)
    power = np.sum(y.real**2 + y.imag**2, -2, keepdims=True)
    limit = _MAX_ELEMENT_POWER * np.median(power, -1, keepdims=True) + 1e-300
    y *= np.maximum(power, limit) ** -0.5
    values, vectors = np.linalg.eigh(y @ y.conj().swapaxes(-1, -2))
    rank = min(y.shape[-2], max(y.shape[-1] // 4, 1))  # with more, any pilot would fit
    gains = (values[..., -rank:] + 1e-9 * values[..., -1:] + 1e-30) ** -0.5
    whitener = gains[..., None] * vectors[..., -rank:].conj().swapaxes(-1, -2)
    return (whitener @ y).astype(np.complex64)
