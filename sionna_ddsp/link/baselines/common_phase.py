"""A transmitter's common phase in each symbol, from its PT-RS and its other pilots."""

import itertools
from typing import NamedTuple

import numpy as np

from sionna_ddsp.core.layout import Layout

# Variances [rad²] of the phase's step from symbol to symbol, and of a part that is new in each.
_WANDERINGS = np.array(list(itertools.product([0, 3e-4, 2e-3, 1e-2, 5e-2], [0, 1e-3, 6e-3, 4e-2])))
_SLOPES = np.linspace(-np.pi, np.pi, 257)[:-1]  # [rad a symbol]


class Phase(NamedTuple):
    """What a channel estimate lacks.

    Attributes:
        phasor: The factor on each symbol, [B, N].
        variance: Of its phase's error.
        misfit: How badly the pilots fit with it, up to a constant: [B].
    """

    phasor: np.ndarray
    variance: np.ndarray
    misfit: np.ndarray


def common_phase(
    layout: Layout, streams: np.ndarray, y: np.ndarray, h: np.ndarray, noise: np.ndarray
) -> Phase:
    """The phase of the transmitter with these `streams`.

    Args:
        layout: The pilots. Where other streams have data on them, those are rejected by MMSE.
        streams: Their indices.
        y: [B, A, N, M], on the effective subcarriers.
        h: All streams' estimates, [B, A, S, N, M].
        noise: The noise power, [B].
    """
    pilots, is_data = (x[..., layout.effective] for x in (layout.embedded_pilots, layout.is_data))
    n, m = np.nonzero(pilots[streams].any(0))
    y, h, pilots = (
        np.moveaxis(y[..., n, m], -1, 1),
        np.moveaxis(h[..., n, m], -1, 1),
        pilots[:, n, m],
    )
    each = h * pilots.T[:, None]  # [B, pilots, A, S]
    due = each[..., streams].sum(-1)
    y = y - each.sum(-1) + due

    others = h * is_data[:, n, m].T[:, None]
    floor = noise + 1e-9 * np.mean(abs(h) ** 2, (1, 2, 3)) + 1e-30
    covariance = others @ others.conj().swapaxes(2, 3) + floor[:, None, None, None] * np.eye(
        y.shape[2]
    )
    whitened = np.linalg.solve(covariance, np.stack([y, due], -1))
    by_symbol = n[:, None] == np.arange(layout.shape[1])
    power, correlation, energy = (
        np.sum(a.conj() * whitened[..., b], 2) @ by_symbol for a, b in ((y, 0), (due, 0), (due, 1))
    )
    phase, variance = smooth_phase(correlation, energy.real)
    phasor = np.exp(1j * phase)
    left = (power + energy - 2 * correlation * phasor.conj()).real
    return Phase(phasor, variance, np.sum(left / np.maximum(by_symbol.sum(0), 1), 1))


def smooth_phase(correlation: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The phase and its error variance, each [frames, symbols].

    The phase is a line, which is a frequency offset, plus a random walk and a jitter. Their sizes
    are weighed by their likelihood, so that weak PT-RS on a steady link do no harm.

    Args:
        correlation: Of each symbol's pilots with what was due without a phase, [frames, symbols].
        energy: Of what was due, over the noise. It is zero in a symbol without pilots.
    """
    n = np.arange(correlation.shape[1])
    variance = 0.5 / np.clip(energy, 1e-6, 1e6)
    # No symbol counts for more than its own wandering allows, and of equal slopes the least wins.
    phasors = np.exp(1j * np.angle(correlation)) / (variance + 0.05)
    lines = phasors @ np.exp(-1j * np.outer(n, _SLOPES))
    best = np.argmax(abs(lines) - np.log1p((_SLOPES / 0.05) ** 2), 1)
    line = np.outer(_SLOPES[best], n) + np.angle(lines[np.arange(len(best)), best])[:, None]
    seen = np.angle(phasors * np.exp(-1j * line))

    walk, jitter = _WANDERINGS.T[..., None, None]
    prior = 1 + 1e-3 * np.outer(n, n) + walk * np.minimum.outer(n, n) + jitter * np.eye(len(n))
    total = prior + variance[:, None, :, None] * np.eye(len(n))  # [frames, wanderings, n, n]
    inverse = np.linalg.inv(total)
    solved = inverse @ seen[:, None, :, None]
    score = -(np.sum(solved[..., 0] * seen[:, None], -1) + np.linalg.slogdet(total)[1]) / 2
    weight = np.exp(score - score.max(1, keepdims=True))[..., None]
    weight /= weight.sum(1, keepdims=True)
    error = np.diagonal(prior - prior @ inverse @ prior, axis1=-2, axis2=-1)
    phase = line + np.sum(weight * (prior @ solved)[..., 0], 1)
    return phase, np.clip(np.sum(weight * error, 1), 0, 1)
