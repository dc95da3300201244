"""What every family must do. A new family gets these checks by being listed."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import bayes_ic as bi
from tests.routes import assert_one_likelihood, assert_sampled_density
from tests.support import (
    FAMILIES,
    INF,
    bundled,
    draw,
    mixed,
    quietly,
)

CASES = {
    "SplinePH": {},
    "Parametric": {},
    "Turnbull": {},
    "CoxPH": {},
    "PiecewisePH": {},
    "ProportionalOdds": {},
    "AFT": {},
    "LocalLikelihoodPH": {},
    "HARE": {},
    "HEFT": {},
}
#: Families without coefficients, and fits without a hazard.
CURVES_ONLY = {"Turnbull"}
STEPS = {"Turnbull", "CoxPH"}
SHARED = ["estimate", "se", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]
BAND = ["estimate", "lower", "upper"]
NEW = pd.DataFrame({"x": [0.0, 1.0], "g": ["a", "b"]})

families = pytest.mark.parametrize("family", CASES)
regressions = pytest.mark.parametrize("family", [name for name in CASES if name not in CURVES_ONLY])
kinds = pytest.mark.parametrize("kind", ["fit", "sample"])


def build(family, data, **arguments):
    terms = "g" if family in CURVES_ONLY else "x + g"
    return FAMILIES[family](f"Interval(left, right) ~ {terms}", data, **CASES[family], **arguments)


def run(model, kind, **sampling):
    if kind == "fit":
        few = {"n_boot": 30} if isinstance(model, bi.LocalLikelihoodPH) else {}
        return model.fit(random_seed=1, progressbar=False, **few)
    method = "laplace" if model._setup.log_posterior.suits_laplace else "nuts"
    return draw(model, method=method, **sampling)


@cache
def result(family, kind):
    model = build(family, mixed(200))
    return run(model, kind) if kind == "fit" else draw(model)


def test_every_family_is_listed():
    assert set(CASES) == set(FAMILIES) <= set(bi.__all__)


@families
@kinds
def test_summaries(family, kind):
    found = result(family, kind)
    extra = ["p"] if kind == "fit" else ["prob_positive", "r_hat", "ess_bulk", "ess_tail"]
    summary = found.summary()
    assert found.converged
    assert list(summary.columns) == list(found.parameters().columns) == SHARED + extra
    np.testing.assert_allclose(found.coef, summary["estimate"])
    np.testing.assert_allclose(summary["ratio_upper"], np.exp(summary["upper"]))
    assert (found.summary(0.5)["upper"] < summary["upper"]).all()
    for text in (repr(found), found._repr_html_()):
        assert "200 subjects" in text
        assert "Converged" in text
        assert ("Priors" in text) == (kind == "sample")
        assert family in CURVES_ONLY or found.effect in text
    if kind == "fit":
        np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), summary["se"])
    elif len(summary):
        assert list(found.idata.posterior["beta"].coords["term"]) == list(summary.index)


@pytest.mark.parametrize(
    ("family", "kind", "words"),
    [
        ("PiecewisePH", "fit", "too narrow for one time"),
        ("LocalLikelihoodPH", "fit", "ignore smoothing bias"),
        ("HARE", "fit", "err on the wide side"),
        ("HARE", "sample", "prior shrinks effects"),
    ],
)
def test_limits_that_miss_their_level_say_so(family, kind, words):
    assert words in " ".join(repr(result(family, kind)).split())


@pytest.mark.parametrize("family", [bi.AFT, bi.ProportionalOdds])
def test_limits_that_miss_their_level_with_one_visit_say_so_only_then(family):
    once = bundled(family, "mice")
    assert "With one visit" in repr(once.fit())
    assert "With one visit" not in repr(result(family.__name__, "fit"))


@families
@kinds
def test_curves_are_near_the_truth_and_agree_with_each_other(family, kind):
    found, times = result(family, kind), [0.8, 2.0]
    survival, total = found.survival(NEW, times), found.cumulative_hazard(NEW, times)
    covariates = ["g"] if family in CURVES_ONLY else ["x", "g"]
    assert list(survival.columns) == ["row", *covariates, "time", *BAND]
    assert list(zip(survival["row"], survival["time"], strict=True)) == [
        (0, 0.8),
        (0, 2),
        (1, 0.8),
        (1, 2),
    ]
    assert (survival["lower"] < survival["estimate"]).all()
    assert (survival["estimate"] < survival["upper"]).all()
    np.testing.assert_allclose(survival[BAND], np.exp(-total[["estimate", "upper", "lower"]]))
    risk = np.exp(0.5 * survival.get("x", 0) - 0.6 * (survival["g"] == "b"))
    truth = np.exp(-((survival["time"] / 2) ** 1.4) * risk)
    assert (np.abs(survival["estimate"] - truth) < survival["upper"] - survival["lower"]).all()
    assert (found.survival(NEW, 0)[BAND] == 1).all(axis=None)

    grid, one = np.linspace(0, 2, 401), NEW.iloc[:1]
    curve, loose = found.survival(one, grid)["estimate"], 0.03 if kind == "sample" else 5e-3
    assert found.rmst(one, 2)["estimate"][0] == pytest.approx(
        integrate.trapezoid(curve, grid), rel=loose
    )
    quartile = found.quantile(one, 0.25)["estimate"][0]
    assert quartile == pytest.approx(grid[np.argmax(curve <= 0.75)], abs=0.01)
    if kind == "fit" and family in STEPS:
        with pytest.raises(ValueError, match="SplinePH"):
            found.hazard(one, 1)
    elif kind == "fit":
        area = integrate.trapezoid(found.hazard(one, grid[40:])["estimate"], grid[40:])
        assert area == pytest.approx(np.log(curve[40] / curve[400]), rel=loose)


@families
@kinds
def test_contrasts(family, kind):
    found = result(family, kind)
    a, b = NEW.iloc[[0]], NEW.iloc[[1]]
    for quantity, place, each in [
        ("survival", {"times": 1.5}, found.survival(NEW, 1.5)),
        ("rmst", {"horizon": 2}, found.rmst(NEW, 2)),
        ("median", {}, found.quantile(NEW)),
    ]:
        first, second = each["estimate"]
        for how, expected in (("difference", first - second), ("ratio", first / second)):
            row = found.contrast(quantity, a, b, kind=how, **place).iloc[0]
            width = row["upper"] - row["lower"]
            assert row["estimate"] == pytest.approx(
                expected, abs=0.1 * width if kind == "sample" else 1e-9
            )
            assert width > 0


@families
@kinds
def test_imputed_times_lie_in_their_intervals(family, kind):
    found, data = result(family, kind), mixed(200)
    times = found.impute(5, random_seed=2)
    assert list(times.columns) == ["draw", "row", "time"]
    assert times.equals(found.impute(5, random_seed=2))
    left, right = data.loc[times["row"], ["left", "right"]].to_numpy().T
    assert len(times) == 1000
    assert np.where(
        left == right, times["time"] == left, (times["time"] > left) & (times["time"] <= right)
    ).all()


@families
@kinds
def test_new_data_and_times_are_checked(family, kind):
    found = result(family, kind)
    for level in ("c", None):
        with pytest.raises(bi.DataError, match="known levels are 'a', 'b'"):
            found.survival(NEW.assign(g=["a", level]), 1)
    with pytest.raises(bi.DataError, match="not negative"):
        found.survival(NEW, [-1])
    with pytest.raises(ValueError, match="level must lie"):
        found.survival(NEW, 1, level=95)
    with pytest.warns(bi.ExtrapolationWarning, match="beyond the last observed time"):
        found.survival(NEW, 50)


@families
@kinds
def test_plots(family, kind):
    found = result(family, kind)
    for plot in ("survival", "cumulative_hazard", "hazard", "hazard_ratio", "forest"):
        stepped = plot == "hazard" and kind == "fit" and family in STEPS
        if stepped or (family in CURVES_ONLY and plot in ("hazard_ratio", "forest")):
            continue
        ax = found.plot(plot, None if plot == "forest" else NEW)
        assert ax.get_xlabel()
        assert ax.get_ylabel()
        assert ax.lines


@families
@kinds
def test_counts_give_exactly_the_expanded_rows(family, kind):
    data = mixed(90).assign(n=np.arange(90) % 4)
    few = {"draws": 200, "chains": 2}  # the draws must be equal to the last bit
    counted = quietly(run, build(family, data, weights="n"), kind, **few)
    expanded = quietly(run, build(family, data.loc[data.index.repeat(data["n"])]), kind, **few)
    assert counted.summary().equals(expanded.summary())
    assert counted.survival(NEW, [1, 2]).equals(expanded.survival(NEW, [1, 2]))
    if kind == "sample":
        np.testing.assert_array_equal(quietly(counted.loo).elpd_i, quietly(expanded.loo).elpd_i)


@families
@kinds
@pytest.mark.parametrize(("unit", "shift"), [(1e-6, 2000), (1e9, 1e6)])
def test_units_change_nothing(family, kind, unit, shift):
    plain, data = result(family, kind), mixed(200)
    data = data.assign(
        left=data["left"] * unit, right=data["right"] * unit, x=data["x"] * 10 + shift
    )
    model = build(family, data)
    moved = run(model, kind) if kind == "fit" else draw(model)
    ours, theirs = (
        plain.survival(NEW, [1, 2]),
        moved.survival(NEW.assign(x=NEW["x"] * 10 + shift), [unit, 2 * unit]),
    )
    np.testing.assert_allclose(ours[BAND], theirs[BAND], atol=1e-5 if kind == "fit" else 0.02)
    if "x" in plain.coef:
        se = plain.summary().loc["x", "se"]
        assert moved.coef["x"] * 10 == pytest.approx(
            plain.coef["x"], abs=se * (1e-4 if kind == "fit" else 0.15)
        )


@families
@pytest.mark.parametrize(
    "keep", ["no exact", "current status", "no intervals", "no right-censored"]
)
def test_any_mix_of_censoring_fits(family, keep):
    data = mixed(600, seed=1)
    bounded = np.isfinite(data["right"]) & (data["left"] < data["right"])
    if keep == "current status":
        rng = np.random.default_rng(0)
        seen = rng.uniform(0.1, 4, 600)
        had = 2 * (rng.exponential(size=600) / np.exp(0.5 * data["x"])) ** (1 / 1.4) < seen
        data = data.assign(left=np.where(had, 0, seen), right=np.where(had, seen, INF))
    else:
        rules = {"no exact": data["left"] < data["right"], "no intervals": ~bounded}
        data = data[rules.get(keep, np.isfinite(data["right"]))]
    fit = run(build(family, data), "fit")
    assert fit.converged
    assert np.isfinite(fit.survival(NEW, 1.5)[BAND]).all(axis=None)


@regressions
def test_a_group_without_events(family):
    data = mixed(200)
    data.loc[data["g"] == "b", ["left", "right"]] = 3.0, INF
    model = build(family, data)
    with pytest.warns(bi.ConvergenceWarning, match="g.*has no finite estimate"):
        assert not model.fit().converged
    with pytest.warns(bi.ConvergenceWarning, match="prior decides the size of .*g"):
        post = draw(model)
    assert np.isfinite(post.summary()[SHARED]).all(axis=None)


@regressions
def test_complete_separation(family):
    data = mixed(200)
    data.loc[data["g"] == "b", ["left", "right"]] = 0.0, 0.01
    with pytest.warns(bi.ConvergenceWarning, match="g.*has no finite estimate"):
        assert not build(family, data).fit().converged


@families
def test_graph_curves_and_kernel_share_one_likelihood(family):
    strata = {"strata": "site"} if "strata" in FAMILIES[family]._family.supports else {}
    model = build(family, mixed(late=True), entry="entry", **strata)
    target = model._setup.log_posterior
    theta = target.mode.maximum.theta + np.random.default_rng(0).normal(0, 0.05, target.space.size)
    assert_one_likelihood(model, theta)
    assert_sampled_density(model)


@families
def test_loo_has_one_term_for_each_subject_in_input_order(family):
    post = result(family, "sample")
    loo, pointwise = quietly(post.loo), post.idata.log_likelihood["interval"]
    assert loo.elpd_i.shape == (200,)
    assert np.corrcoef(loo.elpd_i, pointwise.mean(("chain", "draw")))[0, 1] > 0.98
    data = mixed(200)
    at = data.index[np.isinf(data["right"])][0]
    chance = post.survival(data.loc[[at]], data.loc[at, "left"])["estimate"][0]
    assert np.exp(float(pointwise[..., at].median())) == pytest.approx(chance, rel=1e-4)


@families
@kinds
def test_checks_pass_a_true_model_and_draw(family, kind):
    found = result(family, kind)
    survival, residuals = bi.check_survival(found), bi.check_residuals(found)
    predictive = bi.check_predictive(found, draws=100, random_seed=1)
    assert (survival["gap"].abs() < 0.25).all()
    assert np.isfinite(residuals[["martingale", "deviance"]]).all(axis=None)
    assert abs(residuals["martingale"].mean()) < 0.1
    assert (predictive["p"] > 0.05).all()
    checks = [survival, residuals, predictive]
    if kind == "sample":
        prior = bi.check_prior(build(family, mixed(200)), NEW, 2, random_seed=1)
        assert (prior["upper"] - prior["lower"] > 0.5).all()
        checks += [prior, sensitivity := bi.check_sensitivity(found)]
        assert (sensitivity.filter(like="survival", axis=0)["likelihood"] > 0.05).all()
    for check in checks:
        assert all(ax.has_data() and ax.get_xlabel() for ax in check.plot())
