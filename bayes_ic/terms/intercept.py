"""A constant, for a predictor that has no baseline to hold one."""

from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.parameters.blocks import Sizes
from bayes_ic.records import record
from bayes_ic.terms.term import Term

INTERCEPT = "intercept"


@record("intercept_term")
@dataclass(frozen=True)
class InterceptTerm(Term):
    @property
    def sizes(self) -> Sizes:
        return {INTERCEPT: 1}

    def design(self, subjects: Subjects) -> Array:
        return np.ones((len(subjects), 1))
