"""Data augmentation for piecewise-constant hazards. Importing this module imports PyMC.

Given the failure times the likelihood is the complete-data one, and NUTS moves the parameters. As
a function of a failure time it jumps at every cut, which NUTS cannot follow; but given the
parameters each time has a truncated piecewise exponential law, and is drawn from it exactly.
"""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep

from bayes_ic.arrays import Array
from bayes_ic.data.path_arrays import ragged
from bayes_ic.data.rows import Rows
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.graph import GraphParameters
from bayes_ic.inference.graph_ops import GRAPH
from bayes_ic.inference.sampled import Sampled
from bayes_ic.likelihood.likelihood import graph_log_hazard, graph_terms
from bayes_ic.numerics.caching import checked_caches
from bayes_ic.parameters.declarations import variable_name
from bayes_ic.progress import shown
from bayes_ic.progress.interrupts import interruptible
from bayes_ic.results.derived import AlongPaths

# PyMC's starting point imports this module, which would load a C library from PyTensor's cache. It
# does not use the library, and a damaged copy would crash the process.
with pytensor.config.change_flags(cxx=""):
    import pytensor.link.c.cvm


@dataclass(frozen=True)
class LatentIntervals:
    """Each latent subject's interval, cut where its hazard may jump; padded with empty cells."""

    edges: Array

    @classmethod
    def of(cls, rows: Rows, jumps: Array) -> "LatentIntervals":
        first = np.searchsorted(jumps, rows.left, "right")
        most = int((np.searchsorted(jumps, rows.right) - first).max())
        inner = np.append(jumps, np.full(most, np.inf))[first[:, None] + np.arange(most)]
        edges = np.column_stack([rows.left, inner, rows.right])
        if rows.paths is not None and rows.path is not None:
            owner, _, start, _ = rows.paths.pieces(rows.path, rows.left, rows.right)
            changes = np.full((len(rows), np.bincount(owner).max()), np.inf)
            changes[ragged(np.bincount(owner))] = start
            edges = np.sort(np.hstack([edges, changes[:, 1:]]), axis=1)
        return cls(np.minimum(edges, rows.right[:, None]))

    def draw(self, hazard: Array, rng: np.random.Generator) -> Array:
        """Invert the distribution function, given each cell's hazard."""
        total = np.pad((hazard * np.diff(self.edges)).cumsum(axis=1), ((0, 0), (1, 0)))
        target = -np.log1p((1 - rng.uniform(size=len(total))) * np.expm1(-total[:, -1]))
        each = np.arange(len(total))
        cell = np.minimum((total[:, 1:] < target[:, None]).sum(axis=1), hazard.shape[1] - 1)
        time = self.edges[each, cell] + (target - total[each, cell]) / hazard[each, cell]
        return np.clip(time, np.nextafter(self.edges[:, 0], np.inf), self.edges[:, -1])


class ExactTimes(BlockedStep):
    """A Gibbs step that draws all failure times from their full conditional."""

    name = "exact_times"

    def __init__(self, vars: list[Any], draw: Callable[..., Array], rng: Any = None) -> None:
        self.vars, self._draw, self.rng = vars, draw, np.random.default_rng(rng)

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        return point | {self.vars[0].name: self._draw(point, self.rng)}, [{}]


@interruptible()
def sample_augmented(
    geometry: Geometry,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    progressbar: bool,
    *,
    tune: int,
    target_accept: float,
    cores: int = 1,
    max_treedepth: int = 10,
) -> Sampled:
    """The latent times are in the order of the rows: one for each subject with an interval."""
    regression, rows, ops = geometry.target.regression, geometry.target.rows, GRAPH
    log_hazard = AlongPaths(regression).log_hazard
    assert regression.jumps is not None
    owner = np.repeat(np.arange(len(rows)), (rows.weight * rows.bounded).astype(int))
    latent = rows.take(owner)
    cells = LatentIntervals.of(latent, regression.jumps)
    starts, ends = cells.edges[:, :-1], cells.edges[:, 1:]
    with pm.Model() as model:
        parameters = GraphParameters.declare(geometry)
        survived = replace(rows, right=np.where(rows.bounded, np.inf, rows.right))
        terms, order = graph_terms(regression, survived, ops, parameters.read)
        pm.Potential("known", rows.weight[order] @ terms)
        time = pm.Uniform("failure_time", latent.left, latent.right, default_transform=None)
        each = rows.take(np.repeat(owner, ends.shape[1]))
        logs = graph_log_hazard(regression, each, ends.ravel(), ops, parameters.read)
        logs = logs.reshape(ends.shape)
        inside = (time[:, None] > starts) & (time[:, None] <= ends)
        exposure = pt.clip(time[:, None], starts, ends) - starts
        pm.Potential("latent", (inside * logs - exposure * pt.exp(logs)).sum())
    places = {model.rvs_to_values[rv].name: index for rv, index in parameters.coordinates.items()}
    size = sum(map(len, places.values()))

    def vector(values: Any, lead: tuple[int, ...] = ()) -> Array:
        found = np.empty((*lead, size))
        for name, index in places.items():
            found[..., index] = np.asarray(values[name]).reshape(*lead, -1)
        return geometry.from_values(found)

    def draw(point: dict[str, Array], rng: np.random.Generator) -> Array:
        return cells.draw(np.exp(log_hazard(vector(point)[None], latent, ends[None])[0]), rng)

    space, mode = geometry.target.space, geometry.target.mode.maximum.theta
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with model, checked_caches(), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # early tuning steps overflow
            nuts = pm.NUTS(
                list(parameters.coordinates),
                target_accept=target_accept,
                max_treedepth=max_treedepth,
            )
            trace = pm.sample(
                draws,
                tune=tune,
                chains=chains,
                cores=cores,
                step=[nuts, ExactTimes([model.rvs_to_values[time]], draw)],
                initvals={
                    model[variable_name(block.name)]: mode[space.places[block.name]]
                    for block in space.random
                },
                random_seed=rng,
                progressbar=shown(progressbar),
                compute_convergence_checks=False,
                idata_kwargs={"include_transformed": True},
            )
    finally:
        logger.setLevel(level)
    if trace.posterior["failure_time"].shape[:2] != (chains, draws):
        raise KeyboardInterrupt  # PyMC answers Ctrl-C with a truncated sample
    kept = ("diverging", "energy", "tree_depth", "n_steps", "step_size", "acceptance_rate")
    stats = {name: trace.sample_stats[name].to_numpy() for name in kept}
    times = {"failure_time": trace.posterior["failure_time"].to_numpy()}
    points = vector(trace.posterior, (chains, draws))
    return Sampled("augmented", points, stats, {"target_accept": target_accept}, times)
