"""BLER curves of NR slots as the tables that `sionna.sys.PHYAbstraction` loads."""

import json
import math
import warnings
from typing import Any

from sionna_ddsp.settings import slot
from sionna_ddsp.study.rows import Study, asked, check_constant, other_columns

_PUSCH = 0  # Sionna's category
_BLOCK_SIZES = (24, 8448)  # the range over which Sionna interpolates
_EDGE_DB = 0.1  # and its step in SNR
# These may vary within a file, since they choose the table, the MCS or the size of a code block.
_AXES = ("mcs_table", "mcs", "resource_blocks")


def tables(results: Study, where: dict[str, Any]) -> str:
    """See `Results.write_bler_tables`."""
    rows = results.select(**where)
    _check(results, rows)
    curves: dict[tuple[int, int], dict[int, dict[float, float]]] = {}
    for row in sorted(rows, key=lambda row: (row["resource_blocks"], row["snr_db"])):
        size, count = _code_blocks(row)
        # Sionna takes the code blocks of a transport block to fail independently.
        bler = 1 - (1 - row["bler"]) ** (1 / count)
        sizes = curves.setdefault((row.get("mcs_table", 1), row["mcs"]), {})
        sizes.setdefault(size, {})[row["snr_db"]] = bler
    index: dict[int, Any] = {}
    for (table, mcs), sizes in sorted(curves.items()):
        if all(bler == 1 for curve in sizes.values() for bler in curve.values()):
            warnings.warn(
                f"MCS {mcs} lost every block, so it has no table, and Sionna loses them too.",
                stacklevel=3,
            )
        else:
            index.setdefault(table, {"MCS": {}})["MCS"][mcs] = _table(sizes)
    if not index:
        raise ValueError("Every block was lost, so there is no table. Run higher SNRs.")
    comment = f"{rows[0]['receiver']} on {rows[0]['channel']}, against the mean SNR of a layer"
    return json.dumps({"_comment": comment, "category": {_PUSCH: {"index": index}}}, indent=1)


def _check(results: Study, rows: list[dict[str, Any]]) -> None:
    if "mcs" not in rows[0]:
        raise ValueError("Sionna's tables are those of NR's MCS. Run a study with --frame nr.")
    if results.required_snr or any(asked(row, "mcs") != row["mcs"] for row in rows):
        raise ValueError(
            "A table needs a curve for each MCS, which neither target_bler nor mcs = best gives. "
            "Sweep both, as in --mcs 0:28:1 --snr -10:25:1."
        )
    if "transport_block_size" not in rows[0]:
        raise ValueError(f"{results.folder} lacks its block sizes. Run its scenario again there.")
    if any(row["harq"] > 1 for row in rows):
        raise ValueError("The tables hold the BLER of first transmissions. Run with harq = 1.")
    if "ebno_db" in rows[0] and "resource_blocks" in results.swept:
        raise ValueError("All block sizes of a table need the same SNRs. Give snr, and not ebno.")
    if any(row["stopped_by"] == "unfinished" for row in rows):
        raise ValueError(f"{results.folder} is unfinished. Run it to its end first.")
    free = [name for name in other_columns(results.swept, "snr_db") if name not in _AXES]
    check_constant(rows, ["receiver", *free])


def _table(sizes: dict[int, dict[float, float]]) -> dict[str, Any]:
    levels = sorted(set.intersection(*map(set, sizes.values())))
    # Sionna holds a curve's ends. Below the SNRs that were run, that would promise too much.
    curves = {size: [1.0, *(curve[x] for x in levels)] for size, curve in sizes.items()}
    # It needs two sizes or more, so the nearest one that was run stands for those beyond.
    ends = dict(zip(_BLOCK_SIZES, (curves[min(curves)], curves[max(curves)]), strict=True))
    return {
        "CBS": {size: {"BLER": curve} for size, curve in sorted((ends | curves).items())},
        "SNR_db": [levels[0] - _EDGE_DB, *levels],
    }


def _code_blocks(row: dict[str, Any]) -> tuple[int, int]:
    """The size, with its CRC, and the number of a row's code blocks (TS 38.212, 5.2.2 and 6.2)."""
    size = row["transport_block_size"]
    rate = slot.modulation_and_rate(row["mcs"], row.get("mcs_table", 1))[1]
    short = size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25
    longest, bits = 3840 if short else 8448, size + (24 if size > 3824 else 16)
    count = 1 if bits <= longest else math.ceil(bits / (longest - 24))
    return bits // count + 24 * (count > 1), count
