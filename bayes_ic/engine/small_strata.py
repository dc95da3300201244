"""Many small strata, whose baselines are so many parameters that they bias the coefficients."""

from dataclasses import replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.step_estimate import InformationErrors, step_estimate
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.survey import effective_count
from bayes_ic.npmle.pairs import PairedOrders
from bayes_ic.npmle.problem import StepModel, StepProblem, on_steps
from bayes_ic.terms.linear import leading_coefficients

#: In simulations, coefficients are too large by about this share over the events in a stratum.
_INFLATION = 1.7
#: The bias matters from this many strata, and from this share of the error of a coefficient of 1.
_FEWEST, _NOTICEABLE = 5, 0.25
_UNCORRECTED = "These coefficients are the NPMLE's, which small strata bias. Use fewer strata."
_IN_A_SURVEY = "Use fewer strata. Those of the design belong in sampling_strata=."


def likely_bias(data: Observations, spared: Array | None = None) -> float:
    """The share by which coefficients are too large, or 0 where that does not matter.

    ``spared`` are the rows whose events bring no bias, as in Cox's partial likelihood.
    """
    rows = data.rows
    if data.strata < _FEWEST or not rows.x.shape[1]:  # most fits, spared a pass over the rows
        return 0.0
    events = rows.weight * np.isfinite(rows.right)
    strata = np.count_nonzero(np.bincount(rows.stratum, events))
    if strata < _FEWEST:
        return 0.0
    share = 1.0 if spared is None else 1 - events @ spared / events.sum()
    count = effective_count(rows, np.isfinite(rows.right))
    bias = _INFLATION * share * strata / count
    return float(bias) if bias > _NOTICEABLE * 2 / np.sqrt(count) else 0.0


def bias_warning(data: Observations, bias: float) -> str:
    remedy = (
        "Give the strata as frailty= to SplinePH. With fixed covariates, CoxPH.fit() corrects it."
    )
    return (
        f"With a baseline for each of {data.strata:,} small strata, the coefficients are likely "
        f"too large by roughly {min(bias, 1):.0%}, and their limits and p-values are wrong. "
        + (remedy if data.rows.survey is None else _IN_A_SURVEY)
    )


def crowded_warning(data: Observations) -> str:
    """For a model whose baselines have a shape, so that its bias depends on that."""
    remedy = "Give the strata as frailty= instead, or use CoxPH.fit(), which corrects for it."
    return (
        f"Each of {data.strata:,} small strata has a baseline of its own, which can bias the "
        f"coefficients. {remedy if data.rows.survey is None else _IN_A_SURVEY}"
    )


def stratified_estimate(model: StepModel, data: Observations, correct: bool | None) -> Estimate:
    """The NPMLE, or in its place the estimate from the orders within strata."""
    rows, problem = data.rows, model.problem(data.rows)
    if correct not in (None, True, False):
        raise ValueError(f"correct must be True, False or None, not {correct!r}.")
    if correct:
        data.refuse_survey("correct=True", _IN_A_SURVEY)
    able = rows.paths is None and (model.link == "ph" or not rows.entry.any())
    able = able and rows.survey is None
    if correct and not (able and rows.x.shape[1] and data.strata > 1):
        raise ValueError(
            "correct=True needs strata and fixed covariates, and under proportional odds no entry."
        )
    plain = step_estimate(problem, problem.maximum(), leading_coefficients(data))
    bias = likely_bias(data, rows.exact if model.breslow else None)
    if correct or (bias and able and correct is None):
        try:
            return _by_orders(problem, data, plain)
        except FitFailure as failure:
            return replace(plain, problems=[*plain.problems, f"{failure} {_UNCORRECTED}"])
    if bias:
        (plain.remarks if correct is False else plain.problems).append(bias_warning(data, bias))
    return plain


def _by_orders(problem: StepProblem, data: Observations, plain: Estimate) -> Estimate:
    model, rows, terms = problem.model, problem.rows, plain.interpretation.coefficients
    orders, beta = PairedOrders.of(model, rows).solved()
    found, covariance = problem.holding(beta), orders.covariance(beta)
    estimate = step_estimate(problem, found, terms)
    curves, theta = problem.curves(found.at)
    errors = InformationErrors(theta, curves, covariance, found.at.system(found.active))

    def refit(drawn: Rows) -> Array:
        again = model.problem(drawn)
        own = again.curves(again.holding(PairedOrders.of(model, drawn).solved()[1]).at)
        return on_steps(curves, *own, len(beta))

    estimate.interpretation.notes.append(
        "The coefficients come from the order of events within strata, as small strata bias the "
        "NPMLE's. Those are in details['uncorrected'], and the log-likelihood is theirs."
    )
    uncorrected = dict(zip(terms.names, terms(plain.theta).tolist(), strict=True))
    return replace(
        estimate,
        errors=dict.fromkeys(("sandwich", "robust", "profile"), lambda rng: errors),
        refit=refit,
        resampled=replace(rows, cluster=rows.stratum) if rows.cluster is None else None,
        log_likelihood=plain.log_likelihood,
        details=estimate.details | {"uncorrected": uncorrected},
    )
