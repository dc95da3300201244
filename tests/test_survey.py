"""Sampling weights and designs: peers' values, second routes, and what must refuse them."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_ic as bi
from bayes_ic.cli import app
from bayes_ic.data.rows import collapse
from bayes_ic.engine.model import posterior_setup
from bayes_ic.inference import survey
from bayes_ic.inference.laplace import sample_laplace
from bayes_ic.inference.resampling import resample, sandwich
from bayes_ic.inference.survey_draws import with_design_spread
from bayes_ic.results.result import internals
from tests.support import mixed

#: The package msm's cav (Sharples et al., 2003; GPL >= 2), with invented weights, strata and units.
FILE = Path(__file__).parent / "fixtures" / "cav_made_up_design.csv"
CAV = pd.read_csv(FILE)
FORMULA = "Interval(left, right) ~ donor_age + female"
WEIGHTED = {"sampling_weights": "weight"}
STRATIFIED = WEIGHTED | {"sampling_strata": "stratum"}
DESIGN = STRATIFIED | {"cluster": "psu"}
ESTIMATORS = [
    (bi.SplinePH, "reml"),
    (bi.PiecewisePH, "mle"),
    (bi.Parametric, "mle"),
    (bi.HEFT, "stepwise"),
    (bi.ProportionalOdds, "huang-rossini"),
    (bi.ProportionalOdds, "npmle"),
    (bi.AFT, "smooth"),
    (bi.CoxPH, "npmle"),
    (bi.Turnbull, "npmle"),
]
LIMITS = ["estimate", "lower", "upper"]


def model_of(family, data=CAV, **design):
    formula = "Interval(left, right) ~ female" if family is bi.Turnbull else FORMULA
    return family(formula, data, **design)


def numbers(result):
    """The coefficients and a curve, with their limits."""
    tables = result.summary(), result.survival(times=[2.5, 5.5])
    return np.vstack([table[LIMITS] for table in tables])


def as_survreg(fit):
    """The intercept, the coefficients and the log scale; then their standard errors."""
    table = pd.concat([fit.parameters(), fit.summary()]).loc[
        ["intercept", *fit.coef.index, "scale"]
    ]
    estimate, se = table["estimate"].to_numpy(copy=True), table["se"].to_numpy(copy=True)
    estimate[-1], se[-1] = np.log(estimate[-1]), se[-1] / estimate[-1]
    return estimate, se


def right_censored(data):
    event = np.isfinite(data["right"])
    return data.assign(event=1 * event, time=data["right"].where(event, data["left"]))


@cache
def weibull():
    return bi.Parametric(FORMULA, CAV, **DESIGN).fit()


@cache
def posterior():
    return bi.Parametric(FORMULA, CAV, **DESIGN).sample(method="laplace", random_seed=1)


# Peers


def test_weights_alone_match_surpyval():
    # surpyval 0.32: WeibullAFT.fit(x, Z, c, w=weight). Its sandwich lacks the factor n / (n - 1).
    fit = bi.Parametric(FORMULA, CAV, **WEIGHTED).fit()
    estimate, se = as_survreg(fit)
    alpha, beta = 17.253061780117356, 1.2195080966811638
    wanted = [np.log(alpha), -0.021826159051629955, 0.4932476647630752, -np.log(beta)]
    errors = [3.08431831034768 / alpha, 0.005305802781945256, 0.21911754780410636]
    assert fit.log_likelihood == pytest.approx(-1714.7457440179467, abs=1e-7)
    assert estimate == pytest.approx(wanted, abs=1e-6)
    assert se * np.sqrt(563 / 564) == pytest.approx([*errors, 0.08863216339318469 / beta], rel=2e-6)


def test_a_design_matches_the_linearisation_of_svysurvreg():
    # survey 4.5: svysurvreg(Surv(L, R, type = "interval2") ~ donor_age + female,
    # svydesign(ids = ~psu, strata = ~stratum, weights = ~weight, data = d)). Its own errors use a
    # score of the wrong sign for the scale, so these are from an independent evaluation.
    estimate, se = as_survreg(weibull())
    wanted = [2.84798959254213, -0.0218261582659024, 0.493247703324444, -0.19844756539354]
    errors = [0.1818760620289243, 0.005366974553891851, 0.22736886776413193, 0.10349984990285083]
    assert estimate == pytest.approx(wanted, abs=1e-7)
    assert se == pytest.approx(errors, rel=1e-6)


#: survey 4.1.1: withReplicates() of survreg(), on the stratified jackknife of the same design.
JACKKNIFE = [0.188122474956721, 0.00548163615371871, 0.234225768017297, 0.106026450318998]


def test_refits_on_replicate_weights_match_the_jackknife_of_survey():
    moves = []
    for psu, stratum in CAV.groupby("psu")["stratum"].first().items():
        factor = np.where(CAV["stratum"] == stratum, 10 / 9, 1) * (CAV["psu"] != psu)
        fit = bi.Parametric(FORMULA, CAV.assign(weight=CAV["weight"] * factor), **DESIGN).fit()
        moves.append(as_survreg(fit)[0] - as_survreg(weibull())[0])
    assert np.sqrt(30 * 0.9 * np.var(moves, axis=0)) == pytest.approx(JACKKNIFE, rel=1e-5)


def test_the_bootstrap_agrees_with_the_jackknife_of_survey():
    fit = bi.Parametric(FORMULA, CAV, **DESIGN).fit(n_boot=1000, random_seed=1)
    assert as_survreg(fit)[1] == pytest.approx(JACKKNIFE, rel=0.08)
    assert "Rao and Wu" in repr(fit)


@pytest.mark.parametrize(
    ("design", "above", "errors", "freedom"),
    [
        (DESIGN, -1, [0.00577470527983, 0.30792190630297], 27),
        (STRATIFIED, -1, [0.00660139937836, 0.25770017398656], 561),
        (WEIGHTED, -1, [0.00659394361316, 0.25792393599436], 563),
        (DESIGN, 45, [0.0342120679432, 0.5939203237842], 24),
        (STRATIFIED, 45, [0.0404312453938, 0.6254834505486], 73),
    ],
)
def test_cox_matches_svycoxph_in_populations_and_subpopulations(design, above, errors, freedom):
    # survey 4.1.1: svycoxph(Surv(time, event) ~ donor_age + female, method = "breslow",
    # design = subset(svydesign(...), donor_age > above)), and degf() of that design.
    data = right_censored(CAV).assign(weight=CAV["weight"] * (CAV["donor_age"] > above))
    fit = bi.CoxPH("Surv(time, event) ~ donor_age + female", data, **design).fit()
    wanted = [0.0483326851354, -0.7575727316712] if above > 0 else [0.02881027702, -0.5382446258]
    assert fit.coef.to_numpy() == pytest.approx(wanted, rel=1e-6)
    assert fit.summary()["se"].to_numpy() == pytest.approx(errors, rel=1e-6)
    assert f"{freedom} degrees of freedom" in " ".join(repr(fit).split())


def test_turnbull_matches_a_weighted_kaplan_meier_curve():
    # survival 3.5-3: survfit(Surv(time, event) ~ 1, weights = weight). The errors are those of
    # survey 4.1.1's svytotal() of its residuals(), which are the subjects' influences.
    fit = bi.Turnbull("Surv(time, event) ~ 1", right_censored(CAV), **DESIGN).fit()
    estimate, lower, _ = fit.survival(times=[2.5, 5.5])[LIMITS].to_numpy().T
    se = np.log(np.log(lower) / np.log(estimate)) / 1.959963985 * -np.log(estimate) * estimate
    assert estimate == pytest.approx([0.846009997602, 0.630689064456], rel=1e-7)
    assert se == pytest.approx([0.0206784067349, 0.0210810715636], rel=1e-5)


# Second routes


@pytest.mark.parametrize("design", [DESIGN, STRATIFIED])
def test_the_variance_of_a_total_by_formula_by_slices_and_by_resampling(design):
    # Two units in each stratum, where the factor n / (n - 1) doubles the variance.
    data = CAV.assign(psu=CAV["psu"] % 2, stratum=CAV["psu"] // 2)
    if "cluster" not in design:
        data = data.assign(psu=np.arange(len(data)), stratum=np.arange(len(data)) // 2)
    data = data.assign(weight=data["weight"] * (data["donor_age"] > 25))
    rows = internals(bi.Parametric(FORMULA, data, **design).fit(se="none")).data.rows
    totals = (data["weight"] * data["left"]).groupby([data["stratum"], data["psu"]]).sum()
    wanted = (totals.groupby("stratum").diff() ** 2).sum() / rows.survey.scale**2
    slices = [(part, rows.left[part, None]) for part in (slice(0, 100), slice(100, len(rows)))]
    assert sandwich(np.eye(1), slices, rows).item() == pytest.approx(wanted)
    rng = np.random.default_rng(1)
    drawn = [(own := resample(rows, rng)).weight @ own.left for _ in range(1500)]
    assert np.var(drawn) == pytest.approx(wanted, rel=0.12)
    assert np.mean(drawn) == pytest.approx(rows.weight @ rows.left, abs=4 * (wanted / 1500) ** 0.5)


@pytest.mark.parametrize(("family", "method"), ESTIMATORS)
def test_results_ignore_the_scale_of_the_weights_and_survive_saving(family, method, tmp_path):
    fit = model_of(family, **DESIGN).fit(method)
    other = model_of(family, CAV.assign(weight=CAV["weight"] * 1234.567), **DESIGN).fit(method)
    assert fit.converged and fit.se_method == "robust"
    assert numbers(other) == pytest.approx(numbers(fit), rel=1e-9)
    assert other.log_likelihood == pytest.approx(1234.567 * fit.log_likelihood)
    assert fit.counts == model_of(family).counts
    fit.save(tmp_path / "fit.nc")
    again = bi.load(tmp_path / "fit.nc")
    assert numbers(again) == pytest.approx(numbers(fit), rel=1e-12) and repr(again) == repr(fit)


@pytest.mark.parametrize(("family", "method"), ESTIMATORS)
def test_linearised_errors_agree_with_the_bootstrap(family, method):
    if family is bi.Turnbull:  # its resamples are reliable only if visits are shared
        data = CAV.assign(left=np.floor(CAV["left"] / 2.5) * 2.5)
        data = data.assign(right=np.where(np.isfinite(CAV["right"]), data["left"] + 2.5, np.inf))
        model = bi.Turnbull("Interval(left, right) ~ 1", data, **DESIGN)
    else:
        model = model_of(family, **DESIGN)
    fits = model.fit(method), model.fit(method, n_boot=150, random_seed=1)
    tables = [fit.summary() if len(fit.coef) else fit.survival(times=[5.0]) for fit in fits]
    first, second = ((table["upper"] - table["lower"]).to_numpy() for table in tables)
    assert first == pytest.approx(second, rel=0.2)


@pytest.mark.parametrize("family", [bi.Parametric, bi.CoxPH])
@pytest.mark.parametrize("design", [DESIGN, STRATIFIED])
def test_counts_beside_sampling_weights_are_repeated_rows(family, design):
    data = CAV.assign(count=np.arange(len(CAV)) % 3)
    counted = family(FORMULA, data, weights="count", **design).fit()
    # Moved a little, the copies cannot be merged again.
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    repeated["donor_age"] += 1e-9 * np.arange(len(repeated)) / len(repeated)
    assert numbers(counted) == pytest.approx(numbers(family(FORMULA, repeated, **design).fit()))
    imputed = counted.impute(1, random_seed=1)["row"]
    assert (np.bincount(imputed, minlength=len(data)) == data["count"]).all()


def test_rows_that_differ_only_in_their_design_are_not_merged():
    data = pd.concat([CAV[:50]] * 4).assign(weight=np.repeat([1, 2, 1, 1], 50))
    data = data.assign(stratum=np.repeat([1, 1, 2, 1], 50))
    table = internals(bi.Parametric(FORMULA, data, **STRATIFIED).fit()).data.table
    rows = collapse(table)[0]
    assert len(rows) == 3 * len(CAV[:50].drop_duplicates(["left", "right", "donor_age", "female"]))
    assert rows.copies.sum() == 200


def test_unit_labels_may_repeat_across_strata():
    fit = bi.Parametric(FORMULA, CAV.assign(psu=CAV["psu"] % 100), **DESIGN).fit()
    assert numbers(fit) == pytest.approx(numbers(weibull()))


def test_rows_outside_the_subpopulation_may_lack_values_and_dropped_rows_are_outside_it():
    inside = CAV["donor_age"] > 50
    zeroed = CAV.assign(weight=CAV["weight"] * inside)
    holes = CAV.assign(donor_age=CAV["donor_age"].where(inside))
    formula = "Interval(left, right) ~ donor_age"
    fit = bi.Parametric(formula, zeroed, **DESIGN).fit()
    both = bi.Parametric(formula, holes.assign(weight=zeroed["weight"]), **DESIGN).fit()
    dropped = bi.Parametric(formula, holes, missing="drop", **DESIGN).fit()
    removed = bi.Parametric(formula, CAV[inside], **DESIGN).fit()
    assert numbers(both) == pytest.approx(numbers(fit))
    assert numbers(dropped) == pytest.approx(numbers(fit))
    assert numbers(removed) != pytest.approx(numbers(fit), rel=1e-3)
    assert sum(fit.counts.values()) == inside.sum()
    assert "outside the subpopulation" in " ".join(repr(fit).split())


@pytest.mark.parametrize("family", [bi.Parametric, bi.CoxPH])
def test_predictions_are_those_of_the_population_that_the_weights_stand_for(family):
    data = mixed(200, late=True).assign(weight=1 + np.arange(200) % 5)
    data["weight"] *= 1 + 2 * (data["x"] > 0)
    shared = {"entry": "entry", "strata": "site"}
    formula = "Interval(left, right) ~ x + g"
    surveyed = family(formula, data, **WEIGHTED, **shared).fit()
    population = family(formula, data, weights="weight", **shared).fit()
    for standardise in (False, True):
        own, wanted = (
            fit.survival(times=[1.0, 2.0], standardise=standardise)
            for fit in (surveyed, population)
        )
        assert own["estimate"].to_numpy() == pytest.approx(wanted["estimate"], rel=1e-5)
    assert surveyed.log_likelihood == pytest.approx(population.log_likelihood)
    assert f"{(data['entry'] > 0).sum()} entered late" in repr(surveyed)


@pytest.mark.parametrize("family", [bi.PiecewisePH, bi.CoxPH])
def test_start_stop_rows_make_one_unit_of_each_subject(family):
    heart = bi.datasets.load("heart").assign(weight=lambda own: own["id"] % 4)
    formula, shared = "Interval(left, right) ~ age + transplant", {"entry": "entry"} | WEIGHTED
    shared |= {"cuts": [50, 200]} if family is bi.PiecewisePH else {}
    linked = family(formula, heart, id="id", **shared).fit()
    clustered = family(formula, heart, cluster="id", **shared).fit()
    assert linked.summary().to_numpy() == pytest.approx(clustered.summary().to_numpy(), rel=1e-5)
    with pytest.raises(bi.DataError, match="more than one value of 'weight'"):
        family(formula, heart.assign(weight=1.0 * (heart["entry"] == 0)), id="id", **shared)


def repeated_in_units(copies=6):
    """Each subject several times over, as a unit: no more information than it has once."""
    data = mixed(300).assign(psu=np.arange(300), weight=1.0)
    return data, pd.concat([data] * copies, ignore_index=True)


def test_copies_within_a_unit_do_not_make_heft_add_knots_nor_the_misfit_warning_fire():
    once, often = repeated_in_units(20)
    formula, design = "Interval(left, right) ~ x + g", WEIGHTED | {"cluster": "psu"}
    knots = [
        len(bi.HEFT(formula, data, **own).fit(se="none").details["knots"])
        for data, own in ((once, {}), (often, design), (often, {}))
    ]
    assert knots[0] == knots[1] < knots[2]

    def misfits(data, **own):
        return any(
            "does not follow" in w for w in bi.Parametric(formula, data, **own).fit().warnings
        )

    assert misfits(often) and not misfits(often, **design)
    steep = often.assign(left=often["left"] ** 0.3, right=often["right"] ** 0.3)
    assert misfits(steep, dist="exponential", **design)


def test_copies_within_a_unit_do_not_roughen_a_spline():
    once, often = repeated_in_units(20)
    formula, knots = "Interval(left, right) ~ x + g", np.linspace(0.2, 3, 10)
    wanted, found, ignored = (
        bi.SplinePH(formula, data, knots, **own).fit()
        for data, own in ((once, {}), (often, WEIGHTED | {"cluster": "psu"}), (often, {}))
    )
    assert found.df == pytest.approx(wanted.df, abs=0.05) and ignored.df > wanted.df + 2
    assert found.log_likelihood == pytest.approx(20 * wanted.log_likelihood, rel=1e-4)
    assert "design effect, 20.07" in " ".join(repr(found).split())


def test_the_design_effect_of_copies_is_their_number():
    fit = bi.Parametric(
        "Interval(left, right) ~ x", repeated_in_units()[1], cluster="psu", **WEIGHTED
    )
    rows = internals(fit.fit()).data.rows
    scores = (rows.left - np.average(rows.left, weights=rows.weight))[:, None]
    effect = survey.design_effect(np.eye(1), [(slice(None), scores)], rows)
    assert effect == pytest.approx(6 * 300 / 299)


def test_a_heavy_subject_is_not_a_tie():
    data = bi.datasets.load("veteran").assign(weight=np.where(np.arange(137) % 20, 1, 200))
    fit = bi.Parametric("Interval(left, right) ~ karno", data, **WEIGHTED).fit()
    assert not any("tied" in warning for warning in fit.warnings)


def test_few_degrees_of_freedom_get_a_remark():
    assert "only 27 degrees of freedom" in weibull().warnings[-1] and weibull().converged
    assert "only 27 degrees of freedom" in posterior().warnings[-1]
    assert not any("degrees" in w for w in bi.Parametric(FORMULA, CAV, **STRATIFIED).fit().warnings)
    data = CAV.assign(psu=np.arange(len(CAV)) // 6, region=np.arange(len(CAV)) < 30)
    fit = bi.Turnbull("Interval(left, right) ~ region", data, cluster="psu", **WEIGHTED).fit()
    assert "curve of 'True', the design has only 4 degrees" in fit.warnings[-1]


def test_small_strata_are_not_corrected_as_if_the_sample_were_simple():
    model = bi.CoxPH(FORMULA, CAV, strata="psu", **DESIGN)
    with pytest.warns(bi.ConvergenceWarning, match="belong in sampling_strata"):
        assert not model.fit().converged
    with pytest.raises(bi.DataError, match="correct=True would ignore the sampling design"):
        model.fit(correct=True)


# Posteriors


def test_a_large_samples_posterior_has_the_spread_of_the_sandwich():
    data = pd.concat([CAV.assign(stratum=CAV["stratum"] + 10 * at) for at in range(8)])
    model = bi.Parametric(FORMULA, data, **DESIGN)
    post, fit = model.sample(method="laplace", random_seed=1), model.fit()
    assert as_survreg(post)[1] == pytest.approx(as_survreg(fit)[1], rel=0.05)
    assert (np.abs(post.coef - fit.coef) < 0.2 * fit.summary()["se"]).all()


def test_a_posterior_says_what_it_is_and_keeps_only_the_stretched_draws(tmp_path):
    post = posterior()
    assert post.converged and "pseudo-posterior" in repr(post)
    assert "log_likelihood" not in post.idata
    assert post.idata.posterior["beta"].std(["chain", "draw"], ddof=1).values == pytest.approx(
        post.summary()["se"]
    )
    post.save(tmp_path / "post.nc")
    assert numbers(bi.load(tmp_path / "post.nc")) == pytest.approx(numbers(post))


def test_the_stretch_changes_the_spread_of_draws_and_not_their_mean():
    target = posterior_setup(bi.Parametric(FORMULA, CAV, **DESIGN)).log_posterior
    sampled = sample_laplace(target, 1000, 4, np.random.default_rng(1), lambda count: None)
    before, after = sampled.draws, with_design_spread(target, sampled).draws
    assert after.mean(axis=(0, 1)) == pytest.approx(before.mean(axis=(0, 1)), rel=1e-6)
    assert after.std(axis=(0, 1)) != pytest.approx(before.std(axis=(0, 1)), rel=0.02)


def test_copies_within_a_unit_do_not_outweigh_a_prior():
    once, often = repeated_in_units()
    formula, priors = "Interval(left, right) ~ x", {"beta": bi.Prior("Normal", sigma=0.05)}
    wanted, found = (
        bi.Parametric(formula, data, priors=priors, **own).sample(method="laplace", random_seed=1)
        for data, own in ((once, {}), (often, WEIGHTED | {"cluster": "psu"}))
    )
    assert found.coef.to_numpy() == pytest.approx(wanted.coef, rel=0.02)


@pytest.mark.parametrize("family", [bi.SplinePH, bi.CoxPH])
def test_copies_within_a_unit_do_not_narrow_a_posterior(family):
    once, often = repeated_in_units()
    formula, options = "Interval(left, right) ~ x + g", {"method": "laplace", "random_seed": 1}
    post = family(formula, often, cluster="psu", **WEIGHTED).sample(3000, **options)
    wanted = bi.SplinePH(formula, once).fit(se="robust")
    assert post.summary()["se"].to_numpy() == pytest.approx(wanted.summary()["se"], rel=0.1)


def test_a_stretch_without_events_keeps_its_uncertainty():
    left = np.tile([0.0, 1.0, 3.0, 3.0], 25)
    data = {"left": left, "right": np.tile([1.0, 2.0, np.inf, np.inf], 25), "weight": 1 + 0 * left}
    options = {"method": "nuts", "random_seed": 1}
    upper = [
        bi.Turnbull("Interval(left, right) ~ 1", data, **own).sample(**options).hazard(times=2.5)
        for own in ({}, WEIGHTED)
    ]
    assert upper[1]["upper"].item() == pytest.approx(upper[0]["upper"].item(), rel=0.2)


# Checks, reports and the command line


def test_the_checks_turnbull_curve_is_that_of_a_subpopulation():
    check = bi.check_survival(weibull(), by="female")
    own = check.details[check.details["group"] == "female = 1"]
    data = CAV.assign(weight=CAV["weight"] * CAV["female"])
    free = (
        bi.Turnbull("Interval(left, right) ~ 1", data, **DESIGN).fit().survival(None, own["time"])
    )
    assert own["turnbull"].to_numpy() == pytest.approx(free["estimate"], abs=1e-6)
    # The reach of a step depends on the weights' scale, which here is the whole sample's.
    assert np.nanmedian(np.abs(own["lower"].to_numpy() - free["lower"])) < 1e-6
    assert check["n"].tolist() == CAV["female"].value_counts().sort_index().tolist()


def test_copies_within_a_unit_do_not_sharpen_the_checks():
    formula, design = "Interval(left, right) ~ x + g", WEIGHTED | {"cluster": "psu"}
    fits = [bi.Parametric(formula, data, **design).fit() for data in repeated_in_units(3)]
    first, second = (bi.check_proportional_hazards(fit) for fit in fits)
    assert "Design-based Wald" in first.note
    assert second["se"][:2].to_numpy() == pytest.approx(first["se"][:2], rel=0.1)
    first, second = (bi.check_residuals(fit, "g")._options["means"]["se"] for fit in fits)
    assert second.to_numpy() == pytest.approx(first, rel=1e-5)


def test_the_command_line_fits_samples_and_reports(tmp_path):
    flags = "--sampling-weights weight --sampling-strata stratum --cluster psu --model parametric"
    words = ["fit", str(FILE), FORMULA, *flags.split(), "--sampler", "laplace", "--seed", "1"]
    run = CliRunner().invoke(app, [*words, "--out", str(tmp_path / "out")])
    assert run.exit_code == 0, run.output
    assert numbers(bi.load(tmp_path / "out" / "fit.nc")) == pytest.approx(numbers(weibull()))
    post = bi.load(tmp_path / "out" / "posterior.nc")
    assert numbers(post) == pytest.approx(numbers(posterior()))
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "30 units of" in page and "predictive check would ignore the sampling design" in page


# Refusals


@pytest.mark.parametrize(
    "call",
    [
        lambda: weibull().aic,
        lambda: weibull().bic,
        lambda: bi.likelihood_ratio_test(weibull(), weibull()),
        lambda: posterior().loo(),
        lambda: bi.compare_loo([posterior(), posterior()]),
        lambda: posterior().predictive(),
        lambda: bi.check_predictive(weibull()),
        lambda: bi.check_sensitivity(posterior()),
        lambda: model_of(bi.Parametric, **WEIGHTED).fit(se="model"),
        lambda: model_of(bi.CoxPH, **WEIGHTED).fit(se="profile"),
        lambda: model_of(bi.Turnbull, **WEIGHTED).to_pymc(),
        lambda: model_of(bi.Parametric, **WEIGHTED).from_idata(posterior().idata),
        lambda: model_of(bi.PiecewisePH, **WEIGHTED).sample(augment=True),
    ],
)
def test_what_would_ignore_the_design_refuses(call):
    with pytest.raises(ValueError, match="would ignore the sampling design"):
        call()


def test_an_estimator_that_cannot_take_weights_names_one_that_can():
    for family in (bi.HARE, bi.LocalLikelihoodPH):
        with pytest.raises(ValueError, match=r"cannot honour sampling_weights=.*SplinePH"):
            family(FORMULA, CAV, **WEIGHTED)
    unable = [(bi.CoxPH, "em"), (bi.ProportionalOdds, "shen")]
    for family, method in [*unable, *((bi.AFT, name) for name in bi.AFT.methods[1:])]:
        with pytest.raises(ValueError, match=f"sampling design. These can: '{family.methods[0]}'"):
            family(FORMULA, CAV, **WEIGHTED).fit(method)


def test_random_effects_are_refused():
    for formula, own in ((FORMULA, {"frailty": "psu"}), (FORMULA + " + (1 | psu)", {})):
        with pytest.raises(bi.DataError, match="would need weights of its own"):
            bi.SplinePH(formula, CAV, **own, **WEIGHTED)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("weight", -1.0, r"'weight' is negative.*7.*or 0 to put it outside"),
        ("weight", np.inf, r"'weight' is negative or infinite.*7"),
        ("weight", np.nan, r"'weight' is missing.*7.*or 0 to put it outside"),
        ("stratum", np.nan, r"'stratum' is missing.*7.*Fill them in"),
        ("psu", np.nan, r"'psu' is missing.*7.*Fill them in"),
        ("stratum", 9.0, r"'stratum' has a single sampling unit at 9.*7.*Merge"),
    ],
)
def test_a_faulty_design_is_refused_with_its_column_rows_and_remedy(
    column, value, message, missing
):
    data = CAV.assign(**{column: CAV[column].where(CAV.index != 7, value)})
    with pytest.raises(bi.DataError, match=message):
        bi.Parametric(FORMULA, data, missing=missing, **DESIGN)


def test_a_weight_that_outweighs_the_rest_is_remarked_on():
    data = CAV.assign(weight=CAV["weight"].where(CAV.index != 5, 2000))
    fit = bi.Parametric(FORMULA, data, **WEIGHTED).fit()
    assert any("weights outweigh the rest" in one for one in fit.warnings)
