import numpy as np
import pytest
from reference import array, make_grid
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import ResourceGrid

from sionna_ddsp import LayeredLDPCDecoder
from sionna_ddsp.backend import ops
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.equalization.propagation import to_stream
from sionna_ddsp.receiver.decoder_feedback import DecoderFeedback

ENCODER = LDPC5GEncoder(60, 120, 2)  # two words and 16 spare bits in each stream


def feed(code, layout, *rounds, steps=5):
    """The priors and `valid` after a call for each LLR tensor [batch, num_tx, 1, 256]."""
    state = None
    for llr in rounds:
        llr = np.repeat(llr[:, None], layout.num_rx, 1).reshape(-1, layout.num_streams * 128, 2)
        bits = ops.stack([layout.place_data(ops.convert(llr[..., i], "single")) for i in range(2)])
        priors, state = code(
            [bits], state or code.initialize_decoder(ops.to_complex(bits[0])), steps
        )
    return array(to_stream(layout, priors)), array(state.valid)


def words(batch, num_tx):
    u = np.random.default_rng(0).integers(0, 2, (batch, num_tx, 1, 2, 60))
    signs = 2 * array(ENCODER(ops.convert(u, "single"))).reshape(batch, num_tx, 1, 240) - 1
    return np.pad(signs, [(0, 0)] * 3 + [(0, 16)])


@pytest.mark.parametrize("decoder", [LayeredLDPCDecoder, LDPC5GDecoder])
def test_a_frame_is_valid_when_all_its_words_are(decoder):
    layout = Layout(ResourceGrid(8, 16, 30e3, num_tx=2), StreamManagement(np.eye(2, dtype=int), 1))
    signs = words(3, 2)
    llr = 5 * signs
    llr[1, 1, 0, 120:] = 0
    priors, valid = feed(DecoderFeedback(decoder(ENCODER), layout, 2, "single"), layout, llr)
    assert valid.shape == (6, 1, 1, 1) and list(valid.ravel()) == [1, 1, 0, 0, 1, 1]
    assert (priors * signs >= 0).all() and np.mean(priors[0] * signs[0]) > 2
    assert not priors[..., 240:].any() and abs(priors[1, 1, 0, 120:]).max() < 1e-6


def test_a_prior_leaves_out_the_bits_own_llr():
    layout = Layout(ResourceGrid(8, 16, 30e3), None)
    llr = np.repeat(8 * words(1, 1), 3, 0)
    llr[:, 0, 0, 10] *= [0, 1, np.inf]
    code = DecoderFeedback(LayeredLDPCDecoder(ENCODER), layout, 2, "single")
    priors, valid = feed(code, layout, llr)
    assert valid.all() and np.isfinite(priors).all()
    assert (np.sign(priors[:, 0, 0, 10]) == np.sign(llr[1, 0, 0, 10])).all()
    # Within one iteration, nothing of a bit in one check alone can come back to it.
    before = np.repeat(llr[1:2], 3, 0)
    after = before.copy()
    after[:, 0, 0, 119] *= [0, -1, 99]
    own = feed(code, layout, before, after, steps=1)[0][:, 0, 0, 119]
    assert own[0] * before[0, 0, 0, 119] > 8 and np.ptp(own) < 1e-4


def test_another_kind_of_decoder_is_refused():
    with pytest.raises(TypeError, match="LDPC5GEncoder: pass a LayeredLDPCDecoder"):
        DecoderFeedback(ENCODER, make_grid().layout, 2, "single")
