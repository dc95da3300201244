import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import bayes_ic as bi
from bayes_ic.npmle.problem import StepModel
from benchmarks import workload
from models import cox_ph as page
from tests.support import INF, PEERS, bundled, draw, having, mixed, observed_terms, table

FORMULA = "Interval(left, right) ~ x + g"
#: The estimators that impute have their tests in test_partial_likelihood.
BRESLOWS = "npmle", "em"


@pytest.mark.parametrize("name", having("semiparametric_ph"))
def test_matches_icenreg_and_surpyvals_errors(name):
    peer, fit = PEERS[name]["semiparametric_ph"], bundled(bi.CoxPH, name, ties="discrete").fit()
    assert fit.log_likelihood == pytest.approx(peer["loglik"], abs=1e-6)
    assert dict(fit.coef) == pytest.approx(peer["coef"], abs=1e-4)
    errors = PEERS[name]["semiparametric_ph_surpyval"]["se"]
    assert dict(fit.summary()["se"]) == pytest.approx(errors, rel=0.02)
    assert np.isnan(fit.aic)


@pytest.mark.parametrize("method", BRESLOWS)
@pytest.mark.parametrize("name", having("cox_breslow"))
def test_is_coxph_on_right_censored_data(name, method):
    peer, fit = PEERS[name]["cox_breslow"], bundled(bi.CoxPH, name).fit(method, random_seed=0)
    assert dict(fit.coef) == pytest.approx(peer["coef"], abs=1e-6)
    assert dict(fit.summary()["se"]) == pytest.approx(peer["se"], rel=1e-5)
    zero = {
        name: values.cat.categories[0] if values.dtype == "category" else 0
        for name, values in bi.datasets.load(name).items()
    }
    baseline = fit.cumulative_hazard(zero, peer["baseline_times"])["estimate"]
    np.testing.assert_allclose(baseline, peer["baseline_cumhaz"], atol=1e-6)


@pytest.mark.parametrize("method", BRESLOWS)
def test_curve_limits_are_survfits(method):
    # survival 3.5-3: survfit(coxph(Surv(left, event) ~ karno + age, ties = "breslow"),
    # data.frame(karno = 40, age = 70), conf.type = "log-log") at 30 and 180 days.
    fit = bundled(bi.CoxPH, "veteran", "karno + age").fit(method, random_seed=0)
    curve = fit.survival({"karno": 40, "age": 70}, [30, 180])
    np.testing.assert_allclose(curve["estimate"], [0.5555555329, 0.0432090388], atol=1e-7)
    np.testing.assert_allclose(curve["lower"], [0.4292088535, 0.0122759059], atol=1e-6)


@pytest.mark.parametrize("method", BRESLOWS)
def test_strata_and_clusters_match_coxph(method):
    # survival 3.5-3: coxph(Surv(left, event) ~ karno + age + strata(celltype), ties = "breslow",
    # cluster = (row number from 0) %% 20).
    data = bi.datasets.load("veteran").assign(k=np.arange(137) % 20)
    for cluster, expected in [
        (None, [0.00571378994, 0.00948617245]),
        ("k", [0.00510951634, 0.00710865570]),
    ]:
        model = bi.CoxPH(
            "Interval(left, right) ~ karno + age", data, strata="celltype", cluster=cluster
        )
        summary = model.fit(method, random_seed=0).summary()
        np.testing.assert_allclose(summary["estimate"], [-0.0365611653, -0.0085377724], atol=1e-8)
        np.testing.assert_allclose(summary["se"], expected, rtol=1e-5)


def test_two_groups_of_current_status_data_solved_on_paper():
    # One inspection: survival is 3/4 in one group and 1/4 in the other, so the hazard ratio is
    # log(1/4) / log(3/4). Each log(-log S) has the variance (1 - S) / (n S log(S)^2).
    data = table((0, 1), (1, INF), (0, 1), (1, INF), g=[0, 0, 1, 1], n=[100, 300, 300, 100])
    row = bi.CoxPH("Interval(left, right) ~ g", data, weights="n").fit().summary().iloc[0]
    variance = sum((1 - s) / (400 * s * np.log(s) ** 2) for s in (0.75, 0.25))
    assert row["ratio"] == pytest.approx(np.log(0.25) / np.log(0.75))
    assert row["se"] == pytest.approx(np.sqrt(variance), rel=1e-3)


@pytest.mark.parametrize(("link", "breslow"), [("ph", True), ("ph", False), ("po", False)])
@pytest.mark.parametrize("late", [False, True])
def test_a_general_optimiser_finds_nothing_better(link, breslow, late):
    # The plain likelihood, with a free increment at every time and between every two.
    data = mixed(30, seed=3, late=late).round(1).query("right > entry")
    model = bi.CoxPH(FORMULA, data, entry="entry")
    rows = model._data.rows
    found = StepModel(link, 1, False, breslow).problem(rows).maximum()
    grid = np.arange(1, 2 * round(rows.last * 10) + 1) / 20

    def loss(point):
        risk, steps = np.exp(rows.x @ point[:2]), point[2:]

        def log_survival(times):
            total = (grid <= times[:, None] + 1e-9) @ steps * risk
            return -total if link == "ph" else -np.log1p(total)

        before = log_survival(rows.left - 0.05 * rows.exact)
        rise = before - np.where(np.isinf(rows.right), -np.inf, log_survival(rows.right))
        terms = before + np.log(-np.expm1(-rise - 1e-300))
        if breslow:
            terms = np.where(
                rows.exact, np.log(np.minimum(rise, 1e9) + 1e-300) + before - rise, terms
            )
        return -rows.weight @ (terms - log_survival(rows.entry))

    start, bounds = (
        np.append([0, 0], np.full(len(grid), 0.03)),
        [(-5, 5)] * 2 + [(2.0**-30, 2.0**13)] * len(grid),
    )
    plain = optimize.minimize(loss, start, bounds=bounds, options={"maxfun": 10**6, "ftol": 1e-12})
    assert found.converged
    assert -plain.fun - 1e-6 <= found.at.value <= -plain.fun + 0.05


def test_the_cosmesis_table():
    # Published: 0.791 (0.288) by Finkelstein and 0.784 (0.280) by Goetghebeur and Ryan, from a
    # transcription that differs from ours in five rows.
    model = bundled(bi.CoxPH, "cosmesis")
    full, em = model.fit().summary().iloc[0], model.fit("em", random_seed=1).summary().iloc[0]
    assert (full["estimate"], full["se"]) == pytest.approx((0.7923, 0.290), abs=1e-4)
    assert em["estimate"] == pytest.approx(0.7732, abs=1e-4)
    assert em["se"] == pytest.approx(0.287, abs=0.005)
    assert bundled(bi.CoxPH, "cosmesis", closed="both").fit().coef.iloc[0] == pytest.approx(
        0.8762, abs=1e-4
    )


def test_em_maximises_its_pseudo_likelihood():
    data = table(
        (0, 2),
        (1, 3),
        (0, 1),
        (2, 3),
        (1, INF),
        (3, INF),
        (0, 3),
        (2, INF),
        g=[1, 1, 0, 1, 0, 1, 0, 0],
    )
    nodes = np.array([1, 2, 3])
    inside = (nodes > data[["left"]].to_numpy()) & (nodes <= data[["right"]].to_numpy())

    def loss(point):
        hazard = np.outer(np.exp(point[0] * data["g"]), np.exp(point[1:]))
        event = (hazard * np.exp(-hazard.cumsum(axis=1)) * inside).sum(axis=1)
        censored = np.exp(-(hazard * (nodes <= data[["left"]].to_numpy())).sum(axis=1))
        return -np.log(np.where(np.isinf(data["right"]), censored, event)).sum()

    best = optimize.minimize(loss, np.zeros(4), tol=1e-10).x[0]
    for accelerate in (True, False):
        fit = bi.CoxPH("Interval(left, right) ~ g", data).fit(
            "em", se="none", accelerate=accelerate
        )
        assert fit.coef["g"] == pytest.approx(best, abs=1e-5)
    assert "biased towards zero" in fit.warnings[0]


@pytest.mark.parametrize(
    ("method", "se"), [("npmle", "robust"), ("npmle", "bootstrap"), ("em", "sandwich")]
)
def test_other_standard_errors_agree_with_the_profile(method, se):
    model = bi.CoxPH(FORMULA, mixed(300))
    other, profile = model.fit(method, se=se, random_seed=1), model.fit()
    np.testing.assert_allclose(other.summary()["se"], profile.summary()["se"], rtol=0.2)
    new = pd.DataFrame({"x": [0.0], "g": ["a"]})
    widths = [
        np.ptp(fit.survival(new, 1.5)[["lower", "upper"]].to_numpy()) for fit in (other, profile)
    ]
    assert 0.5 < widths[0] / widths[1] < 1.5


def test_heavy_ties_are_announced_and_both_remedies_remove_the_bias():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=4000)
    time = rng.exponential(size=len(x)) / np.exp(0.7 * x)
    seen, formula = np.ceil(2 * time) / 2, "Interval(left, right) ~ x"
    tied = {"left": seen, "right": seen, "x": x}
    for method in BRESLOWS:
        fit = bi.CoxPH(formula, tied).fit(method, se="none")
        assert fit.coef["x"] < 0.55 and any("are tied" in line for line in fit.warnings)
    fine = np.ceil(100 * time) / 100
    for model in (
        bi.CoxPH(formula, tied, ties="discrete"),
        bi.CoxPH(formula, tied | {"left": seen - 0.5}),
        bi.CoxPH(formula, tied | {"left": fine, "right": fine}),
    ):
        fit = model.fit()
        assert fit.coef["x"] == pytest.approx(0.7, abs=0.1) and not fit.warnings


def test_the_posterior_honours_the_rule_for_ties_or_says_that_it_cannot():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=4000)
    time = rng.exponential(size=len(x)) / np.exp(0.7 * x)

    def posterior(seen, ties):
        data = {"t": np.minimum(seen, 2), "e": seen <= 2, "x": x}
        model = bi.CoxPH("Surv(t, e) ~ x", data, ties=ties)
        return draw(model, method="laplace"), model.fit()

    for ties in ("breslow", "discrete"):
        post, fit = posterior(np.ceil(2 * time) / 2, ties)
        assert post.coef["x"] == pytest.approx(fit.coef["x"], abs=0.005)
        assert post.warnings == fit.warnings and len(fit.warnings) == (ties == "breslow")
    assert "counts as a density" in posterior(time, "discrete")[0].warnings[0]


def test_ties_are_judged_within_strata():
    site = np.arange(600) % 30
    time = np.random.default_rng(0).geometric(0.4, 600) + site / 100
    data = {"t": time, "x": np.arange(600) // 30 % 2, "site": site}
    assert "are tied" in bi.CoxPH("Surv(t) ~ x", data, strata="site").fit().warnings[0]
    assert not bi.CoxPH("Surv(t) ~ x", data).fit().warnings


def test_em_refuses_the_discrete_rule():
    with pytest.raises(ValueError, match="Breslow"):
        bundled(bi.CoxPH, "cosmesis", ties="discrete").fit("em")


def test_page_and_kernel_agree():
    data = mixed()
    model = bi.CoxPH(FORMULA, data)
    target, edges = model._setup.log_posterior, model._setup.interpretation.curves.kinks
    theta = np.random.default_rng(0).normal(-0.5, 0.5, target.space.size)
    textbook = page.build(data["left"], data["right"], model._data.standardised.x, edges, 1.0)
    terms = observed_terms(textbook, {"hazard": np.exp(theta[2:]), "beta": theta[:2]})
    assert terms.sum() == pytest.approx(target.objective(theta).value, abs=1e-8)


def test_posterior_is_near_the_maximum():
    model = bundled(bi.CoxPH, "veteran", "karno + celltype")
    post, fit = draw(model).summary(), model.fit().summary()
    assert (abs(post["estimate"] - fit["estimate"]) < 0.4 * fit["se"]).all()
    np.testing.assert_allclose(post["se"], fit["se"], rtol=0.1)


def test_laplace_agrees_with_nuts_on_hazards_that_overlapping_intervals_entangle():
    model = bi.CoxPH("Interval(left, right) ~ x1 + x4", workload.make(400, 1))
    quick, wanted = draw(model, method="laplace"), draw(model, method="nuts")
    assert quick.converged
    found, truth = (
        own.idata.posterior["theta"].to_numpy().reshape(4000, -1) for own in (quick, wanted)
    )
    for share in (0.1, 0.5, 0.9):
        below = (found < np.quantile(truth, share, axis=0)).mean(axis=0)
        np.testing.assert_allclose(below, share, atol=0.06)


@pytest.mark.parametrize(("family", "terms"), [(bi.CoxPH, "x1 + x4"), (bi.Turnbull, "1")])
def test_large_data_need_no_nuts(family, terms):
    post = draw(family(f"Interval(left, right) ~ {terms}", workload.make(20_000, 1)), draws=250)
    assert post.converged and post.method == "laplace"
