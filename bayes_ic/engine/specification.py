"""A family supplies a baseline. Here it gets its terms, and becomes an estimate or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.errors import MaximumErrors
from bayes_ic.engine.estimates import ROUGH, Estimate, problems_of, reliable
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.inference.coordinate_search import reml_by_coordinates
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.pseudo_events import Steadier
from bayes_ic.inference.smoothing import Smoothed, reml
from bayes_ic.likelihood import likelihood
from bayes_ic.likelihood.curve_priors import LEVELS, with_curve_prior
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.objective import Objective
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import Outcome
from bayes_ic.parameters.blocks import places_of
from bayes_ic.parameters.declarations import Fixed, Random, Split
from bayes_ic.parameters.priors import PriorChoices
from bayes_ic.parameters.reported import Reported, ReportedTable, scale
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.results.fitted import Interpretation
from bayes_ic.terms import frailty
from bayes_ic.terms.linear import Horseshoe, LinearTerm, coefficient_priors, coefficient_rows
from bayes_ic.terms.term import Term


@dataclass(frozen=True)
class Baseline:
    """A hazard, and what a family knows about its parameters."""

    hazard: Hazard
    #: The hazard's blocks with their priors. Plain maximum likelihood needs none.
    blocks: list[Fixed | Random] = field(default_factory=list)
    reported: list[Reported] = field(default_factory=list)
    #: Starting values by block, where zeros will not do.
    start: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: Terms whose coefficients are averages over time, and the covariate that a plot should vary.
    averaged: list[str] = field(default_factory=list)
    focus: str | None = None
    outcome: Outcome = field(default_factory=IntervalOutcome)
    #: For a family that makes its own use of the covariates: its term, and its coefficients.
    covariates: tuple[Term, list[Reported]] | None = None
    #: Whether the hazard is free to vanish where there are no events, so that limits need a cap.
    capped: bool = False


@dataclass(frozen=True)
class PosteriorSetup:
    """A model's posterior, before any draw is made."""

    data: Observations
    log_posterior: LogPosterior
    interpretation: Interpretation
    #: The coefficients that the data put no bound on, where the posterior cannot show that.
    unbounded: Array | None = None
    #: Limits on reading it that do not make the draws wrong.
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Specification:
    data: Observations
    interpretation: Interpretation
    space: ParameterSpace
    start: Array
    capped: bool = False

    @classmethod
    def of(
        cls, data: Observations, baseline: Baseline, priors: PriorChoices | None = None
    ) -> "Specification":
        """``priors`` are the user's for a posterior, and None for a fit."""
        blocks: list[Fixed | Random | Split] = list(baseline.blocks)
        reported, notes = baseline.reported, baseline.notes
        terms: list[Term]
        if baseline.covariates is None:
            terms, coefficients = [LinearTerm(len(data.spread))], coefficient_rows(data)
            blocks = [coefficient_priors(data, priors), *blocks]
        else:
            terms, coefficients = [baseline.covariates[0]], baseline.covariates[1]
        if priors is not None and (grouping := data.roles.frailty) is not None:
            shared = frailty.RandomIntercept.of(data)
            terms = [shared, *terms]
            blocks = [shared.block(priors, data.levels("frailty")), *blocks]
            reported = [*reported, scale(frailty.SD)]
            notes = [*notes, f"Coefficients compare subjects within one level of {grouping!r}."]
        regression = Regression.of(baseline.hazard, *terms, outcome=baseline.outcome)
        for at, block in enumerate(blocks):
            if priors is not None and isinstance(block, Fixed) and block.name in LEVELS:
                blocks[at] = with_curve_prior(block, regression, data, priors)
        space = ParameterSpace(blocks)
        scales = {block.name: block.size for block in space.scales}
        places, start = places_of(regression.sizes | scales), np.zeros(regression.size)
        for name, values in baseline.start.items():
            start[places[name]] = values
        interpretation = Interpretation(
            regression,
            ReportedTable.of(coefficients, places),
            ReportedTable.of(reported, places),
            list(notes),
            baseline.averaged,
            baseline.focus,
            scales,
        )
        return cls(data, interpretation, space, start, baseline.capped)

    @property
    def regression(self) -> Regression:
        return self.interpretation.regression

    def objective(self, rows: Rows) -> Objective:
        return likelihood.objective(self.regression, rows)

    def maximum(self, **options: Any) -> Maximum:
        return maximise(self.objective(self.data.rows), self.start, **options)

    def _errors(self, found: Maximum, smoothed: Smoothed | None = None) -> MaximumErrors:
        rows, steady = self.data.rows, None
        if self.capped:
            objective = self.objective(rows) if smoothed is None else smoothed.marginal.objective
            steady = Steadier(self.regression, rows, objective)
        return MaximumErrors(found, self.regression, rows, smoothed, steady)

    def at_maximum(
        self,
        found: Maximum,
        refit: Callable[[Rows], Maximum],
        details: dict[str, Any],
        checked: Array | slice = slice(None),
    ) -> Estimate:
        """A maximum-likelihood estimate, of which the ``checked`` coordinates must be finite."""
        return Estimate(
            found.theta,
            self.interpretation,
            self._errors(found).kinds,
            lambda rows: reliable(refit(rows), checked),
            found.value,
            len(found.theta),
            problems_of(found, self.interpretation, checked),
            details,
        )

    @property
    def _was_released(self) -> bool:
        """Whether release 0.1 had this penalised model, whose figures must then stay the same."""
        plain = [type(term) for term in self.regression.terms] == [LinearTerm]
        return plain and type(self.regression.outcome) is IntervalOutcome and not self.capped

    def by_reml(self, plain: str, objective: Callable[[Rows], Objective] | None = None) -> Estimate:
        """The penalised fit. ``plain`` says what a smoothing SD of zero means."""
        space, rows, objective = self.space, self.data.rows, objective or self.objective
        search = reml_by_coordinates if self._was_released else reml
        smoothed = search(objective(rows), space, self.start)
        found, logs = smoothed.mode.maximum, smoothed.mode.logs
        problems = problems_of(found, self.interpretation, space.is_fixed)
        if smoothed.at_ceiling.any() and not problems:
            problems.append(ROUGH)
        notes = list(self.interpretation.notes)
        for block, floored in zip(space.scales, smoothed.at_floor, strict=True):
            if floored:
                meaning = f": {plain}" if block.name == "smoothing_sd" else ""
                notes.append(f"{block.name} is at its lower bound, in effect 0{meaning}.")

        def refit(drawn: Rows) -> Array:
            mode = search(objective(drawn), space, found.theta).mode
            return np.append(reliable(mode.maximum, space.is_fixed), mode.logs)

        return Estimate(
            np.append(found.theta, logs),
            replace(self.interpretation, notes=notes, penalty=smoothed.marginal.precision(logs)),
            self._errors(found, smoothed).kinds,
            refit,
            found.likelihood.value,
            found.effective_df,
            problems,
        )

    def posterior(self, unbounded: Array | None = None, **geometry: bool) -> PosteriorSetup:
        """``geometry`` is what ``LogPosterior`` is told about its shape."""
        if any(isinstance(block.spread, Horseshoe) for block in self.space.random):
            geometry = {"suits_laplace": False, "steep": True}
        density = LogPosterior(self.space, self.data.rows, self.start, self.regression, **geometry)
        return PosteriorSetup(self.data, density, self.interpretation, unbounded)
