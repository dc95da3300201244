"""Integrals of a hazard along covariate paths, as sums over episodes with fixed covariates."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.path_arrays import PathArrays
from bayes_ic.data.rows import Rows
from bayes_ic.numerics.quadrature import gauss_legendre

NODES, WEIGHTS = gauss_legendre(3)


def panels(paths: PathArrays, kinks: Array) -> PathArrays:
    """Cut sloping pieces short enough for Gauss's rule: at the hazard's kinks, and evenly.

    A hazard whose first kink is just after 0 may be a power of time, so there the cuts halve.
    """
    kinks = kinks if len(kinks) else np.array([0.0, paths.start.max()])
    even = np.linspace(kinks[0], kinks[-1], 17)
    halving = even[1] * 0.5 ** np.arange(1, 25 if kinks[0] > 0 else 0)
    return paths.split(np.unique(np.concatenate([kinks, even, halving[halving > kinks[0]]])))


def with_panels(rows: Rows, kinks: Array) -> Rows:
    """The rows with only their own paths, cut into panels."""
    if rows.paths is None or rows.path is None:
        return rows
    own = panels(rows.paths.take(rows.path), kinks)
    return replace(rows, path=np.arange(len(rows)), paths=own)


@dataclass(frozen=True)
class Episodes:
    """Stretches (start, stop] of fixed covariates, in order of their owners.

    Where covariates slope, the episodes are instead the nodes of a quadrature rule: ``start`` and
    ``stop`` are equal, and ``weight``, otherwise 0, multiplies the hazard there.
    """

    owner: Array
    who: Rows
    start: Array
    stop: Array
    weight: Array

    @classmethod
    def of(cls, subjects: Rows, low: Array, high: Array) -> "Episodes":
        """The episodes that make up each subject's (low, high]."""
        paths = subjects.paths
        if paths is None or subjects.path is None:
            owner = np.flatnonzero(high > low)
            return cls(owner, subjects.take(owner), low[owner], high[owner], np.zeros(len(owner)))
        owner, piece, start, stop = paths.pieces(subjects.path, low, high)
        sloping = paths.change[piece].any(axis=1)
        each = np.repeat(np.arange(len(piece)), np.where(sloping, len(NODES), 1))
        node, rule = np.arange(len(each)) - np.searchsorted(each, each), sloping[each]
        width = (stop - start)[each]
        moment = start[each] + width * NODES[node]
        who = subjects.holding(owner[each], paths.values(piece[each], moment))
        ends = np.where(rule, moment, start[each]), np.where(rule, moment, stop[each])
        return cls(owner[each], who, *ends, rule * width * WEIGHTS[node])

    def where(self, mask: Array) -> "Episodes":
        index, who = self.who.where(mask)
        return Episodes(
            self.owner[index], who, self.start[index], self.stop[index], self.weight[index]
        )
