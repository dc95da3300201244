"""Time-dependent covariates, time-varying effects and shared frailty."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import bayes_ic as bi
from bayes_ic.likelihood import fused
from bayes_ic.likelihood.likelihood import Likelihood
from tests.routes import assert_one_likelihood
from tests.support import (
    FAMILIES,
    INF,
    PEERS,
    assert_derivatives,
    bundled,
    draw,
    mixed,
    quietly,
)

FORMULA = "Interval(left, right) ~ x + g"
HEART = "Interval(left, right) ~ age + year + surgery + transplant"
FOLLOWERS = [bi.SplinePH, bi.PiecewisePH, bi.CoxPH, bi.HARE, bi.HEFT]


def moving(n=60, interpolation="step"):
    """The mixed data, with x measured three times and g twice changed."""
    data, rng = mixed(n, late=True).assign(id=np.arange(n)), np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "id": np.repeat(data["id"], 3),
            "time": rng.uniform(-0.3, 3, 3 * n).round(2) + np.tile([0, 1e-3, 2e-3], n),
        }
    )
    table = table.assign(
        x=np.repeat(data["x"], 3) + rng.normal(0, 0.5, 3 * n), g=rng.choice(["a", "b"], 3 * n)
    )
    return data.drop(columns=["x", "g"]), bi.Paths(table, interpolation=interpolation)


def test_heart_matches_coxph_from_paths_and_from_linked_rows():
    heart, peer = bi.datasets.load("heart"), PEERS["heart"]["cox_breslow"]
    subjects = heart.groupby("id").tail(1).drop(columns=["entry", "transplant"])
    paths = bi.Paths(heart[["id", "entry", "transplant"]], id="id", time="entry")
    for model in (
        bi.CoxPH(HEART, subjects, paths=paths),
        bi.CoxPH(HEART, heart, entry="entry", id="id"),
    ):
        fit = model.fit()
        assert sum(fit.counts.values()) == 103
        assert dict(fit.coef) == pytest.approx(peer["coef"], abs=1e-6)
        assert dict(fit.summary()["se"]) == pytest.approx(peer["se"], abs=1e-6)
    linked, apart = (
        bi.CoxPH(HEART, heart, entry="entry", **roles).fit(se="robust")
        for roles in ({"id": "id"}, {"cluster": "id"})
    )
    np.testing.assert_allclose(linked.summary(), apart.summary(), rtol=1e-5)


@pytest.mark.parametrize("family", FOLLOWERS)
@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_splitting_a_constant_path_changes_nothing(family, interpolation):
    data = mixed(80).assign(id=np.arange(80))
    table = data.loc[data.index.repeat(3), ["id", "x"]].assign(time=np.tile([0.2, 0.9, 1.7], 80))
    plain = family(FORMULA, data).fit().summary()
    paths = bi.Paths(table, interpolation=interpolation)
    assert family(FORMULA, data.drop(columns="x"), paths=paths).fit().summary().equals(plain)
    half = data["left"] / 2
    spells = pd.concat([data[half > 0].assign(left=half, right=INF), data.assign(entry=half)])
    assert family(FORMULA, spells, entry="entry", id="id").fit().summary().equals(plain)


@pytest.mark.parametrize("interpolation", ["step", "linear"])
@pytest.mark.parametrize(
    ("family", "own"),
    [
        (bi.SplinePH, {"knots": 4, "varying": ["x"], "strata": "site"}),
        (bi.PiecewisePH, {"cuts": 3, "varying": ["g"], "frailty": "site"}),
        (bi.HARE, {"basis": ["x", "g[b]", "(1 - t)+", "(1 - t)+ * x"]}),
        (bi.HARE, {"basis": ["x", "cubic(t, 1)", "cubic(t, 1) * x"], "degree": 3}),
    ],
)
def test_kernel_curves_and_graph_agree_along_paths(family, own, interpolation):
    data, paths = moving(interpolation=interpolation)
    model = family(FORMULA, data, entry="entry", paths=paths, **own)
    target = model._setup.log_posterior
    theta = np.random.default_rng(0).normal(0, 0.2, target.space.size)
    assert_derivatives(target.objective, theta)
    assert_one_likelihood(model, theta)


@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_predictions_follow_a_new_path(interpolation):
    data, paths = moving(interpolation=interpolation)
    fit = bi.SplinePH(FORMULA, data, entry="entry", paths=paths).fit()
    table = pd.DataFrame({"id": "new", "time": [0.5, 2.0], "x": [-1.0, 2.0], "g": ["a", "b"]})
    grid = np.arange(0.001, 3, 0.002)
    x = (
        np.interp(grid, [0.5, 2], [-1, 2])
        if interpolation == "linear"
        else np.where(grid > 2, 2, -1)
    )
    hazard = fit.hazard({"x": 0, "g": "a"}, grid)["estimate"] * np.exp(
        fit.coef["x"] * x + fit.coef["g[T.b]"] * (grid > 2)
    )
    path = bi.Paths(table, interpolation=interpolation)
    np.testing.assert_allclose(fit.hazard(path, grid)["estimate"], hazard)
    found = fit.cumulative_hazard({"id": ["new"]}, 3, paths=path).iloc[0]
    assert (found["id"], found["estimate"]) == (
        "new",
        pytest.approx(0.002 * hazard.sum(), rel=1e-5),
    )
    times = fit.impute(2, 0).join(data, on="row")
    assert times["time"].between(times["left"], times["right"]).all()


@pytest.mark.parametrize("ties", ["breslow", "discrete"])
def test_cox_with_changes_inside_intervals_reaches_the_maximum(ties):
    data, paths = moving(30)
    data = data.round(1).query("right > entry")
    paths.table["time"] = np.tile([0, 0.8, 1.5], 30)
    fit = bi.CoxPH("Interval(left, right) ~ x", data, ties, entry="entry", paths=paths).fit()
    grid = np.arange(1, 2 * round(10 * fit._fitted.data.rows.last) + 1) / 20
    x = paths.table["x"].to_numpy().reshape(30, 3)[data["id"]][:, np.searchsorted([0.8, 1.5], grid)]
    entry, left, right = (data[[name]].to_numpy() for name in ("entry", "left", "right"))
    left = np.maximum(left, entry)
    exact = left == right
    event = np.where(exact, np.isclose(grid, left), (grid > left + 1e-9) & (grid <= right + 1e-9))
    survived = (grid > entry + 1e-9) & (grid <= left + 1e-9) & ~(event & (ties == "discrete"))

    def loss(point):
        hazard = np.exp(point[0] * x) * point[1:]
        rise = (hazard * event).sum(axis=1) + 1e-300
        chance = np.where(exact[:, 0] & (ties == "breslow"), rise, -np.expm1(-rise))
        return (hazard * survived).sum() - np.log(chance[np.isfinite(right[:, 0])]).sum()

    bounds = [(-4, 4)] + [(2.0**-30, 2.0**10)] * len(grid)
    plain = optimize.minimize(
        loss, np.full(len(grid) + 1, 0.03), bounds=bounds, options={"maxfun": 10**6, "ftol": 1e-13}
    )
    assert -plain.fun - 1e-6 <= fit.log_likelihood <= -plain.fun + 0.01
    assert fit.coef["x"] == pytest.approx(plain.x[0], abs=0.01)


def test_cox_reads_a_sloping_covariate_at_each_event_time():
    rng = np.random.default_rng(0)
    time, begin, slope = rng.exponential(size=40), rng.normal(size=40), rng.normal(size=40)
    table = {
        "id": np.tile(np.arange(40), 2),
        "time": np.repeat([0, 10], 40),
        "x": np.append(begin, begin + 10 * slope),
    }
    paths = bi.Paths(table, interpolation="linear")
    fit = bi.CoxPH("Surv(t) ~ x", {"t": time, "id": np.arange(40)}, paths=paths).fit()
    x = begin + slope * time[:, None]
    best = optimize.minimize_scalar(
        lambda b: (
            np.log((np.exp(b * x) * (time >= time[:, None])).sum(axis=1)).sum() - b * np.trace(x)
        )
    )
    assert fit.coef["x"] == pytest.approx(best.x, abs=1e-6)


def test_bad_paths_name_the_subject():
    data, paths = moving()
    table = paths.table

    def build(table, data=data, family=bi.SplinePH):
        return family(FORMULA, data, paths=bi.Paths(table))

    with pytest.raises(bi.DataError, match="no measurement for id 7"):
        build(table[table["id"] != 7])
    with pytest.raises(bi.DataError, match="id 0 has two values at time"):
        build(pd.concat([table, table.iloc[:1].assign(x=9.0)]))
    with pytest.raises(bi.DataError, match="'x' is missing in the paths"):
        build(table.assign(x=table["x"].mask(table["id"] == 3)))
    with pytest.raises(bi.DataError, match="both the data and the paths"):
        build(table, data.assign(x=1.0))
    with pytest.raises(ValueError, match="cannot honour paths=.*HARE"):
        build(table, family=bi.AFT)
    with pytest.raises(ValueError, match="cannot follow changing covariates"):
        build(table, family=bi.CoxPH).sample()
    heart = bi.datasets.load("heart")
    with pytest.raises(bi.DataError, match="id 3 has rows that overlap or leave a gap"):
        bi.CoxPH(
            HEART,
            heart.assign(entry=heart["entry"].mask(heart.index == 3, 2)),
            entry="entry",
            id="id",
        )


def test_posterior_along_paths_is_near_the_fit_and_leaves_out_subjects():
    model = bundled(bi.PiecewisePH, "heart", id="id")
    post, fit = draw(model, method="laplace"), model.fit().summary()
    assert (abs(post.coef - fit["estimate"]) < 0.5 * fit["se"]).all()
    assert quietly(post.loo).elpd_i.shape == (103,)


def test_a_piecewise_varying_effect_is_two_separate_fits():
    data = mixed(200)
    fit = bi.PiecewisePH("Interval(left, right) ~ g", data, cuts=[1, 2], varying=["g"]).fit()
    apart = [
        bi.PiecewisePH("Interval(left, right) ~ 1", own, cuts=[1, 2]).fit()
        for _, own in data.groupby("g")
    ]
    assert fit.log_likelihood == pytest.approx(sum(own.log_likelihood for own in apart))
    ratio = fit.contrast(
        "hazard", {"g": "b"}, {"g": "a"}, fit._fitted.data.rows.end_points, kind="ratio"
    )
    assert fit.coef.iloc[0] == pytest.approx(np.log(ratio["estimate"]).mean())
    assert "g[T.b] (average)" in repr(fit)
    assert bi.compare([fit])["effect"][0] == "average log hazard ratio"


@pytest.mark.parametrize("family", [bi.SplinePH, bi.PiecewisePH])
def test_a_varying_effect_is_recovered_both_ways(family):
    rng = np.random.default_rng(0)
    arm = np.arange(600) % 2
    time = rng.exponential(size=600) ** np.where(arm, 0.5, 1)  # a hazard ratio of 2 t
    data = {
        "left": np.minimum(np.floor(time * 8) / 8, 2),
        "right": np.where(time < 2, np.ceil(time * 8) / 8, INF),
        "arm": arm,
    }
    model = family("Interval(left, right) ~ arm", data, varying="arm")
    for result in (model.fit(), draw(model, method="laplace")):
        ratio = result.contrast(
            "hazard", {"arm": 1}, {"arm": 0}, [0.2, 0.75, 1.3], kind="ratio", level=0.99
        )
        assert (2 * ratio["time"]).between(ratio["lower"], ratio["upper"]).all()
        assert ratio["upper"][0] < 1 < ratio["lower"][2]
        assert result.plot("hazard_ratio").get_yscale() == "log"
    with pytest.raises(bi.DataError, match="varying names 'age'"):
        family("Interval(left, right) ~ arm", data, varying=["age"])


@pytest.mark.parametrize(
    ("family", "own"),
    [
        (
            bi.SplinePH,
            {"knots": 4, "varying": ["g", "x"], "strata": "site", "time_scale": "linear"},
        ),
        (bi.SplinePH, {"knots": 4, "varying": ["g"], "frailty": "site", "time_scale": "log"}),
        (bi.HARE, {"basis": ["x", "g[b]", "(1 - t)+", "(2 - t)+", "(1 - t)+ * x"]}),
    ],
)
def test_the_kernel_for_effects_that_vary_is_the_general_route(family, own):
    """Also for draws so wild that the hazard falls by many powers of ten and returns."""
    target = family(FORMULA, mixed(late=True), entry="entry", **own)._setup.log_posterior
    regression, rows = target.regression, target.rows
    kernel = fused.totals(regression, rows)
    thetas = np.random.default_rng(0).normal(size=(9, regression.size))
    thetas *= np.linspace(0, 1, 9)[:, None]
    np.testing.assert_allclose(
        kernel(thetas), Likelihood(regression, rows).totals(thetas), rtol=1e-7
    )


def clustered():
    rng = np.random.default_rng(0)
    effect, centre, x = rng.normal(0, 0.7, 25), np.arange(500) % 25, rng.normal(size=500)
    time = rng.exponential(size=500) / np.exp(0.5 * x + effect[centre])
    return pd.DataFrame({"t": np.minimum(time, 3), "e": time < 3, "x": x, "centre": centre}), effect


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "Turnbull"])
def test_frailty_enters_every_familys_graph_and_kernel_alike(family):
    model = FAMILIES[family](FORMULA, mixed(80).assign(centre=np.arange(80) % 5), frailty="centre")
    target = model._setup.log_posterior
    theta = target.mode.maximum.theta + np.random.default_rng(0).normal(0, 0.1, target.space.size)
    assert np.abs(theta[:5]).min() > 0
    assert_one_likelihood(model, theta)
    assert model._setup.interpretation.parameters.names[-1] == "frailty_sd"


def test_frailty_is_recovered_and_predicts_three_ways():
    data, effect = clustered()
    post = draw(bi.Parametric("Surv(t, e) ~ x", data, "exponential", "ph", frailty="centre"))
    sd, slope = post.parameters().loc["frailty_sd"], post.summary().loc["x"]
    assert sd["lower"] < effect.std() < sd["upper"]
    assert slope["lower"] < 0.5 < slope["upper"]
    assert "frailty_sd" in repr(post)
    assert post.loo().elpd_i.shape == (500,)
    known = post.hazard(pd.DataFrame({"x": 0, "centre": range(25)}), 1)
    assert np.corrcoef(np.log(known["estimate"]), effect)[0, 1] > 0.85
    new, average = (post.survival({"x": 0}, 1, frailty=kind).iloc[0] for kind in ("new", "average"))
    assert (new["centre"], average["centre"]) == ("(new)", "(average)")
    assert new["lower"] < average["lower"] - 0.15 < average["upper"] + 0.1 < new["upper"]
    rate = np.exp(np.log(known["estimate"]).mean())
    expected = integrate.quad(
        lambda z: np.exp(-rate * np.exp(sd["estimate"] * z) - z * z / 2), -8, 8
    )[0] / np.sqrt(2 * np.pi)
    assert average["estimate"] == pytest.approx(expected, abs=0.01)
    assert post.contrast("hazard", {"x": 1}, {"x": 0}, 1, kind="ratio")["upper"][
        0
    ] == pytest.approx(slope["ratio_upper"])
    with pytest.raises(bi.DataError, match="known levels"):
        post.survival({"x": 0, "centre": 99}, 1)
