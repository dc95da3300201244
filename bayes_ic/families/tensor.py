"""Curves and graphs for hazards in which covariates act through time or follow paths."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.families.gridded import GriddedCurves
from bayes_ic.inference.target import GraphCurve
from bayes_ic.kernels import tensor
from bayes_ic.kernels.censored import Likelihood
from bayes_ic.kernels.jet import Objective
from bayes_ic.kernels.laws import gauss_legendre
from bayes_ic.kernels.ops import Ops, exprel
from bayes_ic.kernels.tensor import Block, TensorLikelihood, TimeBasis
from bayes_ic.results.curves import Curves
from bayes_ic.results.derived import AlongPaths


@dataclass(frozen=True)
class TensorCurves(Curves):
    """``raw @ theta`` is (beta, Theta) of ``kernels.tensor``.

    Where subjects have frailty indicators, theta begins with those groups' effects.
    """

    time: TimeBasis
    raw: Array
    offset: float

    tail = GriddedCurves.tail

    @abstractmethod
    def own_columns(self, x: Array, stratum: Array) -> tuple[Array, Array]:
        """The columns whose effects are constant, and those whose effects are splines."""

    @property
    def origin(self) -> float:
        return float(self.time.nodes[0])

    @property
    def kinks(self) -> Array:
        return self.time.nodes

    @property
    def jumps(self) -> Array | None:
        return None if self.time.degree else self.time.nodes

    def columns(self, subjects: Subjects) -> tuple[Array, Array]:
        lead = subjects.groups
        x, v = self.own_columns(subjects.x[:, lead:], subjects.stratum)
        return np.hstack([subjects.x[:, :lead], x]) if lead else x, v

    def _raw(self, subjects: Subjects) -> Array:
        lead = subjects.groups
        return np.asarray(linalg.block_diag(np.eye(lead), self.raw)) if lead else self.raw

    def _logs(self, theta: Array, subjects: Subjects) -> Array:
        """Each draw's and subject's log hazard, as B-spline coefficients."""
        (x, v), raw = self.columns(subjects), self._raw(subjects)
        values, p = theta[:, : raw.shape[1]] @ raw.T, x.shape[1]
        return (
            v @ values[:, p:].reshape(len(theta), v.shape[1], self.time.size)
            + (values[:, :p] @ x.T + self.offset)[..., None]
        )

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        time, found = self.time, np.empty((len(theta), len(subjects), times.shape[-1]))
        for part in chunks(len(theta), len(subjects) * time.size, 1 << 21):
            own = times if len(times) == 1 else times[part]
            logs = self._logs(theta[part], subjects)
            found[part] = tensor.cumulative(
                logs, *time.locate(own), np.diff(time.nodes), time.pieces
            )
            if (beyond := np.maximum(own - time.nodes[-1], 0.0)).any():
                found[part] += np.where(beyond > 0, beyond * np.exp(logs[..., -1:]), 0.0)
        return found

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        logs, (index, values) = self._logs(theta, subjects), self.time.local(times)
        parts = (
            np.take_along_axis(logs, index[..., k], 2) * values[..., k]
            for k in range(index.shape[-1])
        )
        return np.asarray(sum(parts))

    def likelihood(self, rows: Rows) -> Likelihood:
        return AlongPaths(self).likelihood(rows)

    def on_blocks(self, blocks: list[Block]) -> TensorLikelihood:
        return TensorLikelihood(
            blocks, self.time, self.columns, self._raw(blocks[0].who), self.offset
        )

    def objective(self, rows: Rows) -> Objective:
        rows, log_width = rows.sharpened(self.jumps)
        likelihood = self.on_blocks(Block.cover(rows, self.kinks))
        likelihood.constant += rows.weight @ log_width
        return likelihood

    def graph(self, ops: Ops, rows: Rows, shift: Any, theta: Any) -> tuple[GraphCurve, GraphCurve]:
        """``shift`` is added to each row's log hazard."""
        xp, time = ops.xp, self.time
        x, v = self.own_columns(rows.x[:, rows.groups :], rows.stratum)
        # Rows with the same v share a baseline, which is integrated once.
        patterns, pattern = np.unique(v, axis=0, return_inverse=True)
        eta = (
            shift
            + ops.data("offset", self.offset)
            + ops.data("fixed_columns", x @ self.raw[: x.shape[1]]) @ theta
        )
        splines = (ops.data("spline_rows", self.raw[x.shape[1] :]) @ theta).reshape(
            (-1, ops.data("splines", time.size))
        )
        logs = ops.data("patterns", patterns) @ splines
        flat, (nodes, weights) = logs.ravel(), gauss_legendre(5)

        def baseline(name: str, owner: Array, times: Array) -> Any:
            index, values = time.local(times)
            index = index + time.size * pattern[owner].reshape(-1, *[1] * times.ndim)
            parts = (
                flat[ops.data(f"{name}_at{k}", index[..., k])]
                * ops.data(f"{name}_by{k}", values[..., k])
                for k in range(time.degree + 1)
            )
            return sum(parts)

        widths = np.diff(time.nodes)
        if time.degree == 3:
            inside = time.matrix((time.nodes[:-1, None] + widths[:, None] * nodes).ravel())
            sums = np.kron(np.tri(len(widths), k=-1) * widths, weights)
            before = xp.exp(logs @ ops.data("node_splines", inside.T)) @ ops.data(
                "node_sums", sums.T
            )
        else:
            whole = (
                xp.exp(logs[:, :-1]) * exprel(ops, logs[:, 1:] - logs[:, :-1])
                if time.degree
                else xp.exp(logs)
            )
            before = whole @ ops.data("segment_sums", (np.tri(len(widths), k=-1) * widths).T)

        def cumulative(ops: Ops, name: str, owner: Array, times: Array) -> Any:
            segment, place = time.locate(times)
            spent = place * widths[segment]
            if time.degree == 3:
                inside = time.nodes[segment, None] + spent[:, None] * nodes
                mean = (xp.exp(baseline(name, owner, inside)) * weights).sum(axis=-1)
            else:
                index = segment + time.size * pattern[owner]
                start = flat[ops.data(f"{name}_start", index)]
                mean = xp.exp(start)
                if time.degree:
                    rise = flat[ops.data(f"{name}_stop", index + 1)] - start
                    mean *= exprel(ops, rise * ops.data(f"{name}_place", place))
            done = before.ravel()[
                ops.data(f"{name}_before", segment + len(widths) * pattern[owner])
            ]
            return (done + ops.data(f"{name}_spent", spent) * mean) * xp.exp(eta)[
                ops.data(f"{name}_row", owner)
            ]

        def log_hazard(ops: Ops, name: str, owner: Array, times: Array) -> Any:
            return baseline(name, owner, times) + eta[ops.data(f"{name}_row", owner)]

        return cumulative, log_hazard


@dataclass(frozen=True)
class VaryingCurves(TensorCurves):
    """A baseline for each stratum, and a spline added to the coefficients of some covariates."""

    strata: int
    varying: Array

    def own_columns(self, x: Array, stratum: Array) -> tuple[Array, Array]:
        return x, np.hstack([stratum[:, None] == np.arange(self.strata), x[:, self.varying]])
