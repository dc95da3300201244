"""A log-normal delay from an uncertain origin, under right truncation, in textbook PyMC.

    likelihood = E{F(right - o) - F(left - o)} / E{F(cutoff - o)}

The means are over the origin o, whose density within its window grows as exp(growth o). Here they
are taken by the midpoint rule, which is plain and slow. Copy this page to build a variant.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def build(left, right, first, last, cutoff, growth=0.0, points=50):
    """All the times are on one clock, and finite. The event lies in (left, right]."""
    origins = first[:, None] + (last - first)[:, None] * (np.arange(points) + 0.5) / points
    weights = np.exp(growth * (origins - first[:, None]))

    def logp(value, mu, sigma):
        def failed(time):
            delay = time[..., None] - origins
            z = (pt.log(pt.where(delay > 0, delay, 1.0)) - mu[..., None]) / sigma[..., None]
            return (pt.where(delay > 0, pt.erfc(-z / np.sqrt(2)) / 2, 0.0) * weights).sum(axis=-1)

        return pt.log(failed(value[..., 1]) - failed(value[..., 0])) - pt.log(failed(cutoff))

    with pm.Model() as model:
        pm.CustomDist(
            "interval",
            pm.Normal("mu", np.log(np.median(right - first)), 2.5),
            pm.LogNormal("sigma", -0.5, 1),
            logp=logp,
            signature="(),()->(2)",
            observed=np.column_stack([left, right]),
        )
    return model


if __name__ == "__main__":
    import arviz as az
    from scipy import stats

    import bayes_ic as bi

    study = {"origin": 3, "growth": 0.2, "right_truncation": stats.uniform(3, 20)}
    data = bi.simulate(300, baseline=stats.lognorm(0.5, scale=5), visits=range(1, 24), **study)
    columns = data[["left", "right", "origin_first", "origin_last", "cutoff"]].to_numpy().T
    with build(*columns, growth=0.2):
        print(az.summary(pm.sample(random_seed=1)))
