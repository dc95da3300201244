import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import bayes_ic as bi
from bayes_ic.families.hare.basis import TIME, BasisFactor
from bayes_ic.families.hare.episodes import RowEpisodes
from bayes_ic.families.hare.hazard import hare_regression
from bayes_ic.families.hare.likelihood import BasisLikelihood
from bayes_ic.families.hare.rao import Scorer
from bayes_ic.likelihood.likelihood import objective
from models import hare as page
from tests.support import (
    PEERS,
    assert_derivatives,
    assert_same_posterior,
    bundled,
    draw,
    mixed,
    observed_terms,
)
from tests.test_paths import moving

FORMULA = "Interval(left, right) ~ x + g"


def veteran_with(basis):
    data = bi.datasets.load("veteran")
    data = data.assign(
        **{level: 1 * (data["celltype"] == level) for level in ("adeno", "smallcell")}
    )
    return bi.HARE("Interval(left, right) ~ karno + adeno + smallcell", data, basis=basis)


@pytest.mark.parametrize("key", ["hare", "hare_prophaz"])
def test_matches_polspline_on_its_basis(key):
    peer, model = PEERS["veteran"][key], veteran_with(PEERS["veteran"][key]["basis"])
    fit = model.fit()
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-4)
    assert fit.proportional == (key == "hare_prophaz")
    # polspline stops just short of the maximum: at its coefficients we have its log-likelihood
    # and its standard errors, and ours are a little higher still.
    terms = fit._fitted.interpretation.coefficients
    theirs = np.linalg.solve(terms.matrix, peer["coef"] - terms.offset)
    there = objective(fit._fitted.regression, model._data.rows)(theirs)
    assert there.value == pytest.approx(peer["loglik"], abs=1e-8)
    assert there.value < fit.log_likelihood
    assert (abs(fit.coef - peer["coef"]) < 1e-3 * np.array(peer["se"])).all()
    np.testing.assert_allclose(fit.summary()["se"], peer["se"], rtol=1e-3)
    if wanted := peer.get("prediction"):
        found = fit.survival({"karno": 40, "adeno": 0, "smallcell": 0}, wanted["times"])
        np.testing.assert_allclose(found["estimate"], wanted["survival"], atol=1e-5)


def test_the_search_does_as_well_as_polsplines_and_can_change_its_penalty():
    fit = bundled(bi.HARE, "veteran").fit()
    assert fit.bic < 1443.5 + 2
    assert "too small" in repr(fit)
    assert bundled(bi.HARE, "veteran", basis=fit.basis).fit().log_likelihood == pytest.approx(
        fit.log_likelihood, abs=1e-4
    )
    for row in fit.path.dropna().itertuples():
        penalty = min((row.penalty_from + row.penalty_to) / 2, row.penalty_from + 1)
        assert len(fit.with_penalty(penalty).basis) == row.terms
    assert (
        fit.with_penalty(10)
        .summary()
        .equals(bundled(bi.HARE, "veteran", penalty=10).fit().summary())
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_limits_of_curves_allow_for_the_search_and_the_curves_are_the_chosen_models(degree):
    fit = bundled(bi.HARE, "veteran", "karno", degree=degree).fit()
    given = bundled(bi.HARE, "veteran", "karno", degree=degree, basis=fit.basis).fit()
    pd.testing.assert_frame_equal(fit.summary(), given.summary(), rtol=0.02, atol=1e-3)
    searched, known = (own.hazard(times=[20, 100, 300]) for own in (fit, given))
    np.testing.assert_allclose(searched["estimate"], known["estimate"], rtol=2e-3)
    assert (searched["upper"] / searched["lower"] > known["upper"] / known["lower"]).all()

    # The same variance, from a separate fit of each model on the path.
    def log_hazard(result):
        found = np.log(result.hazard(times=100)[["estimate", "upper"]].iloc[0].to_numpy())
        return found[0], (found[1] - found[0]) / 1.959964

    steps = [step for step in fit._path if not step.found.undetermined.any()]
    weights = special.softmax([step.found.value - 1.25 * len(step.basis.terms) for step in steps])
    (centre, se), variance = log_hazard(fit), 0.0
    for step, weight in zip(steps, weights, strict=True):
        if weight > 1e-3:
            names = [step.basis.name(term) for term in step.basis.terms]
            own, error = log_hazard(
                bundled(bi.HARE, "veteran", "karno", degree=degree, basis=names).fit()
            )
            variance += weight * (error**2 + (own - centre) ** 2)
    assert se == pytest.approx(np.sqrt(variance), rel=0.01)


def test_a_covariate_that_the_search_drops_keeps_its_uncertainty():
    data = mixed(200).assign(noise=np.cos(np.arange(200)))
    model = bi.HARE(FORMULA + " + noise + site", data)
    fit, full = model.fit(), bi.SplinePH(FORMULA + " + noise + site", data).fit()
    assert not any("noise" in name or "site" in name for name in fit.basis)
    for settings in ({"noise": 1}, {"noise": 0}), ({"site": "south"}, {"site": "north"}):
        ours, plain = (own.contrast("hazard", *settings, 1, kind="ratio") for own in (fit, full))
        assert ours["estimate"].item() == pytest.approx(1)
        widths = [np.log(own["upper"] / own["lower"]).item() for own in (ours, plain)]
        assert 0.9 < widths[0] / widths[1] < 2.5
    with pytest.warns(bi.ConvergenceWarning, match="cannot tell"):
        resampled = model.fit(n_boot=5, random_seed=0).contrast("hazard", *settings, 1)
    assert resampled["lower"].isna().all()


@pytest.mark.parametrize("limit", ["none", "proportional", "additive"])
def test_every_model_on_the_path_keeps_the_hierarchy(limit):
    fit = bundled(bi.HARE, "veteran", **{limit: True} if limit != "none" else {}).fit()
    products = []
    for step in fit._path:
        names = {step.basis.name(term) for term in step.basis.terms}
        for factors in (name.split(" * ") for name in names):
            products += [factors] * (len(factors) == 2)
            assert names.issuperset(factors)
            for at, factor in enumerate(factors):
                if factor.endswith(")+") and not factor.endswith("- t)+"):
                    assert (
                        " * ".join([*factors[:at], factor[1:].split()[0], *factors[at + 1 :]])
                        in names
                    )
    assert bool(products) == (limit != "additive")
    assert any("- t)" in first for first, _ in products) == (limit == "none")


@pytest.mark.parametrize("interpolation", [None, "step", "linear"])
@pytest.mark.parametrize("degree", [1, 3])
def test_the_searchs_derivatives_are_those_of_the_general_route(degree, interpolation):
    """For the fitted terms, and for each kind of candidate, over several blocks."""
    data, paths = moving(interpolation=interpolation) if interpolation else (mixed(late=True), None)
    knot = "(1.5 - t)+" if degree == 1 else "cubic(t, 1.5)"
    basis = [knot, "x", f"{knot} * x", "g[b]"]
    model = bi.HARE(FORMULA, data, degree, basis=basis, entry="entry", paths=paths)
    (step,), search, rows = model._path, model._search, model._data.rows
    level, later = BasisFactor(1, None, (1,)), (BasisFactor(TIME, 2.5),)
    terms = [(BasisFactor(0, 0.3),), (BasisFactor(0), level), (BasisFactor(TIME, 1.5), level)]
    for term in [*terms, later]:
        larger, theta = step.basis.having([*step.basis.terms, term]), np.append(step.found.theta, 0)
        at = objective(hare_regression(larger, search.offset), rows)(theta)
        blocks = RowEpisodes.cover(rows, larger.time_basis().nodes, size=len(rows) // 3)
        scorer = Scorer(BasisLikelihood(blocks, step.basis, search.offset), step.found)
        (statistic,) = scorer.of_time_knots([2.5]) if term == later else scorer.of_terms([term])
        wanted = at.gradient @ np.linalg.solve(-at.hessian, at.gradient)
        assert statistic == pytest.approx(wanted, rel=1e-5)
        for quick in (
            scorer.with_term(term),
            BasisLikelihood(blocks, larger, search.offset)(theta),
        ):
            for found, wanted in zip(quick, at, strict=True):
                np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("degree", [1, 3])
def test_derivatives_and_integrals(degree):
    knot = "(1.5 - t)+" if degree == 1 else "cubic(t, 1.5)"
    model = bi.HARE(
        FORMULA, mixed(late=True), degree, basis=["x", "g[b]", knot, f"{knot} * x"], entry="entry"
    )
    (step,), search, rows = model._path, model._search, model._data.rows
    assert_derivatives(
        objective(hare_regression(step.basis, search.offset), rows), step.found.theta + 0.1
    )
    general = objective(hare_regression(step.basis, search.offset), rows)(step.found.theta + 0.1)
    quick = search.likelihood(step.basis)(step.found.theta + 0.1)
    for found, wanted in zip(quick, general, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)
    fit, new, grid = model.fit(), {"x": 1.0, "g": "b"}, np.linspace(0, 3, 601)
    area = integrate.simpson(fit.hazard(new, grid)["estimate"], x=grid)
    assert fit.cumulative_hazard(new, 3)["estimate"][0] == pytest.approx(area, rel=1e-6)


def test_cubic_splines_are_smooth_with_linear_tails_and_a_flat_end():
    data = mixed()
    fit = bi.HARE(FORMULA, data, 3, basis=["x", "cubic(x, 0.2)", "cubic(t, 2)"]).fit()
    x = np.linspace(-6, 6, 1201)
    bend = np.diff(np.log(fit.hazard(pd.DataFrame({"x": x, "g": "a"}), 1)["estimate"]), 2)
    outside = (x[2:] < data["x"].min()) | (x[:-2] > data["x"].max())
    assert np.abs(bend[outside]).max() < 1e-12 < np.abs(bend).max()
    assert np.abs(np.diff(bend)).max() < 0.01 * np.abs(bend).max()
    logs = np.log(
        fit.hazard({"x": 0, "g": "a"}, np.linspace(0, fit._fitted.data.rows.last, 1001))[
            "estimate"
        ].to_numpy()
    )
    assert abs(np.diff(logs, 2)[0]) < 0.01 * np.abs(np.diff(logs, 2)).max()
    assert abs(np.diff(logs)[-1]) < 1e-4 * np.abs(np.diff(logs)).max()


def test_coefficients_are_those_of_the_named_functions():
    data = mixed().assign(x=lambda frame: 10 * frame["x"] + 50)
    fit = bi.HARE(
        FORMULA, data, basis=["(2 - t)+ * x", "x * g[b]", "(x - 45)+", "g[b]", "(1 - t)+"]
    ).fit()
    values = [1, 1.5 * 60, 60, 15, 1, 0.5]
    assert fit.hazard({"x": 60, "g": "b"}, 0.5)["estimate"][0] == pytest.approx(
        np.exp(fit.coef @ values)
    )


def test_bad_bases():
    for basis, message in [
        (["age"], "not a basis function of 'x', 'g'"),
        (["(99 - t)+"], "inside the data"),
        (["g[a]", "g[b]"], "collinear"),
    ]:
        with pytest.raises(bi.DataError, match=message):
            bi.HARE(FORMULA, mixed(), basis=basis)
    with pytest.raises(ValueError, match="steers the search"):
        bi.HARE(FORMULA, mixed(), basis=["x"], penalty=2)


@pytest.mark.parametrize("levels", [5, 12])
def test_the_search_finds_planted_structure(levels):
    rng = np.random.default_rng(0)
    x, z, site = (
        rng.uniform(-2, 2, 1200),
        rng.integers(0, 2, 1200),
        rng.choice(list("abcdefghijkl"[:levels]), 1200),
    )
    risk = np.exp(1.5 * np.maximum(x, 0) + np.isin(site, ["b", "d"]) - 1)
    time = (rng.exponential(size=1200) / risk) ** np.where(z, 0.4, 1)
    data = {"t": np.minimum(time, 3), "e": time < 3, "x": x, "z": z, "site": site}
    fit = bi.HARE("Surv(t, e) ~ x + z + site", data, max_terms=14).fit()
    assert "site[b, d]" in fit.basis
    assert any(name.startswith(("(x - 0.", "(x + 0.")) for name in fit.basis)
    assert any(name.endswith("- t)+ * z") for name in fit.basis)


def test_the_posterior_weighs_non_proportionality():
    crossing = draw(bundled(bi.HARE, "veteran", "karno", penalty=3))
    assert "penalty= has no part" in repr(crossing)
    assert crossing.nonproportionality["probability"] > 0.95
    assert "drift over time" in repr(crossing)
    flat = draw(bi.HARE(FORMULA, mixed(600), basis=["x", "g[b]", "(1 - t)+", "(1 - t)+ * g[b]"]))
    assert flat.nonproportionality["estimate"] < 0.1


def test_page_and_kernel_agree():
    data = mixed()
    fit = bi.HARE(FORMULA, data, basis=["x", "(1 - t)+", "(2.5 - t)+", "(2.5 - t)+ * x"]).fit()
    x = np.column_stack([data["x"], np.ones((120, 2)), data["x"]])
    textbook = page.build(data["left"], data["right"], x, np.array([np.nan, 1, 2.5, 2.5]))
    terms = observed_terms(textbook, {"level": fit.coef.iloc[0], "effect": fit.coef.iloc[1:]})
    assert terms.sum() == pytest.approx(fit.log_likelihood, abs=1e-8)


@pytest.mark.slow
def test_gibbs_proposals_give_the_posterior_that_nuts_does():
    """The weights cannot mend chains that miss their own law, so NUTS is the witness."""
    basis = ["x", "g[b]", "x * g[b]", "(x - 0.2)+", "(x - 0.6)+", "(1 - t)+", "(1 - t)+ * x"]
    model = bi.HARE(FORMULA, mixed(800, late=True), basis=basis, entry="entry")
    laplace, nuts = draw(model, method="laplace"), draw(model, method="nuts")
    assert laplace.converged and nuts.converged
    assert_same_posterior(nuts, laplace)
    scales = [own._sampled.draws[..., -8:].reshape(-1, 8) for own in (laplace, nuts)]
    np.testing.assert_allclose(*(own.mean(axis=0) for own in scales), atol=0.12)
