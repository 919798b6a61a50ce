"""A receiver, and what its builder sees of a link. Builders import this, and never the link."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sionna_ddsp.settings import names
from sionna_ddsp.settings.link import LinkSettings as LinkSettings
from sionna_ddsp.settings.parts import Channel as Channel
from sionna_ddsp.settings.parts import Impairment as Impairment
from sionna_ddsp.settings.parts import Part

Receive = Callable[..., tuple[Any, Any]]

# What a receiver can be told. The longest delay comes with the Doppler shift.
NOISE, DOPPLER, COVARIANCES = FACTS = ("noise power", "Doppler shift", "covariances")
TUNED_PILOTS = ("lattice", "lattice-ici", "lattice-linear", "lattice-blind")
PILOTS = ("superimposed", *TUNED_PILOTS, "lattice-paper")
# The settings that a receiver knows from the grant, or of itself.
_GRANT = """carrier_frequency fft_size num_ofdm_symbols subcarrier_spacing cyclic_prefix_length
    num_guard_carriers dc_null num_tx num_streams_per_tx num_rx_ant num_bits_per_symbol pilot_shape
    pdr_db info_bits as_published decoder decoder_iterations frame resource_blocks mcs mcs_table
    dmrs_symbols payload_dmrs_symbols harq waveform blind ptrs ptrs_blocks dmrs_ports ports
    num_streams num_heard_streams dmrs_length target_rate transport_block_size payload bandwidth
    num_effective_subcarriers num_resource_elements l_min symbol_duration snr_db
    dmrs_data dmrs_combs power_fraction array array_shape"""
_PLAIN = ("grid", "resource_grid", "dmrs_grid", "demapper", "lattice", "soft_decoder", "told")


@dataclass(frozen=True)
class Receiver(Part):
    """A receiver that can take part in a comparison.

    Attributes:
        name: Its name in tables and plots.
        build: `build(link, **options)` returns `receive(y, no) -> (llr, h_hat)`. It finds
            `grid`, `resource_grid`, `settings` and `demapper` on the `Link`. `y`, `llr` and
            `h_hat` have the axes of Sionna's `LinearDetector`, and `h_hat` may be None. Further
            parameters of `build` are the receiver's options.
        description: One line for lists of receivers.
        pilots: What the transmitter sends: the "superimposed" pilot, or embedded ones. A "lattice"
            is tuned to the channel for LMMSE interpolation, "lattice-ici" for that with ICI
            cancellation, "lattice-linear" for linear interpolation, and "lattice-blind" for the
            Wiener filters of `practical`. "lattice-paper" is 4×4.
            An NR slot chooses its pilots itself; a receiver with a lattice then needs DMRS.
            Sionna's `PilotPattern`, or a function from the settings to one, is sent on any frame.
        perfect_csi: If true, the call is `receive(y, no, h_freq)`, with the true channel.
        needs_code: Whether it works only on a coded link.
        dense: Whether it forms a matrix for each symbol, which needs more memory.
        min_dmrs: At how many instants of an NR slot it needs DMRS. None if it cannot work on any.
        files: The files on which its results depend, such as weights.
        needs: What it is told even on a `blind` link, of "noise power", "Doppler shift" and
            "covariances". Results say so.
        hints: What else it is told, unless the link is `blind`. Without the noise power, `no` is
            None; without the Doppler shift, so is `grid.max_doppler`, and `settings` holds only
            the grant; without the covariances, there are no `statistics`.
        only_ofdm: Whether it cannot work on DFT-s-OFDM and OTFS.
    """

    kind = "receiver"

    description: str = ""
    pilots: Any = "superimposed"
    perfect_csi: bool = False
    needs_code: bool = False
    dense: bool = False
    min_dmrs: int | None = 1
    needs: Sequence[str] = field(default=(), kw_only=True)
    hints: Sequence[str] = field(default=FACTS, kw_only=True)
    only_ofdm: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.pilots, str):
            object.__setattr__(self, "pilots", names.lookup("pilots", self.pilots, PILOTS))
        elif not (callable(self.pilots) or hasattr(self.pilots, "mask")):
            raise ValueError(
                f"pilots of {self.title} is a {type(self.pilots).__name__}. Give a PilotPattern, a "
                f"function from the settings to one, or one of: {', '.join(PILOTS)}."
            )
        for key in ("needs", "hints"):
            given = getattr(self, key)
            given = [given] if isinstance(given, str) else given
            found = {names.lookup(f"entry of {key}", fact, FACTS) for fact in given}
            object.__setattr__(self, key, tuple(fact for fact in FACTS if fact in found))

    @property
    def tuned(self) -> bool:
        """Whether it is set up for the statistics of its channel."""
        return self.pilots in TUNED_PILOTS or COVARIANCES in self.needs

    @property
    def has_lattice(self) -> bool:
        """Whether its pilots are a lattice, which options can shape."""
        return self.pilots in PILOTS[1:]

    @property
    def has_pattern(self) -> bool:
        """Whether it brings its own pilots."""
        return not isinstance(self.pilots, str)

    def told(self, settings: LinkSettings) -> tuple[str, ...]:
        """All that it knows on this link, beside the grant and the received frames."""
        offered = (*self.needs, *(() if settings.blind else self.hints))
        return (*(fact for fact in FACTS if fact in offered), *["channel"] * self.perfect_csi)


@dataclass(frozen=True)
class Statistics:
    """The true second-order statistics of a channel.

    Attributes:
        time: Covariance between symbols, [num_ofdm_symbols] squared.
        freq: Covariance between effective subcarriers.
        space: Covariance between receive antennas.
        ici: The power of all interference, between subcarriers and between symbols, at one receive
            antenna, from all streams at unit power.
        isi: The part of `ici` that no detector cancels: distortion, and paths beyond the prefix.
        samples: Some responses of one antenna pair, [draws, num_ofdm_symbols, subcarriers].
    """

    time: np.ndarray
    freq: np.ndarray
    space: np.ndarray
    ici: float
    isi: float
    samples: np.ndarray

    @property
    def power(self) -> float:
        """The channel's mean power."""
        return float(self.time.diagonal().real.mean())

    @property
    def floor(self) -> float:
        """The least noise that a filter is told. Below it, single precision turns singular."""
        return 1e-5 * self.power

    @property
    def isi_share(self) -> float:
        """`isi` over `ici`."""
        return self.isi and self.isi / self.ici

    @property
    def correlated(self) -> bool:
        """Whether the receive antennas are alike enough for a spatial filter to gain."""
        return bool(np.linalg.eigvalsh(self.space)[0] < 0.7 * self.power)


class LinkView(Protocol):
    """The part of `Link` that a receiver is built from; `Link` describes each member."""

    settings: LinkSettings
    grid: Any
    resource_grid: Any
    dmrs_grid: Any
    demapper: Callable

    @property
    def lattice(self) -> Any: ...
    @property
    def statistics(self) -> Statistics: ...
    @property
    def ici_power(self) -> float: ...
    def soft_decoder(self) -> Any: ...


def view_of(link: Any) -> LinkView:
    """A link as its receiver's builder sees it: without what the receiver is not told."""
    return link if set(FACTS) <= set(link.told) else _Screen(link, "link.", link.told)


class _Screen:
    """Passes on the attributes of a link or its settings that reveal no more than is `told`."""

    def __init__(self, behind: Any, prefix: str, told: tuple[str, ...]) -> None:
        self.__behind, self.__prefix, self.__told = behind, prefix, told

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        behind, told = self.__behind, self.__told
        if isinstance(behind, LinkSettings):
            fact = None if name in _GRANT.split() else DOPPLER
        elif name == "settings":
            whole = DOPPLER in told
            return behind.settings if whole else _Screen(behind.settings, "link.settings.", told)
        else:
            fact = COVARIANCES if name in ("statistics", "ici_power") else DOPPLER
            fact = None if name in _PLAIN else fact
        if fact and fact not in told and name in dir(behind):
            text = (
                f"{self.__prefix}{name} is hidden from a receiver that is not told the {fact}. "
                f"Do without it, or give the Receiver needs=[{fact!r}], which results then state."
            )
            if DOPPLER not in told or behind.settings.blind:
                raise ValueError(text)
            warnings.warn(text, stacklevel=2)  # a variant of a named receiver may have relied on it
        return getattr(behind, name)
