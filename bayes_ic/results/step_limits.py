"""Limits for step curves, which hold wherever the data leave each step free to lie."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import ndimage

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.data.times import snapped
from bayes_ic.errors import ConvergenceWarning, ExtrapolationWarning, warn
from bayes_ic.likelihood.curves import Curves
from bayes_ic.results.predictions import SAME_TIME, Predictor
from bayes_ic.results.standardised import Standardised
from bayes_ic.results.steps import MAX_NODES, StepCurves
from bayes_ic.results.uncertainty import Band, Delta, Point, Uncertainty, with_test

#: The time between two visits is a gap if it is this many times what is usual near them.
_GAP = 12
#: A step reaches past this many visits, times the root of the subjects who could have had it.
_REACH = 2.0
#: With this many strata, and so few events in each, a stratum's curve cannot be relied on.
_MANY_STRATA, _FEW_EVENTS = 10, 8


def widened(steps: StepCurves, rows: Rows) -> StepCurves:
    """Each step with the stretch of time that it may stand for.

    A few visits at the edge of a window can draw into it the events of the whole gap beside it. So
    a step reaches across any gap that lies within some visits of it: the more visits, the more
    subjects could have had their event at that step.
    """
    start, stop = steps.start.copy(), steps.stop.copy()
    order = np.argsort(rows.stratum, kind="stable")
    members = np.split(order, np.searchsorted(rows.stratum[order], range(1, len(steps.first) - 1)))
    for stratum in np.unique(steps.stratum):
        own, place = rows.take(members[stratum]), slice(*steps.first[stratum : stratum + 2])
        visits, rank = _visits(own)
        gaps = _gaps(visits)
        weight = own.weight * own.bounded
        could = _below(own.left, weight, stop[place]) - _below(own.right, weight, stop[place])
        reach = _REACH * np.sqrt(could)
        before = rank[np.searchsorted(visits, start[place], "right") - 1] - reach
        after = rank[np.searchsorted(visits, stop[place]) - 1] + reach
        opens = np.append(visits[gaps], np.inf)[np.searchsorted(rank[gaps], before, "right")]
        closes = np.append(0.0, visits[gaps + 1])[np.searchsorted(rank[gaps], after)]
        start[place] = np.minimum.accumulate(np.minimum(start[place], opens)[::-1])[::-1]
        stop[place] = np.maximum.accumulate(np.maximum(stop[place], closes))
    return replace(steps, start=start, stop=stop)


def _visits(rows: Rows) -> tuple[Array, Array]:
    """The first entry and the distinct end points, with the number of end points up to each."""
    ends, weight = np.append(rows.left, rows.right), np.tile(rows.weight, 2)
    seen = (ends > np.tile(rows.entry, 2)) & (ends < np.inf)
    times, which = np.unique(np.append(rows.entry.min(), ends[seen]), return_inverse=True)
    return times, np.bincount(which, np.append(0.0, weight[seen])).cumsum()


def _gaps(visits: Array) -> Array:
    """The visits after which a gap opens."""
    spacing = np.diff(visits)
    return np.flatnonzero(spacing > _GAP * ndimage.rank_filter(spacing, 3, 9))


def _below(values: Array, weight: Array, limits: Array) -> Array:
    """The weight of the values that lie below each of some rising limits."""
    place = np.searchsorted(limits, values, "right")
    return np.bincount(place, weight, len(limits) + 1).cumsum()[:-1]


def _difference(bands: Array, rho: Array | float) -> Band:
    """The band of a difference, from those of its two terms and their correlation."""
    (x, x_low, x_high), (y, y_low, y_high) = bands
    with np.errstate(invalid="ignore"):
        below, above = (
            np.where(np.isinf(u + v), np.inf, np.sqrt(u * u + v * v - 2 * rho * u * v))
            for u, v in ((x - x_low, y_high - y), (x_high - x, y - y_low))
        )
        return x - y, x - y - below, x - y + above


@dataclass(frozen=True)
class StepPredictor(Predictor):
    #: The steps as far as they may reach, if some events are known only to intervals.
    wide: StepCurves | None = None

    @classmethod
    def of(cls, data: Observations, steps: StepCurves, errors: Uncertainty) -> "StepPredictor":
        if not steps.coarse or isinstance(errors, Point):
            return cls(data, steps, errors)
        wide = steps if steps.link == "aft" else widened(steps, data.rows)
        return cls(data, steps, errors, wide=wide)

    def check_range(self, times: Array, asked: bool) -> None:
        super().check_range(times, asked)
        rows, strata = self.data.rows, self.data.strata
        events = rows.weight @ np.isfinite(rows.right) / strata
        if rows.x.shape[1] and strata >= _MANY_STRATA and events < _FEW_EVENTS:
            warn(
                f"Each of the {strata:,} strata has a baseline from {events:.1f} events, so "
                "the curves and their differences are biased, even when standardised, and their "
                "limits too narrow. For curves, give the strata as cluster= or frailty= instead.",
                ConvergenceWarning,
            )

    def unbounded_band(self, quantity: str, subjects: Subjects, at: Array, level: float) -> Band:
        if quantity == "quantile":
            return self._quantile_band(subjects, at, level)
        if self.wide is not None and quantity == "rmst":
            self._check_area(subjects.stratum, at)
        if self.wide is None or quantity not in ("survival", "cumulative_hazard"):
            return super().unbounded_band(quantity, subjects, at, level)
        if self.wide.link == "aft":  # its coefficients move the steps, which a level curve hides
            estimate, lower, upper = super().unbounded_band(quantity, subjects, at, level)
        else:
            estimate = lower = upper = self.estimate(quantity, subjects, at)
        lower = np.fmin(lower, self._limit("late", subjects, at, level))
        upper = np.fmax(upper, self._limit("early", subjects, at, level))
        return estimate, lower, upper

    def _reaching(self, side: str) -> Curves:
        assert self.wide is not None
        return self.curves.replacing(side=side, start=self.wide.start, stop=self.wide.stop)

    def _limit(self, side: str, subjects: Subjects, at: Array, level: float) -> Array:
        """The lower limit of log H with every step "late", or the upper with every step "early".

        H never falls, so a lower limit also holds for later times, and an upper for earlier ones.
        """
        wide = self.wide
        assert wide is not None
        start, stop = self._steps_of(subjects.stratum, wide)
        sign, marks = (1, stop) if side == "late" else (-1, start * (1 + 1e-9) + 1e-300)
        marks = np.unique(marks)
        marks = marks[:: 1 + len(marks) // MAX_NODES]
        curves, at = self._reaching(side), snapped(at, self.curves.kinks, SAME_TIME)
        stretch = wide.stretch(self.uncertainty.theta[None], subjects)[0]
        stretch = stretch if wide.link == "aft" else stretch[:1]
        times = np.hstack([at * np.ones(stretch.shape), marks * stretch])
        limits = self.uncertainty.band(
            lambda theta: np.log(curves.cumulative_hazard(theta, subjects, times[None])), level
        )[1 if side == "late" else 2]
        # A curve that has not left 1, or has reached 0, has no error of its own to go by.
        own, others = np.hsplit(np.where(sign * limits < np.inf, sign * limits, np.nan), [len(at)])
        best = np.fmax.accumulate(np.insert(others[:, ::sign], 0, np.nan, axis=1), axis=1)
        passed = np.searchsorted(sign * marks[::sign], sign * at / stretch, "right")
        found = sign * np.fmax(own, np.take_along_axis(best, passed, axis=1))
        return np.where(at > self.curves.origin, found, np.nan)

    def boxes(self, quantity: str, subjects: Subjects) -> pd.DataFrame:
        """For each row, the stretches in which the curve is undetermined, with its two ends."""
        steps, found = self.curves.base, []
        assert isinstance(steps, StepCurves)
        for row, stratum in enumerate(subjects.stratum):
            place = slice(*steps.first[stratum : stratum + 2])
            wide = steps.stop[place] > steps.start[place]
            who = subjects.take(slice(row, row + 1))
            stretch = steps.stretch(self.uncertainty.theta[None], who).item()
            left, right = stretch * steps.start[place][wide], stretch * steps.stop[place][wide]
            after = right - 1e-9 * (right - left)
            ends = self.point.band(quantity, who, np.append(left, after), 0.5)[0]
            before, after = ends.reshape(2, -1)
            found.append(
                pd.DataFrame(
                    {"row": row, "left": left, "right": right, "before": before, "after": after}
                )
            )
        return pd.concat(found).replace(np.inf, np.nan).dropna()

    def _quantile_band(self, subjects: Subjects, q: Array, level: float) -> Band:
        """The times at which the curve's limits cross the share (Brookmeyer and Crowley's rule)."""
        estimate = self.estimate("quantile", subjects, q)
        target = np.log(-np.log1p(-q)) - 1e-12
        lower, upper = np.full((2, *estimate.shape), np.nan)
        if isinstance(self.uncertainty, Point):
            return estimate, lower, upper
        reaching = self.curves if self.wide is None else self._reaching("even")
        # Look at a spread of times, then closer, until the crossing is between neighbours.
        for row, column, limit in np.ndindex(*estimate.shape, 2):
            who = subjects.take(slice(row, row + 1))
            kinks = reaching.kinks_of(self.uncertainty.theta, who)
            first, last = 0, len(kinks)
            while first < last:
                tried = np.unique(np.linspace(first, last - 1, 100).astype(int))
                bounds = kinks[tried] * (1 + 1e-13)
                crossed = (
                    self.unbounded_band("survival", who, bounds, level)[2 - limit][0]
                    >= target[column]
                )
                at = crossed.argmax() if crossed.any() else len(tried)
                first = tried[at - 1] + 1 if at else first
                last = tried[at] if at < len(tried) else last
            with np.errstate(divide="ignore"):
                (lower, upper)[limit][row, column] = np.log(np.append(kinks, np.inf)[last])
        return estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)

    def contrast(
        self, quantity: str, a: Subjects, b: Subjects, at: Any, kind: str, level: float
    ) -> Any:
        # These two ratios are exp(x'beta) whatever the baseline does.
        constant = {"ph": "hazard", "aft": "quantile"}.get(getattr(self.curves, "link", ""))
        if (quantity, kind) == (constant, "ratio") and a.stratum[0] == b.stratum[0] and a.x.size:
            shift = (a.x - b.x).T
            found = self.uncertainty.tested(
                lambda theta: theta[:, : len(shift)] @ shift, level, np.zeros(1)
            )
            return self.contrast_table(quantity, self.places(quantity, at), kind, found)
        table = super().contrast(quantity, a, b, at, kind, level)
        if self.wide is not None and quantity == "rmst":
            self._check_area(np.append(a.stratum, b.stratum), self.places(quantity, at))
        if self.wide is not None and quantity in ("survival", "cumulative_hazard"):
            times = self.places(quantity, at)
            logs = [self.estimate(quantity, who, times)[0] for who in (a, b)]
            # A curve at 0 or 1 has no slope to follow, though it has limits.
            if (flat := np.isinf(logs).any(axis=0) & (times > self.curves.origin)).any():
                band = partial(self._between_curves, quantity, a, b, times[flat], kind)
                own = self.contrast_table(quantity, times[flat], kind, with_test(band, level))
                table.iloc[flat, -4:] = own.iloc[:, -4:]
            self._check_windows(np.append(a.stratum, b.stratum), times[~flat])
        if quantity == "quantile" and isinstance(self.uncertainty, Delta):
            q = self.places(quantity, at)
            band = partial(self._between_quantiles, a, b, q, kind)
            table.iloc[:, -4:] = self.contrast_table(
                quantity, q, kind, with_test(band, level)
            ).iloc[:, -4:]
        return table

    def _between_curves(
        self, quantity: str, a: Subjects, b: Subjects, times: Array, kind: str, level: float
    ) -> Band:
        bands = np.array([self.band(quantity, who, times, level)[:, 0] for who in (a, b)])
        with np.errstate(divide="ignore"):
            estimate, lower, upper = _difference(np.log(bands) if kind == "ratio" else bands, 0.0)
        return (
            estimate,
            np.where(np.isnan(lower), -np.inf, lower),
            np.where(np.isnan(upper), np.inf, upper),
        )

    def _between_quantiles(
        self, a: Subjects, b: Subjects, q: Array, kind: str, level: float
    ) -> Band:
        """A step curve's quantile has no slope, so its correlation is that of the curve there."""
        logs = np.array([self._quantile_band(who, q, level) for who in (a, b)])[:, :, 0]
        rho = self._correlation(a, b, *np.exp(logs[:, 0]))
        return _difference(logs if kind == "ratio" else np.exp(logs), rho)

    def _steps_of(self, strata: Array, wide: StepCurves | None = None) -> tuple[Array, Array]:
        """Where the steps that shape these strata's curves start and stop, or may reach."""
        steps = cast(StepCurves, self.curves.base) if wide is None else wide
        own = np.isin(steps.stratum, strata) | isinstance(self.curves, Standardised)
        return steps.start[own], steps.stop[own]

    def _check_area(self, strata: Array, horizons: Array) -> None:
        start, stop = self._steps_of(strata)
        width = np.minimum(stop, horizons.max()) - start
        if (width > horizons.max() / 3).any():
            at = int(width.argmax())
            warn(
                f"The data do not say when between {start[at]:g} and {stop[at]:g} the "
                "events came. The restricted mean spreads them evenly, and its limits do not allow "
                "for any other way. Compare it with that of SplinePH.",
                ExtrapolationWarning,
            )

    def _check_windows(self, strata: Array, times: Array) -> None:
        visits = _visits(self.data.rows)[0]
        gaps = _gaps(visits)
        gaps = gaps[(gaps > 0) & (np.diff(visits)[gaps] > self.last / 50)]
        gaps = gaps if len(gaps) > 1 else gaps[:0]
        start, stop = self._steps_of(strata)
        wide = stop - start > self.last / 20
        opens, closes = (
            np.append(visits[gaps], start[wide]),
            np.append(visits[gaps + 1], stop[wide]),
        )
        times = snapped(times, visits, SAME_TIME)
        inside = ((opens[:, None] < times) & (times < closes[:, None])).any(axis=0)
        if inside.any():
            warn(
                f"Time {times[inside][0]:g} lies between two windows of visits, where a step "
                "curve's contrast has limits that are too narrow. Ask at times when both groups "
                "had visits, or use SplinePH.",
                ExtrapolationWarning,
            )

    def _correlation(self, a: Subjects, b: Subjects, at_a: Array, at_b: Array) -> Array:
        assert isinstance(self.uncertainty, Delta)
        at_a, at_b = np.minimum(at_a, self.last), np.minimum(at_b, self.last)

        def both(theta: Array) -> Array:
            pairs = (a, at_a), (b, at_b)
            return np.hstack(
                [self.curves.cumulative_hazard(theta, who, at[None, None]) for who, at in pairs]
            )

        moves = np.concatenate(list(self.uncertainty.errors(both, np.append(at_a, at_b))))
        with np.errstate(invalid="ignore"):
            rho = moves.prod(axis=1).sum(axis=0) / np.sqrt((moves**2).sum(axis=0).prod(axis=0))
        # Limits that move in whole steps are too rough to be cancelled against each other in full.
        return np.clip(np.nan_to_num(rho), -1.0, 0.5)
