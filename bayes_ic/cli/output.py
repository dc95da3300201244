"""What the commands print, and the statuses that they end with."""

import errno
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import TextIO

import pandas as pd
import typer

from bayes_ic.checks.comparison import compare
from bayes_ic.results import display
from bayes_ic.results.result import Result, internals, printed_sections

BAD_INPUT = 2
DOUBTFUL = 3
INTERRUPTED = 130


def say(text: str, end: str = "\n") -> None:
    """Print on standard output. If its reader has left, as ``head`` does, go on without it."""
    try:
        print(text, end=end, flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows' closed pipe
            raise OSError(
                f"Standard output could not be written: {error.strerror}. Send it somewhere else."
            ) from error


def tell(text: str, end: str = "\n") -> None:
    """Print on standard error, if that can be done."""
    try:
        print(text, end=end, file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Send the rest of a failed stream nowhere, or Python would complain of it again at exit."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def with_evidence(results: dict[str, Result]) -> pd.DataFrame:
    """The side-by-side table, with a fit's ``p`` and a posterior's ``prob_positive``."""
    summaries = pd.concat([own.summary() for own in results.values()], ignore_index=True)
    return compare(results).join(summaries.filter(["p", "prob_positive"]))


def show(results: dict[str, Result], tested: Sequence[str] = ()) -> None:
    """Print the side-by-side table, then what is each result's own."""
    sections = []
    table = with_evidence(results).drop(columns="converged")
    if len(table):
        first = next(iter(results.values()))
        effect = display.EFFECTS[internals(first).description.effect]
        line = f"Estimates are {effect.coefficient}s: {effect.reading}. Limits are 95%."
        if table["effect"].eq(effect.coefficient).all():
            table = table.drop(columns="effect")
        sections.append(display.Section("Coefficients", [line], table))
    for name, result in results.items():
        for term, test in zip(tested, map(result.test, tested), strict=True):
            sections.append(display.Section(f"{name}: test of {term}", str(test).splitlines()))
        _title, _data, *own = printed_sections(result)
        for section in own:
            if section.heading != "Coefficients":
                sections.append(replace(section, heading=f"{name}: {section.heading.lower()}"))
    say(display.as_text(sections), end="\n\n")


def finish(results: dict[str, Result]) -> None:
    if not all(result.converged for result in results.values()):
        raise typer.Exit(DOUBTFUL)
