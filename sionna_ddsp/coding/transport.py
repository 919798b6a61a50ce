"""The transport block of the PUSCH (TS 38.212 and 38.211), with repetition and retransmission.

Sionna's `TBEncoder` has neither, so this builds on its LDPC code.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding import layered
from sionna_ddsp.coding.codewords import Codewords
from sionna_ddsp.coding.crc import CRC
from sionna_ddsp.coding.graph import LiftedGraph, buffer_start
from sionna_ddsp.coding.placement import Placement

_BLOCK_CRC = 24


def gold_sequence(length: int, c_init: int) -> np.ndarray:
    """The bits c(n) of TS 38.211, clause 5.2.1. Sionna's loop takes a second for a wide slot."""

    def register(start: int, taps: tuple[int, ...]) -> np.ndarray:
        x = np.zeros(1600 + length, np.uint8)
        x[:31], known = start >> np.arange(31) & 1, 31
        while known < len(x):
            # Over GF(2), p(D)² = p(D²): the recursion also holds with its lags doubled.
            stride = 1 << (known // 31).bit_length() - 1
            count = min(28 * stride, len(x) - known)
            for tap in taps:
                x[known : known + count] ^= x[known - (31 - tap) * stride :][:count]
            known += count
        return x[1600:]

    return register(1, (0, 3)) ^ register(c_init, (0, 1, 2, 3))


class TransportBlock:
    """The code of one transport block for each user.

    Its methods take NumPy arrays or tensors, and return the same kind on the same device.

    Args:
        size: The payload in bits.
        rate: The target code rate of the MCS, which chooses the base graph.
        shape: Users, layers of each, data symbols of a layer, and bits in a symbol.
        identities: Each user's (n_RNTI, n_ID), for scrambling; by default (u + 1, 1) for user u.
        base_graph: ``"bg1"`` or ``"bg2"``, for a transmitter that does not choose as the standard.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.

    Attributes:
        num_blocks: The code blocks of one transport block.
        buffer_length: The bits in the circular buffer of each, without filler bits.
    """

    def __init__(
        self,
        size: int,
        rate: float,
        shape: tuple[int, int, int, int],
        identities: Sequence[tuple[int, int]] | None = None,
        base_graph: str | None = None,
        precision: str | None = None,
    ) -> None:
        self.size, self.shape, self._precision = size, shape, precision or config.precision
        small = size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25
        self._base_graph, longest = ("bg2", 3840) if small else ("bg1", 8448)
        self._base_graph = base_graph or self._base_graph
        self._crc = CRC("CRC24A" if size > 3824 else "CRC16", size)
        total = size + self._crc.length
        self.num_blocks = 1 if total <= longest else math.ceil(total / (longest - _BLOCK_CRC))
        self._share = total // self.num_blocks
        self._block_crc = CRC("CRC24B", self._share)
        k = self._share + _BLOCK_CRC * (self.num_blocks > 1)
        # Only its parity checks serve, so any length that Sionna allows will do.
        self._encoder = LDPC5GEncoder(k, 3 * k, bg=self._base_graph)
        z, k_ldpc = int(self._encoder.z), int(self._encoder.k_ldpc)
        self._buffer = np.r_[2 * z : k, k_ldpc : int(self._encoder.n_ldpc)]
        self._codewords, self.buffer_length = Codewords(self._encoder), len(self._buffer)
        users, *rest = shape
        identities = identities or [(user + 1, 1) for user in range(users)]
        self._scrambling = np.stack(
            [gold_sequence(math.prod(rest), n_rnti * 2**15 + n_id) for n_rnti, n_id in identities]
        )
        self._versions: dict[int, RedundancyVersion] = {}
        self._graphs: dict[int, LiftedGraph] = {}

    def encode(self, bits: Tensor) -> Tensor:
        """From [batch, users, size] to the buffers: [batch, users · num_blocks, buffer_length]."""
        blocks = ops.reshape(self._crc(ops.to_precision(bits, self._precision)), [-1, self._share])
        blocks = self._block_crc(blocks) if self.num_blocks > 1 else blocks
        buffers = ops.take(self._codewords(blocks), self._buffer, -1)
        return ops.reshape(buffers, [-1, self.shape[0] * self.num_blocks, self.buffer_length])

    def decode(self, buffers: Tensor, num_iter: int) -> tuple[Tensor, Tensor]:
        """Payloads [batch, users, size], and whether each satisfies its CRC.

        Args:
            buffers: The sum of all transmissions' LLRs, [batch, users · num_blocks, length]. It
                may end where they do.
            num_iter: The most iterations for each code block.
        """
        graph = self._get_graph(buffers.shape[-1])
        words = ops.to_precision(ops.reshape(buffers, [-1, buffers.shape[-1]]), self._precision)
        found, users = layered.decode(graph, words, num_iter), self.shape[0]
        belief = (found.llr + found.extrinsic)[:, : self._share]
        belief = ops.reshape(belief, [-1, users, self.num_blocks * self._share])
        bits = ops.where(belief > 0, ops.ones_like(belief), ops.zeros_like(belief))
        payload = bits[..., : self.size]
        intact = ops.max(abs(self._crc(payload) - bits), -1) < 0.5
        # A decoder that has learnt nothing gives zeros, which satisfy any CRC.
        valid = ops.max(1 - ops.reshape(found.valid, [-1, users, self.num_blocks]), -1) < 0.5
        return payload, intact & (valid | (ops.max(bits, -1) > 0))

    def receive(self, llr: Tensor, num_iter: int, number: int = 0) -> tuple[Tensor, Tensor]:
        """`decode`, from the LLRs [batch, bits] of one redundancy version's slot."""
        version = self.version(number)
        buffers = ops.reshape(version.collect(llr), [-1, version.num_words, version.length])
        return self.decode(buffers, num_iter)

    def _get_graph(self, length: int) -> LiftedGraph:
        """The code of the first `length` bits of a buffer. A device keeps its tables for each."""
        if length not in self._graphs:
            self._graphs[length] = LiftedGraph(self._encoder, length)
        return self._graphs[length]

    def version(self, number: int) -> RedundancyVersion:
        """Redundancy version 0, 1, 2 or 3."""
        if number not in self._versions:
            self._versions[number] = self._match_rate(number)
        return self._versions[number]

    def _match_rate(self, number: int) -> RedundancyVersion:
        """Bit selection, interleaving, concatenation and layer mapping, as one table of places."""
        (users, layers, symbols, bits), count, encoder = self.shape, self.num_blocks, self._encoder
        start = buffer_start(encoder, number)
        sent = [(symbols + block) // count * layers * bits for block in range(count)]
        length = min(start + max(sent), self.buffer_length)
        selected = [(start + np.arange(size)) % self.buffer_length for size in sent]
        places = np.concatenate(
            [block * length + own.reshape(bits, -1).T.ravel() for block, own in enumerate(selected)]
        )
        places = places + count * length * np.arange(users)[:, None]

        def by_layer(x: np.ndarray) -> np.ndarray:
            return x.reshape(users, symbols, layers, bits).swapaxes(1, 2).ravel()

        graph = self._get_graph(length)
        return RedundancyVersion(graph, users * count, by_layer(places), by_layer(self._scrambling))


class RedundancyVersion(Placement):
    """Which bit of which code block each bit of a slot is.

    The bits of a slot are in the order of [users, layers, symbols, bits]. Any further streams, as
    of an interferer, are left alone. `IterativeReceiver` takes this as its `decoder`.

    Attributes:
        graph: The code, as far as this version sends it.
        num_words: The code blocks of all users.
        length: The bits of each circular buffer that `graph` covers.
    """

    def __init__(
        self, graph: LiftedGraph, num_words: int, places: np.ndarray, scrambling: np.ndarray
    ) -> None:
        super().__init__(
            (num_words, len(graph.positions)), places, 1 - 2 * scrambling.astype(np.int8)
        )
        self.graph, self._is_flipped = graph, scrambling > 0

    def select(self, buffers: Tensor) -> Tensor:
        """The scrambled bits of a slot as booleans, [batch, bits], from `TransportBlock.encode`."""
        flat = ops.reshape(buffers[..., : self.length], [-1, self.num_words * self.length])
        return ops.take(flat, self.places, -1) != ops.const(self._is_flipped, flat)
