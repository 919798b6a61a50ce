"""Two transmitters that send the very same DMRS, taken apart by their data.

The DMRS then shows only the sum of their channels. But a sum of QAM signals is more nearly Gaussian
than either, so the beams of least kurtosis hold one each (FastICA, after Bingham and Hyvärinen).
"""

import numpy as np

_STEPS = 30
_MOST_KURTOSIS = -0.3  # Gaussian noise has 0, and QAM between -1 and -0.6


def beams(y: np.ndarray, is_data: np.ndarray) -> list[np.ndarray]:
    """Each of two transmitters in `y` [A, N, M] as one antenna [1, N, M], the stronger first.

    The list is empty unless there are two, each from one direction on all subcarriers.
    """
    x = y[:, is_data]
    powers, directions = (part[..., -2:] for part in np.linalg.eigh(x @ x.conj().T / x.shape[1]))
    if len(powers) < 2 or not powers[0] > 1e-6 * powers[1]:
        return []
    whitener = (directions / np.sqrt(powers)).conj().T
    z, rotation = whitener @ x, np.eye(2)
    for _ in range(_STEPS):
        s = rotation @ z
        left, _, right = np.linalg.svd((s * abs(s) ** 2) @ z.conj().T / x.shape[1] - 2 * rotation)
        rotation = left @ right
    if np.mean(abs(rotation @ z) ** 4, 1).max() - 2 > _MOST_KURTOSIS:
        return []
    gains = np.sqrt(abs(rotation) ** 2 @ powers / len(y))  # to keep the power at an antenna
    sources = np.tensordot(gains[:, None] * rotation @ whitener, y, 1)
    return [sources[None, index] for index in np.argsort(-gains)]
