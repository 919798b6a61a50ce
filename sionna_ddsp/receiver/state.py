"""What one iteration hands to the next."""

from typing import NamedTuple

from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.receiver.channel.update import ChannelState
from sionna_ddsp.receiver.decoder_feedback import DataState
from sionna_ddsp.receiver.noise.estimator import NoiseState


class State(NamedTuple):
    """The estimates of noise, channel and data.

    Attributes:
        active_mask: Positive for the frames that need another iteration, [batch].
    """

    noise: NoiseState
    channel: ChannelState
    data: DataState
    active_mask: Tensor
