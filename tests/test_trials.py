"""Subgroups, conventional analyses, numbers at risk and power."""

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bi
from bayes_ic.trials.shrinkage import shrunk
from tests.support import INF, quietly

ONE, LAW = "Interval(left, right) ~ ", stats.lognorm(0.9, scale=30)


def trial(n=400, every=(8, 8), seed=0):
    rng = np.random.default_rng(seed)
    who = pd.DataFrame({"arm": ["control", "drug"] * (n // 2), "age": rng.normal(60, 8, n)})
    who = who.assign(sex=rng.choice([*"FM"], n), region=rng.choice([*"abc"], n), id_=range(n))
    visits = np.resize(every, n)[:, None] * np.arange(1, 11)
    coef = {"arm[T.drug]": -0.4, "region[T.c]": 0.5}
    return bi.simulate(
        who, coef, baseline=LAW, visits=visits, jitter=1, dropout=80, random_seed=seed
    )


def test_subgroups_that_are_strata_have_the_estimates_of_separate_fits():
    data = trial()
    found = bi.subgroups(bi.Parametric(ONE + "arm", data, strata="region"), "arm", "region")[1:]
    each = pd.concat(
        bi.Parametric(ONE + "arm", own).fit().summary() for _, own in data.groupby("region")
    )
    np.testing.assert_allclose(found[["estimate", "se"]], each[["estimate", "se"]], atol=1e-6)
    weight = each["se"] ** -2
    cochran = weight @ (each["estimate"] - weight @ each["estimate"] / weight.sum()) ** 2
    assert found["p_interaction"].tolist() == pytest.approx([stats.chi2.sf(cochran, 2)] * 3)
    assert found["n"].tolist() == data["region"].value_counts().sort_index().tolist()
    assert found["events"].sum() == np.isfinite(data["right"]).sum()


@pytest.mark.parametrize("family", [bi.CoxPH, bi.SplinePH, bi.ProportionalOdds])
@pytest.mark.parametrize("terms", ["arm + age", "arm + age + sex"])
def test_other_subgroups_have_those_of_the_interaction(family, terms):
    data = trial().set_axis([0] * 400)
    found = bi.subgroups(family(ONE + terms, data), "arm", ["sex"])
    whole = family(ONE + "arm * sex + age", data).fit()
    men = whole.combination({"arm": 1, "arm[T.drug]:sex[T.M]": 1})
    wanted = [whole.coef["arm[T.drug]"], men["estimate"].iloc[0]]
    np.testing.assert_allclose(found["estimate"][1:], wanted, atol=1e-4)
    assert found["p_interaction"][1] == pytest.approx(whole.test("arm:sex").p, abs=0.005)


def test_subgroups_of_three_arms_and_of_incomplete_rows():
    data = trial().assign(sex=lambda own: own["sex"].mask(own.index < 9))
    data.loc[20:29, "region"] = None
    with pytest.warns(bi.DataWarning, match="'sex' is missing in 9 rows"):
        found = bi.subgroups(bi.CoxPH(ONE + "region", data, missing="drop"), "region", "sex")
    assert found["term"].tolist() == ["region[T.b]"] * 3 + ["region[T.c]"] * 3
    compared = data[data["region"].isin(["a", "b"])]
    assert (found["n"][0], found["n"][1:3].sum()) == (len(compared), compared["sex"].count())
    assert "c against a" in [own.get_text() for own in found.plot().texts]


@pytest.mark.parametrize(
    ("terms", "by", "words"),
    [
        ("arm", "age", "400 different values"),
        ("arm", "gender", "not a column"),
        ("arm * sex", "region", "no single effect"),
        ("arm", "lopsided", "nobody can be compared"),
        ("arm", "gaps", "'gaps' is missing"),
    ],
)
def test_subgroups_that_mean_nothing_are_refused(terms, by, words):
    data = trial().assign(lopsided=np.arange(400) == 0, gaps=[None, "u", "v", "v", "u"] * 80)
    with pytest.raises(bi.DataError, match=words):
        bi.subgroups(bi.CoxPH(ONE + terms, data), "arm", by)


def test_shrinkage_is_that_of_the_hierarchical_model():
    """By weighting draws from that model's prior, with a wide one for the common mean."""
    rng, means = np.random.default_rng(0), np.array([-0.9, -0.3, 0.1])
    draws = means + rng.normal(size=(4000, 3)) @ [[0.3, 0.05, 0], [0, 0.2, 0], [0, 0, 0.15]]
    sd = abs(rng.normal(0, 0.5, (1_000_000, 1)))
    prior = rng.uniform(-3, 2.5, sd.shape) + sd * rng.normal(size=(len(sd), 3))
    weight = stats.multivariate_normal(draws.mean(axis=0), np.cov(draws.T)).pdf(prior)
    wanted = np.quantile(prior, [0.5, 0.05, 0.95], axis=0, weights=weight, method="inverted_cdf")
    np.testing.assert_allclose(shrunk(draws, 0.5, 0.9), wanted, atol=0.015)


def test_a_posteriors_subgroups_are_shrunk_towards_each_other():
    model = bi.Parametric(ONE + "arm", trial(), effect="ph")
    found = bi.subgroups(model, "arm", "region", inference="bayes", method="laplace", random_seed=1)
    own, fitted = found[1:], bi.subgroups(model, "arm", "region")[1:]
    np.testing.assert_allclose(own["estimate"], fitted["estimate"], atol=0.03)
    assert np.ptp(own["shrunk_ratio"]) < 0.7 * np.ptp(own["ratio"])
    assert (
        own["shrunk_upper"] / own["shrunk_lower"] < own["ratio_upper"] / own["ratio_lower"]
    ).all()
    assert [text.get_text() for text in found.plot().get_legend().texts] == ["Each alone", "Shrunk"]


def test_conventional_analyses_are_those_made_by_hand():
    data, roles = trial().round({"left": 0, "right": 0}), {"strata": ["region", "sex"]}
    found = bi.conventional(bi.CoxPH(ONE + "age + arm", data, **roles)).set_index(
        ["analysis", "term"]
    )
    event = data["right"] < INF
    for name, time in {
        "right end": data["right"],
        "midpoint": (data["left"] + data["right"]) / 2,
    }.items():
        own = data.assign(time=time.where(event, data["left"]), event=event)
        fit = bi.CoxPH("Surv(time, event) ~ age + arm", own, ties="efron", **roles).fit()
        np.testing.assert_allclose(found.loc[name][fit.summary().columns], fit.summary(), atol=1e-9)
        test = bi.logrank_test("Surv(time, event) ~ arm", own, variance="classical", **roles)
        assert found.loc[name]["logrank_p"].tolist() == pytest.approx([np.nan, test.p], nan_ok=True)
    wanted = bi.logrank_test(ONE + "arm", data, **roles).p
    assert found["logrank_p"]["interval", "arm[T.drug]"] == pytest.approx(wanted)


def test_different_schedules_are_warned_of_but_not_later_events():
    with pytest.warns(bi.DataWarning, match="schedules differ.*favour 'drug'"):
        bi.conventional(bi.CoxPH(ONE + "arm", trial(every=(6, 9))))
    thinning, arms = [4, 8, 12, 16, 28, 40, 64, 88], {"arm": [0, 1] * 1000}
    data = bi.simulate(arms, {"arm": -1.5}, baseline=LAW, visits=thinning, jitter=1, random_seed=0)
    assert bi.conventional(bi.CoxPH(ONE + "arm", data))["converged"].all()


def test_numbers_at_risk_on_paper():
    rows = [
        (0, 4, "a", 2),
        (4, 8, "a", 1),
        (4, 4, "a", 1),
        (4, INF, "a", 3),
        (8, INF, "b", 1),
        (1, 6, "b", 1),
    ]
    data = pd.DataFrame(rows, columns=["left", "right", "arm", "n"])
    fit = quietly(bi.Turnbull(ONE + "arm", data, weights="n").fit)
    found = fit.at_risk(times=[0, 4, 6])
    assert found["followed"].tolist() == [7, 5, 1, 2, 2, 1]
    assert found["events"].tolist() == [0, 3, 3, 0, 0, 1]
    texts = [own.get_text() for own in fit.plot(at_risk=[0, 4, 6]).texts]
    assert texts[1:] == ["arm = a", "7 (0)", "5 (3)", "1 (3)", "arm = b", "2 (0)", "2 (0)", "1 (1)"]


def test_numbers_at_risk_belong_to_the_named_groups_and_clear_the_legend():
    fit = bi.SplinePH(ONE + "arm + age", trial()).fit()
    ax = fit.plot(at_risk=True)
    ax.figure.draw_without_rendering()
    assert [own.get_text() for own in ax.texts].count("200 (0)") == 2
    assert ax.get_legend().get_window_extent().y1 < min(
        own.get_window_extent().y0 for own in ax.texts
    )
    assert fit.at_risk({"arm": "drug"})["followed"].tolist() == [200]
    with pytest.raises(bi.DataError, match="No subject has age = 50"):
        fit.plot("survival", {"arm": "drug", "age": [50, 70]}, at_risk=True)
    with pytest.raises(ValueError, match="at_risk is for"):
        fit.plot("hazard", at_risk=True)


def test_power_for_exact_times_is_schoenfelds():
    (row,) = bi.power(300, 0.75, baseline=LAW, dropout=60, random_seed=1).itertuples()
    wanted = stats.norm.cdf(-np.log(0.75) * np.sqrt(row.events / 4) - 1.96)
    assert row.power == pytest.approx(wanted, abs=3 * row.mc_se)


def test_assurance_is_power_averaged_over_the_prior():
    design = {"baseline": LAW, "alternative": "less", "alpha": 0.025, "random_seed": 1}
    (row,) = bi.power(200, [0.3, 3.0] * 10, **design, replicates=200).itertuples()
    assert row.power == pytest.approx(0.5, abs=3 * row.mc_se)
    assert bi.power(200, stats.uniform(2, 1), **design, replicates=20)["power"][0] == 0


def test_schedules_are_compared_on_the_same_trials_on_any_backend():
    visits = {"often": range(4, 61, 4), "again": range(4, 61, 4), "once": [10]}
    design = {"baseline": LAW, "visits": visits, "replicates": 60, "random_seed": 1}
    found = bi.power([100, 200], 0.55, **design)
    with joblib.parallel_config("threading", n_jobs=2):
        assert found.equals(bi.power([100, 200], 0.55, **design))
    assert (found["loss"][[1, 4]] == 0).all() and (found["loss"][[2, 5]] > 0.3).all()
    own = bi.power(
        [100, 200], 0.55, **design, analysis=lambda data: bi.logrank_test(ONE + "arm", data).p
    )
    assert own["power"].equals(found["power"])
    with pytest.raises(ValueError, match="not its log"):
        bi.power(100, -0.3, baseline=LAW)


def test_subgroups_may_be_truth_values_and_name_what_they_compare():
    data = trial().assign(old=lambda own: own["age"] > 60)
    found = bi.subgroups(bi.CoxPH(ONE + "arm", data), "arm", "old")
    assert found["level"].tolist() == ["", "False", "True"]
    assert "New against control" in found.plot(labels={"drug": "New"}).get_xlabel()
