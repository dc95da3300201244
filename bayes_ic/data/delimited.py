"""Reading delimited text as people save it. What cannot be told from the file is asked for."""

import codecs
import contextlib
import csv
import io
import mmap
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ic.data import columns, limits
from bayes_ic.errors import DataError

_SEPARATORS = (";", "\t", "|", ",", " ")
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", ".", "NULL", "#N/A"]
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+(?:{1}\d+)?"
HEAD = 200


@dataclass(frozen=True)
class Dialect:
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    #: The line that holds the names, counted from 1.
    header: int | None = None


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The first of the fullest rows that hold no number. Rows above it are titles."""
    scores = []
    for row in rows[:50]:
        cells = ["" if cell is None else str(cell).strip() for cell in row]
        filled, numeric = (
            sum(map(bool, cells)),
            sum(bool(_NUMBER.fullmatch(cell)) for cell in cells),
        )
        unnamed_index = filled > 1 and not cells[0]
        scores.append(
            (filled + unnamed_index) * (numeric == 0) + filled * (2 * numeric < filled) / 1e3
        )
    if not any(scores):
        raise DataError("The file has no row of column names. Add one, or give its line as header.")
    return scores.index(max(scores))


def _as_utf8(raw: bytes, encoding: str | None) -> bytes:
    if encoding is None:
        if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding = "utf-32"
        elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding = "utf-16"
        elif raw[:200].count(0) > len(raw[:200]) // 3:
            encoding = "utf-16-le" if raw[0] else "utf-16-be"
    if encoding is not None or not raw.isascii():
        for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
            try:
                raw = raw.decode(attempt).encode()
                break
            except (UnicodeError, LookupError):
                continue
        else:
            raise DataError(
                f"The file is not text in {encoding or 'UTF-8 or Windows-1252'}. Name its encoding."
            )
    if b"\0" in raw:
        raise DataError(
            "The file is not text: it has null bytes. Does its name have the right ending?"
        )
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _split(lines: Any, sep: str) -> Any:
    return csv.reader((line.strip(" ") for line in lines), delimiter=sep, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """The one that gives most lines as many cells. Commas may be decimal, so they lose ties."""
    if found := re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n")):
        return found[1]
    best, most = ",", 0.0
    for sep in _SEPARATORS:
        counts = Counter(len(row) for row in _split(lines, sep) if len(row) > 1)
        if (score := max(counts.values(), default=0) * (0.5 if sep == " " else 1)) > most:
            best, most = sep, score
    return best if most > len([line for line in lines if line.strip()]) / 4 else ","


def _refuse_ragged(text: str, sep: str, first_line: int, width: int) -> None:
    reader = _split(io.StringIO(text), sep)
    for row in reader:
        if (len(row) < width and any(map(str.strip, row))) or any(map(str.strip, row[width:])):
            raise DataError(
                f"Line {first_line + reader.line_num - 1} has {len(row)} cells, "
                f"but there are {width} "
                "names. Complete or remove it; a cell that holds the separator needs quotes."
            )


class _Source:
    """A file's text as UTF-8. A large, plain file is left to pandas, which reads it in parallel."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self._encoding = path, encoding
        with path.open("rb") as file:
            start = file.read(1 << 18).replace(b"\r\n", b"\n")
            self.direct = (
                encoding is None
                and bool(file.read(1))
                and start.isascii()
                and b"\r" not in start[:-1]
            )
            if self.direct:
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
                    lines = start.count(b"\n") * len(whole) / len(start)
                    self.direct = (
                        whole.find(b"\0") < 0
                        and start.count(b"\n") > HEAD
                        and lines < limits.MAX_ROWS / 2
                    )
        start = start if self.direct else self.content[: 1 << 20]
        if not start.strip():
            raise DataError("The file is empty.")
        self.head = [line + "\n" for line in start.decode(errors="ignore").split("\n")[:HEAD]]

    @cached_property
    def content(self) -> bytes:
        raw = _as_utf8(self.path.read_bytes(), self._encoding)
        limits.check_rows(raw.count(b"\n") - 1)
        return raw

    def after(self, lines: int) -> bytes:
        return self.content[len("".join(self.head[:lines]).encode()) :]

    def cells(self, skipped: int, **options: Any) -> pd.DataFrame:
        """Parse what follows the first lines."""
        if self.direct and not any(line.count('"') % 2 for line in self.head[:skipped]):
            with (
                warnings.catch_warnings(),
                contextlib.suppress(UnicodeError, pd.errors.DtypeWarning),
            ):
                # Read in pieces, a column of numbers and text would come out half converted.
                warnings.simplefilter("error", pd.errors.DtypeWarning)
                return pd.read_csv(str(self.path), skiprows=skipped, compression=None, **options)
        return pd.read_csv(io.BytesIO(self.after(skipped)), low_memory=False, **options)


def read_delimited(path: Path, dialect: Dialect) -> pd.DataFrame:
    """Return the cells under their raw names, indexed by line."""
    source = _Source(path, dialect.encoding)
    sep = dialect.sep or _separator(source.head)
    reader = _split(source.head, sep)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    at = find_header(rows) if dialect.header is None else sum(end < dialect.header for end in ends)
    if at >= len(rows):
        raise DataError(f"The file has no line {dialect.header} among its first {HEAD}.")
    names, skipped = list(rows[at]), ends[at]

    def refuse_ragged() -> None:
        _refuse_ragged(source.after(skipped).decode(), sep, skipped + 1, len(names))

    def parse(dialect: Dialect) -> pd.DataFrame:
        try:
            found = source.cells(
                skipped,
                sep=r"\s+" if sep == " " else sep,
                names=range(max(map(len, rows[at:]))),
                index_col=False,
                keep_default_na=False,
                na_values=_MISSING,
                skip_blank_lines=False,
                skipinitialspace=any(f"{sep} " in line for line in source.head),
                decimal=dialect.decimal or ("," if dialect.thousands == "." else "."),
                thousands=dialect.thousands,
            )
        except pd.errors.ParserError as error:
            refuse_ragged()
            raise DataError(
                f"The file cannot be split into cells. Is a quote left open? ({error})"
            ) from error
        if found.iloc[:, len(names) :].notna().any(axis=None):
            refuse_ragged()
        if found[len(names) - 1].isna().any():
            # pandas pads a short line with missing values, which would pass for open ends.
            body = source.after(skipped)
            if b'"' in body or body.count(sep.encode()) != len(found) * (len(names) - 1):
                refuse_ragged()
        index = pd.RangeIndex(skipped + 1, skipped + 1 + len(found), name="line")
        return found.iloc[:, : len(names)].set_axis(names, axis=1).set_axis(index)

    frame = parse(dialect)
    if (settled := _number_format(frame, dialect)) != dialect:
        frame = parse(settled)
    if settled.decimal == ",":
        _convert_commas(frame)
    return frame


def _numeric_text(frame: pd.DataFrame) -> dict[int, pd.Series]:
    """The text columns whose entries all look like numbers in some convention."""
    found = {}
    for at, (_, values) in enumerate(frame.items()):
        if columns.is_number(values):
            continue
        if all(
            _NUMBER.fullmatch(word) or word == "∞"
            for word in columns.text(values.iloc[:50]).dropna()
        ):
            words = columns.text(values).dropna()
            if (words.str.fullmatch(_NUMBER.pattern, case=False) | (words == "∞")).all():
                found[at] = words
    return found


def _number_format(frame: pd.DataFrame, dialect: Dialect) -> Dialect:
    """Decide what commas inside numbers mean, from the file as a whole."""
    if dialect.decimal is not None or dialect.thousands is not None:
        return dialect
    commas = [
        own for words in _numeric_text(frame).values() if len(own := words[words.str.contains(",")])
    ]
    if not commas:
        return dialect
    words = pd.concat(commas)
    grouped = words.str.fullmatch(_GROUPED.format(",", r"\."))
    if not grouped.all():
        return replace(
            dialect,
            decimal=",",
            thousands="." if words.str.contains(".", regex=False).any() else None,
        )
    if words.str.contains(r"\.|,.*,").any():
        return replace(dialect, thousands=",")
    remedy = "Say which it is, with decimal=',' or thousands=','."
    columns.refuse_values(
        commas[0], commas[0].notna(), "has commas that may be decimal or mark thousands", remedy
    )
    return dialect


def _convert_commas(frame: pd.DataFrame) -> None:
    """Finish the columns that pandas left as text, because of padding or a sign like ∞."""
    for at, words in _numeric_text(frame).items():
        remedy = "Use one convention throughout; if the points mark thousands, add thousands='.'."
        pointed = words.str.fullmatch(r"[-+]?\d*\.\d+(e.*)?")
        columns.refuse_values(words, pointed, "has points, in a file with decimal commas", remedy)
        plain = words.where(
            ~words.str.fullmatch(_GROUPED.format(r"\.", ",")), words.str.replace(".", "")
        )
        frame.isetitem(at, plain.str.replace(",", ".").reindex(frame.index))
