"""A regression with several events, and the curves of its transitions."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.data.states import States
from bayes_ic.likelihood.regression import Regression, within
from bayes_ic.numerics.ops import ARRAYS
from bayes_ic.outcomes.states import SeveralEvents
from bayes_ic.records import record


@record("process", "parts", "outcome")
@dataclass(frozen=True)
class Process(Regression):
    """Each transition is a part with a hazard. The curves are those of leaving the first state."""

    outcome: SeveralEvents

    @property
    def states(self) -> States:
        return self.outcome.states

    @property
    def tail(self) -> str:
        return " or ".join(dict.fromkeys(own.tail for own in self.hazards.values()))

    @property
    def origin(self) -> float:
        return max(own.origin for own in self.hazards.values())

    def origin_of(self, transition: str) -> float:
        return 0.0 if self.states.resets and self.states.transitions[transition][0] else self.origin

    @cached_property
    def kinks(self) -> Array:
        return np.unique(np.concatenate([own.kinks for own in self.hazards.values()]))

    @cached_property
    def jumps(self) -> Array | None:
        each = [own.jumps for own in self.hazards.values() if own.jumps is not None]
        return np.unique(np.concatenate(each)) if each else None

    def rate(
        self,
        transition: str,
        theta: Array,
        subjects: Subjects,
        times: Array,
        log_hazard: bool,
        shift: Array | float = 0.0,
    ) -> Array:
        """One transition's H or log h. ``shift``, (draws, subjects), is added to its predictor."""
        hazard, acting = self.hazard_of(transition), self.states.acting_on(transition)
        eta = sum(self.predictor(name, theta, subjects) for name in acting) + shift
        tables = hazard.tables(ARRAYS, within(transition, self.reading_draws(theta)))
        formula = hazard.log_hazard if log_hazard else hazard.cumulative

        def at(own: Array) -> Array:
            located = hazard.locate(subjects, np.maximum(own, hazard.earliest * log_hazard))
            return np.asarray(formula(ARRAYS, tables, np.asarray(eta)[..., None], located))

        origin = np.full((1, 1, 1), self.origin_of(transition))
        with np.errstate(divide="ignore"):
            if log_hazard or origin <= hazard.origin:
                found = at(times)
            else:  # a law starts at 0, but beside a spline it must start where that does
                found = at(np.maximum(times, origin)) - at(origin)
        return np.broadcast_to(found, (len(theta), len(subjects), times.shape[-1]))

    def curve(
        self,
        theta: Array,
        subjects: Subjects,
        times: Array,
        log_hazard: bool,
        shift: Array | None = None,
    ) -> Array:
        names = self.states.leaving(0)
        return combined(
            [self.rate(own, theta, subjects, times, log_hazard) for own in names], log_hazard
        )


def combined(curves: list[Array], log_hazard: bool) -> Array:
    """The H or log h of making any of some transitions."""
    return cast(Array, special.logsumexp(curves, axis=0) if log_hazard else np.sum(curves, axis=0))
