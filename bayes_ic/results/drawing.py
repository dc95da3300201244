"""Which of a result's tables each kind of plot shows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.newdata import in_words
from bayes_ic.data.observations import Observations
from bayes_ic.errors import DataError
from bayes_ic.plots.look import Curve, Look
from bayes_ic.results import draws, groups
from bayes_ic.results.at_risk import numbers_at_risk
from bayes_ic.results.display import EFFECTS
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.quantities import QUANTITIES
from bayes_ic.results.scenarios import NewData, Options, Scenario
from bayes_ic.results.step_limits import StepPredictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVES: tuple[str, ...] = "survival", "hazard", "cumulative_hazard", "hazard_ratio", "hazard_trend"
CURVES += "probabilities", "incidence"
MAX_CURVES = 24
_BAND = ["estimate", "lower", "upper"]


def plot_curves(
    source: Forecaster,
    kind: str,
    newdata: NewData,
    ax: "Axes | Sequence[Axes] | None",
    times: ArrayLike | None,
    look: Look,
    options: Options,
) -> Any:
    from bayes_ic.plots.curves import draw_curves, draw_panels
    from bayes_ic.plots.style import literal

    if kind == "hazard_ratio" and source.described.description.effect == "none":
        raise ValueError("This model has no hazard ratio. Fit CoxPH or SplinePH for one.")
    if newdata is None and not options.get("standardise") and options.get("paths") is None:
        newdata = _compared(source) if kind == "hazard_ratio" else plotted_rows(source)
    if kind == "hazard_trend":
        options = {"simultaneous": True} | options
    case = source.scenario(newdata, options, compared=True)
    if len(case.shown) > MAX_CURVES:
        raise DataError(
            f"A plot takes up to {MAX_CURVES} rows of newdata, not {len(case.shown):,}. By default "
            "there is one for each group in each stratum."
        )
    each = source.views(case, "hazard" if kind == "hazard_ratio" else kind)
    if kind == "probabilities" and "state" not in case.chosen:
        return _stacked(each, ax, times, look)
    look = replace(look, label=", ".join([look.label, *_conditions(each[0], kind)]))
    ylabel = "Hazard ratio" if kind == "hazard_ratio" else QUANTITIES[kind].label
    drawn = [("".join(own.label.values()), _curves(own, kind, times, look)) for own in each]
    if look.at_risk is not None:
        drawn = [(title, _with_numbers(source, case, own)) for title, own in drawn]
    if len(drawn) == 1:
        found: Any = draw_curves(ax, drawn[0][1], ylabel, look)
        if drawn[0][0] and not isinstance(found, list):
            found.set_title(literal(drawn[0][0]), fontsize="medium")
    elif look.panels:
        raise ValueError("The panels are the states' or transitions'. Choose one for panels=.")
    else:
        found = draw_panels(ax, drawn, ylabel, look, share=not kind.endswith("hazard"))
    for panel, own in zip(np.ravel(found), cycle(each)):
        if _is_from_onset(own):
            panel.set_xlabel("Time since onset")
    return found


def _with_numbers(source: Forecaster, case: Scenario, curves: list[Curve]) -> list[Curve]:
    """A curve's subjects are those with the values that its name shows."""
    named = case.shown[groups.naming_columns(source.described.data, case.shown)]
    count = partial(numbers_at_risk, source.members)
    return [replace(own, at_risk=partial(count, named.iloc[[at]])) for at, own in enumerate(curves)]


def _is_from_onset(case: Scenario) -> bool:
    data = case.predictor.data
    if not (data.has_states and data.states.resets) or "state" in case.label:
        return False
    if "transition" in case.label:
        return bool(data.states.transitions[case.label["transition"]][0])
    return bool(data.states.state(case.chosen.get("start", data.states.names[0]), "start"))


def _conditions(case: Scenario, kind: str) -> list[str]:
    """What a legend must add to the result's name."""
    words, origin = ["simultaneous"] * case.predictor.simultaneous, case.predictor.curves.origin
    if case.unknown_as is not None:
        words.append("one new group" if case.unknown_as == "new" else "average over groups")
    if "start" in case.chosen:
        words.append(f"starting in {case.chosen['start']}")
    if not kind.startswith("hazard") and origin > 0:
        words.append(f"from time {origin:g}")
    return words


def _times(case: Scenario, kind: str, times: ArrayLike | None, look: Look) -> Array:
    if times is None:
        times = default_times(case, kind, "x" in look.log)
    return np.sort(case.predictor.places("survival", times))


def _curves(case: Scenario, kind: str, times: ArrayLike | None, look: Look) -> list[Curve]:
    times = _times(case, kind, times, look)
    if kind == "hazard_ratio":
        return _hazard_ratios(case, times, look)
    curves = curves_of(case, kind, times, look)
    slopes = [curve.estimate for curve in curves]
    if kind == "hazard_trend" and len(curves) > 1 and np.allclose(slopes, slopes[0], 1e-6, 1e-12):
        return [replace(curves[0], group="All groups", colour=-1)]  # the hazards are proportional
    return curves


def _stacked(each: list[Scenario], ax: Any, times: ArrayLike | None, look: Look) -> Any:
    from bayes_ic.plots.states import draw_stacked

    if look != Look(look.label, [0.95], panels=look.panels):
        raise ValueError("Stacked probabilities have no limits, lines or log. Choose a state=.")
    first, times = each[0], _times(each[0], "probabilities", times, look)
    shares = np.array([own.table("probabilities", times, 0.95)["estimate"] for own in each])
    shares = (shares / shares.sum(axis=0)).reshape(len(each), -1, len(times)).swapaxes(0, 1)
    names = groups.names_and_colours(first.predictor.data, first.shown)[0]
    words = _conditions(first, "probabilities")
    titles = ["\n".join(filter(None, [own, ", ".join(words)])) for own in names]
    return draw_stacked(ax, titles, [own.label["state"] for own in each], times, shares)


def plot_states(data: Observations, ax: Any) -> "Axes":
    from bayes_ic.plots.states import draw_states

    if not data.has_states:
        raise ValueError("plot('states') is for a model with several events.")
    states, seen = data.states, data.moves_seen
    counts = seen[*states.moves.T]
    caption = "Changes seen from one visit to the next."
    if others := seen.sum() - counts.sum():
        caption += f" {others:,} more match no single arrow."
    return draw_states(ax, list(states.names), states.moves, counts, caption)


def plot_effect(
    fitted: Fitted,
    part: str,
    shown: pd.DataFrame,
    reference: pd.DataFrame,
    tables: list[pd.DataFrame],
    ax: Any,
    look: Look,
) -> Any:
    """The effect of the first column ``shown``, from its ``partial_effect`` at each level."""
    from bayes_ic.plots.effects import draw_effect
    from bayes_ic.plots.forest import draw_forest

    data, term = fitted.data, shown.columns[0]
    ratio = EFFECTS[part if part in data.roles.parts else fitted.description.effect].ratio
    ratio += f" ({part})" * data.has_states
    ratio += f" against {in_words(reference[[term]], 0)}"
    if term in data.design.levels:
        if look != Look(look.label, look.levels[:1]):
            raise ValueError(
                "The plot of a category's effect takes one level, and no panels or log."
            )
        names = [in_words(shown, at) for at in range(len(shown))]
        return draw_forest(ax, tables[0].set_axis(names), ratio, look.levels[0], look.label)
    count = shown[term].nunique()
    held = shown.iloc[::count, 1:]
    if len(held) > MAX_CURVES:
        raise DataError(f"A plot takes {MAX_CURVES} curves, not {len(held):,}. Choose by newdata.")
    names, colours = groups.names_and_colours(data, held)
    bands = np.array([own[["ratio", "ratio_lower", "ratio_upper"]] for own in tables])
    bands = bands.reshape(len(tables), len(held), count, 3).transpose(1, 0, 3, 2)
    values, no_lines = columns.numbers(shown[term])[:count], np.empty((0, count))
    curves = [
        Curve(name, colour, values, own[0, 0], own[:, 1:], no_lines)
        for name, colour, own in zip(names, colours, bands, strict=True)
    ]
    return draw_effect(ax, curves, term, ratio, columns.numbers(data.frame[term]), look)


def plotted_rows(source: Forecaster) -> pd.DataFrame:
    return source.typical(groups.grouping(source.described.data))


def informed(case: Scenario) -> Array:
    """For each row, the first and last time at which the data inform its curve."""
    strata, predictor = None if case.standardised else case.subjects.stratum, case.predictor
    rows = predictor.data.rows if case.followed is None else case.followed
    found = groups.informed_times(rows, strata, predictor.curves.base.stepped)
    return found * np.ones((len(case.shown), 1))


def default_times(case: Scenario, kind: str, in_logs: bool = False) -> Array:
    """The whole follow-up; but a hazard's tails would take over, so it keeps to the data."""
    predictor, spans = case.predictor, informed(case)
    start, stop = spans[:, 0].min(), spans[:, 1].max()
    if not kind.startswith("hazard") or stop <= predictor.curves.origin:
        return predictor.plot_times(kind, predictor.last, in_logs)
    times = predictor.plot_times(kind, stop, in_logs)
    return times[times > start]


def _bare_curves(case: Scenario, times: Array, bands: Array, lines: Array) -> list[Curve]:
    """``bands`` is (level, row, estimate or limit, time), and ``lines`` (draw, row, time)."""
    names, colours = groups.names_and_colours(case.predictor.data, case.shown)
    return [
        Curve(
            names[at],
            colours[at],
            times,
            bands[0, at, 0],
            bands[:, at, 1:],
            lines[:, at],
            tuple(own),
        )
        for at, own in enumerate(informed(case))
    ]


def _lines(case: Scenario, quantity: str, times: Array, count: int) -> Array:
    if not count:
        return np.empty((0, len(case.shown), len(times)))
    count = draws.count_of(case.predictor, count)
    return draws.drawn(case.predictor, quantity, case.subjects, times, count)


def curves_of(case: Scenario, kind: str, times: Array, look: Look) -> list[Curve]:
    predictor = case.predictor
    bands = np.array([case.table(kind, times, level)[_BAND] for level in look.levels])
    bands = bands.reshape(len(bands), len(case.shown), len(times), 3).swapaxes(2, 3)
    curves = _bare_curves(case, times, bands, _lines(case, kind, times, look.draws))
    if isinstance(predictor, StepPredictor) and predictor.curves is predictor.curves.base:
        boxes = predictor.boxes(kind, case.subjects).set_index("row")
        return [
            replace(own, boxes=boxes[boxes.index == at].to_numpy()) for at, own in enumerate(curves)
        ]
    return curves


def _hazard_ratios(case: Scenario, times: Array, look: Look) -> list[Curve]:
    """Each later row against the first."""
    if len(case.shown) == 1:
        raise DataError("A hazard ratio needs two rows of newdata: the reference, then the other.")
    bands = np.ones((len(look.levels), len(case.shown), 3, len(times)))
    for at, level in enumerate(look.levels):
        for row in range(1, len(case.shown)):
            bands[at, row] = case.contrast("hazard", times, "ratio", level, (row, 0))[_BAND].T
    hazards = _lines(case, "hazard", times, look.draws)
    first, *others = _bare_curves(case, times, bands, hazards / hazards[:, :1])
    return [replace(own, group=f"{own.group} against {first.group}") for own in others]


def _compared(source: Forecaster) -> pd.DataFrame:
    """The values of the covariate whose effect varies, or else of the first, in one stratum."""
    data = source.described.data
    variables = data.design.terms.variables
    focus = source.described.interpretation.focus
    if focus not in variables:
        focus = next(iter([*data.design.levels, *variables]), None)
    return source.typical(focus).iloc[:: data.strata]
