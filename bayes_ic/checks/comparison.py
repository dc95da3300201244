"""Results side by side."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.checks.check import MAX_GROUPS
from bayes_ic.data import columns
from bayes_ic.data.columns import Table
from bayes_ic.data.newdata import filled
from bayes_ic.data.observations import Observations
from bayes_ic.errors import DataError, choose, listed
from bayes_ic.plots.look import Look
from bayes_ic.progress import waiting
from bayes_ic.results.display import EFFECTS
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.drawing import curves_of, default_times, plotted_rows
from bayes_ic.results.groups import group_labels, held
from bayes_ic.results.loo import has_labels, labels_of, refuse_survey
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.quantities import QUANTITIES
from bayes_ic.results.result import Result, forecaster, internals
from bayes_ic.results.scenarios import Options
from bayes_ic.results.starts import has_no_shape, late_start

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Results = Result | Mapping[str, Result] | Iterable[Result]

SHARED = ["estimate", "se", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]


def named(results: Results) -> dict[str, Result]:
    """Accept one result, a dict of them, or a list, which is named by family and method."""
    if isinstance(results, Result):
        results = [results]
    values = list(results.values() if isinstance(results, Mapping) else results)
    if not values or not all(isinstance(value, Result) for value in values):
        raise ValueError("Give results of fit() or sample(), such as {'REML': fit, 'Bayes': post}.")
    if isinstance(results, Mapping):
        return dict(zip(results, values, strict=True))
    names = [f"{forecaster(one).described.description.family} {one.method}" for one in values]
    found = {}
    for at, (name, value) in enumerate(zip(names, values, strict=True)):
        if names.count(name) == 1:
            found[name] = value
        else:
            occurrence = names[: at + 1].count(name)
            found[f"{name} {occurrence}"] = value
    return found


def _effects(result: Result) -> list[str]:
    meaning = forecaster(result).described.interpretation
    special = dict.fromkeys(meaning.averaged, f"average {result.effect}")
    special |= {term: EFFECTS[part].coefficient for term, part in meaning.other_terms.items()}
    return [special.get(term, result.effect) for term in result.coef.index]


@with_shared_text
def compare(results: Results, level: float = 0.95) -> pd.DataFrame:
    """Put the coefficients of several results in one table.

    Parameters
    ----------
    $results
    $level

    Returns
    -------
    DataFrame
        A row for each ``result`` and ``term``. ``effect`` says what the row measures, since models
        differ in scale and in sign. ``estimate``, ``se``, ``lower``, ``upper``, ``ratio``,
        ``ratio_lower`` and ``ratio_upper`` are those of ``summary``, and ``converged`` says whether
        that result converged.

    Examples
    --------
    $example_fit
    >>> cox = bi.CoxPH("Interval(left, right) ~ treatment", data).fit()
    >>> table = bi.compare({"Weibull": fit, "Cox": cox})
    >>> table[["result", "effect", "estimate", "se"]].round(2)
        result            effect  estimate    se
    0  Weibull    log time ratio     -0.56  0.18
    1      Cox  log hazard ratio      0.79  0.29
    """
    tables = []
    for name, result in named(results).items():
        table = result.summary(level)[SHARED].reset_index()
        tables.append(
            table.assign(result=name, effect=_effects(result), converged=result.converged)
        )
    return pd.concat(tables, ignore_index=True)[["result", "term", "effect", *SHARED, "converged"]]


def require_same_data(results: Mapping[str, Result]) -> None:
    fingerprints = {name: internals(result).data.fingerprint for name, result in results.items()}
    first = next(iter(fingerprints))
    if different := [name for name, own in fingerprints.items() if own != fingerprints[first]]:
        raise ValueError(
            f"{listed(different)} was fitted to other data than {first!r}, so their likelihoods "
            "cannot be compared. They need the same subjects in the same order, with the same "
            "times; missing='drop' may have dropped different rows."
        )


@with_shared_text
@waiting("Ranking the posteriors")
def compare_loo(posteriors: Results, by: str | ArrayLike | None = None) -> pd.DataFrame:
    """Rank Bayesian models of the same data by leave-one-out cross-validation.

    Each is scored by its expected log predictive density (elpd), from its ``loo``. A difference
    that is small beside its standard error does not tell two models apart.

    Parameters
    ----------
    posteriors : dict or list of Posterior
        Two or more results of ``sample``, for the same subjects and times in the same order. The
        keys of a dict name them.
    by : str or sequence, optional
        Leave out whole groups, as ``loo`` does: a column that any of the models uses, or a label
        for each row of the data.

    Returns
    -------
    DataFrame
        The table of ``arviz.compare``, indexed by ``result`` with the best first, and a column
        ``converged``. Among its columns are ``rank``; ``elpd`` with its standard error ``se``;
        ``elpd_diff``, the difference from the best, with its standard error ``dse``; the effective
        number of parameters ``p``; and the stacking ``weight``.

    References
    ----------
    $loo_source

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> posteriors = {}
    >>> for dist in ["exponential", "weibull"]:
    ...     model = bi.Parametric("Interval(left, right) ~ treatment", data, dist=dist)
    ...     posteriors[dist] = model.sample(method="laplace", random_seed=1, progressbar=False)
    >>> list(bi.compare_loo(posteriors).index)
    ['weibull', 'exponential']
    """
    import arviz_stats

    found = named(posteriors)
    drawn = {name: post for name, post in found.items() if isinstance(post, Posterior)}
    if len(drawn) < max(len(found), 2):
        raise ValueError(
            "Give at least two results of sample(). For fits, use aic or likelihood_ratio_test."
        )
    for post in drawn.values():
        refuse_survey(internals(post))
    require_same_data(found)
    masses = [name for name, post in drawn.items() if internals(post).regression.gives_masses]
    if 0 < len(masses) < len(drawn):
        raise ValueError(
            f"{listed(masses)} gives an exact time a probability, and the others a density, "
            "so they cannot be compared. Leave it out, or write those times as intervals."
        )
    if isinstance(by, str):
        by = _labels(by, [internals(post).data for post in drawn.values()])
    scores = {name: post.loo(by=by) for name, post in drawn.items()}
    table = arviz_stats.compare(scores, round_to="none").rename_axis("result")
    return table.assign(converged=[drawn[name].converged for name in table.index])


def _labels(name: str, samples: list[Observations]) -> ArrayLike:
    """From the first model that has them, since the others may well lack the groups."""
    data = next((own for own in samples if has_labels(own, name)), samples[0])
    return labels_of(data, name).astype(object).reindex(range(data.source.rows)).to_numpy()


def from_one_start(results: Iterable[Result]) -> Options:
    """The option that makes these results' curves start together, if they would not."""
    starts = []
    for fitted in (member for result in results for member in forecaster(result).members):
        predictor = fitted.predictor
        entries = fitted.data.first_entries
        starts.append(predictor.curves.origin)
        late = late_start(predictor, np.arange(len(entries)), entries.min())
        if late is not None and has_no_shape(predictor):
            starts.append(late)
    return {"given": max(starts)} if max(starts) > min(starts) else {}


@with_shared_text
@waiting("Drawing")
def plot_comparison(
    results: Results,
    kind: str = "forest",
    newdata: Table | None = None,
    figure: "Figure | None" = None,
    *,
    times: ArrayLike | None = None,
    level: float = 0.95,
) -> "list[Axes]":
    """Plot several results together: their coefficients, or their predicted curves.

    A result that did not converge is labelled as doubtful. Curves that would start at different
    times, because of late entry, are all conditioned on reaching the latest of those.

    Parameters
    ----------
    $results
    kind : {"forest", "survival", "hazard", "cumulative_hazard"}, default "forest"
        A forest plot has a panel for each scale of effect, such as hazard ratios and time ratios.
        The others have a panel for each row of ``newdata`` and a curve for each result, with bands
        if there are at most three results.
    newdata : DataFrame or dict, optional
        For curves, up to 12 rows of covariates. A model ignores those that it lacks. By default,
        the rows that the first result's ``survival`` would use.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw on, which is resized to suit. By default, a new one.
    times : sequence of float, optional
        For curves. By default, enough times to trace them over the follow-up.
    $level

    Returns
    -------
    list of matplotlib.axes.Axes
        The panels.

    Examples
    --------
    $example_fit
    >>> cox = bi.CoxPH("Interval(left, right) ~ treatment", data).fit()
    >>> panels = bi.plot_comparison({"Weibull": fit, "Cox": cox}, "survival")
    >>> [ax.get_title() for ax in panels]
    ['treatment = RT', 'treatment = RCT']
    """
    from bayes_ic.plots import comparison

    choose("kind", kind, ("forest", "survival", "hazard", "cumulative_hazard"))
    found = {}
    for name, result in named(results).items():
        label = str(name) if result.converged else f"{name!s} (doubtful)"
        found[label] = result
    if kind == "forest":
        if newdata is not None or times is not None:
            raise ValueError("A forest plot shows coefficients: newdata and times do not apply.")
        return comparison.forests(figure, _forest_table(found, level), level)

    frame = _typical_of_all(found) if newdata is None else columns.as_frame(newdata, "newdata")
    if len(frame) > MAX_GROUPS:
        raise DataError(f"Give newdata with at most {MAX_GROUPS} rows, not {len(frame):,}.")
    options = from_one_start(found.values())
    curves = {}
    for name, result in found.items():
        case, *others = forecaster(result).views(forecaster(result).scenario(frame, options), kind)
        if others:
            raise ValueError(f"{name} has several transitions. Overlay its plot({kind!r}, ax=...).")
        at = case.predictor.places(kind, default_times(case, kind) if times is None else times)
        curves[name] = curves_of(case, kind, np.sort(at), Look(name, [level]))
    conditions = [held(frame)]
    if "given" in options:
        conditions.append(f"among subjects who reach time {options['given']:g}")
    setting = ", ".join(filter(None, conditions))
    ylabel = QUANTITIES[kind].label
    return comparison.curves(figure, curves, group_labels(frame), setting, ylabel, level)


def _forest_table(results: dict[str, Result], level: float) -> pd.DataFrame:
    """The table of ``compare``, with each row's ``scale`` and a mark on averages over time."""
    table = compare(results, level)
    if not len(table):
        raise ValueError("These results have no coefficients. Plot 'survival'.")
    scales = {own.coefficient: own.ratio for own in EFFECTS.values()}
    scale = table["effect"].str.removeprefix("average ").map(scales)
    marks = np.where(table["effect"].str.startswith("average"), ", average", "")
    return table.assign(scale=scale, result=table["result"] + marks)


def _typical_of_all(results: dict[str, Result]) -> pd.DataFrame:
    """The first result's typical subjects, with any covariates that only the others have."""
    first, *others = map(forecaster, results.values())
    frame = plotted_rows(first)
    for source in others:
        frame = filled(frame, source.typical())
    return frame
