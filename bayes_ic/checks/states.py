"""The share of subjects in each state: as the visits show it, and as the model expects it."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.checks.check import Check, checked, groups_of, new_check
from bayes_ic.data.rows import Rows, collapse
from bayes_ic.data.sojourns import possible_states
from bayes_ic.data.states import CERTAIN, WAYS
from bayes_ic.errors import DataError
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.likelihood.process import Process
from bayes_ic.outcomes.states import MarkovOutcome
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.result import Result, internals

_TIMES, _DRAWS, _PANELS = 10, 8, 16
_NOTE = (
    "The share of subjects in each state: 'observed' given all their visits, and 'expected' given "
    "only their first. A gap of over twice 'se' suggests a misfit. Once few are 'followed', both "
    "rest on the model."
)


@with_shared_text
@waiting("Comparing observed and expected states")
def check_states(result: Result, by: str | None = None, times: ArrayLike | None = None) -> Check:
    """Compare the observed with the expected share of subjects in each state, over time.

    Between visits a subject's state is not known. So the observed share is the mean of each
    subject's probabilities given all its visits, and the expected share is their mean given only
    its first. Under a true model the two agree. Unlike a count of each subject's last known state,
    this is not biased by infrequent visits or by dropout. It describes the fit, and is not a test.

    Parameters
    ----------
    $result
    $by
    times : sequence of float, optional
        By default 10, from the first entry until a tenth of the subjects are still followed.

    Returns
    -------
    Check
        A DataFrame with ``group``, ``state`` and ``time``; ``n``, who had entered by then, and
        ``followed``, who had a later visit; ``observed``, ``expected``, and the ``se`` of their
        difference. That takes the parameters as known, and so errs on the large side. Its ``plot``
        has a panel for each state.

    Examples
    --------
    $example_states
    >>> check = bi.check_states(fit, times=5)
    >>> check[["state", "observed", "expected", "se"]].head(2).round(2)  # of the youngest donors
      state  observed  expected    se
    0  well      0.65      0.61  0.03
    1   ill      0.20      0.25  0.02
    """
    fitted = internals(checked(result))
    data, process, errors = fitted.data, fitted.curves, fitted.uncertainty
    if not isinstance(process, Process):
        raise DataError("check_states is for hazards of several events. See check_survival.")
    if 0 < process.outcome.fineness < _PANELS:  # a posterior's are enough only for its ratios
        process = replace(process, outcome=replace(process.outcome, fineness=_PANELS))
    thetas = errors.theta[None]
    if errors.posterior:
        thetas = fitted.posterior.draws[:: 1 + len(fitted.posterior.draws) // _DRAWS]
    if times is None:
        end = np.quantile(data.rows.ends, 0.9, weights=data.rows.weight, method="inverted_cdf")
        times = np.linspace(data.rows.entry.min(), end, _TIMES + 1)[1:]
    found = []
    for group, members in groups_of(data, by).items():
        rows = collapse(data.standardised.take(members))[0]
        for time in fitted.predictor.places("survival", times):
            if len(entered := rows.where(rows.entry < time)[1]):
                found.append(_compared(process, thetas, entered, time).assign(group=group))
    if not found:
        raise DataError("Nobody has entered by those times.")
    columns = ["group", "state", "time", "n", "followed", "observed", "expected", "se"]
    table = pd.concat(found, ignore_index=True)[columns]
    return new_check(table, _NOTE, table, "observed_states")


def _compared(process: Process, thetas: Array, rows: Rows, time: float) -> pd.DataFrame:
    first = replace(
        rows, visits=cast(Array, rows.visits)[:, :1], seen=cast(Array, rows.seen)[:, :1]
    )
    observed, expected = (_chances(process, thetas, own, time) for own in (rows, first))
    share, gaps = rows.weight / rows.weight.sum(), observed - expected
    return pd.DataFrame(
        {
            "state": process.states.names,
            "time": time,
            "n": int(rows.copies.sum()),
            "followed": int(rows.copies @ (rows.ends >= time)),
            "observed": share @ observed,
            "expected": share @ expected,
            "se": np.sqrt(share**2 / rows.copies @ gaps**2),
        }
    )


def _chances(process: Process, thetas: Array, rows: Rows, time: float) -> Array:
    """(rows, states): by how much one more visit, in each state, would lower the likelihood."""
    found = np.zeros((len(rows), len(process.states.names)))
    for has_ended in (False, True):
        index, own = rows.where((rows.ends < time) == has_ended)
        if not len(index):
            continue
        if isinstance(process.outcome, MarkovOutcome):
            process = replace(process, outcome=replace(process.outcome, forecasts=has_ended))
        plain = Likelihood(process, own).pointwise(thetas)
        for state in range(found.shape[1] - 1):
            able, longer = _with_visit(process, own, time, state)
            if len(able):
                ratios = np.exp(Likelihood(process, longer).pointwise(thetas) - plain[:, able])
                found[index[able], state] = ratios.mean(axis=0)
    found[:, -1] = (1 - found.sum(axis=1)).clip(0)
    return found


def _with_visit(process: Process, rows: Rows, time: float, state: int) -> tuple[Array, Rows]:
    """Those who can have been in this state then, with a visit that says so."""
    visits = np.column_stack([cast(Array, rows.visits), np.full(len(rows), time)])
    seen = np.column_stack([cast(Array, rows.seen), np.full(len(rows), WAYS * state + CERTAIN)])
    order = np.argsort(visits, axis=1, kind="stable")
    visits, seen = (np.take_along_axis(own, order, axis=1) for own in (visits, seen))
    states = process.states
    if getattr(process.outcome, "forecasts", True):
        states = replace(states, exact=())
    able = (possible_states(states, seen).any(axis=2) | np.isinf(visits)).all(axis=1)
    return replace(rows, visits=visits, seen=seen).where(able)
