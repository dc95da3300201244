"""Do limits cover under an informative sampling design, and how wrong is it to ignore the design?

The population has Weibull proportional hazards. Its units differ in risk, through a normal copula
that leaves that model true, and the sampling strata are bands of that risk, with the riskiest
sampled most. Within a unit, the exposed who have an early event are the likeliest to be taken.
"""

import argparse
from functools import partial
from typing import NamedTuple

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


class Study(NamedTuple):
    family: type
    #: "fit", "bootstrap", "posterior", or "fit, design ignored".
    how: str
    replicates: int = 500

    @property
    def name(self):
        return f"{self.family.__name__} {self.how}"


STUDIES = [
    Study(bi.SplinePH, "fit, design ignored"),
    Study(bi.SplinePH, "fit"),
    Study(bi.Parametric, "fit"),
    Study(bi.PiecewisePH, "fit"),
    Study(bi.HEFT, "fit"),
    Study(bi.CoxPH, "fit"),
    Study(bi.Turnbull, "fit"),
    Study(bi.Parametric, "bootstrap", 100),
    Study(bi.SplinePH, "posterior", 2),
]


def replicate(study, rng):
    formula = "Interval(left, right) ~ " + ("1" if study.family is bi.Turnbull else "exposed + x")
    arguments = {"effect": "ph"} if study.family is bi.Parametric else {}
    design = {} if study.how == "fit, design ignored" else DESIGN
    model = study.family(formula, survey(rng), **arguments, **design)
    if study.how == "posterior":
        result = model.sample(random_seed=rng, progressbar=False)
    else:
        se = "bootstrap" if study.how == "bootstrap" else "auto"
        result = model.fit(se=se, random_seed=rng, progressbar=False)
    return {"converged": result.converged, "answers": answers(result)}


HEADER = ["Result", "Converged", "`exposed`", "`x`", f"Survival at {TIME:g}"]


def line(study, found):
    """Each quantity's coverage and bias. Every replicate counts, whether or not it converged."""
    cells = dict.fromkeys([*EFFECTS, "survival"], "")
    for quantity, truth in truths(study.family).items():
        estimate, lower, upper = np.array([each["answers"][quantity] for each in found]).T
        covered = (lower <= truth) & (truth <= upper)
        cells[quantity] = f"{covered.mean():.1%} ({estimate.mean() - truth:+.3f})"
    passed = f"{sum(each['converged'] for each in found)} of {len(found)}"
    return [f"`{study.family.__name__}` {study.how}", passed, *cells.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, help="in place of each study's own number")
    parser.add_argument("--only", default="", help="run the studies whose name holds this")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the table into the docs")
    options = parser.parse_args()
    if options.write and options.only:
        parser.error("--write needs every study, so leave out --only.")
    table = []
    with joblib.parallel_config(n_jobs=options.jobs):
        for study in STUDIES:
            if options.only in study.name:
                count, path = options.replicates or study.replicates, file_for("survey", study.name)
                table.append(line(study, resumed(path, partial(replicate, study), count, SEED)))
    print(text := markdown(HEADER, table))
    if options.write:
        publish("surveys.md", "coverage", text)
