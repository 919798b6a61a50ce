import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import utils

from sionna_ddsp.backend import ops
from sionna_ddsp.coding.codewords import Codewords
from sionna_ddsp.coding.crc import CRC
from sionna_ddsp.coding.graph import LiftedGraph
from sionna_ddsp.coding.transport import TransportBlock, gold_sequence
from sionna_ddsp.settings import slot


def payload(code, batch=2):
    return np.random.default_rng(0).integers(2, size=(batch, code.shape[0], code.size)) * 1.0


@pytest.mark.parametrize(("table", "count"), [(1, 29), (2, 28)])
def test_the_mcs_tables_are_sionnas(table, count):
    for mcs in range(count):
        theirs = tuple(map(float, utils.decode_mcs_index(mcs, table)))
        assert slot.modulation_and_rate(mcs, table) == theirs


@settings(max_examples=60)
@given(st.integers(1, 275), st.integers(1, 4), st.integers(0, 27), st.integers(1, 2))
def test_the_block_size_is_sionnas(blocks, dmrs, mcs, table):
    bits, rate = slot.modulation_and_rate(mcs, table)
    coded = slot.data_elements(blocks, dmrs) * bits
    # The specification rounds a tie upwards, and Sionna to even.
    theirs = utils.calculate_tb_size(bits, rate, coded * rate + 0.1, coded, return_cw_length=False)
    assert slot.transport_block_size(coded, rate) == int(theirs[0])


@pytest.mark.parametrize(("size", "rate"), [(24, 0.12), (200, 0.19), (1000, 0.9), (4032, 0.2)])
def test_the_whole_buffer_satisfies_every_check(size, rate):
    code = TransportBlock(size, rate, (1, 1, 600, 2))
    encoder, buffers = code._encoder, code.encode(payload(code))
    z, k = encoder.z, encoder.k
    blocks = ops.to_numpy(code._crc(ops.convert(payload(code), "single")))
    first = blocks.reshape(2 * code.num_blocks, -1)[:, : 2 * z]  # never sent
    buffers = buffers.reshape(len(first), -1)
    filler = np.zeros((len(first), encoder.k_ldpc - k))
    word = np.hstack([first, buffers[:, : k - 2 * z], filler, buffers[:, k - 2 * z :]])
    assert word[:, -z:].any() and not (encoder.pcm @ word.T % 2).any()


@settings(max_examples=25)
@given(st.integers(12, 8448), st.floats(0.34, 0.9))
@example(8448, 0.34)
@example(4500, 0.5)  # a lifting size of 208, whose core has shifts of its own
def test_codewords_are_sionnas(k, rate):
    encoder = LDPC5GEncoder(k, 2 * int(k / rate / 2 + 1), 2)
    bits = np.random.default_rng(k).integers(2, size=(3, k))
    words, expected = Codewords(encoder)(bits), encoder(ops.convert(1.0 * bits, "single"))
    np.testing.assert_array_equal(words[:, LiftedGraph(encoder).positions], ops.to_numpy(expected))
    assert not (encoder.pcm @ words.T % 2).any()


@pytest.mark.skipif(ops.NAME != "torch", reason="only Sionna 2 has redundancy versions")
@pytest.mark.parametrize(("size", "rate"), [(400, 0.4), (1000, 0.9)])
def test_redundancy_versions_are_sionnas(size, rate):
    code = TransportBlock(size, rate, (1, 1, 300, 4))
    blocks = code._crc(ops.convert(payload(code)[:, 0], "single"))
    theirs = LDPC5GEncoder(size + 16, 1200, 4, bg=code._base_graph)(blocks, rv=[0, 1, 2, 3])
    scrambling = utils.generate_prng_seq(1200, 2**15 + 1)
    for number in range(4):
        ours = code.version(number).select(code.encode(payload(code)))
        np.testing.assert_array_equal(ours != scrambling, ops.to_numpy(theirs)[:, number])


def test_repeated_bits_add_up_and_each_copy_learns_from_the_others():
    code = TransportBlock(24, 0.12, (2, 1, 400, 2))
    version, buffers = code.version(0), code.encode(payload(code))
    signs = ops.convert(2.0 * version.select(buffers) - 1, "single")
    total = ops.to_numpy(version.collect(signs)).reshape(buffers.shape)
    assert set(abs(total).ravel()) == {800 // code.buffer_length, 800 // code.buffer_length + 1}
    bits, passed = code.decode(total, 10)
    assert passed.all() and (bits == payload(code)).all()
    others = ops.to_numpy(version.spread(0 * version.collect(signs), signs) * signs)
    assert set(others.ravel()) == set(abs(total).ravel() - 1)


def test_neither_silence_nor_noise_passes_the_crc():
    code = TransportBlock(200, 0.5, (1, 1, 200, 2))
    llr = np.random.default_rng(0).standard_normal((2, 1, 400)) * [[[0]], [[3]]]
    assert not code.decode(llr, 3)[1].any()


def test_a_payload_of_zeros_passes():
    code = TransportBlock(200, 0.5, (1, 1, 200, 2))
    sent = code.version(0).select(code.encode(np.zeros((1, 1, 200))))
    bits, passed = code.receive(ops.convert(8.0 * sent - 4, "single"), 5)
    assert ops.to_numpy(passed).all() and not ops.to_numpy(bits).any()


@settings(max_examples=10)
@given(st.integers(1, 5000), st.integers(0, 2**31 - 1))
def test_the_gold_sequence_is_sionnas(length, c_init):
    theirs = utils.generate_prng_seq(length, c_init)
    np.testing.assert_array_equal(gold_sequence(length, c_init), theirs)


@pytest.mark.parametrize("name", ["CRC16", "CRC24A", "CRC24B"])
def test_crc_matches_sionna_on_arrays_and_tensors(name):
    bits = np.random.default_rng(0).integers(2, size=(3, 2, 101)).astype(np.float32)
    tensor, crc = ops.convert(bits, "single"), CRC(name, 101)
    expected = ops.to_numpy(CRCEncoder(name)(tensor))
    np.testing.assert_array_equal(crc(bits), expected)
    np.testing.assert_array_equal(ops.to_numpy(crc(tensor)), expected)
