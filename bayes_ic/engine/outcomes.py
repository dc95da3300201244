"""From a study's arguments to its outcome, and the parameters that are the outcome's own."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.data.rows import Rows
from bayes_ic.errors import listed
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.origin import UncertainOrigin
from bayes_ic.outcomes.outcome import Outcome
from bayes_ic.outcomes.population import MIXTURE, Population
from bayes_ic.outcomes.study import StudyOutcome
from bayes_ic.outcomes.testing import ImperfectTests
from bayes_ic.parameters.declarations import Fixed
from bayes_ic.parameters.reported import Reported


def closing_times(rows: Rows, strata: int, cure: bool) -> Array | None:
    """Where a flexible law must end: at the last event, or at a stratum's last cutoff before it."""
    if not cure and (rows.cutoff is None or np.isinf(rows.cutoff).all()):
        return None
    found = np.full(strata, rows.right[np.isfinite(rows.right)].max())
    if rows.cutoff is not None:
        longest = np.zeros(strata)
        np.maximum.at(longest, rows.stratum, rows.cutoff)
        if np.isinf(longest).all():
            return None
        found = np.where(np.isinf(longest), np.inf, np.minimum(found, longest))
    if not cure:
        return found
    # An exact time has a density, which the law must still have there.
    return np.where(np.isin(found, rows.left[rows.exact]), np.nextafter(found, np.inf), found)


def study_outcome(
    data: Observations, flexible: bool, tests: ImperfectTests | None = None
) -> StudyOutcome:
    rows, roles = data.rows, data.roles
    cure = (roles.cure_type or MIXTURE) if CURE in roles.parts else None
    closing = closing_times(rows, data.strata, cure is not None) if flexible else None
    origin = None if rows.window is None else UncertainOrigin.of(rows, roles.growth)
    return StudyOutcome(Population(cure, PREVALENT in roles.parts, closing), origin, tests)


@dataclass(frozen=True)
class OutcomeBlocks:
    outcome: Outcome
    blocks: list[Fixed] = field(default_factory=list)
    reported: list[Reported] = field(default_factory=list)
    start: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, data: Observations, intervals: IntervalOutcome, flexible: bool, for_fit: bool
    ) -> "OutcomeBlocks":
        if not data.outcomes:
            return cls(intervals)
        given = data.roles.rates
        priors = {name: own for name, own in given.items() if not isinstance(own, Real)}
        studies = {name: tuple(own.parameters.values()) for name, own in priors.items()}
        # A search starts from a test that is fairly good, whatever a vague prior allows.
        typical = {
            name: float(np.clip(a / (a + b), 0.8, 0.999)) for name, (a, b) in studies.items()
        }
        rates = {name: typical.get(name) or float(own) for name, own in given.items()}
        tests = ImperfectTests(rates, tuple(priors), studies if for_fit else {}, data.rows.count)
        outcome = study_outcome(data, flexible, tests if given else None)
        return cls(
            replace(outcome, intervals=intervals),
            [Fixed(name, [prior]) for name, prior in priors.items()],
            [Reported(name, {name: [1.0]}, share=True) for name in priors],
            {name: special.logit(rate) for name, rate in typical.items()},
            _notes(outcome, given) + _shared_by_strata(data),
        )


def _shared_by_strata(data: Observations) -> list[str]:
    return [
        f"Strata have baselines of their own, but not shares. For those, put {listed(left_out)} "
        f"in {name}= too."
        for name, own in data.design.terms.parts.items()
        if (left_out := [column for column in data.stratifiers if column not in own.variables])
    ]


def _notes(outcome: StudyOutcome, rates: dict[str, Any]) -> list[str]:
    population, notes = outcome.population, []
    if population.cure:
        whose = "those who are not cured" if population.cure == MIXTURE else "F, in S = cured ** F"
        notes.append(
            f"A {population.cure} cure model: the baseline and the main terms describe {whose}. "
            "Predictions are for everyone, unless among='susceptible'."
        )
    if population.closing is not None:
        times = population.closing[np.isfinite(population.closing)]
        until = f"{times.max():.4g}" + " at the latest" * bool(np.ptp(times))
        notes.append(
            f"No event is allowed after the last one, at {until}; cured means event-free then."
            if population.cure
            else f"Curves are those of subjects whose event comes by {until}. Truncated data "
            "cannot say how many come later."
        )
    if outcome.origin is not None:
        growth = outcome.origin.growth
        law = "is uniform"
        if growth:
            change = "doubles" if growth > 0 else "halves"
            law = f"{change} every {np.log(2) / abs(growth):.3g} units of time"
        notes.append(f"Times count from the origin, whose density within its window {law}.")
    if rates:
        said = " and ".join(f"{name} {own}" for name, own in rates.items())
        notes.append(f"Tests err independently of each other, with {said}.")
    if outcome.tests is not None and outcome.tests.validation:
        notes.append(
            "A Beta prior counts as a validation study, with alpha right results and beta wrong "
            "ones. The log-likelihood includes that study's, less its maximum."
        )
    return notes
