"""The posterior behind Turnbull and CoxPH: independent hazards on a bounded number of cells.

Each cell's hazard has a gamma prior worth half an event at the crude rate. Nothing ties one cell
to the next, so the prior does not smooth. Within a cell the hazard is constant.
"""

import numpy as np

from bayes_ic.data.observations import Observations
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


def increment_posterior(
    data: Observations, beta: Fixed, coefficients: Linear, priors: PriorChoices
) -> Bayes:
    rows = data.rows
    events = rows.weight @ np.isfinite(rows.right) / data.strata
    cells = int(np.clip(2 * np.cbrt(events), FEWEST_CELLS, MOST_CELLS))
    if len(rows.end_points) <= 1.5 * cells:  # few visit times: let each end a cell
        cells = len(rows.end_points)
    nodes = place_nodes(rows, None, cells - 1, "cells", snap=True)
    curves = GriddedCurves(
        step_grid(nodes, data.strata, [np.eye(len(nodes) - 1)]), continuous=False
    )
    size = len(curves.grid.start)
    prior = priors.get("hazard", Prior("Gamma", alpha=0.5, beta=0.5 / rows.crude_rate))
    space = Space([beta, Fixed("hazard", [prior] * size, "cell", range(size), sparse=True)])
    start = np.append(np.zeros(beta.size), np.full(size, np.log(rows.crude_rate)))
    notes = [
        f"The hazard is constant within each of {len(nodes) - 1} cells.",
        *origin_note(nodes[0]),
    ]
    return Bayes(
        proportional_target(curves, space, rows, start),
        Layout(curves, coefficients, Linear.of([]), notes),
    )
