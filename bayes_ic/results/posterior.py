"""A Bayesian result."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.catalogue import FAMILIES
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.errors import choose
from bayes_ic.inference.resampling import Seed
from bayes_ic.inference.sampled import Sampled
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.records import record
from bayes_ic.results import inference_data, loo
from bayes_ic.results.display import Section
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.joint import one_coefficient
from bayes_ic.results.result import Result, effect_table
from bayes_ic.results.spreads import Correlations
from bayes_ic.results.uncertainty import check_level, quantiles

if TYPE_CHECKING:
    import xarray as xr
    from arviz_plots import PlotCollection
    from arviz_stats.utils import ELPDData

#: ``idata`` holds the pointwise log-likelihood if it has at most this many numbers.
MAX_POINTWISE = 20_000_000
#: What a saved file holds of a posterior.
POSTERIOR_FIELDS = "method", "converged", "warnings", "priors", "diagnostics"


@with_shared_text
@record("posterior", *POSTERIOR_FIELDS, fitted="_fitted")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """A Bayesian fit: posterior draws, summarised with equal-tailed credible intervals.

    A model's ``sample`` returns one, and so does ``bi.load``; it is not built directly. Printing it
    shows how the data were read, the coefficients, the priors and the convergence diagnostics.

    Attributes
    ----------
    method : str
        The sampler that ran.
    converged : bool
        Whether the draws passed their checks. NUTS needs R-hat of at most 1.01, bulk and tail
        effective sample sizes of at least 400, and at most 0.1% divergent draws. The Laplace
        sampler needs a Pareto k below 0.7 and an effective sample size of at least 400.
    warnings : list of str
        The checks that failed, and anything else that limits how the posterior may be read.
    priors : dict
        Each parameter's prior in words, on the scale of the data.
    diagnostics : dict
        The figures behind ``converged``: ``max_r_hat``, ``min_ess_bulk``, ``min_ess_tail`` and
        ``divergences`` under NUTS; ``pareto_k`` and ``effective_size`` under Laplace.

    Examples
    --------
    $example_posterior
    >>> post.converged
    True
    >>> post.summary()[["estimate", "se", "prob_positive"]].round(1)
                      estimate   se  prob_positive
    term
    treatment[T.RCT]      -0.6  0.2            0.0
    """

    priors: dict[str, str]
    diagnostics: dict[str, float]

    @property
    def _sampled(self) -> Sampled:
        return self._fitted.posterior.sampled

    @property
    def _label(self) -> str:
        return "Bayes"

    def _spreads(self, level: float) -> pd.DataFrame:
        return self._table(Correlations.of(self._fitted), level)

    def _table(self, quantities: ReportedTable | Correlations, level: float) -> pd.DataFrame:
        check_level(level)
        values = quantities(self._fitted.posterior.draws)
        lower, upper = quantiles(values, [(1 - level) / 2, (1 + level) / 2])
        return effect_table(
            quantities.names,
            estimate=values.mean(axis=0),
            se=values.std(axis=0, ddof=1),
            lower=lower,
            upper=upper,
            prob_positive=(values > 0).mean(axis=0),
            **self._sampled.mixing(quantities(self._sampled.draws)),
        )

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws as a ``DataTree`` for ArviZ.

        Its ``posterior`` group has ``beta`` by ``term``, the named parameters, every free variable
        of ``to_pymc()``, and the internal parameter vector ``theta``. There is a ``log_likelihood``
        group, with a term for each subject, unless that would hold more than 20 million numbers.
        Nor is there under a sampling design, which ArviZ's uses of that group would ignore.
        """
        tree, rows = self._tree(), self._fitted.data.table
        if rows.survey is None and self._fitted.uncertainty.cost * rows.count <= MAX_POINTWISE:
            tree["log_likelihood"] = loo.pointwise(self._fitted).to_dataset(name="interval")
        return tree

    @cached_property
    def _space(self) -> ParameterSpace | None:
        """A file of format 1 lacks the priors. Those of its model serve, if they are the same."""
        fitted, some = self._fitted, self._sampled.draws[0, :20]
        if fitted.posterior.space is not None or fitted.description.family not in FAMILIES:
            return fitted.posterior.space
        space: ParameterSpace = FAMILIES[fitted.description.family]._space_of(fitted)  # noqa: SLF001
        if sum(block.size for block in space.variables) != some.shape[-1]:
            return None
        gap = space.stated_log_prior(some) - self._sampled.log_prior[0, :20]
        return space if np.ptp(gap) < 1e-6 else None

    def _named(self, draws: Array) -> "xr.Dataset":
        return inference_data.parameters(self._fitted, self._space, draws)

    def _tree(self) -> "xr.DataTree":
        return inference_data.tree(self._fitted, self._space, self._named(self._sampled.draws))

    @with_shared_text
    def predictive(self, random_seed: Seed = None) -> "xr.DataTree":
        """Copy ``idata``, with the groups that ArviZ's prior and predictive plots need.

        ArviZ compares numbers, not intervals. So the observed variable is ``time``: each event's,
        imputed once inside its interval. That keeps LOO-PIT uniform under a true model. Times after
        the last observed one, imputed or replicated, are scattered over a further tenth of it.

        Parameters
        ----------
        $random_seed

        Returns
        -------
        DataTree
            With ``prior``, ``log_prior``, ``prior_predictive`` and ``posterior_predictive``.
            ``constant_data`` has the intervals.

        Examples
        --------
        $example_posterior
        >>> post.predictive(random_seed=1).posterior_predictive["time"].shape
        (4, 1000, 94)
        """
        self._fitted.data.refuse_survey("predictive()", "Use bi.check_survival.")
        self._fitted.data.refuse_states("predictive()", "Use bi.check_states.")
        self._fitted.data.refuse_outcomes(
            "predictive()", "Compare models with loo().", but=(CURE, PREVALENT, "right_truncation")
        )
        if self._space is None:
            raise ValueError("This file of release 0.1 lacks its priors. Sample the model again.")
        rng, tree = np.random.default_rng(random_seed), self._tree().copy(deep=True)
        groups = {"posterior": tree["posterior"].to_dataset()}
        groups |= inference_data.predictive_groups(self._fitted, self._space, self._named, rng)
        for name, group in groups.items():  # ArviZ keeps the name "group" for its own use
            tree[name] = group.rename(group="stratum") if "group" in group.dims else group
        return tree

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
            The share of the draws within the bounds.

        Examples
        --------
        $example_posterior
        >>> round(post.probability("treatment", ratio_below=0.8), 1)
        1.0
        """
        terms, name = self._fitted.interpretation.coefficients, one_coefficient(self._fitted, term)
        bounds = [bound for bound in (ratio_above, ratio_below) if bound is not None]
        if not bounds or not all(isinstance(bound, Real) and bound > 0 for bound in bounds):
            raise ValueError("Give ratio_below, ratio_above or both, as positive ratios, not logs.")
        low, high = ratio_above or 0.0, ratio_below or np.inf
        if low >= high:
            raise ValueError(f"No ratio is both above {low:g} and below {high:g}.")
        with np.errstate(over="ignore"):
            ratios = np.exp(terms(self._fitted.posterior.draws)[:, terms.names.index(name)])
        return float(((ratios > low) & (ratios <= high)).mean())

    @with_shared_text
    def loo(self, by: str | ArrayLike | None = None) -> "ELPDData":
        r"""Estimate predictive accuracy by leave-one-out cross-validation, without refitting.

        .. math:: \mathrm{elpd} = \sum_i \log p(y_i \mid y_{-i})

        Here :math:`y_i` is what was observed of subject :math:`i`, and :math:`y_{-i}` is the rest
        of the data. Each term comes from Pareto-smoothed importance sampling, and a
        ``ConvergenceWarning`` says if any is unreliable. A row of weight 3 counts as three
        subjects. With random effects, the subject left out is predicted as a member of a known
        group; ``by`` asks instead how well a new group is predicted.

        Parameters
        ----------
        by : str or sequence, optional
            Leave out whole groups: those of a column that the model uses, or of these labels, one
            for each row of its data. The random effects within a group are integrated out.

        Returns
        -------
        ELPDData
            ArviZ's record: ``elpd`` with its standard error ``se``, the effective number of
            parameters ``p``, and ``elpd_i`` and ``pareto_k`` for each subject in the data's order,
            or for each group.

        References
        ----------
        $loo_source

        Examples
        --------
        $example_posterior
        >>> scores = post.loo()
        >>> round(scores.elpd), round(scores.p)
        (-147, 3)
        """
        return loo.loo(self._fitted) if by is None else loo.by_groups(self._fitted, by)

    def plot_diagnostics(self, kind: str = "trace", **options: Any) -> "PlotCollection":
        """Plot the convergence diagnostics of the Markov chains, with ArviZ.

        Draws from ``method="laplace"`` are not chains, and are refused.

        Parameters
        ----------
        kind : {"trace", "rank", "energy"}, default "trace"
            Which of ArviZ's plots to draw. The first two show the coefficients and the named
            parameters.
        **options
            Passed on to ArviZ. ``var_names`` chooses other variables.

        Returns
        -------
        PlotCollection
            ArviZ's collection of panels.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
        >>> post = model.sample(method="nuts", random_seed=1, progressbar=False)
        >>> panels = post.plot_diagnostics("trace", var_names=["beta"])
        """
        import arviz as az

        choose("kind", kind, ("trace", "rank", "energy"))
        if self.method == "laplace":
            raise ValueError(
                "These draws are not chains, and would look perfect however poor they were. "
                "See diagnostics for Pareto k, or sample with method='nuts'."
            )
        tree = self._tree()
        if kind != "energy":
            named = [name for name in tree["posterior"] if str(name).split(": ")[-1] == "beta"]
            named += inference_data.by_stem(self._fitted.interpretation.parameters.names)
            options.setdefault("var_names", named or ["theta"])
        return getattr(az, f"plot_{kind}")(tree, **options)

    def _sections(self) -> list[Section]:
        chains, draws, _ = self._sampled.draws.shape
        figures = self.diagnostics
        if self.method == "laplace":
            line = (
                f"{chains * draws:,} importance-weighted draws: "
                f"Pareto k {figures['pareto_k']:.2f}, "
                f"effective size {figures['effective_size']:,.0f}."
            )
        else:
            line = (
                f"{chains} chains of {draws:,} draws: largest R-hat {figures['max_r_hat']:.3f}, "
                f"smallest ESS {figures['min_ess_bulk']:,.0f} (bulk) and "
                f"{figures['min_ess_tail']:,.0f} (tail), {figures['divergences']:.0f} divergent."
            )
        priors = [f"{name} ~ {text}" for name, text in self.priors.items()]
        return [Section("Priors", priors), Section("Diagnostics", [line])]
