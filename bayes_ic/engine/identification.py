"""Whether the data can tell what a study's outcome asks of them."""

from dataclasses import replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.fineness import uneven_error
from bayes_ic.engine.transitions import vague_in_a_posterior
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.likelihood.process import Process
from bayes_ic.likelihood.regression import Regression
from bayes_ic.outcomes.study import StudyOutcome
from bayes_ic.results.populations import SUSCEPTIBLE, of_population, study_of

#: Follow-up counts while it has this many subjects, or a tenth of them if that is fewer.
_FOLLOWED = 10
#: Events have stopped if under this share of them comes after this share of the follow-up.
_LATE, _MOSTLY = 0.05, 0.75
#: A truncated law has run away if under this share of it may lie within the cutoffs, for this
#: share of the subjects.
_SEEN, _SOME = 0.02, 0.1
#: A prior on an error rate is vague if its SD is above this.
_VAGUE = 0.1
_MOST_ROWS = 500


def unidentified(curves: Curves, thetas: Array, data: Observations) -> tuple[list[str], list[str]]:
    """Reasons not to rely on a result, and remarks. ``thetas`` is an estimate, or some draws."""
    problems: list[str] = []
    remarks: list[str] = []
    if isinstance(curves, Process):
        remarks += vague_in_a_posterior(curves, data, thetas)
        return problems, remarks + uneven_error(curves, data.rows, thetas)
    if (outcome := study_of(curves)) is None:
        return problems, remarks
    rows, population = data.rows, outcome.population
    if population.cure:
        problems += _no_plateau(curves, thetas, rows)
    if population.prevalent and not _examined_at_zero(rows):
        problems.append(
            "Nobody was examined at time 0, so only the baseline's shape tells prevalent cases "
            "from early events. Do not rely on the prevalence, or on the early hazard."
        )
    if rows.cutoff is not None:
        runaway, unseen = _beyond_cutoffs(curves, thetas, rows, population.closing is not None)
        problems, remarks = problems + runaway, remarks + unseen
    if outcome.tests is not None and outcome.tests.unknown and _tested_once(rows):
        priors = [data.roles.rates[name].parameters.values() for name in outcome.tests.unknown]
        vague = any(a * b / (a + b + 1) > (_VAGUE * (a + b)) ** 2 for a, b in priors)
        (problems if vague else remarks).append(
            "With one test for each subject, the data can barely tell the test's error rates "
            "from the shape of the curve. The result rests on the prior, "
            + ("which is vague. Base it on a validation study." if vague else "so report that.")
        )
    if outcome.origin is not None and not problems:
        remarks += _rough_origins(curves, thetas.mean(axis=0), rows, outcome)
    return problems, remarks


def _reach(times: Array, rows: Rows) -> float:
    """The latest time that enough rows reach."""
    share = min(_FOLLOWED / rows.count, 0.1)
    return float(np.quantile(times, 1 - share, weights=rows.weight, method="inverted_cdf"))


def _later(curves: Curves, thetas: Array, rows: Rows, time: float) -> tuple[Array, Array]:
    """For each theta and some rows: the share of its events after the time, and its weight."""
    some = rows.take(slice(None, None, 1 + len(rows) // _MOST_ROWS))
    own = of_population(curves, SUSCEPTIBLE)
    with np.errstate(all="ignore"):
        later = np.exp(-own.cumulative_hazard(thetas, some, np.full((1, 1, 1), time)))
        weight = np.broadcast_to(some.weight[:, None] * own.share(thetas, some), later.shape)
        return later[..., 0], weight[..., 0] / weight.sum(axis=1)


def _still_to_come(curves: Curves, thetas: Array, rows: Rows, time: float) -> float:
    """The share of all these subjects' events that comes after the time."""
    return float(np.median(np.vecdot(*_later(curves, thetas, rows, time))))


def _late_start(rows: Rows, end: float) -> float:
    return float(rows.entry.min() + _MOSTLY * (end - rows.entry.min()))


def _no_plateau(curves: Curves, thetas: Array, rows: Rows) -> list[str]:
    end = _reach(rows.left if rows.tests is None else rows.ends, rows)
    start = _late_start(rows, end)
    late = _still_to_come(curves, thetas, rows, start)
    if late <= _LATE:
        return []
    return [
        f"The data cannot tell the cure fraction: survival has no plateau. Follow-up thins out at "
        f"{end:.3g}, and the model puts {late:.0%} of all events after {start:.3g}. So the cured "
        "cannot be told from those whose event is late. Report survival within the follow-up, "
        "from a model without cure=."
    ]


def _beyond_cutoffs(
    curves: Curves, thetas: Array, rows: Rows, closed: bool
) -> tuple[list[str], list[str]]:
    assert rows.cutoff is not None
    if np.isinf(end := _reach(rows.cutoff, rows)):
        return [], []
    if closed:
        late = _still_to_come(curves, thetas, rows, start := _late_start(rows, end))
        return [], [
            f"Events are still coming where the cutoffs end: {late:.0%} are after {start:.3g}. So "
            "many may come later than any that could be seen, and the curves and quantiles here, "
            "which leave those out, are too early for the whole population."
        ] * bool(late > _LATE)
    later, weight = _later(curves, thetas, rows, end)
    if not np.quantile(np.vecdot(~(later < 1 - _SEEN), weight), 0.95) < _SOME:
        return [
            f"The law's scale runs away: under right truncation the data cannot tell how many "
            f"events come after the cutoffs, which end near {end:.3g}, and it may be nearly all. "
            "Only the curve's shape before then is known. Turnbull and SplinePH estimate that."
        ], []
    unseen = _still_to_come(curves, thetas, rows, end)
    return [], [
        f"The law puts {unseen:.0%} of all events after {end:.3g}, where few could have "
        "been seen. Only its shape says so; compare other laws."
    ] * bool(unseen > _LATE)


def _examined_at_zero(rows: Rows) -> bool:
    assert rows.maybe_prevalent is not None
    if rows.tests is not None:
        return bool((rows.tests == 0).any())
    free = (rows.entry == 0) & (rows.left == 0) & ~rows.maybe_prevalent
    return bool((free | (rows.right == 0)).any())


def _tested_once(rows: Rows) -> bool:
    assert rows.tests is not None
    return bool(rows.tests.shape[1] == 1)


def _rough_origins(curves: Curves, theta: Array, rows: Rows, outcome: StudyOutcome) -> list[str]:
    assert isinstance(curves, Regression) and outcome.origin is not None
    finer = replace(outcome, origin=replace(outcome.origin, fineness=2))
    some = rows.take(slice(None, None, 1 + len(rows) // _MOST_ROWS))
    ours, better = (
        Likelihood(own, some).pointwise(theta[None, : curves.size])[0]
        for own in (curves, replace(curves, outcome=finer))
    )
    if not (error := some.weight @ np.abs(ours - better) / some.count) > 1e-3:
        return []
    return [
        f"The hazard changes too sharply for the integral over the origins, which is off by "
        f"{error:.1g} in a row's log-likelihood. Give fewer knots=, or use Parametric."
    ]
