"""Matched sets and small centres, whose own baselines bias the full likelihood."""

import numpy as np
import pytest
from scipy import stats

import bayes_ic as bi
from tests.support import INF, table

FORMULA = "Interval(left, right) ~ arm"
FAMILY = {"ph": bi.CoxPH, "po": bi.ProportionalOdds}


def sets(count, size, effect="ph", seed=0, visits=None):
    """The strata differ widely in risk, and not by a normal law. The arm's effect is 0.5."""
    rng, stratum = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    covariates = {"arm": np.arange(count * size) % 2, "u": rng.uniform(-1.5, 1.5, count)[stratum]}
    data = bi.simulate(
        covariates,
        {"arm": 0.5, "u": 1},
        baseline=stats.weibull_min(1.3),
        effect=effect,
        visits=np.arange(1, 9) / 4 if visits is None else visits,
        random_seed=rng,
    )
    return data.assign(set=stratum)


def fitted(data, effect="ph", **options):
    return FAMILY[effect](FORMULA, data, strata="set").fit("npmle", **options)


@pytest.mark.parametrize("effect", FAMILY)
@pytest.mark.parametrize("visits", [None, stats.uniform(0, 2)], ids=["schedule", "one visit"])
@pytest.mark.parametrize("size", [2, 4])
def test_matched_sets_give_the_true_effect(effect, size, visits):
    fit = fitted(sets(8000 // size, size, effect, visits=visits), effect)
    row = fit.summary().iloc[0]
    assert fit.converged
    assert abs(row["estimate"] - 0.5) < 3 * row["se"] < 0.25
    assert fit.details["uncorrected"]["arm"] > 1.15 * row["estimate"]


def test_twelve_strata_of_ten_are_unbiased_and_covered():
    rows = [fitted(sets(12, 10, seed=seed)).summary().iloc[0] for seed in range(100)]
    estimate, se = (np.array([row[name] for row in rows]) for name in ("estimate", "se"))
    assert abs(estimate.mean() - 0.5) < 3 * estimate.std() / 10
    assert se.mean() == pytest.approx(estimate.std(), rel=0.2)  # 3 Monte Carlo errors


@pytest.mark.parametrize("visits", [12, 1200], ids=["all pairs", "split"])
def test_subjects_who_share_a_row_are_not_kept_together(visits):
    """Half are censored at the end. Dealt out as whole rows, they move the estimate by 0.1."""
    gaps = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        arm = rng.integers(0, 2, 1200)
        left = np.floor(5 * rng.exponential(size=1200) * np.exp(-0.5 * arm) * visits).clip(
            max=3 * visits
        )
        right = np.where(left < 3 * visits, left + 1, INF)
        data = {"left": left, "right": right, "arm": arm, "set": np.arange(1200) % 6}
        fit = fitted(data, correct=True)
        gaps.append(fit.coef["arm"] - fit.details["uncorrected"]["arm"])
    assert np.sqrt(np.mean(np.square(gaps))) < 0.04  # half a standard error


def test_pairs_whose_order_is_seen_give_the_conditional_estimate():
    # The treated member fails first in 6 pairs, and last in 2: a ratio of 3, as in McNemar's table.
    ends = [(0, 1), (2, INF)] * 6 + [(2, 3), (1, 2)] * 2
    data = table(*ends, arm=[1, 0] * 8, set=np.arange(16) // 2)
    row = fitted(data).summary().iloc[0]
    assert [row["ratio"], row["se"]] == pytest.approx([3, np.sqrt(1 / 6 + 1 / 2)], rel=1e-5)


def test_weights_clusters_and_the_bootstrap_agree_with_the_sandwich():
    data = sets(150, 4)
    wanted = fitted(data).summary().iloc[0]
    counted = data.groupby(["left", "right", "arm", "set"]).size().reset_index(name="n")
    weighted = bi.CoxPH(FORMULA, counted, strata="set", weights="n").fit().summary().iloc[0]
    assert weighted.to_numpy() == pytest.approx(wanted.to_numpy())
    clustered = bi.CoxPH(FORMULA, data, strata="set", cluster="set").fit()
    for other in (clustered, fitted(data, n_boot=60, random_seed=0)):
        assert other.summary()["se"].item() == pytest.approx(wanted["se"], rel=0.3)


def test_large_strata_and_right_censoring_keep_the_npmle():
    exact = sets(100, 2).eval("left = event_time").eval("right = event_time")
    for fit in (fitted(exact), fitted(sets(5, 400))):
        assert "uncorrected" not in fit.details
        assert not fit.warnings


def test_where_the_bias_stays_the_result_says_how_large_it_is():
    data = sets(30, 4)
    assert "too large by roughly" in fitted(data, correct=False).warnings[0]
    late = data.assign(entry=0.1, left=data["left"].clip(lower=0.1))
    with pytest.warns(bi.ConvergenceWarning, match="too large by roughly [45].%.*frailty="):
        bi.ProportionalOdds(FORMULA, late, strata="set", entry="entry").fit("npmle")
    assert "small strata" in bi.Parametric(FORMULA, sets(12, 20), strata="set").fit().warnings[0]
    null = bi.CoxPH("Interval(left, right) ~ 1", data, strata="set").fit()
    with pytest.raises(ValueError, match="Small strata inflate"):
        bi.likelihood_ratio_test(null, fitted(data))


def test_a_covariate_that_follows_the_strata_gets_its_true_effect():
    rng, stratum = np.random.default_rng(0), np.repeat(np.arange(2000), 4)
    risk = rng.normal(size=2000)[stratum]
    data = bi.simulate(
        {"arm": risk + rng.normal(size=8000), "u": risk},
        {"arm": 0.7, "u": 1},
        baseline=stats.expon(),
        visits=rng.uniform(0, 3, (8000, 4)),
        random_seed=rng,
    )
    row = fitted(data.assign(set=stratum)).summary().iloc[0]
    assert abs(row["estimate"] - 0.7) < 2.5 * row["se"] < 0.1


def test_curves_from_pairs_warn_and_their_check_takes_pairs_for_clusters():
    fit, arms = fitted(sets(150, 2)), ({"arm": 1}, {"arm": 0})
    with pytest.warns(bi.ConvergenceWarning, match="even when standardised"):
        fit.contrast("survival", *arms, 1, standardise=True)
    ratio = fit.contrast("hazard", *arms, 1, kind="ratio")["estimate"].item()
    assert ratio == pytest.approx(np.exp(fit.coef.item()))
    assert "Cluster-robust" in bi.check_proportional_hazards(fit).note
