"""Products of matrices whose entries are vectors' values: a hidden Markov likelihood's form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.numerics import chain_kernels as kernels
from bayes_ic.numerics.jet import Jet, Opaque
from bayes_ic.numerics.matrices import Matrix, dense


@dataclass(frozen=True)
class Chain:
    """For each of some units, the log of the sum of the entries of a product of matrices.

    Matrices of one kind have their entries in the same places, and each such place takes its
    values from one of the inputs, in order. Kind 0 is the exponential of a generator, and its
    entries are the rates off the diagonal. Each unit must end with another kind.
    """

    states: int
    #: For each kind, the row and the column of each of its entries.
    places: Sequence[Array]
    #: For each matrix, its unit and its kind. The units are in order.
    unit: Array
    kind: Array

    @cached_property
    def owners(self) -> list[Array]:
        """For each input, the unit of each of its values."""
        return [self.unit[self.kind == at] for at, own in enumerate(self.places) for _ in own]

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """The kernels' ``first``, ``steps``, ``entries`` and ``ends``."""
        at = np.empty(len(self.kind), np.intp)
        for kind in range(len(self.places)):
            at[self.kind == kind] = np.arange(np.count_nonzero(self.kind == kind))
        offsets = np.cumsum([0, *map(len, self.owners)])[:-1]
        return (
            np.append(0, np.cumsum(np.bincount(self.unit))),
            np.column_stack([self.kind, at]),
            np.column_stack([offsets, np.concatenate(self.places)]),
            np.cumsum([0, *map(len, self.places)]),
        )

    def joined(self, inputs: Sequence[Any], lead: tuple[int, ...] = ()) -> Array:
        pairs = zip(inputs, self.owners, strict=True)
        return np.concatenate([np.broadcast_to(x, (*lead, len(own))) for x, own in pairs], axis=-1)

    def values(self, x: Array) -> Array:
        return np.asarray(kernels.log_sums(x, *self.arrays, self.states, False)[0])

    def split(self, x: Array) -> list[Array]:
        return np.split(x, self.arrays[2][1:, 0])


class Chained(Opaque):
    """A chain of Jets, among which there may be constants."""

    def __init__(self, chain: Chain, inputs: Sequence[Any]) -> None:
        self._chain, self._inputs = chain, inputs
        self._x = chain.joined([own.value if isinstance(own, Jet) else own for own in inputs])
        super().__init__(chain.values(self._x), [own for own in inputs if isinstance(own, Jet)])

    def _by_source(self, slopes: Array) -> list[tuple[Array, Array]]:
        each = zip(self._inputs, self._chain.split(slopes), self._chain.owners, strict=True)
        return [(slope, owner) for own, slope, owner in each if isinstance(own, Jet)]

    def jacobians(self) -> list[Matrix]:
        _, slopes = kernels.log_sums(self._x, *self._chain.arrays, self._chain.states, True)
        return [
            sparse.csr_array((slope, (owner, np.arange(len(owner)))), (len(self.value), len(owner)))
            for slope, owner in self._by_source(slopes)
        ]

    def pulled(
        self, weights: Array, jacobians: dict[Jet, dict[Any, Matrix]], size: int
    ) -> tuple[list[Array], Array]:
        values, columns = [], []
        for own, owner in zip(self._inputs, self._chain.owners, strict=True):
            blocks = jacobians[own] if isinstance(own, Jet) else {}
            values.append(np.hstack([np.empty((len(owner), 0)), *map(dense, blocks.values())]))
            columns.append(np.r_[0:0, *(block.place for block in blocks)])
        sizes = np.array([[own.size, own.shape[1]] for own in values])
        layout = np.column_stack([np.cumsum(sizes, axis=0) - sizes, sizes[:, 1]])
        flat = np.concatenate(values, axis=None), np.concatenate(columns).astype(np.uint64)
        slopes, half = kernels.curvature(
            self._x, *self._chain.arrays, self._chain.states, weights, *flat, layout, size
        )
        return [slope * weights[owner] for slope, owner in self._by_source(slopes)], half
