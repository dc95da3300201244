"""Limits for a searched fit's curves that allow for the models it might have chosen instead.

The curves stay those of the chosen model. Their variance is the mean squared error about them,
averaged over the models on the search's path with weights from a penalised likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.families.fitting import Estimate
from bayes_ic.families.hare.search import Step
from bayes_ic.results.uncertainty import Functional, Normal, Uncertainty, evaluate

#: The weights' price of a term. Akaike's 2 makes limits too wide, since knots are chosen to fit;
#: from 3 on, the hazard's are too narrow.
PRICE = 2.5

type Errors = Callable[[np.random.Generator], Uncertainty]


@dataclass(frozen=True)
class RivalErrors(Normal):
    """The chosen model's errors, which serve for its terms and for draws; and its rivals'."""

    #: Each model's estimate and covariance, the chosen one's first, and their weights.
    models: list[Normal]
    weights: Array

    def errors(self, function: Functional, times: Array | None) -> Iterator[Array]:
        chosen = evaluate(function, self.theta[None])
        for model, weight in zip(self.models, self.weights, strict=True):
            own = evaluate(function, model.theta[None])
            with np.errstate(invalid="ignore"):
                shift = np.where(own == chosen, 0.0, own - chosen)
            for moves in (shift, *model.errors(function, times)):
                yield np.sqrt(weight) * moves


def over_rivals(estimate: Estimate, chosen: Step, path: list[Step], offset: float) -> Estimate:
    """The same estimate, with a coordinate of theta for every term of every rival."""
    steps = [chosen, *(s for s in path if s is not chosen and not s.found.undetermined.any())]
    weights = special.softmax([s.found.value - PRICE * len(s.basis.terms) / 2 for s in steps])
    kept = np.union1d([0], np.flatnonzero(weights > 1e-3))
    steps, weights = [steps[at] for at in kept], weights[kept] / weights[kept].sum()
    union = chosen.basis.having(list(dict.fromkeys(t for s in steps for t in s.basis.terms)))
    to_users = union.to_users()

    def into_union(step: Step) -> Array:
        places = [union.terms.index(term) for term in step.basis.terms]
        return np.linalg.inv(to_users)[:, places] @ step.basis.to_users()

    own, models = into_union(chosen), []
    for step, matrix in zip(steps, map(into_union, steps), strict=True):
        models.append(Normal(matrix @ step.found.theta, matrix @ step.found.covariance @ matrix.T))

    def widened(errors: Errors) -> Errors:
        def find(rng: np.random.Generator) -> Uncertainty:
            given = own @ errors(rng).covariance(np.eye(len(estimate.theta))) @ own.T
            # Robust errors exceed the model's by about as much in every rival.
            excess = given - models[0].matrix
            wider = [replace(model, matrix=model.matrix + excess) for model in models]
            return RivalErrors(models[0].theta, given, wider, weights)

        return find

    named = replace(estimate.layout.coefficients, matrix=to_users[: len(chosen.basis.terms)])
    return replace(
        estimate,
        theta=models[0].theta,
        layout=replace(estimate.layout, curves=union.curves(offset), coefficients=named),
        errors={name: widened(errors) for name, errors in estimate.errors.items()},
        refit=lambda rows: own @ estimate.refit(rows),
    )
