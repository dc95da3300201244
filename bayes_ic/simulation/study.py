"""A study's subjects, visits and dropout."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, Literal, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.data import columns, limits
from bayes_ic.data.columns import Table
from bayes_ic.errors import DataError, choose, listed, whole_number
from bayes_ic.inference.resampling import Seed
from bayes_ic.progress import waiting
from bayes_ic.simulation import outcomes, several
from bayes_ic.simulation.events import Curve, Distribution, design, event_times, inverse_of

type Baseline = Distribution | Curve | Mapping[Any, Distribution | Curve]

_OWN = ("id", "left", "right", "event_time")


@overload
def simulate(
    covariates: int | Table,
    coef: Mapping[str, float | Curve] | None = ...,
    *,
    baseline: Baseline,
    effect: str = ...,
    visits: ArrayLike | Distribution | None = ...,
    jitter: float = ...,
    missed: float = ...,
    dropout: float | Distribution | None = ...,
    records: Literal[False] = ...,
    random_seed: Seed = ...,
    **study: Unpack[outcomes.Outcomes],
) -> pd.DataFrame: ...


@overload
def simulate(
    covariates: int | Table,
    coef: Mapping[str, float | Curve] | None = ...,
    *,
    baseline: Baseline,
    effect: str = ...,
    visits: ArrayLike | Distribution | None = ...,
    jitter: float = ...,
    missed: float = ...,
    dropout: float | Distribution | None = ...,
    records: Literal[True],
    random_seed: Seed = ...,
    **study: Unpack[outcomes.Outcomes],
) -> tuple[pd.DataFrame, pd.DataFrame]: ...


@waiting("Simulating")
def simulate(
    covariates: int | Table,
    coef: Mapping[str, float | Curve] | None = None,
    *,
    baseline: Baseline,
    effect: str = "ph",
    visits: ArrayLike | Distribution | None = None,
    jitter: float = 0.0,
    missed: float = 0.0,
    dropout: float | Distribution | None = None,
    records: bool = False,
    random_seed: Seed = None,
    **study: Unpack[outcomes.Outcomes],
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    r"""Simulate an interval-censored study: event times from a known model, seen at visits.

    Each event time :math:`T` solves :math:`H(T \mid x) = E`, where :math:`H` is the cumulative
    hazard at the covariates :math:`x`, and :math:`E` is exponential with mean 1. With coefficients
    :math:`\beta` and the baseline :math:`H_0`, the three kinds of ``effect`` are

    .. math::

        \text{ph:} \quad & H(t \mid x) = H_0(t) \, e^{x^\top \beta} \\
        \text{po:} \quad & e^{H(t \mid x)} - 1 = \{e^{H_0(t)} - 1\} \, e^{x^\top \beta} \\
        \text{aft:} \quad & H(t \mid x) = H_0(t \, e^{-x^\top \beta})

    One seed gives the same event times under every pattern of visits and dropout.

    Parameters
    ----------
    covariates : int, DataFrame or dict
        A row for each subject, or just their number.
    coef : dict, optional
        Coefficients by term, named as a fit names them: ``{"age": 0.02, "arm[T.b]": -0.5}``. A
        colon makes an interaction, and terms left out have no effect. Under "ph" a value may be a
        function of time.
    baseline : distribution, callable or dict
        The event time at covariates of zero: a frozen SciPy distribution, or a function that gives
        the cumulative hazard at an array of times. For several events, a dict of those by cause, or
        by transition such as ``"well->ill"``. A coefficient is then named like
        ``"well->ill: age"``, or acts on them all.
    effect : {"ph", "po", "aft"}, default "ph"
        Whether the coefficients are log hazard ratios, log odds ratios of having had the event, or
        log time ratios.
    visits : sequence of float, 2-D array or distribution, optional
        A schedule for all; a row of times for each subject, padded with NaN; or the distribution
        of one visit each (current status). Without visits, events are seen when they happen.
    jitter : float, default 0
        Each visit moves by a uniform amount up to this, early or late. It cannot exceed the time of
        the first visit.
    missed : float, default 0
        The probability of missing each visit.
    dropout : float or distribution, optional
        The time at which follow-up ends, independently of the event.
    records : bool, default False
        Whether to return the visits too.
    random_seed : int or numpy.random.Generator, optional
        Makes the study repeatable.
    cure, prevalent : float or dict, optional
        The share who never have the event, and the share who have had it by time 0; or the
        coefficients of its log odds, with an "intercept". With ``prevalent`` everyone is examined
        at time 0, and a case has 0 for both ends.
    cure_type : {"mixture", "non-mixture"}, default "mixture"
        As for a model.
    right_truncation : float or distribution, optional
        Each subject's ``cutoff``. Those whose event is not found by then are left out. Follow-up
        ends with a visit at the cutoff.
    origin : float, optional
        The width of a window that holds each subject's origin. The clock of the visits and cutoffs
        starts with it, and its ends are the columns ``origin_first`` and ``origin_last``.
    growth : float, default 0
        The exponential rate at which origins become more likely within that window.
    sensitivity, specificity : float, default 1
        Those of the ``records``. ``left`` and ``right`` stay true.
    exact, misclassified, clock : optional
        For several events, as the models take them. Errors need a dict of their chances, and touch
        only the ``records``. With "reset", each transition's clock starts when its state does.

    Returns
    -------
    data : DataFrame
        A row for each subject: ``id``, ``left``, ``right``, the covariates, and the true
        ``event_time``.
    visits : DataFrame
        A row for each visit attended, with ``id``, ``time`` and ``result`` (1 once the event has
        happened), as ``from_visits`` reads them. Without ``records``, ``data`` is returned alone.

    Notes
    -----
    With several events, (left, right] holds the first move that was seen. Causes add ``cause``, for
    ``CompetingRisks``. Transitions add ``exit`` and ``died``, for ``IllnessDeath``; a final state
    that is ``exact`` counts as death, and not as that move. The visits have ``id``, ``time``,
    ``state`` and the covariates, for ``MultiState``.

    References
    ----------
    Bender, R., Augustin, T. and Blettner, M. (2005). Generating survival times to simulate Cox
    proportional hazards models. *Statistics in Medicine* 24, 1713-1723.

    Examples
    --------
    >>> from scipy import stats
    >>> import bayes_ic as bi
    >>> study = bi.simulate(
    ...     {"arm": ["control", "treated"] * 500},
    ...     {"arm[T.treated]": -0.5},
    ...     baseline=stats.weibull_min(1.5, scale=20),
    ...     visits=[6, 12, 18, 24, 30],
    ...     random_seed=1,
    ... )
    >>> study.head(3).round(1)
       id  left  right      arm  event_time
    0   0  30.0    inf  control        39.2
    1   1   0.0    6.0  treated         3.1
    2   2  12.0   18.0  control        14.0
    >>> fit = bi.Parametric("Interval(left, right) ~ arm", study, effect="ph").fit()
    >>> fit.summary()[["estimate", "se"]].round(2)
                    estimate    se
    term
    arm[T.treated]     -0.47  0.07
    """
    choose("effect", effect, ("ph", "po", "aft"))
    outcomes.check_outcomes(study, records, isinstance(baseline, Mapping))
    if isinstance(covariates, Integral):
        count = whole_number("The number of subjects", covariates, 1)
        limits.check_rows(count)
        frame = pd.DataFrame(index=range(count))
    else:
        frame = columns.as_frame(covariates, "covariates").reset_index(drop=True)
    if not len(frame):
        raise DataError("The covariates have no rows.")
    added = ["origin_first", "origin_last"] * ("origin" in study)
    added += ["cutoff"] * ("right_truncation" in study)
    if taken := [name for name in (*_OWN, *added) if name in frame.columns]:
        raise DataError(f"The covariates already have a column {listed(taken)}. Rename it.")
    # Separate streams: one seed gives the same event times under every pattern of visits.
    streams = np.random.default_rng(random_seed).spawn(6)
    for_events, for_dropout, for_visits, for_shares, for_design, for_tests = streams
    count, effects = len(frame), {} if coef is None else dict(coef)
    end = _ending("dropout", dropout, count, for_dropout)
    times = None
    if visits is not None:
        times = _attended(_planned(visits, count, for_visits), jitter, missed, for_visits)
        times[times > end[:, None]] = np.nan
    elif jitter or missed or (records and not isinstance(baseline, Mapping)):
        raise ValueError("jitter, missed and records apply to visits, and there are none.")
    if isinstance(baseline, Mapping):
        if effect != "ph":
            raise ValueError("Several events have effect='ph'.")
        process = several.TrueProcess.of(baseline, frame, effects, study)
        both = process.observed(frame, times, end, for_events, for_tests)
        return both if records else both[0]
    noise = for_events.exponential(size=count)
    noise, cured, prevalent = outcomes.with_shares(noise, frame, study, for_shares)
    delay = event_times(design(frame, effects), effects, inverse_of(baseline), effect, noise)
    delay = np.select([prevalent, cured], [0.0, np.inf], delay)
    event = delay + outcomes.origins(count, study, for_design)
    cutoff = _ending("right_truncation", study.get("right_truncation"), count, for_design)
    if times is None:
        left = np.minimum(event, end)
        if np.isinf(left[event <= cutoff]).any():
            raise ValueError("Some subjects never have the event. Give dropout or visits.")
        right = np.where(event <= end, event, np.inf)
    else:
        times[times >= cutoff[:, None]] = np.nan
        if "prevalent" in study:
            times = np.column_stack([np.zeros(count), times])
        if "right_truncation" in study:
            times = np.column_stack([times, cutoff])
        left = np.where(times < event[:, None], times, 0.0).max(axis=1)
        right = np.where(times >= event[:, None], times, np.inf).min(axis=1)
    ends = pd.DataFrame({"id": frame.index, "left": left, "right": right})
    known = {"origin_first": 0.0, "origin_last": study.get("origin"), "cutoff": cutoff}
    ends = ends.assign(**{name: known[name] for name in added})
    seen = event <= cutoff
    data = pd.concat([ends, frame], axis=1).assign(event_time=delay)[seen].reset_index(drop=True)
    if not records:
        return data
    assert times is not None
    who, which = np.nonzero(~np.isnan(times) & seen[:, None])
    when = times[who, which]
    result = outcomes.results(when >= event[who], study, for_tests)
    return data, pd.DataFrame({"id": who, "time": when, "result": result})


def _drawn(name: str, law: Distribution, count: int, rng: np.random.Generator) -> Array:
    if law.support()[0] < 0:
        raise ValueError(f"{name} must be a distribution of positive times.")
    return np.asarray(law.rvs(size=count, random_state=rng), dtype=float)


def _ending(name: str, end: Any, count: int, rng: np.random.Generator) -> Array:
    if hasattr(end, "rvs"):
        return _drawn(name, end, count, rng)
    if end is None:
        return np.full(count, np.inf)
    if not (isinstance(end, Real) and float(end) > 0):
        raise ValueError(f"{name} must be a positive time or a distribution, not {end!r}.")
    return np.full(count, float(end))


def _planned(visits: Any, count: int, rng: np.random.Generator) -> Array:
    if hasattr(visits, "rvs"):
        return _drawn("visits", visits, count, rng)[:, None]
    times = np.atleast_1d(np.asarray(visits, dtype=float))
    if times.ndim > 2 or not times.size or (times.ndim == 2 and len(times) != count):
        raise ValueError(f"visits must be a list of times, or have {count:,} rows of them.")
    if (times <= 0).any() or np.isinf(times).any():
        raise ValueError("visits must be positive, finite times. Follow-up starts at 0 unaided.")
    limits.check_predictions(count * times.shape[-1], "Simulate fewer subjects or visits.")
    return np.broadcast_to(times, (count, times.shape[-1]))


def _attended(planned: Array, jitter: float, missed: float, rng: np.random.Generator) -> Array:
    if not isinstance(missed, Real) or not 0 <= missed < 1:
        raise ValueError(f"missed must be a probability below 1, not {missed!r}.")
    first = np.nanmin(planned)
    if not isinstance(jitter, Real) or not 0 <= jitter <= first:
        raise ValueError(f"jitter must be from 0 to the first visit, {first:g}, not {jitter!r}.")
    times = planned + rng.uniform(-jitter, jitter, planned.shape)
    return np.sort(np.where(rng.uniform(size=planned.shape) < missed, np.nan, times), axis=1)
