"""What users wait for beside a plain fit, here and at release 0.1.0, in one run.

Each job runs in a process of its own, on ``benchmarks.workload``. Figures are kept as they come, so
an interrupted run goes on where it was. With --write, the tables go into docs/performance.md.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np

from benchmarks import against, study, workload
from benchmarks.speed_report import short
from benchmarks.timed import FORMULA

FIRST_RELEASE = "f593aa1"
QUIET = {"random_seed": 1, "progressbar": False}


def contrast(result):
    return partial(result.contrast, "rmst", {"x4": 1}, {"x4": 0}, horizon=3, standardise=True)


def cox_contrast(bi, n):
    return contrast(bi.CoxPH(FORMULA, workload.make(n, 1)).fit())


def frailty_contrast(bi, n):
    data = workload.make(n, 1).assign(centre=np.arange(n) % 8)
    return contrast(bi.SplinePH(FORMULA, data, frailty="centre").sample(250, **QUIET))


def strata(bi, n):
    data = workload.make(n, 1).assign(centre=np.arange(n) % 25)
    return lambda: bi.SplinePH(FORMULA, data, strata="centre").fit()


def posterior(family, bi, n):
    formula, data = FORMULA, workload.make(n, 1)
    if family == "Turnbull":
        formula = "Interval(left, right) ~ 1"
    return lambda: getattr(bi, family)(formula, data).sample(**QUIET)


def hare(bi, n):
    data = workload.make(n, 1)
    return lambda: bi.HARE(FORMULA, data).fit()


#: What prepares each job's call, its rows, and how many times as fast as 0.1.0 it should be.
CALLS = {
    "`CoxPH`, n = 3,000: a standardised RMST contrast": (cox_contrast, 3000, 30),
    "`SplinePH` posterior with frailty, n = 80: the same": (frailty_contrast, 80, 20),
    "`SplinePH` fit, n = 5,000 in 25 strata": (strata, 5000, 10),
    "`CoxPH` posterior, n = 3,000": (partial(posterior, "CoxPH"), 3000, 5),
    "`HARE`, n = 30,000": (hare, 30_000, 3),
}
COMMANDS = {"`bayes-ic fit`, n = 100,000": 2.5, "`bayes-ic demo` on a new machine": 3}
#: Posteriors of 100,000 rows should take at most so many times as long as the first.
LARGE, LARGE_AIM = ["SplinePH", "Turnbull", "CoxPH", "HARE"], 10


def best(call):
    """The least of up to three times, and whether the result was sound."""
    times = []
    while len(times) < 3 and sum(times) < 45:
        began = time.perf_counter()
        found = call()
        times.append(time.perf_counter() - began)
    return min(times), bool(getattr(found, "converged", True))


def in_this_process(job):
    import bayes_ic as bi

    warnings.simplefilter("ignore")
    prepare, n, _ = CALLS.get(job) or (partial(posterior, job), 100_000, None)
    if n > 1000:
        prepare(bi, n // 5)()  # so that all is compiled and imported
    print(json.dumps(best(prepare(bi, n))))


def command(folder, job):
    """The package is byte-compiled, as an installer leaves it."""
    compileall.compile_dir(folder / "bayes_ic", quiet=2)
    with tempfile.TemporaryDirectory() as scratch:
        table, is_cold = f"{scratch}/data.csv", "demo" in job
        workload.make(100_000, 1).to_csv(table, index=False)
        words = ["demo"] if is_cold else ["fit", table, FORMULA, "--seed=1"]
        line = [sys.executable, "-c", "from bayes_ic.cli import main; main()", *words]

        def run():
            home = tempfile.mkdtemp(dir=scratch)
            caches = {"HOME": home, "NUMBA_CACHE_DIR": home} if is_cold else {}
            options = {"cwd": folder, "env": os.environ | caches, "capture_output": True}
            subprocess.run([*line, f"--out={home}/out"], check=True, **options)

        if not is_cold:
            run()
        return best(run)


def measure(folder, job):
    if job in COMMANDS:
        return command(folder, job)
    return json.loads(against.run(folder, "-m", "benchmarks.waits", "--job", job)[-1])


def cell(seconds, is_sound):
    return short(seconds) + "†" * (not is_sound)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--again", nargs="*", default=[], help="words of the jobs to time anew")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if arguments.job:
        return in_this_process(arguments.job)
    path, both = study.file_for("speed", "waits"), (against.unpacked(FIRST_RELEASE), study.ROOT)
    aims = {job: own[2] for job, own in CALLS.items()} | COMMANDS
    tasks = {job: partial(list, map(partial(measure, job=job), both)) for job in aims}
    tasks |= {name: partial(measure, study.ROOT, name) for name in LARGE}
    found = study.kept(path, tasks, arguments.again)

    waits, large, missed = [], [], []
    for job, aim in aims.items():
        then, now = found[job]
        waits.append([job, cell(*then), cell(*now), short(ratio := then[0] / now[0])])
        missed += [f"{job}: below {aim}"] * (ratio < aim or not now[1])
    for name in LARGE:
        ratio = found[name][0] / found[LARGE[0]][0]
        large.append([f"`{name}`", cell(*found[name]), short(ratio)])
        missed += [f"{name}: above {LARGE_AIM}"] * (ratio > LARGE_AIM or not found[name][1])
    tables = {
        "waits": study.markdown(["Job", "Seconds in 0.1", "Seconds now", "Times as fast"], waits),
        "large": study.markdown(["Posterior", "Seconds", "Times the spline's"], large),
    }
    return study.report(tables, missed, arguments.write)


if __name__ == "__main__":
    main()
