"""A nonparametric survival curve, as a textbook would write it in PyMC.

Time is cut into cells. Each has a hazard with its own gamma prior, and nothing ties one cell to
the next; the cells' masses follow from the hazards. This is the Cox page without covariates.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from models import cox_ph


def build(left, right, edges, rate):
    """``edges`` bound the cells, and ``rate`` is a rough guess at the hazard."""
    with cox_ph.build(left, right, None, edges, rate) as model:
        survival = pt.exp(-pt.cumsum(model["hazard"] * np.diff(edges)))
        pm.Deterministic("mass", -pt.diff(pt.concatenate([[1], survival, [0]])))
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    with build(data["left"], data["right"], np.arange(0, 61, 6), rate=0.025):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names="mass"))
