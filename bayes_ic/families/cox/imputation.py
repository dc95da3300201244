"""The estimators that impute event times, fit Cox's partial likelihood to them, and repeat."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.step_estimate import InformationErrors, step_estimate
from bayes_ic.families.cox.imputers import Imputer
from bayes_ic.inference.newton import FitFailure, ascent_step, invert, maximise
from bayes_ic.inference.resampling import Seed
from bayes_ic.npmle.partial import Spells
from bayes_ic.npmle.problem import StepModel, on_steps
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.parameters.reported import ReportedTable

#: The Monte Carlo error that an estimate may have, in standard errors.
_ALLOWED_ERROR = 0.2
_BATCHES = 4
#: The variance rests on this many times a round's imputations.
_FOR_VARIANCE = 20
_NOTE = "The curves are those of the baseline that is most likely given these coefficients."


def _mean(completed: list[Spells], beta: Array) -> Derivatives:
    value, gradient, hessian = zip(*(own.at(beta).derivatives for own in completed), strict=True)
    return Derivatives(float(np.mean(value)), np.mean(gradient, axis=0), np.mean(hessian, axis=0))


def step_up(completed: list[Spells], beta: Array) -> Array:
    """One step of stochastic approximation, whose iterates are averaged in the end."""
    mean = _mean(completed, beta)
    step = ascent_step(-mean.hessian, mean.gradient)
    return np.asarray(beta + step / max(1.0, np.abs(step).max()))


def solve_mean_score(completed: list[Spells], beta: Array) -> Array:
    return maximise(lambda own: _mean(completed, own), beta, tolerance=1e-6).theta


def mean_of_fits(completed: list[Spells], beta: Array) -> Array:
    return np.asarray(np.mean([own.maximum(beta).theta for own in completed], axis=0))


def by_louis(completed: Iterable[Spells], beta: Array) -> Array:
    """The complete data's information, less the variance of their score."""
    _, scores, hessians = zip(*(own.at(beta).derivatives for own in completed), strict=True)
    return invert(-np.mean(hessians, axis=0) - np.cov(scores, rowvar=False))


def by_rubin(completed: Iterable[Spells], beta: Array) -> Array:
    fits = [own.maximum(beta) for own in completed]
    between = np.cov([own.theta for own in fits], rowvar=False)
    return np.asarray(np.mean([own.covariance for own in fits], 0) + (1 + 1 / len(fits)) * between)


@dataclass(frozen=True)
class Scheme:
    imputer: Callable[[Rows], Imputer]
    update: Callable[[list[Spells], Array], Array]
    covariance: Callable[[Iterable[Spells], Array], Array]
    #: The data sets in a round, and the rounds, of which the first half are left out.
    m: int
    rounds: int

    def run(self, rows: Rows, beta: Array, rng: np.random.Generator) -> tuple[Imputer, Array]:
        """The imputer as it is at the end, and the coefficients of the rounds that are kept."""
        subjects = rows.in_order()
        subjects = subjects.take(subjects.each_subject())
        imputer, trace = self.imputer(replace(subjects, weight=np.ones(len(subjects)))), []
        for _ in range(self.rounds):
            completed = [imputer.draw(beta, rng) for _ in range(self.m)]
            trace.append(beta := self.update(completed, beta))
            imputer.learn(beta, completed)
        return imputer, np.array(trace[self.rounds // 2 :])


def imputation_estimate(
    scheme: Scheme, model: StepModel, rows: Rows, terms: ReportedTable, random_seed: Seed
) -> Estimate:
    problem, rng = model.problem(rows), np.random.default_rng(random_seed)
    start = problem.maximum()
    if (plain := step_estimate(problem, start, terms)).problems:
        return plain  # with no finite estimate, the loop would only wander
    imputer, trace = scheme.run(rows, start.at.beta, rng)
    beta = trace.mean(axis=0)
    last = (imputer.draw(beta, rng) for _ in range(_FOR_VARIANCE * scheme.m))
    covariance, found = scheme.covariance(last, beta), problem.holding(beta)
    curves, theta = problem.curves(found.at)
    errors = InformationErrors(theta, curves, covariance, found.at.system(found.active))
    seed = rng.integers(2**63)

    def refit(drawn: Rows) -> Array:
        own = scheme.run(drawn, beta, np.random.default_rng(seed))[1].mean(axis=0)
        if not np.abs(own).max() < 10:
            raise FitFailure("The resample has no finite estimate.")
        again = model.problem(drawn)
        return on_steps(curves, *again.curves(again.holding(own).at), len(beta))

    batches = [terms(own.mean(axis=0)) for own in np.array_split(trace, _BATCHES)]
    noise = np.std(batches, axis=0, ddof=1) / np.sqrt(_BATCHES)
    problems = []
    se = np.sqrt(errors.variances(terms.matrix))
    if not ((noise < _ALLOWED_ERROR * se) & (np.diag(covariance) < 100)).all():
        problems.append("The imputations have not settled. Raise m and rounds, or use 'npmle'.")
    notes = [_NOTE, *plain.interpretation.notes]
    return Estimate(
        theta,
        replace(plain.interpretation, curves=curves, notes=notes),
        {"imputation": lambda rng: errors},
        refit,
        problems=problems,
        details={"monte_carlo_se": dict(zip(terms.names, noise.tolist(), strict=True))},
    )
