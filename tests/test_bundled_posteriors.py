"""With default settings, every family's posterior passes its own checks on the bundled data."""

import pytest

from benchmarks.bundled_posteriors import TERMS, posterior
from tests.support import FAMILIES, in_ci

#: Their other data sets take minutes.
SLOW = {"AFT", "HARE"}
CASES = [(family, name) for family in FAMILIES for name in TERMS]
QUICK = [(family, name) for family, name in CASES if family not in SLOW or name == "cosmesis"]


@pytest.mark.parametrize(("family", "name"), in_ci(CASES, *QUICK))
def test_default_posterior_converges(family, name):
    assert posterior(family, name).converged
