"""Reading delimited text as people save it. What cannot be told from the file is asked for."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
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


def read_delimited(raw: bytes, dialect: Dialect) -> pd.DataFrame:
    """Return the cells under their raw names, indexed by line."""
    raw = _as_utf8(raw, dialect.encoding)
    if not raw.strip():
        raise DataError("The file is empty.")
    lines = raw.count(b"\n") + (not raw.endswith(b"\n"))
    limits.check_rows(lines - 1)
    head = [line + "\n" for line in raw[: 1 << 20].decode(errors="ignore").split("\n")[:HEAD]]
    sep = dialect.sep or _separator(head)
    reader = _split(head, sep)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    at = find_header(rows) if dialect.header is None else sum(end < dialect.header for end in ends)
    if at >= len(rows):
        raise DataError(f"The file has no line {dialect.header} among its first {HEAD}.")
    names, skipped = list(rows[at]), ends[at]
    body = memoryview(raw)[len("".join(head[:skipped]).encode()) :]

    def parse(dialect: Dialect) -> pd.DataFrame:
        decimal = dialect.decimal or ("," if dialect.thousands == "." else ".")
        widest = max(map(len, rows[at:]))
        try:
            found = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if sep == " " else sep,
                names=range(widest),
                index_col=False,
                keep_default_na=False,
                na_values=_MISSING,
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal=decimal,
                thousands=dialect.thousands,
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            _refuse_ragged(bytes(body).decode(), sep, skipped + 1, len(names))
            raise DataError(
                f"The file cannot be split into cells. Is a quote left open? ({error})"
            ) from error
        # pandas pads a short line with missing values, which would pass for open ends.
        short = found[len(names) - 1].isna().any() and (
            b'"' in raw
            or raw.count(sep.encode(), len(raw) - len(body)) != len(found) * (len(names) - 1)
        )
        if short or found.iloc[:, len(names) :].notna().any(axis=None):
            _refuse_ragged(bytes(body).decode(), sep, skipped + 1, len(names))
        index = pd.RangeIndex(skipped + 1, skipped + 1 + len(found), name="line")
        return found.iloc[:, : len(names)].set_axis(names, axis=1).set_axis(index)

    frame = parse(dialect)
    if (settled := _number_format(frame, dialect, sep)) != dialect:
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


def _number_format(frame: pd.DataFrame, dialect: Dialect, sep: str) -> Dialect:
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
