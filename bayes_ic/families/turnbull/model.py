"""Turnbull's model and its three solvers."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import SURVEY, USUAL, Family
from bayes_ic.data.columns import Table
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.cells import cell_posterior
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.specification import PosteriorSetup
from bayes_ic.engine.step_estimate import step_estimate
from bayes_ic.errors import whole_number
from bayes_ic.families.turnbull.results import TurnbullFit, TurnbullPosterior
from bayes_ic.families.turnbull.truncated import truncated_estimate
from bayes_ic.npmle import self_consistency
from bayes_ic.npmle.problem import StepModel, StepProblem
from bayes_ic.npmle.solver import Solution, feasible
from bayes_ic.npmle.support import CENSORED
from bayes_ic.parameters.priors import PriorChoices
from bayes_ic.terms.linear import leading_coefficients

if TYPE_CHECKING:
    import pymc as pm

MAX_GAP = 1e-6


@dataclass(frozen=True)
class _Sample:
    """One group in terms of masses: its candidate nodes, and its rows' places among them."""

    nodes: slice
    arrays: tuple[Array, Array, Array, Array]

    @classmethod
    def each(cls, problem: StepProblem) -> Iterator["_Sample"]:
        whole, rows = problem.whole, problem.rows
        starts = np.append(np.flatnonzero(whole.anchor), len(whole))
        for stratum, (first, end) in enumerate(itertools.pairwise(starts)):
            own = rows.stratum == stratum if len(starts) > 2 else slice(None)
            high = np.where(whole.kind[own] == CENSORED, end, whole.high[own])
            places = (place - first for place in (whole.entry[own], whole.low[own], high))
            entry, low, high = (place.astype(np.int32) for place in places)
            if len(entry):
                yield cls(slice(first, end), (entry, low, high, rows.weight[own]))

    def gap(self, mass: Array) -> float:
        return float(self_consistency.gradient(mass, *self.arrays)[1:].max())


class Turnbull(Model):
    r"""The nonparametric maximum likelihood estimate (NPMLE) of the survival curve.

    .. math:: \hat S = \arg\max_S \prod_i \{S(L_i) - S(R_i)\} / S(E_i)

    for events in :math:`(L_i, R_i]` after entry at :math:`E_i`. The formula's right side is ``~ 1``
    for one curve, or ``~ group`` for one in each group. On right-censored data this is the
    Kaplan-Meier curve.

    ``fit("npmle")`` uses Newton's method. ``fit("em")`` and ``fit("product-limit")`` iterate to
    self-consistency, with the options ``tolerance`` and ``max_iter``. ``sample`` fits a piecewise
    constant hazard, without smoothing.

    With ``right_truncation`` at :math:`V_i`, the denominator is :math:`S(E_i) - S(V_i)`. The curve
    is then that of subjects whose event comes by the last cutoff.

    Parameters
    ----------
    $formula_and_data
    $shared

    Notes
    -----
    Prior: ``hazard``, the rate within each piece.

    References
    ----------
    Turnbull, B. W. (1976). The empirical distribution function with arbitrarily grouped, censored
    and truncated data. *Journal of the Royal Statistical Society B* 38, 290-295.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> fit = bi.Turnbull("Interval(left, right) ~ treatment", data).fit()
    >>> fit.survival(times=24)["estimate"].round(2).tolist()
    [0.76, 0.44]
    """

    methods = ("npmle", "em", "product-limit")
    _family = Family(
        command="turnbull",
        title="Turnbull nonparametric survival",
        effect="none",
        sentence="Each group has a survival curve of its own, with no assumed shape.",
        supports=USUAL - {"frailty"} | SURVEY | {"right_truncation"},
        any_terms=("npmle",),
        by_group=True,
        allows_ties=True,
    )
    _fit_class = TurnbullFit
    _posterior_class = TurnbullPosterior

    def __init__(self, formula: str, data: Table, **shared: Unpack[Shared]) -> None:
        super().__init__(formula, data, {}, **shared)

    def _prepare(self) -> None:
        self._steps = StepModel.of(self._data)

    def _fit_npmle(self) -> Estimate:
        if self._data.rows.cutoff is not None:
            return truncated_estimate(self._data)
        problem = self._steps.problem(self._data.rows)
        found = problem.maximum()
        increments, gaps = problem.increments(found.at), [0.0]
        for sample in _Sample.each(problem):
            survival = np.exp(-np.cumsum(increments[sample.nodes]))
            own = np.append(survival[:-1] * -np.expm1(-increments[sample.nodes][1:]), survival[-1])
            gaps.append(sample.gap(np.append(0.0, own)))
        return self._estimate(problem, found, float(np.max(gaps)))

    def _fit_em(self, tolerance: float = 1e-8, max_iter: int = 500_000) -> Estimate:
        return self._iterated(self_consistency.self_consistent, tolerance, max_iter)

    def _fit_product_limit(self, tolerance: float = 1e-8, max_iter: int = 500_000) -> Estimate:
        return self._iterated(self_consistency.product_limit, tolerance, max_iter)

    def _iterated(self, advance: Callable[..., Array], tolerance: float, max_iter: int) -> Estimate:
        """Iterate from equal masses. Self-consistency alone proves nothing, so stop on the gap."""
        whole_number("max_iter", max_iter, 1)
        problem = self._steps.problem(self._data.rows)
        increments, gaps, most = np.zeros(len(problem.whole)), [0.0], 0
        for sample in _Sample.each(problem):
            size, done = sample.nodes.stop - sample.nodes.start, 0
            mass = np.append(0.0, np.full(size, 1 / size))
            while done < max_iter and not (done and sample.gap(mass) < tolerance):
                rounds = min(1 + done // 10, 200, max_iter - done)
                mass, done = advance(mass, *sample.arrays, rounds), done + rounds
            gaps.append(sample.gap(mass))
            # Masses that are on their way to zero never quite arrive.
            fading = (mass < 1e-6) & (self_consistency.gradient(mass, *sample.arrays) < -1e-6)
            mass = np.where(fading, 0.0, mass)
            after = np.cumsum(mass[::-1])[::-1][1:]
            with np.errstate(all="ignore"):
                increments[sample.nodes] = np.nan_to_num(np.log1p(mass[:-1] / after), posinf=700)
            most = max(most, done)
        likelihood = problem.likelihood
        at = likelihood(np.zeros(0), feasible(likelihood, increments[problem.kept]))
        gap = float(np.max(gaps))
        return self._estimate(
            problem, Solution(at, gap < tolerance, most), gap, max(tolerance, MAX_GAP)
        )

    def _estimate(
        self, problem: StepProblem, found: Solution, gap: float, most: float = MAX_GAP
    ) -> Estimate:
        estimate = step_estimate(problem, found, leading_coefficients(self._data))
        if not gap < most and not estimate.problems:
            estimate.problems.append(
                f"The Kuhn-Tucker gap is {gap:.1e}, so this is not the maximum."
            )
        return replace(estimate, details=estimate.details | {"gap": gap})

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        return cell_posterior(self._data, priors, masses=True)

    def to_pymc(self) -> "pm.Model":
        """Build the posterior as a PyMC model, to inspect, extend or sample yourself.

        Returns
        -------
        pymc.Model
            Its observed variable, ``interval``, has a log-likelihood term for each subject.
            ``mass`` is the probability of an event in each piece, and then after the last.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.Turnbull("Interval(left, right) ~ treatment", data)
        >>> model.to_pymc().named_vars_to_dims["mass"]
        ('group', 'start')
        """
        import pymc as pm
        import pytensor.tensor as pt

        model, nodes = super().to_pymc(), self._setup.interpretation.curves.kinks
        with model:
            model.add_coords({"group": self._data.stratum_labels or ["all"], "start": nodes})
            rises = model["hazard"].reshape((self._data.strata, -1)) * np.diff(nodes)
            edge = pt.ones((self._data.strata, 1))
            survival = pt.concatenate([edge, pt.exp(-rises.cumsum(axis=1)), 0 * edge], axis=1)
            pm.Deterministic("mass", survival[:, :-1] - survival[:, 1:], dims=("group", "start"))
        return model
