"""Loads the framework without its chatter."""

import importlib
import logging
import os
import sys
import tempfile
from typing import Any

from sionna_ddsp.link import comparison


def load_framework() -> None:
    """Import Sionna. TensorFlow logs before it reads TF_CPP_MIN_LOG_LEVEL, so honour it here."""
    if "sionna.phy" in sys.modules or os.environ.get("TF_CPP_MIN_LOG_LEVEL", "0") == "0":
        return
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            importlib.import_module("sionna.phy")
        except BaseException:
            held.seek(0)
            os.write(stderr, held.read())
            raise
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
    # It takes each new link for a function that is traced too often.
    logging.getLogger("tensorflow").setLevel(logging.ERROR)


def simulate(*arguments: Any, **keywords: Any) -> dict[str, Any]:
    """`comparison.simulate`, in a process that may not have loaded the framework yet."""
    load_framework()
    return comparison.simulate(*arguments, **keywords)
