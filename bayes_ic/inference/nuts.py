"""NUTS, by nutpie, on a posterior's density."""

import timeit
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_ic import threads
from bayes_ic.arrays import Array
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.rates import RootGeometry, has_rates
from bayes_ic.inference.sampled import Sampled
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.numerics.tape import TAPES, Tape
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
#: Chains take turns with Python's lock. A further thread pays once a gradient takes this much
#: longer, in seconds. The draws are the same with any number of threads.
_TURN = 4e-5
#: With fewer rows, single ones keep rates from 0, and NUTS diverges in their roots.
_ROOTED_ROWS = 500


def coordinates(target: LogPosterior, rng: np.random.Generator) -> Geometry | RootGeometry:
    if has_rates(target) and len(target.rows) > _ROOTED_ROWS:
        with suppress(FitFailure):
            return RootGeometry.of(target, rng)
    return Geometry.of(target)


def whitened_density(
    geometry: Geometry | RootGeometry,
) -> Callable[[], Callable[[Array], tuple[float, Array]]]:
    """Makes functions for the log density of ``to_pymc()`` in the sampler's coordinates."""
    target, space = geometry.target, geometry.target.space
    tape = Tape(space.size + len(target.mode.logs))
    z, logs = tape.point[: space.size], tape.point[space.size :] + target.mode.logs
    theta, log_jacobian = geometry.theta(TAPES, z, logs)
    prior = space.theta_log_prior(TAPES, theta, logs) + space.scale_log_prior(logs, TAPES)
    return tape.players(
        Likelihood(target.regression, target.rows).taped(theta) + prior + log_jacobian
    )


def sample_nuts(
    geometry: Geometry | RootGeometry,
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
    label: str = "Sampling",
) -> Sampled:
    size = geometry.target.space.size + len(geometry.target.mode.logs)
    with waiting("Building the model", progressbar):
        density = whitened_density(geometry)
        # Any compiling is done here, where Ctrl-C can reach it.
        seconds = min(timeit.repeat(partial(density(), np.zeros(size)), number=1, repeat=4))
    compiled = from_pyfunc(
        size,
        density,
        lambda *seeds: lambda z: {"z": z},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
    )
    # Blocks that cannot be rotated, or that share information, keep correlations to be learnt.
    blocks = geometry.target.space.random
    tangled = len(blocks) > 1 or any(block.spread is not None for block in blocks)
    # Among many groups' effects, learning them costs several times what it gains.
    tangled &= geometry.target.rows.group is None or size <= 100
    # nutpie's own bar is drawn only on a terminal or in a notebook.
    with threads.serial_blas(), waiting(label, progressbar and not is_live()):
        sampler = nutpie.sample(
            compiled,
            draws=draws * thin,
            tune=tune,
            chains=chains,
            cores=cores or min(chains, threads.available(), 1 + int(seconds / _TURN)),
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
