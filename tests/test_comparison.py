"""Results against each other: plots, cross-validation and likelihood ratios."""

import arviz as az
import numpy as np
import pytest

import bayes_ic as bi
from tests.support import bundled, draw, mixed

DATA = mixed(300)


def fit(family, terms, method=None, data=DATA, **arguments):
    return family(f"Interval(left, right) ~ {terms}", data, **arguments).fit(method, se="none")


def test_each_scale_has_a_forest_of_its_own():
    families = {"Cox": bi.CoxPH, "Weibull": bi.Parametric, "Spline": bi.SplinePH}
    results = {name: bundled(family, "cosmesis").fit() for name, family in families.items()}
    hazards, times = bi.plot_comparison(results)
    assert hazards.get_xlabel().startswith("Hazard ratio")
    assert times.get_xlabel().startswith("Time ratio")
    assert [label.get_text() for label in hazards.get_yticklabels()][1:] == ["Cox", "Spline"]
    drawn = hazards.collections[1].get_offsets()[:, 0]
    np.testing.assert_allclose(drawn, [np.exp(results[n].coef.item()) for n in ("Cox", "Spline")])


def test_curves_of_different_models_are_for_the_same_subjects():
    results = [fit(bi.Turnbull, "g"), fit(bi.SplinePH, "g + x")]
    panels = bi.plot_comparison(results, "survival", times=[1, 2])
    assert [ax.get_title() for ax in panels] == ["g = a", "g = b"]
    new = {"g": "b", "x": np.quantile(DATA["x"], 0.5, method="inverted_cdf")}
    for line, result in zip(panels[1].lines, results, strict=True):
        np.testing.assert_allclose(line.get_ydata(), result.survival(new, [1, 2])["estimate"])


def posterior(terms, data=DATA):
    return draw(bi.Parametric(f"Interval(left, right) ~ {terms}", data), method="laplace")


def test_compare_loo_is_arviz_on_the_pointwise_likelihood():
    posts = {"without": posterior("g"), "with": posterior("g + x")}
    ours = bi.compare_loo(posts)
    theirs = az.compare({name: post.idata for name, post in posts.items()}, round_to="none")
    assert list(ours.index) == ["with", "without"]
    np.testing.assert_allclose(ours[["elpd", "dse"]], theirs[["elpd", "dse"]], atol=0.02)
    assert ours.loc["without", "elpd_diff"] < -2 * ours.loc["without", "dse"]


def test_compare_loo_refuses_what_is_not_comparable():
    post = posterior("x")
    for other in (DATA[1:], DATA[::-1], DATA.assign(left=DATA["left"] / 2)):
        with pytest.raises(ValueError, match="other data"):
            bi.compare_loo([post, posterior("x", other)])
    with pytest.raises(ValueError, match="two results of sample"):
        bi.compare_loo([post, fit(bi.Parametric, "x")])
    tied = DATA.assign(left=np.ceil(DATA["left"]), right=np.ceil(DATA["right"]))
    with pytest.raises(ValueError, match="density"):
        bi.compare_loo([posterior("1", tied), draw(bi.Turnbull("Interval(left, right) ~ 1", tied))])


def test_the_likelihood_ratio_is_that_of_coxph():
    # R survival 3.5-3: anova() of coxph fits to veteran, with ties = "breslow".
    fits = (
        bundled(bi.CoxPH, "veteran", terms).fit() for terms in ("karno", "karno + age + celltype")
    )
    found = bi.likelihood_ratio_test(*fits)
    assert (found.statistic, found.df) == (pytest.approx(17.5631007), 4)
    assert "p = 0.0015" in repr(found)


@pytest.mark.parametrize(
    "family", [bi.SplinePH, bi.AFT, bi.CoxPH, bi.PiecewisePH, bi.ProportionalOdds, bi.Parametric]
)
def test_the_likelihood_ratio_is_close_to_walds_test(family):
    larger = family("Interval(left, right) ~ g + x", DATA).fit()
    found = bi.likelihood_ratio_test(fit(family, "I(2 * x - 5)"), larger)
    wald = larger.summary().eval("estimate / se")["g[T.b]"]
    assert found.df == 1
    assert np.sqrt(found.statistic) == pytest.approx(abs(wald), rel=0.07)


@pytest.mark.parametrize(
    ("family", "smaller", "larger", "df"),
    [
        (bi.Parametric, {"dist": "exponential", "effect": "ph"}, {"dist": "gengamma"}, 2),
        (bi.Parametric, {}, {"strata": "site"}, 2),
        (bi.PiecewisePH, {"cuts": [1]}, {"cuts": [1, 2], "varying": "x"}, 3),
        (bi.HARE, {"basis": ["x"]}, {"basis": ["x", "(1 - t)+"]}, 1),
    ],
)
def test_nested_baselines(family, smaller, larger, df):
    small, large = fit(family, "x", **smaller), fit(family, "x", **larger)
    found = bi.likelihood_ratio_test(small, large)
    assert found.df == df
    assert found.statistic == pytest.approx(2 * (large.log_likelihood - small.log_likelihood))
    with pytest.raises(ValueError, match="smaller one first"):
        bi.likelihood_ratio_test(large, small)


@pytest.mark.parametrize(
    ("family", "smaller", "larger", "message"),
    [
        (bi.Parametric, {"terms": "site"}, {}, "term that the second lacks"),
        (bi.Parametric, {"dist": "lognormal"}, {}, "not a case of"),
        (bi.Parametric, {"effect": "po"}, {}, "effects differ"),
        (bi.Parametric, {"data": DATA[1:]}, {}, "other data"),
        (bi.Parametric, {"terms": "g + x"}, {}, "same model"),
        (bi.PiecewisePH, {"cuts": [1]}, {"cuts": [2, 3]}, "cuts differ"),
        (bi.PiecewisePH, {"cuts": [1], "varying": "x"}, {"cuts": [1]}, "varying terms"),
        (bi.SplinePH, {}, {"varying": "x"}, "varying terms"),
        (bi.CoxPH, {}, {"strata": "site"}, "strata differ"),
        (bi.CoxPH, {}, {"ties": "discrete"}, "ties"),
        (bi.CoxPH, {}, {"cluster": "site"}, "cluster"),
        (bi.CoxPH, {"method": "em"}, {"method": "em"}, "no chi-squared law"),
        (bi.HARE, {"max_terms": 3}, {"max_terms": 3}, "from the data"),
    ],
)
def test_fits_that_are_not_nested_are_refused(family, smaller, larger, message):
    fits = fit(family, **{"terms": "x"} | smaller), fit(family, "x + g", **larger)
    with pytest.raises(ValueError, match=message):
        bi.likelihood_ratio_test(*fits)


def test_figures_name_the_values_that_they_hold(tmp_path):
    data = mixed()
    fits = {
        name: bi.Parametric("Interval(left, right) ~ g + x", data.query(rule)).fit()
        for name, rule in {"low": "x < 0", "high": "x >= 0"}.items()
    }
    title = bi.plot_comparison(fits, "survival")[0].figure.get_suptitle()
    page = bi.report(fits, tmp_path / "r.html", checks=False).read_text(encoding="utf-8")
    assert title.startswith("At x = -0.")
    assert ("low at x = -0." in page, "high at x = 0." in page) == (True, True)
