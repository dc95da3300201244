"""Proportional odds with a monotone sieve, as a textbook would write it in PyMC.

    logit F(t | x) = alpha(t) + x'beta

alpha is linear in log time between knots, with slopes whose logs follow a random walk. The knots
must span every finite positive end point.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def build(left, right, x, knots):
    """The event lies in (left, right]; right is inf if right-censored, and left if exact."""
    logs = np.log(knots)

    def logp(value, start, slope):
        def failed(t):
            climbed = pt.clip(
                pt.log(pt.maximum(t, knots[0]))[..., None] - logs[:-1], 0, np.diff(logs)
            )
            inside = pt.sigmoid(start + (climbed * slope).sum(axis=-1))
            return pt.where(pt.eq(t, 0), 0, pt.where(pt.isinf(t), 1, inside))

        low, high = value[..., 0], value[..., 1]
        piece = (low[..., None] > np.append(-1, knots[1:-1])) & (low[..., None] <= knots[1:])
        density = (
            failed(low)
            * (1 - failed(low))
            * (piece * slope).sum(axis=-1)
            / pt.maximum(low, knots[0])
        )
        return pt.log(pt.where(pt.eq(low, high), density, failed(high) - failed(low)))

    with pm.Model() as model:
        steps = pm.HalfNormal("sigma", 0.5) * pm.Normal("z", shape=len(knots) - 2)
        walk = pm.Normal("log_first_slope", 0.5, 1) + pt.concatenate([[0], pt.cumsum(steps)])
        slope = pm.Deterministic("slope", pt.exp(walk))
        start = pm.Normal("first", -3, 3) + x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        pairs = np.column_stack([left, right])
        pm.CustomDist("interval", start, slope, logp=logp, signature="(),(k)->(2)", observed=pairs)
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    treated = (data[["treatment"]] == "RCT").to_numpy(dtype=float)
    with build(data["left"], data["right"], treated, np.array([4.0, 12, 20, 30, 40, 60])):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names=["beta", "sigma"]))
