"""Seeded, parallel repetition, and the bootstrap built on it."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import joblib
import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.survey import replicate_weights, score_variance
from bayes_ic.progress import waiting
from bayes_ic.progress.interrupts import sheltering_workers
from bayes_ic.threads import alone, parts, serial_blas

type Seed = int | np.random.Generator | None


def repeat[T](
    task: Callable[[np.random.Generator], T],
    count: int,
    random_seed: Seed,
    n_jobs: int | None,
    what: str,
    progressbar: bool,
) -> list[T]:
    """Run a random task ``count`` times, on whichever joblib backend is active.

    Each run has a stream of its own, so the results do not depend on the backend, the number of
    workers, or which of them had to run something again.
    """
    root = int(np.random.default_rng(random_seed).integers(2**63))
    workers = joblib.effective_n_jobs(n_jobs)
    # Ranges, since Dask would scatter an array to one worker, and lose it with that worker.
    batches = (range(count)[part] for part in parts(count, -(-count // max(50, 8 * workers))))
    found: list[T] = []
    with waiting(what, progressbar, count) as advance, serial_blas():
        for results in run_batches(task, root, batches, n_jobs):
            found += results
            advance(len(results))
    return found


def run_batches[T](
    task: Callable[[np.random.Generator], T],
    root: int,
    batches: Iterable[range],
    n_jobs: int | None,
) -> Iterable[list[T]]:
    """The results of each batch of numbered replicates, in order, as soon as the backend allows."""
    crowded = joblib.effective_n_jobs(n_jobs) > 1
    # The multiprocessing backend cannot send a closure, and returns its results only at the end.
    # Wrapped, the task's rows also stay out of the temporary files that joblib shares arrays by.
    portable = joblib.wrap_non_picklable_objects(task, keep_wrapper=False)
    backend, _ = joblib.parallel.get_active_backend()
    return_as = "generator" if backend.supports_return_generator else "list"
    jobs = (joblib.delayed(run_batch)(portable, root, batch, crowded) for batch in batches)
    with sheltering_workers() if crowded else nullcontext():
        return joblib.Parallel(n_jobs=n_jobs, return_as=return_as)(jobs)


def run_batch(
    task: Callable[[np.random.Generator], Any], root: int, numbers: Iterable[int], crowded: bool
) -> list[Any]:
    """Run the numbered replicates; if ``crowded``, beside other batches that need the cores."""
    with serial_blas(), alone() if crowded else nullcontext():
        return [task(np.random.default_rng([root, int(number)])) for number in numbers]


@dataclass(frozen=True)
class Resamples:
    estimates: Array
    failed: int


def resample(rows: Rows, rng: np.random.Generator) -> Rows:
    """Draw subjects, or whole clusters, with replacement. Strata keep their numbers of subjects."""
    if rows.survey is not None:
        return rows.reweighted(replicate_weights(rows, rng))
    if rows.cluster is not None:
        _, member = np.unique(rows.cluster, return_inverse=True)
        count = member.max() + 1
        times = rng.multinomial(count, np.full(count, 1 / count))[member]
        return rows.reweighted(rows.weight * times) if rows.group is None else _copied(rows, times)
    weight = np.empty(len(rows))
    order = np.argsort(rows.stratum, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(rows.stratum[order])) + 1):
        own = rows.weight[members]
        weight[members] = rng.multinomial(int(own.sum()), own / own.sum())
    return rows.reweighted(weight)


def _copied(rows: Rows, times: Array) -> Rows:
    """Each row so many times. A group drawn twice is two groups, with effects of their own."""
    index = np.repeat(np.arange(len(rows)), times)
    copy, drawn = np.arange(len(index)) - (np.cumsum(times) - times)[index], rows.take(index)
    return replace(drawn, group=cast(Array, drawn.group) * times.max() + copy[:, None])


def _refit(refit: Callable[[Rows], Array], rows: Rows, rng: np.random.Generator) -> Array | None:
    drawn = resample(rows, rng)
    try:
        return refit(drawn) if np.isfinite(drawn.right).any() else None
    except (FitFailure, np.linalg.LinAlgError):
        return None


def bootstrap(
    refit: Callable[[Rows], Array],
    rows: Rows,
    count: int,
    random_seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
) -> Resamples:
    """Refit ``count`` resamples. ``refit`` raises FitFailure for one that has no estimate."""
    task = partial(_refit, refit, rows.in_order())
    found = repeat(task, count, random_seed, n_jobs, "Bootstrap", progressbar)
    kept = [estimate for estimate in found if estimate is not None]
    return Resamples(np.array(kept), count - len(kept))


def sandwich(bread: Array, scores: Iterable[tuple[slice, Array]], rows: Rows) -> Array:
    """The robust covariance, from the unweighted scores of successive slices of the rows."""
    if rows.survey is not None:
        return np.asarray(bread @ score_variance(scores, rows) @ bread.T)
    meat = np.zeros((bread.shape[1], bread.shape[1]))
    sums = np.zeros((0 if rows.cluster is None else rows.cluster.max() + 1, len(meat)))
    for part, own in scores:
        weighted = own * rows.weight[part, None]
        if rows.cluster is None:
            meat += weighted.T @ own
        else:
            np.add.at(sums, rows.cluster[part], weighted)
    return bread @ (meat + sums.T @ sums) @ bread.T
