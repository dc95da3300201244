"""Priors mean what the user stated, in every sampler and in the PyMC model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_ic as bi
from bayes_ic.cli import flags
from bayes_ic.numerics.ops import ARRAYS
from bayes_ic.parameters.priors import _KINDS, Independent
from tests.routes import assert_sampled_density
from tests.support import (
    assert_same_posterior,
    bundled,
    draw,
    mixed,
    quietly,
)

FORMULA = "Interval(left, right) ~ x + g"
SLOW = {"mode": "FAST_COMPILE"}
MEDIAN = bi.Prior("LogNormal", mu=np.log(3), sigma=0.2)
ROBUST = bi.Prior("NormalMixture", w=[0.8, 0.2], mu=[-0.9, 0], sigma=[0.15, 1.5])


@pytest.mark.parametrize("name", [name for name in _KINDS if name != "Horseshoe"])
def test_priors_mean_what_they_do_in_pymc(name):
    values = dict(zip(_KINDS[name].parameters, (2.5, 0.7, 1.3), strict=False))
    prior = ROBUST if name == "NormalMixture" else bi.Prior(name, **values)
    theirs = getattr(pm, name).dist(**{key: np.array(own) for key, own in prior.parameters.items()})
    law = Independent([prior])
    assert law.log_density(np.array([0.3])).item() == pytest.approx(
        pm.logp(theirs, 0.3).eval(**SLOW)
    )
    some = np.array([[0.1], [0.3], [0.9]])
    assert np.ptp(law.formula(ARRAYS, some) - law.log_density(some)) < 1e-12
    assert np.exp(pm.logcdf(theirs, law.quantile(0.2).item()).eval(**SLOW)) == pytest.approx(0.2)


@pytest.mark.parametrize("name", _KINDS)
def test_nuts_is_given_every_kind_of_prior(name):
    values = dict(zip(_KINDS[name].parameters, (0.4, 0.7, 1.3), strict=False))
    prior = ROBUST if name == "NormalMixture" else bi.Prior(name, **values)
    on = {"positive": "smoothing_sd", "probability": "survival[3]"}.get(
        _KINDS[name].support, "beta"
    )
    assert_sampled_density(bi.SplinePH(FORMULA, mixed(40), knots=3, priors={on: prior}))


def test_mistaken_priors_are_refused_at_once():
    for priors, message in [
        ({"betas": bi.Prior("Normal")}, "does not have.*'beta'"),
        ({"smoothing_sd": bi.Prior("Normal")}, "positive-valued"),
        ({"beta": {"h": bi.Prior("Normal")}}, "the terms are 'x', 'g"),
        ({"x": 1.0}, "must be a bi.Prior"),
    ]:
        with pytest.raises(ValueError, match=message):
            bi.SplinePH(FORMULA, mixed(), priors=priors)
    with pytest.raises(ValueError, match="Did you mean 'Normal'"):
        bi.Prior("normal")
    with pytest.raises(ValueError, match="takes 'mu', 'sigma'"):
        bi.Prior("Normal", sd=1)
    with pytest.raises(ValueError, match="positive number"):
        bi.Prior("Normal", sigma=-1)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_priors_are_on_the_users_scale_and_by_term(method):
    data = mixed().assign(x=lambda frame: 1000 * frame["x"])
    priors = {
        "beta": bi.Prior("Normal", mu=1, sigma=1e-3),
        "x": bi.Prior("Normal", mu=3e-4, sigma=1e-7),
    }
    post = draw(bi.SplinePH(FORMULA, data, priors=priors), method=method)
    np.testing.assert_allclose(post.coef, [3e-4, 1], rtol=1e-3)
    np.testing.assert_allclose(post.summary()["se"], [1e-7, 1e-3], rtol=0.1)
    assert post.priors["g[T.b]"] == "Normal(mu=1, sigma=0.001)"


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"median": MEDIAN, "level": bi.Prior("Normal")}, "only one"),
        ({"median": bi.Prior("Normal")}, "positive-valued"),
        ({"survival[2]": MEDIAN}, "one of 'Beta'"),
        ({"survival[0]": bi.Prior("Beta", alpha=2, beta=2)}, "start at time 0"),
        ({"survival(2)": MEDIAN}, r"survival\[<time>\]"),
        ({"slope": bi.Prior("Horseshoe")}, "real-valued"),
    ],
)
def test_mistaken_priors_on_curves_are_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        bi.SplinePH(FORMULA, mixed(), priors=priors)


def test_mistaken_mixtures_are_refused():
    with pytest.raises(ValueError, match="add up to 1"):
        bi.Prior("NormalMixture", w=[0.5, 0.4], mu=[0, 0], sigma=[1, 1])
    with pytest.raises(ValueError, match="one length"):
        bi.Prior("NormalMixture", w=[0.5, 0.5], mu=0, sigma=[1, 1])


def test_the_command_line_takes_lists():
    texts = [
        "x=NormalMixture(w=[0.8, 0.2], mu=[-0.9,0], sigma=[0.15, 1.5])",
        "survival[2]=Beta(alpha=1, beta=2)",
    ]
    assert flags.priors(texts) == {"x": ROBUST, "survival[2]": bi.Prior("Beta", alpha=1, beta=2)}


def test_a_columns_name_sets_its_levels_and_leaves_the_baseline_alone():
    data = mixed().assign(level=np.resize(["a", "b", "c"], 120), site=np.resize([1, 2, 3, 4], 120))
    one, two, three = (bi.Prior("Normal", sigma=sigma) for sigma in (0.1, 0.2, 0.3))
    priors = {"site": one, "C(site)[T.4]": two, "level": three, "beta": {"level": two}}
    model = bi.SplinePH("Interval(left, right) ~ level + x * C(site)", data, priors=priors)
    found = model._setup.log_posterior.space.describe()
    names = "C(site)[T.2]", "C(site)[T.3]", "C(site)[T.4]", "level[T.b]", "level[T.c]", "level"
    assert [found[name] for name in names] == list(map(str, (one, one, two, two, two, three)))
    assert found["x:C(site)[T.2]"] != str(one)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        (bi.SplinePH, {"strata": "site"}),
        (bi.PiecewisePH, {"frailty": "site"}),
        (bi.ProportionalOdds, {}),
        (bi.Parametric, {"dist": "lognormal"}),
        (bi.Parametric, {"dist": "gengamma"}),
        (bi.HEFT, {}),
    ],
)
@pytest.mark.parametrize("name", ["median", "survival[3]"])
def test_a_prior_on_the_curve_holds_for_the_reference_subject(family, arguments, name):
    """P(S(3) < 1/2) = P(median < 3); and the level's density is that of the draws."""
    prior = MEDIAN if name == "median" else bi.Prior("Beta", alpha=12, beta=8)
    data = mixed()
    model = family(FORMULA, data, priors={name: prior}, **arguments)
    assert_sampled_density(model, points=2)
    space, curves = model._setup.log_posterior.space, model._setup.interpretation.curves
    (block,) = (block for block in space.fixed if block.implied)
    assert block.implied.name.startswith(f"{name} at x = ") and block.implied.name.endswith("g = a")
    points, who = space.draw(1000, np.random.default_rng(0)), block.implied._subjects
    with np.errstate(all="ignore"):
        survival = np.exp(-curves.cumulative_hazard(points, who, np.array([[[2.5, 3, 3.5]]])))
    if name == "median":
        expected = stats.lognorm(0.2, scale=3).cdf([2.5, 3, 3.5])
        np.testing.assert_allclose((survival < 0.5).mean(axis=0)[0], expected, atol=0.05)
    else:
        assert stats.kstest(survival[:, 0, 1], stats.beta(12, 8).cdf).pvalue > 0.001
    point, place = model._setup.log_posterior.mode, space.places[block.name][0]
    line = np.tile(np.append(point.maximum.theta, point.logs), (1201, 1))
    line[:, place] += np.linspace(-6, 6, 1201)
    with np.errstate(all="ignore"):
        density = np.exp(space._stated(block, line) + block.implied.stated(ARRAYS, line)[1])[:, 0]
    assert np.nansum(density) * 0.01 == pytest.approx(1, abs=2e-3)


def test_a_prior_on_survival_is_conjugate_where_it_should_be():
    """Everyone is seen once, at time 2, so S(2) has a beta posterior whatever the shape."""
    data = {"left": [0, 2], "right": [2, np.inf], "n": [7, 13]}
    priors = {"survival[2]": bi.Prior("Beta", alpha=4, beta=16)}
    model = bi.Parametric("Interval(left, right) ~ 1", data, weights="n", priors=priors)
    found = quietly(draw, model, draws=2000).survival(times=2)[["estimate", "lower", "upper"]]
    expected = stats.beta(4 + 13, 16 + 7).ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(found.iloc[0], expected, atol=0.012)


@pytest.mark.exhaustive
def test_every_sampler_agrees_under_a_prior_on_the_median(tmp_path):
    model = bi.SplinePH(FORMULA, mixed(), priors={"median": MEDIAN, "x": ROBUST})
    post = draw(model)
    assert post.converged
    assert_same_posterior(post, draw(model, method="laplace"))
    with model.to_pymc():
        idata = pm.sample(chains=4, random_seed=1, progressbar=False, target_accept=0.95)
        prior = pm.sample_prior_predictive(20, random_seed=1, compile_kwargs=SLOW)
    assert_same_posterior(post, model.from_idata(idata))
    assert np.isfinite(prior.prior["level"]).all()
    post.save(tmp_path / "post.nc")
    assert bi.load(tmp_path / "post.nc").predictive(1).identical(post.predictive(1))


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.parametrize("earlier", [0.8, 0.0])
def test_a_mixture_borrows_by_bayes_rule(method, earlier):
    """The second route reweights the posterior under a flat prior."""
    w, mu, sigma = np.array([[0.8, 0.2], [earlier, 0], [0.15, 1.5]])
    prior = bi.Prior("NormalMixture", w=w, mu=mu, sigma=sigma)
    post, flat = (
        draw(
            bundled(bi.Parametric, "cosmesis", effect="ph", priors={"treatment": own}),
            draws=5000,
            method=method,
        )
        for own in (prior, bi.Prior("Normal", sigma=100))
    )
    values = flat.idata.posterior["beta"].to_numpy().ravel()
    weight = stats.norm(mu, sigma).pdf(values[:, None]) @ w
    assert post.converged
    assert post.coef.item() == pytest.approx(np.average(values, weights=weight), abs=0.03)


@pytest.mark.slow
def test_the_horseshoe_finds_the_few_effects_among_many():
    rng, names = np.random.default_rng(0), [f"z{at}" for at in range(30)]
    covariates = {name: rng.normal(size=300) for name in names} | {"arm": np.arange(300) % 2}
    truth = dict.fromkeys(names, 0.0) | {"z0": 0.8, "z1": -0.6, "arm": 0.5}
    visits = rng.uniform(0, 2, (300, 5))
    data = bi.simulate(covariates, truth, baseline=stats.expon(), visits=visits, random_seed=rng)
    formula = "Interval(left, right) ~ " + " + ".join([*names[:9], "arm", *names[9:]])
    priors = {"beta": bi.Prior("Horseshoe"), "arm": bi.Prior("Normal")}
    post = draw(bi.SplinePH(formula, data, priors=priors))
    plain, table = bi.SplinePH(formula, data).fit().coef, post.summary()
    assert post.converged
    assert post.coef[names[2:]].abs().mean() < plain[names[2:]].abs().mean() / 2
    for name in ("z0", "z1", "arm"):
        assert table["lower"][name] < truth[name] < table["upper"][name]


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_narrow_component_in_the_tail_gets_its_weight(method):
    """With so many rows the likelihood is normal, and the mixture is conjugate to it."""
    data = mixed(300).assign(n=20)
    row = bi.Parametric(FORMULA, data, weights="n").fit().summary().loc["g[T.b]"]
    w, mu = np.array([0.9, 0.1]), np.array([row["estimate"] - 3.8 * row["se"], 0])
    sigma = np.array([row["se"] / 15, 2])
    prior = bi.Prior("NormalMixture", w=w, mu=mu, sigma=sigma)
    model = bi.Parametric(FORMULA, data, weights="n", priors={"g": prior})
    evidence = w * stats.norm.pdf(row["estimate"], mu, np.hypot(sigma, row["se"]))
    found = quietly(draw, model, method=method).probability("g", np.exp(mu[0] + 5 * sigma[0]))
    assert 0.2 < found == pytest.approx(evidence[0] / evidence.sum(), abs=0.06)
