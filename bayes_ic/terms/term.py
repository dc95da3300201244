"""What every term provides."""

from abc import ABC, abstractmethod
from typing import Any

from bayes_ic.data.rows import Subjects
from bayes_ic.numerics.matrices import Indicators, Matrix
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes


class Term(ABC):
    """One summand of the predictor eta: a design matrix times some blocks of parameters."""

    @property
    @abstractmethod
    def sizes(self) -> Sizes:
        """The blocks that it reads."""

    @property
    def acts(self) -> bool:
        """Whether it adds anything to the predictor."""
        return sum(self.sizes.values()) > 0

    @abstractmethod
    def design(self, subjects: Subjects) -> Matrix:
        """A row for each subject: an array, or ``Indicators`` if it only picks a parameter."""

    def value(self, ops: Ops, read: Read, design: Matrix) -> Any:
        coefficients = read(*self.sizes)
        if isinstance(design, Indicators):
            return ops.take(coefficients, design.column)
        return ops.dot(design, coefficients)
