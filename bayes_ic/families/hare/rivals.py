"""Limits for a searched fit's curves that allow for the models it might have chosen instead.

The curves stay those of the chosen model. Their variance is the mean squared error about them,
averaged over the models on the search's path with weights from a penalised likelihood.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from bayes_ic.arrays import Array
from bayes_ic.families.fitting import Estimate
from bayes_ic.families.hare.search import Step
from bayes_ic.results.uncertainty import Normal, Uncertainty

#: The weights' price of a term. Akaike's 2 makes limits too wide, since knots are chosen to fit;
#: from 3 on, the hazard's are too narrow.
PRICE = 2.5

type Errors = Callable[[np.random.Generator], Uncertainty]


def over_rivals(estimate: Estimate, chosen: Step, path: list[Step], offset: float) -> Estimate:
    """The same estimate, whose theta is that of all the rivals' terms and then its own."""
    steps = [chosen, *(s for s in path if s is not chosen and not s.found.undetermined.any())]
    weights = special.softmax([s.found.value - PRICE * len(s.basis.terms) / 2 for s in steps])
    rivals = [(s, w) for s, w in zip(steps[1:], weights[1:], strict=True) if w > 1e-3]
    terms = [term for step in (chosen, *(s for s, _ in rivals)) for term in step.basis.terms]
    union = chosen.basis.having(list(dict.fromkeys(terms)))
    from_users = np.linalg.inv(union.to_users())

    def into_union(step: Step) -> Array:
        places = [union.terms.index(term) for term in step.basis.terms]
        return from_users[:, places] @ step.basis.to_users()

    own, size = into_union(chosen), len(union.terms)
    others = np.zeros((size, size))
    for step, weight in rivals:
        matrix = into_union(step)
        shift = matrix @ step.found.theta - own @ estimate.theta
        others += weight * (matrix @ step.found.covariance @ matrix.T + np.outer(shift, shift))
    share = 1 - sum(weight for _, weight in rivals)

    def both(theta: Array) -> Array:
        return np.append(own @ theta, theta)

    def widened(errors: Errors) -> Errors:
        def find(rng: np.random.Generator) -> Uncertainty:
            given = errors(rng).covariance(np.eye(len(estimate.theta)))
            # Robust errors exceed the model's by about as much in every rival.
            excess = own @ (given - chosen.found.covariance) @ own.T
            curves = share * own @ chosen.found.covariance @ own.T + others + excess
            return Normal(both(estimate.theta), linalg.block_diag(curves, given))

        return find

    named = estimate.layout.coefficients
    named = replace(named, matrix=np.pad(named.matrix, ((0, 0), (size, 0))))
    return replace(
        estimate,
        theta=both(estimate.theta),
        layout=replace(estimate.layout, curves=union.curves(offset), coefficients=named),
        errors={name: widened(errors) for name, errors in estimate.errors.items()},
        refit=lambda rows: both(estimate.refit(rows)),
    )
