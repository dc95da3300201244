"""The terms that a formula asks for, with their blocks of parameters and what is reported."""

from dataclasses import dataclass, field, replace

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.errors import listed
from bayes_ic.inference.newton import Maximum
from bayes_ic.likelihood.regression import Part, block_name
from bayes_ic.parameters.declarations import Fixed, Random, Split
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import Reported, scale
from bayes_ic.results.fitted import Interpretation
from bayes_ic.results.term_effects import smooth_places
from bayes_ic.terms.groups import SampledEffects
from bayes_ic.terms.integrated import IntegratedEffects
from bayes_ic.terms.intercept import INTERCEPT, InterceptTerm
from bayes_ic.terms.linear import LinearTerm, at_zero, coefficient_priors, coefficient_rows
from bayes_ic.terms.offset import OffsetTerm
from bayes_ic.terms.smooth import SmoothTerm
from bayes_ic.terms.term import Term


@dataclass(frozen=True)
class Settled:
    """What a first fit has decided, for a search that fits many baselines."""

    #: The smooths' SDs by name, which are then taken as known.
    sds: dict[str, float] = field(default_factory=dict)
    #: The quadrature's nodes, and the starting values of the terms' blocks.
    nodes: int = 1
    start: dict[str, Array] = field(default_factory=dict)


def with_edf(meaning: Interpretation, found: Maximum) -> Interpretation:
    """With the effective degrees of freedom that the smooths have at this maximum."""
    if not (smooths := smooth_places(meaning.regression)):
        return meaning
    each = found.degrees
    return replace(meaning, edf={name: float(each[own].sum()) for name, own in smooths.items()})


@dataclass
class PredictorTerms:
    """Theta begins with beta, unless a posterior has random effects to put before it."""

    terms: list[Term]
    blocks: list[Fixed | Random | Split]
    coefficients: list[Reported]
    reported: list[Reported] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: The other predictors, whose blocks and reported rows are among those above.
    parts: dict[str, Part] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        data: Observations,
        priors: PriorChoices | None,
        own: tuple[Term, list[Reported]] | None,
        settled: Settled | None,
    ) -> "PredictorTerms":
        """``own`` is a family's term and coefficients, in place of the linear ones."""
        if own is None:
            linear = LinearTerm(len(data.spread))
            found = cls([linear], [coefficient_priors(data, priors)], coefficient_rows(data))
        else:
            found = cls([own[0]], [], own[1])
        for columns in data.design.extras.smooths:
            found._add_smooth(SmoothTerm.of(columns), priors or PriorChoices(None), settled)
            if columns.constant:
                found.notes.append(
                    f"{columns.name} includes its group's difference from the first. To see that "
                    "as a coefficient, add the by= column to the formula."
                )
        if (offset := data.design.extras.offset) is not None:
            found.terms.append(OffsetTerm(offset))
        if data.groupings:
            found._add_groups(data, priors, settled)
        for name, view in data.parts.items():
            found._add_part(name, view, data.design.part(name)[1].start, priors, settled)
        return found

    def _add_part(
        self,
        name: str,
        data: Observations,
        first: int,
        priors: PriorChoices | None,
        settled: Settled | None,
    ) -> None:
        """The log odds of a share of the population."""
        prefix = block_name(name, "")
        if settled is not None:
            settled = Settled(
                {
                    own.removeprefix(prefix): sd
                    for own, sd in settled.sds.items()
                    if own.startswith(prefix)
                }
            )
        with (priors or PriorChoices(None)).within(prefix) as choices:
            level = Fixed(INTERCEPT, [choices.get(INTERCEPT, Prior("Normal", sigma=2.5))])
            own = self.of(data, priors and choices, None, settled)
        intercept = Reported(INTERCEPT, at_zero(data) | {INTERCEPT: [1.0]})
        self.parts[name] = Part((*own.terms, InterceptTerm()), first=first)
        self.blocks += [block.prefixed(prefix) for block in (*own.blocks, level)]
        self.coefficients += [row.prefixed(prefix) for row in own.coefficients]
        self.reported += [row.prefixed(prefix) for row in (intercept, *own.reported)]
        self.notes += [prefix + note for note in own.notes]

    def _add_smooth(self, term: SmoothTerm, priors: PriorChoices, settled: Settled | None) -> None:
        self.terms.append(term)
        if settled is None:
            self.blocks += term.blocks(priors)
            self.reported.append(scale(term.sd))
        else:
            known = [Prior("Normal", sigma=settled.sds[term.sd])] * term.wiggles
            self.blocks.append(Fixed(term.wiggle, known, assumed=True))
            self.notes.append(f"{term.sd} is held at {settled.sds[term.sd]:.3g}.")

    def _add_groups(
        self, data: Observations, priors: PriorChoices | None, settled: Settled | None
    ) -> None:
        if priors is None:
            nodes = 1 if settled is None else settled.nodes
            self.terms.append(replace(IntegratedEffects.of(data), nodes=nodes))
        else:
            term = SampledEffects.of(data)
            self.terms.insert(0, term)
            self.blocks[:0] = term.blocks(data, priors)
            self.reported += [scale(effect.sd) for effect in term.effects]
        factors = listed([own.name for own in data.groupings])
        self.notes.append(f"Coefficients compare subjects within one level of {factors}.")
