"""The posteriors of several imputed tables, as one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results.display import Section
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.joint import FROM_DRAWS, rows_of, wald_statistic
from bayes_ic.results.pooled import POOLED_FIELDS, UNSETTLED, Pooled, gathered
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import effect_table
from bayes_ic.results.spreads import Correlations
from bayes_ic.results.uncertainty import quantiles

_LEAST_IS_WORST = "min_ess_bulk", "min_ess_tail", "effective_size"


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
        >>> posteriors = [one.sample(method="laplace", random_seed=rng) for one in models]
        >>> round(bi.pool(posteriors).probability("treatment", ratio_below=1), 1)
        1.0
        """
        design = self._forecaster.described.data.design
        meant = {term, *(design.names[at] for at in design.own_columns().get(term, []))}
        if meant & set(self._agreement.left_out):
            raise ValueError(f"The coefficient of {term!r} cannot be pooled. {UNSETTLED}")
        return float(
            np.mean([own.probability(term, ratio_below, ratio_above) for own in self.results])
        )

    def _joint(self, terms: list[str]) -> tuple[float, int, float, str]:
        members = self._forecaster.members
        values = np.vstack([rows_of(own, terms)(own.posterior.draws) for own in members])
        statistic = wald_statistic(values.mean(axis=0), np.atleast_2d(np.cov(values, rowvar=False)))
        return statistic, len(terms), float(special.chdtrc(len(terms), statistic)), FROM_DRAWS

    def _spreads(self, level: float) -> pd.DataFrame:
        return self._pooled_table(list(map(Correlations.of, self._forecaster.members)), level)

    def _pooled_table(
        self, each: Sequence[ReportedTable | Correlations], level: float
    ) -> pd.DataFrame:
        runs = [fitted.posterior.sampled for fitted in self._forecaster.members]
        drawn = [rows(run.draws) for rows, run in zip(each, runs, strict=True)]
        values = np.concatenate([np.concatenate(chains) for chains in drawn])
        lower, upper = quantiles(values, [(1 - level) / 2, (1 + level) / 2])
        # The tables' posteriors differ by design, so R-hat across them would be a false alarm.
        mixing = [run.mixing(own) for run, own in zip(runs, drawn, strict=True)]
        return effect_table(
            each[0].names,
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
        return [Section("Priors", gathered(priors)), Section("Pooling", lines)]
