"""The outcomes in PyMC: the blocks and the pages of ``models/``, against the library's fits."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayes_ic as bi
from models import cure, delay, imperfect_tests
from tests.studies import model_of, study
from tests.support import graph_log_likelihood, observed_terms, quietly


def estimates(fit):
    return pd.concat([fit.coef, fit.parameters()["estimate"]])


def weibull(p):
    return {"shape": 1 / p["scale"], "scale": np.exp(p["intercept"])}


def observe(features, law, data, p):
    """Add the variable, with the shares and the error rate that ``p`` has."""
    given = {}
    if "cure" in features:
        given["cure"] = p["cure: intercept"] + p["cure: x"] * data["x"].to_numpy()
    if "prevalent" in features:
        b = (data["g"] == "b").to_numpy()
        given["prevalent"] = p["prevalent: intercept"] + p["prevalent: g[T.b]"] * b
    if "truncated" in features:
        given["right_truncation"] = data["cutoff"]
    if "origin" in features:
        given |= {"origin": (data["origin_first"], data["origin_last"]), "growth": 0.4}
    if "tests" not in features:
        return bi.pymc.IntervalCensored("interval", law, data["left"], data["right"], **given)
    given |= {"sensitivity": 0.85, "specificity": pm.Beta("rate", 1, 1), "id": data["id"]}
    return bi.pymc.ImperfectTests("interval", law, data["time"], data["result"], **given)


CASES = [("cure", "prevalent"), ("truncated", "origin"), ("cure", "prevalent", "tests")]


@pytest.mark.parametrize("features", CASES, ids="+".join)
def test_a_distribution_has_the_likelihood_of_the_parametric_model(features):
    data = study(*features, n=100)[1]
    rate = {"specificity": 0.93} if "tests" in features else {}
    fit = quietly(model_of(*features, n=100, effect="aft", **rate).fit)
    p = estimates(fit)
    location = p["intercept"] + p["x"] * data["x"] + p["g[T.b]"] * (data["g"] == "b")
    with pm.Model() as model:
        law = pm.Weibull.dist(pm.HalfNormal("shape"), np.exp(location.to_numpy()))
        observe(features, law, data, p)
    values = {"shape": 1 / p["scale"]} | ({"rate": 0.93} if rate else {})
    assert observed_terms(model, values).sum() == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize("features", CASES, ids="+".join)
def test_a_baselines_law_has_the_likelihood_of_its_family(features):
    formula, data, arguments = study(*features, n=100)
    arguments |= {"specificity": 0.93} if "tests" in features else {}
    arguments |= {name: True for name in ("cure", "prevalent") if name in features}
    own = bi.PiecewisePH(formula.replace("x + g", "1"), data, 0, **arguments)
    target = own._setup.log_posterior
    p = pd.Series(0.0, ["cure: intercept", "cure: x", "prevalent: intercept", "prevalent: g[T.b]"])
    theta = np.zeros(len(target.start))
    with pm.Model() as model:
        baseline = bi.pymc.PiecewiseBaseline("h0", [0, 1], [1, 2], cuts=0)
        shift = target.regression.hazard.offset - np.log(2 / (0.5 + 1.5))
        observe(features, baseline.ph(shift), data, p)
    values = {"h0_theta": [0.0]} | ({"rate": 0.93} if "tests" in features else {})
    assert observed_terms(model, values).sum() == pytest.approx(graph_log_likelihood(own, theta))


def test_the_page_of_cure_and_prevalence():
    data = study("cure", "prevalent")[1].assign(x=lambda own: own["x"] - own["x"].mean())
    formula = "Interval(left, right) ~ x"
    fit = bi.Parametric(formula, data, effect="ph", cure="~ x", prevalent=True).fit()
    p, left = estimates(fit), data["left"].fillna(-1).mask(data["right"] == 0, -1)
    values = weibull(p) | {"beta": [p["x"]], "cure": [p["cure: x"]]}
    values |= {
        "cure_intercept": p["cure: intercept"],
        "prevalence": special.expit(p["prevalent: intercept"]),
    }
    page = cure.build(left.to_numpy(), data["right"].to_numpy(), data[["x"]].to_numpy())
    assert observed_terms(page, values).sum() == pytest.approx(fit.log_likelihood)


def test_the_page_of_delays():
    formula, data, arguments = study("truncated", "origin")
    fit = bi.Parametric(formula.replace("x + g", "1"), data, "lognormal", **arguments).fit()
    columns = data[["left", "right", "origin_first", "origin_last", "cutoff"]].to_numpy().T
    values = dict(zip(["mu", "sigma"], estimates(fit), strict=True))
    found = observed_terms(delay.build(*columns, growth=0.4, points=2000), values).sum()
    assert found == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_the_page_of_imperfect_tests():
    times, rates = np.arange(1.0, 6), {"sensitivity": 0.8, "specificity": 0.95}
    law = {"baseline": stats.weibull_min(1.5, scale=4), "visits": times, "records": True}
    data, tests = bi.simulate({"x": [-1, 1] * 100}, {"x": 0.3}, **law, **rates, random_seed=1)
    both = tests.merge(data[["id", "x"]])
    fit = bi.Parametric("Tests(time, result) ~ x", both, effect="ph", id="id", **rates).fit()
    results = tests["result"].to_numpy(float).reshape(200, -1)
    page = imperfect_tests.build(times, results, data[["x"]].to_numpy())
    values = weibull(estimates(fit)) | rates | {"beta": fit.coef.to_numpy()}
    assert observed_terms(page, values).sum() == pytest.approx(fit.log_likelihood)
