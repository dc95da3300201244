"""A Weibull law in a population with cured and prevalent members, in textbook PyMC.

    S(t | x) = (1 - q) {c + (1 - c) exp(-(t / scale)^shape exp(x'beta))}

The log odds of the cured share c are linear in x, and q is the share with the event by time 0.
Copy this page to build a variant. Centre and scale x first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def logp(value, eta, shape, scale, cured, prevalent):
    low, high = value[..., 0], value[..., 1]

    def survival(t):
        inside = (t > 0) & (t < np.inf)
        own = pt.exp(-((pt.where(inside, t, 1.0) / scale) ** shape) * pt.exp(eta))
        free = (1 - prevalent) * pt.where(inside, cured + (1 - cured) * own, pt.le(t, 0))
        return pt.where(t < 0, 1.0, free)

    return pt.log(survival(low) - survival(high))


def build(left, right, x):
    """The event lies in (left, right]. A left end of -1 means that it may have come by time 0."""
    with pm.Model() as model:
        odds = pm.Normal("cure_intercept", 0, 2.5) + x @ pm.Normal("cure", 0, 2.5, shape=x.shape[1])
        pm.CustomDist(
            "interval",
            x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1]),
            pm.LogNormal("shape", 0, 1),
            pm.LogNormal("scale", np.log(np.median(right[(right > 0) & (right < np.inf)])), 2.5),
            pm.math.invlogit(odds),
            pm.Beta("prevalence", 1, 1),
            logp=logp,
            signature="(),(),(),(),()->(2)",
            observed=np.column_stack([left, right]),
        )
    return model


if __name__ == "__main__":
    import arviz as az
    from scipy import stats

    import bayes_ic as bi

    law = {"baseline": stats.weibull_min(1.5, scale=2), "visits": np.arange(1, 11)}
    data = bi.simulate({"x": [-0.5, 0.5] * 200}, {"x": 0.5}, **law, cure=0.3, prevalent=0.1)
    left = np.where(data["right"] == 0, -1, data["left"])
    with build(left, data["right"].to_numpy(), data[["x"]].to_numpy()):
        print(az.summary(pm.sample(random_seed=1)))
