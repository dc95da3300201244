"""The questions that a frequentist fit and a posterior both answer."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import limits
from bayes_ic.errors import whole_number
from bayes_ic.files import PathLike, write
from bayes_ic.inference.resampling import Seed
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.results import display
from bayes_ic.results.display import Section
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.plot_methods import PlotMethods
from bayes_ic.results.prediction_methods import PredictionMethods
from bayes_ic.results.quantities import QUANTITIES, SHARES
from bayes_ic.results.state_methods import StateMethods
from bayes_ic.results.term_methods import TermMethods
from bayes_ic.results.unknown_effects import with_effects_drawn
from bayes_ic.storage.netcdf import netcdf_bytes

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(PredictionMethods, StateMethods, TermMethods, PlotMethods):
    """A fitted model: what ``Fit`` and ``Posterior`` have in common.

    Results are made by a model's ``fit`` and ``sample``, or by ``bi.load``.
    """

    method: str
    converged: bool
    warnings: list[str]
    _fitted: Fitted

    @abstractmethod
    def _table(self, quantities: ReportedTable, level: float) -> pd.DataFrame: ...

    def _table_of(self, rows: Callable[[Fitted], ReportedTable], level: float) -> pd.DataFrame:
        return self._table(rows(self._fitted), level)

    @abstractmethod
    def _spreads(self, level: float) -> pd.DataFrame:
        """The SDs and correlations of the random effects, as far as no table reports them."""

    def _with_spreads(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        if self._forecaster.described.data.groupings:
            spreads = self._spreads(level)
            table = pd.concat([table, without_ratios(spreads, np.ones(len(spreads), dtype=bool))])
        return table.rename_axis("parameter")

    @abstractmethod
    def _sections(self) -> list[Section]:
        """What a printed result says after its tables."""

    @property
    def effect(self) -> str:
        """What the coefficients measure, such as ``"log hazard ratio"``."""
        return display.EFFECTS[self._fitted.description.effect].coefficient

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of subjects by kind of censoring.

        The keys are "exact", "left-censored", "interval-censored", "right-censored" and "without
        follow-up"; with ``prevalent=``, also "prevalent". With imperfect tests they are "never
        positive", "positive" and "negative after a positive". With several events they are the
        states in which subjects were last seen.
        A row counts as many times as its weight; sampling weights have no part.
        """
        return dict(self._fitted.data.counts)

    @property
    def coef(self) -> pd.Series:
        """The regression coefficients by term; for a posterior, their means."""
        terms = self._fitted.interpretation.coefficients
        index = pd.Index(terms.names, name="term", dtype="str")
        return pd.Series(terms(self._fitted.uncertainty.theta), index=index, name="estimate")

    @with_shared_text
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        r"""Tabulate the regression coefficients, with confidence or credible intervals.

        A fit has Wald intervals, :math:`\hat\beta \pm z \, \mathrm{se}`, where :math:`z` is the
        normal quantile for ``level``. That holds for bootstrap standard errors too. A posterior has
        its mean, its standard deviation and an equal-tailed credible interval. ``effect`` says what
        the coefficients measure.

        Parameters
        ----------
        $level

        Returns
        -------
        DataFrame
            Indexed by ``term``, with ``estimate``, ``se``, ``lower`` and ``upper``; and ``ratio``,
            ``ratio_lower`` and ``ratio_upper``, the exponentials of the estimate and its interval.
            A fit adds ``p``, from the two-sided Wald test of a zero coefficient. A posterior adds
            ``prob_positive``, the probability that the coefficient exceeds 0, and the convergence
            diagnostics ``r_hat``, ``ess_bulk`` and ``ess_tail``.

        Examples
        --------
        $example_fit
        >>> fit.effect
        'log time ratio'
        >>> fit.summary()[["estimate", "se", "ratio", "p"]].round(3)
                          estimate     se  ratio      p
        term
        treatment[T.RCT]    -0.565  0.176  0.569  0.001
        """
        return self._table(self._fitted.interpretation.coefficients, level).rename_axis("term")

    @with_shared_text
    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the other parameters, such as an intercept, a shape or a smoothing SD.

        For a parameter that must be positive, a fit's confidence interval is found on the log
        scale, and the ratios and ``p`` are NaN. Groups have ``sd[centre]`` for an intercept,
        ``sd[centre: x]`` for a slope, and ``cor[centre: intercept, x]``.

        Parameters
        ----------
        $level

        Returns
        -------
        DataFrame
            Indexed by ``parameter``, with the columns of ``summary``.

        Examples
        --------
        $example_fit
        >>> fit.parameters()[["estimate", "se", "lower", "upper"]].round(2)
                   estimate    se  lower  upper
        parameter
        intercept      3.90  0.14   3.62   4.17
        scale          0.62  0.07   0.49   0.78
        """
        quantities = self._fitted.interpretation.parameters
        table = without_ratios(self._table(quantities, level), quantities.bounded)
        return self._with_spreads(table, level)

    @with_shared_text
    def impute(self, draws: int = 20, random_seed: Seed = None) -> pd.DataFrame:
        r"""Draw each subject's event time from inside its interval, for multiple imputation.

        For an event in :math:`(L, R]`, the time :math:`T` is drawn from

        .. math:: P(T > t \mid x) = \frac{S(t \mid x) - S(R \mid x)}{S(L \mid x) - S(R \mid x)},

        where :math:`S` is the fitted survival and :math:`x` the covariates. Exact times are kept,
        and right-censored subjects get a time beyond their last visit.

        Each imputation takes new parameters from the posterior, or from a fit's normal
        approximation or resamples. A step curve, or a fit without standard errors, is used as
        estimated, so its imputations vary too little.

        Parameters
        ----------
        draws : int, default 20
            The number of imputed data sets.
        $random_seed

        Returns
        -------
        DataFrame
            Columns ``draw``, ``row`` (the position in the model's data, from 0) and ``time``. A row
            of weight 3 gets three times in each draw. A time is inf if it falls where the curve has
            stopped falling, as for a cured subject; and 0 for a prevalent case. With an uncertain
            origin it counts from the origin, which is drawn too.

        Examples
        --------
        $example_fit
        >>> imputed = fit.impute(draws=5, random_seed=1)
        >>> imputed.shape
        (470, 3)
        >>> first = imputed[imputed["row"] == 0]  # her event lies in (0, 5]
        >>> bool(first["time"].between(0, 5).all())
        True
        """
        self._fitted.data.refuse_states("impute()", "Use probabilities().")
        draws = whole_number("draws", draws, 1)
        limits.check_predictions(draws * len(self._fitted.data.expanded), "Ask for fewer draws.")
        rng = np.random.default_rng(random_seed)
        fitted = self._fitted
        curves, thetas = with_effects_drawn(
            fitted.curves, fitted.uncertainty.sample(draws, rng), rng
        )
        return replace(fitted.predictor, curves=curves).impute(thetas, rng)

    def _tree(self) -> "xr.DataTree | None":
        """The groups that a saved file holds for ArviZ."""
        return None

    @with_shared_text
    def save(self, path: PathLike) -> None:
        """Write the result to one netCDF file, which ``bi.load`` opens.

        The file holds every row of the columns that the model used, so guard it as you guard the
        data.

        Parameters
        ----------
        path : str or path
            The file to write. One of the same name is replaced.

        Examples
        --------
        $example_fit
        >>> fit.save("cosmesis.nc")
        >>> bi.load("cosmesis.nc").summary().equals(fit.summary())
        True
        """
        write(path, saved_bytes(self))

    def _printed(self) -> list[Section]:
        about = self._fitted.description
        interpretation = self._fitted.interpretation
        found = [
            Section(f"{about.title} ({self.method})", [self._fitted.data.roles.formula]),
            Section("Data", display.data_lines(self._fitted.data)),
        ]
        found += display.moves_section(self._fitted.data)
        if len(summary := self.summary()):
            found.append(coefficient_section(self._fitted, summary))
        if len(smooths := self.smooths()):
            line = "An edf of 1 is a straight line, and p tests a flat one. See partial_effect()."
            found.append(Section("Smooth terms", [line], smooths))
        if len(parameters := self.parameters()):
            found.append(parameter_section(parameters))
        for quantity, part in SHARES.items():
            if part in self._fitted.data.roles.parts:
                title = f"{QUANTITIES[quantity].label} of typical subjects"
                found.append(Section(title, [], getattr(self, quantity)().set_index("row")))
        found += self._sections()
        if interpretation.notes:
            found.append(Section("Notes", interpretation.notes))
        return [*found, self._verdict()]

    def _verdict(self) -> Section:
        opening = "Converged." if self.converged else "NOT CONVERGED: do not rely on this result."
        return Section("Verdict", [opening, *self.warnings])

    def __repr__(self) -> str:
        return display.as_text(self._printed())

    def _repr_html_(self) -> str:
        return display.as_html(self._printed())


# The rest of the package sees the inside of a result through these functions alone.


def internals(result: Result) -> Fitted:
    return result._fitted  # noqa: SLF001


def forecaster(result: Result) -> Forecaster:
    return result._forecaster  # noqa: SLF001


def printed_sections(result: Result) -> list[Section]:
    return result._printed()  # noqa: SLF001


def saved_bytes(result: Result) -> bytes:
    return netcdf_bytes(result, result._tree())  # noqa: SLF001


def coefficient_section(fitted: Fitted, summary: pd.DataFrame) -> Section:
    effect = display.EFFECTS[fitted.description.effect]
    line = (
        f"Estimates are {effect.coefficient}s: {effect.reading}. "
        "Limits are 95%, and ratio is exp(estimate)."
    )
    lines = [line] * (len(summary) > len(others := fitted.interpretation.other_terms))
    for part in dict.fromkeys(reversed(others.values())):
        own = display.EFFECTS[part]
        lines.append(f"Those marked '{part}:' are log odds ratios: {own.reading}.")
    marks = {term: f"{term} (average)" for term in fitted.interpretation.averaged}
    return Section("Coefficients", lines, summary.rename(index=marks))


def parameter_section(parameters: pd.DataFrame) -> Section:
    shown = parameters.columns.intersection(["estimate", "se", "lower", "upper", "r_hat"])
    return Section("Other parameters", [], parameters[shown])


def without_ratios(table: pd.DataFrame, positive: Array) -> pd.DataFrame:
    """Blank the columns that mean nothing for a positive parameter."""
    meaningless = ["ratio", "ratio_lower", "ratio_upper", "p"]
    table.loc[positive, table.columns.intersection(meaningless)] = np.nan
    return table


def effect_table(names: list[str], **columns: Any) -> pd.DataFrame:
    """The columns that both kinds of result share, then those of one kind."""
    shared = {name: columns.pop(name) for name in ("estimate", "se", "lower", "upper")}
    with np.errstate(over="ignore"):
        ratios = {
            "ratio": np.exp(shared["estimate"]),
            "ratio_lower": np.exp(shared["lower"]),
            "ratio_upper": np.exp(shared["upper"]),
        }
    return pd.DataFrame(shared | ratios | columns, index=pd.Index(names, dtype="str"))
