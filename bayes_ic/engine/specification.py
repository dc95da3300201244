"""A family supplies a baseline. Here it gets its terms, and becomes an estimate or a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine import groups
from bayes_ic.engine.baselines import check_dense
from bayes_ic.engine.errors import MaximumErrors
from bayes_ic.engine.estimates import ROUGH, Estimate, problems_of, reliable
from bayes_ic.engine.outcomes import OutcomeBlocks
from bayes_ic.engine.predictor import PredictorTerms, Settled, with_edf
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.inference.coordinate_search import reml_by_coordinates
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.pseudo_events import Steadier
from bayes_ic.inference.smoothing import Smoothed, reml
from bayes_ic.likelihood import likelihood
from bayes_ic.likelihood.curve_priors import LEVELS, with_curve_prior
from bayes_ic.likelihood.integrated import MarginalLikelihood, integrated_term, lifted
from bayes_ic.likelihood.regression import Part, Regression, block_name
from bayes_ic.numerics.objective import Objective
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.parameters.blocks import places_of
from bayes_ic.parameters.declarations import Fixed, Random, Split
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import Reported, ReportedTable
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.results.fitted import Interpretation
from bayes_ic.terms.linear import Horseshoe, LinearTerm
from bayes_ic.terms.smooth import SmoothTerm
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
    outcome: IntervalOutcome = field(default_factory=IntervalOutcome)
    #: For a family that makes its own use of the covariates: its term, and its coefficients.
    covariates: tuple[Term, list[Reported]] | None = None
    #: Whether the hazard is free to vanish where there are no events, so that limits need a cap.
    capped: bool = False
    #: Whether its parameters may rightly be infinite, which harms no other estimate.
    may_diverge: bool = False
    #: Whether the hazard is free to take any shape, so that only data can say where its law ends.
    flexible: bool = True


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
        cls,
        data: Observations,
        baseline: Baseline,
        priors: PriorChoices | None = None,
        settled: Settled | None = None,
    ) -> "Specification":
        """``priors`` are the user's for a posterior, and None for a fit."""
        own = PredictorTerms.of(data, priors, baseline.covariates, settled)
        study = OutcomeBlocks.of(data, baseline.outcome, baseline.flexible, priors is None)
        if data.outcomes and baseline.hazard.stratum_sizes:
            check_dense(baseline.hazard.kinks, data.rows, "this kind of study", "Parametric")
        main = Part(tuple(own.terms), baseline.hazard)
        regression = Regression({MAIN: main} | own.parts, study.outcome)
        blocks = [*own.blocks, *study.blocks, *baseline.blocks]
        space = _space(data, regression, blocks, priors, baseline)
        scales = {block.name: block.size for block in space.scales}
        places, start = places_of(regression.sizes | scales), np.zeros(regression.size)
        for name, values in (
            baseline.start | study.start | (settled.start if settled else {})
        ).items():
            start[places[name]] = values
        interpretation = Interpretation(
            regression,
            ReportedTable.of(own.coefficients, places),
            ReportedTable.of(baseline.reported + own.reported + study.reported, places),
            baseline.notes + own.notes + study.notes,
            baseline.averaged,
            baseline.focus,
            scales,
        )
        found = cls(data, interpretation, space, start, baseline.capped)
        return found._piloted() if priors is None and data.groupings and not settled else found

    def _piloted(self) -> "Specification":
        regression, start = groups.piloted(self.regression, self.data, self.start, self.penalty)
        return replace(
            self, interpretation=replace(self.interpretation, curves=regression), start=start
        )

    @property
    def regression(self) -> Regression:
        return self.interpretation.regression

    @cached_property
    def penalty(self) -> Array:
        """The precision that a fit gives theta, with any smoothing SDs at their priors' medians."""
        found = self.space.random_precision(self.space.median_scales)
        for block in self.space.fixed:
            if block.assumed:
                found[self.space.places[block.name]] = block.normal()[1]
        return found

    def objective(self, rows: Rows) -> Objective:
        return (
            self._whole if rows is self.data.rows else likelihood.objective(self.regression, rows)
        )

    @cached_property
    def _whole(self) -> Objective:
        return likelihood.objective(self.regression, self.data.rows)

    def _calibrate(self, theta: Array) -> None:
        if isinstance(self._whole, MarginalLikelihood):
            self._whole.calibrate(theta)

    @cached_property
    def _smoothed(self) -> Smoothed:
        self._calibrate(self.start)
        return self._reml(self._whole, self.start)

    def _reml(self, objective: Objective, start: Array) -> Smoothed:
        """A model that release 0.1 had keeps its search, and so its figures."""
        plain = [type(term) for term in self.regression.terms] == [LinearTerm]
        released = plain and type(self.regression.outcome) is IntervalOutcome and not self.capped
        return (reml_by_coordinates if released else reml)(objective, self.space, start)

    def maximum(self, **options: Any) -> Maximum:
        """With smooth terms it is REML's, to which the ``options`` of ``maximise`` do not apply."""
        if self.space.random:
            return self._smoothed.mode.maximum
        return maximise(self._whole, self.start, **options)

    def settled(self) -> Settled:
        """What this model's fit makes of the terms, for others that differ in their baselines."""
        found = self.maximum(tolerance=1e-4)
        theta, term = lifted(self.regression, found.theta), integrated_term(self.regression)
        sds = np.exp(self._smoothed.mode.logs) if self.space.random else np.empty(0)
        blocks = [
            name for name in self.regression.sizes if name not in self.regression.hazard.sizes
        ]
        return Settled(
            dict(zip(self.interpretation.scales, sds, strict=True)),
            1 if term is None else term.nodes,
            {name: theta[self.regression.places[name]] for name in blocks},
        )

    def _errors(self, found: Maximum, smoothed: Smoothed | None = None) -> MaximumErrors:
        rows = self.data.rows
        steady: Callable[[Maximum], Maximum] | None = None
        if self.capped and self.data.outcomes:  # who was at risk, and when, is not known
            steady = _as_it_is
        elif self.capped:
            objective = self._whole if smoothed is None else smoothed.marginal.objective
            steady = Steadier(self.regression, rows, objective)
        return MaximumErrors(found, self.regression, groups.by_units(rows), smoothed, steady)

    def at_maximum(
        self,
        found: Maximum,
        refit: Callable[[Rows], Maximum],
        details: dict[str, Any],
        checked: Array | slice = slice(None),
    ) -> Estimate:
        """A maximum-likelihood estimate, of which the ``checked`` coordinates must be finite."""
        if self.space.random:
            return replace(self.by_reml(checked=checked), details=details)
        if self.data.groupings:
            found = self._with_exact_hessian(found)
            refit = partial(self._refit_groups, found)
        return Estimate(
            found.theta,
            with_edf(self.interpretation, found),
            self._errors(found).kinds,
            lambda rows: reliable(refit(rows), checked),
            found.likelihood.value,
            found.effective_df if self.data.design.has_smooths else len(found.theta),
            problems_of(found, self.interpretation, checked),
            details,
        )

    def _with_exact_hessian(self, found: Maximum) -> Maximum:
        self._calibrate(found.theta)
        exact = self._whole(found.theta)
        information = found.information + found.likelihood.hessian - exact.hessian
        return replace(found, likelihood=exact, information=information)

    def _refit_groups(self, found: Maximum, rows: Rows) -> Maximum:
        """Whatever a penalty held in place stays there."""
        penalty = found.penalty
        start, held = lifted(self.regression, found.theta), found.theta * (penalty > 1e9)
        return maximise(self.objective(rows), start, penalty, held, tolerance=1e-7)

    def by_reml(
        self,
        plain: str = "",
        objective: Callable[[Rows], Objective] | None = None,
        checked: Array | slice = slice(None),
    ) -> Estimate:
        """The penalised fit. ``plain`` says what the baseline is if its smoothing SD is zero."""
        space, likelihood_of = self.space, objective or self.objective
        smoothed = (
            self._smoothed
            if objective is None
            else self._reml(objective(self.data.rows), self.start)
        )
        found, logs = smoothed.mode.maximum, smoothed.mode.logs
        finite = np.zeros(space.size, dtype=bool)
        finite[checked] = space.is_fixed[checked]
        problems = problems_of(found, self.interpretation, finite)
        if smoothed.at_ceiling.any() and not problems:
            problems.append(ROUGH)
        notes, meanings = list(self.interpretation.notes), {}
        for name, part in self.regression.parts.items():
            meanings[block_name(name, "smoothing_sd")] = f": {plain}"
            for term in part.terms:
                if isinstance(term, SmoothTerm):
                    meanings[block_name(name, term.sd)] = f": {term.name} is a straight line"
        for block, floored in zip(space.scales, smoothed.at_floor, strict=True):
            if floored:
                meaning = meanings.get(block.name, "")
                notes.append(f"{block.name} is at its lower bound, in effect 0{meaning}.")

        def refit(drawn: Rows) -> Array:
            start = lifted(self.regression, found.theta)
            mode = self._reml(likelihood_of(drawn), start).mode
            return np.append(reliable(mode.maximum, finite), mode.logs)

        return Estimate(
            np.append(found.theta, logs),
            replace(
                with_edf(self.interpretation, found),
                notes=notes,
                penalty=smoothed.marginal.precision(logs),
            ),
            self._errors(found, smoothed).kinds,
            refit,
            found.likelihood.value,
            found.effective_df,
            problems,
        )

    def posterior(self, unbounded: Array | None = None, **geometry: Any) -> PosteriorSetup:
        """``geometry`` is what ``LogPosterior`` is told about its shape."""
        if any(isinstance(block.spread, Horseshoe) for block in self.space.random):
            geometry = {"suits_laplace": False, "steep": True}
        if any(block.follows for block in self.space.random):
            geometry["suits_laplace"] = False
        density = LogPosterior(self.space, self.data.rows, self.start, self.regression, **geometry)
        return PosteriorSetup(self.data, density, self.interpretation, unbounded)


def _as_it_is(found: Maximum) -> Maximum:
    return found


def _space(
    data: Observations,
    regression: Regression,
    blocks: list[Fixed | Random | Split],
    priors: PriorChoices | None,
    baseline: Baseline,
) -> ParameterSpace:
    """The blocks in the order of theta. A fit needs no priors, and may have declared none."""
    declared = {block.name: block for block in blocks}
    for name, size in regression.sizes.items():
        block = declared.get(name)
        if block is None:
            # REML's determinant has no limit along a parameter that runs away.
            held = (
                baseline.may_diverge and data.design.has_smooths and name in baseline.hazard.sizes
            )
            declared[name] = Fixed(name, [Prior("Normal", sigma=30)] * size, assumed=held)
        elif priors is not None and isinstance(block, Fixed) and name in LEVELS:
            declared[name] = with_curve_prior(block, regression, data, priors)
    return ParameterSpace([declared[name] for name in regression.sizes])
