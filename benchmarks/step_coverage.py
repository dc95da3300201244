"""How often the 95% limits of Turnbull and Cox curves hold the true survival."""

import argparse
import warnings
from functools import partial

import numpy as np

import bayes_ic as bi
from bayes_ic.inference.resampling import repeat

TIMES = np.array([0.75, 1.5, 2.5])
DESIGNS = {
    "current status": lambda rng, n: rng.uniform(0.05, 4, (n, 1)),
    "random visits": lambda rng, n: rng.uniform(0.1, 1.1, (n, 6)).cumsum(axis=1),
    "shared visits": lambda rng, n: np.tile(np.arange(1, 9) / 2, (n, 1)),
}


def replicate(design, n, cox, rng):
    x, visits = rng.normal(size=n) * cox, DESIGNS[design](rng, n)
    time = 2 * (rng.exponential(size=(n, 1)) / np.exp(0.5 * x[:, None])) ** (1 / 1.5)
    left, right = (
        np.where(visits < time, visits, 0).max(1),
        np.where(visits >= time, visits, np.inf).min(1),
    )
    family, terms = (bi.CoxPH, "x") if cox else (bi.Turnbull, "1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = family(
            f"Interval(left, right) ~ {terms}", {"left": left, "right": right, "x": x}
        ).fit(progressbar=False)
        curve, truth = fit.survival({"x": 0}, TIMES), np.exp(-((TIMES / 2) ** 1.5))
    return (curve["lower"] <= truth) & (truth <= curve["upper"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print(
        "| Visits | Turnbull, n = 100 | Turnbull, n = 1,000 | CoxPH, n = 300 |\n|---|---|---|---|"
    )
    for design in DESIGNS:
        tasks = (
            partial(replicate, design, *case) for case in ((100, False), (1000, False), (300, True))
        )
        shares = [
            np.mean(repeat(task, arguments.replicates, 3, arguments.jobs, design, False), axis=0)
            for task in tasks
        ]
        print(
            f"| {design} | "
            + " | ".join(", ".join(f"{100 * x:.0f}" for x in own) for own in shares)
            + " |",
            flush=True,
        )
