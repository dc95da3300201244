"""A posterior as ArviZ's groups."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import limits
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.data.states import WAYS
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.likelihood.regression import Regression
from bayes_ic.parameters.declarations import variable_name
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.progress import waiting
from bayes_ic.results import loo
from bayes_ic.results.event_times import draw_times, replicate_times
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.populations import of_population
from bayes_ic.results.spreads import Correlations

if TYPE_CHECKING:
    import xarray as xr

DIMS = "chain", "draw"
FINGERPRINT = "model_fingerprint"
PRIOR_DRAWS = 1000
#: In the predictive groups, times after the last observed one fill this further share of it.
OVERFLOW = 0.1


def by_stem(names: list[str]) -> dict[str, list[int]]:
    """Group ``scale[a]`` and ``scale[b]`` under ``scale``."""
    found: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        found.setdefault(name.partition("[")[0], []).append(at)
    return found


def _by_draw(variables: dict[str, Any], coords: dict[str, Any] | None = None) -> "xr.Dataset":
    import xarray as xr

    found = xr.Dataset(variables, coords)
    numbered = (dim for dim in (*DIMS, "subject") if dim in found.dims)
    return found.assign_coords({dim: np.arange(found.sizes[dim]) for dim in numbered})


def parameters(fitted: Fitted, space: ParameterSpace | None, draws: Array) -> "xr.Dataset":
    """What is reported, every free variable of the PyMC model, and the whole vector."""
    terms, others = fitted.interpretation.main_coefficients, fitted.interpretation.parameters
    variables: dict[str, Any] = {}
    coords: dict[str, Array] = {}

    def add(name: str, values: Array, dim: str | None = None, labels: Any = ()) -> None:
        if name not in variables:
            variables[name] = ((*DIMS, dim), values) if dim else (DIMS, values[..., 0])
            coords.update({dim: np.array(labels)} if dim else {})

    if terms.names:
        add("beta", terms(draws), "term", terms.names)
    values = others(draws)
    for stem, index in by_stem(others.names).items():
        in_brackets = [others.names[at][len(stem) + 1 : -1] for at in index]
        add(stem, values[..., index], None if stem in others.names else f"{stem}_of", in_brackets)
    if (correlations := Correlations.of(fitted)).names:
        labels = [name.replace("cor[", "", 1)[:-1] for name in correlations.names]
        add("cor", correlations(draws), "cor_of", labels)
    if space is not None:
        for block in space.variables:
            own, dim = block.values(draws[..., space.places[block.name]]), block.dim
            add(variable_name(block.name), own, dim and variable_name(dim), block.labels)
    variables["theta"] = (*DIMS, "coordinate"), draws
    return _by_draw(variables, coords)


def fingerprint(regression: Regression, rows: Rows, space: ParameterSpace) -> Array:
    """The log-likelihood and the log prior at an arbitrary point, which tell models apart."""
    point = 0.1 * np.cos(np.arange(sum(block.size for block in space.variables)))[None]
    both = Likelihood(regression, rows).totals(point[:, : space.size]), space.log_prior(point)
    return np.nan_to_num(np.concatenate(both))


def tree(fitted: Fitted, space: ParameterSpace | None, posterior: "xr.Dataset") -> "xr.DataTree":
    import xarray as xr

    sampled = fitted.posterior.sampled
    latent = {name: ((*DIMS, "subject"), each) for name, each in sampled.latent.items()}
    figures: dict[str, Any] = dict(sampled.figures) if sampled.method == "laplace" else {}
    if space is not None:
        figures[FINGERPRINT] = fingerprint(fitted.regression, fitted.data.rows, space)
    groups = {"posterior": posterior.assign(latent).assign_attrs(figures, sampler=sampled.method)}
    if sampled.stats:
        groups["sample_stats"] = _by_draw(
            {name: (DIMS, own) for name, own in sampled.stats.items()}
        )
    return xr.DataTree.from_dict(groups | {"observed_data": _observed(fitted.data)})


def _observed(data: Observations) -> "xr.Dataset":
    import xarray as xr

    if not data.has_states:
        intervals = {"interval": (("subject", "end"), data.intervals)}
        return xr.Dataset(intervals, {"end": ["left", "right"]})
    visits, seen = cast(Array, data.subjects.visits), cast(Array, data.subjects.seen)
    both = {"time": visits, "state": seen // WAYS}
    known = {
        n: (("subject", "visit"), np.where(visits < np.inf, own, np.nan)) for n, own in both.items()
    }
    return xr.Dataset(known, {"label": data.states.labels})


@waiting("Drawing from the prior and the predictive distributions")
def predictive_groups(
    fitted: Fitted,
    space: ParameterSpace,
    named: Callable[[Array], "xr.Dataset"],
    rng: np.random.Generator,
) -> dict[str, "xr.Dataset"]:
    """The groups that are added to a posterior's, or that replace them.

    A time imputed from the posterior is a draw from the subject's leave-one-out predictive law,
    given its interval. So its PIT under that law is uniform if the model is right.
    """
    draws, subjects = fitted.posterior.sampled.draws, fitted.data.subjects
    curves, last = of_population(fitted.curves), fitted.data.rows.last
    limits.check_draws(
        (len(fitted.posterior.draws), len(subjects)),
        "Use bi.check_predictive, which takes any size.",
    )

    def within_reach(times: Array) -> Array:
        return np.where(times > last, last * (1 + OVERFLOW * rng.uniform(size=times.shape)), times)

    def replicated(points: Array) -> "xr.Dataset":
        times = replicate_times(curves, points.reshape(-1, points.shape[-1]), subjects, last, rng)
        times = within_reach(times).reshape(*points.shape[:2], -1)
        return _by_draw({"time": ((*DIMS, "subject"), times)})

    # Subjects who shared one draw would share its error.
    imputed, order = np.empty(len(subjects)), rng.permutation(len(subjects))
    for part in chunks(len(order), size=1 + len(order) // 100):
        theta = fitted.uncertainty.sample(1, rng)
        imputed[order[part]] = draw_times(curves, theta, subjects.take(order[part]), last, rng)[0]
    prior = space.draw(PRIOR_DRAWS, rng)[None]
    log_priors = space.stated_log_priors(draws)
    return {
        "prior": named(prior),
        "log_prior": _by_draw({variable_name(n): (DIMS, own) for n, own in log_priors.items()}),
        "log_likelihood": loo.pointwise(fitted).to_dataset(name="time"),
        "prior_predictive": replicated(prior),
        "posterior_predictive": replicated(draws),
        "observed_data": _by_draw({"time": ("subject", within_reach(imputed))}),
        "constant_data": _by_draw(
            {
                "time": ("subject", np.ones(len(subjects), dtype=int)),  # none is censored
                "left": ("subject", subjects.left),
                "right": ("subject", subjects.right),
            }
        ),
    }
