import numpy as np
import pandas as pd
import pytest

import bayes_ic as bi
from bayes_ic.npmle import information as step_system
from bayes_ic.numerics.caching import LightKernel
from models import turnbull as page
from tests.routes import assert_one_likelihood
from tests.support import (
    INF,
    PEERS,
    bundled,
    draw,
    having,
    mixed,
    observed_terms,
    quietly,
    table,
)

ONE = "Interval(left, right) ~ 1"
methods = pytest.mark.parametrize("method", bi.Turnbull.methods)


def support(method, *intervals, **arguments):
    fit = bi.Turnbull(ONE, table(*intervals), **arguments).fit(method)
    return fit.support[["left", "right", "mass"]].to_numpy()


@methods
@pytest.mark.parametrize("name", having("npmle"))
def test_matches_icenreg(name, method):
    peer, fit = PEERS[name]["npmle"], bundled(bi.Turnbull, name, "1").fit(method)
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-6)
    assert fit.details["gap"] < 1e-7
    if method == "npmle":
        np.testing.assert_allclose(fit.support["right"], np.array(peer["support_right"], float))
        np.testing.assert_allclose(fit.support["mass"], peer["mass"], atol=2e-5)


def test_groups_are_separate_estimates():
    fit = bundled(bi.Turnbull, "cosmesis").fit()
    peers = PEERS["cosmesis"]["npmle_by_treatment"]
    assert fit.log_likelihood == pytest.approx(sum(p["loglik"] for p in peers.values()), abs=1e-6)
    for level, own in fit.support.groupby("treatment"):
        np.testing.assert_allclose(own["left"], peers[level]["support_left"])
        np.testing.assert_allclose(own["mass"], peers[level]["mass"], atol=1e-6)
    numeric = bundled(bi.Turnbull, "veteran", "trt + celltype").fit().survival(times=30)
    assert len(numeric) == 8
    with pytest.raises(bi.DataError, match="named by columns"):
        bundled(bi.Turnbull, "veteran", "np.log(age)")


@methods
@pytest.mark.parametrize("name", having("kaplan_meier"))
def test_is_kaplan_meier_with_greenwoods_limits(name, method):
    peer, fit = PEERS[name]["kaplan_meier"], bundled(bi.Turnbull, name, "1").fit(method)
    curve, expected = fit.survival(times=peer["times"]), np.array(peer["survival"])
    np.testing.assert_allclose(curve["estimate"], expected, atol=1e-6)
    margin = 1.959964 * np.array(peer["se_greenwood"]) / (expected * -np.log(expected))
    np.testing.assert_allclose(curve["lower"], expected ** np.exp(margin), atol=1e-6)
    assert fit.quantile()["estimate"][0] == pytest.approx(peer["median"])


def test_median_limits_and_restricted_mean_match_survfit():
    # survival 3.5-3: survfit(Surv(time, status) ~ 1, veteran, conf.type = "log-log"), with
    # summary(fit, rmean = 365)$table.
    fit = bundled(bi.Turnbull, "veteran", "1").fit()
    assert list(fit.quantile().iloc[0][["lower", "upper"]]) == pytest.approx([52, 100])
    mean = fit.rmst(horizon=365).iloc[0]
    share = mean[["estimate", "upper"]].to_numpy(float) / 365
    se = np.diff(np.log(share / (1 - share)))[0] / 1.959964 * share[0] * (1 - share[0]) * 365
    assert (mean["estimate"], se) == pytest.approx((115.659216, 9.883151), abs=1e-4)


@methods
def test_cases_solved_on_paper(method):
    np.testing.assert_allclose(support(method, (1, 5), (2, 6), (3, INF)), [[3, 5, 1]])
    np.testing.assert_allclose(support(method, (0, 2), (2, 4)), [[0, 2, 0.5], [2, 4, 0.5]])
    np.testing.assert_allclose(support(method, (0, 2), (2, 4), closed="both"), [[2, 2, 1]])
    # (1/2, 0, 1/2) is self-consistent here too, but has a lower likelihood.
    trap = support(method, (0, 1), (1, 3), (1, 3), (0, 2), (0, 2), (2, 3))
    np.testing.assert_allclose(trap[:, 2], 1 / 3, atol=1e-6)
    fit = bi.Turnbull(ONE, table((2, 2), (3, 3), (1, 3), (1, 3))).fit(method)
    assert fit.survival(times=2.5)["estimate"][0] == pytest.approx(0.5)


@methods
def test_a_degenerate_estimate_is_reported(method):
    model = bi.Turnbull(ONE, table((0, 2), (3, 4), (4, INF), entry=[0, 1, 1]), entry="entry")
    with pytest.warns(bi.ConvergenceWarning, match="degenerate.*SplinePH"):
        assert not model.fit(method, **{} if method == "npmle" else {"max_iter": 1000}).converged


def test_an_unfinished_iteration_is_reported():
    with pytest.warns(bi.ConvergenceWarning, match="short of the maximum"):
        assert bundled(bi.Turnbull, "mice", "1").fit("em", max_iter=5).details["gap"] > 1e-3


@pytest.mark.parametrize("seed", range(25))
def test_random_samples_meet_the_kuhn_tucker_conditions(seed):
    # Checked on a fine grid with a plain indicator matrix, apart from the solver's own support.
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 60)
    entry = rng.integers(0, 3, n) * (rng.uniform(size=n) < 0.3 * (seed % 2))
    left = entry + rng.integers(0, 8, n)
    right = np.where(rng.uniform(size=n) < 0.3, INF, left + rng.integers(0, 5, n) + (left == entry))
    right[0] = left[0] + 1
    data = pd.DataFrame({"left": left, "right": right, "entry": entry})
    fit = quietly(bi.Turnbull(ONE, data, entry="entry").fit)
    if not fit.converged:
        assert "degenerate" in fit.warnings[0]
        return
    grid, found = np.arange(0.5, 20, 0.5), fit.support
    mass = np.zeros(len(grid))
    place = np.where(found["left"] < found["right"], found["left"] + 0.5, found["left"])
    mass[np.searchsorted(grid, np.where(np.isinf(found["right"]), 19, place))] = found["mass"]
    inside = ((grid > left[:, None]) & (grid <= right[:, None])) | (
        (left == right)[:, None] & (grid == left[:, None])
    )
    seen = grid > entry[:, None]
    slope = inside.T @ (1 / (inside @ mass)) - seen.T @ (1 / (seen @ mass))
    assert slope.max() < 1e-5
    assert fit.log_likelihood == pytest.approx(np.log((inside @ mass) / (seen @ mass)).sum())


def test_the_iterative_linear_solver_agrees_with_the_dense_one(monkeypatch):
    model = bi.CoxPH("Interval(left, right) ~ x + g", mixed(400))
    dense = model.fit()
    monkeypatch.setattr(step_system, "DENSE", 0)
    sparse = model.fit()
    np.testing.assert_allclose(sparse.summary(), dense.summary(), rtol=1e-5)
    np.testing.assert_allclose(*(f.survival(times=[1, 2])["lower"] for f in (dense, sparse)))


def test_many_narrow_intervals_are_factorised_as_a_band_with_the_same_result(monkeypatch):
    rng = np.random.default_rng(0)
    x, (before, after) = rng.normal(size=4000), rng.uniform(0, 0.002, (2, 4000))
    time = rng.exponential(size=4000) * np.exp(x / 2)
    data = {"left": time * (1 - before), "right": time * (1 + after), "x": x}
    model = bi.CoxPH("Interval(left, right) ~ x", data)

    def answers():
        fit = model.fit()
        assert len(fit._fitted.uncertainty.theta) > 1200
        return [*fit.summary().iloc[0], *fit.survival(times=[1, 2])["lower"]]

    with monkeypatch.context() as patch:
        patch.delattr(step_system, "_conjugate_gradients")
        banded = answers()
    monkeypatch.setattr(step_system, "DENSE", 0)
    np.testing.assert_allclose(banded, answers(), rtol=1e-6)


def test_long_curves_have_exact_limits_at_any_times():
    time = np.random.default_rng(0).exponential(size=3000)
    curve = bi.Turnbull("Surv(time) ~ 1", {"time": time}).fit().survival(times=[0.01, 1, 5])
    survival = (time > curve["time"].to_numpy()[:, None]).mean(axis=1)
    margin = 1.959964 * np.sqrt((1 - survival) / (3000 * survival)) / -np.log(survival)
    np.testing.assert_allclose(curve["upper"], survival ** np.exp(-margin), rtol=1e-6)


def test_limits_span_an_undetermined_stretch_and_the_plot_boxes_it():
    fit = bundled(bi.Turnbull, "cosmesis", "1").fit()
    before, inside, after = fit.survival(times=[48, 54, 60]).itertuples()
    assert inside.estimate == pytest.approx((before.estimate + after.estimate) / 2)
    assert (inside.lower, inside.upper) == pytest.approx((0, before.upper))
    assert after.estimate == 0 < after.upper
    assert len(fit.plot().patches) == 12


def test_posterior_masses():
    post = draw(bundled(bi.Turnbull, "marijuana"))
    mass = post.idata.posterior["mass"]
    np.testing.assert_allclose(mass.sum("cell"), 1)
    np.testing.assert_allclose(mass.mean(("chain", "draw"))[0], post.support["mass"])
    fit = bundled(bi.Turnbull, "marijuana").fit()
    np.testing.assert_allclose(
        *(r.survival(times=[13, 16])["estimate"] for r in (post, fit)), atol=0.015
    )


def test_tied_exact_times_count_as_masses_in_loo_and_after_loading(tmp_path):
    data = {"t": np.repeat([1.0, 2.0, 3.0], [150, 100, 50]), "e": np.arange(300) < 250}
    draw(bi.Turnbull("Surv(t, e) ~ 1", data)).save(tmp_path / "post.nc")
    post, shares = bi.load(tmp_path / "post.nc"), np.array([3, 2, 1]) / 6
    np.testing.assert_allclose(post.survival(times=[1, 2])["estimate"], [1 / 2, 1 / 6], atol=0.01)
    # The multinomial's maximum, less about one for each parameter.
    assert post.loo().elpd == pytest.approx(300 * shares @ np.log(shares) - 2.5, abs=1)


def test_page_graph_and_kernel_agree():
    data = mixed()
    model = bi.Turnbull(ONE, data)
    target, edges = model._setup.log_posterior, model._setup.interpretation.curves.kinks
    theta = np.random.default_rng(0).normal(-1, 0.5, target.space.size)
    textbook = page.build(data["left"], data["right"], edges, 1.0)
    kernel = target.objective(theta).value
    assert observed_terms(textbook, {"hazard": np.exp(theta)}).sum() == pytest.approx(
        kernel, abs=1e-8
    )
    assert_one_likelihood(model, theta)
    assert model.to_pymc()["mass"].eval(mode="FAST_COMPILE").sum() == pytest.approx(1)


@pytest.mark.parametrize("family", [bi.Turnbull, bi.CoxPH, bi.ProportionalOdds])
@pytest.mark.parametrize("unit", [1.0, 1e-150])
def test_python_and_machine_code_give_the_same_bits(family, unit, monkeypatch):
    data = mixed(60, late=True)
    data.loc[:20, ["left", "right", "entry"]] *= unit  # so that the sort keys need all their bits
    own = {} if family is bi.Turnbull else {"strata": "site"}
    found = []
    for allowed in (0.0, np.inf):
        monkeypatch.setattr(LightKernel, "ALLOWED", allowed)
        fit = quietly(family("Interval(left, right) ~ g", data, entry="entry", **own).fit, "npmle")
        curve = quietly(fit.survival, times=[0.5, 1, 2])[["estimate", "lower", "upper"]]
        found.append(np.append(curve, fit.log_likelihood))
    np.testing.assert_array_equal(*found)
