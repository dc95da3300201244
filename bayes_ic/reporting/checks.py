"""Which checks a report shows for each result."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pandas as pd

from bayes_ic.checks.check import Check
from bayes_ic.checks.predictive import check_predictive
from bayes_ic.checks.priors import check_sensitivity
from bayes_ic.checks.proportional import check_proportional_hazards
from bayes_ic.checks.residuals import check_residuals
from bayes_ic.checks.survival import check_survival
from bayes_ic.errors import ConvergenceWarning, DataError
from bayes_ic.reporting.pictures import Picture
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Result


@dataclass(frozen=True)
class Shown:
    heading: str
    lines: list[str]
    table: pd.DataFrame | None = None
    picture: Picture | None = None


def _shown(heading: str, run: Callable[[], Check], table: bool = True, plot: bool = True) -> Shown:
    """A check's doubts, or the reason that it cannot be made, go into the page."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            check = run()
        except DataError as error:
            return Shown(heading, [f"This check cannot be made. {error}"])
    said = [str(own.message) for own in doubts if own.category is ConvergenceWarning]
    picture = Picture.of(heading, check.plot) if plot else None
    return Shown(heading, [check.note, *dict.fromkeys(said)], check if table else None, picture)


def _own(result: Result, first: bool, test: bool) -> Iterator[Shown]:
    """Only the ``first`` result of each model is drawn, since the others would look the same."""
    if not result.converged:
        yield Shown("Not checked", ["This result did not converge."])
        return
    regression = result._description.effect != "none"
    if regression:
        yield _shown("Against Turnbull's estimate", partial(check_survival, result), plot=first)
    if regression and first:
        yield _shown("Residuals", partial(check_residuals, result), table=False)
    if test and result._description.effect == "ph":
        yield _shown("Proportional hazards", partial(check_proportional_hazards, result))
    if isinstance(result, Posterior):
        yield _shown("Predictive check", partial(check_predictive, result, random_seed=0))
        yield _shown("Sensitivity to the priors", partial(check_sensitivity, result), plot=False)


def checks_of(results: dict[str, Result]) -> dict[str, list[Shown]]:
    found, models, tests = {}, set(), set()
    for name, result in results.items():
        about, data = result._description, result._data
        terms = data.fingerprint, data.roles, *result._layout.averaged
        model = terms, about.title, repr(about.arguments)
        found[name] = list(_own(result, model not in models, terms not in tests))
        if result.converged:
            models.add(model)
            tests |= {terms} if about.effect == "ph" else set()
    return {name: shown for name, shown in found.items() if shown}
