"""The model checks: against R, cases solved on paper, and data with a planted fault."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayes_ic as bi
from tests.support import INF, bundled, draw, mixed, quietly, table

LAW, VISITS = stats.weibull_min(1.5, scale=2), np.arange(1, 9) / 2
ALONE, FORMULA = "Interval(left, right) ~ 1", "Interval(left, right) ~ arm + x"


def trial(arm, n=300, **options):
    covariates = {"arm": np.arange(n) % 2, "x": np.random.default_rng(0).normal(size=n)}
    options = {"baseline": LAW, "visits": VISITS, "random_seed": 1} | options
    return bi.simulate(covariates, {"arm": arm, "x": 0.5}, **options)


def crossing(time):
    return 1.5 - 3 * LAW.cdf(time)


def bimodal(time):
    return -np.logaddexp(np.log(0.7) - time**3, np.log(0.3) - (time / 3) ** 8)


@pytest.fixture(scope="module")
def veteran():
    return bundled(bi.CoxPH, "veteran", "karno + age + celltype").fit()


def test_residuals_are_those_of_coxph(veteran):
    # R survival 3.5-3: residuals(coxph(Surv(time, status) ~ karno + age + celltype, veteran,
    # ties = "breslow"), type), for rows 1, 2, 3 and 10. The last is censored.
    found = bi.check_residuals(veteran).loc[[0, 1, 2, 9]]
    martingale = [0.6649129367, -0.7457099703, -0.3746240789, -0.3515131271]
    deviance = [0.9256910432, -0.6140824662, -0.3359874472, -0.8384666089]
    np.testing.assert_allclose(found["martingale"], martingale, atol=1e-7)
    np.testing.assert_allclose(found["deviance"], deviance, atol=1e-7)


def test_interval_residuals_match_their_definitions():
    # The rate is log(5 / 3): with q = exp(-rate), the likelihood is q^3 (1 - q)^2.
    fit = bi.Parametric(ALONE, table((0, 1), (1, 2), (2, INF), (0, INF)), "exponential").fit()
    found, rate = bi.check_residuals(fit), np.log(5 / 3)
    for row, (a, b) in enumerate(rate * np.array([(0, 1), (1, 2), (2, INF), (0, INF)])):
        chance = np.exp(-a) - np.exp(-b)
        mean = integrate.quad(lambda h: h * np.exp(-h), a, b)[0] / chance
        best = (
            -optimize.minimize_scalar(
                lambda k, a=a, b=b: np.exp(-b * np.exp(k)) - np.exp(-a * np.exp(k)),
                bounds=(-30, 30),
            ).fun
            if row != 1
            else 1 / 4
        )  # the most that q - q^2 can be
        assert found.loc[row, "cox_snell"] == pytest.approx(mean)
        assert found.loc[row, "deviance"] ** 2 == pytest.approx(2 * np.log(best / chance), abs=1e-4)


@pytest.mark.parametrize("family", [bi.CoxPH, bi.PiecewisePH, bi.SplinePH])
def test_martingale_residuals_are_the_scores(family):
    data = mixed(late=True).assign(n=1 + np.arange(120) % 3)
    data.loc[4, "x"] = np.nan
    arguments = {"entry": "entry", "weights": "n", "strata": "site", "missing": "drop"}
    found = bi.check_residuals(family("Interval(left, right) ~ x", data, **arguments).fit())
    assert list(found.index) == [row for row in range(120) if row != 4]
    weighted = found["martingale"] * data["n"]
    np.testing.assert_allclose([weighted.sum(), (weighted * data["x"]).sum()], 0, atol=1e-4)


def test_the_test_of_proportional_hazards_agrees_with_cox_zph(veteran):
    # R survival 3.5-3: cox.zph(terms = FALSE) of the fit above. That is a score test on another
    # clock, so only the size of each statistic can agree.
    found = bi.check_proportional_hazards(veteran)
    assert isinstance(found, pd.DataFrame)
    assert list(found.index) == [*veteran.coef.index, "overall"]
    assert list(found["df"]) == [1, 1, 1, 1, 1, 5]
    theirs = np.sqrt([14.47, 1.99, 4.95, 4.61, 2.25, 29.71])
    np.testing.assert_allclose(np.sqrt(found["statistic"]), theirs, atol=0.5)


def test_crossing_hazards_are_found_in_the_right_term():
    data = trial(crossing).assign(site=np.arange(300) // 6)
    found = bi.check_proportional_hazards(bi.SplinePH(FORMULA, data).fit())
    assert found.loc["arm", "p"] < 0.001 < 0.05 < found.loc["x", "p"]
    assert abs(found.loc["arm", "change"] + 3) < 2 * found.loc["arm", "se"]
    assert bi.check_proportional_hazards(bi.CoxPH(FORMULA, trial(0.7)).fit())["p"].min() > 0.05
    pd.testing.assert_frame_equal(bi.check_proportional_hazards(bi.AFT(FORMULA, data).fit()), found)
    rest = bi.check_proportional_hazards(bi.SplinePH(FORMULA, data, varying="arm").fit())
    assert list(rest.index) == ["x", "overall"]
    frail = bi.Parametric(FORMULA, data, frailty="site")
    assert bi.check_proportional_hazards(draw(frail)).loc["arm", "p"] < 0.01


def test_repeated_rows_in_a_cluster_add_no_evidence():
    data = trial(0.7).assign(n=4)
    once, repeated = (
        bi.check_proportional_hazards(bi.CoxPH(FORMULA, data, cluster="id", **more).fit())
        for more in ({}, {"weights": "n"})
    )
    np.testing.assert_allclose(repeated["se"], once["se"], rtol=0.1)


def test_few_clusters_do_not_pass_for_evidence():
    data = trial(0.7).assign(c=np.arange(300) // 150)
    with pytest.warns(bi.ConvergenceWarning, match="'overall'"):
        found = bi.check_proportional_hazards(bi.Parametric(FORMULA, data, cluster="c").fit())
    assert found["p"].isna().tolist() == [False, False, True]
    wanted = 2 * stats.t.sf(np.sqrt(found["statistic"].iloc[0] / 2), 1)
    assert (found["p"].iloc[0], "only 2 clusters" in found.note) == (pytest.approx(wanted), True)


def test_a_true_model_follows_turnbull_under_late_entry():
    rng, law = np.random.default_rng(0), stats.weibull_min(1.5, scale=2)
    data = bi.simulate(
        {"x": rng.normal(size=6000), "arm": np.arange(6000) % 2},
        {"x": 1.5},
        baseline=law,
        dropout=5,
        random_seed=rng,
    )
    data["entry"] = np.where(rng.uniform(size=6000) < 0.3, 0, rng.uniform(0, 3, 6000))
    fit = bi.Parametric(FORMULA, data.query("left > entry"), entry="entry").fit()
    assert (bi.check_survival(fit, "arm")["gap"].abs() < 0.04).all()


def test_checks_follow_paths():
    formula = "Interval(left, right) ~ age + transplant"
    fit = bi.CoxPH(formula, bi.datasets.load("heart"), entry="entry", id="id").fit()
    assert bi.check_residuals(fit)["martingale"].sum() == pytest.approx(0, abs=1e-6)
    assert bi.check_proportional_hazards(fit)["p"].between(0.05, 1).all()
    assert bi.check_predictive(fit, "age", random_seed=1)["p"].min() > 0.05


def test_fitted_survival_is_the_mean_over_each_group():
    data = trial(crossing, 1000)
    fit = bi.Parametric(FORMULA, data).fit()
    found, own = bi.check_survival(fit, "arm"), data[data["arm"] == 1]
    curves = found.details.query("group == 'arm = 1'")
    mean = fit.survival(own, curves["time"]).groupby("time")["estimate"].mean()
    np.testing.assert_allclose(curves["fitted"], mean)
    shares = [(own["event_time"] > time).mean() for time in curves["time"]]
    np.testing.assert_allclose(curves["turnbull"], shares, atol=1e-7)
    assert (found["outside"] > 0.25).all()
    right = bi.check_survival(bi.Parametric(FORMULA, trial(0.7, 1000)).fit(), "x")
    assert list(right["n"]) == [334, 333, 333]
    assert (right["gap"].abs() < 0.05).all()


@pytest.mark.parametrize("at_visits", [False, True])
def test_the_predictive_check_flags_a_wrong_hazard_and_passes_the_true_one(at_visits):
    def p(baseline, family, *arguments):
        data, visits = bi.simulate(
            300, baseline=baseline, visits=VISITS, jitter=0.2, records=True, random_seed=1
        )
        post = draw(family(ALONE, data, *arguments), method="laplace")
        found = bi.check_predictive(post, visits=visits if at_visits else None, random_seed=1)
        return found["p"].item()

    assert p(bimodal, bi.Parametric, "exponential") < 0.01
    assert p(bimodal, bi.SplinePH) > 0.05
    assert p(LAW, bi.Parametric, "weibull") > 0.05


def test_visits_after_the_event_and_their_form_change_nothing():
    data, visits = trial(0.7, records=True)
    fit = bi.Parametric(FORMULA, data).fit()
    until = visits[visits["time"].to_numpy() <= data["right"].to_numpy()[visits["id"]]]
    renamed = {"visits": until.assign(id=until["id"] + 1000), "ids": data["id"] + 1000}
    first, *others = (
        bi.check_predictive(fit, random_seed=1, **own)
        for own in ({"visits": visits}, {"visits": VISITS}, renamed)
    )
    assert all(first.equals(own) and first.details.equals(own.details) for own in others)
    seen = first.details.query("group == 'arm = 0'")
    right = data.query("arm == 0")["right"]
    np.testing.assert_allclose(seen["data"], [(right <= time).mean() for time in seen["time"]])
    with pytest.raises(bi.DataError, match="not among the visits"):
        bi.check_predictive(fit, visits=renamed["visits"])
    with pytest.raises(bi.DataError, match="inside the interval"):
        bi.check_predictive(fit, visits=[0.7, *VISITS])
    some = bi.check_predictive(fit, subjects=100)
    assert some.loc["overall", "n"] == 100
    assert "100 of the 300" in some.note


def test_the_prior_check_draws_from_the_stated_prior():
    # log T = location + W, so S(t) = exp(-t / e^location) has the location's quantiles.
    prior = {"location": bi.Prior("Normal", mu=1, sigma=0.5)}
    model = bi.Parametric(ALONE, trial(0), "exponential", priors=prior)
    found = bi.check_prior(model, times=2, draws=20_000, random_seed=1)
    expected = np.exp(-2 / np.exp(stats.norm(1, 0.5).ppf([0.5, 0.025, 0.975])))
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].iloc[0], expected, atol=0.01)


def test_power_scaling_finds_a_conflict_and_predicts_a_refit():
    def sampled(**priors):
        return draw(bi.Parametric(FORMULA, trial(0.7), priors=priors), method="laplace", draws=5000)

    assert (bi.check_sensitivity(sampled())["diagnosis"] == "").all()
    found = bi.check_sensitivity(sampled(arm=bi.Prior("Normal", sigma=0.08)))
    assert found.loc["arm", "diagnosis"] == "prior and data both matter"
    moved = found.details.query("quantity == 'arm' and scaled == 'prior'").set_index("power")
    # A normal density to the power 0.8 is normal, with its variance over 0.8.
    refit = sampled(arm=bi.Prior("Normal", sigma=0.08 / 0.8**0.5)).coef["arm"]
    assert moved.loc[0.8, "estimate"] == pytest.approx(refit, abs=0.003)
    assert abs(moved.loc[1.0, "estimate"] - refit) > 0.015


def test_a_check_is_a_table_that_keeps_users_text_as_text():
    data = mixed().replace({"g": {"a": "<b>$x^$"}})
    found = bi.check_survival(bi.CoxPH("Interval(left, right) ~ g", data).fit())
    assert "<b>" not in found._repr_html_()
    assert type(found.round(2)) is pd.DataFrame
    panels = pickle.loads(pickle.dumps(found)).plot()
    panels[0].figure.canvas.draw()
    assert panels[0].get_title() == r"g = <b>\$x^\$"


def test_what_cannot_be_checked_is_refused(veteran):
    with pytest.raises(bi.DataError, match="column that the model uses"):
        bi.check_survival(veteran, "trt")
    with pytest.raises(bi.DataError, match="no coefficients to test"):
        bi.check_proportional_hazards(bi.Turnbull(ALONE, mixed()).fit())
    with pytest.raises(ValueError, match="no priors"):
        bi.check_sensitivity(veteran)
    with pytest.raises(ValueError, match="model itself"):
        bi.check_prior(veteran)
    with pytest.raises(bi.DataError, match="not found at a visit"):
        bi.check_predictive(veteran, visits=[1, 2])
    short = quietly(draw, bi.Parametric(ALONE, mixed()), draws=20, method="laplace")
    with pytest.warns(bi.ConvergenceWarning, match="did not converge"):
        bi.check_residuals(short)
    with pytest.raises(ValueError, match="not chains"):
        short.plot_diagnostics()


@pytest.mark.parametrize("kind", ["trace", "rank", "energy"])
def test_arviz_plots_are_one_call_away(kind):
    post = draw(bundled(bi.SplinePH, "cosmesis"))
    figure = post.plot_diagnostics(kind).get_viz("figure")
    assert sum(ax.has_data() for ax in figure.axes) == (2 if kind == "energy" else 4)
