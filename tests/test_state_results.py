"""What a result with several events answers, draws, checks and saves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_ic as bi
from bayes_ic.results.result import internals
from models import illness_death, multistate
from tests import processes
from tests.processes import INTERVAL, NEW, model_of, study, weibulls
from tests.support import draw, mixed, observed_terms, quietly

BAND = ["estimate", "lower", "upper"]
STATES = ["well", "ill", "dead"]
every = pytest.mark.parametrize(
    ("kind", "way"),
    [
        *((kind, "fit") for kind in ("causes", "deaths", "reset", "recovery", "errors")),
        *(("causes", way) for way in ("spline", "free", "pooled")),
        ("deaths", "sample"),
    ],
)


@cache
def result(kind, way="fit"):
    if way == "pooled":
        data = study(kind)
        tables = [data.assign(x=data["x"].mask(data["id"] == at, 0.0)) for at in range(3)]
        return bi.pool([model_of(kind, "x + g", own).fit() for own in tables])
    if way == "free":
        return model_of(kind, "g", baseline="free").fit(n_boot=40, random_seed=1)
    if way == "spline":
        return model_of(kind, "x + g", baseline="spline", knots=3).fit()
    if way == "sample":
        return draw(model_of(kind, "x + g"), method="laplace", draws=400)
    return model_of(kind, "x + g", n=300).fit()


@every
def test_the_answers_agree_with_each_other(kind, way):
    found, grid = result(kind, way), np.linspace(0, 4, 81)
    loose = {"sample": 0.02, "free": 0.03}.get(way, 2e-3)
    table = found.probabilities(NEW, grid)
    assert list(table)[-5:] == ["state", "time", *BAND] and table["row"].is_monotonic_increasing
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    chances = table["estimate"].to_numpy().reshape(2, 3, -1)
    np.testing.assert_allclose(chances.sum(axis=1), 1, atol=loose)
    assert (chances[:, 0, 0] == 1).all()
    spent = found.time_in_state(NEW, 4)["estimate"].to_numpy().reshape(2, 3)
    np.testing.assert_allclose(spent, integrate.trapezoid(chances, grid), atol=4 * loose)
    entered = found.incidence(NEW, grid)["estimate"].to_numpy().reshape(2, 2, -1)
    assert (entered >= chances[:, 1:] - 1e-5).all()
    if kind != "recovery":
        stays = found.survival(NEW, grid)["estimate"].to_numpy().reshape(2, -1)
        np.testing.assert_allclose(stays, chances[:, 0], atol=1e-5)

    a, b = ({name: own[at] for name, own in NEW.items() if name in table} for at in (0, 1))
    gaps = found.contrast("probabilities", a, b, times=2)
    assert list(gaps)[:2] == ["state", "time"]
    np.testing.assert_allclose(gaps["estimate"], (chances[0] - chances[1])[:, 40], atol=loose)
    drawn = found.draws("probabilities", NEW, [2, 4])
    assert drawn.dims == ("chain", "draw", "row", "state", "time")
    wanted = table[table["time"].isin([2, 4])]["upper"]
    np.testing.assert_allclose(
        drawn.quantile(0.975, ("chain", "draw"), method="weibull").values.ravel(), wanted, atol=0.03
    )


def test_probabilities_solve_the_forward_equations():
    fit = model_of("recovery", n=300).fit()
    curves = weibulls(fit, study("recovery", 300).groupby("id")["x"].first().mean())
    for start, given in ((0, 0), (1, 1.5)):
        wanted = processes.moved(curves, STATES, np.eye(3)[start], given, 5, 0.7)
        found = fit.probabilities({"x": 0.7}, 5, start=STATES[start], given=given)
        np.testing.assert_allclose(found["estimate"], wanted, atol=1e-6)
    first = {name: own for name, own in curves.items() if name.startswith("well")}
    wanted = processes.moved(first, STATES, np.eye(3)[0], 0, 5, 0.7)[1]
    assert fit.incidence({"x": 0.7}, 5)["estimate"][0] == pytest.approx(wanted, abs=1e-6)

    paths = bi.Paths({"id": [1, 1], "time": [0, 2], "x": [0.0, 1.0]})
    halfway = processes.moved(curves, STATES, np.eye(3)[0], 0, 2, 0.0)
    wanted = processes.moved(curves, STATES, halfway, 2, 5, 1.0)
    np.testing.assert_allclose(fit.probabilities(paths, 5)["estimate"], wanted, atol=1e-6)


def test_probabilities_under_a_reset_clock_are_the_integral_over_onset():
    fit = model_of("reset").fit()
    (H01, h01), (H02, _), (H12, _) = map(
        weibulls(fit, study("reset")["x"].mean()).get, processes.LAWS
    )

    def ill_since(u):
        return np.exp(-H01(u, 1) - H02(u, 1) - H12(4 - u, 1)) * h01(u, 1)

    found = fit.probabilities({"x": 1}, 4, state="ill")["estimate"][0]
    assert found == pytest.approx(integrate.quad(ill_since, 0, 4)[0], abs=1e-5)
    later = fit.probabilities({"x": 1}, 4, start="ill", given=3, state="ill")["estimate"][0]
    assert later == pytest.approx(np.exp(-H12(1, 1)), abs=1e-9)
    assert fit.survival({"x": 1}, 1, start="ill")["estimate"][0] == pytest.approx(later)


def test_standardised_answers_are_means_over_the_sample():
    fit, sample = result("causes"), study("causes", 300).assign(g="b")
    setting = {"newdata": {"g": "b"}, "times": 3, "standardise": True}
    each = fit.probabilities(sample, 3)["estimate"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(fit.probabilities(**setting)["estimate"], each.mean(axis=0))
    hazards = fit.hazard(sample, 3)["estimate"].to_numpy().reshape(-1, 2)
    wanted = np.average(hazards, axis=0, weights=each[:, 0])
    np.testing.assert_allclose(fit.hazard(**setting)["estimate"], wanted)
    grid = np.linspace(1, 3, 41)
    rates = fit.hazard(**setting | {"times": grid})["estimate"].to_numpy().reshape(2, -1)
    totals = fit.cumulative_hazard(**setting, given=1)["estimate"]
    np.testing.assert_allclose(totals, integrate.simpson(rates, grid), rtol=1e-4)


def test_a_law_beside_a_spline_starts_at_the_first_entry_too():
    data = study("causes").query("left > 0.5").assign(entry=0.5)
    fit = model_of("causes", data=data, entry="entry", baseline={"death": "weibull"}, knots=2).fit()
    stays = fit.probabilities({"x": 0}, [0.5, 3], state="event-free")["estimate"]
    np.testing.assert_allclose(fit.survival({"x": 0}, [0.5, 3])["estimate"], stays)
    assert stays[0] == 1


@every
def test_plots(kind, way):
    found, times = result(kind, way), np.linspace(0.5, 4, 8)
    assert [len(ax.collections) for ax in found.plot("probabilities", NEW, times=times)] == [3, 3]
    states = list(found.incidence(NEW, 1)["state"].unique())
    assert [ax.get_title() for ax in found.plot("incidence", NEW, times=times)] == states
    assert found.plot("probabilities", NEW, times=times, state=states[0]).get_title() == states[0]
    assert set(states) < {text.get_text() for text in found.plot("states").texts}
    if way == "free":
        with pytest.raises(ValueError, match="no hazard"):
            found.plot("hazard")
    else:
        names = list(found.hazard(NEW, 1)["transition"].unique())
        for plot in ("hazard", "hazard_ratio"):
            assert [ax.get_title() for ax in found.plot(plot, NEW, times=times)] == names


def test_the_diagram_counts_the_changes_that_were_seen():
    data = bi.datasets.load("psor")
    model = bi.MultiState(
        "State(time, state) ~ 1", data, ["1->2", "2->3", "3->4"], id="id", baseline="exponential"
    )
    ax = model.fit().plot("states")
    # The table of msm's statetable.msm(state, ptnum, psor).
    assert [own.get_text() for own in ax.texts[4:]] == ["56", "35", "37"]
    assert "42 more" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("kind", "way"), [("reset", "fit"), ("errors", "fit"), ("deaths", "sample")]
)
def test_the_check_passes_a_true_model(kind, way):
    check = bi.check_states(result(kind, way), by="g")
    assert (abs(check["observed"] - check["expected"]) < 3 * check["se"] + 1e-4).all()
    totals = check.groupby(["group", "time"])[["observed", "expected"]].sum()
    np.testing.assert_allclose(totals, 1, atol=1e-4)
    assert [ax.get_title() for ax in check.plot()] == STATES


def test_the_check_counts_at_a_shared_visit_and_catches_a_wrong_shape():
    laws = processes.LAWS | {"well->ill": stats.weibull_min(4, scale=3)}
    design = {"visits": [1, 2, 3, 4], "exact": "dead", "records": True, "random_seed": 1}
    subjects, visits = bi.simulate(500, baseline=laws, **design)
    fit = model_of("deaths", "1", subjects, baseline="exponential").fit()
    check = bi.check_states(fit, times=1).set_index("state")
    seen = visits.query("time == 1")["state"].value_counts() / 500
    np.testing.assert_allclose(check["observed"][:2], seen[["well", "ill"]], atol=1e-9)
    np.testing.assert_allclose(check["expected"], fit.probabilities(times=1)["estimate"])
    assert (check["observed"] - check["expected"])["ill"] < -5 * check["se"]["ill"]


def test_a_posterior_has_loo_priors_and_a_way_back_from_pymc():
    post, model = result("deaths", "sample"), model_of("deaths", "x + g")
    constant = quietly(
        draw, model_of("deaths", "x + g", baseline="exponential"), method="laplace", draws=400
    )
    assert quietly(post.loo).elpd_i.shape == (200,)
    ranked = quietly(bi.compare_loo, {"weibull": post, "constant": constant})
    assert ranked.index[0] == "weibull"
    pd.testing.assert_frame_equal(model.from_idata(post.idata).summary(), post.summary())
    assert post.idata.observed_data["time"].dims == ("subject", "visit")
    assert "well->ill: x" in bi.check_sensitivity(post).index
    assert len(bi.check_prior(model, NEW, 2, random_seed=1)) == 2
    tight = {
        "x": bi.Prior("Normal", sigma=0.01),
        "well->ill: x": bi.Prior("Normal", mu=1, sigma=0.01),
    }
    held = quietly(draw, model_of("deaths", priors=tight), method="laplace", draws=200)
    np.testing.assert_allclose(held.coef, [1, 0, 0], atol=0.02)
    with pytest.raises(ValueError, match="well->il: x"):
        model_of("deaths", priors={"well->il: x": tight["x"]})


def test_a_report_shows_the_states(tmp_path):
    results = {way: result("causes", way) for way in ("spline", "free")}
    page = bi.report(results, tmp_path / "report.html").read_text()
    for words in ("their transitions", "probability of each state", "Observed and expected"):
        assert words in page
    assert "cannot be made" not in page


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.probabilities(start="sick"), "not a state"),
        (lambda fit: fit.hazard(transition="ill->well"), "not a transition"),
        (lambda fit: fit.hazard(start="ill"), "does not apply"),
        (lambda fit: fit.survival(state="ill"), "does not apply"),
        (lambda fit: fit.rmst(start="dead"), "Nobody leaves"),
        (lambda fit: fit.incidence(state="well"), "is the start"),
        (lambda fit: fit.plot_contrast("incidence", {"x": 1}, {"x": 0}, 2), "Choose the state="),
        (lambda fit: fit.impute(), "one event"),
        *((check, "check_states") for check in (bi.check_survival, bi.check_residuals)),
        *(
            (check, "check_states")
            for check in (bi.check_predictive, bi.check_proportional_hazards)
        ),
    ],
)
def test_what_does_not_apply_is_refused(ask, words):
    with pytest.raises(ValueError, match=words):
        ask(result("deaths"))


def test_a_model_of_one_event_has_no_states():
    fit = bi.Parametric(INTERVAL + "x", mixed()).fit()
    assert not internals(fit).data.has_states
    for ask in (fit.probabilities, lambda: fit.survival(start="a"), lambda: fit.plot("states")):
        with pytest.raises(ValueError, match="several events"):
            ask()


def test_the_page_for_illness_and_death_has_the_fits_likelihood():
    data = study("deaths")
    fit = model_of("deaths").fit()
    table = fit.parameters()["estimate"]
    values = {
        "beta": [fit.coef],
        "shape": 1 / table.filter(like="scale"),
        "scale": np.exp(table.filter(like="intercept")),
    }
    x = (data[["x"]] - data["x"].mean()).to_numpy()
    page = illness_death.build(*data[["left", "right", "exit", "died"]].to_numpy().T, x)
    assert observed_terms(page, values).sum() == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_the_page_for_any_states_has_the_fits_likelihood():
    fit, codes = model_of("recovery", baseline="exponential").fit(), ["well", "ill", "dead"]
    data = study("recovery").assign(state=lambda own: own["state"].map(codes.index))
    data = multistate.pairs(data, "time")
    rates = fit.hazard({"x": 0}, 1)
    moves = [tuple(map(codes.index, name.split("->"))) for name in rates["transition"]]
    columns = (data[name].to_numpy() for name in ("gap", "state", "after", ["x"]))
    page = multistate.build(*columns, moves, dead=2)
    found = observed_terms(page, {"rate": rates["estimate"], "beta": [fit.coef]}).sum()
    assert found == pytest.approx(fit.log_likelihood, abs=1e-4)
