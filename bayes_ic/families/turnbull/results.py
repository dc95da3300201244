"""Turnbull's results, which also say where the curve's mass lies."""

import itertools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.records import record
from bayes_ic.results.derived import Given
from bayes_ic.results.display import Section
from bayes_ic.results.fit import FIT_FIELDS, Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.populations import among, study_of
from bayes_ic.results.posterior import POSTERIOR_FIELDS, Posterior
from bayes_ic.results.predictions import beside
from bayes_ic.results.starts import late_start
from bayes_ic.results.steps import StepCurves

if TYPE_CHECKING:
    import xarray as xr


def _masses(
    fitted: Fitted, stratum: int, left: Array, right: Array, survival: Array
) -> pd.DataFrame:
    """One group's table, with a last row for the mass that lies beyond its follow-up."""
    rows = fitted.data.rows
    mass = -np.diff(survival, prepend=1.0)
    table = pd.DataFrame({"left": left, "right": right, "mass": mass, "survival": survival})
    if (rest := 1 - mass.sum()) > 1e-14:
        last = max(rows.left[rows.stratum == stratum].max(initial=0.0), right.max(initial=0.0))
        table.loc[len(table)] = last, np.inf, rest, 0.0
    return beside(fitted.data.strata_table.iloc[[stratum] * len(table)], table)


def _medians(fitted: Fitted) -> Section:
    if fitted.data.strata > 12:
        return Section("Median time", ["See quantile()."])
    subjects = Subjects(np.zeros((fitted.data.strata, 0)), np.arange(fitted.data.strata))
    predictor = replace(fitted.predictor, curves=among(fitted.curves))
    heading = "Median time, with 95% limits"
    start = late_start(predictor, subjects.stratum, fitted.data.first_entries.min())
    if start is not None:
        predictor = replace(predictor, curves=Given(predictor.curves, start))
        heading += f", among subjects who reach the last group's first entry at {start:g}"
    with np.errstate(invalid="ignore"):
        values = predictor.band("quantile", subjects, np.array([0.5]), 0.95)[..., 0].T
    table = pd.DataFrame(values, columns=["estimate", "lower", "upper"])
    rows = fitted.data.rows
    table[~np.isin(subjects.stratum, rows.stratum[rows.ends > (start or 0)])] = np.nan
    return Section(heading, [], beside(fitted.data.strata_table, table))


@record("turnbull_fit", *FIT_FIELDS, fitted="_fitted")
class TurnbullFit(Fit):
    """A Fit with the estimate's support. ``details["gap"]`` is its Kuhn-Tucker gap."""

    @property
    def support(self) -> pd.DataFrame:
        """The intervals (left, right] that hold mass, and the survival after each."""
        curves, theta = self._fitted.curves, self._fitted.uncertainty.theta
        assert isinstance(curves, StepCurves)
        tables = []
        for stratum, (first, end) in enumerate(itertools.pairwise(curves.first)):
            ends = curves.start[first:end], curves.stop[first:end]
            tables.append(_masses(self._fitted, stratum, *ends, np.exp(-np.exp(theta[first:end]))))
        return pd.concat(tables, ignore_index=True)

    def _sections(self) -> list[Section]:
        (fit,) = super()._sections()
        steps = len(self._fitted.uncertainty.theta)
        gap = f"Kuhn-Tucker gap {self.details['gap']:.1e}, on {steps:,} intervals."
        return [_medians(self._fitted), replace(fit, lines=[*fit.lines, gap])]


@record("turnbull_posterior", *POSTERIOR_FIELDS, fitted="_fitted")
class TurnbullPosterior(Posterior):
    """A Posterior with the masses of its cells, which ``idata`` holds as ``mass``."""

    def _survival(self, draws: Array) -> Array:
        nodes = self._fitted.curves.kinks
        hazards = np.exp(draws).reshape(*draws.shape[:2], self._fitted.data.strata, -1)
        rises = hazards * np.diff(nodes)
        found = np.exp(-rises.cumsum(axis=-1))
        if (outcome := study_of(self._fitted.curves)) is None:
            return found
        return found * ~outcome.population.ended(np.arange(found.shape[2])[:, None], nodes[1:])

    @property
    def support(self) -> pd.DataFrame:
        """The cells (left, right] with their posterior mean mass, and the mean survival after."""
        nodes = self._fitted.curves.kinks
        means = self._survival(self._sampled.draws).mean(axis=(0, 1))
        tables = [
            _masses(self._fitted, at, nodes[:-1], nodes[1:], own) for at, own in enumerate(means)
        ]
        return pd.concat(tables, ignore_index=True)

    def _named(self, draws: Array) -> "xr.Dataset":
        mass = -np.diff(self._survival(draws), prepend=1.0, append=0.0)
        coords = {
            "group": self._fitted.data.stratum_labels or ["all"],
            "cell": self._fitted.curves.kinks,
        }
        dims = "chain", "draw", "group", "cell"
        return super()._named(draws).assign(mass=(dims, mass)).assign_coords(coords)

    def _sections(self) -> list[Section]:
        return [_medians(self._fitted), *super()._sections()]
