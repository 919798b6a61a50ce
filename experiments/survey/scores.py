"""One row of the survey: a link, and how the receivers did on it."""

import warnings
from dataclasses import asdict
from typing import Any

import numpy as np

import sionna_ddsp as ddsp
from experiments.survey import measures
from experiments.survey.faults import EQUALIZERS, ESTIMATORS
from experiments.survey.links import Frames
from experiments.survey.measures import at_best_scale, information
from sionna_ddsp.backend import ops

DENSE = 160  # the most subcarriers × streams for the dense equalizer


def receiver(frames: Frames) -> dict[str, Any]:
    """`IterativeReceiver` with its defaults, beside the true channel and the two rivals."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the report says the same
        width = frames.link.bits_per_symbol
        layer = ddsp.IterativeReceiver(frames.told, width, None, True, return_report=True)
        llr, h_hat, err_var, report = layer(frames.y, frames.hint)
    ours = information(llr, frames.bits)
    true, sionna = measures.with_true_channel(frames), measures.with_sionna(frames)
    practical = measures.with_practical(frames)
    drawn = asdict(frames.link) | asdict(frames.conditions)
    return drawn | {
        "frames": len(ours),
        "information": ours.mean(),
        "information_true_channel": true.mean(),
        "information_sionna": np.nan if sionna is None else sionna.mean(),
        "lead_standard_error": np.nan if sionna is None else _standard_error(ours - sionna),
        "information_practical": np.nan if practical is None else practical.mean(),
        "gain_from_scaling": at_best_scale(llr, frames.bits).mean() - ours.mean(),
        "error_over_err_var_db": measures.excess_db(frames, h_hat, err_var),
        "trusted_share": ops.to_numpy(report.trusted).mean(),
    }


def other_layers(frames: Frames) -> dict[str, float]:
    """The variances of the estimators, and of the equalizers and detector on the true channel."""
    grid, bits, row = frames.grid, frames.bits, {}
    y, h, no = (ops.convert(v, "single") for v in (frames.y, frames.h, frames.no))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of pilots that alias, which `receiver` has seen
        for name in ESTIMATORS:
            row[f"{name}_excess_db"] = measures.excess_db(frames, *getattr(ddsp, name)(grid)(y, no))
    for name in EQUALIZERS:
        if name != "FullMMSEEqualizer" or grid.fft_size * grid.layout.num_streams <= DENSE:
            x_hat, no_eff = map(ops.to_numpy, getattr(ddsp, name)(grid)(y, h, 0.0, no))
            ratio = np.mean(abs(x_hat - frames.symbols) ** 2 / no_eff)
            row[f"{name}_excess_db"] = 10 * np.log10(ratio)

    detector = ddsp.ICIDetector(grid, frames.link.bits_per_symbol)
    llr = detector(y, h, 0.0, no)
    row["ICIDetector_gain"] = (at_best_scale(llr, bits) - information(llr, bits)).mean()
    if frames.ls_estimator is not None:  # Sionna's detector knows no superimposed pilot
        linear, leads = measures.linear_detector(frames), []
        for estimate in ((h, 0 * no), frames.ls_estimator(y, no)):
            ours, theirs = (information(d(y, *estimate, no), bits) for d in (detector, linear))
            leads.append(np.mean(ours - theirs))
        row["ICIDetector_lead_true"], row["ICIDetector_lead_ls"] = leads
    return row


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))
