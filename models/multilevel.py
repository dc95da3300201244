"""Weibull proportional hazards with a smooth effect and random effects, in textbook PyMC.

    H(t | subject) = (t / scale)^shape exp(x'beta + f(age) + u[centre])

The smooth f is a line plus truncated lines with coefficients N(0, sd_wiggle^2), and the centres' u
are N(0, sd_centre^2). So both are random effects, and differ only in their columns. Copy this page
to build a variant. The library's ``s(age)`` is the same device with a cubic spline. Centre and
scale x and age first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def logp(value, eta, shape, scale):
    low, high = value[..., 0], value[..., 1]

    def survival(t):
        inside = (t > 0) & (t < np.inf)
        total = (pt.where(inside, t, 1.0) / scale) ** shape * pt.exp(eta)
        return pt.where(inside, pt.exp(-total), pt.eq(t, 0))

    exact = pt.eq(low, high)
    hazard = shape / scale * (pt.where(exact, low, 1.0) / scale) ** (shape - 1) * pt.exp(eta)
    return pt.log(pt.where(exact, hazard * survival(low), survival(low) - survival(high)))


def random_effects(name, count, largest):
    """Drawn as standard normals and then scaled, which samples better where data are few."""
    sd = pm.HalfNormal(f"sd_{name}", largest)
    return pm.Deterministic(name, sd * pm.Normal(f"z_{name}", shape=count))


def build(left, right, x, age, centre, knots=8):
    """The event lies in (left, right]; ``centre`` holds the codes 0, 1, 2 and so on."""
    bends = np.maximum(age[:, None] - np.quantile(age, np.linspace(0, 1, knots + 2)[1:-1]), 0)
    line = np.column_stack([np.ones(len(age)), age])
    bends -= line @ np.linalg.lstsq(line, bends)[0]  # so that they do not compete with the line
    with pm.Model() as model:
        smooth = pm.Normal("line", 0, 2.5) * age + bends @ random_effects("wiggle", knots, 1)
        eta = x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1]) + smooth
        pm.CustomDist(
            "interval",
            eta + random_effects("centre", int(centre.max()) + 1, 1)[centre],
            pm.LogNormal("shape", 0, 1),
            pm.LogNormal("scale", np.log(np.median(right[right < np.inf])), 2.5),
            logp=logp,
            signature="(),(),()->(2)",
            observed=np.column_stack([left, right]),
        )
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("veteran")
    ends, values = data[["left", "right"]].to_numpy(), data[["karno", "age"]].to_numpy()
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    with build(*ends.T, values[:, :1], values[:, 1], data["celltype"].factorize()[0]):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names=["beta", "line", "sd_wiggle", "sd_centre"]))
