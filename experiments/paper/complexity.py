"""The paper's table of complexities, as measured CPU times of its three equalizers."""

import time

import numpy as np

import sionna_ddsp as ddsp

EQUALIZERS = {"SingleTapEqualizer": "MN", "IMFCEqualizer": "TPMN", "FullMMSEEqualizer": "NM^3"}
SUBCARRIERS, SYMBOLS = (128, 256, 512), (32, 64, 128)
# Enough frames to hide the cost of a call; a dense one needs no more than one.
BATCH = 16


def measure(repeats: int) -> list[dict]:
    """For each equalizer: the time for a frame of each size, and its growth with M and with N."""
    sizes = [(m, SYMBOLS[0]) for m in SUBCARRIERS] + [(SUBCARRIERS[0], n) for n in SYMBOLS[1:]]
    times = {size: _seconds(*size, repeats) for size in sizes}
    rows = []
    for name, order in EQUALIZERS.items():
        row = {"equalizer": name, "paper": order}
        row |= {f"ms_{m}x{n}": 1e3 * times[m, n][name] for m, n in sizes}
        row["exponent_m"] = _exponent({m: times[m, SYMBOLS[0]][name] for m in SUBCARRIERS})
        row["exponent_n"] = _exponent({n: times[SUBCARRIERS[0], n][name] for n in SYMBOLS})
        rows.append(row)
    return rows


def _exponent(times: dict[int, float]) -> float:
    return float(np.polyfit(np.log(list(times)), np.log(list(times.values())), 1)[0])


def _seconds(m: int, n: int, repeats: int) -> dict[str, float]:
    from sionna.phy.mapping import QAMSource
    from sionna.phy.ofdm import ResourceGrid

    from sionna_ddsp.backend import ops

    rg = ResourceGrid(n, m, 30e3, cyclic_prefix_length=19 * m // 128)
    grid = ddsp.DDGrid(rg, pilot=ddsp.DDPilot(pdr_db=30), max_doppler=5.5e3)
    model = ddsp.PaperChannel(1000 / 3.6, 5.9e9)
    x = ddsp.DDPilotMapper(grid)(QAMSource(2)([BATCH, 1, 1, m * n]))
    # The time does not depend on the values, so any frame and any four paths will do.
    paths, seconds = model.draw_paths(BATCH), {}
    for name in EQUALIZERS:
        equalizer, laps = getattr(ddsp, name)(grid, as_published=True), []
        count = 1 if name == "FullMMSEEqualizer" else BATCH
        frames = x[:count], ddsp.Paths(*(part[:count] for part in paths))
        # The first call compiles. Other programs can only add time, so the least counts.
        while len(laps) <= repeats or sum(laps[1:]) < 0.05 * repeats:
            start = time.process_time()
            ops.to_numpy(equalizer(*frames, 0.0, 0.03)[0])
            laps.append(time.process_time() - start)
        seconds[name] = min(laps[1:]) / count
    return seconds
