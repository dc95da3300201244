"""Cumulative incidences that are step functions."""

from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.data.states import States
from bayes_ic.likelihood.curves import Curves
from bayes_ic.records import record

NO_HAZARD = "baseline='free' gives step curves, which have no hazard. Use incidence(), or a spline."


@record("free_incidence", "states", "stratum", "cause", "times", "start")
@dataclass(frozen=True)
class FreeIncidence(Curves):
    """Theta is a mass at each of ``times``, in order of stratum, cause and time."""

    states: States
    stratum: Array
    cause: Array
    times: Array
    start: float

    stepped = True

    @property
    def tail(self) -> str:
        return "the curves are held at their last values"

    @property
    def origin(self) -> float:
        return self.start

    @property
    def kinks(self) -> Array:
        return np.unique(self.times[np.isfinite(self.times)])

    def incidences(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        """(draws, subjects, times, causes)."""
        shape = len(theta), len(subjects), times.shape[-1]
        times, causes = np.broadcast_to(times, shape), len(self.states.transitions)
        found = np.zeros((*shape, causes))
        for stratum in np.unique(subjects.stratum):
            who = np.flatnonzero(subjects.stratum == stratum)
            for cause in range(causes):
                own = (self.stratum == stratum) & (self.cause == cause)
                totals = np.pad(theta[:, own].cumsum(axis=1), [(0, 0), (1, 0)])
                place = self.times[own].searchsorted(times[:, who], "right")
                found[..., cause][:, who] = np.take_along_axis(totals[:, None], place, axis=2)
        return found

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        gone = self.incidences(theta, subjects, times).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log1p(-np.where(gone > 1 - 1e-12, 1.0, gone)))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        raise ValueError(NO_HAZARD)
