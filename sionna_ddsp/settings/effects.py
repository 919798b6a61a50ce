"""Refuses the keys of a link that were given, but on which no result depends."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sionna_ddsp.settings import names
from sionna_ddsp.settings.keys import KEYS
from sionna_ddsp.settings.link import LinkSettings

# From a key, a link and whether the key is swept to why the receivers ignore it, or None.
ReceiverRule = Callable[[str, LinkSettings, bool], str | None]


def check_effects(
    given: Mapping[str, Any],
    links: Sequence[LinkSettings],
    receiver_rule: ReceiverRule | None = None,
    stored: Mapping[str, Any] | None = None,
) -> None:
    """Raise a ValueError for a key that has no effect on any of the `links`.

    A key at its default, as a template lists it, only gets a warning. So does a key with the value
    that it has in the `stored` scenario: an existing study must stay resumable.

    Args:
        given: The value of each key that the user gave, or the tuple of its values.
        links: All links that these keys describe.
        receiver_rule: Says what the receivers ignore.
        stored: The scenario in the manifest of the study that is resumed.
    """
    for key in sorted(given.keys() & KEYS.keys()):
        if not KEYS[key].sweep:
            continue
        values = given[key] if isinstance(given[key], tuple) else (given[key],)
        is_swept = len(values) > 1
        reasons = (
            _explain_no_effect(key, link, is_swept)
            or (receiver_rule and receiver_rule(key, link, is_swept))
            for link in links
        )
        if not ((reason := next(reasons)) and all(reasons)):
            continue
        message = f"{key} = {', '.join(map(str, values[:5]))} has no effect {reason}."
        # dmrs_data overrides the default order of the ports too.
        is_default = values == KEYS[key].default and key != "dmrs_ports"
        if not is_default and (stored or {}).get(key) != list(values):
            raise ValueError(f"{message} Leave it out.")
        if values != (None,):
            warnings.warn(message, stacklevel=2)


def _explain_no_effect(key: str, link: LinkSettings, is_swept: bool) -> str | None:
    """The end of a sentence that says why `key` has no effect on `link`; None if it has one."""
    if link.parts and KEYS[key].fading:  # a user's channel or impairment may read it
        return None
    if reason := KEYS[key].idle(link):
        return reason
    # A single value of these describes the link correctly. A sweep would repeat one result.
    if is_swept and key == "dmrs_ports" and link.num_streams == 1:
        return "on a single layer"
    if is_swept and key == "carrier_frequency" and names.is_path_list(link.channel):
        uses_carrier = link.phase_noise or link.frequency_offset_ppm or link.satellite
        return None if uses_carrier else "on a path list, which has its own Doppler shifts"
    return None
