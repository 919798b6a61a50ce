"""Random topologies with one base station, for the system-level models of TR 38.901."""

from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.channel import gen_single_sector_topology

from sionna_ddsp.backend import ops
from sionna_ddsp.settings.link import LinkSettings

_OUTDOOR_SCENARIOS = {"UMi", "UMa", "RMa"}
# The indoor office of TR 38.901, table 7.2-2 [m].
_OFFICE_SITE_DISTANCE, _OFFICE_BS_HEIGHT, _OFFICE_UT_HEIGHT = 20.0, 3.0, 1.0


def drop_users(model: Any, batch_size: int, s: LinkSettings) -> None:
    """Set a new topology on a UMi, UMa, RMa or InH `model`, whose users move at `s.speed`."""
    class_names = {cls.__name__ for cls in type(model).__mro__}
    if outdoor := class_names & _OUTDOOR_SCENARIOS:
        topology = gen_single_sector_topology(
            batch_size,
            s.num_tx,
            outdoor.pop().lower(),
            indoor_probability=0.0,
            min_ut_velocity=s.speed,
            max_ut_velocity=s.speed,
        )
    elif "InH" in class_names:
        topology = _draw_office_topology(batch_size, s)
    else:
        raise ValueError(
            f"{type(model).__name__} has no topology, and only UMi, UMa, RMa and InH get a default "
            "one. Call set_topology in build, with one base station."
        )
    model.set_topology(*topology)


def _draw_office_topology(batch_size: int, s: LinkSettings) -> list[ops.Tensor]:
    """Users uniform in the square that one ceiling site serves, each with a random heading."""
    x, y, heading = ops.to_numpy(ops.uniform([3, batch_size, s.num_tx], config.precision))
    zeros, heading = np.zeros_like(x), 2 * np.pi * heading
    x, y = _OFFICE_SITE_DISTANCE * (x - 0.5), _OFFICE_SITE_DISTANCE * (y - 0.5)
    ut_location = np.stack([x, y, zeros + _OFFICE_UT_HEIGHT], -1)
    bs_location = np.tile([0, 0, _OFFICE_BS_HEIGHT], (batch_size, 1, 1))
    ut_orientation = np.stack([heading, zeros, zeros], -1)
    bs_orientation = np.tile([0, np.pi / 2, 0], (batch_size, 1, 1))  # facing the floor
    velocity = s.speed * np.stack([np.cos(heading), np.sin(heading), zeros], -1)
    arrays = ut_location, bs_location, ut_orientation, bs_orientation, velocity
    return [ops.convert(array, config.precision) for array in arrays]
