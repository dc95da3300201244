"""The Bayesian counterpart of local likelihood, as a textbook would write it in PyMC.

    log h(t | x) = level + f(t) + x'beta,    f a Matern 5/2 Gaussian process

f is drawn at a grid of times by ``pm.gp.HSGP``, and is linear between them.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def build(left, right, x, nodes):
    """``nodes`` run from 0 to the last finite end. The event lies in (left, right]."""
    widths = np.diff(nodes)

    def logp(value, eta, log_hazard):
        start, slope = log_hazard[..., :-1], pt.diff(log_hazard, axis=-1) / widths

        def spent(t):
            return pt.clip(t[..., None] - nodes[:-1], 0, widths)

        def cumulative_hazard(t):
            return (pt.exp(start) * pt.expm1(slope * spent(t)) / slope).sum(axis=-1) * pt.exp(eta)

        low, high = value[..., 0], value[..., 1]
        exact, bounded = pt.eq(low, high), (low < high) & (high < np.inf)
        density = start[..., 0] + (slope * spent(low)).sum(axis=-1) + eta
        rise = pt.where(bounded, cumulative_hazard(high) - cumulative_hazard(low), 1.0)
        event = pt.where(exact, density, pt.where(bounded, pt.log1mexp(-rise), 0))
        return event - cumulative_hazard(low)

    with pm.Model() as model:
        length = pm.LogNormal("length_scale", np.log(0.35), 0.5)
        covariance = pm.HalfNormal("smoothing_sd", 1.5) ** 2 * pm.gp.cov.Matern52(1, ls=length)
        process = pm.gp.HSGP(m=[30], c=2.5, cov_func=covariance)
        log_hazard = pm.Normal("level", 0, 10) + process.prior("f", nodes[:, None] / nodes[-1])
        eta = x @ pm.Normal("beta", 0, 2.5, shape=x.shape[1])
        pairs = np.column_stack([left, right])
        pm.CustomDist(
            "interval", eta, log_hazard, logp=logp, signature="(),(k)->(2)", observed=pairs
        )
    return model


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = bi.datasets.load("cosmesis")
    treated = (data[["treatment"]] == "RCT").to_numpy(dtype=float)
    with build(data["left"], data["right"], treated, np.linspace(0, 60, 31)):
        draws = pm.sample(random_seed=1, target_accept=0.95)
    print(az.summary(draws, var_names=["beta", "length_scale"]))
