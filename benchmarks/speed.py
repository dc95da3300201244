"""Times and peak memory beside other tools, on the shared workload, warm and in one run.

Needs surpyval (``uv run --with surpyval``) and R with survival and polspline. A peer that is
missing is reported as missing. Each of our jobs runs in a process of its own, for its memory.
"""

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ic as bi
from benchmarks import workload

TERMS = " + ".join(workload.BETA)
FORMULA = f"Interval(left, right) ~ {TERMS}"


def seconds(job, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def right_censored(n):
    """The workload's event times themselves, censored uniformly."""
    data, rng = workload.make(n, 1), np.random.default_rng(1)
    risk = np.exp(data[list(workload.BETA)].to_numpy() @ list(workload.BETA.values()))
    event = workload.SCALE * (rng.exponential(size=n) / risk) ** (1 / workload.SHAPE)
    end = rng.uniform(0, 6, n)
    return data.assign(left=np.minimum(event, end), right=np.where(event < end, event, np.inf))


def ours(family, formula, make, n, repeats, method=None, options=None):
    """Seconds from the table to the fit, and the process's peak memory in GB."""

    def fit(data):
        getattr(bi, family)(formula, data).fit(method, progressbar=False, **options or {})

    fit(make(300))
    data = make(n)
    return seconds(lambda: fit(data), repeats), resource.getrusage(
        resource.RUSAGE_SELF
    ).ru_maxrss / 2**20


def interval_censored(n):
    return workload.make(n, 1)


def apart(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(ours, *arguments).result()


def in_r(data, package, call, repeats):
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        code = (
            f"library({package}); d <- read.csv('{path}'); d$event <- is.finite(d$right);"
            "d$L <- ifelse(d$left == 0, NA, d$left); d$R <- ifelse(d$event, d$right, NA);"
            f"cat(min(replicate({repeats}, system.time({call})[['elapsed']])))"
        )
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    return np.nan if done.returncode else float(done.stdout)


def row(job, mine, peer="", theirs=None):
    compared = (
        ""
        if theirs is None
        else "missing"
        if np.isnan(theirs)
        else f"{theirs:.2f} s, {theirs / mine[0]:.1f} times ours"
    )
    memory = f"{mine[1]:.2f} GB" if len(mine) > 1 else ""
    print(f"| {job} | {mine[0]:.2f} s | {memory} | {peer} | {compared} |", flush=True)


def turnbull():
    mine = apart("Turnbull", "Interval(left, right) ~ 1", interval_censored, 10**6, 3)
    theirs = np.nan
    if find_spec("surpyval"):
        import surpyval

        left, right = interval_censored(10**6)[["left", "right"]].to_numpy().T
        theirs = seconds(lambda: surpyval.Turnbull.fit(xl=left, xr=right), 3)
    row("`Turnbull`, n = 1,000,000", mine, "surpyval", theirs)


def cox():
    theirs = in_r(
        interval_censored(10**5),
        "survival",
        f"survreg(Surv(L, R, type = 'interval2') ~ {TERMS}, d)",
        3,
    )
    row(
        "`CoxPH` with errors, n = 100,000",
        apart("CoxPH", FORMULA, interval_censored, 10**5, 3),
        "`survreg` Weibull",
        theirs,
    )


def hare():
    theirs = in_r(
        right_censored(10**4), "polspline", "hare(d$left, d$event, as.matrix(d[, 3:7]))", 1
    )
    row(
        "`HARE`, right-censored, n = 10,000",
        apart("HARE", FORMULA, right_censored, 10**4, 2),
        "`polspline::hare`",
        theirs,
    )


def hare_large():
    row(
        "`HARE`, interval-censored, n = 100,000",
        apart("HARE", FORMULA, interval_censored, 10**5, 1),
    )


def local():
    data = bi.datasets.load("cosmesis")
    model, spline = (
        family("Interval(left, right) ~ treatment", data)
        for family in (bi.LocalLikelihoodPH, bi.SplinePH)
    )
    refit = seconds(lambda: model.fit(n_boot=50, random_seed=1, progressbar=False), 2) / 50
    row(
        "`LocalLikelihoodPH`, 100 bootstrap refits, cosmesis",
        [100 * refit],
        "100 `SplinePH` REML fits",
        100 * seconds(spline.fit, 5),
    )


def reading():
    with tempfile.TemporaryDirectory() as folder:
        interval_censored(10**6).to_csv(path := Path(folder) / "data.csv", index=False)
        mine = seconds(lambda: bi.CoxPH(FORMULA, bi.read(path)), 3)
        row(
            "Read and validate 1,000,000 rows",
            [mine],
            "`pandas.read_csv`",
            seconds(lambda: pd.read_csv(path), 3),
        )


def others():
    jobs = [
        ("ProportionalOdds", m, FORMULA, interval_censored) for m in bi.ProportionalOdds.methods
    ]
    jobs += [("AFT", m, FORMULA, interval_censored) for m in ("smooth", "rabinowitz")]
    jobs += [("AFT", "li-pu", "Interval(left, right) ~ x1", interval_censored)]
    jobs += [("AFT", m, FORMULA, right_censored) for m in ("rank", "ritov")]
    for family, method, formula, make in [
        *jobs,
        ("LocalLikelihoodPH", "local-em", FORMULA, interval_censored),
    ]:
        options = {"n_boot": 2} if method == "local-em" else {}
        row(
            f"`{family}` {method}, n = 10,000",
            apart(family, formula, make, 10**4, 1, method, options),
        )


JOBS = {job.__name__: job for job in (turnbull, cox, hare, hare_large, local, reading, others)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    print("| Job | Time | Peak memory | Peer | Its time |\n|---|---|---|---|---|")
    for name in parser.parse_args().jobs:
        JOBS[name]()
