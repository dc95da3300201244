"""A result says what it is worth, and what it really compared."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PolyCollection

import bayes_ic as bi
from bayes_ic.engine.verdicts import unsound
from tests.support import draw, mixed, quietly, visited

ONE = "Interval(left, right) ~ "


@pytest.mark.parametrize("strata", [2, 10])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_stratified_em_has_limits_like_its_sandwichs(strata, seed):
    data = visited(300, seed).assign(site=np.arange(300) % strata)
    model, new = bi.CoxPH(ONE + "x + g", data, strata="site"), {"x": 0, "g": 0, "site": 1}
    fit = model.fit("em", random_seed=1)
    found, other = (own.survival(new, 1.5).iloc[0] for own in (fit, model.fit("em", se="sandwich")))
    assert fit.converged
    assert 0.6 < (found["upper"] - found["lower"]) / (other["upper"] - other["lower"]) < 1.5
    assert np.isfinite(fit.rmst(new, 2)[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("se", ["model", "robust", "none"])
def test_a_runaway_coefficient_is_doubtful_whatever_its_errors(se):
    """In release 0.1 this gave 49.6 with an error of 38.8, and "Converged"."""
    model = bi.ProportionalOdds(ONE + "x + g", visited(20, 133, late=True), entry="entry")
    with pytest.warns(bi.ConvergenceWarning, match="coefficient of 'x'.* has run away"):
        fit = model.fit(se=se)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize(
    "terms", ["I(x / 1e6)", "year + I(year**2) + I(year**3)", "year * g", "rare"]
)
def test_a_large_coefficient_from_units_or_powers_is_no_runaway(terms):
    data = mixed(300).assign(year=lambda own: 50 + 2 * own["x"], rare=np.arange(300) < 2)
    assert bi.Parametric(ONE + terms, data).fit().converged


def test_errors_that_are_not_numbers_are_noticed():
    fit = bi.Parametric(ONE + "x + g", mixed()).fit()
    assert not unsound(fit)
    for at, message in (((1, 1), r"error of .*'g\[T.b\]' could not"), ((2, 3), "limits could not")):
        matrix = fit._fitted.uncertainty.matrix.copy()
        matrix[at] = np.nan
        errors = replace(fit._fitted.uncertainty, matrix=matrix)
        (problem,) = unsound(replace(fit, _fitted=replace(fit._fitted, uncertainty=errors)))
        assert re.search(message, problem)


def test_a_report_describes_each_results_own_strata(tmp_path):
    plain, stratified = (bi.CoxPH(ONE + "x", mixed(), strata=own).fit() for own in (None, "site"))
    page = bi.report({"by site": stratified, "pooled": plain}, tmp_path / "a.html", checks=False)
    data = page.read_text().split("<h2>")[1]
    _, first, second = data.split("<h3>")
    assert first.startswith("For by site") and "Strata: 2 levels" in first
    assert second.startswith("For pooled") and "Strata" not in second


@pytest.mark.parametrize("values", [(0, 1), (1, 2), (10, 20)])
def test_a_two_valued_covariate_is_plotted_as_its_groups(values):
    data = mixed().assign(treated=np.where(np.arange(120) % 5, values[1], values[0]))
    fit = bi.Parametric(ONE + "treated", data, effect="ph").fit()
    (line, *_) = fit.plot("hazard_ratio").lines
    assert line.get_label().endswith(f"treated = {values[1]} against treated = {values[0]}")
    np.testing.assert_allclose(line.get_ydata(), np.exp(fit.coef.iloc[0] * np.ptp(values)))


def test_a_contrast_shows_what_it_assumed():
    data = mixed()
    fit = bi.Parametric(ONE + "g * site + x", data).fit()
    found = fit.contrast("survival", {"g": "b"}, {"g": "a"}, [1, 2])
    assert list(found.columns) == ["time", "estimate", "lower", "upper", "site", "x", "se", "p"]
    used = found[["site", "x"]].iloc[0].to_dict()
    stated = fit.contrast("survival", used | {"g": "b"}, used | {"g": "a"}, [1, 2])
    pd.testing.assert_frame_equal(stated, found.drop(columns=["site", "x"]))
    uneven = fit.contrast("survival", {"g": "b", "x": 2}, {"g": "a"}, 1)
    assert uneven["x"].item() == f"2 against {used['x']:g}"
    assert "site" not in fit.contrast("survival", {"g": "b"}, {"g": "a"}, 1, standardise=True)


def test_a_sieves_limits_do_not_bind_a_method_without_one():
    data = mixed(6000).assign(site=np.arange(6000) % 600)
    model = bi.ProportionalOdds(ONE + "x", data, strata="site")
    assert np.isfinite(quietly(model.fit, "npmle").summary()["se"]).all()
    with pytest.raises(bi.DataError, match="pieces in all"):
        model.sample()


def test_a_level_called_na_is_explained(tmp_path):
    path = tmp_path / "a.csv"
    mixed().assign(region=["NA", "EU"] * 60).to_csv(path, index=False)
    with pytest.raises(bi.DataError, match=r"NA is read as missing.*as_text=\['region'\]"):
        bi.Parametric(ONE + "region", bi.read(path))
    fit = bi.Parametric(ONE + "region", bi.read(path, as_text=["region"])).fit()
    assert list(fit.coef.index) == ["region[T.NA]"]


@pytest.mark.parametrize("family", [bi.SplinePH, bi.Parametric, bi.CoxPH, bi.Turnbull])
def test_a_contrast_with_a_stratum_without_events_has_no_limits(family):
    """Two survivors are no evidence of a difference, though the delta method gives p = 1e-30."""
    data = mixed(200).assign(site="large")
    data.loc[:1, ["left", "right", "site"]] = [2.0, np.inf, "tiny"]
    own = {} if family is bi.Turnbull else {"strata": "site"}
    fit = quietly(family(ONE + ("x" if own else "site"), data, **own).fit)
    with pytest.warns(bi.ConvergenceWarning, match="no events in 'tiny'"):
        found = fit.contrast("survival", {"site": "large"}, {"site": "tiny"}, times=2)
    assert found[["lower", "upper", "se", "p"]].isna().all(axis=None)
    if family in (bi.CoxPH, bi.Turnbull):
        with pytest.warns(bi.ConvergenceWarning, match="no events in 'tiny'"):
            found = fit.survival({"site": ["large", "tiny"], "x": [0, 0]}, times=2)
        assert found["lower"].isna().tolist() == [False, True]
    if own:
        within = [{"site": "large", "x": x} for x in (0, 1)]
        assert fit.contrast("survival", *within, times=2)["p"].item() < 0.01


def test_a_stratum_without_events_has_no_limits_in_plots_and_pooled_fits_either():
    data = mixed(200).assign(site="large")
    data.loc[:1, ["left", "right", "site"]] = [2.0, np.inf, "tiny"]
    tables = data, data.assign(x=data["x"] + np.linspace(0, 0.1, 200))
    fits = [quietly(bi.Parametric(ONE + "x", own, strata="site").fit) for own in tables]
    pooled, sites = quietly(lambda: bi.pool(fits)), [{"site": "large"}, {"site": "tiny"}]
    for options in ({}, {"standardise": True}):
        with pytest.warns(bi.ConvergenceWarning, match="no events in 'tiny'"):
            found = pooled.contrast("survival", *sites, times=2, **options)
        assert found[["lower", "upper", "se", "p"]].isna().all(axis=None)
    with pytest.warns(bi.ConvergenceWarning, match="no events in 'tiny'"):
        axes = fits[0].plot("hazard_ratio", newdata={"site": ["large", "tiny"], "x": [0, 0]})
    bands = [own for own in axes.collections if isinstance(own, PolyCollection)]
    assert bands and not any(band.get_paths() for band in bands)


def test_only_the_groups_that_are_asked_for_make_a_step_curve_warn():
    coarse = pd.DataFrame({"left": [0, 3, 6], "right": [3, 6, np.inf], "n": [30, 50, 20]})
    fine = pd.DataFrame({"left": range(7), "right": [*range(1, 7), np.inf], "n": 10})
    data = pd.concat([coarse.assign(arm="coarse"), fine.assign(arm="fine")], ignore_index=True)
    fit = bi.Turnbull(ONE + "arm", data, weights="n").fit()
    arms = {"arm": "fine"}, {"arm": "coarse"}
    found = fit.rmst({"arm": ["fine"]}, horizon=6)  # a seventh has the event in each unit of time
    assert found["estimate"].item() == pytest.approx(6 - 18 / 7)
    with pytest.warns(bi.ExtrapolationWarning, match="between 0 and 3"):
        fit.contrast("rmst", *arms, horizon=6)
    with pytest.warns(bi.ExtrapolationWarning, match="Time 1 lies between"):
        fit.contrast("survival", *arms, times=[3, 1])
    assert fit.contrast("survival", *arms, times=3)["estimate"].item() == pytest.approx(4 / 7 - 0.7)


def test_a_step_curves_area_warns_where_visits_leave_its_shape_open():
    data = {"left": [0, 3, 6], "right": [3, 6, np.inf], "n": [30, 50, 20]}
    model = bi.Turnbull(ONE + "1", data, weights="n")
    with pytest.warns(bi.ExtrapolationWarning, match="between 0 and 3"):
        model.fit().rmst(horizon=6)
    assert "Between visits the curves rest on that alone" in repr(draw(model))
