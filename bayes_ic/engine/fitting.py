"""From an estimate to a Fit: standard errors, the bootstrap, and the verdict."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from bayes_ic.catalogue import Family
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.estimates import ROUGH, Estimate
from bayes_ic.engine.identification import unidentified
from bayes_ic.engine.misfit import misfit, noting_start
from bayes_ic.engine.small_strata import crowded_warning, likely_bias
from bayes_ic.engine.survey import few_degrees
from bayes_ic.engine.verdicts import judged, rounded_times
from bayes_ic.errors import DataError, choose, whole_number
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.resampling import Seed, bootstrap
from bayes_ic.progress import waiting
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Description, Fitted
from bayes_ic.results.steps import StepCurves
from bayes_ic.results.uncertainty import Draws, Point, Uncertainty
from bayes_ic.threads import serial_blas

N_BOOT = 200
FEW_CLUSTERS = 15
#: The share of resamples that may fail before the rest are doubtful.
MAX_FAILED = 0.05


@dataclass(frozen=True)
class FitOptions:
    se: str
    n_boot: int | None
    random_seed: Seed
    n_jobs: int | None
    progressbar: bool


def _choose_errors(options: FitOptions, estimate: Estimate, rows: Rows) -> str:
    choose("se", options.se, ["auto", *estimate.errors, "bootstrap", "none"])
    if options.n_boot is not None and options.se not in ("auto", "bootstrap"):
        raise ValueError(f"n_boot applies to se='bootstrap', not se={options.se!r}.")
    able = [name for name in estimate.errors if rows.simple or name in ("robust", "sandwich")]
    if options.se == "auto":
        return able[0] if able and options.n_boot is None else "bootstrap"
    if options.se not in (*able, "bootstrap", "none"):
        ignored = "cluster=" if rows.survey is None else "the sampling design"
        raise ValueError(f"se={options.se!r} would ignore {ignored}. Use se='auto' or 'bootstrap'.")
    return options.se


def _bootstrapped(
    estimate: Estimate, rows: Rows, options: FitOptions
) -> tuple[Estimate, Uncertainty]:
    count = whole_number("n_boot", N_BOOT if options.n_boot is None else options.n_boot, 2)
    drawn = bootstrap(
        estimate.refit, rows, count, options.random_seed, options.n_jobs, options.progressbar
    )
    problems, remarks = list(estimate.problems), list(estimate.remarks)
    curves = estimate.interpretation.curves
    if isinstance(curves, StepCurves) and curves.coarse:
        remarks.append(
            "Bootstrap limits for a step curve (not for coefficients) are unreliable unless "
            "subjects share their visit times. The default limits do not need that."
        )
    if drawn.failed > MAX_FAILED * count:
        problems.append(
            f"{drawn.failed} of {count} bootstrap resamples had no estimate. Errors from the rest "
            "are too small. Simplify the model, or use sample()."
        )
    elif drawn.failed:
        remarks.append(f"{drawn.failed} bootstrap resamples had no estimate and are left out.")
    details = estimate.details | {"n_boot": count, "n_failed": drawn.failed}
    enough = len(drawn.estimates) > 1
    errors = Draws(estimate.theta, drawn.estimates, False) if enough else Point(estimate.theta)
    return replace(estimate, problems=problems, remarks=remarks, details=details), errors


def _doubts(estimate: Estimate, data: Observations, family: Family) -> tuple[list[str], list[str]]:
    """The estimate's problems and remarks, with those that the data themselves give cause for."""
    problems, remarks = list(estimate.problems), list(estimate.remarks)
    if data.rows.survey is not None:
        remarks += few_degrees(data)
    elif 0 < (clusters := len(data.levels("cluster"))) < FEW_CLUSTERS:
        remarks.append(f"With only {clusters} clusters, the standard errors may be too small.")
    if not (family.allows_ties or estimate.interpretation.curves.stepped):
        for advice in rounded_times(data):
            if problems:  # spikes at the tied times are then the likely cause
                problems = [advice, *(one for one in problems if one != ROUGH)]
            else:
                remarks.append(advice)
    curves = estimate.interpretation.curves
    untold, cautions = unidentified(curves, estimate.theta[None], data)
    problems, remarks = untold + problems, remarks + cautions
    if not (curves.stepped or problems):
        remarks += misfit(curves, estimate.theta[None], data.rows)
        if likely_bias(data):
            remarks.append(crowded_warning(data))
    return problems, remarks


def fit(
    estimator: Callable[[], Estimate],
    method: str,
    options: FitOptions,
    data: Observations,
    family: Family,
    description: Description,
    kind_of_fit: type[Fit],
) -> Fit:
    try:
        with waiting(f"Fitting by {method}", options.progressbar), serial_blas():
            estimate = estimator()
    except FitFailure as failure:
        raise DataError(f"The model cannot be fitted to these data. {failure}") from failure
    kind = _choose_errors(options, estimate, data.rows)
    if kind == "bootstrap" and not all(isinstance(own, Real) for own in data.roles.rates.values()):
        raise ValueError(
            "The bootstrap would take the priors' error rates as known. Use se='auto' or 'robust'."
        )
    errors: Uncertainty = Point(estimate.theta)
    if kind == "bootstrap" and estimate.problems and options.se == "auto":
        kind = "none"  # resamples of a fit that failed would fail too, and slowly
    elif kind == "bootstrap":
        estimate, errors = _bootstrapped(estimate, estimate.resampled or data.rows, options)
    elif kind != "none":
        with waiting("Finding standard errors", options.progressbar), serial_blas():
            errors = estimate.errors[kind](np.random.default_rng(options.random_seed))
    problems, remarks = _doubts(estimate, data, family)
    meaning, seed = noting_start(estimate.interpretation, data.rows), recorded(options.random_seed)
    scale = 1.0 if data.rows.survey is None else data.rows.survey.scale
    found = kind_of_fit(
        method=method,
        converged=not problems,
        warnings=problems + remarks,
        log_likelihood=float(scale * estimate.log_likelihood),
        df=float(estimate.df),
        se_method=kind,
        details=estimate.details,
        _fitted=Fitted(data, description, meaning, errors, seed),
        **estimate.extra,
    )
    return judged(found, problems)


def recorded(seed: Seed) -> int | None:
    return int(seed) if isinstance(seed, int | np.integer) else None
