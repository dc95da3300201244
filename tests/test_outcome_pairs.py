"""The contract of the outcomes: each with every family, and with every other feature."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bi
from bayes_ic.likelihood.integrated import integrated_term
from bayes_ic.likelihood.likelihood import objective
from bayes_ic.results.result import internals
from tests.routes import assert_one_likelihood, assert_sampled_density
from tests.studies import FEATURES, OUTCOMES, by_definition, model_of, study
from tests.support import (
    DECLARED,
    FAMILIES,
    assert_derivatives,
    draw,
    in_ci,
    quietly,
)

NEW = {"x": 0.3, "g": "b", "age": 50, "site": 0, "z": 0.1}
PAIRS = [
    pair
    for pair in itertools.combinations(FEATURES, 2)
    if pair[0] in OUTCOMES and pair != ("cure", "non-mixture")
]
REFUSED = {
    ("cure", "truncated"),
    ("non-mixture", "truncated"),
    ("prevalent", "origin"),
    ("truncated", "tests"),
    ("origin", "tests"),
    ("origin", "paths"),
}
ON_PAPER = [
    *((name,) for name in OUTCOMES),
    *(pair for pair in PAIRS if pair not in REFUSED and pair[1] in (*OUTCOMES, "entry")),
    ("cure", "prevalent", "tests", "entry"),
    ("truncated", "origin", "entry"),
]
named = {"ids": "+".join}


def near_the_truth(result, sds=3.5):
    table = result.summary()
    truth = {"x": 0.5, "g[T.b]": -0.6, "cure: x": 0.6, "prevalent: g[T.b]": 0.7, "z": 0.0}
    return (abs(table["estimate"] - table.index.map(truth)) < sds * table["se"]).all()


@pytest.mark.parametrize("features", ON_PAPER, **named)
def test_the_likelihood_is_that_of_the_definitions(features):
    _, data, arguments = study(*features, n=120)
    fit = quietly(model_of(*features, n=120).fit)
    wanted = by_definition(fit, data, arguments)
    if "tests" in features:  # the prior counts as a validation study
        rate = fit.parameters().loc["specificity", "estimate"]
        wanted += stats.binom.logpmf(19, 20, rate) - stats.binom.logpmf(19, 20, 0.95)
    assert fit.log_likelihood == pytest.approx(wanted, abs=1e-3 if "origin" in features else 1e-8)


@pytest.mark.parametrize("pair", sorted(REFUSED), **named)
def test_what_cannot_be_combined_is_refused_by_name(pair):
    formula, data, arguments = study(*pair)
    if pair == ("origin", "tests"):
        formula = formula.replace("result", "result, origin=(origin_first, origin_last)")
    with pytest.raises(bi.DataError, match="cannot have both"):
        bi.SplinePH(formula, data, **arguments)


@pytest.mark.parametrize(
    "pair",
    [
        pytest.param(pair, marks=[pytest.mark.slow] * ("groups" in pair))
        for pair in PAIRS
        if pair not in REFUSED
    ],
    **named,
)
def test_every_pair_is_fitted_predicted_imputed_and_saved(pair, tmp_path):
    fit = quietly(model_of(*pair, family=bi.SplinePH, knots=4).fit)
    assert fit.converged and near_the_truth(fit), fit
    fitted = internals(fit)
    theta = fitted.uncertainty.theta[: fitted.regression.size] + 0.01
    regression, tolerance = fitted.regression, 1e-6
    if (term := integrated_term(regression)) is not None:  # its gradient is the true integral's
        regression, tolerance = regression.with_term(term, replace(term, nodes=29)), 1e-4
    assert_derivatives(objective(regression, fitted.data.rows), theta, tolerance)
    curve = fit.survival(NEW, [0.5, 1, 2, 3])
    assert (curve["estimate"].diff()[1:] < 0).all()
    assert curve["estimate"].between(curve["lower"], curve["upper"], "neither").all()
    times, rows = (
        fit.impute(2, random_seed=1)["time"].to_numpy().reshape(2, -1),
        fitted.data.subjects,
    )
    low = rows.entry if "tests" in pair else rows.left
    assert (times >= low).all() and ("tests" in pair or (times <= rows.right).all())
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bi.load(tmp_path / "fit.nc").survival(NEW, [0.5, 1, 2, 3]), curve)


def takes(family, outcome):
    return set(FEATURES[outcome][1]) - {"id"} <= DECLARED[family].supports


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "Turnbull"])
def test_every_estimator_takes_an_outcome_or_names_one_that_does(family, outcome):
    if not takes(family, outcome):
        with pytest.raises(ValueError, match=r"cannot honour.*These can: .*SplinePH"):
            model_of(outcome, family=FAMILIES[family])
        return
    model = model_of(outcome, family=FAMILIES[family], n=500)
    for method in model.methods:
        if method not in DECLARED[family].any_terms:
            with pytest.raises(ValueError, match=r"takes no .*Use its .*sample\(\)"):
                model.fit(method)
            continue
        fit, truth = quietly(model.fit, method), model_of(outcome, n=500).fit()
        assert fit.converged, fit.warnings
        ours, theirs = (
            own.survival(times=[1, 2.5], level=0.999, standardise=True) for own in (fit, truth)
        )
        assert theirs["estimate"].between(ours["lower"], ours["upper"]).all()


@pytest.mark.parametrize("features", [*ON_PAPER[:6], *ON_PAPER[-2:], ("cure", "groups")], **named)
def test_the_pymc_model_has_the_same_likelihood(features):
    model = model_of(*features, family=bi.SplinePH, n=40, knots=2)
    target = model._setup.log_posterior
    theta = target.start + np.random.default_rng(1).normal(0, 0.1, len(target.start))
    assert_one_likelihood(model, theta)


@pytest.mark.parametrize("features", [*ON_PAPER, *((own, "groups") for own in OUTCOMES)], **named)
def test_nuts_is_given_the_posterior(features):
    assert_sampled_density(model_of(*features, family=bi.SplinePH, n=40, knots=2), points=2)


IN_CI = [("SplinePH", ("tests",)), ("CoxPH", ("cure",)), ("PiecewisePH", ("truncated", "origin"))]
POSTERIORS = [
    *(("SplinePH", (name,)) for name in OUTCOMES),
    ("SplinePH", ("cure", "prevalent", "tests", "groups")),
    *IN_CI[1:],
    ("LocalLikelihoodPH", ("prevalent",)),
]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "features"), in_ci(POSTERIORS, *IN_CI), ids=str)
def test_posteriors_pass_their_verdict_and_find_the_truth(family, features):
    post = draw(model_of(*features, family=FAMILIES[family]))
    assert post.converged and near_the_truth(post)
    assert np.isfinite(quietly(post.loo).elpd)
