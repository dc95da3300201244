"""Awkward and bad tables with several events, and their simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bi
from tests import processes
from tests.processes import DEATH, INTERVAL, LAWS, VISITS, model_of, study
from tests.support import INF


def with_subject(*visits):
    added = pd.DataFrame(visits, columns=["time", "state"]).assign(id=999, x=0.0)
    return pd.concat([study("visits"), added], ignore_index=True)


@pytest.mark.parametrize(
    ("visits", "words"),
    [
        ([(0, "well"), (1, "ill"), (2, "well")], "999 makes a move .* 'ill' to 'well' at time 2"),
        ([(0, "well"), (1, "dead"), (2, "ill")], "999 has a visit after 'dead'"),
        ([(0, "well"), (1, "dead"), (2, "dead")], "999 has a visit after 'dead'"),
        ([(0, "well"), (1, "ill"), (1, "well")], r"999 has two states at one time, in 1 row"),
        ([(0, "well"), (1, "sick")], "'state' has other values, such as 'sick'"),
        ([(0, "well"), (1, None)], "'state' is missing"),
        ([(0, "well"), (None, "ill")], "'time'.* is missing"),
        ([(-1, "well"), (1, "ill")], "negative"),
    ],
)
def test_bad_visits_name_their_subject(visits, words):
    with pytest.raises(bi.DataError, match=words):
        model_of("visits", data=with_subject(*visits))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"left": 2, "right": 3, "exit": 2.5}, r"before the last visit.*\(index 7\)"),
        ({"left": 2, "right": INF, "exit": 1}, r"before the last visit.*\(index 7\)"),
        ({"exit": INF}, r"exit is infinite.*\(index 7\)"),
        ({"exit": np.nan}, "death.*is missing"),
        ({"left": 0, "right": INF, "exit": 0, "died": 1}, "not after the entry"),
    ],
)
def test_a_death_that_cannot_be_names_its_row(row, words):
    data = study("deaths")
    data.loc[7, list(row)] = list(row.values())
    with pytest.raises(bi.DataError, match=words):
        model_of("deaths", data=data)


@pytest.mark.parametrize(
    ("kind", "arguments", "words"),
    [
        ("deaths", {"baseline": "weibul"}, "baseline"),
        ("deaths", {"baseline": "free"}, "baseline"),
        ("deaths", {"knots": 3}, "knots= is for"),
        ("deaths", {"terms": {"well->sick": "~ x"}}, "not a transition"),
        ("deaths", {"cure": True}, "cannot honour cure"),
        ("deaths", {"shared": {"well->ill": "x"}}, "several transitions"),
        ("deaths", {"shared": "x", "terms": {"well->ill": "x"}}, "shared= gives it too"),
        ("causes", {"baseline": "free", "shared": "x"}, "no use for 'shared'"),
        ("visits", {"entry": "x"}, "cannot honour entry"),
        ("visits", {"misclassified": ["dead->ill"]}, "never wrong"),
        ("visits", {"misclassified": {"well->ill": 1.2}}, "probabilities"),
        ("visits", {"certain": "x"}, "goes with misclassified"),
    ],
)
def test_arguments_that_would_be_ignored_or_cannot_hold(kind, arguments, words):
    with pytest.raises(ValueError, match=words):
        model_of(kind, **arguments)


def test_a_response_belongs_to_its_layout():
    with pytest.raises(bi.DataError, match="MultiState, and no other"):
        bi.SplinePH(VISITS + "x", study("visits"))
    with pytest.raises(ValueError, match="These can: CompetingRisks"):
        bi.SplinePH(INTERVAL + "x", study("causes"), cause="cause")
    with pytest.raises(bi.DataError, match="cause where there was no event"):
        model_of("causes", data=study("causes").fillna({"cause": "death"}))


def test_a_status_column_gives_the_event_and_its_cause():
    data = bi.simulate(200, baseline=processes.CAUSES, dropout=4, random_seed=1)
    data["status"] = data["cause"].cat.codes + 1.0
    fit = bi.CompetingRisks("Surv(left, status > 0) ~ 1", data, "status", baseline="exponential")
    rates = fit.fit().hazard(times=1).set_index("transition")["estimate"]
    events = data["status"].value_counts()
    assert rates.to_dict() == pytest.approx(
        {str(k): events[k] / data["left"].sum() for k in (1, 2)}
    )


def test_dates_give_what_their_days_do():
    data = study("deaths").assign(start=pd.Timestamp("2001-02-03"))
    names = ["left", "right", "exit"]
    data[names] = np.ceil(data[names] * 365)
    days = data[names].replace(INF, np.nan).apply(pd.to_timedelta, unit="D")
    dated = data.assign(**{name: data["start"] + days[name] for name in names})
    formula = "Interval(left, right, origin=start, unit='days') ~ x"
    fit = bi.IllnessDeath(formula, dated, DEATH, baseline="weibull").fit()
    assert fit.log_likelihood == pytest.approx(model_of("deaths", data=data).fit().log_likelihood)


def test_a_covariate_may_be_empty_at_death_and_a_lone_visit_is_counted():
    data = with_subject((0, "well"))
    data["x"] = data["x"].mask(data["state"] == "dead")
    fit = model_of("visits", data=data).fit()
    assert fit.log_likelihood == pytest.approx(model_of("visits").fit().log_likelihood)
    assert fit.counts["without follow-up"] == 1


def test_dropping_empty_covariates_loses_no_state():
    data = study("visits")
    data["x"] = data["x"].mask(data.groupby("id").cumcount() > 0)
    with pytest.raises(bi.DataError, match="'x' is missing"):
        model_of("visits", data=data)
    fit = model_of("visits", data=data.sample(frac=1, random_state=0), missing="drop").fit()
    assert fit.log_likelihood == pytest.approx(model_of("visits").fit().log_likelihood)
    assert "the states there are kept" in " ".join(str(fit).split())


def test_a_visit_may_be_there_twice_but_not_with_two_values():
    data = study("visits").assign(x=lambda own: own["x"] + own["time"].gt(2))
    first = data.drop_duplicates("id")
    twice = model_of("visits", data=pd.concat([data, first])).fit()
    assert twice.log_likelihood == pytest.approx(model_of("visits", data=data).fit().log_likelihood)
    with pytest.raises(bi.DataError, match="two values of 'x' at one time"):
        model_of("visits", data=pd.concat([data, first.assign(x=9.0)]))


@pytest.mark.parametrize(("label", "words"), [("Relapse", "look alike"), ("unknown", "of its own")])
def test_a_cause_that_may_not_be_one_is_warned_of(label, words):
    data = study("causes").astype({"cause": object})
    data.loc[data.index[data["cause"] == "relapse"][:9], "cause"] = label
    with pytest.warns(bi.DataWarning, match=words):
        model_of("causes", data=data)


def test_a_subject_has_one_id_and_one_origin():
    data = study("visits").astype({"id": str})
    with pytest.warns(bi.DataWarning, match="'0 ', '0'|'0', '0 '"):
        model_of("visits", data=data.assign(id=data["id"].mask(data.index == 0, "0 ")))
    start = pd.Timestamp("2001-02-03")
    data = data.assign(start=start, day=start + pd.to_timedelta(365 * data["time"], unit="D"))
    data.loc[1, "start"] -= pd.Timedelta(days=1)
    with pytest.raises(bi.DataError, match="'0' has more than one value of 'start'"):
        bi.MultiState("State(day, state, origin=start, unit='days') ~ 1", data, [*LAWS], id="id")


def test_a_misspelt_state_in_the_transitions_is_named():
    moves = ["well->ill", "well->dead", "il->dead"]
    with pytest.raises(bi.DataError, match="No visit has the state 'il'"):
        bi.MultiState(VISITS + "1", study("visits"), moves, id="id", exact="dead")


def test_cuts_between_which_nobody_is_seen_are_not_trusted():
    with pytest.warns(bi.ConvergenceWarning, match="'relapse' on either side of the cut at 0.1,"):
        assert not model_of("causes", baseline="piecewise", cuts=[0.1, 0.3, 2]).fit().converged


def test_laws_say_that_they_start_before_the_first_entry():
    data = study("deaths").query("left > 1").assign(entry=1.0)
    assert "pass given=1 or later" in " ".join(
        str(model_of("deaths", data=data, entry="entry").fit()).split()
    )


def test_paths_and_start_stop_rows_are_covariates_that_change():
    data = study("visits").assign(x=lambda own: own["x"] + own["time"].gt(2))
    wanted = model_of("visits", data=data).fit()
    paths = bi.Paths(data[["id", "time", "x"]])
    fit = model_of("deaths", data=study("deaths").drop(columns="x"), paths=paths).fit()
    np.testing.assert_allclose(fit.coef, wanted.coef, atol=1e-4)
    with pytest.raises(bi.DataError, match="clock='reset' takes no"):
        model_of("reset", data=study("deaths").drop(columns="x"), paths=paths)


def test_simulated_states_have_the_chances_of_the_forward_equations():
    laws, n = processes.RECOVERY, 20_000
    curves = {
        name: (
            None,
            lambda t, x, law=law, name=name: law.pdf(t) / law.sf(t) * (1 + (name == "well->ill")),
        )
        for name, law in laws.items()
    }
    coef, design = (
        {"well->ill: x": np.log(2)},
        {"visits": [1, 3], "records": True, "random_seed": 1},
    )
    visits = bi.simulate({"x": np.ones(n)}, coef, baseline=laws, exact="dead", **design)[1]
    seen = visits.groupby("id")["state"].last().value_counts()[["well", "ill", "dead"]]
    wanted = processes.moved(curves, list(seen.index), np.eye(3)[0], 0, 3, 1)
    assert stats.chisquare(seen, n * wanted / wanted.sum()).pvalue > 0.01


def test_simulate_refuses_what_belongs_to_the_other_kind():
    with pytest.raises(ValueError, match="'cure' does not apply to several"):
        bi.simulate(5, baseline=LAWS, visits=[1], cure=0.2)
    with pytest.raises(ValueError, match="'exact' does not apply to one"):
        bi.simulate(5, baseline=LAWS["well->ill"], exact="dead")
