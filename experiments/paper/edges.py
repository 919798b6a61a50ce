"""Why ep+single-tap lies above the paper: the same receiver in plain NumPy, at rest.

The last three symbols and subcarriers have no pilot beyond them. This prints the throughput at
4-QAM and 15 dB with those edges extrapolated, as Sionna does, and with them left unestimated.
"""

import numpy as np

FRAMES, N, M, STEP = 2000, 32, 128, 4
DELAYS = np.array([0, 0.9e-6, 2.7e-6, 4e-6]) * M * 30e3  # samples


def interpolate(pilots: np.ndarray, size: int) -> np.ndarray:
    """Linear along the last axis, and on beyond the last pilot."""
    left = np.minimum(np.arange(size) // STEP, pilots.shape[-1] - 2)
    weight = np.arange(size) / STEP - left
    return pilots[..., left] * (1 - weight) + pilots[..., left + 1] * weight


def throughputs(delays: np.ndarray) -> tuple[float, float]:
    rng = np.random.default_rng(1)
    data = np.ones((N, M), bool)
    data[::STEP, ::STEP] = False
    ber = np.zeros((N, M))
    for _ in range(FRAMES):
        gain = rng.normal(size=(4, 2)) @ [1, 1j]
        h = gain / np.linalg.norm(gain) @ np.exp(-2j * np.pi * np.outer(delays, np.arange(M)) / M)
        x = np.where(data, rng.choice([-1, 1], (N, M, 2)) @ [1, 1j] / 2**0.5, 1)
        y = h * x + rng.normal(size=(N, M, 2)) @ [1, 1j] * (10**-1.5 / 2) ** 0.5
        z = y * interpolate(interpolate(y[::STEP, ::STEP], M).T, N).T.conj()
        ber += np.mean([z.real * x.real < 0, z.imag * x.imag < 0], axis=0) / FRAMES
    guessed = ber.copy()
    guessed[1 - STEP :] = guessed[:, 1 - STEP :] = 0.5
    return tuple(2 * data.mean() * (1 - errors[data].mean()) for errors in (ber, guessed))


if __name__ == "__main__":
    for name, delays in (("integer", DELAYS.round()), ("fractional", DELAYS)):
        print("{}: extrapolated {:.3f}, unestimated {:.3f}".format(name, *throughputs(delays)))
