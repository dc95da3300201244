"""The HARE model: a stepwise search, and a shrinkage posterior over its largest basis."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, choose, listed, whole_number
from bayes_ic.families.fitting import Estimate
from bayes_ic.families.gridded import graph_predictor
from bayes_ic.families.hare.basis import Basis, split, variables_of
from bayes_ic.families.hare.results import (
    HareFit,
    HarePosterior,
    check_penalty,
    chosen_estimate,
    hare_layout,
)
from bayes_ic.families.hare.search import Search, Step
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.newton import maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.inference.target import GraphCurve, Target
from bayes_ic.kernels.ops import Ops
from bayes_ic.progress import reporting
from bayes_ic.results.curves import Linear, pick


class HARE(Model):
    """Hazard regression: the log hazard is a sum of splines in time and covariates, and products.

    The formula lists the candidates; the search decides which enter, and in what form.

    Parameters
    ----------
    degree : {1, 3}
        Linear splines, or cubic ones that are linear in the tails.
    penalty : float, optional
        The price of a term, against twice the log-likelihood; log n by default, which is the BIC.
        It concerns ``fit`` alone.
    proportional, additive : bool
        Forbid products with time, or all products.
    max_terms : int, optional
        The size at which addition stops; min(6 n^0.2, n / 4, 50) by default.
    basis : sequence of str, optional
        Fit these functions and do not search: ``["age", "(age - 60)+", "(12 - t)+ * age"]``.

    The other arguments are shared by all models. Priors: ``level`` (the mean log hazard) and
    ``shrinkage`` (the typical effect of a term that varies by one SD).
    """

    methods = ("stepwise",)
    _honours = Model._honours - {"strata"} | {"id", "paths"}
    _title = "Hazard regression"
    _effect = "hazard"
    _fit_class = HareFit
    _posterior_class = HarePosterior

    def __init__(
        self,
        formula: str,
        data: Any,
        degree: int = 1,
        penalty: float | None = None,
        proportional: bool = False,
        additive: bool = False,
        max_terms: int | None = None,
        basis: Any = None,
        **shared: Unpack[Shared],
    ) -> None:
        choose("degree", degree, (1, 3))
        search = {
            "penalty": None if penalty is None else check_penalty(penalty),
            "proportional": bool(proportional),
            "additive": bool(additive),
            "max_terms": None if max_terms is None else whole_number("max_terms", max_terms, 1),
        }
        if basis is not None and (
            idle := [
                name for name, value in search.items() if value is not None and value is not False
            ]
        ):
            raise ValueError(f"{listed(idle)} steers the search, and with basis= there is none.")
        basis = None if basis is None else [basis] if isinstance(basis, str) else list(basis)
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
        self._search = Search(
            rows, basis, float(np.log(rows.crude_rate)), own["proportional"], own["additive"]
        )
        self._given = (
            None
            if own["basis"] is None
            else basis.having([(), *filter(None, map(basis.parse, own["basis"]))])
        )
        if self._given is not None:
            columns = self._columns(self._given, rows.midpoints)[0]
            early = self._columns(self._given, (rows.entry + rows.midpoints) / 2)[0]
            if np.linalg.matrix_rank(np.vstack([columns, early])) < columns.shape[1]:
                raise DataError(
                    "The functions in basis are collinear: one repeats or combines others."
                )

    def _columns(self, basis: Basis, times: Array) -> tuple[Array, Array]:
        """The terms' values for each row at one time, and the rows' shares of the weight."""
        rows = self._data.rows
        x = rows.at(times).x
        parts = basis.in_covariates(basis.terms, [own.values(x) for own in basis.variables], len(x))
        return parts * basis.in_time(
            [split(term)[0] for term in basis.terms], times
        ), rows.weight / rows.count

    @cached_property
    def _path(self) -> list[Step]:
        rows, search = self._data.rows, self._search
        if (basis := self._given) is not None:
            return [
                Step(
                    basis,
                    maximise(search.curves(basis).objective(rows), np.zeros(len(basis.terms))),
                    "given",
                )
            ]
        most = self._own["max_terms"] or max(2, round(min(6 * rows.count**0.2, rows.count / 4, 50)))
        return search.run(most, reporting(3 * most))

    def _fit_stepwise(self) -> Estimate:
        penalty = self._own["penalty"]
        penalty = float(np.log(self._data.rows.count)) if penalty is None else penalty
        return chosen_estimate(self._path, penalty, self._data, self._search.offset)

    def _posterior(self, priors: PriorChoices) -> Bayes:
        rows, basis, offset = self._data.rows, self._path[-1].basis, self._search.offset
        # Terms are centred and scaled over the time at risk, so that one prior suits them all.
        sampled = [
            self._columns(basis, rows.entry + share * (rows.midpoints - rows.entry))
            for share in (0.1, 0.5, 1)
        ]
        columns, weight = np.vstack([own for own, _ in sampled]), np.tile(sampled[0][1], 3) / 3
        mean = weight @ columns
        spread = np.maximum(np.sqrt(weight @ (columns - mean) ** 2), 1e-3)
        matrix = np.diag(np.append(1.0, 1 / spread[1:]))
        matrix[0, 1:] = -mean[1:] / spread[1:]
        curves = self._search.curves(basis)
        curves, names = (
            replace(curves, raw=curves.raw @ matrix),
            [basis.name(term) for term in basis.terms[1:]],
        )

        level = Fixed(
            "level", [priors.get("level", Prior("Normal", mu=offset, sigma=2.5))], shift=offset
        )
        scales = [
            Fixed(
                "shrinkage",
                [priors.get("shrinkage", Prior("LogNormal", mu=np.log(0.25), sigma=0.7))],
            ),
            Fixed("relevance", [Prior("Gamma", alpha=1, beta=1)] * len(names), "function", names),
        ]
        space = Space(
            [
                level,
                Random(
                    "effect",
                    len(names),
                    scales,
                    log_sd=lambda ops, logs: logs[..., 0, None] + logs[..., 1:],
                ),
            ]
        )

        def graph(ops: Ops, rows: Rows, blocks: dict[str, Any]) -> tuple[GraphCurve, GraphCurve]:
            theta = ops.xp.concatenate(
                [blocks[name] for name in ("level", "effect") if name in blocks]
            )
            return curves.graph(ops, rows, graph_predictor(ops, rows, blocks), theta)

        parameters = Linear.of([("shrinkage", pick(space.size), 0.0, True)] * bool(names))
        layout = replace(hare_layout(curves, matrix), parameters=parameters)
        if self._given is None:
            layout.notes.append(
                "The basis is the largest that the search reached; "
                "each term has its own prior scale."
            )
        if self._own["penalty"] is not None:
            layout.notes.append("penalty= has no part in this: the prior takes its place.")
        layout.notes.append(
            "The prior shrinks effects, so their limits may fall short of large ones."
        )
        target = Target(space, rows, np.zeros(space.size), curves, graph, suits_laplace=False)
        return Bayes(target, layout, np.append(False, self._path[-1].found.undetermined[1:]))
