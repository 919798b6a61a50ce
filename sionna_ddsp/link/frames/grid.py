"""A frame of any size, whose pilots are those that its receiver asks for."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.ofdm import PilotPattern

import sionna_ddsp as ddsp
from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding.codewords import Codewords
from sionna_ddsp.coding.graph import LiftedGraph
from sionna_ddsp.link import channels
from sionna_ddsp.link.baselines.lattice import Lattice, best_lattice, paper_lattice
from sionna_ddsp.link.baselines.statistics import statistics_of
from sionna_ddsp.link.frames.base import Frame, Resend, Sent
from sionna_ddsp.link.frames.own_pilots import own_pilots
from sionna_ddsp.link.protocol import DOPPLER, Receiver
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.payload import MAX_CODE_RATE, code_blocks


class GridFrame(Frame):
    """Each stream carries a payload of its own, uncoded or in LDPC codewords.

    Args:
        settings: The link.
        receiver: Whose pilots are sent.
        waveform: The receiver's own, if it has one.
        **given: Fields of `Lattice` that the user has fixed.
    """

    def __init__(
        self, settings: LinkSettings, receiver: Receiver, waveform: str | None = None, **given: Any
    ) -> None:
        s, pattern, waveform = settings, None, waveform or settings.waveform
        if waveform != "ofdm":  # only whole symbols of data can be spread
            given |= {"subcarrier_step": s.num_streams, "staggered": False}
        if receiver.has_pattern:
            pattern, self.power = own_pilots(receiver, s, MAX_CODE_RATE)
        elif receiver.pilots == "lattice-paper":
            self.lattice = paper_lattice(s, **given)
        elif receiver.has_lattice:
            self.lattice = best_lattice(s, statistics_of(s), receiver.pilots, **given)
        if self.lattice:
            pattern, self.power = pilot_pattern(self.lattice, s), self.lattice.power(s)
        windowed = DOPPLER in receiver.told(s)
        super().__init__(s, channels.resource_grid(s, pattern), pattern is None, waveform, windowed)
        self._code = None
        if s.info_bits is not None:
            size = s.info_bits, int(self.resource_grid.num_data_symbols), s.num_bits_per_symbol
            self._code = _code(
                *size, s.decoder, s.decoder_iterations, defaults=compat.get_defaults()
            )

    def send(self, batch_size: int) -> Sent:
        drawn = self._draw_bits(batch_size)
        bits = coded = drawn[..., : self.num_coded_bits]
        if self._code:
            bits, coded = drawn[..., : self.settings.info_bits], self._code.encode(bits)
        return self._modulate(bits, coded)

    def deliver(self, sent: Sent, llr: Tensor, resend: Resend) -> tuple[Tensor, None]:
        if self._code:
            return self._code.decode(llr), None
        return ops.where(llr > 0, ops.ones_like(llr), ops.zeros_like(llr)), None

    def soft_decoder(self, transmission: int = 0) -> Any:
        return self._code and self._code.decoder(hard_out=False, return_infobits=False)


class _Code:
    """A stream's payload in equal 5G LDPC blocks. Random bits fill what they leave of the frame."""

    def __init__(
        self, info_bits: int, num_symbols: int, bits_per_symbol: int, decoder: str, num_iter: int
    ) -> None:
        count, k, n = code_blocks(info_bits, num_symbols, bits_per_symbol)
        self.encoder = LDPC5GEncoder(k, n, num_bits_per_symbol=bits_per_symbol)
        build = ddsp.LayeredLDPCDecoder if decoder == "layered" else compat.ldpc_decoder
        self.decoder = functools.partial(build, self.encoder, num_iter=num_iter)
        self._count, hard = count, self.decoder()
        self._codewords, self._sent = Codewords(self.encoder), LiftedGraph(self.encoder).positions
        # A plain graph can call the layered decoder's kernel with any release of TensorFlow.
        self.decode = ops.compiled(
            lambda llr: self._blockwise(hard, llr, n, k)[..., :info_bits], xla=decoder == "sionna"
        )

    @ops.opaque
    def encode(self, bits: Tensor) -> Tensor:
        """The coded bits of a frame, from as many random ones, which start with the payload."""
        k, n = int(self.encoder.k), int(self.encoder.n)
        coded = self._blockwise(self._encode_words, bits, k, n)
        return ops.concat([coded, bits[..., self._count * n :]], -1)

    def _encode_words(self, bits: Tensor) -> Tensor:
        return ops.take(self._codewords(bits), self._sent, -1)

    def _blockwise(self, block: Callable, x: Tensor, size_in: int, size_out: int) -> Tensor:
        blocks = ops.reshape(x[..., : self._count * size_in], [-1, size_in])
        return ops.reshape(block(blocks), [-1, *x.shape[1:3], self._count * size_out])


@functools.lru_cache(maxsize=4)
def _code(*arguments: Any, defaults: tuple) -> _Code:
    """Links share their code. Its blocks take on Sionna's default precision and device."""
    return _Code(*arguments)


def pilot_pattern(lattice: Lattice, s: LinkSettings) -> PilotPattern:
    """The lattice as Sionna takes it."""
    values = lattice.values(s)
    taken = (values != 0).any(axis=0)
    streams = s.num_tx, s.num_streams_per_tx
    mask = np.broadcast_to(taken, (*streams, *taken.shape)).copy()
    return PilotPattern(mask, values[:, taken].reshape(*streams, -1).astype(np.complex64))
