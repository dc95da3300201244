"""Checks that the ways of computing one model agree."""

import numpy as np
import pytest

from bayes_ic.inference.geometry import Geometry
from bayes_ic.inference.nuts import whitened_density
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.numerics.tape import Tape
from tests.support import graph_log_likelihood


def assert_one_likelihood(model, theta):
    """The fitter, the code for many draws, NUTS's tape and the PyMC model agree at this point."""
    target, tape = model._setup.log_posterior, Tape(len(theta))
    fitters = target.objective(theta)
    play = tape.players(Likelihood(target.regression, target.rows).taped(tape.point))()
    value, gradient = play(theta)
    assert value == pytest.approx(fitters.value, abs=1e-8)
    np.testing.assert_allclose(gradient, fitters.gradient, atol=1e-7, rtol=1e-7)
    assert target.totals(theta[None])[0] == pytest.approx(fitters.value, abs=1e-8)
    assert graph_log_likelihood(model, theta) == pytest.approx(fitters.value, abs=1e-8)


def assert_sampled_density(model, points=3):
    """What NUTS is given is the posterior in its coordinates, and its gradient is that density's.

    The posterior here is by other code: the fitter's likelihood, and the priors on arrays.
    """
    target = model._setup.log_posterior
    geometry = Geometry.of(target)
    density, size, gaps = whitened_density(geometry)(), target.space.size, []
    for z in np.random.default_rng(0).normal(size=(points, size + len(target.mode.logs))) / 2:
        step = 1e-6 * np.eye(len(z))
        jacobian = (geometry.parameters(z + step) - geometry.parameters(z - step)) / 2e-6
        point = geometry.parameters(z)
        expected = target.objective(point[:size]).value + target.space.log_prior(point)
        value, gradient = density(z)
        gaps.append(value - expected - np.linalg.slogdet(jacobian)[1])
        slopes = [(density(z + move)[0] - density(z - move)[0]) / 2e-6 for move in step]
        np.testing.assert_allclose(gradient, slopes, atol=1e-6, rtol=1e-6)
    assert np.ptp(gaps) < 1e-6
