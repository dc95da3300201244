"""The likelihoods of several events: against peers, the definitions, and each other."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import bayes_ic as bi
from bayes_ic.catalogue import DECLARED
from bayes_ic.likelihood.likelihood import Likelihood, objective
from bayes_ic.numerics.chain_kernels import trajectories
from bayes_ic.results.result import internals
from tests import processes
from tests.processes import DEATH, INTERVAL, NEW, model_of, study, weibulls
from tests.routes import assert_one_likelihood
from tests.support import (
    INF,
    assert_derivatives,
    draw,
    in_ci,
    mixed,
    quietly,
)

#: Values from R's msm and SmoothHazard, each with its call.
PEERS = json.loads((Path(__file__).parent / "peers_states.json").read_text())
KINDS = "causes", "deaths", "reset", "recovery", "errors"
THREE, FOUR = ["1->2", "1->3", "2->3"], ["1->2", "1->4", "2->1", "2->3", "2->4", "3->2", "3->4"]
ERRORS = ["1->2", "2->1", "2->3", "3->2"]
MSM = {
    "msm_cav3_exponential": ("s3", "1", THREE, {"exact": 3}),
    "msm_cav3_donor_age": ("s3", "donor_age", THREE, {"exact": 3}),
    "msm_cav3_piecewise": ("s3", "1", THREE, {"exact": 3, "cuts": [2.5, 6.5]}),
    "msm_cav4": ("state", "1", FOUR, {"exact": 4}),
    "msm_cav4_donor_age": ("state", "donor_age", FOUR, {"exact": 4}),
    "msm_cav4_misclassified": (
        *("state", "1", [own for own in FOUR if own not in ("2->1", "3->2")]),
        {"exact": 4, "misclassified": ERRORS},
    ),
    "msm_psor": ("state", "1", ["1->2", "2->3", "3->4"], {}),
    "msm_psor_covariates": ("state", "low_esr + many_effusions", ["1->2", "2->3", "3->4"], {}),
}


def one_cause():
    return mixed(150, late=True).assign(cause=lambda own: own["right"] < INF)


def test_every_family_of_several_events_is_tried():
    tried = {type(model_of(kind)).__name__ for kind in KINDS}
    assert tried == {name for name, own in DECLARED.items() if own.several_events}


@pytest.mark.parametrize("name", MSM)
def test_msm(name):
    (state, terms, moves, arguments), peer = MSM[name], PEERS[name]
    if "psor" in name:
        data = bi.datasets.load("psor").dropna(subset=["low_esr"] * ("+" in terms))
    else:
        data = bi.datasets.load("cav_visits").rename(columns={"years": "time"})
        data["s3"] = data["state_max"].map({1: 1, 2: 2, 3: 2, 4: 3})
    baseline = "piecewise" if "cuts" in arguments else "exponential"
    formula = f"State(time, {state}) ~ {terms}"
    fit = bi.MultiState(formula, data, moves, id="id", baseline=baseline, **arguments).fit()
    assert fit.converged and fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-5)

    zero = {own: [0] for own in terms.split(" + ") if own != "1"} or None
    logs = np.log(fit.hazard(zero, [1, 4, 9]).set_index(["transition", "time"])["estimate"])
    ours, errors, first = {}, {}, 0 if "cav3" in name else 1
    for move in moves:
        code = "".join(str(int(own) - 1 + first) for own in move.split("->"))
        ours[f"log_q{code}"] = logs[move, 1]
        ours |= {f"piece{k}_{code}": logs[move, t] - logs[move, 1] for k, t in ((2, 4), (3, 9))}
        for term in zero or ():
            ours[f"{term}_{code}"], errors[f"{term}_{code}"] = fit.summary().loc[
                f"{move}: {term}", ["estimate", "se"]
            ]
    for error in arguments.get("misclassified", ()):
        chances = fit.parameters()["estimate"].filter(like=f"misclassified[{error[0]}")
        odds = chances[f"misclassified[{error}]"] / (1 - chances.sum())
        ours[f"logit_e{error[0]}{error[-1]}"] = np.log(odds)
    for key, value in peer["coef"].items():
        assert ours[key] == pytest.approx(value, abs=peer["se"][key] / 500), key
    assert errors == pytest.approx({key: peer["se"][key] for key in errors}, rel=2e-3)

    wanted = peer["predicted"]
    new = {"donor_age": 30} if "donor_age" in wanted else zero
    for start, row in enumerate(wanted["P"], 1):
        found = fit.probabilities(new, wanted["t"], start=start)["estimate"]
        np.testing.assert_allclose(found, row, atol=2e-5)


def test_smoothhazard():
    peer, data = PEERS["idm_weibull_cav"], bi.datasets.load("cav_illness_death")
    fit = bi.IllnessDeath(INTERVAL + "donor_age", data, DEATH, baseline="weibull").fit()
    assert fit.log_likelihood == pytest.approx(peer["loglik_by_finer_quadrature"], abs=2e-4)
    se = np.array(list(peer["se"].values()))
    assert (abs(fit.coef - list(peer["coef"].values())) < se / 100).all()
    np.testing.assert_allclose(fit.summary()["se"], se, rtol=0.01)
    new, wanted = {"donor_age": 30}, peer["predicted"]["p"]
    ours = [
        *fit.probabilities(new, 5)["estimate"],
        *fit.incidence(new, 5, state="ill")["estimate"],
        *fit.probabilities(new, 5, start="ill", state="dead")["estimate"],
        *fit.rmst(new, 5)["estimate"],
    ]
    keys = "p00", "p01", "p02", "F01", "p12", "RM"
    np.testing.assert_allclose(ours, [wanted[key] for key in keys], atol=5e-4)


@pytest.mark.parametrize("kind", ["deaths", "reset"])
def test_illness_and_death_from_the_definition(kind):
    """With late entry, exact onsets, and subjects who are known to be alive after their visits."""
    data = study(kind, 150)
    third = data.index % 3
    data["entry"] = data["left"] / 2 * (third == 0)
    data["exit"] += 0.7 * ((third == 1) & (data["died"] == 0))
    data["left"] = data["left"].mask((third == 2) & (data["right"] < data["exit"]), data["right"])
    fit = model_of(kind, data=data, entry="entry").fit()
    curves = weibulls(fit, data["x"].mean())
    terms = [processes.illness_death(curves, row, kind == "reset") for row in data.itertuples()]
    assert fit.log_likelihood == pytest.approx(np.log(terms).sum(), abs=2e-4)


def test_recovery_errors_sets_and_changing_covariates_from_the_forward_equations():
    data, states = study("recovery", 80), ["well", "ill", "dead"]
    data["x"] += data["time"] / 5
    data.loc[(data.index % 9 == 4) & (data["time"] > 0) & (data["state"] != "dead"), "state"] = "?"
    wrong = {"ill->well": 0.1, "well->ill": 0.05}
    model = model_of("recovery", data=data, misclassified=wrong, sets={"?": ["well", "ill"]})
    fit = quietly(model.fit)
    curves = weibulls(fit, internals(fit).data.parts["well->ill"].centre[0])
    looks = {"well": [0.95, 0.1, 0], "ill": [0.05, 0.9, 0], "?": [1, 1, 0], "dead": [0, 0, 1]}
    total = 0.0
    for _, own in data.groupby("id"):
        chances, visits = np.eye(3)[0], list(own.itertuples())
        for before, after in zip(visits, visits[1:], strict=False):  # noqa: RUF007
            chances = processes.moved(curves, states, chances, before.time, after.time, before.x)
            if after.state == "dead":
                chances = chances @ processes.generator(curves, states, after.time, before.x)
            chances = chances * looks[after.state]
        total += np.log(chances.sum())
    assert fit.log_likelihood == pytest.approx(total, abs=2e-4)


def test_competing_constant_rates_on_paper():
    """The rates are a and b. An unknown cause has the chance of any."""
    rows = [(0, 1, "a"), (1, 3, "a"), (2, 2, "b"), (1, 2, None), (3, INF, None), (0, 2, "b")]
    data = pd.DataFrame(rows, columns=["left", "right", "cause"])
    fit = bi.CompetingRisks(INTERVAL + "1", data, "cause", baseline="exponential").fit()
    assert "missing in 1 row (index 3): any cause" in repr(fit)
    a, b = fit.hazard(times=1)["estimate"]
    s, p = np.exp(-(a + b)), a / (a + b)
    terms = p * (1 - s), p * (s - s**3), b * s**2, s - s**2, s**3, (1 - p) * (1 - s**2)
    assert fit.log_likelihood == pytest.approx(np.log(terms).sum(), abs=1e-9)
    assert p == pytest.approx(0.5)


def test_a_state_that_is_seen_exactly_gives_events_over_time_at_risk():
    data = bi.simulate(60, baseline=processes.RECOVERY, dropout=6, records=True, random_seed=1)[1]
    moves, states = list(processes.RECOVERY), ["well", "ill", "dead"]
    formula, own = processes.VISITS + "1", {"id": "id", "baseline": "exponential"}
    fit = bi.MultiState(formula, data, moves, exact=states, **own).fit()
    after = data.groupby("id").shift(-1)
    at_risk = (after["time"] - data["time"]).groupby(data["state"]).sum()
    counts = (data["state"] + "->" + after["state"]).value_counts()
    wanted = [counts[move] / at_risk[move.split("->")[0]] for move in moves]
    np.testing.assert_allclose(fit.hazard(times=1)["estimate"], wanted, rtol=1e-6)


def test_a_first_state_that_is_not_known_is_estimated():
    rng, laws = np.random.default_rng(0), ["a->b"]
    data = pd.DataFrame({"id": np.arange(1500).repeat(4), "time": [1, 2, 3, 4] * 1500})
    moved = data["time"] > rng.exponential(3, 1500).repeat(4)
    data["state"] = np.where(moved ^ (rng.uniform(size=len(data)) < 0.1), "b", "a")
    own = {"misclassified": ["a->b", "b->a"], "initial": ["a", "b"], "baseline": "exponential"}
    table = bi.MultiState(processes.VISITS + "1", data, laws, id="id", **own).fit().parameters()
    truth = [np.log(3), 0.1, 0.1, 1 - np.exp(-1 / 3)]
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()


@pytest.mark.parametrize("baseline", ["spline", "weibull", "loglogistic", "piecewise"])
def test_two_states_are_the_model_of_one_event(baseline):
    data = one_cause()
    formula, own = INTERVAL + "x + g", {"entry": "entry", "strata": "site"}
    if baseline in ("spline", "piecewise"):
        plain = (bi.SplinePH if baseline == "spline" else bi.PiecewisePH)(formula, data, **own)
    else:
        plain = bi.Parametric(formula, data, baseline, "ph", **own)
    wanted, new = plain.fit(), NEW | {"site": "north"}
    fit = bi.CompetingRisks(formula, data, "cause", baseline=baseline, **own).fit()
    assert fit.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(fit.summary(), wanted.summary(), atol=1e-4)
    for options in ({}, {"given": 1.0, "standardise": True}):
        free = wanted.survival(new, [1.5, 3], **options)["estimate"]
        gone = fit.incidence(new, [1.5, 3], **options)["estimate"]
        np.testing.assert_allclose(gone, 1 - free, atol=1e-5)


@pytest.mark.parametrize("baseline", ["spline", "weibull"])
def test_two_states_at_visits_are_the_model_of_one_event(baseline):
    data = study("deaths").query("died == 0 or right < inf")
    ends = [(0.0, "well"), (data["left"], "well"), (data["right"], "ill")]
    visits = pd.concat([data.assign(time=time, state=state) for time, state in ends])
    visits = visits.query("time < inf").drop_duplicates(["id", "time"])
    own = {"id": "id", "baseline": baseline}
    fit = bi.MultiState(processes.VISITS + "x", visits, ["well->ill"], **own).fit()
    plain = bi.SplinePH if baseline == "spline" else bi.Parametric
    wanted = plain(INTERVAL + "x", data, *["weibull", "ph"] * (baseline != "spline")).fit()
    assert fit.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(fit.summary(), wanted.summary(), atol=1e-4)


@pytest.mark.parametrize("baseline", ["spline", "weibull"])
def test_illness_death_is_multistate(baseline):
    own = {"baseline": baseline} | ({"knots": [1, 2, 4]} if baseline == "spline" else {})
    short, long = (model_of(kind, **own).fit() for kind in ("deaths", "visits"))
    assert short.log_likelihood == pytest.approx(long.log_likelihood, abs=2e-4)
    np.testing.assert_allclose(short.summary(), long.summary(), atol=1e-4)


def test_constant_rates_make_the_clocks_agree():
    own = {
        "baseline": {"ill->dead": "exponential", "well->ill": "piecewise", "well->dead": "weibull"}
    }
    data = study("deaths")
    forward, reset = (model_of(kind, data=data, **own).fit() for kind in ("deaths", "reset"))
    assert reset.log_likelihood == pytest.approx(forward.log_likelihood, abs=5e-4)
    for ask in ("probabilities", "incidence", "time_in_state"):
        ours, theirs = (getattr(fit, ask)(NEW, [2, 5], given=1) for fit in (reset, forward))
        np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_quadrature_and_graph(kind):
    model = model_of(
        kind, n=60, baseline={"ill->dead": "gompertz"} if kind == "deaths" else "weibull"
    )
    fitted = internals(quietly(model.fit))
    process, rows = fitted.regression, fitted.data.rows
    theta = fitted.uncertainty.theta[: process.size]
    finer = replace(process.outcome, fineness=2 * process.outcome.fineness)
    values = [
        Likelihood(own, rows).totals(theta[None])
        for own in (process, replace(process, outcome=finer))
    ]
    assert abs(values[0] - values[1]) < 1e-4

    target = model._setup.log_posterior
    theta = target.start + np.random.default_rng(1).normal(0, 0.05, len(target.start))
    assert_derivatives(objective(target.regression, rows), theta)
    found = target.objective(theta)
    scores = Likelihood(target.regression, rows).scores(theta)
    np.testing.assert_allclose(rows.weight @ scores, found.gradient, atol=1e-8)
    assert_one_likelihood(model, theta)


def test_the_exponential_of_a_generator_keeps_the_digits_of_small_chances():
    moves = np.array([[0, 1], [1, 0], [1, 2], [2, 3]])
    for rises in ([1e-4] * 4, [0.3, 0.3, 0.3, 0.3], [40, 2, 1e-3, 15]):
        matrix = np.zeros((4, 4))
        matrix[*moves.T] = rises
        found = trajectories(np.reshape(rises, (1, 4, 1)) + 0.0, moves, 4, 0)[0, 1]
        wanted = linalg.expm(matrix - np.diag(matrix.sum(axis=1)))[0]
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_fits_find_the_truth(kind):
    fit = model_of(kind, n=1200).fit()
    truth = processes.EFFECTS | {"relapse: x": 0.5}
    table = fit.summary()
    gaps = table["estimate"] - [truth.get(name, 0.0) for name in table.index]
    assert fit.converged and (abs(gaps) < 3.3 * table["se"]).all()
    laws = processes.RECOVERY | processes.CAUSES
    for row in fit.hazard({"x": 0}, 2, level=0.999).itertuples():
        assert row.lower < laws[row.transition].pdf(2) / laws[row.transition].sf(2) < row.upper


def test_termsof_their_own_and_shared_ones():
    every = model_of("deaths", "x + g").fit()
    dying = ("well->dead", "ill->dead")
    some = model_of("deaths", "x + g", terms={"well->dead": "~ 1"}, shared={dying: "g"}).fit()
    assert list(some.coef.index) == [
        *("well->ill: x", "well->ill: g[T.b]", "ill->dead: x", "well->dead, ill->dead: g[T.b]")
    ]
    ratios = some.contrast("hazard", {"g": "b"}, {"g": "a"}, 2, kind="ratio")["estimate"]
    np.testing.assert_allclose(np.log(ratios), some.coef.iloc[[1, 3, 3]])
    test = bi.likelihood_ratio_test(some, every)
    assert test.df == 2
    assert test.statistic == pytest.approx(2 * (every.log_likelihood - some.log_likelihood))
    with pytest.raises(ValueError, match="smaller one first"):
        bi.likelihood_ratio_test(every, some)
    constant = model_of("deaths", "x + g", baseline="exponential").fit()
    assert bi.likelihood_ratio_test(constant, every).df == 3
    with pytest.raises(ValueError, match="clock"):
        bi.likelihood_ratio_test(some, model_of("reset", "x + g", study("deaths")).fit())


def test_a_penalised_likelihood_ratio_is_near_walds():
    own = {"baseline": "spline", "knots": 2}
    larger, smaller = (model_of("causes", **own, shared=one).fit() for one in (None, "x"))
    step = np.array([1, -1])
    wald = (step @ larger.coef) ** 2 / (step @ larger.covariance @ step)
    test = bi.likelihood_ratio_test(smaller, larger)
    assert test.df == 1 and test.statistic == pytest.approx(wald, rel=0.1)


@pytest.mark.parametrize("kind", ["causes", "reset", "recovery"])
def test_counts_units_and_order_change_nothing(kind):
    data = study(kind).assign(n=lambda own: 1 + own["id"] % 2)
    twice = pd.concat([data, data.query("n == 2").assign(id=lambda own: own["id"] + 1000)])
    times = twice.columns.intersection(["left", "right", "exit", "time"])
    twice[times] *= 365.25
    counted = model_of(kind, data=data, weights="n").fit()
    expanded = model_of(kind, data=twice.sample(frac=1, random_state=0)).fit()
    np.testing.assert_allclose(counted.summary(), expanded.summary(), atol=1e-5)
    assert counted.counts == expanded.counts


def test_clusters_and_surveys_widen_the_errors_of_copies():
    data = study("deaths")
    plain, twice = model_of("deaths").fit(se="robust"), pd.concat([data, data]).assign(w=3.0)
    for design in ({"cluster": "id"}, {"cluster": "id", "sampling_weights": "w"}):
        fit = model_of("deaths", data=twice, **design).fit()
        np.testing.assert_allclose(fit.summary()["se"], plain.summary()["se"], rtol=0.01)
    resampled = model_of("causes", baseline="exponential").fit(n_boot=100, random_seed=1)
    wanted = model_of("causes", baseline="exponential").fit(se="robust").summary()["se"]
    np.testing.assert_allclose(resampled.summary()["se"], wanted, rtol=0.25)


def test_random_effects_and_smooths_are_found():
    rng, n = np.random.default_rng(2), 1500
    effects, site, age = rng.normal(0, 0.6, 30), np.arange(n) % 30, rng.uniform(-2, 2, n)
    who = {"site": site, "age": age, "b": effects[site], "bend": age**2}
    coef, visits = {"b": 1, "relapse: bend": 0.4}, [1, 2, 3, 4]
    data = bi.simulate(who, coef, baseline=processes.CAUSES, visits=visits, random_seed=2)
    own = {"terms": {"relapse": "s(age, k=6)"}, "shared": "(1 | site)"}
    fit = model_of("causes", "1", data, **own).fit()
    sd = fit.parameters().loc["all transitions: sd[site]"]
    assert fit.converged and sd["lower"] < effects.std() < sd["upper"]
    assert np.corrcoef(fit.random_effects()["estimate"], effects)[0, 1] > 0.9
    bend = fit.partial_effect("relapse: age", [-1.5, 1.5], 0, level=0.99)
    assert (bend["lower"] < 0.9).all() and (bend["upper"] > 0.9).all()

    def relapse(**options):
        return fit.incidence({"age": 0} | options.pop("new", {}), 3, state="relapse", **options)

    each = [relapse(new={"site": at})["estimate"][0] for at in range(30)]
    average, new = relapse(frailty="average").iloc[0], relapse().iloc[0]
    assert average["estimate"] == pytest.approx(np.mean(each), abs=0.01)
    assert new["lower"] < np.quantile(each, 0.1) < np.quantile(each, 0.9) < new["upper"]
    gone = fit.incidence({"age": 0}, 3, frailty="average", given=1)["estimate"].sum()
    stay = fit.survival({"age": 0}, 3, frailty="average", given=1)["estimate"][0]
    assert gone == pytest.approx(1 - stay, abs=1e-8)


def test_the_likelihood_integrates_random_effects_out():
    rng, site = np.random.default_rng(3), np.arange(800) % 8
    who = {"site": site, "b": rng.normal(0, 0.6, 8)[site], "urban": site % 2}
    laws = {"relapse": processes.CAUSES["relapse"]}
    data = bi.simulate(who, {"b": 1}, baseline=laws, visits=[1, 2, 3, 4], random_seed=3)
    fit = model_of("causes", "urban + (1 | site)", data).fit()
    wanted = bi.Parametric(INTERVAL + "urban + (1 | site)", data).fit()
    # The SD is REML's here, and so a little off the top of this likelihood.
    assert -0.3 < fit.log_likelihood - wanted.log_likelihood < 0.01
    assert fit.df == pytest.approx(wanted.df, abs=1e-3)
    assert any("'relapse: urban' is estimated from" in own for own in fit.warnings)
    smaller = model_of("causes", "1 + (1 | site)", data).fit()
    wald = (fit.coef / fit.summary()["se"]).iloc[0] ** 2
    assert bi.likelihood_ratio_test(smaller, fit).statistic == pytest.approx(wald, rel=0.05)


@pytest.mark.slow
def test_a_narrow_failure_of_laplace_is_tried_again_before_nuts():
    data = bi.datasets.load("cav_illness_death")
    model = bi.IllnessDeath(INTERVAL + "donor_age + female", data, processes.DEATH)
    assert not quietly(draw, model, method="laplace").converged
    post = draw(model)
    assert post.converged and post.method == "laplace"


def test_a_transition_that_nobody_makes_is_named():
    data = study("deaths").query("died == 0 or right < inf")
    with pytest.warns(bi.ConvergenceWarning, match="cannot estimate the transition 'well->dead'"):
        assert not model_of("deaths", "1", data, baseline="exponential").fit().converged
    post = quietly(draw, model_of("deaths", "1", data, baseline="exponential"), method="laplace")
    assert any("little of the transition 'well->dead'" in own for own in post.warnings)


def test_the_npmle_of_exact_times_is_aalen_and_johansens():
    rows = [(1, 1, "a"), (2, 2, "b"), (2.5, INF, None), (3, 3, "a"), (4, INF, None)]
    data = pd.DataFrame(rows, columns=["left", "right", "cause"])
    fit = bi.CompetingRisks(INTERVAL + "1", data, "cause", baseline="free").fit(se="none")
    wanted = [0.2, 0.2, 0.5, 0.0, 0.2, 0.2]
    np.testing.assert_allclose(fit.incidence(times=[1, 2, 3])["estimate"], wanted, atol=1e-6)
    spent = fit.time_in_state(horizon=4)["estimate"]
    np.testing.assert_allclose(spent, [2.7, 0.9, 0.4], atol=1e-6)
    assert fit.incidence(times=3, given=2)["estimate"][0] == pytest.approx(0.5, abs=1e-6)


def test_the_npmle_of_one_inspection_time_is_the_shares_seen():
    rows = [(0, 2, "a", 30), (0, 2, "b", 10), (0, 2, None, 8), (2, INF, None, 52)]
    data = pd.DataFrame(rows, columns=["left", "right", "cause", "n"])
    model = bi.CompetingRisks(INTERVAL + "1", data, "cause", baseline="free", weights="n")
    table = model.fit(random_seed=1).probabilities(times=2)
    np.testing.assert_allclose(table["estimate"], [0.52, 0.36, 0.12], atol=1e-6)
    assert table["upper"][0] - table["lower"][0] == pytest.approx(3.92 * 0.05, rel=0.2)
    with pytest.raises(ValueError, match="no posterior"):
        model.sample()


def test_the_npmle_of_one_cause_is_turnbulls():
    data = one_cause()
    wanted = bi.Turnbull(INTERVAL + "g", data, entry="entry").fit()
    model = bi.CompetingRisks(INTERVAL + "g", data, "cause", baseline="free", entry="entry")
    assert model.fit(se="none").log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "baseline"),
    in_ci([("errors", "exponential"), ("reset", "weibull")], ("errors", "exponential")),
)
def test_nuts_agrees_with_the_fit(kind, baseline):
    model = model_of(kind, n=300, baseline=baseline)
    fit, post = model.fit().summary(), draw(model, method="nuts")
    assert post.converged and (abs(post.coef - fit["estimate"]) < 0.4 * fit["se"]).all()
    assert np.isfinite(quietly(post.loo).elpd)
