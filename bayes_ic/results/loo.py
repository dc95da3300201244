"""Leave-one-subject-out cross-validation, computed on demand and in chunks."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.errors import ConvergenceWarning, warn
from bayes_ic.inference.diagnostics import MAX_PARETO_K
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.progress import waiting
from bayes_ic.results.fitted import Fitted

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


@waiting("Leaving each subject out")
def loo(post: Fitted) -> Any:
    refuse_survey(post)
    from arviz_stats.base import array_stats
    from arviz_stats.utils import ELPDDataLOO

    rows, draws = post.data.rows, post.posterior.draws
    efficiency = np.nanmean(post.posterior.sampled.own_mixing["ess_bulk"]) / len(draws)
    left_out, fitted, shape = np.empty((3, len(rows)))
    for part in chunks(len(rows), len(draws), 1 << 22):
        terms = Likelihood(post.regression, rows.take(part)).pointwise(draws).T
        fitted[part] = special.logsumexp(terms, axis=1) - np.log(len(draws))
        left_out[part], shape[part] = fitted[part], 0.0
        # A term that is the same in all draws has equal weights, and no tail to fit.
        if (varies := np.ptp(terms, axis=1) > 1e-12).any():
            log_weights, shape[part][varies] = array_stats.psislw(terms[varies], r_eff=efficiency)
            left_out[part][varies] = special.logsumexp(log_weights + terms[varies], axis=1)
    each, k = _by_subject(post, left_out), _by_subject(post, shape)
    good = min(1 - 1 / np.log10(len(draws)), MAX_PARETO_K)
    if doubtful := int((~(k <= good)).sum()):
        warn(
            f"Pareto k is above {good:.2g} for {doubtful} of {k.size} subjects, so their "
            "leave-one-out terms are unreliable. See pareto_k on the result.",
            ConvergenceWarning,
        )
    return ELPDDataLOO(
        elpd=float(each.sum()),
        se=float(np.sqrt(each.size) * each.std(ddof=1)),
        p=float(_by_subject(post, fitted - left_out).sum()),
        n_samples=len(draws),
        n_data_points=each.size,
        scale="log",
        warning=bool(doubtful),
        good_k=good,
        elpd_i=each,
        pareto_k=k,
    )
