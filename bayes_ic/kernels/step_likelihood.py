"""The likelihood of a step baseline B: S = exp(-B e^eta) under PH, 1 / (1 + B e^eta) under PO."""

import math
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.kernels.step_system import System
from bayes_ic.kernels.support import BOUNDED, BRESLOW, Support, running_sum


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _rises(low: Array, high: Array, risk: Array, total: Array, found: Array) -> None:
    """Minus the rise in each row's cumulative hazard; -inf for rows without an interval."""
    for i in range(len(low)):
        found[i] = risk[i] * (total[low[i]] - total[high[i]]) if high[i] > low[i] else -np.inf


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _hazards(
    entry: Array, low: Array, high: Array, kind: Array, weight: Array, risk: Array,
    increment: Array, total: Array, chance: Array, rows: Array,
) -> tuple[float, Array, Array]:  # fmt: skip
    """``chance`` is 1 - exp(-rise). Fills ``rows``: without covariates, only its first."""
    value, gain, cost = 0.0, np.zeros(len(total)), np.zeros(len(total))
    for i in range(len(kind)):
        w, r, e, lo, hi = weight[i], risk[i], entry[i], low[i], high[i]
        survived = r * (total[lo] - total[e])
        value -= w * survived
        cost[lo] += w * r
        cost[e] -= w * r
        first, second, link, at_high = -survived, -survived, 0.0, 0.0
        if kind[i] == BRESLOW:
            value += w * math.log(r * increment[lo])
            first += 1
            gain[lo] += w / increment[lo]
            gain[lo - 1] -= w / increment[lo]
            link = w / increment[lo] ** 2
        elif kind[i] == BOUNDED:
            rise, odds = r * (total[hi] - total[lo]), 1 / chance[i] - 1
            bend = -odds * (1 + odds) * rise
            first += odds * rise
            second += (odds + bend) * rise
            gain[hi] += w * r * odds
            gain[lo] -= w * r * odds
            link, at_high = w * r * r * odds * (1 + odds), -w * r * (odds + bend)
        rows[0, i] = link
        if len(rows) > 1:
            rows[1, i], rows[2, i] = w * first, -w * second
            rows[3, i], rows[4, i], rows[5, i] = -w * r, w * r - at_high, at_high
    return value, gain, cost


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _odds(
    entry: Array, low: Array, high: Array, kind: Array, weight: Array, risk: Array, total: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """As ``_hazards``, with each row's probability and the information's diagonal."""
    gain, cost, diagonal = np.zeros(len(total)), np.zeros(len(total)), np.zeros(len(total))
    rows, probability = np.zeros((6, len(kind))), np.ones(len(kind))
    for i in range(len(kind)):
        w, r = weight[i], risk[i]
        for k in range(3 if kind[i] == BOUNDED else 2):
            node, sign = (entry[i], -w) if k == 0 else (low[i] if k == 1 else high[i], w)
            survival = 1 / (1 + total[node] * r)
            probability[i] *= survival if k else 1 / survival
            rows[1, i] -= sign * (1 - survival)
            rows[2, i] += sign * survival * (1 - survival)
            rows[3 + k, i] = sign * r * survival**2
            cost[node] += sign * r * survival
            diagonal[node] -= sign * (r * survival) ** 2
        if kind[i] == BOUNDED:
            rise = total[high[i]] - total[low[i]]
            probability[i] *= r * rise
            rows[1, i] += w
            rows[0, i] = w / rise**2
            gain[high[i]] += w / rise
            gain[low[i]] -= w / rise
    return probability, gain, cost, rows, diagonal


@numba.njit(cache=True, nogil=True)
def _border(entry: Array, low: Array, high: Array, rows: Array, x: Array, number: Array) -> Array:
    cross = np.zeros((number[-1] + 1, x.shape[1]))
    for i in range(len(x) if x.shape[1] else 0):
        e, lo, hi = number[entry[i]], number[low[i]], number[high[i]]
        for j in range(x.shape[1]):
            cross[e, j] += rows[3, i] * x[i, j]
            cross[lo, j] += rows[4, i] * x[i, j]
            cross[hi, j] += rows[5, i] * x[i, j]
    return cross


def onwards(values: Array, anchor: Array) -> Array:
    """Sum from each node to the end of its stratum: a gradient in B becomes one in increments."""
    return np.where(anchor, 0.0, running_sum(values[::-1].copy(), anchor[::-1].copy())[::-1])


@dataclass(frozen=True)
class StepLikelihood:
    support: Support
    weight: Array
    x: Array
    link: str

    @cached_property
    def _scratch(self) -> tuple[Array, Array]:
        """Reused between calls: fresh memory of this size costs more than the arithmetic."""
        return np.ones(len(self.weight)), np.empty(len(self.weight))

    def __call__(self, beta: Array, increment: Array) -> "StepEvaluated":
        support, total = self.support, self.support.within(increment)
        arrays = support.entry, support.low, support.high, support.kind, self.weight
        with np.errstate(all="ignore"):
            risk, work = self._scratch
            if len(beta):
                np.exp(np.matmul(self.x, beta, out=risk), out=risk)
            if self.link == "po":
                probability, gain, cost, rows, diagonal = _odds(*arrays, risk, total)
                value = self.weight @ np.log(probability)
            else:
                _rises(support.low, support.high, risk, total, work)
                chance = np.negative(np.expm1(work, out=work), out=work)
                rows, diagonal = np.empty((6 if len(beta) else 1, len(risk))), np.zeros(len(total))
                value, gain, cost = _hazards(*arrays, risk, increment, total, chance, rows)
                value += self.weight @ np.log(chance, out=work)
            gain, cost = onwards(gain, support.anchor), onwards(cost, support.anchor)
        value = value if np.isfinite(value + gain.sum() + cost.sum()) else -np.inf
        return StepEvaluated(self, beta, increment, total, float(value), gain, cost, rows, diagonal)


@dataclass(frozen=True)
class StepEvaluated:
    """The likelihood at one point. Its gradient in the increments is ``gain - cost``."""

    likelihood: StepLikelihood
    beta: Array
    increment: Array
    total: Array
    value: float
    gain: Array
    cost: Array
    #: By row, weighted: the information on its rise in B, the score and information in eta, and
    #: the information between eta and B at its entry, low and high nodes.
    rows: Array
    diagonal: Array

    @cached_property
    def score(self) -> Array:
        return self.rows[1] @ self.likelihood.x if len(self.beta) else self.beta

    def system(self, keep: Array) -> System:
        """The information, with the increments outside ``keep`` held fixed."""
        support, x = self.likelihood.support, self.likelihood.x
        number = (np.cumsum(keep) - 1).astype(np.int32)
        cross = _border(support.entry, support.low, support.high, self.rows, x, number)
        low, none = support.before_event, np.zeros((len(support), 0))
        corner = (x.T * self.rows[2]) @ x if len(self.beta) else np.zeros((0, 0))
        whole = System(low, support.high, self.rows[0], self.diagonal, none, corner, support.anchor)
        edges = whole.merged(keep)
        diagonal = edges.diagonal
        if self.likelihood.link == "po":
            # The odds likelihood is concave in log B. This term, zero at the maximum, brings
            # that concavity over to B.
            slope, total = (self.gain - self.cost)[keep], self.total[keep]
            slope = slope - np.append(slope[1:], 0.0)
            diagonal = diagonal - slope / np.where(total > 0, total, np.inf)
        return System(edges.low, edges.high, edges.weight, diagonal, cross, corner, edges.anchor)

    def row_scores(self, keep: Array) -> sparse.csr_array:
        """Each row's unweighted score in beta and in B at the kept nodes."""
        support, x = self.likelihood.support, self.likelihood.x
        risk, bounded = np.exp(x @ self.beta), support.kind == BOUNDED
        nodes = support.entry, support.low, support.high, np.maximum(support.low - 1, 0)
        entry, low, high = (self.total[at] for at in nodes[:3])
        rise = np.where(bounded, high - low, np.inf)
        jump = 1 / np.where(support.kind == BRESLOW, self.increment[support.low], np.inf)
        if self.likelihood.link == "po":
            odds = [risk / (1 + total * risk) for total in (entry, low, high)]
            values = [odds[0], -odds[1] - 1 / rise, 1 / rise - odds[2] * bounded, jump]
        else:
            event = risk * np.exp(-risk * rise) / -np.expm1(-risk * rise)
            values = [risk, jump - risk - event, event, -jump]
        number = np.cumsum(keep) - 1
        places = np.tile(np.arange(len(x)), 4), number[np.concatenate(nodes)]
        by_node = sparse.csr_array((np.concatenate(values), places), (len(x), number[-1] + 1))
        return sparse.hstack(
            [x * (self.rows[min(len(self.beta), 1)] / self.likelihood.weight)[:, None], by_node],
            format="csr",
        )
