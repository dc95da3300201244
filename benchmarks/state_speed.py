"""Times of models with several events, beside msm and surpyval, and on 100,000 subjects.

All are warm, and measured in one run. With --write, the table goes into docs/performance.md.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bayes_ic as bi
from benchmarks import study, timed
from benchmarks.bundled_posteriors import CAV, FOUR
from benchmarks.state_simulation import ILLNESS, VISITS

#: Each peer reads the file that it is given, and prints its seconds and log-likelihood.
MSM = """
suppressMessages(library(msm))
v <- read.csv(commandArgs(TRUE)[1])
Q <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.5), c(0, 0, 0, 0))
seconds <- system.time(fit <- msm(state ~ years, subject = id, data = v, qmatrix = Q,
  deathexact = 4, covariates = ~donor_age,
  control = list(fnscale = 4000, maxit = 10000)))[["elapsed"]]
cat(seconds, sprintf("%.4f", -fit$minus2loglik / 2))
"""
SURPYVAL = """
import sys, time, pandas as pd
from surpyval.multistate import ParametricPanelMultiStateRegression as Model
v, began = pd.read_csv(sys.argv[1]), time.perf_counter()
fit = Model.fit(v["years"], v[["donor_age"]], v["state"], v["id"], exact_entry=3,
                transitions=[(1, 2), (1, 3), (2, 3)])
print(time.perf_counter() - began, fit.log_likelihood)
"""


def ours(build, least=3):
    times = []
    while len(times) < least:
        began = time.perf_counter()
        fit = build().fit(progressbar=False)
        times.append(time.perf_counter() - began)
        assert fit.converged, fit.warnings
    return min(times), fit.log_likelihood


def theirs(command, data):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "visits.csv", index=False)
        return tuple(map(float, subprocess.check_output([*command, file]).split()))


def illness_death(data, terms, **arguments):
    formula = f"Interval(left, right) ~ {terms}"
    return lambda: bi.IllnessDeath(formula, data, "Surv(exit, died)", **arguments)


def cohort(n):
    x = dict(zip("xz", np.random.default_rng(1).normal(size=(2, n)), strict=True))
    return bi.simulate(x, {"x": 0.3}, baseline=ILLNESS, exact="dead", random_seed=1, **VISITS)


def rows(peer_python):
    """Each job and its figures, then what it is set against and the figures of that."""
    visits = bi.datasets.load("cav_visits")
    own = ours(lambda: bi.MultiState(CAV, visits, FOUR, id="id", exact=4, baseline="exponential"))
    job = "Four states of `cav_visits`, constant rates and a covariate"
    yield job, own, "`msm`", theirs(["Rscript", "-e", MSM], visits)
    own = ours(
        illness_death(bi.datasets.load("cav_illness_death"), "donor_age", baseline="weibull")
    )
    three = visits.assign(state=visits["state_max"].map({1: 1, 2: 2, 3: 2, 4: 3}))
    job = "Weibull illness-death on the same, with a covariate"
    yield job, own, "`surpyval`", theirs([peer_python, "-c", SURPYVAL], three)
    small, large = (ours(illness_death(cohort(n), "x + z"), 1) for n in (10_000, 100_000))
    yield "Spline illness-death, n = 10,000", small, "The same, n = 100,000", large


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-python", default=sys.executable)
    parser.add_argument("--write", action="store_true")
    options, table = parser.parse_args(), []
    for job, (own, value), other, (seconds, other_value) in rows(options.peer_python):
        print(f"{job}: log-likelihoods {value:.3f} and {other_value:.3f}", flush=True)
        table.append([job, f"{own:.2f}", other, f"{seconds:.1f}", f"{seconds / own:.1f}"])
    text = study.markdown(["Job", "Seconds", "Set against", "Seconds", "Ratio"], table)
    text += f"\n\nThe process's peak memory was {timed.memory('VmHWM'):.2f} GB."
    print(text)
    if options.write:
        study.publish("performance.md", "states", text)
