"""Bad and awkward tables with cure, prevalence, truncation, origins and tests."""

import pandas as pd
import pytest

import bayes_ic as bi
from tests.studies import study

ROWS = pd.DataFrame(
    {"left": [1.0, 2, 0], "right": [2.0, 3, 1], "id": [1, 1, 2], "k": [0, 2, 1], "y": [1, 0, 1]},
    index=[7, 8, 9],
).assign(said=["neg", "equivocal", "pos"])


@pytest.mark.parametrize(
    ("response", "arguments", "message"),
    [
        ("Interval(left, right)", {"right_truncation": "k"}, r"after its cutoff 'k'.*7, 8"),
        ("CurrentStatus(right, k, trials=id)", {}, r"'k' exceeds 'id'.*8.*more positives"),
        ("CurrentStatus(right, k / 2, trials=id)", {}, r"not a whole number.*9"),
        ("Interval(left, right, trials=id)", {}, "trials= applies only"),
        ("Tests(right - 2, y)", {"id": "id", "sensitivity": 0.9}, r"before the origin.*9"),
        ("Tests(right, y)", {"id": "id"}, "id 1 has a negative result.*sensitivity="),
        ("Tests(right, y)", {}, "needs id="),
        ("Tests(right, said)", {"id": "id"}, "'right' or 'said'.*8.*equivocal result"),
        ("Tests(right, y)", {"id": "id", "strata": "k"}, "id 1 has more than one value of 'k'"),
        ("Interval(left, right)", {"sensitivity": 0.9}, "need each test's result"),
        ("CurrentStatus(right, y)", {"sensitivity": 90}, "probability such as 0.95"),
        ("CurrentStatus(right, y)", {"sensitivity": 0.1, "specificity": 0.05}, "than a coin"),
        ("Interval(left, right, origin=(k, 0))", {}, r"window is reversed.*8, 9"),
        ("Interval(left, right, origin=(k, 5))", {}, r"not after the first origin.*9"),
        ("Interval(left, right)", {"growth": 0.1}, "goes with Interval"),
        ("Interval(left, right)", {"cure": True}, "none is cured"),
        ("Interval(left, right)", {"cure": "k"}, "a right side such as"),
        ("Interval(left, right)", {"cure": "~ (1 | id)"}, "no random effects"),
        ("Interval(left, right)", {"cure_type": "mixture"}, "goes with cure="),
        ("Interval(left, right)", {"prevalent": True}, "No row can be a prevalent case"),
    ],
)
def test_bad_input_is_refused_with_its_rows_and_remedy(response, arguments, message):
    with pytest.raises(ValueError, match=message):
        bi.SplinePH(f"{response} ~ 1", ROWS, **arguments)


def test_one_cutoff_may_serve_all():
    start, day = pd.Timestamp("2020-01-01"), pd.Timedelta(days=1)
    delays = bi.datasets.load("aids_transfusion").query("adult == 0")["induction"].to_numpy()
    data = {"t": delays, "cutoff": 6, "start": start, "onset": start + delays * day}
    plain, dated = "Surv(t) ~ 1", "Surv(onset, origin=start, unit='days') ~ 1"
    asked = (plain, "cutoff"), (plain, 6), (dated, "2020-01-07"), (dated, start + 6 * day)
    found = [bi.Parametric(own, data, right_truncation=end).fit().aic for own, end in asked]
    assert found == pytest.approx([found[0]] * 4)


def test_an_interval_that_runs_past_its_cutoff_ends_there_and_says_so():
    formula, data, arguments = study("truncated")
    last = data["right"] == data["cutoff"]
    fit = bi.Parametric(formula, data.assign(right=data["right"].mask(last)), **arguments).fit()
    assert fit.log_likelihood == bi.Parametric(formula, data, **arguments).fit().log_likelihood
    assert "is taken to end there" in " ".join(repr(fit).split())
