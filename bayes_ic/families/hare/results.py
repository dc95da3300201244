"""HARE's results: the path of the search, and the evidence against proportional hazards."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import origin_note
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.specification import Baseline, Specification
from bayes_ic.engine.verdicts import judged
from bayes_ic.errors import ConvergenceWarning, warn
from bayes_ic.families.hare.basis import TIME, Basis, BasisFunction, split
from bayes_ic.families.hare.hazard import HareHazard, HareTerm
from bayes_ic.families.hare.rivals import over_rivals
from bayes_ic.families.hare.search import FittedBasis
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.parameters.blocks import places_of
from bayes_ic.parameters.reported import Reported
from bayes_ic.records import record
from bayes_ic.results.display import Section
from bayes_ic.results.fit import FIT_FIELDS, Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.posterior import POSTERIOR_FIELDS, Posterior
from bayes_ic.results.uncertainty import Point, quantiles

SELECTED = (
    "These terms were chosen from the data, so their standard errors and limits are too small. "
    "Limits of curves and contrasts allow for the search, and err on the wide side, "
    "unless they are from the bootstrap."
)
#: Hazard ratios that typically drift by less than this, on the log scale, count as constant.
NEGLIGIBLE = 0.1


def through_time(term: BasisFunction) -> bool:
    return len(term) == 2 and term[0].variable == TIME


def hare_baseline(basis: Basis, offset: float, matrix: Array, blocks: dict[str, int]) -> Baseline:
    """``matrix`` maps the ``blocks`` to the coefficients of the basis's own functions."""
    splines, places = basis.time_basis(), places_of(blocks)
    constant, moving = basis.coefficient_maps(splines)
    coefficients = [
        Reported(
            basis.name(term),
            {block: row[place] for block, place in places.items()},
            0.0 if term else offset,
        )
        for term, row in zip(basis.terms, basis.to_users() @ matrix, strict=True)
    ]
    varying = (basis.variables[term[1].variable].name for term in basis.terms if through_time(term))
    return Baseline(
        HareHazard(splines, moving @ matrix, blocks, offset, basis),
        notes=origin_note(basis.origin),
        focus=next(varying, None),
        covariates=(HareTerm(basis, constant @ matrix, blocks), coefficients),
    )


def check_penalty(penalty: float) -> float:
    if not isinstance(penalty, Real) or not 0 <= float(penalty) < np.inf:
        raise ValueError(f"penalty must be a number of at least 0, not {penalty!r}.")
    return float(penalty)


def chosen_estimate(
    path: list[FittedBasis], penalty: float, data: Observations, offset: float
) -> Estimate:
    step = _winner(path, penalty)
    found, size = step.found, len(step.basis.terms)
    baseline = hare_baseline(step.basis, offset, np.eye(size), {"function": size})
    if step.stage != "given":
        baseline.notes.append(SELECTED)
    model = Specification.of(data, baseline)

    def refit(rows: Rows) -> Maximum:
        return maximise(model.objective(rows), found.theta, tolerance=1e-8)

    estimate = replace(model.at_maximum(found, refit, {"penalty": penalty}), extra={"_path": path})
    if step.stage == "given" or estimate.problems:
        return estimate
    return over_rivals(estimate, step, path, data.rows, offset)


def _winner(path: list[FittedBasis], penalty: float) -> FittedBasis:
    return min(path, key=lambda step: penalty * len(step.basis.terms) - 2 * step.found.value)


class _HasBasis:
    _fitted: Fitted

    @property
    def _hazard(self) -> HareHazard:
        hazard = self._fitted.regression.hazard
        assert isinstance(hazard, HareHazard)
        return hazard

    @property
    def basis(self) -> list[str]:
        """The basis functions, in the form that ``basis=`` takes."""
        return list(self._fitted.interpretation.coefficients.names)


@record("hare_fit", *FIT_FIELDS, fitted="_fitted", path="_path")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class HareFit(Fit, _HasBasis):
    """A Fit that also holds the best model of each size that the search met."""

    _path: list[FittedBasis]

    @property
    def proportional(self) -> bool:
        """Whether the chosen model has proportional hazards."""
        return not any(map(through_time, _winner(self._path, self.details["penalty"]).basis.terms))

    @property
    def path(self) -> pd.DataFrame:
        """Each size's best model, with the range of penalties for which it wins, if any."""
        size = np.array([len(step.basis.terms) for step in self._path])
        value = np.array([step.found.value for step in self._path])
        with np.errstate(all="ignore"):
            even = 2 * (value[:, None] - value) / (size[:, None] - size)
        low = np.where(size > size[:, None], even, 0.0).max(axis=1)
        high = np.where(size < size[:, None], even, np.inf).min(axis=1)
        table = {
            "terms": size,
            "stage": [step.stage for step in self._path],
            "log_likelihood": value,
            "criterion": self.details["penalty"] * size - 2 * value,
            "penalty_from": np.where(low < high, low, np.nan),
            "penalty_to": np.where(low < high, high, np.nan),
            "proportional": [not any(map(through_time, step.basis.terms)) for step in self._path],
            "chosen": size == len(self.basis),
        }
        return pd.DataFrame(table)

    def contrast(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Compare two settings of the covariates, as :meth:`bayes_ic.Fit.contrast` does.

        Parameters
        ----------
        *arguments, **options
            Those of that method.

        Returns
        -------
        DataFrame
            Its table. Bootstrap intervals are NaN if the search dropped what is compared.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("veteran")
        >>> fit = bi.HARE("Interval(left, right) ~ karno + celltype", data).fit()
        >>> table = fit.contrast("hazard", {"karno": 80}, {"karno": 40}, 30, kind="ratio")
        >>> bool(table["upper"][0] < 1)
        True
        """
        table = super().contrast(*arguments, **options)
        resampled = self.se_method == "bootstrap" and self._path[0].stage != "given"
        if resampled and np.allclose(table["lower"], table["upper"], 1e-9, 1e-12):
            warn(
                "The chosen basis cannot tell these settings apart, and the bootstrap keeps that "
                "basis, so the limits are NaN. The default errors allow for the search.",
                ConvergenceWarning,
            )
            table[["lower", "upper", "se", "p"]] = np.nan
        return table

    def with_penalty(self, penalty: float) -> "HareFit":
        """Choose a model from the same search, with another penalty.

        Parameters
        ----------
        penalty : float
            The price of a basis function, against twice the log-likelihood.

        Returns
        -------
        HareFit
            The fit that ``HARE(..., penalty=penalty)`` would have given.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("veteran")
        >>> fit = bi.HARE("Interval(left, right) ~ karno + celltype", data).fit()
        >>> fit.with_penalty(25).basis
        ['1', 'karno']
        """
        if self.se_method == "bootstrap" or self._path[0].stage == "given":
            raise ValueError(
                "with_penalty needs a searched fit without bootstrap errors. Refit with penalty=."
            )
        found = chosen_estimate(
            self._path, check_penalty(penalty), self._fitted.data, self._hazard.offset
        )
        own = found.errors.get(self.se_method)
        errors = Point(found.theta) if own is None else own(np.random.default_rng(0))
        fit = replace(
            self,
            converged=not found.problems,
            warnings=found.problems,
            log_likelihood=found.log_likelihood,
            df=float(found.df),
            details=found.details,
            _fitted=replace(self._fitted, interpretation=found.interpretation, uncertainty=errors),
        )
        return judged(fit, found.problems)

    def _sections(self) -> list[Section]:
        line = f"The hazards are {'' if self.proportional else 'not '}proportional in this model."
        if len(self._path) == 1:
            return [*super()._sections(), Section("Shape", [line])]
        winners = self.path.dropna().drop(columns=["criterion"])
        lines = [
            line,
            f"It has the least criterion at penalty {self.details['penalty']:.3g}. "
            "These win at some penalty:",
        ]
        return [*super()._sections(), Section("Search", lines, winners)]


@record("hare_posterior", *POSTERIOR_FIELDS, fitted="_fitted")
class HarePosterior(Posterior, _HasBasis):
    """A Posterior that also measures how far the hazards are from proportional."""

    @property
    def nonproportionality(self) -> dict[str, float]:
        """The typical drift of a subject's log hazard ratio over the observed times.

        That is the root mean square, over subjects and times, of the part of the log hazard that
        is neither a function of time nor one of the covariates. Gives its median as ``estimate``,
        its 95% credible interval, and the ``probability`` that it exceeds 0.1.
        """
        basis, rows = self._hazard.basis, self._fitted.data.rows
        index = [at for at, term in enumerate(basis.terms) if through_time(term)]
        terms = [basis.terms[at] for at in index]
        seen, weight = rows.experienced()
        parts = basis.of_subjects(terms, seen.x)
        times = basis.in_time([split(term)[0] for term in terms], rows.end_points)
        form = _covariance(parts, weight) * _covariance(times, np.ones(len(times)))
        coefficients = self._fitted.interpretation.coefficients(self._fitted.posterior.draws)
        own = (coefficients / np.diag(basis.to_users()))[:, index]
        drift = np.sqrt(np.maximum(((own @ form) * own).sum(axis=1), 0.0))
        median, lower, upper = map(float, quantiles(drift, [0.5, 0.025, 0.975]))
        probability = float((drift > NEGLIGIBLE).mean())
        return {"estimate": median, "lower": lower, "upper": upper, "probability": probability}

    def _sections(self) -> list[Section]:
        line = "No term of the basis lets a hazard ratio change over time."
        if any(map(through_time, self._hazard.basis.terms)):
            drift, lower, upper, probability = self.nonproportionality.values()
            line = (
                f"Log hazard ratios drift over time by {drift:.2f} (95% limits {lower:.2f} to "
                f"{upper:.2f}), and by more than {NEGLIGIBLE} with probability {probability:.2f}. "
                "That is a root mean square over subjects and times: a ratio between two equal "
                "groups that drifts steadily changes by 7 times as much from start to end. "
                "plot('hazard_ratio') shows it."
            )
        return [Section("Non-proportionality", [line]), *super()._sections()]


def _covariance(values: Array, weight: Array) -> Array:
    centred = values - weight @ values / weight.sum()
    return (centred.T * weight) @ centred / weight.sum()
