import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import array
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource

from sionna_ddsp import LayeredLDPCDecoder
from sionna_ddsp.backend import ops
from sionna_ddsp.coding import layered
from sionna_ddsp.coding.graph import LiftedGraph

on_tensorflow = pytest.mark.skipif(ops.NAME != "tensorflow", reason="XLA is TensorFlow's")


def noisy(bits, snr_db, rng):
    """LLRs of BPSK in real noise."""
    snr = 10 ** (snr_db / 10)
    return 2 * snr * (2 * bits - 1) + 2 * np.sqrt(snr) * rng.normal(size=bits.shape)


def send(encoder, words, snr_db, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.integers(0, 2, (words, encoder.k))
    c = array(encoder(ops.convert(u, "single")))
    return u, c, noisy(c, snr_db, rng)


def by_the_book(encoder, llr, order, num_iter):
    """Sum-product on Sionna's parity-check matrix, one check after another."""
    z, k, pcm = encoder.z, encoder.k, encoder.pcm
    belief = np.zeros(encoder.n_ldpc)
    belief[k : encoder.k_ldpc] = -20
    belief[np.r_[2 * z : k, encoder.k_ldpc : encoder.n_ldpc][: encoder.n]] = llr
    messages = {}
    for _ in range(num_iter):
        for check in (row * z + i for row in order for i in range(z)):
            bits = pcm[check].indices
            told = belief[bits] - messages.get(check, 0)
            t = np.tanh(-told / 2)
            messages[check] = -2 * np.arctanh([np.delete(t, j).prod() for j in range(len(t))])
            belief[bits] = told + messages[check]
    return belief[:k]


@pytest.fixture(params=["kernel", "tensors"])
def either(request, monkeypatch):
    if request.param == "tensors":
        monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")


@pytest.mark.parametrize(("k", "n", "bg"), [(50, 110, "bg2"), (100, 150, "bg1")])
def test_it_follows_the_sum_product_rule(k, n, bg, either):
    encoder = LDPC5GEncoder(k, n, bg=bg)
    z, graph = encoder.z, LiftedGraph(encoder)
    rows = [sorted(encoder.pcm[row].indices) for row in range(0, encoder.pcm.shape[0], z)]
    edges = np.split(graph.columns * z + graph.shifts, graph.starts[1:-1])
    order = [rows.index(list(row)) for row in edges]
    llr = send(encoder, 1, -1.0)[2]
    found = LayeredLDPCDecoder(encoder, 3, hard_out=False, precision="double")(llr)
    np.testing.assert_allclose(array(found)[0], by_the_book(encoder, llr[0], order, 3), atol=1e-6)


@given(st.integers(12, 1500), st.floats(0.34, 0.75), st.sampled_from([None, 2, 6]), st.booleans())
def test_any_code_comes_through_mild_noise(k, rate, bits_per_symbol, first_graph):
    n = int(k / rate) // 6 * 6 + 6
    bg = "bg1" if first_graph and k > 292 and 3 * k >= n else None
    encoder = LDPC5GEncoder(k, n, bits_per_symbol, bg)
    u, c, llr = send(encoder, 3, 9.0)
    assert (array(LayeredLDPCDecoder(encoder)(llr)) == u).all()
    assert (array(LayeredLDPCDecoder(encoder, return_infobits=False)(llr)) == c).all()


def test_it_loses_no_more_words_than_sionna(compiled):
    encoder = LDPC5GEncoder(200, 400, 4)
    u, _, llr = send(encoder, 200, 1.2)
    llr = ops.convert(llr, "single")
    decoders = LayeredLDPCDecoder(encoder), ops.compiled(LDPC5GDecoder(encoder), xla=False)
    ours, theirs = ((array(decoder(llr)) != u).any(1).sum() for decoder in decoders)
    assert 10 < ours < theirs


def test_the_tensor_code_gives_what_the_kernel_gives(monkeypatch):
    encoder = LDPC5GEncoder(60, 120, 2)
    graph, llr = LiftedGraph(encoder), ops.convert(send(encoder, 12, 2.0)[2], "double")

    def twice():
        first = layered.decode(graph, llr, 2, layered.blank_messages(graph, llr))
        *results, ratios = map(array, layered.decode(graph, 1.1 * llr, 2, first.messages))
        return *results, np.log(ratios)

    monkeypatch.setattr(ops, "num_threads", lambda: 3)
    expected = twice()
    assert 0 < expected[2].sum() < 12
    monkeypatch.setenv("SIONNA_DDSP_KERNELS", "0")
    for ours, theirs in zip(twice(), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_a_word_stops_once_it_is_valid_and_its_state_carries_on():
    encoder = LDPC5GEncoder(100, 200)
    decoder = LayeredLDPCDecoder(encoder, 2, hard_out=False, return_state=True)
    llr = np.concatenate([send(encoder, 1, snr_db)[2] for snr_db in (-3.0, 8.0)])
    short, long = (array(decoder(llr, num_iter=count)[0]) for count in (4, 9))
    assert (short[1] == long[1]).all() and (short[0] != long[0]).any()
    resumed, _ = decoder(llr, msg_v2c=decoder(llr)[1])
    np.testing.assert_allclose(array(resumed)[0], short[0], atol=1e-4)


def test_zero_huge_and_infinite_llrs_give_finite_output(either):
    encoder = LDPC5GEncoder(44, 132, bg="bg1")  # with all rows, beliefs grow the most
    _, c, _ = send(encoder, 1, 0.0)
    sign, random = 2 * c - 1, np.random.default_rng(0).choice([-1, 1], c.shape)
    llr = np.concatenate([0 * c, 1e30 * sign, np.inf * sign, np.inf * random, 1e-30 * sign])
    llr[1, 5] *= -1
    graph, llr = LiftedGraph(encoder), ops.convert(llr, "single")
    messages = layered.blank_messages(graph, llr)
    for _ in range(4):
        received, extrinsic, valid, messages = layered.decode(graph, llr, 1, messages)
    assert np.isfinite(array(extrinsic)).all() and np.isfinite(array(messages)).all()
    assert list(array(valid)[[0, 2, 3, 4]]) == [0, 1, 0, 0]
    assert (np.sign(array(received + extrinsic)[1:3, graph.positions]) == sign).all()


def test_the_whole_circular_buffer_serves_rates_below_one_fifth():
    full = LDPC5GEncoder(200, 1000)
    graph = LiftedGraph(LDPC5GEncoder(200, 300), buffer_length=1000)
    u, c, once = send(full, 20, -6.8)
    thrice = once + sum(noisy(c, -6.8, np.random.default_rng(seed)) for seed in (1, 2))
    for llr, success in ((once, 0), (thrice, 1)):
        found = layered.decode(graph, ops.convert(llr, "single"), 50)
        right = ((array(found.llr + found.extrinsic)[:, :200] > 0) == u).all(1)
        assert (right == success).all() and (array(found.valid) == success).all()
    with pytest.raises(ValueError, match=r"buffer_length is 2000.*1 to 1240"):
        LiftedGraph(full, 2000)


def test_leading_axes_are_kept_and_no_gradient_passes(either):
    decoder = LayeredLDPCDecoder(LDPC5GEncoder(20, 40), 1, hard_out=False)
    for axes in ((), (0,), (2, 1, 3)):
        assert tuple(decoder(np.ones((*axes, 40))).shape) == (*axes, 20)
    llr = ops.convert(np.ones(40), "single")
    _, (slope,) = ops.value_and_grad(lambda: ops.sum(decoder(llr) + llr[:20], 0), [llr])
    assert list(array(slope)) == [1] * 20 + [0] * 20


def test_it_is_saved_with_its_code(tmp_path):
    encoder = LDPC5GEncoder(100, 200, 4, "bg1")
    u, _, llr = send(encoder, 2, 6.0)
    model = keras.Sequential([keras.Input([200]), LayeredLDPCDecoder(encoder)])
    model.save(tmp_path / "decoder.keras")
    assert (array(keras.saving.load_model(tmp_path / "decoder.keras")(llr)) == u).all()


def test_bad_input_is_refused():
    encoder = LDPC5GEncoder(20, 40)
    decoder = LayeredLDPCDecoder(encoder)
    for error, words, call in (
        (TypeError, "pass Sionna's LDPC5GEncoder", lambda: LayeredLDPCDecoder(decoder)),
        (ValueError, "num_iter=0", lambda: LayeredLDPCDecoder(encoder, 0)),
        (ValueError, r"\[2, 80\].*n=40", lambda: decoder(np.ones((2, 80)))),
        (TypeError, "must be real", lambda: decoder(np.ones(40, complex))),
        (ValueError, "holds NaN", lambda: decoder(np.full(40, np.nan))),
        (ValueError, "msg_v2c", lambda: decoder(np.ones(40), msg_v2c=np.ones((9, 1)))),
    ):
        with pytest.raises(error, match=words):
            call()


@on_tensorflow
def test_a_graph_calls_the_kernel_and_xla_runs_the_tensor_code(compiled):
    encoder = LDPC5GEncoder(60, 120)
    decoder = LayeredLDPCDecoder(encoder, hard_out=False)
    llr = ops.convert(send(encoder, 5, 2.0)[2], "single")
    expected = array(decoder(llr))
    np.testing.assert_array_equal(array(ops.compiled(decoder, xla=False)(llr)), expected)
    np.testing.assert_allclose(array(ops.compiled(decoder)(llr)), expected, atol=1e-2)

    def fail(*_):
        raise OverflowError("in the kernel")

    with pytest.raises(Exception, match="in the kernel"):
        array(ops.compiled(lambda x: ops.run_kernel(fail, None, x)[0], xla=False)(llr))


@pytest.mark.skipif(ops.NAME != "torch", reason="Sionna 1.2's encoder has no redundancy versions")
@pytest.mark.parametrize("rv", [[0], [3], [0, 2], [1, 3, 3, 0]])
@pytest.mark.parametrize(("k", "n", "bits"), [(100, 400, None), (900, 1200, 4), (4000, 5000, 2)])
def test_redundancy_versions_of_sionnas_encoder_are_added_up(rv, k, n, bits):
    encoder = LDPC5GEncoder(k, n, bits)
    sent = BinarySource()([2, 3, k])
    llr = 6 * encoder(sent, rv=rv) - 3
    theirs = LDPC5GDecoder(encoder, harq_mode=True, num_iter=30)(llr, rv=rv)
    ours = LayeredLDPCDecoder(encoder, harq_mode=True)(llr, rv=rv)
    assert (ours == sent).all() and (theirs == sent).all()
    assert (LayeredLDPCDecoder(encoder, return_infobits=False)(llr, rv=rv) == encoder(sent)).all()


def test_a_repeated_version_counts_twice_and_a_state_outlasts_a_retransmission():
    decoder = LayeredLDPCDecoder(LDPC5GEncoder(40, 60, 2), 2, False)
    llr = np.random.default_rng(0).normal(-1, 2, (3, 60))
    twice = np.stack([llr, llr], 1)
    assert np.allclose(decoder(twice, rv=[0, 0]), decoder(2 * llr), atol=1e-4)
    decoder.return_state = True
    state = decoder(llr, rv=[0])[1]
    assert decoder(twice, rv=[0, 2], msg_v2c=state)[1].shape == state.shape
    for rv, message in [([], "must list"), ([4], "must list"), ([0, 1], "Stack the")]:
        with pytest.raises(ValueError, match=message):
            decoder(llr, rv=rv)
