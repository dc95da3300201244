"""The choice of several scales, mostly in Poisson regressions with blocks of random effects."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special

import bayes_ic as bi
from bayes_ic.inference import laplace
from bayes_ic.inference.marginal import Expansion, Marginal
from bayes_ic.inference.smoothing import most_probable, reml
from bayes_ic.likelihood.fused.spline import SplineKernel
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior
from bayes_ic.parameters.space import ParameterSpace

WIDTH = 8


class Counts:
    """Each block's columns are ``shared`` in part with the others', so that their SDs compete."""

    def __init__(self, sds, n=300, shared=0.0, noise=0.0):
        rng = self.rng = np.random.default_rng(0)
        common = rng.normal(size=(n, WIDTH))
        blocks = [shared * common + (1 - shared) * rng.normal(size=(n, WIDTH)) for _ in sds]
        self.x = np.hstack([np.ones((n, 1)), np.hstack(blocks) / np.sqrt(WIDTH)])
        effects = np.repeat(sds, WIDTH) * rng.normal(size=WIDTH * len(sds))
        self.y = rng.poisson(np.exp(self.x @ np.append(0.0, effects)))
        scales = [Fixed(f"sd{at}", [Prior("HalfNormal", sigma=1)]) for at in range(len(sds))]
        random = [Random(f"u{at}", WIDTH, [scale]) for at, scale in enumerate(scales)]
        self.space = ParameterSpace([Fixed("level", [Prior("Normal", sigma=5)]), *random])
        self.start, self.noise, self.calls = np.zeros(self.space.size), noise, 0

    def __call__(self, theta):
        self.calls += 1
        x, mean = self.x, np.exp(self.x @ theta)
        value, wobble = self.y @ x @ theta - mean.sum(), self.noise * self.rng.normal(size=2)
        hessian = -(x.T * mean) @ x * (1 + wobble[1])
        return Derivatives(value + wobble[0], (self.y - mean) @ x, hessian)

    def score(self, logs):
        """Laplace's approximation, as a textbook has it."""
        penalty, theta = np.append(0.0, np.repeat(np.exp(-2 * logs), WIDTH)), self.start
        for _ in range(25):
            mean = np.exp(self.x @ theta)
            information = (self.x.T * mean) @ self.x + np.diag(penalty)
            step = np.linalg.solve(information, (self.y - mean) @ self.x - penalty * theta)
            theta = theta + step / max(1, np.abs(step).max())
        value = self.y @ np.log(mean) - mean.sum() - penalty @ theta**2 / 2
        return value - WIDTH * logs.sum() - np.linalg.slogdet(information)[1] / 2

    def marginal(self, flat):
        return Marginal(self, self.space, self.start, flat)


@pytest.mark.parametrize("noise", [0.0, 1e-6])
@pytest.mark.parametrize("shared", [0.0, 0.7])
def test_several_scales_reach_the_top_of_the_marginal_likelihood(shared, noise):
    counts = Counts([0.8, 0.3, 0.5], shared=shared, noise=noise)
    found = reml(counts, counts.space, counts.start)
    top = optimize.minimize(lambda logs: -counts.score(logs), np.zeros(3), bounds=[(-7, 5)] * 3)
    assert counts.score(found.mode.logs) == pytest.approx(-top.fun, abs=1e-4)
    for axis in np.flatnonzero(~found.at_floor):
        sides = [counts.score(top.x + shift * np.eye(3)[axis]) for shift in (-0.1, 0.1)]
        assert found.variance[axis] == pytest.approx(0.01 / (-2 * top.fun - sum(sides)), rel=0.1)


def test_twelve_scales_take_a_few_evaluations_each_and_idle_ones_end_on_the_floor():
    counts = Counts([0.4, 0.0, 0.2] * 4, n=3000)
    found = reml(counts, counts.space, counts.start)
    assert np.isfinite(found.variance).sum() == (~found.at_floor).sum()
    assert len(found.rivals[0]) > 1
    assert counts.calls <= 50
    logs, top = found.mode.logs, counts.score(found.mode.logs)
    assert found.at_floor.any()
    assert (logs[found.at_floor] == -7).all()
    for step in np.vstack([0.05 * np.eye(12), -0.05 * np.eye(12), 3 * np.eye(12)]):
        assert counts.score(np.maximum(logs + step, -7)) < top + 1e-4


def test_the_tilt_gives_an_expansion_the_slopes_of_the_true_score():
    counts, logs = Counts([0.8, 0.3], n=40), np.array([0.3, -1.0])
    marginal = counts.marginal(flat=True)
    mode, true = marginal.at(logs, 1e-12), optimize.approx_fprime(logs, counts.score, 1e-6)
    tilted, plain = (make(marginal, mode) for make in (Expansion.tilted, Expansion.plain))
    np.testing.assert_allclose(tilted.slopes(tilted.at(logs)), true, atol=1e-3)
    assert np.abs(plain.slopes(plain.at(logs)) - true).max() > 0.02


def test_a_large_spline_fit_takes_few_evaluations(monkeypatch):
    calls, evaluate = [], SplineKernel.__call__
    monkeypatch.setattr(SplineKernel, "__call__", lambda *own: calls.append(1) or evaluate(*own))
    rng = np.random.default_rng(0)
    time = rng.lognormal(size=10_000)
    fit = bi.SplinePH("Surv(time, seen) ~ 1", {"time": time.clip(0, 5), "seen": time < 5}).fit()
    assert np.isfinite(fit.parameters().loc["smoothing_sd", "se"])
    assert 0 < len(calls) <= 25


def test_a_posterior_finds_the_mode_of_many_scales():
    counts = Counts([0.1, 0.2, 0.3, 0.1, 0.2, 0.3], n=1000)
    marginal = counts.marginal(flat=False)
    mode = most_probable(marginal)
    top = optimize.minimize(
        lambda logs: -counts.score(logs) - counts.space.scale_log_prior(logs), np.full(6, -1.0)
    )
    np.testing.assert_allclose(mode.logs, top.x, atol=0.1)


def test_competing_scales_are_proposed_together_and_weighted_to_their_law():
    counts = Counts([0.7, 0.7], shared=0.97)
    marginal = counts.marginal(flat=False)
    target = SimpleNamespace(marginal=marginal, mode=most_probable(marginal))
    logs, log_density, _ = laplace._propose_scales(target, 4000, np.random.default_rng(0))
    score = Expansion.tilted(marginal, target.mode).at
    weights = special.softmax([score(own).score for own in logs] - log_density)
    grid = np.mgrid[-7:2:0.2, -7:2:0.2].reshape(2, -1).T
    exact = special.softmax([score(own).score for own in grid])
    assert np.corrcoef(logs.T)[0, 1] < -0.1
    # Squares, since the logs have long left tails.
    for moment in (lambda own: np.exp(2 * own), lambda own: np.exp(own.sum(axis=1))):
        np.testing.assert_allclose(weights @ moment(logs), exact @ moment(grid), rtol=0.04)
