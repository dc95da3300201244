import itertools

import numpy as np
import pytest

import bayes_ic as bi
from tests.support import INF, mixed, table

FORMULA = "Interval(left, right) ~ g"


def test_suns_scores_are_observed_less_expected_on_right_censored_data():
    # survival 3.5-3: survdiff(Surv(left, event) ~ celltype), whose variance is another one.
    test = bi.logrank_test("Interval(left, right) ~ celltype", bi.datasets.load("veteran"))
    expected = [15.6937646144, 34.5494783863, 30.1020793268, 47.6546776725]
    np.testing.assert_allclose(
        test.groups["score"], np.array([26, 26, 45, 31]) - expected, atol=1e-6
    )
    assert test.df == 3
    assert test.p < 1e-3


def test_finkelsteins_scores_are_the_cox_score_at_zero():
    data = mixed(150)
    model = bi.CoxPH(FORMULA, data, ties="discrete")
    problem = model._steps.problem(model._data.rows)
    null = bi.CoxPH("Interval(left, right) ~ 1", data, ties="discrete")
    increment = null._steps.problem(null._data.rows).maximum().at.increment
    score = problem.likelihood(np.zeros(1), increment).score[0] * model._data.spread[0]
    assert bi.logrank_test(FORMULA, data, scores="finkelstein").groups["score"][1] == pytest.approx(
        score
    )


def test_wilcoxon_on_exact_times_is_the_rank_sum_test():
    # Ranks 1, 2, 4 of 7 sum to 7, against a mean of 12 and a variance of 3 * 4 * 8 / 12 = 8.
    data = {"t": [1, 2, 4, 3, 5, 6, 7], "g": list("aaabbbb")}
    test = bi.logrank_test("Surv(t) ~ g", data, scores="wilcoxon", permutations=4000, random_seed=0)
    assert test.statistic == pytest.approx(25 / 8)
    sums = [sum(ranks) for ranks in itertools.combinations(range(1, 8), 3)]
    assert test.p == pytest.approx(np.mean(np.abs(np.array(sums) - 12) >= 5), abs=0.015)
    assert "4,000 permutations" in repr(test)


def test_strata_trend_and_weights():
    data = mixed(150).assign(n=np.arange(150) % 3, dose=np.arange(150) % 4 * 10)
    parts = [bi.logrank_test(FORMULA, own) for _, own in data.groupby("site")]
    scores = np.array([part.groups["score"][0] for part in parts])
    variances = scores**2 / [part.statistic for part in parts]
    stratified = bi.logrank_test(FORMULA, data, strata="site", permutations=2000, random_seed=1)
    assert stratified.statistic == pytest.approx(scores.sum() ** 2 / variances.sum())
    assert stratified.p == pytest.approx(stratified.p_asymptotic, abs=0.02)

    assert bi.logrank_test(FORMULA, data, trend=True).statistic == pytest.approx(
        bi.logrank_test(FORMULA, data).statistic
    )
    by_value, given = (
        bi.logrank_test("Interval(left, right) ~ dose", data, trend=t) for t in (True, [1, 2, 3, 4])
    )
    assert (by_value.statistic, by_value.df) == pytest.approx((given.statistic, 1))

    expanded = data.loc[data.index.repeat(data["n"])]
    assert bi.logrank_test(FORMULA, data, weights="n").p == bi.logrank_test(FORMULA, expanded).p


def test_what_cannot_be_tested():
    with pytest.raises(bi.DataError, match="at least two groups"):
        bi.logrank_test("Interval(left, right) ~ 1", mixed())
    with pytest.raises(bi.DataError, match="cannot be compared"):
        bi.logrank_test(FORMULA, table((0, 5), (1, INF), g=["a", "b"]))
