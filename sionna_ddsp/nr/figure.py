"""The figure of a recording: its spectrum, and the channel and the constellation of one slot."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sionna_ddsp.nr.carrier import Carrier
from sionna_ddsp.nr.pusch import Pusch
from sionna_ddsp.nr.reception import Outcome
from sionna_ddsp.nr.slots import Slot

_COLOURS = ("#0077BB", "#EE7733", "#009988", "#EE3377", "#33BBEE", "#CC3311", "#999933", "#AA4499")
_MOST_POINTS = 8000
_RANGE_DB = 70


class Picture:
    """Keeps the first of the slots in which the pilots of most grants were found."""

    def __init__(self, name: str, carrier: Carrier) -> None:
        self._name, self._carrier, self._receiver = Path(name).name, carrier, ""
        self._slot: Slot | None = None
        self._outcomes: dict[Pusch, Outcome] = {}

    def consider(
        self, index: int, slot: Slot, receiver: str, outcomes: dict[Pusch, Outcome]
    ) -> None:
        """Keep this slot if it shows more than the one before."""
        outcomes = {
            u: o for u, o in outcomes.items() if u in slot.grants.detected or o.bits is not None
        }
        if self._slot is None or len(outcomes) > len(self._outcomes):
            self._index, self._slot, self._receiver = index, slot, receiver
            self._outcomes = {
                user: outcomes[user] for user in slot.grants.users if user in outcomes
            }

    def save(self, file: Path, spectrum: tuple[np.ndarray, np.ndarray] | None) -> None:
        """Draw it, under the `spectrum` of the samples if there are any."""
        carrier, slot = self._carrier, self._slot
        figure = Figure(figsize=(10, 7), layout="constrained")
        axes = figure.subplot_mosaic("ss;hc", width_ratios=[1.6, 1], height_ratios=[1, 1.25])
        count = carrier.num_subcarriers
        frequencies = (np.arange(count) - count // 2) * carrier.spacing
        if spectrum is None and slot is not None:
            spectrum = frequencies, np.mean(abs(slot.windows[0].y) ** 2, 1)
        if spectrum is not None:
            _spectrum(axes["s"], *spectrum)
        title = f"{self._name}: no DMRS was found"
        if slot is not None and self._outcomes:
            title = f"{self._name}: slot {self._index}, as the {self._receiver} receiver found it"
            self._channels(axes["h"], axes["s"], frequencies / 1e6)
            self._constellation(axes["c"], slot)
        else:
            axes["h"].set_axis_off()
            axes["c"].set_axis_off()
        figure.suptitle(title, parse_math=False)
        figure.savefig(file, dpi=130)

    def _channels(self, ax: Axes, above: Axes, frequencies: np.ndarray) -> None:
        for place, (user, outcome) in enumerate(self._outcomes.items()):
            own, colour = frequencies[user.grant.subcarriers], _COLOURS[place % len(_COLOURS)]
            power = _decibel(np.mean(abs(outcome.h[:, outcome.streams]) ** 2, (0, 1)))
            crc = "fail" if outcome.bits is None else "pass"
            label = f"Grant {user.grant.index}: {crc}" if place < len(_COLOURS) else None
            ax.fill_between(own, power.min(0), power.max(0), color=colour, alpha=0.25, linewidth=0)
            ax.plot(own, power[len(power) // 2], color=colour, label=label)
            above.axvspan(own[0], own[-1], color=colour, alpha=0.15, linewidth=0)
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, (low + high) / 2 - 5), max(high, (low + high) / 2 + 5))
        ax.set(xlabel="Frequency [MHz]", ylabel="Gain over the slot's mean power [dB]")
        ax.set_title("Channel in the middle symbol, and its range over the slot", fontsize=10)
        ax.legend(fontsize=8, ncols=2)
        ax.grid(alpha=0.3)

    def _constellation(self, ax: Axes, slot: Slot) -> None:
        """The widest grant after zero forcing on each element, which leaves any ICI in."""
        user, outcome = max(self._outcomes.items(), key=lambda item: item[0].is_data.size)
        symbol, subcarrier = np.nonzero(user.is_data)
        step = -(-len(symbol) * user.layers // _MOST_POINTS)
        where = ..., symbol[::step], subcarrier[::step]
        h, y = outcome.h[where].transpose(2, 0, 1), outcome.y[where].T[..., None]
        x = (np.linalg.pinv(h) @ y)[:, outcome.streams, 0].T
        if share := user.grant.pilot_share:
            x = (x - np.sqrt(share) * user.pilots(slot.grants.sequence)[where]) / np.sqrt(1 - share)
        colour = _COLOURS[list(self._outcomes).index(user) % len(_COLOURS)]
        ax.scatter(x.real, x.imag, s=3, color=colour, alpha=0.5, linewidths=0)
        ax.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect=1, xlabel="In phase", ylabel="Quadrature")
        name = "QPSK" if user.bits == 2 else f"{2**user.bits}-QAM"
        ax.set_title(f"Grant {user.grant.index}, {name}, after zero forcing", fontsize=10)


def _spectrum(ax: Axes, frequencies: np.ndarray, power: np.ndarray) -> None:
    level = _decibel(power / (power.max() or 1))
    for antenna, own in enumerate(level[:4]):
        grey = str(0.7 * antenna / max(min(len(level), 4) - 1, 1))
        ax.plot(frequencies / 1e6, own, color=grey, linewidth=0.6, label=f"Antenna {antenna}")
    ax.set(xlabel="Frequency from the carrier's centre [MHz]", ylabel="Power under the peak [dB]")
    ax.set(ylim=(max(level.min(), -_RANGE_DB) - 3, 3), xlim=frequencies[[0, -1]] / 1e6)
    ax.set_title("Spectrum, with the grants that were found shaded", fontsize=10)
    ax.legend(fontsize=8, ncols=4, loc="lower center")
    ax.grid(alpha=0.3)


def _decibel(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-12))
