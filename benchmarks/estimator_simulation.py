"""Bias and coverage of the proportional-odds, AFT and local-likelihood estimators at n = 300.

Errors are a two-part normal mixture under AFT; the baseline odds and hazard are far from any
standard law too. Each estimator sees data that meet its assumptions, except in the last two rows.
"""

import argparse
import warnings
from functools import partial

import numpy as np

import bayes_ic as bi
from bayes_ic.inference.resampling import repeat

N = 300
TRUTH = np.array([1.0, -0.5])


def covariates(rng):
    return np.column_stack([rng.uniform(-1, 1, N), rng.integers(0, 2, N)])


def seen(time, visits, x):
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= time[:, None], visits, np.inf).min(axis=1)
    return {"left": left, "right": right, "x1": x[:, 0], "x2": x[:, 1]}


def visits(rng, count=8):
    return rng.uniform(0.1, 1, (N, count)).cumsum(axis=1) * 8 / count


def errors(rng):
    return np.where(rng.uniform(size=N) < 0.7, rng.normal(0.9, 0.45, N), rng.normal(-0.2, 0.8, N))


def linked(noise, rng):
    """The baseline odds, or cumulative hazard, is 0.3 t + 0.03 t^3."""
    x, grid = covariates(rng), np.linspace(0, 40, 4001)
    time = np.interp(noise(rng) * np.exp(-x @ TRUTH), 0.3 * grid + 0.03 * grid**3, grid)
    return seen(time, visits(rng), x)


def accelerated(rng):
    x = covariates(rng)
    return seen(np.exp(x @ TRUTH + errors(rng)), visits(rng), x)


def right_censored(rng):
    x = covariates(rng)
    time = np.exp(x @ TRUTH + errors(rng))
    end = rng.uniform(0, 8, N)
    return seen(time, end[:, None], x) | {
        "left": np.minimum(time, end),
        "right": np.where(time < end, time, np.inf),
    }


def one_covariate(count, own_clock, rng):
    """With ``own_clock``, visits are independent of the covariate on the residual scale."""
    x = covariates(rng)
    stretch = np.exp(x[:, :1]) if own_clock else 1.0
    return seen(np.exp(x[:, 0] + errors(rng)), visits(rng, count) * stretch, x)


ODDS = partial(linked, lambda rng: np.exp(rng.logistic(size=N)))
HAZARDS = partial(linked, lambda rng: rng.exponential(size=N))
CASES = {
    **{f"PO {m}": (ODDS, bi.ProportionalOdds, m, {}) for m in bi.ProportionalOdds.methods},
    "AFT smooth": (accelerated, bi.AFT, "smooth", {}),
    **{
        f"AFT rabinowitz, {g}": (accelerated, bi.AFT, "rabinowitz", {"g": g})
        for g in ("logistic", "extreme-value", "normal")
    },
    **{
        f"AFT rank, {s}": (right_censored, bi.AFT, "rank", {"score": s})
        for s in ("logrank", "wilcoxon", "gehan")
    },
    **{
        f"AFT ritov, {p}": (right_censored, bi.AFT, "ritov", {"psi": p})
        for p in ("identity", "huber")
    },
    "Local likelihood": (HAZARDS, bi.LocalLikelihoodPH, "local-em", {"n_boot": 50}),
    "AFT li-pu": (partial(one_covariate, 8, True), bi.AFT, "li-pu", {}),
    "AFT li-pu, 8 common visits": (partial(one_covariate, 8, False), bi.AFT, "li-pu", {}),
    "AFT li-pu, 2 common visits": (partial(one_covariate, 2, False), bi.AFT, "li-pu", {}),
}


def replicate(case, rng):
    generate, family, method, options = case
    model = family("Interval(left, right) ~ x1" + " + x2" * (method != "li-pu"), generate(rng))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bi.ConvergenceWarning)
        fit = model.fit(method, random_seed=rng, progressbar=False, **options)
    return (
        fit.summary()[["estimate", "se", "lower", "upper"]]
        .assign(doubtful=not fit.converged)
        .to_numpy(float)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000, help="a fifth as many if resampled")
    parser.add_argument("--only", default="", help="run the cases whose name holds this")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print(
        "| Estimator | Replicates | Bias / SD | SE / SD | Coverage, % | Doubtful |\n"
        + "|---" * 6
        + "|"
    )
    for name, case in CASES.items():
        if arguments.only in name:
            count = arguments.replicates // (5 if "n_boot" in case[3] else 1)
            found = np.array(
                repeat(partial(replicate, case), count, 4, arguments.jobs, name, False)
            )
            estimate, se, lower, upper, doubtful = found.transpose(2, 0, 1)
            truth, sd = TRUTH[: estimate.shape[1]], estimate.std(axis=0, ddof=1)
            covered = 100 * ((lower < truth) & (truth < upper)).mean(axis=0)
            cells = [(estimate.mean(axis=0) - truth) / sd, se.mean(axis=0) / sd, covered]
            texts = [
                ", ".join(f"{x:.{d}f}" for x in cell)
                for cell, d in zip(cells, (2, 2, 1), strict=True)
            ]
            print(
                f"| {name} | {count} | {' | '.join(texts)} | {doubtful[:, 0].sum():.0f} |",
                flush=True,
            )
