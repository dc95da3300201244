"""Weibull proportional hazards seen through repeated tests that can err, in textbook PyMC.

    likelihood = sum over j of P(event between tests j - 1 and j) P(results | event then)

The tests before the event are right with the chance specificity, and those after it with the chance
sensitivity. Copy this page to build a variant. Centre and scale x first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def build(times, results, x):
    """Every subject is tested at the ``times``, and has a row of ``results`` and one of ``x``."""
    after = np.arange(len(times)) >= np.arange(len(times) + 1)[:, None]  # (cells, tests)

    def logp(value, eta, shape, scale, sensitivity, specificity):
        total = (times / scale[..., None]) ** shape[..., None] * pt.exp(eta)[..., None]
        edge = pt.ones_like(total[..., :1])
        survival = pt.concatenate([edge, pt.exp(-total), 0 * edge], axis=-1)
        positive = pt.where(after, sensitivity.squeeze(), 1 - specificity.squeeze())
        seen = pt.exp(value @ pt.log(positive).T + (1 - value) @ pt.log1p(-positive).T)
        return pt.log((seen * (survival[..., :-1] - survival[..., 1:])).sum(axis=-1))

    with pm.Model() as model:
        pm.CustomDist(
            "interval",
            x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1]),
            pm.LogNormal("shape", 0, 1),
            pm.LogNormal("scale", np.log(np.median(times)), 2.5),
            pm.Beta("sensitivity", 8, 2),
            pm.Beta("specificity", 8, 2),
            logp=logp,
            signature=f"(),(),(),(),()->({len(times)})",
            observed=results,
        )
    return model


if __name__ == "__main__":
    import arviz as az
    from scipy import stats

    import bayes_ic as bi

    times = np.arange(1.0, 7)
    study = {"baseline": stats.weibull_min(1.5, scale=5), "sensitivity": 0.8, "specificity": 0.95}
    data, tests = bi.simulate(
        {"x": [-0.5, 0.5] * 200}, {"x": 0.5}, visits=times, records=True, **study
    )
    with build(times, tests["result"].to_numpy(float).reshape(400, -1), data[["x"]].to_numpy()):
        print(az.summary(pm.sample(random_seed=1)))
