"""The search for the SNR at which one receiver on one link reaches a target BLER."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from sionna_ddsp.study.store import Batch
from sionna_ddsp.study.tally import InOrder
from sionna_ddsp.study.waterfall import Counts, Waterfall

LOWEST_DB, HIGHEST_DB = -60.0, 60.0
_STRIDE_DB = 4.0  # The farthest step beyond the SNRs tried so far.
# Less than 2.5%, since a search tends to end when its curve happens to look steep.
_TAIL = 0.02
_FLOOR_DOUBT = 0.002  # The chance of a crossing that is left when an error floor is reported.
# Frames, in units of 1/target, which is one expected block error.
_FEWEST, _MOST = 10, 1000


class Search(InOrder):
    """Chooses the SNR of each batch, and says when the required SNR is known well enough.

    Batches come in rounds, whose SNRs follow from the rounds before. The result therefore does not
    depend on the number of workers. Nor do the SNRs depend on `stop`, so a stricter rule goes on
    from the stored batches. No batch index is used twice, which makes all frames independent.
    Each batch holds its `snr_db`.

    Args:
        stop: The fields of `stopping.Stop`. `frames` may be None.
        target: The BLER.
        start: The first SNR [dB].
        on_count: Called with the index and content of each batch that counts.
    """

    def __init__(
        self,
        stop: Mapping[str, Any],
        target: float,
        start: float,
        on_count: Callable[[int, Batch], None] | None = None,
    ) -> None:
        super().__init__()
        self.stop, self.target, self._on_count = stop, target, on_count
        self.most_frames: int = stop["frames"] or max(round(_MOST / target), stop["min_frames"])
        self.frames = 0
        self._top, self._bottom = max(HIGHEST_DB, start), min(LOWEST_DB, start)
        self._curve = Waterfall(target, start)
        self._counts: dict[float, tuple[float, float]] = {}
        self._fresh: dict[float, tuple[float, float]] = {}
        self._probes, self._round_end = (start, start), 1
        self._interval = (-math.inf, math.nan, math.inf)

    @property
    def frames_left(self) -> int:
        """A generous forecast: an interval shrinks with the root of the frames."""
        low, _, high = self._interval
        width = high - low if math.isfinite(high) else math.inf
        forecast = 2 * max(self.frames, 1) * max(width / self.stop["snr_width"], 1) ** 2
        return 0 if self.stopped_by else math.ceil(min(forecast, self.most_frames)) - self.frames

    @property
    def sure_frames(self) -> int:
        """The frames that it runs before an interval can end it."""
        fewest = max(self.stop["min_frames"], math.ceil(_FEWEST / self.target))
        return min(fewest, self.most_frames)

    def wants(self, index: int, batch_size: int, ahead: bool) -> bool:
        """Whether batch `index` belongs to the current round. No search can run ahead of that."""
        return index < self._round_end and index * batch_size < self.most_frames

    def snr_db(self, index: int) -> float:
        """The SNR for a batch of the current round."""
        return self._probes[index % 2]

    def estimate(self) -> tuple[float | None, float | None, float | None]:
        """The required SNR and its 95% limits [dB]. What the frames do not establish is None."""
        low, middle, high = self._interval
        if self.stopped_by == "error_floor":
            return None, None, None
        # Beyond the SNRs that were tried, a limit would come from the prior alone.
        has_low = min(self._counts, default=math.inf) - _STRIDE_DB <= low <= self._top
        has_high = self._bottom <= high <= max(self._counts, default=-math.inf) + _STRIDE_DB
        return (
            middle if has_low and has_high else None,
            low if has_low else None,
            high if has_high else None,
        )

    def _count(self, batch: Batch) -> None:
        room = self.most_frames - self.frames
        batch = {key: item[:room] if np.ndim(item) else item for key, item in batch.items()}
        # A frame is one trial, however many streams it has: their blocks fail together.
        shares = np.divide(batch["block_errors"], batch["blocks"])
        for counts in (self._counts, self._fresh):
            frames, lost = counts.get(batch["snr_db"], (0, 0))
            counts[batch["snr_db"]] = frames + len(shares), lost + float(shares.sum())
        if self._on_count:
            self._on_count(self.batches, batch)
        self.batches += 1
        self.frames += len(shares)
        if self.batches == self._round_end or self.frames == self.most_frames:
            self._fit(self._fresh)
            self._fresh = {}
            self.stopped_by = self._rule_met()
            self._probes = self._next_probes()
            # Rounds grow by an eighth: that keeps workers busy, and overshoots little.
            self._round_end += max(1, self.batches // 8)

    def _fit(self, counts: Counts) -> None:
        self._curve.add(counts)
        low, middle, high = map(self._curve.quantile, (_TAIL, 0.5, 1 - _TAIL))
        near = min(middle - low, high - middle)
        if math.isfinite(middle) and abs(middle - self._curve.centre) > 2 * near:
            self._curve = Waterfall(self.target, middle)
            self._curve.add(self._counts)
            low, middle, high = map(self._curve.quantile, (_TAIL, 0.5, 1 - _TAIL))
        self._interval = low, middle, high

    def _rule_met(self) -> str | None:
        low, _, high = self._interval
        enough = self.frames >= max(self.stop["min_frames"], _FEWEST / self.target)
        if enough and high - low <= self.stop["snr_width"]:
            return "snr_width"
        if self._top in self._counts and self._curve.chance_below(self._top) < _FLOOR_DOUBT:
            return "error_floor"
        return "frames" if self.frames >= self.most_frames else None

    def _next_probes(self) -> tuple[float, float]:
        """One SNR on either side of the crossing, just outside what is known of it."""
        lowest, highest = min(self._counts), max(self._counts)
        low, middle, high = map(self._curve.quantile, (0.16, 0.5, 0.84))
        frames, lost = self._counts[highest]
        # Some receivers get worse at high SNR, so climb only from where the target is missed.
        missed = lost > 0 and special.betainc(lost, frames - lost + 1, self.target) < 0.05
        ceiling = highest + _STRIDE_DB * bool(missed or self._curve.chance_below(highest) < 0.1)
        if math.isfinite(high):
            ceiling = max(ceiling, min(high + (high - low), highest + _STRIDE_DB))
        wanted, step = (middle, middle), 1.0
        if math.isfinite(middle):
            # Far enough apart to show the slope, and near enough to see errors on both sides.
            reach = min(high - low, 0.6 / self._curve.slope, _STRIDE_DB)
            wanted = (middle, middle) if self.batches < 4 else (middle - reach, middle + reach)
            # Few distinct SNRs make a readable BLER curve.
            step = 2.0 ** math.floor(math.log2(min(max(reach, 1 / 64), 1)))
        limits = max(lowest - _STRIDE_DB, self._bottom), min(ceiling, self._top)
        first, second = np.clip(np.round(np.divide(wanted, step)) * step, *limits) + 0.0
        return float(first), float(second)
