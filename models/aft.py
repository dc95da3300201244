"""Accelerated failure time with a flexible error law, as a textbook would write it in PyMC.

    log T = location + x'beta + scale * error

The error is a mixture of narrow logistic laws on a grid. Its log weights are a normal law's, plus
a second-order random walk. A rough mean and SD of log time, ``location`` and ``scale``, place
the grid.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

CENTRES = np.linspace(-4.8, 4.8, 33)
WIDTH = 0.3 * np.sqrt(3) / np.pi


def build(left, right, x, location, scale):
    """The event lies in (left, right]; right is inf if right-censored, and left if exact."""

    def logp(value, mean, weights):
        def curves(t):
            inside = (t > 0) & (t < np.inf)
            t = pt.where(inside, t, 1.0)
            parts = pt.sigmoid((CENTRES - ((pt.log(t) - mean) / scale)[..., None]) / WIDTH)
            density = (weights * parts * (1 - parts)).sum(axis=-1) / (WIDTH * scale * t)
            return inside, (weights * parts).sum(axis=-1), density

        low, high = value[..., 0], value[..., 1]
        (started, before, density), (ended, after, _) = curves(low), curves(high)
        chance = pt.where(started, before, 1) - pt.where(ended, after, 0)
        return pt.log(pt.where(pt.eq(low, high), density, chance))

    with pm.Model() as model:
        bends = pm.HalfNormal("sigma", 0.1) * pm.Normal("z", shape=len(CENTRES))
        parabola = (
            pm.Normal("tilt", 0, 1) * CENTRES - pm.Normal("precision", 1, 0.5) * CENTRES**2 / 2
        )
        logs = parabola + pt.cumsum(pt.cumsum(bends))
        weights = pm.Deterministic("weights", pt.special.softmax(logs, axis=-1))
        mean = location + x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        pairs = np.column_stack([left, right])
        pm.CustomDist("interval", mean, weights, logp=logp, signature="(),(k)->(2)", observed=pairs)
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    treated = (data[["treatment"]] == "RCT").to_numpy(dtype=float)
    with build(data["left"], data["right"], treated - treated.mean(), 3.4, 0.9):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names=["beta", "sigma"]))
