from dataclasses import replace

import numpy as np
import pytest

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link import Link, LinkSettings

SLOT = LinkSettings(frame="nr", resource_blocks=2, mcs=2, speed=30.0)


def draw_channel_and_noise(settings, channel_seed):
    link, received = Link(settings, "sionna-ls"), []
    receive = link.receive
    link.receive = lambda y, *more: received.append(ops.to_numpy(y)) or receive(y, *more)
    with compat.seeded(1):
        h_freq = ops.to_numpy(link.run(2, -60.0, channel_seed).h_freq)
    return h_freq, received[0] / 1000  # At -60 dB, y is the noise.


@pytest.mark.parametrize("change", [{"mcs": 20}, {"evm": 1e-4}], ids=str)
def test_one_channel_seed_gives_other_transmitters_the_same_fades_and_noise(change):
    links = [(SLOT, 7), (replace(SLOT, **change), 7), (SLOT, 8)]
    first, same_seed, other_seed = (draw_channel_and_noise(*link) for link in links)
    for expected, same, other in zip(first, same_seed, other_seed, strict=True):
        assert np.allclose(same, expected, atol=0.02) and not np.allclose(other, expected, atol=0.5)
