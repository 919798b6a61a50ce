"""All that happens to a frame between a link's transmitter and its receiver."""

from sionna_ddsp.link.channels.medium import Medium
from sionna_ddsp.link.channels.models import resource_grid
from sionna_ddsp.link.channels.own import prepared

__all__ = ["Medium", "prepared", "resource_grid"]
