"""Times of models with groups, smooths and many strata, beside mgcv and beside the plain model.

All are warm, and measured in one run. With --write, the table goes into docs/performance.md.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import bayes_ic as bi
from benchmarks import study, timed, workload

MGCV = """
suppressMessages(library(mgcv))
d <- read.csv(commandArgs(TRUE)[1])
d$centre <- factor(d$centre)
y <- cbind(log(ifelse(d$left == 0, d$right, d$left)), ifelse(d$left == 0, -Inf, log(d$right)))
model <- y ~ s(age) + s(centre, bs = "re")
cat(system.time(gam(model, family = cnorm(), data = d, method = "REML"))[["elapsed"]])
"""


def cohort(n, groups):
    """The workload, with its clock run faster by age and by a normal effect of each centre."""
    data, rng = workload.make(n, 1), np.random.default_rng(2)
    age, centre = rng.uniform(20, 80, n), np.arange(n) % groups
    stretch = np.exp(0.4 * rng.normal(size=groups)[centre] - 0.5 * np.sin((age - 50) / 12))
    data[["left", "right"]] *= stretch[:, None]
    return data.assign(age=age, centre=centre)


def seconds(family, terms, data, response="Interval(left, right)", **arguments):
    times = []
    while len(times) < 2 or (len(times) < 5 and sum(times) < 10):
        began = time.perf_counter()
        fit = family(f"{response} ~ {terms}", data, **arguments).fit(progressbar=False)
        times.append(time.perf_counter() - began)
        assert fit.converged, fit.warnings
    return min(times)


def of_mgcv(data):
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "cohort.csv", index=False)
        return float(subprocess.check_output(["Rscript", "-e", MGCV, file]))


def rows():
    """Each job and its time, then what it is set against and the time of that."""
    data, linear = cohort(10_000, 200), " + ".join(timed.TERMS)
    terms, theirs = "s(age) + (1 | centre)", of_mgcv(data)
    for family, arguments in ((bi.Parametric, {"dist": "lognormal"}), (bi.SplinePH, {})):
        job = f"`{family.__name__}`, a smooth and 200 centres, n = 10,000"
        yield job, seconds(family, terms, data, **arguments), "`mgcv::gam` with `cnorm`", theirs
    data = cohort(100_000, 20_000)
    for family in (bi.Parametric, bi.SplinePH):
        job = f"`{family.__name__}`, 20,000 groups, n = 100,000"
        grouped = seconds(family, f"{linear} + (1 | centre)", data)
        yield job, grouped, "Without the groups", seconds(family, linear, data)
    many, few = (
        seconds(bi.SplinePH, linear, cohort(200 * count, count), strata="centre")
        for count in (250, 25)
    )
    yield "`SplinePH`, 250 strata of 200", many, "25 strata of 200", few


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    table = [(job, f"{a:.2f}", other, f"{b:.2f}", f"{a / b:.3g}") for job, a, other, b in rows()]
    text = study.markdown(["Job", "Seconds", "Set against", "Seconds", "Ratio"], table)
    print(text := f"{text}\n\nThe process's peak memory was {timed.memory('VmHWM'):.2f} GB.")
    if options.write:
        study.publish("performance.md", "structured", text)
