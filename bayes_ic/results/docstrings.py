"""Text that many docstrings share, written once."""

import re
import textwrap
from collections.abc import Callable
from typing import Any

_FIT = """
>>> import bayes_ic as bi
>>> data = bi.datasets.load("cosmesis")
>>> fit = bi.Parametric("Interval(left, right) ~ treatment", data).fit()
"""

_POSTERIOR = """
>>> import bayes_ic as bi
>>> data = bi.datasets.load("cosmesis")
>>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
>>> post = model.sample(method="laplace", random_seed=1, progressbar=False)
"""

_POOLED = """
>>> import bayes_ic as bi
>>> import numpy as np
>>> data, rng = bi.datasets.load("cosmesis"), np.random.default_rng(1)
>>> tables = [data.copy() for _ in range(20)]
>>> for table in tables:
...     table.loc[::20, "treatment"] = rng.choice(["RT", "RCT"], 5)
>>> models = [bi.Parametric("Interval(left, right) ~ treatment", table) for table in tables]
>>> pooled = bi.pool([model.fit() for model in models])
"""

_NEWDATA = """
newdata : DataFrame, dict or Paths, optional
    The covariates, with a row for each subject to predict for. By default there is a row for each
    stratum and each level of the first categorical covariate, with the other covariates at their
    medians or modes.
"""

_TIMES = """
times : float or sequence of float, optional
    Times in the unit of the response. By default, 100 evenly spaced times up to the last observed
    one. A later time gives an ``ExtrapolationWarning``.
"""

_LEVEL = """
level : float, default 0.95
    The level of the confidence intervals of a fit, or of the equal-tailed credible intervals of a
    posterior.
"""

_OPTIONS = """
given : float, optional
    Condition on being free of the event at this time. Times still count from 0.
standardise : bool, default False
    Average the survival curve over the subjects in the data, with any covariates that you set
    imposed on them all (regression standardisation, or the g-formula). The intervals treat the
    sample's covariates as fixed. Not for time-dependent covariates.
simultaneous : bool, default False
    Give each curve a band that covers it at all the times at once, in place of pointwise
    intervals. Quantiles and restricted means refuse it.
paths : Paths, optional
    Time-dependent covariates of the new subjects, whose rows then need the paths' id column.
frailty : {"new", "average"}, optional
    For a model with random effects, when the new subjects name no group. "new" predicts for one
    unseen group, so the intervals include the variation between groups. "average" averages
    survival over the groups. The default is "new", or "average" with ``standardise``.
among : {"all", "susceptible"}, default "all"
    For a model with ``cure`` or ``prevalent``: everyone, or only those who are event-free at time 0
    and will have the event.
start : str, optional
    With several events: the state that subjects are in at time ``given``. By default the first.
state, transition : str, optional
    With several events: the only one to answer for. By default there is an answer for each.
"""

_STATES = """
>>> import bayes_ic as bi
>>> data, formula = bi.datasets.load("cav_illness_death"), "Interval(left, right) ~ donor_age"
>>> fit = bi.IllnessDeath(formula, data, "Surv(exit, died)", baseline="weibull").fit()
"""

_SHARE_ARGUMENTS = """
newdata : dict or DataFrame, optional
    The subjects, as for ``survival``.
level : float, default 0.95
    The level of the limits, which a fit finds on the logit scale.
standardise : bool, default False
    Average over the subjects in the data, with any covariates that you set imposed on them all.
"""

_SHARE_TABLE = """
DataFrame
    Columns ``row``, the covariates, ``estimate``, ``lower`` and ``upper``.
"""

_SHARES = """
>>> from scipy import stats
>>> import bayes_ic as bi
>>> shares = {"cure": {"intercept": -0.85, "x": 0.85}, "prevalent": 0.1}
>>> law = {"baseline": stats.weibull_min(1.5, scale=2), "visits": range(1, 11)}
>>> data = bi.simulate({"x": [0, 1] * 1000}, **law, **shares, random_seed=1)
>>> fit = bi.Parametric("Interval(left, right) ~ 1", data, cure="~ x", prevalent=True).fit()
"""

_CURVE_TABLE = """
DataFrame
    A row for each subject and time, with columns ``row`` (the position in ``newdata``, from 0), the
    covariates, ``time``, ``estimate``, ``lower`` and ``upper``. A posterior's ``estimate`` is its
    median. With several events, a hazard has ``transition`` before ``time``; survival is the chance
    of staying in the first state.
"""

_RESULT = """
result : Fit or Posterior
    What a model's ``fit`` or ``sample`` returned. If it did not converge, the check warns.
"""

_RESULTS = """
results : dict, list, Fit or Posterior
    Results of ``fit`` or ``sample``. The keys of a dict name them; otherwise each is named by its
    model and method.
"""

_BY = """
by : str, optional
    A column that the model uses, whose values form up to 12 groups. A numeric column with more than
    four values is cut at its tertiles. By default the groups are the strata, or else those of the
    first categorical covariate, or else of the first covariate.
"""

_SEED = """
random_seed : int or numpy.random.Generator, optional
    Makes the random draws repeatable.
"""

_PLOT_LEVEL = """
level : float or sequence of float, default 0.95
    The level of the limits. Several, such as ``[0.5, 0.8, 0.95]``, give nested bands.
"""

_PLOT_LOOK = """
lines : int, default 0
    How many single draws to show as thin lines.
panels : bool, default False
    Give each curve a panel of its own.
log : {"x", "y", "xy"}, optional
    The axes that are logarithmic.
"""

_BASELINE = """
name : str
    The start of its variables' names, as in ``<name>_level``.
left, right : array of float
    The intervals, as for ``IntervalCensored``. They place the knots and centre the default priors.
entry : array of float, optional
    The times at which subjects came under observation.
weights : array of int, optional
    Counts of identical subjects.
strata : array, optional
    A label for each row. Each label gets a baseline of its own, and all share one smoothing SD.
priors : dict, optional
    Those of the family's baseline, by its names for them. They describe the curve at ``eta`` = 0,
    so centre your covariates.
"""

_ETA = """
eta : tensor or array, default 0
    The predictor: a scalar, or a value for each row. It needs no intercept.
strata : label or array of labels, optional
    For a baseline with strata, those of the subjects, if they are not the data's rows.
"""

_BLOCK_SHARES = """
cure, prevalent : tensor, optional
    The log odds of never having the event, and of having had it by time 0: a scalar, or a value for
    each row. With ``cure``, a baseline's law is made to end at the last event.
cure_type : {"mixture", "non-mixture"}, optional
    As for a model.
"""

_LOO_SOURCE = """
Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using
leave-one-out cross-validation and WAIC. *Statistics and Computing* 27, 1413-1432.
"""

_SHARED = {
    "example_fit": _FIT,
    "example_posterior": _POSTERIOR,
    "example_pooled": _POOLED,
    "example_shares": _SHARES,
    "example_states": _STATES,
    "share_arguments": _SHARE_ARGUMENTS,
    "share_table": _SHARE_TABLE,
    "newdata": _NEWDATA,
    "times": _TIMES,
    "level": _LEVEL,
    "options": _OPTIONS,
    # The options of hazard_trend, which has another default.
    "trend_options": _OPTIONS.replace(
        "simultaneous : bool, default False", "simultaneous : bool, default True"
    ),
    "curve_table": _CURVE_TABLE,
    "result": _RESULT,
    "results": _RESULTS,
    "by": _BY,
    "random_seed": _SEED,
    "plot_level": _PLOT_LEVEL,
    "plot_look": _PLOT_LOOK,
    "baseline": _BASELINE,
    "eta": _ETA,
    "block_shares": _BLOCK_SHARES,
    "loo_source": _LOO_SOURCE,
}
_PLACEHOLDER = re.compile(r"^(?P<indent> *)\$(?P<name>\w+)$", re.MULTILINE)


def with_shared_text[F: Callable[..., Any]](function: F) -> F:
    """In the function's docstring, replace each line such as ``$level`` by that shared text."""

    def text(line: re.Match[str]) -> str:
        return textwrap.indent(_SHARED[line["name"]].strip(), line["indent"])

    if function.__doc__ is not None:  # python -OO drops docstrings
        function.__doc__ = _PLACEHOLDER.sub(text, function.__doc__)
    return function
