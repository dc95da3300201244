"""Efron's rule, the classical log-rank test, and the estimators that impute event times."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayes_ic as bi
from tests.support import INF, mixed, quietly

SURV, INTERVAL = "Surv(month, event) ~ ", "Interval(left, right) ~ "
imputing = pytest.mark.parametrize("method", bi.CoxPH.methods[2:])


def veteran():
    data = bi.datasets.load("veteran")
    return data.assign(
        month=np.ceil(data["left"] / 30),
        event=data["right"] < INF,
        w=1 + data["age"] % 3 / 2,
        site=data["age"] % 20,
    )


def efron(data=None, **roles):
    return bi.CoxPH(SURV + "trt + karno", veteran() if data is None else data, "efron", **roles)


# R's survival 3.5-3: coxph(Surv(month, event) ~ trt + karno, control = coxph.control(eps = 1e-11)),
# with strata(celltype), cluster = site, or weights = w and robust = TRUE.
@pytest.mark.parametrize(
    ("roles", "coef", "se", "value"),
    [
        (
            {},
            [0.188965409575, -0.0326769802745],
            [0.182648640281, 0.00505278107928],
            -486.297887146,
        ),
        (
            {"strata": "celltype"},
            [0.266432902006, -0.0343032395764],
            [0.198537090138, 0.00543194106232],
            -319.750553872,
        ),
        (
            {"strata": "celltype", "cluster": "site"},
            [0.266432902006, -0.0343032395764],
            [0.129255328682, 0.00514650911032],
            -319.750553872,
        ),
    ],
)
def test_efrons_rule_equals_coxph(roles, coef, se, value):
    fit = efron(**roles).fit()
    np.testing.assert_allclose(fit.summary()[["estimate", "se"]].T, [coef, se], atol=1e-6, rtol=0)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-6)


def test_efrons_rule_with_sampling_weights_equals_coxph():
    table = efron(sampling_weights="w").fit().summary()
    np.testing.assert_allclose(table["estimate"], [0.158956283387, -0.0321516278593], atol=1e-6)
    # A design's variance has the factor n / (n - 1), which coxph's lacks.
    np.testing.assert_allclose(
        table["se"] * np.sqrt(136 / 137), [0.199589120983, 0.00503716352884], atol=1e-6
    )


def test_efrons_rule_without_covariates_on_paper():
    fit = bi.CoxPH("Surv(time) ~ 1", {"time": [1, 2, 2, 3]}, ties="efron").fit()
    assert fit.log_likelihood == pytest.approx(-np.log(4 * 3 * 2))
    assert fit.cumulative_hazard(times=2)["estimate"][0] == pytest.approx(1 / 4 + 1 / 3 + 1 / 2)


def test_efrons_curves_equal_survfits():
    # summary(survfit(fit, data.frame(trt = 1, karno = 60), conf.type = "log-log"), times = c(2, 6))
    wanted = [
        [0.583450406815, 0.222350059025],
        [0.471470030708, 0.137368622978],
        [0.679709377496, 0.320218883161],
    ]
    found = efron().fit().survival({"trt": 1, "karno": 60}, [2, 6])
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].T, wanted, atol=1e-6)


def test_efrons_rule_follows_covariates_that_change():
    # coxph(Surv(entry, left, event) ~ age + transplant, heart)
    heart = bi.datasets.load("heart")
    for linked in ({}, {"id": "id"}):
        fit = bi.CoxPH(INTERVAL + "age + transplant", heart, "efron", entry="entry", **linked).fit()
        wanted = [[0.0307422562591, -0.00417824732164], [0.0144960346956, 0.312085005197]]
        np.testing.assert_allclose(fit.summary()[["estimate", "se"]].T, wanted, atol=1e-6, rtol=0)


def test_without_ties_efrons_robust_curves_are_breslows(tmp_path):
    data = veteran().assign(month=lambda own: own["left"] + np.arange(137) / 200)
    roles, new = {"strata": "prior", "cluster": "site"}, {"trt": 1, "karno": 60, "prior": [0, 10]}
    efron(data, **roles).fit().save(tmp_path / "fit.nc")
    ours, theirs = bi.load(tmp_path / "fit.nc"), bi.CoxPH(SURV + "trt + karno", data, **roles).fit()
    pd.testing.assert_frame_equal(
        *(own.survival(new, [30, 150]) for own in (ours, theirs)), atol=1e-5
    )


def test_under_efrons_rule_a_count_is_so_many_tied_subjects():
    data = veteran().assign(n=lambda own: 1 + own["age"] % 3)
    counted, repeated = efron(data, weights="n"), efron(data.loc[data.index.repeat(data["n"])])
    np.testing.assert_allclose(counted.fit().summary(), repeated.fit().summary(), atol=1e-9)
    resampled = efron().fit(n_boot=200, random_seed=1).summary()["se"]
    np.testing.assert_allclose(resampled, efron().fit(se="robust").summary()["se"], rtol=0.2)


@pytest.mark.parametrize(
    ("groups", "strata", "wanted"),
    [
        ("trt", None, 0.0101869469181),
        ("celltype", None, 24.0298160546),
        ("celltype", "trt", 20.688888298),
    ],
)
def test_the_classical_log_rank_test_equals_survdiff(groups, strata, wanted):
    test = bi.logrank_test(SURV + groups, veteran(), strata=strata, variance="classical")
    assert test.statistic == pytest.approx(wanted, abs=1e-6)


def test_classical_methods_refuse_what_they_would_misread():
    with pytest.raises(bi.DataError, match="but there is an interval"):
        bi.CoxPH(INTERVAL + "x", mixed(), ties="efron")
    with pytest.raises(bi.DataError, match="there is an interval"):
        bi.logrank_test(INTERVAL + "g", mixed(), variance="classical")
    with pytest.raises(ValueError, match="posterior would ignore"):
        efron().sample()
    with pytest.raises(ValueError, match="late entry"):
        bi.CoxPH(INTERVAL + "x", mixed(late=True), entry="entry").fit("satten")


@imputing
@pytest.mark.parametrize("strata", [None, "celltype"])
def test_on_untied_exact_times_each_is_coxs(method, strata):
    data = veteran().assign(month=lambda own: own["left"] + np.arange(137) / 200)
    model = bi.CoxPH(SURV + "trt + karno", data, strata=strata)
    found, wanted = model.fit(method, random_seed=1, m=2, rounds=8), model.fit()
    np.testing.assert_allclose(found.summary(), wanted.summary(), atol=1e-6)


@pytest.mark.parametrize("method", ["satten", "goggins"])
def test_the_rank_estimators_maximise_the_sum_over_all_rankings(method):
    rows = [(0, 2, 1), (1, 3, 0), (0, 4, 1), (2, 5, 0), (3, 3, 1), (2, INF, 0), (4, 6, 1)]
    left, right, x = np.transpose(rows)
    orders = np.array([*permutations(range(7))])
    before = (right[:, None] <= left) & ~np.eye(7, dtype=bool)
    allowed = [not np.tril(before[np.ix_(own, own)]).any() for own in orders]

    def loss(beta):
        risk = np.exp(beta * x[orders[allowed]])[:, ::-1]
        return -np.log((risk / risk.cumsum(axis=1)).prod(axis=1).sum())

    best = optimize.minimize_scalar(loss).x
    se = 0.01 / np.sqrt(loss(best + 0.01) + loss(best - 0.01) - 2 * loss(best))
    model = bi.CoxPH(INTERVAL + "x", {"left": left, "right": right, "x": x})
    row = model.fit(method, random_seed=1, m=100, rounds=40).summary().iloc[0]
    assert row["estimate"] == pytest.approx(best, abs=0.05 * se)
    assert row["se"] == pytest.approx(se, rel=0.05)


@imputing
def test_each_is_near_the_npmle_and_repeats_with_its_seed(method, tmp_path):
    who = {"x": np.random.default_rng(0).normal(size=400), "g": np.arange(400) % 2}
    law, visits = stats.lognorm(0.8, scale=3), {"visits": [1, 2, 4, 6], "jitter": 0.5}
    model = bi.CoxPH(
        INTERVAL + "x",
        bi.simulate(who, {"x": 0.6}, baseline=law, random_seed=0, **visits),
        strata="g",
    )
    fit, wanted = model.fit(method, random_seed=1), model.fit()
    np.testing.assert_allclose(
        fit.summary()[["estimate", "se"]], wanted.summary()[["estimate", "se"]], rtol=0.08
    )
    fit.save(tmp_path / "fit.nc")
    again = bi.load(tmp_path / "fit.nc").survival({"x": 0, "g": 1}, 3)
    assert again.equals(model.fit(method, random_seed=1).survival({"x": 0, "g": 1}, 3))


@imputing
def test_separation_is_no_estimate_for_any(method):
    data = {"left": [0, 1, 2, 5, 5, 5], "right": [1, 2, 3, INF, INF, INF], "x": [1, 1, 1, 0, 0, 0]}
    assert not quietly(bi.CoxPH(INTERVAL + "x", data).fit, method, random_seed=1).converged
