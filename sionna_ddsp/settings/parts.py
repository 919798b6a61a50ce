"""The parts that a user can bring to a link, and how their failures are reported."""

from __future__ import annotations

import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

from sionna_ddsp.settings import names

_SIDES = dict.fromkeys(("transmitter", "tx", "sent"), "transmitter")
_SIDES |= dict.fromkeys(("receiver", "rx", "received"), "receiver")


@dataclass(frozen=True)
class Part:
    """A name, and a function that builds the part.

    Attributes:
        files: The files on which its results depend, such as weights.
        origin: The `module:object` under which it was found, if it was.
        sources: The user's modules that were read for that.
    """

    kind: ClassVar[str]
    origin: ClassVar[str | None] = None
    sources: ClassVar[tuple[str, ...]] = ()

    name: str
    build: Callable[..., Any]
    files: Sequence[str | os.PathLike[str]] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ValueError(
                f"The name of a {self.kind} is {self.name!r}, but must be text. Give the name "
                "first, and then the function that builds it."
            )
        if not callable(self.build):
            raise ValueError(f"build of {self.title} is {self.build!r}, but must be a function.")
        files: Any = self.files if isinstance(self.files, list | tuple) else [self.files]
        if not all(isinstance(file, str | os.PathLike) for file in files):
            raise ValueError(f"files of {self.title} is {self.files!r}, but must list paths.")
        absolute = tuple(os.path.abspath(Path(file).expanduser()) for file in files)
        object.__setattr__(self, "files", absolute)

    def __str__(self) -> str:
        return self.name

    @property
    def title(self) -> str:
        """What errors call it."""
        return f"the {self.kind} {self.name!r}"


@dataclass(frozen=True)
class Channel(Part):
    """A channel model of your own, as the `channel` of a link or a scenario.

    Attributes:
        name: Its name in tables and plots.
        build: `build(settings)` returns a Sionna channel model with one receiver and the antennas
            of these `LinkSettings`. A model of one user is drawn once for each user.
        files: The files on which its results depend.
        max_doppler: Its largest Doppler shift [Hz]. None: measured on draws of the model.
        max_delay: Its longest delay [s]. None: measured likewise.
        sampling_frequency: The rate of a `CIRDataset`'s samples [Hz]. None: one an OFDM symbol.
    """

    kind = "channel"

    max_doppler: float | None = field(default=None, kw_only=True)
    max_delay: float | None = field(default=None, kw_only=True)
    sampling_frequency: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        ranges = {"max_doppler": (0, 1e8, "Hz"), "max_delay": (0, 1e-2, "s")}
        for key, (low, high, unit) in (ranges | {"sampling_frequency": (1, 1e12, "Hz")}).items():
            value: Any = getattr(self, key)
            if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
                raise ValueError(
                    f"{key} of {self.title} is {value!r}, but must lie between {low:g} and "
                    f"{high:g} {unit}."
                )


@dataclass(frozen=True)
class Impairment(Part):
    """A flaw of the hardware, among the `impairments` of a link or a scenario.

    Attributes:
        name: Its name in tables and plots.
        build: `build(link)` returns a layer or a function from frames to frames of the same shape,
            [batch, num_tx or 1, antennas, num_ofdm_symbols, fft_size]. It finds `settings`, `grid`
            and `resource_grid` on `link`. The grids hold no pilots, as it serves all receivers.
        side: "transmitter" for the sent grid, or "receiver" for the received one with its noise.
        files: The files on which its results depend.
    """

    kind = "impairment"

    side: str = "transmitter"

    def __post_init__(self) -> None:
        super().__post_init__()
        side = names.lookup(f"side of {self.title}:", self.side, _SIDES)
        object.__setattr__(self, "side", _SIDES[side])


@contextmanager
def blame(title: str, doing: str) -> Iterator[None]:
    """Turn what a user's code raises into one line, which names the part and the place."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except (Exception, SystemExit) as error:
        package = str(Path(__file__).parents[1]) + os.sep
        places = [
            f" ({Path(frame.filename).name}, line {frame.lineno})"
            for frame in traceback.extract_tb(error.__traceback__)
            if not (frame.filename.startswith((package, "<frozen")) or is_library(frame.filename))
        ]
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:600]
        place = places[-1] if places else ""
        raise ValueError(f"{title[0].upper()}{title[1:]} failed {doing}{place}. {cause}") from error


def is_library(file: str | Path) -> bool:
    """Whether a file belongs to Python or to an installed package."""
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return bool(installed) or path.is_relative_to(Path(os.__file__).parent)
