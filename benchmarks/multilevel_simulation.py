"""Do limits cover with random effects and smooth terms, and do posteriors pass their verdict?

The baseline is log-logistic, so its hazard rises and then falls, and the effect of age is a sine.
Neither is among the model's splines. Each subject has five irregular visits.
"""

import argparse
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

import bayes_ic as bi
from benchmarks.study import file_for, markdown, publish, resumed

EFFECTS = {"arm": -0.5, "x": 0.4}
AGES, REFERENCE = np.linspace(22, 78, 20), 50.0
SEED = 2026


def of_age(age):
    return 0.8 * np.sin((age - REFERENCE) / 12)


class Design(NamedTuple):
    """``x`` belongs to the subject, unless it is ``shared`` by a group."""

    name: str
    terms: str
    groups: int
    size: int
    sd: float
    shared: bool = False
    slope_sd: float = 0.0
    rater_sd: float = 0.0
    replicates: int = 500

    def cohort(self, rng):
        group = np.repeat(np.arange(self.groups), self.size)
        n = len(group)
        arm, age, rater = np.arange(n) % 2, rng.uniform(20, 80, n), rng.integers(0, 20, n)
        x = rng.normal(size=n)[group if self.shared else slice(None)]
        eta = EFFECTS["arm"] * arm + EFFECTS["x"] * x + of_age(age) * ("s(age)" in self.terms)
        eta += self.sd * rng.normal(size=self.groups)[group]
        eta += self.slope_sd * rng.normal(size=self.groups)[group] * arm
        eta += self.rater_sd * rng.normal(size=20)[rater]
        time = 1.5 * np.expm1(np.minimum(rng.exponential(size=n) / np.exp(eta), 50)) ** (1 / 2.5)
        visits = rng.uniform(0.3, 1.1, (n, 5)).cumsum(axis=1)
        left = np.where(visits < time[:, None], visits, 0).max(axis=1)
        right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
        columns = {"arm": arm, "x": x, "age": age, "noise": rng.uniform(size=n), "rater": rater}
        return pd.DataFrame({"left": left, "right": right, "group": group} | columns)


DESIGNS = [
    Design("400 subjects", "s(age) + s(noise)", 400, 1, 0.0),
    Design("500 pairs", "(1 | group)", 500, 2, 1.0, shared=True),
    Design("10 centres of 30", "s(age) + (1 | group)", 10, 30, 0.5),
    Design(
        "10 centres of 30, with a centre's `x`",
        "(1 | group)",
        10,
        30,
        0.5,
        shared=True,
        replicates=200,
    ),
    Design("40 centres of 15", "(1 + arm | group)", 40, 15, 0.5, slope_sd=0.4, replicates=200),
    Design(
        "50 centres of 10, 20 raters",
        "(1 | group) + (1 | rater)",
        50,
        10,
        0.5,
        rater_sd=0.4,
        replicates=50,
    ),
]


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def replicate(design, how, rng):
    model = bi.SplinePH(f"Interval(left, right) ~ arm + x + {design.terms}", design.cohort(rng))
    result = getattr(model, how)(random_seed=rng, progressbar=False)
    table, found = result.summary(), {"converged": result.converged}
    for term, truth in EFFECTS.items():
        found |= {term: covers(table.loc[[term]], truth), f"{term} bias": result.coef[term] - truth}
    if design.sd:
        spread = result.parameters().loc[["sd[group]"]]
        found |= {
            "sd": covers(spread, design.sd),
            "sd bias": spread["estimate"].iloc[0] - design.sd,
        }
    if "s(age)" in design.terms:
        found["smooth"] = covers(result.partial_effect("age", AGES, REFERENCE), of_age(AGES))
    if "s(noise)" in design.terms:
        found["level"] = float(result.smooths().loc["s(noise)", "p"] < 0.05)
    return found


HEADER = ["Design", "Terms", "Result", "Converged", "`arm`", "`x`", "SD", "`s(age)`"]


def line(design, how, found):
    """Coverage and bias. Every replicate counts, whether or not it converged."""
    means = pd.DataFrame(found).mean()
    cells = [
        f"{means[name]:.1%} ({means[f'{name} bias']:+.3f})" if name in means else ""
        for name in (*EFFECTS, "sd")
    ]
    smooth = f"{means['smooth']:.1%}" if "smooth" in means else ""
    if "level" in means:
        smooth += f"; p < 0.05 for `s(noise)` in {means['level']:.1%}"
    passed = f"{sum(each['converged'] for each in found)} of {len(found)}"
    terms = design.terms.replace("|", r"\|")
    return [design.name, f"`{terms}`", f"`{how}`", passed, *cells, smooth]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, help="in place of each design's own number")
    parser.add_argument("--posteriors", type=int, help="of each of the first three designs")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the table into the docs")
    options = parser.parse_args()
    studies = [(design, "fit", options.fits or design.replicates) for design in DESIGNS]
    counts = zip(DESIGNS, (10, 10, 3), strict=False)
    studies += [(design, "sample", options.posteriors or count) for design, count in counts]
    rows = []
    with joblib.parallel_config(n_jobs=options.jobs):
        for design, how, count in filter(lambda study: study[2], studies):
            path, task = file_for("multilevel", design.name, how), partial(replicate, design, how)
            rows.append(line(design, how, resumed(path, task, count, SEED)))
    print(text := markdown(HEADER, rows))
    if options.write:
        publish("multilevel.md", "coverage", text)
