"""Bayesian and frequentist survival analysis of interval-censored data.

The names here are the public interface. Submodules other than ``datasets`` are internal.
"""

from importlib.metadata import version as _version

from bayes_ic import datasets
from bayes_ic.checks.comparison import compare
from bayes_ic.checks.logrank import logrank_test
from bayes_ic.data.paths import Paths
from bayes_ic.data.reading import read
from bayes_ic.data.visits import from_visits
from bayes_ic.errors import ConvergenceWarning, DataError, DataWarning, ExtrapolationWarning
from bayes_ic.families.aft.model import AFT
from bayes_ic.families.cox import CoxPH
from bayes_ic.families.hare.model import HARE
from bayes_ic.families.local import LocalLikelihoodPH
from bayes_ic.families.odds.model import ProportionalOdds
from bayes_ic.families.parametric import Parametric
from bayes_ic.families.piecewise import PiecewisePH
from bayes_ic.families.spline import SplinePH
from bayes_ic.families.turnbull import Turnbull
from bayes_ic.inference.priors import Prior
from bayes_ic.loading import load
from bayes_ic.reporting.page import report
from bayes_ic.results.fit import Fit
from bayes_ic.results.posterior import Posterior

__version__ = _version("bayes-ic")
__all__ = [
    "AFT",
    "HARE",
    "ConvergenceWarning",
    "CoxPH",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "Fit",
    "LocalLikelihoodPH",
    "Parametric",
    "Paths",
    "PiecewisePH",
    "Posterior",
    "Prior",
    "ProportionalOdds",
    "SplinePH",
    "Turnbull",
    "compare",
    "datasets",
    "from_visits",
    "load",
    "logrank_test",
    "read",
    "report",
]
