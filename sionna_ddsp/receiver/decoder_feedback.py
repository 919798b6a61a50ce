"""Feedback from the LDPC decoder to the detector."""

from typing import Any, NamedTuple

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding import layered
from sionna_ddsp.coding.decoder import LayeredLDPCDecoder
from sionna_ddsp.coding.graph import LiftedGraph
from sionna_ddsp.coding.placement import Placement
from sionna_ddsp.coding.transport import RedundancyVersion
from sionna_ddsp.core.constellation import Alphabet
from sionna_ddsp.core.layout import Layout
from sionna_ddsp.equalization.propagation import Symbols, compute_extrinsic_llrs


class DecoderState(NamedTuple):
    """What the decoder keeps from one iteration to the next.

    Attributes:
        messages: [batch · codewords of a frame, edges, Z].
        valid: One where all codewords of the frame satisfy their checks, else zero: [B, 1, 1, 1].
            The receivers of a frame decode its streams together, and so have the same value.
    """

    messages: Tensor
    valid: Tensor


class DataState(NamedTuple):
    """The current detection, and what the code adds to it.

    Attributes:
        symbols: The detector's.
        bit_prior: The code's LLRs, each [2, B, S, N, M]; empty without a decoder.
        decoder: The `DecoderState`; empty likewise.
    """

    symbols: Symbols
    bit_prior: list[Tensor]
    decoder: Any

    @property
    def batch_axes(self) -> dict[str, int]:
        return {"bit_prior": 1}

    def compute_llrs(self, alphabet: Alphabet) -> list[Tensor]:
        """The LLRs, less each bit's own prior."""
        return compute_extrinsic_llrs(
            alphabet, self.symbols.z, self.symbols.precision, self.bit_prior or None
        )


class NoFeedback:
    """Stands in for `DecoderFeedback` in a receiver without a decoder."""

    def initialize(self, alphabet: Alphabet, like: Tensor) -> DataState:
        """Before the first iteration, for frames `like` [B, S, N, M]."""
        return DataState(Symbols.initialize(like), [], ())

    def decode(
        self, alphabet: Alphabet, z: Tensor, e: Tensor, old: DataState, steps: int
    ) -> tuple[list, Any]:
        """The new `bit_prior` and `decoder`, for symbols `z` of precision `e`."""
        return [], ()


class ConsecutiveCodewords(Placement):
    """Each stream carries codewords one after another. It acts as a `RedundancyVersion` does."""

    def __init__(self, encoder: LDPC5GEncoder, num_streams: int, capacity: int) -> None:
        length = int(encoder.n)
        if (count := capacity // length) == 0:
            raise ValueError(
                f"The decoder's codewords have {length} bits, but a stream's frame holds "
                f"{capacity}. Make the encoder's n at most that."
            )
        stream, bit = np.divmod(np.arange(num_streams * capacity), capacity)
        used = bit < count * length
        places = (stream * count * length + bit) * used
        super().__init__((num_streams * count, length), places, used)
        self.graph = LiftedGraph(encoder)


def _place_on_frames(
    words: ConsecutiveCodewords | RedundancyVersion, layout: Layout, bits: int
) -> Placement:
    """`words`, from the frames [bits, num_rx, S, N, M] straight to all bits of their graph."""
    graph, size = words.graph, layout.num_rx * layout.is_data.size
    width, count = graph.num_columns * graph.z, len(words.places)
    data_indices = layout.pick_data(np.arange(size)).reshape(-1, 1)
    origins = (data_indices + size * np.arange(bits)).ravel()[:count]  # in Sionna's order
    word, index = np.divmod(words.places, words.length)
    tables = np.zeros((3, bits * size), int)
    for rx in range(layout.num_rx):  # all receivers get what the code says
        targets = (
            origins - origins % size + origins % layout.is_data.size + rx * layout.is_data.size
        )
        tables[:, targets] = word * width + graph.positions[index], words.signs, origins
    return Placement((words.num_words, width), *tables)


def compute_log_bayes_factor(llr: Tensor, prior: Tensor) -> Tensor:
    """How much better `prior` predicts `llr` [bits, B, S, N, M] than none does: [B, S, 1, 1]."""
    soft_llr, soft_prior = (1 - 2 / (1 + ops.exp(layered.clip(x))) for x in (llr, prior))
    return ops.sum(ops.log(ops.maximum(1 + soft_llr * soft_prior, 1e-7)), (0, 3, 4), True)[0]


class DecoderFeedback(NoFeedback):
    """Turns the detector's LLRs into priors for its next iteration, a few decoder steps at a time.

    Of `decoder` it takes only the code: the steps are always layered ones, and pass no gradient.
    """

    def __init__(
        self,
        decoder: LayeredLDPCDecoder | LDPC5GDecoder | RedundancyVersion,
        layout: Layout,
        bits_per_symbol: int,
        precision: str,
    ) -> None:
        if not isinstance(decoder, LayeredLDPCDecoder | LDPC5GDecoder | RedundancyVersion):
            raise TypeError(
                f"decoder is a {type(decoder).__name__}: pass a LayeredLDPCDecoder or Sionna's "
                "LDPC5GDecoder."
            )
        words = (
            decoder
            if isinstance(decoder, RedundancyVersion)
            else ConsecutiveCodewords(
                decoder.encoder, layout.num_streams, layout.num_data * bits_per_symbol
            )
        )
        self._layout, self._precision, self._graph = layout, precision, words.graph
        self._words, self._bits = _place_on_frames(words, layout, bits_per_symbol), bits_per_symbol

    def initialize(self, alphabet: Alphabet, like: Tensor) -> DataState:
        data = super().initialize(alphabet, like)
        zeros = [ops.zeros_like(ops.real(like))] * self._bits
        prior = [ops.stack(zeros[i : i + 2]) for i in range(0, self._bits, 2)]
        return DataState(data.symbols, prior, self.initialize_decoder(like))

    def decode(
        self, alphabet: Alphabet, z: Tensor, e: Tensor, old: DataState, steps: int
    ) -> tuple[list, Any]:
        llrs = compute_extrinsic_llrs(alphabet, z, e, old.bit_prior)
        priors, state = self(llrs, old.decoder, steps)
        # A decoder with the wrong code or scrambling contradicts the detector with confidence.
        is_consistent = ops.const(compute_log_bayes_factor(llrs[0], priors[0]) >= 0, e)
        weight = ops.maximum(is_consistent, state.valid)
        return [prior * weight for prior in priors], state

    def initialize_decoder(self, like: Tensor) -> DecoderState:
        """The state before the decoder's first step, for frames `like` [B, S, N, M]."""
        zero = ops.to_precision(ops.zeros_like(ops.real(like[:, :, :1, :1])), self._precision)
        frames = zero[:: self._layout.num_rx, :1]
        words = ops.reshape(ops.stack([frames] * self._words.num_words), [-1])
        return DecoderState(layered.blank_messages(self._graph, words), zero[:, :1])

    def __call__(
        self, bits: list[Tensor], state: DecoderState, steps: int
    ) -> tuple[list[Tensor], DecoderState]:
        """What the code adds to `bits`, as `SoftQAM` takes them, and its new state.

        Each word gets at least one iteration and at most `steps`. The priors are the sums of the
        checks' messages, within ±20, so they leave out a bit's own LLR even in a valid word.
        """
        layout, words = self._layout, self._words
        size = layout.num_rx * layout.is_data.size
        llr = ops.concat([ops.reshape(x, [-1, size]) for bit in bits for x in ops.unstack(bit)], 1)
        decoded = layered.decode_whole(self._graph, words.collect(llr), steps, state.messages)

        prior = layered.clip(words.spread(decoded.extrinsic, llr))
        prior = ops.permute_dims(ops.reshape(prior, [-1, llr.shape[1] // size, size]), (1, 0, 2))
        prior = ops.reshape(prior, [prior.shape[0], -1, *layout.shape])
        priors = [prior[i : i + 2] for i in range(0, prior.shape[0], 2)]

        invalid = 1 - ops.reshape(decoded.valid, [-1, words.num_words])
        valid = ops.stack([1 - ops.max(invalid, 1)] * layout.num_rx, 1)
        return priors, DecoderState(decoded.messages, ops.reshape(valid, [-1, 1, 1, 1]))
