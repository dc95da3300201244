"""Many strata are fitted block by block, and must give what dense algebra gives."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

import bayes_ic as bi
from bayes_ic.hazards import strata
from bayes_ic.inference.newton import (
    Maximum,
    ascent_step,
    compact_inverse,
    invert,
    log_determinant,
    squared_error,
)
from bayes_ic.likelihood import likelihood, stratified
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.arrow import Arrow, Layout, plus_diagonal
from bayes_ic.numerics.covariance import BlockCovariance, followed_by
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.numerics.slopes import Slopes
from bayes_ic.parameters import reported
from bayes_ic.results.uncertainty import Delta, NormalErrors
from tests.support import mixed, quietly

FORMULA = "Interval(left, right) ~ x + g"
STRATA, OWN = 5, 4


def close(found, expected, tolerance=1e-10):
    scale = np.nanmax(np.abs(expected), initial=0.0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale)


def regression_of(shared, seed=0):
    """A design with parameters in no order, whose rows each touch one stratum's; and its X'X."""
    rng = np.random.default_rng(seed)
    places = np.random.default_rng(0).permutation(shared + STRATA * OWN)
    layout = Layout(places[:shared], places[shared:].reshape(STRATA, OWN))
    stratum = rng.permutation(np.arange(60) % STRATA)
    slopes = Slopes(rng.normal(size=(60, shared + OWN)), layout, stratum)
    x = np.zeros((60, layout.size))
    x[:, layout.shared] = slopes.rows[:, :shared]
    np.put_along_axis(x, layout.own[stratum], slopes.rows[:, shared:], axis=1)
    return x, slopes, slopes.information(np.ones(60))


def maximum(information, theta):
    hessian = plus_diagonal(-information, np.full(len(theta), 0.3))
    return Maximum(theta, Derivatives(0.0, theta, hessian), 0.0, information, True, 1)


@pytest.mark.parametrize("shared", [0, 1, 3])
def test_an_arrow_acts_as_the_matrix_that_it_stands_for(shared):
    x, _, arrow = regression_of(shared)
    full, v = x.T @ x, x.sum(axis=0)
    close(arrow, full)
    for operation in (
        lambda a: sum([a, 2 * a]) - -a * 0.5,
        lambda a: plus_diagonal(a, v),
    ):
        assert isinstance(operation(arrow), Arrow)
        close(operation(arrow), operation(full))
    for operation in (
        lambda a: a @ v,
        lambda a: v @ a,
        lambda a: x @ a @ x.T,
        lambda a: np.outer(v, v) - a,
        lambda a: np.outer(v, v) * a + 1.0,
        lambda a: a[2:, :3],
        lambda a: a.diagonal(),
        lambda a: ascent_step(a, v),
        lambda a: maximum(a, v).covariance,
        lambda a: maximum(a, v).variances,
        lambda a: maximum(a, v).degrees,
        lambda a: maximum(a, v).penalty,
        log_determinant,
    ):
        close(operation(arrow), operation(full))


@pytest.mark.parametrize("where", ["shared", "own"])
def test_negative_curvature_gets_the_same_ridge_and_the_same_verdict(where):
    x, _, arrow = regression_of(3)
    dent = np.zeros(len(arrow))
    dent[getattr(arrow.layout, where).flat[0]] = -100.0
    dented, v = arrow.plus_diagonal(dent), x.sum(axis=0)
    full = np.asarray(dented)
    close(dented.eigenvalue_range(), np.linalg.eigvalsh(full)[[0, -1]])
    close(ascent_step(dented, v), ascent_step(full, v))
    close(compact_inverse(dented), invert(full))
    assert np.isnan(log_determinant(dented))


@pytest.mark.parametrize("twins", [(0, 1), (0, 4), (3, 4)])
def test_parameters_that_cannot_be_told_apart_are_undetermined_and_are_not_drawn(twins):
    _, slopes, _ = regression_of(3)
    slopes.rows[:, twins[0]] = slopes.rows[:, twins[1]]
    arrow = slopes.information(np.ones(60))
    blocked, full = (maximum(own, np.zeros(len(arrow))) for own in (arrow, np.asarray(arrow)))
    assert 0 < full.undetermined.sum() < len(arrow)
    np.testing.assert_array_equal(blocked.undetermined, full.undetermined)
    known = ~full.undetermined
    exact = np.diag(np.linalg.pinv(full.information, 1e-10))[known]
    close(blocked.compact_covariance.diagonal()[known], exact, 1e-8)
    noise = blocked.compact_covariance.noise(20_000, np.random.default_rng(0), 100.0)
    assert np.abs(noise).max() < 1000
    np.testing.assert_allclose(noise.var(axis=0)[known], exact, rtol=0.05)


def test_a_covariance_by_blocks_is_the_dense_one():
    arrows = [regression_of(3, seed)[2] for seed in range(3)]
    thetas = np.random.default_rng(0).normal(size=(3, len(arrows[0]))) / 5
    fits = [maximum(*pair) for pair in zip(arrows, thetas, strict=True)]
    weights, trailing = np.array([0.5, 0.2, 0.3]), np.array([np.nan, 0.4])
    found = followed_by(squared_error(fits[0], fits, weights), trailing)
    squares = np.linalg.inv(np.array(arrows, float)) + [np.outer(s, s) for s in thetas - thetas[0]]
    full = linalg.block_diag(np.average(squares, 0, weights), np.diag(trailing))
    assert isinstance(found, BlockCovariance)
    close(found, full)
    close(found.diagonal(), np.diag(full))
    full = np.nan_to_num(full)
    close(found.of(np.eye(len(full))), full)
    close(found.of(thetas[:, :7]), thetas[:, :7] @ full[:7, :7] @ thetas[:, :7].T)
    close(sum(rows.T @ rows for rows in found.directions(9)), full)
    close(np.cov(found.noise(100_000, np.random.default_rng(0), 100.0).T), full, 0.02)


def test_slopes_of_all_strata_at_once_are_those_of_one_parameter_at_a_time():
    x, given, arrow = regression_of(3)
    _, slopes = Slopes.of(lambda thetas: thetas @ x.T, np.zeros(len(arrow)), given.stratum, arrow)
    close(slopes.information(x[:, 0] ** 2), (x.T * x[:, 0] ** 2) @ x)
    for covariance in (compact_inverse(arrow), invert(arrow)):
        close(slopes.variances(covariance), np.diag(x @ np.linalg.solve(x.T @ x, x.T)))


def centres(count=7, each=90):
    """The centres differ in their hazards, and the last one's follow-up has an empty stretch."""
    data = mixed(count * each, late=True).assign(centre=np.arange(count * each) % count)
    data[["left", "right", "entry"]] *= 1 + data[["centre"]].to_numpy() / count / 2
    data.loc[(data["centre"] == count - 1) & (data["right"] > 2), "right"] = np.inf
    return data


def stratified_model(family, data=None, formula=FORMULA, **own):
    return family(formula, centres() if data is None else data, strata="centre", **own)


def both_ways(monkeypatch, compute):
    found = []
    for most in (0, np.inf):
        monkeypatch.setattr(stratified, "DENSE_UP_TO", most)
        monkeypatch.setattr(strata, "_DENSE", most)
        monkeypatch.setattr(stratified, "_TOGETHER", 25)
        found.append(quietly(compute))
    return found


MODELS = {
    "spline": (bi.SplinePH, {"knots": 6}),
    "no terms": (bi.SplinePH, {"knots": 6, "formula": "Interval(left, right) ~ 1"}),
    "late entry": (bi.SplinePH, {"knots": 6, "entry": "entry"}),
    "linear time": (bi.SplinePH, {"knots": 6, "time_scale": "linear"}),
    "varying": (bi.SplinePH, {"knots": 4, "varying": "x"}),
    "varying in linear time": (bi.SplinePH, {"knots": 4, "varying": "x", "time_scale": "linear"}),
    "clusters": (bi.SplinePH, {"knots": 6, "cluster": "family"}),
    "piecewise": (bi.PiecewisePH, {"cuts": [0.8, 1.4]}),
    "varying steps": (bi.PiecewisePH, {"cuts": [1.2], "varying": "g"}),
    "weibull": (bi.Parametric, {}),
    "sieve": (bi.ProportionalOdds, {"knots": 2}),
    "heft": (bi.HEFT, {"knots": 0}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_by_blocks_is_the_dense_fit(name, monkeypatch):
    family, own = MODELS[name]
    data = centres().assign(family=np.arange(630) // 3)
    new = data[["x", "g", "centre"]].iloc[[0, 3, 6]]

    def answers():
        fit = stratified_model(family, data, **own).fit()
        tables = [fit.summary(), fit.parameters(), fit.survival(new, [0.5, 1.5, 3])]
        tables += [fit.hazard(new, [0.5, 3]), fit.survival(times=1, standardise=True)]
        return fit, [table[["estimate", "lower", "upper"]].to_numpy(float) for table in tables]

    (blocked, found), (full, expected) = both_ways(monkeypatch, answers)
    if name not in ("clusters", "varying in linear time", "heft"):
        assert isinstance(blocked._fitted.uncertainty.matrix, BlockCovariance)
    assert blocked.warnings == full.warnings
    assert (blocked.log_likelihood, blocked.df) == pytest.approx((full.log_likelihood, full.df))
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", ["spline", "varying", "weibull", "sieve"])
def test_the_likelihood_by_blocks_is_the_dense_one_even_if_strata_have_no_rows(name, monkeypatch):
    monkeypatch.setattr(stratified, "_TOGETHER", 18)
    family, own = MODELS[name]
    target = stratified_model(family, **own)._setup.log_posterior
    _, rows = target.rows.where(~np.isin(target.rows.stratum, [0, 2, 3]))
    theta = target.start + np.random.default_rng(0).normal(size=len(target.start)) / 10
    found = stratified.StratifiedLikelihood(target.regression, rows, likelihood.dense_objective)
    expected = likelihood.general_objective(target.regression, rows)
    for pair in zip(found(theta), expected(theta), strict=True):
        close(*pair)


def test_a_hazard_whose_blocks_are_not_told_apart_stays_dense():
    regression = stratified_model(bi.SplinePH, time_scale="linear")._setup.log_posterior.regression
    assert stratified.suits(regression)
    as_in_format_1 = replace(regression.hazard, blocks={"baseline": regression.size - 2})
    assert not stratified.suits(Regression.of(as_in_format_1, *regression.terms))


def test_tests_and_checks_by_blocks_are_the_dense_ones(monkeypatch):
    def answers():
        small, large = (
            stratified_model(bi.SplinePH, formula=own, knots=5).fit()
            for own in ("Interval(left, right) ~ x", FORMULA)
        )
        drawn = stratified_model(bi.PiecewisePH, cuts=[1.0]).fit(n_boot=3, random_seed=0)
        return [
            bi.likelihood_ratio_test(small, large).statistic,
            bi.check_proportional_hazards(large)["statistic"],
            drawn.resamples,
        ]

    for pair in zip(*both_ways(monkeypatch, answers), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-5)


def test_a_posterior_is_the_same_with_sparse_columns(monkeypatch):
    def draws():
        model = stratified_model(bi.SplinePH, centres(3), knots=4)
        return model.sample(200, method="laplace", random_seed=1, progressbar=False).coef

    close(*both_ways(monkeypatch, draws), 1e-6)


def test_a_fit_by_blocks_is_saved_by_blocks(tmp_path):
    fit = stratified_model(bi.SplinePH, centres(12)).fit()
    fit.save(tmp_path / "fit.nc")
    loaded, new = bi.load(tmp_path / "fit.nc"), {"x": [0.3], "g": ["a"], "centre": [11]}
    assert isinstance(loaded._fitted.uncertainty.matrix, BlockCovariance)
    assert sparse.issparse(loaded._fitted.regression.hazard.spline.columns)
    assert loaded.parameters().equals(fit.parameters())
    assert loaded.survival(new, [1, 2]).equals(fit.survival(new, [1, 2]))


def test_memory_grows_in_proportion_to_the_strata():
    def peak(count):
        model = stratified_model(bi.SplinePH, centres(count))
        tracemalloc.start()
        assert model.fit().converged
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    stratified_model(bi.SplinePH).fit()  # compiling takes memory too
    assert peak(100) < 5 * peak(25)


def test_what_needs_dense_algebra_refuses_too_many_pieces():
    data = centres(70, 20)
    model = stratified_model(bi.SplinePH, data)
    for call in (model.sample, lambda: model.fit(se="robust")):
        with pytest.raises(bi.DataError, match="2,170 pieces in all; the limit for"):
            call()
    with pytest.raises(bi.DataError, match="the limit is 2,000"):
        stratified_model(bi.SplinePH, data, frailty="site")
    with pytest.raises(bi.DataError, match="2,100 pieces in all; the limit for a posterior"):
        stratified_model(bi.PiecewisePH, data, cuts=29).sample()


@pytest.mark.parametrize("family", [bi.SplinePH, bi.PiecewisePH, bi.ProportionalOdds])
def test_a_sparse_table_and_skipped_strata_change_no_number(family, monkeypatch, tmp_path):
    data = centres(30, 60)

    def tables():
        fit = quietly(stratified_model(family, data).fit)
        fit.save(tmp_path / "fit.nc")
        fit, some = bi.load(tmp_path / "fit.nc"), [data.iloc[[at]] for at in (0, 1, -1)]
        contrast = fit.contrast("survival", some[0], some[2], [1, 2])
        found = fit.parameters(), fit.survival(pd.concat(some), [1, 2]), contrast
        return [own[["estimate", "lower", "upper"]] for own in found]

    with monkeypatch.context() as changed:
        changed.setattr(reported, "_DENSE", 1000)
        quick = tables()
    monkeypatch.setattr(NormalErrors, "errors", Delta.errors)
    monkeypatch.setattr(NormalErrors, "variances", Delta.variances)
    for found, wanted in zip(quick, tables(), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8)


def test_a_huge_matrix_that_is_not_concave_is_never_written_out():
    """One stratum's negative curvature makes that parameter undetermined, and harms no other."""
    layout = Layout(np.arange(1), 1 + np.arange(6000).reshape(3000, 2))
    blocks, border = np.tile(np.eye(2), (3000, 1, 1)), np.full((3000, 2, 1), 0.01)
    blocks[7, 1, 1] = -0.5
    variance = Arrow(layout, np.eye(1), border, blocks).inverse().diagonal()
    assert np.flatnonzero(variance > 1e4).tolist() == [layout.own[7, 1]]
    assert variance[0] == pytest.approx(1 / (1 - 5999 * 0.01**2))
