"""Do limits cover under an informative sampling design, and how wrong is it to ignore the design?

The population has Weibull proportional hazards. Its units differ in risk, through a normal copula
that leaves that model true, and the sampling strata are bands of that risk, with the riskiest
sampled most. Within a unit, the exposed who have an early event are the likeliest to be taken.
"""

import argparse
from functools import partial

import joblib
import numpy as np
from scipy import special

import bayes_ic as bi
from benchmarks.study import file_for, markdown, publish, resumed

#: The sampling strata's shares of the population, from the lowest risk to the highest.
SHARES = np.array([0.4, 0.3, 0.2, 0.1])
UNITS, CANDIDATES, CORRELATION = 20, 25, 0.2
EFFECTS, SHAPE, SCALE = {"exposed": 0.5, "x": -0.3}, 1.4, 3.0
TIME = 2.0
DESIGN = {"sampling_weights": "w", "sampling_strata": "stratum", "cluster": "unit"}
SEED = 2026


def survey(rng):
    stratum = np.repeat(np.arange(len(SHARES)), UNITS)
    rank = SHARES.cumsum()[stratum] - SHARES[stratum] * rng.uniform(size=len(stratum))
    unit = np.repeat(np.arange(len(stratum)), CANDIDATES)
    size = len(unit)
    exposed = rng.integers(0, 2, size)
    x = (rng.normal(size=len(stratum))[unit] + rng.normal(size=size)) / np.sqrt(2)
    shared = np.sqrt(CORRELATION) * special.ndtri(rank)[unit]
    spent = -special.log_ndtr(shared + np.sqrt(1 - CORRELATION) * rng.normal(size=size))
    risk = np.exp(EFFECTS["exposed"] * exposed + EFFECTS["x"] * x)
    time = SCALE * (spent / risk) ** (1 / SHAPE)
    visits = rng.uniform(0.3, 1.1, (size, 6)).cumsum(axis=1)
    chance = np.where(time < TIME, np.where(exposed, 0.7, 0.35), 0.25)
    columns = {
        "left": np.where(visits < time[:, None], visits, 0).max(axis=1),
        "right": np.where(visits >= time[:, None], visits, np.inf).min(axis=1),
        "exposed": exposed,
        "x": x,
        "stratum": stratum[unit],
        "unit": unit % UNITS,
        "w": SHARES[stratum[unit]] / chance,
    }
    taken = rng.uniform(size=size) < chance
    return {name: values[taken] for name, values in columns.items()}


def truths(family):
    """The survival is that of an unexposed subject with x = 0; for Turnbull, of everybody."""
    baseline = (TIME / SCALE) ** SHAPE
    if family is not bi.Turnbull:
        return EFFECTS | {"survival": np.exp(-baseline)}
    x, weight = np.polynomial.hermite_e.hermegauss(40)
    risk = np.exp(EFFECTS["x"] * x + EFFECTS["exposed"] * np.array([[0], [1]]))
    return {"survival": np.exp(-baseline * risk).mean(axis=0) @ weight / weight.sum()}


def answers(result):
    """Each quantity's estimate and limits."""
    limits = ["estimate", "lower", "upper"]
    found = {term: row.tolist() for term, row in result.summary()[limits].iterrows()}
    subject = {"exposed": [0], "x": [0.0]} if found else None
    return found | {"survival": result.survival(subject, [TIME])[limits].iloc[0].tolist()}


def replicate(family, arguments, how, rng):
    data = survey(rng)
    formula = "Interval(left, right) ~ " + ("1" if family is bi.Turnbull else "exposed + x")
    model = family(formula, data, **arguments, **DESIGN)
    if how == "posterior":
        result = model.sample(random_seed=rng, progressbar=False)
    else:
        se = "bootstrap" if how == "bootstrap" else "auto"
        result = model.fit(se=se, random_seed=rng, progressbar=False)
    plain = family(formula, data, **arguments).fit(progressbar=False)
    return {"converged": result.converged, "design": answers(result), "ignored": answers(plain)}


#: Each study's model, its arguments, and how it is estimated.
STUDIES = {
    "SplinePH fit": (bi.SplinePH, {}, "fit"),
    "Parametric fit": (bi.Parametric, {"effect": "ph"}, "fit"),
    "CoxPH fit": (bi.CoxPH, {}, "fit"),
    "Turnbull fit": (bi.Turnbull, {}, "fit"),
    "HEFT fit": (bi.HEFT, {}, "fit"),
    "Parametric bootstrap": (bi.Parametric, {"effect": "ph"}, "bootstrap"),
    "SplinePH posterior": (bi.SplinePH, {}, "posterior"),
    "Parametric posterior": (bi.Parametric, {"effect": "ph"}, "posterior"),
    "CoxPH posterior": (bi.CoxPH, {}, "posterior"),
    "Turnbull posterior": (bi.Turnbull, {}, "posterior"),
}
HEADER = ["Result", "Converged", "Quantity", "Bias", "Coverage"]
HEADER += ["Bias, design ignored", "Coverage, design ignored"]


def lines(name, found):
    """Every replicate counts, whether or not it converged."""
    passed = f"{sum(each['converged'] for each in found)} of {len(found)}"
    for at, (quantity, truth) in enumerate(truths(STUDIES[name][0]).items()):
        line = [*(("", "") if at else (name, passed)), quantity]
        for analysis in ("design", "ignored"):
            estimate, lower, upper = np.array([each[analysis][quantity] for each in found]).T
            covered = (lower <= truth) & (truth <= upper)
            line += [f"{estimate.mean() - truth:+.3f}", f"{covered.mean():.1%}"]
        yield line


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500, help="of each fit")
    parser.add_argument("--posteriors", type=int, default=200, help="replicates of each posterior")
    parser.add_argument("--only", default="", help="run the studies whose name holds this")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--publish", action="store_true", help="write the table into the docs")
    options = parser.parse_args()
    table = []
    with joblib.parallel_config(n_jobs=options.jobs):
        for name, study in STUDIES.items():
            if options.only in name:
                count = options.posteriors if study[2] == "posterior" else options.replicates
                found = resumed(file_for("survey", name), partial(replicate, *study), count, SEED)
                table += lines(name, found)
    print(text := markdown(HEADER, table))
    if options.publish:
        publish("surveys.md", "coverage", text)
