"""What every outcome provides, and what it may ask of the rest of the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.parameters.blocks import Sizes

#: A vector with a value for each of some rows, which is computed once the parameters are known.
type Reading = Callable[[Any], Any]
#: The name of the model's own hazard and terms, beside those of parts such as "cure".
MAIN = ""


def constant(values: Any) -> Reading:
    """A reading that depends on the data alone."""
    return lambda at: values


class Reader(ABC):
    """An outcome's only view of the hazards and terms. Covariates' paths are followed behind it."""

    @abstractmethod
    def jumps(self, part: str = MAIN) -> Array | None:
        """Times at which a hazard jumps."""

    @abstractmethod
    def kinks(self, part: str = MAIN) -> Array:
        """Times at which it is not smooth, and a quadrature rule should have an edge."""

    @abstractmethod
    def rises(self, rows: Rows, *ends: Array, part: str = MAIN) -> list[Reading]:
        """The rise of each row's cumulative hazard between successive ``ends``."""

    @abstractmethod
    def log_hazard(self, rows: Rows, times: Array, part: str = MAIN) -> Reading: ...

    def baseline(self, stratum: Array, times: Array, part: str, log: bool = False) -> Reading:
        """H, or the log hazard, where the predictor is 0. Only a regression has one."""
        raise NotImplementedError

    @abstractmethod
    def predictor(self, rows: Subjects, part: str) -> Reading:
        """The sum of a part's terms, such as the log odds of cure."""

    @abstractmethod
    def parameters(self, *blocks: str) -> Reading:
        """Some neighbouring blocks of the outcome's own."""


@dataclass(frozen=True)
class Contribution:
    """The log-likelihood of the rows at ``index``: ``formula(ops, *readings)``."""

    index: Array
    formula: Callable[..., Any]
    readings: Sequence[Reading]


class Outcome(ABC):
    """A subject's likelihood. An outcome is a frozen dataclass of plain values."""

    @property
    def sizes(self) -> Sizes:
        """The blocks of parameters that are its own, such as error rates."""
        return {}

    @property
    def sums(self) -> bool:
        """Whether it reads several points for each row, and adds them up with ``sum_by``."""
        return False

    def points(self, rows: Rows) -> int:
        """About how many times it reads for each row, so that work can be cut to size."""
        return 1

    @abstractmethod
    def contributions(self, rows: Rows, reader: Reader) -> Iterator[Contribution]:
        """Every row in exactly one of them. Some may be empty."""
