"""A Bayesian result."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.errors import choose
from bayes_ic.inference.sampled import Sampled
from bayes_ic.results import loo
from bayes_ic.results.curves import Linear
from bayes_ic.results.display import Section
from bayes_ic.results.result import Result, effect_table
from bayes_ic.results.uncertainty import Draws, check_level, quantiles

if TYPE_CHECKING:
    import xarray as xr

#: ``idata`` holds the pointwise log-likelihood if it has at most this many numbers.
MAX_POINTWISE = 20_000_000


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """Posterior draws, summarised with equal-tailed credible limits.

    Attributes
    ----------
    priors : dict
        Each parameter's prior in words, on the user's scale.
    diagnostics : dict
        The figures behind ``converged``: ``max_r_hat``, ``min_ess_bulk``, ``min_ess_tail`` and
        ``divergences`` under NUTS; ``pareto_k`` and ``effective_size`` under Laplace.
    """

    priors: dict[str, str]
    diagnostics: dict[str, float]
    _sampled: Sampled

    @cached_property
    def _uncertainty(self) -> Draws:
        draws = self._sampled.draws.reshape(-1, self._sampled.draws.shape[-1])
        return Draws(draws.mean(axis=0), draws, posterior=True)

    @property
    def _label(self) -> str:
        return "Bayes"

    def _table(self, quantities: Linear, level: float) -> pd.DataFrame:
        check_level(level)
        values = quantities(self._uncertainty.draws)
        lower, upper = quantiles(values, [(1 - level) / 2, (1 + level) / 2])
        return effect_table(
            quantities.names,
            estimate=values.mean(axis=0),
            se=values.std(axis=0, ddof=1),
            lower=lower,
            upper=upper,
            prob_positive=(values > 0).mean(axis=0),
            **self._sampled.mixing(quantities(self._sampled.draws)),
        )

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws for ArviZ: ``beta`` by ``term``, the named parameters, and ``theta``."""
        tree = self._tree()
        if self._uncertainty.cost * self._data.table.count <= MAX_POINTWISE:
            tree["log_likelihood"] = loo.pointwise(self).to_dataset(name="interval")
        return tree

    def _tree(self) -> "xr.DataTree":
        import xarray as xr

        sampled, terms, rest = self._sampled, self._layout.coefficients, self._layout.parameters
        dims = ("chain", "draw")
        coords = {
            name: np.arange(size) for name, size in zip(dims, sampled.draws.shape, strict=False)
        }
        variables: dict[str, tuple[tuple[str, ...], Array]] = {}
        if terms.names:
            variables["beta"] = (*dims, "term"), terms(sampled.draws)
        values = rest(sampled.draws)
        for name, index in _by_stem(rest.names).items():
            if name in rest.names:
                variables[name] = dims, values[..., index[0]]
            else:
                variables[name] = (*dims, f"{name}_of"), values[..., index]
                coords[f"{name}_of"] = np.array(
                    [rest.names[at][len(name) + 1 : -1] for at in index]
                )
        variables["theta"] = (*dims, "coordinate"), sampled.draws
        variables |= {name: ((*dims, "subject"), each) for name, each in sampled.latent.items()}
        if terms.names:
            coords["term"] = np.array(terms.names)
        groups = {"posterior": xr.Dataset(variables, coords, {"sampler": self.method})}
        if sampled.stats:
            stats = {name: (dims, each) for name, each in sampled.stats.items()}
            groups["sample_stats"] = xr.Dataset(stats, {name: coords[name] for name in dims})
        intervals = {"interval": (("subject", "end"), self._data.intervals)}
        groups["observed_data"] = xr.Dataset(intervals, {"end": ["left", "right"]})
        return xr.DataTree.from_dict(groups)

    def loo(self) -> Any:
        """Leave-one-subject-out cross-validation by Pareto-smoothed importance sampling.

        Returns ArviZ's ``ELPDData``, with one ``elpd_i`` for each subject in the input's order.
        """
        return loo.loo(self)

    def plot_diagnostics(self, kind: str = "trace", **options: Any) -> Any:
        """ArviZ's "trace", "rank" or "energy" plot. Returns its ``PlotCollection``.

        The first two show the coefficients and named parameters, or those in ``var_names``.
        Other ``options`` go to ArviZ too.
        """
        import arviz as az

        choose("kind", kind, ("trace", "rank", "energy"))
        if self.method == "laplace":
            raise ValueError(
                "These draws are not chains, and would look perfect however poor they were. "
                "See diagnostics for Pareto k, or sample with method='nuts'."
            )
        tree = self._tree()
        if kind != "energy":
            named = ["beta"] * bool(len(self.coef)) + list(_by_stem(self._layout.parameters.names))
            options = {"var_names": named or ["theta"]} | options
        return getattr(az, f"plot_{kind}")(tree, **options)

    def _sections(self) -> list[Section]:
        chains, draws, _ = self._sampled.draws.shape
        figures = self.diagnostics
        if self.method == "laplace":
            line = (
                f"{chains * draws:,} importance-weighted draws: "
                f"Pareto k {figures['pareto_k']:.2f}, "
                f"effective size {figures['effective_size']:,.0f}."
            )
        else:
            line = (
                f"{chains} chains of {draws:,} draws: largest R-hat {figures['max_r_hat']:.3f}, "
                f"smallest ESS {figures['min_ess_bulk']:,.0f} (bulk) and "
                f"{figures['min_ess_tail']:,.0f} (tail), {figures['divergences']:.0f} divergent."
            )
        priors = [f"{name} ~ {text}" for name, text in self.priors.items()]
        return [Section("Priors", priors), Section("Diagnostics", [line])]


def _by_stem(names: list[str]) -> dict[str, list[int]]:
    """Group ``scale[a]`` and ``scale[b]`` under ``scale``."""
    found: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        found.setdefault(name.partition("[")[0], []).append(at)
    return found
