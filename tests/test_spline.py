import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, optimize

import bayes_ic as bi
from bayes_ic.families.spline.poisson import PoissonLikelihood
from bayes_ic.hazards.moments import linear_moments
from models import spline_log_time
from models import spline_ph as page
from tests.routes import assert_one_likelihood
from tests.support import (
    INF,
    assert_derivatives,
    assert_same_posterior,
    bundled,
    draw,
    likelihood_of,
    mixed,
    observed_terms,
    start_of,
    table,
)

FORMULA = "Interval(left, right) ~ x + g"
LINEAR = {"time_scale": "linear"}


def hazard_of(model):
    return model._setup.interpretation.regression.hazard


def random_theta(model, seed=0):
    return np.random.default_rng(seed).normal(0, 0.3, len(start_of(model)))


@pytest.mark.parametrize("x", [-30, -1, -0.1001, -0.0999, 0, 1e-9, 0.0999, 0.1001, 5])
def test_segment_moments_match_quadrature(x):
    expected = [integrate.quad(lambda u, k=k: u**k * np.exp(x * u), 0, 1)[0] for k in range(3)]
    assert linear_moments(float(x)) == pytest.approx(expected, rel=1e-12)


def test_derivatives_match_finite_differences():
    model = bi.SplinePH(FORMULA, mixed(late=True), knots=6, entry="entry", strata="site")
    assert_derivatives(likelihood_of(model), random_theta(model))


def test_page_graph_and_kernel_agree():
    data = mixed()
    model = bi.SplinePH(FORMULA, data, knots=7, **LINEAR)
    theta, hazard = random_theta(model), hazard_of(model)
    kernel = likelihood_of(model)(theta).value
    logs = hazard.columns @ theta[2:] + hazard.offset
    beta, slopes = theta[:2] / model._data.spread, np.diff(logs) / np.diff(hazard.kinks)
    intercept = logs[0] - beta @ model._data.centre
    values = {"intercept": intercept, "slope": slopes[0], "b": np.diff(slopes), "beta": beta}
    x = np.column_stack([data["x"], data["g"] == "b"])
    textbook = page.build(data["left"], data["right"], x, model.knots)
    assert observed_terms(textbook, values).sum() == pytest.approx(kernel, abs=1e-8)
    assert_one_likelihood(model, theta)
    # The random effects are the paper's b, in the user's unit of time.
    np.testing.assert_allclose(values["b"] * model._basis.unit, theta[4:], atol=1e-10)


def test_page_graph_and_kernel_agree_in_log_time():
    data = mixed()
    model = bi.SplinePH(FORMULA, data, knots=7)
    theta, hazard = random_theta(model), hazard_of(model)
    kernel, u = likelihood_of(model)(theta).value, np.log(hazard.kinks)
    logs = hazard.spline.columns @ theta[2:] + hazard.spline.offset
    rates, beta = logs[2:] + u, theta[:2] / model._data.spread
    shape = np.exp(rates[0] - logs[0]) / np.diff(hazard.spline.kinks)[0]
    values = {
        "level": rates[0] - shape * u[0] - beta @ model._data.centre,
        "shape": shape,
        "b": np.diff(np.diff(rates) / np.diff(u), prepend=shape),
        "beta": beta,
    }
    x = np.column_stack([data["x"], data["g"] == "b"])
    textbook = spline_log_time.build(data["left"], data["right"], x, hazard.kinks[:-1])
    assert observed_terms(textbook, values).sum() == pytest.approx(kernel, abs=1e-7)
    assert_one_likelihood(model, theta)


def test_a_time_within_rounding_of_a_knot_keeps_its_derivatives():
    data = table((1, 2), (np.nextafter(30, INF), 40), (5, INF), (0, 50), (45, 45))
    model = bi.SplinePH("Interval(left, right) ~ 1", data, knots=[3, 30 - 1e-6])
    splines = hazard_of(model).spline.splines
    assert (splines.locate(np.nextafter(splines.nodes[1:-1], INF))[1] > 0).all()
    assert_derivatives(likelihood_of(model), random_theta(model))


def test_reml_matches_a_plain_implementation_of_the_paper():
    # Truncated lines as they stand, a fine midpoint rule for the integral, and their (3.1).
    rng = np.random.default_rng(3)
    time = (
        np.ceil(
            np.where(rng.uniform(size=150) < 0.6, rng.weibull(3, 150), 3 * rng.weibull(8, 150))
            * 100
        )
        / 100
    )
    model = bi.SplinePH("Surv(time) ~ 1", {"time": time}, knots=8, **LINEAR)
    fine = np.arange(0.00025, time.max(), 0.0005)
    exposure = 0.0005 * (time > fine[:, None]).sum(axis=1)

    def basis(t):
        return np.column_stack([np.ones(len(t)), t, np.maximum(t[:, None] - model.knots, 0)])

    def solve(log_sd):
        penalty, coef, design = (
            np.diag([0, 0] + [np.exp(-2 * log_sd)] * 8),
            np.zeros(10),
            basis(fine),
        )
        for _ in range(30):
            expected = exposure * np.exp(design @ coef)
            information = (design.T * expected) @ design + penalty
            coef += np.linalg.solve(
                information, basis(time).sum(axis=0) - expected @ design - penalty @ coef
            )
        value = basis(time).sum(axis=0) @ coef - expected.sum() - coef @ penalty @ coef / 2
        return value - 8 * log_sd - np.linalg.slogdet(information)[1] / 2, coef, information

    log_sd = optimize.minimize_scalar(lambda value: -solve(value)[0], (0, 1)).x
    coef = solve(log_sd)[1]
    fit, at = model.fit(), basis(np.array([0.5, 1.5, 2.5]))
    assert fit.parameters().loc["smoothing_sd", "estimate"] == pytest.approx(
        np.exp(log_sd), rel=3e-3
    )
    hazard = fit.hazard(times=[0.5, 1.5, 2.5])
    # The squared error is averaged over the SD, under its half-normal prior.
    logs, prior = log_sd + np.arange(-4, 5), model._setup.log_posterior.space.scales[0].priors[0]
    values, coefs, informations = map(np.array, zip(*map(solve, logs), strict=True))
    weights = np.exp(
        values - values.max() + logs - (np.exp(logs) / prior.parameters["sigma"]) ** 2 / 2
    )
    errors = (np.linalg.inv(informations) @ at.T * at.T).sum(axis=1) + ((coefs - coef) @ at.T) ** 2
    se = np.sqrt(weights @ errors / weights.sum())
    np.testing.assert_allclose(hazard["estimate"], np.exp(at @ coef), rtol=2e-3)
    np.testing.assert_allclose(hazard["upper"], np.exp(at @ coef + 1.959964 * se), rtol=2e-3)


def test_default_knots_are_quantiles_of_the_distinct_end_points():
    ends = bi.datasets.load("cosmesis")[["left", "right"]].to_numpy()
    distinct = np.unique(ends[(ends > 0) & np.isfinite(ends)])
    expected = np.quantile(distinct, np.arange(1, 24) / 24)
    np.testing.assert_allclose(bundled(bi.SplinePH, "cosmesis").knots, expected)
    with pytest.raises(bi.DataError, match="strictly between 0 and 60"):
        bundled(bi.SplinePH, "cosmesis", knots=[10, 70])


def test_poisson_offsets_are_the_papers_with_ties():
    # Times 1, 1, 3, 4, 4, 4 (c = 2, 1, 3): the offsets' exponentials are
    # (2*2*1 + 4*(3 + 1)) / 2, (1*(3 - 1) + 3*(4 - 1)) / 2 and 3*(4 - 3) / 2.
    data = {"t": [1, 1, 3, 4, 4, 4], "e": [1, 0, 1, 1, 1, 0]}
    model = bi.SplinePH("Surv(t, e) ~ 1", data, **LINEAR)
    rows = model._data.rows
    exposure = PoissonLikelihood(rows, hazard_of(model)).exposure(rows.weight[:, None])
    assert list(exposure.ravel()) == [10, 5.5, 1.5]


def test_poisson_derivatives_and_closeness_to_the_exact_fit():
    model = bundled(bi.SplinePH, "channing", knots=5, **LINEAR)
    assert_derivatives(PoissonLikelihood(model._data.rows, hazard_of(model)), random_theta(model))
    model = bundled(bi.SplinePH, "veteran", "karno + trt", strata="celltype", **LINEAR)
    exact, rough = model.fit(), model.fit("poisson")
    assert (abs(rough.coef - exact.coef) < 0.05 * exact.summary()["se"]).all()


def test_poisson_refuses_intervals():
    with pytest.raises(bi.DataError, match="56 subjects.*reml"):
        bundled(bi.SplinePH, "cosmesis").fit("poisson")


def test_hazard_is_held_constant_after_the_last_observation():
    fit = bundled(bi.SplinePH, "cosmesis", "1").fit()
    with pytest.warns(bi.ExtrapolationWarning, match="beyond the last observed time, 60"):
        hazard, total = (
            curve(times=[60, 90])["estimate"] for curve in (fit.hazard, fit.cumulative_hazard)
        )
    assert hazard[1] == pytest.approx(hazard[0])
    assert total[1] - total[0] == pytest.approx(30 * hazard[0])


def test_with_late_entry_curves_start_at_the_first_entry():
    fit = bundled(bi.SplinePH, "channing").fit()
    assert "first entry, at 733" in repr(fit)
    with pytest.warns(bi.ExtrapolationWarning, match="subjects who reach time 733"):
        assert fit.hazard(times=700)["estimate"].isna().all()


@pytest.mark.parametrize("seed", range(5))
def test_cosmesis_posterior(seed):
    post = draw(bundled(bi.SplinePH, "cosmesis"), seed)
    row = post.summary().iloc[0]
    assert post.converged
    assert post.method == "nuts"
    assert row["ess_bulk"] >= 2000
    assert (row["estimate"], row["se"]) == pytest.approx((0.90, 0.28), abs=0.025)


@pytest.mark.parametrize("name", ["cosmesis", "diabetes"])
def test_laplace_and_nuts_agree(name):
    model = bundled(bi.SplinePH, name)
    # Few proposals reach the long tail of diabetes' slope: with 4,000, its SD is a tenth short.
    laplace = draw(model, method="laplace", draws=20_000)
    assert laplace.diagnostics["pareto_k"] < 0.7
    assert laplace.summary()["r_hat"].isna().all()
    assert (laplace.summary()["ess_bulk"] == laplace.diagnostics["effective_size"]).all()
    assert_same_posterior(draw(model), laplace)


def test_fitting_never_imports_pymc():
    code = (
        "import sys, bayes_ic as bi; d = bi.datasets.load('cosmesis');"
        "f = 'Interval(left, right) ~ treatment';"
        "[print(m(f, d).fit()) for m in (bi.SplinePH, bi.Parametric, bi.CoxPH, bi.AFT, bi.HARE)];"
        "assert not {'pymc', 'pytensor', 'arviz', 'nutpie', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "treatment[T.RCT]" in done.stdout


def test_a_very_narrow_interval_is_an_exact_time_times_its_width():
    rows = [(0, 1), (1, 3), (2, INF), (0.5, 2), (4, INF), (2, 4)]
    narrow, exact = (
        bi.SplinePH("Interval(left, right) ~ 1", table((1.5, 1.5 + width), *rows), [2]).fit()
        for width in (2**-40, 0)
    )
    assert narrow.log_likelihood == pytest.approx(exact.log_likelihood - 40 * np.log(2), abs=1e-5)
