"""With default settings, every family's posterior passes its own checks on the bundled data."""

import pytest

from benchmarks.bundled_posteriors import TERMS, posterior
from tests.support import FAMILIES

#: Their other data sets take minutes, so ``.ci/run`` checks those through the benchmark.
SLOW = {"AFT", "HARE"}


@pytest.mark.parametrize(
    ("family", "name"),
    [(family, name) for family in FAMILIES for name in (["cosmesis"] if family in SLOW else TERMS)],
)
def test_default_posterior_converges(family, name):
    assert posterior(family, name).converged
