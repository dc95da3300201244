"""Integrals of a hazard along covariate paths, as sums over episodes with fixed covariates."""

from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.data.tracks import Tracks
from bayes_ic.kernels.laws import gauss_legendre

NODES, WEIGHTS = gauss_legendre(3)


def panels(tracks: Tracks, kinks: Array) -> Tracks:
    """Cut sloping pieces short enough for Gauss's rule: at the hazard's kinks, and evenly."""
    return tracks.split(np.union1d(kinks, np.linspace(kinks[0], kinks[-1], 17)))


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
        tracks = subjects.tracks
        if tracks is None or subjects.track is None:
            owner = np.flatnonzero(high > low)
            return cls(owner, subjects.take(owner), low[owner], high[owner], np.zeros(len(owner)))
        owner, piece, start, stop = tracks.pieces(subjects.track, low, high)
        sloping = tracks.change[piece].any(axis=1)
        each = np.repeat(np.arange(len(piece)), np.where(sloping, len(NODES), 1))
        node, rule = np.arange(len(each)) - np.searchsorted(each, each), sloping[each]
        width = (stop - start)[each]
        moment = start[each] + width * NODES[node]
        who = subjects.holding(owner[each], tracks.values(piece[each], moment))
        ends = np.where(rule, moment, start[each]), np.where(rule, moment, stop[each])
        return cls(owner[each], who, *ends, rule * width * WEIGHTS[node])
