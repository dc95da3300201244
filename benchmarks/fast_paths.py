"""Milliseconds for each fused kernel and for the general route. A kernel that gains little goes."""

import timeit
from functools import partial

import numpy as np

import bayes_ic as bi
from bayes_ic.engine.model import posterior_setup
from bayes_ic.families.hare.hazard import hare_regression
from bayes_ic.families.odds.points import OddsPoints
from bayes_ic.families.odds.shen import ShenLikelihood
from bayes_ic.hazards.odds_spline import OddsSpline
from bayes_ic.likelihood.likelihood import Likelihood, general_objective, totals
from bayes_ic.likelihood.regression import Regression
from bayes_ic.threads import serial_blas
from benchmarks import study, timed, workload


def pairs(data):
    """Each kernel's name, its call, and the same call by the general route."""
    for family in (bi.SplinePH, bi.PiecewisePH, bi.Parametric):
        target = posterior_setup(family(timed.FORMULA, data)).log_posterior
        rows, theta = target.rows, target.start + 0.01
        general = general_objective(target.regression, rows)
        yield family.__name__, partial(target.objective, theta), partial(general, theta)
        if family is bi.SplinePH:
            draws, general = np.tile(theta, (128, 1)), Likelihood(target.regression, rows).totals
            yield "SplinePH, 128 draws", partial(target.totals, draws), partial(general, draws)
    hazard = OddsSpline.of(np.array([0, 1, 2, rows.last]), np.array([2, 1, 1]), -1.0, 1)
    regression = Regression.of(hazard, *target.regression.terms)
    fused, theta = ShenLikelihood(hazard, OddsPoints.of(rows, None)), np.zeros(regression.size)
    yield "Shen's sieve", partial(fused, theta), partial(general_objective(regression, rows), theta)
    search = bi.HARE(timed.FORMULA, data)._search
    names = ["1", *timed.TERMS, "(1 - t)+", "(2 - t)+", "(1 - t)+ * x1", "x1 * x2"]
    basis, theta = search.empty.having(list(map(search.empty.parse, names))), np.zeros(len(names))
    general = general_objective(hare_regression(basis, 0.0), rows)
    regression, draws = hare_regression(basis, 0.0), np.tile(theta, (128, 1))
    routes = totals(regression, rows), Likelihood(regression, rows).totals
    yield "HARE, 128 draws", *(partial(route, draws) for route in routes)
    yield "HARE's search", partial(search.likelihood(basis), theta), partial(general, theta)


def main():
    lines = []
    for n in (100, 3000, 100_000):
        for name, *calls in pairs(workload.make(n, 1)):
            fused, general = (1000 * min(timeit.repeat(call, number=1)) for call in calls)
            lines.append([name, n, f"{fused:.3g}", f"{general:.3g}", f"{general / fused:.1f}"])
    print(study.markdown(["Kernel", "Rows", "Fused", "General", "Gain"], sorted(lines)))


if __name__ == "__main__":
    with serial_blas():
        main()
