"""One grouping factor: adaptive Gauss-Hermite quadrature, group by group.

The nodes are centred on each group's mode and scaled by its curvature (Liu and Pierce, 1994). The
gradient is the mean of that at the nodes, under their posterior weights. The Hessian is the mean
of theirs plus the covariance of those gradients (Louis, 1982).
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.likelihood.integrated.integral import AnyExpansion, Conditional, Integral
from bayes_ic.numerics.matrices import block_diagonal
from bayes_ic.numerics.objective import Derivatives


@cache
def product_rule(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """Points, and the logs of their weights over the standard normal density's kernel."""
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    logs = np.log(weights / weights.sum()) + places**2 / 2
    return places[index], logs[index].sum(axis=1)


@dataclass(frozen=True)
class _AtNodes:
    value: float
    #: (nodes, groups, effects), and each node's posterior weight.
    effects: Array
    share: Array
    expansion: AnyExpansion
    #: The slope of each shift in each parameter of L: (parameters, nodes, rows).
    moves: Array


class Quadrature(Integral):
    tolerance = 0.02

    def _at_nodes(self, given: Conditional) -> _AtNodes:
        members, curvature = self.members, given.mode.curvature
        points, log_weights = product_rule(members.term.nodes, len(members.first))
        effects = np.einsum("gab,kb->kga", curvature.roots, points)
        effects += given.mode.effects.reshape(members.groups, -1)
        by_row = np.moveaxis(effects, -1, 0).take(members.group, axis=2)
        expansion = given.terms.expanded(np.einsum("eki,ie->ki", by_row, given.loadings))
        values = np.nan_to_num(expansion.value, nan=-1e300, neginf=-1e300)
        logs = members.by_group(values.T).T - (effects**2).sum(axis=2) / 2 + log_weights[:, None]
        share = np.exp(logs - (highest := logs.max(axis=0)))
        total = share.sum(axis=0)
        value = float((highest + np.log(total)).sum() - curvature.half_log_det)
        moves = by_row[self.columns] * self.scaled.T[:, None]
        return _AtNodes(value, effects, share / total, expansion, moves)

    def _derivatives(self, given: Conditional) -> Derivatives:
        members, spread, at = self.members, self.spread, self._at_nodes(given)
        expansion, weights = at.expansion, at.share[:, members.group] * members.weight
        hessian = expansion.total(weights).hessian
        hessian[spread] = [expansion.mixed_total(weights * own) for own in at.moves]
        hessian[:, spread] = hessian[spread].T
        moves = at.moves.reshape(len(at.moves), -1)
        hessian[spread, spread] = (moves * (weights * expansion.second).ravel()) @ moves.T
        scores = expansion.group_scores(members.group, members.groups, members.weight)
        scores[..., spread] = members.by_group((at.moves * expansion.first).T)
        means = (at.share.T[:, None] @ scores)[:, 0]
        scores -= means[:, None]
        scores *= np.sqrt(at.share.T)[..., None]
        scores = scores.reshape(-1, len(hessian))
        return Derivatives(at.value, means.sum(axis=0), hessian + scores.T @ scores)

    def value(self, given: Conditional) -> float:
        return self._at_nodes(given).value

    def scores(self, given: Conditional) -> Array:
        at = self._at_nodes(given)
        share = at.share[:, self.members.group]
        found = at.expansion.scores(share)
        found[:, self.spread] = np.einsum("mki,ki->im", at.moves, share * at.expansion.first)
        return found

    def moments(self, given: Conditional) -> tuple[Array, sparse.csr_array]:
        at = self._at_nodes(given)
        mean = np.einsum("kg,kga->ga", at.share, at.effects)
        covariance = np.einsum("kg,kga,kgb->gab", at.share, *[at.effects - mean] * 2)
        return mean.ravel(), block_diagonal(np.linalg.cholesky(covariance))
