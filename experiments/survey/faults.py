"""When a row of the survey counts as a fault."""

import math
from typing import Any

EXCESS_DB, GAIN = 5.0, 0.02  # overconfident beyond either
BEHIND, FAR = 0.01, 0.05
ESTIMATORS = "FractionalDDEstimator", "ThresholdEstimator"
EQUALIZERS = "SingleTapEqualizer", "IMFCEqualizer", "CGEqualizer", "FullMMSEEqualizer"
OTHER_COLUMNS = [
    *(f"{name}_excess_db" for name in ESTIMATORS + EQUALIZERS),
    *(f"ICIDetector_{what}" for what in ("gain", "lead_true", "lead_ls")),
]


def faults(row: dict[str, Any]) -> dict[str, bool]:
    """What is wrong with `IterativeReceiver` on this link. A result that is NaN has every fault."""
    ours, lead = row["information"], row["information"] - row["information_sionna"]
    return {
        "overconfident": not (
            row["error_over_err_var_db"] <= EXCESS_DB and row["gain_from_scaling"] <= GAIN
        ),
        "behind": lead < -BEHIND or math.isnan(ours),
        "clearly behind": lead < -BEHIND - 2 * row["lead_standard_error"] or math.isnan(ours),
        "behind practical": ours < row.get("information_practical", math.nan) - BEHIND
        or math.isnan(ours),
        "far": not ours >= row["information_true_channel"] - FAR,
    }
