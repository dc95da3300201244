"""Tidy tables of predictions and contrasts, from any curves and any measure of error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import limits
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Subjects
from bayes_ic.data.times import snapped
from bayes_ic.errors import DataError, ExtrapolationWarning, choose, warn
from bayes_ic.likelihood.curves import Curves
from bayes_ic.progress import waiting
from bayes_ic.results.event_times import draw_times
from bayes_ic.results.populations import of_population
from bayes_ic.results.quantities import BY_STATE, QUANTITIES, SHARES
from bayes_ic.results.uncertainty import Band, Functional, Point, Tested, Uncertainty

OWN_COLUMNS = ("row", "time", "q", "horizon", "estimate", "lower", "upper")
#: The most function values held at once while limits are found.
_HELD = 1 << 22
#: A curve with more kinks than this is plotted on the even grid alone.
_MAX_TRACED_KINKS = 600
#: A time that is asked for is taken for a step of the curve if it lies this near, for its size.
SAME_TIME = 1e-14


@dataclass(frozen=True)
class Predictor:
    """Curves with a measure of their error. A place is a time, a share ``q`` or a horizon."""

    data: Observations
    curves: Curves
    uncertainty: Uncertainty
    simultaneous: bool = False
    #: For curves on a clock of their own, the last time on it that was observed.
    until: float | None = field(default=None, kw_only=True)

    @property
    def last(self) -> float:
        return self.data.rows.last if self.until is None else self.until

    @property
    def point(self) -> "Predictor":
        """The same curves, without limits."""
        return Predictor(self.data, self.curves, Point(self.uncertainty.theta))

    def estimate(self, quantity: str, subjects: Subjects, at: Array) -> Array:
        """On the unbounded scale."""
        return self.point.unbounded_band(quantity, subjects, at, 0.5)[0]

    def places(self, quantity: str, at: Any) -> Array:
        """Validate the times, shares or horizons of a prediction, or supply the default times."""
        axis = QUANTITIES[quantity].axis
        if self.simultaneous and axis != "time":
            raise ValueError("Simultaneous limits are for curves over time.")
        if quantity in SHARES:
            return np.array([self.last])
        if at is None and axis == "time":
            return np.linspace(self.curves.origin, self.last, 101)[1:]
        name = "times" if axis == "time" else axis
        try:
            found = np.atleast_1d(np.asarray(self.last if at is None else at, dtype=float))
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must be numbers, in the unit of the response.") from error
        if np.asarray(at).dtype.kind in "mM" or found.ndim != 1 or not len(found):
            raise DataError(f"{name} must be a number or a flat list of numbers.")
        if axis == "time":
            rule = "finite and not negative"
            good = (found >= 0) & (found < np.inf)
        elif axis == "q":
            rule = "between 0 and 1"
            good = (found > 0) & (found < 1)
        else:
            rule = "finite and positive"
            good = (found > 0) & (found < np.inf)
        if not good.all():
            raise DataError(f"{name} must be {rule}, not {found[~good][0]:g}.")
        return found

    def plot_times(self, kind: str, stop: float, in_logs: bool = False) -> Array:
        """Times that trace a curve faithfully: an even grid, and both sides of each kink."""
        origin = self.curves.origin
        even = np.linspace(origin, stop, 161)
        if in_logs:
            even = np.geomspace(origin or min(self.data.rows.first_end, stop) / 2, stop, 161)
        elif kind.startswith("hazard"):  # which may be infinite at the origin
            even = even[1:]
        kinks = self.curves.kinks
        if len(kinks) > _MAX_TRACED_KINKS:
            return np.unique(even)
        kinks = kinks[(kinks > even[0]) & (kinks <= stop)]
        before = kinks * (1 - 1e-9)
        after = np.minimum(kinks * (1 + 1e-9), stop)
        return np.unique(np.concatenate([even, before, kinks, after]))

    def check_range(self, times: Array, asked: bool) -> None:
        """Warn of times outside the follow-up. Quantiles were found, and not ``asked`` for."""
        if (times > self.last * (1 + 1e-12)).any():
            what = f"Time {times.max():g} is"
            if np.isinf(times).any():
                what = "A quantile is inf, and its contrasts may be NaN: it is not reached even"
            warn(
                f"{what} beyond the last observed time, {self.last:g}. "
                f"There {self.curves.tail}, which the data cannot check.",
                ExtrapolationWarning,
            )
        if asked and (times < self.curves.origin).any():
            warn(
                f"The curves are those of subjects who reach time {self.curves.origin:g}, "
                "the first entry or the one given. They say nothing about earlier times.",
                ExtrapolationWarning,
            )

    def _bands(
        self,
        function: Callable[[slice, slice], Functional],
        band: Callable[[slice, slice, float], tuple[Array, ...]],
        rows: int,
        at: Array,
        level: float,
        figures: int = 3,
    ) -> Array:
        """Fill (figures, rows, places) in parts; if ``simultaneous``, each row has its level."""
        found = np.empty((figures, rows, len(at)))
        cost = self.uncertainty.cost
        width = min(len(at), 200, max(1, _HELD // cost))
        rows_at_once = 1 if self.simultaneous else _HELD // max(1, cost * width)
        for who in chunks(rows, size=rows_at_once):
            pointwise_level = level
            if self.simultaneous:
                pointwise_level = self.uncertainty.joint_level(function(who, slice(None)), level)
            for part in chunks(len(at), size=width):
                found[:, who, part] = band(who, part, pointwise_level)
        return found

    def function(self, quantity: str, subjects: Subjects, at: Array) -> Functional:
        at = self._on_kinks(quantity, at)
        unbounded = QUANTITIES[quantity].unbounded
        return lambda theta: unbounded(self.curves, theta, subjects, at, self.last)

    def unbounded_band(self, quantity: str, subjects: Subjects, at: Array, level: float) -> Band:
        """The pointwise band on the quantity's working scale."""
        function = self.function(quantity, subjects, at)
        return self.uncertainty.band(function, level, self._times(quantity, at))

    def _times(self, quantity: str, at: Array) -> Array | None:
        """The times at which the family's own curves are read, if they are few and known."""
        known = QUANTITIES[quantity].axis == "time" and self.curves is self.curves.base
        return self._on_kinks(quantity, at) if known else None

    def _on_kinks(self, quantity: str, at: Array) -> Array:
        """0.7 - 0.4 falls just short of a step at 0.3, but means it."""
        is_time = QUANTITIES[quantity].axis == "time"
        return snapped(at, self.curves.kinks, SAME_TIME) if is_time else at

    def band(self, quantity: str, subjects: Subjects, at: Array, level: float) -> Array:
        """Estimate, lower and upper: (3, subjects, places)."""

        def function(who: slice, part: slice) -> Functional:
            return self.function(quantity, subjects.take(who), at[part])

        def band(who: slice, part: slice, level: float) -> Band:
            return self.unbounded_band(quantity, subjects.take(who), at[part], level)

        found = self._bands(function, band, len(subjects), at, level)
        with np.errstate(over="ignore"):
            found = QUANTITIES[quantity].natural(found, at)
        if quantity == "survival":  # it falls as its working scale rises, so the limits swap
            return found[[0, 2, 1]]
        return found

    @waiting("Predicting")
    def table(
        self, quantity: str, shown: pd.DataFrame, subjects: Subjects, at: Any, level: float
    ) -> pd.DataFrame:
        """Every subject at every place."""
        axis = QUANTITIES[quantity].axis
        places = self.places(quantity, at)
        limits.check_predictions(len(shown) * len(places), "Ask for fewer rows or times at once.")
        found = self.band(quantity, subjects, places, level)
        if axis == "q":
            self.check_range(found[0], asked=False)
        else:
            self.check_range(places, asked=True)
        self.mend_start(quantity, places, found)
        row = np.repeat(np.arange(len(shown)), len(places))
        values = dict(zip(("estimate", "lower", "upper"), found.reshape(3, -1), strict=True))
        table = beside(shown.iloc[row], pd.DataFrame({axis: np.tile(places, len(shown))} | values))
        table.insert(0, "row", row)
        return table.drop(columns=axis) if quantity in SHARES else table

    def mend_start(self, quantity: str, places: Array, found: Array) -> None:
        """A hazard is unknown before the origin. A power of time is 0 or infinite at time 0."""
        if not quantity.startswith("hazard"):
            return
        found[..., places < self.curves.origin] = np.nan
        first = found[..., places == 0]
        size = np.abs(first) * self.last
        if quantity == "hazard_trend":
            found[..., places == 0] = np.where(size > 100, np.nan, first)
        else:
            found[..., places == 0] = np.select([size < 1e-9, size > 1e9], [0.0, np.inf], first)

    @waiting("Finding the contrast")
    def contrast(
        self, quantity: str, a: Subjects, b: Subjects, at: Any, kind: str, level: float
    ) -> pd.DataFrame:
        choose("kind", kind, ("difference", "ratio"))
        measure = QUANTITIES[quantity]
        places = self.places(quantity, at)

        def function(_: slice, part: slice) -> Functional:
            return self.compared(quantity, a, b, places[part], kind)

        def tested(who: slice, part: slice, level: float) -> Tested:
            times = self._times(quantity, places[part])
            return self.uncertainty.tested(function(who, part), level, times)

        found = self._bands(function, tested, 1, places, level, figures=5)[:, 0]
        if measure.axis == "q":
            self.check_range(self._late_quantiles([a, b], places, level), asked=False)
        else:
            self.check_range(places, asked=True)
        return self.contrast_table(quantity, places, kind, found)

    def compared(self, quantity: str, a: Subjects, b: Subjects, at: Array, kind: str) -> Functional:
        """The difference, or the log of the ratio."""
        each = [self.function(quantity, who, at) for who in (a, b)]

        def function(theta: Array) -> Array:
            first, second = (own(theta) for own in each)
            if kind == "ratio" and quantity not in ("survival", "rmst", *SHARES, *BY_STATE):
                return first - second  # these are logs already
            if kind == "ratio" and quantity == "survival":  # which may underflow
                return np.exp(second) - np.exp(first)
            first, second = (QUANTITIES[quantity].natural(x, at) for x in (first, second))
            return np.log(first / second) if kind == "ratio" else first - second

        return function

    def contrast_table(self, quantity: str, places: Array, kind: str, found: Any) -> pd.DataFrame:
        """``found`` is tested on the scale of the difference, or of the log ratio."""
        where = {"time": np.nan, "q": places} if quantity == "quantile" else {"time": places}
        values = np.broadcast_to(np.reshape(found, (5, -1)), (5, len(places))).copy()
        if kind == "ratio":
            with np.errstate(over="ignore"):
                values[:3] = np.exp(values[:3])
        evidence = "prob_positive" if self.uncertainty.posterior else "p"
        names = "estimate", "lower", "upper", "se", evidence
        where = {} if quantity in SHARES else where
        return pd.DataFrame(where | dict(zip(names, values, strict=True)))

    def _late_quantiles(self, settings: list[Subjects], q: Array, level: float) -> Array:
        """The quantiles of just those settings that have one beyond the data, as they are slow."""
        found = []
        for who in settings:
            survival_at_end = self.band("survival", who, np.array([self.last]), level)[0].item()
            if survival_at_end > 1 - q.max():
                found.append(self.band("quantile", who, q, level)[0])
        return np.array(found)

    @waiting("Imputing event times")
    def impute(self, thetas: Array, rng: np.random.Generator) -> pd.DataFrame:
        subjects = self.data.expanded
        times = draw_times(of_population(self.curves), thetas, self.data.subjects, self.last, rng)
        return pd.DataFrame(
            {
                "draw": np.repeat(np.arange(len(thetas)), len(subjects)),
                "row": np.tile(self.data.position[subjects], len(thetas)),
                "time": times.ravel(),
            }
        )


def beside(covariates: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Put covariates before a table's columns, with a suffix on any whose name is taken."""

    def apart(name: str) -> str:
        if name in OWN_COLUMNS or name in table.columns:
            name += "_covariate"
            while name in covariates.columns:
                name += "_covariate"
        return name

    return pd.concat([covariates.rename(columns=apart).reset_index(drop=True), table], axis=1)
