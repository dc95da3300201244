"""Illness and death with Weibull hazards, in textbook PyMC.

    H_k(t | x) = (t / scale_k)^shape_k exp(x'beta_k),  for k = well->ill, well->dead, ill->dead

Either the subject fell ill at some u after its last visit as well, or it was never seen ill and
stayed well. The integral over u is by Gauss's rule. For competing risks, drop what follows u.
Copy this page to build a variant. Centre and scale x first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

NODES, WEIGHTS = np.polynomial.legendre.leggauss(30)
# In the cube root of time, since a hazard may be infinite at 0.
SHARE = (NODES[:, None] + 1) / 2


def logp(value, eta, shape, scale):
    left, right, end, died = (value[..., at] for at in range(4))

    def total(k, t):
        return (t / scale[k]) ** shape[k] * pt.exp(eta[..., k])

    def rate(k, t):
        return shape[k] * total(k, t) / t

    def well(t):
        return pt.exp(-total(0, t) - total(1, t))

    low, high = left ** (1 / 3), pt.minimum(right, end) ** (1 / 3)
    root = low + (high - low) * SHARE
    onset, weights = root**3, 1.5 * root**2 * (high - low) * WEIGHTS[:, None]
    ill = well(onset) * rate(0, onset) * pt.exp(total(2, onset) - total(2, end))
    through_illness = (weights * ill).sum(axis=0) * rate(2, end) ** died
    return pt.log(through_illness + pt.isinf(right) * well(end) * rate(1, end) ** died)


def build(left, right, end, died, x):
    """The illness began in (left, right]. At ``end`` the subject died, or was last known alive."""
    with pm.Model() as model:
        pm.CustomDist(
            "interval",
            x @ pm.Normal("beta", 0, 2.5, shape=(x.shape[1], 3)),
            pm.LogNormal("shape", 0, 1, shape=3),
            pm.LogNormal("scale", np.log(np.median(end)), 2.5, shape=3),
            logp=lambda value, eta, *law: logp(value, eta, *(own.ravel() for own in law)),
            signature="(k),(k),(k)->(4)",
            observed=np.column_stack([left, right, end, died]),
        )
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cav_illness_death")
    columns = data[["left", "right", "exit", "died"]].to_numpy().T
    with build(*columns, (data[["donor_age"]].to_numpy() - 30) / 10):
        print(az.summary(pm.sample(random_seed=1)))
