"""``bayes-ic fit``."""

import inspect
import secrets
from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from bayes_ic.catalogue import DECLARED, FAMILIES, SURVEY, supporting
from bayes_ic.cli import flags, output, publishing, tables
from bayes_ic.cli.flags import described
from bayes_ic.data.paths import Paths
from bayes_ic.data.roles import names_tests
from bayes_ic.data.validation import check_storable
from bayes_ic.engine.model import data_of, fits_by_default
from bayes_ic.errors import choose, listed
from bayes_ic.files import csv_text
from bayes_ic.reporting.page import report_bytes
from bayes_ic.results.result import Result, saved_bytes

MODELS = {family.command: name for name, family in DECLARED.items()}
FILES = ("summary.csv", "fit.nc", "posterior.nc", "report.html")


def fit(
    file: Annotated[Path, typer.Argument(help="CSV, Excel, Parquet, SAS, Stata, SPSS or R data.")],
    formula: Annotated[str, typer.Argument(help="Such as 'Interval(left, right) ~ treatment'.")],
    model: Annotated[str, described(" | ".join(MODELS))] = "spline",
    inference: Annotated[
        str | None, described("both | bayes | frequentist. By default, all that the model allows.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="By default one is drawn, and printed.", min=0)
    ] = None,
    out: Annotated[Path, described("The folder for the results.")] = Path("bayes-ic-results"),
    force: publishing.Force = False,
    entry: Annotated[str | None, described("The column of entry times.")] = None,
    weights: Annotated[str | None, described("The column of counts.")] = None,
    strata: Annotated[
        list[str] | None, described("A column whose levels have their own baselines. Repeatable.")
    ] = None,
    cluster: Annotated[
        str | None, described("The column of clusters, or of sampling units.")
    ] = None,
    sampling_weights: Annotated[
        str | None, described("The column of survey or propensity weights.")
    ] = None,
    sampling_strata: Annotated[str | None, described("The column of a survey's strata.")] = None,
    frailty: Annotated[
        str | None, described("The column of groups with a random intercept.")
    ] = None,
    id: Annotated[str | None, described("The column that names subjects.")] = None,
    paths: Annotated[
        Path | None, described("A file of time-dependent covariates, read like FILE.")
    ] = None,
    paths_time: Annotated[str | None, described("Its column of times; 'time' by default.")] = None,
    interpolation: Annotated[str | None, described("step | linear, for the paths.")] = None,
    cure: Annotated[str | None, described("The terms of the cured share: '~ 1', '~ arm'.")] = None,
    cure_type: Annotated[str | None, described("mixture (the default) | non-mixture")] = None,
    prevalent: Annotated[
        str | None, described("The terms of the share with the event by 0.")
    ] = None,
    right_truncation: Annotated[str | None, described("The column of cutoffs.")] = None,
    growth: Annotated[float | None, described("The growth rate of uncertain origins.")] = None,
    sensitivity: Annotated[str | None, described("A number, or 'Beta(alpha=90, beta=10)'.")] = None,
    specificity: Annotated[str | None, described("Likewise.")] = None,
    cause: Annotated[str | None, described("For competing: the column of causes.")] = None,
    death: Annotated[
        str | None, described("For illness-death: such as 'Surv(exit, died)'.")
    ] = None,
    transition: Annotated[
        list[str] | None, described("For multistate: such as 'well->ill'. Repeatable.")
    ] = None,
    exact: Annotated[
        list[str] | None, described("For multistate: a state that is seen to begin. Repeatable.")
    ] = None,
    baseline: Annotated[
        str | None, described("For those three: spline, piecewise or a law.")
    ] = None,
    prior: Annotated[
        list[str] | None, described("Such as 'beta=Normal(mu=0, sigma=1)'. Repeatable.")
    ] = None,
    closed: Annotated[str | None, described("right (the default) | both")] = None,
    missing: Annotated[str | None, described("raise (the default) | drop")] = None,
    dist: Annotated[str | None, described("For parametric: the law.")] = None,
    effect: Annotated[str | None, described("For parametric: aft | ph | po.")] = None,
    knots: Annotated[str | None, described("A count, or times such as 6,12,24.")] = None,
    cuts: Annotated[str | None, described("A count, or times such as 6,12,24.")] = None,
    varying: Annotated[
        list[str] | None, described("A term whose effect varies. Repeatable.")
    ] = None,
    time_scale: Annotated[str | None, described("For spline: log | linear.")] = None,
    ties: Annotated[str | None, described("For cox: breslow | discrete | efron.")] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option("--set", help="Another argument of the model, such as degree=3. Repeatable."),
    ] = None,
    method: Annotated[str | None, described("The frequentist estimator.")] = None,
    option: Annotated[
        list[str] | None, described("An option of the estimator, such as score=gehan. Repeatable.")
    ] = None,
    se: Annotated[str | None, described("The kind of standard error.")] = None,
    n_boot: Annotated[int | None, described("The number of bootstrap resamples.")] = None,
    jobs: Annotated[int | None, described("Processes for the bootstrap.")] = None,
    sampler: Annotated[str | None, described("auto | nuts | laplace")] = None,
    draws: Annotated[int | None, described("Draws in each chain.")] = None,
    chains: Annotated[int | None, described("Chains.")] = None,
    tune: Annotated[int | None, described("Tuning steps.")] = None,
    target_accept: Annotated[float | None, described("NUTS's acceptance rate.")] = None,
    augment: Annotated[
        bool, typer.Option("--augment", help="For piecewise: latent failure times.")
    ] = False,
    checks: Annotated[bool, described("Put the model checks in the report.")] = True,
    sheet: tables.Sheet = None,
    sep: tables.Sep = None,
    decimal: tables.Decimal = None,
    thousands: tables.Thousands = None,
    encoding: tables.Encoding = None,
    header: tables.Header = None,
    as_text: tables.AsText = None,
    reference: Annotated[
        list[str] | None, described("A reference level, such as arm=placebo. Repeatable.")
    ] = None,
    test: Annotated[
        list[str] | None, described("A column or a term whose joint test is printed. Repeatable.")
    ] = None,
) -> None:
    """Fit a model to a file, print the estimates, and write them with a report."""
    family = _family(model)
    fitting = flags.given(method=method, se=se, n_boot=n_boot, n_jobs=jobs)
    fitting = flags.with_pairs(fitting, option)
    sampling = flags.given(
        method=sampler,
        draws=draws,
        chains=chains,
        tune=tune,
        target_accept=target_accept,
        augment=augment,
    )
    arguments = flags.given(
        entry=entry,
        weights=weights,
        strata=_one_or_several(strata),
        cluster=cluster,
        sampling_weights=sampling_weights,
        sampling_strata=sampling_strata,
        frailty=frailty,
        id=id,
        paths=paths,
        cure=flags.literal(cure),
        cure_type=cure_type,
        prevalent=flags.literal(prevalent),
        right_truncation=right_truncation,
        growth=growth,
        sensitivity=flags.rate("sensitivity", sensitivity),
        specificity=flags.rate("specificity", specificity),
        cause=cause,
        death=death,
        transitions=transition or None,
        exact=exact or None,
        baseline=flags.literal(baseline),
        priors=flags.priors(prior),
        reference=flags.with_pairs({}, reference, str) or None,
        closed=closed,
        missing=missing,
        dist=dist,
        effect=effect,
        knots=flags.literal(knots),
        cuts=flags.literal(cuts),
        varying=varying or None,
        time_scale=time_scale,
        ties=ties,
    )
    arguments = flags.with_pairs(arguments, setting)
    _require_needed(family, arguments)
    by_default = inference is None
    if inference is None:
        has_paths = paths is not None or (id is not None and not names_tests(formula))
        only_clustered = cluster and SURVEY.isdisjoint(arguments)
        fit_only = arguments.get("baseline") == "free" or arguments.get("ties") == "efron"
        if only_clustered or fit_only or (has_paths and not DECLARED[family].samples_paths):
            inference = "frequentist"
        else:
            inference = "both"
    choose("--inference", inference, ("both", "bayes", "frequentist"))
    for_fits = [*fitting, *(name for name in DECLARED[family].fit_only if name in arguments)]
    if inference == "bayes":
        _refuse_idle(for_fits)
    if inference == "frequentist":
        _refuse_idle(sampling | flags.given(prior=prior))
    if paths is None:
        _refuse_idle(flags.given(paths_time=paths_time, interpolation=interpolation))
    if augment and family not in supporting("augment"):
        able = " or ".join(DECLARED[name].command for name in supporting("augment"))
        raise ValueError(f"--augment applies only to --model {able}.")
    if "random_seed" in fitting:
        raise ValueError("Give the seed as --seed, not as an --option.")
    if seed is None:
        seed = secrets.randbelow(10**6)

    with publishing.reserve(out, [out / name for name in FILES], force) as reserved:
        data, changing = tables.read_tables(
            file,
            paths,
            sheet=sheet,
            header=header,
            as_text=as_text,
            sep=sep,
            decimal=decimal,
            thousands=thousands,
            encoding=encoding,
        )
        if changing is not None:
            arguments["paths"] = Paths(
                changing, id or "id", paths_time or "time", interpolation or "step"
            )
        try:
            built = FAMILIES[family](formula, data, **arguments)
        except TypeError as error:
            raise ValueError(str(error)) from error
        check_storable(data_of(built).roles)
        if by_default and inference == "both" and not for_fits and not fits_by_default(built):
            inference = "bayes"
        output.say(f"Read {len(data):,} rows from {file.name}. Seed {seed}.\n{built}\n")

        results: dict[str, Result] = {}
        if inference != "bayes":
            results["Frequentist"] = fitted = built.fit(random_seed=seed, **fitting)
            for term in test or []:  # a mistyped one is refused before the long wait
                fitted.test(term)
            if "n_jobs" in fitting and fitted.se_method != "bootstrap":
                output.tell("Warning: --jobs had no effect, since no bootstrap was run.")
        if inference != "frequentist":
            results["Bayes"] = built.sample(random_seed=seed, **sampling)
        output.show(results, test or [])
        reserved.write_folder(_contents(results, f"Analysis of {file.name}", checks))
    output.finish(results)


def _family(model: str) -> str:
    """The name of the class that ``--model`` means. It takes that name too, in any case."""
    word = model.lower()
    by_class = {name.lower(): name for name in FAMILIES}
    if word in by_class:
        return by_class[word]
    choose("--model", word, MODELS)
    return MODELS[word]


def _require_needed(family: str, arguments: Collection[str]) -> None:
    for name, own in list(inspect.signature(FAMILIES[family]).parameters.items())[2:]:
        if own.default is own.empty and own.kind != own.VAR_KEYWORD and name not in arguments:
            raise ValueError(f"--model {DECLARED[family].command} needs --{name.rstrip('s')}.")


def _one_or_several(names: list[str] | None) -> str | list[str] | None:
    if not names:
        return None
    return names[0] if len(names) == 1 else names


def _refuse_idle(names: Collection[str]) -> None:
    if names:
        raise ValueError(f"{listed(names)} would be ignored in this run. Leave it out.")


def _contents(results: dict[str, Result], title: str, checks: bool) -> dict[str, bytes]:
    contents = {"summary.csv": csv_text(output.with_evidence(results)).encode()}
    for name, result in results.items():
        contents["posterior.nc" if name == "Bayes" else "fit.nc"] = saved_bytes(result)
    return contents | {"report.html": report_bytes(results, title, checks=checks)}
