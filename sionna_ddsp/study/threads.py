"""How many threads the processes of a study may use."""

import os
import sys

# The NumPy path uses as many threads as the framework may, so these govern it too.
VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)


def environment(processes: int) -> dict[str, str]:
    """The variables for each of this many new processes.

    Those that the user has set stay, and the first of them holds for the others. Without any, the
    processes share the threads that this one may use.
    """
    given = {name: os.environ[name] for name in VARIABLES if os.environ.get(name)}
    share = next(iter(given.values()), None) or str(max(1, _allowed() // processes))
    return dict.fromkeys(VARIABLES, share) | given


def _allowed() -> int:
    if "sionna.phy" in sys.modules:  # the user may have told the framework itself
        from sionna_ddsp.backend import ops

        return ops.num_threads()
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
