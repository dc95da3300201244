"""What large data rely on: vectorised functions, threads, chunks, and word of a long wait."""

import threading
import time
import tracemalloc

import joblib
import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_ic as bi
from bayes_ic import progress, threads
from bayes_ic.arrays import sort_keys, take
from bayes_ic.inference import nuts
from bayes_ic.inference.rates import RootGeometry
from bayes_ic.inference.resampling import repeat
from bayes_ic.likelihood.likelihood import Likelihood, objective
from bayes_ic.npmle.merging import closer
from bayes_ic.npmle.solver import feasible, rough_start, solve
from bayes_ic.numerics import simd
from tests.support import (
    assert_derivatives,
    assert_same_posterior,
    draw,
    mixed,
    quietly,
    start_of,
)

FORMULA = "Interval(left, right) ~ x + g"


@pytest.mark.parametrize("name", ["exp", "expm1", "log"])
def test_vectorised_functions_agree_with_numpy_over_all_doubles(name):
    function, rng = getattr(simd, name), np.random.default_rng(0)

    @numba.njit
    def apply(x):
        found = np.empty(len(x))
        for at in range(len(x)):
            found[at] = function(x[at])
        return found

    sizes = 10 ** rng.uniform(-323, 308, 20_000)
    edges = [0, 1, np.inf, -np.inf, np.nan, 709.78, 709.79, -745, -746, 5e-324]
    x = np.concatenate([edges, sizes, -sizes, rng.uniform(-760, 760, 20_000), rng.normal(size=999)])
    with np.errstate(all="ignore"):
        found, wanted = apply(x), getattr(np, name)(x)
    finite = np.isfinite(wanted)
    np.testing.assert_array_equal(found[~finite], wanted[~finite])
    np.testing.assert_array_max_ulp(found[finite], wanted[finite], 4)


@pytest.mark.parametrize("bits", [3, 40, 64])
def test_packed_sort_is_the_stable_sort(bits):
    rng = np.random.default_rng(bits)
    keys = rng.integers(2**bits, size=500, dtype=np.uint64)[rng.integers(500, size=200_000)]
    keys ^= rng.integers(4, size=len(keys), dtype=np.uint64)  # near ties, lost in the packing
    order, ordered = sort_keys(keys)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    np.testing.assert_array_equal(ordered, np.sort(keys))
    for values in (rng.normal(size=(2, len(keys))).T, np.ones(len(keys)), keys % 2 * (keys > 2)):
        np.testing.assert_array_equal(take(values, order), values[order])


@pytest.mark.parametrize("late", [False, True])
def test_merged_rows_alone_all_but_reach_the_maximum(late):
    data = (
        mixed(60_000, late=late).query("left < right or x > 3").assign(n=lambda d: d.index % 3 + 1)
    )
    model = bi.Turnbull("Interval(left, right) ~ 1", data, entry="entry", weights="n")
    likelihood, none = model._steps.problem(model._data.rows).likelihood, np.zeros(0)
    start = feasible(likelihood, rough_start(likelihood))
    best = solve(likelihood, none, start).at.value
    assert likelihood(none, start).value < best - 100
    assert likelihood(none, closer(likelihood, start)).value == pytest.approx(best, abs=1e-3)
    assert model.fit().log_likelihood == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("dist", ["exponential", "weibull", "lognormal", "loglogistic"])
def test_location_scale_kernel_is_the_general_likelihood(dist):
    data = mixed(late=True)
    data.loc[0, ["left", "right"]] = 1.0, 1 + 1e-9
    model = bi.Parametric(FORMULA, data, dist, entry="entry")
    target, theta = model._setup.log_posterior, start_of(model) + 0.3
    wanted = Likelihood(target.regression, target.rows).totals(theta[None])[0]
    assert target.objective(theta).value == pytest.approx(wanted, rel=1e-12)
    assert_derivatives(target.objective, theta)


@pytest.mark.parametrize("family", [bi.SplinePH, bi.PiecewisePH, bi.LocalLikelihoodPH, bi.CoxPH])
@pytest.mark.parametrize("spread", [0.01, 0.3], ids=["gentle", "steep"])
def test_vectorised_totals_are_the_sums_of_the_rows_terms(family, spread):
    target = family(FORMULA, mixed(late=True), entry="entry", strata="site")._setup.log_posterior
    thetas = target.start + np.random.default_rng(0).normal(0, spread, (37, len(target.start)))
    wanted = Likelihood(target.regression, target.rows).pointwise(thetas) @ target.rows.weight
    np.testing.assert_allclose(target.totals(thetas), wanted, rtol=1e-12)


@pytest.mark.parametrize("family", [bi.SplinePH, bi.Parametric, bi.ProportionalOdds, bi.AFT])
def test_a_likelihood_in_parts_is_the_whole(family):
    target = family(FORMULA, mixed(70_000, late=True), entry="entry")._setup.log_posterior
    theta, rows = target.start + 0.01, target.rows
    thirds = [
        objective(target.regression, rows.take(np.arange(at, len(rows), 3))) for at in range(3)
    ]
    for whole, *own in zip(
        target.objective(theta), *(third(theta) for third in thirds), strict=True
    ):
        np.testing.assert_allclose(whole, sum(own), rtol=1e-9, atol=1e-6)


JOBS = {
    "turnbull": lambda data: bi.Turnbull("Interval(left, right) ~ 1", data).fit(),
    "cox": lambda data: bi.CoxPH(FORMULA, data).fit(),
    "odds npmle": lambda data: bi.ProportionalOdds(FORMULA, data).fit("npmle"),
    "odds": lambda data: bi.ProportionalOdds(FORMULA, data).fit(),
    "weibull": lambda data: bi.Parametric(FORMULA, data).fit(),
    "spline": lambda data: bi.SplinePH(FORMULA, data).fit(),
    "local": lambda data: bi.LocalLikelihoodPH(FORMULA, data).fit(se="none"),
    "laplace": lambda data: draw(bi.PiecewisePH(FORMULA, data), draws=200, method="laplace"),
}


@pytest.mark.parametrize("job", JOBS)
def test_results_are_the_same_to_the_bit_for_any_number_of_threads(job, monkeypatch):
    data, found = mixed(180_000).query("left < right"), []
    for count in (1, 3):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        with threadpool_limits(count, "blas"):
            result = quietly(JOBS[job], data)
        found.append(np.append(result._fitted.uncertainty.theta, result.summary()["se"]))
    np.testing.assert_array_equal(*found)


def test_work_is_shared_in_order_and_an_error_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    meeting = threading.Barrier(3, timeout=60)

    def meet(item):
        meeting.wait()
        return item, threads.available()

    assert threads.each(meet, range(6)) == [(item, 1) for item in range(6)]
    with pytest.raises(ZeroDivisionError):
        threads.each(lambda item: 1 / item, range(-20, 20))


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_parallel_replicates_start_no_threads_of_their_own(backend):
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend=backend):
        before = blas_threads()
        found = repeat(lambda rng: {threads.available(), *blas_threads()}, 8, 0, 2, "", False)
        assert found == [{1}] * 8
        assert blas_threads() == before


def test_laplace_agrees_with_nuts_on_rates_that_may_be_near_zero():
    data = bi.simulate(
        {"x": np.linspace(-1, 1, 50)},
        {"x": 0.5},
        baseline=lambda t: (t / 2) ** 2,
        visits=[0.5, 1, 1.5, 2, 3],
        random_seed=0,
    )
    model = bi.CoxPH("Interval(left, right) ~ x", data)
    both = [draw(model, method=method) for method in ("laplace", "nuts")]
    assert_same_posterior(*both)
    first, second = (np.exp(post._fitted.uncertainty.draws[:, 1:]) for post in both)
    np.testing.assert_array_less(abs(first.mean(0) - second.mean(0)) / second.std(0), 0.1)


def test_nuts_finds_the_same_posterior_in_the_rates_roots_as_in_their_logs(monkeypatch):
    """The hazard is 0 at first, so that some rates lie against 0, where the two differ most."""
    data = bi.simulate(
        {"x": np.linspace(-1, 1, 600)},
        {"x": 0.5},
        baseline=lambda t: np.maximum(t - 1, 0) ** 2,
        visits=[0.5, 1, 1.5, 2, 3],
        random_seed=0,
    )
    model, rng = bi.CoxPH("Interval(left, right) ~ x", data), np.random.default_rng(0)
    assert isinstance(nuts.coordinates(model._setup.log_posterior, rng), RootGeometry)
    roots = draw(model, method="nuts")
    monkeypatch.setattr(nuts, "_ROOTED_ROWS", np.inf)
    logs = draw(model, method="nuts")
    assert_same_posterior(roots, logs)
    first, second = (post._fitted.uncertainty.draws[:, 1:] for post in (roots, logs))
    assert second.std(0).max() > 1.5  # the log of a Gamma(1/2) has 2.2
    np.testing.assert_array_less(abs(first.mean(0) - second.mean(0)) / second.std(0), 0.15)
    np.testing.assert_allclose(first.std(0), second.std(0), rtol=0.15)


def test_predictions_never_hold_all_the_draws_for_all_the_rows():
    data = mixed(6000)
    post = draw(bi.SplinePH(FORMULA, data), method="laplace")
    assert "log_likelihood" not in post.idata.children
    tracemalloc.start()
    post.survival(data[:300], times=np.linspace(0.1, 3, 100))  # 960 MB at once
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


@pytest.mark.parametrize(("shown", "setting", "said"), [(1, "", 1), (0, "", 0), (1, "0", 0)])
def test_a_long_wait_says_what_it_is_for(capsys, monkeypatch, shown, setting, said):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setenv("BAYES_IC_PROGRESS", setting)
    with progress.waiting("Counting", bool(shown)):
        time.sleep(0.5)
    assert capsys.readouterr().err == "Counting ...\n" * said


def test_a_warning_from_inside_a_wait_points_at_the_users_line():
    with pytest.warns(bi.ExtrapolationWarning) as caught:
        bi.Parametric(FORMULA, mixed()).fit().survival(times=1000)
    assert caught[0].filename == __file__
