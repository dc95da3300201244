"""A step baseline's maximum as an estimate, with its errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import origin_note
from bayes_ic.engine.estimates import Estimate, undetermined
from bayes_ic.inference.newton import UNDETERMINED, FitFailure, invert
from bayes_ic.inference.survey import score_sums
from bayes_ic.npmle.information import StepInformation
from bayes_ic.npmle.problem import StepProblem, on_steps
from bayes_ic.npmle.solver import Solution, solve
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results.fitted import Interpretation
from bayes_ic.results.steps import StepCurves, StepDelta
from bayes_ic.results.uncertainty import Uncertainty

#: Above this many rows the profile's curvature no longer depends on the step used to measure it.
_SMOOTH_PROFILE = 2000


@record("step_errors", "theta", "curves", "of_beta", "scores", "centring", information="system")
@dataclass(frozen=True)
class InformationErrors(StepDelta):
    """Errors from the information on the positive steps, or from its sandwich."""

    theta: Array
    curves: StepCurves
    of_beta: Array
    system: StepInformation
    #: For a sandwich, the scores of independent units in beta and at the nodes: a sparse matrix.
    scores: sparse.csr_array | None = None
    #: For a sampling design, its strata's totals of those, whose squares are to be subtracted.
    centring: sparse.csr_array | None = None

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
            found = _squared_influence(self.scores, through_beta)
            if self.centring is not None:
                found -= _squared_influence(self.centring, through_beta)
        hazard = np.exp(self.theta[p + steps])
        slope = 1 / hazard if self.curves.link == "ph" else np.exp(-hazard) / hazard
        scale = np.append(np.ones(p), slope)
        return found * np.outer(scale, scale)

    def _solved(self, nodes: Array) -> Array:
        units = np.zeros((len(self.system.anchor), len(nodes)))
        units[nodes, np.arange(len(nodes))] = 1.0
        return self.system.solve(units)


def _squared_influence(scores: sparse.csr_array, effect: Array) -> Array:
    found = np.zeros((effect.shape[1], effect.shape[1]))
    for part in chunks(scores.shape[0], len(found), 1 << 21):
        influence = scores[part] @ effect
        found += influence.T @ influence
    return found


def unit_scores(found: Solution, rows: Rows) -> tuple[sparse.csr_array, sparse.csr_array | None]:
    """S and any C, in (beta, B at the active nodes), for which the sandwich's middle is S'S - C'C.

    Centring the scores themselves would leave no zeros in them.
    """
    each, count = found.at.row_scores(found.active), len(rows)
    if rows.survey is not None:
        sums = score_sums(rows)
        return (sums.units @ each).tocsr(), (sums.strata @ each).tocsr()
    if rows.cluster is None:
        return (sparse.diags_array(np.sqrt(rows.weight)) @ each).tocsr(), None
    return (sparse.csr_array((rows.weight, (rows.cluster, np.arange(count)))) @ each).tocsr(), None


def profile_information(found: Solution, system: StepInformation, rows: Rows) -> Array:
    """The curvature of the profile log-likelihood of beta.

    As beta moves, steps enter and leave the baseline, and the curvature changes with each. In a
    small sample it is therefore averaged over a step of order n^(-1/2), through the profile score.
    """
    at = found.at
    if len(rows) > _SMOOTH_PROFILE or not rows.bounded.any() or not found.converged:
        return system.profile
    step = 1 / np.sqrt(2 * rows.count)

    def score(move: Array) -> Array:
        return solve(at.likelihood, at.beta + move, at.increment, hold_beta=True).at.score

    falls = [score(-move) - score(move) for move in step * np.eye(len(at.beta))]
    curvature = np.reshape(falls, system.corner.shape) / (2 * step)
    return (curvature + curvature.T) / 2


def step_estimate(problem: StepProblem, found: Solution, coefficients: ReportedTable) -> Estimate:
    """Package a semiparametric maximum."""
    rows, p = problem.rows, len(found.at.beta)
    curves, theta = problem.curves(found.at)
    meaning = Interpretation(curves, coefficients, notes=origin_note(curves.origin))
    system = found.at.system(found.active)
    problems = problem.degeneracy()
    if (lost := _lost(system, found)).any():
        problems.append(undetermined(lost, meaning))
    elif not found.converged and not problems:
        problems.append(
            f"The solver stopped after {found.iterations} rounds, short of the maximum."
        )

    def profile(rng: np.random.Generator) -> Uncertainty:
        information = system.profile if lost.any() else profile_information(found, system, rows)
        return InformationErrors(theta, curves, invert(information), system)

    def robust(rng: np.random.Generator) -> Uncertainty:
        errors = InformationErrors(theta, curves, np.eye(p), system, *unit_scores(found, rows))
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
    return Estimate(theta, meaning, errors, refit, found.at.value, np.nan, problems, details)


def _lost(system: StepInformation, found: Solution) -> Array:
    """Coefficients without information, or so large that their information is lost in rounding."""
    flat = ~(np.diag(invert(system.profile)) < UNDETERMINED**2)
    return flat if found.converged else flat | (np.abs(found.at.beta) > 4)
