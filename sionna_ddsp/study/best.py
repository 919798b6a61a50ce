"""Finds a receiver's best pilot power, DMRS and MCS on one link, from a few short trials.

All trials send the same frames, which are never those of the results. Block errors say little about
so few frames, so trials are compared by the information in their LLRs.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sionna_ddsp.link.choice import ReceiverChoice
from sionna_ddsp.settings.keys import FIELDS
from sionna_ddsp.settings.link import LinkSettings

Values = dict[str, Any]

EFFORT = 3  # The most frames of all trials, over those that the point is sure to run.
_MOST_FRAMES = 512  # of one trial
_TRIALS = {"pdr": 6, "power_fraction": 6, "dmrs_symbols": 4, "mcs": 6}
_SNR_TRIALS = 6  # to find the waterfall, for a search
_PDR_STEPS = range(-24, 7, 3)  # around the PDR at which pilot and data have the same power [dB]
_USUAL_PDR = -12
_POWER_FRACTIONS = (0.004, 0.008, 0.016, 0.03, 0.06, 0.11, 0.2, 0.33, 0.5, 0.67, 0.8)  # those steps
_CODE_EFFICIENCY = 0.85  # the payload that the LDPC code delivers, over the information
# Margins are information over payload. More than ample is worth nothing, a lost block is worth
# less than its margin says, and the worst frames weigh most.
_AMPLE, _LOSS, _CAUTION = 1.5, 0.1, 5.0
_NOTICEABLE = 0.002


@dataclass(frozen=True)
class Outcome:
    """What a trial showed.

    Attributes:
        bler: The share of blocks lost.
        share: Blocks delivered over slots sent.
        information: In the LLRs of a stream, for each frame sent [bits].
        quality: Ranks pilots that carry the same payload.
    """

    bler: float
    share: float
    information: float
    quality: float

    @classmethod
    def of(cls, batches: Sequence[Mapping[str, Any]], settings: LinkSettings) -> "Outcome":
        """From the counts of a trial's frames."""

        def each(name: str) -> np.ndarray:
            return np.concatenate([batch.get(name, batch["blocks"]) for batch in batches])

        lost, blocks, information = each("block_errors"), each("blocks"), each("information")
        if settings.payload is None:
            quality = -math.log1p(each("bit_errors").sum())
        else:
            margin = np.minimum(information / each("bits"), _AMPLE) - _LOSS * lost / blocks
            quality = -math.log(np.exp(-_CAUTION * margin).mean()) / _CAUTION
        share = (blocks - lost).sum() / each("slots").sum()
        bler = lost.sum() / blocks.sum()
        return cls(bler, share, information.mean() / settings.num_streams, quality)


def trial_frames(keys: Sequence[str], searches: bool, frames: int) -> int:
    """The frames of one trial, for a point that is sure to run `frames`."""
    return max(1, min(EFFORT * frames // most_trials(keys, searches), _MOST_FRAMES))


def most_trials(keys: Sequence[str], searches: bool) -> int:
    """How many trials a choice of these keys may take."""
    return sum(_TRIALS[key] for key in keys) + _SNR_TRIALS * searches


def settle(settings: LinkSettings, values: Values) -> LinkSettings:
    """The link with these values, by key."""
    return replace(settings, **{FIELDS[key]: value for key, value in values.items()})


class _SpentError(Exception):
    """No trial is left."""


class Chooser:
    """Climbs from a usual setting to the best one. Its trials follow from their outcomes alone.

    Args:
        keys: What to choose: any of "pdr", "power_fraction", "dmrs_symbols" and "mcs".
        settings: The link, with any values for those.
        receiver: Whose best is wanted.
        run: Gives the outcome of some values at an SNR [dB].
    """

    def __init__(
        self,
        keys: Sequence[str],
        settings: LinkSettings,
        receiver: ReceiverChoice,
        run: Callable[[Values, float], Outcome],
    ) -> None:
        self._keys, self._settings, self._receiver, self._run = keys, settings, receiver, run
        even = round(10 * math.log10(settings.num_resource_elements))
        self._ladders: dict[str, Sequence[Any]] = {
            "pdr": [float(even + step) for step in _PDR_STEPS],
            "power_fraction": _POWER_FRACTIONS,
            "dmrs_symbols": range(1, 5),
            "mcs": range(29),
        }
        usual = {
            "pdr": float(even + _USUAL_PDR),
            "power_fraction": 0.06,
            "dmrs_symbols": 2,
            "mcs": 0,
        }
        self._values = {key: usual[key] for key in keys}
        self._tried: dict[Any, Outcome] = {}

    def choose(self, snr_db: float, searches: bool) -> Values:
        """The best values at this SNR or, for a search that starts there, at the waterfall."""
        self._snr_db, self._most = snr_db, most_trials(self._keys, searches)
        pilots = [key for key in self._keys if key != "mcs"]
        with suppress(_SpentError):
            if "mcs" in self._keys:
                self._choose_mcs(self._shannon(), 2 if pilots else self._most)
            for _ in range(1 + searches):  # better pilots move the waterfall
                if searches:
                    self._find_waterfall()
                for key in pilots:
                    self._climb(key)
            if "mcs" in self._keys and pilots:
                self._choose_mcs(self._payloads()[int(self._values["mcs"])], self._most)
        return self._values

    def _try(self, **changes: Any) -> Outcome:
        values = self._values | changes
        trial = (*values.values(), self._snr_db)
        if trial not in self._tried:
            if len(self._tried) == self._most:
                raise _SpentError
            self._tried[trial] = self._run(values, self._snr_db)
        return self._tried[trial]

    def _links(self, key: str) -> dict[Any, LinkSettings]:
        """The values of a key that the link and the receiver allow."""
        links = {}
        for value in self._ladders[key]:
            with suppress(ValueError):
                settings = settle(self._settings, self._values | {key: value})
                self._receiver.check(settings)
                links[value] = settings
        return links

    def _climb(self, key: str) -> None:
        """Go to the better neighbour for as long as there is one."""
        links = self._links(key)
        ladder, payloads = list(links), {link.payload for link in links.values()}

        def score(outcome: Outcome) -> float:
            # Margins over different payloads do not compare. The MCS follows the information.
            return math.log1p(outcome.information) if len(payloads) > 1 else outcome.quality

        while True:
            at = ladder.index(start := self._values[key])
            for value in ladder[max(at - 1, 0) : at + 2]:
                if score(self._try()) + _NOTICEABLE < score(self._try(**{key: value})):
                    self._values[key] = value
            if self._values[key] == start:
                return

    def _find_waterfall(self) -> None:
        """Go to an SNR at which the present values lose some blocks, but not nearly all."""
        low, high = -math.inf, math.inf
        for _ in range(_SNR_TRIALS - 1):
            if 0 < (bler := self._try().bler) <= 0.75:
                return
            low, high = (self._snr_db, high) if bler else (low, self._snr_db)
            stride = low + 4 if bler else high - 4
            self._snr_db = (low + high) / 2 if math.isfinite(high - low) else stride
            if high - low <= 1:
                return

    def _payloads(self) -> dict[int, float]:
        return {mcs: link.payload or 0 for mcs, link in self._links("mcs").items()}

    def _shannon(self) -> float:
        """A first guess of the payload: the capacity, less a usual margin."""
        s = self._settings
        snr = 10 ** ((self._snr_db - 5) / 10) * s.num_rx_ant / s.num_streams
        return s.num_resource_elements * math.log2(1 + snr)

    def _choose_mcs(self, guess: float, trials: int) -> None:
        """Try the MCS that the last trial's information suggests, of those that may still win."""
        payloads, shares = self._payloads(), dict[int, float]()
        hopeful = list(payloads)
        while hopeful and len(shares) < trials:
            mcs = min(hopeful, key=lambda m: abs(payloads[m] - guess))
            outcome = self._try(mcs=mcs)
            shares[mcs], guess = outcome.share, _CODE_EFFICIENCY * outcome.information
            best = max(shares, key=lambda m: (payloads[m] * shares[m], -m))
            self._values["mcs"] = best
            # Above an MCS that loses half of its blocks, the goodput only falls.
            limit = min((m for m in shares if shares[m] <= 0.5 and m >= best), default=math.inf)
            goodput = payloads[best] * shares[best]
            hopeful = [m for m in payloads if m not in shares and m < limit]
            hopeful = [m for m in hopeful if payloads[m] > goodput]
