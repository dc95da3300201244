"""Building blocks for a PyMC model of your own. Using this module imports PyMC."""

from bayes_ic.pymc.baselines import PiecewiseBaseline, SieveBaseline, SplineBaseline
from bayes_ic.pymc.observed import ImperfectTests, IntervalCensored

__all__ = [
    "ImperfectTests",
    "IntervalCensored",
    "PiecewiseBaseline",
    "SieveBaseline",
    "SplineBaseline",
]
