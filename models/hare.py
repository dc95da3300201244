"""Hazard regression with shrinkage over a basis, as a textbook would write it in PyMC.

    log h(t | x) = level + sum_j effect_j B_j(t, x),    effect_j ~ N(0, (shrinkage relevance_j)^2)

Each B_j is a column of ``x``, times (knot_j - t)+ if it has a knot. The log hazard is then linear
between the knots, and its integral exact. Scale the columns and time to about 1 first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def build(left, right, x, knots):
    """``knots`` has a time or NaN for each column. The event lies in (left, right]."""
    nodes = np.unique([0, *knots[np.isfinite(knots)]])
    in_time = np.where(np.isnan(knots), 1, np.maximum(knots - nodes[:, None], 0))

    def logp(value, logs):
        slope = pt.diff(logs, axis=-1) / np.diff(nodes)

        def spent(t):
            return pt.clip(t[..., None] - nodes[:-1], 0, np.diff(nodes))

        def cumulative_hazard(t):
            pieces = pt.exp(logs[..., :-1]) * pt.expm1(slope * spent(t)) / slope
            return pieces.sum(axis=-1) + pt.exp(logs[..., -1]) * pt.maximum(t - nodes[-1], 0)

        low, high = value[..., 0], value[..., 1]
        exact, bounded = pt.eq(low, high), (low < high) & (high < np.inf)
        rise = cumulative_hazard(pt.where(bounded, high, low + 0.01)) - cumulative_hazard(low)
        density = logs[..., 0] + (slope * spent(low)).sum(axis=-1)
        event = pt.where(exact, density, pt.where(bounded, pt.log1mexp(-rise), 0))
        return event - cumulative_hazard(low)

    with pm.Model() as model:
        sd = pm.LogNormal("shrinkage", 0, 0.7) * pm.Exponential("relevance", 1, shape=len(knots))
        effect = pm.Deterministic("effect", sd * pm.Normal("z", shape=len(knots)))
        logs = pm.Normal("level", 0, 5) + (x * effect) @ in_time.T
        pairs = np.column_stack([left, right])
        pm.CustomDist("interval", logs, logp=logp, signature="(k)->(2)", observed=pairs)
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    treated = (data["treatment"] == "RCT").to_numpy(dtype=float)
    columns = np.column_stack([treated, np.ones(len(data)), treated])
    with build(data["left"] / 18, data["right"] / 18, columns, np.array([np.nan, 1, 1])):
        draws = pm.sample(random_seed=1, target_accept=0.99)
    print(az.summary(draws, var_names="effect"))
