"""The semiparametric maximum and its errors, shared by Turnbull, Cox and proportional odds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.families.fitting import Estimate, undetermined
from bayes_ic.families.gridded import origin_note
from bayes_ic.inference.newton import UNDETERMINED, FitFailure, invert
from bayes_ic.kernels.step_likelihood import StepLikelihood
from bayes_ic.kernels.step_merging import closer
from bayes_ic.kernels.step_paths import PathLikelihood, path_support
from bayes_ic.kernels.step_solver import (
    Evaluated,
    Likelihood,
    Solution,
    feasible,
    rough_start,
    solve,
)
from bayes_ic.kernels.step_system import System
from bayes_ic.kernels.support import Support, find_support, reduce_support
from bayes_ic.results.curves import Linear
from bayes_ic.results.result import Layout
from bayes_ic.results.steps import StepCurves, StepDelta
from bayes_ic.results.uncertainty import Uncertainty

#: Above this many rows the profile's curvature no longer depends on the step used to measure it.
_SMOOTH_PROFILE = 2000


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

    def problem(self, rows: Rows) -> "Problem":
        if rows.tracks is not None:
            whole, spans = path_support(rows, self.strata, self.breslow)
            support, kept, infinite = reduce_support(whole, self.link)
            along = PathLikelihood(support, rows.weight, spans.on(support, kept))
            return Problem(self, rows, whole, kept, infinite, along)
        whole = find_support(rows, self.strata, self.closed_left, self.breslow)
        support, kept, infinite = reduce_support(whole, self.link)
        likelihood = StepLikelihood(support, rows.weight, np.ascontiguousarray(rows.x), self.link)
        return Problem(self, rows, whole, kept, infinite, likelihood)


@dataclass(frozen=True)
class Problem:
    """The likelihood of some rows on the candidates that are neither plainly zero nor infinite."""

    model: StepModel
    rows: Rows
    whole: Support
    kept: Array
    infinite: Array
    likelihood: Likelihood

    def maximum(self, near: Evaluated | None = None, tolerance: float = 1e-10) -> Solution:
        """Solve, starting from the solution for similar rows if there is one."""
        rows, support = self.rows, self.likelihood.support
        if (
            near is None
            and len(rows) > 30_000
            and self.model.strata == 1
            and rows.exact.mean() < 0.01
        ):
            # A fit to a sample finds most of the support at a fraction of the cost.
            near = (
                self.model.problem(rows.take(np.arange(0, len(rows), 16)))
                .maximum(tolerance=1e-2)
                .at
            )
        if near is not None and self.model.strata == 1 and len(support) > 1:
            place = np.searchsorted(support.stop, near.likelihood.support.stop)
            moved = np.bincount(place.clip(1, len(support) - 1), near.increment, len(support))
            start = closer(self.likelihood, feasible(self.likelihood, moved))
            found = solve(self.likelihood, near.beta, start, tolerance=tolerance)
            if found.converged:
                return found
        start = feasible(self.likelihood, rough_start(self.likelihood))
        return solve(self.likelihood, np.zeros(rows.x.shape[1]), start, tolerance=tolerance)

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
        time = whole.stop[self.infinite & (whole.stratum == whole.stratum[whole.entry[later][0]])][
            0
        ]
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
    stratum = np.repeat(np.arange(len(wanted.first) - 1), np.diff(wanted.first))
    typical = Subjects(np.zeros((len(stratum), p)), stratum)
    with np.errstate(divide="ignore"):
        total = curves.cumulative_hazard(theta[None], typical, wanted.stop[None, :, None])
        return np.append(theta[:p], np.log(total.ravel()))


@dataclass(frozen=True)
class InformationErrors(StepDelta):
    """Errors from the information on the positive steps, or from its sandwich."""

    theta: Array
    curves: StepCurves
    of_beta: Array
    system: System
    #: For a sandwich, the scores of independent units in beta and at the nodes: a sparse matrix.
    scores: sparse.csr_array | None = None

    @cached_property
    def _inverse_profile(self) -> Array:
        return invert(self.system.profile)

    def joint(self, steps: Array) -> Array:
        system, p = self.system, len(self.of_beta)
        stratum = np.searchsorted(self.curves.first, steps, "right") - 1
        nodes = np.flatnonzero(system.anchor)[stratum] + 1 + steps - self.curves.first[stratum]
        drift = np.vstack([np.eye(p), system.drift[nodes]])
        if self.scores is None:
            found = drift @ self.of_beta @ drift.T
            for part in chunks(len(nodes), len(system.anchor), 1 << 21):
                found[p:, p:][:, part] += self._solved(nodes[part])[nodes]
        else:
            through_beta = np.vstack([np.eye(p), system.drift]) @ self._inverse_profile @ drift.T
            through_beta[p:, p:] += self._solved(nodes)
            found = np.zeros((len(drift), len(drift)))
            for part in chunks(self.scores.shape[0], len(drift), 1 << 21):
                influence = self.scores[part] @ through_beta
                found += influence.T @ influence
        hazard = np.exp(self.theta[p + steps])
        slope = 1 / hazard if self.curves.link == "ph" else np.exp(-hazard) / hazard
        scale = np.append(np.ones(p), slope)
        return found * np.outer(scale, scale)

    def _solved(self, nodes: Array) -> Array:
        units = np.zeros((len(self.system.anchor), len(nodes)))
        units[nodes, np.arange(len(nodes))] = 1.0
        return self.system.solve(units)


def unit_scores(found: Solution, rows: Rows) -> sparse.csr_array:
    """Scores in (beta, B at the active nodes), scaled so that S'S is the sandwich's middle."""
    each, count = found.at.row_scores(found.active), len(rows)
    if rows.cluster is None:
        return (sparse.diags_array(np.sqrt(rows.weight)) @ each).tocsr()
    return (sparse.csr_array((rows.weight, (rows.cluster, np.arange(count)))) @ each).tocsr()


def profile_information(found: Solution, system: System, rows: Rows) -> Array:
    """The curvature of the profile log-likelihood of beta.

    As beta moves, steps enter and leave the baseline, and the curvature changes with each. In a
    small sample it is therefore averaged over a step of order n^(-1/2), through the profile score.
    """
    at = found.at
    if len(rows) > _SMOOTH_PROFILE or not rows.bounded.any() or not found.converged:
        return system.profile
    step = 1 / np.sqrt(2 * rows.count)
    slopes = [
        [
            solve(at.likelihood, at.beta + sign * move, at.increment, hold_beta=True).at.score
            for sign in (-1, 1)
        ]
        for move in step * np.eye(len(at.beta))
    ]
    curvature = np.array([down - up for down, up in slopes]).reshape(system.corner.shape) / (
        2 * step
    )
    return (curvature + curvature.T) / 2


def step_estimate(problem: Problem, found: Solution, coefficients: Linear) -> Estimate:
    """Package a semiparametric maximum."""
    rows, p = problem.rows, len(found.at.beta)
    curves, theta = problem.curves(found.at)
    layout = Layout(curves, coefficients, Linear.of([]), origin_note(curves.origin))
    system = found.at.system(found.active)
    problems = problem.degeneracy()
    if (lost := _lost(system, found)).any():
        problems.append(undetermined(lost, layout))
    elif not found.converged and not problems:
        problems.append(
            f"The solver stopped after {found.iterations} rounds, short of the maximum."
        )

    def profile(rng: np.random.Generator) -> Uncertainty:
        information = system.profile if lost.any() else profile_information(found, system, rows)
        return InformationErrors(theta, curves, invert(information), system)

    def robust(rng: np.random.Generator) -> Uncertainty:
        errors = InformationErrors(theta, curves, np.eye(p), system, unit_scores(found, rows))
        return replace(errors, of_beta=errors.joint(np.zeros(0, dtype=int)))

    errors: dict[str, Callable[[np.random.Generator], Uncertainty]]
    errors = {"profile" if p else "model": profile, "robust": robust}
    model, near = problem.model, found.at

    def refit(drawn: Rows) -> Array:
        again = model.problem(drawn)
        solution = again.maximum(near, 1e-8)
        if not solution.converged or _lost(solution.at.system(solution.active), solution).any():
            raise FitFailure("The resample has no finite estimate.")
        return on_steps(curves, *again.curves(solution.at), p)

    details = {"iterations": found.iterations}
    return Estimate(theta, layout, errors, refit, found.at.value, np.nan, problems, details)


def _lost(system: System, found: Solution) -> Array:
    """Coefficients without information, or so large that their information is lost in rounding."""
    flat = ~(np.diag(invert(system.profile)) < UNDETERMINED**2)
    return flat | (np.abs(found.at.beta) > 4) & ~np.array(found.converged)
