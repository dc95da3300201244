"""Proportional hazards with a baseline that is constant between cuts."""

import itertools
from typing import Any, Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.errors import listed
from bayes_ic.families import sampling
from bayes_ic.families.fitting import Estimate, likelihood_errors, problems_of, reliable
from bayes_ic.families.gridded import GriddedCurves, Walk, place_nodes, proportional_target
from bayes_ic.families.model import Model, Shared
from bayes_ic.families.sampling import Bayes
from bayes_ic.families.tensor import VaryingCurves
from bayes_ic.families.varying import Varying
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Random, Space
from bayes_ic.kernels.tensor import TimeBasis
from bayes_ic.results.curves import pick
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
    varying : sequence of str, optional
        Terms with a log hazard ratio for each piece: free in ``fit``, a random walk in ``sample``.

    The other arguments are shared by all models. Priors: ``beta`` or a term, ``level`` (the mean
    log hazard, at the covariates' means) and ``smoothing_sd`` (of the step between two pieces);
    and ``varying_sd[term]``.
    """

    methods = ("mle",)
    _honours = Model._honours | {"id", "paths"}
    _title = "Piecewise proportional hazards"
    _effect = "ph"

    def __init__(
        self,
        formula: str,
        data: Any,
        cuts: Any = None,
        varying: Any = None,
        **shared: Unpack[Shared],
    ) -> None:
        super().__init__(formula, data, {"cuts": cuts, "varying": varying}, **shared)

    def _prepare(self) -> None:
        rows = self._data.rows
        events = rows.weight @ np.isfinite(rows.right) / self._data.strata
        # An effect that varies needs events in every piece at every level, so it gets half as many.
        wanted = (
            max(2, round(0.75 * np.cbrt(events)))
            if self._own["varying"]
            else round(1.5 * np.cbrt(events))
        )
        pieces = max(1, min(wanted, MAX_PIECES, len(rows.end_points)))
        self._nodes = place_nodes(rows, self._own["cuts"], pieces - 1, "cuts", snap=True)
        self._varying = Varying.of(self._data, TimeBasis(self._nodes, 0), self._own["varying"])
        self._level = float(np.log(rows.crude_rate))

    @property
    def cuts(self) -> Array:
        """The cuts' times."""
        return self._nodes[1:-1].copy()

    def _layout(self, baseline: list[Array], effects: list[Array], scales: list[str]) -> Layout:
        """Report each piece's log hazard at covariates of zero, whichever columns make it."""
        data, nodes = self._data, self._nodes
        curves = self._varying.curves(baseline, effects, self._level)
        pieces = [f"({low:g}, {high:g}]" for low, high in itertools.pairwise(nodes)]
        size = (
            curves.raw.shape[1]
            if isinstance(curves, VaryingCurves)
            else len(data.spread) + curves.grid.start.shape[1]
        )
        zero = Subjects(
            np.tile(-data.centre / data.spread, (data.strata, 1)), np.arange(data.strata)
        )
        logs = curves.log_hazard(np.eye(size), zero, nodes[None, None, 1:]) - self._level
        names = [
            f"{label} {piece}".strip() for label in data.stratum_labels or [""] for piece in pieces
        ]
        logs = np.where(np.abs(logs) < 1e-12, 0.0, logs).reshape(size, -1).T
        entries = [
            (f"log_hazard[{name}]", own, self._level, False)
            for name, own in zip(names, logs, strict=True)
        ]
        entries += [(name, pick(size + at), 0.0, True) for at, name in enumerate(scales)]
        return self._varying.layout(curves, self._coefficients(), entries)

    def _fit_mle(self) -> Estimate:
        each = np.eye(len(self._nodes) - 1)
        rows, layout = self._data.rows, self._layout([each], [each[:, 1:]], [])
        curves, p, baseline = layout.curves, len(self._data.spread), self._data.strata * len(each)
        assert isinstance(curves, GriddedCurves | VaryingCurves)

        def inner(found: Maximum) -> Array:
            """A piece's hazard may rightly be 0 or infinite, which harms no other estimate."""
            return (np.arange(len(found.theta)) < p) | (np.abs(found.theta) < 7)

        def refit(drawn: Rows) -> Array:
            again = maximise(curves.objective(drawn), np.clip(found.theta, -3, 3), tolerance=1e-9)
            return reliable(again, slice(p))

        found = maximise(curves.objective(rows), np.zeros(layout.parameters.matrix.shape[1]))
        problems, remarks = problems_of(found, layout, inner(found)), []
        if (bound := (found.undetermined & ~inner(found))[p : p + baseline]).any() and not problems:
            remarks.append(
                "The hazard is 0 or infinite in "
                f"{listed(np.array(layout.parameters.names)[bound])}, "
                "and has no useful limits there. Fewer cuts avoid that."
            )
        layout.notes.append(
            "A hazard's limits are for its mean over a piece, and too narrow for one time."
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
        blocks += walk.block(priors, self._data.strata, 1.0)
        for term, found in self._varying.groups.items():
            blocks += walk.block(priors, len(found), 0.4, term)
        space, columns = Space(blocks), [np.ones((len(walk.columns), 1)), walk.columns]
        layout = self._layout(columns, columns[1:], [scale.name for scale in space.scales])
        return Bayes(
            proportional_target(layout.curves, space, self._data.rows, np.zeros(space.size)), layout
        )

    def sample(self, draws: int = 1000, *, augment: bool = False, **options: Any) -> Posterior:
        """Draw from the posterior; the other arguments are those of every model's ``sample``.

        With ``augment``, the failure times are variables of the PyMC model, drawn exactly in turn
        with the parameters, and kept in ``idata`` as ``failure_time``. The parameters' posterior is
        the same as by default, where they are integrated out.
        """
        if not augment:
            return super().sample(draws, **options)
        return sampling.sample_augmented(self, sampling.Request.of(draws, **options))
