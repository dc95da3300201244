"""Turning dates and durations into time since an origin."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, marks
from bayes_ic.errors import DataError, listed

#: Days in each unit. A year is the Julian year, and a month a twelfth of it.
UNITS = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}" + _TIME, re.IGNORECASE)
_YEAR_LAST = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})([ t]\d{1,2}:\d\d.*)?"
_NAMED_MONTH = r"(?:\d{1,2}[- ]?[a-z]{3,9}[- ,]*|[a-z]{3,9} \d{1,2},? )\d{4}" + _TIME


def parse_dates(values: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Return a column as timestamps. Day and month are never told apart by guessing."""
    if columns.is_date(values):
        return pd.to_datetime(values.astype(object) if values.dtype != "M8" else values, utc=True)
    if values.dtype.kind == "f":
        unknown = marks.is_unknown(values.to_numpy(dtype=float, na_value=np.nan))
        remedy = "Fill them in, or remove those rows."
        columns.refuse(values.index, unknown, f"{values.name!r} has coded missing values", remedy)
    words = columns.text(values).str.replace("[ \t\xa0]+", " ", regex=True)
    words = words.mask(words.isin(["inf", "∞", "nat"]))
    # SAS joins the time on with a colon, and R may end with the name of the zone.
    words = words.str.replace(r"^(\d\d[a-z]{3}\d{4}):", r"\1 ", regex=True)
    words = words.str.removesuffix(" utc")
    parts = words.str.extract(f"^{_YEAR_LAST}$")
    if parts[0].notna().any():
        day, month = (0, 1) if _day_comes_first(values, parts, dayfirst) else (1, 0)
        iso = parts[2] + "-" + parts[month] + "-" + parts[day] + parts[3].fillna("")
        # ISO 8601 refuses a 13th month, where the lenient parser would swap it with the day.
        words = words.mask(parts[0].notna(), iso)
    year_first = words.str.fullmatch(_YEAR_FIRST.pattern, case=False)
    dashed = words.where(year_first).str.upper()
    dashed = dashed.str.replace(r"^(\d{4})[/.](\d{1,2})[/.]", r"\1-\2-", regex=True)
    dates = pd.to_datetime(dashed, format="ISO8601", errors="coerce", utc=True)
    named = words.str.fullmatch(_NAMED_MONTH, case=False)
    if named.any():
        spelled = pd.to_datetime(words.where(named), format="mixed", errors="coerce", utc=True)
        dates = spelled.where(named, dates)
    remedy = "Write dates like 2024-03-31, with four digits for the year."
    bad = (dates.isna() & words.notna()).to_numpy()
    columns.refuse_values(values, bad, "has entries that are not dates", remedy)
    return dates


def _day_comes_first(values: pd.Series, parts: pd.DataFrame, dayfirst: bool | None) -> bool:
    if dayfirst is not None:
        return dayfirst
    first, second = ((parts[place].astype(float) > 12).any() for place in (0, 1))
    if first == second:
        problem = "has dates whose day and month cannot be told apart"
        remedy = "Add dayfirst=True or dayfirst=False."
        columns.refuse_values(values, parts[0].notna().to_numpy(), problem, remedy)
    return bool(first)


@dataclass(frozen=True)
class Clock:
    """How a column becomes a time: as it stands, or counted in ``unit`` from ``origin``."""

    origin: Any = None
    unit: str | None = None
    dayfirst: bool | None = None
    #: 1 if the origin's own date counts as a whole day, as in CDISC's AVAL.
    first_day: int | None = None
    #: For times that are numbers, what is subtracted from them.
    zero: Array | None = None

    def __post_init__(self) -> None:
        if (self.origin is not None or self.unit is not None) and self.unit not in UNITS:
            raise DataError(f"unit must be one of {listed(UNITS)}, not {self.unit!r}.")
        if self.dayfirst is not None and (self.origin is None or type(self.dayfirst) is not bool):
            raise DataError("dayfirst is True or False, and goes with origin= and unit=.")
        if self.first_day is not None and (self.unit is None or self.first_day not in (0, 1)):
            raise DataError("first_day is 0 or 1, and goes with origin= and unit=.")

    @property
    def start(self) -> float:
        """The time that the origin's own date is given."""
        return (self.first_day or 0) / UNITS[self.unit or "days"]

    @cached_property
    def starts(self) -> Any:
        if isinstance(self.origin, pd.Series):
            return parse_dates(self.origin, self.dayfirst)
        return parse_dates(pd.Series([self.origin], name="origin"), self.dayfirst).iloc[0]

    @property
    def origin_in_words(self) -> str:
        return f"The origin {getattr(self.origin, 'name', 'origin')!r}"

    def unplaced(self, count: int) -> Array:
        """Whether each of the rows lacks the date of its origin."""
        return np.zeros(count, bool) | (self.origin is not None and np.array(pd.isna(self.starts)))

    def entries(self, values: pd.Series) -> Array:
        """As ``times``, but whoever enters on the origin's date is at risk from time 0."""
        found = self.times(values)
        return np.where(found == self.start, 0.0, found)

    def times(self, values: pd.Series) -> Array:
        if self.unit is None:
            found = columns.numbers(values)
            return found if self.zero is None else found - self.zero
        if values.dtype.kind == "m" and self.origin is None:
            elapsed = values
        elif self.origin is None:
            raise DataError(
                f"unit= converts durations, or dates with an origin=; {values.name!r} "
                "holds no durations. Add origin=, or leave unit= out."
            )
        else:
            elapsed = parse_dates(values, self.dayfirst) - self.starts
        seconds = elapsed.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
        days = seconds / 86_400
        return np.where(days >= 0, days + (self.first_day or 0), days) / UNITS[self.unit]
