"""Limits for smooth curves with normal errors, which agree with each other across time."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.results.predictions import Predictor
from bayes_ic.results.quantities import REACH
from bayes_ic.results.uncertainty import Band

#: The shares of the follow-up at which a curve's limits are compared with those of other times.
_LANDMARKS = np.union1d(0.5 ** np.arange(0, 20, 0.5), np.linspace(0.05, 1, 20))
#: The distances in log time at which a quantile's limit is first sought.
_OUTWARDS = np.append(0.0, np.geomspace(0.01, 2 * np.log(REACH), 24))
#: With more strata, it is quicker to mend the limits that are asked for than to look ahead.
_FEW_STRATA = 12


def _envelope(lower: Array, upper: Array) -> tuple[Array, Array]:
    """For each gap, the highest lower limit before it, and the lowest upper limit after it."""
    floor = np.fmax.accumulate(np.insert(lower, 0, -np.inf, axis=1), axis=1)
    ceiling = np.fmin.accumulate(np.insert(upper[:, ::-1], 0, np.inf, axis=1), axis=1)
    return floor, ceiling[:, ::-1]


@dataclass(frozen=True)
class SmoothPredictor(Predictor):
    #: For each gap between the landmarks, whether the limits of H may run backwards there.
    wavering: Array | None = None

    def rising(self) -> "SmoothPredictor":
        """The same, with limits that never fall. Typical subjects show where that needs work."""
        if (strata := self.data.strata) > _FEW_STRATA:
            return replace(self, wavering=np.ones(len(_LANDMARKS) + 1, dtype=bool))
        typical = Subjects(np.zeros((strata, self.data.design.width)), np.arange(strata))
        _, lower, upper = self._log_cumulative(typical, self._landmarks[None], 0.99)
        floor, ceiling = _envelope(lower, upper)
        falls = ((floor[:, :-1] > lower) | (ceiling[:, 1:] < upper)).any(axis=0)
        return replace(self, wavering=np.append(falls, True) | np.append(True, falls))

    @property
    def _landmarks(self) -> Array:
        origin = self.curves.base.origin
        return origin + _LANDMARKS * (self.last - origin)

    def unbounded_band(self, quantity: str, subjects: Subjects, at: Array, level: float) -> Band:
        if quantity == "quantile":
            return self._quantile_band(subjects, at, level)
        band = super().unbounded_band(quantity, subjects, at, level)
        if quantity in ("survival", "cumulative_hazard"):
            return self._between(band, subjects, at, level)
        return band

    def _log_cumulative(self, subjects: Subjects, times: Array, level: float) -> Band:
        """``times`` is (subjects or 1, times)."""
        return self.uncertainty.band(
            lambda theta: np.log(self.curves.cumulative_hazard(theta, subjects, times[None])), level
        )

    def _between(self, band: Band, subjects: Subjects, at: Array, level: float) -> Band:
        """Where H is vague, as before the first visit, it still lies between its neighbours."""
        gap = np.searchsorted(self._landmarks, at)
        if self.wavering is None or not (mended := self.wavering[gap]).any():
            return band
        _, *limits = self._log_cumulative(subjects, self._landmarks[None], level)
        (estimate, lower, upper), (floor, ceiling) = band, _envelope(*limits)
        lower = np.where(mended & (floor[:, gap] > lower), floor[:, gap], lower)
        upper = np.where(mended & (ceiling[:, gap] < upper), ceiling[:, gap], upper)
        return estimate, lower, upper

    def _quantile_band(self, subjects: Subjects, q: Array, level: float) -> Band:
        """The times at which the survival curve's limits cross the share."""
        estimate = self.estimate("quantile", subjects, q)
        start = np.clip(estimate, np.log(self.last / REACH), np.log(self.last * REACH))
        lower, upper = (self._crossing(subjects, start, q, level, side) for side in (-1, 1))
        # A limit that never left the search's bound is at the same end as the estimate.
        lower, upper = (
            np.where(np.isinf(estimate) & (abs(own - start) < 0.01), estimate, own)
            for own in (lower, upper)
        )
        return estimate, lower, np.maximum(upper, estimate)

    def _crossing(
        self, subjects: Subjects, start: Array, q: Array, level: float, side: int
    ) -> Array:
        """The nearest log time, to one side of ``start``, that the limits of H rule out."""
        target = np.log(-np.log1p(-q))[:, None]
        tried, found = start[..., None] + side * _OUTWARDS, np.ones(start.shape, dtype=bool)
        for _ in range(4):
            times = np.exp(tried).reshape(len(subjects), -1)
            estimate, lower, upper = self._log_cumulative(subjects, times, level)
            limit = np.where(estimate == -np.inf, estimate, lower if side > 0 else upper)
            excess = side * (limit.reshape(tried.shape) - target)
            beyond = excess[..., 1:] > 0
            found &= beyond.any(axis=-1)
            around = beyond.argmax(axis=-1)[..., None] + np.arange(2)
            near, far = np.moveaxis(np.take_along_axis(tried, around, axis=-1), -1, 0)
            tried = np.linspace(near, far, 12, axis=-1)
        short, over = np.moveaxis(np.take_along_axis(excess, around, axis=-1), -1, 0)
        with np.errstate(all="ignore"):
            share = np.nan_to_num(short / (short - over)).clip(0, 1)
        return np.where(found, near + share * (far - near), side * np.inf)
