"""The layer that stands in for Sionna's `LDPC5GDecoder`."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding import layered
from sionna_ddsp.coding.graph import LiftedGraph, buffer_start
from sionna_ddsp.layer import BaseLayer, check_count, check_shape, serializable


@serializable
class LayeredLDPCDecoder(BaseLayer):
    """Decodes the 5G LDPC code by layered sum-product, each word until it is valid.

    It stands in for Sionna's `LDPC5GDecoder`, behind Sionna's encoder. One of its iterations does
    about as much as two of Sionna's default, flooding ones. **No gradient passes through it.**

    Args:
        encoder: Sionna's `LDPC5GEncoder`, with or without its interleaver.
        num_iter: The most iterations that a word gets.
        hard_out: Return bits. Otherwise return LLRs: the input, clipped to ±20, plus what the code
            adds to it.
        return_infobits: Return the k information bits. Otherwise return the n bits sent.
        return_state: Also return the decoder's messages, from which a later call can go on.
        harq_mode: As in Sionna 2, a call without `rv` means ``rv=[0]``. `rv` works without it too.
        precision: ``"single"`` or ``"double"``; by default Sionna's `config.precision`.

    Examples:
        >>> from sionna.phy.mapping import BinarySource
        >>> encoder = LDPC5GEncoder(100, 200)
        >>> bits = BinarySource()([4, 100])
        >>> decoded = LayeredLDPCDecoder(encoder)(4 * encoder(bits) - 2)
        >>> float(abs(decoded - bits).numpy().max())
        0.0
    """

    options = ("num_iter", "hard_out", "return_infobits", "return_state", "harq_mode")
    plain_keywords = ("training", "num_iter", "rv")

    def __init__(
        self,
        encoder: LDPC5GEncoder,
        num_iter: int = 50,
        hard_out: bool = True,
        return_infobits: bool = True,
        *,
        return_state: bool = False,
        harq_mode: bool = False,
        **kwargs: Any,
    ) -> None:
        if not isinstance(encoder, LDPC5GEncoder):
            raise TypeError(f"encoder is a {type(encoder).__name__}: pass Sionna's LDPC5GEncoder.")
        super().__init__(**kwargs)
        self.encoder, self._graph = encoder, LiftedGraph(encoder)
        self._harq = _HarqTables(encoder, self._graph)
        self.num_iter = check_count("num_iter", num_iter)
        self.hard_out, self.return_infobits = bool(hard_out), bool(return_infobits)
        self.return_state, self.harq_mode = bool(return_state), bool(harq_mode)

    def call(
        self,
        llr: Tensor,
        *,
        rv: Sequence[int] | None = None,
        num_iter: int | None = None,
        msg_v2c: Tensor = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Decode words.

        Args:
            llr: log P(1)/P(0), [..., n]. Zero marks an erasure, and infinity a known bit.
            rv: The redundancy version, 0 to 3, of each transmission in `llr`, which is then
                [..., len(rv), n], or [..., n] for a single one. Their LLRs are added up. The n
                bits that are returned are those of version 0.
            num_iter: The most iterations for this call.
            msg_v2c: The state from an earlier call on the same words. It has Sionna's name, but
                not the content of Sionna's.

        Returns:
            Bits or LLRs, [..., k] or [..., n]; with `return_state`, also the state.
        """
        k, n = int(self.encoder.k), int(self.encoder.n)
        _check_llr(llr, n)
        rv, rank = self._versions(rv, llr.shape)
        if rv:
            graph, sources = self._harq.get_tables(rv, self.return_state or msg_v2c is not None)
            words = ops.pad(layered.clip(ops.reshape(llr, [-1, len(rv) * n])), 0, 1)
            words = ops.sum(ops.take(words, sources, -1), 1)
        else:
            graph, words = self._graph, ops.reshape(llr, [-1, n])
        if msg_v2c is not None:
            axes = {"words": words.shape[0], "edges": graph.num_edges, "Z": graph.z}
            check_shape("msg_v2c, the state that this decoder returned,", msg_v2c, axes, False)
        elif self.return_state:
            msg_v2c = layered.blank_messages(graph, words)
        num_iter = self.num_iter if num_iter is None else check_count("num_iter", num_iter)
        found = layered.decode(graph, words, num_iter, msg_v2c)

        out = found.llr + found.extrinsic
        out = out[:, :k] if self.return_infobits else ops.take(out, self._graph.positions, -1)
        if self.hard_out:
            out = ops.where(out > 0, ops.ones_like(out), ops.zeros_like(out))
        leading = [ops.shape(llr)[i] for i in range(rank)]
        out = ops.reshape(out, [*leading, out.shape[-1]])
        return (out, found.messages) if self.return_state else out

    def _versions(self, rv: Any, shape: Sequence[int]) -> tuple[list[int], int]:
        """The redundancy versions, if any, and how many axes of `shape` count the words."""
        if rv is None and not self.harq_mode:
            return [], len(shape) - 1
        versions = [0] if rv is None else np.atleast_1d(rv).tolist()
        if not versions or any(version not in (0, 1, 2, 3) for version in versions):
            raise ValueError(f"rv={rv!r} must list redundancy versions 0 to 3, such as [0, 2].")
        if len(versions) > 1 and tuple(shape[-2:-1]) != (len(versions),):
            raise ValueError(
                f"llr has shape {list(shape)}, but rv={rv!r} asks for [..., {len(versions)}, n]. "
                "Stack the transmissions on the last axis but one."
            )
        stacked = len(versions) > 1 or (len(shape) > 2 and shape[-2] == 1)
        return [int(version) for version in versions], len(shape) - 1 - stacked

    def compute_output_spec(self, llr: Any, rv: Any = None, **_: Any) -> Any:
        # Keras would otherwise run all iterations on tensors without values, for minutes.
        size = int(self.encoder.k if self.return_infobits else self.encoder.n)
        rv, rank = self._versions(rv, llr.shape)
        out = keras.KerasTensor([*llr.shape[:rank], size], self.dtype)
        graph = self._harq.get_tables(rv, True)[0] if rv else self._graph
        state = keras.KerasTensor([None, graph.num_edges, graph.z], self.dtype)
        return (out, state) if self.return_state else out

    def get_config(self) -> dict[str, Any]:
        encoder, bits = self.encoder, self.encoder.num_bits_per_symbol
        code = {"k": encoder.k, "n": encoder.n, "num_bits_per_symbol": bits and int(bits)}
        code["bg"] = "bg1" if encoder.k_ldpc == 22 * encoder.z else "bg2"
        return super().get_config() | {"encoder": code}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "LayeredLDPCDecoder":
        encoder = LDPC5GEncoder(**config["encoder"], precision=config["precision"])
        return cls(**config | {"encoder": encoder})


class _HarqTables:
    """The graphs and index tables for lists of redundancy versions. Each is built once."""

    def __init__(self, encoder: LDPC5GEncoder, graph: LiftedGraph) -> None:
        self._encoder, self._graph = encoder, graph
        self._tables: dict[tuple, tuple[LiftedGraph, np.ndarray]] = {}

    def get_tables(self, rv: list[int], whole_buffer: bool) -> tuple[LiftedGraph, np.ndarray]:
        """The code as far as `rv` sends it, or the `whole_buffer`, whose state suits any `rv`.

        The table [len(rv), bits of the graph's buffer] indexes the LLRs of all transmissions, or
        points past their end.
        """
        if (key := (*rv, whole_buffer)) not in self._tables:
            positions, size = self._graph.positions, self._graph.buffer_length
            starts, n = [buffer_start(self._encoder, version) for version in rv], len(positions)
            length = size if whole_buffer else min(max(starts) + n, size)
            offsets = np.searchsorted(np.sort(positions), positions)  # by the interleaver
            sources = np.full((len(rv), length), len(rv) * n)
            for index, start in enumerate(starts):
                sources[index, (start + offsets) % size] = index * n + np.arange(n)
            self._tables[key] = LiftedGraph(self._encoder, length), sources
        return self._tables[key]


def _check_llr(llr: Tensor, n: int) -> None:
    if tuple(llr.shape[-1:]) != (n,):
        raise ValueError(
            f"llr has shape {list(llr.shape)}, but its last axis must hold the encoder's n={n} "
            "bits. Give each codeword a row of its own."
        )
    if ops.is_complex(llr):
        raise TypeError(f"llr is {llr.dtype}, but must be real. Demap the symbols first.")
    if compat.has_nan(llr):
        raise ValueError("llr holds NaN. Mend the detector, or mark an unknown bit with zero.")
