"""Sionna's system-level models in a user's `tf.function`, where they rely on AutoGraph."""

import numpy as np
import pytest
from reference import *
from sionna.phy import channel, config
from sionna.phy.channel import tr38901

from sionna_ddsp import ICIChannel
from sionna_ddsp.backend import ops
from sionna_ddsp.link import LinkSettings, channels

pytestmark = [
    pytest.mark.skipif(ops.NAME != "tensorflow", reason="PyTorch traces nothing"),
    pytest.mark.filterwarnings("ignore:.*max_delay"),
]


def tutorial(grid):
    """The topology is drawn anew in each call."""
    ends = [tr38901.Antenna("single", "V", "omni", 3.5e9)] * 2
    model = tr38901.UMi(3.5e9, "low", *ends, "uplink")
    layer = ICIChannel(model, grid, normalize_channel=True, return_channel=True, isi=False)

    def send(x):
        model.set_topology(*channel.gen_single_sector_topology(2, 1, "umi"))
        return layer(x)

    return send


def link(grid):
    shape = {"fft_size": grid.fft_size, "num_ofdm_symbols": grid.num_symbols}
    settings = LinkSettings(channel="rma", speed=0, cyclic_prefix_length=grid.cp_length, **shape)
    return channels.Medium(settings, isi=False)


@pytest.mark.parametrize("make", [tutorial, link])
def test_a_graph_draws_a_new_static_channel_in_each_call(make, compiled):
    import tensorflow as tf

    config.seed = 1
    grid = make_grid(2, max_doppler=0)
    send, x = make(grid), ops.convert(np.ones((2, 1, 1, 2, grid.fft_size), complex), "single")
    graph = tf.function(lambda x: send(x))
    (y, h), (_, other) = (map(array, graph(x)) for _ in range(2))
    assert error_db(y, h[:, :, :, 0, 0] * array(x)) < -60
    assert np.mean(abs(h) ** 2) == pytest.approx(1, rel=1e-3)
    assert error_db(other, h) > -10
