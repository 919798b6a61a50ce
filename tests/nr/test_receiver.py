"""`PUSCHReceiver` behind Sionna's transmitter."""

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import AWGN, OFDMChannel, RayleighBlockFading, TimeChannel
from sionna.phy.mimo import StreamManagement
from sionna.phy.nr import PUSCHConfig, PUSCHLSChannelEstimator, PUSCHTransmitter, TBDecoder
from sionna.phy.ofdm import LinearDetector

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops

one_framework = pytest.mark.one_framework


def random_transmitter(seed):
    """Any that Sionna accepts with up to four layers in all, and its domain."""
    pick, domain = np.random.default_rng(seed).choice, ("freq", "time")[seed % 2]
    layers = seed // 2 % 4 + 1
    users = int(pick(4 // layers)) + 1
    while True:
        first = PUSCHConfig()
        first.carrier.subcarrier_spacing = int(pick([15, 30, 60]))
        first.carrier.slot_number, first.carrier.n_cell_id = int(pick(10)), int(pick(1008))
        first.carrier.n_size_grid, first.n_size_bwp = 10, int(pick([3, 4, 6]))
        first.n_start_bwp, first.mapping_type = int(pick(4)), str(pick(["A", "B"]))
        first.symbol_allocation = [int(pick([0, 0, 2])), int(pick([7, 10, 12, 14]))]
        first.num_layers, first.num_antenna_ports = layers, int(pick([1, 2, 4]))
        first.precoding, first.tpmi = str(pick(["codebook", "non-codebook"])), int(pick(5))
        dmrs = first.dmrs
        dmrs.config_type, dmrs.length = int(pick([1, 2])), int(pick([1, 2]))
        dmrs.additional_position = int(pick(4))
        dmrs.num_cdm_groups_without_data = int(pick([1, 2, 3]))
        first.tb.mcs_table, first.tb.mcs_index = int(pick([1, 2])), int(pick(range(3, 22)))
        try:
            ports = pick(dmrs.allowed_dmrs_ports, (users, layers), replace=False)
            configs = [first.clone() for _ in range(users)]
            for own, its in zip(configs, ports, strict=True):
                own.dmrs.dmrs_port_set, own.n_rnti = its.tolist(), int(pick(65536))
                own.tb.n_id = int(pick(1024))
                own.check_config()
            return PUSCHTransmitter(configs, output_domain=domain), domain
        except (AssertionError, ValueError):
            continue


def send(tx, domain, no, batch=2, antennas=8, num_rx=1):
    """Through flat fading: the bits, `y` and the channel."""
    rg, (x, bits) = tx.resource_grid, tx(batch)
    model = RayleighBlockFading(num_rx, antennas, rg.num_tx, x.shape[2])
    if domain == "freq":
        return bits, *OFDMChannel(model, rg, return_channel=True)(x, no)
    channel = TimeChannel(model, rg.bandwidth, x.shape[-1], l_min=-1, l_max=1, return_channel=True)
    return bits, *channel(x, no)


def same(a, b):
    return np.array_equal(ops.to_numpy(a), ops.to_numpy(b))


@pytest.mark.parametrize(
    "seed", [0, 3, 4, 7, *(pytest.param(s, marks=one_framework) for s in (1, 2, 5, 6))]
)
def test_it_receives_a_random_configuration_told_nothing(seed):
    tx, domain = random_transmitter(seed)
    rx = ddsp.PUSCHReceiver(tx, return_tb_crc_status=True, input_domain=domain, l_min=-1)
    bits, y, _ = send(tx, domain, 0.002)
    found, passed = rx(y)
    assert same(found, bits) and same(passed, np.ones(bits.shape[:2], bool))


@pytest.mark.skipif(ops.NAME != "tensorflow", reason="a graph is TensorFlow's")
def test_it_runs_in_a_graph(compiled):
    tx = PUSCHTransmitter(PUSCHConfig())
    rx, (x, bits) = ddsp.PUSCHReceiver(tx, return_tb_crc_status=True), tx(2)
    found, passed = ops.compiled(lambda y: rx(y), xla=False)(AWGN()(x, 0.05))
    assert same(found, bits) and same(passed, [[True], [True]])


def test_noise_fails_the_crc_and_the_report_has_its_power():
    tx = PUSCHTransmitter(PUSCHConfig())
    rx = ddsp.PUSCHReceiver(tx, return_tb_crc_status=True, return_report=True)
    x, _ = tx(2)
    _, passed, report = rx(AWGN()(x * ops.const(np.reshape([1, 0], (2, 1, 1, 1, 1)) + 0j, x), 0.04))
    assert ops.to_numpy(passed).tolist() == [[True], [False]]
    total = ops.to_numpy(report.noise_power + report.interference_power)
    np.testing.assert_allclose(total, 0.04, rtol=0.3)


@one_framework
@pytest.mark.parametrize(
    ("domain", "parts"),
    [
        ("freq", "detector"),
        ("freq", "estimator decoder"),
        ("freq", "perfect detector"),
        ("time", "perfect"),
    ],
)
def test_sionnas_parts_can_be_handed_in(domain, parts):
    pusch = PUSCHConfig(num_layers=2, num_antenna_ports=4, precoding="codebook", tpmi=7)
    tx = PUSCHTransmitter(pusch, output_domain=domain)
    rg, streams = tx.resource_grid, StreamManagement(np.ones((1, 1), bool), 2)
    known = {
        "perfect": {"channel_estimator": "perfect"},
        "estimator": {"channel_estimator": PUSCHLSChannelEstimator(rg, 1, 0, 2, "lin")},
        "detector": {"mimo_detector": LinearDetector("lmmse", "bit", "app", rg, streams, "qam", 4)},
        "decoder": {"tb_decoder": TBDecoder(tx._tb_encoder)},
    }
    given = {key: part for name in parts.split() for key, part in known[name].items()}
    rx = ddsp.PUSCHReceiver(tx, **given, input_domain=domain, l_min=-1)
    bits, y, h = send(tx, domain, 0.01)
    assert same(rx(y, 0.01, h), bits)
    if "perfect" in parts:
        assert not same(rx(y, 0.01, -h), bits)


@one_framework
def test_each_receiver_gets_its_own_user_in_double_precision():
    config.precision = "double"
    configs = [PUSCHConfig(n_rnti=rnti) for rnti in (5, 6)]
    configs[0].dmrs.dmrs_port_set, configs[1].dmrs.dmrs_port_set = [0], [2]
    tx = PUSCHTransmitter(configs)
    rx = ddsp.PUSCHReceiver(tx, stream_management=StreamManagement(np.eye(2, dtype=bool), 1))
    bits, y, _ = send(tx, "freq", 0.01, antennas=4, num_rx=2)
    assert same(found := rx(y), bits) and found.dtype == bits.dtype


def test_a_call_that_lacks_something_says_what():
    tx = PUSCHTransmitter(PUSCHConfig())
    x, _ = tx(1)
    with pytest.raises(TypeError, match="pass Sionna's PUSCHTransmitter"):
        ddsp.PUSCHReceiver(PUSCHConfig())
    with pytest.raises(ValueError, match="needs l_min"):
        ddsp.PUSCHReceiver(tx, input_domain="time")
    with pytest.raises(ValueError, match="input_domain='time'"):
        ddsp.PUSCHReceiver(tx)(x[..., 0, :])
    with pytest.raises(ValueError, match=r"call it as \(y, no, h\)"):
        ddsp.PUSCHReceiver(tx, "perfect")(x, 0.1)
