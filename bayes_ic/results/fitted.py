"""The inside of a result: all that predictions, checks, reports and saved files work from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.regression import Regression
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.parameters.blocks import places_of
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results.predictions import Predictor
from bayes_ic.results.rivals import CappedErrors, RivalErrors
from bayes_ic.results.smooth import SmoothPredictor
from bayes_ic.results.step_limits import StepPredictor
from bayes_ic.results.steps import StepCurves
from bayes_ic.results.uncertainty import Delta, PosteriorDraws, Uncertainty
from bayes_ic.terms.linear import BETA


@record(
    "description", "family", "command", "title", "effect", "arguments", "follows_paths", "versions"
)
@dataclass(frozen=True)
class Description:
    """What was fitted, as plain data."""

    #: The name of the model's class, which may be a user's own; and its family's in the catalogue.
    family: str
    command: str
    title: str
    #: "ph", "po", "aft", "hazard", or "none" for a family without coefficients.
    effect: str
    #: The constructor's arguments that are not columns, enough to build the model again.
    arguments: dict[str, Any]
    follows_paths: bool
    versions: dict[str, str]


@record(
    "interpretation",
    *("curves", "coefficients", "parameters", "notes", "averaged", "focus", "scales", "penalty"),
    "edf",
)
@dataclass(frozen=True)
class Interpretation:
    """What the parameter vector means."""

    curves: Curves
    coefficients: ReportedTable
    parameters: ReportedTable = field(default_factory=ReportedTable.empty)
    notes: list[str] = field(default_factory=list)
    #: Terms whose coefficients are averages over time, and the covariate that a plot should vary.
    averaged: list[str] = field(default_factory=list)
    focus: str | None = None
    #: The blocks of log SDs that follow the curves' own in the vector.
    scales: dict[str, int] = field(default_factory=dict)
    #: For a penalised fit, the precision that the penalty gives each coordinate.
    penalty: Array | None = None
    #: For a fit, each smooth's effective degrees of freedom.
    edf: dict[str, float] = field(default_factory=dict)

    @property
    def regression(self) -> Regression:
        """The curves of any result but a step fit, which also give a likelihood."""
        assert isinstance(self.curves, Regression)
        return self.curves

    @property
    def other_terms(self) -> dict[str, str]:
        """The last coefficients, which belong to shares such as cure: each with its part's name."""
        parts = self.curves.parts.items() if type(self.curves) is Regression else ()
        owners = [
            name for name, part in parts if name != MAIN for _ in range(part.terms[0].sizes[BETA])
        ]
        return dict(zip(self.coefficients.names[::-1], owners[::-1], strict=False))

    @property
    def main_coefficients(self) -> ReportedTable:
        names, others = self.coefficients.names, self.other_terms
        return self.coefficients.take([name for name in names if name not in others])

    @property
    def places(self) -> dict[str, slice]:
        return places_of(self.regression.sizes | self.scales)


@record("fitted", "data", "description", "interpretation", "uncertainty", "seed")
@dataclass(frozen=True)
class Fitted:
    data: Observations
    description: Description
    interpretation: Interpretation
    uncertainty: Uncertainty
    seed: int | None = None

    @property
    def curves(self) -> Curves:
        return self.interpretation.curves

    @property
    def regression(self) -> Regression:
        return self.interpretation.regression

    @property
    def posterior(self) -> PosteriorDraws:
        assert isinstance(self.uncertainty, PosteriorDraws)
        return self.uncertainty

    @property
    def formula_parts(self) -> dict[str, Observations]:
        """The parts whose terms are the coefficients; none if a search chose those."""
        return {} if self.description.effect == "hazard" else {MAIN: self.data} | self.data.parts

    @cached_property
    def predictor(self) -> Predictor:
        parts = self.data, self.curves, self.uncertainty
        if isinstance(self.curves, StepCurves):
            return StepPredictor.of(self.data, self.curves, self.uncertainty)
        if isinstance(self.uncertainty, RivalErrors | CappedErrors):
            return SmoothPredictor(*parts).rising()
        return SmoothPredictor(*parts) if isinstance(self.uncertainty, Delta) else Predictor(*parts)
