"""``simulate``, against the laws that it claims to draw from."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bi

LAW, N = stats.weibull_min(1.5, scale=2), 4000
X = pd.DataFrame({"x": np.linspace(-1, 1, N), "arm": ["a", "b"] * (N // 2)})
COEF = {"x": 0.8, "arm[T.b]": -0.5, "x:arm[T.b]": 0.4}
ETA = 0.8 * X["x"] + (X["arm"] == "b") * (0.4 * X["x"] - 0.5)


def simulate(**options):
    return bi.simulate(X, **{"coef": COEF, "baseline": LAW, "random_seed": 1} | options)


@pytest.mark.parametrize(
    ("effect", "survival"),
    [
        ("ph", lambda t: LAW.sf(t) ** np.exp(ETA)),
        ("po", lambda t: 1 / (1 + LAW.cdf(t) / LAW.sf(t) * np.exp(ETA))),
        ("aft", lambda t: LAW.sf(t / np.exp(ETA))),
    ],
)
def test_each_effect_has_its_survival_function(effect, survival):
    shares = survival(simulate(effect=effect)["event_time"])
    assert stats.kstest(shares, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(shares, ETA)[0, 1]) < 3 / np.sqrt(N)


def test_a_cumulative_hazard_is_its_distribution():
    pd.testing.assert_frame_equal(simulate(baseline=lambda t: (t / 2) ** 1.5), simulate())


def test_a_varying_effect_matches_its_closed_form():
    # With a unit hazard and a log ratio of t / 2, H(t) = 2 (e^(t / 2) - 1).
    def times(coef):
        data = bi.simulate({"x": np.ones(500)}, coef, baseline=stats.expon(), random_seed=3)
        return data["event_time"]

    varying = times({"x": lambda t: t / 2})
    np.testing.assert_allclose(2 * np.expm1(varying / 2), times({}), rtol=1e-4)


def test_a_bounded_cumulative_hazard_leaves_some_without_the_event():
    data = bi.simulate(N, baseline=lambda t: -np.expm1(-t), dropout=5, random_seed=1)
    assert np.isinf(data["event_time"]).mean() == pytest.approx(np.exp(-1), abs=0.025)


def test_records_give_back_the_intervals():
    design = {"visits": [1, 2, 3], "jitter": 0.2, "missed": 0.25, "dropout": stats.uniform(0, 10)}
    data, records = simulate(records=True, **design)
    assert data.equals(simulate(**design))
    assert data["event_time"].equals(simulate()["event_time"])
    assert ((data["left"] < data["event_time"]) & (data["event_time"] <= data["right"])).all()
    again = bi.from_visits(records)
    np.testing.assert_array_equal(
        again[["left", "right"]], data.loc[again["id"], ["left", "right"]]
    )
    planned = records["time"].round()
    assert 0.19 < (records["time"] - planned).abs().max() <= 0.2
    attended = planned.value_counts().sort_index() / N
    np.testing.assert_allclose(attended, 0.75 * np.array([0.9, 0.8, 0.7]), atol=0.025)


def test_current_status_own_visits_and_exact_times():
    once = simulate(visits=stats.uniform(0, 4))
    assert ((once["left"] == 0) != np.isinf(once["right"])).all()
    own = simulate(visits=np.where(X[["x"]] > 0, [1.0, np.nan], [2.0, 3.0]))
    assert set(own["left"][X["x"] > 0]) == {0, 1}
    assert set(own["left"][X["x"] <= 0]) == {0, 2, 3}
    exact = simulate(dropout=2)
    assert exact["left"].equals(exact["event_time"].clip(upper=2))
    assert np.isinf(exact["right"]).equals(exact["event_time"] > 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coef": {"arm": 1}}, "arm\\[T.b\\]"),
        ({"coef": {"z": 1}}, "coef names 'z'"),
        ({"coef": {"x": np.nan}}, "must be a number"),
        ({"coef": {"x": np.sin}, "effect": "po"}, "needs effect='ph'"),
        ({"baseline": stats.norm()}, "positive times"),
        ({"baseline": lambda t: np.exp(-t)}, "start at 0"),
        ({"baseline": 2}, "SciPy distribution"),
        ({"jitter": 0.1}, "there are none"),
        ({"visits": [1, 2], "jitter": 1.5}, "first visit"),
        ({"visits": [0, 2]}, "positive"),
        ({"visits": np.ones((3, 2))}, "4,000 rows"),
        ({"visits": [1], "missed": 30}, "probability"),
        ({"dropout": -1}, "positive time"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**options)


def test_coefficients_may_be_a_fits_and_unused_columns_may_have_gaps():
    frame, law = {"stage": [0, 1, 2], "age": [np.nan, 1, 2]}, stats.expon()
    first, second = (
        bi.simulate(frame, coef, baseline=law, random_seed=0)
        for coef in ({"stage": 1.0}, pd.Series({"stage": 1.0}))
    )
    assert first.equals(second)
