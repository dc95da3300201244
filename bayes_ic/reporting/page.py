"""Gathering results into a page."""

from collections.abc import Iterator
from functools import partial
from importlib import resources
from itertools import batched
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_ic.catalogue import by_command
from bayes_ic.checks.comparison import Results, compare, from_one_start, named
from bayes_ic.data.observations import Observations
from bayes_ic.files import PathLike, write
from bayes_ic.progress import waiting
from bayes_ic.reporting.checks import checks_of
from bayes_ic.reporting.pictures import Picture
from bayes_ic.results import display
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.drawing import MAX_CURVES, plot_states, plotted_rows
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Description, Fitted
from bayes_ic.results.group_terms import group_terms
from bayes_ic.results.groups import held
from bayes_ic.results.plot_methods import ratios_in_words
from bayes_ic.results.pooled import Pooled
from bayes_ic.results.pooled_fit import PooledFit
from bayes_ic.results.result import Result, forecaster, internals, printed_sections
from bayes_ic.results.term_effects import smoothed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most subjects in the picture of the intervals.
MAX_LINES = 250
#: The most results in one picture of curves.
MAX_LAYERS = 2
_EFFECTS = {
    "ph": " Covariates multiply the hazard.",
    "po": " Covariates multiply the odds of having had the event.",
    "aft": " Covariates stretch or shrink time.",
}


class _DataSection(NamedTuple):
    """What the page says of one data set."""

    #: The results that were fitted to it.
    names: list[str]
    lines: list[str]
    picture: Picture | None


def _described(result: Result) -> Fitted:
    return forecaster(result).described


def _seeds(result: Result) -> str:
    """A pooled result has one for each table."""
    seeds = dict.fromkeys(fitted.seed for fitted in forecaster(result).members)
    return ", ".join("not set" if seed is None else str(seed) for seed in seeds)


def _in_words(about: Description) -> str:
    """A user's own family has no sentence unless its class has been imported."""
    family = by_command(about.command)
    sentence = "" if family is None else family.sentence
    return (sentence + _EFFECTS.get(about.effect, "")).strip()


def _intervals(data: Observations) -> Picture:
    from bayes_ic.plots.intervals import draw_intervals

    if data.has_states:
        return Picture.of_axes("The states and their transitions.", partial(plot_states, data), 3.6)
    rows, caption = data.table.unweighted(), "What is known about each subject's event time."
    if rows.tests is not None:
        caption = "For each subject, the interval that contradicts the fewest of its tests."
    order = np.lexsort((rows.right, rows.left, rows.midpoints))
    count = min(int(rows.count), MAX_LINES)
    ranks = (np.arange(count) + 0.5) * rows.count / count
    shown = order[np.searchsorted(np.cumsum(rows.weight[order]), ranks)]
    table = pd.DataFrame({name: getattr(rows, name)[shown] for name in ("entry", "left", "right")})
    label = "Subjects" if count == rows.count else f"{count} subjects, evenly spaced"
    return Picture.of_axes(
        caption,
        lambda ax: draw_intervals(ax, table, label),
    )


def _data_sections(results: dict[str, Result]) -> list[_DataSection]:
    samples: dict[tuple[str, ...], Observations] = {}
    names: dict[tuple[str, ...], list[str]] = {}
    observed = set()
    for name, result in results.items():
        data, (_title, own, *_) = _described(result).data, printed_sections(result)
        described = data.fingerprint, *own.lines
        samples.setdefault(described, data)
        names.setdefault(described, []).append(name)
        if len({fitted.data.fingerprint for fitted in forecaster(result).members}) == 1:
            observed.add(data.fingerprint)  # imputed times are not what is known
    # Results may share their times, and so one picture, but differ in strata or clusters.
    pictured = {data.fingerprint: data for data in samples.values()}
    sections = []
    for described, data in samples.items():
        shown = pictured[data.fingerprint] is data and data.fingerprint in observed
        picture = _intervals(data) if shown else None
        sections.append(_DataSection(names[described], list(described[1:]), picture))
    return sections


def _posteriors_first(results: dict[str, Result]) -> list[str]:
    """So that theirs is the shaded band."""
    return sorted(results, key=lambda name: isinstance(results[name], Fit | PooledFit))


def overlay(ax: Any, results: dict[str, Result], kind: str) -> None:
    options = {} if kind == "forest" else from_one_start(results.values())
    for name in _posteriors_first(results):
        rows = plotted_rows(forecaster(results[name]))
        newdata = None
        if kind != "forest" and len(rows) > MAX_CURVES:
            newdata = rows.iloc[:8]
        results[name].plot(kind, newdata, ax, label=name, **options)


def _forests(results: dict[str, Result]) -> Iterator[Picture]:
    """A forest plot for each scale of effect."""
    effects: dict[str, dict[str, Result]] = {}
    for name, result in results.items():
        if len(result.coef) and _described(result).description.effect != "hazard":
            effects.setdefault(ratios_in_words(_described(result)), {})[name] = result
    for effect, own in effects.items():
        terms = len({term for result in own.values() for term in result.coef.index})
        height = min(1.3 + terms * (0.25 + 0.15 * len(own)), 30)
        caption = f"Each {effect.lower()}, with its limits."
        yield Picture.of_axes(caption, partial(overlay, results=own, kind="forest"), height)


def _curves(results: dict[str, Result]) -> Iterator[Picture]:
    """Each kind of curve, for the results that have it."""
    smooth = {}
    varying = {}
    for name, result in results.items():
        fitted = _described(result)
        if not (fitted.curves.stepped or fitted.data.has_states):
            smooth[name] = result
            if fitted.interpretation.focus:
                varying[name] = result
    for kind, able in (("survival", results), ("hazard", smooth), ("hazard_ratio", varying)):
        for together in map(dict, batched(able.items(), MAX_LAYERS)):
            draw = partial(overlay, results=together, kind=kind)
            yield Picture.of_axes(_caption(together, kind), draw)


def _states(results: dict[str, Result]) -> Iterator[Picture]:
    """For results with several events. Those with the same transitions share their panels."""
    alike: dict[tuple[Any, ...], dict[str, Result]] = {}
    for name, result in results.items():
        if (fitted := _described(result)).data.has_states:
            alike.setdefault((*fitted.data.states.transitions, fitted.curves.stepped), {})[name] = (
                result
            )
    for (*transitions, stepped), able in alike.items():
        for together in map(dict, batched(able.items(), MAX_LAYERS)):
            name = _posteriors_first(together)[0]
            states, rows = (
                _described(able[name]).data.states,
                plotted_rows(forecaster(able[name]))[:6],
            )
            draw = partial(_stacked, result=able[name], rows=rows)
            yield Picture.of(f"The probability of each state, by {name}{_held(rows)}.", draw)
            for kind, count in (("incidence", len(states.names) - 1), ("hazard", len(transitions))):
                if kind == "incidence" or not stepped:
                    draw = partial(_in_panels, results=together, kind=kind, count=count)
                    yield Picture.of(_caption(together, kind), draw)


def _held(rows: pd.DataFrame) -> str:
    return f", at {held(rows)}" if held(rows) else ""


def _stacked(figure: "Figure", result: Result, rows: pd.DataFrame) -> None:
    from bayes_ic.plots.style import panels

    result.plot("probabilities", rows, panels(figure, [""] * len(rows)))


def _in_panels(figure: "Figure", results: dict[str, Result], kind: str, count: int) -> None:
    from bayes_ic.plots.style import panels

    each = panels(figure, [""] * count, share=kind == "incidence")
    overlay(each if count > 1 else each[0], results, kind)


def _terms(results: dict[str, Result]) -> Iterator[Picture]:
    """Each smooth covariate's effect, and each result's groups."""
    sharing: dict[tuple[str, str, str], dict[str, Result]] = {}
    for name, result in results.items():
        data = forecaster(result).described.data
        for term in smoothed(data):
            sharing.setdefault((term, result.effect, data.fingerprint), {})[name] = result
    for (term, *_), able in sharing.items():
        for together in map(dict, batched(able.items(), MAX_LAYERS)):
            caption = f"The effect of {term}, with pointwise limits. Ticks show the data's values."
            yield Picture.of_axes(caption, partial(_overlay_effect, results=together, term=term))
    for name, result in results.items():
        if not isinstance(result, Pooled) and internals(result).data.groupings:
            count = sum(
                len(own.effects) for own in group_terms(internals(result).regression).values()
            )
            caption = f"Each group's own effect, shrunk towards 0, by {name}."
            yield Picture.of(caption, partial(_groups, result=result, count=count))


def _overlay_effect(ax: "Axes", results: dict[str, Result], term: str) -> None:
    for name in _posteriors_first(results):
        results[name].plot("partial_effect", ax=ax, term=term, label=name)


def _groups(figure: "Figure", result: Result, count: int) -> None:
    figure.set_figwidth(max(6.4, 3.2 * count))
    result.plot("random_effects", ax=list(figure.subplots(1, count, squeeze=False).flat))


def _caption(results: dict[str, Result], kind: str) -> str:
    """What a picture of curves shows, and the values at which it holds the other covariates."""
    opening = f"{kind.replace('_', ' ').capitalize()}, with pointwise limits"
    if kind == "survival" and any(_described(own).data.has_states for own in results.values()):
        opening = opening.replace("Survival", "Survival in the first state")
    settings = {name: held(plotted_rows(forecaster(result))) for name, result in results.items()}
    if kind == "hazard_ratio" or not any(settings.values()):
        return f"{opening}."
    if len(set(settings.values())) == 1:
        return f"{opening}, at {next(iter(settings.values()))}."
    where = "; ".join(f"{name} at {text}" for name, text in settings.items() if text)
    return f"{opening}, {where}."


@with_shared_text
def report(
    results: Results,
    path: PathLike,
    title: str = "Interval-censored survival analysis",
    *,
    checks: bool = True,
) -> Path:
    """Write a report of an analysis as one self-contained HTML file.

    It shows the data's counts and intervals, the estimates side by side, the curves with their
    bands, the model checks, each model's priors and diagnostics, and the versions and seeds. The
    picture of the intervals shows up to 250 subjects, without their names.

    Parameters
    ----------
    $results
    path : str or path
        The file to write. One of the same name is replaced.
    title : str, default "Interval-censored survival analysis"
        The heading of the page.
    checks : bool, default True
        Whether to run the checks that suit each converged result. On large data they take longer
        than the fit.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    $example_fit
    >>> bi.report({"Weibull": fit}, "cosmesis.html", "Breast cosmesis", checks=False).name
    'cosmesis.html'
    """
    write(path, report_bytes(results, title, checks=checks))
    return Path(path)


@waiting("Writing the report")
def report_bytes(results: Results, title: str, *, checks: bool = True) -> bytes:
    import jinja2

    found = named(results)
    insides = {name: _described(result) for name, result in found.items()}
    effects = [insides[name].description.effect for name in found if len(found[name].coef)]
    source = (resources.files(__package__) / "template.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(source).render(
        title=title,
        results=found,
        data=_data_sections(found),
        table=compare(found).drop(columns="converged"),
        readings=dict.fromkeys(display.EFFECTS[effect] for effect in effects),
        pictures=[*_forests(found), *_curves(found), *_states(found), *_terms(found)],
        checks=checks_of(found) if checks else {},
        insides=insides,
        seeds={name: _seeds(result) for name, result in found.items()},
        words={name: _in_words(fitted.description) for name, fitted in insides.items()},
        sections={name: _own_sections(result) for name, result in found.items()},
        table_html=display.table_html,
    )
    return page.encode()


def _own_sections(result: Result) -> list[display.Section]:
    """A printed result without its title and its data, which the page gives elsewhere."""
    _title, _data, *rest = printed_sections(result)
    return rest
