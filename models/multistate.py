"""A Markov process with constant rates, seen at visits, in textbook PyMC.

    P(s, t) = exp{(t - s) Q},  Q[j, k] = rate_jk exp(x'beta_jk)

Each pair of successive visits contributes the entry of P for its two states. A death is seen when
it happens, so it contributes the sum over k of P[j, k] Q[k, dead].
Copy this page to build a variant. Centre and scale x first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def exponential(matrices, halvings=12):
    """By Taylor's series for a small share of each matrix, which is then squared repeatedly."""
    small, one = matrices / 2**halvings, pt.eye(matrices.shape[-1])
    found = one + small @ (one + small @ (one + small / 3) / 2)
    for _ in range(halvings):
        found = found @ found
    return found


def build(gap, before, after, x, moves, dead=None):
    """One row for each pair of visits. States count from 0, and ``moves`` lists pairs of them."""
    states, rows = np.max(moves) + 1, np.arange(len(gap))
    one = np.eye(states)
    generators = np.array([np.outer(one[j], one[k] - one[j]) for j, k in moves])

    def logp(value, rates):
        q = pt.tensordot(rates, generators, 1)
        chances = exponential(q * gap[:, None, None])[rows, before]
        entering = (chances[:, :, None] * q).sum(axis=1)
        return pt.log(pt.where((after == dead)[:, None], entering, chances)[rows, value])

    with pm.Model() as model:
        rate = pm.LogNormal("rate", -np.log(gap.mean()) - 1, 2.5, shape=len(moves))
        beta = pm.Normal("beta", 0, 2.5, shape=(x.shape[1], len(moves)))
        rates = rate * pt.exp(x @ beta)
        pm.CustomDist(
            "interval", rates, logp=logp, signature="(k)->()", observed=after, dtype="int64"
        )
    return model


def pairs(visits, time):
    """Each visit but a subject's last, with the ``gap`` to the next and the state ``after`` it."""
    following = visits.groupby("id")[[time, "state"]].shift(-1)
    found = visits.assign(gap=following[time] - visits[time], after=following["state"])
    return found.dropna(subset="gap").astype({"after": int})


if __name__ == "__main__":
    import arviz as az

    import bayes_ic as bi

    data = pairs(bi.datasets.load("psor"), "time")
    gap, before, after = data["gap"].to_numpy(), *(data[["state", "after"]].to_numpy().T - 1)
    with build(gap, before, after, data[["many_effusions"]].to_numpy(), [(0, 1), (1, 2), (2, 3)]):
        print(az.summary(pm.sample(random_seed=1)))
