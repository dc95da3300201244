"""Priors, samplers, verdicts and the bootstrap, apart from any one family."""

import arviz as az
import numpy as np
import pytest
from scipy import stats

import bayes_ic as bi
from bayes_ic.engine import sampling
from bayes_ic.inference import diagnostics, nuts
from bayes_ic.inference.laplace import pareto_smoothed
from bayes_ic.inference.sampled import Sampled
from tests.support import INF, bundled, draw, mixed, quietly

FORMULA = "Interval(left, right) ~ x + g"


def test_importance_weights_recover_a_known_target_and_flag_a_heavy_tail():
    x = np.random.default_rng(0).normal(size=4000)
    weight, k = pareto_smoothed(stats.norm(0.5, 0.8).logpdf(x) - stats.norm.logpdf(x))
    assert weight @ x == pytest.approx(0.5, abs=0.05)
    assert k < 0.3
    assert pareto_smoothed(stats.norm(0, 5).logpdf(x) - stats.norm.logpdf(x))[1] > 0.7


def test_each_kind_of_bad_sample_gets_its_own_advice():
    good = np.random.default_rng(0).normal(size=(4, 1000, 2))

    def problems(draws, divergent=0):
        diverging = np.arange(4000).reshape(4, 1000) < divergent
        return " ".join(
            diagnostics.verdict(Sampled("nuts", draws, {"diverging": diverging}), draws, "ab")[1]
        )

    assert not problems(good, 4)
    assert "5 of 4000 draws diverged" in problems(good, 5)
    assert "R-hat" in problems(good + np.array([0, 0, 0, 0.6])[:, None, None] * [0, 1])
    assert "effective sample size" in problems(np.repeat(good[:, :50], 20, axis=1))
    for figures, word in [((0.8, 900), "Pareto k"), ((0.2, 300), "effective size")]:
        weighted = Sampled(
            "laplace", good, figures=dict(zip(("pareto_k", "effective_size"), figures, strict=True))
        )
        assert word in diagnostics.verdict(weighted, good, "ab")[1][0]


def test_a_run_is_repeated_if_only_a_reported_parameter_mixed_poorly(monkeypatch):
    # The intercept is a weighted sum of the coordinates. In the first run it drifts slowly, which
    # each coordinate hides under fast noise that cancels in that sum.
    model, rng = bundled(bi.Parametric, "mice"), np.random.default_rng(0)
    reported = model._setup.interpretation.parameters
    slope = (reported(np.eye(3)) - reported(np.zeros((3, 3))))[:, reported.names.index("intercept")]
    along = slope / np.linalg.norm(slope)
    noise = rng.normal(scale=0.1, size=(4, 1000, 3))
    drift = np.repeat(rng.normal(scale=0.01, size=(4, 20, 1)), 50, axis=1)
    hidden = noise + (drift - (noise @ along)[..., None]) * along
    runs = [
        Sampled("nuts", own, {"diverging": np.zeros((4, 1000), bool)}) for own in (hidden, noise)
    ]
    assert not diagnostics.verdict(runs[0], hidden, "abc")[1]
    monkeypatch.setattr(nuts, "sample_nuts", lambda *_, **__: runs.pop(0))
    assert quietly(model.sample, random_seed=1, progressbar=False).converged
    assert not runs


def test_a_short_run_warns_and_is_not_converged():
    with pytest.warns(bi.ConvergenceWarning):
        post = draw(bundled(bi.SplinePH, "cosmesis"), draws=30, chains=1)
    assert not post.converged
    assert "NOT CONVERGED" in repr(post)


def test_auto_chooses_by_size_and_falls_back(monkeypatch):
    monkeypatch.setattr(sampling, "NUTS_ROWS", 50)
    model = bi.SplinePH(FORMULA, mixed())
    assert draw(model).method == "laplace"
    assert draw(model, tune=400).method == "nuts"
    monkeypatch.setattr(diagnostics, "MAX_PARETO_K", -10)
    post = draw(model)
    assert post.method == "nuts"
    assert "Laplace approximation failed" in repr(post)


def test_loo_is_arvizs_with_a_term_for_each_subject():
    post = draw(bundled(bi.SplinePH, "cosmesis"), method="laplace")
    ours = post.loo()
    theirs = az.loo(post.idata, pointwise=True, reff=post.diagnostics["effective_size"] / 4000)
    assert ours.elpd_i.shape == (94,)
    np.testing.assert_allclose(ours.elpd_i, theirs.elpd_i, atol=1e-9)
    assert (ours.elpd, ours.se, ours.p) == pytest.approx((theirs.elpd, theirs.se, theirs.p))


def test_to_pymc_works_unaided():
    import pymc as pm

    data = mixed(60).assign(n=np.arange(60) % 3)
    model = bi.SplinePH(FORMULA, data, knots=4, weights="n")
    with model.to_pymc():
        draws = pm.sample(300, chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(draws, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
        prior = pm.sample_prior_predictive(
            400, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert draws.log_likelihood["interval"].shape == (2, 300, 60)
    assert draws.posterior["beta"].dims == ("chain", "draw", "term")
    ours = draw(model).summary()
    assert (
        np.abs(draws.posterior["beta"].mean(("chain", "draw")) - ours["estimate"]) < ours["se"] / 4
    ).all()
    assert (prior.prior_predictive["interval"] > 0).all()
    standard = prior.prior["wiggle"] / (prior.prior["smoothing_sd"] * model._basis.unit)
    assert stats.kstest(standard.to_numpy().ravel(), "norm").pvalue > 0.001


def test_bootstrap_is_seeded_whatever_the_number_of_jobs():
    model = bi.Parametric(FORMULA, mixed(300))
    one, two = (model.fit(n_boot=150, random_seed=4, n_jobs=jobs) for jobs in (1, 2))
    assert one.se_method == "bootstrap"
    assert one.resamples.equals(two.resamples)
    np.testing.assert_allclose(one.summary()["se"], model.fit().summary()["se"], rtol=0.2)


def test_failed_resamples_are_counted_and_reported():
    data = mixed(40).assign(rare=np.arange(40) < 3)
    data.loc[:2, ["left", "right"]] = [(1, 2), (3, INF), (4, INF)]
    with pytest.warns(bi.ConvergenceWarning, match="of 60 bootstrap resamples had no estimate"):
        fit = bi.Parametric("Interval(left, right) ~ rare", data).fit(n_boot=60, random_seed=0)
    assert not fit.converged
    assert len(fit.resamples) == 60 - fit.details["n_failed"] < 55


def test_cluster_errors_see_through_copied_rows():
    data = mixed(80).assign(patient=np.arange(80))
    once = bi.Parametric(FORMULA, data).fit(se="robust").summary()["se"]
    model = bi.Parametric(FORMULA, data.loc[data.index.repeat(4)], cluster="patient")
    np.testing.assert_allclose(model.fit().summary()["se"], once, rtol=1e-5)
    np.testing.assert_allclose(
        quietly(model.fit, n_boot=200, random_seed=0).summary()["se"], once, rtol=0.25
    )
    with pytest.raises(ValueError, match="would ignore cluster"):
        model.fit(se="model")
    with pytest.raises(ValueError, match="frailty"):
        model.sample()
