"""Draws of predictions, and the tests of contrasts."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import bayes_ic as bi
from tests.support import draw, mixed, quietly
from tests.test_contract import BAND, NEW, STEPS, families, kinds, regressions, result

FORMULA = "Interval(left, right) ~ x + g"
SAMPLES = "chain", "draw"
A, B = {"g": "b"}, {"g": "a"}


def as_table(draws, level=0.95):
    tails = [0.5, (1 - level) / 2, (1 + level) / 2]
    return draws.quantile(tails, SAMPLES, method="nearest").to_numpy().reshape(3, -1).T


@families
@kinds
def test_quantiles_of_the_draws_are_the_tables_limits(family, kind):
    found, times = result(family, kind), [0.6, 1.5, 2.5]
    asked = {"survival": {"times": times}, "rmst": {"horizon": [2]}, "quantile": {"q": [0.3]}}
    asked |= {} if family in STEPS and kind == "fit" else {"hazard": {"times": times}}
    for quantity, where in asked.items():
        draws, table = found.draws(quantity, NEW, **where), getattr(found, quantity)(NEW, **where)
        assert draws.dims[:3] == (*SAMPLES, "row")
        assert draws.sizes["chain"] == (4 if kind == "sample" else 1)
        if (
            family == "LocalLikelihoodPH" and kind == "fit"
        ):  # the least and greatest of 30 resamples
            np.testing.assert_allclose(draws.max(SAMPLES).to_numpy().ravel(), table["upper"])
            continue
        # A fit's normal draws have a Monte Carlo error of 1.5% of the width, where they are normal.
        scale = np.log if (quantity, kind) == ("hazard", "fit") else np.asarray
        drawn, limits = scale(as_table(draws)), scale(table[BAND].to_numpy())
        error = np.abs(drawn - limits) / (limits[:, [2]] - limits[:, [1]])
        assert error.max() < (0.005 if kind == "sample" else 0.06), quantity
    assert (found.draws("survival", NEW).diff("time") <= 0).all()


def test_a_fits_draws_are_joint_across_rows_times_and_calls():
    fit = result("Parametric", "fit")
    hazards = np.log(fit.draws("hazard", {"x": 0, "g": ["a", "b"]}, [1, 2]))
    row = fit.contrast("hazard", A | {"x": 0}, B | {"x": 0}, 1, kind="ratio").iloc[0]
    assert float(hazards.diff("row").sel(time=1).std()) == pytest.approx(row["se"], rel=0.04)
    alone = fit.draws("hazard", {"x": 0, "g": "b"}, 2)
    np.testing.assert_allclose(np.log(alone).squeeze(), hazards.sel(row=1, time=2).squeeze())


def test_every_option_reaches_the_draws():
    post = quietly(draw, bi.PiecewisePH(FORMULA, mixed(), frailty="site"), method="laplace")
    for options in ({"given": 0.5}, {"standardise": True}, {"frailty": "average"}):
        draws, table = (
            post.draws("survival", A | {"x": 0}, [1, 2], **options),
            post.survival(A | {"x": 0}, [1, 2], **options),
        )
        np.testing.assert_allclose(as_table(draws), table[BAND], atol=2e-3)
    assert post.draws("median", draws=7).shape == (1, 7, 2, 1)
    assert list(post.draws("hazard_trend", times=1)["g"]) == ["a", "b"]
    with pytest.warns(bi.ExtrapolationWarning):
        post.draws("survival", times=100)
    for options, message in [
        ({"simultaneous": True}, "whole curve"),
        ({"q": 0.2}, "does not apply"),
        ({"draws": 10**6}, "only 4,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            post.draws("survival", **options)
    with pytest.raises(ValueError, match="no standard errors"):
        bi.Parametric(FORMULA, mixed()).fit(se="none").draws("survival")


def test_too_many_draws_are_refused_before_their_memory_is_taken():
    post = result("Parametric", "sample")
    tracemalloc.start()
    with pytest.raises(bi.DataError, match=r"4,000 x 5,000 x 100 numbers, or 16.0 GB"):
        post.draws("survival", {"x": np.zeros(5000), "g": "a"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_probability_is_the_share_of_the_draws():
    post = result("SplinePH", "sample")
    row = post.summary().loc["g[T.b]"]
    assert post.probability("g", ratio_above=1) == row["prob_positive"]
    assert post.probability("g[T.b]", row["ratio_upper"], row["ratio_lower"]) == pytest.approx(0.95)
    for arguments, message in [
        (("h", 1), "must be one of"),
        (("g",), "Give"),
        (("g", -0.2), "not logs"),
        (("g", 1, 2), "No ratio"),
    ]:
        with pytest.raises(ValueError, match=message):
            post.probability(*arguments)


@pytest.mark.parametrize("family", ["SplinePH", "CoxPH", "PiecewisePH", "HEFT"])
@kinds
def test_a_hazard_ratios_test_is_its_coefficients(family, kind):
    found, last = result(family, kind), "p" if kind == "fit" else "prob_positive"
    table, row = (
        found.contrast("hazard", A, B, 1, kind="ratio", level=0.8),
        found.summary().loc["g[T.b]"],
    )
    assert list(table.columns) == ["time", *BAND, "x", "se", last]
    assert table["se"].item() == pytest.approx(row["se"], rel=0.02)
    assert stats.norm.isf(table[last].item() + 1e-9) == pytest.approx(
        stats.norm.isf(row[last] + 1e-9), rel=0.02
    )


@regressions
def test_a_contrasts_p_agrees_with_its_limits(family):
    fit = result(family, "fit")
    for x in (0.05, 0.5):
        for quantity, where in (("survival", {"times": [0.5, 2]}), ("quantile", {"q": 0.3})):
            table = fit.contrast(quantity, {"x": x}, {"x": 0}, **where)
            assert ((table["p"] < 0.05) == (table["lower"] * table["upper"] > 0)).all()


def test_a_posterior_contrast_is_that_of_the_draws():
    post = result("SplinePH", "sample")
    both = post.draws("survival", {"g": ["a", "b"]}, 2, standardise=True)
    row, gap = post.contrast("survival", A, B, 2, standardise=True).iloc[0], both.diff("row").values
    assert (row["se"], row["prob_positive"]) == pytest.approx((gap.std(ddof=1), (gap > 0).mean()))
