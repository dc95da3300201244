r"""Residuals for intervals, after Farrington (2000).

Under the model, the cumulative hazard from entry to the event is Exponential(1). The data put it in
(a, b], the cumulative hazards at the two ends. With w = b - a, its expected value there is

.. math:: c = 1 + a - w / (e^w - 1),

which is a for an exact time and 1 + a for a right-censored one. The martingale residual 1 - c is
the row's score for a factor on its hazard. The deviance residual has that sign, and its square is
twice what the row's log-likelihood would gain from the best such factor.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.checks.check import Check, central_draws, checked, covariate, turnbull
from bayes_ic.data import columns
from bayes_ic.data.rows import Rows
from bayes_ic.progress import waiting
from bayes_ic.results.derived import AlongPaths
from bayes_ic.results.predictions import beside
from bayes_ic.results.result import Result

_NOTE = (
    "The event's cumulative hazard lies in (cox_snell_left, cox_snell_right], and cox_snell is its "
    "expected value there. If the model is right, those intervals are a sample from "
    "Exponential(1), and martingale residuals have a mean of 0 at every value of a covariate. "
    "Positive residuals mean earlier events than the model expects."
)


@waiting("Finding the residuals")
def check_residuals(result: Result, against: str | None = None) -> Check:
    """Cox-Snell, martingale and deviance residuals, for each ``row`` of the input.

    The plot shows the martingale residuals against the covariate ``against``: by default the first
    numeric one, or else the first.
    """
    data = checked(result)._data
    rows, variables = data.standardised, data.design.terms.variables
    low, high = _ends(result, rows)
    expected, deviance = _expected(low, high), _deviance(low, high)
    own = {
        "cox_snell_left": low,
        "cox_snell_right": high,
        "cox_snell": expected,
        "martingale": 1 - expected,
        "deviance": np.sign(1 - expected) * np.sqrt(np.maximum(deviance, 0.0)),
    }
    if against is None:
        numbers = [name for name in variables if name not in data.design.levels]
        against = next(iter([*numbers, *variables, *data.stratifiers]), None)
    values = pd.Series(data.position) if against is None else covariate(data, against, "against")
    table = beside(data.frame[variables], pd.DataFrame(own))
    table = table.set_axis(pd.Index(data.position, name="row"))
    points = pd.DataFrame(
        {"row": data.position, "x": values.array, "weight": rows.weight}
        | {name: own[name] for name in ("martingale", "deviance")}
    )[data.informative]
    hazard = _residual_hazard(replace(rows, left=low, right=high, entry=np.zeros(len(rows))))
    return Check._of(
        table,
        _NOTE,
        hazard,
        "residuals",
        points=points,
        means=_means(points),
        name=against or "Row",
    )


def _ends(result: Result, rows: Rows) -> tuple[Array, Array]:
    """The cumulative hazard from entry to each end; for a posterior, its mean."""
    curves, thetas = AlongPaths(result._layout.curves), central_draws(result)
    times = np.column_stack([rows.entry, rows.left, rows.ends])
    if curves.base.stepped:
        # An event at a time owns the step there, except under Breslow's rule, where it follows it.
        breslow = result._description.arguments.get("ties") == "breslow"
        before = np.where(rows.exact, not breslow, result._data.roles.closed == "both")
        times *= 1 + 1e-12
        times[before, 1] = np.maximum(rows.left * (1 - 1e-12), times[:, 0])[before]
    found = np.empty((len(rows), 2))
    for part in chunks(len(rows), 3 * len(thetas), 1 << 20):
        with np.errstate(all="ignore"):
            total = curves.cumulative_hazard(thetas, rows.take(part), times[None, part])
            found[part] = (total[..., 1:] - total[..., :1]).mean(axis=0)
    low, high = found.T
    return low, np.where(np.isinf(rows.right), np.inf, np.maximum(low, high))


def _expected(low: Array, high: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(1 + low - 1 / special.exprel(high - low))


def _deviance(low: Array, high: Array) -> Array:
    with np.errstate(all="ignore"):
        width = high - low
        fitted = np.log(-np.expm1(-width)) - low
        best = np.log(width / high) - low * np.log1p(width / low) / width
        best = np.where((low == 0) | np.isinf(high), 0.0, best)
        return 2 * np.where(width > 0, best - fitted, low - 1 - np.log(low))


def _residual_hazard(rows: Rows) -> pd.DataFrame:
    """Turnbull's cumulative hazard of the residuals' intervals, which should be the identity."""
    rows = rows.take(np.flatnonzero((rows.weight > 0) & (rows.right > 0) & np.isfinite(rows.left)))
    if not np.isfinite(rows.right).any():
        return pd.DataFrame(columns=["residual", "estimate", "lower", "upper"], dtype=float)
    times = np.quantile(rows.end_points, np.linspace(0, 0.99, 200), method="nearest")
    table = turnbull(rows).cumulative_hazard(None, np.unique(np.append(0.0, times)))
    return table.drop(columns="row").rename(columns={"time": "residual"})


def _means(points: pd.DataFrame) -> pd.DataFrame:
    """The mean martingale residual and its standard error, at each level or in up to ten bins."""
    x, weight, value = points["x"], points["weight"], points["martingale"]
    numeric, count = columns.is_number(x), int(np.clip(weight.sum() // 15, 2, 10))
    bins = pd.qcut(x, count, duplicates="drop") if numeric and x.nunique() > count else x
    parts = {"n": weight, "first": weight * value, "second": weight * value**2}
    sums = pd.DataFrame(parts | {"x": weight * x if numeric else 0}).groupby(bins).sum()
    mean = sums["first"] / sums["n"]
    se = np.sqrt(np.maximum(sums["second"] / sums["n"] - mean**2, 0) / (sums["n"] - 1))
    place = sums["x"] / sums["n"] if numeric else sums.index
    return pd.DataFrame({"x": place, "mean": mean, "se": se}).reset_index(drop=True)
