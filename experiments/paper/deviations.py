"""Our curves beside the paper's points, and the verdict on each."""

import csv
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
CHANNELS = {"integer": "paper-integer", "fractional": "paper"}
PILOTS = {"superimposed": "tm+single-tap", "embedded": "ep+single-tap"}
POINT = ("receiver", "channel", "modulation", "speed_kmh", "snr_db", "pdr_db")


def published(figure: str) -> list[dict]:
    """The paper's points of one kind of figure, with the columns of results.csv."""
    with (HERE / ("papr.csv" if figure == "papr" else "throughput.csv")).open() as stream:
        rows = list(csv.DictReader(stream))
    if figure == "papr":
        return [
            {"receiver": PILOTS[row["pilot"]]} | {k: float(row[k]) for k in ("pdr_db", "papr_db")}
            for row in rows
        ]
    return [
        {
            "receiver": row["receiver"],
            "channel": CHANNELS[row["channel"]],
            "modulation": f"{2 ** int(row['bits_per_symbol'])}qam",
        }
        | {key: float(row[key]) for key in (*POINT[3:], "throughput")}
        for row in rows
        if row["figure"] == figure
    ]


def matching(points: list[dict], row: dict) -> list[dict]:
    """The points that agree with `row` in every column of POINT that both have."""
    return [p for p in points if all(p[k] == row[k] for k in POINT if k in p and k in row)]


def judge(metric: str, rows: list[dict], points: list[dict]) -> dict:
    """Compare the rows of one curve with the paper's points.

    The verdict is "pass" within the tolerance, "fail" if even the nearest end of our 95% interval
    lies outside it, and "undecided" in between, where more frames are needed.
    """
    pairs = [(row, point) for row in rows for point in matching(points, row)]
    mean, low, high = (
        np.array([row[metric + end] - point[metric] for row, point in pairs])
        for end in ("", "_low", "_high")
    )
    receiver, s = rows[0]["receiver"], np.log2(int(rows[0]["modulation"].removesuffix("qam"))) / 2
    if metric == "papr_db":
        tolerance, passed, possible = "within 0.2 dB", *_within(mean, low, high, -0.2, 0.2)
    elif receiver.startswith("fractional"):
        tolerance = f"at most {0.02 * s:g} below beyond our interval"
        passed = possible = high.min() >= -0.02 * s
    elif receiver.startswith("ep"):
        tolerance = f"from {-0.02 * s:g} to +{0.07 * s:g}"
        passed, possible = _within(mean, low, high, -0.02 * s, 0.07 * s)
    else:
        tolerance = f"RMS at most {0.03 * s:g}"
        passed, possible = _rms(mean) <= 0.03 * s, _rms(np.clip(0, low, high)) <= 0.03 * s
    return {
        "points": len(pairs),
        "rms": _rms(mean),
        "largest": float(mean[abs(mean).argmax()]),
        "lowest": float(mean.min()),
        "highest": float(mean.max()),
        "tolerance": tolerance,
        "verdict": "pass" if passed else "undecided" if possible else "fail",
    }


def _within(mean, low, high, least: float, most: float) -> tuple[bool, bool]:
    return mean.min() >= least and mean.max() <= most, high.min() >= least and low.max() <= most


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
