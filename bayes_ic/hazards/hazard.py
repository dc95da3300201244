"""What every hazard provides."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes

#: ``rises(ops, tables, eta)`` is the rise of H across each of some successive stretches of time.
type Rises = Callable[[Ops, Any, Any], list[Any]]


class Hazard(ABC):
    """The cumulative hazard H and the log hazard of subjects whose predictor is eta.

    A hazard is a frozen dataclass of plain values. Its work comes in three steps, so that neither
    of the first two is repeated: ``tables`` depends on the parameters alone, ``locate`` on the
    data alone, and the two curves join them. The curves are formulas in ``Ops``. So they are
    written once, and serve predictions, derivatives and PyMC.
    """

    #: What happens after the last observed time, in words.
    tail = "the fitted law is extended"
    #: Whether its curves take a Jet of several etas for each subject, or only of one at a time.
    takes_alternatives = True

    @property
    def proportional(self) -> bool:
        """Whether eta multiplies the hazard by exp(eta). Only such hazards can follow paths."""
        return False

    @property
    def reads_covariates(self) -> bool:
        """Whether ``locate`` looks at more of a subject than its stratum."""
        return False

    @property
    @abstractmethod
    def sizes(self) -> Sizes:
        """The blocks of parameters that it reads."""

    @abstractmethod
    def tables(self, ops: Ops, read: Read) -> Any:
        """The short vectors, made from the parameters, in which the curves look values up."""

    @abstractmethod
    def locate(self, subjects: Subjects, times: Array) -> Any:
        """A named tuple of the arrays that say where these times lie.

        ``times`` is either one time for each subject, or broadcasts to (draws, subjects, times).
        """

    @abstractmethod
    def cumulative(self, ops: Ops, tables: Any, eta: Any, at: Any) -> Any: ...

    @abstractmethod
    def log_hazard(self, ops: Ops, tables: Any, eta: Any, at: Any) -> Any: ...

    @property
    def stratum_sizes(self) -> Sizes:
        """The blocks that are cut into a run for each stratum, and the length of one run.

        A hazard that names any also gives ``with_strata``, and is then fitted stratum by stratum.
        """
        return {}

    def with_strata(self, count: int) -> "Hazard":
        """The same hazard for fewer strata."""
        raise NotImplementedError

    @property
    def origin(self) -> float:
        """The time from which H accrues."""
        return 0.0

    @property
    def earliest(self) -> float:
        """A time so small that the hazard there is its limit at 0, where the formula fails."""
        return 0.0

    @property
    def kinks(self) -> Array:
        """Times at which H is not smooth."""
        return np.empty(0)

    @property
    def jumps(self) -> Array | None:
        """Times at which the hazard jumps."""
        return None

    @property
    def log_hazard_rows(self) -> Array | None:
        """If log h is linear in its parameters, rows that give it at the nodes less a constant."""
        return None

    @property
    def width(self) -> int:
        """How many numbers the curves hold for each time, so that work can be cut to size."""
        return 1

    def rises(self, subjects: Subjects, ends: Sequence[Array]) -> Rises:
        """Prepare the rises between successive ``ends``, each one time for every subject.

        They are differences of H, unless a hazard has a quicker way.
        """
        curves = [self._cumulative_at(subjects, times) for times in ends]

        def rises(ops: Ops, tables: Any, eta: Any) -> list[Any]:
            totals = [curve and curve(ops, tables, eta) for curve in curves]
            return [_difference(*pair) for pair in itertools.pairwise(totals)]

        return rises

    def log_hazards(self, subjects: Subjects, times: Array) -> Callable[[Ops, Any, Any], Any]:
        """Prepare the log hazard at one time for each subject, as ``rises`` prepares those."""
        at = self.locate(subjects, times)
        return lambda ops, tables, eta: self.log_hazard(ops, tables, eta, at)

    def _cumulative_at(self, subjects: Subjects, times: Array) -> Callable[..., Any] | None:
        """None if H is 0 throughout. A formula in log time has no derivative at 0, so skips it."""
        started = times > self.origin
        if not started.any():
            return None
        if started.all():
            at = self.locate(subjects, times)
            return lambda ops, tables, eta: self.cumulative(ops, tables, eta, at)
        at = self.locate(subjects, np.where(started, times, times[started].min()))
        return lambda ops, tables, eta: self.cumulative(ops, tables, eta, at) * started


def _difference(low: Any, high: Any) -> Any:
    if high is None:
        return 0.0
    return high if low is None else high - low


def by_subject(values: Array, times: Array) -> Array:
    """One value for each subject, in a shape that broadcasts against their times."""
    return values if times.ndim == 1 else values[None, :, None]


def stratum_of(subjects: Subjects, times: Array, strata: int) -> Array:
    """Each subject's stratum. Where all share one, so does the work at the times they share."""
    if strata == 1 and times.ndim > 1:
        return np.zeros((1, 1, 1), dtype=np.intp)
    return by_subject(subjects.stratum, times)
