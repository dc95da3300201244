"""A chain of matrices as an operation of PyTensor's. Importing this module imports it."""

import hashlib
import inspect
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayes_ic.numerics import chain_kernels
from bayes_ic.numerics.chain_kernels import log_sums


class LogSums(Op):
    """From the values, each one's unit and the chain's arrays: the log sums and their slopes."""

    __props__ = ("states", "kernels")

    def __init__(self, states: int) -> None:
        self.states = states
        #: Machine code that is kept on disk must not outlive the kernels that it holds.
        self.kernels = hashlib.sha256(inspect.getsource(chain_kernels).encode()).hexdigest()[:16]

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(map(pt.as_tensor, inputs)), [pt.dvector(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        x, _, *arrays = map(np.ascontiguousarray, inputs)
        outputs[0][0], outputs[1][0] = log_sums(x, *arrays, self.states, True)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[at == 0, False] for at in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0][inputs[1]] * outputs[1], *(disconnected_type() for _ in inputs[1:])]


@register_funcify_and_cache_key(LogSums)
def _compiled(op: LogSums, **_: Any) -> tuple[Any, str]:
    states = op.states

    def run(x: Any, owner: Any, first: Any, steps: Any, entries: Any, ends: Any) -> Any:
        # Copies have the types for which the kernel is compiled already.
        arrays = x.copy(), first.copy(), steps.copy(), entries.copy(), ends.copy()
        return log_sums(*arrays, np.intp(states), np.bool_(True))

    return numba.njit(run), f"bayes_ic_log_sums_{states}_{op.kernels}"
