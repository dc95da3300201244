"""The derivatives of Jets in the parameters.

A weighted sum of a Jet has a Taylor series in the Jets that it was made from. Substituting each of
those by its own series, latest first, leaves one in the parameters (Gower and Mello's, 2012, edge
pushing). Look-ups stay look-ups on the way, so a row costs the same however many parameters there
are, and no array of rows by parameters is formed unless rows are summed.
"""

import heapq
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics import matrices
from bayes_ic.numerics.jet import Elementwise, Gathered, Jet, Mapped, Opaque, Summed, Variable
from bayes_ic.numerics.matrices import Indicators, Matrix
from bayes_ic.numerics.objective import Derivatives

#: A Jacobian, by the blocks of parameters that it depends on.
type Jacobian = dict[Variable, Matrix]


def _times(first: Any, second: Any) -> Any:
    """Many partial derivatives are 1, which is not worth a pass over the rows."""
    if type(second) is float and second == 1.0:
        return first
    return first * second


def _add(totals: dict[Any, Any], key: Any, value: Any) -> None:
    totals[key] = totals[key] + value if key in totals else value


def _is_elementwise(jet: Jet) -> bool:
    return type(jet) is Elementwise


class Series:
    """A Taylor series in Jets of one length: a coefficient for each Jet, and for each pair."""

    def __init__(
        self,
        jet: Jet,
        weights: Array,
        second_order: bool = True,
        opens: Callable[[Jet], bool] = _is_elementwise,
    ) -> None:
        """The series of the weighted sum of ``jet``, with each step it ``opens`` substituted."""
        self._opens = opens
        self.linear: dict[Jet, Array] = {jet: weights}
        #: A pair is filed under the Jet that will be substituted first.
        self.quadratic: dict[Jet, dict[Jet, Array]] = {}
        waiting, seen = [(-jet.order, jet)], {jet}
        while waiting:
            step = heapq.heappop(waiting)[1]
            if not isinstance(step, Elementwise) or not opens(step):
                continue
            self._substitute(step, second_order)
            for part, _ in step.linear:
                if part not in seen:
                    seen.add(part)
                    heapq.heappush(waiting, (-part.order, part))

    def _pair(self, a: Jet, b: Jet, coefficient: Array) -> None:
        if (self._opens(b), b.order) > (self._opens(a), a.order):
            a, b = b, a
        _add(self.quadratic.setdefault(a, {}), b, coefficient)

    def _substitute(self, step: Elementwise, second_order: bool) -> None:
        for other, coefficient in self.quadratic.pop(step, {}).items():
            for at, (a, slope) in enumerate(step.linear):
                scaled = _times(coefficient, slope)
                if other is not step:
                    self._pair(a, other, scaled)
                    continue
                self._pair(a, a, _times(scaled, slope))
                for b, second_slope in step.linear[:at]:
                    self._pair(a, b, scaled * (2 * second_slope))
        if (weights := self.linear.pop(step, None)) is None:
            return
        for a, slope in step.linear:
            _add(self.linear, a, _times(weights, slope))
        if second_order:
            for a, b, coefficient in step.quadratic:
                self._pair(a, b, _times(weights, coefficient))


class ChainRule:
    """Derivatives at one parameter vector, of ``size`` numbers."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._jacobians: dict[Jet, Jacobian] = {}
        #: The quadratic terms that are known in the parameters themselves.
        self._known: Any = 0.0

    def total(self, terms: Iterable[tuple[Jet, Array]]) -> Derivatives:
        """The weighted sum of some Jets' values, with its gradient and Hessian."""
        value, gradient, half = 0.0, np.zeros(self._size), np.zeros((self._size, self._size))
        slopes: dict[Jet, Array] = {}
        products: dict[tuple[Jet, Jet], Matrix] = {}
        self._known = 0.0
        for jet, weights in terms:
            value += float((jet.value * weights).sum())
            self._pull_back(jet, weights, slopes, products)
        while slopes:
            source = max(slopes, key=lambda jet: jet.order)
            if isinstance(source, Variable):
                gradient[source.place] += slopes.pop(source)
            else:
                self._pull_back(source, slopes.pop(source), slopes, products)
        for (first, second), product in products.items():
            for row, left in self._onto_blocks(first, product.T).items():
                for column, block in self._onto_blocks(second, left.T).items():
                    half[row.place, column.place] += matrices.dense(block)
        half += self._known
        return Derivatives(value, gradient, half + half.T)

    def rows(self, jet: Jet, count: int) -> Array:
        """The gradient of each of ``count`` values: (values, parameters)."""
        found = np.zeros((count, self._size))
        for block, part in self._differentiate(jet, count).items():
            found[:, block.place] += matrices.dense(part)
        return found

    def _pull_back(
        self,
        jet: Jet,
        weights: Array,
        slopes: dict[Jet, Array],
        products: dict[tuple[Jet, Jet], Matrix],
    ) -> None:
        """Add a weighted sum's linear and quadratic terms in the Jets that it was mapped from."""
        series = Series(jet, weights)
        for leaf, slope in series.linear.items():
            if isinstance(leaf, Mapped):
                _add(slopes, leaf.source, matrices.column_sums(leaf.matrix, slope))
                if leaf.curvature is not None:
                    _add(products, (leaf.source, leaf.source), leaf.curvature(slope) / 2)
            elif isinstance(leaf, Summed):
                _add(slopes, leaf.source, slope[leaf.owners.column])
            elif isinstance(leaf, Gathered):
                _add(slopes, leaf.source, np.bincount(leaf.index, slope, len(leaf.source.value)))
            elif isinstance(leaf, Opaque):
                inner = {source: self._jacobian(source) for source in leaf.sources}
                pulls, half = leaf.pulled(slope, inner, self._size)
                self._known += half
                for source, pull in zip(leaf.sources, pulls, strict=True):
                    _add(slopes, source, pull)
            else:
                _add(slopes, leaf, slope)
        for first, pairs in series.quadratic.items():
            for second, coefficient in pairs.items():
                for a, left in self._sources(first).items():
                    for b, right in self._sources(second).items():
                        _add(products, (a, b), matrices.weighted_product(left, coefficient, right))

    def _sources(self, leaf: Jet) -> dict[Any, Matrix]:
        """The Jacobian of a Jet that is not elementwise, in the short Jets behind it."""
        if isinstance(leaf, Mapped):
            return {leaf.source: leaf.matrix}
        if isinstance(leaf, Summed):
            if leaf not in self._jacobians:
                count = len(leaf.owners.column)
                self._jacobians[leaf] = self._differentiate(leaf.source, count, leaf.owners)
            return self._jacobians[leaf]
        if isinstance(leaf, Gathered):
            if leaf not in self._jacobians:
                self._jacobians[leaf] = {
                    block: matrices.dense(part).take(leaf.index, axis=0)
                    for block, part in self._jacobian(leaf.source).items()
                }
            return self._jacobians[leaf]
        if isinstance(leaf, Opaque):
            if leaf not in self._jacobians:
                found = self._jacobians[leaf] = {}
                for source, matrix in zip(leaf.sources, leaf.jacobians(), strict=True):
                    for block, part in self._onto_blocks(source, matrix).items():
                        _add(found, block, matrices.dense(part))
            return self._jacobians[leaf]
        return {leaf: Indicators(np.arange(len(leaf.value)), len(leaf.value))}

    def _jacobian(self, jet: Jet) -> Jacobian:
        if jet not in self._jacobians:
            self._jacobians[jet] = self._differentiate(jet, len(jet.value))
        return self._jacobians[jet]

    def _differentiate(self, jet: Jet, count: int, owners: Indicators | None = None) -> Jacobian:
        """The Jacobian of a Jet, or of its sums by ``owners``."""
        found: Jacobian = {}
        for leaf, slope in Series(jet, np.ones(count), second_order=False).linear.items():
            for source, matrix in self._sources(leaf).items():
                if owners is not None:
                    parts = self._onto_blocks(
                        source, matrices.weighted_product(owners, slope, matrix)
                    )
                elif isinstance(source, Variable):
                    parts = {source: matrices.scaled_product(slope, matrix, None)}
                else:
                    parts = {
                        block: matrices.scaled_product(slope, matrix, inner)
                        for block, inner in self._jacobian(source).items()
                    }
                for block, part in parts.items():
                    _add(found, block, part)
        return found

    def _onto_blocks(self, source: Jet, matrix: Matrix) -> Jacobian:
        """A matrix whose columns stand for a Jet's values, times that Jet's Jacobian."""
        if isinstance(source, Variable):
            return {source: matrix}
        return {block: matrix @ inner for block, inner in self._jacobian(source).items()}
