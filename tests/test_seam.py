"""A new term or outcome needs only its own mathematics.

Each below is written as an outsider would write it, and none is known to the package. They go
through the same derivatives, REML, pointwise terms and PyMC graph as the built-in ones.
"""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np
import pytest
from scipy import integrate, special

from bayes_ic.data.rows import Rows
from bayes_ic.families.spline.model import SplineBasis
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.smoothing import reml
from bayes_ic.likelihood.likelihood import Likelihood, graph_terms
from bayes_ic.likelihood.regression import Part, Regression
from bayes_ic.numerics.quadrature import gauss_legendre
from bayes_ic.outcomes.outcome import MAIN, Contribution, Outcome, constant
from bayes_ic.parameters.blocks import span
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.terms.groups import SampledEffects
from bayes_ic.terms.term import Term
from bayes_ic.threads import serial_blas
from tests.support import assert_derivatives

COUNT, GROUPS, END = 600, 300, 5.0
NODES = np.linspace(0, END, 6)


@dataclass(frozen=True)
class Columns(Term):
    """Some functions of the subjects' covariates, under a name."""

    name: str
    size: int
    function: object

    @property
    def sizes(self):
        return {self.name: self.size}

    def design(self, subjects):
        return self.function(subjects.x)


ARM = Columns("arm", 1, lambda x: x[:, :1])
AGES = BSplines(np.linspace(-2, 2, 8), 1)
SMOOTH = Columns(
    "bend", 6, lambda x: AGES.matrix(x[:, 1]) @ SplineBasis.in_time(AGES.nodes).wiggles
)


@cache
def spline():
    basis = SplineBasis.in_time(NODES)
    line = np.column_stack([np.ones(len(NODES)), basis.line])
    return SplineHazard.of(BSplines(NODES, 1), 1, {"line": line, "wiggle": basis.wiggles}, -1.0)


class Cure(Outcome):
    def contributions(self, rows, reader):
        def censored(ops, cure, survived):
            return ops.softplus(cure + survived) - ops.softplus(cure) - survived

        def in_interval(ops, cure, survived, rise):
            return ops.log_chance(rise) - ops.softplus(cure) - survived

        index, own = rows.where(np.isinf(rows.right))
        cure = reader.predictor(own, "cure")
        yield Contribution(index, censored, [cure, *reader.rises(own, own.entry, own.left)])
        index, own = rows.where(rows.bounded)
        rises = reader.rises(own, own.entry, own.left, own.right)
        yield Contribution(index, in_interval, [reader.predictor(own, "cure"), *rises])


@dataclass(frozen=True, kw_only=True)
class Lives(Rows):
    exit: np.ndarray
    died: np.ndarray


class IllnessDeath(Outcome):
    """Onset is integrated over its interval, or over the time since the last visit."""

    def contributions(self, rows, reader):
        edges = np.clip(reader.kinks(), rows.left[:, None], np.fmin(rows.right, rows.exit)[:, None])
        owner, panel = np.nonzero(np.diff(edges) > 0)
        (places, weights), width = gauss_legendre(5), np.diff(edges)[owner, panel, None]
        onset = (edges[owner, panel, None] + width * places).ravel()
        owner = np.repeat(owner, len(places))
        each = rows.take(owner)

        def formula(ops, weight, died, unseen, ill, well_1, well_2, after, *at_exit):
            stayed_1, stayed_2, from_well, from_ill = at_exit
            through = ops.xp.exp(ill - well_1 - well_2 - after) * weight
            sick = ops.sum_by(through, owner, len(rows)) * ops.xp.exp(died * from_ill)
            return ops.xp.log(sick + unseen * ops.xp.exp(died * from_well - stayed_1 - stayed_2))

        readings = [
            *map(constant, [(width * weights).ravel(), rows.died, 1.0 * np.isinf(rows.right)]),
            reader.log_hazard(each, onset),
            *reader.rises(each, each.entry, onset),
            *reader.rises(each, each.entry, onset, part="well->dead"),
            *reader.rises(each, onset, each.exit, part="ill->dead"),
            *reader.rises(rows, rows.entry, rows.exit),
            *reader.rises(rows, rows.entry, rows.exit, part="well->dead"),
            reader.log_hazard(rows, rows.exit, "well->dead"),
            reader.log_hazard(rows, rows.exit, "ill->dead"),
        ]
        yield Contribution(np.arange(len(rows)), formula, readings)


def observed(onset, exit, x, group, rng):
    visits = rng.uniform(0.4, 1.0, (COUNT, 8)).cumsum(axis=1)
    attended = visits < exit[:, None]
    return Rows(
        x,
        np.zeros(COUNT, int),
        group[:, None],
        left=np.where(attended & (visits < onset[:, None]), visits, 0).max(axis=1),
        right=np.where(attended & (visits >= onset[:, None]), visits, np.inf).min(axis=1),
        entry=np.zeros(COUNT),
        weight=np.ones(COUNT),
    )


@cache
def study(name):
    """A posterior, and the true values of some of its blocks."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(0, 2, COUNT) - 0.5, rng.uniform(-2, 2, COUNT)])
    group = np.arange(COUNT) % GROUPS
    eta = 0.6 * x[:, 0] + 0.5 * np.cos(1.5 * x[:, 1]) + rng.normal(0, 0.4, GROUPS)[group]
    onset = 1.5 * (rng.exponential(size=COUNT) / np.exp(eta)) ** (1 / 1.4)
    parts = {MAIN: Part((ARM, SMOOTH, SampledEffects.intercepts(GROUPS)), spline())}
    if name == "cure":
        onset[rng.uniform(size=COUNT) < special.expit(-1 - 0.8 * x[:, 0])] = np.inf
        rows = observed(onset, np.full(COUNT, END), x, group, rng)
        parts["cure"] = Part((Columns("level", 1, lambda x: np.ones((len(x), 1))), ARM))
        regression, truth = Regression(parts, Cure()), {"cure: arm": -0.8, "cure: level": -1}
    else:
        death = rng.exponential(1 / 0.15, COUNT)
        later = onset + rng.exponential(1 / 0.4, COUNT) * np.exp(0.5 * x[:, 0])
        onset, death = np.where(onset < death, [onset, later], [np.full(COUNT, np.inf), death])
        rows = observed(onset, np.minimum(death, END), x, group, rng)
        own = {field.name: getattr(rows, field.name) for field in fields(rows)}
        rows = Lives(**own, exit=np.minimum(death, END), died=1.0 * (death < END))
        parts |= {move: Part((ARM,), spline()) for move in ("well->dead", "ill->dead")}
        regression = Regression(parts, IllnessDeath())
        truth = {"well->dead: arm": 0.0, "ill->dead: arm": -0.5}
    blocks = [
        Random(block, size, [Fixed(f"{block} sd", [Prior("HalfNormal", sigma=0.5)])])
        if block in ("wiggle", "bend", "frailty")
        else Fixed(block, [Prior("Normal", sigma=2)] * size, f"{block} index", range(size))
        for block, size in regression.sizes.items()
    ]
    start = np.zeros(regression.size)
    return LogPosterior(ParameterSpace(blocks), rows, start, regression), truth | {"arm": 0.6}


def by_hand(name, regression, theta, row):
    """One subject's likelihood from the definitions, by adaptive quadrature."""
    own = {block: theta[place] for block, place in regression.places.items()}
    arm, (left,), (right,) = row.x[0, 0], row.left, row.right

    @cache
    def logs(part):
        eta = arm * own[f"{part}arm"][0]
        if not part:
            eta += SMOOTH.function(row.x)[0] @ own["bend"] + own["frailty"][row.group[0, 0]]
        return spline().columns @ np.append(own[f"{part}line"], own[f"{part}wiggle"]) - 1 + eta

    def hazard(time, part=""):
        return np.exp(np.interp(time, NODES, logs(part)))

    def area(function, low, high):
        return integrate.quad(function, low, high, points=NODES)[0]

    def spared(low, high, part=""):
        return np.exp(-area(lambda time: hazard(time, part), low, high))

    if name == "cure":
        cured = special.expit(own["cure: level"][0] + arm * own["cure: arm"][0])
        if right == np.inf:
            return cured + (1 - cured) * spared(0, left)
        return (1 - cured) * (spared(0, left) - spared(0, right))
    (exit,), (died,) = row.exit, row.died

    def well(time):
        return spared(0, time) * spared(0, time, "well->dead: ")

    ill = area(
        lambda t: well(t) * hazard(t) * spared(t, exit, "ill->dead: "), left, min(right, exit)
    )
    never = well(exit) * hazard(exit, "well->dead: ") ** died if right == np.inf else 0.0
    return never + ill * hazard(exit, "ill->dead: ") ** died


studies = pytest.mark.parametrize("name", ["cure", "illness-death"])


@pytest.fixture(autouse=True)
def as_the_engine_runs():
    with serial_blas():
        yield


def somewhere(target):
    return np.random.default_rng(1).normal(0, 0.2, len(target.start))


@studies
def test_terms_and_derivatives_follow_from_the_outcome(name):
    target = study(name)[0]
    regression, rows, theta = target.regression, target.rows.take(slice(8)), somewhere(target)
    likelihood = Likelihood(regression, rows)
    wanted = [by_hand(name, regression, theta, rows.take(slice(at, at + 1))) for at in range(8)]
    np.testing.assert_allclose(likelihood.pointwise(theta[None])[0], np.log(wanted), atol=1e-7)
    assert likelihood(theta).value == pytest.approx(np.log(wanted).sum())
    assert_derivatives(likelihood, theta)
    np.testing.assert_allclose(likelihood.scores(theta).sum(axis=0), likelihood(theta).gradient)


@studies
def test_the_graph_follows_from_the_outcome(name):
    import pytensor
    import pytensor.tensor as pt

    from bayes_ic.inference.graph_ops import GRAPH

    target, point = study(name)[0], pt.dvector()
    places = target.regression.places
    terms, _ = graph_terms(
        target.regression, target.rows, GRAPH, lambda *names: point[span(places, names)]
    )
    outputs = [terms.sum(), pytensor.grad(terms.sum(), point)]
    value, gradient = pytensor.function([point], outputs, mode="FAST_COMPILE")(somewhere(target))
    wanted = target.objective(somewhere(target))
    assert value == pytest.approx(wanted.value, rel=1e-12)
    np.testing.assert_allclose(gradient, wanted.gradient, atol=1e-8)


@pytest.mark.exhaustive
@studies
def test_reml_and_nuts_recover_the_truth(name):
    from bayes_ic.inference.nuts import sample_nuts

    target, truth = study(name)
    found = reml(target.objective, target.space, target.start).mode.maximum
    assert found.converged
    rng, settings = np.random.default_rng(0), {"tune": 300, "target_accept": 0.9, "thin": 1}
    draws = sample_nuts(Geometry.of(target), 300, 2, rng, False, **settings).draws
    for block, value in truth.items():
        at = target.regression.places[block].start
        se = np.sqrt(found.covariance[at, at])
        assert abs(found.theta[at] - value) < 3 * se < 1
        assert abs(draws[..., at].mean() - value) < 3 * draws[..., at].std() < 1
    ages = np.column_stack([np.zeros(41), np.linspace(-2, 2, 41)])
    smooth = SMOOTH.function(ages) @ found.theta[target.regression.places["bend"]]
    assert np.corrcoef(smooth, np.cos(1.5 * ages[:, 1]))[0, 1] > 0.95
