"""NUTS, by nutpie, on a posterior's density. Importing this module imports PyMC."""

from typing import Any

import numpy as np
import nutpie
import pytensor.tensor as pt

from bayes_ic import threads
from bayes_ic.inference.compiler import for_nutpie
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.graph_ops import REUSABLE_GRAPH as GRAPH
from bayes_ic.inference.graph_priors import fixed_logp, theta_logp
from bayes_ic.inference.sampled import Sampled
from bayes_ic.likelihood.likelihood import graph_terms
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


def whitened_density(geometry: Geometry, z: Any) -> Any:
    """The log density of ``to_pymc()`` at the sampler's coordinates, with the data as arguments.

    Identical rows are evaluated once.
    """
    target, space = geometry.target, geometry.target.space
    own = space.size + np.arange(len(target.mode.logs))
    logs = GRAPH.take(z, own) + GRAPH.data(target.mode.logs)
    theta, density = geometry.theta(GRAPH, GRAPH.take(z, np.arange(space.size)), logs)
    density += theta_logp(GRAPH, space, theta, logs)
    for scale in space.scales:
        density += fixed_logp(GRAPH, scale, GRAPH.take(logs, space.places[scale.name] - space.size))

    def read(*names: str) -> Any:
        return GRAPH.take(theta, np.concatenate([space.places[name] for name in names]))

    terms, order = graph_terms(target.regression, target.rows, GRAPH, read)
    return density + (GRAPH.data(target.rows.weight[order]) * terms).sum()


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
        z = pt.dvector("z")
        compiled = for_nutpie(whitened_density(geometry, z), z, size, progressbar)
    # Blocks that cannot be rotated, or that share information, keep correlations to be learnt.
    blocks = geometry.target.space.random
    tangled = len(blocks) > 1 or any(block.spread is not None for block in blocks)
    # Among many groups' effects, learning them costs several times what it gains.
    tangled &= geometry.target.rows.group is None or size <= 100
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
    stats = {name: each[:, thin - 1 :: thin] for name, each in stats.items()}
    stats["diverging"] = diverging
    points = geometry.parameters(trace.posterior["z"].to_numpy()[:, thin - 1 :: thin])
    return Sampled("nuts", points, stats, {"target_accept": target_accept, "thin": thin})
