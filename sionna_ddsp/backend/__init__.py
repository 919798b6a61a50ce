"""The only code that imports TensorFlow or PyTorch.

This module itself imports neither, so that choosing a framework costs no time.
`ops` holds the primitives.
"""

import os
import sys
from importlib import metadata
from importlib.util import find_spec

_XLA_FLAGS = {
    # The threaded FFT blocks a thread of the pool that it waits for, so a few at once deadlock.
    "--xla_cpu_multi_thread_eigen": "false",
    # A loop over complex numbers that XLA has unrolled is no longer vectorized.
    "--xla_backend_extra_options": "xla_cpu_disable_loop_unrolling=true",
}


def framework() -> str:
    """The framework of the installed Sionna: ``"tensorflow"`` for 1.x, else ``"torch"``."""
    cure = "Install this package with its extra [tensorflow] (Sionna 1.2) or [torch] (Sionna 2)."
    if find_spec("sionna") is None:
        raise ImportError(f"Sionna is not installed. {cure}")
    # Importing sionna may load its ray tracer, which takes seconds. Two distributions provide it.
    distributions = [d for n in ("sionna", "sionna-no-rt") for d in metadata.distributions(name=n)]
    version = (distributions[0] if distributions else metadata.distribution("sionna")).version
    name = "tensorflow" if version.startswith("1.") else "torch"
    if find_spec(name) is None:
        raise ImportError(f"Sionna {version} needs {name}, which is missing. {cure}")
    return name


def _xla_has_run() -> bool:
    """Whether XLA has read its flags already. TensorFlow has no public way to ask."""
    module = sys.modules.get("tensorflow.python.eager.polymorphic_function.polymorphic_function")
    counter = getattr(module, "_tf_function_counter", None)
    return counter is not None and counter.get_cell("1").value() > 0


def configure() -> None:
    """Point Keras at Sionna's framework, before either is loaded, and set XLA's flags."""
    name = framework()
    if "keras" in sys.modules and (loaded := sys.modules["keras"].config.backend()) != name:
        raise ImportError(
            f"Keras is already loaded on {loaded}, but the installed Sionna runs on {name}. "
            f"Set KERAS_BACKEND={name}, or import sionna_ddsp before keras."
        )
    os.environ["KERAS_BACKEND"] = name

    if name == "tensorflow" and not _xla_has_run():
        flags = os.environ.get("XLA_FLAGS", "")
        missing = [f"{flag}={value}" for flag, value in _XLA_FLAGS.items() if flag not in flags]
        os.environ["XLA_FLAGS"] = " ".join([flags, *missing]).strip()
