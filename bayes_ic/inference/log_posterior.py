"""A posterior, in the forms that the samplers need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.inference.marginal import Marginal, Mode
from bayes_ic.inference.newton import maximise
from bayes_ic.inference.smoothing import most_probable
from bayes_ic.likelihood import likelihood
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.objective import Derivatives, Objective, added_up
from bayes_ic.parameters.space import ParameterSpace

#: Gives so many draws near the posterior, and their log density but for a constant.
type Proposer = Callable[[LogPosterior, int, np.random.Generator], tuple[Array, Array]]


@dataclass(frozen=True)
class LogPosterior:
    space: ParameterSpace
    rows: Rows
    start: Array
    regression: Regression
    #: Whether the posterior is close to normal given one or two scales, or has a ``proposer``.
    suits_laplace: bool = True
    #: Whether it has steep walls, so that NUTS needs small steps from the start.
    steep: bool = False
    proposer: "Proposer | None" = None

    @cached_property
    def objective(self) -> Objective:
        """The log-likelihood with its derivatives, at one theta."""
        return likelihood.dense_objective(self.regression, self.rows)

    @cached_property
    def totals(self) -> Callable[[Array], Array]:
        """The log-likelihood alone, at many."""
        return likelihood.totals(self.regression, self.rows)

    @cached_property
    def marginal(self) -> Marginal:
        objective = self.objective
        implied = [own.implied for own in self.space.fixed if own.implied]

        def steered(theta: Array) -> Derivatives:
            return added_up([objective(theta), *(prior.nearly_normal(theta) for prior in implied)])

        return Marginal(steered if implied else objective, self.space, self.start, flat=False)

    @cached_property
    def mode(self) -> Mode:
        """The mode of theta at about the most probable scales."""
        return most_probable(self.marginal)

    def left_to_the_prior(self, *blocks: str) -> Array:
        """Which of some blocks' parameters would have no finite estimate without their prior."""
        if not len(place := np.concatenate([self.space.places[own] for own in blocks])):
            return np.zeros(0, dtype=bool)
        precision = self.marginal.precision(self.mode.logs)
        # The baseline must be free to follow, since covariates are centred.
        precision[self.space.is_fixed] *= 1e-9
        precision[place] = 0.0
        near = self.mode.maximum
        free = maximise(
            self.marginal.objective, near.theta, precision, self.marginal.mean,
            known=near.likelihood, tolerance=1e-7, max_iter=60,
        )  # fmt: skip
        return np.asarray(free.undetermined[place])
