"""With default settings, every family's posterior passes its own checks on the bundled data."""

import pytest

from bayes_ic.families.model import FAMILIES
from tests.support import bundled, draw

SETS = {"cosmesis": "treatment", "cav": "sex", "diabetes": "gender", "veteran": "trt"}
SETS |= {"channing": "gender", "mice": "group"}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("family", FAMILIES)
def test_default_posterior_converges(family, name):
    model = bundled(FAMILIES[family], name, SETS[name] if family == "Turnbull" else None)
    assert draw(model).converged
