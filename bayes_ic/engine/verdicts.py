"""Checks of a result that hold for every family, whatever its estimator has noticed itself."""

from dataclasses import replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.errors import ConvergenceWarning, listed, warn
from bayes_ic.npmle.support import find_support
from bayes_ic.numerics.covariance import BlockCovariance
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.result import internals
from bayes_ic.results.uncertainty import Delta, NormalErrors, Uncertainty

#: Ties shrink a coefficient by about half the share at risk that ties with an event.
HEAVY_TIES = 0.1
#: On the scale of a log ratio for one step in a covariate: a coefficient has run away if it is
#: above LARGE with an error above VAGUE, or if either is above ABSURD. A group with a single event
#: has an error of about 1.
LARGE, VAGUE, ABSURD = 5.0, 3.0, 15.0


def judged[F: Fit](fit: F, problems: list[str]) -> F:
    """Add what the estimator overlooked to the ``problems`` that it found, and warn of them all."""
    overlooked = [] if problems else unsound(fit)
    for problem in problems + overlooked:
        warn(problem, ConvergenceWarning)
    return replace(fit, converged=False, warnings=overlooked + fit.warnings) if overlooked else fit


def unsound(fit: Fit) -> list[str]:
    """Name the coefficients that have no limits, or that have run away."""
    fitted = internals(fit)
    terms, errors = fitted.interpretation.coefficients, fitted.uncertainty
    names, size = np.array(terms.names), np.abs(terms(errors.theta))
    se = np.sqrt(np.maximum(errors.variances(terms.matrix), 0.0))
    undefined = ~np.isfinite(size)
    if fit.se_method != "none":
        undefined |= ~(np.isfinite(se) & (se > 0))
    if undefined.any():
        return [
            f"The estimate or the standard error of {listed(names[undefined])} could not be "
            "computed. Use a simpler model, another method, or se='bootstrap'."
        ]
    if not _usable(errors):
        return ["The curves' limits could not be computed. Use another method, or se='bootstrap'."]
    if not len(names):
        return []
    step = _steps(fitted)
    size, se = size * step, se * step
    # A sandwich or a bootstrap can give a runaway a small error, and se="none" gives it none.
    absurd = se > ABSURD if fit.se_method in ("model", "profile") else np.fmax(size, se) > ABSURD
    if (runaway := absurd | ((size > LARGE) & (se > VAGUE))).any():
        return [
            f"The coefficient of {listed(names[runaway])} has run away: the likelihood is "
            "almost flat out there, as when a group has hardly any events (near separation). Its "
            "size, limits and p-value mean little. Merge levels, or use sample(), where the prior "
            "keeps it finite."
        ]
    return []


def _usable(errors: Uncertainty) -> bool:
    """Whether the parts of a normal approximation can be squared. Estimates may be infinite."""
    if isinstance(errors, NormalErrors) and isinstance(errors.matrix, BlockCovariance):
        whole = errors.matrix
        parts = [whole.blocks, whole.common, np.nan_to_num(whole.diagonal())]
    elif isinstance(errors, NormalErrors):
        # A smoothing SD on its bound rightly has NaN for a variance.
        parts = [np.triu(errors.matrix, 1), np.nan_to_num(np.diag(errors.matrix))]
    else:
        parts = [own for name, own in vars(errors).items() if name != "theta"]
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    return not isinstance(errors, Delta) or all((np.abs(own) < 1e100).all() for own in arrays)


def _term_values(fitted: Fitted, rows: Rows) -> tuple[Array, Array]:
    """What each coefficient multiplies in these rows, and the weight of each such value."""
    if fitted.description.effect != "hazard":
        seen, weight = rows.experienced()
        return seen.x[:, : len(fitted.data.spread)] * fitted.data.spread, weight
    # These are coefficients of functions of time too, so each is read off at a rough time.
    matrix, times = fitted.interpretation.coefficients.matrix, rows.midpoints
    thetas = np.zeros((1 + len(matrix), len(fitted.uncertainty.theta)))
    thetas[1:, : len(matrix)] = np.linalg.inv(matrix[:, : len(matrix)]).T
    logs = fitted.curves.log_hazard(thetas, rows.at(times), times[None, :, None])[..., 0]
    return (logs[1:] - logs[0]).T, rows.weight


def _steps(fitted: Fitted) -> Array:
    """A step in each term: one SD, or from one of its two values to the other.

    Only the part that the other terms do not predict counts, since a coefficient of age beside
    age squared is rightly large.
    """
    rows = fitted.data.rows
    rows = rows.take(slice(None, None, 1 + len(rows) // 5000))
    found = [_unexplained(*_term_values(fitted, rows))]
    for name, part in fitted.data.parts.items():
        seen, weight = rows.experienced()
        x = seen.x[:, fitted.data.design.part(name)[1]][:, : len(part.spread)]
        found.append(_unexplained(x * part.spread, weight))
    return np.concatenate(found)


def _unexplained(x: Array, weight: Array) -> Array:
    varies, step = np.ptp(x, axis=0) > 1e-9 * np.abs(x).max(axis=0), np.zeros(x.shape[1])
    x = x[:, varies] - np.average(x[:, varies], axis=0, weights=weight)
    spread = np.sqrt(np.average(x**2, axis=0, weights=weight))
    correlation = (x.T * weight) @ x / weight.sum() / np.outer(spread, spread)
    inflation = np.diag(np.linalg.pinv(correlation, hermitian=True))
    two_valued = (np.minimum(x - x.min(axis=0), x.max(axis=0) - x) < 1e-9 * spread).all(axis=0)
    step[varies] = np.where(two_valued, np.ptp(x, axis=0), spread) / np.sqrt(inflation.clip(1))
    return step


def tied_share(rows: Rows, strata: int) -> float:
    """The mean, over events, of the share of those at risk who have one at the same exact time."""
    rows = rows.rough().unweighted()  # one subject of great weight is not a tie
    exact = rows.left[rows.exact]
    if len(np.unique(exact)) > 0.9 * (rows.weight @ rows.exact) - 1:
        return 0.0
    # Someone whose event lies in an interval counts as at risk for half of it.
    rows = replace(rows, path=None, paths=None)
    support, weight = find_support(rows, strata, False, breslow=True), rows.weight
    at_risk = support.cover(support.entry, support.low, weight)
    at_risk += support.cover(support.low, support.high, weight / 2)
    tied = np.bincount(support.low, weight * rows.exact, len(support))
    return float(tied @ ((tied - 1) / np.maximum(at_risk, 1)) / (weight @ np.isfinite(rows.right)))


def rounded_times(data: Observations) -> list[str]:
    """Advice for a model in which exact times have a density, if they cannot really be exact."""
    rows = data.rows.rough()
    if tied_share(rows, data.strata) <= HEAVY_TIES:
        return []
    times = np.unique(rows.left[rows.exact])
    unit = f"{np.diff(times, prepend=0.0).min():g}"
    return [
        f"The exact times are heavily tied: {rows.copies @ rows.exact:,.0f} events share "
        f"{len(times):,} values. Times counted in whole cycles, visits or years are intervals, and "
        f"taking them for exact biases the curves. If t means (t - {unit}, t], write "
        + (
            f"Interval(t - {unit}, t)."
            if rows.exact.all()
            else f"Interval(np.where(event == 1, t - {unit}, t), np.where(event == 1, t, np.inf))."
        )
    ]
