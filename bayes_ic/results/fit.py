"""A frequentist result."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results.display import Section
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.result import Result, effect_table
from bayes_ic.results.spreads import fitted_spreads
from bayes_ic.results.uncertainty import Draws, critical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: What a saved file holds of a fit.
FIT_FIELDS = "method", "converged", "warnings", "log_likelihood", "df", "se_method", "details"
_ERRORS = {
    "model": "from the observed information",
    "profile": "from the profile likelihood",
    "imputation": "by multiple imputation",
    "sandwich": "from the sandwich of the estimating equations",
    "robust": "robust (sandwich)",
    "bootstrap": "from the bootstrap",
    "none": "not computed",
}
_IN_A_SURVEY = {
    "robust": "linearised (sandwich), for the sampling design",
    "bootstrap": "from Rao and Wu's bootstrap of the sampling design",
}
_USE_WALD = "To choose between models, use the p of summary()."


@with_shared_text
@record("fit", *FIT_FIELDS, fitted="_fitted")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """A frequentist fit: estimates with standard errors and confidence intervals.

    A model's ``fit`` returns one, and so does ``bi.load``; it is not built directly. Printing it
    shows how the data were read, the coefficients, and whether the fit converged.

    Attributes
    ----------
    method : str
        The estimator that ran.
    converged : bool
        False if the estimates should not be relied on, as when the optimiser stopped short, a
        coefficient is infinite, or the standard errors could not be computed.
    warnings : list of str
        The reasons for that, and anything else that limits how the fit may be read.
    log_likelihood : float
        At the estimate, without any penalty; NaN for an estimator that has no likelihood. With
        sampling weights, it is the sum that has those weights as they were given.
    df : float
        The number of parameters, or for a penalised fit the effective number. NaN where it means
        nothing, and then so are ``aic`` and ``bic``.
    se_method : str
        How the standard errors were found: "model", "profile", "imputation", "sandwich", "robust",
        "bootstrap" or "none".
    details : dict
        The estimator's own figures and tables, such as ``knots`` and ``iterations``.

    Examples
    --------
    $example_fit
    >>> fit.converged, fit.se_method
    (True, 'model')
    >>> round(fit.log_likelihood, 2), round(fit.aic, 1)
    (-143.67, 293.3)
    """

    log_likelihood: float
    df: float
    se_method: str
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def _label(self) -> str:
        is_acronym = self.method in ("reml", "mle", "npmle", "em")
        return self.method.upper() if is_acronym else self.method

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimated covariance matrix of ``coef``, with terms as rows and columns."""
        terms = self._fitted.interpretation.coefficients
        index = self.coef.index
        return pd.DataFrame(self._fitted.uncertainty.covariance(terms.matrix), index, index)

    @property
    def aic(self) -> float:
        r"""Akaike's information criterion, :math:`-2 \ell + 2 k`.

        Here :math:`\ell` is ``log_likelihood`` and :math:`k` is ``df``. Smaller is better. A fit
        with a sampling design has none.
        """
        self._fitted.data.refuse_survey("AIC", _USE_WALD)
        return 2 * (self.df - self.log_likelihood)

    @property
    def bic(self) -> float:
        r"""The Bayesian information criterion, :math:`-2 \ell + k \log n`.

        Here :math:`\ell` is ``log_likelihood``, :math:`k` is ``df``, and :math:`n` is the number of
        subjects who have any follow-up, not the number of events. Smaller is better. A fit with a
        sampling design has none.
        """
        self._fitted.data.refuse_survey("BIC", _USE_WALD)
        return float(np.log(self._fitted.data.rows.count) * self.df - 2 * self.log_likelihood)

    @property
    def resamples(self) -> pd.DataFrame:
        """The coefficients of each bootstrap resample that had an estimate, a column for each term.

        Only a fit with bootstrap standard errors has them.
        """
        errors = self._fitted.uncertainty
        if not isinstance(errors, Draws):
            raise ValueError("This fit has no resamples. Refit it with se='bootstrap'.")
        terms = self._fitted.interpretation.coefficients
        return pd.DataFrame(terms(errors.draws), columns=self.coef.index)

    def _plot_resamples(self, ax: "Axes | None") -> "Axes":
        from bayes_ic.plots.distribution import draw_distribution

        return draw_distribution(ax, self.resamples, self.coef, f"Resampled {self.effect}")

    def _table(self, quantities: ReportedTable, level: float) -> pd.DataFrame:
        errors = self._fitted.uncertainty
        centre = quantities.unconstrained(errors.theta)
        variance = errors.variances(quantities.matrix)
        se = np.sqrt(np.maximum(variance, 0.0))
        estimate = quantities.natural(centre)
        margin = critical(level) * se
        with np.errstate(all="ignore"):
            return effect_table(
                quantities.names,
                estimate=estimate,
                se=se * quantities.slope(estimate),
                lower=quantities.natural(centre - margin),
                upper=quantities.natural(centre + margin),
                p=2 * special.ndtr(-np.abs(centre / se)),
            )

    def _spreads(self, level: float) -> pd.DataFrame:
        names, figures = fitted_spreads(self._fitted, level)
        return effect_table(names, **figures, p=np.nan)

    def _sections(self) -> list[Section]:
        lines, surveyed = [], self._fitted.data.table.survey is not None
        if np.isfinite(self.log_likelihood):
            name = "Weighted log-likelihood" if surveyed else "Log-likelihood"
            lines.append(f"{name} {self.log_likelihood:.3f}.")
        if np.isfinite(self.df) and not surveyed:
            lines.append(f"AIC {self.aic:.1f} and BIC {self.bic:.1f}, on {self.df:.3g} df.")
        words = _ERRORS | _IN_A_SURVEY if surveyed else _ERRORS
        errors = f"Standard errors: {words.get(self.se_method, self.se_method)}"
        if (cluster := self._fitted.data.roles.cluster) is not None and self.se_method != "none":
            errors += f", by clusters of {cluster!r}"
        if "n_boot" in self.details:
            errors += f" ({self.details['n_boot']} resamples, {self.details['n_failed']} failed)"
        figures = [" ".join(lines)] if lines else []
        return [Section("Fit", [*figures, errors + "."])]
