"""What the samplers give back."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.records import record


@record("draws_of_sampler", "method", "draws", "stats", "figures", "latent", "log_prior")
@dataclass(frozen=True)
class Sampled:
    """Draws of the parameter vector, (chain, draw, coordinate), and the sampler's own figures."""

    method: str
    draws: Array
    #: Figures for each draw, such as ``diverging``.
    stats: dict[str, Array] = field(default_factory=dict)
    #: Figures for the whole run, such as ``pareto_k``.
    figures: dict[str, float] = field(default_factory=dict)
    #: Latent variables by subject, (chain, draw, subject).
    latent: dict[str, Array] = field(default_factory=dict)
    #: The log density of the stated priors at each draw, for power scaling.
    log_prior: Array = field(default_factory=lambda: np.empty(0))
    #: Each draw's log-likelihood, if the sampler found it. It is not saved.
    log_likelihood: Array | None = None

    def moved(self, draws: Array) -> "Sampled":
        return replace(self, draws=draws.reshape(self.draws.shape), log_likelihood=None)

    def mixing(self, values: Array) -> dict[str, Array]:
        """R-hat and effective sizes for each of the quantities in (chain, draw, quantity)."""
        count = values.shape[-1]
        if self.method == "laplace" or not count:
            # Resampled draws look perfectly mixed, however poor the weights.
            size = np.full(count, self.figures.get("effective_size", np.nan))
            return {"r_hat": np.full(count, np.nan), "ess_bulk": size, "ess_tail": size}
        from arviz_stats.base import array_stats

        each = np.moveaxis(values, -1, 0)
        # R-hat needs two chains; the halves of a lone one stand in for them.
        half = each.shape[2] // 2
        several = each if each.shape[1] > 1 else each[:, 0, : 2 * half].reshape(count, 2, half)
        with np.errstate(all="ignore"):
            return {
                "r_hat": array_stats.rhat(several),
                "ess_bulk": array_stats.ess(each, method="bulk"),
                "ess_tail": array_stats.ess(each, method="tail", prob=(0.05, 0.95)),
            }

    @cached_property
    def own_mixing(self) -> dict[str, Array]:
        """The same for the parameter vector itself."""
        return self.mixing(self.draws)
