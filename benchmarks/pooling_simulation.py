"""Do pooled limits cover when a covariate is missing at random, and imputed?

Times have Weibull proportional hazards, and are seen at four shared visits. A binary exposure is
missing for about a third of the subjects: most often for men who had an early event. It is imputed
from its beta posterior within each cell of sex and interval, which assumes nothing of the hazard.
"""

import argparse
from functools import partial

import joblib
import numpy as np
import pandas as pd

import bayes_ic as bi
from benchmarks.study import file_for, markdown, publish, resumed

SUBJECTS, IMPUTATIONS, SEED = 400, 20, 2026
EFFECTS, SHAPE, SCALE = {"exposed": 0.7, "male": -0.4}, 1.4, 3.0
EDGES, TIME = np.array([0, 1, 2, 3, 4, np.inf]), 2.0
LIMITS = ["estimate", "lower", "upper"]


def cohort(rng):
    male, exposed = rng.integers(0, 2, (2, SUBJECTS))
    risk = np.exp(EFFECTS["exposed"] * exposed + EFFECTS["male"] * male)
    time = SCALE * (rng.exponential(size=SUBJECTS) / risk) ** (1 / SHAPE)
    visit = np.searchsorted(EDGES, time)
    lost = rng.uniform(size=SUBJECTS) < np.where(male & (time <= TIME), 0.6, 0.25)
    columns = {"left": EDGES[visit - 1], "right": EDGES[visit], "male": male}
    return pd.DataFrame(columns | {"exposed": np.where(lost, np.nan, exposed)})


def imputed(data, rng):
    cell, known = data.groupby(["left", "male"]).ngroup().to_numpy(), data["exposed"]
    chance = rng.beta(*(0.5 + np.bincount(cell, known == value) for value in (1, 0)))
    return data.assign(exposed=known.where(known.notna(), rng.binomial(1, chance[cell])))


def truths(family):
    """Survival is that of exposed women; for Turnbull, of all the exposed."""
    male = np.array([0, 1] if family is bi.Turnbull else [0])
    risk = np.exp(EFFECTS["exposed"] * np.array([[1], [0]]) + EFFECTS["male"] * male)
    exposed, unexposed = np.exp(-((TIME / SCALE) ** SHAPE) * risk).mean(axis=1)
    curves = {"survival": exposed, "difference": exposed - unexposed}
    return curves if family is bi.Turnbull else EFFECTS | curves


def answers(result):
    """Each quantity's estimate and limits."""
    found = {term: row.tolist() for term, row in result.summary()[LIMITS].iterrows()}
    a, b = ({"exposed": own} | ({"male": 0} if found else {}) for own in (1.0, 0.0))
    found["survival"] = result.survival(a, TIME)[LIMITS].iloc[0].tolist()
    found["difference"] = result.contrast("survival", a, b, TIME)[LIMITS].iloc[0].tolist()
    return found


def replicate(family, arguments, how, rng, imputations=IMPUTATIONS):
    data = cohort(rng)
    formula = "Interval(left, right) ~ exposed" + ("" if family is bi.Turnbull else " + male")

    def analysed(table):
        model = family(formula, table, **arguments)
        if how == "posterior":
            return model.sample(method="laplace", random_seed=rng, progressbar=False)
        return model.fit(progressbar=False)

    pooled = bi.pool([analysed(imputed(data, rng)) for _ in range(imputations)])
    results = {"pooled": pooled, "one": pooled.results[0], "complete": analysed(data.dropna())}
    return {"converged": pooled.converged} | {name: answers(own) for name, own in results.items()}


def scored(found, analysis, quantity, truth):
    """The bias, and the share of the limits that hold the truth."""
    estimate, lower, upper = np.array([each[analysis][quantity] for each in found]).T
    return estimate.mean() - truth, ((lower <= truth) & (truth <= upper)).mean()


#: Each study's model, its arguments, and how it is estimated.
STUDIES = {
    "Parametric fit": (bi.Parametric, {"effect": "ph"}, "fit"),
    "CoxPH fit": (bi.CoxPH, {}, "fit"),
    "Turnbull fit": (bi.Turnbull, {}, "fit"),
    "Parametric posterior": (bi.Parametric, {"effect": "ph"}, "posterior"),
}
HEADER = ["Result", "Converged", "Quantity", "Bias", "Coverage"]
HEADER += ["Coverage, one imputation", "Coverage, complete cases"]


def lines(name, found):
    """Every replicate counts, whether or not it converged."""
    passed = f"{sum(each['converged'] for each in found)} of {len(found)}"
    for at, (quantity, truth) in enumerate(truths(STUDIES[name][0]).items()):
        scores = [scored(found, own, quantity, truth) for own in ("pooled", "one", "complete")]
        figures = f"{scores[0][0]:+.3f}", *(f"{coverage:.1%}" for _, coverage in scores)
        yield [*(("", "") if at else (name, passed)), quantity, *figures]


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
                found = resumed(file_for("pooling", name), partial(replicate, *study), count, SEED)
                table += lines(name, found)
    print(text := markdown(HEADER, table))
    if options.publish:
        publish("pooling.md", "coverage", text)
