"""Results on a GPU equal those on the CPU."""

import numpy as np
import pytest
from contract_cases import (
    LAYERS,
    NO_GRADIENT,
    RANDOM,
    contract_grid,
    flatten,
    make_layer,
    make_values,
)
from reference import array, error_db, normal
from sionna.phy import channel, config, nr
from sionna.phy.fec.ldpc import LDPC5GEncoder

import sionna_ddsp as ddsp
from sionna_ddsp.backend import ops
from sionna_ddsp.coding import layered
from sionna_ddsp.coding.graph import LiftedGraph
from sionna_ddsp.link import Link, LinkSettings

pytestmark = pytest.mark.gpu
torch = pytest.importorskip("torch")
GPU = "cuda:0"


def make_case(name, precision):
    """The layer on the CPU, the layer on the GPU, and inputs on the CPU."""
    on_cpu = make_layer(name, precision=precision, device="cpu")
    grid = getattr(on_cpu, "grid", None) or contract_grid()
    values = make_values(grid)
    inputs = [ops.convert(values[key], precision) for key in LAYERS[name][1]]
    return on_cpu, make_layer(name, grid, precision=precision, device=GPU), inputs


def draw_llrs(encoder, count, snr_db):
    rng, snr = np.random.default_rng(0), 10 ** (snr_db / 10)
    bits = rng.integers(2, size=(count, encoder.k))
    signs = 2 * array(encoder(ops.convert(bits, "single"))) - 1
    return bits, 2 * snr * signs + 2 * snr**0.5 * rng.normal(size=signs.shape)


@pytest.mark.parametrize(("precision", "limit_db"), [("single", -50), ("double", -100)])
@pytest.mark.parametrize("name", [name for name in LAYERS if name not in RANDOM])
def test_layer_matches_cpu(name, precision, limit_db):
    on_cpu, on_gpu, inputs = make_case(name, precision)
    for actual, expected in zip(flatten(on_gpu(*inputs)), flatten(on_cpu(*inputs)), strict=True):
        assert actual.is_cuda and actual.dtype == expected.dtype
        assert error_db(actual, expected) < limit_db


@pytest.mark.parametrize("name", sorted(RANDOM))
def test_random_layer_matches_cpu_on_equal_draws(name, monkeypatch):
    def draw_uniform(shape, precision, *_, **__):
        return ops.convert(np.random.default_rng(0).uniform(size=tuple(shape)), precision)

    monkeypatch.setattr(ops, "uniform", draw_uniform)
    paths = ddsp.PaperChannel(100.0, delays=(0, 2e-6), num_rx_ant=2).draw_paths(3)
    monkeypatch.setattr(
        ddsp.PaperChannel,
        "draw_paths",
        lambda self, _: ddsp.Paths(*(x.to(self.device) for x in paths)),
    )
    on_cpu, on_gpu, (x, *_) = make_case(name, "single")
    for actual, expected in zip(flatten(on_gpu(x)), flatten(on_cpu(x)), strict=True):
        assert actual.is_cuda and error_db(actual, expected) < -50


@pytest.mark.parametrize("name", [name for name in LAYERS if name not in RANDOM | NO_GRADIENT])
def test_gradient_matches_cpu(name):
    *layers, (signal, *others) = make_case(name, "double")
    gradients = []
    for layer in layers:
        output = flatten(layer(signal.requires_grad_(), *others))[0]
        gradients += torch.autograd.grad(output.abs().square().sum(), signal)
    assert error_db(*gradients) < -80


@pytest.mark.parametrize(("k", "n", "snr_db"), [(200, 400, 1.2), (4500, 6000, 3.8)])
def test_decoder_matches_cpu_in_any_batch(k, n, snr_db):
    encoder = LDPC5GEncoder(k, n)
    bits, llr = draw_llrs(encoder, 150, snr_db)
    on_cpu, on_gpu = (ddsp.LayeredLDPCDecoder(encoder, 23, device=d) for d in ("cpu", GPU))
    is_correct = (array(on_cpu(llr)) == bits).all(1)
    assert 0.3 < is_correct.mean() < 1
    for count in (150, 1, 17, 0, 150):
        actual = (array(on_gpu(llr[:count])) == bits[:count]).all(1)
        assert np.sum(actual != is_correct[:count]) <= 1  # rounding may decide a marginal word


def test_decoder_state_matches_cpu_and_survives_later_calls():
    encoder = LDPC5GEncoder(200, 400)
    graph, llr = LiftedGraph(encoder), ops.convert(draw_llrs(encoder, 20, 2.0)[1], "single")
    results = []
    for words in (llr.cpu(), llr.to(GPU)):
        with torch.inference_mode():
            first = layered.decode(graph, words, 2, layered.blank_messages(graph, words))
        results.append([*first, *layered.decode(graph, 1.1 * words, 2, first.messages)])
    for expected, actual in zip(*results, strict=True):
        np.testing.assert_allclose(array(actual), array(expected), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("domain", ["freq", "time"])
def test_pusch_receiver_follows_its_device(domain):
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig(), output_domain=domain, device=GPU)
    x, bits = transmitter(4)
    y = channel.AWGN(device=GPU)(x, 0.05)
    for device in (GPU, "cpu"):
        receiver = ddsp.PUSCHReceiver(
            transmitter, return_tb_crc_status=True, input_domain=domain, l_min=0, device=device
        )
        decoded, passed = receiver(y)
        assert str(decoded.device) == str(passed.device) == device
        assert passed.all() and (decoded.to(GPU) == bits).all()


@pytest.mark.parametrize("receiver", ["iterative+decoder", "perfect+ici", "sionna-lmmse"])
@pytest.mark.parametrize(
    "settings",
    [
        {"fft_size": 32, "num_ofdm_symbols": 16, "cyclic_prefix_length": 6, "info_bits": 300},
        {"frame": "nr", "resource_blocks": 4, "dmrs_symbols": 3, "mcs": 4, "harq": 2},
    ],
    ids=["grid", "nr"],
)
def test_link_runs_on_default_device(settings, receiver):
    for config.device in ("cpu", GPU):
        link = Link(LinkSettings(**settings, num_rx_ant=2, speed=30.0), receiver)
        outcome = link.run(4, 20.0)
        assert str(outcome.bits_hat.device) == str(outcome.llr.device) == config.device
        assert (outcome.bits_hat == outcome.sent.bits).all()


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(3, 3000, 2, 2), (5, 2, 44, 44), (70, 70)])
def test_eigendecomposition_matches_numpy(shape, dtype):
    factor = normal(np.random.default_rng(0), *shape)[..., : shape[-1] // 2]  # rank-deficient
    matrices = (factor @ factor.conj().mT).astype(dtype)
    values, vectors = map(array, ops.eigh(torch.from_numpy(matrices).to(GPU)))
    limit_db = -90 if dtype is np.complex64 else -240
    assert error_db(values, np.linalg.eigvalsh(matrices)) < limit_db
    assert error_db(vectors * values[..., None, :] @ vectors.conj().mT, matrices) < limit_db
