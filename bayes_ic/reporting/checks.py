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
from bayes_ic.checks.states import check_states
from bayes_ic.checks.survival import check_survival
from bayes_ic.errors import ConvergenceWarning, DataError
from bayes_ic.reporting.pictures import Picture
from bayes_ic.results.pooled import Pooled
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Result, internals


@dataclass(frozen=True)
class ShownCheck:
    """A check as the page shows it."""

    heading: str
    lines: list[str]
    table: pd.DataFrame | None = None
    picture: Picture | None = None


def _shown(
    heading: str, run: Callable[[], Check], table: bool = True, plot: bool = True
) -> ShownCheck:
    """A check's doubts, or the reason that it cannot be made, go into the page."""
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            check = run()
        except DataError as error:
            return ShownCheck(heading, [f"This check cannot be made. {error}"])
    said = [str(own.message) for own in doubts if own.category is ConvergenceWarning]
    picture = Picture.of(heading, check.plot) if plot else None
    return ShownCheck(
        heading, [check.note, *dict.fromkeys(said)], check if table else None, picture
    )


def _own(result: Result, first: bool, untested: bool) -> Iterator[ShownCheck]:
    """One result's checks.

    Only the ``first`` result of each model is drawn, since the others would look the same. The test
    of proportional hazards depends on the data and terms alone, so it runs on ``untested`` ones.
    """
    if not result.converged:
        yield ShownCheck("Not checked", ["This result did not converge."])
        return
    effect = internals(result).description.effect
    has_states = internals(result).data.has_states
    if has_states and effect != "none":
        yield _shown("Observed and expected", partial(check_states, result), table=False)
    elif effect != "none":
        yield _shown("Against Turnbull's estimate", partial(check_survival, result), plot=first)
        if first:
            yield _shown("Residuals", partial(check_residuals, result), table=False)
    if untested and effect == "ph" and not has_states:
        yield _shown("Proportional hazards", partial(check_proportional_hazards, result))
    if isinstance(result, Posterior):
        if not has_states:
            yield _shown("Predictive check", partial(check_predictive, result, random_seed=0))
        yield _shown("Sensitivity to the priors", partial(check_sensitivity, result), plot=False)


def checks_of(results: dict[str, Result]) -> dict[str, list[ShownCheck]]:
    found = {}
    drawn_models = set()
    tested_terms = set()
    for name, result in results.items():
        if isinstance(result, Pooled):
            advice = "Checks belong to single tables. Report some of the pooled result's .results."
            found[name] = [ShownCheck("Not checked", [advice])]
            continue
        fitted = internals(result)
        about = fitted.description
        terms = fitted.data.fingerprint, fitted.data.roles, *fitted.interpretation.averaged
        model = terms, about.title, repr(about.arguments)
        first = model not in drawn_models
        found[name] = list(_own(result, first, untested=terms not in tested_terms))
        if result.converged:
            drawn_models.add(model)
            if about.effect == "ph":
                tested_terms.add(terms)
    return {name: shown for name, shown in found.items() if shown}
