"""``bayes-ic demo``."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from bayes_ic import datasets
from bayes_ic.cli import output
from bayes_ic.families.spline import SplinePH
from bayes_ic.reporting.page import overlay, report
from bayes_ic.reporting.pictures import new_figure
from bayes_ic.results.result import Result

FILES = ("hazard.png", "survival.png", "report.html")


def demo(
    out: Annotated[
        Path | None, typer.Option(help="The folder for the figures and the report.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    force: output.Force = False,
) -> None:
    """Fit the breast cosmesis data by REML and by NUTS, and draw both."""
    if out is None:
        folders = (Path(f"bayes-ic-demo-{at}".removesuffix("-1")) for at in itertools.count(1))
        out = next(folder for folder in folders if force or not folder.exists())
    output.refuse_existing([out / name for name in FILES], force)
    model = SplinePH("Interval(left, right) ~ treatment", datasets.load("cosmesis"))
    print("Months to breast retraction after radiotherapy (RT), or with chemotherapy too (RCT).")
    print("Data: Finkelstein and Wolfe (1985).", model, sep="\n", end="\n\n", flush=True)
    results: dict[str, Result] = {"REML": model.fit(), "Bayes": model.sample(random_seed=seed)}
    output.show(results)
    with output.staged(out, FILES) as draft:
        for kind, label in (("hazard", "Hazard, per month"), ("survival", "Free of retraction")):
            ax = (figure := new_figure()).subplots()
            overlay(ax, results, kind)
            ax.set(xlabel="Months", ylabel=label)
            figure.savefig(draft / f"{kind}.png", dpi=200)
        report(
            results,
            draft / "report.html",
            "Breast cosmesis: radiotherapy with and without chemotherapy",
        )
    output.finish(results)
