"""A treatment's effect within subgroups, from a model with their interaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.covariates import lookalike_levels
from bayes_ic.data.observations import Observations
from bayes_ic.data.sightings import require_constant
from bayes_ic.data.states import label_of
from bayes_ic.engine.model import Model, data_of, given_table, with_more_terms
from bayes_ic.errors import DataError, DataWarning, choose, listed, warn
from bayes_ic.inference.resampling import Seed
from bayes_ic.progress import waiting
from bayes_ic.results import display
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.result import Result, internals
from bayes_ic.results.uncertainty import check_level
from bayes_ic.trials import layouts
from bayes_ic.trials.shrinkage import shrunk

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LEVELS = 30
OVERALL = "Overall"
_DIAGNOSTICS = ["r_hat", "ess_bulk", "ess_tail"]


class Subgroups(pd.DataFrame):
    """The outcome of ``subgroups``: a DataFrame that can also draw its forest plot.

    Tables made from it, by selecting or rounding, are plain DataFrames.

    Attributes
    ----------
    ratio_name : str
        What the ratios are, such as "Hazard ratio".
    coverage : float
        The level of the limits.
    overall : Fit or Posterior
        That of the model as it was given.
    """

    _metadata = ["ratio_name", "coverage", "overall"]  # noqa: RUF012 - pandas wants a list
    overall: Result
    ratio_name: str
    coverage: float

    def plot(self, ax: "Axes | None" = None, labels: dict[Any, str] | None = None) -> "Axes":
        """Draw the forest plot, with the counts, the ratios and the interaction tests.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        labels : dict, optional
            Names to show for columns and levels, as for ``table``.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> model = bi.CoxPH("Interval(left, right) ~ trt", bi.datasets.load("veteran"))
        >>> ax = bi.subgroups(model, "trt", by="celltype").plot(labels={"celltype": "Histology"})
        """
        from bayes_ic.plots.subgroups import draw_subgroups

        words = layouts.Wording(labels or {}, self.coverage, 2)
        compared = layouts.comparisons(self, words)
        ratio = ", ".join([self.ratio_name, *([*compared.values()] if len(compared) == 1 else [])])
        note = "" if self["converged"].all() else layouts.NOT_CONVERGED
        return draw_subgroups(
            ax, self, layouts.subgroup_cells(self, words), ratio, self.coverage, note
        )


@dataclass(frozen=True)
class _Analysis:
    model: Model
    table: pd.DataFrame
    #: The treatment's columns of the design, by their coefficients' names, for each row given.
    treated: pd.DataFrame
    inference: str
    options: dict[str, Any]
    level: float
    spread: float

    def run(self, model: Model) -> Result:
        return (model.sample if self.inference == "bayes" else model.fit)(**self.options)

    def _counts(self, term: str, members: Any) -> dict[str, Array]:
        """Of the subjects in each column of ``members``; with more arms, only the two compared."""
        data = data_of(self.model)
        x, rows = self.treated.iloc[data.position], data.table
        copies = rows.copies
        if x.isin([0, 1]).all(axis=None):
            copies = copies * ~x.drop(columns=term).any(axis=1).to_numpy()
        counted = {"n": copies, "events": copies * (rows.right < np.inf)}
        return {name: (own @ np.asarray(members)).astype(int) for name, own in counted.items()}

    def overall(self, result: Result) -> list[pd.DataFrame]:
        summary, everyone = result.summary(self.level), np.ones((len(data_of(self.model).table), 1))
        return [
            _described(
                summary.loc[[term]],
                result,
                term=term,
                by=OVERALL,
                level="",
                **self._counts(term, everyone),
            )
            for term in self.treated
        ]

    def within(self, by: str) -> list[pd.DataFrame]:
        """The interactions are centred, so a treatment's own coefficient is its mean effect."""
        data, groups = data_of(self.model), self._groups(by)
        members = pd.get_dummies(groups, dtype=float).mask(groups.isna(), axis=0)
        kept, rows = members.iloc[data.position].fillna(0.0), data.table
        sizes = rows.copies @ kept
        shares, others = sizes / sizes.sum(), list(members.columns[1:])
        added = {_name(f"{by} = {own}"): members[own] for own in _not_adjusted_for(data, kept)}
        crossed = {
            term: {own: _name(f"{term} by {by}, {at}") for at, own in enumerate(others, 1)}
            for term in self.treated
        }
        for term, names in crossed.items():
            added |= {
                name: self.treated[term] * (members[own] - shares[own])
                for own, name in names.items()
            }
        result, found = self.run(with_more_terms(self.model, added)), []
        for term, names in crossed.items():
            weights = pd.DataFrame(np.eye(len(sizes))[:, 1:] - shares[others].to_numpy())
            weights = weights.set_axis(list(names.values()), axis=1).assign(**{term: 1.0})
            each = [result.combination(own, self.level) for own in weights.to_dict("records")]
            about = {"term": term, "by": by, "level": list(map(str, members.columns))}
            table = _described(pd.concat(each), result, **about, **self._counts(term, kept))
            table["p_interaction"] = result.test(list(names.values())).p
            found.append(self._with_shrunk(table, result, weights))
        return found

    def _groups(self, by: str) -> pd.Series:
        data = data_of(self.model)
        groups = columns.categories(columns.column(self.table, by, "by"))
        used = groups.iloc[data.position].cat.remove_unused_categories()
        if data.roles.id is not None:
            held = self.table[list(dict.fromkeys([data.roles.id, by]))]
            require_constant(held, data.roles.id, "Subgroups are fixed at baseline.")
        if not 1 < len(levels := used.cat.categories) <= MAX_LEVELS:
            raise DataError(
                f"{by!r} has {len(levels):,} different values, and subgroups need from 2 to "
                f"{MAX_LEVELS}. Divide a measurement into groups first, as pandas.cut does."
            )
        if data.roles.missing == "raise":
            remedy = "Give those a level of their own, or give the model missing='drop'."
            columns.refuse(used.index, used.isna(), f"{by!r} is missing", remedy)
        elif used.isna().any():
            where = columns.where(used.index, used.isna().to_numpy())
            warn(f"{by!r} is missing in {where}, which its subgroups leave out.", DataWarning)
        if by not in data.frame:
            for doubt in lookalike_levels(by, levels.tolist(), as_written=False):
                warn(doubt, DataWarning)
        x = self.treated.to_numpy()[data.position]
        for level in levels:
            own = x[(used == level).to_numpy() & data.informative]
            if not len(own) or np.linalg.matrix_rank(own - own[0]) < x.shape[1]:
                raise DataError(
                    f"Where {by!r} is {level!r}, nobody can be compared on {listed(self.treated)}. "
                    "Merge that level with another."
                )
        names = [own if isinstance(own, str) else label_of(own) for own in levels]
        return groups.cat.set_categories(levels).cat.rename_categories(names)

    def _with_shrunk(
        self, table: pd.DataFrame, result: Result, weights: pd.DataFrame
    ) -> pd.DataFrame:
        if self.inference != "bayes":
            return table
        fitted = internals(result)
        terms = fitted.interpretation.coefficients.take(list(weights.columns))
        found = shrunk(
            terms(fitted.posterior.draws) @ weights.to_numpy().T, self.spread, self.level
        )
        names = "shrunk_ratio", "shrunk_lower", "shrunk_upper"
        return table.assign(**dict(zip(names, np.exp(found), strict=True)))


def _name(text: str) -> str:
    return " ".join(text.replace("`", "'").split())


def _described(table: pd.DataFrame, result: Result, **about: Any) -> pd.DataFrame:
    figures = table.drop(columns=_DIAGNOSTICS, errors="ignore").reset_index(drop=True)
    return pd.DataFrame(about, figures.index).join(figures).assign(converged=result.converged)


def _not_adjusted_for(data: Observations, members: pd.DataFrame) -> list[Any]:
    """The levels whose own effects the model's strata and terms do not hold already."""
    used, found = members.any(axis=1).to_numpy() & data.informative, []
    free = [at for own in data.design.extras.smooths for at in own.columns[: own.free]]
    x = data.standardised.x[:, [*range(len(data.design.names)), *free]]
    both = pd.DataFrame(np.hstack([x, members])[used])
    both = (both - both.groupby(data.table.stratum[used]).transform("mean")).to_numpy()
    known = both[:, : x.shape[1]]
    for level, own in list(zip(members, both.T[x.shape[1] :], strict=True))[1:]:
        if np.abs(own - known @ np.linalg.lstsq(known, own)[0]).max() > 1e-6:
            found.append(level)
            known = np.column_stack([known, own])
    return found


def _treatment(data: Observations, table: pd.DataFrame, term: str) -> pd.DataFrame:
    design = data.design
    choose("term", term, list(own := design.own_columns()))
    extras = [name for node in design.terms.extra_nodes for name in node.columns]
    if own[term] != design.columns_of(term) or term in extras:
        raise DataError(
            f"{term!r} is in an interaction, a smooth, a random slope or another part of the "
            "model, so it has no single effect. Give a model without that."
        )
    values = columns.column(table, term, "term")
    if data.roles.id is not None:
        require_constant(table[[data.roles.id, term]], data.roles.id, "It must be fixed.")
    kept = values.iloc[data.position]
    filled = values.where(values.isin(kept), kept.iloc[0])  # the others are not in the model
    everyone = data.frame.iloc[np.zeros(len(table), dtype=int)].assign(**{term: filled.array})
    x = design.coded(design.clean(everyone.reset_index(drop=True)))[:, own[term]]
    return pd.DataFrame(x, table.index, [design.names[at] for at in own[term]])


@with_shared_text
def subgroups(
    model: Model,
    term: str,
    by: str | Sequence[str],
    *,
    inference: str = "frequentist",
    level: float = 0.95,
    spread: float | None = None,
    random_seed: Seed = None,
    **options: Any,
) -> Subgroups:
    """Estimate a treatment's effect within subgroups, and test whether it differs between them.

    For each column of ``by``, the model is fitted again with that column and its interaction with
    the treatment. So the subgroups share the baseline and the other coefficients. For baselines of
    their own, as separate fits would give them, put the column among the model's ``strata``.

    Parameters
    ----------
    model : Model
        Such as ``bi.CoxPH(formula, data)``, not yet fitted.
    term : str
        The column of the treatment.
    by : str or list of str
        Columns of the model's data whose values are the subgroups. The formula need not use them.
    inference : {"frequentist", "bayes"}, default "frequentist"
        Whether to call ``fit`` or ``sample``.
    $level
    spread : float, optional
        For shrinkage, the scale of the half-normal prior on the SD of a column's true effects,
        which are log ratios. By default 0.5.
    $random_seed
    **options
        For ``fit`` or ``sample``.

    Returns
    -------
    Subgroups
        A DataFrame with ``plot()``. Each of the treatment's coefficients, ``term``, has a row
        "Overall", and one for each ``by`` and ``level``. The columns are ``n`` and ``events`` in
        the arms compared, those of ``summary``, ``converged``, and ``p_interaction``. A posterior
        adds ``shrunk_ratio``, ``shrunk_lower`` and ``shrunk_upper``: the median and limits if a
        column's true effects come from one normal law, by a normal approximation to the draws.

    References
    ----------
    Jones, H. E., Ohlssen, D. I., Neuenschwander, B., Racine, A. and Branson, M. (2011). Bayesian
    models for subgroup analysis in clinical trials. *Clinical Trials* 8, 129-143.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> model = bi.CoxPH("Interval(left, right) ~ trt", bi.datasets.load("veteran"))
    >>> bi.subgroups(model, "trt", by="prior")[["by", "level", "n", "ratio"]].round(2)
            by level    n  ratio
    0  Overall        137   1.02
    1    prior     0   97   1.23
    2    prior    10   40   0.62
    """
    choose("inference", inference, ("frequentist", "bayes"))
    check_level(level)
    if spread is not None and not (
        inference == "bayes" and isinstance(spread, Real) and spread > 0
    ):
        raise ValueError("spread is a positive number, and goes with inference='bayes'.")
    data = data_of(model)
    data.refuse_states("subgroups", "Fit the interaction, and use test() and combination().")
    names = [by] if isinstance(by, str) else list(by)
    if not names or term in names or len(set(names)) < len(names):
        raise ValueError("by names some columns, each once, other than the treatment.")
    table, options = given_table(model), options | {"random_seed": random_seed}
    treated = _treatment(data, table, term)
    analysis = _Analysis(model, table, treated, inference, options, level, spread or 0.5)
    with waiting("Fitting the subgroups", options.get("progressbar", True)):
        fitted = internals(whole := analysis.run(model))
        if fitted.description.effect == "hazard" or {*treated} & {*fitted.interpretation.averaged}:
            raise DataError(f"In this model the effect of {term!r} may change with time.")
        found = analysis.overall(whole) + [own for name in names for own in analysis.within(name)]
    ordered = [own for name in treated for own in found if own["term"][0] == name]
    made = Subgroups(pd.concat(ordered, ignore_index=True))
    made.ratio_name, made.coverage = display.EFFECTS[fitted.description.effect].ratio, level
    made.overall = whole
    return made
