"""The posterior behind Turnbull and CoxPH: independent hazards on a bounded number of cells.

Each cell's hazard has a gamma prior worth half an event at a typical rate. Nothing ties one cell
to the next, so the prior does not smooth. Within a cell the hazard is constant.
"""

import numpy as np

from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import origin_note, place_nodes
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.parameters.declarations import Fixed
from bayes_ic.parameters.priors import Prior, PriorChoices

FEWEST_CELLS, MOST_CELLS = 10, 40


def _typical_rate(rows: Rows) -> float:
    """The crude rate, without a long quiet start, which would make the prior a strong one."""
    spent = np.maximum(rows.midpoints - np.maximum(rows.entry, rows.first_end), 0.0)
    events = rows.weight @ (np.isfinite(rows.right) & (spent > 0))
    return max(rows.crude_rate, float(events / (rows.weight @ spent)) if events else 0.0)


def cell_posterior(data: Observations, priors: PriorChoices, masses: bool) -> PosteriorSetup:
    """With ``masses``, exact times count as masses where the cells can resolve them."""
    rows = data.shaping
    events = rows.weight @ np.isfinite(rows.right) / data.strata
    cells = int(np.clip(2 * np.cbrt(events), FEWEST_CELLS, MOST_CELLS))
    if len(rows.end_points) <= 1.5 * cells:  # few visit times: let each end a cell
        cells = len(rows.end_points)
    nodes = place_nodes(rows, None, cells - 1, "cells", snap=True)
    steps = BSplines(nodes, 0)
    hazard = SplineHazard.of(steps, data.strata, {"hazard": np.eye(steps.segments)})
    resolved = masses and rows.exact.any() and np.isin(rows.end_points, nodes).all()
    size, rate = steps.segments * data.strata, _typical_rate(rows)
    prior = priors.get("hazard", Prior("Gamma", alpha=0.5, beta=0.5 / rate))
    note = f"The hazard is constant within each of {steps.segments} cells."
    if cells == len(rows.end_points):
        note += " Between visits the curves rest on that alone, and their limits are too narrow."
    baseline = Baseline(
        hazard,
        [Fixed("hazard", [prior] * size, "piece", list(range(size)), sparse=True)],
        start={"hazard": np.log(rate)},
        notes=[note, *origin_note(nodes[0])],
        outcome=IntervalOutcome(nodes if resolved else None),
    )
    return Specification.of(data, baseline, priors).posterior()
