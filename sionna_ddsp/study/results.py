"""The rows of a study, read from its folder."""

from __future__ import annotations

import csv
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sionna_ddsp.study import abstraction, store, tables
from sionna_ddsp.study.files import write_atomically
from sionna_ddsp.study.ledger import Ledger
from sionna_ddsp.study.rows import (
    asked,
    check_constant,
    interpolate_crossing,
    other_columns,
    select,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results:
    """What a study has measured so far. It may still be running. A notebook shows it as a table.

    Args:
        folder: The study's folder.

    Attributes:
        rows: One dict for each point, with the columns of results.csv.
        required_snr: One dict for each search, with the columns of required_snr.csv. Empty
            without a `target_bler`.
        swept: The columns that the scenario sweeps, outermost first.
        coded: Whether any of its links has a code.
        scenario: The scenario in full, as recorded.
        versions: The packages that computed its first batch.
        computed_by: Every such record among its batches, each with the number of its `batches`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        manifest = store.read_manifest(self.folder)
        self.scenario: dict[str, Any] = manifest["scenario"]
        self.versions: dict[str, str] = manifest["versions"]
        self.swept: list[str] = manifest["swept"]
        self.coded = any(point["coded"] for point in manifest["points"])
        ledger = Ledger(self.folder, manifest)
        self.rows: list[dict[str, Any]] = ledger.rows()
        self.required_snr: list[dict[str, Any]] = ledger.required_snr()
        self.computed_by: list[dict[str, Any]] = ledger.computed_by

    def select(self, **where: Any) -> list[dict[str, Any]]:
        """The rows with the given values, as in `select(receiver="iterative", snr_db=15)`.

        A list of values selects the rows of each.

        Raises:
            ValueError: If there is no such row.
        """
        if not self.rows:
            raise ValueError(f"{self.folder} holds no finished batch yet. Run the study first.")
        return select(self.rows, where)

    def snr_at(self, bler: float = 0.1, **where: Any) -> float | None:
        """The SNR [dB] from which on the BLER of one curve stays at or below `bler`.

        It interpolates log BLER between the two points around the crossing. A point without errors
        counts as half an error. For a study with a `target_bler`, it is what the search found.

        Args:
            bler: The target.
            **where: Columns that single out the curve, such as `receiver="iterative"`.

        Returns:
            None if the measured points do not enclose the crossing, or the search did not find it.
        """
        if not 0 < bler < 1:
            raise ValueError(f"bler is {bler}, but must lie between 0 and 1. Give 10% as 0.1.")
        rows = self.select(**where)
        curve = ["receiver", *other_columns(self.swept, "snr_db")]
        check_constant(rows, curve)
        if self.required_snr:
            # Away from its target, a search has too few frames to interpolate between.
            chosen = {column: asked(rows[0], column) for column in curve} | {"target_bler": bler}
            return select(self.required_snr, chosen)[0]["snr_db"]
        return interpolate_crossing(rows, "bler", bler)

    def to_dataframe(self) -> Any:
        """The `rows` as a `pandas.DataFrame`. It needs pandas."""
        import pandas

        return pandas.DataFrame(self.rows)

    def _repr_html_(self) -> str | None:
        return tables.render_html(tables.tabulate_results(self)) if self.rows else None

    def plot(
        self, metric: str = "ber", x: str | None = None, ax: Axes | None = None, **where: Any
    ) -> Axes:
        """Draw one curve for each receiver and scheme, with its 95% interval.

        Args:
            metric: A measured column, such as "ber", "bler", "throughput" or "nmse_db"; or
                "required_snr", for a study with a `target_bler`.
            x: The column along the horizontal axis. None: the SNR if it is swept, or else the
                innermost swept column that `where` leaves open.
            ax: The axes to draw on. None: those of a new figure.
            **where: One value for each other swept column, or a list for a curve of each.
        """
        from sionna_ddsp.study import figures

        return figures.curves(self, metric, x, ax, where)

    def write_csv(self, file: str | os.PathLike[str]) -> None:
        """Write the rows in the format of results.csv."""
        write_rows(self.select(), Path(file))

    def write_bler_tables(self, file: str | os.PathLike[str], **where: Any) -> None:
        """Write one receiver's BLER curves on NR slots for `sionna.sys.PHYAbstraction`.

        Load the file with `PHYAbstraction(load_bler_tables_from=file)`. The curves hold the
        study's fading, so give that block the link's mean SNR as `sinr_eff`. On Sionna 1.2, also
        give it `transform_precoding=False`.

        Args:
            file: The JSON file.
            **where: One value for the receiver and each swept column, but for the SNR, `mcs`,
                `mcs_table` and `resource_blocks`.
        """
        write_atomically(Path(file), abstraction.tables(self, where).encode())


def write_rows(rows: list[dict[str, Any]], file: Path) -> None:
    """Write a table as CSV."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer.writerow(columns)
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    write_atomically(file, text.getvalue().encode())


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.7g}"
    # Spreadsheets run text that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
