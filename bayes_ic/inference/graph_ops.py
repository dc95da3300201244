"""``Ops`` for PyTensor. Importing this module imports it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayes_ic.arrays import Array
from bayes_ic.inference.graph_chains import LogSums
from bayes_ic.numerics.chains import Chain
from bayes_ic.numerics.matrices import Matrix, dense
from bayes_ic.numerics.ops import Ops


class GraphOps(Ops):
    xp = pt
    symbolic = True

    def fixed(self, value: Any) -> Any:
        return disconnected_grad(value)

    def take(self, values: Any, index: Array) -> Any:
        return values[index]

    def chained(self, chain: Chain, inputs: list[Any]) -> Any:
        arrays = map(pt.constant, (np.concatenate(chain.owners), *chain.arrays))
        return LogSums(chain.states)(pt.concatenate(inputs), *arrays)[0]

    def dot(self, matrix: Matrix, values: Any) -> Any:
        return pt.as_tensor(dense(matrix)) @ values

    def sum_by(self, values: Any, owner: Array, count: int) -> Any:
        return pt.zeros(count)[owner].inc(values)

    def sum_before(self, values: Any, length: int) -> Any:
        return (values.reshape((-1, length)) @ np.tri(length, k=-1).T).ravel()

    def combined(self, weights: Any, values: Any) -> Any:
        return (weights @ values.reshape((weights.shape[1], -1))).ravel()

    def softplus(self, x: Any) -> Any:
        return pt.softplus(x)

    def log_chance(self, x: Any) -> Any:
        return pt.log1mexp(-x)

    def exprel(self, x: Any) -> Any:
        """By its series near 0, where the ratio's gradient loses its digits."""
        small = abs(x) < 1e-3
        safe = pt.where(small, 1.0, x)
        series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x / 120)))
        return pt.where(small, series, pt.expm1(safe) / safe)

    def gammaln(self, x: Any) -> Any:
        return pt.gammaln(x)

    def log_normal_tail(self, z: Any) -> Any:
        high, low = pt.maximum(z, 1.0), pt.minimum(z, 1.0)
        far = pt.log(pt.erfcx(high / np.sqrt(2)) / 2) - high * high / 2
        return pt.where(z > 1, far, pt.log1p(-pt.erfc(-low / np.sqrt(2)) / 2))


GRAPH = GraphOps()
