"""Pooling the results of imputed tables, against R's mice, the rules on paper and known truths."""

import pickle
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ic as bi
from bayes_ic.results.rubin import Combined
from benchmarks import pooling_simulation as study
from tests.support import FAMILIES, draw, mixed, quietly, table

ONE = "Interval(left, right) ~ "
LIMITS = ["estimate", "lower", "upper"]
A, B = {"x": 0.5, "g": "b"}, {"x": 0.5, "g": "a"}
NEW = pd.DataFrame([A, B])
Z = stats.norm.ppf(0.975)

pytestmark = pytest.mark.filterwarnings("ignore:.* imputations are too few")


def tables(count=4, n=120, **columns):
    """Some of x and g are drawn anew in each."""
    rng = np.random.default_rng(1)
    found = [mixed(n).assign(**columns) for _ in range(count)]
    for own in found:
        own.loc[::4, "x"] = 1.3 * rng.normal(size=len(own[::4]))
        own.loc[1::6, "g"] = rng.choice(["a", "b"], len(own[1::6]))
    return found


@cache
def fits(terms="x + g", family=bi.Parametric):
    return [family(ONE + terms, own).fit() for own in tables()]


@cache
def posteriors(terms="x + g"):
    models = [bi.Parametric(ONE + terms, own) for own in tables(3)]
    return [draw(model, seed, method="laplace", draws=400) for seed, model in enumerate(models)]


def by_hand(estimates, errors, complete_df, level=0.95):
    """Estimate and limits, by Barnard and Rubin (1999), equations 1 to 5."""
    m, estimates = len(estimates), np.array(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = np.square(errors).mean(axis=0) + between
    large = (m - 1) * (total / between) ** 2
    observed = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - between / total)
    margin = stats.t.ppf((1 + level) / 2, large * observed / (large + observed)) * np.sqrt(total)
    return np.stack([estimates.mean(axis=0) + side * margin for side in (0, -1, 1)], axis=-1)


def from_limits(found, scale, complete_df, level=0.95):
    """The same, from tables whose 95% limits are symmetric on a scale."""
    estimate, lower, upper = scale(np.array([own[LIMITS] for own in found])).transpose(2, 0, 1)
    return by_hand(estimate, (upper - lower) / (2 * Z), complete_df, level)


def test_the_rules_on_paper():
    # Estimates 1, 2, 3 with variances 1, 2, 3: W = 2, B = 1, T = 2 + 4/3 = 10/3 and lambda = 2/5.
    # Rubin's df is 2 / lambda^2 = 25/2. With 7 if complete, the observed df is 8/10 * 7 * 3/5 =
    # 84/25. Together 1 / (2/25 + 25/84) = 2100/793.
    found = Combined.of(np.array([1.0, 2, 3]), np.array([1.0, 2, 3]), 7)
    assert_allclose([found.estimate, found.se**2, found.df], [2, 10 / 3, 2100 / 793])
    assert found.fmi == pytest.approx((2 / 3 + 2 / (2100 / 793 + 3)) / (1 + 2 / 3))


def test_fits_match_mice():
    # mice 3.19.0 and survival 3.8.12: summary(pool(fits), conf.int = TRUE), where for k in 1:5
    #   i <- seq(1, 94, 4); x <- (treatment == "RCT") + 0; x[i] <- (seq_along(i) %/% k) %% 2
    #   survreg(Surv(left, right, type = "interval2") ~ x)
    data, each = bi.datasets.load("cosmesis"), []
    for k in range(1, 6):
        x = np.array(data["treatment"] == "RCT", dtype=float)
        x[::4] = np.arange(1, 25) // k % 2
        each.append(bi.Parametric(ONE + "x", data.assign(x=x)).fit())
    pooled, columns = bi.pool(each), [*LIMITS, "df", "fmi"]
    slope = [-0.37789289989, -0.73739270280, -0.018393096986, 76.260473510, 0.089624030674]
    intercept = [3.79998276789, 3.53209987817, 4.067865657601, 84.944074880, 0.051043903327]
    scale = np.exp([-0.44717436208, -0.68761281804, -0.206735906125])
    assert_allclose(pooled.summary().loc["x", columns], slope, rtol=1e-6, atol=1e-7)
    assert_allclose(pooled.summary().loc["x", ["se", "p"]], [0.18051142473, 0.039632649177], 1e-6)
    assert_allclose(pooled.parameters().loc["intercept", columns], intercept, rtol=1e-6)
    assert_allclose(pooled.parameters().loc["scale", LIMITS], scale, rtol=1e-6)
    assert_allclose(pooled.covariance, [[0.032584374459]], rtol=1e-6)
    assert_allclose(pooled.coef, slope[:1], rtol=1e-6)


@pytest.mark.parametrize(
    ("quantity", "scale"),
    [
        ("survival", lambda s: np.log(-np.log(s))),
        ("hazard", np.log),
        ("cumulative_hazard", np.log),
        ("rmst", lambda mean: special.logit(mean / 2)),
    ],
)
@pytest.mark.parametrize("options", [{}, {"given": 0.5}, {"standardise": True}])
def test_predictions_follow_the_rules_on_their_working_scale(quantity, scale, options):
    new = NEW[["g"]] if "standardise" in options else NEW
    each = [getattr(fit, quantity)(new, 2, **options) for fit in fits()]
    found = getattr(bi.pool(fits()), quantity)(new, 2, 0.9, **options)
    order = [0, 2, 1] if quantity == "survival" else [0, 1, 2]
    assert_allclose(scale(found[LIMITS]), from_limits(each, scale, 116, 0.9)[:, order], 1e-6)
    assert list(found.columns) == list(each[0].columns)


def test_each_side_of_a_lopsided_interval_has_its_own_variance():
    each = np.log([fit.quantile(NEW)[LIMITS] for fit in fits()])
    found = np.log(bi.pool(fits()).quantile(NEW)[LIMITS]).to_numpy()
    for side in (1, 2):
        expected = by_hand(each[..., 0], (each[..., side] - each[..., 0]) / Z, 116)
        assert_allclose(found[:, side], expected[:, side])


def test_a_ratio_of_medians_is_the_pooled_time_ratio():
    pooled = bi.pool(fits())
    found, row = pooled.contrast("median", A, B, kind="ratio"), pooled.summary().loc["g[T.b]"]
    expected = row[["ratio", "ratio_lower", "ratio_upper", "se", "p"]]
    assert_allclose(found[[*LIMITS, "se", "p"]].iloc[0], expected, rtol=1e-5)


def test_a_difference_follows_the_rules():
    each = [fit.contrast("survival", A, B, [1, 2]) for fit in fits()]
    found = bi.pool(fits()).contrast("survival", A, B, [1, 2], level=0.8)
    assert_allclose(found[LIMITS], from_limits(each, np.asarray, 116, 0.8))


def test_typical_covariates_are_the_same_for_every_table_in_any_order():
    pooled, backwards = bi.pool(fits()), bi.pool(fits()[::-1])
    found = pooled.survival(times=2)
    pd.testing.assert_frame_equal(found, pooled.survival(found[["x", "g"]], 2))
    pd.testing.assert_frame_equal(found, backwards.survival(times=2))
    settings = "survival", {"g": "b"}, {"g": "a"}, 2
    pd.testing.assert_frame_equal(pooled.contrast(*settings), backwards.contrast(*settings))


def test_a_fits_draws_and_simultaneous_limits_agree_with_its_table():
    pooled, times = bi.pool(fits()), np.linspace(0.3, 4, 12)
    drawn = pooled.draws("hazard", A, times, draws=40_000).to_numpy()[0, :, 0]
    limits = pooled.hazard(A, times)[["lower", "upper"]].to_numpy().T
    assert_allclose([(drawn < limits[0]).mean(0), (drawn > limits[1]).mean(0)], 0.025, atol=0.003)
    lower, upper = pooled.hazard(A, times, simultaneous=True)[["lower", "upper"]].to_numpy().T
    assert ((drawn > lower) & (drawn < upper)).all(axis=1).mean() == pytest.approx(0.95, abs=0.006)


def test_posteriors_are_mixed():
    pooled = bi.pool(posteriors())
    beta = np.concatenate([post.idata.posterior["beta"].to_numpy() for post in posteriors()])
    beta = beta.reshape(-1, 2)
    expected = [beta.mean(axis=0), *np.quantile(beta, [0.05, 0.95], axis=0), beta.std(0, ddof=1)]
    assert_allclose(pooled.summary(0.9)[[*LIMITS, "se"]].T, expected)
    assert pooled.probability("g", ratio_above=1.2) == pytest.approx(
        (beta[:, 1] > np.log(1.2)).mean()
    )

    each = [post.draws("survival", NEW, 2).to_numpy().reshape(-1, 2) for post in posteriors()]
    drawn, shares = np.concatenate(each), [0.5, 0.025, 0.975]
    assert_allclose(pooled.draws("survival", NEW, 2).to_numpy().reshape(-1, 2), drawn)
    assert_allclose(pooled.survival(NEW, 2)[LIMITS].T, np.quantile(drawn, shares, axis=0), 1e-5)
    found, gap = pooled.contrast("survival", A, B, 2).iloc[0], drawn[:, 0] - drawn[:, 1]
    assert_allclose(
        found[[*LIMITS, "prob_positive"]], [*np.quantile(gap, shares), (gap > 0).mean()]
    )
    worst = min(post.diagnostics["effective_size"] for post in posteriors())
    assert pooled.diagnostics["effective_size"] == worst


@pytest.mark.parametrize("name", FAMILIES)
def test_copies_of_one_fit_give_its_own_predictions_with_t_for_z(name):
    family, options = FAMILIES[name], {"n_boot": 20} if name == "LocalLikelihoodPH" else {}
    model = family(ONE + ("g" if name == "Turnbull" else "x + g"), mixed(200))
    fit = quietly(model.fit, random_seed=1, **options)
    with pytest.warns(bi.DataWarning, match="All 2 tables are identical"):
        pooled = quietly(bi.pool, [fit, fit])
    a, b = ({"g": "b"}, {"g": "a"}) if name == "Turnbull" else (A, B)
    for ask in (
        lambda result: result.summary(),
        lambda result: result.survival(NEW, [1, 2]),
        lambda result: result.quantile(NEW),
        lambda result: result.rmst(NEW, 3),
        lambda result: result.contrast("survival", a, b, [1, 2]),
    ):
        own, found = (ask(result)[LIMITS].to_numpy() for result in (fit, pooled))
        assert_allclose(found[:, 0], own[:, 0])
        # On about 190 df, t is 1.0064 times z.
        assert_allclose(found[:, 1:] - own[:, :1], 1.0064 * (own[:, 1:] - own[:, :1]), rtol=0.004)
    assert "Rubin's rules" in repr(pooled)


def test_step_curves_are_pooled_as_probabilities_even_where_some_are_at_one():
    exact = [[1, 2, 3, 4], [2, 2, 3, 4], [2, 3, 3, 4]]
    each = [bi.Turnbull(ONE + "1", table(*zip(own, own, strict=True))).fit() for own in exact]
    found = bi.pool(each).survival(times=[0.5, 1.5, 2.5, 4])
    assert_allclose(found["estimate"], [1, 11 / 12, 7 / 12, 0], atol=1e-9)
    assert (found["lower"] <= found["estimate"]).all()
    assert (found["estimate"] <= found["upper"]).all()


def test_a_quantile_that_only_some_tables_reach_is_not_a_number():
    ends = [(1, 1), (2, 2), (5, np.inf), (5, np.inf)]
    each = [bi.Turnbull(ONE + "1", table(*ends, last)).fit() for last in [(3, 3), (3, np.inf)]]
    with pytest.warns(bi.ConvergenceWarning, match="infinite .* in only some of the tables"):
        assert bi.pool(each).quantile()[LIMITS].isna().all(axis=None)


def test_bases_that_differ_lose_their_coefficients_and_keep_their_predictions():
    each = fits("bs(x, df=4) * site + g")
    with pytest.warns(bi.DataWarning, match="Left out, because their meaning differs"):
        pooled = bi.pool(each)
    assert list(pooled.summary().index) == list(pooled.coef.index) == ["g[T.b]"]
    assert list(pooled.parameters().index) == ["scale"]
    new = NEW.assign(site="south")
    expected = from_limits([fit.hazard(new, 2) for fit in each], np.log, 120 - each[0].df)
    assert_allclose(np.log(pooled.hazard(new, 2)[LIMITS]), expected)
    assert len(bi.pool(fits("bs(x, knots=[0], lower_bound=-5, upper_bound=5)")).coef) == 4


def test_centres_that_differ_change_nothing_else():
    centred, plain = bi.pool(fits("center(x) + g")), bi.pool(fits())
    assert_allclose(centred.summary(), plain.summary(), rtol=1e-5)
    assert_allclose(centred.survival(NEW, 2)[LIMITS], plain.survival(NEW, 2)[LIMITS], rtol=1e-5)
    assert "center(x) takes its centre" in repr(centred)


def test_baseline_knots_that_differ_lose_the_baselines_parameters():
    data = mixed().query("right < inf").reset_index()
    times = bi.Parametric(ONE + "x", data).fit().impute(3, random_seed=1)
    each = [
        bi.SplinePH(ONE + "x", data.assign(left=own.to_numpy(), right=own.to_numpy())).fit()
        for _, own in times.groupby("draw")["time"]
    ]
    with pytest.warns(bi.DataWarning, match="Left out.*'intercept'"):
        pooled = bi.pool(each)
    assert list(pooled.coef.index) == ["x"]
    assert pooled.parameters().empty
    expected = np.mean([np.log(fit.hazard(A, 1)["estimate"]) for fit in each])
    assert_allclose(np.log(pooled.hazard(A, 1)["estimate"]), expected)
    shortest = min(times.groupby("draw")["time"].max())
    with pytest.warns(bi.ExtrapolationWarning):
        pooled.survival(A, shortest * 1.001)


@pytest.mark.parametrize(
    ("design", "complete_df"),
    [
        ({"cluster": "unit"}, 39),
        ({"sampling_weights": "w"}, 119),
        ({"sampling_weights": "w", "sampling_strata": "h", "cluster": "unit"}, 36),
    ],
)
def test_the_complete_degrees_of_freedom_are_the_designs(design, complete_df):
    row = np.arange(120)
    imputed = tables(w=1 + row % 5, unit=row // 3, h=row // 30)
    each = [bi.Parametric(ONE + "x + g", own, **design).fit() for own in imputed]
    expected = by_hand(
        *([fit.summary()[own] for fit in each] for own in ("estimate", "se")), complete_df
    )
    assert_allclose(bi.pool(each).summary()[LIMITS], expected)
    expected = from_limits([fit.hazard(NEW, 2) for fit in each], np.log, complete_df)
    assert_allclose(np.log(bi.pool(each).hazard(NEW, 2)[LIMITS]), expected)


def test_curves_that_start_at_different_times_need_a_shared_start():
    data = mixed().query("left > 0.3")
    each = [bi.CoxPH(ONE + "x", data.assign(e=own), entry="e").fit() for own in (0.1, 0.2)]
    with pytest.raises(bi.DataError, match="Pass given="):
        bi.pool(each).survival(A, 2)
    assert np.isfinite(bi.pool(each).survival(A, 2, given=0.2)[LIMITS]).all(axis=None)


def test_the_verdict_passes_on_every_tables_doubts():
    first, second, third, fourth = fits()
    second = replace(second, converged=False, warnings=["It stopped after 12 steps."])
    fourth = replace(fourth, converged=False, warnings=["It stopped after 7 steps.", "Too few."])
    with pytest.warns(bi.ConvergenceWarning, match="table 1, 3 did not converge"):
        pooled = bi.pool([first, second, third, fourth])
    assert not pooled.converged
    assert "NOT CONVERGED" in repr(pooled)
    assert pooled.warnings[-2:] == [
        "Table 1 (and likewise 3): It stopped after 12 steps.",
        "Table 3: Too few.",
    ]


def test_too_few_imputations_and_unequal_samples_are_remarked_on():
    with pytest.warns(bi.ConvergenceWarning, match=r"4 imputations are too few.*Use about \d+"):
        assert bi.pool(fits()).converged
    with pytest.warns(bi.DataWarning, match="from 100 to 120 subjects"):
        bi.pool([fits()[0], bi.Parametric(ONE + "x + g", tables()[1][:100]).fit()])


def other(terms="x + g", family=bi.Parametric, change=lambda data: data, **arguments):
    return family(ONE + terms, change(tables()[1]), **arguments)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: other(family=bi.CoxPH).fit(), "differ in their model"),
        (lambda: other(dist="lognormal").fit(), "differ in their (model|dist=)"),
        (lambda: other("x").fit(), "differ in their formula"),
        (lambda: other(strata="site").fit(), "differ in their strata="),
        (lambda: other().fit(se="robust"), "kind of standard error"),
        (lambda: other().fit(se="none"), "none for table 1"),
        (lambda: other(change=lambda data: data.replace({"b": "c"})).fit(), "Every level must"),
        (lambda: other(change=lambda data: data.replace({"a": "A"})).fit(), "their levels"),
        (lambda: posteriors()[0], "Fits and posteriors cannot"),
        (other, "not a Parametric"),
        (lambda: bi.pool(fits()), "not a PooledFit"),
    ],
)
def test_results_that_do_not_match_are_refused(second, message):
    with pytest.raises(ValueError, match=message):
        bi.pool([fits()[0], second()])


def test_one_result_and_unequal_draws_are_refused():
    for few in (fits()[0], fits()[:1], []):
        with pytest.raises(ValueError, match="at least two"):
            bi.pool(few)
    with pytest.raises(ValueError, match="number of draws"):
        bi.pool([posteriors()[0], draw(other(), method="laplace", draws=500)])


def test_what_belongs_to_one_table_is_refused():
    fit, post = bi.pool(fits()), bi.pool(posteriors())
    for ask in (
        lambda: fit.aic,
        lambda: fit.impute(),
        lambda: fit.plot("bootstrap"),
        lambda: post.loo(),
        lambda: post.idata,
        lambda: bi.check_survival(fit),
        lambda: bi.check_residuals(fit),
        lambda: bi.check_proportional_hazards(fit),
        lambda: bi.check_predictive(post),
    ):
        with pytest.raises((ValueError, AttributeError), match=r"each of its \.results"):
            ask()
    for ask in (
        lambda: bi.likelihood_ratio_test(fit, fit),
        lambda: bi.compare_loo([post, post]),
        lambda: bi.check_sensitivity(post),
    ):
        with pytest.raises(ValueError, match=r"fit\(\)|sample\(\)"):
            ask()


@pytest.mark.parametrize("members", [fits, posteriors])
def test_it_is_saved_and_pickled_whole(members, tmp_path):
    pooled = bi.pool(members())
    pooled.save(tmp_path / "pooled.nc")
    for again in (bi.load(tmp_path / "pooled.nc"), pickle.loads(pickle.dumps(pooled))):
        assert repr(again) == repr(pooled)
        pd.testing.assert_frame_equal(again.survival(NEW, 2), pooled.survival(NEW, 2))


def test_plots_draw_the_pooled_numbers():
    for pooled in (bi.pool(fits()), bi.pool(posteriors())):
        ax = pooled.plot("survival", A, times=[1, 2, 3])
        expected = pooled.survival(A, [1, 2, 3])["estimate"].to_numpy()
        heights = np.concatenate([line.get_ydata() for line in ax.lines])
        assert np.isclose(heights[:, None], expected).any(axis=0).all()
        for kind in ("hazard", "hazard_ratio", "hazard_trend", "forest"):
            pooled.plot(kind)
        pooled.plot_contrast("rmst", A, B, horizon=2)


def test_a_report_shows_pooled_results_and_says_that_they_are_not_checked(tmp_path):
    results = {"fit": bi.pool(fits()), "posterior": bi.pool(posteriors())}
    page = bi.report(results, tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{results['fit'].summary()['lower'].iloc[0]:.3f}" in page
    assert page.count("Checks belong to single tables") == 2
    assert "seed 0, 1, 2." in page


@pytest.mark.exhaustive
def test_limits_cover_when_a_covariate_is_missing_at_random():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [
            study.replicate(*study.STUDIES["Parametric fit"], rng, imputations=5)
            for rng in np.random.default_rng(1).spawn(300)
        ]
    truths = study.truths(bi.Parametric)
    for quantity, truth in truths.items():
        # Three binomial standard errors.
        assert study.scored(found, "pooled", quantity, truth)[1] == pytest.approx(0.95, abs=0.038)
    assert study.scored(found, "one", "exposed", truths["exposed"])[1] < 0.9
