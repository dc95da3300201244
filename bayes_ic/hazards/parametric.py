"""A parametric law, on which covariates act by stretching time or through a link."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import DataError
from bayes_ic.hazards.hazard import Hazard, stratum_of
from bayes_ic.hazards.laws import LAWS, Law
from bayes_ic.hazards.links import log_hazard_shift, on_link
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record


class _LogTimes(NamedTuple):
    stratum: Array
    log_time: Array


@record("parametric_hazard", "law_name", "effect", "log_unit", "strata")
@dataclass(frozen=True)
class ParametricHazard(Hazard):
    """Each stratum has the law's parameters to itself. ``effect`` is "aft", "ph" or "po"."""

    law_name: str
    effect: str
    #: The log of the unit in which the law counts time.
    log_unit: float
    strata: int

    def check_loaded(self) -> None:
        if self.law_name not in LAWS:
            raise DataError(
                f"This result has the distribution {self.law_name!r}, which is unknown here."
            )

    @property
    def law(self) -> Law:
        return LAWS[self.law_name]

    @property
    def proportional(self) -> bool:
        return self.effect == "ph"

    @property
    def sizes(self) -> Sizes:
        return dict.fromkeys(("location", *self.law.parameters), self.strata)

    @property
    def stratum_sizes(self) -> Sizes:
        return dict.fromkeys(self.sizes, 1)

    def with_strata(self, count: int) -> "ParametricHazard":
        return replace(self, strata=count)

    @property
    def earliest(self) -> float:
        return float(np.exp(self.log_unit) * 1e-280)

    def tables(self, ops: Ops, read: Read) -> dict[str, Any]:
        return {name: read(name) for name in self.sizes}

    def locate(self, subjects: Subjects, times: Array) -> _LogTimes:
        return _LogTimes(stratum_of(subjects, times, self.strata), np.log(times) - self.log_unit)

    def cumulative(self, ops: Ops, tables: dict[str, Any], eta: Any, at: _LogTimes) -> Any:
        own = {name: ops.take(values, at.stratum) for name, values in tables.items()}
        if self.effect == "aft":
            return self.law.cumulative(ops, at.log_time - eta, **own)
        return on_link(ops, self.effect, self.law.cumulative(ops, at.log_time, **own), eta)

    def log_hazard(self, ops: Ops, tables: dict[str, Any], eta: Any, at: _LogTimes) -> Any:
        own = {name: ops.take(values, at.stratum) for name, values in tables.items()}
        log_time = at.log_time + self.log_unit
        if self.effect == "aft":
            return self.law.log_rate(ops, at.log_time - eta, **own) - log_time
        baseline = self.law.cumulative(ops, at.log_time, **own) if self.effect == "po" else None
        shift = log_hazard_shift(ops, self.effect, baseline, eta)
        return self.law.log_rate(ops, at.log_time, **own) - log_time + shift
