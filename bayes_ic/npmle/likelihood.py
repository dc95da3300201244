"""The likelihood of a step baseline B: S = exp(-B e^eta) under PH, 1 / (1 + B e^eta) under PO."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.npmle.information import StepInformation
from bayes_ic.npmle.support import BOUNDED, BRESLOW, Support, numbered, onwards
from bayes_ic.numerics import simd
from bayes_ic.numerics.caching import jit
from bayes_ic.threads import PART, each, parts, together

_CACHEFUL = 1024


@jit(nogil=True, error_model="numpy")
def _risks(x: Array, beta: Array) -> Array:
    if not len(beta):
        return np.ones(len(x))
    risk = np.zeros(len(x))
    for i in range(len(x)):
        for j in range(len(beta)):
            risk[i] += x[i, j] * beta[j]
    for i in range(len(x)):
        risk[i] = simd.exp(risk[i])
    return risk


@jit(nogil=True, error_model="numpy")
def _hazards(
    entry: Array, low: Array, high: Array, kind: Array, weight: Array, risk: Array,
    increment: Array, total: Array, rows: Array, sums: Array,
) -> float:  # fmt: skip
    """Fill ``rows``, and add the gain and cost in B to ``sums``. Return the events' terms.

    Without covariates only the first of ``rows`` is wanted, and the cost never changes.
    """
    count, value = len(kind), 0.0
    events = 0
    for i in range(count):
        events += kind[i]
        rows[0, i] = 0.0
    if len(rows) == 1 and not events:
        return value
    rises, chance, logs = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        rise = increment[low[i]] if kind[i] == BRESLOW else total[high[i]] - total[low[i]]
        rises[i] = risk[i] * rise
    for i in range(count):
        within, whole = -simd.expm1(-rises[i]), rises[i]
        chance[i] = within if kind[i] == BOUNDED else whole
    for i in range(count):
        logs[i] = simd.log(chance[i])
    for i in range(count):  # from here on, ``chance`` is the term's slope in the rise
        chance[i] = 1 / chance[i] - (kind[i] == BOUNDED) if kind[i] else 0.0
    for i in range(count):
        pull, start = weight[i] * risk[i] * chance[i], low[i] - (kind[i] == BRESLOW)
        rows[0, i] = pull * risk[i] * (chance[i] + (kind[i] == BOUNDED))
        if kind[i]:
            value += weight[i] * logs[i]
            sums[0, high[i]] += pull
            if start:  # nothing is read at the first node
                sums[0, start] -= pull
    if len(rows) == 1:
        return value
    for i in range(count):
        w, r, rise, odds = weight[i], risk[i], rises[i], chance[i] if kind[i] == BOUNDED else 0.0
        survived, mixed = r * (total[low[i]] - total[entry[i]]), odds * (1 - (1 + odds) * rise)
        sums[1, low[i]] += w * r
        if entry[i]:
            sums[1, entry[i]] -= w * r
        rows[1, i] = w * (odds * rise + (kind[i] == BRESLOW) - survived)
        rows[2, i] = w * (survived - mixed * rise)
        rows[3, i], rows[4, i], rows[5, i] = -w * r, w * r * (1 + mixed), -w * r * mixed
    return value


@jit(nogil=True, error_model="numpy")
def _odds(
    entry: Array, low: Array, high: Array, kind: Array, weight: Array, risk: Array,
    total: Array, rows: Array, sums: Array,
) -> float:  # fmt: skip
    """As ``_hazards``, with the information's diagonal as a third of the ``sums``."""
    probability = np.ones(len(kind))
    for i in range(len(kind)):
        w, r, first, second, link = weight[i], risk[i], 0.0, 0.0, 0.0
        for k, node in enumerate((entry[i], low[i], high[i])):
            rows[3 + k, i] = 0.0
            if node == 0 or (k == 2 and kind[i] != BOUNDED):
                continue
            sign, survival = w if k else -w, 1 / (1 + total[node] * r)
            probability[i] *= survival if k else 1 / survival
            first -= sign * (1 - survival)
            second += sign * survival * (1 - survival)
            rows[3 + k, i] = sign * r * survival**2
            sums[1, node] += sign * r * survival
            sums[2, node] -= sign * (r * survival) ** 2
        if kind[i] == BOUNDED:
            rise = total[high[i]] - total[low[i]]
            probability[i] *= r * rise
            first, link = first + w, w / rise**2
            sums[0, high[i]] += w / rise
            sums[0, low[i]] -= w / rise
        rows[0, i], rows[1, i], rows[2, i] = link, first, second
    for i in range(len(kind)):
        probability[i] = weight[i] * simd.log(probability[i])
    return probability.sum()


@jit(nogil=True, error_model="numpy")
def _hazards_of_part(
    first: int, end: int, places: tuple[Array, ...], kind: Array, weight: Array,
    x: Array, beta: Array, increment: Array, total: Array, rows: Array,
) -> tuple[float, Array]:  # fmt: skip
    """The value and the sums of the rows from ``first`` to ``end``, a cacheful at a time."""
    value, sums = 0.0, np.zeros((2 if len(beta) else 1, len(total)))
    for start in range(first, end, _CACHEFUL):
        at = slice(start, min(end, start + _CACHEFUL))
        own = places[0][at], places[1][at], places[2][at], kind[at], weight[at]
        value += _hazards(*own, _risks(x[at], beta), increment, total, rows[:, at], sums)
    return value, sums


@jit(nogil=True)
def _border(
    first: int, end: int, places: tuple[Array, ...], rows: Array, x: Array, number: Array
) -> tuple[Array, Array]:
    """The information between the kept nodes and the coefficients, and among the coefficients."""
    cross, scaled = np.zeros((number[-1] + 1, x.shape[1])), np.empty((end - first, x.shape[1]))
    for i in range(first, end):
        for k in range(3):
            at, own = number[places[k][i]], rows[3 + k, i]
            if at > 0 and own != 0:  # the first node is never free
                for j in range(x.shape[1]):
                    cross[at, j] += own * x[i, j]
        own = rows[2, i]
        for j in range(x.shape[1]):
            scaled[i - first, j] = own * x[i, j]
    return cross, scaled.T @ x[first:end]


@dataclass(frozen=True)
class StepLikelihood:
    support: Support
    weight: Array
    x: Array
    link: str

    @cached_property
    def _zeros(self) -> Array:
        return np.zeros(len(self.support))

    @cached_property
    def plain_cost(self) -> Array:
        return self.support.cover(self.support.entry, self.support.low, self.weight)

    def __call__(self, beta: Array, increment: Array) -> "StepEvaluated":
        support, total, odds = self.support, self.support.within(increment), self.link == "po"
        rows = np.empty((6 if len(beta) or odds else 1, len(self.weight)))
        by_row = *support.places, support.kind, self.weight

        def of_part(at: slice) -> tuple[float, Array]:
            if not odds and at.stop - at.start > _CACHEFUL:
                whole = support.places, support.kind, self.weight, self.x, beta, increment, total
                return cast(tuple[float, Array], _hazards_of_part(at.start, at.stop, *whole, rows))
            # Few rows skip the outer kernels, so that a first small fit compiles less.
            risk = _risks(self.x[at], beta) if len(beta) else np.ones(at.stop - at.start)
            own = *(values[at] for values in by_row), risk
            sums = np.zeros((3 if odds else 2 if len(beta) else 1, len(total)))
            if odds:
                return _odds(*own, total, rows[:, at], sums), sums
            return _hazards(*own, increment, total, rows[:, at], sums), sums

        # Each part has sums of its own over all the nodes, so there must be few.
        slices = parts(len(self.weight), max(PART, 2 * len(total) // 3))
        (value, sums), *others = each(of_part, slices)
        with np.errstate(all="ignore"):
            for other, more in others:
                value += other
                sums += more
            gain = onwards(sums[0], support.anchor)
            cost = onwards(sums[1], support.anchor) if len(sums) > 1 else self.plain_cost
            diagonal = sums[2] if odds else self._zeros
            if not odds:  # the log of survival to the left ends is linear in the increments
                value -= cost @ increment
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

    def system(self, keep: Array) -> StepInformation:
        """The information, with the increments outside ``keep`` held fixed."""
        support, x = self.likelihood.support, self.likelihood.x
        low, none = support.before_event, np.zeros((len(support), 0))
        whole = StepInformation(
            low, support.high, self.rows[0], self.diagonal, none, none[:0], support.anchor
        )
        if len(self.beta):
            number, tasks = numbered(keep), [lambda: whole.merged(keep)]
            for part in parts(len(x), max(PART, 4 * number[-1])):
                tasks.append(
                    partial(_border, part.start, part.stop, support.places, self.rows, x, number)
                )
            edges, *borders = together(*tasks, rows=len(x))
            cross, corner = (np.sum(own, axis=0) for own in zip(*borders, strict=True))
        else:
            edges = whole.merged(keep)
            cross, corner = edges.cross, edges.corner
        diagonal = edges.diagonal
        if self.likelihood.link == "po":
            # The odds likelihood is concave in log B. This term, zero at the maximum, brings
            # that concavity over to B.
            slope, total = (self.gain - self.cost)[keep], self.total[keep]
            slope = slope - np.append(slope[1:], 0.0)
            diagonal = diagonal - slope / np.where(total > 0, total, np.inf)
        return StepInformation(
            edges.low, edges.high, edges.weight, diagonal, cross, corner, edges.anchor
        )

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
        by_beta = x * (self.rows[1] / self.likelihood.weight)[:, None] if len(self.beta) else x
        return sparse.hstack([by_beta, by_node], format="csr")
