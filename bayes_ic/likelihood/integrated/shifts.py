"""Readings in which each row's predictor has a shift: the sum of its random effects."""

from functools import cached_property
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.readers import DirectReader, Evaluation
from bayes_ic.likelihood.regression import Regression
from bayes_ic.outcomes.outcome import MAIN, Reading


class AtShift(Evaluation):
    """Readings at one shift. What does not depend on it is kept in ``typical``, for the next."""

    def __init__(self, regression: Regression, typical: Evaluation, shift: Any) -> None:
        super().__init__(regression, typical.ops, typical.read)
        self.typical, self.shift = typical, shift

    def tables(self, part: str) -> Any:
        return self.typical.tables(part)

    @cached_property
    def risk(self) -> Any:
        return np.exp(self.shift)

    def shift_of(self, rows: Any) -> Any:
        return self.shift

    def risk_of(self, rows: Any) -> Any:
        return self.risk


class _AddingReader(DirectReader):
    def predictor(self, rows: Any, part: str) -> Reading:
        own = super().predictor(rows, part)
        return (lambda at: at.typical(own) + at.shift_of(rows)) if part == MAIN else own


class _MultiplyingReader(DirectReader):
    """For proportional hazards, whose integrals are then found once, whatever paths they follow."""

    def rises(self, rows: Rows, *ends: Array, part: str = MAIN) -> list[Reading]:
        found = super().rises(rows, *ends, part=part)
        return [self._multiplied(own, rows) for own in found] if part == MAIN else found

    def log_hazard(self, rows: Rows, times: Array, part: str = MAIN) -> Reading:
        own = super().log_hazard(rows, times, part)
        return (lambda at: at.typical(own) + at.shift_of(rows)) if part == MAIN else own

    @staticmethod
    def _multiplied(rise: Reading, rows: Rows) -> Reading:
        return lambda at: at.typical(rise) * at.risk_of(rows)


def shifting_reader(regression: Regression) -> DirectReader:
    return (_MultiplyingReader if regression.hazard.proportional else _AddingReader)(regression)
