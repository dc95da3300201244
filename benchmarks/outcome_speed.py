"""The time of a spline fit with each kind of outcome, beside the plain one on as many rows.

All are warm, and measured in one run. With --write, the table goes into docs/performance.md.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ic as bi
from benchmarks import study, timed
from benchmarks.structured_speed import seconds

TERMS = " + ".join(timed.TERMS)
INTERVAL, SHARE = "Interval(left, right)", {"intercept": -1.0, timed.TERMS[0]: 0.5}
RATES = {"sensitivity": 0.9, "specificity": 0.98}
#: The response, then what is added to the simulation and to the model.
JOBS = {
    "Plain": (INTERVAL, {}, {}),
    "Mixture cure": (INTERVAL, {"cure": SHARE}, {"cure": f"~ {TERMS}"}),
    "Non-mixture cure": (
        INTERVAL,
        {"cure": SHARE, "cure_type": "non-mixture"},
        {"cure": f"~ {TERMS}", "cure_type": "non-mixture"},
    ),
    "Prevalence": (INTERVAL, {"prevalent": SHARE}, {"prevalent": f"~ {TERMS}"}),
    "Right truncation": (
        INTERVAL,
        {"right_truncation": stats.uniform(2, 10)},
        {"right_truncation": "cutoff"},
    ),
    "One imperfect test each": (
        "CurrentStatus(time, result)",
        RATES | {"visits": stats.uniform(0.1, 5)},
        RATES,
    ),
    "Repeated imperfect tests": ("Tests(time, result)", RATES, RATES | {"id": "id"}),
    "An uncertain origin": (
        "Interval(left, right, origin=(origin_first, origin_last))",
        {"origin": 1.0, "growth": 0.2},
        {"growth": 0.2},
    ),
}


def table_of(response, truth, n):
    """A table of ``n`` rows. Subjects have eight visits, and covariates that are all distinct."""
    rng = np.random.default_rng(1)
    covariates = pd.DataFrame(rng.normal(size=(2 * n, len(timed.TERMS))), columns=timed.TERMS)
    visits = {"visits": [0.7, 1.4, 2.1, 3, 4.5, 7, 10, 14], "jitter": 0.05}
    data, tests = bi.simulate(
        covariates,
        dict.fromkeys(timed.TERMS, 0.2),
        baseline=stats.weibull_min(1.5, scale=2),
        records=True,
        random_seed=rng,
        **visits | truth,
    )
    return (tests.merge(data, on="id") if "result" in response else data).head(n)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    times = {
        name: seconds(bi.SplinePH, TERMS, table_of(response, truth, options.rows), response, **own)
        for name, (response, truth, own) in JOBS.items()
    }
    table = [(name, f"{own:.2f}", f"{own / times['Plain']:.1f}") for name, own in times.items()]
    print(text := study.markdown(["Outcome", "Seconds", "Times the plain fit's"], table))
    if options.write:
        study.publish("performance.md", "outcomes", text)
