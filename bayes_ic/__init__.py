"""Bayesian and frequentist survival analysis of interval-censored data.

The names here are the public interface. Submodules other than ``datasets`` and ``pymc`` are
internal.
"""

from importlib import import_module as _import_module
from importlib.metadata import version as _version

from bayes_ic import datasets
from bayes_ic.checks.comparison import compare, compare_loo, plot_comparison
from bayes_ic.checks.logrank import logrank_test
from bayes_ic.checks.nested import likelihood_ratio_test
from bayes_ic.checks.predictive import check_predictive
from bayes_ic.checks.priors import check_prior, check_sensitivity
from bayes_ic.checks.proportional import check_proportional_hazards
from bayes_ic.checks.residuals import check_residuals
from bayes_ic.checks.states import check_states
from bayes_ic.checks.survival import check_survival
from bayes_ic.data.paths import Paths
from bayes_ic.data.reading import read
from bayes_ic.data.visits import from_visits
from bayes_ic.errors import ConvergenceWarning, DataError, DataWarning, ExtrapolationWarning
from bayes_ic.families.aft.model import AFT
from bayes_ic.families.cox.model import CoxPH
from bayes_ic.families.hare.model import HARE
from bayes_ic.families.heft.model import HEFT
from bayes_ic.families.local.model import LocalLikelihoodPH
from bayes_ic.families.odds.model import ProportionalOdds
from bayes_ic.families.parametric import Parametric
from bayes_ic.families.piecewise.model import PiecewisePH
from bayes_ic.families.spline.model import SplinePH
from bayes_ic.families.states.competing import CompetingRisks
from bayes_ic.families.states.illness_death import IllnessDeath
from bayes_ic.families.states.multistate import MultiState
from bayes_ic.families.turnbull.model import Turnbull
from bayes_ic.loading import load
from bayes_ic.parameters.priors import Prior
from bayes_ic.reporting.page import report
from bayes_ic.results.bands import plot_band
from bayes_ic.results.fit import Fit
from bayes_ic.results.pooling import pool
from bayes_ic.results.posterior import Posterior
from bayes_ic.simulation import simulate
from bayes_ic.trials.conventional import conventional
from bayes_ic.trials.power import power
from bayes_ic.trials.subgroups import subgroups
from bayes_ic.trials.table import table

__version__ = _version("bayes-ic")
__all__ = [
    "AFT",
    "HARE",
    "HEFT",
    "CompetingRisks",
    "ConvergenceWarning",
    "CoxPH",
    "DataError",
    "DataWarning",
    "ExtrapolationWarning",
    "Fit",
    "IllnessDeath",
    "LocalLikelihoodPH",
    "MultiState",
    "Parametric",
    "Paths",
    "PiecewisePH",
    "Posterior",
    "Prior",
    "ProportionalOdds",
    "SplinePH",
    "Turnbull",
    "check_predictive",
    "check_prior",
    "check_proportional_hazards",
    "check_residuals",
    "check_sensitivity",
    "check_states",
    "check_survival",
    "compare",
    "compare_loo",
    "conventional",
    "datasets",
    "from_visits",
    "likelihood_ratio_test",
    "load",
    "logrank_test",
    "plot_band",
    "plot_comparison",
    "pool",
    "power",
    "read",
    "report",
    "simulate",
    "subgroups",
    "table",
]


def __getattr__(name: str) -> object:
    if name == "pymc":  # on first use, since importing PyMC takes seconds
        return _import_module("bayes_ic.pymc")
    raise AttributeError(f"module 'bayes_ic' has no attribute {name!r}")
