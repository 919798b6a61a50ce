"""Neighbouring cells and satellites, as settings describe them."""

import math
from typing import Any, NamedTuple

from sionna_ddsp._validation import check_range
from sionna_ddsp.settings import units

SPEED_OF_LIGHT = 299_792_458.0
EARTH_RADIUS = 6371e3  # [m]
EARTH_GRAVITY = 3.986004418e14  # GM [m³/s²]
MAX_NEIGHBOURS = 16


class Neighbour(NamedTuple):
    """A transmitter of another cell.

    Attributes:
        power_db: On the subcarriers that it uses, over the power of one of the users' streams.
        share: Of the band.
    """

    power_db: float
    share: float

    @property
    def power(self) -> float:
        """`power_db` as a ratio."""
        return 10 ** (self.power_db / 10)

    def __str__(self) -> str:
        return f"{self.power_db:.10g}" + f"@{100 * self.share:.10g}%" * (self.share < 1)


def neighbours(value: Any) -> tuple[Neighbour, ...]:
    """Those of a value such as -3, or "0/-6@50%"."""
    if value is None:
        return ()
    if not isinstance(value, str):
        return (_neighbour(value, 1.0),)
    items = [item.partition("@") for item in value.split("/")]
    if len(items) > MAX_NEIGHBOURS:
        raise ValueError(f"interference has {len(items)} neighbours, but takes {MAX_NEIGHBOURS}.")
    return tuple(_neighbour(power, share if mark else 1.0) for power, mark, share in items)


def spell_neighbours(value: Any) -> float | str:
    """The one spelling of a value: a number if that says all, so that it can be a plot's axis."""
    first, *others = found = neighbours(value)
    return "/".join(map(str, found)) if others or first.share < 1 else first.power_db


def _neighbour(power: Any, share: Any) -> Neighbour:
    try:
        found = Neighbour(units.number(power, units.DECIBEL), units.number(share, units.SHARE))
    except ValueError as error:
        raise ValueError(
            f"{error} Write interference as a power in dB, or as in 0/-6@50% for two neighbours, "
            "the second on half of the band."
        ) from None
    check_range("interference", found.power_db, -60, 40, " dB")
    if not 0 < found.share <= 1:
        raise ValueError(
            f"A neighbour's share of the band is {100 * found.share:g}%, but must lie above 0 and "
            "up to 100%. Give half as 50% or 0.5."
        )
    return found


def satellite_shift(altitude: float, elevation: float) -> float:
    """A satellite's Doppler shift over the carrier, at this altitude [m] and elevation [°].

    It approaches on a circular orbit that passes overhead, and the Earth stands still.
    """
    orbit = EARTH_RADIUS + altitude
    speed = math.sqrt(EARTH_GRAVITY / orbit)
    return speed / SPEED_OF_LIGHT * EARTH_RADIUS / orbit * math.sin(math.radians(90 - elevation))
