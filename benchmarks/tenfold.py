"""How the time and the memory of every job grow from a usual size to ten times that.

``benchmarks.speed`` has the default fits. Each job here runs in a process of its own. Figures are
kept as they come, so an interrupted run goes on where it was. With --write, the table goes into
docs/performance.md.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bi
from benchmarks import outcome_speed, study, timed, workload
from benchmarks.speed_report import short
from benchmarks.structured_speed import cohort
from benchmarks.timed import FORMULA

TIME, MEMORY = 13, 11
#: Less added memory than this, in GB, is lost among the allocator's own.
NOTICEABLE = 0.02
#: A job is stopped after so many seconds.
PATIENCE = 240
SEED, RESPONSE = {"random_seed": 1}, "Interval(left, right) ~ "
ARMS = {"x4": 1}, {"x4": 0}
LAWS = {
    "well->ill": stats.weibull_min(1.6, scale=4),
    "well->dead": stats.weibull_min(0.8, scale=14),
    "ill->dead": stats.weibull_min(1.3, scale=3),
}


def plain(n):
    return workload.make(n, 1).assign(
        id=np.arange(n), pair=np.arange(n) // 2, w=1 + np.arange(n) % 3
    )


def fit(family, method=None, terms=None, data=plain, options=None, **arguments):
    formula = FORMULA if terms is None else RESPONSE + terms

    def prepare(n):
        table = data(n)
        return lambda: family(formula, table, **arguments).fit(method, **SEED, **options or {})

    return prepare


def sample(family, terms=None, data=plain, options=None, **arguments):
    formula = FORMULA if terms is None else RESPONSE + terms

    def prepare(n):
        table = data(n)
        return lambda: family(formula, table, **arguments).sample(**SEED, **options or {})

    return prepare


def after(job, action):
    """Time what is done with a job's result."""
    return lambda n: partial(action, job(n)())


def on_table(action, data=plain):
    return lambda n: partial(action, data(n))


def grouped(size):
    return lambda n: cohort(n, n // size)


def exact(n):
    return timed.right_censored(n, 1)


def moving(family):
    def prepare(n):
        changes = {"id": np.repeat(np.arange(n), 3), "time": [0, 1, 2] * n}
        paths = bi.Paths(pd.DataFrame(changes).assign(z=np.cos(np.arange(3 * n))))
        return fit(family, terms="x1 + z", paths=paths)(n)

    return prepare


def outcome(name):
    response, truth, arguments = outcome_speed.JOBS[name]

    def prepare(n):
        formula, table = (
            f"{response} ~ {outcome_speed.TERMS}",
            outcome_speed.table_of(response, truth, n),
        )
        return lambda: bi.SplinePH(formula, table, **arguments).fit()

    return prepare


def simulated(n, laws=None, **options):
    covariates = {"x": np.cos(np.arange(n))}
    visits = {"visits": range(1, 9), "jitter": 0.2}
    laws = laws or LAWS["well->ill"]
    return bi.simulate(covariates, baseline=laws, **visits, **SEED, **options)


def competing(baseline, **options):
    causes = {"relapse": LAWS["well->ill"], "death": LAWS["well->dead"]}
    formula = RESPONSE + ("1" if baseline == "free" else "x")
    return on_table(
        lambda table: bi.CompetingRisks(formula, table, "cause", baseline=baseline).fit(**options),
        partial(simulated, laws=causes),
    )


def illness_death(**arguments):
    return on_table(
        lambda table: bi.IllnessDeath(RESPONSE + "x", table, "Surv(exit, died)", **arguments).fit(),
        partial(simulated, laws=LAWS, exact="dead"),
    )


def multistate(n):
    subjects, visits = simulated(n, LAWS, exact="dead", records=True)
    table = visits.merge(subjects[["id", "x"]])
    arguments = {"id": "id", "exact": "dead", "baseline": "exponential"}
    return lambda: bi.MultiState("State(time, state) ~ x", table, list(LAWS), **arguments).fit()


def reading(suffix, write):
    def prepare(n):
        write(plain(n).replace(np.inf, np.nan), path := Path(f"table{suffix}"))
        return partial(bi.read, path)

    return prepare


def reloaded(result):
    result.save("result.nc")
    return bi.load("result.nc")


def imputed_fits(n):
    return partial(
        bi.pool,
        [
            bi.SplinePH(FORMULA, plain(n).assign(x5=np.cos(np.arange(n) * k))).fit()
            for k in (1, 2, 3)
        ],
    )


SPLINE, COX, POSTERIOR = fit(bi.SplinePH), fit(bi.CoxPH), sample(bi.SplinePH)
CURVE = fit(bi.Turnbull, terms="x4")
FRAIL = fit(bi.SplinePH, terms="x1 + x4 + (1 | centre)", data=grouped(10))
CONTRAST = {"horizon": 3, "standardise": True}
IMPUTERS = "satten", "goggins", "satten-datta-williamson", "pan"
#: By kind and name: the usual size, and what prepares the job's call for a size.
JOBS = {
    "Estimators": {
        "`Turnbull` `em`": (100, fit(bi.Turnbull, "em", "1")),
        "`Turnbull` `product-limit`": (100, fit(bi.Turnbull, "product-limit", "1")),
        "`CoxPH` `em`": (200, fit(bi.CoxPH, "em")),
        **{f"`CoxPH` `{own}`": (300, fit(bi.CoxPH, own)) for own in IMPUTERS},
        "`CoxPH`, Efron's ties": (10_000, fit(bi.CoxPH, data=exact, ties="efron")),
        "`SplinePH` `poisson`": (1000, fit(bi.SplinePH, "poisson", data=exact)),
        "`HEFT`": (5000, fit(bi.HEFT)),
        "`ProportionalOdds` `shen`": (500, fit(bi.ProportionalOdds, "shen")),
        "`AFT` `rabinowitz`": (300, fit(bi.AFT, "rabinowitz", "x1 + x4")),
        "`AFT` `li-pu`": (500, fit(bi.AFT, "li-pu", "x1")),
        **{f"`AFT` `{x}`": (500, fit(bi.AFT, x, "x1 + x4", exact)) for x in ("rank", "ritov")},
        "`Parametric`, generalised gamma": (3000, fit(bi.Parametric, dist="gengamma")),
        "The bootstrap": (1000, fit(bi.Parametric, options={"n_boot": 200})),
    },
    "Terms and studies": {
        "A smooth": (5000, fit(bi.SplinePH, terms="x1 + s(age)", data=grouped(10))),
        "Groups of 10": (5000, FRAIL),
        "Strata of 200": (5000, fit(bi.SplinePH, data=grouped(200), strata="centre")),
        "`ProportionalOdds`, strata of 200": (
            2000,
            fit(bi.ProportionalOdds, data=grouped(200), strata="centre"),
        ),
        "`CoxPH`, matched pairs": (2000, fit(bi.CoxPH, strata="pair")),
        "A survey": (10_000, fit(bi.SplinePH, sampling_weights="w", cluster="pair")),
        "An effect that changes": (5000, fit(bi.SplinePH, varying=["x4"])),
        "A covariate that changes": (5000, moving(bi.SplinePH)),
        "`CoxPH`, a covariate that changes": (1000, moving(bi.CoxPH)),
        **{name: (3000, outcome(name)) for name in list(outcome_speed.JOBS)[1:]},
        "`CompetingRisks`": (1000, competing("spline")),
        "`CompetingRisks`, free": (200, competing("free", se="none")),
        "`IllnessDeath`, a reset clock": (300, illness_death(baseline="weibull", clock="reset")),
        "`MultiState`": (2000, multistate),
    },
    "Posteriors": {
        "`SplinePH` by NUTS": (300, POSTERIOR),
        "`CoxPH` by NUTS": (300, sample(bi.CoxPH)),
        "Groups of 10, by NUTS": (200, sample(bi.SplinePH, "x1 + (1 | centre)", grouped(10))),
        "`PiecewisePH`, augmented": (100, sample(bi.PiecewisePH, options={"augment": True})),
        **{
            f"`{family.__name__}` by Laplace": (4000, sample(family))
            for family in (bi.CoxPH, bi.Parametric, bi.PiecewisePH, bi.ProportionalOdds, bi.HARE)
        },
        **{
            f"`{family.__name__}` by Laplace": (500, sample(family, options={"method": "laplace"}))
            for family in (bi.HEFT, bi.LocalLikelihoodPH, bi.AFT)
        },
    },
    "Results": {
        "A curve for each row": (
            2000,
            after(SPLINE, lambda own: own.survival(plain(sum(own.counts.values()) // 2), [1, 2])),
        ),
        **{
            f"A standardised contrast, {name}": (
                10_000,
                after(job, lambda own: own.contrast("rmst", *ARMS, **CONTRAST)),
            )
            for name, job in {"`CoxPH`": COX, "posterior": POSTERIOR, "groups": FRAIL}.items()
        },
        "`Turnbull`'s median": (10_000, after(CURVE, lambda own: own.quantile())),
        "`impute`": (5000, after(SPLINE, lambda own: own.impute(**SEED))),
        "`loo`": (4000, after(POSTERIOR, lambda own: own.loo())),
        "`predictive`": (100, after(POSTERIOR, lambda own: own.predictive(**SEED))),
        "`pool`": (5000, imputed_fits),
        "`save` and `load`": (30_000, after(SPLINE, reloaded)),
        "`report`, with its checks": (
            10_000,
            after(POSTERIOR, lambda own: bi.report({"": own}, "a.html")),
        ),
    },
    "Tests, trials and files": {
        "`logrank_test`": (10_000, on_table(partial(bi.logrank_test, RESPONSE + "x4"))),
        "`conventional`": (
            10_000,
            on_table(lambda own: bi.conventional(bi.CoxPH(RESPONSE + "x4", own))),
        ),
        "`subgroups`": (
            5000,
            on_table(lambda own: bi.subgroups(bi.CoxPH(RESPONSE + "x4", own), "x4", by=["w"])),
        ),
        "`power`": (
            300,
            lambda n: partial(
                bi.power,
                n,
                0.7,
                baseline=stats.expon(scale=4),
                visits=range(1, 9),
                jitter=0.2,
                replicates=50,
                **SEED,
            ),
        ),
        "`simulate`": (30_000, lambda n: partial(simulated, n)),
        "`from_visits`": (
            10_000,
            on_table(bi.from_visits, lambda n: simulated(n, records=True)[1]),
        ),
        "`read`, CSV": (50_000, reading(".csv", partial(pd.DataFrame.to_csv, index=False))),
        "`read`, Stata": (50_000, reading(".dta", pd.DataFrame.to_stata)),
        "`read`, Excel": (2000, reading(".xlsx", partial(pd.DataFrame.to_excel, index=False))),
    },
}


def at_size(prepare, n):
    """The least of a few times, and the memory that the first call added."""
    call, times = prepare(n), []
    timed.reset_peak()
    before = timed.memory("VmRSS")
    while len(times) < 3 and sum(times) < 2:
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
        if len(times) == 1:
            added = timed.memory("VmHWM") - before
    return min(times), added


def in_this_process(kind, name, factor):
    warnings.simplefilter("ignore")
    n, prepare = JOBS[kind][name]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        prepare(max(100, n // 5))()  # so that all is compiled and imported
        return at_size(prepare, factor * n)


def measure(kind, name):
    """Each size has a new process, which has no freed memory to use again."""
    found = []
    for factor in (1, 10):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            try:
                found.append(pool.apply_async(in_this_process, (kind, name, factor)).get(PATIENCE))
            except multiprocessing.TimeoutError:
                found.append((PATIENCE, np.nan))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--again", nargs="*", default=[], help="words of the jobs to time anew")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    tasks = {name: partial(measure, kind, name) for kind, own in JOBS.items() for name in own}
    found = study.kept(study.file_for("speed", "tenfold"), tasks, arguments.again)
    lines, missed = [], []
    for kind, own in JOBS.items():
        lines.append([f"**{kind}**", *[""] * 4])
        for name, (n, _) in own.items():
            (seconds, added), (longer, more) = found[name]
            growth = longer / seconds, more / max(added, NOTICEABLE)
            memory = f"{growth[1]:.1f}" if added > NOTICEABLE else f"to {1000 * more:,.0f} MB"
            lines.append([name, f"{n:,}", short(seconds), f"{growth[0]:.1f}", memory])
            missed += [f"{name}: {growth}"] * (not (growth[0] <= TIME and growth[1] <= MEMORY))
    table = study.markdown(["Job", "From n", "Seconds there", "Time", "Added memory"], lines)
    study.report({"tenfold": table}, missed, arguments.write)


if __name__ == "__main__":
    main()
