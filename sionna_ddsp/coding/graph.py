"""The 5G LDPC code as a lifted base graph, and where its bits are sent (TS 38.212)."""

from itertools import pairwise

import numpy as np
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_ddsp.backend import ops

_CORE_ROWS = 4  # each later row adds one parity bit, which no other row holds
_STARTS = {22: (0, 17, 33, 56), 10: (0, 13, 25, 43)}  # in units of Z, by the information columns


def buffer_start(encoder: LDPC5GEncoder, version: int) -> int:
    """Where a redundancy `version` starts in the circular buffer without its filler bits."""
    z, k, k_ldpc = int(encoder.z), int(encoder.k), int(encoder.k_ldpc)
    start = _STARTS[k_ldpc // z][version] * z
    return start - int(np.clip(start + 2 * z - k, 0, k_ldpc - k))


class LiftedGraph:
    """The checks of an encoder's code that bear on the bits received.

    Edge e of a row joins its check i to bit (i + shifts[e]) mod Z of column `columns[e]`.

    Args:
        encoder: Sionna's encoder.
        buffer_length: Without it, the bits received are the encoder's n outputs. With it, they are
            that many bits from the start of the circular buffer, without filler bits and not
            interleaved. Repeated or retransmitted bits are then added up there, and the encoder's
            n does not matter.

    Attributes:
        z: The lifting size Z.
        buffer_length: The bits of the whole circular buffer, without filler bits.
        num_columns: The columns of the base graph that are kept.
        starts: The first edge of each row, in the order of decoding, and the number of edges.
        columns, shifts: For each edge.
        positions: For each bit received, its place among the num_columns · Z bits of the code.
        sources: For each bit of the code, its place among those received; past their end if none.
        is_filler: For each bit of the code, whether it is a filler bit, and so known to be zero.
    """

    def __init__(self, encoder: LDPC5GEncoder, buffer_length: int | None = None) -> None:
        z, k, k_ldpc = int(encoder.z), int(encoder.k), int(encoder.k_ldpc)
        buffer = np.r_[2 * z : k, k_ldpc : int(encoder.n_ldpc)]
        if buffer_length is not None and not 0 < buffer_length <= len(buffer):
            raise ValueError(
                f"buffer_length is {buffer_length}, but this code's circular buffer holds 1 to "
                f"{len(buffer)} bits. Add up the LLRs of repeated bits."
            )
        self.buffer_length = len(buffer)
        self.z, self.positions = z, buffer[: buffer_length or int(encoder.n)]
        if buffer_length is None and encoder.num_bits_per_symbol is not None:
            self.positions = self.positions[ops.to_numpy(encoder.out_int)]

        # A row whose own parity bits were not sent says nothing about any other bit.
        num_rows = max(int(self.positions.max()) // z + 1 - k_ldpc // z, _CORE_ROWS)
        self.num_columns = k_ldpc // z + num_rows
        first_checks = encoder.pcm[: num_rows * z : z]
        rows = [np.sort(first_checks.indices[a:b]) for a, b in pairwise(first_checks.indptr)]
        # Short rows speak most surely, and the two columns that are never sent need them first.
        rows.sort(key=lambda row: (np.sum(row < 2 * z), len(row)))
        self.starts = np.cumsum([0, *map(len, rows)])
        self.columns, self.shifts = np.divmod(np.concatenate(rows).astype(np.int64), z)

        place = np.arange(self.num_columns * z)
        self.is_filler = (k <= place) & (place < k_ldpc)
        self.sources = np.full(len(place), len(self.positions))
        self.sources[self.positions] = np.arange(len(self.positions))

    @property
    def num_edges(self) -> int:
        """The edges of the base graph that are kept."""
        return len(self.columns)
