"""What the priors allow before the data, and how much they matter after."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array, chunks
from bayes_ic.checks.check import MAX_GROUPS, Check, checked
from bayes_ic.data import newdata as new
from bayes_ic.errors import DataError, whole_number
from bayes_ic.families.model import Model
from bayes_ic.inference.resampling import Seed
from bayes_ic.progress import waiting
from bayes_ic.results.derived import AlongPaths
from bayes_ic.results.drawing import group_labels
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.predictions import Predictor
from bayes_ic.results.uncertainty import Draws

SHOWN = 40
#: Above this a sensitivity deserves attention (Kallioinen, Paananen, Bürkner and Vehtari, 2024).
THRESHOLD = 0.05
POWERS = (0.8, 0.9, 1.0, 1.11, 1.25)


@waiting("Drawing from the prior")
def check_prior(
    model: Model,
    newdata: Any = None,
    times: Any = None,
    *,
    draws: int = 1000,
    level: float = 0.95,
    random_seed: Seed = None,
) -> Check:
    """Survival under a model's priors alone: a table like that of ``survival``.

    ``times`` are by default a quarter, a half and all of the follow-up. The plot shows the band
    over the whole follow-up, with some of the curves that were drawn.
    """
    if not isinstance(model, Model):
        raise ValueError("Give the model itself, such as bi.SplinePH(formula, data), not a result.")
    data, bayes = model._data, model._bayes
    rng = np.random.default_rng(random_seed)
    thetas = bayes.target.space.draw(whole_number("draws", draws, SHOWN), rng)
    curves = AlongPaths(bayes.layout.curves)
    predictor = Predictor(data, curves, Draws(thetas.mean(axis=0), thetas, posterior=True))
    shown, subjects = new.encode(data, newdata)
    if len(shown) > MAX_GROUPS:
        raise DataError(f"Give newdata with at most {MAX_GROUPS} rows, not {len(shown):,}.")
    grid = np.linspace(curves.origin, predictor.last, 101)
    times = grid[[25, 50, 100]] if times is None else times
    table = predictor.table("survival", shown, subjects, times, level)
    with np.errstate(all="ignore"):
        lines = np.exp(-curves.cumulative_hazard(thetas[:SHOWN], subjects, grid[None, None]))
    return Check._of(
        table,
        "Survival under the priors alone. It should allow every curve that you think possible.",
        predictor.table("survival", shown, subjects, grid, level),
        "prior_curves",
        lines=lines,
        names=group_labels(shown),
        level=level,
    )


def check_sensitivity(post: Posterior) -> Check:
    """How far each quantity moves when the priors, or the likelihood, are raised to a power.

    The draws are reweighted, so nothing is sampled again. Returns ArviZ's measure of the movement
    for ``prior`` and ``likelihood``, and a ``diagnosis`` where the first is above 0.05.
    """
    from arviz_stats.base import array_stats

    if not isinstance(checked(post), Posterior):
        raise ValueError("A fit has no priors. Give the result of sample().")
    data, layout, sampled = post._data, post._layout, post._sampled
    thetas = post._uncertainty.draws
    likelihood = layout.curves.likelihood(data.rows.in_groups(len(data.levels("frailty"))))
    with waiting("Weighting the draws", True, len(thetas)) as advance:
        totals = np.empty(len(thetas))
        for part in chunks(len(thetas), size=200):
            totals[part] = likelihood.totals(thetas[part])
            advance(part.stop - part.start)
    names, values = _quantities(post)
    table, shifts = pd.DataFrame(index=pd.Index(names, name="quantity")), []

    def weights(logs: Array, power: float) -> Array:
        if power == 1:
            return np.full(len(logs), 1 / len(logs))
        found = array_stats.power_scale_lw(logs, alpha=power)
        return np.asarray((found := np.exp(found - found.max())) / found.sum())

    for part_name, logs in (("prior", sampled.log_prior.ravel()), ("likelihood", totals)):
        near = [weights(logs, power)[None] for power in (0.99, 1.01)]
        table[part_name] = [
            float(array_stats.power_scale_sense(own[None], *near, 0.99, 1.01)) for own in values.T
        ]
        for power in POWERS:
            found = np.quantile(
                values, [0.5, 0.025, 0.975], 0, weights=weights(logs, power), method="inverted_cdf"
            )
            moved = {
                "quantity": names,
                **dict(zip(("estimate", "lower", "upper"), found, strict=True)),
            }
            shifts.append(pd.DataFrame({"scaled": part_name, "power": power} | moved))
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
    return Check._of(table, note, pd.concat(shifts, ignore_index=True), "power_scaling")


def _quantities(post: Posterior) -> tuple[list[str], Array]:
    """The coefficients, the other parameters, and a typical subject's survival at three times."""
    data, layout, thetas = post._data, post._layout, post._uncertainty.draws
    times = np.unique(np.quantile(data.rows.end_points, [0.25, 0.5, 0.75], method="nearest"))
    typical = new.encode(data, new.typical(data).iloc[:1])[1]
    survival = np.exp(-layout.curves.cumulative_hazard(thetas, typical, times[None, None])[:, 0])
    names = [*layout.coefficients.names, *layout.parameters.names]
    names += [f"survival at {time:.4g}" for time in times]
    values = np.hstack([layout.coefficients(thetas), layout.parameters(thetas), survival])
    varies = np.ptp(values, axis=0) > 0
    return np.array(names)[varies].tolist(), values[:, varies]
