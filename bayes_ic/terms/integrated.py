"""Random effects in a fit, whose parameters hold only their law.

A level's effects are L u, for standard normal u. The entries of the triangular L are free of
bounds, so a variance of 0 or a correlation of 1 is an ordinary point of the likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.data.extras import ONE
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Subjects
from bayes_ic.numerics.matrices import block_diagonal
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record
from bayes_ic.terms.groups import GroupTerm, multiplier_sizes

SPREAD = "group_spread"


@record("estimated_effects", "values", "blocks", "centre", "slopes", "noise")
@dataclass(frozen=True)
class EstimatedEffects:
    """Given the data, all levels' effects are about ``values + slopes (theta - centre) + noise z``.

    Here z is standard normal, and theta is these ``blocks``.
    """

    values: Array
    blocks: list[str]
    centre: Array
    slopes: Array
    noise: sparse.csr_array


@record("integrated_effects", "groupings", "levels", "units", "nodes", "estimated")
@dataclass(frozen=True)
class IntegratedEffects(GroupTerm):
    #: Each row of L is held in theta times this size of its effect's multiplier.
    units: Array
    #: The quadrature's number of nodes for each effect; 1 is Laplace's approximation.
    nodes: int = 1
    #: Once they are estimated, a subject of a known group has that group's effects.
    estimated: EstimatedEffects | None = None

    @classmethod
    def of(cls, data: Observations) -> "IntegratedEffects":
        return cls(data.groupings, list(map(len, data.group_tables)), multiplier_sizes(data))

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The row and the column of each of L's parameters."""
        found = [(at, b) for at, own in enumerate(self.effects) for b in (*own.partners, at)]
        rows, columns = np.transpose(found)
        return rows, columns

    @property
    def sizes(self) -> Sizes:
        return {SPREAD: len(self.entries[0])}

    @property
    def acts(self) -> bool:
        return self.estimated is not None

    def start(self, data: Observations) -> Array:
        """Moderate effects, which are uncorrelated at the covariates' means."""
        means = data.rows.weight @ self.multipliers(data.rows.x) / data.rows.count
        is_slope = np.concatenate([own.places for own in self.groupings]) != ONE
        root = np.diag(np.where(is_slope, 0.25, 0.5) / self.units)
        for at, effect in enumerate(self.effects):
            if effect.partners and not is_slope[effect.partners[0]]:
                root[effect.partners[0], at] = -means[at] * root[at, at]
        return np.asarray((self.units[:, None] * np.linalg.cholesky(root @ root.T))[self.entries])

    def root(self, theta: Array, places: Mapping[str, slice]) -> Array:
        found = np.zeros((len(theta), len(self.effects), len(self.effects)))
        found[:, *self.entries] = theta[:, places[SPREAD]]
        return found / self.units[:, None]

    @cached_property
    def _strides(self) -> tuple[Array, Array]:
        """All levels' effects lie in one vector, factor by factor and then level by level."""
        counts = np.bincount(self.factor)
        starts = np.cumsum(counts * self.levels) - counts * self.levels
        within = np.arange(len(self.factor)) - np.searchsorted(self.factor, self.factor)
        return starts[self.factor] + within, counts[self.factor]

    @property
    def count(self) -> int:
        return int(np.bincount(self.factor) @ self.levels)

    def positions(self, codes: Array) -> Array:
        """Where some levels' effects lie in that vector, given a level for each effect."""
        starts, strides = self._strides
        return np.asarray(starts + strides * codes)

    def matrix(self, codes: Array, values: Array) -> sparse.csr_array:
        """A row for each of ``codes``, with ``values`` in the columns of its levels' effects."""
        rows = np.arange(0, values.size + 1, values.shape[1])
        parts = values.ravel(), self.positions(codes).ravel(), rows
        return sparse.csr_array(parts, (len(values), self.count))

    def scaling(self, root: Array) -> sparse.csr_array:
        """The matrix that makes the whole vector from its u."""
        each = [
            block_diagonal(np.tile(root[self.factor == at][:, self.factor == at], (count, 1, 1)))
            for at, count in enumerate(self.levels)
        ]
        return sparse.csr_array(sparse.block_diag(each))

    def design(self, subjects: Subjects) -> tuple[Array, Array]:
        """The effects at theta = 0, and their slopes in it."""
        own, picked = self.estimated, self.matrix(*self.placed(subjects))
        assert own is not None
        slopes = picked @ own.slopes
        return picked @ own.values - slopes @ own.centre, slopes

    def value(self, ops: Ops, read: Read, design: tuple[Array, Array]) -> Any:
        assert self.estimated is not None
        return ops.dot(design[1], read(*self.estimated.blocks)) + design[0]
