"""``bayes-ic intervals``."""

import math
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from bayes_ic.cli import flags, output, publishing, tables
from bayes_ic.cli.flags import described
from bayes_ic.data.visits import from_visits
from bayes_ic.errors import choose, listed
from bayes_ic.files import csv_text
from bayes_ic.results import display


def _as_csv(data: pd.DataFrame) -> bytes:
    others = data.drop(columns="reason").select_dtypes(exclude="number")
    is_changed = [
        csv_text(own.to_frame()) != own.to_csv(index=False, lineterminator="\n")
        or (own.dtype == "category" and not own.cat.categories.is_monotonic_increasing)
        for _, own in others.items()
    ]
    if any(is_changed):
        output.tell(
            f"Warning: a CSV file changes {listed(others.columns[is_changed])}. It loses the order "
            "of levels, and so the reference; and it puts an apostrophe before text that a "
            "spreadsheet would run. To keep them, write a .parquet file."
        )
    return csv_text(data).encode()


def intervals(
    file: Annotated[Path, typer.Argument(help="A table with a row for each visit.")],
    out: Annotated[Path, described("The .csv or .parquet file to write.")] = Path("intervals.csv"),
    force: publishing.Force = False,
    subjects: Annotated[Path | None, described("A table of all subjects, read like FILE.")] = None,
    id: Annotated[str, described("The column that names subjects.")] = "id",
    time: Annotated[str, described("The column of times or dates.")] = "time",
    result: Annotated[str, described("The column of results.")] = "result",
    positive: Annotated[list[str] | None, described("A code for the event. Repeatable.")] = None,
    negative: Annotated[list[str] | None, described("A code for no event. Repeatable.")] = None,
    unknown: Annotated[list[str] | None, described("A code for neither. Repeatable.")] = None,
    death: Annotated[str | None, described("The column of times or dates of death.")] = None,
    max_gap: Annotated[float, described("Censor an event after a longer gap.")] = math.inf,
    origin: Annotated[str | None, described("The column of starting dates, or one date.")] = None,
    unit: Annotated[str | None, described("hours | days | weeks | months | years")] = None,
    dayfirst: Annotated[bool | None, described("Whether 03/04/2024 is in April.")] = None,
    first_day: Annotated[int | None, described("1 if the origin's date is day 1.")] = None,
    reversals: Annotated[str, described("raise | first | last")] = "raise",
    sheet: tables.Sheet = None,
    sep: tables.Sep = None,
    decimal: tables.Decimal = None,
    thousands: tables.Thousands = None,
    encoding: tables.Encoding = None,
    header: tables.Header = None,
    as_text: tables.AsText = None,
) -> None:
    """Turn a table of visits into one with an interval for each subject, for fit."""
    choose("The ending of --out", ending := out.suffix.lower(), (".csv", ".parquet"))
    dialect = {"sep": sep, "decimal": decimal, "thousands": thousands, "encoding": encoding}
    rules = flags.given(positive=positive, negative=negative, unknown=unknown, death=death)
    rules |= {"origin": origin, "unit": unit, "dayfirst": dayfirst, "first_day": first_day}
    with publishing.reserve(out, [out], force) as reserved:
        visits, people = tables.read_tables(
            file, subjects, sheet=sheet, header=header, as_text=as_text, **dialect
        )
        data = from_visits(
            visits, id, time, result, subjects=people, max_gap=max_gap, reversals=reversals, **rules
        )
        counts = data["reason"].value_counts(sort=False).rename("subjects").to_frame()
        heading = f"{len(data):,} subjects, from {len(visits):,} visits"
        output.say(display.as_text([display.Section(heading, [], counts)]))
        reserved.write_file(_as_csv(data) if ending == ".csv" else data.to_parquet(index=False))
    output.say(f"Wrote {out}")
