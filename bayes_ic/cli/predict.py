"""``bayes-ic predict``."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_ic.cli import output
from bayes_ic.data.paths import Paths
from bayes_ic.errors import choose
from bayes_ic.files import atomically, csv_text
from bayes_ic.loading import load

QUANTITIES = ("survival", "hazard", "cumulative_hazard", "rmst", "quantile")


def predict(
    context: typer.Context,
    saved: Annotated[Path, typer.Argument(help="A saved fit or posterior.")],
    newfile: Annotated[Path, typer.Argument(help="A file with a row for each new subject.")],
    times: Annotated[
        list[str] | None,
        typer.Option(help="Such as 6,12,24. For rmst, horizons; for quantile, shares."),
    ] = None,
    quantity: Annotated[str, typer.Option(help=" | ".join(QUANTITIES))] = "survival",
    level: float = 0.95,
    given: Annotated[float | None, typer.Option(help="Condition on reaching this time.")] = None,
    frailty: Annotated[str | None, typer.Option(help="new | average")] = None,
    paths: Annotated[
        Path | None,
        typer.Option(help="The new subjects' time-dependent covariates, read like NEWFILE."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The CSV file; by default, standard output.")
    ] = None,
    force: output.Force = False,
    sheet: output.Sheet = None,
    sep: output.Sep = None,
    decimal: output.Decimal = None,
    thousands: output.Thousands = None,
    encoding: output.Encoding = None,
    header: output.Header = None,
) -> None:
    """Write predictions for new subjects as CSV."""
    choose("--quantity", quantity := quantity.replace("-", "_"), QUANTITIES)
    output.refuse_existing([out] if out else [], force)
    words = " ".join([*(times or []), *context.args]).replace(",", " ").split()
    try:
        places = [float(word) for word in words] or (0.5 if quantity == "quantile" else None)
    except ValueError as error:
        raise ValueError(
            f"--times takes numbers such as 6,12,24, not {' '.join(words)!r}."
        ) from error
    result, options = load(saved), {"given": given, "frailty": frailty}
    new, changing = output.read_files(
        newfile, paths, sheet, sep, decimal, thousands, encoding, header
    )
    extra: dict[str, Any] = {}
    if paths is not None:
        like = result._data.paths
        names = (
            (like.id, like.time, like.interpolation) if like else (result._data.roles.id or "id",)
        )
        extra["paths"] = Paths(changing, *names)
    text = csv_text(getattr(result, quantity)(new, places, level, **options, **extra))
    if out is None:
        sys.stdout.write(text)
    else:
        with atomically(out) as draft:
            draft.write_text(text, encoding="utf-8")
    if not result.converged:
        print("Warning: the saved result is doubtful.", *result.warnings, file=sys.stderr)
    output.finish({"saved": result})
