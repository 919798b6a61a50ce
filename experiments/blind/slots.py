"""Ordinary NR slots, and what each receiver gets out of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sionna.phy import nr, ofdm

import sionna_ddsp as ddsp
from experiments.survey import links, measures
from experiments.survey.conditions import BLIND
from experiments.survey.links import Frames, Link
from sionna_ddsp.backend import ops

# 12 resource blocks of 16-QAM into four antennas, on TDL-C with a delay spread of about 100 ns.
ORDINARY = Link(
    seed=0,
    symbols=14,
    subcarriers=144,
    guards=0,
    spacing_hz=30e3,
    pilots="dmrs",
    pattern="2",  # DMRS symbols
    users=1,
    layers=1,
    antennas=4,
    gap_db=0,
    channel="C",
    longest_delay_in_prefixes=0.375,
    correlation=0,
    normalized=True,
    doppler_hz=120,
    max_doppler_hz=120,
    bits_per_symbol=4,
    snr_db=5.2,
)


@dataclass(frozen=True)
class Bench:
    """What all rows of a run share.

    Attributes:
        seed: Of the bits, the fading and the noise.
        frames: For each case.
        pilots: "dmrs", or the shape of a superimposed pilot in its place.
        told: Give the receiver the true thermal noise and `max_doppler` after all.
        irc: Compare with tuned MMSE-IRC, where there are interferers.
    """

    seed: int = 0
    frames: int = 6
    pilots: str = "dmrs"
    told: bool = False
    irc: bool = True

    def slot(self, ptrs: bool = False, **changes: Any) -> Frames:
        """`ORDINARY` with `changes` to the link and the conditions; the draws stay the same."""
        of_link = {key: changes.pop(key) for key in vars(ORDINARY) if key in changes}
        of_link.setdefault("max_doppler_hz", of_link.get("doppler_hz", ORDINARY.doppler_hz))
        link = replace(ORDINARY, seed=self.seed, pilots=self.pilots, **of_link)
        hints = {"no_error_db": 0.0, "told_doppler": True} if self.told else {}
        conditions = replace(BLIND, **hints | changes)
        rng = np.random.default_rng(self.seed)
        return links.send(link, _grid(link, ptrs), self.frames, rng, conditions)


def ours(frames: Frames) -> float:
    """The information of `IterativeReceiver`, with its defaults and its LLRs as they are."""
    llr = ddsp.IterativeReceiver(frames.told, frames.link.bits_per_symbol)(frames.y, frames.hint)
    return float(measures.information(llr, frames.bits).mean())


def true(frames: Frames) -> float:
    """The information with the true channels, phases and noise."""
    return float(measures.with_true_channel(frames).mean())


def _grid(link: Link, ptrs: bool) -> Any:
    prefix = round(links.PREFIX * link.subcarriers)
    frame = link.symbols, link.subcarriers, link.spacing_hz, 1, link.layers, prefix
    if link.pilots != "dmrs":
        pilot = ddsp.DDPilot(shape=link.pilots)
        return ddsp.DDGrid(ofdm.ResourceGrid(*frame), pilot=pilot, max_doppler=link.max_doppler_hz)
    pusch = nr.PUSCHConfig()
    pusch.n_size_bwp, pusch.dmrs.additional_position = link.subcarriers // 12, int(link.pattern) - 1
    pusch.num_antenna_ports = pusch.num_layers = link.layers
    rg = ofdm.ResourceGrid(*frame, pilot_pattern=nr.PUSCHPilotPattern([pusch]))
    if ptrs:
        rg = ofdm.ResourceGrid(*frame, pilot_pattern=_with_ptrs(rg.pilot_pattern))
    return ddsp.DDGrid(rg, max_doppler=link.max_doppler_hz)


def _with_ptrs(dmrs: Any) -> Any:
    """On every symbol without DMRS, one subcarrier of every second resource block."""
    mask = ops.to_numpy(dmrs.mask) > 0
    values = np.zeros(mask.shape, np.complex64)
    values[mask] = ops.to_numpy(dmrs.pilots).ravel()
    first, *_ = sounded = np.flatnonzero(mask[0, 0].any(1))
    others = np.setdiff1d(np.arange(mask.shape[2]), sounded)
    mask[..., ::24] = True
    values[0, 0, others, ::24] = np.exp(1j * np.angle(values[0, 0, first, ::24]))
    return ofdm.PilotPattern(mask, values[mask].reshape(*mask.shape[:2], -1))
