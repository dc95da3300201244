"""A model's mathematics: terms, hazards and an outcome, over one vector of named blocks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.likelihood.curves import Curves, Predictors
from bayes_ic.numerics.matrices import Matrix
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import MAIN, Outcome
from bayes_ic.parameters.blocks import Read, places_of, span
from bayes_ic.records import record
from bayes_ic.terms.term import Term


@record("part", "terms", "hazard", "first")
@dataclass(frozen=True)
class Part:
    """A predictor, and the hazard that it acts on. The log odds of cure would have no hazard."""

    terms: tuple[Term, ...]
    hazard: Hazard | None = None
    #: The column of the subjects' covariates that its terms take for their first.
    first: int = 0

    @cached_property
    def _acting(self) -> list[Term]:
        return [term for term in self.terms if term.acts]

    def designs(self, subjects: Subjects) -> list[Matrix]:
        if self.first:
            subjects = Subjects(subjects.x[:, self.first :], subjects.stratum, subjects.group)
        return [term.design(subjects) for term in self._acting]

    def predictor(self, ops: Ops, read: Read, designs: list[Matrix]) -> Any:
        values = [
            term.value(ops, read, design)
            for term, design in zip(self._acting, designs, strict=True)
        ]
        return sum(values[1:], values[0]) if values else 0.0


def block_name(part: str, name: str) -> str:
    return name if part == MAIN else f"{part}: {name}"


def within(part: str, read: Read) -> Read:
    """Read the blocks of one part by their own names."""
    return lambda *names: read(*(block_name(part, name) for name in names))


@record("regression", "parts", "outcome")
@dataclass(frozen=True)
class Regression(Curves):
    """Most models have the one part ``MAIN``, and the curves are those of its hazard."""

    parts: dict[str, Part]
    outcome: Outcome = field(default_factory=IntervalOutcome)

    @classmethod
    def of(cls, hazard: Hazard, *terms: Term, outcome: Outcome | None = None) -> "Regression":
        return cls({MAIN: Part(terms, hazard)}, outcome or IntervalOutcome())

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The blocks of theta: each part's terms, then the outcome's own, and last the hazards'."""
        parts = self.parts.items()
        owners = [(name, term.sizes) for name, part in parts for term in part.terms]
        owners.append((MAIN, self.outcome.sizes))
        owners += [(name, part.hazard.sizes) for name, part in parts if part.hazard]
        return {block_name(name, own): sizes[own] for name, sizes in owners for own in sizes}

    @cached_property
    def places(self) -> dict[str, slice]:
        return places_of(self.sizes)

    @property
    def size(self) -> int:
        return sum(self.sizes.values())

    def hazard_of(self, part: str) -> Hazard:
        hazard = self.parts[part].hazard
        assert hazard is not None
        return hazard

    @property
    def hazards(self) -> dict[str, Hazard]:
        return {name: part.hazard for name, part in self.parts.items() if part.hazard}

    @property
    def hazard(self) -> Hazard:
        return self.hazard_of(MAIN)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.parts[MAIN].terms

    def with_term(self, old: Term, new: Term) -> "Regression":
        terms = tuple(new if term is old else term for term in self.terms)
        return replace(self, parts=self.parts | {MAIN: Part(terms, self.hazard)})

    def with_hazard(self, hazard: Hazard) -> "Regression":
        return replace(self, parts=self.parts | {MAIN: Part(self.terms, hazard)})

    @property
    def tail(self) -> str:
        return self.hazard.tail

    @property
    def origin(self) -> float:
        return self.hazard.origin

    @property
    def kinks(self) -> Array:
        return self.hazard.kinks

    @property
    def jumps(self) -> Array | None:
        return self.hazard.jumps

    @property
    def gives_masses(self) -> bool:
        """Whether an exact time's term is a probability, and not a density."""
        plain = getattr(self.outcome, "intervals", self.outcome)
        return isinstance(plain, IntervalOutcome) and plain.cells is not None

    def reading_draws(self, thetas: Array) -> Read:
        return lambda *names: thetas[:, span(self.places, names)]

    def predictor(self, part: str, thetas: Array, subjects: Subjects) -> Array:
        """The sum of a part's terms: (draws, subjects)."""
        own, read = self.parts[part], within(part, self.reading_draws(thetas))
        return np.asarray(own.predictor(ARRAYS, read, own.designs(subjects)))

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.curve(theta, subjects, times, log_hazard=False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.curve(theta, subjects, times, log_hazard=True)

    def predictors(self, theta: Array, subjects: Subjects) -> Predictors | None:
        if self.hazard.reads_covariates:
            return None
        return Predictors(self.predictor(MAIN, theta, subjects))

    def at_predictors(
        self, theta: Array, subjects: Subjects, times: Array, log_hazard: bool, eta: Array
    ) -> Array:
        shift = eta - self.predictor(MAIN, theta, subjects)
        return self.curve(theta, subjects, times, log_hazard, shift)

    def curve(
        self,
        theta: Array,
        subjects: Subjects,
        times: Array,
        log_hazard: bool,
        shift: Array | None = None,
    ) -> Array:
        """H or log h. A ``shift``, (draws, subjects), is added to the predictor."""
        main, hazard = self.parts[MAIN], self.hazard
        formula = hazard.log_hazard if log_hazard else hazard.cumulative
        times = np.maximum(times, hazard.earliest) if log_hazard else times
        found = np.empty((len(theta), len(subjects), times.shape[-1]))
        designs = main.designs(subjects)
        with np.errstate(divide="ignore"):
            shared = hazard.locate(subjects, times) if len(times) == 1 else None
            for draws in chunks(len(theta), found[:1].size * hazard.width, 1 << 21):
                read = self.reading_draws(theta[draws])
                eta = np.asarray(main.predictor(ARRAYS, read, designs))[..., None]
                eta = eta if shift is None else eta + shift[draws, :, None]
                at = shared or hazard.locate(subjects, times[draws])
                found[draws] = formula(ARRAYS, hazard.tables(ARRAYS, read), eta, at)
        return found
