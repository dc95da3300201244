"""The most probable standardised effects u, and the curvature of their log density there.

With the rows' shifts M u, and W minus their terms' second derivatives, the curvature is
A = I + M' W M. The factor with the most effects gives A a block for each of its levels. Once those
are eliminated, what is left of the other factors falls into small blocks if they are nested.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError
from bayes_ic.likelihood.integrated.differenced import DifferencedAt
from bayes_ic.likelihood.integrated.terms import TermsAt
from bayes_ic.numerics.matrices import Indicators, block_diagonal
from bayes_ic.terms.integrated import IntegratedEffects

MAX_CROSSED = 5000
type AnyTermsAt = TermsAt | DifferencedAt


class Membership:
    """Which effects act on which rows. Only the levels that these rows have are numbered."""

    def __init__(self, term: IntegratedEffects, rows: Rows) -> None:
        found = [np.unique(own, return_inverse=True) for own in cast(Array, rows.group).T]
        in_data = term.positions(cast(Array, rows.group)[:, term.factor])
        #: Where these levels' effects lie among all the data's.
        self.places = np.unique(in_data)
        self.term = term = replace(term, levels=[len(levels) for levels, _ in found])
        self.codes = np.column_stack([codes for _, codes in found])[:, term.factor]
        self.positions, self.weight = term.positions(self.codes), rows.weight
        self.multipliers = term.multipliers(rows.x)
        widest = int(np.argmax(np.bincount(term.factor) * term.levels))
        #: The effects of the factor that has most, its levels, and its part of the whole vector.
        self.first = np.flatnonzero(term.factor == widest)
        self.group, self.groups = self.codes[:, self.first[0]], term.levels[widest]
        start = int(term.positions(np.zeros_like(term.factor))[self.first[0]])
        self.own = np.arange(start, start + self.groups * len(self.first))
        self.others = np.setdiff1d(np.arange(term.count), self.own)
        self._summing = Indicators(self.group, self.groups).transposed(self.weight)

    def by_group(self, values: Array) -> Array:
        """Weighted sums along the first axis, for each level of that factor."""
        found = self._summing @ values.reshape(len(values), -1)
        return np.asarray(found.reshape(self.groups, *values.shape[1:]))

    def by_effect(self, values: Array) -> Array:
        """Weighted sums of (rows, effects), for each entry of the whole vector."""
        weighted = values * self.weight[:, None]
        return np.bincount(self.positions.ravel(), weighted.ravel(), self.term.count)


def _inverse_roots(blocks: Array) -> tuple[Array, float]:
    """For each matrix a triangular R whose R R' is its inverse; and half their log determinant."""
    if blocks.shape[-1] == 1 and (blocks > 0).all():
        return 1 / np.sqrt(blocks), float(np.log(blocks).sum() / 2)
    roots = np.linalg.cholesky(blocks)
    return np.linalg.inv(roots).mT, float(np.log(np.diagonal(roots, axis1=1, axis2=2)).sum())


def _sparse_inverse_root(matrix: sparse.csr_array) -> tuple[sparse.csr_array, float]:
    """The same for a sparse matrix, each of whose connected parts is taken to be dense."""
    label = csgraph.connected_components(matrix, directed=False)[1]
    order, size = np.argsort(label, kind="stable"), np.bincount(label)
    if size.max() > MAX_CROSSED:
        raise DataError(
            f"Beside the largest grouping factor, {size.max():,} random effects are linked to each "
            f"other; the limit is {MAX_CROSSED:,}. Leave out a factor, or merge its levels."
        )
    parts, half_log_det = [], 0.0
    for width in np.unique(size):
        members = order[size[label[order]] == width].reshape(-1, width)
        rows, columns = np.repeat(members, width), np.tile(members, width).ravel()
        roots, own = _inverse_roots(matrix[rows, columns].reshape(-1, width, width))
        parts.append((roots.ravel(), rows, columns))
        half_log_det += own
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape), half_log_det


class Curvature:
    """A, factorised. Raises LinAlgError unless it is positive definite."""

    def __init__(self, members: Membership, loadings: Array, bend: Array) -> None:
        self._members, own = members, loadings[:, members.first]
        blocks = members.by_group(bend[:, None, None] * own[:, :, None] * own[:, None, :])
        #: For each level of the first factor, the root of its effects' covariance given the others.
        self.roots, self.half_log_det = _inverse_roots(blocks + np.eye(len(members.first)))
        if len(members.others):
            whole = members.term.matrix(members.codes, loadings)
            products = (whole.T * (bend * members.weight)) @ whole[:, members.others]
            self._link = block_diagonal(self.roots.mT) @ products[members.own]
            left = products[members.others] - self._link.T @ self._link
            left = (left + sparse.eye_array(len(members.others))).tocsr()
            self._rest, more = _sparse_inverse_root(left)
            self.half_log_det += more

    def solve(self, right: Array) -> Array:
        """A^-1 times a vector or matrix."""
        members, roots = self._members, self.roots
        found, shape = np.empty(right.shape), (*roots.shape[:2], -1)
        inner = (roots.mT @ right[members.own].reshape(shape)).reshape(-1, *right.shape[1:])
        if len(members.others):
            left = right[members.others] - self._link.T @ inner
            found[members.others] = self._rest @ (self._rest.T @ left)
            inner -= self._link @ found[members.others]
        found[members.own] = (roots @ inner.reshape(shape)).reshape(inner.shape)
        return found

    @cached_property
    def _through_others(self) -> sparse.csr_array:
        return -block_diagonal(self.roots) @ self._link @ self._rest

    @property
    def root(self) -> sparse.csr_array:
        """R with R R' = A^-1."""
        members, first = self._members, block_diagonal(self.roots)
        if not len(members.others):
            return first
        whole = sparse.block_array(
            [[first, self._through_others], [None, self._rest]], format="csr"
        )
        return whole[np.argsort(np.append(members.own, members.others))]

    def covariances(self) -> Array:
        """The entries of A^-1 for each row's own effects: (rows, effects, effects)."""
        members, first = self._members, self._members.first
        others = np.setdiff1d(np.arange(members.codes.shape[1]), first)
        found = np.empty((*members.codes.shape, members.codes.shape[1]))
        within = self.roots @ self.roots.mT
        if len(others):
            through = self._through_others
            for a, b in np.ndindex(len(first), len(first)):
                within[:, a, b] += (through[a :: len(first)] * through[b :: len(first)]).sum(axis=1)
            against = sparse.vstack([through @ self._rest.T, self._rest @ self._rest.T], "csr")
            against.sort_indices()
            rows = np.argsort(np.append(members.own, members.others))[members.positions]
            for b in others:
                column = np.repeat(rows[:, b] - len(members.own), rows.shape[1])
                found[:, :, b] = found[:, b, :] = against[rows.ravel(), column].reshape(rows.shape)
        found[:, first[:, None], first] = within[members.group]
        return found


@dataclass(frozen=True)
class EffectsMode:
    effects: Array
    #: The log of the rows' likelihood times the effects' density, less its constant.
    value: float
    curvature: Curvature


def find_mode(
    terms: AnyTermsAt, members: Membership, loadings: Array, start: Array, tolerance: float
) -> EffectsMode | None:
    """By Newton's method, until no step exceeds ``tolerance`` standard errors. None if it fails."""

    def at(effects: Array) -> tuple[float, Array]:
        found = terms.along(np.einsum("ie,ie->i", loadings, effects[members.positions]))
        value = members.weight @ found[0] - effects @ effects / 2
        return float(value) if np.isfinite(found.sum()) else -np.inf, found

    effects, (value, found) = start, at(start)
    if value == -np.inf:
        return find_mode(terms, members, loadings, 0 * start, tolerance) if start.any() else None
    for _ in range(100):
        slope = members.by_effect(loadings * found[1, :, None]) - effects
        try:
            curvature, is_concave = Curvature(members, loadings, -found[2]), True
        except np.linalg.LinAlgError:
            try:
                curvature, is_concave = Curvature(members, loadings, np.abs(found[2])), False
            except np.linalg.LinAlgError:  # only rounding does that, far from any maximum
                return None
        step = curvature.solve(slope)
        if is_concave and np.abs(step * slope).max() < tolerance**2:
            return EffectsMode(effects, value, curvature)
        for _ in range(30):
            reached, there = at(effects + step)
            if reached >= value - 1e-12 * abs(value):
                break
            step /= 2
        else:
            return None
        effects, value, found = effects + step, reached, there
    return None
