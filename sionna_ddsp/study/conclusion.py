"""What a study shows, as one sentence for each link."""

import math
from typing import Any

from sionna_ddsp.study import paired
from sionna_ddsp.study.labels import describe
from sionna_ddsp.study.rows import (
    BEST,
    SCHEME,
    Study,
    asked,
    compute_peak_rate,
    group_rows,
    other_columns,
)

Row = dict[str, Any]

_MAX_LINKS = 4
_MAX_COMPARED = {"receiver": 3, SCHEME: 6}
_TARGET_BLER = 0.1
_SIGNIFICANCE_LEVEL = 0.05


def sentences(results: Study) -> list[str]:
    """The leading scheme against the others, and the leading receiver against the next two.

    A study of many links gets none: it needs its figure.
    """
    rows, link_columns = (
        results.required_snr or results.rows,
        other_columns(results.swept, "snr_db"),
    )
    if SCHEME in link_columns:
        link_columns.remove(SCHEME)
        named_rows = _name_schemes(results, rows, link_columns)
        found = _compare_on_links(results, named_rows, SCHEME, link_columns)
        link_columns.insert(0, SCHEME)
    else:
        found = []
        if results.required_snr and len(results.scenario["receivers"]) == len(link_columns) == 1:
            column = link_columns.pop()  # The values of the only sweep take the receivers' role.
            rows = [
                row | {"receiver": f"{row['receiver']} with {describe(column, asked(row, column))}"}
                for row in rows
            ]
    named_rows = [row | {"name": f"{row['receiver']} (told {row['told']})"} for row in rows]
    return found + _compare_on_links(results, _omit_bounds(named_rows), "receiver", link_columns)


def _omit_bounds(rows: list[Row]) -> list[Row]:
    """A receiver that knows the true channel is no competitor."""
    return [row for row in rows if "channel" not in row["told"].split(", ")]


def _name_schemes(results: Study, rows: list[Row], link_columns: list[str]) -> list[Row]:
    """The rows with a "name", which states the payload where the schemes of a link differ in it."""
    columns = [*link_columns, SCHEME, "receiver"]
    curves = group_rows(results.rows, columns)
    rates = {key: f"{compute_peak_rate(curve[0]):.3g}" for key, curve in curves.items()}
    named_rows = []
    for key, curve in group_rows(_omit_bounds(rows) or rows, columns).items():
        link_rates = {rate for other, rate in rates.items() if other[:-2] == key[:-2]}
        for row in curve:
            is_stated = len(link_rates) > 1 and not _adapts_mcs(row)
            payload = f"payload {rates[key]} bit/RE, " if is_stated else ""
            name = f"{row[SCHEME]} with {row['receiver']} ({payload}told {row['told']})"
            named_rows.append(row | {"name": name})
    return named_rows


def _compare_on_links(
    results: Study, rows: list[Row], compared_column: str, link_columns: list[str]
) -> list[str]:
    links = group_rows(rows, link_columns + ["target_bler"] * bool(results.required_snr))
    found = []
    for values, link_rows in links.items() if len(links) <= _MAX_LINKS else ():
        if len({row[compared_column] for row in link_rows}) < 2:
            continue
        if results.required_snr:
            text = _compare_searches(link_rows, compared_column)
        else:
            text = _compare_curves(results, link_rows, compared_column)
        link = ", ".join(map(describe, link_columns, values))
        found += [f"{link}: {text}" if link else text] if text else []
    return found


def _rank_rows(rows: list[Row], compared_column: str, metric: str) -> list[Row]:
    """The best row for each value of `compared_column`, best first."""
    ordered = sorted(rows, key=lambda row: row[metric], reverse=metric == "goodput")
    best_rows = [group[0] for group in group_rows(ordered, [compared_column]).values()]
    return best_rows[: _MAX_COMPARED[compared_column]]


def subtract_estimates(row: Row, reference: Row, metric: str) -> tuple[float, float, float]:
    """`metric` of `row` less that of `reference`, and its 95% limits.

    The limits treat the two as independent. Shared frames make them conservative.
    """
    (value, low, high), (base, base_low, base_high) = (
        [item[metric + suffix] for suffix in ("", "_low", "_high")] for item in (row, reference)
    )
    difference = value - base
    lower_margin = math.hypot(value - low, base_high - base)
    upper_margin = math.hypot(high - value, base - base_low)
    return difference, difference - lower_margin, difference + upper_margin


def _compare_searches(rows: list[Row], compared_column: str) -> str | None:
    reached = [row for row in rows if row["snr_db"] is not None]
    if not reached:
        return None
    leader, *others = _rank_rows(reached, compared_column, "snr_db")
    snr_text = _format_estimate(leader, "snr_db", ".1f", " dB", True)
    clauses = [f"{leader['name']} reaches {100 * leader['target_bler']:g}% BLER at {snr_text}"]
    for row in others:
        gap, low, high = subtract_estimates(row, leader, "snr_db")
        caveat = "" if low > 0 else ", which may be chance"
        clauses.append(f"{row['name']} needs {gap:.1f} dB more ({low:.1f} to {high:.1f}){caveat}")
    clauses += [f"{row['name']} never does" for row in rows if row["stopped_by"] == "error_floor"]
    return "; ".join(clauses[: _MAX_COMPARED[compared_column]]) + "."


def _compare_curves(results: Study, rows: list[Row], compared_column: str) -> str | None:
    """At the SNR where the first curve reaches the target BLER, or else at the highest."""
    # With Eb/N0, schemes of different payloads share that level, and not the SNR.
    level, level_name = ("ebno_db", "Eb/N0") if "ebno_db" in rows[0] else ("snr_db", "SNR")
    levels = sorted({row[level] for row in rows})
    level_db, metric, number_format = levels[-1], "ber", ".1e"
    if any(map(_adapts_mcs, rows)):
        level_db, metric, number_format = levels[len(levels) // 2], "goodput", ".2f"
    elif results.coded:
        level_db = min(
            (row[level] for row in rows if row["bler"] <= _TARGET_BLER), default=level_db
        )
        metric, number_format = "bler", ".1%"
    at_level = [row for row in rows if row[level] == level_db]
    leader, *others = _rank_rows(at_level, compared_column, metric)
    if not others:
        return None
    name, unit = ("goodput", " bit/RE") if metric == "goodput" else (metric.upper(), "")
    against = (
        f"{_format_estimate(row, metric, number_format)} for {row['name']}" for row in others
    )
    text = (
        f"At an {level_name} of {level_db:.4g} dB, {leader['name']} has a {name} of "
        f"{_format_estimate(leader, metric, number_format, unit, True)}, "
        f"against {' and '.join(against)}"
    )
    lower, upper = (others[0], leader) if metric == "goodput" else (leader, others[0])
    if lower[f"{metric}_high"] >= upper[f"{metric}_low"]:
        p_value, frame_count = paired.compare_rows(results.folder, leader, others[0], metric)
        if p_value >= _SIGNIFICANCE_LEVEL:
            return text + "; these frames show no clear lead."
        text += f"; a paired test on {frame_count} frames shows a clear lead (p = {p_value:.2g})"
    if metric == "bler" and (gain := _bound_gain(rows, leader, compared_column, level)) > 0:
        return text + f"; it needs at least {gain:.3g} dB less for {_TARGET_BLER:.0%} BLER."
    return text + "."


def _bound_gain(rows: list[Row], leader: Row, compared_column: str, level: str) -> float:
    """From where `leader` is clearly below the target to where the others are clearly above."""
    leader_level, other_levels = math.inf, []
    for curve in group_rows(rows, ["name"]).values():
        if curve[0]["name"] == leader["name"]:
            below = (row[level] for row in curve if row["bler_high"] <= _TARGET_BLER)
            leader_level = min(below, default=math.inf)
        elif curve[0][compared_column] != leader[compared_column]:
            # Past its first chance of meeting the target, a curve that rises again counts no more.
            chances = (row[level] for row in curve if row["bler_low"] <= _TARGET_BLER)
            first_chance = min(chances, default=math.inf)
            above = (row[level] for row in curve if row[level] < first_chance)
            other_levels.append(max(above, default=-math.inf))
    return min(other_levels) - leader_level


def _adapts_mcs(row: Row) -> bool:
    return "mcs" in row and asked(row, "mcs") == BEST


def _format_estimate(
    row: Row, metric: str, number_format: str, unit: str = "", is_named: bool = False
) -> str:
    value, low, high = (format(row[metric + end], number_format) for end in ("", "_low", "_high"))
    return f"{value}{unit} ({'95% interval ' * is_named}{low} to {high})"
