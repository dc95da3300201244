"""What the commands share: their statuses, reading, and writing a set of files together."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from bayes_ic.checks.comparison import compare
from bayes_ic.data.reading import read
from bayes_ic.results import display
from bayes_ic.results.result import Result

BAD_INPUT, DOUBTFUL, INTERRUPTED = 2, 3, 130

Force = Annotated[bool, typer.Option("--force", help="Replace files that exist.")]
Sheet = Annotated[str | None, typer.Option(help="The Excel sheet.")]
Sep = Annotated[str | None, typer.Option(help="The separator, if it cannot be told.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, if it cannot be told.")]
Thousands = Annotated[str | None, typer.Option(help="The mark between thousands.")]
Encoding = Annotated[
    str | None, typer.Option(help="The text encoding, if not UTF or Windows-1252.")
]
Header = Annotated[int | None, typer.Option(help="The line of the column names.", min=1)]


def read_files(
    main: Path, paths: Path | None, sheet: str | None, sep: str | None, decimal: str | None,
    thousands: str | None, encoding: str | None, header: int | None,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:  # fmt: skip
    """Read a table and its paths. Flags on how text is written serve both, if of the same type."""
    text: dict[str, Any] = {
        "sep": sep,
        "decimal": decimal,
        "thousands": thousands,
        "encoding": encoding,
    }
    table = read(main, sheet=sheet, header=header, **text)
    alike = paths is not None and paths.suffix.lower() == main.suffix.lower()
    return table, None if paths is None else read(paths, **text if alike else {})


def refuse_existing(paths: Sequence[Path], force: bool) -> None:
    if not force and (taken := [path for path in paths if path.exists()]):
        raise FileExistsError(f"{taken[0]} exists. Choose another --out, or add --force.")


@contextmanager
def staged(folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """Yield a draft folder. Once it is complete, its files replace those of these names."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as draft:
        yield Path(draft)
        for name in names:
            if (made := Path(draft) / name).exists():
                made.replace(folder / name)
                print(f"Wrote {folder / name}")
            else:  # left from an earlier run, it would pass for part of this one
                (folder / name).unlink(missing_ok=True)


def show(results: dict[str, Result]) -> None:
    """Print the side-by-side table, then what is each result's own."""
    sections, table = [], compare(results).drop(columns="converged")
    if len(table):
        effect = display.EFFECTS[next(iter(results.values()))._description.effect]
        line = f"Estimates are {effect.coefficient}s: {effect.reading}. Limits are 95%."
        plain = table["effect"].eq(effect.coefficient).all()
        sections.append(
            display.Section(
                "Coefficients", [line], table.drop(columns="effect") if plain else table
            )
        )
    for name, result in results.items():
        own = [s for s in display.sections(result)[2:] if s.heading != "Coefficients"]
        sections += [display.Section(f"{name}: {s.heading.lower()}", s.lines, s.table) for s in own]
    print(display.as_text(sections), end="\n\n")


def finish(results: dict[str, Result]) -> None:
    if not all(result.converged for result in results.values()):
        raise typer.Exit(DOUBTFUL)
