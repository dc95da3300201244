"""Random effects: against lme4, plain integration and finite differences, and their refusals."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_ic as bi
from bayes_ic.likelihood.integrated import MarginalLikelihood, integrated_term
from bayes_ic.results.result import internals
from models import multilevel as page
from tests.support import assert_derivatives, clustered, draw, mixed, observed_terms, quietly

DATA, LARGER = clustered(), clustered(60, 10)
BAND = ["estimate", "lower", "upper"]


def weibull(terms, data=DATA, **arguments):
    return bi.Parametric(f"Interval(left, right) ~ {terms}", data, effect="ph", **arguments)


@cache
def fitted(terms):
    return weibull(terms).fit()


@cache
def sampled():
    """A posterior, and the fit, on data enough to say something of a correlation."""
    model = weibull("x + (1 + x | centre)", LARGER)
    return draw(model), model.fit()


def spreads(result):
    return result.parameters().filter(regex=r"^(sd|cor)\[", axis=0)["estimate"].to_numpy()


# lme4 1.1-31: lmer(log(time) ~ x + <terms>, REML = FALSE), less the sum of log(time).
@pytest.mark.parametrize(
    ("terms", "log_likelihood", "x", "wanted"),
    [
        ("(1 | centre)", -1362.3261, -0.353172, [0.622476]),
        ("(1 + x | centre)", -1354.2051, -0.332580, [0.629408, 0.428611, 0.156890]),
        ("(1 + x || centre)", -1354.4846, -0.332292, [0.629520, 0.430048]),
        ("(1 | centre/family)", -1349.4327, -0.343861, [0.462173, 0.625950]),
        (
            "(1 + x | centre) + (1 | rater)",
            -1318.6931,
            -0.307071,
            [0.604920, 0.435941, 0.476948, 0.208626],
        ),
    ],
)
def test_exact_lognormal_times_match_lmer(terms, log_likelihood, x, wanted):
    fit = bi.Parametric(f"Surv(time) ~ x + {terms}", LARGER, "lognormal").fit()
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert [fit.coef["x"], *spreads(fit)] == pytest.approx([x, *wanted], abs=1e-4)


def test_each_groups_effect_matches_ranef():
    fit = bi.Parametric("Surv(time) ~ x + (1 | centre)", LARGER, "lognormal").fit()
    table = fit.random_effects()
    assert list(table) == ["group", "level", "term", "estimate", "se", "lower", "upper"]
    assert table["estimate"][:3].tolist() == pytest.approx([-0.08163, -0.39429, -0.57739], abs=1e-4)


# glmer(seen ~ x + log(visit) + <terms>): the cloglog link with nAGQ = 25, and the logit by Laplace.
@pytest.mark.parametrize(
    ("terms", "law", "log_likelihood", "wanted"),
    [
        ("(1 | centre)", ("weibull", "ph"), -371.33406, [0.256913, 0.071271, 0.613682]),
        (
            "(1 | centre) + (1 | rater)",
            ("loglogistic", "po"),
            -358.38285,
            [0.363325, 0.107479, 0.923242, 0.663839],
        ),
    ],
)
def test_current_status_matches_glmer(terms, law, log_likelihood, wanted):
    fit = bi.Parametric(f"CurrentStatus(visit, seen) ~ x + {terms}", LARGER, *law).fit()
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=3e-4)
    found = [*fit.summary().loc["x", ["estimate", "se"]], *spreads(fit)]
    assert found == pytest.approx(wanted, abs=2e-4)


def test_pairs_with_a_large_variance_match_integration_on_a_fine_grid():
    data = clustered(150, 2, sd=2)
    fit = weibull("x", data, frailty="centre").fit()
    own, u = fit.parameters()["estimate"], np.linspace(-8, 8, 801)[:, None]
    theirs = weibull("x", data).fit()  # the same parameters, but for the SD
    assert list(own.index) == [*theirs.parameters().index, "frailty_sd"]
    centred = (data["x"] - data["x"].mean()).to_numpy()
    risk = np.exp(fit.coef["x"] * centred + own["frailty_sd"] * u)
    ends = (data[["left", "right"]].to_numpy().T / np.exp(own["intercept"])) ** (1 / own["scale"])
    pairs = (np.exp(-ends[0] * risk) - np.exp(-ends[1] * risk)).reshape(len(u), -1, 2).prod(axis=2)
    exact = np.log((pairs * stats.norm.pdf(u)).sum(axis=0) * 0.02).sum()
    assert own["frailty_sd"] > 0.8 and fit.log_likelihood == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("family", [bi.SplinePH, bi.Parametric, bi.ProportionalOdds, bi.AFT])
@pytest.mark.parametrize("terms", ["(1 + x | k)", "(1 + x | k) + (1 | m)"])
def test_the_marginal_likelihoods_derivatives(family, terms):
    data = mixed(80, late=True).assign(k=np.arange(80) // 8, m=np.arange(80) % 5)
    knots = {"knots": 2} if family in (bi.SplinePH, bi.ProportionalOdds) else {}
    model = family(f"Interval(left, right) ~ x + {terms}", data, entry="entry", **knots)
    inside = internals(quietly(model.fit))
    regression, rows = inside.regression, inside.data.rows
    term = integrated_term(regression)
    finest = replace(term, nodes=15 if term.nodes > 1 else 1)
    objective = MarginalLikelihood(regression.with_term(term, finest), rows)
    theta = inside.uncertainty.theta[: regression.size] + 0.05
    theta[regression.places["group_spread"]] += 0.15
    objective.calibrate(theta)
    assert_derivatives(objective, theta, 5e-4)
    np.testing.assert_allclose(
        rows.weight @ objective.scores(theta), objective(theta).gradient, atol=1e-5
    )


def test_counts_are_repeated_rows():
    data = DATA.assign(n=1 + np.arange(len(DATA)) % 3)
    terms = "x + s(age) + (1 | centre)"
    counted = weibull(terms, data, weights="n").fit()
    repeated = weibull(terms, data.loc[data.index.repeat(data["n"])]).fit()
    pd.testing.assert_frame_equal(counted.summary(), repeated.summary(), rtol=1e-4)
    pd.testing.assert_frame_equal(counted.random_effects(), repeated.random_effects(), atol=1e-4)


def test_predictions_for_a_known_a_new_and_the_average_group():
    fit, who = fitted("x + (1 | centre)"), {"x": [0.5]}
    sd, effects = spreads(fit)[0], fit.random_effects().set_index("level")["estimate"]
    new = fit.cumulative_hazard(who, 2).iloc[0]
    known = fit.cumulative_hazard(who | {"centre": [3]}, 2).iloc[0]
    assert known["estimate"] == pytest.approx(new["estimate"] * np.exp(effects[3]))
    assert np.log(new["upper"] / new["estimate"]) > 1.96 * sd
    nodes, weights = special.roots_hermitenorm(60)
    average = np.exp(-new["estimate"] * np.exp(sd * nodes)) @ weights / weights.sum()
    assert fit.survival(who, 2, frailty="average")["estimate"][0] == pytest.approx(average)


def test_the_posterior_agrees_with_the_fit():
    post, fit = sampled()
    assert post.converged and fit.converged
    assert abs(post.coef["x"] - fit.coef["x"]) < 0.3 * fit.summary()["se"]["x"]
    ours, theirs = post.parameters(), fit.parameters()
    assert set(ours.index) == set(theirs.index) > {"sd[centre: x]", "cor[centre: intercept, x]"}
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.7 * theirs["se"]).all()
    first, second = post.random_effects(), fit.random_effects()
    assert ((first["estimate"] - second["estimate"]).abs() < 0.4 * second["se"]).all()
    assert (first["se"] / second["se"]).median() == pytest.approx(1, abs=0.1)


def test_the_page_of_plain_pymc_has_the_same_likelihood():
    model = weibull("x + age + (1 | centre)")
    setup = model._setup
    theta = setup.log_posterior.start + np.random.default_rng(1).normal(0, 0.2, 44)
    meaning, whole = setup.interpretation, np.append(theta, 0.0)
    own = dict(zip(meaning.parameters.names, meaning.parameters(whole), strict=True))
    beta = meaning.coefficients(whole)
    values = {"beta": beta[:1], "line": beta[1], "wiggle": np.zeros(8), "centre": theta[:40]}
    values |= {"shape": 1 / own["scale"], "scale": np.exp(own["intercept"])}
    centred = DATA.assign(**(DATA[["x", "age"]] - DATA[["x", "age"]].mean()))
    columns = (centred[name].to_numpy() for name in ("left", "right", ["x"], "age", "centre"))
    terms = observed_terms(page.build(*columns), values)
    assert terms.sum() == pytest.approx(setup.log_posterior.objective(theta).value)


def test_leaving_out_groups_is_about_the_marginal_likelihood_less_its_parameters():
    post, fit = sampled()
    by_group = quietly(post.loo, by="centre")
    assert by_group.n_data_points == 60
    assert by_group.elpd == pytest.approx(fit.log_likelihood - fit.df, abs=1.5)


def test_a_variance_of_zero_is_reported_and_changes_nothing_else():
    once = mixed(60)
    data = pd.concat([once.assign(k=k) for k in range(4)])  # groups that are exactly alike
    fit, plain = weibull("x + (1 | k)", data).fit(), weibull("x", data).fit()
    assert fit.converged and "sd[k] is estimated at 0" in repr(fit)
    row = fit.parameters().loc["sd[k]"]
    assert row["estimate"] == row["lower"] == 0 < row["upper"]
    pd.testing.assert_frame_equal(fit.summary(), plain.summary(), rtol=1e-4)
    assert bi.likelihood_ratio_test(plain, fit).p == 1


def test_the_test_of_a_variance_halves_its_p():
    small, large = fitted("x"), fitted("x + (1 | centre)")
    test = bi.likelihood_ratio_test(small, large)
    assert test.statistic == pytest.approx(2 * (large.log_likelihood - small.log_likelihood))
    assert test.p == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    with pytest.raises(ValueError, match="random effect or a correlation that the second lacks"):
        bi.likelihood_ratio_test(large, fitted("x + arm + (1 | rater)"))


def test_robust_errors_and_the_bootstrap_take_whole_groups():
    model = weibull("x + (1 | centre)")
    robust = model.fit(se="robust").summary()["se"]["x"]
    resampled = model.fit(n_boot=150, random_seed=1).summary()["se"]["x"]
    assert resampled == pytest.approx(robust, rel=0.2)  # 3.5 Monte Carlo errors
    with pytest.raises(ValueError, match="crossed groups"):
        weibull("x + (1 | centre) + (1 | rater)").fit(se="robust")


def test_a_piece_without_a_maximum_does_not_spoil_laplaces_errors():
    fit = quietly(
        bi.PiecewisePH("Interval(left, right) ~ x + (1 | centre/family)", DATA, [4.83]).fit
    )
    wanted = fitted("x + (1 | centre/family)").summary()["se"]["x"]
    assert "0 or infinite" in fit.warnings[0]
    assert fit.summary()["se"]["x"] == pytest.approx(wanted, rel=0.1)


def test_a_coefficient_that_rests_on_few_groups_is_named():
    data = DATA.assign(senior=DATA["rater"] % 2)
    assert "'senior'" in " ".join(quietly(weibull("x + senior + (1 | rater)", data).fit).warnings)
    assert not fitted("x + (1 | rater)").warnings


def test_pooling_copies_of_one_fit_gives_back_its_figures():
    fit = fitted("x + s(age) + (1 + x | centre)")
    with pytest.warns(bi.DataWarning, match="identical|same"):
        pooled = bi.pool([fit, fit])
    for ask in (lambda own: own.parameters(), lambda own: own.partial_effect("age", [30, 70])):
        np.testing.assert_allclose(ask(pooled)["estimate"], ask(fit)["estimate"])
    np.testing.assert_allclose(pooled.parameters()["se"], fit.parameters()["se"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + (1 | one)", "'one' has one level"),
        ("x + (1 | each)", "'each' has a level for each row"),
        ("x + (1 | centre) + (1 | twin)", "make the same groups"),
        ("x + (1 + twin | centre)", "the same throughout each group"),
        ("x + (1 | gap)", "gap"),
        ("x + (0 | centre)", "has no effects"),
        ("x + (1 | absent)", "absent"),
    ],
)
def test_groups_that_cannot_be_estimated_are_refused(terms, message):
    data = DATA.assign(one=1, each=DATA.index, twin=-DATA["centre"], gap=DATA["centre"].shift())
    with pytest.raises(bi.DataError, match=message):
        weibull(terms, data)


@cache
def triples():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(400), 3)
    covariates = {"centre": group, "x": rng.normal(size=1200), "u": rng.normal(0, 1.5, 400)[group]}
    visits = {"baseline": stats.weibull_min(1.5, scale=4), "visits": np.arange(1, 9), "jitter": 0.3}
    return bi.simulate(covariates, {"x": 0.7, "u": 1}, **visits, random_seed=1)


def test_a_contrast_in_a_new_group_has_the_sign_that_it_has_in_every_group():
    fit = weibull("x + (1 | centre)", triples()).fit()
    found = fit.contrast("survival", {"x": 1}, {"x": 0}, times=4).iloc[0]
    both = fit.draws("survival", {"x": [1, 0]}, 4)
    wanted = (both.sel(row=0) - both.sel(row=1)).quantile([0.025, 0.975])
    assert found["upper"] <= 0 and [found["lower"], found["upper"]] == pytest.approx(
        wanted, abs=0.02
    )
    ratio = fit.contrast("hazard", {"x": 1}, {"x": 0}, times=4, kind="ratio")
    assert np.log(ratio[BAND].to_numpy()) == pytest.approx(fit.summary()[BAND].to_numpy())
    assert "one new group" in str(list(fit.plot().get_legend().get_texts()))


def test_the_residuals_of_a_true_model_follow_their_line():
    curve = bi.check_residuals(weibull("x + (1 | centre)", triples()).fit()).details
    assert curve["residual"].between(curve["lower"], curve["upper"]).mean() > 0.8


def test_late_entry_in_small_groups_is_remarked_on():
    late = triples().query("left > 0").assign(entry=0.5)
    said = weibull("x + (1 | centre)", late, entry="entry").fit().warnings
    assert any("groups that came under observation" in one for one in said)
