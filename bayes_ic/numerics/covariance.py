"""The covariance of many strata's parameters, in room that is in proportion to their number."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayes_ic.arrays import Array, chunks
from bayes_ic.numerics.matrices import Matrix, block_diagonal
from bayes_ic.records import record, require


@record("block_covariance", "own", "blocks", "common", "trailing")
@dataclass(frozen=True, eq=False)
class BlockCovariance:
    """Errors that are independent from stratum to stratum, plus a few that move all parameters.

    To NumPy it is the matrix written out in full.
    """

    #: The places of each stratum's parameters, and the covariance of its independent errors.
    own: Array
    blocks: Array
    #: (parameters, errors): how far each common error moves each parameter.
    common: Array
    #: The variances of further, independent parameters at the vector's end. They may be NaN.
    trailing: Array

    def check_loaded(self) -> None:
        require(self.own.ndim == self.common.ndim == 2 and self.trailing.ndim == 1, "a covariance")
        require(self.blocks.shape == (*self.own.shape, self.own.shape[1]), "a covariance")
        require((self.own >= 0) & (self.own < len(self.common)), "a stratum's parameters")

    def __len__(self) -> int:
        return len(self.common) + len(self.trailing)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        found = self.common @ self.common.T
        found[self.own[..., None], self.own[:, None]] += self.blocks
        return np.asarray(followed_by(found, self.trailing) if len(self.trailing) else found, dtype)

    def diagonal(self) -> Array:
        found = (self.common**2).sum(axis=1)
        found[self.own] += self.blocks.diagonal(0, 1, 2)
        return np.append(found, self.trailing)

    def of(self, matrix: Array) -> Array:
        """The covariance of ``matrix @ theta``, counting NaN as 0. The matrix may be narrower."""
        matrix = np.pad(matrix, [(0, 0), (0, len(self) - matrix.shape[1])])
        first, last = np.split(matrix, [len(self.common)], axis=1)
        moves, own = first @ self.common, first.T[self.own]
        found = np.tensordot(own, self.blocks @ own, ((0, 1), (0, 1))) + moves @ moves.T
        return np.asarray(found + (last * np.nan_to_num(self.trailing)) @ last.T)

    def variances(self, matrix: Matrix) -> Array:
        """The diagonal of ``of``, in time that is in proportion to a sparse matrix's entries."""
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.resize(matrix.shape[0], len(self))
        first, last = matrix[:, : len(self.common)], matrix[:, len(self.common) :]
        own = first[:, self.own.ravel()]
        found = (own @ block_diagonal(self.blocks) * own).sum(axis=1)
        found += ((first @ self.common) ** 2).sum(axis=1)
        return np.asarray(found + last**2 @ np.nan_to_num(self.trailing))

    @cached_property
    def _roots(self) -> Array:
        """Each block's principal errors, as rows."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self.blocks))
        return np.asarray(vectors.mT * np.sqrt(np.maximum(values, 0.0))[..., None])

    def _wide_directions(self, common: Array) -> Array:
        return np.asarray(linalg.block_diag(common.T, np.diag(np.nan_to_num(self.trailing) ** 0.5)))

    def directions(
        self, count: int, matters: Callable[[Array], bool] = lambda _: True
    ) -> Iterator[Array]:
        """Rows d, about ``count`` at a time, for which the sum of d d' is the covariance.

        Strata are left out if ``matters`` denies it of their parameters' places. Halving finds
        the few that do, in a number of questions that grows as the log of the number of strata.
        """
        wide, width = self._wide_directions(self.common), self.own.shape[1]
        yield from (wide[part] for part in chunks(len(wide), size=count))
        waiting = [np.arange(len(self.own))]
        while waiting:
            if not matters(self.own[strata := waiting.pop()].ravel()):
                continue
            if len(strata) > max(1, count // width):
                waiting += np.array_split(strata, 2)[::-1]
                continue
            rows = np.zeros((len(strata), width, len(self)))
            np.put_along_axis(rows, self.own[strata, None], self._roots[strata], axis=2)
            yield rows.reshape(-1, len(self))

    def noise(self, count: int, rng: np.random.Generator, most: float) -> Array:
        """Normal errors, but none along a direction in which one moves a parameter by ``most``."""
        kept = np.abs(self._roots).max(axis=2, keepdims=True) < most
        lengths = np.linalg.norm(self._roots, axis=2, keepdims=True)
        dropped, common = self._roots / np.where(kept, np.inf, lengths), self.common.copy()
        common[self.own] -= dropped.mT @ (dropped @ common[self.own])
        left, sizes, _ = np.linalg.svd(common, full_matrices=False)
        wide = self._wide_directions(left * sizes)
        wide = wide[np.abs(wide).max(axis=1) < most]
        found = rng.standard_normal((count, len(wide))) @ wide
        own = rng.standard_normal((len(self.own), count, self.own.shape[1])) @ (self._roots * kept)
        found[:, self.own] += own.swapaxes(0, 1)
        return found


#: A NumPy array, or a ``BlockCovariance``.
type Covariance = Any


def followed_by(covariance: Covariance, variances: Array) -> Covariance:
    """With some further, independent parameters."""
    if isinstance(covariance, BlockCovariance):
        return replace(covariance, trailing=np.append(covariance.trailing, variances))
    return linalg.block_diag(covariance, np.diag(variances))


def mean_square(covariances: Sequence[Covariance], shifts: Array, weights: Array) -> Covariance:
    """The second moment of a mixture of laws, whose means are the rows of ``shifts``."""
    moves = shifts.T * np.sqrt(weights)
    pairs = list(zip(weights, covariances, strict=True))
    if not all(isinstance(own, BlockCovariance) for own in covariances):
        return sum(weight * np.asarray(own) for weight, own in pairs) + moves @ moves.T
    return replace(
        covariances[0],
        blocks=sum(weight * own.blocks for weight, own in pairs),
        common=np.hstack([moves, *(np.sqrt(weight) * own.common for weight, own in pairs)]),
    )
