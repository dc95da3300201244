"""Nanoseconds a row for the main kernels, beside their exponentials and logarithms alone.

All run on one core. With --write, the table goes into docs/performance.md.
"""

import argparse
import math
import timeit
from functools import partial

import numba
import numpy as np

import bayes_ic as bi
from bayes_ic import threads
from bayes_ic.engine.model import posterior_setup
from bayes_ic.families.hare.hazard import hare_regression
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.nuts import whitened_density
from bayes_ic.likelihood.likelihood import totals
from bayes_ic.npmle.likelihood import StepLikelihood
from bayes_ic.npmle.support import find_support, reduce_support
from bayes_ic.numerics import simd
from benchmarks import study, timed, workload
from benchmarks.speed_report import short

ROWS, DRAWS = 20_000, 128


def seconds(call):
    call()
    return min(timeit.repeat(call, number=1, repeat=15))


def cost_of(function):
    """Nanoseconds for each value, in a loop that does nothing else."""

    @numba.njit(error_model="numpy", fastmath={"contract"})
    def loop(values, found):
        for _ in range(100):
            for at in range(len(values)):
                found[at] = function(values[at])

    values = np.random.default_rng(0).uniform(0.1, 2, 2000)
    return 1e9 * seconds(partial(loop, values, np.empty(len(values)))) / (100 * len(values))


def kernels():
    """Each one's name, call and units of work; and how many exp, expm1 and log a row needs."""
    data = workload.make(ROWS, 1)
    spline, weibull = (
        posterior_setup(family(timed.FORMULA, data)).log_posterior
        for family in (bi.SplinePH, bi.Parametric)
    )
    rows, theta = spline.rows, spline.mode.maximum.theta
    event = rows.bounded.mean()
    times = (rows.left > 0).mean() + event
    call = partial(spline.objective, theta)
    yield "Spline: value, gradient and Hessian", call, 1, math, (1 + times, event, event)
    call = partial(spline.totals, np.tile(theta, (DRAWS, 1)))
    yield "Spline: a draw's value", call, DRAWS, simd, (1, times + event, event)
    play, z = whitened_density(Geometry.of(spline))(), np.zeros(len(theta) + 1)
    yield "Spline: NUTS's tape", partial(play, z), 1, simd, (1 + times, times + event, event)
    call = partial(weibull.objective, weibull.mode.maximum.theta)
    yield "Weibull: value, gradient and Hessian", call, 1, simd, (times, event, event)

    support = reduce_support(find_support(rows, 1, False), "ph")[0]
    steps = np.where(support.anchor, 0.0, 1 / len(support))
    for name, x in (("`CoxPH`", rows.x), ("`Turnbull`", rows.x[:, :0])):
        call = partial(StepLikelihood(support, rows.weight, x, "ph"), np.zeros(x.shape[1]), steps)
        yield f"{name}: value and gradient", call, 1, simd, (bool(x.size), event, event)

    search, knots = bi.HARE(timed.FORMULA, data)._search, np.array([1.0, 2.0])
    names = ["1", *timed.TERMS, "(1 - t)+", "(2 - t)+", "(1 - t)+ * x1", "x1 * x2"]
    basis = search.empty.having(list(map(search.empty.parse, names)))
    passed = np.searchsorted(knots, rows.ends).mean() + times
    moves, likelihood = np.random.default_rng(0), search.likelihood(basis)

    def moved():
        return likelihood(moves.normal(0, 0.01, len(names)))  # it remembers the last point

    yield (
        "`HARE`, 10 terms: value, gradient and Hessian",
        moved,
        1,
        math,
        (passed + times + event, event, event),
    )
    call = partial(totals(hare_regression(basis, 0.0), rows), np.zeros((DRAWS, len(names))))
    yield "`HARE`, 10 terms: a draw's value", call, DRAWS, simd, (1, passed + event, event)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    costs = {own: [cost_of(own.exp), cost_of(own.expm1), cost_of(own.log)] for own in (math, simd)}
    lines = []
    for name, call, draws, functions, counts in kernels():
        whole, bare = 1e9 * seconds(call) / (ROWS * draws), np.dot(costs[functions], counts)
        lines.append([name, short(whole), short(bare), short(whole / bare)])
    table = study.markdown(["Kernel", "Nanoseconds", "Exponentials and logs", "Ratio"], lines)
    study.report({"kernels": table}, [], parser.parse_args().write)


if __name__ == "__main__":
    with threads.alone(), threads.serial_blas():
        main()
