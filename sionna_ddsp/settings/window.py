"""How far a link's channel reaches in delay, found without loading a framework."""

import numpy as np

from sionna_ddsp.channel import path_file
from sionna_ddsp.settings import names

NEGLIGIBLE = 1e-4  # the share of a file's power that the window may leave out
# The last tap of each TDL and CDL profile of TR 38.901, in delay spreads.
LAST_TAP = {"a": 9.6586, "b": 4.7834, "c": 8.6523, "d": 12.525, "e": 20.6519}
LAST_NTN_TAP = {"a": 2.8416, "b": 5.7392, "c": 14.8124, "d": 7.3340}  # of TR 38.811
# In seconds. UMi, UMa and RMa have no last tap: on average, 0.1% of their power comes later.
LAST_PATH = {"paper": 4e-6, "hst-sfn": 4.2e-6, "umi": 3.5e-6, "uma": 11e-6, "rma": 2.7e-6}


def model_reach(channel: str, delay_spread: float, bandwidth: float) -> float:
    """The delay of a named model's last path [s]."""
    if channel in names.FIXED_PROFILES:
        return names.FIXED_PROFILES[channel][1]
    family, _, profile = channel.partition("-")
    if family in ("tdl", "cdl"):
        return LAST_TAP[profile] * delay_spread
    if family == "ntn":
        return LAST_NTN_TAP[profile[-1]] * delay_spread
    if channel == "paper-integer":
        return round(LAST_PATH["paper"] * bandwidth) / bandwidth
    return LAST_PATH.get(channel, 0.0)


def file_reach(paths: path_file.Arrays) -> float:
    """The delay after which no pair of antennas has more than a negligible share, in any frame."""
    gain, delay, _ = paths
    order = np.argsort(-delay, axis=-1)
    later = np.cumsum(np.take_along_axis(abs(gain) ** 2, order, -1), -1)
    needed = later > NEGLIGIBLE * later[..., -1:]
    return float(np.take_along_axis(delay, order, -1)[needed].max(initial=0))
