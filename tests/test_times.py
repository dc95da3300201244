"""Rounding, groups that enter at different times, tied times, and events at the origin."""

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bi
from tests.support import FAMILIES, INF, draw, mixed, quietly, table

ONE = "Interval(left, right) ~ "
BAND = ["estimate", "lower", "upper"]


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_times_equal_but_for_rounding_are_equal(unit):
    data = table((0.2, 0.1 + 0.2), (0.3, 0.4), n=50)
    data[["left", "right"]] *= unit
    fit = bi.Turnbull(ONE + "1", data, weights="n").fit()
    found = fit.survival(times=np.array([0.7 - 0.4, 0.35]) * unit)
    np.testing.assert_allclose(found["estimate"], [0.5, 0.25])
    assert (found["upper"] > 0.5).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_sees_rounding(family):
    data = mixed(150, late=True).round({"left": 1, "right": 1, "entry": 1}).query("right > entry")
    data = data[(data["left"] >= data["entry"]) | (data["left"] == 0)]
    rng, times = np.random.default_rng(0), ["left", "right", "entry"]
    noisy = data.assign(**(data[times] * (1 + 2e-16 * rng.integers(-2, 3, (len(data), 3)))))
    method = {"ProportionalOdds": "npmle"}.get(family)
    fits = [
        quietly(FAMILIES[family](ONE + "g", own, entry="entry").fit, method, se="none")
        for own in (data, noisy)
    ]
    assert fits[0].counts == fits[1].counts
    curves = [fit.survival({"g": "a"}, [0.5, 1.1, 2.3])["estimate"] for fit in fits]
    np.testing.assert_allclose(*curves, rtol=1e-5)


def test_times_far_from_zero_are_not_merged():
    fit = bi.Turnbull("Surv(t) ~ 1", {"t": 1.7e9 + np.arange(10.0)}).fit()
    assert len(fit.support) == 10


def test_rounding_breaks_no_rule_about_order():
    data = table((0.1 + 0.2, 0.3), (0.3, 1), (0.3 - 0.1 - 0.2, 1), entry=[0, 0.1 + 0.2, -1e-17])
    counts = bi.Turnbull(ONE + "1", data, entry="entry").counts
    assert (counts["exact"], counts["left-censored"]) == (1, 2)
    visits = {"id": 1, "time": [0.3, 0.1 + 0.2], "result": [0, 1]}
    with pytest.raises(bi.DataError, match="negative result at or after"):
        bi.from_visits(pd.DataFrame(visits))


def test_paths_spells_and_cuts_meet_the_times_that_they_mean():
    heart = bi.datasets.load("heart")
    exact = heart.assign(**heart[["entry", "left", "right"]] / 10)
    rough = exact.assign(entry=heart["entry"] * 0.1 * (1 - 3e-16))
    formula = ONE + "age + transplant"
    expected = bi.CoxPH(formula, exact, entry="entry", id="id").fit().coef
    np.testing.assert_allclose(
        bi.CoxPH(formula, rough, entry="entry", id="id").fit().coef, expected
    )
    subjects = exact.groupby("id").tail(1).drop(columns=["entry", "transplant"])
    paths = bi.Paths(rough[["id", "entry", "transplant"]], time="entry")
    np.testing.assert_allclose(bi.CoxPH(formula, subjects, paths=paths).fit().coef, expected)
    # One event in 0.7 units at risk up to the cut, then one in 0.7 after it.
    data = {"t": [0.1 + 0.2, 1.0], "e": [1, 1]}
    fit = bi.PiecewisePH("Surv(t, e) ~ 1", data, cuts=[0.3]).fit("mle")
    np.testing.assert_allclose(fit.hazard(times=[0.2, 0.5])["estimate"], [1 / 0.6, 1 / 0.7], 1e-5)


def staggered():
    """One exponential law, with mean 8, in two groups. The second enters between 5 and 8."""
    rng = np.random.default_rng(0)
    group = np.repeat(["early", "late"], 400)
    entry = np.where(group == "late", rng.uniform(5, 8, 800), 0.0)
    time = entry + rng.exponential(8, 800)
    data = {"group": group, "entry": entry, "t": np.minimum(time, 20), "e": time < 20}
    return pd.DataFrame(data).assign(x=rng.normal(size=800))


EARLY, LATE = {"group": "early"}, {"group": "late"}


def by_group(family, **arguments):
    terms = "group" if family is bi.Turnbull else "x"
    strata = {} if family is bi.Turnbull else {"strata": "group"}
    return family(f"Surv(t, e) ~ {terms}", staggered(), entry="entry", **strata, **arguments)


@pytest.mark.parametrize(
    "find",
    [
        lambda: by_group(bi.Turnbull).fit(),
        lambda: by_group(bi.CoxPH).fit(),
        lambda: by_group(bi.CoxPH).fit("em", random_seed=0),
        lambda: by_group(bi.ProportionalOdds).fit("npmle"),
        lambda: quietly(draw, by_group(bi.Turnbull), draws=200, chains=2),
    ],
)
def test_curves_are_compared_only_from_a_shared_start(find):
    result, start = find(), staggered().query("group == 'late'")["entry"].min()
    with pytest.warns(bi.ExtrapolationWarning, match="start at different times.*shared time 5"):
        gap = result.contrast("rmst", LATE, EARLY, horizon=15).iloc[0]
    assert gap["lower"] < 0 < gap["upper"] < 2
    assert gap["given"] == start
    asked = result.contrast("rmst", LATE, EARLY, horizon=15, given=start).iloc[0]
    assert asked["estimate"] == pytest.approx(gap["estimate"])
    with pytest.warns(bi.ExtrapolationWarning, match="pass given=5"):
        result.survival(LATE | {"x": 0}, 10)
    with pytest.warns(bi.ExtrapolationWarning, match="start at different times"):
        ax = result.plot()
    assert min(line.get_xdata().min() for line in ax.lines) == start
    assert "first entries range from 0 to 5" in repr(result)


def test_medians_and_averages_start_together_too():
    fit = by_group(bi.Turnbull).fit()
    medians = fit._sections()[0]
    assert "first entry at 5" in medians.heading
    # The median of an exponential law, among those who reach 5.
    assert medians.table["estimate"].between(5 + 8 * np.log(2) - 1.5, 5 + 8 * np.log(2) + 1.5).all()
    with pytest.warns(bi.ExtrapolationWarning, match="start at different times"):
        mean = by_group(bi.CoxPH).fit().survival({"x": 0}, 10, standardise=True).iloc[0]
    assert mean["lower"] < np.exp(-5 / 8) < mean["upper"]


@pytest.mark.parametrize("family", [bi.SplinePH, bi.Parametric])
def test_a_smooth_curve_says_that_it_extrapolates_to_the_start(family):
    with pytest.warns(bi.ExtrapolationWarning, match="an extrapolation.*given=5"):
        by_group(family).fit().contrast("rmst", LATE, EARLY, horizon=15)


def test_groups_that_never_overlap_are_not_compared():
    data = table(
        (1, 1), (2, 2), (6, 6), (7, 7), entry=[0, 0, 5, 5], group=["early"] * 2 + ["late"] * 2
    )
    fit = bi.Turnbull(ONE + "group", data, entry="entry").fit()
    with pytest.raises(bi.DataError, match="no shared time"):
        fit.contrast("survival", LATE, EARLY, 6)


def test_results_with_different_origins_are_drawn_from_one():
    late = staggered().query("group == 'late'")
    fits = [
        family("Surv(t, e) ~ 1", late, entry="entry").fit()
        for family in (bi.Turnbull, bi.Parametric)
    ]
    (ax,) = bi.plot_comparison(fits, "survival")
    for line in (line for line in ax.lines if len(line.get_xdata()) > 2):
        assert line.get_xydata()[0] == pytest.approx([late["entry"].min(), 1])


CYCLES = pd.DataFrame(
    {"t": [1, 2, 3, 4, 5, 6, 6], "event": [1] * 6 + [0], "n": [200, 100, 60, 40, 20, 20, 50]}
)


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"Turnbull", "CoxPH"}))
def test_heavily_tied_times_are_said_to_be_intervals(family):
    fit = quietly(FAMILIES[family]("Surv(t, event) ~ 1", CYCLES, weights="n").fit, se="none")
    (advice,) = (line for line in fit.warnings if "heavily tied" in line)
    assert not any("smoothing SD" in line for line in fit.warnings)
    response = advice[advice.index("Interval(") : -1]
    again = bi.SplinePH(f"{response} ~ 1", CYCLES, weights="n").fit()
    assert again.survival(times=1)["estimate"].item() == pytest.approx(290 / 490, abs=0.02)
    assert not again.warnings


def test_a_spline_and_a_posterior_give_that_advice():
    assert (
        "heavily tied" in bi.SplinePH("Surv(t, event) ~ 1", CYCLES, weights="n").fit().warnings[0]
    )
    model = bi.SplinePH("Surv(t, event) ~ 1", CYCLES, weights="n", time_scale="linear")
    with pytest.warns(bi.ConvergenceWarning, match="heavily tied.*are intervals"):
        assert not model.fit().converged
    model = bi.Parametric("Surv(t, event) ~ 1", CYCLES, weights="n")
    assert "heavily tied" in repr(quietly(draw, model, method="laplace"))
    assert not bi.Turnbull("Surv(t, event) ~ 1", CYCLES, weights="n").fit().warnings
    assert not bi.Parametric(ONE + "karno", bi.datasets.load("veteran")).fit().warnings


def test_those_positive_at_the_start_are_named_as_prevalent():
    visits = {"id": ["p", "p", "q", "q"], "time": [0, 3, 0, 3], "result": [1, 1, 0, 1]}
    with pytest.warns(bi.DataWarning, match="id 'p' is already positive.*prevalent"):
        data = bi.from_visits(visits)
    with pytest.raises(bi.DataError, match=r"1 row \(index 0\).*prevalent"):
        bi.Turnbull(ONE + "1", data)


def test_cdiscs_extra_day():
    data = pd.DataFrame(
        {
            "STARTDT": "2021-03-01",
            "ADT": ["2021-03-01", "2021-03-10", "2021-03-15"],
            "CNSR": [0, 0, 1],
        }
    )
    response = "Surv({}ADT, CNSR, coding='cdisc', origin=STARTDT, unit='{}'{}) ~ 1"
    with pytest.raises(bi.DataError, match="first_day=1"):
        bi.Turnbull(response.format("", "days", ""), data)
    assert "a day less than CDISC's AVAL" in repr(
        bi.Turnbull(response.format("", "days", ""), data[1:])
    )
    for start, unit, days in (("", "days", 1), ("STARTDT, ", "weeks", 7)):
        rows = bi.Turnbull(response.format(start, unit, ", first_day=1"), data)._data.table
        np.testing.assert_allclose(rows.right * days, [1, 10, INF])
        np.testing.assert_allclose(rows.left * days, [1, 10, 15])
        assert not rows.entry.any()
    visits = data.assign(id=1, result=[0, 0, 1])
    found = bi.from_visits(visits, time="ADT", origin="STARTDT", unit="days", first_day=1)
    assert found[["left", "right"]].values.tolist() == [[10, 15]]
