"""Priors as graphs, by PyMC's own densities. Importing this module imports PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ic.inference.graph_ops import GraphOps
from bayes_ic.parameters.declarations import Fixed, Implied
from bayes_ic.parameters.priors import Independent
from bayes_ic.parameters.space import ParameterSpace


def prior_of(
    ops: GraphOps, priors: Independent, scalar: bool = False
) -> tuple[Any, dict[str, Any]]:
    """PyMC's distribution, and its arguments."""
    arguments = {key: ops.data(own[0] if scalar else own) for key, own in priors.parameters.items()}
    return getattr(pm, priors.distribution), arguments


def implied_logp(ops: GraphOps, implied: Implied, theta: Any) -> Any:
    stated, log_slope = implied.stated(ops, theta)
    kind, arguments = prior_of(ops, Independent([implied.prior]), scalar=True)
    return (pm.logp(kind.dist(**arguments), stated) + log_slope).sum()


def fixed_logp(ops: GraphOps, block: Fixed, own: Any) -> Any:
    """Of the block's part of the parameter vector, up to a constant."""
    kind, arguments = prior_of(ops, block.law)
    if block.positive or block.probability:
        values = pt.exp(own) if block.positive else pt.sigmoid(own)
        return (pm.logp(kind.dist(**arguments), values) + block.log_slope(ops, own)).sum()
    shift, factor = (ops.data(np.ones(block.size) * each) for each in (block.shift, block.factor))
    return pm.logp(kind.dist(**arguments), shift + factor * own).sum()


def theta_logp(ops: GraphOps, space: ParameterSpace, theta: Any, logs: Any) -> Any:
    """Of theta given the log scales, up to a constant."""
    total = 0.0
    for block in space.fixed:
        if block.implied is None:
            total += fixed_logp(ops, block, ops.take(theta, space.places[block.name]))
        else:
            total += implied_logp(ops, block.implied, theta)
    for random in space.random:
        log_sd = random.log_spread(ops, ops.take(logs, space.scale_place(random)))
        mean = space.random_mean(ops, random, theta, logs)
        standard = (ops.take(theta, space.places[random.name]) - mean) * pt.exp(-log_sd)
        total -= (log_sd + standard * standard / 2).sum()
    return total
