"""A model with several events: its transitions' baselines and terms, joined together."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Subjects
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.predictor import PredictorTerms
from bayes_ic.engine.specification import Baseline, Specification
from bayes_ic.errors import DataError, listed
from bayes_ic.inference.newton import Maximum, log_determinant
from bayes_ic.likelihood.process import Process
from bayes_ic.likelihood.regression import Part, block_name
from bayes_ic.outcomes.observer import Observer
from bayes_ic.outcomes.outcome import MAIN
from bayes_ic.outcomes.reset import ResetOutcome
from bayes_ic.outcomes.states import MarkovOutcome
from bayes_ic.parameters.blocks import places_of
from bayes_ic.parameters.declarations import Fixed, Random, Split
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import CONSTANT, Reported, ReportedTable, scale
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.results.fitted import Interpretation
from bayes_ic.terms.groups import PartEffects, SampledEffects
from bayes_ic.terms.linear import BETA, LinearTerm, at_zero

#: A fit has the random effects among its parameters, in dense algebra.
MAX_FITTED = 1500
#: REML has no limit along a parameter that runs away, so a prior this wide holds it.
_FAINT = Prior("Normal", sigma=30)
#: The standard errors of a transition's log rate above which it is not estimated. One event gives
#: 1; and none gives a posterior about 1.4, under the default prior.
_VAGUE_FIT, _VAGUE_POSTERIOR = 2.0, 1.2


@dataclass
class _Assembly:
    """What the parts have declared so far, under their full names."""

    data: Observations
    priors: PriorChoices | None
    parts: dict[str, Part] = field(default_factory=lambda: {MAIN: Part((LinearTerm(0),))})
    blocks: list[Fixed | Random | Split] = field(default_factory=list)
    coefficients: list[Reported] = field(default_factory=list)
    reported: list[Reported] = field(default_factory=list)
    start: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_terms(self, name: str) -> None:
        data, prefix = self.data.parts[name], block_name(name, "")
        with (self.priors or PriorChoices(None)).within(prefix, inherits=True) as choices:
            own = PredictorTerms.of(data.without_groups(), self.priors and choices, None, None)
            if data.groupings:
                sampled, factors = SampledEffects.of(data), self.data.factors_of(data.groupings)
                own.terms.append(PartEffects(sampled.groupings, sampled.levels, factors))
                own.blocks += sampled.blocks(data, choices)
                own.reported += [scale(effect.sd) for effect in sampled.effects]
        self.parts[name] = Part(tuple(own.terms), first=self.data.design.part(name)[1].start)
        self.blocks += [block.prefixed(prefix) for block in own.blocks]
        self.coefficients += [row.prefixed(prefix) for row in own.coefficients]
        self.reported += [row.prefixed(prefix) for row in own.reported]
        self.notes += [prefix + note for note in own.notes]

    def add_baseline(self, name: str, baseline: Baseline) -> None:
        prefix = block_name(name, "")
        self.parts[name] = replace(self.parts[name], hazard=baseline.hazard)
        self.blocks += [block.prefixed(prefix) for block in baseline.blocks]
        self.start |= {prefix + block: values for block, values in baseline.start.items()}
        self.reported += [self._at_zero(name, row.prefixed(prefix)) for row in baseline.reported]
        self.notes += baseline.notes

    def _at_zero(self, transition: str, row: Reported) -> Reported:
        """What is reported for covariates of zero must be for the shared ones' zeros too."""
        if CONSTANT not in (weights := dict(row.weights)):
            return row
        for name in self.data.states.acting_on(transition)[1:]:
            own = at_zero(self.data.parts[name])
            weights |= {
                block_name(name, BETA): own[BETA],
                CONSTANT: weights[CONSTANT] + own[CONSTANT],
            }
        return replace(row, weights=weights)

    def add_chances(self) -> None:
        states = self.data.states
        for name in Observer(states).unknown:
            others = len(states.initial) - 1 if name.startswith("initial") else 9
            prior = (self.priors or PriorChoices(None)).get(
                name, Prior("Beta", alpha=1, beta=others)
            )
            self.blocks.append(Fixed(name, [prior]))
            self.reported.append(Reported(name, {name: [1.0]}, share=True))
            self.start[name] = special.logit(0.5 / (1 + others))

    def space(self, process: Process) -> ParameterSpace:
        declared = {own.name: own for own in (Split(BETA, [], np.empty(0), {}), *self.blocks)}
        is_reml = self.priors is None and any(isinstance(own, Random) for own in self.blocks)
        held = {
            block_name(name, own)
            for name, hazard in process.hazards.items()
            for own in hazard.sizes
            if is_reml and (len(process.hazards) > 1 or hazard.jumps is not None)
        }
        for name, size in process.sizes.items():
            block = declared.setdefault(name, Fixed(name, [_FAINT] * size))
            if name in held and isinstance(block, Fixed) and not block.assumed:
                declared[name] = Fixed(name, [_FAINT] * size, assumed=True)
        return ParameterSpace([declared[name] for name in process.sizes])


def specification(
    data: Observations, baselines: dict[str, Baseline], priors: PriorChoices | None, fineness: int
) -> Specification:
    """``priors`` are the user's for a posterior, and None for a fit."""
    own, states = _Assembly(data, priors), data.states
    for name in states.predictors:
        own.add_terms(name)
    for name, baseline in baselines.items():
        own.add_baseline(name, baseline)
    own.add_chances()
    span = float(data.rows.entry.min()), data.rows.last
    process = Process(
        own.parts, (ResetOutcome if states.resets else MarkovOutcome)(states, span, fineness)
    )
    if process.origin < span[0]:
        own.notes.append(
            f"Nobody is observed before {span[0]:g}, and yet predictions start at time 0. To rest "
            f"them on the data alone, pass given={span[0]:g} or later."
        )
    space = own.space(process)
    if priors is None:
        _check_effects(process)
    scales = {block.name: block.size for block in space.scales}
    places, start = places_of(process.sizes | scales), np.zeros(process.size)
    for name, values in own.start.items():
        start[places[name]] = values
    meaning = Interpretation(
        process,
        ReportedTable.of(own.coefficients, places),
        ReportedTable.of(own.reported, places),
        list(dict.fromkeys(own.notes)),
        scales=scales,
    )
    return Specification(data, meaning, space, start, any(b.capped for b in baselines.values()))


def _group_terms(process: Process) -> dict[str, PartEffects]:
    each = ((name, own) for name, part in process.parts.items() for own in part.terms)
    return {name: own for name, own in each if isinstance(own, PartEffects)}


def with_effects_integrated(estimate: Estimate, process: Process, found: Maximum) -> Estimate:
    """With the likelihood of the groups, by Laplace's approximation; each SD is one parameter."""
    terms = _group_terms(process).items()
    blocks = [process.places[block_name(name, own)] for name, term in terms for own in term.sizes]
    if not blocks:
        return estimate
    at = np.r_[*blocks]
    precision, information = found.penalty[at], np.asarray(found.information)[np.ix_(at, at)]
    cost = precision @ found.theta[at] ** 2 + log_determinant(information) - np.log(precision).sum()
    return replace(
        estimate,
        log_likelihood=found.likelihood.value - cost / 2,
        df=np.delete(found.degrees, at).sum() + len(blocks),
    )


def _check_effects(process: Process) -> None:
    terms = _group_terms(process).values()
    if any(effect.partners for term in terms for effect in term.effects):
        raise DataError(
            "With several events, fit() takes no correlations between random effects. Write "
            "(1 + x || group), or use sample()."
        )
    if (count := sum(sum(term.sizes.values()) for term in terms)) > MAX_FITTED:
        raise DataError(
            f"The transitions have {count:,} random effects in all, and fit() takes up to "
            f"{MAX_FITTED:,}. Give them one with shared=, or use cluster=."
        )


def _log_rates(process: Process, data: Observations, thetas: Array) -> Array:
    """The log of each transition's rate over its time at risk: (transitions, draws)."""
    found = []
    for name, rows in data.rough_transitions.items():
        rows = rows.take(slice(None, None, 1 + len(rows) // 200))
        typical = Subjects(np.zeros((len(rows), data.design.width)), rows.stratum)
        ends = np.column_stack([rows.entry, rows.midpoints])[None]
        with np.errstate(all="ignore"):
            totals = process.rate(name, thetas, typical, ends, False)
            found.append(np.log(np.diff(totals)[..., 0] @ rows.weight))
    return np.array(found)


def vague_in_a_fit(model: Specification, found: Maximum) -> list[str]:
    process, steps = cast(Process, model.regression), 1e-5 * np.eye(len(found.theta))
    up, down = (_log_rates(process, model.data, found.theta + own) for own in (steps, -steps))
    with np.errstate(invalid="ignore"):
        slopes = (up - down) / 2e-5
    vague = ~(((slopes @ found.covariance) * slopes).sum(axis=1) < _VAGUE_FIT**2)
    if not vague.any():
        return []
    return [
        f"The data cannot estimate the transition {listed(np.array([*process.hazards])[vague])}: "
        "nobody is seen to make it, or other routes explain the same visits. Remove it, give it "
        "a simpler baseline and fewer terms, or use sample(), where the prior keeps it finite."
    ]


def vague_in_a_posterior(process: Process, data: Observations, thetas: Array) -> list[str]:
    with np.errstate(invalid="ignore"):
        vague = ~(_log_rates(process, data, thetas).std(axis=1) < _VAGUE_POSTERIOR)
    if len(thetas) < 2 or not vague.any():
        return []
    return [
        f"The data say little of the transition {listed(np.array([*process.hazards])[vague])}, so "
        "its rate rests on the prior. Report the prior, and try others."
    ]
