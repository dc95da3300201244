"""Knots added by Rao statistics and deleted by Wald statistics, with the tails kept in bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.engine.groups import lifted
from bayes_ic.engine.specification import Specification
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.inference.newton import FitFailure, Maximum, ascent_step, maximise
from bayes_ic.likelihood.likelihood import objective
from bayes_ic.numerics.matrices import dense
from bayes_ic.numerics.objective import Objective

#: The least powers. At -1 the left tail would have no integral; below -1 some would never fail.
FLOORS = {"left_tail": -0.95, "right_tail": -1.0}
#: The precision that holds a parameter on its floor.
_HELD = 1e12
_CANDIDATES = 30


@dataclass(frozen=True)
class FittedKnots:
    knots: Array
    model: Specification
    found: Maximum
    #: Which parameters rest on their floors.
    held: Array

    @property
    def df(self) -> int:
        return int(np.sum(~self.held))

    @property
    def sound(self) -> bool:
        return self.found.converged and not self.found.undetermined.any()

    @property
    def at_nodes(self) -> Array:
        """The terms' parameters, and then the log hazard at every node."""
        return _to_nodes(self.model) @ self.found.theta


def _to_nodes(model: Specification) -> Array:
    hazard = model.regression.hazard
    assert isinstance(hazard, SplineHazard)
    of_terms = np.eye(model.regression.size - hazard.columns.shape[1])
    return np.asarray(linalg.block_diag(of_terms, dense(hazard.columns)))


def fit_knots(knots: Array, model: Specification, rows: Rows, start: Array) -> FittedKnots:
    floor, likelihood = np.full(len(start), -np.inf), model.objective(rows)
    for name, least in FLOORS.items():
        floor[model.regression.places[name]] = least
    held, start = np.zeros(len(start), dtype=bool), lifted(model.regression, start)
    while True:
        mean = np.where(held, floor, 0.0)
        penalty = model.penalty + _HELD * held
        found = maximise(likelihood, np.where(held, floor, start), penalty, mean, max_iter=80)
        excess = np.where(held, 0.0, floor - found.theta)
        if excess.max() <= 0:
            found = replace(found, theta=np.fmax(found.theta, floor))
            return FittedKnots(knots, model, found, held)
        held[excess.argmax()] = True


@dataclass(frozen=True)
class KnotSearch:
    rows: Rows
    #: The times at which knots may go.
    ends: Array
    specify: Callable[[Array], Specification]

    @cached_property
    def _candidates(self) -> Array:
        ends = self.ends
        places = (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * len(ends)
        return np.unique(ends[places.astype(int)])

    @cached_property
    def _free(self) -> Objective:
        """The log-likelihood with a parameter for every node, in which all the models lie."""
        smallest = self.specify(np.empty(0)).regression
        hazard = smallest.hazard
        assert isinstance(hazard, SplineHazard)
        size = hazard.columns.shape[0]
        hazard = replace(hazard, columns=np.eye(size), blocks={"node": size})
        return objective(smallest.with_hazard(hazard), self.rows)

    def _best_of(self, step: FittedKnots, choices: list[Array]) -> FittedKnots | None:
        """The first sound fit, in the order of the likelihood's expansion about ``step``."""
        _, gradient, hessian = self._free(centre := step.at_nodes)
        ranked = []
        for knots in choices:
            matrix = _to_nodes(model := self.specify(knots))
            near = np.linalg.lstsq(matrix, centre)[0]
            slope = (gradient + hessian @ (matrix @ near - centre)) @ matrix - model.penalty * near
            theta = near + ascent_step(np.diag(model.penalty) - matrix.T @ hessian @ matrix, slope)
            move = matrix @ theta - centre
            gain = move @ (gradient + hessian @ move / 2) - model.penalty @ theta**2 / 2
            ranked.append((gain, knots, model, near))
        for _, knots, model, near in sorted(ranked, key=lambda own: -own[0])[:3]:
            try:
                if (trial := fit_knots(knots, model, self.rows, near)).sound:
                    return trial
            except FitFailure:
                continue
        return None

    def run(self, most: int) -> list[FittedKnots]:
        """The best model seen of each size, smallest first. Three knots make no spline."""
        places = self._candidates
        knots = np.unique(places[(np.arange(1, 4) * len(places)) // 4])
        model = self.specify(knots)
        path = [step := fit_knots(knots, model, self.rows, model.start)]
        while step.sound and 3 <= len(step.knots) < min(most, len(self.ends)):
            added = [np.union1d(step.knots, [new]) for new in np.setdiff1d(places, step.knots)]
            if (larger := self._best_of(step, added)) is None:
                break
            path.append(step := larger)
        while len(step.knots) > 4:
            fewer = [np.delete(step.knots, at) for at in range(len(step.knots))]
            if (smaller := self._best_of(step, fewer)) is None:
                break
            step, at = smaller, len(smaller.knots) - 3
            path[at] = max(path[at], step, key=lambda own: own.found.value)
        return path
