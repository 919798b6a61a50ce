"""Decodes the text files that users write: scenarios, grants and path lists."""

import math

import charset_normalizer

# Keys and numbers are ASCII, which all code pages share, so other code pages would only add
# misdetections of "µs" and "°". Latin-1 decodes every byte sequence.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252 `data`, and strip its byte-order mark.

    Never raises: binary `data` gives text that the caller's parser rejects.
    """
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    # Valid UTF-8 is hardly ever accidental, but rare characters raise its score in a short file.
    return str(min(matches, key=lambda match: match.chaos - (match.encoding == "utf_8")))
