"""The names of channels, modulations and pilot shapes. Receivers have theirs in `link/`."""

import difflib
from collections.abc import Iterable

# The fixed profiles of TS 38.104 and TS 38.101-4: their delay spread and last tap [s].
FIXED_PROFILES = {
    "tdl-a30": (30e-9, 290e-9),
    "tdl-b100": (100e-9, 480e-9),
    "tdl-c300": (300e-9, 2595e-9),
    "tdl-a10": (10e-9, 96e-9),
    "tdl-c60": (60e-9, 520e-9),
    "tdl-d10": (10e-9, 126e-9),
    "tdl-d30": (30e-9, 375e-9),
}
CELLS = ("umi", "uma", "rma")
CHANNELS = (
    "paper",
    "paper-integer",
    *(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde"),
    *FIXED_PROFILES,
    *CELLS,
    "hst",
    "hst-sfn",
    "hst-dps",
    *(f"ntn-tdl-{letter}" for letter in "abcd"),
)
MODULATIONS = {"4qam": 2, "qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
PILOT_SHAPES = ("impulse", "spread")
FRAMES = ("grid", "nr")
WAVEFORMS = ("ofdm", "dft-s", "otfs")
DECODERS = ("layered", "sionna")


def lookup(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the known spelling of `name`, whatever its letter case and punctuation.

    Args:
        kind: What is being named, such as "channel", for the error.
        name: The name as the user typed it.
        known: The valid names.

    Raises:
        ValueError: With the nearest valid name, if there is no match.
    """
    names = {_plain(valid): valid for valid in known}
    typed = _plain(str(name))
    if typed in names:
        return names[typed]
    close = difflib.get_close_matches(typed[:100], names, n=10, cutoff=0.5)
    # Swapped letters are the likeliest slip.
    nearest = sorted(close, key=lambda valid: sorted(valid) != sorted(typed))
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(names.values())}." if names else " There are none."
    raise ValueError(f"Unknown {kind} {name!r}.{hint}{choices}")


def is_path_list(channel: object) -> bool:
    """Whether `channel` is meant as a file of paths and not as the name of a model."""
    return isinstance(channel, str) and any(mark in channel for mark in "./\\")


def _plain(name: str) -> str:
    return "".join(letter for letter in name.casefold() if letter not in " \t-_")
