"""Reading a study's own file into a DataFrame."""

import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.data import columns
from bayes_ic.data.delimited import Dialect, find_header, read_delimited
from bayes_ic.errors import DataError, listed
from bayes_ic.files import PathLike
from bayes_ic.progress import waiting

_FORMATS = {
    ".xlsx": "Excel",
    ".xlsm": "Excel",
    ".xls": "Excel",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS",
}
_OPTIONS = {
    "text": ("sep", "decimal", "thousands", "encoding", "header"),
    "Excel": ("sheet", "header"),
    "SAS": ("encoding",),
}


@waiting("Reading the file")
def read(
    path: PathLike,
    *,
    sheet: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read a CSV or other delimited file, or an Excel, Parquet, Stata or SAS one.

    Separators, decimal commas, encodings, title rows, blank rows and padded names are worked out
    from the file. Where that would take a guess, the error names the option that settles it.
    ``header`` is the line of the names, counted from 1. For text and Excel files the index holds
    each row's line, so that later errors point into the file.
    """
    path = Path(path)
    kind = _FORMATS.get(path.suffix.lower(), "text")
    given = {
        "sheet": sheet,
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "encoding": encoding,
        "header": header,
    }
    if idle := [
        name
        for name, value in given.items()
        if value is not None and name not in _OPTIONS.get(kind, ())
    ]:
        raise DataError(f"{listed(idle)} does not apply to {kind} files.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        if kind == "text":
            frame = read_delimited(path, Dialect(sep, decimal, thousands, encoding, header))
        else:
            frame = _binary(path, kind, sheet, encoding, header)
    except (DataError, MemoryError, PermissionError):
        raise
    except ImportError as error:
        raise DataError(
            f"Reading {kind} files needs {error.name or error}: install bayes-ic[files]."
        ) from error
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(f"{path.name!r} cannot be read as a {kind} file: {error}") from error
    return _tidied(frame, by_line=kind in ("text", "Excel"))


def _binary(
    path: Path, kind: str, sheet: str | None, encoding: str | None, header: int | None
) -> pd.DataFrame:
    if kind == "Excel":
        return _excel(path, sheet, header)
    if kind == "Parquet":
        frame = pd.read_parquet(path)
        return frame.reset_index(drop=not any(frame.index.names))
    if kind == "Stata":
        return pd.read_stata(path)
    transport = path.suffix.lower() == ".xpt"
    frame = pd.read_sas(
        path,
        format="xport" if transport else "sas7bdat",
        encoding=encoding or ("latin-1" if transport else "infer"),
    )
    # pandas reads a transport file's zero as the least positive number of that format.
    return (
        frame.apply(lambda own: own.mask(own.abs() < 1e-78, 0.0) if own.dtype.kind == "f" else own)
        if transport
        else frame
    )


def _excel(path: Path, sheet: str | None, header: int | None) -> pd.DataFrame:
    with pd.ExcelFile(path) as book:

        def cells(name: str) -> list[Any]:
            if book.engine == "openpyxl":  # pandas would turn #DIV/0! into a missing value
                book.book[name].reset_dimensions()
                return list(book.book[name].iter_rows(values_only=True))
            return list(book.parse(name, header=None, keep_default_na=False).to_numpy())

        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(
                f"There is no sheet {sheet!r}. The sheets are {listed(book.sheet_names)}."
            )
        found = {name: cells(name) for name in ([sheet] if sheet else book.sheet_names)}
    found = {
        name: rows
        for name, rows in found.items()
        if any(c not in (None, "") for row in rows for c in row)
    }
    if len(found) != 1:
        raise DataError(f"The sheets with data are {listed(found) or 'none'}. Choose one as sheet.")
    (rows,) = found.values()
    at = find_header(rows) if header is None else header - 1
    frame = pd.DataFrame(
        rows[at:], dtype=object, index=pd.RangeIndex(at + 1, len(rows) + 1, name="row")
    )
    names = ["" if pd.isna(name) else name for name in frame.iloc[0]]
    return frame.iloc[1:].set_axis(names, axis=1).infer_objects()


def _tidied(frame: pd.DataFrame, by_line: bool) -> pd.DataFrame:
    """Trim names and text, drop blank rows and unnamed blank columns, and type what is left."""
    names = [
        " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())
        for name in frame.columns
    ]
    parts = [_trimmed(values, by_line) for _, values in frame.items()]
    kept = [
        (name or f"column {at + 1}", own)
        for at, (name, own) in enumerate(zip(names, parts, strict=True))
        if name or own.notna().any()
    ]
    blank = np.logical_and.reduce([own.isna().to_numpy() for _, own in kept], initial=by_line)
    if np.any(blank):
        kept = [(name, _narrowed(own[~blank])) for name, own in kept]
    return pd.concat([own.rename(name) for name, own in kept], axis=1) if kept else pd.DataFrame()


def _trimmed(values: pd.Series, retype: bool) -> pd.Series:
    if not (
        values.dtype == object or pd.api.types.is_string_dtype(values.dtype)
    ) or columns.is_date(values):
        return values
    codes, found = pd.factorize(values)
    distinct = pd.Series(
        [
            unicodedata.normalize("NFC", cell).strip() or None if isinstance(cell, str) else cell
            for cell in found
        ],
        dtype=object,
    )
    parsed, bad = columns.parse_numbers(distinct)
    if retype and not bad.any() and not np.isnan(parsed).all():
        return _narrowed(pd.Series(np.append(parsed, np.nan)[codes], index=values.index))
    return pd.Series(
        np.array([*distinct, None], dtype=object)[codes], index=values.index
    ).infer_objects()


def _narrowed(values: pd.Series) -> pd.Series:
    """Whole numbers and flags, once the blanks that made them floats or objects are gone."""
    whole = values.dtype.kind == "f" and np.isfinite(values).all() and (values % 1 == 0).all()
    return values.astype(int) if whole and (values.abs() < 2**53).all() else values.infer_objects()
