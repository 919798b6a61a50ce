"""MMSE-IRC from the DMRS alone, with each of its choices the best in hindsight. For one layer."""

import itertools

import numpy as np
from scipy.special import j0

from experiments.survey import measures
from experiments.survey.links import Frames

WIDTHS = 12, 24, 48, 96, 10_000  # subcarriers over which a covariance is averaged
LOADINGS = 0.05, 0.4  # the share by which it is drawn towards white noise of the true power


def tuned(frames: Frames) -> float:
    """The information with the best smoothing, averaging and scale of the LLRs."""
    h = min(_estimates(frames), key=lambda h: np.sum(abs(h - frames.h[:, 0, :, 0, 0]) ** 2))
    found = []
    for width, pooled, loading in itertools.product(WIDTHS, (True, False), LOADINGS):
        covariance = _covariance(frames, h, width, pooled, loading)
        llr = measures.combine(frames, h[:, None, :, None, None], covariance)
        found.append(measures.at_best_scale(llr, frames.bits, measures.AROUND_ONE[1::2]).mean())
    return float(max(found))


def _estimates(frames: Frames) -> list[np.ndarray]:
    """Wiener filters in time and frequency, [batch, A, N, M] each.

    Each is for an exponential delay profile and Jakes's spectrum. It runs once for white noise, and
    again in the eigenvectors of what that leaves, each with its own noise on each part of the band.
    """
    grid, link = frames.grid, frames.link
    pilots = grid.layout.embedded_pilots[0]
    n, m = np.nonzero(pilots)
    ls = frames.y[:, 0][..., n, m] / pilots[n, m]
    power, energy = np.mean(abs(frames.h) ** 2), np.mean(abs(pilots[n, m]) ** 2)
    all_n, all_m = np.indices(pilots.shape).reshape(2, -1, 1)
    longest = link.longest_delay_in_prefixes * grid.cp_length * grid.delay_bin
    near = _window(grid.fft_size, 36)[m][:, m]
    found = []
    for spread, doppler in itertools.product((0.06, 0.12, 0.24), (0.7, 1.2)):
        prior = j0(2 * np.pi * doppler * link.doppler_hz * grid.symbol_period * (all_n - n))
        prior = power * prior / (1 + 2j * np.pi * spread * longest * grid.spacing * (all_m - m))
        among = prior[n * grid.fft_size + m]
        noise = max(np.mean(abs(ls) ** 2) - power, frames.no / energy)
        weights = np.linalg.solve(among + noise * np.eye(len(n)), ls.reshape(-1, len(n)).T).T
        left = noise * weights.reshape(ls.shape)
        _, vectors = np.linalg.eigh(left @ left.conj().swapaxes(1, 2))
        turned, left = (vectors.conj().swapaxes(1, 2) @ v for v in (ls, left))
        noises = abs(left) ** 2 @ (near / near.sum(0))
        again = np.linalg.solve(among + noises[..., None] * np.eye(len(n)), turned[..., None])
        for w in weights.reshape(ls.shape), vectors @ again[..., 0]:
            found.append((w @ prior.T).reshape(*ls.shape[:2], *pilots.shape))
    return found


def _covariance(
    frames: Frames, h: np.ndarray, width: int, pooled: bool, loading: float
) -> np.ndarray:
    """Of what `h` leaves on the DMRS symbols, empty combs included: [batch, 1 or N, M, A, A].

    It is `pooled` over those symbols, or interpolated between them.
    """
    layout = frames.grid.layout
    at = np.flatnonzero(~layout.is_data[0].any(1))
    left = (frames.y[:, 0] - h * layout.embedded_pilots[0])[:, :, at]
    window = _window(left.shape[-1], width)
    along = [np.interp(np.arange(h.shape[2]), at, one) for one in np.eye(len(at))]
    along = np.full((len(at), 1), 1 / len(at)) if pooled else np.array(along)
    covariance = np.einsum(
        "batk,bctk,km,tn->bnmac", left, left.conj(), window / window.sum(0), along, optimize=True
    )
    # Few samples spread the noise's eigenvalues, which the loading mends.
    return (1 - loading) * covariance + loading * frames.no * np.eye(h.shape[1])


def _window(size: int, width: int) -> np.ndarray:
    """1 where two subcarriers lie within half a `width` of each other."""
    return (abs(np.subtract.outer(np.arange(size), np.arange(size))) <= width / 2) * 1.0
