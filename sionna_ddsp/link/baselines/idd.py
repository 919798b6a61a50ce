"""Iterative detection and decoding with Sionna's `MMSEPICDetector`, on a fixed estimate."""

from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import MMSEPICDetector, ResourceGrid

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding import layered
from sionna_ddsp.coding.transport import RedundancyVersion
from sionna_ddsp.core.constellation import SoftQAM
from sionna_ddsp.core.tuning import Tuning
from sionna_ddsp.link.baselines.pipelines import all_streams, audible
from sionna_ddsp.link.protocol import LinkView
from sionna_ddsp.receiver.decoder_feedback import ConsecutiveCodewords

ROUNDS = 48  # the most, as in IterativeReceiver
OWN = 0.5  # of a bit's own LLR in its next prior. None loses more blocks, and all is overconfident
SETTLED = 1e-3  # a frame is done when a round moves its soft bits, in ±1, by this mean square
_CHUNK = 2**15  # symbols that are detected at once


def pic_detector(grid: ResourceGrid, num_bits_per_symbol: int) -> MMSEPICDetector:
    """Sionna's detector, with soft symbols and LLRs that take the two axes of QAM apart.

    The result is the same. Its own weigh all points for each bit, which is most of its time.
    """
    alphabet = SoftQAM(num_bits_per_symbol)

    def scores(x_hat: Tensor, precision: Tensor, llr: Tensor) -> list[Tensor]:
        bits = ops.unstack(llr, axis=-1)
        pairs = [ops.stack(bits[i : i + 2]) for i in range(0, len(bits), 2)]
        return alphabet.scores(x_hat, precision, pairs)

    def moments(llr: Tensor) -> tuple[Tensor, Tensor]:
        zero = ops.zeros_like(llr[..., 0])
        return alphabet.moments(scores(ops.to_complex(zero), zero, llr))

    def demap(x_hat: Tensor, no_eff: Tensor, llr: Tensor) -> Tensor:
        bits = alphabet.bits(scores(x_hat, 1 / no_eff, llr))
        return ops.stack([part for bit in bits for part in ops.unstack(bit)], -1)

    block = MMSEPICDetector("bit", "app", grid, all_streams(grid), 1, "qam", num_bits_per_symbol)
    vars(block._detector).update(  # noqa: SLF001
        _llr_2_symbol_logits=lambda llr: llr, _symbol_logits_2_moments=moments, _bit_demapper=demap
    )
    return block


class DetectorWithDecoder:
    """`y, h_hat, err_var, no -> llr`, with the decoder and the effort of `IterativeReceiver`.

    Each round detects, and then gives the layered decoder a few iterations that go on from its
    last. A frame takes one more round once its words are valid, and none once it has settled.

    Args:
        link: A coded link.
        num_iter: The most rounds.
    """

    def __init__(self, link: LinkView, num_iter: int = ROUNDS) -> None:
        grid, layout, code = link.resource_grid, link.grid.layout, link.soft_decoder()
        bits, self._num_iter = int(link.settings.num_bits_per_symbol), num_iter
        self._detector = pic_detector(grid, bits)
        self._shape = *layout.tx_shape, layout.num_data * bits
        self._words: RedundancyVersion | ConsecutiveCodewords = (
            code
            if isinstance(code, RedundancyVersion)
            else ConsecutiveCodewords(code.encoder, layout.num_streams, self._shape[-1])
        )
        self._leak = max(link.ici_power, link.statistics.floor)
        self._frames = max(_CHUNK // layout.is_data.size, 1)

    @ops.opaque
    def __call__(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> Tensor:
        if not ops.is_eager(y):
            raise ValueError("sionna-idd cannot run in a graph. Leave out graph_mode.")
        no = ops.const(no, y) + self._leak
        h_hat, err_var = audible(h_hat, no), ops.broadcast_to(err_var, ops.shape(h_hat))
        no = ops.broadcast_to(no[(..., *[None] * (3 - len(no.shape)))], y.shape[:3])
        chunks = (slice(start, start + self._frames) for start in range(0, len(y), self._frames))
        llr = [self._rounds([x[chunk] for x in (y, h_hat, err_var, no)]) for chunk in chunks]
        return ops.convert(np.concatenate(llr), config.precision)

    def _rounds(self, inputs: list[Tensor]) -> np.ndarray:
        count, graph = len(inputs[0]), self._words.graph
        llr, prior = np.zeros((2, count, *self._shape))
        messages = np.ones((count, self._words.num_words, graph.num_edges, graph.z), np.float32)
        busy, valid = np.arange(count), np.zeros(count, bool)
        for _ in range(self._num_iter):
            y, h_hat, err_var, no = (ops.take(x, busy, 0) for x in inputs)
            llr[busy] = ops.to_numpy(
                self._detector(y, h_hat, ops.const(prior[busy], y), err_var, no)
            )
            if not len(busy := busy[~valid[busy]]):
                break
            extrinsic, messages[busy], valid[busy] = self._decode(llr[busy], messages[busy])
            new = np.clip(extrinsic + OWN * llr[busy], -layered.LLR_MAX, layered.LLR_MAX)
            moved = np.mean((np.tanh(new / 2) - np.tanh(prior[busy] / 2)) ** 2, (1, 2, 3))
            prior[busy] = new
            if not len(busy := busy[valid[busy] | (moved > SETTLED)]):
                break
        return llr

    def _decode(self, llr: np.ndarray, messages: np.ndarray) -> tuple[Any, Any, Any]:
        """What the code adds to `llr`, its new messages, and whether each frame is valid."""
        words, flat = self._words, ops.convert(llr.reshape(len(llr), -1), config.precision)
        state = ops.const(messages.reshape(-1, *messages.shape[2:]), flat)
        found = layered.decode(words.graph, words.collect(flat), Tuning.decoder_steps, state)
        extrinsic = words.spread(ops.take(found.extrinsic, words.graph.positions, -1), flat)
        return (
            ops.to_numpy(extrinsic).reshape(llr.shape),
            ops.to_numpy(found.messages).reshape(messages.shape),
            ops.to_numpy(found.valid).reshape(len(llr), -1).all(1),
        )
