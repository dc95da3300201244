"""What the checks share: the table that they return, and how they look at a result's subjects."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.observations import Observations
from bayes_ic.data.roles import CURE, Roles
from bayes_ic.data.rows import Rows
from bayes_ic.data.validation import observe
from bayes_ic.errors import ConvergenceWarning, DataError, listed, warn
from bayes_ic.families.turnbull.model import Turnbull
from bayes_ic.likelihood.curves import Curves
from bayes_ic.results import display
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.populations import of_population
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Result, internals
from bayes_ic.results.unknown_effects import with_effects_drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_GROUPS = 12


@with_shared_text
class Check(pd.DataFrame):
    """The outcome of a model check: a DataFrame that can also draw the check.

    The ``check_*`` functions return one. Tables made from it, by selecting or rounding, are plain
    DataFrames.

    Attributes
    ----------
    note : str
        What was done, and how to read it. It is printed above the table.
    details : DataFrame
        The curves that ``plot`` draws.

    Examples
    --------
    $example_fit
    >>> check = bi.check_survival(fit)
    >>> list(check.columns)
    ['n', 'gap', 'time', 'outside']
    >>> list(check.details.columns)
    ['group', 'time', 'fitted', 'turnbull', 'lower', 'upper']
    """

    _metadata = ["note", "details", "_drawing", "_options"]  # noqa: RUF012 - pandas wants a list
    note: str
    details: pd.DataFrame
    _drawing: str
    _options: dict[str, Any]

    @with_shared_text
    def plot(self, figure: "Figure | None" = None) -> "list[Axes]":
        """Draw the check.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw on, which is resized to suit. By default, a new one.

        Returns
        -------
        list of matplotlib.axes.Axes
            The panels.

        Examples
        --------
        $example_fit
        >>> panels = bi.check_survival(fit).plot()
        >>> [ax.get_title() for ax in panels]
        ['treatment = RT', 'treatment = RCT']
        """
        from bayes_ic.plots import checks

        draw: Callable[..., list[Axes]] = getattr(checks, self._drawing)
        return draw(figure, self.details, **self._options)

    def __repr__(self) -> str:
        return f"{display.wrapped(self.note)}\n{pd.DataFrame(self)!r}"

    def _repr_html_(self) -> str:
        return display.as_html([display.Section("", [self.note])]) + super()._repr_html_()


def new_check(
    table: pd.DataFrame, note: str, details: pd.DataFrame, drawing: str, **options: Any
) -> Check:
    """``drawing`` names the function of ``plots.checks`` that takes the details and options."""
    made = Check(table)
    made.note = note
    made.details = details
    made._drawing = drawing  # noqa: SLF001
    made._options = options  # noqa: SLF001
    return made


def checked(result: object) -> Result:
    """Refuse what is not a result, and repeat any doubt about it."""
    if not isinstance(result, Result):
        raise ValueError(f"Give a result of fit() or sample(), not a {type(result).__name__}.")
    if not result.converged:
        warn("This result did not converge, so a check of it is doubtful too.", ConvergenceWarning)
    return result


def require_intervals(result: Result, check: str) -> None:
    """Refuse a check that takes the intervals for a true and fair sample of the event times."""
    internals(result).data.refuse_states(check, "Use check_states.")
    remedy = "Compare the fit with that of a more flexible baseline, by its curves or by loo()."
    internals(result).data.refuse_outcomes(check, remedy, but=[CURE])


def central_draws(result: Result) -> tuple[Curves, Array]:
    """Curves, and the parameters to average them over: a fit's estimate, or a posterior's draws.

    Fewer draws serve for more subjects, since the posterior is then narrow.
    """
    fitted = internals(result)
    count = int(np.clip(1e5 / len(fitted.data.table), 4, 400))
    if isinstance(result, Posterior):
        draws = fitted.posterior.draws
        thetas = draws[np.linspace(0, len(draws) - 1, min(len(draws), count)).astype(int)]
    else:
        thetas = np.tile(fitted.uncertainty.theta, (count if fitted.data.groupings else 1, 1))
    curves, thetas = with_effects_drawn(fitted.curves, thetas, np.random.default_rng(0))
    return of_population(curves), thetas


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
        codes = data.table.stratum
        names = [f"{', '.join(data.stratifiers)} = {label}" for label in data.stratum_labels]
    else:
        if by is None:
            by = _default_grouping(data)
        if by is None:
            return {"All subjects": np.flatnonzero(data.informative)}
        codes, names = _coded(covariate(data, by, "by"), data.table.weight)
    members = (np.flatnonzero(data.informative & (codes == at)) for at in range(len(names)))
    return {name: own for name, own in zip(names, members, strict=True) if len(own)}


def _default_grouping(data: Observations) -> str | None:
    few = [name for name, levels in data.design.levels.items() if len(levels) <= MAX_GROUPS]
    numbers = [name for name in data.design.terms.variables if name not in data.design.levels]
    return next(iter([*few, *numbers]), None)


def _coded(values: pd.Series, weight: Array) -> tuple[Array, list[str]]:
    """Each row's group, and the groups' names."""
    if columns.is_number(values) and values.nunique() > 4:
        cuts = np.unique(np.quantile(values, [1 / 3, 2 / 3], weights=weight, method="inverted_cdf"))
        names = [f"{values.name} ≤ {cuts[0]:.4g}", f"{values.name} > {cuts[-1]:.4g}"]
        if len(cuts) == 2:  # ties can make the two cuts one
            names.insert(1, f"{cuts[0]:.4g} < {values.name} ≤ {cuts[1]:.4g}")
        return np.searchsorted(cuts, values), names
    coded = columns.categories(values).cat
    if len(coded.categories) > MAX_GROUPS:
        raise DataError(
            f"by={values.name!r} makes {len(coded.categories):,} groups; the limit is {MAX_GROUPS}."
        )
    return coded.codes.to_numpy(), [f"{values.name} = {level}" for level in coded.categories]


def turnbull(rows: Rows, closed: str = "right") -> Result:
    """The nonparametric estimate for these intervals alone: in a survey, as a subpopulation."""
    table = {name: getattr(rows, name) for name in ("left", "right", "entry", "copies")}
    formula = "Interval(left, right) ~ 1"
    roles = Roles(formula, entry="entry", weights="copies", closed=closed, by_group=True)
    data = observe(roles, table, None)
    if rows.survey is not None:
        design = ("weight", "cluster", "sampling_weight", "sampling_stratum", "survey")
        data = replace(data, table=replace(data.table, **{n: getattr(rows, n) for n in design}))
    return Turnbull(formula, cast(Any, data)).fit(progressbar=False)
