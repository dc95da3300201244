"""A survey at its effective size, for whatever sets the likelihood against a penalty or a prior.

Unequal weights and clustered units make a weighted likelihood noisier than its curvature admits.
REML or a search for knots would take that noise for wiggles, and a prior would count for too
little. Dividing the log-likelihood by the design effect mends both, on average over the parameters.
"""

from dataclasses import replace

import numpy as np

from bayes_ic.data.observations import Observations
from bayes_ic.engine.estimates import Estimate
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.survey import design_effect
from bayes_ic.likelihood.likelihood import scores


def discount_of(pilot: LogPosterior) -> float:
    """The design effect at a posterior's mode, which is finite even where a maximum is not.

    It is at least 1: a few units can give a small one by chance, which would let in every wiggle.
    """
    found, rows = pilot.mode.maximum, pilot.rows
    effect = design_effect(found.covariance, scores(pilot.regression, rows, found.theta), rows)
    return max(1.0, effect) if np.isfinite(effect) else 1.0


def scaling(discount: float) -> str:
    """What the weights add up to, in words."""
    if discount == 1:
        return "scaled to the number of subjects"
    return f"scaled to the number of subjects over the design effect, {discount:.2f}"


def discounted(data: Observations, discount: float) -> Observations:
    table = data.table.discounted(discount)
    return replace(data, table=table, stored_standardisation=data.standardisation)


def restored(estimate: Estimate, discount: float) -> Estimate:
    """An estimate from discounted data, in the terms of the data themselves."""
    meaning = estimate.interpretation
    note = f"For the choice of smoothing or knots, the weights were {scaling(discount)}."
    penalty = None if meaning.penalty is None else discount * meaning.penalty
    return replace(
        estimate,
        interpretation=replace(meaning, notes=[*meaning.notes, note], penalty=penalty),
        refit=lambda rows: estimate.refit(rows.discounted(discount)),
        log_likelihood=discount * estimate.log_likelihood,
    )
