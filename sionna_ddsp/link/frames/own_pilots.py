"""The pilots that a user's receiver brings."""

import numpy as np
from sionna.phy.ofdm import PilotPattern

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.link.protocol import Receiver
from sionna_ddsp.settings.link import LinkSettings
from sionna_ddsp.settings.parts import blame


def own_pilots(receiver: Receiver, s: LinkSettings, max_rate: float) -> tuple[PilotPattern, float]:
    """A checked copy of the receiver's pattern, and the mean power of a stream that sends it.

    The link's payload must fit beside it at a code rate of up to `max_rate`.
    """
    pattern, name = receiver.pilots, f"The pilots of {receiver.title}"
    if not hasattr(pattern, "mask"):
        with blame(name, "to build"), compat.seeded(0):
            pattern = pattern(s)
    if not isinstance(pattern, PilotPattern):
        raise ValueError(f"{name} are a {type(pattern).__name__}. Give Sionna's PilotPattern.")
    mask, values = ops.to_numpy(pattern.mask), ops.to_numpy(pattern.pilots)
    due = s.num_tx, s.num_streams_per_tx, s.num_ofdm_symbols, s.num_effective_subcarriers
    if mask.shape != due:
        raise ValueError(
            f"{name} have a mask of {mask.shape}, but the link's (num_tx, num_streams_per_tx, "
            f"num_ofdm_symbols, num_effective_subcarriers) are {due}. Make them agree, or give "
            "pilots a function from the settings to a PilotPattern."
        )
    if not np.isfinite(values).all():
        raise FloatingPointError(f"{name} hold NaN or infinity.")
    data = s.num_resource_elements - values.shape[-1]
    if (s.payload or 1) > max_rate * data * s.num_bits_per_symbol:
        raise ValueError(
            f"{name} leave {data} of {s.num_resource_elements} resource elements, too few for the "
            "payload. Send fewer pilots, or a smaller payload."
        )
    energy = data + np.sum(abs(values) ** 2, -1).mean()
    return PilotPattern(mask, values), float(energy) / s.num_resource_elements
