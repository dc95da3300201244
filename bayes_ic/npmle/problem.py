"""From rows to the step baseline that maximises their likelihood."""

from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.inference.newton import FitFailure
from bayes_ic.npmle.likelihood import StepLikelihood
from bayes_ic.npmle.merging import closer
from bayes_ic.npmle.paths import PathLikelihood, path_support
from bayes_ic.npmle.solver import (
    AnyStepLikelihood,
    Evaluated,
    Solution,
    feasible,
    rough_start,
    solve,
)
from bayes_ic.npmle.support import Support, find_support, reduce_support
from bayes_ic.results.steps import StepCurves


@dataclass(frozen=True)
class StepModel:
    """How rows become a step likelihood."""

    link: str
    strata: int
    closed_left: bool
    breslow: bool = False

    @classmethod
    def of(cls, data: Observations, link: str = "ph", breslow: bool = False) -> "StepModel":
        return cls(link, data.strata, data.roles.closed == "both", breslow)

    def problem(self, rows: Rows) -> "StepProblem":
        if rows.paths is not None:
            whole, spans = path_support(rows, self.strata, self.breslow)
            support, kept, infinite = reduce_support(whole, self.link)
            along = PathLikelihood(support, rows.weight, spans.on(support, kept))
            return StepProblem(self, rows, whole, kept, infinite, along)
        whole = find_support(rows, self.strata, self.closed_left, self.breslow)
        support, kept, infinite = reduce_support(whole, self.link)
        likelihood = StepLikelihood(support, rows.weight, np.ascontiguousarray(rows.x), self.link)
        return StepProblem(self, rows, whole, kept, infinite, likelihood)


@dataclass(frozen=True)
class StepProblem:
    """The likelihood of some rows on the candidates that are neither plainly zero nor infinite."""

    model: StepModel
    rows: Rows
    whole: Support
    kept: Array
    infinite: Array
    likelihood: AnyStepLikelihood

    def maximum(self, near: Evaluated | None = None, tolerance: float = 1e-10) -> Solution:
        """Solve, starting from the solution for similar rows if there is one."""
        rows, support = self.rows, self.likelihood.support
        large = len(rows) > 30_000 and self.model.strata == 1 and rows.exact.mean() < 0.01
        if large and near is None:
            # A fit to a sample finds most of the support at a fraction of the cost.
            sample = self.model.problem(rows.take(np.arange(0, len(rows), 16)))
            near = sample.maximum(tolerance=1e-2).at
        if near is not None and self.model.strata == 1 and len(support) > 1:
            place = np.searchsorted(support.stop, near.likelihood.support.stop)
            moved = np.bincount(place.clip(1, len(support) - 1), near.increment, len(support))
            start = closer(self.likelihood, feasible(self.likelihood, moved))
            found = solve(self.likelihood, near.beta, start, tolerance=tolerance)
            if found.converged:
                return found
        start = feasible(self.likelihood, rough_start(self.likelihood))
        return solve(self.likelihood, np.zeros(rows.x.shape[1]), start, tolerance=tolerance)

    def holding(self, beta: Array) -> Solution:
        """The best baseline for these coefficients."""
        start = feasible(self.likelihood, rough_start(self.likelihood))
        return solve(self.likelihood, beta, start, hold_beta=True)

    def increments(self, at: Evaluated) -> Array:
        """The increments on all the candidates."""
        found = np.where(self.infinite, np.inf, 0.0)
        found[self.kept] = at.increment
        return found

    def curves(self, at: Evaluated) -> tuple[StepCurves, Array]:
        return step_curves(self.whole, self.rows, at.beta, self.increments(at), self.model.link)

    def degeneracy(self) -> list[str]:
        """With late entry, the estimate can die out before other subjects come in."""
        if not self.rows.entry.any():
            return []
        whole = self.whole
        ended = whole.within(self.infinite * 1.0) > 0
        later = ended[whole.entry] & ~whole.anchor[whole.entry]
        if not later.any():
            return []
        stratum = whole.stratum[whole.entry[later][0]]
        time = whole.stop[self.infinite & (whole.stratum == stratum)][0]
        return [
            f"The NPMLE is degenerate: survival falls to 0 at time {time:g}, where nobody at risk "
            "is known to have survived, although other subjects enter later. Use a smooth model "
            "such as SplinePH, or move the entries up to a time when more are at risk."
        ]


def step_curves(
    support: Support, rows: Rows, beta: Array, increment: Array, link: str
) -> tuple[StepCurves, Array]:
    """The curves through the positive increments, and their theta."""
    total = support.within(increment)
    steps = np.flatnonzero((increment > 0) & np.isfinite(np.append(0.0, total[:-1])))
    first = np.searchsorted(steps, np.append(np.flatnonzero(support.anchor), len(support)))
    origin = float(rows.entry.min()) if link == "ph" else 0.0
    ends = support.start[steps], support.stop[steps]
    curves = StepCurves(*ends, first, link, origin, bool(rows.bounded.any()))
    return curves, np.append(beta, np.log(total[steps] if link == "ph" else np.log1p(total[steps])))


def on_steps(wanted: StepCurves, curves: StepCurves, theta: Array, p: int) -> Array:
    """Express one step estimate as a theta for the steps of another."""
    if not len(curves.stop):
        raise FitFailure("The resample has no events.")
    typical = Subjects(np.zeros((len(wanted.stop), p)), wanted.stratum)
    with np.errstate(divide="ignore"):
        total = curves.cumulative_hazard(theta[None], typical, wanted.stop[None, :, None])
        return np.append(theta[:p], np.log(total.ravel()))
