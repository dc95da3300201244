"""Studies with any mix of outcomes, and each row's likelihood from the definitions."""

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

import bayes_ic as bi

SHAPE, SCALE = 1.5, 2.0
CURE = {"intercept": -0.8, "x": 0.6}
PREVALENT = {"intercept": -2.0, "g[T.b]": 0.7}
#: For each feature, what it adds to ``simulate`` and to the model.
FEATURES = {
    "cure": ({"cure": CURE}, {"cure": "~ x"}),
    "non-mixture": (
        {"cure": CURE, "cure_type": "non-mixture"},
        {"cure": "~ x", "cure_type": "non-mixture"},
    ),
    "prevalent": ({"prevalent": PREVALENT}, {"prevalent": "~ g"}),
    "truncated": ({"right_truncation": stats.uniform(1, 9)}, {"right_truncation": "cutoff"}),
    "origin": ({"origin": 1.5, "growth": 0.4}, {"growth": 0.4}),
    "tests": (
        {"sensitivity": 0.85, "specificity": 0.95},
        {"sensitivity": 0.85, "specificity": bi.Prior("Beta", alpha=19, beta=1), "id": "id"},
    ),
    "entry": ({}, {"entry": "entry"}),
    "weights": ({}, {"weights": "count"}),
    "strata": ({}, {"strata": "site"}),
    "survey": ({}, {"sampling_weights": "count", "cluster": "centre"}),
    "smooth": ({}, {}),
    "groups": ({}, {}),
    "paths": ({}, {"id": "id"}),
}
OUTCOMES = list(FEATURES)[:6]
_TERMS = {
    "smooth": " + s(age, k=5) + offset(age / 100)",
    "groups": " + (1 | centre)",
    "paths": " + z",
}


def study(*features, n=300, seed=0):
    """The formula, the data and the arguments. Times are Weibull, with effects 0.5, -0.6."""
    rng, truth, arguments = np.random.default_rng(seed), {}, {}
    for name in features:
        truth, arguments = truth | FEATURES[name][0], arguments | FEATURES[name][1]
    if "origin" in truth:
        truth.pop("prevalent", None)
    centre = np.arange(n) // 6
    covariates = {"x": rng.normal(size=n), "g": rng.choice(["a", "b"], n), "centre": centre}
    covariates |= {"age": rng.uniform(20, 80, n), "u": rng.normal(0, 0.6, n)[centre]}
    covariates |= {"site": np.arange(n) % 2, "count": rng.integers(1, 3, n)}
    data, tests = bi.simulate(
        covariates,
        {"x": 0.5, "g[T.b]": -0.6, "u": float("groups" in features)},
        baseline=stats.weibull_min(SHAPE, scale=SCALE),
        visits=[0.7, 1.4, 2.1, 3, 4.5, 7, 10, 14],
        jitter=0.3,
        records=True,
        random_seed=seed,
        **truth,
    )
    data["entry"] = np.where((data["id"] % 3 == 0) & (data["left"] > 0.3), 0.3, 0.0)
    if "prevalent" in features:  # some were not examined at time 0
        unseen = (data["id"] % 4 == 1) & (data["left"] == 0)
        later = data["id"].map(tests[tests["time"] > 0].groupby("id")["time"].min())
        data.loc[unseen, ["left", "right"]] = np.column_stack([np.nan * later, later])[unseen]
    response = "Interval(left, right, origin=(origin_first, origin_last))"
    response = response if "origin" in features else "Interval(left, right)"
    if "paths" in features:
        moves = {"id": np.repeat(data["id"], 2), "time": [0, 1.2] * len(data)}
        arguments["paths"] = bi.Paths(pd.DataFrame(moves).assign(z=rng.normal(size=2 * len(data))))
    if "tests" in features:
        response, data = "Tests(time, result)", tests.merge(data, on="id")
        data = data[data["time"] >= data["entry"] * ("entry" in features)]
    terms = "x + g" + "".join(_TERMS.get(name, "") for name in features)
    return f"{response} ~ {terms}", data, arguments


def model_of(*features, family=bi.Parametric, n=300, **more):
    formula, data, arguments = study(*features, n=n)
    own = {"effect": "ph"} if family is bi.Parametric else {}
    return family(formula, data, **own | arguments | more)


def by_definition(fit, data, arguments):
    """The log-likelihood of a Weibull PH fit of ``x + g``, from its printed estimates."""
    p = pd.concat([fit.coef, fit.parameters()["estimate"]])
    each = data.drop_duplicates("id")
    x, b = each["x"].to_numpy(), (each["g"] == "b").to_numpy()
    eta = p["x"] * (x - x.mean()) + p["g[T.b]"] * (b - b.mean())
    cured = special.expit(p.get("cure: intercept", -np.inf) + p.get("cure: x", 0) * x)
    sick = special.expit(p.get("prevalent: intercept", -np.inf) + p.get("prevalent: g[T.b]", 0) * b)
    total = 0.0
    for at, row in enumerate(each.itertuples()):

        def survival(t, at=at):
            if t == np.inf or (t < 0 and "prevalent" in arguments):
                return float(t < 0)
            own = np.exp(
                -((max(t, 0) / np.exp(p["intercept"])) ** (1 / p["scale"])) * np.exp(eta[at])
            )
            if "cure_type" in arguments:
                return (1 - sick[at]) * cured[at] ** (1 - own)
            return (1 - sick[at]) * (cured[at] + (1 - cured[at]) * own)

        total += np.log(_row(row, data, arguments, survival, p.get("specificity")))
    return total


def _row(row, data, arguments, survival, specificity):
    entry = row.entry if "entry" in arguments and row.entry else -1.0

    def chance(low, high):
        if "growth" not in arguments:
            return survival(low) - survival(high)

        def given(o):
            return np.exp(arguments["growth"] * o) * (survival(low - o) - survival(high - o))

        kinks = [own for own in (low, high) if 0 < own < row.origin_last]
        return integrate.quad(given, 0, row.origin_last, points=kinks or None)[0]

    if specificity is None:
        seen = chance(
            -1.0 if np.isnan(row.left) or not row.right else max(row.left, entry), row.right
        )
    else:
        times, results = data.loc[data["id"] == row.id, ["time", "result"]].to_numpy().T
        seen = 0.0
        for low, high in zip([entry, *times], [*times, np.inf], strict=True):
            positive = np.where(times >= high, arguments["sensitivity"], 1 - specificity)
            seen += chance(low, high) * np.prod(np.where(results, positive, 1 - positive))
    return seen / chance(entry, getattr(row, "cutoff", np.inf))
