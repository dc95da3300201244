"""Predictions from several imputed tables: the same question is put to each, and then pooled."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data import newdata as new
from bayes_ic.data.columns import Table
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import DataError, choose
from bayes_ic.progress import waiting
from bayes_ic.results.derived import Derived
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.pooled_errors import MixedDraws, RubinErrors, pooled_errors
from bayes_ic.results.predictions import Predictor
from bayes_ic.results.rubin import Combined, combined_band, sides
from bayes_ic.results.scenarios import NewData, Options, Scenario, pair, scenario
from bayes_ic.results.states.views import views
from bayes_ic.results.uncertainty import Band, Functional


@dataclass(frozen=True)
class PooledCurves(Derived):
    """Each table's curves. A subject stands in for a row of newdata, and its ``x`` says which."""

    cases: list[Scenario]
    errors: RubinErrors | MixedDraws

    def each(self, subjects: Subjects) -> Iterator[tuple[Predictor, Subjects]]:
        """Each table's predictor, with the subjects as that table codes them."""
        return ((case.predictor, case.subjects.take(subjects.x[:, 0])) for case in self.cases)

    @cached_property
    def kinks(self) -> Array:
        return np.unique(np.concatenate([case.predictor.curves.kinks for case in self.cases]))

    def _read(self, curve: str, theta: Array, subjects: Subjects, times: Array) -> Array:
        def of_table(predictor: Predictor, who: Subjects) -> Functional:
            return lambda own: getattr(predictor.curves, curve)(own, who, times)

        return self.errors.joined([of_table(*own) for own in self.each(subjects)])(theta)

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._read("cumulative_hazard", theta, subjects, times)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._read("log_hazard", theta, subjects, times)


@dataclass(frozen=True)
class PooledPredictor(Predictor):
    """All that mixed posteriors need. ``data`` are those of the table whose follow-up is least."""

    curves: PooledCurves

    def function(self, quantity: str, subjects: Subjects, at: Array) -> Functional:
        each = [own.function(quantity, who, at) for own, who in self.curves.each(subjects)]
        return self.curves.errors.joined(each)

    def check_range(self, times: Array, asked: bool) -> None:
        self.curves.cases[0].predictor.check_range(times[~np.isnan(times)], asked)


@dataclass(frozen=True)
class RubinPredictor(PooledPredictor):
    """Pools each fit's finished limits, so that whatever it capped or widened stays so."""

    uncertainty: RubinErrors

    def unbounded_band(self, quantity: str, subjects: Subjects, at: Array, level: float) -> Band:
        each = self.curves.each(subjects)
        bands = np.array([own.unbounded_band(quantity, who, at, level) for own, who in each])
        complete_df = self.uncertainty.complete_df
        if not self.curves.base.stepped or quantity == "quantile":
            return combined_band(bands, level, complete_df)
        # A step curve is often exactly 0 or 1 in some tables, and the working scale is infinite
        # there. Changing scale only at those times would let the pooled curve turn back.
        with np.errstate(divide="ignore", over="ignore"):
            if quantity == "rmst":
                shares = combined_band(special.expit(bands), level, complete_df)
                estimate, lower, upper = special.logit(np.clip(shares, 0, 1))
            else:
                survival = combined_band(np.exp(-np.exp(bands[:, [0, 2, 1]])), level, complete_df)
                estimate, upper, lower = np.log(-np.log(np.clip(survival, 0, 1)))
        return estimate, lower, upper

    @waiting("Finding the contrast")
    def contrast(
        self, quantity: str, a: Subjects, b: Subjects, at: Any, kind: str, level: float
    ) -> pd.DataFrame:
        choose("kind", kind, ("difference", "ratio"))
        places, complete_df = self.places(quantity, at), self.uncertainty.complete_df

        def figures(level: float) -> Array:
            """(table, estimate or limit or se, place), for the difference or the log ratio."""
            both = zip(self.curves.each(a), self.curves.each(b), strict=True)
            tables = (
                own.contrast(quantity, x, y, places, kind, level) for (own, x), (_, y) in both
            )
            found = np.array([table[["estimate", "lower", "upper", "se"]].T for table in tables])
            if kind == "ratio":
                with np.errstate(divide="ignore"):
                    found[:, :3] = np.log(found[:, :3])
            return found

        # As for one fit, p agrees with the pointwise 95% limits.
        usual = figures(0.95)
        below, above = sides(usual[:, :3], 0.95, complete_df)
        p = np.where(below.estimate > 0, below.p, above.p)
        se = Combined.of(usual[:, 0], usual[:, 3] ** 2, complete_df).se
        if self.simultaneous:
            level = self.uncertainty.joint_level(self.compared(quantity, a, b, places, kind), level)
        bands = usual if level == 0.95 else figures(level)
        band = combined_band(bands[:, :3], level, complete_df)
        return self.contrast_table(quantity, places, kind, [*band, se, p])


@dataclass(frozen=True)
class PooledForecaster(Forecaster):
    """Settles what the user left to the defaults once, for all the tables."""

    #: The degrees of freedom that a fit would have if nothing were missing.
    complete_df: float

    @property
    def chains(self) -> int:
        return 1

    def typical(self, vary: str | None = None) -> pd.DataFrame:
        """The median of the tables' medians, and the mode of their modes."""
        data = self.described.data
        frames = [new.typical(fitted.data, vary) for fitted in self.members]
        found = frames[0].copy()
        for name in found.columns.difference(list(data.stratifiers)):
            values = pd.concat([frame[name] for frame in frames], axis=1)
            if name in data.design.levels:
                found[name] = [
                    own.value_counts().sort_index().idxmax() for _, own in values.iterrows()
                ]
            else:
                found[name] = np.quantile(values, 0.5, axis=1, method="inverted_cdf")
        return found

    def scenario(
        self, newdata: NewData, options: Options, compared: bool = False, joint: bool = False
    ) -> Scenario:
        if newdata is None and _takes_typical(options):
            newdata = self.typical()
        own = options | {"simultaneous": False}
        cases = [scenario(fitted, newdata, own, compared, joint) for fitted in self.members]
        return self._pooled(cases, options)

    def pair(self, a: Table, b: Table, options: Options) -> Scenario:
        if _takes_typical(options):
            data, usual = self.described.data, self.typical()
            a = new.filled(new.check_setting(data, a, "a"), usual)
            b = new.filled(new.check_setting(data, b, "b"), usual)
        own = options | {"simultaneous": False}
        return self._pooled([pair(fitted, a, b, own) for fitted in self.members], options)

    def views(self, case: Scenario, quantity: str) -> list[Scenario]:
        each = [views(own, quantity) for own in cast(PooledCurves, case.predictor.curves).cases]
        options = Options(simultaneous=case.predictor.simultaneous)
        return [self._pooled(list(cases), options) for cases in zip(*each, strict=True)]

    def _pooled(self, cases: list[Scenario], options: Options) -> Scenario:
        origins = [case.predictor.curves.origin for case in cases]
        if min(origins) < max(origins):
            raise DataError(
                f"The tables' curves start at different times, from {min(origins):g} to "
                f"{max(origins):g}, because their first entries differ. Pass given= a time that "
                "is no earlier than the last of those."
            )
        cases = sorted(cases, key=lambda case: case.predictor.last)
        first = cases[0]
        errors = pooled_errors([case.predictor.uncertainty for case in cases], self.complete_df)
        curves = PooledCurves(first.predictor.curves, cases, errors)
        parts = first.predictor.data, curves, errors, bool(options.get("simultaneous"))
        kind: Any = RubinPredictor if isinstance(errors, RubinErrors) else PooledPredictor
        stand_ins = Subjects(np.arange(len(first.shown))[:, None], first.subjects.stratum)
        predictor = kind(*parts, until=first.predictor.until)
        eventless = {row: label for case in cases for row, label in case.eventless.items()}
        return replace(first, predictor=predictor, subjects=stand_ins, eventless=eventless)


def _takes_typical(options: Options) -> bool:
    return not options.get("standardise") and options.get("paths") is None
