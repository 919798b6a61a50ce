"""Reads the paths of Sionna RT's solver, without importing `sionna.rt`, which needs LLVM."""

from typing import Any

import numpy as np

from sionna_ddsp.core.paths import Paths


def is_traced(paths: Any) -> bool:
    """Whether `paths` is a `sionna.rt.Paths`."""
    return all(hasattr(type(paths), name) for name in ("cir", "doppler", "synthetic_array"))


def one_frame(traced: Any) -> Paths:
    """The paths as one frame, with the baseband gains and the delays of their own `cir`."""
    gain, delay = traced.cir(out_type="numpy")
    gain = gain[..., 0]
    if not gain.size or not (delay >= 0).any():
        raise ValueError(
            "Sionna RT found no path. Move the devices, or raise the solver's max_depth or "
            "samples_per_src."
        )
    used = delay >= 0  # unused slots have a delay of -1
    doppler = np.where(used, np.asarray(traced.doppler.numpy()), 0)
    gain = np.where(used[:, None, :, None] if traced.synthetic_array else used, gain, 0)
    return Paths(gain[None], np.where(used, delay, 0)[None], doppler[None])
