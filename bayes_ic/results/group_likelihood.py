"""Whole groups' likelihoods at each draw, with the effects that are theirs alone integrated out.

Weights for leaving a group out are hopeless while its own effects are among the parameters, since
no other data speak of those (Vehtari, Mononen, Tolvanen, Sivula and Winther, 2016).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse, special

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.groupings import lies_within
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.integrated.quadrature import product_rule
from bayes_ic.likelihood.likelihood import Likelihood
from bayes_ic.results.fitted import Fitted
from bayes_ic.terms.groups import GroupTerm, group_term

#: The nodes for each effect, by the number of effects that are integrated out in all.
_NODES = {1: 15, 2: 7}
_STEP = 0.01


@dataclass(frozen=True)
class _Terms:
    """The log-likelihoods of some disjoint sets of rows: (draws, sets)."""

    at: Callable[[Array], Array]
    #: Each row's set.
    codes: Array

    def summed(self, codes: Array, count: int) -> "_Terms":
        """By sets of which these are parts."""
        used, first = np.unique(self.codes, return_index=True)
        parts = np.ones(len(used)), (used, codes[first])
        adding = sparse.csr_array(parts, (used[-1] + 1, count))
        return _Terms(lambda thetas: self.at(thetas)[:, : used[-1] + 1] @ adding, codes)


def _slopes(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The gradient, and minus the Hessian, by differences along the last axis."""
    steps, here = _STEP * np.eye(at.shape[-1]), function(at)[..., None]
    ahead, behind = (np.stack([function(at + s * own) for own in steps], -1) for s in (1, -1))
    bend = (2 * here - ahead - behind)[..., None] * np.eye(len(steps))
    for a, b in zip(*np.tril_indices(len(steps), -1), strict=True):
        both = function(at + steps[a] + steps[b]) + here[..., 0]
        bend[..., a, b] = bend[..., b, a] = ahead[..., a] + ahead[..., b] - both
    return np.nan_to_num((ahead - behind) / (2 * _STEP)), np.nan_to_num(bend / _STEP**2)


def _integrated(fitted: Fitted, factor: int, nodes: int, inner: _Terms, thetas: Array) -> Array:
    """By adaptive quadrature, whose centre is sought from each draw's own effects."""
    term, places = (
        cast(GroupTerm, group_term(fitted.regression.terms)),
        fitted.interpretation.places,
    )
    own = np.flatnonzero(term.factor == factor)
    index = np.column_stack([np.r_[places[term.effects[at].block]] for at in own])
    root, moved = term.root(thetas, places)[:, own][:, :, own], thetas.copy()

    def density(standard: Array) -> Array:
        moved[:, index] = standard @ root.mT
        return np.asarray(inner.at(moved) - (standard**2).sum(axis=-1) / 2)

    centre = np.linalg.solve(root, thetas[:, index].mT).mT
    for _ in range(3):
        slope, bend = _slopes(density, centre)
        values, axes = np.linalg.eigh(bend)
        spread = axes / np.sqrt(values.clip(0.5))[..., None, :]
        centre = centre + (spread @ (spread.mT @ slope[..., None]).clip(-3, 3))[..., 0]
    points, log_weights = product_rule(nodes, len(own))
    logs = [
        density(centre + spread @ at) + weight
        for at, weight in zip(points, log_weights, strict=True)
    ]
    logs_found = special.logsumexp(np.nan_to_num(logs, nan=-np.inf), axis=0)
    return np.asarray(logs_found - np.log(values.clip(0.5)).sum(axis=-1) / 2)


def group_log_likelihoods(fitted: Fitted, rows: Rows, codes: Array, count: int) -> Array:
    """(draws, groups). A factor that crosses these groups keeps its effects as they were drawn."""
    pointwise = Likelihood(fitted.regression, rows).pointwise
    terms = _Terms(lambda thetas: pointwise(thetas) * rows.weight, np.arange(len(rows)))
    if (term := group_term(fitted.regression.terms)) is not None:
        nested: list[int] = []
        outer = codes
        for factor in np.argsort(term.levels):
            if lies_within(own := cast(Array, rows.group)[:, factor], outer):
                nested, outer = [factor, *nested], own
        nodes = _NODES.get(int(np.isin(term.factor, nested).sum()), 4)
        for factor in nested:
            terms = terms.summed(cast(Array, rows.group)[:, factor], term.levels[factor])
            terms = _Terms(partial(_integrated, fitted, factor, nodes, terms), terms.codes)
    terms, draws = terms.summed(codes, count), fitted.posterior.draws
    with np.errstate(all="ignore"):
        return np.vstack([terms.at(draws[part]) for part in chunks(len(draws), len(rows), 1 << 20)])
