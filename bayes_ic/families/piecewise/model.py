"""Proportional hazards with a baseline that is constant between cuts."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, PATHS, SURVEY, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import (
    Knots,
    RandomWalk,
    by_stratum,
    check_dense,
    origin_note,
    place_nodes,
    smoothed_name,
    smoothing_sds,
)
from bayes_ic.engine.estimates import Estimate, problems_of
from bayes_ic.engine.model import Model
from bayes_ic.engine.sampling import SampleOptions
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.engine.varying import TermNames, VaryingTerms
from bayes_ic.errors import listed
from bayes_ic.families.piecewise.latent import with_latent_times
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.likelihood.regression import Regression
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import CONSTANT, Reported
from bayes_ic.results.posterior import Posterior
from bayes_ic.terms.linear import LinearTerm, at_zero

MAX_PIECES = 20


class PiecewisePH(Model):
    r"""The piecewise exponential model: proportional hazards, with a baseline that is a step.

    .. math:: h(t \mid x) = \lambda_j e^{x'\beta} \quad \text{for } c_{j-1} < t \le c_j

    The coefficients are log hazard ratios. ``fit`` maximises the likelihood. In ``sample`` the
    :math:`\log \lambda_j` follow a random walk.

    Parameters
    ----------
    $formula_and_data
    cuts : int or sequence of float, optional
        The number of cut points or their times. By default the pieces number 1.5 times the cube
        root of the events, and the cuts lie at quantiles of the end points.
    varying : str or sequence of str, optional
        Terms with a log hazard ratio for each piece: free in ``fit``, a random walk in ``sample``.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, ``level`` (the mean log hazard, at the covariates' means),
    ``smoothing_sd`` (of the step between two pieces), and ``varying_sd[term]``.

    References
    ----------
    Friedman, M. (1982). Piecewise exponential models for survival data with covariates. *Annals of
    Statistics* 10, 101-113.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> model = bi.PiecewisePH("Interval(left, right) ~ treatment", data, cuts=[12, 24, 36])
    >>> model.fit().coef.round(1).to_dict()
    {'treatment[T.RCT]': 0.9}
    """

    methods = ("mle",)
    _family = Family(
        command="piecewise",
        title="Piecewise proportional hazards",
        effect="ph",
        sentence="The baseline hazard is constant between cut points.",
        supports=USUAL | PATHS | SURVEY | OUTCOMES | {"augment"},
        any_terms=("mle",),
        nesting=Nesting(("mle",), counts_baseline=True),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        cuts: Knots = None,
        varying: TermNames = None,
        **shared: Unpack[Shared],
    ) -> None:
        super().__init__(formula, data, {"cuts": cuts, "varying": varying}, **shared)

    def _prepare(self) -> None:
        rows = self._data.shaping
        root = np.cbrt(rows.weight @ np.isfinite(rows.right) / self._data.strata)
        # An effect that varies needs events in every piece at every level, so it gets half as many.
        wanted = max(2, round(0.75 * root)) if self._own["varying"] else round(1.5 * root)
        pieces = max(1, min(wanted, MAX_PIECES, len(rows.end_points)))
        nodes = place_nodes(rows, self._own["cuts"], pieces - 1, "cuts", snap=True, stratified=True)
        self._steps, self._crude = BSplines(nodes, 0), float(np.log(rows.crude_rate))
        self._varying = VaryingTerms.of(self._data, self._steps, self._own["varying"])

    @property
    def cuts(self) -> Array:
        """The cuts' times."""
        return self._steps.nodes[1:-1].copy()

    def _baseline(
        self,
        columns: dict[str, Array],
        effects: Callable[[str], dict[str, Array]],
        blocks: list[Fixed | Random],
    ) -> Baseline:
        """From the columns that make the pieces' log hazards, and a varying term's effects."""
        plain = SplineHazard.of(self._steps, self._data.strata, columns, self._crude)
        hazard = self._varying.added_to(plain, effects)
        reported = self._log_hazards(hazard) + smoothing_sds(blocks)
        baseline = Baseline(hazard, blocks, reported, notes=origin_note(hazard.origin))
        return self._varying.noted_in(baseline)

    def _log_hazards(self, hazard: Hazard) -> list[Reported]:
        """Each piece's log hazard at covariates of zero, whichever columns make it."""
        data, nodes = self._data, self._steps.nodes
        curves = Regression.of(hazard.with_strata(1), LinearTerm(len(data.spread)))
        zero = Subjects((-data.centre / data.spread)[None], np.arange(1))
        logs = curves.log_hazard(np.eye(curves.size), zero, nodes[None, None, 1:]) - self._crude
        weights = np.where(np.abs(logs) < 1e-12, 0.0, logs).reshape(curves.size, -1).T
        pieces = [f"({low:g}, {high:g}]" for low, high in itertools.pairwise(nodes)]
        runs = dict.fromkeys(curves.sizes, 0) | dict(hazard.stratum_sizes)
        return [
            Reported(
                f"log_hazard[{f'{level} {piece}'.strip()}]",
                {
                    block: dict(enumerate(own[place], at * runs[block]))
                    for block, place in curves.places.items()
                }
                | {CONSTANT: at_zero(data)[CONSTANT]},
                self._crude,
            )
            for at, level in enumerate(data.stratum_labels or [""])
            for piece, own in zip(pieces, weights, strict=True)
        ]

    def _fit_mle(self) -> Estimate:
        model = Specification.of(self._data, self._transition_baseline(None))
        found, places, meaning = model.maximum(), model.regression.places, model.interpretation

        def refit(rows: Rows) -> Maximum:
            return maximise(model.objective(rows), np.clip(found.theta, -3, 3), tolerance=1e-9)

        # A piece's hazard may rightly be 0 or infinite, which harms no other estimate.
        extreme = np.abs(found.theta) >= 7
        extreme[: places["piece"].start] = False
        problems, remarks = problems_of(found, meaning, ~extreme), []
        vague = ~(found.compact_covariance.diagonal() < 25)
        if (bound := (vague & extreme)[places["piece"]]).any() and not problems:
            remarks.append(
                "The hazard is 0 or infinite in "
                f"{listed(np.array(meaning.parameters.names[: len(bound)])[bound])}, "
                "and has no useful limits there. Fewer cuts avoid that."
            )
        meaning.notes.append(
            "A hazard's limits are for its mean over a piece, and too narrow for one time."
        )
        details = {"cuts": self.cuts, "iterations": found.iterations}
        estimate = model.at_maximum(found, refit, details, slice(places["piece"].start))
        return replace(estimate, problems=problems or estimate.problems, remarks=remarks)

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        check_dense(self._steps.nodes, self._data.rows, "a posterior", "fit()")
        return Specification.of(self._data, self._transition_baseline(priors), priors).posterior()

    def _transition_baseline(self, priors: PriorChoices | None) -> Baseline:
        if priors is None:
            each = np.eye(self._steps.segments)
            free = self._baseline({"piece": each}, lambda term: {f"piece_{term}": each[:, 1:]}, [])
            return replace(free, may_diverge=True)
        data, walk = self._data, RandomWalk.over(self._steps.segments)
        level = priors.get("level", Prior("Normal", mu=self._crude, sigma=2.5))
        blocks = [
            by_stratum(data, "level", level, self._crude),
            *walk.blocks(priors, data.strata, 1.0),
        ]
        for term, covariates in self._varying.groups.items():
            blocks += walk.blocks(priors, len(covariates), 0.4, term)
        return self._baseline(
            {"level": np.ones((len(walk.columns), 1)), "step": walk.columns},
            lambda term: {smoothed_name("step", term): walk.columns},
            blocks,
        )

    def sample(self, draws: int = 1000, *, augment: bool = False, **options: Any) -> Posterior:
        """Draw from the posterior, optionally with the event times as latent variables.

        Parameters
        ----------
        draws : int, default 1000
            The draws that are kept from each chain.
        augment : bool, default False
            Draw the event times too, exactly and in turn with the parameters, and keep them in
            ``idata`` as ``failure_time``. The parameters' posterior is the same as by default,
            where the times are integrated out.
        **options
            ``chains``, ``tune``, ``target_accept``, ``random_seed``, ``method``, ``progressbar``,
            ``cores`` and ``max_treedepth``, as for :meth:`bayes_ic.SplinePH.sample`.

        Returns
        -------
        Posterior
            Draws with credible intervals.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.PiecewisePH("Interval(left, right) ~ treatment", data)
        >>> model.sample(method="laplace", random_seed=1).coef.round(1).to_dict()
        {'treatment[T.RCT]': 0.9}
        """
        if not augment:
            return super().sample(draws, **options)
        self._data.refuse_survey("augment=True", "Sample without it, and use impute().")
        checked = SampleOptions.of(draws, **options)
        return self._sample(checked, with_latent_times(self._data, checked))
