"""The normal errors of a maximum: model-based or robust, over its rivals, and capped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import check_dense
from bayes_ic.engine.estimates import Estimate
from bayes_ic.inference.newton import Maximum, squared_error
from bayes_ic.inference.resampling import sandwich
from bayes_ic.inference.smoothing import Smoothed
from bayes_ic.likelihood.likelihood import scores
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.covariance import Covariance, followed_by
from bayes_ic.numerics.matrices import concave
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.results.fitted import Interpretation
from bayes_ic.results.populations import study_of
from bayes_ic.results.rivals import CappedErrors, RivalErrors
from bayes_ic.results.uncertainty import NormalErrors, Uncertainty

#: A searched model's price for a parameter, in its weight as a rival. Akaike's 2 makes limits too
#: wide, since knots are chosen to fit; from 3 on, the hazard's are too narrow. It was set on other
#: seeds than the calibration study's.
PRICE = 2.5

#: By kind of standard error, default first.
type Errors = dict[str, Callable[[np.random.Generator], Uncertainty]]


def robust_covariance(found: Maximum, regression: Regression, rows: Rows) -> Array:
    if MAIN in regression.hazards and regression.hazard.stratum_sizes:
        check_dense(regression.kinks, rows, "robust errors", "se='bootstrap'")
    bread = found.covariance
    spread = sandwich(bread, scores(regression, rows, found.theta), rows)
    # The penalty's share stands for the smoothing bias, as it does in the model-based errors.
    return spread + (bread * (found.penalty + _validated(found, regression))) @ bread


def _validated(found: Maximum, regression: Regression) -> Array:
    """The information from any validation study of a test, whose error no row's score shows."""
    added, outcome = np.zeros(len(found.theta)), study_of(regression)
    if outcome is not None and outcome.tests is not None:
        for name in outcome.tests.validation:
            at = regression.places[name].start
            added[at] = outcome.tests.information(name, found.theta[at])
    return added


@dataclass(frozen=True)
class MaximumErrors:
    found: Maximum
    regression: Regression
    rows: Rows
    #: For a penalised fit, whose vector ends with the logs of the smoothing SDs.
    smoothed: Smoothed | None = None
    #: For a flexible hazard, what gives a maximum its pseudo-events. The curves' limits are then
    #: capped, and each amount of smoothing is expanded about its own curve.
    steady: Callable[[Maximum], Maximum] | None = None

    @property
    def kinds(self) -> Errors:
        return {"model": lambda rng: self._errors(False), "robust": lambda rng: self._errors(True)}

    def _errors(self, robust: bool) -> NormalErrors:
        found, smoothed = self.found, self.smoothed
        if self.steady is None and smoothed is None:
            own = self._robust(found) if robust else found.compact_covariance
            return NormalErrors(found.theta, own)
        excess = self._robust(found) - found.covariance if robust else None
        if self.steady is None:
            return self._normal(found.theta, cast(Smoothed, smoothed).covariance(), excess)
        rivals, weights = ([found], np.ones(1)) if smoothed is None else smoothed.rivals
        plain = self._averaged(found, rivals, weights, excess)
        if (centre := self.steady(found)) is found:
            return plain
        steadied = [centre if rival is found else self.steady(rival) for rival in rivals]
        # A sandwich sees no error where there are no events, so it may only widen the cap.
        excess = concave(centre.covariance - self._robust(centre)) if robust else None
        return CappedErrors(plain, self._averaged(centre, steadied, weights, excess))

    def _robust(self, found: Maximum) -> Array:
        return robust_covariance(found, self.regression, self.rows)

    def _normal(self, theta: Array, covariance: Covariance, excess: Array | None) -> NormalErrors:
        if excess is not None:
            covariance = np.asarray(covariance) + excess
        if self.smoothed is None:
            return NormalErrors(theta, covariance)
        matrix = followed_by(covariance, self.smoothed.variance)
        return NormalErrors(np.append(theta, self.smoothed.mode.logs), matrix)

    def _averaged(
        self, centre: Maximum, rivals: Sequence[Maximum], weights: Array, excess: Array | None
    ) -> NormalErrors:
        """Robust errors exceed the model's by about the same ``excess`` in every rival."""
        whole = self._normal(centre.theta, squared_error(centre, rivals, weights), excess)
        if len(rivals) == 1:
            return whole
        models = [self._normal(rival.theta, rival.compact_covariance, excess) for rival in rivals]
        return RivalErrors(whole.theta, whole.matrix, models, weights)


def likely_rivals[T](steps: list[T], fits: list[tuple[float, int]]) -> tuple[list[T], list[float]]:
    """The first of some models and any others that matter, with weights.

    ``fits`` are their log-likelihoods and numbers of parameters.
    """
    weights = special.softmax([value - PRICE * size / 2 for value, size in fits])
    kept = np.union1d([0], np.flatnonzero(weights > 1e-3))
    return [steps[at] for at in kept], list(weights[kept] / weights[kept].sum())


def among_rivals(
    estimate: Estimate,
    union: Interpretation,
    into_union: Array,
    models: list[NormalErrors],
    shares: list[float],
    additions: Sequence[NormalErrors] = (),
) -> Estimate:
    """A searched estimate, in coordinates that hold all its rival ``models``, itself the first.

    ``additions`` are further errors, whose ``shares`` follow the models'.
    """

    def widened(errors: Callable[..., Uncertainty]) -> Callable[..., Uncertainty]:
        def find(rng: np.random.Generator) -> Uncertainty:
            given = into_union @ errors(rng).covariance(np.eye(len(estimate.theta))) @ into_union.T
            # Robust errors exceed the model's by about as much in every rival.
            excess = given - models[0].matrix
            wider = [replace(model, matrix=model.matrix + excess) for model in models]
            return RivalErrors(models[0].theta, given, [*wider, *additions], np.array(shares))

        return find

    return replace(
        estimate,
        theta=models[0].theta,
        interpretation=union,
        errors={name: widened(errors) for name, errors in estimate.errors.items()},
        refit=lambda rows: into_union @ estimate.refit(rows),
    )
