"""Sionna's interpolators as fixed filters, for all frames that have the same noise power.

Sionna solves for its LMMSE filter anew in every frame, on every antenna. That is too slow to try
a hundred pilot lattices, or for a wide NR slot. The tests hold these filters to Sionna's output.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import zpstrf

_MANY_PILOTS = 100  # in a row, beyond which it pays to solve for the few delays of a channel


class LMMSEFilter:
    """Sionna's LMMSE interpolation for one stream.

    Args:
        pilot_var: Error variance of each least-squares estimate, and zero where there is no pilot,
            [num_ofdm_symbols, num_effective_subcarriers].
        time: Covariance between symbols.
        freq: Covariance between subcarriers.
        order: "f-t" or "t-f".
        space: Covariance between receive antennas, for a third step across them.

    Attributes:
        err_var: The error variance that Sionna reports, with the shape of `pilot_var`. With
            `space`, the antennas come first.
    """

    def __init__(
        self,
        pilot_var: np.ndarray,
        time: np.ndarray,
        freq: np.ndarray,
        order: str,
        space: np.ndarray | None = None,
    ) -> None:
        self._flip = order == "t-f"
        first, second = (time, freq) if self._flip else (freq, time)
        var = pilot_var.T if self._flip else pilot_var
        self._first, var = _design(first, var, unbias=True)
        self._second, var = _design(second, var.T, unbias=space is not None)
        self.err_var = var if self._flip else var.T
        self._third = None
        if space is not None:
            # The error is the same on all antennas, so each eigenvector is shrunk on its own.
            values, vectors = np.linalg.eigh(space)
            values = np.maximum(values, 0)[:, None, None]
            self._third = vectors, values / (values + self.err_var)
            self.err_var = np.tensordot(abs(vectors) ** 2, self._third[1] * self.err_var, 1)

    def __call__(self, h: np.ndarray) -> np.ndarray:
        """Fill in [..., antennas, symbols, effective subcarriers] from its values at pilots."""
        h = _apply(self._first, h.swapaxes(-1, -2) if self._flip else h)
        h = _apply(self._second, h.swapaxes(-1, -2))
        h = h if self._flip else h.swapaxes(-1, -2)
        if self._third is None:
            return h
        vectors, shrink = self._third
        modes = shrink * np.einsum("ae,...anm->...enm", vectors.conj(), h)
        return np.einsum("ae,...enm->...anm", vectors, modes).astype(h.dtype)


def interpolate_linearly(h: np.ndarray, pilots: np.ndarray) -> np.ndarray:
    """Sionna's linear interpolation, along frequency and then time, from a mask of `pilots`."""
    for _ in range(2):
        filters = [(rows, at, ramps(at, pilots.shape[1])[None]) for rows, at in _patterns(pilots)]
        h = _apply(filters, h).swapaxes(-1, -2)
        pilots = np.broadcast_to(pilots.any(axis=1), pilots.shape[::-1])
    return h


# Rows, the columns at which they have pilots, and weights [rows or 1, pilots, columns].
_Filters = list[tuple[np.ndarray, np.ndarray, np.ndarray]]


def _patterns(known: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of rows that have their pilots in the same columns, and those columns."""
    groups: dict[bytes, list[int]] = {}
    for index in np.flatnonzero(known.any(axis=1)):
        groups.setdefault(known[index].tobytes(), []).append(int(index))
    for rows in groups.values():
        yield np.array(rows), np.flatnonzero(known[rows[0]])


def _design(cov: np.ndarray, var: np.ndarray, unbias: bool) -> tuple[_Filters, np.ndarray]:
    """Wiener filters along each row of `var`, and the error variance that they leave."""
    filters, left = [], np.zeros_like(var)
    power = cov.diagonal().real
    factor = _factor(cov) if np.count_nonzero(var, axis=1).max() > _MANY_PILOTS else None
    for rows, at in _patterns(var > 0):
        noise = var[np.ix_(rows, at)]
        noise = noise[:1] if (noise == noise[0]).all() else noise
        if factor is not None and factor.shape[1] < len(at):  # by Woodbury's identity
            weighted = factor[at] / noise[:, :, None]
            gram = factor[at].conj().T @ weighted + np.eye(factor.shape[1])
            weights = (weighted @ np.linalg.solve(gram, factor.conj().T[None])).conj()
            known = factor[at] @ factor.conj().T
        else:
            gram, known = cov[np.ix_(at, at)] + noise[:, :, None] * np.eye(len(at)), cov[at]
            weights = np.linalg.solve(gram, known[None]).conj()
        explained = np.einsum("rpc,pc->rc", weights, known).real
        error = power - explained
        if unbias:  # the next step takes its input for the channel plus noise
            scale = power / np.maximum(explained, 1e-30 * power)
            weights, error = weights * scale[:, None], (scale - 1) * power
        filters.append((rows, at, weights.astype(np.complex64)))
        left[rows] = np.maximum(error, 1e-12 * power)
    return filters, left


def _factor(cov: np.ndarray) -> np.ndarray:
    """F with `cov` = F·Fᴴ. It has about as many columns as the channel has distinct delays."""
    lower, order, rank, _ = zpstrf(cov, tol=1e-10 * cov.diagonal().real.max(), lower=True)
    return np.tril(lower[:, :rank])[np.argsort(order)]


def ramps(at: np.ndarray, size: int) -> np.ndarray:
    """Weights [pilots, size] of straight lines through neighbouring pilots, extended outwards."""
    weights = np.zeros((len(at), size), np.complex64)
    if len(at) == 1:
        return weights + 1
    columns = np.arange(size)
    left = np.clip(np.searchsorted(at, columns) - 1, 0, len(at) - 2)
    share = (columns - at[left]) / (at[left + 1] - at[left])
    weights[left, columns], weights[left + 1, columns] = 1 - share, share
    return weights


def _apply(filters: _Filters, h: np.ndarray) -> np.ndarray:
    flat = h.reshape(-1, *h.shape[-2:]).swapaxes(0, 1)
    out = np.zeros(flat.shape, h.dtype)
    for rows, at, weights in filters:
        out[rows] = flat[rows][..., at] @ weights
    return out.swapaxes(0, 1).reshape(h.shape)
