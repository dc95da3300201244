"""Curves that begin at different times, because their groups came under observation at those."""

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import DataError, ExtrapolationWarning, listed, warn
from bayes_ic.results.predictions import Predictor

#: First entries are never quite equal. They count as equal while no group's cumulative hazard
#: rises by more than this between them.
NEGLIGIBLE = 1e-3


def late_start(predictor: Predictor, strata: Array, since: float) -> float | None:
    """The latest first entry in these strata, if events between ``since`` and then matter."""
    data = predictor.data
    start = float(data.first_entries[strata].max())
    if start <= since:
        return None
    usual = Subjects(np.zeros((data.strata, data.design.width)), np.arange(data.strata))
    times = np.array([[[since, start]]])
    with np.errstate(all="ignore"):
        totals = predictor.curves.base.cumulative_hazard(
            predictor.uncertainty.theta[None], usual, times
        )
        return None if (np.diff(totals) <= NEGLIGIBLE).all() else start


def has_no_shape(predictor: Predictor) -> bool:
    """Whether a group's curve has nothing to go on before its first entry."""
    curves = predictor.curves.base
    return curves.stepped or curves.jumps is not None


def shared_start(predictor: Predictor, strata: Array, given: float, compared: bool) -> float | None:
    """Warn if some of these strata enter later than others of the model.

    If their curves have no shape and are to be ``compared``, return the time to condition on.
    """
    data = predictor.data
    if np.ptp(data.first_entries) == 0:
        return None
    since = max(given, data.first_entries.min())
    if (start := late_start(predictor, strata, since)) is None:
        return None
    late = np.unique(strata[data.first_entries[strata] > since])
    names = listed(np.array(data.stratum_labels)[late], 5)
    opening = (
        f"The curves start at different times: {names} is not under observation until {start:g}, "
        f"and others are from {since:g}."
    )
    conditioned = compared and has_no_shape(predictor) and len(np.unique(strata)) > 1
    if conditioned:
        _check_overlap(predictor, strata, start, opening)
        advice = f"They are compared among subjects who reach the shared time {start:g} event-free."
    elif has_no_shape(predictor):
        advice = f"The data say nothing of it before then. To compare curves, pass given={start:g}."
    else:
        advice = f"Until then its hazard is an extrapolation. To avoid that, pass given={start:g}."
    warn(f"{opening} {advice}", ExtrapolationWarning)
    return start if conditioned else None


def _check_overlap(predictor: Predictor, strata: Array, start: float, opening: str) -> None:
    rows = predictor.data.rows
    followed = np.isin(strata, rows.stratum[rows.ends > start])
    if not followed.all():
        ended = listed(np.array(predictor.data.stratum_labels)[np.unique(strata[~followed])], 5)
        raise DataError(
            f"{opening} By then nobody in {ended} is still followed, so there is no shared time to "
            "compare them from. Ask for each curve alone."
        )
