"""A check of the equalizer's noise power against the scatter of its symbols, as in an EVM."""

import numpy as np

FACTORS = 2.0 ** np.array([-5, -3.5, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4.5, 6, 8])
DOUBT = 1.5  # a factor f on the noise is less likely beforehand by f to this power, or its inverse
REACH = 2.0  # OFDM symbols over which a neighbour's weight falls to 1/e
SAMPLES = 96  # the most of each OFDM symbol that are looked at


def noise_factors(
    x_hat: np.ndarray, no_eff: np.ndarray, symbol: np.ndarray, num_bits_per_symbol: int
) -> np.ndarray:
    """By what factor the noise of each QAM symbol exceeds `no_eff`, one for each OFDM symbol.

    The pilots cannot show how far a channel has moved between them, nor a burst that misses them.

    Args:
        x_hat: One stream's equalized symbols, [frames, data symbols].
        no_eff: Their noise power as the equalizer gives it.
        symbol: The OFDM symbol of each, rising.
        num_bits_per_symbol: That of the QAM.
    """
    count = 2 ** (num_bits_per_symbol // 2)
    levels = np.arange(1 - count, count, 2, dtype=np.float32) / np.sqrt(2 * (count**2 - 1) / 3)
    some = slice(None, None, 1 + np.bincount(symbol).max() // (SAMPLES + 1))
    parts = np.stack([x_hat.real[:, some], x_hat.imag[:, some]])
    distance = (np.subtract.outer(levels, parts) ** 2 / no_eff[:, some]).astype(np.float32)
    nearest = distance.min(0)
    further = distance - nearest
    scores = [
        np.sum(np.log(np.exp(-np.minimum(further / f, 30)).sum(0)) - nearest / f, 0) - np.log(f)
        for f in FACTORS.tolist()
    ]
    near = np.exp(-abs(symbol[some, None] - np.arange(symbol[-1] + 1)) / REACH)
    score = np.array(scores) @ near - DOUBT * abs(np.log(FACTORS))[:, None, None]
    weight = np.exp(score - score.max(0))
    return np.exp(np.tensordot(np.log(FACTORS), weight / weight.sum(0), 1))[:, symbol]
