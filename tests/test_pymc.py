"""Every family's PyMC model is honest, and its draws come back as a posterior."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pytensor.graph import ancestors
from scipy import stats

import bayes_ic as bi
from tests.support import assert_same_posterior, draw, in_ci, mixed, quietly
from tests.test_contract import CASES, CURVES_ONLY, build, families, result

FORMULA = "Interval(left, right) ~ x + g"
SLOW = {"mode": "FAST_COMPILE"}
QUIET = {"random_seed": 1, "progressbar": False}


def some(post, count=5):
    return post.idata.isel(chain=[0], draw=slice(count), missing_dims="ignore")


def terms_of(model, idata):
    """The observed variable's terms at these draws, by PyMC's own route."""
    idata = idata.drop_nodes("log_likelihood", errors="ignore")
    found = pm.compute_log_likelihood(
        idata, model=model, var_names=["interval"], progressbar=False, compile_kwargs=SLOW
    )
    return found.log_likelihood["interval"].to_numpy()


@families
def test_idata_fixes_the_whole_model(family):
    post, model = result(family, "sample"), build(family, mixed(200)).to_pymc()
    assert {variable.name for variable in model.free_RVs} <= set(post.idata.posterior)
    np.testing.assert_allclose(
        terms_of(model, some(post)), some(post).log_likelihood["interval"], 1e-8
    )
    again = pm.sample_posterior_predictive(some(post, 30), model, compile_kwargs=SLOW, **QUIET)
    times = again.posterior_predictive["interval"].sel(end="left")
    expected = post.survival(times=1.5, standardise=family not in CURVES_ONLY)
    shares = (times > 1.5).mean("subject")
    assert float(shares.mean()) == pytest.approx(expected["estimate"].mean(), abs=0.05)
    assert shares.std() < 0.1  # the prior's would be several times that


@families
def test_do_reaches_the_likelihood(family):
    post, model = result(family, "sample"), build(family, mixed(200)).to_pymc()
    with model:
        pm.Normal("spare")  # PyMC needs a free variable, and Turnbull's only one is to be fixed
    name = "hazard" if family in CURVES_ONLY else "beta"
    drawn = changed(some(post, 1), spare=(("chain", "draw"), [[0.0]]))
    own = drawn.posterior[name].to_numpy()[0, 0]
    same, other = (terms_of(pm.do(model, {name: value}), drawn) for value in (own, own / 2))
    np.testing.assert_allclose(same, drawn.log_likelihood["interval"], 1e-8)
    assert np.abs(other - same).max() > 0.05


@families
def test_from_idata_restores_our_own_draws(family):
    post = result(family, "sample")
    again = build(family, mixed(200)).from_idata(post.idata)
    assert (type(again), again.method, again.converged) == (type(post), "external", True)
    np.testing.assert_allclose(again.survival(times=1)["upper"], post.survival(times=1)["upper"])


@pytest.mark.slow
@pytest.mark.parametrize("family", in_ci(CASES, "SplinePH", "PiecewisePH"))
def test_pymcs_own_sampler_agrees(family):
    model = build(family, mixed(200))
    idata = pm.sample(model=model.to_pymc(), chains=4, target_accept=0.95, **QUIET)
    ours, theirs = result(family, "sample"), quietly(model.from_idata, idata)
    assert_same_posterior(ours, theirs)
    a, b = (own.draws("survival", times=[1, 2]) for own in (ours, theirs))
    assert (abs((a - b).mean(("chain", "draw"))) < 0.15 * a.std(("chain", "draw"))).all()


def test_random_effects_have_their_labels_and_mixed_priors_pass_through_beta():
    data = mixed().assign(centre=[f"c{at % 6}" for at in range(120)])
    priors = {"x": bi.Prior("Cauchy", alpha=0, beta=1)}
    model = bi.SplinePH(FORMULA, data, knots=4, varying="g", frailty="centre", priors=priors)
    post, graph = quietly(draw, model, method="laplace"), model.to_pymc()
    assert post.idata.posterior["frailty"].sel(frailty_of="c3").dims == ("chain", "draw")
    np.testing.assert_allclose(
        terms_of(graph, some(post)), some(post).log_likelihood["interval"], 1e-8
    )
    assert not np.allclose(
        terms_of(pm.do(graph, {"beta": [0, 0.0]}), some(post)), terms_of(graph, some(post))
    )
    assert graph["frailty_sd"] in ancestors([graph["frailty"]])


def test_observe_takes_a_parameter_or_other_intervals():
    model, other = bi.Parametric(FORMULA, mixed()), mixed(seed=1)[["left", "right"]]
    post, graph = draw(model, method="laplace"), model.to_pymc()
    held = pm.observe(graph, {"beta": np.array([0.1, 0.2])})
    assert {variable.name for variable in held.free_RVs} == {"location", "scale"}
    found = terms_of(pm.observe(graph, {"interval": other.to_numpy()}), some(post, 1))[0, 0]
    own = some(post, 1).posterior.isel(chain=0, draw=0)
    x = np.column_stack([mixed()["x"], mixed()["g"] == "b"])
    law = stats.weibull_min(
        1 / own["scale"].item(), scale=np.exp(own["intercept"].item() + x @ own["beta"].values)
    )
    chance = np.where(
        other["left"] == other["right"],
        law.pdf(other["left"]),
        law.sf(other["left"]) - law.sf(other["right"]),
    )
    np.testing.assert_allclose(found, np.log(chance), 1e-8)
    with pytest.raises(bi.DataError, match="impossible"):
        pm.observe(graph, {"interval": other.to_numpy()[:, ::-1]}).logp()


@pytest.mark.slow
def test_draws_under_an_intervention_give_its_curves():
    model = bi.Parametric(FORMULA, mixed())
    idata = pm.sample(model=pm.do(model.to_pymc(), {"beta": [0.0, 0.5]}), chains=4, **QUIET)
    post = model.from_idata(idata)
    with pytest.raises(bi.DataError, match="other data or arguments"):
        bi.Parametric(FORMULA, mixed(), effect="ph").from_idata(idata)
    ratio = post.contrast("median", {"g": "b"}, {"g": "a"}, kind="ratio")
    assert post.converged
    np.testing.assert_allclose(ratio[["lower", "upper"]], np.exp(0.5))


def changed(idata, **variables):
    found = idata.copy()
    found["posterior"] = found["posterior"].to_dataset().assign(variables)
    return found


def test_from_idata_judges_and_refuses():
    post, model = result("Parametric", "sample"), build("Parametric", mixed(200))
    scale, idata = post.idata.posterior["scale"], post.idata
    extended = quietly(model.from_idata, changed(idata, mine=scale + scale["chain"] / 20))
    assert not extended.converged
    assert "for 'mine'" in extended.warnings[0]
    with pytest.warns(bi.ConvergenceWarning, match="far worse"):
        model.from_idata(changed(idata, scale=3 * scale))
    with pytest.warns(bi.ConvergenceWarning, match="ADVI"):
        model.from_idata(idata.drop_nodes("sample_stats"))
    assert not quietly(model.from_idata, changed(idata, scale=0 * scale + 0.7)).converged
    for other, message in [
        (build("Parametric", mixed(200, seed=1)), "other intervals"),
        (build("Parametric", mixed(200), effect="ph"), "other data or arguments"),
        (build("Parametric", mixed(200), priors={"x": bi.Prior("Normal")}), "other priors"),
        (build("SplinePH", mixed(200)), "lacks 'level'"),
        (bi.Parametric("Interval(left, right) ~ x + site", mixed(200)), "'beta' is for"),
    ]:
        with pytest.raises(bi.DataError, match=message):
            other.from_idata(idata)
    with pytest.raises(bi.DataError, match="no posterior"):
        model.from_idata(idata.drop_nodes("posterior"))
    assert model.from_idata(draw(model, method="laplace").idata).method == "laplace"


@pytest.mark.parametrize("family", ["SplinePH", "Turnbull"])
def test_arvizs_plots_run_on_the_predictive_groups(family):
    post = quietly(draw, build(family, mixed(60)), draws=200)
    tree, name = post.predictive(1), "beta" if family == "SplinePH" else "hazard"
    one = {"var_names": [name], "coords": {"piece": [0]} if name == "hazard" else {}}
    az.plot_prior_posterior(tree, **one)
    az.plot_psense_dist(tree, **one)
    az.plot_ppc_dist(tree, kind="ecdf")
    az.plot_ppc_censored(tree)
    az.plot_loo_pit(tree)
    assert "prior" not in post.idata.children
    assert (
        tree.observed_data["time"]
        >= np.minimum(tree.constant_data["left"], post._fitted.data.rows.last)
    ).all()
    assert (tree.observed_data["time"] <= tree.constant_data["right"]).all()


def test_power_scaling_is_our_checks():
    post = result("Parametric", "sample")
    theirs = az.psense(post.predictive(1), var_names=["beta"], group="prior")["beta"]
    np.testing.assert_allclose(theirs, bi.check_sensitivity(post)["prior"][:2], 1e-6)


def test_loo_pit_is_uniform_under_heavy_censoring_and_late_entry_unless_the_model_is_wrong():
    rng = np.random.default_rng(0)
    visits = rng.uniform(0.4, 2.2, (700, 3))
    data = bi.simulate(700, baseline=stats.weibull_min(3, scale=2), visits=visits, random_seed=rng)
    late = (np.arange(700) % 2 == 0) * visits.min(axis=1)  # half enter at their first visit
    data = data.assign(entry=late)[data["left"] >= late]
    p = {}
    for dist in ("weibull", "exponential"):
        post = draw(
            bi.Parametric("Interval(left, right) ~ 1", data, dist, entry="entry"),
            draws=250,
            method="laplace",
        )
        p[dist] = stats.kstest(az.loo_pit(post.predictive(1))["time"], "uniform").pvalue
    assert np.isinf(data["right"]).mean() > 0.4
    assert p["exponential"] < 0.01 < p["weibull"]


@pytest.mark.parametrize(
    "path",
    sorted((Path(__file__).parent / "fixtures" / "format-1").glob("*-posterior.nc")),
    ids=lambda path: path.stem,
)
def test_a_first_format_posterior_regains_its_priors(path):
    tree = bi.load(path).predictive(1)
    assert set(tree.log_prior) <= set(tree.posterior) == set(tree.prior)
