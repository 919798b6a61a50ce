"""The cyclic redundancy checks of TS 38.212, on NumPy arrays or on the device of a tensor."""

import numpy as np
from sionna.phy.fec.crc import CRCEncoder

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.coding.codewords import mod2


class CRC:
    """Appends the parity bits of Sionna's polynomial `name` to real bits [..., `size`].

    Sionna's `CRCEncoder` moves its input to one device, and builds its matrix far more slowly.
    """

    def __init__(self, name: str, size: int) -> None:
        coefficients = CRCEncoder(name).crc_pol
        self.length = len(coefficients) - 1
        polynomial = int("".join(map(str, coefficients)), 2)
        remainders, remainder = [], 1 << self.length - 1
        for _ in range(size):  # of D^length, D^(length + 1) and so on
            remainder <<= 1
            remainder ^= polynomial * (remainder >> self.length)
            remainders.append(remainder)
        self._generator = np.array(remainders)[::-1, None] >> np.arange(self.length)[::-1] & 1 > 0

    def __call__(self, bits: Tensor) -> Tensor:
        return ops.concat([bits, mod2(ops.matmul(bits, ops.const(self._generator, bits)))], -1)
