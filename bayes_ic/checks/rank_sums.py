"""What a rank test adds up in each group, and the covariance of those sums."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import ConvergenceWarning, DataError, warn
from bayes_ic.npmle.partial import Spells
from bayes_ic.npmle.problem import StepModel
from bayes_ic.npmle.support import CENSORED


@dataclass(frozen=True)
class RankSums:
    sums: Array
    covariance: Array
    #: Each row's, for a test by permutation.
    scores: Array

    def tested(self, contrast: Array) -> tuple[float, int, Array]:
        """The chi-squared statistic of some contrasts, its df, and their inverse covariance."""
        variance = contrast.T @ self.covariance @ contrast
        df = int(np.linalg.matrix_rank(variance, rtol=1e-10, hermitian=True))
        if df == 0 or np.abs(self.covariance).max() < 1e-12:
            raise DataError(
                "The groups cannot be compared: no stratum has two whose times can differ."
            )
        inverse = np.linalg.pinv(variance, rtol=1e-10, hermitian=True)
        return float(self.sums @ contrast @ inverse @ contrast.T @ self.sums), df, inverse


def _scores(rows: Rows, model: StepModel, kind: str) -> Array:
    """Each row's score, from the NPMLE of its stratum."""
    problem = model.problem(rows)
    found = problem.maximum()
    whole = problem.whole
    if not found.converged:
        warn("The pooled NPMLE did not converge, so the test is doubtful.", ConvergenceWarning)
    increments = problem.increments(found.at)
    total = whole.within(increments)
    survival = np.exp(-total)
    before = survival[whole.low]
    after = np.where(whole.kind == CENSORED, 0.0, survival[whole.high])
    if kind == "wilcoxon":
        return before + after - 1
    if kind == "sun":  # sums of discrete hazards, as in the log-rank test for exact times
        total = whole.within(-np.expm1(-increments))
    late = after * np.where(after > 0, total[whole.high], 0.0)
    return (late - before * total[whole.low]) / (before - after)


def permutation_sums(
    rows: Rows, group: Array, groups: int, closed_left: bool, kind: str = "sun"
) -> RankSums:
    """Of scores from the pooled NPMLE, with the covariance under permutation within strata."""
    stratum, strata = rows.stratum, rows.stratum.max() + 1
    score = _scores(replace(rows, x=rows.x[:, :0]), StepModel("ph", strata, closed_left), kind)
    sizes = np.zeros((strata, groups))
    np.add.at(sizes, (stratum, group), rows.weight)
    total = np.maximum(sizes.sum(axis=1), 1)
    score -= (np.bincount(stratum, rows.weight * score) / total)[stratum]
    spread = np.bincount(stratum, rows.weight * score**2) / np.maximum(total - 1, 1)
    variance = np.diag(spread @ sizes) - (sizes.T * (spread / total)) @ sizes
    return RankSums(np.bincount(group, rows.weight * score, groups), variance, score)


def classical_sums(rows: Rows, group: Array, groups: int) -> RankSums:
    """Observed less expected events, with the hypergeometric covariance at each event time."""
    sets = Spells.of(rows)
    members = np.eye(groups)[group[sets.owner]] * sets.weight[:, None]
    at_risk, seen = sets.at_risk(members), sets.failing(members)
    total, events = at_risk.sum(axis=1), seen.sum(axis=1)
    shares, spread = at_risk / total[:, None], events * (total - events) / np.maximum(total - 1, 1)
    variance = np.diag(spread @ shares) - (shares.T * spread) @ shares
    return RankSums(seen.sum(axis=0) - events @ shares, variance, np.empty(0))
