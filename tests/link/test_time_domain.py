"""Links behind Sionna's time-domain chain."""

from dataclasses import replace

import numpy as np
import pytest
from sionna.phy import config

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.link import Link, LinkSettings, ReceiverChoice, channels
from sionna_ddsp.link.comparison import simulate

SMALL = LinkSettings(
    fft_size=32, num_ofdm_symbols=8, cyclic_prefix_length=16, pdr_db=20, time_domain=True
)


@pytest.mark.parametrize("prefix", [16, 2])
def test_h_freq_is_the_factor_from_a_resource_element_to_itself(prefix):
    channel = channels.Medium(replace(SMALL, cyclic_prefix_length=prefix, delay_spread=1e-6))
    for symbol, carrier in ((0, 0), (3, 16), (7, 27)):
        x = np.zeros((2, 1, 1, 8, 32), np.complex64)
        x[..., symbol, carrier] = 1
        config.seed = 1
        y, h = (ops.to_numpy(part) for part in channel(ops.convert(x, "single")))
        assert y.shape == x.shape
        np.testing.assert_allclose(
            y[..., symbol, carrier].ravel(), h[..., symbol, carrier].ravel(), atol=1e-5
        )


def test_on_whole_delays_it_agrees_with_the_ici_channel_and_the_receivers_grid():
    link = Link(replace(SMALL, channel="paper-integer", normalize_channel=False), "perfect+ici")
    x = ops.stop_gradient(link.frame.send(2).x)
    config.seed = 1
    theirs = link.channel(x)
    config.seed = 1
    ours = ddsp.ICIChannel(link.channel.model, link.grid, return_channel=True)(x)
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(ops.to_numpy(one), ops.to_numpy(other), atol=3e-3)


@pytest.mark.one_framework
@pytest.mark.parametrize("name", ["iterative", "sionna-lmmse+ici", "perfect+decoder"])
@pytest.mark.parametrize(
    "settings",
    [
        replace(SMALL, info_bits=200, num_rx_ant=2),
        LinkSettings(
            frame="nr",
            resource_blocks=8,
            mcs=4,
            speed=50,
            delay_spread=30e-9,
            num_rx_ant=2,
            interferer_db=-10,
            time_domain=True,
        ),
    ],
    ids=["grid", "nr"],
)
def test_receivers_get_the_payload_through_it(settings, name):
    assert not simulate(settings, ReceiverChoice(name), 20.0, 2, seed=3)["bit_errors"].any()


def test_a_grid_that_the_chain_cannot_take_is_refused():
    with pytest.raises(ValueError, match="fft_size is 4, but time_domain needs"):
        replace(SMALL, fft_size=4, cyclic_prefix_length=2)
