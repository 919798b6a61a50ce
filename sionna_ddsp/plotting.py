"""Pictures of one frame. Each function draws on Matplotlib axes and returns them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch, Rectangle

from sionna_ddsp.backend import ops
from sionna_ddsp.backend.ops import Tensor
from sionna_ddsp.core.grid import DDGrid
from sionna_ddsp.core.paths import Paths

_OVERSAMPLING = 4
_MARGIN = 2.5  # bins around the window
_RANGE_DB = 30


def plot_dd_map(
    grid: DDGrid,
    y: Tensor,
    *,
    true: Paths | None = None,
    estimated: Paths | None = None,
    frame: int = 0,
    stream: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """What an estimator sees: `y` correlated with the pilot, over delay [µs] and Doppler [Hz].

    The map is interpolated between bins, summed over the first receiver's antennas, and shown in
    dB below its peak. A dashed line encloses the grid's window.

    Args:
        grid: The frame, with a superimposed pilot or else with embedded ones.
        y: [batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size].
        true: Paths to mark with circles. Weaker paths get smaller marks.
        estimated: Paths to mark with crosses.
        frame: The index in the batch.
        stream: Whose pilot to look for, counted over all transmitters.
        ax: The axes to draw on. None: those of a new figure.
    """
    pilots = grid.pilot_symbols if grid.pilot else grid.layout.embedded_pilots
    if not pilots.any():
        raise ValueError("The grid has no superimposed pilot to map. Give DDGrid a DDPilot.")
    max_doppler = grid.need_doppler("plot_dd_map")
    received = _frames(grid, y, "y", frame)[0]
    pilot = pilots[_index("stream", stream, len(pilots))]
    delay = _fine(grid.delay_bins) * grid.delay_bin
    doppler = _fine(grid.doppler_bins) * grid.doppler_bin
    c = np.exp(-2j * np.pi * np.outer(doppler, grid.symbol_starts))
    b = np.exp(2j * np.pi * np.outer(grid.frequencies, delay))
    power = np.sum(abs(c @ (received * pilot.conj()) @ b) ** 2, axis=0)
    level = 10 * np.log10(np.maximum(power / (power.max() or 1), 10 ** (-_RANGE_DB / 10)))

    ax = _axes(ax)
    image = ax.pcolormesh(
        delay * 1e6, doppler, level, cmap="Greys", vmin=-_RANGE_DB, vmax=0, rasterized=True
    )
    ax.figure.colorbar(image, ax=ax, label="Power [dB]")
    corner = grid.l_min * grid.delay_bin * 1e6, -max_doppler
    size = grid.max_delay * 1e6 - corner[0], 2 * max_doppler
    ax.add_patch(Rectangle(corner, *size, fill=False, linestyle="--", color="#0077BB"))
    transmitter, antenna = divmod(stream, grid.layout.tx_shape[1])
    for paths, label, style in (
        (true, "True", {"marker": "o", "facecolors": "none", "edgecolors": "#00BB88"}),
        (estimated, "Estimated", {"marker": "x", "color": "#FF5522"}),
    ):
        if paths is not None:
            gain, tau, nu = (ops.to_numpy(part)[frame, 0] for part in paths)
            if tau.ndim == 4:  # each pair of antennas has paths of its own: show the first's
                gain, tau, nu = gain[:1], tau[0, :, antenna], nu[0, :, antenna]
            strength = np.linalg.norm(gain[:, transmitter, antenna].astype(complex), axis=0)
            used = strength > 0
            area = 12 + 110 * strength[used] / strength.max()
            at = tau[transmitter, used] * 1e6, nu[transmitter, used]
            ax.scatter(*at, area, label=label, **style)  # type: ignore[arg-type]
    if true is not None or estimated is not None:
        ax.legend(loc="upper right", fontsize=8, ncols=2)
    ax.set(xlabel="Delay [µs]", ylabel="Doppler [Hz]")
    return ax


def plot_grid(
    grid: DDGrid,
    x: Tensor | None = None,
    *,
    domain: str = "delay-doppler",
    frame: int = 0,
    stream: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The pilot and the data on the grid.

    Args:
        grid: The frame.
        x: What `DDPilotMapper` gives: [batch, num_tx, num_streams_per_tx, num_ofdm_symbols,
            fft_size]. Its power is shown in dB over the mean. None: show what each resource
            element carries, over time and frequency.
        domain: "delay-doppler", where an impulse pilot is one bin, or "time-frequency".
        frame: The index in the batch.
        stream: Counted over all transmitters.
        ax: The axes to draw on. None: those of a new figure.
    """
    if domain not in ("delay-doppler", "time-frequency"):
        raise ValueError(f"domain is {domain!r}, but must be 'delay-doppler' or 'time-frequency'.")
    stream = _index("stream", stream, grid.layout.num_streams)
    labels = {"xlabel": "Subcarrier", "ylabel": "OFDM symbol"}
    look: dict = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    if x is None:
        ax = _axes(ax)
        kind = np.add(grid.layout.is_effective, grid.layout.is_data, dtype=int)[stream]
        plus = " + pilot" if grid.pilot else ""
        colours = {"Null": "white", f"Embedded pilot{plus}": "#332288", f"Data{plus}": "#88CCEE"}
        ax.imshow(kind, ListedColormap(list(colours.values())), vmin=0, vmax=2, **look)
        handles = [Patch(facecolor=c, edgecolor="grey", label=name) for name, c in colours.items()]
        ax.legend(handles=[handles[index] for index in np.unique(kind)], fontsize=8)
    else:
        sent = _frames(grid, x, "x", frame).reshape(-1, grid.num_symbols, grid.fft_size)[stream]
        if domain == "delay-doppler":
            sent = np.fft.fft(np.fft.ifft(sent), axis=0)
            labels = {"xlabel": "Delay bin", "ylabel": "Doppler bin"}
        power = abs(sent) ** 2
        level = 10 * np.log10(np.maximum(power / (power.mean() or 1), 0.1))
        ax = _axes(ax)
        image = ax.imshow(level, "Greys", vmin=-10, vmax=max(level.max(), 10), **look)
        ax.figure.colorbar(image, ax=ax, label="Power over the mean [dB]")
    ax.set(**labels)
    return ax


def plot_constellation(
    symbols: Tensor, *, sent: Tensor | None = None, ax: Axes | None = None
) -> Axes:
    """Symbols in the complex plane, such as `y` before equalizing or `x_hat` after it.

    Args:
        symbols: Complex, of any shape.
        sent: The transmitted symbols or the constellation, whose distinct points are marked.
        ax: The axes to draw on. None: those of a new figure.
    """
    points = ops.to_numpy(symbols).ravel()
    if not np.iscomplexobj(points) or not points.size:
        raise ValueError(f"symbols holds {points.size} of {points.dtype}: pass complex symbols.")
    ax = _axes(ax)
    ax.scatter(points.real, points.imag, 3, "#0077BB", alpha=0.4, linewidths=0, rasterized=True)
    # A few symbols in deep fades land far out, and would shrink the rest to a dot.
    reach = 1.25 * np.quantile(np.maximum(abs(points.real), abs(points.imag)), 0.98)
    if sent is not None:
        ideal = np.unique(ops.to_numpy(sent))
        ax.scatter(ideal.real, ideal.imag, 30, "#CC3311", marker="+")
        reach = max(reach, 1.25 * abs(ideal.real).max())
    limits = (-reach, reach) if reach else (-1, 1)
    ax.set(xlabel="In phase", ylabel="Quadrature", xlim=limits, ylim=limits, aspect="equal")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _frames(grid: DDGrid, tensor: Tensor, name: str, frame: int) -> np.ndarray:
    values = ops.to_numpy(tensor)
    if values.ndim != 5 or values.shape[3:] != (grid.num_symbols, grid.fft_size):
        raise ValueError(
            f"{name} has shape {values.shape}, but needs Sionna's five axes, with the batch first "
            f"and {grid.num_symbols} symbols by {grid.fft_size} subcarriers last."
        )
    return values[_index("frame", frame, len(values))].astype(complex)


def _index(name: str, index: int, count: int) -> int:
    if not 0 <= index < count:
        raise ValueError(f"{name} is {index}, but there are {count}. Give 0 to {count - 1}.")
    return index


def _fine(bins: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.arange(bins[0] - _MARGIN, bins[-1] + _MARGIN + 1e-9, 1 / _OVERSAMPLING)
