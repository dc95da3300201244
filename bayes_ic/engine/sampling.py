"""From a model's posterior to a Posterior: the choice of sampler, and the verdict."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import Family
from bayes_ic.engine.design_effect import discount_of
from bayes_ic.engine.fitting import recorded
from bayes_ic.engine.groups import entered_late
from bayes_ic.engine.identification import unidentified
from bayes_ic.engine.misfit import misfit, noting_start
from bayes_ic.engine.predictor import with_edf
from bayes_ic.engine.small_strata import crowded_warning, likely_bias
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.engine.survey import few_degrees, posterior_note
from bayes_ic.engine.verdicts import rounded_times
from bayes_ic.errors import ConvergenceWarning, DataError, choose, listed, warn, whole_number
from bayes_ic.inference import diagnostics
from bayes_ic.inference.jumps import with_jumps
from bayes_ic.inference.laplace import sample_laplace
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.resampling import Seed
from bayes_ic.inference.sampled import Sampled
from bayes_ic.inference.survey_draws import with_design_spread
from bayes_ic.likelihood.process import Process
from bayes_ic.likelihood.regression import block_name
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.progress import waiting
from bayes_ic.results.fitted import Description, Fitted
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.uncertainty import PosteriorDraws
from bayes_ic.terms.linear import BETA
from bayes_ic.threads import serial_blas

#: Above this many distinct rows, and for several events, "auto" tries Laplace first.
NUTS_ROWS = 3000
#: If that narrowly fails its check, it is tried again with so many times the proposals.
SURPLUS = 5
TUNE = 500
#: NUTS's acceptance rates, each of which takes smaller steps than the one before.
USUAL_ACCEPT, CAREFUL_ACCEPT, UTMOST_ACCEPT = 0.9, 0.99, 0.999


@dataclass(frozen=True)
class SampleOptions:
    draws: int
    chains: int
    random_seed: Seed
    method: str
    progressbar: bool
    nuts: dict[str, Any]

    @classmethod
    def of(
        cls,
        draws: int,
        chains: int = 4,
        random_seed: Seed = None,
        method: str = "auto",
        progressbar: bool = True,
        **nuts: Any,
    ) -> "SampleOptions":
        return _checked(cls(draws, chains, random_seed, method, progressbar, nuts))


def _checked(options: SampleOptions) -> SampleOptions:
    choose("method", options.method, ("auto", "nuts", "laplace"))
    whole_number("draws", options.draws, 4)
    whole_number("chains", options.chains, 1)
    known = ("tune", "target_accept", "cores", "max_treedepth")
    if unknown := [name for name in options.nuts if name not in known]:
        raise ValueError(f"sample() has no option {listed(unknown)}. NUTS takes {listed(known)}.")
    nuts = {name: value for name, value in options.nuts.items() if value is not None}
    if nuts and options.method == "laplace":
        raise ValueError(f"{listed(nuts)} applies to NUTS, not to method='laplace'.")
    for name in nuts.keys() - {"target_accept"}:
        nuts[name] = whole_number(name, nuts[name], 1)
    if not 0 < nuts.get("target_accept", 0.5) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {nuts['target_accept']}.")
    return replace(options, nuts=nuts, method="nuts" if nuts else options.method)


def _nuts(setup: PosteriorSetup, options: SampleOptions, rng: np.random.Generator) -> Sampled:
    """A run that fails its checks is repeated, twice at most.

    If it had divergences, the next takes smaller steps. If they were too few to fail it, the chains
    mixed poorly, so the next is three times as long and keeps every third draw.
    """
    target = setup.log_posterior
    with waiting("Finding the posterior's mode", options.progressbar):
        from bayes_ic.inference.nuts import coordinates, sample_nuts

        geometry = coordinates(target, rng)
    if target.steep:
        first, retries = CAREFUL_ACCEPT, (UTMOST_ACCEPT, UTMOST_ACCEPT)
    else:
        first, retries = USUAL_ACCEPT, (CAREFUL_ACCEPT, UTMOST_ACCEPT)
    settings: dict[str, Any] = {"tune": TUNE, "target_accept": first, "thin": 1} | options.nuts
    for accept in (*retries, None):
        sampled = sample_nuts(
            geometry, options.draws, options.chains, rng, options.progressbar, **settings
        )
        sampled = with_jumps(target, sampled, rng)
        if accept is None or not _verdict(setup, sampled)[1]:
            break
        before = dict(settings)
        if sampled.stats["diverging"].any() and "target_accept" not in options.nuts:
            settings["target_accept"] = accept
        if options.draws * options.chains >= 4000 and not diagnostics.too_divergent(sampled):
            settings["thin"] *= 3
        if settings == before:
            break
        settings["label"] = "Sampling again, more carefully, since the draws failed their checks"
    return sampled


def _laplace(
    target: LogPosterior, options: SampleOptions, rng: np.random.Generator, surplus: int
) -> Sampled:
    total = options.draws * options.chains * surplus
    with waiting("Weighting the Laplace approximation", options.progressbar, total) as advance:
        return sample_laplace(target, options.draws, options.chains, rng, advance, surplus)


def _draw(
    setup: PosteriorSetup, options: SampleOptions, rng: np.random.Generator
) -> tuple[Sampled, list[str]]:
    """Run the sampler that was asked for; also return a note if "auto" had to change its mind."""
    target = setup.log_posterior
    if options.method == "laplace" and not target.suits_laplace:
        raise ValueError(
            "This posterior is too far from normal for Laplace, as a shrinkage prior or correlated "
            "random effects make it. Use method='nuts', or on the command line --sampler nuts."
        )
    is_dear = len(target.rows) > NUTS_ROWS or isinstance(target.regression, Process)
    if options.method == "nuts" or (
        options.method == "auto" and not (is_dear and target.suits_laplace)
    ):
        return _nuts(setup, options, rng), []
    try:
        sampled = _laplace(target, options, rng, 1)
        is_close = options.method == "auto" and sampled.figures["pareto_k"] < 1
        if is_close and not diagnostics.weights_pass(sampled):
            sampled = _laplace(target, options, rng, SURPLUS)
        if options.method == "laplace" or diagnostics.weights_pass(sampled):
            return with_jumps(target, sampled, rng), []
    except FitFailure:
        if options.method == "laplace":
            raise
    return _nuts(setup, options, rng), ["The Laplace approximation failed its check, so NUTS ran."]


#: Makes the draws, and returns them with any notes on how.
type Sampler = Callable[
    [PosteriorSetup, SampleOptions, np.random.Generator], tuple[Sampled, list[str]]
]


def sample(
    setup: PosteriorSetup, options: SampleOptions, sampler: Sampler | None = None
) -> "Judged":
    rng = np.random.default_rng(options.random_seed)
    with sound_posterior():
        if setup.data.rows.survey is not None:
            return _sample_survey(setup, options, sampler or _draw, rng)
        sampled, notes = (sampler or _draw)(setup, options, rng)
        with waiting("Judging the draws", options.progressbar):
            return judged(setup, sampled, notes)


def _sample_survey(
    setup: PosteriorSetup, options: SampleOptions, sampler: Sampler, rng: np.random.Generator
) -> "Judged":
    """The design effect sets the data against the priors; the sandwich then sets the spread."""
    weighted = setup.log_posterior
    with waiting("Finding the design effect", options.progressbar):
        discount = discount_of(weighted)
    target = replace(weighted, rows=weighted.rows.discounted(discount))
    setup = replace(setup, log_posterior=target)
    sampled, notes = sampler(setup, options, rng)
    with waiting("Judging the draws", options.progressbar):
        found = judged(setup, sampled, [*notes, posterior_note(discount)])
        return replace(found, sampled=with_design_spread(target, sampled))


@contextmanager
def sound_posterior() -> Iterator[None]:
    try:
        with serial_blas():
            yield
    except FitFailure as failure:
        raise DataError(f"The posterior cannot be sampled. {failure}") from failure


@dataclass(frozen=True)
class Judged:
    """Draws with their verdict: all of a Posterior but what the family says of itself."""

    setup: PosteriorSetup
    sampled: Sampled
    figures: dict[str, float]
    problems: list[str]
    #: Cautions that are given as warnings, though the draws may be sound.
    doubts: list[str]
    notes: list[str]

    def posterior(
        self, family: Family, description: Description, kind: type[Posterior], seed: Seed = None
    ) -> Posterior:
        setup, problems, remarks = self.setup, self.problems, list(self.doubts)
        target, meaning = setup.log_posterior, setup.interpretation
        rounded = [] if family.allows_ties else rounded_times(setup.data)
        if problems:  # spikes at the tied times are then the likely cause
            problems, rounded = rounded + problems, []
        for message in problems + remarks:
            warn(message, ConvergenceWarning)
        log_prior = target.space.stated_log_prior(self.sampled.draws)
        draws = PosteriorDraws(replace(self.sampled, log_prior=log_prior), target.space)
        meaning = noting_start(replace(meaning, notes=meaning.notes + self.notes), target.rows)
        if setup.data.design.has_smooths:
            logs = np.median(draws.draws[:, target.space.size :], axis=0)
            meaning = with_edf(meaning, target.marginal.at(logs).maximum)
        if not problems:
            some = draws.draws[:: 1 + len(draws.draws) // 20]
            remarks += misfit(meaning.curves, some, target.rows)
            remarks += [crowded_warning(setup.data)] if likely_bias(setup.data) else []
        remarks += entered_late(setup.data)
        if target.rows.survey is not None:
            remarks += few_degrees(setup.data)
        return kind(
            method=self.sampled.method,
            converged=not problems,
            warnings=problems + remarks + rounded + setup.remarks,
            priors=target.space.describe(),
            diagnostics=self.figures,
            _fitted=Fitted(setup.data, description, meaning, draws, recorded(seed)),
        )


def _verdict(
    setup: PosteriorSetup, sampled: Sampled, added: Mapping[str, Array] | None = None
) -> tuple[dict[str, float], list[str]]:
    """What is reported can mix worse than the sampler's own coordinates, so both are judged."""
    tables = setup.interpretation.coefficients, setup.interpretation.parameters
    values = [table(sampled.draws) for table in tables]
    names = tables[0].names + tables[1].names
    for name, own in (added or {}).items():
        varies = np.isfinite(own).all(axis=(0, 1)) & ~diagnostics.is_constant(own)
        values.append(own[..., varies])
        names += [name] * int(varies.sum())
    return diagnostics.verdict(sampled, np.concatenate(values, axis=-1), names)


def judged(
    setup: PosteriorSetup,
    sampled: Sampled,
    notes: list[str],
    added: Mapping[str, Array] | None = None,
) -> Judged:
    """``added`` are draws of other variables, which must have converged too."""
    figures, problems = _verdict(setup, sampled, added)
    thetas = sampled.draws.reshape(-1, sampled.draws.shape[-1])
    some = thetas[:: 1 + len(thetas) // 400]
    untold, cautions = unidentified(setup.interpretation.curves, some, setup.data)
    setup = replace(setup, remarks=setup.remarks + cautions)
    return Judged(setup, sampled, figures, problems, untold + _prior_decides(setup), notes)


def _prior_decides(setup: PosteriorSetup) -> list[str]:
    names, lost = np.array(setup.interpretation.coefficients.names), setup.unbounded
    if not len(names):
        return []
    blocks = [block_name(part, BETA) for part in (MAIN, *setup.data.parts)]
    if blocks := blocks[lost is not None :]:
        found = setup.log_posterior.left_to_the_prior(*blocks)
        lost = found if lost is None else np.append(lost, found)
    assert lost is not None
    if not lost.any():
        return []
    return [
        f"The prior decides the size of {listed(names[lost])}: the data alone put no bound on it "
        "(a group without events, or separation). Report the prior, and try others."
    ]
