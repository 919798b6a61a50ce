"""Reads a table of numbers as spreadsheets and MATLAB save it, and guesses nothing."""

import csv
import functools
import io
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from sionna_ddsp._text import decode_text

DELIMITERS = ",;\t| "
MAX_TITLE_LINES = 200
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5", b"MATLAB 7")
_BLANKS = r"[\s\u200b\ufeff]"
_COMMENT = re.compile(r"%|#(?![A-Z0-9/#]+[!?]?[,;\t])")  # but #REF! is a spreadsheet's error
# 1,234 and 1.234 may each be a fraction or a thousand.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"([+-]?\d+)(?:[.,]0(?:0|0{3,})?)?")  # but 1.000 may be a thousand
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")


class Table:
    """The known columns of a delimited text file. Errors name the file and the line.

    Args:
        file: The file's path.
        known: Names of the columns to look for. Letter case, spaces and brackets do not matter.
        max_bytes: The size above which the file is refused.
    """

    def __init__(self, file: str, known: Sequence[str], max_bytes: int) -> None:
        self._file = file
        with open(file, "rb") as stream:
            data = stream.read(max_bytes + 1)
        if len(data) > max_bytes:
            raise ValueError(f"{file} exceeds the limit of {max_bytes // 10**6} MB. Split it.")
        if data.startswith(_BINARY_SIGNATURES):
            raise ValueError(f"{file} is a workbook or a binary file. Save it as CSV.")
        lines = io.StringIO(decode_text(data).rstrip("\x1a\0"), newline=None).readlines()
        self._header_line, self._delimiter, self._names = self._find_header(lines, known)
        self._lines, self._rows = self._split(lines[self._header_line :], len(self._names))
        self._cells: dict[str, list[str]] = {}
        self.include(known)

    def get_unread_columns(self) -> list[tuple[str, str, np.ndarray]]:
        """For each column that is not read: its name, that name normalized, and its cells."""
        read = {_plain(name) for name in self._cells}
        return [
            (
                name.strip(),
                _plain(name),
                np.array([row[index].strip() for row in self._rows], object),
            )
            for index, name in enumerate(self._names)
            if _plain(name) not in read
        ]

    def include(self, known: Sequence[str]) -> None:
        """Read these columns too, where the file has them."""
        spellings = {_plain(name): name for name in known}
        for index, cell in enumerate(self._names):
            if name := spellings.get(_plain(cell)):
                if name in self:
                    raise self.header_error(f"the column {name} appears twice. Remove one")
                self._cells[name] = [row[index].strip() for row in self._rows]

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def header_error(self, cause: str) -> ValueError:
        """An error that points at the header."""
        return ValueError(f"{self._file}, line {self._header_line}: {cause}.")

    def require(self, valid: np.ndarray, name: str, cause: str) -> None:
        """Raise an error for the first row that is not `valid`, quoting its cell of a column."""
        if not valid.all():
            raise self._cell_error(int(valid.argmin()), name, cause)

    def numbers(self, name: str) -> np.ndarray:
        """A column of finite numbers."""
        cells = self._cells[name]
        try:
            if self._decimal_marks != {"."}:
                raise ValueError
            values = np.array(cells, float)
        except ValueError:
            values = np.array([self._number(row, name) for row in range(len(cells))])
        self.require(np.isfinite(values), name, "is not finite. Mend or remove the row")
        return values

    def groups(self, name: str, notes: list[str]) -> np.ndarray:
        """A column of labels as 0, 1, 2, …: numbers in rising order, text as it first appears.

        Labels are equal only if they are spelt alike, but for whole numbers such as 9 and 9.0.
        Unicode's two ways to write ü are one spelling. Labels that a reader might take for equal,
        as 1.1 and 1.10, are named in `notes`.
        """
        cells = [unicodedata.normalize("NFC", cell) for cell in self._cells[name]]
        first: dict[str, int] = {}  # the first row of each label
        for row, cell in enumerate(cells):
            first.setdefault(cell, row)
        for cell, row in first.items():
            if cell.casefold() in ("", "nan", "na", "n/a", "null") or cell.startswith("#"):
                raise self._cell_error(row, name, f"names no {name}. Fill it in on every row")
        whole = [_WHOLE.fullmatch(cell) for cell in first]
        numbered = all(whole)
        spelling = {c: m[1] if m and numbered else c for c, m in zip(first, whole, strict=True)}
        labels = list(dict.fromkeys(spelling.values()))
        meaning: dict[str, object]
        try:
            numbers = {spelling[cell]: self._number(row, name) for cell, row in first.items()}
            if numbered:  # time stamps may have more digits than a float holds
                numbers = {label: int(label) for label in labels}
            labels.sort(key=numbers.__getitem__)
            meaning = {label: label if "_" in label else numbers[label] for label in labels}
        except ValueError:
            meaning = {label: _looks(label) for label in labels}
        seen: dict[object, str] = {}
        for label in labels:
            if (twin := seen.setdefault(meaning[label], label)) != label:
                notes.append(
                    f"{name} {twin!r} and {name} {label!r} are kept apart. If they are one, spell "
                    "them alike."
                )
                break
        if _looks(cells[-1]) in ("total", "sum", "mean", "average"):
            notes.append(f"{name} {cells[-1]!r} is read as a path. If it is a summary, remove it.")
        place = {label: index for index, label in enumerate(labels)}
        return np.array([place[spelling[cell]] for cell in cells])

    def _cell_error(self, row: int, name: str, cause: str) -> ValueError:
        cell = self._cells[name][row][:40]
        return ValueError(f"{self._file}, line {self._lines[row]}: {name} {cell!r} {cause}.")

    def _find_header(self, lines: list[str], known: Sequence[str]) -> tuple[int, str, list[str]]:
        """The line that names the most known columns, its delimiter, and its columns' names."""
        spellings = {_plain(name) for name in known}
        best, most = None, 0
        for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
            for delimiter in DELIMITERS:
                text = line[:100_000].lstrip("#% ").rstrip("\n")
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
                count = len(spellings & {_plain(cell) for cell in cells})
                # On a tie the later line wins, as a comment above may list the columns too.
                if count > most or (best and count == most and number > best[0]):
                    best, most = (number, delimiter, cells), count
        if best is None:
            raise ValueError(
                f"{self._file}, line 1: found no header. Add a row that names the columns, from: "
                f"{', '.join(known)}."
            )
        return best

    def _split(self, lines: list[str], width: int) -> tuple[list[int], list[list[str]]]:
        """The rows that hold something, with their line numbers."""
        kept = ("\n" if _COMMENT.match(line) else line for line in lines)
        reader = csv.reader(kept, delimiter=self._delimiter, skipinitialspace=True)
        numbers, rows = [], []
        try:
            for row in reader:
                if not "".join(row).strip():
                    continue
                if "".join(row[width:]).strip():
                    raise csv.Error(
                        f"{len(row)} cells stand under {width} names. With decimal commas, "
                        "separate the cells by semicolons"
                    )
                numbers.append(self._header_line + reader.line_num)
                rows.append(row + [""] * (width - len(row)))
        except csv.Error as error:
            line = self._header_line + reader.line_num
            raise ValueError(f"{self._file}, line {line}: {error}.") from None
        if not rows:
            raise self.header_error("no rows follow the header. Add one for each path")
        return numbers, rows

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks that the file shows beyond doubt, or that its delimiter implies."""
        marks = {"."} if self._delimiter == "," else set()
        for mark in ".,":
            cells = (cell for column in self._cells.values() for cell in column if mark in cell)
            if any(_decimal_mark(cell) == mark for cell in cells):
                marks.add(mark)
        if "," in marks and self._delimiter == ",":  # quoted decimal commas
            cells = (cell for column in self._cells.values() for cell in column)
            return marks if any(_decimal_mark(cell) == "." for cell in cells) else {","}
        return marks or (set() if self._delimiter == ";" else {"."})

    def _number(self, row: int, name: str) -> float:
        text = self._cells[name][row]
        if not text.isascii():
            text = re.sub(_BLANKS, " ", text).replace("−", "-").replace("–", "-").strip()
        text = text.removeprefix("'")
        if not text:
            raise self._cell_error(row, name, "is empty. Fill it in, or remove the row")
        if _AMBIGUOUS.fullmatch(text):
            if self._decimal_marks != {text[-4]}:
                whole = text[:-4] + text[-3:]
                cause = f"is ambiguous. Write {whole}, or {text}0 if it is a fraction"
                raise self._cell_error(row, name, cause)
        elif grouped := _GROUPED.fullmatch(text):
            text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        try:
            return float(text.replace(",", "."))
        except ValueError:
            raise self._cell_error(row, name, "is not a number. Give it without a unit") from None


def _decimal_mark(cell: str) -> str:
    """The decimal mark of a number, or "" if it has none or leaves it in doubt."""
    if _AMBIGUOUS.fullmatch(cell):
        return ""
    if grouped := _GROUPED.fullmatch(cell):
        return (grouped[3] or "")[:1]
    return "," if "," in cell else "." if "." in cell else ""


def _plain(name: str) -> str:
    folded = unicodedata.normalize("NFKC", name).casefold().replace("μ", "u").replace("°", "deg")
    return re.sub(r"[\W_]", "", folded)


def _looks(label: str) -> str:
    """A label without what a reader overlooks: case, width, invisible marks and kinds of space."""
    folded = unicodedata.normalize("NFKC", re.sub(r"\x1b\[[0-9;]*m", "", label)).casefold()
    return "".join(c for c in " ".join(folded.split()) if c.isprintable())
