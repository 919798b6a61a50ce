"""Which bit of which codeword each bit of a frame is."""

import numpy as np

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding import layered


class Placement:
    """Takes the LLRs of frames, [batch, bits], to their codewords and back. No gradient passes.

    Args:
        shape: The words of a frame, and the length of each.
        places: For each bit, its place among those. Bits beyond these are left alone.
        signs: For each, -1 if scrambling flips it, 0 if it belongs to no word, and else 1.
        origins: For each, the bit whose LLR counts for it; by default its own.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        places: np.ndarray,
        signs: np.ndarray,
        origins: np.ndarray | None = None,
    ) -> None:
        (self.num_words, self.length), self.places, self.signs = shape, places, signs
        bits = np.arange(len(places))
        self._origins = bits if origins is None else origins
        counted = bits[(signs != 0) & (self._origins == bits)]
        counted = counted[np.argsort(places[counted], kind="stable")]
        copy = np.arange(len(counted)) - np.searchsorted(places[counted], places[counted])
        # For each copy of each bit of the words, its place in the frame, and its sign or zero.
        self._sources = np.zeros((copy.max() + 1, shape[0] * shape[1]), int)
        self._source_signs, self._factors = np.zeros(self._sources.shape), signs.astype(float)
        self._sources[copy, places[counted]] = counted
        self._source_signs[copy, places[counted]] = signs[counted]

    def collect(self, llr: Tensor) -> Tensor:
        """The LLRs, with those of a repeated bit added up: [batch · words, length]."""
        copies = layered.clip(ops.take(ops.stop_gradient(llr), self._sources, -1))
        words = ops.sum(copies * ops.const(self._source_signs, llr), 1)
        return ops.reshape(words, [-1, self.length])

    def spread(self, extrinsic: Tensor, llr: Tensor) -> Tensor:
        """What the code's `extrinsic` LLRs and a bit's other copies say of each bit of `llr`."""
        repeats, signs = len(self._sources) > 1, ops.const(self._factors, llr)
        total = extrinsic + self.collect(llr) if repeats else extrinsic
        others = ops.take(ops.reshape(total, [-1, self._sources.shape[1]]), self.places, -1) * signs
        if repeats:
            own = layered.clip(ops.take(ops.stop_gradient(llr), self._origins, -1))
            others = others - own * abs(signs)
        beyond = llr.shape[-1] - len(self.places)
        return ops.pad(others, 0, beyond) if beyond else others
