from dataclasses import replace

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import tr38901

from sionna_ddsp.backend import ops
from sionna_ddsp.link import LinkSettings, ReceiverChoice, channels
from sionna_ddsp.link.comparison import simulate

SLOT = LinkSettings(
    frame="nr", resource_blocks=2, mcs=4, channel="cdl-c", delay_spread=1e-7, speed=10.0
)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"array": "8x8x2"}, "array is '8x8x2'.*1 to 64 antennas"),
        ({"array": "4x4x3"}, "array is '4x4x3'.*1 or 2 polarizations"),
        ({"array": "0x4"}, "array is '0x4'"),
        ({"array": 16}, "array is 16"),
        ({"array": "2x2", "num_rx_ant": 8}, "array 2x2x1 sets the receive antennas"),
        ({"array": "2x2", "channel": "tdl-c"}, "array is 2x2x1, but 'tdl-c' has no angles"),
    ],
)
def test_an_array_that_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        replace(SLOT, **options)


def test_the_antennas_follow_the_array():
    s = replace(SLOT, array="4 × 8 X 2")
    assert (s.array, s.num_rx_ant) == ("4x8x2", 64)
    assert replace(s, array="2x3").num_rx_ant == 6
    assert replace(s, array=None) == SLOT


def test_cdl_with_an_array_is_sionnas_with_a_cross_polarized_panel():
    panel = tr38901.PanelArray(2, 4, "dual", "cross", "38.901", 5.9e9)
    terminal = tr38901.Antenna("single", "V", "omni", 5.9e9)
    reference = tr38901.CDL(
        "C", 1e-7, 5.9e9, terminal, panel, "uplink", min_speed=10.0, max_speed=10.0
    )
    draws = []
    for model in reference, channels.Medium(replace(SLOT, array="2x4x2")).model:
        config.seed = 1
        draws.append(ops.to_numpy(model(2, 3, 1e4)[0]))
    np.testing.assert_allclose(*draws, atol=1e-4)


@pytest.mark.one_framework
def test_without_normalization_the_line_of_sight_has_the_elements_gain():
    # CDL-E has 89% of its power near the boresight, 9.6° below the horizon: 8 − 12·(9.6/65)² dBi.
    s = replace(SLOT, channel="cdl-e", array="1x2", normalize_channel=False)
    energy = simulate(s, ReceiverChoice("perfect+ici"), 0.0, 32, 1)["channel_energy"]
    gain_db = 10 * np.log10(energy.mean() / 2 / s.num_resource_elements)
    assert gain_db == pytest.approx(7.7, abs=0.7)


@pytest.mark.filterwarnings("ignore:The channel has delays")
@pytest.mark.parametrize(
    "channel",
    [
        "uma",
        *(pytest.param(name, marks=pytest.mark.one_framework) for name in ("cdl-c", "umi", "rma")),
    ],
)
def test_the_array_gain_comes_on_top_of_the_snr(channel):
    single, panel = (
        simulate(
            replace(SLOT, channel=channel, array=array), ReceiverChoice("perfect+ici"), -9, 4, 1
        )
        for array in (None, "2x4x2")
    )
    assert (single["block_errors"].sum(), panel["block_errors"].sum()) == (4, 0)
    np.testing.assert_allclose(panel["channel_energy"], 16 * SLOT.num_resource_elements, rtol=0.02)
