"""What every result says of its terms: a covariate's effect, its smooths, and its groups."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.data.columns import Table
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.results import joint, term_effects
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.forecaster import Forecaster
from bayes_ic.results.group_effects import group_effects
from bayes_ic.results.predictions import beside

EFFECT_COLUMNS = ["estimate", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"]


class TermMethods(ABC):
    """The part of ``Result`` that describes the terms."""

    _fitted: Fitted

    @property
    @abstractmethod
    def _forecaster(self) -> Forecaster: ...

    @abstractmethod
    def _table_of(self, rows: Callable[[Fitted], ReportedTable], level: float) -> pd.DataFrame: ...

    @with_shared_text
    def partial_effect(
        self,
        term: str,
        at: ArrayLike | None = None,
        reference: Any = None,
        *,
        newdata: Table | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate a covariate's effect at some values, against a reference value.

        It takes in every way that the covariate enters the formula: as a smooth, a transform, a
        spline or an interaction. With random effects it is that of a group whose own are 0.

        Parameters
        ----------
        term : str
            A column of the data, such as "age" for ``s(age)`` or ``log(age)``. For its effect on
            the log odds of a share, write "cure: age" or "prevalent: age".
        at : value or sequence, optional
            By default, 101 values over the data's range; or every value, if there are few.
        reference : value, optional
            Where the effect is 0. By default the median, or a category's reference level.
        newdata : dict or DataFrame, optional
            Values of the covariates that ``term`` interacts with; each row gets a curve. By
            default, every level of a category, and the median of a number.
        $level

        Returns
        -------
        DataFrame
            The covariate, and any that it interacts with. Then ``estimate``, ``lower`` and
            ``upper`` on the scale of the coefficients, and their exponentials ``ratio``,
            ``ratio_lower`` and ``ratio_upper``. The limits are pointwise.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cav")
        >>> fit = bi.SplinePH("Interval(left, right) ~ s(donor_age)", data).fit()
        >>> fit.partial_effect("donor_age", at=[20, 40], reference=30)["ratio"].round(1).tolist()
        [0.8, 1.3]
        """
        shown, base = term_effects.settings(self._forecaster, term, at, reference, newdata)
        table = self._table_of(lambda own: term_effects.differences(own, term, shown, base), level)
        return beside(shown, table[EFFECT_COLUMNS].reset_index(drop=True))

    def _joint(self, terms: list[str]) -> tuple[float, int, float, str]:
        """The statistic, its df, the p-value and the test's name."""
        return joint.wald_test(self._fitted, joint.rows_of(self._fitted, terms))

    def _require_estimates(self, terms: list[str]) -> None:
        """A pooled result may have none for some."""
        return

    @with_shared_text
    def test(self, terms: str | Sequence[str]) -> joint.JointTest:
        r"""Test whether several coefficients are all zero.

        .. math:: \hat\beta^\top V^{-1} \hat\beta \sim \chi^2_d

        Here :math:`V` is the covariance of the :math:`d` coefficients, of whichever kind the
        standard errors are. For a posterior, the mean and covariance are those of the draws, and p
        is about the probability of values that are less likely than zero. Sampling designs and
        pooled fits use an F distribution.

        Parameters
        ----------
        terms : str or list of str
            Coefficients, terms of the formula such as "arm:sex", or columns. A column means every
            term that uses it, with its interactions and smooths, in all of the model's parts;
            "cure: arm" means those of one part.

        Returns
        -------
        JointTest
            With ``statistic``, ``df``, ``p``, ``terms`` and ``method``.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("veteran")
        >>> test = bi.CoxPH("Interval(left, right) ~ karno + celltype", data).fit().test("celltype")
        >>> round(test.statistic, 1), test.df
        (17.1, 3)
        """
        described = self._forecaster.described
        found = joint.terms_named(described, [terms] if isinstance(terms, str) else list(terms))
        self._require_estimates(found)
        statistic, df, p, method = self._joint(found)
        averaged = described.interpretation.averaged
        shown = [name + " (average)" * (name in averaged) for name in found]
        return joint.JointTest(statistic, df, p, shown, method)

    @with_shared_text
    def combination(self, weights: Mapping[str, float], level: float = 0.95) -> pd.DataFrame:
        """Estimate a weighted sum of coefficients, such as one level against another.

        Parameters
        ----------
        weights : dict
            By coefficient, or by a column that has only one. ``{"age": 10}`` is the effect of ten
            years, and ``{"arm[T.b]": 1, "arm[T.c]": -1}`` compares b with c.
        $level

        Returns
        -------
        DataFrame
            One row, with the columns of ``summary``.

        Examples
        --------
        $example_fit
        >>> fit.combination({"treatment": -1})[["ratio", "ratio_lower", "ratio_upper"]].round(2)
                            ratio  ratio_lower  ratio_upper
        term
        - treatment[T.RCT]   1.76         1.25         2.48
        """
        found = joint.weights_by_term(self._forecaster.described, weights)
        self._require_estimates(list(found))
        return self._table_of(lambda own: joint.weighted_sum(own, found), level).rename_axis("term")

    def smooths(self) -> pd.DataFrame:
        """Tabulate each smooth's effective degrees of freedom, and test whether it is flat.

        The test is Wald's, on the curve's line and its least penalised bends: ``df`` in all, which
        is ``edf`` rounded up. Its p is approximate. For a posterior, the same is done
        with the mean and covariance of the draws. With ``age + s(age)`` the line belongs to the
        coefficient, and so the test is of whether the effect is straight.

        Returns
        -------
        DataFrame
            Indexed by ``term``, with ``edf`` (1 is a straight line), ``statistic``, ``df`` and
            ``p``. It is empty if the formula has no ``s()``.

        References
        ----------
        Wood, S. N. (2013). On p-values for smooth components of an extended generalized additive
        model. *Biometrika* 100, 221-228.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cav")
        >>> fit = bi.SplinePH("Interval(left, right) ~ s(donor_age)", data).fit()
        >>> bool(fit.smooths().loc["s(donor_age)", "p"] < 0.001)
        True
        """
        return term_effects.smooth_tests(self._fitted)

    @with_shared_text
    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each group's own intercept and slopes, as departures from the coefficients.

        They are means given the data, and so are shrunk towards 0. A fit's standard errors allow
        for the error in its other parameters.

        Parameters
        ----------
        $level

        Returns
        -------
        DataFrame
            Columns ``group`` (the grouping factor), ``level``, ``term`` ("intercept", or a slope's
            name), ``estimate``, ``se``, ``lower`` and ``upper``, on the scale of the coefficients.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("veteran")
        >>> fit = bi.Parametric("Interval(left, right) ~ karno + (1 | celltype)", data).fit()
        >>> fit.random_effects().shape
        (4, 7)
        """
        return group_effects(self._fitted, level)
