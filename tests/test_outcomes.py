"""Cure, prevalence, truncation, origins and tests: peers, limits, predictions and verdicts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from typer.testing import CliRunner

import bayes_ic as bi
from bayes_ic.cli import app
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.outcomes.origin import UncertainOrigin
from bayes_ic.results.result import internals
from tests.studies import model_of, study
from tests.support import draw, mixed, quietly

AIDS = bi.datasets.load("aids_transfusion")
CHILDREN = AIDS[AIDS["adult"] == 0]
PLAIN, BAND = "Interval(left, right) ~ x + g", ["estimate", "lower", "upper"]
NEW = {"x": 0.3, "g": "b"}


def estimates(result):
    return pd.concat([result.coef, result.parameters()["estimate"]])


@cache
def fitted(*features):
    return model_of(*features, n=600).fit()


def laplace(model):
    return draw(model, method="laplace")


# Peers


@pytest.mark.parametrize(
    ("dist", "log_likelihood", "intercept", "name", "value"),
    [
        # surpyval 0.32: Weibull.fit(induction, tr=truncation)
        ("weibull", -38.077314944, 1.2840108, "scale", np.exp(-0.3494145)),
        # flexsurv 2.3.2: flexsurvreg(Surv(induction) ~ 1, rtrunc = truncation, dist = ...)
        ("lognormal", -36.812956654, 1.3288939, "scale", np.exp(0.1511275)),
        ("gamma", -37.731952071, 0.6741446, "shape", np.exp(0.5233023)),
    ],
)
def test_truncated_laws_match_their_peers(dist, log_likelihood, intercept, name, value):
    fit = bi.Parametric("Surv(induction) ~ 1", CHILDREN, dist, right_truncation="truncation").fit()
    assert fit.converged and fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    assert list(estimates(fit)[["intercept", name]]) == pytest.approx([intercept, value], abs=1e-5)


def test_an_origin_with_truncation_matches_primarycensored():
    # primarycensored 1.3.0: fitdistdoublecens(), "lnorm", with pwindow = 0.25 and D = truncation.
    formula = "Interval(induction - 0.25, induction, origin=(0, 0.25)) ~ 1"
    fit = bi.Parametric(formula, CHILDREN, "lognormal", right_truncation="truncation").fit()
    assert fit.log_likelihood == pytest.approx(-89.15157125, abs=1e-4)
    assert list(estimates(fit)) == pytest.approx([3.3287836, 2.2258169], abs=2e-3)


def test_turnbull_matches_lynden_bell_with_greenwoods_errors():
    # survival 3.8: Kaplan and Meier's estimate in reversed time.
    fit = bi.Turnbull("Surv(induction) ~ 1", AIDS, right_truncation="truncation").fit()
    table = fit.survival(times=[1, 2, 3, 4, 5, 6])
    wanted = [0.030436133, 0.08269697, 0.17539512, 0.266577737, 0.414875865, 0.623589744]
    assert 1 - table["estimate"].to_numpy() == pytest.approx(wanted, abs=1e-8)
    later = AIDS.loc[AIDS["induction"] > 4, "induction"].value_counts()
    at_risk = [((AIDS["induction"] <= t) & (AIDS["truncation"] >= t)).sum() for t in later.index]
    se = wanted[3] * np.sqrt((later / (at_risk * (at_risk - later))).sum())
    estimate, lower = table.loc[3, ["estimate", "lower"]]
    ours = np.log(np.log(lower) / np.log(estimate)) / 1.959964 * -np.log(estimate) * estimate
    assert ours == pytest.approx(se, rel=1e-5)


def test_turnbull_with_both_truncations_solves_turnbulls_own_equations():
    _, data, arguments = study("truncated", "entry", n=150)
    fit = bi.Turnbull("Interval(left, right) ~ g", data, **arguments).fit()
    for level, own in data.groupby("g"):
        steps = fit.support[fit.support["g"] == level]
        place, mass = ((steps["left"] + steps["right"]) / 2).to_numpy(), steps["mass"].to_numpy()
        inside, window = (
            (own[[low]].to_numpy() < place) & (place <= own[[high]].to_numpy())
            for low, high in (("left", "right"), ("entry", "cutoff"))
        )
        seen, ghosts = inside / (inside @ mass)[:, None], ~window / (window @ mass)[:, None]
        counts = (seen + ghosts).sum(axis=0) * mass
        assert counts / counts.sum() == pytest.approx(mass, abs=1e-7)
    assert fit.converged
    again = bi.Turnbull("Interval(left, right) ~ g", data, **arguments).fit(
        n_boot=20, random_seed=1
    )
    assert again.details["n_failed"] == 0


def test_counts_are_their_subjects():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"age": np.arange(1.0, 41), "tested": rng.integers(0, 30, 40)})
    table["positive"] = rng.binomial(table["tested"], 1 - np.exp(-table["age"] / 15))
    people = table.loc[table.index.repeat(table["tested"])]
    people = people.assign(result=people.groupby("age").cumcount() < people["positive"])
    for family, rates in ((bi.Turnbull, {}), (bi.SplinePH, {"sensitivity": 0.95})):
        counted = family("CurrentStatus(age, positive, trials=tested) ~ 1", table, **rates).fit()
        single = family("CurrentStatus(age, result) ~ 1", people, **rates).fit()
        assert sum(counted.counts.values()) == table["tested"].sum()
        pd.testing.assert_frame_equal(counted.survival(), single.survival())
        assert len(counted.impute(1)) == len(people)


# Limits


@pytest.mark.parametrize("family", [bi.Parametric, bi.SplinePH, bi.PiecewisePH])
def test_an_infinite_cutoff_and_an_origin_of_no_width_are_the_plain_model(family):
    data = mixed(150, late=True).assign(cutoff=np.inf, start=lambda own: own.index / 4)
    moved = data.assign(**{name: data[name] + data["start"] for name in ("left", "right", "entry")})
    formula = "Interval(left, right, origin=(start, start)) ~ x + g"
    plain = family(PLAIN, data, entry="entry").fit()
    for other in (
        family(PLAIN, data, entry="entry", right_truncation="cutoff").fit(),
        family(formula, moved, entry="entry", growth=0.3).fit(),
    ):
        assert other.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
        assert other.summary().to_numpy() == pytest.approx(plain.summary().to_numpy(), abs=1e-6)


def test_turnbull_with_infinite_cutoffs_is_the_plain_estimate():
    data, formula = mixed(150, late=True).assign(cutoff=np.inf), "Interval(left, right) ~ g"
    plain = bi.Turnbull(formula, data, entry="entry").fit()
    other = bi.Turnbull(formula, data, entry="entry", right_truncation="cutoff").fit()
    assert other.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)
    pd.testing.assert_frame_equal(other.survival(), plain.survival(), atol=1e-5)


def test_tests_that_all_but_never_err_are_intervals():
    law = {"baseline": stats.weibull_min(1.5, scale=3), "visits": np.arange(1, 6), "jitter": 0.3}
    data, tests = bi.simulate({"x": [0, 1] * 100}, {"x": 0.5}, **law, records=True, random_seed=1)
    tests, plain = tests.merge(data[["id", "x"]]), bi.Parametric("Interval(left, right) ~ x", data)
    for rate in (None, 1, 1 - 1e-13):
        rates = {"sensitivity": rate, "specificity": rate}
        fit = bi.Parametric("Tests(time, result) ~ x", tests, id="id", **rates).fit()
        assert fit.log_likelihood == pytest.approx(plain.fit().log_likelihood, abs=1e-8)


def test_shares_of_nothing_are_the_plain_model():
    data = mixed(150, late=True)
    plain = bi.Parametric(PLAIN, data, entry="entry").fit()
    unknown = data.assign(left=data["left"].where(data["left"] > 0))
    fit = quietly(bi.Parametric(PLAIN, unknown, entry="entry", cure=True, prevalent=True).fit)
    own, theta = internals(fit), np.insert(internals(plain).uncertainty.theta, 2, [-40, -40])
    value = Likelihood(own.regression, own.data.rows)(theta).value
    assert value == pytest.approx(plain.log_likelihood, abs=1e-8)


def delays(width, growth, spread=0.4):
    study = {"baseline": stats.lognorm(spread, scale=4), "origin": width, "growth": growth}
    data = bi.simulate(400, **study, dropout=0.7 * width + 6, random_seed=1)
    coarse = (data.index % 2 == 0) & (data["right"] < np.inf)
    data.loc[coarse, ["left", "right"]] = np.floor(data[["left"]]).to_numpy()[coarse] + [0, 1]
    formula = "Interval(left, right, origin=(origin_first, origin_last)) ~ 1"
    return data, quietly(bi.Parametric(formula, data, "lognormal", growth=growth).fit)


def test_a_law_too_narrow_for_the_integral_over_origins_says_so():
    fit = delays(3, 0, spread=0.005)[1]
    assert "integral over the origins" in fit.warnings[-1]


@pytest.mark.parametrize("growth", [0, 0.5, -0.5])
@pytest.mark.parametrize("width", [0.2, 3, 30])
def test_the_integral_over_origins_for_every_kind_of_row(width, growth):
    data, fit = delays(width, growth)
    law = stats.lognorm(estimates(fit)["scale"], scale=np.exp(estimates(fit)["intercept"]))
    origins = (np.arange(20_000) + 0.5) / 20_000 * width
    left, right = (data[[name]].to_numpy() - origins for name in ("left", "right"))
    chances = np.where(left == right, law.pdf(left), law.sf(left) - law.sf(right))
    wanted = np.log(chances @ special.softmax(growth * origins)).sum()
    assert fit.log_likelihood == pytest.approx(wanted, abs=2e-3)


@pytest.mark.parametrize("growth", [0, 0.5, -0.5])
def test_the_chances_of_all_intervals_add_up_to_one_even_for_a_spike(growth):
    edges, origin = (
        np.array([0, 0.3, 0.31, 1, 2.5, 3, 4, 9, np.inf]),
        UncertainOrigin(growth, 0.2, 0.5),
    )
    cells = origin.averaged(np.full(8, 3.0), edges[:-1], edges[1:])
    delays = np.geomspace(1e-3, 20, 500)[:, None]
    assert ((cells.low < delays) & (delays <= cells.high)) @ cells.weight == pytest.approx(1)
    assert cells.weight.min() > 0


def test_dates_give_the_same_delays_as_numbers():
    formula, data, arguments = study("truncated", "origin")
    times = ["left", "right", "origin_first", "origin_last", "cutoff"]
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["id"], "D")
    dated = data.assign(**{name: start + pd.to_timedelta(data[name], "D") for name in times})
    fit = bi.Parametric(formula.replace("))", "), unit='days')"), dated, **arguments).fit()
    wanted = bi.Parametric(formula, data, **arguments).fit()
    assert fit.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-6)
    gaps = dated.assign(origin_first=dated["origin_first"].mask(dated.index < 3))
    fewer = bi.Parametric(formula.replace("))", "), unit='days')"), gaps, missing="drop")
    assert sum(fewer.counts.values()) == len(data) - 3
    with pytest.raises(bi.DataError, match="holds dates. Add the unit"):
        bi.Parametric(formula, dated, **arguments)


# Predictions


@pytest.mark.parametrize("kind", ["cure", "non-mixture"])
def test_predictions_are_the_populations_unless_among_the_susceptible(kind):
    fit, times = fitted(kind, "prevalent"), np.array([0, 1, 2.5, 9])
    p = estimates(fit)
    cured = special.expit(p["cure: intercept"] + 0.3 * p["cure: x"])
    sick = special.expit(p["prevalent: intercept"] + p["prevalent: g[T.b]"])
    assert fit.cure_fraction(NEW)["estimate"].item() == pytest.approx(cured)
    assert fit.prevalence(NEW)["estimate"].item() == pytest.approx(sick)
    everyone = fit.survival(NEW, times)["estimate"].to_numpy()
    others = fit.survival(NEW, times, among="susceptible")["estimate"].to_numpy()
    assert everyone == pytest.approx((1 - sick) * (cured + (1 - cured) * others))
    assert fit.survival(NEW, times, given=0)["estimate"].to_numpy() == pytest.approx(
        everyone / (1 - sick)
    )
    for who in ("all", "susceptible"):
        near = fit.cumulative_hazard(NEW, [2 - 1e-5, 2 + 1e-5], among=who)["estimate"]
        slope = near.diff().iloc[1] / 2e-5
        assert fit.hazard(NEW, 2, among=who)["estimate"].item() == pytest.approx(slope, rel=1e-6)
    grid = np.linspace(0, 5, 501)
    area = integrate.simpson(fit.survival(NEW, grid)["estimate"], x=grid)
    assert fit.rmst(NEW, 5)["estimate"].item() == pytest.approx(area, rel=1e-5)
    with pytest.warns(bi.ExtrapolationWarning, match="quantile is inf"):
        early, late = fit.quantile(NEW, [sick / 4, 0.95])[BAND].to_numpy()
    assert (early == 0).all() and (late == np.inf).all()
    assert fit.cure_fraction({"x": 0.3})["estimate"].item() == pytest.approx(cured)


def test_standardised_curves_of_the_susceptible_weigh_subjects_by_that_chance():
    fit = fitted("cure")
    everyone, others = (
        fit.survival({"g": "a"}, 2, standardise=True, among=who)["estimate"].item()
        for who in ("all", "susceptible")
    )
    cured = fit.cure_fraction({"g": "a"}, standardise=True)["estimate"].item()
    assert everyone == pytest.approx(cured + (1 - cured) * others)


def test_a_cure_fractions_limits_draws_and_contrast_follow_from_its_log_odds():
    fit = fitted("cure")
    wanted = special.expit(fit.parameters().loc["cure: intercept", BAND].to_numpy(float))
    at_zero = {"x": 0, "g": "a"}
    assert fit.cure_fraction(at_zero)[BAND].to_numpy()[0] == pytest.approx(wanted)
    drawn = fit.draws("cure_fraction", at_zero)
    assert drawn.dims == ("chain", "draw", "row")
    assert np.quantile(drawn, [0.5, 0.025, 0.975]) == pytest.approx(wanted, abs=0.005)
    both = fit.cure_fraction({"x": [1, 0], "g": "a"})["estimate"]
    for kind, value in (("difference", both[0] - both[1]), ("ratio", both[0] / both[1])):
        found = fit.contrast("cure_fraction", {"x": 1}, {"x": 0}, kind=kind)
        assert found["estimate"].item() == pytest.approx(value) and "time" not in found


def test_a_flexible_law_ends_at_the_last_event():
    fit, (_, data, _) = model_of("cure", family=bi.SplinePH).fit(), study("cure")
    last = data.loc[data["right"] < np.inf, "right"].max()
    assert fit.survival(NEW, last)["estimate"].item() == pytest.approx(
        fit.cure_fraction(NEW)["estimate"].item()
    )
    assert fit.survival(NEW, last, among="susceptible")["estimate"].item() == 0
    assert quietly(fit.hazard, NEW, last + 1)["estimate"].item() == 0


@pytest.mark.parametrize("features", [("cure", "prevalent"), ("origin", "truncated"), ("tests",)])
def test_imputed_times_have_the_law_of_the_true_ones(features):
    truth = study(*features, n=600)[1].drop_duplicates("id")["event_time"].to_numpy()
    times = fitted(*features).impute(10, random_seed=1)["time"].to_numpy().reshape(10, -1)
    for time in (0, 1, 2, 4, 100):
        assert (times <= time).mean() == pytest.approx((truth <= time).mean(), abs=0.035)
    assert stats.spearmanr(times[0], truth).statistic > 0.7


def test_the_cure_formula_takes_smooths_priors_and_likelihood_ratios():
    formula, data, _ = study("cure", n=600)
    data["bend"] = data["x"] ** 3
    for family in (bi.Parametric, bi.SplinePH):
        smaller, larger = (family(formula, data, cure=own).fit() for own in (True, "~ x"))
        test, row = bi.likelihood_ratio_test(smaller, larger), larger.summary().loc["cure: x"]
        assert test.df == 1 and test.statistic == pytest.approx(
            (row["estimate"] / row["se"]) ** 2, rel=0.15
        )
    with pytest.raises(ValueError, match="share of 0 has no chi-squared"):
        bi.likelihood_ratio_test(bi.SplinePH(formula, data).fit(), larger)
    for family in (bi.Parametric, bi.HEFT):
        smooth = family(formula, data, cure="~ s(x) + s(age)").fit().smooths()
        assert smooth.loc["cure: s(x)", "p"] < 1e-4 < smooth.loc["cure: s(age)", "p"]
        fit = family(formula, data, cure="~ s(x)").fit()
        odds = special.logit(fit.cure_fraction({"x": [1, 0]})["estimate"])
        effect = fit.partial_effect("cure: x", 1, 0)["estimate"].item()
        assert effect == pytest.approx(odds[0] - odds[1])
    assert "cure" in fit.plot("partial_effect").get_ylabel()
    priors = {"cure: x": bi.Prior("Normal", mu=2, sigma=0.01)}
    post = laplace(bi.Parametric(formula, data, cure="~ x", priors=priors))
    assert post.coef["cure: x"] == pytest.approx(2, abs=0.03) and abs(post.coef["x"]) < 1
    assert post.probability("cure: x", ratio_above=1) == 1


def test_a_validation_study_widens_a_fits_limits_as_the_prior_does_a_posteriors():
    rng, age = np.random.default_rng(1), np.arange(1.0, 61)
    positive = rng.binomial(50, 0.03 + 0.87 * -np.expm1(-age / 40))
    data = {"age": age, "positive": positive, "tested": 50}

    def model(sensitivity):
        formula = "CurrentStatus(age, positive, trials=tested) ~ 1"
        return bi.Parametric(
            formula, data, "exponential", sensitivity=sensitivity, specificity=0.97
        )

    unknown = model(bi.Prior("Beta", alpha=90, beta=10))
    results = model(0.9).fit(), unknown.fit(), unknown.fit(se="robust"), laplace(unknown)
    known, *others = (own.parameters().loc["intercept", "se"] for own in results)
    assert others == pytest.approx([others[0]] * 3, rel=0.12) and others[0] > 1.4 * known
    assert all("rests on the prior" in own.warnings[0] for own in results[1:])
    with pytest.raises(ValueError, match="bootstrap would take"):
        unknown.fit(se="bootstrap")


# Verdicts


def no_plateau():
    law = {"baseline": stats.weibull_min(1.2, scale=6), "visits": np.arange(1, 7), "jitter": 0.3}
    return bi.simulate(400, **law, random_seed=1)


def single_tests():
    return study("tests")[1].groupby("id").sample(1, random_state=1)


VAGUE = bi.Prior("Beta", alpha=2, beta=1)
UNTOLD = {
    "no plateau": lambda: bi.SplinePH("Interval(left, right) ~ 1", no_plateau(), cure=True),
    "has no plateau": lambda: bi.Parametric("Interval(left, right) ~ 1", no_plateau(), cure=True),
    "scale runs away": lambda: bi.Parametric(
        "Surv(induction) ~ 1", AIDS, right_truncation="truncation"
    ),
    "one test for each": lambda: bi.Parametric(
        "CurrentStatus(time, result) ~ 1", single_tests(), sensitivity=VAGUE
    ),
    "examined at time 0": lambda: bi.Parametric(
        "CurrentStatus(time, result) ~ 1", single_tests(), prevalent=True
    ),
}


@pytest.mark.parametrize("message", UNTOLD)
def test_what_the_data_cannot_tell_is_said_both_ways(message):
    fit, post = quietly(UNTOLD[message]().fit), quietly(laplace, UNTOLD[message]())
    assert not fit.converged and message in fit.warnings[0]
    assert any(message in one for one in post.warnings)


def test_a_flexible_truncated_curve_says_that_it_is_conditional():
    formula = "Interval(induction - 0.25, induction) ~ 1"
    fit = bi.SplinePH(formula, AIDS, right_truncation="truncation").fit()
    assert "Events are still coming" in fit.warnings[0] and "comes by 7.25" in repr(fit)
    assert fitted("truncated").warnings == fitted("cure").warnings == []


@pytest.mark.parametrize("family", [bi.SplinePH, bi.PiecewisePH, bi.HEFT])
def test_a_flexible_truncated_curve_falls_to_zero_without_a_jump(family):
    adults, formula = AIDS[AIDS["adult"] == 1], "Interval(induction - 0.25, induction) ~ 1"
    fit = quietly(family(formula, adults, right_truncation="truncation").fit)
    steps = bi.Turnbull(formula, adults, right_truncation="truncation").fit().survival(times=[3, 5])
    early, middle, *last = fit.survival(times=[3, 5, 7.249, 7.25])["estimate"]
    assert last == pytest.approx([0, 0], abs=0.002)
    assert (steps["lower"] < [early, middle]).all() and (steps["upper"] > [early, middle]).all()
    near = fit.cumulative_hazard(times=[5.1 - 1e-5, 5.1 + 1e-5])["estimate"].diff().iloc[1]
    assert fit.hazard(times=5.1)["estimate"].item() == pytest.approx(near / 2e-5, rel=1e-6)


def test_a_truncated_prevalence_is_that_of_the_curve():
    fit = model_of("truncated", "prevalent", family=bi.SplinePH).fit()
    at_zero = fit.survival(NEW, 0)[["estimate", "upper", "lower"]].to_numpy()
    assert fit.prevalence(NEW)[BAND].to_numpy() == pytest.approx(1 - at_zero, abs=0.005)


def test_a_law_that_runs_away_in_one_group_blames_the_truncation():
    fit = quietly(bi.Parametric("Surv(induction) ~ adult", AIDS, right_truncation="truncation").fit)
    assert "scale runs away" in fit.warnings[0]


@pytest.mark.parametrize("family", [bi.Parametric, bi.SplinePH])
def test_tests_that_the_model_cannot_explain_are_noticed(family):
    formula, data, _ = study("tests", "prevalent", n=600)

    def warnings(**rates):
        fit = quietly(family(formula, data, id="id", **{"specificity": 0.95} | rates).fit)
        return " ".join(fit.warnings)

    assert "too few positive tests" in warnings(sensitivity=0.85)
    assert "too few positive tests" in warnings(sensitivity=0.6, prevalent="~ g")
    assert not warnings(sensitivity=0.85, prevalent="~ g")
    with pytest.raises(bi.DataError, match="positive on entry.*prevalent=True"):
        warnings(sensitivity=0.85, specificity=1)


def test_notes_say_what_a_user_may_not_have_meant():
    def printed(model):
        return " ".join(repr(quietly(model.fit)).split())

    formula, data, arguments = study("tests")
    doubled = bi.Parametric(formula, pd.concat([data, data.head(1)]), **arguments)
    assert "id 0 has several tests at one time" in printed(doubled)
    assert "put 'site' in cure= too" in printed(model_of("cure", "strata"))
    assert "doubles every 1.73 units" in printed(model_of("origin"))
    assert "Cure fraction of typical subjects" in printed(model_of("cure"))


# Checks, reports and the command line


def test_the_checks_follow_a_cure_model():
    fit = fitted("cure")
    uncured = bi.Parametric(*study("cure", n=600)[:2]).fit()
    right, wrong = (bi.check_survival(own)["outside"].mean() for own in (fit, uncured))
    assert wrong > 3 * right
    assert bi.check_proportional_hazards(model_of("cure", n=200).fit())["p"].notna().all()
    assert bi.check_predictive(fit, random_seed=1).loc["overall", "p"] > 0.05
    assert abs(bi.check_residuals(fit)["martingale"].mean()) < 0.02
    assert bi.check_prior(model_of("cure"), times=14)["estimate"].min() > 0.3


@pytest.mark.parametrize("feature", ["cure", "prevalent", "truncated", "origin", "tests"])
def test_other_checks_adapt_or_refuse(feature):
    fit = fitted(feature)
    assert bi.check_proportional_hazards(fit).loc["overall", "p"] > 0.01
    for check in (bi.check_survival, bi.check_residuals, bi.check_predictive) * (feature != "cure"):
        with pytest.raises(bi.DataError, match="allows for no"):
            check(fit)


def test_a_posterior_has_its_loo_predictive_draws_and_round_trip():
    model = model_of("cure", "prevalent")
    post, fit = laplace(model), model.fit()
    assert post.loo().elpd == pytest.approx(fit.log_likelihood - fit.df, abs=1.5)
    assert post.quantile(NEW, 0.01)[BAND].to_numpy().tolist() == [[0, 0, 0]]
    assert (post.predictive(1)["posterior_predictive"]["time"] == 0).mean() == pytest.approx(
        0.16, abs=0.05
    )
    assert model.from_idata(post.idata).coef.to_numpy() == pytest.approx(post.coef)
    effects = bi.compare([post]).set_index("term")["effect"]
    assert effects["x"] == "log hazard ratio" and effects["cure: x"] == "log odds ratio of cure"


def test_pooled_fits_have_shares_and_error_rates():
    fit = fitted("cure", "tests")
    with pytest.warns(bi.DataWarning, match="identical"):
        pooled = bi.pool([fit, fit])
    for ask in (lambda own: own.cure_fraction(), lambda own: own.parameters()):
        assert ask(pooled)[BAND].to_numpy() == pytest.approx(ask(fit)[BAND].to_numpy(), rel=0.01)


def test_the_command_line_fits_reports_and_predicts(tmp_path):
    formula, data, _ = study("cure", "prevalent", "tests", n=600)
    data.to_csv(file := tmp_path / "tests.csv", index=False)
    flags = ["--id", "id", "--cure", "~ x", "--prevalent", "~ g", "--sensitivity", "0.85"]
    flags += ["--specificity", "Beta(alpha=19, beta=1)", "--model", "parametric", "--effect", "ph"]
    flags += ["--sampler", "laplace", "--seed", "1", "--out", str(out := tmp_path / "out")]
    run = CliRunner().invoke(app, ["fit", str(file), formula, *flags])
    assert run.exit_code == 0, run.output
    assert "allows for no prevalent cases" in (out / "report.html").read_text(encoding="utf-8")
    pd.DataFrame([NEW]).to_csv(file, index=False)
    words = ["predict", str(out / "fit.nc"), str(file), "--quantity", "cure-fraction"]
    found = CliRunner().invoke(app, words).stdout.splitlines()[1].split(",")[3]
    wanted = fitted("cure", "prevalent", "tests").cure_fraction(NEW)["estimate"].item()
    assert float(found) == pytest.approx(wanted, rel=1e-5)
