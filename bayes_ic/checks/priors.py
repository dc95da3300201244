"""What the priors allow before the data, and how much they matter after."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.checks.check import MAX_GROUPS, Check, checked, new_check
from bayes_ic.data import newdata as new
from bayes_ic.engine.model import Model, posterior_setup
from bayes_ic.errors import DataError, whole_number
from bayes_ic.inference.resampling import Seed
from bayes_ic.likelihood.likelihood import many_totals, totals
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.groups import group_labels
from bayes_ic.results.populations import of_population
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.predictions import Predictor
from bayes_ic.results.result import internals
from bayes_ic.results.scenarios import NewData
from bayes_ic.results.uncertainty import Draws

#: The number of single curves in the plot of a prior.
SHOWN = 40
#: Above this a sensitivity deserves attention (Kallioinen, Paananen, Bürkner and Vehtari, 2024).
THRESHOLD = 0.05
#: The powers at which the plot shows each quantity.
POWERS = (0.8, 0.9, 1.0, 1.11, 1.25)


@with_shared_text
@waiting("Drawing from the prior")
def check_prior(
    model: Model,
    newdata: NewData = None,
    times: ArrayLike | None = None,
    *,
    draws: int = 1000,
    level: float = 0.95,
    random_seed: Seed = None,
) -> Check:
    """Show the survival curves that a model's priors allow: a prior predictive check.

    The parameters are drawn straight from their priors, so no sampler runs. Default priors are
    centred on the crude event rate, so they are weak but not independent of the data.

    Parameters
    ----------
    model : model
        The model itself, such as ``bi.SplinePH(formula, data)``, and not a result of it.
    $newdata
    times : float or sequence of float, optional
        The times of the table. By default, a quarter, a half and all of the follow-up.
    draws : int, default 1000
        The number of draws from the prior; at least 40.
    level : float, default 0.95
        The prior probability of the equal-tailed intervals.
    $random_seed

    Returns
    -------
    Check
        A DataFrame with ``row``, the covariates, ``time``, ``estimate`` (the prior median of
        survival), ``lower`` and ``upper``. Its ``plot`` has a panel for each of up to 12 rows of
        ``newdata``, with the band over the whole follow-up and 40 of the curves drawn.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
    >>> prior = bi.check_prior(model, times=24, random_seed=1)
    >>> prior[["treatment", "time", "lower", "upper"]].round(1)
      treatment  time  lower  upper
    0        RT  24.0    0.0    1.0
    1       RCT  24.0    0.0    1.0
    """
    if not isinstance(model, Model):
        raise ValueError("Give the model itself, such as bi.SplinePH(formula, data), not a result.")
    setup = posterior_setup(model)
    data = setup.data
    rng = np.random.default_rng(random_seed)
    thetas = setup.log_posterior.space.draw(whole_number("draws", draws, SHOWN), rng)
    curves = of_population(setup.interpretation.curves)
    predictor = Predictor(data, curves, Draws(thetas.mean(axis=0), thetas, posterior=True))
    shown, subjects = new.encode(data, newdata)
    if len(shown) > MAX_GROUPS:
        raise DataError(f"Give newdata with at most {MAX_GROUPS} rows, not {len(shown):,}.")
    grid = np.linspace(curves.origin, predictor.last, 101)
    if times is None:
        times = grid[[25, 50, 100]]
    table = predictor.table("survival", shown, subjects, times, level)
    with np.errstate(all="ignore"):
        lines = np.exp(-curves.cumulative_hazard(thetas[:SHOWN], subjects, grid[None, None]))
    return new_check(
        table,
        "Survival under the priors alone. It should allow every curve that you think possible.",
        predictor.table("survival", shown, subjects, grid, level),
        "prior_curves",
        lines=lines,
        names=group_labels(shown),
        level=level,
    )


@with_shared_text
def check_sensitivity(post: Posterior) -> Check:
    r"""Measure how much the posterior depends on the priors, and on the data, by power-scaling.

    The prior :math:`p(\theta)` of the parameters is raised to a power :math:`\alpha` near 1,

    .. math:: p_\alpha(\theta \mid y) \propto p(\theta)^\alpha \, p(y \mid \theta),

    and then the likelihood :math:`p(y \mid \theta)` is, in the same way. The draws are reweighted,
    so nothing is sampled again. A quantity's sensitivity is the rate at which its distribution
    moves with :math:`\log_2 \alpha`, as ArviZ measures it. Only the priors that ``priors=`` can set
    are scaled, not the normal distribution of a spline's coefficients or of frailties.

    Parameters
    ----------
    post : Posterior
        What a model's ``sample`` returned.

    Returns
    -------
    Check
        A DataFrame indexed by ``quantity``: the coefficients, the other parameters, and a typical
        subject's survival at up to three times. ``prior`` and ``likelihood`` are the sensitivities.
        ``diagnosis`` is empty if ``prior`` is below 0.05. Otherwise it is "the prior decides" if
        ``likelihood`` is below 0.05, and "prior and data both matter", a possible conflict, if not.
        Its ``plot`` shows each quantity's median and 95% credible interval at five powers.

    References
    ----------
    Kallioinen, N., Paananen, T., Bürkner, P.-C. and Vehtari, A. (2024). Detecting and diagnosing
    prior and likelihood sensitivity with power-scaling. *Statistics and Computing* 34, 57.

    Examples
    --------
    $example_posterior
    >>> sensitivity = bi.check_sensitivity(post)
    >>> bool(sensitivity.loc["treatment[T.RCT]", "prior"] < 0.05)
    True
    """
    from arviz_stats.base import array_stats

    if not isinstance(checked(post), Posterior):
        raise ValueError("A fit has no priors. Give the result of sample().")
    fitted = internals(post)
    fitted.data.refuse_survey("Power-scaling", "Sample again with other priors, and compare.")
    if (likelihood := fitted.posterior.sampled.log_likelihood) is None:
        regression, rows = fitted.regression, fitted.data.rows
        thetas = fitted.posterior.draws[:, : regression.size]
        with waiting("Weighting the draws", True, len(thetas)) as advance:
            likelihood = many_totals(totals(regression, rows), thetas, advance)
    names, values = _quantities(fitted)
    table = pd.DataFrame(index=pd.Index(names, name="quantity"))
    shifts = []
    log_densities = {"prior": fitted.posterior.sampled.log_prior.ravel(), "likelihood": likelihood}
    for scaled, logs in log_densities.items():
        near = [_weights(logs, power)[None] for power in (0.99, 1.01)]
        table[scaled] = [
            float(array_stats.power_scale_sense(own[None], *near, 0.99, 1.01)) for own in values.T
        ]
        for power in POWERS:
            weights = _weights(logs, power)
            median, lower, upper = np.quantile(
                values, [0.5, 0.025, 0.975], axis=0, weights=weights, method="inverted_cdf"
            )
            where = {"scaled": scaled, "power": power, "quantity": names}
            shifts.append(pd.DataFrame(where).assign(estimate=median, lower=lower, upper=upper))
    table["diagnosis"] = np.select(
        [table["prior"] < THRESHOLD, table["likelihood"] < THRESHOLD],
        ["", "the prior decides"],
        "prior and data both matter",
    )
    note = (
        f"Sensitivity to the weight of the priors and of the data; above {THRESHOLD} is notable. "
        "Where both matter, they may conflict: try other priors. That is usual for a smoothing SD, "
        "and harmless if the coefficients and curves are unmoved."
    )
    return new_check(table, note, pd.concat(shifts, ignore_index=True), "power_scaling")


def _weights(logs: Array, power: float) -> Array:
    """The draws' weights when the density that has these logs is raised to the power."""
    from arviz_stats.base import array_stats

    if power == 1:
        return np.full(len(logs), 1 / len(logs))
    log_weights = array_stats.power_scale_lw(logs, alpha=power)
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _quantities(fitted: Fitted) -> tuple[list[str], Array]:
    """The coefficients, the other parameters, and a typical subject's survival at three times."""
    data = fitted.data
    thetas = fitted.posterior.draws
    coefficients = fitted.interpretation.coefficients
    parameters = fitted.interpretation.parameters
    times = np.unique(np.quantile(data.rows.end_points, [0.25, 0.5, 0.75], method="nearest"))
    _, typical = new.encode(data, new.typical(data).iloc[:1])
    curves = of_population(fitted.curves)
    survival = np.exp(-curves.cumulative_hazard(thetas, typical, times[None, None])[:, 0])
    names = [*coefficients.names, *parameters.names]
    names += [f"survival at {time:.4g}" for time in times]
    values = np.hstack([coefficients(thetas), parameters(thetas), survival])
    varies = np.ptp(values, axis=0) > 0
    return np.array(names)[varies].tolist(), values[:, varies]
