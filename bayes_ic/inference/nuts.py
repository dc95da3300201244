"""NUTS, by nutpie, on a target's PyMC model. Importing this module imports PyMC."""

from typing import Any

import numpy as np
import nutpie
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayes_ic import threads
from bayes_ic.inference.compiler import Density
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.graph import GRAPH, collapsed_model
from bayes_ic.inference.sampled import Sampled
from bayes_ic.inference.space import unskew
from bayes_ic.progress import is_live, shown, waiting

#: nutpie's names for the figures of a draw that are kept, and ArviZ's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}


def whitened_density(geometry: Geometry, show: bool) -> Density:
    """The model's log density as a function of the sampler's coordinates z."""
    space = geometry.target.space
    model, parameters = collapsed_model(geometry)
    z = pt.dvector("z")
    with model:

        def values_from(point: Any, wanted: bool) -> dict[Any, Any]:
            found = {}
            for variable, index in parameters.coordinates.items():
                if (index[0] < space.size and space.is_fixed[index[0]]) == wanted:
                    value = model.rvs_to_values[variable]
                    part = point[GRAPH.data(f"{variable.name}_place", index)]
                    found[value] = part if value.ndim else part[0]
            return found

        logs = np.concatenate([np.zeros(space.size), geometry.target.mode.logs])
        values = values_from(z + GRAPH.data("z_centre", logs), False)
        place = np.flatnonzero(space.is_fixed)
        fixed = GRAPH.data("z_root", geometry.root) @ z[GRAPH.data("z_fixed", place)]
        jacobian = 0.0
        if space.is_sparse.any():
            sparse, (change, slopes) = (
                GRAPH.data("z_sparse", space.is_sparse * 1.0),
                unskew(GRAPH, fixed),
            )
            fixed, jacobian = fixed + sparse * (change - fixed), (sparse * slopes).sum()
        fixed += GRAPH.data("fixed_centre", geometry.centre)
        if space.random:
            (random,) = model.replace_rvs_by_values([parameters.vector(space.random)])
            fixed += GRAPH.data("z_drift", geometry.drift) @ graph_replace(random, values)
        rank = np.cumsum(np.append(space.is_fixed, np.zeros(len(logs) - space.size, bool))) - 1
        values |= values_from(fixed[GRAPH.data("fixed_rank", rank)], True)
    return Density.of(graph_replace(model.logp(), values) + jacobian, z, show)


def sample_nuts(
    geometry: Geometry,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    progressbar: bool,
    *,
    tune: int,
    target_accept: float,
    thin: int,
    cores: int | None = None,
    max_treedepth: int = 10,
) -> Sampled:
    size = geometry.target.space.size + len(geometry.target.mode.logs)
    with waiting("Building the model", progressbar):
        density = whitened_density(geometry, progressbar)
    compiled = density.for_nutpie(
        size, lambda seed: np.random.default_rng(seed).uniform(-1, 1, size)
    )
    # Blocks that cannot be rotated, or that share information, keep correlations to be learnt.
    blocks = geometry.target.space.random
    tangled = len(blocks) > 1 or any(block.log_sd is not None for block in blocks)
    # nutpie's own bar is drawn only on a terminal or in a notebook.
    with threads.serial_blas(), waiting("Sampling", progressbar and not is_live()):
        sampler = nutpie.sample(
            compiled,
            draws=draws * thin,
            tune=tune,
            chains=chains,
            cores=cores or min(chains, threads.available()),
            seed=int(rng.integers(2**63)),
            target_accept=target_accept,
            maxdepth=max_treedepth,
            adaptation="low_rank" if tangled else "diag",
            save_warmup=False,
            progress_bar=shown(progressbar),
            blocking=False,  # a blocking call would answer Ctrl-C with a truncated sample
        )
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    stats = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATS.items()}
    # A draw counts as divergent if any step since the last kept one was.
    diverging = stats["diverging"].reshape(chains, draws, thin).any(axis=-1)
    stats = {name: each[:, thin - 1 :: thin] for name, each in stats.items()} | {
        "diverging": diverging
    }
    points = geometry.parameters(trace.posterior["z"].to_numpy()[:, thin - 1 :: thin])
    return Sampled("nuts", points, stats, {"target_accept": target_accept, "thin": thin})
