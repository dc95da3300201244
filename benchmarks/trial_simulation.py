"""The level of joint and interaction tests, power beside a formula, and estimators that impute."""

import argparse
from functools import partial

import joblib
import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bi
from benchmarks.study import file_for, markdown, publish, resumed

LAW, SEED, INTERVAL = stats.lognorm(0.9, scale=30), 2026, "Interval(left, right) ~ "
SCANS = {"visits": range(8, 81, 8), "jitter": 1.5, "missed": 0.1}
TESTS = {
    "`CoxPH` fit": (bi.CoxPH, {}),
    "`SplinePH` fit": (bi.SplinePH, {}),
    "`SplinePH` posterior": (bi.SplinePH, {"draws": 250, "method": "laplace"}),
    "Weibull fit": (bi.Parametric, {}),
    "Weibull posterior": (bi.Parametric, {"draws": 250, "method": "laplace"}),
}
METHODS = "npmle", *bi.CoxPH.methods[2:]
DESIGNS = {
    "Scans every 8 weeks, n = 200": (200, SCANS),
    "Two shared visits, n = 200": (200, {"visits": [20, 50]}),
    "One visit each, n = 200": (200, {"visits": stats.uniform(5, 70)}),
}


def null_p_values(family, sampling, rng):
    """Of a factor with no effect; and of an interaction with one that has an effect of its own."""
    who = {"arm": np.arange(300) % 2, "region": rng.choice(list("abcd"), 300)}
    who["stage"] = rng.choice(list("123"), 300, p=[0.5, 0.3, 0.2])
    coef = {"arm": -0.4, "stage[T.2]": 0.3, "stage[T.3]": 0.6}
    data = bi.simulate(who, coef, baseline=LAW, random_seed=rng, **SCANS)
    options = sampling | {"random_seed": rng, "progressbar": False}
    whole = family(INTERVAL + "arm + stage + region", data)
    joint = (whole.sample if sampling else whole.fit)(**options).test("region")
    options |= {"inference": "bayes"} if sampling else {}
    found = bi.subgroups(family(INTERVAL + "arm", data), "arm", "stage", **options)
    return joint.p, found["p_interaction"].iloc[-1]


def levels(count):
    for name, (family, sampling) in TESTS.items():
        task = partial(null_p_values, family, sampling)
        p = np.array(resumed(file_for("trials", name), task, count, SEED))
        yield [name, *(f"{own:.1%}" for own in (p < 0.05).mean(axis=0))]


def powers(count):
    for n, ratio, share in [(200, 0.7, 0.5), (400, 0.75, 0.5), (600, 0.8, 0.5), (300, 1.0, 0.5)]:
        design = {"baseline": LAW, "dropout": 60, "allocation": share, "replicates": count}
        (row,) = bi.power(n, ratio, **design, random_seed=SEED).itertuples()
        shift = np.log(ratio) * np.sqrt(row.events * share * (1 - share))
        formula = stats.norm.cdf([shift - 1.959964, -shift - 1.959964]).sum()
        yield [
            n,
            ratio,
            f"{row.events:.0f}",
            f"{row.power:.3f} ({row.mc_se:.3f})",
            f"{formula:.3f}",
        ]


def estimates(n, visits, rng):
    data = bi.simulate(
        {"arm": np.arange(n) % 2}, {"arm": 0.7}, baseline=LAW, random_seed=rng, **visits
    )
    model = bi.CoxPH(INTERVAL + "arm", data)
    fits = [model.fit(method, random_seed=rng, progressbar=False) for method in METHODS]
    return [[*own.summary().iloc[0][["estimate", "se"]], own.converged] for own in fits]


def estimators(count):
    table = {}
    for name, (n, visits) in DESIGNS.items():
        found = resumed(file_for("trials", name), partial(estimates, n, visits), count, SEED)
        estimate, se, converged = np.array(found, dtype=float).T
        bias, covered = estimate.mean(axis=1) - 0.7, (abs(estimate - 0.7) < 1.96 * se).mean(axis=1)
        table[name] = [f"{a:+.3f}, {b:.1%}" for a, b in zip(bias, covered, strict=True)]
        print(name, "SD", estimate.std(axis=1).round(3), "converged", converged.mean(axis=1))
    return [
        [f"`{method}`", *own]
        for method, own in zip(METHODS, pd.DataFrame(table).to_numpy(), strict=True)
    ]


PARTS = {
    "levels": (levels, 1000, ["Result", "Joint test, 3 df", "Interaction, 2 df"]),
    "power": (powers, 4000, ["n", "Hazard ratio", "Events", "`power` (MC error)", "Schoenfeld"]),
    "imputing": (estimators, 200, ["Method", *DESIGNS]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--write", action="store_true", help="put the tables into the docs")
    options = parser.parse_args()
    with joblib.parallel_config(n_jobs=options.jobs):
        for part in options.parts:
            lines, count, header = PARTS[part]
            print(text := markdown(header, lines(count)), flush=True)
            if options.write:
                publish("validation.md", part, text)
