"""A channel model from ray-traced or measured paths."""

from os import PathLike
from typing import Any, Self

import numpy as np

from sionna_ddsp.backend import compat, ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.channel import path_file, traced
from sionna_ddsp.channel.specular import SpecularChannel, per_antenna
from sionna_ddsp.core.paths import Paths


class PathListChannel(SpecularChannel):
    """A Sionna `ChannelModel` that plays back stored frames of paths, at any sampling rate.

    A batch holds as many whole passes through the frames as fit, in their order. The rest of it is
    drawn from them at random.

    Args:
        paths: `Paths` with one stored frame in each entry of the batch axis. For one pair of
            antennas, its three arrays may be [num_frames, num_paths] or [num_paths]. Delays and
            Doppler shifts may have the antennas' axes, as the gains do. Or the `Paths` of Sionna
            RT's solver, which become one frame with the axes and the delays of their `cir`.
        precision: "single" or "double"; by default Sionna's `config.precision`.
        device: With Sionna 2, where it draws; by default Sionna's `config.device`.

    Attributes:
        paths: The stored frames, with all of Sionna's axes. Delays and Doppler shifts have those
            of the antennas only if they differ between antennas.
    """

    def __init__(
        self, paths: Paths | Any, precision: str | None = None, device: str | None = None
    ) -> None:
        super().__init__(precision, device)
        if traced.is_traced(paths):
            paths = traced.one_frame(paths)
        if not isinstance(paths, tuple) or len(paths) != 3:
            raise TypeError(
                f"paths is a {type(paths).__name__}, not Paths(gain, delay, doppler) or Sionna "
                "RT's Paths. For a file, use PathListChannel.from_csv."
            )
        gain, delay, doppler = (ops.convert(x, self.precision) for x in paths)
        shapes = [tuple(x.shape) for x in (gain, delay, doppler)]
        if len(shapes[0]) in (1, 2) and shapes[0] == shapes[1] == shapes[2] and all(shapes[0]):
            gain = ops.reshape(gain, [-1, 1, 1, 1, 1, shapes[0][-1]])
            delay, doppler = (ops.reshape(x, [-1, 1, 1, shapes[0][-1]]) for x in (delay, doppler))
        full = tuple(gain.shape)
        allowed = (full, tuple(full[i] for i in (0, 1, 3, 5))) if len(full) == 6 else ()
        if not (all(full) and all(tuple(x.shape) in allowed for x in (delay, doppler))):
            raise ValueError(
                f"gain, delay and doppler have the shapes {shapes}. Give all three as [frames, "
                "paths], or gain as [frames, rx, rx_ant, tx, tx_ant, paths] and the others "
                "likewise or as [frames, rx, tx, paths]."
            )
        for name, values in zip(Paths._fields, (gain, delay, doppler), strict=True):
            if not np.isfinite(ops.to_numpy(values)).all():
                raise ValueError(
                    f"paths.{name} holds NaN or infinity. Give unused slots a linear gain of 0, "
                    "which is not 0 dB, and any finite delay and Doppler shift."
                )
        parts = ops.to_complex(gain), *_alike(gain, delay, doppler)
        self.paths = Paths(*(compat.moved(x, compat.check_device(device), True) for x in parts))

    @classmethod
    def from_csv(
        cls,
        file: str | PathLike,
        *,
        remove_offset: bool = True,
        precision: str | None = None,
        device: str | None = None,
    ) -> Self:
        """Read a file with one path a row.

        Args:
            file: A table with the columns `frame` (optional), `gain_re` and `gain_im` (or
                `power_db` and `phase_deg`), `delay_s` (or `delay_us`, `delay_ns`) and `doppler_hz`.
                With `format_version` 2, also any of `rx`, `rx_ant`, `tx` and `tx_ant`.
            remove_offset: Count each frame's delays from its first arrival, with a warning if
                that changes them.
            precision: As for the class.
            device: Likewise.

        Raises:
            ValueError: With the file, the line and the cause, if it cannot be read.
        """
        return cls(Paths(*path_file.read_paths(file, remove_offset)), precision, device)

    def to_csv(self, file: str | PathLike, *, overwrite: bool = False) -> None:
        """Write the stored frames, so that `from_csv` reads them back."""
        paths = (ops.to_numpy(per_antenna(x)) for x in self.paths)
        path_file.write_paths(file, *paths, overwrite=overwrite)

    def draw_paths(self, batch_size: int) -> Paths:
        """Draw the paths of `batch_size` frames. From one seed, a call samples these same paths."""
        frames = compat.deal(batch_size, self.paths.gain.shape[0], **compat.device_of(self))
        return Paths(*(ops.take(x, frames, 0) for x in self.paths))


def _alike(gain: Tensor, *parts: Tensor) -> list[Tensor]:
    """Delays and Doppler shifts, without the antennas' axes if all antennas share both."""
    full = [per_antenna(x) for x in parts]
    if all((x == x[:, :, :1, :, :1]).all() for x in map(ops.to_numpy, full)):
        return [x[:, :, 0, :, 0] for x in full]
    return [ops.broadcast_to(x, gain.shape) for x in full]
