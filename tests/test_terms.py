"""Smooths and offsets against mgcv; and every kind of term in every family that takes it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import bayes_ic as bi
from bayes_ic.cli import app
from bayes_ic.inference.newton import log_determinant
from tests.routes import assert_sampled_density
from tests.saved import FIXTURES
from tests.support import (
    DECLARED,
    FAMILIES,
    clustered,
    draw,
    quietly,
)

DATA = clustered()
EVERY = "Interval(left, right) ~ x + s(age) + offset(z) + (1 | centre)"
BAND = ["estimate", "lower", "upper"]
ABLE = [(name, way) for name, own in DECLARED.items() for way in own.any_terms if not own.by_group]


def every_term(name):
    """The offset raises the hazard, so it lowers the log time."""
    data = DATA.assign(z=-DATA["z"] / 1.4) if name in ("AFT", "Parametric") else DATA
    return FAMILIES[name](EVERY, data)


@cache
def fitted(name="SplinePH", method=None):
    return quietly(every_term(name).fit, method)


def current_status(terms):
    data = clustered(400, 6)
    return bi.Parametric(f"CurrentStatus(visit, seen) ~ {terms}", data, effect="ph").fit()


def test_a_smooth_that_is_straight_matches_mgcv_with_censoring():
    # mgcv 1.9.4: gam(y ~ s(donor_age, bs = "cr", k = 8) + female, family = cnorm(), method="REML")
    data = pd.read_csv(FIXTURES / "cav_made_up_design.csv")
    formula = "Interval(left, right) ~ s(donor_age, k=8) + female"
    fit = bi.Parametric(formula, data, "lognormal").fit()
    medians = fit.quantile({"donor_age": [15, 25, 35, 45, 55], "female": 0})["estimate"]
    wanted = [2.251054, 2.007192, 1.763322, 1.519442, 1.275552, 0.434100]
    errors = np.array([0.094359, 0.064616, 0.062859, 0.090698, 0.130428, 0.189168])
    assert (np.abs(np.append(np.log(medians), fit.coef) - wanted) < errors / 10).all()
    assert fit.smooths()["edf"].iloc[0] == pytest.approx(1.0005, abs=0.01)


def test_a_curved_smooth_and_an_offset_match_mgcv():
    # mgcv 1.8-41: gam(seen ~ x + log(visit) + s(age, bs = "cr", k = 10) + offset(z),
    # binomial("cloglog"), method = "REML"), with the errors of its Vc.
    fit = current_status("x + s(age) + offset(z)")
    found = fit.partial_effect("age", [25, 35, 65, 75], reference=50)
    wanted, errors = [-0.2577, -0.3594, 0.4118, 0.4209], np.array([0.0963, 0.0876, 0.0842, 0.0907])
    assert (np.abs(found["estimate"] - wanted) < errors / 20).all()
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 3.92, errors, rtol=0.05)
    assert fit.smooths().loc["s(age)", "edf"] == pytest.approx(4.077, abs=0.05)


def test_several_smooths_and_one_by_group_match_mgcv():
    # The same, for seen ~ arm + log(visit) + s(age, bs = "cr", by = arm) + s(x, bs = "cr", k = 5).
    fit = current_status("arm + s(age, by=arm) + s(x, k=5)")
    assert fit.smooths()["edf"].tolist() == pytest.approx([2.817, 2.364, 3.735], abs=0.1)  # x, a, b
    assert set(fit.partial_effect("age", 30)["arm"]) == {"a", "b"}


@pytest.mark.parametrize(("name", "method"), ABLE)
def test_every_family_takes_every_term_at_once(name, method, tmp_path):
    fit, ages = fitted(name, method), np.array([32.0, 68.0])
    sign = -1 if fit.effect == "log time ratio" else 1
    assert fit.converged and list(fit.smooths().index) == ["s(age)"]
    assert sign * fit.coef["x"] > 2 * fit.summary()["se"]["x"]
    effect = fit.partial_effect("age", ages, reference=50)
    assert list(effect) == ["age", *BAND, "ratio", "ratio_lower", "ratio_upper"]
    assert (np.sign(sign * effect["estimate"]) == [-1, 1]).all()
    theirs = fitted().random_effects()["estimate"]
    assert np.corrcoef(sign * fit.random_effects()["estimate"], theirs)[0, 1] > 0.95
    fit.save(tmp_path / "fit.nc")
    again, rows = bi.load(tmp_path / "fit.nc"), DATA.iloc[:3]
    pd.testing.assert_frame_equal(again.survival(rows, 1), fit.survival(rows, 1))
    assert repr(again) == repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FAMILIES if name not in ("Turnbull", "HARE")])
def test_every_familys_posterior_takes_every_term_at_once(name):
    assert_sampled_density(every_term(name))
    post = quietly(draw, every_term(name), draws=300, chains=2)
    sign = -1 if post.effect == "log time ratio" else 1
    assert (np.sign(sign * post.partial_effect("age", [32, 68], 50)["estimate"]) == [-1, 1]).all()
    theirs = fitted().random_effects()["estimate"]
    assert np.corrcoef(sign * post.random_effects()["estimate"], theirs)[0, 1] > 0.95


@pytest.mark.parametrize(("name", "method"), ABLE)
def test_an_offset_moves_its_covariates_coefficient_by_one(name, method):
    plain, moved = (
        quietly(FAMILIES[name](f"Interval(left, right) ~ x + z{more}", DATA).fit, method)
        for more in ("", " + offset(z)")
    )
    assert (plain.coef - moved.coef).tolist() == pytest.approx([0, 1], abs=1e-3)
    first, second = (own.survival(DATA.iloc[:3], 1) for own in (plain, moved))
    np.testing.assert_allclose(first["estimate"], second["estimate"], 1e-3)
    # What the smoothing adds to an error is worked out to 2% of that error.
    np.testing.assert_allclose(*(own["upper"] - own["lower"] for own in (first, second)), 0.025)


@pytest.mark.parametrize("terms", ["s(age)", "offset(z)", "(1 | centre)"])
@pytest.mark.parametrize(
    ("name", "method"),
    [("CoxPH", "npmle"), ("AFT", "rabinowitz"), ("ProportionalOdds", "shen"), ("HARE", None)],
)
def test_an_estimator_that_cannot_take_a_term_names_one_that_can(name, method, terms):
    with pytest.raises(ValueError, match=r"SplinePH|fit\('"):
        FAMILIES[name](f"Interval(left, right) ~ x + {terms}", DATA).fit(method)


def test_a_partial_effect_is_the_log_of_the_hazard_ratio_however_the_covariate_enters():
    formula = "Interval(left, right) ~ arm * log(age) + s(age) + offset(age / 100)"
    fit = bi.SplinePH(formula, DATA).fit()
    found = fit.partial_effect("age", 30, reference=60, newdata={"arm": ["b"]})
    a, b = ({"arm": "b", "age": age} for age in (30, 60))
    ratio = fit.contrast("hazard", a, b, times=1, kind="ratio")
    assert found["ratio"][0] == pytest.approx(ratio["estimate"][0])


def test_a_smooth_does_not_depend_on_its_covariates_unit():
    tables = DATA, DATA.assign(age=1000 + 365 * DATA["age"])
    first, second = (bi.SplinePH(EVERY, own).fit() for own in tables)
    pd.testing.assert_frame_equal(first.smooths(), second.smooths(), rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(seen)", "at least 3 distinct values"),
        ("s(arm)", "arm"),
        ("s(rater, k=9)", "only 8 distinct values"),
        ("s(age, x)", "needs one covariate"),
        ("s(age, bs='tp')", "no option 'bs'"),
        ("s(age, by=x)", "x"),
        ("x + offset(arm)", "arm"),
        ("offset(x) + offset(x)", "same offset twice"),
    ],
)
def test_terms_that_cannot_be_estimated_are_refused(terms, message):
    with pytest.raises(bi.DataError, match=message):
        bi.SplinePH(f"Interval(left, right) ~ {terms}", DATA)


def test_a_smooth_of_a_covariate_with_a_far_outlier_warns():
    data = DATA.assign(age=DATA["age"].where(DATA.index != 3, 9999))
    with pytest.warns(bi.DataWarning, match="ranges from .* to 1e.04.*missing-value codes"):
        bi.SplinePH("Interval(left, right) ~ s(age)", data)


def test_a_straight_smooth_of_a_skewed_covariate_is_tested_by_its_line():
    # The doubt about its bends in the long tail is larger than that about its slope.
    crp = np.random.default_rng(0).exponential(5, 200).round()
    law = {"baseline": stats.weibull_min(1.5, scale=6), "visits": np.arange(1, 7)}
    data = bi.simulate({"crp": crp}, {"crp": 0.1}, **law, random_seed=0)
    found = bi.Parametric("Interval(left, right) ~ s(crp)", data).fit().smooths().iloc[0]
    line = bi.Parametric("Interval(left, right) ~ crp", data).fit().summary().iloc[0]
    assert found["statistic"] > (line["estimate"] / line["se"]) ** 2 / 2


def test_a_saddle_point_has_no_marginal_likelihood():
    assert np.isnan(log_determinant(np.diag([-1.0, -2.0, 3.0])))


def test_the_plots_draw_the_tables():
    fit = fitted()
    ax, table = fit.plot("partial_effect"), fit.partial_effect("age")
    assert any(np.array_equal(line.get_ydata(), table["ratio"]) for line in ax.lines)
    assert ax.get_xlabel() == "age" and ax.get_yscale() == "log"
    drawn = np.ravel(fit.plot("random_effects"))[0]
    wanted = np.sort(fit.random_effects()["estimate"])
    assert any(np.array_equal(np.sort(line.get_xdata()), wanted) for line in drawn.lines)


def test_the_command_line_reports_the_terms(tmp_path):
    DATA.to_csv(file := tmp_path / "study.csv", index=False)
    page = tmp_path / "report.html"
    arguments = ["fit", str(file), EVERY, "--inference", "frequentist", "--out", str(tmp_path)]
    done = CliRunner().invoke(app, arguments)
    assert done.exit_code == 0, done.output
    assert "s(age)" in done.output and "sd[centre]" in done.output
    assert "The effect of age" in (text := page.read_text()) and "own effect" in text


def test_the_command_line_tells_centre_007_from_centre_7(tmp_path):
    labels = DATA["centre"].astype("category").cat.codes.map({0: "007", 1: "7"}).fillna("other")
    fit = bi.Parametric("Interval(left, right) ~ site", DATA.assign(site=labels)).fit()
    fit.save(saved := tmp_path / "fit.nc")
    (new := tmp_path / "new.csv").write_text("site\n007\n")
    run = CliRunner().invoke(app, ["predict", str(saved), str(new), "--times", "1"])
    wanted = fit.survival({"site": "007"}, 1)["estimate"].item()
    assert float(run.stdout.splitlines()[1].split(",")[3]) == pytest.approx(wanted)
