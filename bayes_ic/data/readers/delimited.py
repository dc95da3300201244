"""Reading delimited text as people save it. What cannot be told from the file is asked for."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import limits
from bayes_ic.data.readers import commas
from bayes_ic.data.readers.commas import Notation
from bayes_ic.data.readers.header import column_names, find_header
from bayes_ic.data.readers.text import decode
from bayes_ic.data.readers.tidy import whole_if_possible
from bayes_ic.errors import DataError, DataWarning, warn

_SEPARATORS = (";", "\t", "|", ",", " ")
#: Missing in every column. The other spellings in ``columns.MISSING`` are so only among numbers.
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", ".", "NULL", "#N/A"]
#: The separator and the header are looked for in so many lines.
_HEAD = 200
#: pandas 3.0 may get a number's last digit wrong unless asked not to. 3.1 deprecates asking.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith("3.0.") else {}


@dataclass(frozen=True)
class Dialect:
    """What the user has said about the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    #: The line that holds the names, counted from 1.
    header: int | None = None

    def __post_init__(self) -> None:
        for name in ("sep", "decimal", "thousands"):
            mark = getattr(self, name)
            if mark is not None and not (isinstance(mark, str) and len(mark) == 1):
                raise DataError(f"{name} must be a single character, not {mark!r}.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise DataError(f"decimal and thousands must differ, but both are {self.decimal!r}.")

    @property
    def notation(self) -> Notation | None:
        if self.decimal is None and self.thousands is None:
            return None
        return Notation(self.decimal or ("," if self.thousands == "." else "."), self.thousands)


@dataclass(frozen=True)
class _Rows:
    """For each row under the header: the line on which it starts, and its number of cells."""

    line: Array
    width: Array
    blank: Array


def read_delimited(path: Path, dialect: Dialect, as_text: Sequence[str]) -> pd.DataFrame:
    """Return the cells under their names as written, indexed by line or by R's row names."""
    lines = _lines(path, dialect.encoding)
    sep = dialect.sep or _separator(lines[:_HEAD])
    written, skipped = _header(lines[:_HEAD], sep, dialect.header)
    body, names = lines[skipped:], column_names(written)
    rows = _measure(body, sep, skipped + 1)
    if not len(rows.line):
        return pd.DataFrame(columns=written, index=pd.RangeIndex(0, name="line"))

    has_row_names = _has_row_names(body, sep, rows, len(names))
    if has_row_names:
        names = ["row", *names]
    verbatim = [at for at, name in enumerate(names) if name in as_text]
    cells = _cells(body, sep, rows, names, dialect.notation, verbatim)
    if has_row_names:
        return cells.iloc[:, 1:].set_axis(written, axis=1).set_axis(_row_names(cells, body))
    return cells.set_axis(written, axis=1)


def _lines(path: Path, encoding: str | None) -> list[str]:
    raw = path.read_bytes()
    text = decode(raw, encoding).removeprefix("\ufeff").removesuffix("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise DataError("The file is empty.")
    # Almost any bytes can be read as UTF-16, but they then make no lines.
    if "\0" in text or (b"\0" in raw and "\n" not in text):
        raise DataError(
            "The file is not text: it has null bytes. Does its name have the right ending?"
        )
    limits.check_rows(text.count("\n") - 1)
    lines = text.split("\n")
    return lines if lines[-1] else lines[:-1]


def _split(lines: Iterable[str], sep: str) -> Any:
    """A ``csv`` reader. With a space as the separator, any run of spaces and tabs is one."""
    if sep == " ":
        lines = (line.replace("\t", " ") for line in lines)
    padless = (line.strip(" ") + "\n" for line in lines)
    return csv.reader(padless, delimiter=sep, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """The one that gives most lines as many cells. Commas may be decimal, so they lose ties."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        return declared[1]
    if re.fullmatch(r'("[^",;|\t]*" )+"[^",;|\t]*"', lines[0]):  # as from R's write.table
        return " "
    best, most = ",", 0.0
    for sep in _SEPARATORS:
        widths = Counter(len(row) for row in _split(lines, sep) if len(row) > 1)
        score = max(widths.values(), default=0) * (0.5 if sep == " " else 1)
        if score > most:
            best, most = sep, score
    filled = sum(line.strip() != "" for line in lines)
    return best if most > filled / 4 else ","


def _header(lines: list[str], sep: str, given: int | None) -> tuple[list[str], int]:
    """The names, and the line on which they end."""
    reader = _split(lines, sep)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    at = find_header(rows) if given is None else sum(end < given for end in ends)
    if at >= len(rows) or not rows[at]:
        raise DataError(f"There are no names on line {given}; header must be within {_HEAD} lines.")
    return rows[at], ends[at]


def _measure(body: list[str], sep: str, first_line: int) -> _Rows:
    """Count each row's cells. pandas would pad a short row, and the gap pass for an open end."""
    if sep != " " and not any('"' in line for line in body):  # quicker, where a line is a row
        padding = f"{sep} \t"
        return _Rows(
            line=np.arange(first_line, first_line + len(body)),
            width=np.array([line.count(sep) + 1 for line in body]),
            blank=np.array([not line.strip(padding) for line in body], dtype=bool),
        )
    starts, widths, blanks, done = [], [], [], 0
    reader = _split(body, sep)
    for row in reader:
        if reader.line_num > done + 1:
            _warn_of_swallowed_rows(row, sep, first_line + done)
        starts.append(first_line + done)
        widths.append(len(row))
        blanks.append(not any(map(str.strip, row)))
        done = reader.line_num
    return _Rows(np.array(starts), np.array(widths), np.array(blanks, dtype=bool))


def _warn_of_swallowed_rows(row: list[str], sep: str, line: int) -> None:
    """Two stray quotes, such as ditto marks, make one cell of the rows between them."""
    if len(row) > 1 and any(
        cell.count(sep) == cell.count("\n") * (len(row) - 1) for cell in row if "\n" in cell
    ):
        warn(
            f"A quote on line {line} makes one cell of several lines that look like rows. "
            "If they are rows, remove the quote.",
            DataWarning,
        )


def _has_row_names(body: list[str], sep: str, rows: _Rows, names: int) -> bool:
    """Whether each row starts with a label of its own and has no name for it, as R writes them."""
    widths = rows.width[~rows.blank]
    if not len(widths) or (widths != names + 1).any():
        return False
    ends = [(row[0], row[-1]) for row in _split(body, sep) if any(map(str.strip, row))]
    labels, last_cells = zip(*ends, strict=True)
    if len(set(labels)) < len(labels) or not any(map(str.strip, last_cells)):
        return False
    # Under a single name, two unquoted cells are more likely a number with a decimal comma.
    return names > 1 or body[0].startswith('"')


def _row_names(cells: pd.DataFrame, body: list[str]) -> pd.Index:
    if not body[0].startswith('"'):
        warn(
            "Every row has one cell more than there are names, so its first cell is taken for a "
            "row name, as R writes them. If a name is missing instead, add it to the header.",
            DataWarning,
        )
    return pd.Index(cells.iloc[:, 0], name="row")


def _cells(
    body: list[str],
    sep: str,
    rows: _Rows,
    names: list[str],
    notation: Notation | None,
    verbatim: list[int],
) -> pd.DataFrame:
    """Parse the rows that are not blank. The columns at ``verbatim`` stay as they are written."""
    content = "\n".join([*body, ""]).encode()
    places = range(max(len(names), rows.width.max()))
    interpreted = [at for at in range(len(names)) if at not in verbatim]
    _refuse_ragged(rows, rows.width < len(names), len(names))

    def parse(decimal: str) -> pd.DataFrame:
        try:
            found = pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if sep == " " else sep,
                names=places,
                index_col=False,
                dtype=dict.fromkeys(verbatim, "str"),
                keep_default_na=False,
                na_values={at: _MISSING if at in interpreted else [""] for at in places},
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal=decimal,
                low_memory=False,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            raise DataError(
                f"The file cannot be split into cells. Is a quote left open? ({error})"
            ) from error
        _refuse_ragged(rows, found.iloc[:, len(names) :].notna().any(axis=1), len(names))
        found = found.iloc[:, : len(names)].set_axis(names, axis=1)
        return found.set_axis(pd.Index(rows.line, name="line"))[~rows.blank]

    cells = parse("." if notation is None else notation.decimal)
    if notation is None:
        notation = commas.find_notation(cells.iloc[:, at] for at in interpreted)
        if notation.decimal != ".":
            cells = parse(notation.decimal)
    for at in interpreted:
        values = commas.plain_numbers(_without_padded_missing(cells.iloc[:, at]), notation)
        values = commas.plain_intervals(values, notation)
        cells.isetitem(at, whole_if_possible(values) if rows.blank.any() else values)
    return cells


def _refuse_ragged(rows: _Rows, bad: Array, names: int) -> None:
    ragged = np.asarray(bad) & ~rows.blank
    if ragged.any():
        at = ragged.argmax()
        raise DataError(
            f"Line {rows.line[at]} has {rows.width[at]} cells, but there are {names} names. "
            "Complete or remove it; a cell that holds the separator needs quotes."
        )


def _without_padded_missing(values: pd.Series) -> pd.Series:
    return values.mask(values.str.strip().isin(_MISSING)) if values.dtype == "str" else values
