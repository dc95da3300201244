"""NUTS, by nutpie, on a target's PyMC model. Importing this module imports PyMC."""

from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace, graph_replace, rewrite_graph
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import graph_inputs
from threadpoolctl import threadpool_limits

from bayes_ic.arrays import Array
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.graph import GRAPH, collapsed_model
from bayes_ic.inference.progress import waiting
from bayes_ic.inference.target import Sampled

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


@dataclass(frozen=True)
class _Compiled:
    graph: Any
    inputs: list[Any]
    function: Any


#: Every graph compiled in this process. Data are inputs, so any table of any size reuses one.
COMPILED: list[_Compiled] = []


def _whitened_logp(geometry: Geometry) -> tuple[Any, Any]:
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
        fixed += GRAPH.data("fixed_centre", geometry.centre)
        if space.random:
            (random,) = model.replace_rvs_by_values([parameters.vector(space.random)])
            fixed += GRAPH.data("z_drift", geometry.drift) @ graph_replace(random, values)
        rank = np.cumsum(np.append(space.is_fixed, np.zeros(len(logs) - space.size, bool))) - 1
        values |= values_from(fixed[GRAPH.data("fixed_rank", rank)], True)
    return graph_replace(model.logp(), values), z


def log_density(geometry: Geometry, show: bool) -> tuple[Any, list[Array]]:
    """Return compiled code for the log density and its gradient, and the data that it takes."""
    logp, z = _whitened_logp(geometry)
    shared = [item for item in graph_inputs([logp]) if isinstance(item, SharedVariable)]
    data = [np.array(item.get_value(borrow=True), order="C") for item in shared]
    inputs = [z, *(item.type() for item in shared)]
    logp = graph_replace(logp, dict(zip(shared, inputs[1:], strict=True)))
    for known in COMPILED:
        alike = [item.type for item in known.inputs] == [item.type for item in inputs]
        if alike and equal_computations([known.graph], [logp], known.inputs, inputs):
            return known.function, data
    with waiting("Compiling the model (about half a minute, the first time ever)", show):
        stable = rewrite_graph(clone_replace(logp), include=("canonicalize", "stabilize"))
        outputs = [stable, pt.grad(stable, z)]
        function = pm.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore")
        # Calling the Numba function itself skips PyTensor's checks, and lets chains run in threads.
        jitted = function.vm.jit_fn
        jitted.targetoptions["nogil"] = True
        jitted(np.zeros(len(geometry.target.mode.logs) + geometry.target.space.size), *data)
    COMPILED.append(_Compiled(logp, inputs, jitted))
    return jitted, data


def sample_nuts(
    geometry: Geometry,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    progressbar: bool,
    *,
    tune: int,
    target_accept: float,
    cores: int | None = None,
    max_treedepth: int = 10,
) -> Sampled:
    function, data = log_density(geometry, progressbar)
    size = geometry.target.space.size + len(geometry.target.mode.logs)

    def logp(z: Array) -> tuple[float, Array]:
        try:
            value, gradient = function(z, *data)
        except (ArithmeticError, ValueError):  # nutpie cannot recover from an exception
            return -np.inf, np.zeros(size)
        return float(value), gradient

    compiled = from_pyfunc(
        size,
        lambda: logp,
        lambda *seeds: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    with threadpool_limits(1):
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=tune,
            chains=chains,
            cores=cores or min(chains, joblib.cpu_count()),
            seed=int(rng.integers(2**63)),
            target_accept=target_accept,
            maxdepth=max_treedepth,
            save_warmup=False,
            progress_bar=progressbar,
            blocking=False,  # a blocking call would answer Ctrl-C with a truncated sample
        )
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    stats = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATS.items()}
    points = geometry.parameters(trace.posterior["z"].to_numpy())
    return Sampled("nuts", points, stats, {"target_accept": target_accept})
