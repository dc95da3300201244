"""How finely the time between visits is cut, in a model with several events."""

from dataclasses import replace
from typing import cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.engine.specification import Specification
from bayes_ic.inference.newton import maximise
from bayes_ic.likelihood.likelihood import Likelihood, objective
from bayes_ic.likelihood.process import Process

COARSEST = 4
_LADDER = (COARSEST, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192)
#: By how much twice the panels may move the log-likelihood of up to so many subjects: of a fit,
#: and of a posterior, which only its changes between draws can harm.
FOR_FIT, FOR_POSTERIOR, _SUBJECTS = 1e-4, 0.05, 2500


def _with(process: Process, fineness: int) -> Process:
    return replace(process, outcome=replace(process.outcome, fineness=fineness))


def _changes(process: Process, rows: Rows, thetas: Array) -> Array:
    """What doubling the panels does to each row's term."""
    finer = _with(process, 2 * process.outcome.fineness)
    coarse, fine = (Likelihood(own, rows).pointwise(thetas) for own in (process, finer))
    with np.errstate(invalid="ignore"):
        return np.asarray(fine - coarse)


def _some(rows: Rows) -> Rows:
    return rows.take(slice(None, None, 1 + len(rows) // (2 * _SUBJECTS)))


def error(model: Specification, theta: Array) -> float:
    """For each ``_SUBJECTS``, or for all if they are fewer. Errors that cancel count too."""
    return _error(cast(Process, model.regression), model.data.rows, theta)


def _error(process: Process, rows: Rows, theta: Array) -> float:
    if not process.outcome.fineness:
        return 0.0
    some = _some(rows)
    (changes,) = _changes(process, some, theta[None, : process.size])
    size = np.maximum(abs(some.weight @ changes), np.sqrt(some.weight @ changes**2))
    return float(size / max(1.0, some.count / _SUBJECTS))


def refined(model: Specification, theta: Array, allowed: float) -> Specification:
    """With the fewest panels that will do at these parameters, from which it then starts."""
    process = cast(Process, model.regression)
    for fineness in (own for own in _LADDER if own >= process.outcome.fineness):
        process = _with(process, fineness)
        if not _error(process, model.data.rows, theta) > allowed / 2:
            break
    meaning = replace(model.interpretation, curves=process)
    return replace(model, interpretation=meaning, start=theta[: process.size])


def piloted(model: Specification, allowed: float) -> Specification:
    """The same, at a rough maximum that a faint penalty keeps finite."""
    if not cast(Process, model.regression).outcome.fineness:
        return model
    rough, start = objective(model.regression, _some(model.data.rows)), model.start
    precision, mean = np.maximum(model.penalty, 0.01), start * (model.penalty == 0)
    found = maximise(rough, start, precision, mean, tolerance=0.01, max_iter=40)
    return refined(model, found.theta, allowed)


def uneven_error(process: Process, rows: Rows, thetas: Array) -> list[str]:
    """A remark, if the error differs enough between a posterior's draws to have weighted them."""
    if not process.outcome.fineness or len(thetas) < 2:
        return []
    some = _some(rows)
    changes = (
        _changes(process, some, thetas[:: 1 + len(thetas) // 20, : process.size]) @ some.weight
    )
    if not (spread := changes.std() * rows.count / some.count) > 0.25:
        return []
    return [
        "Some draws have hazards too rough for the integral between visits, whose error in the "
        f"log-likelihood varies by {spread:.2g}. Use fewer knots, or baseline='piecewise'."
    ]
