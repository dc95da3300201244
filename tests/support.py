"""Data, reference values and second routes that several test files share."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bi
from bayes_ic import catalogue

#: The families of one event. Those of several have a contract of their own, in test_states.
DECLARED = {name: own for name, own in catalogue.DECLARED.items() if not own.several_events}
FAMILIES = {name: catalogue.FAMILIES[name] for name in DECLARED}
INF = np.inf
#: Values from R's survival, icenReg and polspline, and from surpyval, each with its call.
PEERS = json.loads((Path(__file__).parent / "peers.json").read_text())["datasets"]
ROLES = {
    "marijuana": {"weights": "count"},
    "channing": {"entry": "entry"},
    "heart": {"entry": "entry"},
}


def in_ci(cases, *chosen):
    """Each case takes long, so all but the chosen ones are exhaustive."""
    assert all(own in cases for own in chosen)
    return [
        pytest.param(
            *own if isinstance(own, tuple) else [own],
            marks=[] if own in chosen else pytest.mark.exhaustive,
        )
        for own in cases
    ]


def having(key):
    return [name for name, values in PEERS.items() if key in values]


def bundled(family, name, rhs=None, **arguments):
    """A model of a bundled data set, with the terms that the peers used."""
    formula = f"Interval(left, right) ~ {rhs or PEERS[name]['formula_rhs']}"
    return family(formula, bi.datasets.load(name), **ROLES.get(name, {}), **arguments)


def table(*intervals, **columns):
    return pd.DataFrame(intervals, columns=["left", "right"], dtype=float).assign(**columns)


@cache
def _mixed(n, seed, late):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice(["a", "b"], n)
    entry = np.where(rng.uniform(size=n) < 0.3, rng.uniform(0, 0.6, n), 0.0) * late
    risk = np.exp(0.5 * x - 0.6 * (g == "b"))
    event = 2 * ((entry / 2) ** 1.4 + rng.exponential(size=n) / risk) ** (1 / 1.4)
    visits = entry[:, None] + rng.uniform(0.3, 1.2, (n, 5)).cumsum(axis=1)
    left = np.where(visits < event[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= event[:, None], visits, INF).min(axis=1)
    exact = (rng.uniform(size=n) < 0.2) & np.isfinite(right)
    left, right = np.where(exact, event, left), np.where(exact, event, right)
    site = rng.choice(["north", "south"], n)
    return pd.DataFrame(
        {"left": left, "right": right, "entry": entry, "x": x, "g": g, "site": site}
    )


def mixed(n=120, seed=0, late=False):
    """Weibull PH times (shape 1.4, scale 2, effects 0.5 and -0.6), with every kind of censoring."""
    return _mixed(n, seed, late).copy()


def visited(n, seed, late=False):
    """Weibull times known only from four irregular visits."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.integers(0, 2, n)
    entry = rng.uniform(0, 0.5, n) * late
    event = entry + 2 * rng.weibull(1.5, n) * np.exp(-(0.5 * x + g) / 1.5)
    seen = entry[:, None] + rng.uniform(0.3, 1, (n, 4)).cumsum(axis=1)
    left = np.where(seen < event[:, None], seen, entry[:, None]).max(axis=1)
    right = np.where(seen >= event[:, None], seen, np.inf).min(axis=1)
    return pd.DataFrame({"left": left, "right": right, "entry": entry, "x": x, "g": g})


def quietly(call, *arguments, **options):
    """Run something whose verdict is not the subject of the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bi.ConvergenceWarning)
        warnings.simplefilter("ignore", bi.ExtrapolationWarning)
        return call(*arguments, **options)


def draw(model, seed=1, **options):
    return model.sample(random_seed=seed, progressbar=False, **options)


def likelihood_of(model):
    """The log-likelihood with its derivatives, in the parameters of the model's posterior."""
    return model._setup.log_posterior.objective


def start_of(model):
    return model._setup.log_posterior.start


def assert_derivatives(objective, theta, tolerance=1e-6):
    """Check a gradient and a Hessian against central differences."""
    at, steps = objective(theta), 1e-5 * np.eye(len(theta))
    pairs = [(objective(theta + step), objective(theta - step)) for step in steps]
    gradient = np.array([up.value - down.value for up, down in pairs]) / 2e-5
    hessian = np.array([up.gradient - down.gradient for up, down in pairs]) / 2e-5
    np.testing.assert_allclose(at.gradient, gradient, atol=tolerance * np.abs(gradient).max())
    np.testing.assert_allclose(at.hessian, hessian, atol=tolerance * np.abs(hessian).max())


def observed_terms(pymc_model, values):
    """The observed variable's log-likelihood terms, given values of named variables."""
    import pymc as pm
    from pytensor.graph import graph_replace
    from pytensor.tensor import as_tensor

    observed = pymc_model["interval"]
    terms = pm.logp(observed, pymc_model.rvs_to_values[observed], warn_rvs=False)
    given = {
        pymc_model[name]: pymc_model[name].type.filter_variable(as_tensor(np.asarray(value, float)))
        for name, value in values.items()
    }
    with np.errstate(all="ignore"):
        return graph_replace(terms, given).eval(mode="FAST_COMPILE")


def graph_log_likelihood(model, theta):
    """The log-likelihood of ``to_pymc()`` at one of the library's parameter vectors."""
    space = model._setup.log_posterior.space
    values = {
        block.name: block.values(theta[space.places[block.name]]).reshape(-1 if block.dim else ())
        for block in space.fixed + space.random
    }
    return observed_terms(model.to_pymc(), values).sum()


def assert_same_posterior(first, second):
    """Means within 4 Monte Carlo errors, and SDs within 4 of theirs, term by term."""
    a, b = (pd.concat([post.summary(), post.parameters()]) for post in (first, second))
    # Antithetic draws can have an ESS above their number for the mean, but not for the spread.
    size = 1 / sum(1 / np.minimum(part["ess_bulk"], part["ess_tail"]) for part in (a, b))
    assert (np.abs(a["estimate"] - b["estimate"]) < 4 * a["se"] / np.sqrt(size)).all()
    # An SD's Monte Carlo error grows with the kurtosis, which shrinkage priors take above 10.
    meaning, draws = first._fitted.interpretation, first._fitted.posterior.draws
    kurtosis = stats.kurtosis(np.hstack([meaning.coefficients(draws), meaning.parameters(draws)]))
    error = np.sqrt(np.maximum((kurtosis + 2) / 4, 1) / size)
    assert (np.abs(a["se"] / b["se"] - 1) < 4 * error).all()


def clustered(groups=40, size=6, seed=0, sd=0.8):
    """Weibull PH times, with a sine in age, an offset z, and effects of centres, families, raters.

    ``time`` is the event's, and ``seen`` whether it came by the single ``visit``.
    """
    rng, n = np.random.default_rng(seed), groups * size
    centre, rater = np.repeat(np.arange(groups), size), rng.integers(0, 8, n)
    family = 2 * centre + np.arange(n) % 2
    x, z, age = rng.normal(size=n), rng.normal(0, 0.3, n), rng.uniform(20, 80, n)
    arm = rng.choice(["a", "b"], n)
    eta = 0.5 * x - 0.5 * (arm == "b") + 0.8 * np.sin((age - 50) / 12) + z
    eta += rng.normal(0, sd, groups)[centre] + rng.normal(0, 0.6, groups)[centre] * x
    eta += rng.normal(0, 0.6, 2 * groups)[family] + rng.normal(0, 0.6, 8)[rater]
    time = 2 * (rng.exponential(size=n) / np.exp(eta)) ** (1 / 1.4)
    visits = rng.uniform(0.3, 1.2, (n, 5)).cumsum(axis=1)
    visit = visits[np.arange(n), rng.integers(0, 5, n)]
    return pd.DataFrame(
        {
            "left": np.where(visits < time[:, None], visits, 0).max(axis=1),
            "right": np.where(visits >= time[:, None], visits, INF).min(axis=1),
            "time": time,
            "visit": visit,
            "seen": time <= visit,
        }
    ).assign(x=x, z=z, age=age, arm=arm, centre=centre, family=family, rater=rater)
