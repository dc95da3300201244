"""The validation that every model shares."""

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bi
from tests.support import INF, mixed, table

FORMULA = "Interval(left, right) ~ x + g"


def model(data, formula=FORMULA, **arguments):
    return bi.Parametric(formula, data, **arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"left": 9, "right": 2}, "'left' exceeds 'right' in 2 rows .index 103, 107.*swapped"),
        ({"left": -1}, "'left' is negative in 2 rows .index 103, 107"),
        ({"left": 0, "right": -2}, "'right' is negative"),
        ({"left": INF, "right": INF}, "'left' is infinite"),
        ({"left": 0, "right": 0}, "'right' puts the event at time 0"),
        (
            {"left": np.nan, "right": np.nan},
            "'left' and 'right'.*missing in 2 rows.*missing='drop'",
        ),
        ({"x": np.nan}, "'x' is missing in 2 rows .index 103, 107.*missing='drop'"),
        ({"x": INF}, "'x' is not finite in 2 rows"),
        ({"g": None}, "'g' is missing in 2 rows"),
        ({"g": " "}, "'g' is missing in 2 rows"),
        ({"n": -1}, "'n' is negative or not a whole number.*index 103, 107"),
        ({"n": 1.5}, "'n' is negative or not a whole number"),
        ({"n": np.nan}, "'n' is missing"),
        ({"entry": -1}, "'entry' is negative"),
        ({"entry": 2, "left": 1, "right": 3}, "'left' is before 'entry' in 2 rows"),
        ({"entry": 2, "left": 2, "right": 2}, "'right' is not after 'entry'"),
    ],
)
def test_bad_rows_are_named_with_a_remedy(change, message):
    data = mixed().assign(n=1.0).set_axis(range(100, 220))
    for name, value in change.items():
        data.loc[[103, 107], name] = value
    with pytest.raises(bi.DataError, match=message):
        model(data, weights="n", entry="entry")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Interval(left, right)", "needs one '~'"),
        ("Interval(left, right) ~", "no right side"),
        ("left ~ x", "response must be"),
        ("Interval(left, rihgt) ~ x", "Did you mean 'right'"),
        ("Interval(left, right) ~ sight", "Did you mean 'right'"),
        ("Interval(left, right) ~ np.log(y)", "'y', which is not a column"),
        ("Interval(left, right) ~ x - 1", "baseline is the intercept"),
        ("Interval(left, right) ~ 0 + g", "baseline is the intercept"),
        ("Interval(left, right) ~ x +", "cannot be read"),
        ("Interval(left, right) ~ x | g", "no meaning"),
        ("Interval(left, right) ~ x + strata(g)", "strata='column'"),
        ("Interval(left, right) ~ np.log(x)", "undefined in .* rows"),
        ("Interval(left, right) ~ x + entry", "'entry' is constant"),
        ("Interval(left, right) ~ g + x + I(2 * x + 1)", r"'x', 'I\(2 \* x \+ 1\)' are collinear"),
        ("Interval(left, right, side='a') ~ x", "no option 'side'"),
        ("Interval(left, right, x) ~ g", "coding="),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(bi.DataError, match=message):
        model(mixed(), formula)


def test_tables_without_information():
    with pytest.raises(bi.DataError, match="no rows"):
        model(mixed().iloc[:0])
    with pytest.raises(bi.DataError, match="right-censored"):
        model(mixed().assign(right=INF))
    with pytest.raises(bi.DataError, match="'g' is constant"):
        model(mixed().assign(g="a"))
    with pytest.raises(bi.DataError, match="constant within strata"):
        model(mixed(), strata="g")


def test_rows_are_dropped_only_on_request_and_then_reported():
    data = mixed()
    data.loc[[2, 5], "x"] = np.nan
    fit = model(data, missing="drop").fit()
    assert "'x' is missing in 2 rows (index 2, 5): dropped" in repr(fit)
    assert fit.summary().equals(model(data.dropna()).fit().summary())
    assert set(fit.impute(1, 0)["row"]) == set(range(120)) - {2, 5}


def test_a_row_without_follow_up_is_counted_and_changes_nothing():
    data = mixed()
    longer = pd.concat([data, data.iloc[:3].assign(left=0.0, right=INF, x=50.0)])
    plain, padded = (bi.SplinePH(FORMULA, frame).fit() for frame in (data, longer))
    assert padded.counts["without follow-up"] == 3
    assert padded.summary().equals(plain.summary())


def test_the_three_responses_describe_the_same_intervals():
    time, flag = np.arange(1.0, 9), np.array([1, 0, 1, 1, 0, 1, 0, 1])
    data = {"time": time, "flag": flag, "code": flag + 1, "end": np.where(flag, time, INF)}
    data["start"] = np.where(flag, 0, time)

    def value(response):
        return model(data, f"{response} ~ 1", dist="exponential").fit().log_likelihood

    assert (
        value("Surv(time, flag)") == value("Interval(time, end)") == value("Surv(time, code == 2)")
    )
    assert value("CurrentStatus(time, flag)") == value("Interval(start, end)")
    with pytest.raises(bi.DataError, match="1/2 among them, are ambiguous"):
        value("Surv(time, code)")


def test_a_missing_status_is_not_taken_for_censoring():
    with pytest.raises(bi.DataError, match="missing in 1 row"):
        model({"t": [1, 2, 3], "s": [2, np.nan, 1]}, "Surv(t, s == 2) ~ 1")


def test_late_entry_conditions_on_survival():
    data = table((0, 3), (np.nan, 3), (2, 4), (5, INF), entry=[1, 1, 0, 0])
    fit = model(data, "Interval(left, right) ~ 1", entry="entry", dist="exponential").fit()
    s1, s2, s3, s4, s5 = fit.survival(times=[1, 2, 3, 4, 5])["estimate"]
    assert fit.log_likelihood == pytest.approx(np.log(((s1 - s3) / s1) ** 2 * (s2 - s4) * s5))


def test_reference_levels_and_odd_names():
    data = mixed().rename(columns={"x": "dose (mg)", "left": "last seen"}).set_axis([0] * 120)
    formula = "Interval(`last seen`, right) ~ `dose (mg)` + g"
    assert list(model(data, formula).fit().coef.index) == ["dose (mg)", "g[T.b]"]
    data["g"] = pd.Categorical(data["g"], ["unused", "b", "a"])
    assert list(model(data, formula).fit().coef.index) == ["dose (mg)", "g[T.a]"]
    data["g"] = pd.array(np.where(data["g"] == "a", "10", "9"), dtype="string")
    assert list(model(data, formula).fit().coef.index) == ["dose (mg)", "g[T.9]"]


def test_formulas_see_the_callers_functions_and_predict_with_the_fitted_coding():
    def half(values):
        return values / 2

    data = mixed().assign(k=np.arange(120) % 3, flag=np.arange(120) % 2 == 0)
    fancy = bi.Parametric("Interval(left, right) ~ center(half(x)) + C(k) + flag", data).fit()
    plain = model(
        data.assign(k=data["k"].astype(str)), "Interval(left, right) ~ x + k + flag"
    ).fit()
    new = {"x": [1.0], "k": [2], "flag": [True]}
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(fancy.survival(new, 1)[columns], plain.survival(new, 1)[columns])
    assert list(fancy.survival(times=1)["k"]) == [0, 1, 2]
    with pytest.raises(bi.DataError, match="known levels are 0, 1, 2"):
        fancy.survival(new | {"k": [7]}, 1)


def test_spoilt_numbers_and_lookalike_levels():
    data = mixed()
    spoilt = data.assign(x=data["x"].astype(str).mask(data.index == 4, "<0.1"))
    with pytest.raises(bi.DataError, match="'x' holds numbers, but also text, such as '<0.1'"):
        model(spoilt)
    for spelling in ("A ", "a.", "\uff41"):
        data.loc[:9, "g"] = spelling
        with pytest.warns(bi.DataWarning, match="which look alike"):
            model(data)


def test_the_model_keeps_its_own_copy_of_the_data():
    data = mixed()
    built, expected = model(data), model(mixed()).fit().summary()
    assert data.equals(mixed())
    data.loc[:, ["x", "left"]] = 0.0
    assert built.fit().summary().equals(expected)


def test_unknown_and_unhonoured_arguments():
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        model(mixed(), weight="x")
    with pytest.raises(ValueError, match="cannot honour knots=.*SplinePH"):
        model(mixed(), knots=3)
    with pytest.raises(ValueError, match="closed must be one of"):
        model(mixed(), closed="left")
    with pytest.raises(ValueError, match="no option 'score'"):
        model(mixed()).fit(score="gehan")
    with pytest.raises(ValueError, match="'tune' applies to NUTS"):
        model(mixed()).sample(method="laplace", tune=10)


@pytest.mark.parametrize("name", bi.datasets.names())
def test_bundled_data_load_with_credit_and_terms(name):
    data = bi.datasets.load(name)
    earlier, later = ("induction", "truncation") if "aids" in name else ("left", "right")
    assert "state" in data or (data[earlier] <= data[later]).all()
    assert "Credit: " in bi.datasets.describe(name)
    assert "Terms: " in bi.datasets.describe(name)
    assert not len(data.select_dtypes("str").columns)
