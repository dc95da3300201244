"""The HARE model: a stepwise search, and a shrinkage posterior over its largest basis."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import PATHS, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.specification import PosteriorSetup, Specification
from bayes_ic.errors import DataError, choose, listed, whole_number
from bayes_ic.families.hare.basis import Basis, split, variables_of
from bayes_ic.families.hare.hazard import hare_regression
from bayes_ic.families.hare.results import (
    HareFit,
    HarePosterior,
    check_penalty,
    chosen_estimate,
    hare_baseline,
)
from bayes_ic.families.hare.search import BasisSearch, FittedBasis
from bayes_ic.families.hare.shrinkage import GlobalTimesLocal, propose_shrunk
from bayes_ic.inference.newton import maximise
from bayes_ic.likelihood.likelihood import objective
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import scale
from bayes_ic.progress import reporting
from bayes_ic.results.fitted import Fitted


def _not_nested(smaller: Fitted, larger: Fitted) -> str | None:
    a, b = smaller.description.arguments, larger.description.arguments
    if a["basis"] is None or b["basis"] is None:
        raise ValueError("HARE chose these terms from the data, which voids the test. Give basis=.")
    own, other = (set(fit.interpretation.coefficients.names) for fit in (smaller, larger))
    inside = a["degree"] == b["degree"] and own <= other
    return None if inside else "it has a basis function that the second lacks"


class HARE(Model):
    r"""Hazard regression, which finds the log hazard's shape in time and in the covariates.

    .. math:: \log h(t \mid x) = \sum_j \beta_j B_j(t, x)

    Each basis function :math:`B_j` is a covariate, a spline in time or in a covariate, or a product
    of two of these. The formula lists the candidates. ``fit`` adds and deletes functions stepwise.
    ``sample`` puts a shrinkage prior on the largest basis that the search reached.

    Parameters
    ----------
    $formula_and_data
    degree : {1, 3}, default 1
        Linear splines, or cubic ones that are linear in the tails.
    penalty : float, optional
        The price of a function, against twice the log-likelihood; log n by default, which is the
        BIC. It concerns ``fit`` alone.
    proportional : bool, default False
        Forbid products with time, so that hazards are proportional.
    additive : bool, default False
        Forbid all products.
    max_terms : int, optional
        The size at which addition stops; min(6 n^0.2, n / 4, 50) by default.
    basis : str or sequence of str, optional
        Fit these functions and do not search: ``["age", "(age - 60)+", "(12 - t)+ * age"]``.
    $shared

    Notes
    -----
    Priors: ``level`` (the mean log hazard) and ``shrinkage`` (the typical effect of a function
    that varies by one SD).

    References
    ----------
    Kooperberg, C. and Clarkson, D. B. (1997). Hazard regression with interval-censored data.
    *Biometrics* 53, 1485-1494.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("veteran")
    >>> fit = bi.HARE("Interval(left, right) ~ karno + celltype + age", data).fit()
    >>> "karno" in fit.basis, "age" in fit.basis
    (True, False)
    """

    methods = ("stepwise",)
    _family = Family(
        command="hare",
        title="Hazard regression",
        effect="hazard",
        sentence=(
            "The log hazard is built from pieces in time and the covariates, chosen from the data."
        ),
        supports=USUAL - {"strata"} | PATHS,
        fit_only=("penalty",),
        nesting=Nesting(("stepwise",), objection=_not_nested),
    )
    _fit_class = HareFit
    _posterior_class = HarePosterior

    def __init__(
        self,
        formula: str,
        data: Table,
        degree: int = 1,
        penalty: float | None = None,
        proportional: bool = False,
        additive: bool = False,
        max_terms: int | None = None,
        basis: str | Sequence[str] | None = None,
        **shared: Unpack[Shared],
    ) -> None:
        choose("degree", degree, (1, 3))
        search = {
            "penalty": None if penalty is None else check_penalty(penalty),
            "proportional": bool(proportional),
            "additive": bool(additive),
            "max_terms": None if max_terms is None else whole_number("max_terms", max_terms, 1),
        }
        if basis is not None:
            idle = [name for name, own in search.items() if own is not None and own is not False]
            if idle:
                raise ValueError(
                    f"{listed(idle)} steers the search, and with basis= there is none."
                )
            basis = [basis] if isinstance(basis, str) else list(basis)
        super().__init__(formula, data, {"degree": degree, "basis": basis} | search, **shared)

    def _prepare(self) -> None:
        rows, own = self._data.rows, self._own
        origin, shares = float(rows.entry.min()), np.arange(1, 6) / 6
        panels = np.union1d(
            np.quantile(rows.end_points, shares), origin + (rows.last - origin) * shares
        )
        basis = Basis(
            variables_of(self._data), own["degree"], origin, rows.last, panels[panels < rows.last]
        )
        self._search = BasisSearch(
            rows, basis, float(np.log(rows.crude_rate)), own["proportional"], own["additive"]
        )
        self._given: Basis | None = None
        if own["basis"] is not None:
            self._given = basis.having([(), *filter(None, map(basis.parse, own["basis"]))])
            columns = self._columns(self._given, rows.midpoints)
            early = self._columns(self._given, (rows.entry + rows.midpoints) / 2)
            if np.linalg.matrix_rank(np.vstack([columns, early])) < columns.shape[1]:
                raise DataError(
                    "The functions in basis are collinear: one repeats or combines others."
                )

    def _columns(self, basis: Basis, times: Array) -> Array:
        """The terms' values for each row, at a time of its own."""
        in_covariates = basis.of_subjects(basis.terms, self._data.rows.at(times).x)
        return in_covariates * basis.in_time([split(term)[0] for term in basis.terms], times)

    @cached_property
    def _path(self) -> list[FittedBasis]:
        rows, search = self._data.rows, self._search
        if (basis := self._given) is not None:
            likelihood = objective(hare_regression(basis, search.offset), rows)
            return [FittedBasis(basis, maximise(likelihood, np.zeros(len(basis.terms))), "given")]
        most = self._own["max_terms"] or max(2, round(min(6 * rows.count**0.2, rows.count / 4, 50)))
        return search.run(most, reporting(3 * most))

    def _fit_stepwise(self) -> Estimate:
        penalty = self._own["penalty"]
        penalty = float(np.log(self._data.rows.count)) if penalty is None else penalty
        return chosen_estimate(self._path, penalty, self._data, self._search.offset)

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        rows, basis, offset = self._data.rows, self._path[-1].basis, self._search.offset
        # Terms are centred and scaled over the time at risk, so that one prior suits them all.
        sampled = [
            self._columns(basis, rows.entry + share * (rows.midpoints - rows.entry))
            for share in (0.1, 0.5, 1)
        ]
        columns, weight = np.vstack(sampled), np.tile(rows.weight / rows.count, 3) / 3
        mean = weight @ columns
        spread = np.maximum(np.sqrt(weight @ (columns - mean) ** 2), 1e-3)
        matrix = np.diag(np.append(1.0, 1 / spread[1:]))
        matrix[0, 1:] = -mean[1:] / spread[1:]
        names = [basis.name(term) for term in basis.terms[1:]]
        level = priors.get("level", Prior("Normal", mu=offset, sigma=2.5))
        shrinkage = priors.get("shrinkage", Prior("LogNormal", mu=np.log(0.25), sigma=0.7))
        blocks: list[Fixed | Random] = [Fixed("level", [level], shift=offset)]
        if names:
            relevance = [Prior("Gamma", alpha=1, beta=1)] * len(names)
            scales = (
                Fixed("shrinkage", [shrinkage]),
                Fixed("relevance", relevance, "function", names),
            )
            blocks.append(Random("effect", len(names), scales, spread=GlobalTimesLocal()))
        baseline = hare_baseline(
            basis, offset, matrix, {block.name: block.size for block in blocks}
        )
        baseline = replace(
            baseline,
            blocks=blocks,
            reported=[scale("shrinkage")] if names else [],
            notes=baseline.notes + self._posterior_notes(),
        )
        unbounded = np.append(False, self._path[-1].found.undetermined[1:])
        model = Specification.of(self._data, baseline, priors)
        is_alone = bool(names) and len(model.space.random) == 1
        return model.posterior(
            unbounded,
            suits_laplace=is_alone or not names,
            proposer=propose_shrunk if is_alone else None,
        )

    def _posterior_notes(self) -> list[str]:
        notes = []
        if self._given is None:
            notes.append(
                "The basis is the largest that the search reached; "
                "each term has its own prior scale."
            )
        if self._own["penalty"] is not None:
            notes.append("penalty= has no part in this: the prior takes its place.")
        return [*notes, "The prior shrinks effects, so their limits may fall short of large ones."]
