"""One job of ``benchmarks.speed``, in a process of its own: a line of JSON for each size.

A job takes the table and returns the log-likelihood. Peers may run in another environment, so each
job imports its own library.
"""

import json
import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import workload

TERMS = list(workload.BETA)
FORMULA = "Interval(left, right) ~ " + " + ".join(TERMS)


def right_censored(n, seed):
    """The workload's event times themselves, censored uniformly."""
    data, rng = workload.make(n, seed), np.random.default_rng([seed, 1])
    risk = np.exp(data[TERMS].to_numpy() @ list(workload.BETA.values()))
    event = workload.SCALE * (rng.exponential(size=n) / risk) ** (1 / workload.SHAPE)
    end = rng.uniform(0, 6, n)
    return data.assign(left=np.minimum(event, end), right=np.where(event < end, event, np.inf))


def table(name, n, seed=1):
    return (right_censored if name.endswith("right-censored") else workload.make)(n, seed)


def fitted(family, method, data):
    import bayes_ic as bi

    formula = "Interval(left, right) ~ 1" if family == "Turnbull" else FORMULA
    fit = getattr(bi, family)(formula, data).fit(method, random_seed=1, progressbar=False)
    return {"log_likelihood": fit.log_likelihood, "converged": fit.converged}


def posterior(data):
    import bayes_ic as bi

    post = bi.SplinePH(FORMULA, data).sample(method="laplace", random_seed=1, progressbar=False)
    return {"effective_size": post.diagnostics["effective_size"], "converged": post.converged}


def surpyval(name, data):
    import surpyval

    left, right = data[["left", "right"]].to_numpy().T
    if name == "Turnbull":
        fit = surpyval.Turnbull.fit(xl=left, xr=right, turnbull_estimator="Kaplan-Meier")
        return lambda: np.log(fit.sf(left) - np.where(np.isinf(right), 0, fit.sf(right))).sum()
    flag = np.select([np.isinf(right), left == 0], [1, -1], 2)
    ends = np.column_stack([np.where(flag == -1, right, left), np.where(flag == 1, left, right)])
    fit = getattr(surpyval, name).fit(ends, data[TERMS].to_numpy(), c=flag)
    fit.standard_errors()
    return lambda: fit.log_likelihood if name == "IntervalCoxPH" else -fit.neg_ll()


def lifelines(name, data):
    import lifelines

    if name == "WeibullAFTFitter":
        data = data.assign(left=np.maximum(data["left"], 1e-12))  # it refuses a left end of 0
        fit = lifelines.WeibullAFTFitter().fit_interval_censoring(data, "left", "right")
        return {"log_likelihood": fit.log_likelihood_}
    lifelines.KaplanMeierFitter().fit_interval_censoring(data["left"], data["right"])
    return {}


OURS = {
    "Turnbull": ("Turnbull", None),
    "CoxPH": ("CoxPH", None),
    "ProportionalOdds npmle": ("ProportionalOdds", "npmle"),
    "ProportionalOdds": ("ProportionalOdds", None),
    "Parametric": ("Parametric", None),
    "SplinePH": ("SplinePH", None),
    "PiecewisePH": ("PiecewisePH", None),
    "AFT": ("AFT", None),
    "LocalLikelihoodPH": ("LocalLikelihoodPH", None),
    "HARE": ("HARE", None),
    "HARE, right-censored": ("HARE", None),
}
JOBS = {name: partial(fitted, *how) for name, how in OURS.items()}
JOBS["SplinePH posterior"] = posterior
JOBS |= {
    f"surpyval {x}": partial(surpyval, x) for x in ("Turnbull", "IntervalCoxPH", "RoystonParmarPH")
}
JOBS |= {f"lifelines {x}": partial(lifelines, x) for x in ("KaplanMeierFitter", "WeibullAFTFitter")}


def memory(field):
    """In GB. Linux tells the current use and can reset the peak; elsewhere there is one peak."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split(f"{field}:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def reset_peak():
    if (reset := Path("/proc/self/clear_refs")).exists():
        reset.write_text("5")


def measure(name, sizes):
    job = JOBS[name]
    job(table(name, 100 if "Kaplan" in name else 300, 2))
    start = memory("VmRSS")
    for n in sizes:
        data, times = table(name, n), []
        reset_peak()
        while len(times) < 7 and (sum(times) < 3 or (len(times) < 3 and sum(times) < 15)):
            found = None  # so that two results are never held at once
            began = time.perf_counter()
            found = job(data)
            times.append(time.perf_counter() - began)
            if len(times) == 1:
                peak = memory("VmHWM")
        found = {"log_likelihood": float(found())} if callable(found) else found
        figures = {"n": n, "seconds": min(times), "peak": peak, "added": peak - start}
        print(json.dumps(figures | found), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    try:
        measure(sys.argv[1], list(map(int, sys.argv[2:])))
    except ModuleNotFoundError:
        sys.exit(3)
