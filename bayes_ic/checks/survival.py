"""Fitted survival against Turnbull's estimate, which assumes no model."""

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array, chunks
from bayes_ic.checks.check import (
    Check,
    central_draws,
    checked,
    groups_of,
    new_check,
    require_intervals,
    turnbull,
)
from bayes_ic.data.rows import Rows, collapse
from bayes_ic.likelihood.curves import Curves
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.result import Result, internals
from bayes_ic.results.uncertainty import check_level
from bayes_ic.threads import each

MAX_TIMES = 100
_NOTE = (
    "The fitted survival, averaged over each group's subjects, against the group's own Turnbull "
    "estimate. 'gap' is the largest difference, fitted less Turnbull, before the latter reaches 0; "
    "it is at 'time'. "
    "'outside' is the share of times at which the fit leaves Turnbull's pointwise {:g}% limits; "
    "a small share is to be expected."
)


@with_shared_text
@waiting("Comparing with Turnbull's estimate")
def check_survival(result: Result, by: str | None = None, level: float = 0.95) -> Check:
    """Compare the fitted survival with Turnbull's nonparametric estimate, in each group.

    The fitted curve is averaged over the group's own subjects. The two curves are compared at up to
    100 of the observed times, and just before those that are exact events. With late entry, both
    start at the group's first entry. This describes the fit, and is not a test.

    Parameters
    ----------
    $result
    $by
    level : float, default 0.95
        The level of the pointwise confidence intervals of Turnbull's estimate.

    Returns
    -------
    Check
        A DataFrame indexed by ``group``. ``n`` is the number of subjects. ``gap`` is the largest
        difference, fitted minus Turnbull, while Turnbull's estimate is above 0, and ``time`` is
        where it occurs. ``outside`` is the proportion of times at which the fitted curve lies
        outside the confidence interval. Its ``plot`` draws both curves for each group.

    References
    ----------
    Turnbull, B. W. (1976). The empirical distribution function with arbitrarily grouped, censored
    and truncated data. *Journal of the Royal Statistical Society B* 38, 290-295.

    Examples
    --------
    $example_fit
    >>> bi.check_survival(fit)[["n", "gap", "time"]].round(2)
                      n   gap  time
    group
    treatment = RT   46  0.14  12.0
    treatment = RCT  48 -0.17  16.0
    """
    check_level(level)
    fitted = internals(checked(result))
    require_intervals(result, "check_survival")
    data = fitted.data
    curves, thetas = central_draws(result)
    summaries = {}
    tables = []
    for name, members in groups_of(data, by).items():
        rows = collapse(data.standardised.take(members))[0]
        times = _times(rows)
        if np.isfinite(rows.right).any():
            free = turnbull(rows, data.roles.closed).survival(None, times, level)
        else:
            free = pd.DataFrame({"time": times, "estimate": 1.0, "lower": np.nan, "upper": np.nan})
        table = free[["time", "estimate", "lower", "upper"]]
        table = table.rename(columns={"estimate": "turnbull"})
        table.insert(1, "fitted", _mean_survival(curves, thetas, rows, times))
        # Turnbull's curve may end in a fall to 0 on the word of one subject.
        gap = (table["fitted"] - table["turnbull"])[table["turnbull"] > 0]
        widest = gap.abs().idxmax()
        limited = table[table["lower"] < table["upper"]]
        summaries[name] = {
            "n": int(rows.copies.sum()),
            "gap": gap[widest],
            "time": times[widest],
            "outside": 1 - limited["fitted"].between(limited["lower"], limited["upper"]).mean(),
        }
        tables.append(table.assign(group=name)[["group", *table.columns]])
    summary = pd.DataFrame.from_dict(summaries, orient="index").rename_axis("group")
    details = pd.concat(tables, ignore_index=True)
    return new_check(summary, _NOTE.format(100 * level), details, "over_turnbull", level=level)


def _times(rows: Rows) -> Array:
    """Observed times, where Turnbull's estimate is determined; and just before exact events."""
    ends = rows.end_points
    ends = ends[np.unique(np.linspace(0, len(ends) - 1, MAX_TIMES).astype(int))]
    jumps = np.intersect1d(ends, rows.left[rows.exact]) * (1 - 1e-9)
    return np.unique(np.concatenate([[rows.entry.min()], ends, jumps]))


def _mean_survival(curves: Curves, thetas: Array, rows: Rows, times: Array) -> Array:
    """The mean survival of these rows, among those who reach the first of the times.

    Late entrants are survivors, so each step's share is taken among those who have entered by then.
    """

    def sums(part: slice) -> Array:
        own = rows.take(part)
        present = own.weight[:, None] * (own.entry[:, None] <= times[:-1])
        with np.errstate(all="ignore"):
            total = curves.cumulative_hazard(thetas, own, times[None, None])
            entered = curves.cumulative_hazard(thetas, own, own.entry[None, :, None])
            free = np.nan_to_num(np.exp(np.minimum(entered - total, 0.0)))
        return np.array(
            [np.einsum("rt,drt->dt", present, x) for x in (free[..., :-1], free[..., 1:])]
        )

    before, after = np.sum(
        each(sums, list(chunks(len(rows), len(thetas) * len(times), 1 << 20))), axis=0
    )
    shares = np.divide(after, before, out=np.zeros(after.shape), where=before > 0)
    return np.append(1.0, shares.cumprod(axis=1).mean(axis=0))
