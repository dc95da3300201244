"""What the checks share: the table that they return, and how they look at a result's subjects."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.errors import ConvergenceWarning, DataError, listed, warn
from bayes_ic.families.turnbull import Turnbull
from bayes_ic.results import display
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_GROUPS = 12


class Check(pd.DataFrame):
    """A check's table of numbers, which can also draw the check.

    Attributes
    ----------
    note : str
        What was done, and how to read it.
    details : DataFrame
        The numbers that ``plot`` draws.

    Tables made from this one, by selecting or rounding, are plain DataFrames.
    """

    _metadata = ["note", "details", "_drawing", "_options"]  # noqa: RUF012 - pandas wants a list
    note: str
    details: pd.DataFrame
    _drawing: str
    _options: dict[str, Any]

    @classmethod
    def _of(
        cls, table: pd.DataFrame, note: str, details: pd.DataFrame, drawing: str, **options: Any
    ) -> Self:
        made = cls(table)
        made.note, made.details, made._drawing, made._options = note, details, drawing, options
        return made

    def plot(self, figure: "Figure | None" = None) -> "list[Axes]":
        """Draw the check on a new figure, or on an empty one. Returns its panels."""
        from bayes_ic.plots import checks

        draw: Callable[..., list[Axes]] = getattr(checks, self._drawing)
        return draw(figure, self.details, **self._options)

    def __repr__(self) -> str:
        return f"{display.wrapped(self.note)}\n{pd.DataFrame(self)!r}"

    def _repr_html_(self) -> str:
        return display.as_html([display.Section("", [self.note])]) + super()._repr_html_()


def checked(result: Any) -> Result:
    """Refuse what is not a result, and repeat any doubt about it."""
    if not isinstance(result, Result):
        raise ValueError(f"Give a result of fit() or sample(), not a {type(result).__name__}.")
    if not result.converged:
        warn("This result did not converge, so a check of it is doubtful too.", ConvergenceWarning)
    return result


def central_draws(result: Result) -> Array:
    """Parameters to average a curve over: a fit's estimate, or draws spread over a posterior.

    Fewer draws serve for more subjects, since the posterior is then narrow.
    """
    if not isinstance(result, Posterior):
        return result._uncertainty.theta[None]
    draws = result._uncertainty.draws
    count = min(len(draws), int(np.clip(1e5 / len(result._data.table), 4, 400)))
    return draws[np.linspace(0, len(draws) - 1, count).astype(int)]


def covariate(data: Observations, name: str, argument: str) -> pd.Series:
    if name not in data.frame.columns:
        raise DataError(
            f"{argument} must name a column that the model uses "
            f"({listed(data.frame.columns) or 'there are none'}), not {name!r}."
        )
    return data.frame[name]


def groups_of(data: Observations, by: str | None) -> dict[str, Array]:
    """The informative rows of each group. A number with many values is cut into thirds.

    By default the groups are the strata, or else those of the first categorical covariate, or else
    of the first covariate.
    """
    if by is None and 1 < data.strata <= MAX_GROUPS:
        codes, labels = data.table.stratum, data.stratum_labels
        names = [f"{', '.join(data.stratifiers)} = {label}" for label in labels]
    else:
        few = [name for name, levels in data.design.levels.items() if len(levels) <= MAX_GROUPS]
        numbers = [name for name in data.design.terms.variables if name not in data.design.levels]
        if (by := next(iter([*few, *numbers]), None) if by is None else by) is None:
            return {"All subjects": np.flatnonzero(data.informative)}
        codes, names = _coded(covariate(data, by, "by"), data.table.weight)
    members = (np.flatnonzero(data.informative & (codes == at)) for at in range(len(names)))
    return {name: own for name, own in zip(names, members, strict=True) if len(own)}


def _coded(values: pd.Series, weight: Array) -> tuple[Array, list[str]]:
    if columns.is_number(values) and values.nunique() > 4:
        cuts = np.unique(np.quantile(values, [1 / 3, 2 / 3], weights=weight, method="inverted_cdf"))
        names = [f"{values.name} ≤ {cuts[0]:.4g}", f"{values.name} > {cuts[-1]:.4g}"]
        names[1:1] = [f"{cuts[0]:.4g} < {values.name} ≤ {cuts[-1]:.4g}"] * (len(cuts) - 1)
        return np.searchsorted(cuts, values), names
    coded = columns.categories(values).cat
    if len(coded.categories) > MAX_GROUPS:
        raise DataError(
            f"by={values.name!r} makes {len(coded.categories):,} groups; the limit is {MAX_GROUPS}."
        )
    return coded.codes.to_numpy(), [f"{values.name} = {level}" for level in coded.categories]


def turnbull(rows: Rows, closed: str = "right") -> Result:
    """The nonparametric estimate for these intervals alone."""
    table = {name: getattr(rows, name) for name in ("left", "right", "entry", "weight")}
    model = Turnbull(
        "Interval(left, right) ~ 1", table, entry="entry", weights="weight", closed=closed
    )
    return model.fit(progressbar=False)
