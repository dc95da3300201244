"""The piecewise exponential model, as a textbook would write it in PyMC.

    log h(t | x) = log_hazard_k + x'beta  in piece k,    log_hazard a Gaussian random walk

The failure times are integrated out, with the likelihood of the Cox page.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from models import cox_ph


def build(left, right, x, edges):
    """``edges`` are 0, the cuts, and a time at or after the last finite end."""
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 1)
        steps = sigma * pm.Normal("z", shape=len(edges) - 2)
        walk = pm.Normal("first", 0, 10) + pt.concatenate([[0], pt.cumsum(steps)])
        log_hazard = pm.Deterministic("log_hazard", walk)
        beta = pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        cox_ph.observe(left, right, x @ beta, pt.exp(log_hazard), edges)
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    treated = (data[["treatment"]] == "RCT").to_numpy(dtype=float)
    with build(data["left"], data["right"], treated, np.array([0, *range(10, 41, 5), 60])):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names=["beta", "sigma"]))
