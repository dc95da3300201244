"""Studies with several events, and their likelihoods from the definitions."""

from functools import cache

import numpy as np
from scipy import integrate, stats

import bayes_ic as bi

INTERVAL, VISITS, DEATH = "Interval(left, right) ~ ", "State(time, state) ~ ", "Surv(exit, died)"
LAWS = {
    "well->ill": stats.weibull_min(1.6, scale=4),
    "well->dead": stats.weibull_min(0.8, scale=14),
    "ill->dead": stats.weibull_min(1.3, scale=3),
}
RECOVERY = LAWS | {"ill->well": stats.expon(scale=3)}
CAUSES = {"relapse": LAWS["well->ill"], "death": LAWS["well->dead"]}
EFFECTS = {"well->ill: x": 0.5, "ill->dead: x": -0.4}
NEW = {"x": [0.0, 1.0], "g": ["a", "b"]}


@cache
def _study(kind, n, seed):
    rng = np.random.default_rng(seed)
    who = {"x": rng.normal(size=n), "g": rng.choice(["a", "b"], n), "site": np.arange(n) % 8}
    design = {"visits": rng.uniform(0.5, 1.5, (n, 6)).cumsum(axis=1), "random_seed": seed}
    if kind == "causes":
        return bi.simulate(who, {"relapse: x": 0.5}, baseline=CAUSES, exact="death", **design)
    laws = RECOVERY if kind == "recovery" else LAWS
    own = {"clock": "reset"} if kind == "reset" else {}
    own |= {"misclassified": {"ill->well": 0.15, "well->ill": 0.05}} if kind == "errors" else {}
    both = bi.simulate(who, EFFECTS, baseline=laws, exact="dead", records=True, **own, **design)
    return both[kind not in ("deaths", "reset")]


def study(kind, n=200, seed=0):
    return _study(kind, n, seed).copy()


def model_of(kind, right="x", data=None, n=200, baseline="weibull", **arguments):
    data, arguments = study(kind, n) if data is None else data, arguments | {"baseline": baseline}
    if kind == "causes":
        return bi.CompetingRisks(INTERVAL + right, data, "cause", **arguments)
    if kind in ("deaths", "reset"):
        clock = "reset" if kind == "reset" else "forward"
        return bi.IllnessDeath(INTERVAL + right, data, DEATH, clock=clock, **arguments)
    if kind == "errors":
        arguments.setdefault("misclassified", ["ill->well", "well->ill"])
    moves = list(RECOVERY if kind == "recovery" else LAWS)
    return bi.MultiState(VISITS + right, data, moves, id="id", exact="dead", **arguments)


def weibulls(fit, centre):
    """From a fit's printed figures: each transition's H and h, as functions of time and x."""
    table, found = fit.parameters()["estimate"], {}
    for name in {own.partition(": ")[0] for own in fit.coef.index}:
        scale, shape = np.exp(table[f"{name}: intercept"]), 1 / table[f"{name}: scale"]

        def total(t, x, a=scale, k=shape, beta=fit.coef[f"{name}: x"]):
            return (t / a) ** k * np.exp(beta * (x - centre))

        found[name] = total, lambda t, x, total=total, k=shape: k * total(t, x) / t
    return found


def illness_death(curves, row, reset):
    """One subject's likelihood, by adaptive quadrature over the onset."""
    (H01, h01), (H02, h02), (H12, h12) = (curves[name] for name in LAWS)
    x, end, entry = row.x, row.exit, getattr(row, "entry", 0.0)

    def well(t):
        return np.exp(H01(entry, x) + H02(entry, x) - H01(t, x) - H02(t, x))

    def through(u):
        ill = H12(end - u, x) if reset else H12(end, x) - H12(u, x)
        death = h12(end - u * reset, x) if row.died else 1.0
        return well(u) * h01(u, x) * np.exp(-ill) * death

    if row.left == row.right:
        return through(row.left)
    stop = min(row.right, end)
    found = integrate.quad(through, row.left, stop, epsabs=1e-12)[0] if stop > row.left else 0.0
    return found + (row.right == np.inf) * well(end) * (h02(end, x) if row.died else 1.0)


def generator(curves, states, time, x):
    found = np.zeros((len(states),) * 2)
    for name, (_, rate) in curves.items():
        found[*map(states.index, name.split("->"))] = rate(time, x)
    return found - np.diag(found.sum(axis=1))


def moved(curves, states, chances, start, stop, x):
    """Kolmogorov's forward equations, on the clock of the fifth root of time."""

    def slope(u, p):
        return p @ generator(curves, states, max(u, 1e-30) ** 5, x) * 5 * u**4

    span = start**0.2, stop**0.2
    return integrate.solve_ivp(slope, span, chances, "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
