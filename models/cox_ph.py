"""Cox's model with independent hazard increments, as a textbook would write it in PyMC.

    h(t | x) = hazard_k exp(x'beta)  in cell k,    hazard_k ~ Gamma(1/2, 1/(2 rate))

The prior is worth half an event in each cell, and does not smooth. Centre the covariates first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def observe(left, right, eta, hazard, edges):
    """Add the likelihood of a hazard that is constant on each cell (edges[k], edges[k + 1]]."""

    def logp(value, eta, hazard):
        def cumulative_hazard(t):
            return (pt.clip(t[..., None] - edges[:-1], 0, np.diff(edges)) * hazard).sum(axis=-1)

        low, high = value[..., 0], value[..., 1]
        exact, bounded = pt.eq(low, high), (low < high) & (high < np.inf)
        inside = (low[..., None] > edges[:-1]) & (low[..., None] <= edges[1:])
        density = (inside * pt.log(hazard)).sum(axis=-1) + eta
        rise = pt.where(bounded, cumulative_hazard(high) - cumulative_hazard(low), 1.0)
        event = pt.where(exact, density, pt.where(bounded, pt.log1mexp(-rise * pt.exp(eta)), 0))
        return event - cumulative_hazard(low) * pt.exp(eta)

    pairs = np.column_stack([left, right])
    pm.CustomDist("interval", eta, hazard, logp=logp, signature="(),(k)->(2)", observed=pairs)


def build(left, right, x, edges, rate):
    """The event lies in (left, right]; right is inf if right-censored, and left if exact."""
    with pm.Model() as model:
        hazard = pm.Gamma("hazard", 0.5, 0.5 / rate, shape=len(edges) - 1)
        eta = np.zeros(len(left)) if x is None else x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        observe(left, right, eta, hazard, edges)
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    treated = (data[["treatment"]] == "RCT").to_numpy(dtype=float)
    with build(data["left"], data["right"], treated - treated.mean(), np.arange(0, 61, 6), 0.025):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names="beta"))
