"""The posterior behind Turnbull and CoxPH: independent hazards on a bounded number of cells.

Each cell's hazard has a gamma prior worth half an event at a typical rate. Nothing ties one cell
to the next, so the prior does not smooth. Within a cell the hazard is constant.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.families.gridded import (
    GriddedCurves,
    origin_note,
    place_nodes,
    proportional_target,
    step_grid,
)
from bayes_ic.families.sampling import Bayes
from bayes_ic.inference.priors import Prior, PriorChoices
from bayes_ic.inference.space import Fixed, Space
from bayes_ic.results.curves import Linear
from bayes_ic.results.result import Layout

FEWEST_CELLS, MOST_CELLS = 10, 40


@dataclass(frozen=True)
class MassCurves(GriddedCurves):
    """Every observed time ends a cell, and an exact one counts as its cell's mass.

    A density would give Nelson and Aalen's curve, which under heavy ties lies well above the NPMLE.
    """

    def widened(self, rows: Rows) -> Rows:
        before = self.kinks[np.maximum(self.kinks.searchsorted(rows.left) - 1, 0)]
        return replace(rows, left=np.where(rows.exact, np.maximum(before, rows.entry), rows.left))

    def likelihood(self, rows: Rows) -> Any:
        return super().likelihood(self.widened(rows))


def _typical_rate(rows: Rows) -> float:
    """The crude rate, without a long quiet start, which would make the prior a strong one."""
    spent = np.maximum(rows.midpoints - np.maximum(rows.entry, rows.end_points[0]), 0.0)
    events = rows.weight @ (np.isfinite(rows.right) & (spent > 0))
    return max(rows.crude_rate, float(events / (rows.weight @ spent)) if events else 0.0)


def increment_posterior(
    data: Observations,
    beta: Fixed,
    coefficients: Linear,
    priors: PriorChoices,
    masses: bool = False,
) -> Bayes:
    """With ``masses``, exact times count as masses where the cells can resolve them."""
    rows = data.rows
    events = rows.weight @ np.isfinite(rows.right) / data.strata
    cells = int(np.clip(2 * np.cbrt(events), FEWEST_CELLS, MOST_CELLS))
    if len(rows.end_points) <= 1.5 * cells:  # few visit times: let each end a cell
        cells = len(rows.end_points)
    nodes = place_nodes(rows, None, cells - 1, "cells", snap=True)
    curves = GriddedCurves(
        step_grid(nodes, data.strata, [np.eye(len(nodes) - 1)]), continuous=False
    )
    if masses and rows.exact.any() and np.isin(rows.end_points, nodes).all():
        curves = MassCurves(curves.grid, continuous=False)
        rows = curves.widened(rows)  # the samplers' graphs read the rows themselves
    size = len(curves.grid.start)
    rate = _typical_rate(data.rows)
    prior = priors.get("hazard", Prior("Gamma", alpha=0.5, beta=0.5 / rate))
    space = Space([beta, Fixed("hazard", [prior] * size, "cell", range(size), sparse=True)])
    start = np.append(np.zeros(beta.size), np.full(size, np.log(rate)))
    notes = [
        f"The hazard is constant within each of {len(nodes) - 1} cells.",
        *origin_note(nodes[0]),
    ]
    return Bayes(
        proportional_target(curves, space, rows, start),
        Layout(curves, coefficients, Linear.of([]), notes),
    )
