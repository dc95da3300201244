"""From a trial's assessments to intervals: each rule on a case worked on paper."""

import pandas as pd
import pytest

import bayes_ic as bi
from tests.support import INF

RULES = {"positive": "PD", "unknown": "NE", "death": "died", "max_gap": 18}


def derive(scans, died=None, **rules):
    """Subject 1 has these scans, and subject 2 one that shows progression."""
    visits = pd.DataFrame(
        [(1, *own) for own in scans] + [(2, 8, "PD")], columns=["id", "time", "result"]
    )
    subjects = {"id": [1, 2], "died": [died, None]}
    return bi.from_visits(visits, subjects=subjects, **RULES | rules)


@pytest.mark.parametrize(
    ("scans", "died", "wanted"),
    [
        pytest.param([], None, (0, INF, "no assessment"), id="none"),
        pytest.param([(0, "SD"), (8, "NE")], None, (0, INF, "no assessment"), id="none known"),
        pytest.param([], 5, (5, 5, "death"), id="death before the first"),
        pytest.param([], 19, (0, INF, "death after a long gap"), id="death after none"),
        pytest.param([(8, "SD")], 26, (26, 26, "death"), id="death at the gap's limit"),
        pytest.param([(8, "SD")], 27, (8, INF, "death after a long gap"), id="death after missed"),
        pytest.param([(8, "SD"), (32, "PD")], 33, (8, INF, "event after a long gap"), id="late"),
        pytest.param([(8, "SD"), (16, "NE"), (24, "PD")], None, (8, 24, "event"), id="NE between"),
        pytest.param([(8, "PR"), (16, "NE"), (24, "SD")], None, (24, INF, "censored"), id="NE, SD"),
        pytest.param([(8, "SD"), (16, "NE"), (27, "PD")], None, (8, INF, "event after a long gap")),
        pytest.param([(8, "SD"), (40, "SD"), (48, "PD")], 99, (40, 48, "event"), id="gap closed"),
        pytest.param([(8, "SD"), (16, "PD"), (16, "PD")], None, (8, 16, "event"), id="one day"),
        pytest.param(
            [(8, "SD"), (16, "NE"), (16, "CR")], None, (16, INF, "censored"), id="day, NE"
        ),
        pytest.param([(8, "SD"), (16, " pd")], 16, (8, 16, "event"), id="found at death"),
        pytest.param([(8, "SD"), (None, "not done")], None, (8, INF, "censored"), id="undated"),
    ],
)
def test_each_rule(scans, died, wanted):
    assert tuple(derive(scans, died).loc[0, ["left", "right", "reason"]]) == wanted


def test_an_event_at_baseline_is_named():
    with pytest.warns(bi.DataWarning, match="id 1 is already positive"):
        found = derive([(0, "PD"), (8, "PD")])
    assert tuple(found.loc[0, ["left", "right", "reason"]]) == (0, 0, "event at baseline")


def test_two_results_on_one_day_that_disagree_need_a_rule():
    scans = [(8, "SD"), (16, "SD"), (16, "PD")]
    with pytest.raises(bi.DataError, match="id 1 has a negative result at or after"):
        derive(scans)
    assert tuple(derive(scans, reversals="first").loc[0, ["left", "right"]]) == (8, 16)


def test_dates_count_from_each_subjects_origin():
    subjects = pd.DataFrame(
        {"id": list("cab"), "start": ["2024-01-01", "2024-02-01", "2024-03-01"]}, index=[7, 7, 3]
    ).assign(died=["2024-01-14", None, None], arm=list("xyx"))
    dates = ["2024-01-20", "2024-02-28", "2024-03-27"]
    visits = {"id": "a", "time": dates, "result": ["SD", "SD", "PD"], "arm": "ignored"}
    with pytest.warns(bi.DataWarning, match="1 visits come before the origin.*id 'a'"):
        found = bi.from_visits(
            visits, subjects=subjects, origin="start", unit="weeks", first_day=1, **RULES
        )
    assert found[["id", "left", "right", "arm", "reason"]].to_numpy().tolist() == [
        ["c", 2, 2, "x", "death"],
        ["a", 4, 8, "y", "event"],
        ["b", 1 / 7, INF, "x", "no assessment"],
    ]


@pytest.mark.parametrize(
    ("scans", "died", "rules", "words"),
    [
        ([(8, "SD"), (16, "SD")], 10, {}, "id 1 has a result after its death"),
        ([], -1, {}, "id 1 dies before the origin"),
        ([(None, "SD")], None, {}, "'time' is missing"),
        ([(8, "MR")], None, {"negative": "SD"}, "other codes, such as 'MR'"),
        ([], None, {"unknown": "pd"}, "two meanings"),
        ([], None, {"max_gap": 0}, "max_gap is a positive"),
        ([], None, {"death": "dead"}, "'dead', which is not a column"),
    ],
)
def test_what_cannot_be_is_refused(scans, died, rules, words):
    with pytest.raises(ValueError, match=words):
        derive(scans, died, **rules)


def test_codes_that_may_be_mistaken_are_warned_of():
    with pytest.warns(bi.DataWarning, match="'Progression', which are taken as no event"):
        derive([(8, "Progression")])
    with pytest.warns(bi.DataWarning, match="is never 'PROG'"):
        derive([], positive="PROG", negative="PD")


def test_a_scan_may_be_on_the_day_of_death():
    visits = {"id": [1], "time": ["2020-01-06T12:00"], "result": [0], "died": ["2020-01-06"]}
    found = bi.from_visits(visits, origin="2020-01-01", unit="days", death="died")
    assert tuple(found.loc[0, ["left", "right", "reason"]]) == (5.5, 5.5, "death")


def test_nobody_vanishes_or_is_there_twice():
    visits = {"id": [1, 2], "time": 8, "result": 1}
    with pytest.raises(bi.DataError, match="ids that subjects lacks, such as 2"):
        bi.from_visits(visits, subjects={"id": [1, 3]})
    with pytest.raises(bi.DataError, match="in subjects twice"):
        bi.from_visits(visits, subjects={"id": [1, 2, 2]})
