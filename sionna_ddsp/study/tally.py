"""Estimates and 95% intervals from per-frame counts. Frames are independent; bits are not."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

FIELDS = (
    "bit_errors",
    "bits",
    "block_errors",
    "blocks",
    "bits_per_re",
    "channel_error",
    "channel_energy",
    "papr",
    "predicted_errors",
    "raw_bit_errors",
    "raw_bits",
)
_DERIVED = ("slots", "repeated", "wasted", "frames")
_INDEX = {name: index for index, name in enumerate((*FIELDS, *_DERIVED))}
_TAIL = 0.025
# With the errors spread over fewer frames than this, the BER's interval may be too narrow.
FEW_FRAMES = 10
EARLY_RULES = ("bit_errors", "block_errors", "error_frames", "relative_width", "throughput_width")

Interval = tuple[float, float, float]


class InOrder(ABC):
    """Counts batches by their index, until `_count` sets `stopped_by`."""

    def __init__(self) -> None:
        self.batches = 0
        self.stopped_by: str | None = None
        self.early: dict[int, Mapping[str, Any]] = {}

    def add(self, index: int, batch: Mapping[str, Any]) -> None:
        """Take batch `index`. Batches count once, in order and until the rule is met.

        The result therefore does not depend on when each of them arrives.
        """
        if index >= self.batches:
            self.early[index] = batch
        while not self.stopped_by and self.batches in self.early:
            self._count(self.early.pop(self.batches))
        if self.stopped_by:
            self.early.clear()

    @abstractmethod
    def _count(self, batch: Mapping[str, Any]) -> None:
        """Take the next batch, and advance `batches`."""


class Tally(InOrder):
    """The running sums of one point, in constant memory, and its stopping rule.

    Args:
        stop: The fields of `stopping.Stop`.
        coded: Whether the rule on the relative width looks at the BLER and not at the BER.
    """

    def __init__(self, stop: Mapping[str, Any], coded: bool) -> None:
        super().__init__()
        self.stop, self.coded = stop, coded
        # Sums of all products of two fields: totals, variances and covariances in one matrix.
        self._products = np.zeros((len(_INDEX), len(_INDEX)))
        self._worst = np.zeros(len(_INDEX))

    @property
    def frames(self) -> int:
        """The frames counted so far."""
        return int(self._sum("frames"))

    @property
    def sure_frames(self) -> int:
        """The frames that will count whatever they show."""
        early = any(map(self.stop.get, EARLY_RULES))
        return min(self.stop["frames"], self.stop["min_frames" if early else "frames"])

    @property
    def frames_left(self) -> int:
        """The most frames that may still count."""
        return 0 if self.stopped_by else self.stop["frames"] - self.frames

    @property
    def error_frames(self) -> float:
        """Over how many frames the bit errors are spread, in effect: Kish's (Σe)² / Σe²."""
        return self._sum("bit_errors") ** 2 / (self._sum("bit_errors", "bit_errors") or 1)

    def wants(self, index: int, batch_size: int, ahead: bool) -> bool:
        """Whether batch `index` is sure to count or, with `ahead`, whether it may."""
        limit = self.stop["frames"] if ahead else self.sure_frames
        return index == self.batches or index * batch_size < limit

    def row(self) -> dict[str, Any]:
        """The measured columns of results.csv."""
        ber, bler = self._rate("bit_errors", "bits"), self._rate("block_errors", "blocks")
        peak = self._sum("bits_per_re") / self.frames
        share = self._share_without("wasted") if self._sum("repeated") else _complement(bler)
        intervals = {
            "ber": ber,
            "bler": bler,
            "throughput": self._throughput(),
            "goodput": tuple(peak * value for value in share),
            "nmse_db": self._decibels("channel_error", "channel_energy"),
            "papr_db": self._decibels("papr", "frames"),
        }
        row: dict[str, Any] = {"frames": self.frames}
        for name, values in intervals.items():
            row |= dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
        measured, predicted = self._sum("raw_bit_errors"), self._sum("predicted_errors")
        return row | {
            "raw_ber": measured / self._sum("raw_bits"),
            "predicted_ber": predicted / self._sum("raw_bits"),
            "llr_calibration": measured / predicted if measured and predicted else None,
            "bit_errors": int(self._sum("bit_errors")),
            "block_errors": int(self._sum("block_errors")),
            "stopped_by": self.stopped_by or "unfinished",
            "error_frames": self.error_frames,
            "few_error_frames": 0 < self.error_frames < FEW_FRAMES,
            **dict(
                zip((f"throughput_share{end}" for end in ("", "_low", "_high")), share, strict=True)
            ),
        }

    def _count(self, batch: Mapping[str, Any]) -> None:
        fields = [batch[name] for name in FIELDS]
        slots = np.asarray(batch.get("slots", batch["blocks"]))  # without HARQ, one for each block
        repeated = slots - batch["blocks"]
        derived = slots, repeated, repeated + batch["block_errors"], np.ones(len(slots))
        table = np.array([*fields, *derived], dtype=float)
        table = table[:, : self.stop["frames"] - self.frames]
        self._products += table @ table.T
        self._worst = np.maximum(self._worst, table.max(axis=1))
        self.batches += 1
        self.stopped_by = self._rule_met()

    def _rule_met(self) -> str | None:
        stop = self.stop
        if self.frames >= stop["frames"]:
            return "frames"
        if self.frames < stop["min_frames"]:
            return None
        for errors in ("bit_errors", "block_errors"):
            if stop[errors] and self._sum(errors) >= stop[errors]:
                return errors
        if stop.get("error_frames") and self.error_frames >= stop["error_frames"]:
            return "error_frames"
        if stop["relative_width"]:
            counts = ("block_errors", "blocks") if self.coded else ("bit_errors", "bits")
            rate, low, high = self._rate(*counts)
            if high - low <= stop["relative_width"] * rate:
                return "relative_width"
        if stop["throughput_width"]:
            _, low, high = self._throughput()
            if high - low <= stop["throughput_width"]:
                return "throughput_width"
        return None

    def _sum(self, name: str, times: str = "frames") -> float:
        return float(self._products[_INDEX[name], _INDEX[times]])

    def _rate(self, errors: str, trials: str) -> Interval:
        """An error rate, with the interval of Korn and Graubard for clustered samples."""
        frames = self.frames
        size = self._sum(trials) / frames
        total, squares = self._sum(errors) / size, self._sum(errors, errors) / size**2
        low, high = _clustered(total, squares, frames, size)
        # A few deep fades hold most errors, and a short run has often missed its share of them.
        # As Fay and Feuer do for rates, the upper limit counts one more frame: here one that
        # lies twice as far above the mean as the worst so far.
        worst = min(2 * float(self._worst[_INDEX[errors]]) / size - total / frames, 1.0)
        cautious = _clustered(total + worst, squares + worst**2, frames + 1, size)[1]
        # No spread between frames is wider than that of frames lost whole.
        widest = _clopper_pearson(total / frames, frames)[1]
        return total / frames, low, min(max(high, cautious), widest)

    def _throughput(self) -> tuple[float, ...]:
        """The right bits in a resource element of all slots, the retransmissions' included."""
        right = _complement(self._rate("bit_errors", "bits"))
        first = self._share_without("repeated") if self._sum("repeated") else (1, 1, 1)
        peak = self._sum("bits_per_re") / self.frames
        return tuple(peak * a * b for a, b in zip(first, right, strict=True))

    def _share_without(self, kind: str) -> Interval:
        """The share of the slots sent that are not of this kind."""
        frames, slots = self.frames, self._sum("slots")
        # A ratio of two sums, whose spread is that of kind - rate · slots between frames.
        rate, size = self._sum(kind) / slots, slots / frames
        spread = (
            self._sum(kind, kind)
            - 2 * rate * self._sum(kind, "slots")
            + rate**2 * self._sum("slots", "slots")
        )
        # Blocks that all took equally long show no spread, but the next might not: each is at most
        # one trial.
        squares, blocks = spread / size**2 + frames * rate**2, self._sum("blocks") / frames
        return _complement((rate, *_clustered(frames * rate, squares, frames, blocks)))

    def _decibels(self, above: str, below: str) -> tuple[float | None, ...]:
        """A ratio of two sums in dB, with the delta method's interval on its logarithm."""
        top, bottom, frames = self._sum(above), self._sum(below), self.frames
        if not (bottom > 0 and top >= 0):  # The receiver gives no estimate of the channel.
            return None, None, None
        if top == 0:
            return -math.inf, -math.inf, -math.inf
        level = 10 * math.log10(top / bottom)
        if frames == 1:
            return level, -math.inf, math.inf
        spread = (
            self._sum(above, above) / top**2
            - 2 * self._sum(above, below) / (top * bottom)
            + self._sum(below, below) / bottom**2
        )
        error = math.sqrt(max(spread, 0) * frames / (frames - 1))
        margin = 10 / math.log(10) * float(special.stdtrit(frames - 1, 1 - _TAIL)) * error
        return level, level - margin, level + margin


def _complement(interval: Interval) -> Interval:
    value, low, high = interval
    return 1 - value, 1 - high, 1 - low


def _clustered(total: float, squares: float, frames: int, size: float) -> tuple[float, float]:
    """Limits of a mean of per-frame rates, from their sum and the sum of their squares."""
    rate = total / frames
    trials = float(frames)  # With no error seen, nothing says that frames are not lost whole.
    if frames > 1 and 0 < rate < 1:
        # As many independent trials as would give the variance that the frames show.
        variance = (squares / frames - rate**2) / (frames - 1)
        student = (special.ndtri(_TAIL) / special.stdtrit(frames - 1, _TAIL)) ** 2
        equivalent = rate * (1 - rate) / variance if variance > 0 else math.inf
        trials = max(trials, student * min(equivalent, frames * size))
    return _clopper_pearson(rate, trials)


def _clopper_pearson(rate: float, trials: float) -> tuple[float, float]:
    errors, rest = rate * trials, (1 - rate) * trials
    low = special.betaincinv(errors, rest + 1, _TAIL) if rate > 0 else 0.0
    high = special.betaincinv(errors + 1, rest, 1 - _TAIL) if rate < 1 else 1.0
    return float(low), float(high)
