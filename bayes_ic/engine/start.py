"""How a spline in log time starts: from a quick Weibull fit, with a prior for what none can see."""

from dataclasses import replace

import numpy as np

from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import by_stratum
from bayes_ic.hazards.parametric import ParametricHazard
from bayes_ic.hazards.power_start import EARLY_SHAPE
from bayes_ic.inference.newton import FitFailure, maximise
from bayes_ic.likelihood.likelihood import objective
from bayes_ic.likelihood.regression import Regression
from bayes_ic.parameters.declarations import Fixed
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.terms.linear import LinearTerm

_MOST_ROWS = 5000


def weibull_shape(rows: Rows) -> float:
    """The shape for all strata together. A faint penalty keeps it finite."""
    rows = rows.take(slice(None, None, 1 + len(rows) // _MOST_ROWS)).rough()
    rows = replace(rows.at(rows.midpoints), stratum=np.zeros_like(rows.stratum))
    variance = rows.weight @ (np.log(rows.midpoints) - rows.log_centre) ** 2 / rows.count
    hazard = ParametricHazard("weibull", "ph", rows.log_centre, 1)
    model = Regression.of(hazard, LinearTerm(rows.x.shape[1]))
    start = np.append(np.zeros(model.size - 1), np.log(np.maximum(1.0, variance)) / 2)
    try:
        found = maximise(objective(model, rows), start, 1e-4, tolerance=1e-9, max_iter=50)
    except FitFailure:
        return 1.0
    return float(np.clip(np.exp(-found.theta[-1]), 0.1, 30.0))


def first_time(rows: Rows) -> float:
    """The least positive time that the likelihood reads."""
    return float(min(rows.first_end, rows.entry[rows.entry > 0].min(initial=np.inf)))


def early_shape(data: Observations, priors: PriorChoices) -> Fixed:
    """Before the first visit, the Weibull shape may be half or twice what the rest implies."""
    prior = priors.get(EARLY_SHAPE, Prior("Normal", sigma=0.4))
    return replace(by_stratum(data, EARLY_SHAPE, prior), assumed=True)
