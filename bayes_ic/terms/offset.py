"""offset(x): a covariate whose coefficient is 1."""

from dataclasses import dataclass
from typing import Any

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record
from bayes_ic.terms.term import Term


@record("offset_term", "column")
@dataclass(frozen=True)
class OffsetTerm(Term):
    column: int

    @property
    def sizes(self) -> Sizes:
        return {}

    @property
    def acts(self) -> bool:
        return True

    def design(self, subjects: Subjects) -> Array:
        return subjects.x[:, self.column]

    def value(self, ops: Ops, read: Read, design: Array) -> Any:
        return design
