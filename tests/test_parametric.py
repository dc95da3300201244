import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import bayes_ic as bi
from bayes_ic.hazards.laws import LAWS, LawParameter
from bayes_ic.hazards.standard_laws import LogGamma
from bayes_ic.numerics.ops import ARRAYS
from models import parametric as page
from tests.routes import assert_one_likelihood
from tests.support import (
    INF,
    PEERS,
    assert_derivatives,
    assert_same_posterior,
    bundled,
    draw,
    graph_log_likelihood,
    having,
    likelihood_of,
    mixed,
    observed_terms,
    quietly,
    start_of,
    table,
)

ONE = "Interval(left, right) ~ 1"
FORMULA = "Interval(left, right) ~ x + g"
EVERY = [(dist, effect) for dist in LAWS for effect in ("aft", "ph", "po")]


def cases(key):
    return [(name, kind) for name in having(key) for kind in PEERS[name][key]]


@pytest.mark.parametrize(("name", "dist"), cases("survreg"))
def test_matches_survreg(name, dist):
    peer, fit = PEERS[name]["survreg"][dist], bundled(bi.Parametric, name, dist=dist).fit()
    rest = fit.parameters()
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-7)
    for ours, theirs in (("estimate", "coef"), ("se", "se")):
        found = dict(fit.summary()[ours]) | {"Intercept": rest.loc["intercept", ours]}
        assert found == pytest.approx(peer[theirs], abs=1e-5)
    if dist != "exponential":
        scale, se = rest.loc["scale", ["estimate", "se"]]
        assert (scale, se / scale) == pytest.approx((peer["scale"], peer["se_log_scale"]), abs=1e-5)


@pytest.mark.parametrize(("name", "kind"), cases("ic_par"))
def test_matches_icenreg(name, kind):
    dist, effect = kind.replace("lnorm", "lognormal").split("_")
    peer = PEERS[name]["ic_par"][kind]
    fit = bundled(bi.Parametric, name, dist=dist, effect=effect).fit()
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-7)
    for term, row in fit.summary().iterrows():
        sign = -1 if effect == "po" else 1  # icenReg models the odds of surviving
        assert sign * row["estimate"] == pytest.approx(peer["coef"][term], abs=1e-5)
        # icenReg differentiates numerically; the next test shows how far off that can be.
        assert row["se"] == pytest.approx(peer["se"][term], rel=5e-3)


@pytest.mark.parametrize("name", ["cosmesis", "veteran", "cav", "mice", "diabetes"])
def test_log_logistic_odds_errors_are_survregs_where_icenregs_are_not(name):
    # The PO and AFT forms are one model, so the log scale has one standard error.
    fit = bundled(bi.Parametric, name, dist="loglogistic", effect="po").fit()
    scale, se = fit.parameters().loc["scale", ["estimate", "se"]]
    exact = PEERS[name]["survreg"]["loglogistic"]["se_log_scale"]
    rough = PEERS[name]["ic_par"]["loglogistic_po"]["se"]["log_beta"]
    assert abs(se / scale - exact) < min(1e-6, abs(rough - exact))


def test_exponential_fit_matches_the_solution_on_paper():
    # With q = exp(-rate), (0, 1] and (1, inf) 50 times each give (1 - q)^50 q^50, so q = 1/2.
    fit = bi.Parametric(ONE, table(*[(0, 1), (1, INF)] * 50), dist="exponential").fit()
    assert fit.hazard(times=1)["estimate"][0] == pytest.approx(np.log(2))
    assert fit.log_likelihood == pytest.approx(100 * np.log(0.5))
    assert fit.quantile(q=0.25)["estimate"][0] == pytest.approx(np.log(4 / 3) / np.log(2))
    assert fit.rmst(horizon=1)["estimate"][0] == pytest.approx(0.5 / np.log(2))
    # The delta method carries the binomial SD of q, 0.05, to log(-log q).
    margin = 1.959964 * 0.05 / (0.5 * np.log(2))
    limits = fit.survival(times=1)[["lower", "upper"]].iloc[0]
    assert list(limits) == pytest.approx(0.5 ** np.exp([margin, -margin]))


def test_three_adjacent_intervals_fit_with_a_zero_or_a_missing_left_end():
    zero, missing = (
        bi.Parametric(ONE, table((start, 1), (1, 2), (2, 3)), dist="lognormal").fit()
        for start in (0, np.nan)
    )
    assert zero.converged
    assert zero.parameters().equals(missing.parameters())
    location, scale = zero.parameters()["estimate"]
    chances = np.diff(stats.lognorm(scale, scale=np.exp(location)).cdf([0, 1, 2, 3]))
    assert zero.log_likelihood == pytest.approx(np.log(chances).sum())


@pytest.mark.parametrize("dist", ["exponential", "weibull", "gamma"])
@pytest.mark.parametrize(
    ("interval", "expected"), [((800, 801), -800.4586751), ((1, 1 + 2**-40), -1 - 40 * np.log(2))]
)
def test_far_and_narrow_intervals_are_not_clipped(dist, interval, expected):
    model = bi.Parametric(ONE, table(interval), dist=dist)
    unit = np.append(-model._hazard.log_unit, np.zeros(len(start_of(model)) - 1))
    at = likelihood_of(model)(unit)
    assert at.value == pytest.approx(expected, abs=1e-7)
    assert np.isfinite(at.gradient).all()
    assert graph_log_likelihood(model, unit) == pytest.approx(expected, abs=1e-7)


def test_an_unidentified_shape_is_reported():
    model = bi.Parametric(ONE, table(*[(0, 1), (1, INF)] * 50))
    with pytest.warns(bi.ConvergenceWarning, match="do not determine.*scale"):
        assert not model.fit().converged


@pytest.mark.parametrize(("dist", "effect"), EVERY)
def test_derivatives_match_finite_differences(dist, effect):
    model = bi.Parametric(FORMULA, mixed(late=True), dist, effect, entry="entry", strata="site")
    theta = start_of(model) + np.random.default_rng(1).normal(0, 0.2, len(start_of(model)))
    assert_derivatives(likelihood_of(model), theta, 1e-5)


@pytest.mark.parametrize(("dist", "effect"), EVERY)
def test_page_graph_and_kernel_agree(dist, effect):
    data = mixed(40)
    model = bi.Parametric(FORMULA, data, dist, effect)
    theta = start_of(model) + np.random.default_rng(2).normal(0, 0.2, len(start_of(model)))
    kernel = likelihood_of(model)(theta).value
    layout = model._setup.interpretation
    values = dict(zip(layout.parameters.names, layout.parameters(theta), strict=True))
    values |= {"location": values["intercept"], "beta": layout.coefficients(theta)}
    del values["intercept"]
    x = np.column_stack([data["x"], data["g"] == "b"])
    x -= x.mean(axis=0) * (effect != "aft" or dist == "gompertz")
    textbook = page.build(data["left"], data["right"], x, dist, effect)
    assert observed_terms(textbook, values).sum() == pytest.approx(kernel, abs=1e-8)
    assert_one_likelihood(model, theta)


@pytest.mark.parametrize("q", [-4, -1.5, -0.3, -0.01, 0, 0.04, 0.5, 2, 4])
def test_log_gamma_tail_matches_numerical_integration(q):
    law, z = LogGamma(), np.array([-3.0, -0.5, 0.0, 0.4, 1.2])
    with np.errstate(all="ignore"):
        tails = [
            integrate.quad(
                lambda w: np.exp(law._log_density(ARRAYS, w, q)), *ends, epsabs=0, epsrel=1e-12
            )[0]
            for ends in [(at, 150) if at > 0 else (-150, at) for at in z]
        ]
    expected = np.where(z > 0, -np.log(np.maximum(tails, 1e-300)), -np.log1p(-np.array(tails)))
    np.testing.assert_allclose(law._by_quadrature(ARRAYS, z, np.full(5, q)), expected, 1e-9, 1e-300)
    np.testing.assert_allclose(law.cumulative_hazard(ARRAYS, z, q), expected, 1e-9, 1e-300)


def test_generalised_gamma_nests_three_other_laws():
    general = bundled(bi.Parametric, "veteran", dist="generalised gamma")
    for dist in ("weibull", "lognormal", "gamma"):
        fit = bundled(bi.Parametric, "veteran", dist=dist).fit()
        *shared, last = fit._fitted.uncertainty.theta
        tails = {
            "weibull": [last, 1],
            "lognormal": [last, 0],
            "gamma": [-last / 2, np.exp(-last / 2)],
        }
        value = likelihood_of(general)(np.array(shared + tails[dist])).value
        assert value == pytest.approx(fit.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("shape", [0.8, -0.4])
def test_gompertz_is_the_maximum_of_the_textbook_likelihood(shape):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 400)
    total = rng.exponential(size=400) / (0.3 * np.exp(0.5 * x))
    event = np.where(shape * total > -1, np.log(np.abs(1 + shape * total)) / shape, INF)
    left = np.minimum(np.floor(2 * event) / 2, 4)
    right = np.where(event < 4, left + 0.5, INF)

    def loss(point):
        beta, intercept, slope = point
        rate = np.exp(beta * (x - x.mean()) - intercept)
        before, after = (np.exp(-rate * np.expm1(slope * t) / slope) for t in (left, right))
        return -np.log(before - np.where(right < INF, after, 0)).sum()

    best = optimize.minimize(loss, [0.5, 1, shape], method="Nelder-Mead", tol=1e-10)
    data = {"left": left, "right": right, "x": x}
    fit = bi.Parametric("Interval(left, right) ~ x", data, "gompertz", "ph").fit()
    np.testing.assert_allclose([*fit.coef, *fit.parameters()["estimate"]], best.x, atol=1e-6)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    _, intercept, slope = best.x
    hazard = fit.hazard({"x": x.mean()}, [0, 3])["estimate"]
    np.testing.assert_allclose(hazard, np.exp([-intercept, 3 * slope - intercept]), 1e-5)
    late = quietly(fit.quantile, {"x": 0}, 0.9)["estimate"][0]
    assert np.isinf(late) == (shape < 0)
    flat = bi.Parametric("Interval(left, right) ~ x", data, "exponential", "ph").fit()
    assert bi.likelihood_ratio_test(flat, fit).df == 1


def test_gompertz_default_priors_let_old_age_mortality_speak():
    model = bundled(bi.Parametric, "channing", dist="gompertz", effect="ph")
    fit, post = model.fit().parameters(), draw(model).parameters()
    assert (abs(post["estimate"] - fit["estimate"]) < 0.5 * fit["se"]).all()
    np.testing.assert_allclose(post["se"], fit["se"], rtol=0.1)


def test_the_restricted_mean_reaches_the_mean_at_any_distant_horizon():
    fit = bundled(bi.Parametric, "channing", "1").fit()
    intercept, scale = fit.parameters()["estimate"]
    found = quietly(fit.rmst, horizon=[3e3, 1e4, 1e6])["estimate"]
    np.testing.assert_allclose(found, np.exp(intercept) * special.gamma(1 + scale), rtol=1e-6)


def test_a_law_that_cannot_be_honoured_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="Only a real parameter"):
        LawParameter(bi.Prior("LogNormal"), power_of_time=-1)
    bi.Parametric(ONE, mixed(), "gompertz").fit().save(tmp_path / "a.nc")
    monkeypatch.delitem(LAWS, "gompertz")
    with pytest.raises(bi.DataError, match="'gompertz', which is unknown"):
        bi.load(tmp_path / "a.nc")


def test_posterior_matches_quadrature_under_the_users_prior():
    data = table(*[(0, 1), (1, 2), (2, INF), (0.5, 0.5)] * 6)
    prior = bi.Prior("StudentT", nu=5, mu=1.0, sigma=0.5)
    model = bi.Parametric(ONE, data, dist="exponential", priors={"location": prior})
    grid = np.linspace(-6, 10, 4001)
    rate = np.exp(-grid)
    density = (np.expm1(-rate) ** 2 * rate * np.exp(-3.5 * rate)) ** 6 * stats.t(5, 1, 0.5).pdf(
        grid
    )
    mean = grid @ density / density.sum()
    for method in ("nuts", "laplace"):
        row = draw(model, method=method).parameters().loc["intercept"]
        assert row["estimate"] == pytest.approx(mean, abs=4 * row["se"] / np.sqrt(row["ess_bulk"]))


def test_laplace_and_nuts_agree():
    model = bundled(bi.Parametric, "cosmesis")
    assert_same_posterior(draw(model), draw(model, method="laplace"))
