"""Proportional hazards with a baseline that is constant between cuts."""

from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import listed
from bayes_ic.families import sampling
from bayes_ic.families.fitting import Estimate, likelihood_errors, problems_of, reliable
from bayes_ic.families.gridded import GriddedCurves, Walk, origin_note, place_nodes, step_grid
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.results.curves import Linear, pick
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Layout

MAX_PIECES = 20


class PiecewisePH(Model):
    """The piecewise exponential model.

    Parameters
    ----------
    cuts : int or sequence of float, optional
        The number of cuts or their times; a piece includes its right end. By default there are
        1.5 times the cube root of the number of events, at quantiles of the end points.

    The other arguments are shared by all models. Priors: ``beta`` or a term, ``level`` (the mean
    log hazard, at the covariates' means) and ``smoothing_sd`` (of the step between two pieces).
    """

    methods = ("mle",)
    _title = "Piecewise proportional hazards"
    _effect = "ph"

    def __init__(self, formula: str, data: Any, cuts: Any = None, **shared: Unpack[Shared]) -> None:
        super().__init__(formula, data, {"cuts": cuts}, **shared)

    def _prepare(self) -> None:
        rows = self._data.rows
        events = rows.weight @ np.isfinite(rows.right) / self._data.strata
        pieces = max(1, min(round(1.5 * events ** (1 / 3)), MAX_PIECES, len(rows.end_points)))
        self._nodes = place_nodes(rows, self._own["cuts"], pieces - 1, "cuts", snap=True)
        self._level = float(np.log(rows.crude_rate))

    @property
    def cuts(self) -> Array:
        """The cuts' times."""
        return self._nodes[1:-1].copy()

    def _layout(self, columns: list[Array], scales: list[str]) -> Layout:
        """Report each piece's hazard at covariates of zero, whichever columns make it."""
        data, nodes = self._data, self._nodes
        grid = step_grid(nodes, data.strata, columns, self._level)
        pieces = [f"({low:g}, {high:g}]" for low, high in zip(nodes, nodes[1:], strict=False)]
        names = [
            f"{label} {piece}".strip() for label in data.stratum_labels or [""] for piece in pieces
        ]
        entries = [
            (f"log_hazard[{name}]", np.append(-data.centre / data.spread, own), self._level, False)
            for name, own in zip(names, grid.start, strict=True)
        ]
        size = len(data.spread) + grid.start.shape[1]
        entries += [(name, pick(size + at), 0.0, True) for at, name in enumerate(scales)]
        curves = GriddedCurves(grid, continuous=False)
        return Layout(curves, self._coefficients(), Linear.of(entries), origin_note(nodes[0]))

    def _fit_mle(self) -> Estimate:
        rows, layout = self._data.rows, self._layout([np.eye(len(self._nodes) - 1)], [])
        curves, p = layout.curves, len(self._data.spread)
        assert isinstance(curves, GriddedCurves)

        def inner(found: Maximum) -> Array:
            """A piece's hazard may rightly be 0 or infinite, which harms no other estimate."""
            return (np.arange(len(found.theta)) < p) | (np.abs(found.theta) < 7)

        def refit(drawn: Rows) -> Array:
            again = maximise(curves.objective(drawn), np.clip(found.theta, -3, 3), tolerance=1e-9)
            return reliable(again, slice(p))

        found = maximise(curves.objective(rows), np.zeros(p + len(curves.grid.start)))
        problems, remarks = problems_of(found, layout, inner(found)), []
        if (bound := (found.undetermined & ~inner(found))[p:]).any() and not problems:
            remarks.append(
                f"The hazard is 0 or infinite in {listed(np.array(layout.parameters.names)[bound])}, "
                "and has no useful limits there. Fewer cuts avoid that."
            )
        errors = likelihood_errors(found, curves, rows)
        details = {"cuts": self.cuts, "iterations": found.iterations}
        return Estimate(
            found.theta,
            layout,
            errors,
            refit,
            found.value,
            len(found.theta),
            problems,
            details,
            remarks,
        )

    def _posterior(self, priors: PriorChoices) -> Bayes:
        walk = Walk.over(len(self._nodes) - 1)
        level = priors.get("level", Prior("Normal", mu=self._level, sigma=2.5))
        blocks: list[Fixed | Random] = [
            self._beta(priors),
            self._by_stratum("level", level, self._level),
        ]
        space = Space(blocks + walk.block(priors, self._data.strata, 1.0))
        columns = [np.ones((len(walk.columns), 1)), walk.columns]
        layout = self._layout(columns, [scale.name for scale in space.scales])
        assert isinstance(layout.curves, GriddedCurves)
        return Bayes(layout.curves.target(space, self._data.rows, np.zeros(space.size)), layout)

    def sample(self, draws: int = 1000, *, augment: bool = False, **options: Any) -> Posterior:  # type: ignore[override]
        """Draw from the posterior; the other arguments are those of every model's ``sample``.

        With ``augment``, the failure times are variables of the PyMC model, drawn exactly in turn
        with the parameters, and kept in ``idata`` as ``failure_time``. The parameters' posterior is
        the same as by default, where they are integrated out.
        """
        if not augment:
            return super().sample(draws, **options)
        return sampling.sample_augmented(self, sampling.Request.of(draws, **options))
