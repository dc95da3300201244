"""``bayes-ic predict``."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from bayes_ic.cli import flags, output, publishing, tables
from bayes_ic.data import columns
from bayes_ic.data.paths import Paths
from bayes_ic.errors import choose, listed
from bayes_ic.files import csv_text
from bayes_ic.loading import load
from bayes_ic.results.quantities import BY_STATE, SHARES
from bayes_ic.results.result import Result, forecaster

QUANTITIES = ("survival", "hazard", "cumulative_hazard", "rmst", "quantile", *SHARES, *BY_STATE)


def predict(
    context: typer.Context,
    saved: Annotated[Path, typer.Argument(help="A saved fit or posterior.")],
    newfile: Annotated[Path, typer.Argument(help="A file with a row for each new subject.")],
    times: Annotated[
        list[str] | None,
        typer.Option(help="Such as 6,12,24. Or horizons, or quantiles' shares. Repeatable."),
    ] = None,
    quantity: Annotated[str, typer.Option(help=" | ".join(QUANTITIES))] = "survival",
    level: float = 0.95,
    given: Annotated[float | None, typer.Option(help="Condition on reaching this time.")] = None,
    frailty: Annotated[str | None, typer.Option(help="new | average")] = None,
    among: Annotated[str | None, typer.Option(help="all | susceptible")] = None,
    start: Annotated[str | None, typer.Option(help="With several events, the first state.")] = None,
    paths: Annotated[
        Path | None,
        typer.Option(help="The new subjects' time-dependent covariates, read like NEWFILE."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The CSV file; by default, standard output.")
    ] = None,
    force: publishing.Force = False,
    sheet: tables.Sheet = None,
    sep: tables.Sep = None,
    decimal: tables.Decimal = None,
    thousands: tables.Thousands = None,
    encoding: tables.Encoding = None,
    header: tables.Header = None,
    as_text: tables.AsText = None,
) -> None:
    """Write predictions for new subjects as CSV."""
    quantity = quantity.replace("-", "_")
    choose("--quantity", quantity, QUANTITIES)
    places = _places(times, context.args)
    if places is None and quantity == "quantile":
        places = [0.5]
    if force and out is None:
        output.tell("Warning: --force has no effect without --out.")
    with publishing.reserve(out, [out], force) if out else nullcontext() as reserved:
        result = load(saved)
        read = partial(
            tables.read_tables,
            newfile,
            paths,
            sheet=sheet,
            header=header,
            sep=sep,
            decimal=decimal,
            thousands=thousands,
            encoding=encoding,
        )
        new, changing = read(as_text=as_text)
        if padded := _read_as_numbers(result, new):
            new, changing = read(as_text=[*(as_text or []), *padded])
        options: dict[str, Any] = {"given": given, "frailty": frailty, "among": among}
        options |= flags.given(start=start)
        if changing is not None:
            options["paths"] = _paths_like(result, changing)
        if quantity not in SHARES:
            text = csv_text(getattr(result, quantity)(new, places, level, **options))
        elif idle := flags.given(times=places, **options):
            raise ValueError(f"{listed(idle)} does not apply to {quantity}. Leave it out.")
        else:
            text = csv_text(getattr(result, quantity)(new, level))
        if reserved is None:
            output.say(text.removesuffix("\n"))
        else:
            reserved.write_file(text.encode())
    if not result.converged:
        output.tell(" ".join(["Warning: the saved result is doubtful.", *result.warnings]))
    output.finish({"saved": result})


def _places(times: list[str] | None, loose: list[str]) -> list[float] | None:
    """The numbers of ``--times``, which commas or spaces may separate; None without it."""
    text = " ".join([*(times or []), *loose])
    problem = f"--times takes numbers such as 6,12,24, not {text!r}."
    try:
        places = [float(word) for word in text.replace(",", " ").split()]
    except ValueError as error:
        raise ValueError(problem) from error
    if places:
        return places
    if times:
        raise ValueError(problem)
    return None


def _read_as_numbers(result: Result, new: pd.DataFrame) -> list[str]:
    """The columns in which reading numbers could confuse two of the model's labels: 007 and 7."""
    fitted = forecaster(result).described.data.frame
    return [
        name
        for name in fitted.select_dtypes("category").columns.intersection(new.columns)
        if columns.is_number(new[name])
        if pd.to_numeric(fitted[name].cat.categories, errors="coerce").dropna().has_duplicates
    ]


def _paths_like(result: Result, table: pd.DataFrame) -> Paths:
    """Read new paths with the columns and interpolation of those that were fitted."""
    data = forecaster(result).described.data
    if data.source.path_layout:
        return Paths(table, **data.source.path_layout)
    return Paths(table, id=data.roles.id or "id")
