"""A few predictors stand for a population, and give what all its members would."""

import numpy as np
import pytest

import bayes_ic as bi
from bayes_ic.numerics.condensing import condensed
from bayes_ic.results import standardised
from tests.support import draw, mixed

ONE = "Interval(left, right) ~ x + g"
RESULTS = {
    "steps": lambda data: bi.CoxPH(ONE, data, strata="site").fit(),
    "odds": lambda data: bi.ProportionalOdds(ONE, data).fit("npmle"),
    "times": lambda data: bi.Parametric(ONE, data, "lognormal").fit(),
    "groups": lambda data: draw(bi.SplinePH(ONE, data, frailty="site"), draws=25, method="laplace"),
    "slopes": lambda data: draw(bi.Parametric(ONE + " + (1 + x | site)", data), draws=25, tune=50),
}


def test_a_gauss_rule_has_its_points_moments():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(3, 200)), rng.uniform(size=200)
    points[1], points[2] = points[1] > 0, 0.3  # fewer distinct points than nodes
    nodes, shares = condensed(points, weights, 5)
    for power in range(10):
        np.testing.assert_allclose((shares * nodes**power).sum(axis=1), points**power @ weights)


@pytest.mark.filterwarnings("ignore::bayes_ic.ConvergenceWarning")
@pytest.mark.parametrize("name", RESULTS)
def test_condensed_populations_give_the_sums_over_their_members(name, monkeypatch):
    result, used = RESULTS[name](mixed(300)), []

    def answers():
        options = {"newdata": {"g": ["a", "b"]}, "standardise": True}
        curves = [result.survival] + [result.hazard] * (name in ("times", "groups"))
        tables = [
            own(times=np.linspace(0.5, 3, 4 if name in ("groups", "slopes") else 70), **options)
            for own in curves
        ]
        return np.vstack([own[["estimate", "lower", "upper"]] for own in tables])

    monkeypatch.setattr(standardised, "condensed", lambda *own: used.append(1) or condensed(*own))
    quick = answers()
    monkeypatch.setattr(standardised._Stratum, "enough", lambda *_: None)
    assert used
    np.testing.assert_allclose(quick, answers(), rtol=1e-6)
