"""A formula recorded as a list of steps on vectors, which gives its gradient in microseconds.

Compiling a model's own graph takes half a minute or more. Two small kernels play every tape, about
as fast as that code runs. A ``Taped`` array holds only the slots of its values, so indexing,
reshaping and joining are done once, by NumPy, when the tape is made.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse, special

from bayes_ic.arrays import Array
from bayes_ic.numerics import chain_kernels
from bayes_ic.numerics import tape_kernels as kernels
from bayes_ic.numerics.chains import Chain
from bayes_ic.numerics.matrices import Indicators, Matrix, dense
from bayes_ic.numerics.ops import Ops

#: Gives the values of a function, element by element, and their slopes.
type Outside = Callable[[Array], tuple[Any, Any]]


class _Shelf:
    """Arrays that will lie end to end in one vector."""

    def __init__(self, dtype: Any) -> None:
        self._arrays, self.size = [np.empty(0, dtype)], 0

    def add(self, values: Any) -> int:
        """Return where they begin."""
        self._arrays.append(np.ravel(values).astype(self._arrays[0].dtype))
        self.size += len(self._arrays[-1])
        return self.size - len(self._arrays[-1])

    def joined(self) -> Array:
        self._arrays = [np.concatenate(self._arrays)]
        return self._arrays[0]


class Tape:
    """The steps so far. Every slot has a value and a slope, which for some are known already."""

    def __init__(self, size: int) -> None:
        self._values, self._slopes = _Shelf(float), _Shelf(float)
        self._indices, self._entries = _Shelf(np.uint64), _Shelf(float)
        self._steps: list[tuple[int, ...]] = []
        self._outside: dict[int, Outside] = {}
        self._known: dict[Hashable, int] = {}
        self.point = self.admit(np.zeros(size))

    def _at(self, start: int, shape: tuple[int, ...]) -> "Taped":
        return Taped(self, start + np.arange(np.prod(shape, dtype=int)).reshape(shape))

    def admit(self, value: Any, slope: Any = 1.0) -> "Taped":
        if isinstance(value, Taped):
            return value
        self._slopes.add(np.broadcast_to(slope, np.shape(value)))
        return self._at(self._values.add(value), np.shape(value))

    def _step(self, code: int, shape: Any, *operands: int, slope: Any = 1.0) -> "Taped":
        key = code, shape, operands
        if key in self._known and code not in (kernels.SCALE, kernels.OUTSIDE):
            return self._at(self._known[key], shape)
        out = self._known[key] = self._values.size
        found = self.admit(np.zeros(shape), slope)
        self._steps.append((code, found.size, out, *operands, 0, 0)[:6])
        return found

    def _run(self, operand: Any, shape: tuple[int, ...]) -> int:
        """The first of some consecutive slots that hold the operand, in this shape."""
        if not isinstance(operand, Taped):
            operand = self.admit(np.broadcast_to(operand, shape))
        slots = np.broadcast_to(operand.slots, shape).ravel()
        if (np.diff(slots) == 1).all():
            return int(slots[0]) if len(slots) else 0
        if (key := slots.tobytes()) not in self._known:
            self._known[key] = self._values.size
            self._step(kernels.GATHER, shape, self._indices.add(slots))
        return self._known[key]

    def elementwise(self, code: int, *operands: Any, slope: Any = 1.0) -> "Taped":
        shape = np.broadcast_shapes(*map(np.shape, (*operands, slope)))
        return self._step(code, shape, *(self._run(own, shape) for own in operands), slope=slope)

    def outside(self, function: Outside, x: "Taped") -> "Taped":
        found = self.elementwise(kernels.OUTSIDE, x)
        self._outside[len(self._steps) - 1] = function
        return found

    def mapped(self, matrix: Matrix, x: "Taped") -> "Taped":
        """A matrix times a vector."""
        rows, columns = matrix.shape
        thin = sparse.csr_array(matrix)
        if rows >= 8 and thin.nnz > rows * columns / 4:
            entries = self._entries.add(dense(matrix).T)
            return self._step(kernels.DENSE, (rows,), self._run(x, (columns,)), columns, entries)
        ends, slots = map(self._indices.add, (thin.indptr[1:], x.slots[thin.indices]))
        return self._step(kernels.SPARSE, (rows,), ends, slots, self._entries.add(thin.data))

    def players(self, result: "Taped") -> Callable[[], Callable[[Array], tuple[float, Array]]]:
        """Makes functions from the point to a result and its gradient, one for each thread."""
        self.elementwise(kernels.SCALE, result.reshape(1))  # so that it is in the last slot
        steps, size = np.array(self._steps, np.uint64), self.point.size
        tables = self._indices.joined(), self._entries.joined()
        known = self._values.joined(), self._slopes.joined()
        *spans, last = np.split(steps, list(self._outside))
        breaks = [
            (span, function, slice(own[3], own[3] + own[1]), slice(own[2], own[2] + own[1]))
            for span, (at, function) in zip(spans, self._outside.items(), strict=True)
            for own in [self._steps[at]]
        ]

        def player() -> Callable[[Array], tuple[float, Array]]:
            values, slopes, pulls = known[0].copy(), known[1].copy(), np.empty(len(known[0]))

            def play(point: Array) -> tuple[float, Array]:
                values[:size] = point
                for span, function, given, made in breaks:
                    kernels.forward(span, *tables, values, slopes)
                    with np.errstate(all="ignore"):
                        values[made], slopes[made] = function(values[given])
                kernels.forward(last, *tables, values, slopes)
                kernels.backward(steps, *tables, values, slopes, pulls)
                return values[-1], pulls[:size].copy()

            return play

        return player


class Taped(NDArrayOperatorsMixin):
    """An array whose values depend on a tape's point. NumPy's functions add steps to the tape."""

    def __init__(self, tape: Tape, slots: Any) -> None:
        self.tape, self.slots = tape, np.asarray(slots)
        self.shape, self.ndim, self.size = self.slots.shape, self.slots.ndim, self.slots.size

    def __getitem__(self, index: Any) -> "Taped":
        return Taped(self.tape, self.slots[index])

    def reshape(self, *shape: Any) -> "Taped":
        return Taped(self.tape, self.slots.reshape(*shape))

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Taped":
        kept = self.slots.sum(axis, keepdims=True).shape
        owner = np.arange(np.prod(kept, dtype=int)).reshape(kept)
        sums = TAPES.sum_by(
            self.reshape(-1), np.broadcast_to(owner, self.shape).ravel(), owner.size
        )
        return Taped(self.tape, sums.slots.reshape(kept if keepdims else owner.sum(axis).shape))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        """An operator such as ``+=`` makes a new array, and leaves the old one as it is."""
        if ufunc in _CODES:
            return self.tape.elementwise(_CODES[ufunc], *inputs)
        return _FORMULAS[ufunc](*inputs) if ufunc in _FORMULAS else NotImplemented

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        tape = self.tape
        if function is np.concatenate:
            slots = [tape.admit(own).slots for own in inputs[0]]
            return Taped(tape, np.concatenate(slots, *inputs[1:], **options))
        if function is np.where:
            return tape.elementwise(kernels.CHOOSE, *inputs[1:], inputs[0])
        if function is np.clip:
            return np.minimum(np.maximum(*inputs[:2]), inputs[2])
        if function is np.broadcast_to:
            return Taped(tape, np.broadcast_to(self.slots, *inputs[1:]))
        return function(self.slots) if function in (np.shape, np.ndim) else NotImplemented


def _add(a: Any, b: Any) -> Any:
    if not isinstance(a, Taped):
        a, b = b, a
    if isinstance(b, Taped):
        return a.tape.elementwise(kernels.ADD, a, b)
    if not np.any(b):
        return np.broadcast_to(a, np.broadcast_shapes(a.shape, np.shape(b)))
    return a.tape.elementwise(kernels.SHIFT, a, b)


def _subtract(a: Any, b: Any) -> Any:
    if isinstance(a, Taped) and isinstance(b, Taped):
        return a.tape.elementwise(kernels.SUBTRACT, a, b)
    return a + -1.0 * b


def _multiply(a: Any, b: Any) -> Any:
    if not isinstance(a, Taped):
        a, b = b, a
    if isinstance(b, Taped):
        return a.tape.elementwise(kernels.MULTIPLY, a, b)
    return a.tape.elementwise(kernels.SCALE, a, slope=b)


_CODES: dict[Any, int] = {
    np.exp: kernels.EXP,
    np.expm1: kernels.EXPM1,
    np.log: kernels.LOG,
    np.log1p: kernels.LOG1P,
    np.sqrt: kernels.SQRT,
    np.reciprocal: kernels.INVERSE,
    np.less: kernels.LESS,
}
_FORMULAS: dict[Any, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: _subtract,
    np.multiply: _multiply,
    np.negative: lambda x: -1.0 * x,
    np.divide: lambda a, b: a * np.reciprocal(b + 0.0),
    np.power: lambda x, power: {2: np.square, 0.5: np.sqrt}[power](x),
    np.square: lambda x: x * x,
    np.greater: lambda a, b: np.less(b, a),
    np.maximum: lambda a, b: np.where(a < b, b, a),
    np.minimum: lambda a, b: np.where(b < a, b, a),
    np.absolute: lambda x: np.maximum(x, -x),
    np.cosh: lambda x: (np.exp(x) + np.exp(-x)) / 2,
    np.tanh: lambda x: 1 - 2 / (1 + np.exp(2 * x)),
    np.matmul: lambda a, b: (a * b).sum(axis=-1),
}


def _log_normal_tail(z: Array) -> tuple[Array, Array]:
    found = special.log_ndtr(-z)
    return found, -np.exp(-z * z / 2 - found) / np.sqrt(2 * np.pi)


class TapeOps(Ops):
    symbolic = True

    def fixed(self, value: Taped) -> Taped:
        return value.tape.elementwise(kernels.HOLD, value)

    def take(self, values: Any, index: Array) -> Any:
        return values[index]

    def chained(self, chain: Chain, inputs: list[Any]) -> Any:
        """Each unit's log sum is put with its first entry, so that adding those up gives it."""
        x, owner = chain.joined(inputs), np.concatenate(chain.owners)
        if not isinstance(x, Taped):
            return chain.values(x)
        first = np.unique(owner, return_index=True)[1]

        def shares(x: Array) -> tuple[Array, Array]:
            sums, slopes = chain_kernels.log_sums(x, *chain.arrays, chain.states, True)
            return np.bincount(first, sums, len(x)), slopes

        return self.sum_by(x.tape.outside(shares, x), owner, len(first))

    def dot(self, matrix: Matrix, values: Any) -> Any:
        return values.tape.mapped(matrix, values) if isinstance(values, Taped) else matrix @ values

    def sum_by(self, values: Any, owner: Array, count: int) -> Any:
        adding = Indicators(owner, count).transposed(np.ones(len(owner)))
        return self.dot(adding, np.broadcast_to(values, len(owner)))

    def sum_before(self, values: Taped, length: int) -> Any:
        earlier = sparse.kron(sparse.eye_array(values.size // length), np.tri(length, k=-1))
        return self.dot(earlier, values)

    def combined(self, weights: Array, values: Taped) -> Any:
        same = sparse.eye_array(values.size // weights.shape[1])
        return self.dot(sparse.kron(weights, same), values)

    def softmax(self, logs: Taped) -> Any:
        raw = np.exp(logs - logs.sum() / logs.size)
        return raw / raw.sum()

    def exprel(self, x: Any) -> Any:
        return x.tape.elementwise(kernels.EXPREL, x) if isinstance(x, Taped) else super().exprel(x)

    def gammaln(self, x: Taped) -> Taped:
        return x.tape.outside(lambda x: (special.gammaln(x), special.digamma(x)), x)

    def log_normal_tail(self, z: Taped) -> Taped:
        return z.tape.outside(_log_normal_tail, z)


TAPES = TapeOps()
