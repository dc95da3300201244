"""A prior on the median time, or on survival at a time, in place of that on a baseline's level.

Given the other parameters, either is a monotone function of the level. So the level's prior is the
stated one times that function's slope, and the stated prior holds exactly.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import newdata
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Subjects
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.parameters.blocks import span
from bayes_ic.parameters.declarations import Fixed, Implied
from bayes_ic.parameters.priors import Independent, Prior, PriorChoices
from bayes_ic.records import record

#: The blocks that can be a baseline's level, and whether the hazard rises with each.
LEVELS = {"level": True, "location": False}
_SURVIVAL = re.compile(r"survival\[(\d*\.?\d+(?:[eE][-+]?\d+)?)\]")
#: The times between which the median is interpolated, and the step that measures a slope.
_GRID, _STEP = 200, 0.01


@record("curve_prior", "name", "prior", "regression", "block", "x", "times")
@dataclass(frozen=True)
class CurvePrior(Implied):
    """With one of ``times``, it is on survival then; with a grid of them, on the median."""

    name: str
    prior: Prior
    regression: Regression
    block: str
    #: The covariates of the subject whom it describes, in every stratum.
    x: Array
    times: Array

    @property
    def _on_median(self) -> bool:
        return len(self.times) > 1

    @cached_property
    def _subjects(self) -> Subjects:
        strata = self.regression.sizes[self.block]
        return Subjects(np.tile(self.x, (strata, 1)), np.arange(strata))

    def _working(self, ops: Ops, theta: Any) -> Any:
        """For each stratum: log H at the time, or the log of the time from origin to median."""
        regression, count, strata = self.regression, len(self.times), len(self._subjects)
        hazard, main = regression.hazard, regression.parts[MAIN]
        who = self._subjects.take(np.repeat(np.arange(strata), count))

        def read(*names: str) -> Any:
            return ops.take(theta, np.arange(regression.size)[span(regression.places, names)])

        at = hazard.locate(who, np.tile(self.times, strata))
        eta = main.predictor(ops, read, main.designs(who))
        totals = hazard.cumulative(ops, hazard.tables(ops, read), eta, at)
        logs = ops.xp.log(ops.xp.clip(totals, 1e-100, 1e100))
        if not self._on_median:
            return logs
        starts = np.flatnonzero(np.arange(strata * count) % count < count - 1)
        low, high = ops.take(logs, starts), ops.take(logs, starts + 1)
        passed = ops.xp.clip((np.log(np.log(2)) - low) / ops.xp.maximum(high - low, 1e-12), 0, 1)
        first, second = np.log(self.times[:2] - regression.origin)
        steps = ops.sum_by(passed, starts // count, strata)
        return first + (second - first) * steps

    def stated(self, ops: Ops, theta: Any) -> tuple[Any, Any]:
        move = np.zeros(self.regression.size)
        move[self.regression.places[self.block]] = _STEP
        theta = ops.take(theta, np.arange(len(move)))
        up, down = (self._working(ops, theta + own) for own in (move, -move))
        working, log_slope = (up + down) / 2, ops.xp.log(abs(up - down) / (2 * _STEP))
        size = ops.xp.exp(working)
        if self._on_median:
            return self.regression.origin + size, log_slope + working
        return ops.xp.exp(-size), log_slope + working - size

    def draw(self, thetas: Array, rng: np.random.Generator) -> Array:
        shape = len(thetas), len(self._subjects)
        values = Independent([self.prior]).quantile(rng.uniform(size=shape))
        if self._on_median:
            times, target = np.maximum(values, self.times[0])[..., None], np.log(2)
        else:
            times, target = self.times[None, None], -np.log(values)
        thetas, level = thetas.copy(), np.zeros(shape)
        for step in 128 * 0.5 ** np.arange(40):
            thetas[:, self.regression.places[self.block]] = level
            with np.errstate(all="ignore"):
                totals = self.regression.cumulative_hazard(thetas, self._subjects, times)[..., 0]
            # A curve that overflows has gone too far, whichever way that was.
            up = np.where(np.isnan(totals), level < 0, (totals < target) == LEVELS[self.block])
            level += np.where(up, step, -step)
        return level

    def nearly_normal(self, theta: Array) -> Derivatives:
        usual = np.ravel(Independent([self.prior]).usual_range())
        if self._on_median:
            usual = np.log(np.maximum(usual, self.times[0]) - self.regression.origin)
        else:
            usual = np.log(-np.log(usual.clip(1e-300, 1 - 1e-15)))
        moves = 1e-4 * np.eye(len(theta))
        with np.errstate(all="ignore"):
            found = self._working(ARRAYS, np.vstack([theta, theta + moves, theta - moves]))
        z = (found - usual.mean()) / (np.ptp(usual) / 2)
        slopes = np.subtract(*np.split(z[1:], 2)) / 2e-4
        return Derivatives(float(-z[0] @ z[0] / 2), -slopes @ z[0], -slopes @ slopes.T)


def with_curve_prior(
    level: Fixed, regression: Regression, data: Observations, priors: PriorChoices
) -> Fixed:
    """The level, with any prior on the curves that the user has given in its place."""
    names = [
        name for name in priors.unclaimed if name == "median" or _SURVIVAL.fullmatch(str(name))
    ]
    if not names:
        priors.offer("median", "survival[<time>]")
        return level
    if len(names) > 1 or level.name in priors:
        raise ValueError(
            f"Priors on {level.name!r}, 'median' and 'survival[<time>]' each set the height of the "
            "baseline. Give only one of them."
        )
    if data.parts:
        raise ValueError(
            f"With {' or '.join(data.parts)}=, a prior on {names[0]!r} would not be that of the "
            f"population's curve. Set the priors on {level.name!r} and on the share's intercept."
        )
    origin = regression.origin
    if at := _SURVIVAL.fullmatch(name := names[0]):
        prior, times = priors.take(name, "probability"), np.array([float(at[1])])
        too_early = times[0] <= origin
    else:
        prior = priors.take(name, "positive")
        low, early, high = Independent([prior]).quantile([1e-6, 0.01, 1 - 1e-6]) - origin
        reach = data.rows.last - origin
        low = np.clip(low, 1e-9 * reach, data.rows.first_end - origin) / 10
        times = origin + np.geomspace(low, 10 * max(high, reach), _GRID)
        too_early = early < 0
    if too_early:
        raise ValueError(
            f"The curves start at time {origin:g}. Put the prior on {name!r} after it."
        )
    shown, subject = newdata.encode(data, _reference(data))
    name = " at ".join(
        filter(None, [name, newdata.in_words(shown[data.design.terms.variables], 0)])
    )
    return replace(level, implied=CurvePrior(name, prior, regression, level.name, subject.x, times))


def _reference(data: Observations) -> pd.DataFrame:
    """A typical subject, but at the first value of each category and two-valued covariate."""
    first = {
        name: newdata.typical(data, name)[name].iloc[0] for name in data.design.terms.variables
    }
    return newdata.typical(data).iloc[:1].assign(**first)
