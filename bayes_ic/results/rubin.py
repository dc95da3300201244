"""Rubin's rules, on arrays whose first axis runs over the imputed tables."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayes_ic.arrays import Array
from bayes_ic.errors import ConvergenceWarning, warn
from bayes_ic.results.uncertainty import Band, critical


def degrees(share: Array, between_df: int, complete_df: float) -> Array:
    """Barnard and Rubin's degrees of freedom, if imputation adds this ``share`` of a variance."""
    observed = (1 - 2 / (complete_df + 3)) * complete_df * (1 - share)
    # Their formula falls to 0 when nothing varies within the tables, as for a step curve at 0 or 1.
    # Two tables already give the variance between them 1.
    return np.asarray(np.maximum(1 / (share**2 / between_df + 1 / observed), 1.0))


@dataclass(frozen=True)
class Combined:
    r"""The mean of m estimates, with its variance :math:`T = W + (1 + 1/m) B`.

    W is the mean of their variances, and B the variance between them.
    """

    estimate: Array
    se: Array
    #: The share of T that the imputations add, which Rubin calls lambda.
    share: Array
    df: Array

    @classmethod
    def of(cls, estimates: Array, variances: Array, complete_df: float) -> "Combined":
        count = len(estimates)
        with np.errstate(all="ignore"):
            added = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
            total = variances.mean(axis=0) + added
            share = np.where(total == 0, 0.0, added / total)
            df = degrees(share, count - 1, complete_df)
            return cls(estimates.mean(axis=0), np.sqrt(total), share, df)

    @property
    def fmi(self) -> Array:
        """The fraction of missing information."""
        return self.share + (1 - self.share) * 2 / (self.df + 3)

    @property
    def p(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(2 * stats.t.sf(np.abs(self.estimate) / self.se, self.df))

    def margin(self, level: float) -> Array:
        return np.asarray(stats.t.ppf((1 + level) / 2, self.df) * self.se)


def sides(bands: Array, level: float, complete_df: float) -> list[Combined]:
    """The rules for the lower limit and for the upper. ``bands`` is (table, 3, ...).

    A table's limits may have been capped, widened or taken from resamples. So each side takes its
    variances from the distances to that side's limits. Symmetric limits give the plain rules.
    """
    estimates, lower, upper = bands.swapaxes(0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        reaches = np.maximum([estimates - lower, upper - estimates], 0.0)
        variances = (reaches / critical(level)) ** 2
    return [Combined.of(estimates, own, complete_df) for own in variances]


def combined_band(bands: Array, level: float, complete_df: float) -> Band:
    """One band from each table's estimate and limits at the same level."""
    below, above = sides(bands, level, complete_df)
    estimates, estimate = bands[:, 0], below.estimate
    with np.errstate(invalid="ignore"):
        lower, upper = estimate - below.margin(level), estimate + above.margin(level)
    # The rules have no variance for an infinite estimate. If the tables agree on one, the widest
    # of their limits stand. If they do not, no mean of theirs says anything.
    infinite = np.isinf(estimates).any(axis=0)
    agreed = infinite & (estimates == estimates[0]).all(axis=0)
    if (disputed := infinite & ~agreed).any():
        warn(
            "Some estimates cannot be pooled, and are NaN: they are infinite, or have an infinite "
            "log, in only some of the tables. A quantile that some curves never reach is one "
            "cause, and a ratio with 0 another. Ask for survival, or for a difference.",
            ConvergenceWarning,
        )
    return (
        np.where(disputed, np.nan, estimate),
        np.where(agreed, bands[:, 1].min(axis=0), lower),
        np.where(agreed, bands[:, 2].max(axis=0), upper),
    )
