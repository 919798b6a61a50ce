"""One frame of a scenario, from the transmitter to the equalizer, in four pictures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sionna_ddsp as ddsp
from sionna_ddsp.link import comparison
from sionna_ddsp.study import figures, plan, startup
from sionna_ddsp.study.labels import describe
from sionna_ddsp.study.rows import BEST, CHOSEN
from sionna_ddsp.study.scenario import Scenario


def save(scenario: Scenario, file: Path) -> None:
    """Draw the scenario's only point into a file of any format that Matplotlib knows."""
    for key in [*plan.swept(scenario), *["receivers"] * (len(scenario.receivers) > 1)]:
        raise ValueError(f"One frame is drawn, so give one value of {key}.")
    (point,) = plan.points(scenario)
    for key in (key for key in CHOSEN if BEST in getattr(scenario, key)):
        raise ValueError(f"One frame cannot show which {key} is best. Give a value.")
    receiver = point.choice.receiver
    if receiver.pilots != "superimposed" and not point.settings.dmrs_symbols:
        raise ValueError(
            f"{receiver.name} has no superimposed pilot to draw. Choose a receiver that has one, "
            "such as fractional+imfc or iterative."
        )
    figures.check_image_suffix(file)
    startup.load_framework()
    figure = Figure((10.5, 8), layout="constrained")
    draw(figure, point, plan.batch_seed(scenario.seed, 0))
    figures.write_file(figure, file, dpi=110)


def draw(figure: Figure, point: plan.Point, seed: int) -> None:
    """Send one frame, and draw what becomes of its first stream."""
    from sionna_ddsp import plotting
    from sionna_ddsp.backend import ops

    frame = comparison.draw_frame(point.settings, point.snr_db, seed)
    grid, (paths, x_hat, equalized_by) = frame.grid, _receive(point, frame)
    sent, seen, before, after = figure.subplots(2, 2).flat
    if grid.pilot:
        plotting.plot_grid(grid, frame.x, ax=sent).set_title("Sent: the pilot on top of the data")
    else:
        plotting.plot_grid(grid, ax=sent).set_title("Sent: DMRS between the data")
    plotting.plot_dd_map(grid, frame.y, true=frame.paths, estimated=paths, ax=seen)
    seen.set_title("Received: the pilot's echoes")
    received = ops.to_numpy(frame.y)[0, 0, 0][:, grid.layout.effective]
    plotting.plot_constellation(received, ax=before).set_title("Before equalizing")
    symbols, estimate = ops.to_numpy(frame.symbols)[0, 0, 0], ops.to_numpy(x_hat)[0, 0, 0]
    error = 10 * np.log10(np.median(abs(estimate - symbols) ** 2))
    plotting.plot_constellation(estimate, sent=symbols, ax=after)
    after.set_title(f"After {equalized_by}: median error {error:.1f} dB")
    shown = (describe(key, v) for key, v in point.columns.items() if v is not None)
    figure.suptitle(", ".join(shown), fontsize=10, parse_math=False, wrap=True)


def _receive(point: plan.Point, frame: Any) -> tuple[Any, Any, str]:
    """The estimated paths if the receiver finds any, the equalized symbols, and who made them."""
    from sionna_ddsp.backend import compat
    from sionna_ddsp.link.model import Link

    settings, receiver = point.settings, point.choice.receiver
    link, equalized = Link(settings, point.choice), []
    demap = link.demapper

    def tap(x_hat: Any, no_eff: Any) -> Any:
        equalized.append(x_hat)
        return demap(x_hat, no_eff)

    link.demapper = tap
    no = frame.no * 10 ** (settings.no_error_db / 10)
    estimators = {"tm": ddsp.ThresholdEstimator, "fractional": ddsp.FractionalDDEstimator}
    estimator = estimators.get(receiver.name.partition("+")[0])
    with compat.no_grad():
        h_hat = link.receive(frame.y, frame.no, frame.h_freq)[1]
        paths = estimator and estimator(frame.grid, as_published=settings.as_published).paths(
            frame.y, no
        )
        if equalized:
            return paths, equalized[-1], "equalizing"
        # A detector goes straight to LLRs, so show what its channel estimate is worth.
        return paths, ddsp.CGEqualizer(frame.grid)(frame.y, h_hat, 0.0, no)[0], "linear MMSE"
