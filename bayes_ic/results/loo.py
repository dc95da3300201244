"""Cross-validation that leaves out one subject or one group, computed on demand and in chunks."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import columns
from bayes_ic.data.observations import Observations
from bayes_ic.errors import ConvergenceWarning, DataError, warn
from bayes_ic.inference.diagnostics import MAX_PARETO_K
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.progress import waiting
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.group_likelihood import group_log_likelihoods

if TYPE_CHECKING:
    import xarray as xr


def _by_subject(post: Fitted, values: Array, dims: tuple[str, ...] = ()) -> "xr.DataArray":
    """Spread values for the distinct rows over the subjects; one without follow-up gets 0."""
    import xarray as xr

    padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
    spread = padded[..., post.data.subject_rows]
    coords = {
        name: np.arange(size) for name, size in zip((*dims, "subject"), spread.shape, strict=True)
    }
    return xr.DataArray(spread, coords, (*dims, "subject"))


@waiting("Finding each subject's log-likelihood")
def pointwise(post: Fitted) -> "xr.DataArray":
    """The log-likelihood of each subject at each draw."""
    terms = Likelihood(post.regression, post.data.rows).pointwise(post.posterior.draws)
    return _by_subject(
        post, terms.reshape(*post.posterior.sampled.draws.shape[:2], -1), ("chain", "draw")
    )


def refuse_survey(post: Fitted) -> None:
    post.data.refuse_survey("Leave-one-out", "To choose between models, use summary()'s limits.")


def _left_out(post: Fitted, terms: Array) -> Array:
    """For (units, draws) of log-likelihoods: the elpd left out, that left in, and Pareto's k."""
    from arviz_stats.base import array_stats

    efficiency = np.nanmean(post.posterior.sampled.own_mixing["ess_bulk"]) / terms.shape[1]
    fitted = special.logsumexp(terms, axis=1) - np.log(terms.shape[1])
    left_out, shape = fitted.copy(), np.zeros(len(terms))
    # A term that is the same in all draws has equal weights, and no tail to fit.
    if (varies := np.ptp(terms, axis=1) > 1e-12).any():
        log_weights, shape[varies] = array_stats.psislw(terms[varies], r_eff=efficiency)
        left_out[varies] = special.logsumexp(log_weights + terms[varies], axis=1)
    return np.array([left_out, fitted, shape])


def _record(post: Fitted, each: "xr.DataArray", fitted: "xr.DataArray", k: "xr.DataArray") -> Any:
    from arviz_stats.utils import ELPDDataLOO

    draws = len(post.posterior.draws)
    good = min(1 - 1 / np.log10(draws), MAX_PARETO_K)
    if doubtful := int((~(k <= good)).sum()):
        warn(
            f"Pareto k is above {good:.2g} for {doubtful} of {k.size} {k.dims[0]}s, so their "
            "leave-one-out terms are unreliable. See pareto_k on the result.",
            ConvergenceWarning,
        )
    return ELPDDataLOO(
        elpd=float(each.sum()),
        se=float(np.sqrt(each.size) * each.std(ddof=1)),
        p=float((fitted - each).sum()),
        n_samples=draws,
        n_data_points=each.size,
        scale="log",
        warning=bool(doubtful),
        good_k=good,
        elpd_i=each,
        pareto_k=k,
    )


@waiting("Leaving each subject out")
def loo(post: Fitted) -> Any:
    refuse_survey(post)
    rows, draws = post.data.rows, post.posterior.draws
    found = [
        _left_out(post, Likelihood(post.regression, rows.take(part)).pointwise(draws).T)
        for part in chunks(len(rows), len(draws), 1 << 22)
    ]
    return _record(post, *(_by_subject(post, own) for own in np.hstack(found)))


def has_labels(data: Observations, name: str) -> bool:
    return name in data.frame or any(own.name == name for own in data.groupings)


def labels_of(data: Observations, by: str | ArrayLike) -> pd.Series:
    """Each kept row's group, indexed by its position in the data."""
    if isinstance(by, str):
        for grouping, labels, codes in zip(
            data.groupings, data.group_labels, _factors(data), strict=True
        ):
            if grouping.name == by:
                return pd.Series(np.array(labels, dtype=object)[codes], data.position)
        if not has_labels(data, by):
            raise DataError(f"The model does not use a column {by!r}. Give its values as by=.")
        return data.frame[by].set_axis(data.position)
    if np.shape(by) != (data.source.rows,):
        raise DataError(f"by needs a label for each of the {data.source.rows:,} rows of the data.")
    found = pd.Series(np.asarray(by)).iloc[data.position]
    columns.refuse(found.index, found.isna().to_numpy(), "by is missing", "Give each row a group.")
    return found


def _factors(data: Observations) -> Iterable[Array]:
    return () if data.table.group is None else data.table.group.T


@waiting("Leaving each group out")
def by_groups(post: Fitted, by: str | ArrayLike) -> Any:
    import xarray as xr

    refuse_survey(post)
    if post.data.groupings:
        post.data.refuse_states("With random effects, leaving groups out", "Leave out by=.")
    index, rows = post.data.standardised.where(post.data.informative)
    codes, labels = pd.factorize(labels_of(post.data, by).iloc[index].astype(object))
    if len(labels) < 2:
        raise DataError("by makes a single group. Leaving it out would leave no data.")
    found = _left_out(post, group_log_likelihoods(post, rows, codes, len(labels)).T)
    coords = {"level": list(map(str, labels))}
    return _record(post, *(xr.DataArray(own, coords, "level") for own in found))
