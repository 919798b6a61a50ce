"""The covariance of noise and interference between antennas, as MMSE-IRC needs it."""

import itertools

import numpy as np

BLOCK = 12  # subcarriers that share one matrix
REACHES = (0.3, 0.8, 2.0, 6.0, 1e3)  # blocks over which a neighbour's weight falls to 1/e
SHRINKAGES = (0.02, 0.1, 0.4, 1.0)  # the share of the matrix that is taken for uncorrelated
NEIGHBOURHOOD = 8.0  # blocks that choose among these together


def measure_covariance(samples: np.ndarray, carriers: np.ndarray, size: int) -> np.ndarray:
    """One matrix for each block of subcarriers: [frames, blocks, antennas, antennas].

    White noise is best averaged over the band, and a neighbour's signal over a few subcarriers.
    Each reach and shrinkage is therefore judged by how well it predicts a sample left out of it.

    Args:
        samples: What the pilots leave unexplained, [frames, antennas, samples].
        carriers: The subcarrier of each, below `size`.
        size: The number of subcarriers.
    """
    antennas, blocks = samples.shape[1], np.arange(-(-size // BLOCK))
    level = _levels(samples)
    x, used, counts = _by_block(samples / level[..., None], carriers // BLOCK)
    sums, distance = x @ x.conj().swapaxes(2, 3), abs(blocks[:, None] - used)
    distance = distance - distance.min(1, keepdims=True)

    means = {}
    for reach in REACHES:
        weights = np.exp(-distance / reach)
        weights /= (weights @ counts)[:, None]
        mean = (weights @ sums.reshape(*sums.shape[:2], -1)).reshape(len(x), -1, *sums.shape[2:])
        means[reach] = mean, weights[used, np.arange(len(used))][:, None]

    candidates, scores = [], []
    for reach, shrinkage in itertools.product(REACHES, SHRINKAGES):
        mean, own = means[reach]
        power = np.trace(mean, axis1=2, axis2=3).real[..., None, None] / antennas + 1e-12
        candidates.append((1 - shrinkage) * mean + shrinkage * power * np.eye(antennas))
        matrix = candidates[-1][:, used]
        # A sample's part is its outer product, and its share of the power. Taking out the first by
        # Sherman and Morrison's formula, and the second as a factor, is exact at either extreme.
        quadratic = np.sum(x.conj() * (np.linalg.inv(matrix) @ x), 2).real
        rank_one = np.maximum(1 - (1 - shrinkage) * own * quadratic, 1e-6)
        share = np.mean(abs(x) ** 2, 2) * own / power[:, used, 0]
        factor = np.maximum(1 - shrinkage * share, 1e-6) / np.maximum(1 - own, 1e-6)
        loss = quadratic / (rank_one * factor) + np.log(rank_one) + antennas * np.log(factor)
        loss += np.linalg.slogdet(matrix)[1][..., None]
        scores.append(np.sum(loss, 2, where=np.arange(x.shape[-1]) < counts[:, None]))
    best = np.argmin(np.array(scores) @ np.exp(-distance / NEIGHBOURHOOD).T, 0)
    chosen = np.take_along_axis(np.array(candidates), best[None, ..., None, None], 0)[0]
    return chosen * level[:, None, :, None] * level[:, None, None, :]


def _levels(samples: np.ndarray) -> np.ndarray:
    """Each antenna's amplitude, [frames, antennas]. What chance can explain of a gap is closed."""
    log = np.log(np.mean(abs(samples) ** 2, 2) + 1e-30)
    gap = log - log.mean(1, keepdims=True)
    chance = 2 / samples.shape[2]
    return np.exp((log - gap * chance / np.maximum(np.mean(gap**2, 1, keepdims=True), chance)) / 2)


def _by_block(samples: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[frames, blocks with samples, antennas, samples], padded by zeros; those blocks; counts."""
    order = np.argsort(block, kind="stable")
    used, first, row, counts = np.unique(block[order], True, True, True)
    x = np.zeros((*samples.shape[:2], len(used), counts.max()), complex)
    x[..., row, np.arange(len(order)) - first[row]] = samples[..., order]
    return x.swapaxes(1, 2), used, counts
