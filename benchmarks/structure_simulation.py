"""Does HARE find planted structure, and do varying effects and frailty cover? All at n = 1,000."""

import argparse
import warnings
from functools import partial

import numpy as np

import bayes_ic as bi
from bayes_ic.inference.resampling import repeat

N = 1000
TIMES = np.array([0.4, 1.0, 1.8])


def observed(time, rng, **covariates):
    visits = rng.uniform(0.1, 0.6, (N, 8)).cumsum(axis=1)
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    return {"left": left, "right": right, **covariates}


def hare(planted, rng):
    """Weibull hazards; if ``planted``, the shape is 0.8 in one arm and 1.8 in the other."""
    arm, x, site = rng.integers(0, 2, N), rng.uniform(-2, 2, N), rng.choice(list("abcde"), N)
    risk = np.exp(0.4 * arm + np.maximum(x, 0) + 0.8 * np.isin(site, ["b", "d"]) - 1.5)
    time = (rng.exponential(size=N) / risk) ** (1 / (0.8 + arm if planted else 1.3))
    data = observed(time, rng, arm=arm, x=x, site=site, noise=rng.normal(size=N))
    fit = bi.HARE("Interval(left, right) ~ arm + x + site + noise", data).fit(progressbar=False)
    if not planted:
        return {"calls proportional data proportional": fit.proportional}
    return {
        "finds the time interaction": any(name.endswith("t)+ * arm") for name in fit.basis),
        "finds the kink": any(name.startswith("(x ") for name in fit.basis),
        "finds the subset": "site[b, d]" in fit.basis,
    }


def varying(family, rng):
    """The log hazard ratio is 0.8 - 0.6 t."""
    arm, spent = rng.integers(0, 2, N), rng.exponential(size=N) / 0.5
    with np.errstate(all="ignore"):
        treated = np.nan_to_num(-np.log1p(-0.6 * spent / np.exp(0.8)) / 0.6, nan=np.inf)
    model = family(
        "Interval(left, right) ~ arm",
        observed(np.where(arm, treated, spent), rng, arm=arm),
        varying=["arm"],
    )
    results = {
        "fit": model.fit(progressbar=False),
        "posterior": model.sample(500, method="laplace", random_seed=rng, progressbar=False),
    }
    found, truth = {}, np.exp(0.8 - 0.6 * TIMES)
    for name, result in results.items():
        ratio = result.contrast("hazard", {"arm": 1}, {"arm": 0}, TIMES, kind="ratio")
        found[f"{name} covers the ratio"] = (
            (ratio["lower"] < truth) & (truth < ratio["upper"])
        ).mean()
    return found


def frailty(rng):
    centre, x = np.arange(N) % 25, rng.normal(size=N)
    time = rng.exponential(size=N) / np.exp(0.5 * x + rng.normal(0, 0.5, 25)[centre] - 0.5)
    model = bi.PiecewisePH(
        "Interval(left, right) ~ x", observed(time, rng, x=x, centre=centre), frailty="centre"
    )
    post = model.sample(500, method="laplace", random_seed=rng, progressbar=False)
    sd, slope = post.parameters().loc["frailty_sd"], post.summary().loc["x"]
    return {
        "mean SD (truth 0.5)": sd["estimate"],
        "covers the SD": sd["lower"] < 0.5 < sd["upper"],
        "covers the coefficient": slope["lower"] < 0.5 < slope["upper"],
    }


def unwarned(study, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bi.ConvergenceWarning)
        return study(rng)


STUDIES = {
    "HARE, planted": partial(hare, True),
    "HARE, proportional": partial(hare, False),
    "PiecewisePH, frailty": frailty,
    "PiecewisePH, varying": partial(varying, bi.PiecewisePH),
    "SplinePH, varying": partial(varying, bi.SplinePH),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--only", default="", help="run the studies whose name holds this")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for name, study in STUDIES.items():
        if arguments.only in name:
            found = repeat(
                partial(unwarned, study), arguments.replicates, 5, arguments.jobs, name, False
            )
            for key in found[0]:
                values = np.array([each[key] for each in found], dtype=float)
                print(
                    f"{name}: {key} {values.mean():.3f} (MC error "
                    f"{values.std() / len(values) ** 0.5:.3f})",
                    flush=True,
                )
