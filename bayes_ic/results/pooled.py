"""A result that stands for the fits, or the posteriors, of several imputed tables."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results import agreement, display
from bayes_ic.results.display import Section
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.pooled_predictions import PooledForecaster
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import (
    Result,
    coefficient_section,
    effect_table,
    internals,
    parameter_section,
    without_ratios,
)
from bayes_ic.results.rubin import Combined
from bayes_ic.results.uncertainty import check_level, quantiles

#: What a saved file holds of a pooled result.
POOLED_FIELDS = "method", "converged", "warnings", "results"
#: Why a parameter may not mean the same in every table.
UNSETTLED = (
    "Knots, bases or scalings that were chosen from the data differ between the tables. Fix them, "
    "as in I(age - 60) or bs(age, knots=[50], lower_bound=0, upper_bound=100), or report "
    "predictions and contrasts, which can still be pooled."
)
_ONE_TABLE = "Ask each of its .results instead."
_LEAST_IS_WORST = "min_ess_bulk", "min_ess_tail", "effective_size"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooled(Result):
    """What pooled fits and pooled posteriors have in common."""

    results: list[Any]
    # Never set, so that whatever would read one table's inside is refused by ``__getattr__``.
    _fitted: Fitted = field(init=False)

    if not TYPE_CHECKING:  # or mypy would accept any misspelt attribute

        def __getattr__(self, name: str) -> NoReturn:
            if name == "_fitted":
                raise ValueError(
                    f"This needs the result of one table, and not a pooled one. {_ONE_TABLE}"
                )
            results = self.__dict__.get("results")
            if results and not name.startswith("_") and name in dir(results[0]):
                raise AttributeError(f"A pooled result has no {name}. {_ONE_TABLE}")
            return object.__getattribute__(self, name)

    def check_loaded(self) -> None:
        agreement.require_one_analysis(dict[Hashable, Result](enumerate(self.results)))

    @property
    def _complete_df(self) -> float:
        return np.inf

    @cached_property
    def _forecaster(self) -> PooledForecaster:
        return PooledForecaster([internals(own) for own in self.results], self._complete_df)

    @cached_property
    def _shared(self) -> dict[str, list[str]]:
        """The names that can be pooled, under those of an interpretation's two tables."""
        terms = agreement.shared_coefficients(self._forecaster.members)
        return {
            "coefficients": terms,
            "parameters": agreement.shared_parameters(self.results, terms),
        }

    def _left_out(self, part: str) -> list[str]:
        tables = (getattr(fitted.interpretation, part) for fitted in self._forecaster.members)
        names = dict.fromkeys(name for table in tables for name in table.names)
        return [name for name in names if name not in self._shared[part]]

    def _reported(self, part: str) -> list[ReportedTable]:
        """Each table's rows for the "coefficients" or the "parameters" that can be pooled."""
        names, found = self._shared[part], []
        if not names and self._left_out(part):
            raise ValueError(f"These {part} cannot be pooled. {UNSETTLED}")
        for fitted in self._forecaster.members:
            own = getattr(fitted.interpretation, part)
            rows = [own.names.index(name) for name in names]
            found.append(
                ReportedTable(names, own.matrix[rows], own.offset[rows], own.positive[rows])
            )
        return found

    def _table(self, quantities: ReportedTable, level: float) -> pd.DataFrame:
        raise TypeError("Each table has its own quantities.")

    @abstractmethod
    def _pooled_table(self, part: str, level: float) -> pd.DataFrame: ...

    @property
    def effect(self) -> str:
        """What the coefficients measure, such as ``"log hazard ratio"``."""
        return str(self.results[0].effect)

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of subjects by kind of censoring, if they are the same in every table."""
        if any(own.counts != self.results[0].counts for own in self.results):
            raise ValueError(f"The tables differ in their kinds of censoring. {_ONE_TABLE}")
        return dict(self.results[0].counts)

    @property
    def coef(self) -> pd.Series:
        """The mean of the tables' coefficients, by term."""
        names = self._reported("coefficients")[0].names
        values = np.mean([own.coef[names] for own in self.results], axis=0)
        return pd.Series(values, pd.Index(names, name="term", dtype="str"), name="estimate")

    @with_shared_text
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the pooled coefficients, with confidence or credible intervals.

        Parameters
        ----------
        $level

        Returns
        -------
        DataFrame
            The columns of one table's ``summary``. For fits, the limits and ``p`` are from a t
            distribution, and last come its degrees of freedom ``df`` and the fraction of missing
            information ``fmi``. For posteriors, ``r_hat``, ``ess_bulk`` and ``ess_tail`` are the
            worst of any table's.

        Examples
        --------
        $example_pooled
        >>> list(pooled.summary().columns[-3:])
        ['p', 'df', 'fmi']
        """
        check_level(level)
        return self._pooled_table("coefficients", level).rename_axis("term")

    @with_shared_text
    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the other pooled parameters, such as an intercept, a shape or an SD.

        Fits pool a positive parameter on the log scale. If it lacks a standard error in any table,
        as an SD at zero does, its estimate is the plain mean and it has no limits.

        Parameters
        ----------
        $level

        Returns
        -------
        DataFrame
            Indexed by ``parameter``, with the columns of ``summary``.

        Examples
        --------
        $example_pooled
        >>> list(pooled.parameters().index)
        ['intercept', 'scale']
        """
        check_level(level)
        table = self._pooled_table("parameters", level).rename_axis("parameter")
        return without_ratios(table, self._reported("parameters")[0].positive)

    def _plot_resamples(self, ax: Any) -> NoReturn:
        raise ValueError(f"A pooled result has no resamples. {_ONE_TABLE}")

    def _printed(self) -> list[Section]:
        members, described = self._forecaster.members, self._forecaster.described
        title = f"{described.description.title} ({self.method})"
        data = _gathered([display.data_lines(fitted.data) for fitted in members])
        found = [Section(title, [described.data.roles.formula]), Section("Data", data)]
        if self._shared["coefficients"]:
            found.append(coefficient_section(described, self.summary()))
        if self._shared["parameters"]:
            found.append(parameter_section(self.parameters()))
        found += self._sections()
        if notes := _gathered([fitted.interpretation.notes for fitted in members]):
            found.append(Section("Notes", notes))
        return [*found, self._verdict()]


def left_out(pooled: Pooled) -> list[str]:
    """The coefficients and other parameters that cannot be pooled."""
    return pooled._left_out("coefficients") + pooled._left_out("parameters")  # noqa: SLF001


def _gathered(lines: list[list[str]]) -> list[str]:
    """The lines that every table has, and then the first table's others, marked as its own."""
    shared = [line for line in lines[0] if all(line in own for own in lines)]
    return shared + [f"In the first table: {line}" for line in lines[0] if line not in shared]


@record("pooled_fit", *POOLED_FIELDS)
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PooledFit(Pooled):
    """The fits of several imputed tables, combined by Rubin's rules. ``bi.pool`` returns one.

    It predicts, plots and prints as a ``Fit`` does. It has no likelihood, and cannot be checked.

    Attributes
    ----------
    results : list of Fit
        Each table's own, in the order given.
    method : str
        The estimator, and the word "pooled".
    converged : bool
        Whether every table's fit converged.
    warnings : list of str
        Those of the tables' fits, and any about the pooling.
    """

    results: list[Fit]

    @property
    def _label(self) -> str:
        return f"{self.results[0]._label}, pooled"  # noqa: SLF001

    @property
    def se_method(self) -> str:
        """How each table's standard errors were found."""
        return self.results[0].se_method

    @property
    def _complete_df(self) -> float:
        """Clusters less one, or subjects less parameters; inf if those cannot be counted."""
        if clusters := min(len(internals(own).data.levels("cluster")) for own in self.results):
            return max(clusters - 1.0, 1.0)
        followed = [
            sum(own.counts.values()) - own.counts["without follow-up"] for own in self.results
        ]
        spare = float(np.mean(followed) - np.mean([own.df for own in self.results]))
        return np.inf if np.isnan(spare) else max(spare, 1.0)

    def _moments(self, part: str) -> tuple[Array, Array]:
        """Each table's estimates and their covariance, with positive parameters as logs."""
        errors = [fitted.uncertainty for fitted in self._forecaster.members]
        pairs = list(zip(self._reported(part), errors, strict=True))
        return (
            np.array([rows.unconstrained(own.theta) for rows, own in pairs]),
            np.array([own.covariance(rows.matrix) for rows, own in pairs]),
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """Rubin's total covariance of ``coef``, with terms as rows and columns."""
        estimates, within = self._moments("coefficients")
        count, centred, index = len(estimates), estimates - estimates.mean(axis=0), self.coef.index
        between = centred.T @ centred / (count - 1)
        return pd.DataFrame(within.mean(axis=0) + (1 + 1 / count) * between, index, index)

    def _pooled_table(self, part: str, level: float) -> pd.DataFrame:
        rows, (estimates, within) = self._reported(part)[0], self._moments(part)
        variances = np.maximum(np.diagonal(within, axis1=1, axis2=2), 0.0)
        found = Combined.of(estimates, variances, self._complete_df)
        margin = found.margin(level)
        # One SD at zero would drag a mean of logs down to nothing.
        plain_mean = rows.natural(estimates).mean(axis=0)
        estimate = np.where(np.isnan(found.se), plain_mean, rows.natural(found.estimate))
        with np.errstate(all="ignore"):
            return effect_table(
                rows.names,
                estimate=estimate,
                se=np.where(rows.positive, found.se * estimate, found.se),
                lower=rows.natural(found.estimate - margin),
                upper=rows.natural(found.estimate + margin),
                p=found.p,
                df=found.df,
                fmi=found.fmi,
            )

    def _sections(self) -> list[Section]:
        df = "Rubin's degrees of freedom"
        if np.isfinite(self._complete_df):
            df = f"Barnard and Rubin's degrees of freedom, of {self._complete_df:,.0f} if complete"
        lines = [
            f"{len(self.results)} imputed tables, combined by Rubin's rules.",
            f"Limits are from t distributions with {df}.",
            f"Each table's standard errors: {self.se_method}.",
        ]
        return [Section("Pooling", lines)]


@record("pooled_posterior", *POOLED_FIELDS)
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PooledPosterior(Pooled):
    """The posteriors of several imputed tables, with their draws mixed. ``bi.pool`` returns one.

    It predicts, plots and prints as a ``Posterior`` does. It has no ``idata`` or ``loo``, and
    cannot be checked.

    Attributes
    ----------
    results : list of Posterior
        Each table's own, in the order given.
    method : str
        The sampler, and the word "pooled".
    converged : bool
        Whether every table's posterior converged.
    warnings : list of str
        Those of the tables' posteriors, and any about the pooling.
    """

    results: list[Posterior]

    @property
    def _label(self) -> str:
        return "Bayes, pooled"

    @property
    def diagnostics(self) -> dict[str, float]:
        """For each figure of a ``Posterior``'s ``diagnostics``, the worst of any table."""
        figures = pd.DataFrame([own.diagnostics for own in self.results])
        return {
            str(name): float(own.min() if name in _LEAST_IS_WORST else own.max())
            for name, own in figures.items()
        }

    @with_shared_text
    def probability(
        self, term: str, ratio_below: float | None = None, ratio_above: float | None = None
    ) -> float:
        """Find the posterior probability that a term's ratio is below a value, above one, or both.

        Parameters
        ----------
        term : str
            A coefficient's name, or that of a column which has only one.
        ratio_below, ratio_above : float, optional
            Bounds on exp(coefficient), such as a hazard ratio. Give at least one.

        Returns
        -------
        float
            The share of all the tables' draws within the bounds.

        Examples
        --------
        $example_pooled
        >>> posteriors = [one.sample(method="laplace", progressbar=False) for one in models]
        >>> round(bi.pool(posteriors).probability("treatment", ratio_below=1), 1)
        1.0
        """
        design = self._forecaster.described.data.design
        meant = {term, *(design.names[at] for at in design.own_columns().get(term, []))}
        if meant & set(self._left_out("coefficients")):
            raise ValueError(f"The coefficient of {term!r} cannot be pooled. {UNSETTLED}")
        return float(
            np.mean([own.probability(term, ratio_below, ratio_above) for own in self.results])
        )

    def _pooled_table(self, part: str, level: float) -> pd.DataFrame:
        reported = self._reported(part)
        runs = [fitted.posterior.sampled for fitted in self._forecaster.members]
        each = [rows(run.draws) for rows, run in zip(reported, runs, strict=True)]
        values = np.concatenate([np.concatenate(chains) for chains in each])
        lower, upper = quantiles(values, [(1 - level) / 2, (1 + level) / 2])
        # The tables' posteriors differ by design, so R-hat across them would be a false alarm.
        mixing = [run.mixing(own) for run, own in zip(runs, each, strict=True)]
        return effect_table(
            reported[0].names,
            estimate=values.mean(axis=0),
            se=values.std(axis=0, ddof=1),
            lower=lower,
            upper=upper,
            prob_positive=(values > 0).mean(axis=0),
            r_hat=np.fmax.reduce([own["r_hat"] for own in mixing]),
            ess_bulk=np.min([own["ess_bulk"] for own in mixing], axis=0),
            ess_tail=np.min([own["ess_tail"] for own in mixing], axis=0),
        )

    def _sections(self) -> list[Section]:
        priors = [[f"{name} ~ {text}" for name, text in own.priors.items()] for own in self.results]
        each = len(self._forecaster.described.posterior.draws)
        worst = ", ".join(f"{name} {value:,.4g}" for name, value in self.diagnostics.items())
        lines = [
            f"{len(self.results)} imputed tables, with {each:,} draws from each, mixed.",
            f"The worst diagnostics of any table: {worst}.",
        ]
        return [Section("Priors", _gathered(priors)), Section("Pooling", lines)]
