"""``bayes-ic intervals``."""

import math
from pathlib import Path
from typing import Annotated

import typer

from bayes_ic.cli import flags, output, publishing, tables
from bayes_ic.cli.flags import described
from bayes_ic.data.visits import from_visits
from bayes_ic.files import csv_text
from bayes_ic.results import display


def intervals(
    file: Annotated[Path, typer.Argument(help="A table with a row for each visit.")],
    out: Annotated[Path, described("The CSV file to write.")] = Path("intervals.csv"),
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
    if out.suffix.lower() != ".csv":
        raise ValueError("--out names a file that ends in .csv.")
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
        reserved.write_file(csv_text(data).encode())
    output.say(f"Wrote {out}")
