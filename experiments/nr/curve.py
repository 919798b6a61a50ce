"""A curve whose points are run when they are asked for. All of them see the same fades."""

import math
import warnings

from sionna_ddsp import study

STEP_DB = 0.25


class Curve:
    """The rows of a scenario with one link and one receiver, by SNR. It is a study in `folder`."""

    def __init__(self, file, folder, workers, **keys):
        self._file, self._folder, self._workers, self._keys = file, folder, workers, keys
        self.rows = {}

    def __call__(self, snr_db):
        if snr_db not in self.rows:
            scenario = study.Scenario.from_file(self._file, snr=[*self.rows, snr_db], **self._keys)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*was run with more frames or points")
                results = study.run(scenario, self._folder, workers=self._workers, progress=False)
            self.rows[snr_db] = min(results.rows, key=lambda row: abs(row["snr_db"] - snr_db))
        return self.rows[snr_db]


def lowest(passes, guess, stride=STEP_DB, reach=30):
    """The multiple of STEP_DB that `passes`, when the one below does not; NaN if out of reach."""
    low = high = STEP_DB * round(guess / STEP_DB)
    while not passes(high) and high < guess + reach:
        low, high, stride = high, high + stride, 2 * stride
    while passes(low) and low > guess - reach:
        low, high, stride = low - stride, low, 2 * stride
    if passes(low) or not passes(high):
        return math.nan
    while high - low > STEP_DB:
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
