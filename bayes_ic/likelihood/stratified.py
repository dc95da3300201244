"""The log-likelihood of many strata, a few at a time.

A row's term depends on the shared parameters and on its own stratum's. So some strata are a small
model of the same kind, which any route can evaluate, and the Hessian of them all is an ``Arrow``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.arrow import Arrow, Layout
from bayes_ic.numerics.objective import Derivatives, Objective
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.threads import PART, each

#: Up to this many parameters or pieces in all strata, dense algebra is as quick.
DENSE_UP_TO = 150
#: About this many are evaluated together, so that small strata share the cost of a call.
_TOGETHER = 96


def _layout(regression: Regression) -> Layout:
    places = np.arange(regression.size)
    blocks = regression.hazard.stratum_sizes.items()
    own = np.hstack([places[regression.places[name]].reshape(-1, size) for name, size in blocks])
    return Layout(np.setdiff1d(places, own), own)


def _breadth(regression: Regression) -> int:
    """The parameters or the pieces of one stratum, whichever are more."""
    return max(sum(regression.hazard.stratum_sizes.values()), len(regression.kinks))


def suits(regression: Regression) -> bool:
    if list(regression.parts) != [MAIN] or type(regression.outcome) is not IntervalOutcome:
        return False
    hazard = regression.hazard
    if not hazard.stratum_sizes:
        return False
    name, size = next(iter(hazard.stratum_sizes.items()))
    strata = hazard.sizes[name] // size
    return strata > 1 and strata * _breadth(regression) > DENSE_UP_TO


@dataclass(frozen=True)
class _Batch:
    strata: slice
    objective: Objective
    #: That of its own, short vector; and where that vector lies in theta.
    layout: Layout
    places: Array


class StratifiedLikelihood:
    """``build`` gives the log-likelihood of a regression with few strata."""

    def __init__(
        self, regression: Regression, rows: Rows, build: Callable[[Regression, Rows], Objective]
    ) -> None:
        self._layout = whole = _layout(regression)
        self._threaded = len(rows) > PART
        if rows.stratum.max(initial=0) >= len(whole.own):
            raise ValueError("The rows have more strata than the hazard.")

        @cache
        def smaller(count: int) -> tuple[Regression, Layout]:
            part = replace(regression.parts[MAIN], hazard=regression.hazard.with_strata(count))
            model = replace(regression, parts={MAIN: part})
            return model, _layout(model)

        order = np.argsort(rows.stratum, kind="stable")
        starts = np.searchsorted(rows.stratum[order], np.arange(len(whole.own) + 1))
        self._batches = []
        for strata in chunks(len(whole.own), _breadth(regression), _TOGETHER):
            if len(own := rows.take(order[starts[strata.start] : starts[strata.stop]])):
                model, layout = smaller(strata.stop - strata.start)
                objective = build(model, replace(own, stratum=own.stratum - strata.start))
                places = layout.joined(whole.shared, whole.own[strata]).astype(np.intp)
                self._batches.append(_Batch(strata, objective, layout, places))

    def __call__(self, theta: Array) -> Derivatives:
        def evaluate(batch: _Batch) -> Derivatives:
            return batch.objective(theta[batch.places])

        batches = self._batches
        found = each(evaluate, batches) if self._threaded else map(evaluate, batches)
        value, gradient, total = 0.0, np.zeros(len(theta)), Arrow.zeros(self._layout)
        with np.errstate(invalid="ignore", over="ignore"):
            for batch, at in zip(batches, found, strict=True):
                shared, own = batch.layout.shared, batch.layout.own[..., None]
                value += at.value
                gradient[batch.places] += at.gradient
                total.corner[:] += at.hessian[shared[:, None], shared]
                total.border[batch.strata] = at.hessian[own, shared]
                total.blocks[batch.strata] = at.hessian[own, own.mT]
        return Derivatives(float(value), gradient, total)
