"""What both ways of integrating over the random effects share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.integrated.differenced import DifferencedExpansion, DifferencedTerms
from bayes_ic.likelihood.integrated.modes import AnyTermsAt, EffectsMode, Membership, find_mode
from bayes_ic.likelihood.integrated.terms import ShiftedTerms, ShiftExpansion
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.terms.integrated import SPREAD, IntegratedEffects

type AnyExpansion = ShiftExpansion | DifferencedExpansion


@dataclass(frozen=True)
class Conditional:
    """The effects given the data, at one theta."""

    terms: AnyTermsAt
    #: L, and each row's multipliers times it.
    root: Array
    loadings: Array
    mode: EffectsMode


class Integral(ABC):
    """The marginal log-likelihood of some whole groups. Each search starts from the last mode."""

    #: In standard errors, how near the mode must be.
    tolerance: float

    def __init__(self, regression: Regression, term: IntegratedEffects, rows: Rows) -> None:
        self.regression = regression
        self.terms: DifferencedTerms | ShiftedTerms = (
            DifferencedTerms if regression.outcome.sums else ShiftedTerms
        )(regression, rows)
        self.members, self.spread = Membership(term, self.terms.rows), regression.places[SPREAD]
        self._last = np.zeros(self.members.term.count)
        rows_of, self.columns = term.entries
        #: Each parameter of L adds to a shift this, times the effect in its column.
        self.scaled = (self.members.multipliers / term.units)[:, rows_of]

    def conditional(self, theta: Array) -> Conditional | None:
        terms, root = (
            self.terms.at(theta),
            self.members.term.root(theta[None], self.regression.places)[0],
        )
        loadings = self.members.multipliers @ root
        mode = find_mode(terms, self.members, loadings, self._last, self.tolerance)
        if mode is None:
            return None
        self._last = mode.effects
        return Conditional(terms, root, loadings, mode)

    def __call__(self, theta: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            if (given := self.conditional(theta)) is None:
                return Derivatives(-np.inf, np.zeros(len(theta)), np.zeros((len(theta),) * 2))
            return self._derivatives(given)

    @abstractmethod
    def _derivatives(self, given: Conditional) -> Derivatives: ...

    @abstractmethod
    def scores(self, given: Conditional) -> Array:
        """Unweighted shares of the gradient, whose sums over independent groups are their own."""

    def value(self, given: Conditional) -> float:
        return given.mode.value - given.mode.curvature.half_log_det

    def moments(self, given: Conditional) -> tuple[Array, sparse.csr_array]:
        """The centre of u given the data, and a root of its covariance."""
        return given.mode.effects, given.mode.curvature.root

    def shifts_at_mode(self, given: Conditional) -> Array:
        effects = given.mode.effects[self.members.positions]
        return np.asarray(np.einsum("ie,ie->i", given.loadings, effects))

    def pull(self, given: Conditional, expansion: AnyExpansion, at: int) -> Array:
        """How theta moves the slope of the log density in u; the mode is alternative ``at``."""
        members, effects = self.members, given.mode.effects[self.members.positions]
        weights = np.zeros(expansion.value.shape)
        weights[at] = members.weight
        by_row = expansion.mixed(weights)
        bend = members.weight * expansion.second[at]
        by_row[:, self.spread] = bend[:, None] * self.scaled * effects[:, self.columns]
        found = members.term.matrix(members.codes, given.loadings).T @ by_row
        direct = (members.weight * expansion.first[at])[:, None] * self.scaled
        for entry, column in enumerate(self.columns):
            own = np.bincount(members.positions[:, column], direct[:, entry], len(found))
            found[:, self.spread.start + entry] += own
        return np.asarray(found)

    def estimates(self, given: Conditional) -> tuple[Array, Array, Array, sparse.csr_array]:
        """The effects L u: their places among the data's, values, slopes in theta, and noise."""
        members, term = self.members, self.members.term
        centre, noise = self.moments(given)
        at_mode = given.terms.expanded(self.shifts_at_mode(given)[None])
        slopes = given.mode.curvature.solve(self.pull(given, at_mode, 0))
        scaling = term.scaling(given.root)
        slopes = scaling @ slopes
        for entry, (row, column) in enumerate(zip(*term.entries, strict=True)):
            moved, source = members.positions[:, row], members.positions[:, column]
            slopes[moved, self.spread.start + entry] += centre[source] / term.units[row]
        return members.places, scaling @ centre, slopes, sparse.csr_array(scaling @ noise)
