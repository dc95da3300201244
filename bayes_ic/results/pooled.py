"""A result that stands for the fits, or the posteriors, of several imputed tables."""

import re
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayes_ic.errors import listed
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.results import agreement, display
from bayes_ic.results.display import Section
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.pooled_predictions import PooledForecaster
from bayes_ic.results.result import (
    Result,
    coefficient_section,
    internals,
    parameter_section,
    without_ratios,
)
from bayes_ic.results.uncertainty import check_level

#: What a saved file holds of a pooled result.
POOLED_FIELDS = "method", "converged", "warnings", "results"
#: Why a parameter may not mean the same in every table.
UNSETTLED = (
    "Knots or bases that were chosen from the data differ between the tables. Report predictions "
    "and contrasts, which are pooled all the same; or fix the knots, as in bs(age, knots=[50], "
    "lower_bound=0, upper_bound=100) or the model's own knots=, cuts= or basis=."
)
_ONE_TABLE = "Ask each of its .results instead."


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

    def __post_init__(self) -> None:
        agreement.require_one_analysis(self.results)

    @property
    def _complete_df(self) -> float:
        return np.inf

    @cached_property
    def _forecaster(self) -> PooledForecaster:
        return PooledForecaster([internals(own) for own in self.results], self._complete_df)

    @cached_property
    def _agreement(self) -> agreement.Agreement:
        return agreement.Agreement.of(self.results)

    def _reported(self, part: str) -> list[ReportedTable]:
        """Each table's rows for the "coefficients" or the "parameters" that can be pooled."""
        names, members = getattr(self._agreement, part), self._forecaster.members
        return [getattr(fitted.interpretation, part).take(names) for fitted in members]

    def _table(self, quantities: ReportedTable, level: float) -> pd.DataFrame:
        raise TypeError("Each table has its own quantities.")

    def _table_of(self, rows: Callable[[Fitted], ReportedTable], level: float) -> pd.DataFrame:
        check_level(level)
        return self._pooled_table(list(map(rows, self._forecaster.members)), level)

    def _require_estimates(self, terms: list[str]) -> None:
        if lost := [name for name in terms if name not in self._agreement.coefficients]:
            raise ValueError(f"{listed(lost)} cannot be pooled. {UNSETTLED}")

    @abstractmethod
    def _pooled_table(self, each: list[ReportedTable], level: float) -> pd.DataFrame: ...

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
        names = self._agreement.coefficients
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
        return self._pooled_table(self._reported("coefficients"), level).rename_axis("term")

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
        each = self._reported("parameters")
        table = without_ratios(self._pooled_table(each, level), each[0].bounded)
        return self._with_spreads(table, level)

    def _plot_resamples(self, ax: Any) -> NoReturn:
        raise ValueError(f"A pooled result has no resamples. {_ONE_TABLE}")

    def _printed(self) -> list[Section]:
        members, described = self._forecaster.members, self._forecaster.described
        title = f"{described.description.title} ({self.method})"
        data = gathered([display.data_lines(fitted.data) for fitted in members])
        found = [Section(title, [described.data.roles.formula]), Section("Data", data)]
        if self._agreement.coefficients:
            found.append(coefficient_section(described, self.summary()))
        else:
            found.append(Section("Estimates", ["See survival(), quantile() and contrast()."]))
        if len(parameters := self.parameters()):
            found.append(parameter_section(parameters))
        found += self._sections()
        notes = gathered([fitted.interpretation.notes for fitted in members])
        if notes := notes + self._agreement.notes:
            found.append(Section("Notes", notes))
        return [*found, self._verdict()]


def gathered(lines: list[list[str]]) -> list[str]:
    """All the tables' lines, once each. Of those that differ only in figures, the first stands."""
    having: dict[tuple[str, int], dict[int, str]] = defaultdict(dict)
    for table, own in enumerate(lines):
        forms = [re.sub(r"(?:(?:^|[ =(])-?\d[\d.,e+-]*)+", "#", line) for line in own]
        for at, line in enumerate(own):
            having[forms[at], forms[:at].count(forms[at])][table] = line
    found = []
    for texts in having.values():
        (first, text), *others = texts.items()
        if len(texts) < len(lines) or len(set(texts.values())) > 1:
            rest = "the others" if len(texts) == len(lines) else listed(dict(others), 5)
            text = f"Table {first}{f' (and likewise {rest})' if others else ''}: {text}"
        found.append(text)
    return found
