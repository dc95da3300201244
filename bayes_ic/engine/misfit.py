"""The patterns in the data under which a fitted curve's limits fall short of their level."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.inference.survey import degrees_of_freedom, score_variance, wald_p
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.likelihood.regression import Regression
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.results.fitted import Interpretation
from bayes_ic.results.populations import of_population, study_of
from bayes_ic.results.unknown_effects import with_effects_drawn

#: The stretches of time in which events are counted end at these shares of them.
_SHARES = np.array([0.04, 0.12, 0.25, 0.45, 0.65, 0.8, 0.92])
_FEWEST_EVENTS, _MOST_ROWS, _LEVEL = 8, 5000, 0.005
_FEW_PARAMETERS = 6
#: The share of the events that may precede every visit without a note.
_UNSEEN = 0.2


def _edges(rows: Rows) -> Array:
    ends, which = np.unique(rows.right, return_inverse=True)
    events = (np.bincount(which, rows.weight) * np.isfinite(ends)).cumsum()
    places, before = [], 0.0
    for place in np.searchsorted(events, _SHARES * events[-1]):
        if min(events[place] - before, events[-1] - events[place]) >= _FEWEST_EVENTS:
            places.append(place)
            before = events[place]
    return ends[places]


def _excess_events(curves: Curves, thetas: Array, rows: Rows, edges: Array) -> Array:
    """Each row's events less those expected, in each stretch: the score for its hazard's level."""
    ends = np.column_stack([rows.entry, rows.left, rows.ends])
    entry, left, right = np.split(curves.cumulative_hazard(thetas, rows, ends[None]), 3, axis=-1)
    marks = curves.cumulative_hazard(thetas, rows, edges[None, None])
    marks = np.pad(marks, [(0, 0), (0, 0), (1, 1)], constant_values=(0.0, np.inf))
    survived, within = (np.diff(marks.clip(*own)) for own in ((entry, left), (left, right)))
    found = np.nan_to_num(within / np.expm1(right - left)).mean(axis=0) - survived.mean(axis=0)
    found[rows.exact, np.searchsorted(edges, rows.left[rows.exact])] += 1
    return found


def _beyond_the_fit(curves: Curves, thetas: Array, rows: Rows, excess: Array) -> Array:
    """For a law with few parameters, the part of the excess that fitting those cannot take up."""
    if rows.group is not None or not isinstance(curves, Regression):
        return excess
    if curves.size - rows.x.shape[1] > _FEW_PARAMETERS:
        return excess
    scores = Likelihood(curves, rows).scores(thetas.mean(axis=0)[: curves.size])
    if not np.isfinite(scores).all() or not np.isfinite(excess).all():
        return excess
    root = np.sqrt(rows.weight)[:, None]
    return np.asarray(excess - scores @ np.linalg.lstsq(root * scores, root * excess)[0])


def _variance(excess: Array, rows: Rows) -> Array:
    if rows.survey is None:
        return np.asarray((excess.T * rows.weight) @ excess)
    return score_variance([(slice(None), excess)], rows)


def _p_value(statistic: float, stretches: int, rows: Rows) -> float:
    if rows.survey is None:
        return float(special.chdtrc(stretches, statistic))
    return float(wald_p(statistic, stretches, degrees_of_freedom(rows)))


def _excess_positives(curves: Curves, thetas: Array, rows: Rows, edges: Array) -> Array:
    """Each row's positive tests less those expected, in each stretch."""
    outcome, places = study_of(curves), cast(Regression, curves.base).places
    assert outcome is not None and outcome.tests is not None and rows.tests is not None
    rates: dict[str, Any] = outcome.tests.rates | {
        name: special.expit(thetas[:, places[name], None]) for name in outcome.tests.unknown
    }
    taken = np.isfinite(rows.tests)
    times = np.column_stack([outcome.from_before(rows).entry, np.where(taken, rows.tests, 0.0)])
    total = curves.cumulative_hazard(thetas, rows, times[None])
    free = np.exp(total[..., :1] - total[..., 1:])
    expected = (rates["sensitivity"] * (1 - free) + (1 - rates["specificity"]) * free).mean(axis=0)
    found = np.zeros((len(rows), len(edges) + 1))
    cell = np.nonzero(taken)[0], edges.searchsorted(rows.tests[taken])
    np.add.at(found, cell, (rows.results - expected)[taken])
    return found


def _test_edges(rows: Rows) -> Array:
    """Tests at time 0 get a stretch of their own."""
    assert rows.tests is not None
    times = rows.tests[np.isfinite(rows.tests)]
    edges = np.quantile(times, _SHARES, method="inverted_cdf")
    return np.setdiff1d(np.append(edges, times[times == 0]), [times.max()])


def _worst_stretch(
    curves: Curves, thetas: Array, rows: Rows, edges: Array, excess_of: Callable[..., Array]
) -> tuple[str, float, float] | None:
    """If the counts depart from the curve: whether it expects too few or too many, and when."""
    if not len(edges):
        return None
    drawn, some = with_effects_drawn(curves, thetas.repeat(10, axis=0), np.random.default_rng(0))
    some = thetas if drawn is curves else some
    with np.errstate(all="ignore"):
        excess = excess_of(of_population(drawn), some, rows, edges)
        gross, excess = rows.weight @ excess, _beyond_the_fit(curves, thetas, rows, excess)
        total, spread = rows.weight @ excess, _variance(excess, rows)
    if not np.isfinite(spread).all():
        return None
    spread += np.eye(len(total))  # a stretch that has no events still varies by about one
    # Having fitted the curve lowers this statistic or its rank, so the test is conservative.
    if not _p_value(total @ np.linalg.solve(spread, total), len(total), rows) <= _LEVEL:
        return None
    worst = np.argmax(gross**2 / np.diag(spread))
    low, high = np.r_[curves.origin, edges, max(rows.last, rows.end_points[-1])][worst : worst + 2]
    return "few" if gross[worst] > 0 else "many", low, high


def misfit(curves: Curves, thetas: Array, rows: Rows) -> list[str]:
    """Say if events are more or fewer than the curve expects, in some stretches of time."""
    if isinstance(curves, Regression) and isinstance(curves.outcome, IntervalOutcome):
        rows = curves.outcome.as_intervals(rows)
    rows = rows.take(slice(None, None, 1 + len(rows) // _MOST_ROWS))
    if rows.tests is not None:
        return _misfit_of_tests(curves, thetas, rows)
    if rows.sightings:  # the events that were seen are not those that happened
        return []
    rows, _ = rows.narrow_as_exact()
    if not (found := _worst_stretch(curves, thetas, rows, _edges(rows), _excess_events)):
        return []
    amiss, low, high = found
    return [
        f"The fitted curve does not follow the data: it expects too {amiss} events between "
        f"{low:.3g} and {high:.3g}. Its limits take its shape for granted, and so may miss the "
        "truth. See check_survival, and use a more flexible baseline."
    ]


def _misfit_of_tests(curves: Curves, thetas: Array, rows: Rows) -> list[str]:
    if not (found := _worst_stretch(curves, thetas, rows, _test_edges(rows), _excess_positives)):
        return []
    amiss, low, high = found
    when = f"between {low:.3g} and {high:.3g}" if high else "at time 0"
    return [
        f"The fitted curve does not follow the data: it expects too {amiss} positive tests {when}. "
        "Check sensitivity= and specificity=; if some had the event at the start, add prevalent=; "
        "or use a more flexible baseline."
    ]


def noting_start(meaning: Interpretation, rows: Rows) -> Interpretation:
    """Note the first stretch of time, if only the model shapes the curve there."""
    curves, notes = meaning.curves, list(meaning.notes)
    if not curves.stepped:
        first, rows = rows.first_end, rows.rough()
        early = rows.weight @ (rows.bounded & (rows.right < 1.25 * first))
        if early > _UNSEEN * (rows.weight @ np.isfinite(rows.right)):
            notes.append(
                f"Many events precede the first visit, at {first:.3g}. Before then the data say "
                "nothing of the curve's shape, and its limits rest on the model alone."
            )
    if curves.jumps is not None and len(curves.jumps) > 1 and curves.jumps[0] == 0:
        notes.append(
            f"The hazard is constant until {curves.jumps[1]:.3g}. If it truly starts steeply, the "
            "limits of survival before then miss the truth; those of SplinePH allow for that."
        )
    return replace(meaning, notes=notes)
