"""The building blocks of ``bi.pymc``, inside a user's own model."""

import subprocess
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_ic as bi
from tests.support import INF, ROLES, bundled, draw, in_ci, mixed

SLOW = {"mode": "FAST_COMPILE"}
QUIET = {"random_seed": 1, "progressbar": False}
BASELINES = ["SplineBaseline", "PiecewiseBaseline", "SieveBaseline"]


def textbook(data, survival, density):
    """``survival(times)`` and ``density(times)`` take a time for each row."""
    left, right = np.maximum(data["left"], data["entry"]), data["right"].replace(INF, 99.0)
    chance = np.where(left > 0, survival(left), 1) - np.where(
        data["right"] < INF, survival(right), 0
    )
    seen = np.where(data["entry"] > 0, survival(data["entry"]), 1)
    return np.log(np.where(left == right, density(right), chance) / seen)


def test_the_blocks_are_imported_only_on_use():
    code = "import sys, bayes_ic as bi; assert 'pymc' not in sys.modules; bi.pymc.SplineBaseline"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["Weibull", "Normal"])
def test_any_distribution_gives_the_textbook_terms_and_truncated_draws(name):
    data = mixed(60, late=True).assign(n=np.arange(60) % 3)
    scale = np.exp(0.3 * data["x"].to_numpy())
    law = stats.weibull_min(1.4, scale=scale) if name == "Weibull" else stats.norm(1.4, scale)
    with pm.Model() as model:
        own = getattr(pm, name).dist(1.4, scale)
        y = bi.pymc.IntervalCensored(
            "y", own, data["left"], data["right"], entry=data["entry"], weights=data["n"]
        )
    expected = np.repeat(textbook(data, law.sf, law.pdf), data["n"])
    np.testing.assert_allclose(model.logp(sum=False)[0].eval(**SLOW), expected, 1e-9)
    times = pm.draw(y, 200, random_seed=1, **SLOW)[..., 0]
    rows = np.repeat(np.arange(60), data["n"])
    start = np.where(data["entry"] > 0, law.sf(data["entry"]), 1)[rows]
    chances = type(law)(law.dist, 1.4, scale=scale[rows]).sf(times) / start
    assert stats.kstest(chances.ravel(), "uniform").pvalue > 0.001
    assert len(np.unique(times[0])) == len(rows)


@pytest.mark.parametrize("link", ["ph", "po"])
@pytest.mark.parametrize("baseline", BASELINES)
def test_a_laws_curves_are_those_of_its_likelihood(baseline, link):
    data = mixed(30, late=True)
    ends, roles = (data["left"], data["right"]), {"entry": data["entry"]}
    with pm.Model() as model:
        own = getattr(bi.pymc, baseline)("h0", *ends, strata=data["site"], **roles)
        law, zero = getattr(own, link)(data["x"].to_numpy()), own.ph(0, "south")
        y = bi.pymc.IntervalCensored("y", law, *ends, **roles)
    rng = np.random.default_rng(0)
    point = {
        name: value + 0.3 * rng.normal(size=value.shape)
        for name, value in model.initial_point(0).items()
    }

    def at(tensor):
        (valued,) = model.replace_rvs_by_values([tensor])
        return valued.eval(
            {model.rvs_to_values[rv]: point[model.rvs_to_values[rv].name] for rv in model.free_RVs},
            on_unused_input="ignore",
            **SLOW,
        )

    expected = textbook(
        data,
        lambda t: np.diag(at(law.survival(t))),
        lambda t: np.diag(at(law.survival(t) * law.hazard(t))),
    )
    np.testing.assert_allclose(
        at(pm.logp(y, model.rvs_to_values[y], warn_rvs=False)), expected, 1e-7
    )
    south = np.flatnonzero(data["site"] == "south")
    survival, base, risk = (
        at(law.survival(1.1))[south],
        at(zero.survival(1.1)),
        np.exp(data["x"][south]),
    )
    np.testing.assert_allclose(
        survival, base**risk if link == "ph" else 1 / (1 + (1 / base - 1) * risk)
    )
    slope = np.diff(at(law.cumulative_hazard([1.1 - 1e-6, 1.1 + 1e-6])))[:, 0] / 2e-6
    np.testing.assert_allclose(at(law.hazard(1.1)), slope, 1e-6)


def test_mistakes_are_named():
    left, right = np.array([1.0, 2, 3, 1.5]), np.array([2, 3, INF, 4])
    with pm.Model():
        late = bi.pymc.SplineBaseline("h0", left, right, entry=left / 2)
        for call, message in [
            (lambda: bi.pymc.IntervalCensored("y", late.ph(0), left, right), "same entry="),
            (lambda: bi.pymc.IntervalCensored("y", late.ph([0, 1]), left, right), "shape"),
            (lambda: bi.pymc.IntervalCensored("y", late.ph(0), left, right[:3]), "3 values"),
            (lambda: bi.pymc.IntervalCensored("y", late.ph(0), left + 1.5, right), "row"),
            (lambda: bi.pymc.IntervalCensored("y", pm.Normal("z"), left, right), "registered"),
            (lambda: late.ph(0).survival(pm.Normal("t")), "known numbers"),
        ]:
            with pytest.raises(ValueError, match=message):
                call()
        with pytest.raises(TypeError, match="ph"):
            bi.pymc.IntervalCensored("y", late, left, right)
        bi.pymc.IntervalCensored("no events", pm.Exponential.dist(1), left, left + INF)


@pytest.mark.slow
@pytest.mark.parametrize("name", in_ci(["cosmesis", "veteran", "channing", "mice"], "channing"))
def test_the_five_line_model_passes_the_usual_diagnostics(name):
    data = bi.datasets.load(name)
    data = data.loc[data.index.repeat(data.get("count", 1))]  # each subject has its own dose
    roles = {"entry": data["entry"]} if "entry" in ROLES.get(name, {}) else {}
    measured = np.random.default_rng(0).normal(size=len(data))
    with pm.Model():
        dose = pm.Normal("dose", measured, 0.3)
        baseline = bi.pymc.SplineBaseline("h0", data["left"], data["right"], **roles)
        law = baseline.ph(pm.Normal("beta") * dose)
        bi.pymc.IntervalCensored("y", law, data["left"], data["right"], **roles)
        # At the default of 0.8, one or two draws in a thousand diverge on these two sets.
        careful = {"target_accept": 0.9} if name in ("mice", "cav") else {}
        idata = pm.sample(chains=4, **careful, **QUIET)
    table = az.summary(idata, var_names="~dose", kind="diagnostics", round_to="none")
    assert idata.sample_stats["diverging"].mean() <= 0.001
    assert table["r_hat"].max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400


FAMILY_BLOCKS = list(
    zip(
        BASELINES,
        ["ph", "ph", "po"],
        [bi.SplinePH, bi.PiecewisePH, bi.ProportionalOdds],
        strict=True,
    )
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "link", "family"),
    in_ci(FAMILY_BLOCKS, FAMILY_BLOCKS[0]),
)
def test_without_a_layer_the_blocks_are_the_family(baseline, link, family):
    data, post = bi.datasets.load("cosmesis"), draw(bundled(family, "cosmesis"))
    treated = (data["treatment"] == "RCT").to_numpy(dtype=float)
    with pm.Model():
        effect = getattr(getattr(bi.pymc, baseline)("h0", data["left"], data["right"]), link)
        beta = pm.Normal("beta", sigma=2.5)
        bi.pymc.IntervalCensored(
            "y", effect(beta * (treated - treated.mean())), data["left"], data["right"]
        )
        pm.Deterministic("survival", effect(beta * (1 - treated.mean())).survival([12, 24, 36]))
        idata = pm.sample(chains=4, target_accept=0.9, **QUIET)  # as the families' own do
        pm.compute_log_likelihood(idata, progressbar=False)
    assert idata.sample_stats["diverging"].mean() <= 0.001
    assert float(idata.posterior["beta"].mean()) == pytest.approx(post.coef.item(), abs=0.03)
    theirs = idata.posterior["survival"].quantile([0.5, 0.025, 0.975], ("chain", "draw")).T
    ours = post.survival({"treatment": "RCT"}, [12, 24, 36])[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(theirs, ours, atol=0.015)
    assert az.loo(idata).elpd == pytest.approx(post.loo().elpd, abs=0.5)
