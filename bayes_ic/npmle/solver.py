"""The joint maximum over a step baseline and the coefficients, by Newton with support reduction.

Most increments are zero at the maximum. Each round takes the positive ones and, from each gap
between them, the one whose gradient most wants to rise; solves the quadratic model under the
constraint that none is negative; and searches along that step. It stops on the Kuhn-Tucker
conditions: no gain from moving a positive increment, and none from raising a zero one.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.npmle.information import StepInformation
from bayes_ic.npmle.likelihood import StepEvaluated, StepLikelihood
from bayes_ic.npmle.paths import PathEvaluated, PathLikelihood
from bayes_ic.npmle.support import BRESLOW, CENSORED, onwards, running_sum
from bayes_ic.numerics.caching import LightKernel

type AnyStepLikelihood = StepLikelihood | PathLikelihood
type Evaluated = StepEvaluated | PathEvaluated


@dataclass(frozen=True)
class Solution:
    at: Evaluated
    converged: bool
    iterations: int

    @property
    def active(self) -> Array:
        return (self.at.increment > 0) | self.at.likelihood.support.anchor


@LightKernel
def _stab(low: Array, high: Array, kind: Array, chosen: Array) -> None:
    """Add the fewest nodes that leave no event's interval without one."""
    needed = np.full(len(chosen), -1, dtype=np.int32)
    for i in range(len(kind)):
        if kind[i] != CENSORED:
            needed[high[i]] = max(needed[high[i]], low[i] - (kind[i] == BRESLOW))
    last = 0
    for node in range(len(chosen)):
        if chosen[node] or needed[node] >= last:
            chosen[node], last = True, node


@LightKernel
def candidates(active: Array, gain: Array, cost: Array, tolerance: float) -> tuple[Array, bool]:
    keep, best, most, found = active.copy(), -1, tolerance, False
    for node in range(len(active) + 1):
        if node == len(active) or active[node]:
            if best >= 0:
                keep[best] = found = True
            best, most = -1, tolerance
            continue
        excess = (gain[node] - cost[node]) / (abs(cost[node]) + 1e-9)
        if excess > most:
            best, most = node, excess
    return keep, found


def feasible(likelihood: AnyStepLikelihood, increment: Array) -> Array:
    """Give every event a positive probability, adding small increments where one has none."""
    support = likelihood.support
    chosen = (increment > 0) | support.anchor
    _stab(support.low, support.high, support.kind, chosen)
    small = np.median(increment[increment > 0]) / 4 if increment.any() else 0.1
    return np.where(chosen & ~support.anchor & (increment == 0), small, increment)


def rough_start(likelihood: AnyStepLikelihood) -> Array:
    """Hazards on a few nodes, with each event spread evenly over those in its interval."""
    support, weight = likelihood.support, likelihood.weight
    chosen = support.anchor.copy()
    _stab(support.low, support.high, support.kind, chosen)
    chosen[:: max(1, len(support) // int(1 + 2 * len(weight) ** (1 / 3)))] = True
    few = support.keeping(chosen)
    low = few.before_event
    share = np.where(few.kind == CENSORED, 0.0, weight / np.maximum(few.high - low, 1))
    events = np.maximum(few.cover(low, few.high, share), 0.0)
    at_risk = few.cover(few.entry, few.low, weight) + few.cover(few.low, few.high, weight / 2)
    hazard = np.where(few.anchor | (events < 1e-9), 0.0, events / np.maximum(at_risk, 0.5))
    if likelihood.link == "po":
        odds = np.expm1(few.within(np.minimum(hazard, 1.0)) ** 0.9)
        hazard = np.where(few.anchor, 0.0, np.diff(odds, prepend=0.0))
    increment = np.zeros(len(support))
    increment[chosen] = hazard
    return increment


def _newton(system: StepInformation, slope: Array, score: Array) -> tuple[Array, Array]:
    """The unconstrained step in B and in beta."""
    solved = system.solve(np.column_stack([slope, system.cross]))
    alone, drift = solved[:, 0], -solved[:, 1:]
    if not len(score):
        return alone, score
    values, vectors = np.linalg.eigh(system.corner + system.cross.T @ drift)
    if values[0] <= 0:  # far from the maximum, the likelihood need not be concave
        values = np.abs(values) + 0.05 * np.abs(values).max() + 1e-12
    step = vectors @ ((score - system.cross.T @ alone) @ vectors / values)
    step /= max(1.0, np.abs(step).max() / 2)
    return alone + drift @ step, step


@dataclass(frozen=True)
class _Quadratic:
    """The quadratic model on the working nodes; ``slope`` is its gradient in the increments."""

    system: StepInformation
    increment: Array
    slope: Array
    score: Array
    bounded: Array

    def step(self, zeroed: Array) -> tuple[Array, Array, Array]:
        """The best step that sends these increments to zero, and their gradients after it."""
        system, anchor = self.system, self.system.anchor
        forced = np.where(zeroed, -self.increment, 0.0)
        total, slope = running_sum(forced, anchor), self.slope - np.append(self.slope[1:], 0.0)
        if zeroed.any():
            pushed = np.add.reduceat(slope - system.times(total), np.flatnonzero(~zeroed))
            free, beta = _newton(system.merged(~zeroed), pushed, self.score - total @ system.cross)
            total = total + free[np.cumsum(~zeroed) - 1]
            after = onwards(slope - system.times(total) - system.cross @ beta, anchor)
        else:
            (total, beta), after = _newton(system, slope, self.score), forced
        return np.where(zeroed | anchor, forced, np.diff(total, prepend=0.0)), beta, after

    def gain(self, change: Array, beta: Array) -> float:
        return float(self.slope @ change + self.score @ beta)

    def constrained(self) -> tuple[Array, Array]:
        """Pivot whole blocks in and out. If that finds no ascent, stop at the first boundary."""
        zeroed = np.zeros(len(self.increment), dtype=bool)
        for turn in range(60):
            change, beta, after = self.step(zeroed)
            negative = self.bounded & ~zeroed & (self.increment + change < 0)
            if not negative.any():
                if self.gain(change, beta) >= 0:
                    return change, beta
                break
            if turn < 4:  # later, to end any cycle, none is released again
                zeroed &= after <= 0
            zeroed |= negative
        zeroed[:] = False
        while True:
            change, beta, _ = self.step(zeroed)
            if not (negative := (self.increment == 0) & (change < 0)).any():
                break
            zeroed |= negative
        falling = self.bounded & (change < 0)
        reach = np.min(self.increment[falling] / -change[falling], initial=1.0)
        emptied = self.increment + reach * change < 1e-14 * self.increment
        return np.where(emptied, -self.increment, reach * change), reach * beta


def _pruned(at: Evaluated) -> Evaluated:
    """Drop increments that only rounding keeps above zero. They would count as parameters."""
    idle = (at.increment > 0) & (at.increment * at.gain < 1e-6)
    if idle.any():
        without = at.likelihood(at.beta, np.where(idle, 0.0, at.increment))
        if without.value > at.value - 1e-10:
            return without
    return at


def _revived(at: Evaluated) -> Evaluated:
    """Rescale increments that are far too small. Newton's method would only double them."""
    active = np.flatnonzero(at.increment > 0)
    starved = active[(at.gain[active] > 2 * at.cost[active]) & (at.cost[active] > 0)]
    if not len(starved):
        return at
    increment = at.increment.copy()
    increment[starved] *= np.minimum(at.gain[starved] / at.cost[starved], 100.0)
    trial = at.likelihood(at.beta, increment)
    return trial if trial.value > at.value else at


def solve(
    likelihood: AnyStepLikelihood,
    beta: Array,
    increment: Array,
    *,
    hold_beta: bool = False,
    tolerance: float = 1e-10,
    max_iter: int = 300,
) -> Solution:
    """Maximise from a feasible start, until a round would gain less than ``tolerance``."""
    support = likelihood.support
    # The only node in some event's interval cannot reach zero, and is moved on its own scale.
    lone = np.zeros(len(support), dtype=bool)
    lone[support.high[(support.kind == BRESLOW) | (support.high - support.low == 1)]] = True
    at, stalled = likelihood(beta, increment), 0
    if not np.isfinite(at.value):
        return Solution(at, False, 0)
    for iteration in range(max_iter):
        active = (at.increment > 0) | support.anchor
        keep, violated = candidates(active, at.gain, at.cost, np.sqrt(tolerance) / 1e3)
        system, score = at.system(keep), at.score
        if hold_beta:
            system = replace(system, cross=system.cross[:, :0], corner=system.corner[:0, :0])
            score = score[:0]
        keep = np.flatnonzero(keep)
        current, own, slope = at.increment[keep], lone[keep], at.gain[keep] - at.cost[keep]
        model = _Quadratic(system, current, slope, score, ~own & ~system.anchor)
        change, move = model.constrained()
        gain, rounding = model.gain(change, move), 1e-14 * (1 + abs(at.value))
        stalled += gain < max(tolerance, 100 * rounding)
        settled = np.abs(change).sum() <= 100 * tolerance * current.sum() or tolerance > 1e-9
        if (gain < tolerance and settled and not violated) or stalled > (4 if violated else 1):
            return Solution(_pruned(at), True, iteration)
        for length in 0.5 ** np.arange(40):
            increment = np.zeros(len(support))
            shrunk = current / (1 - length * np.minimum(change, 0.0) / np.where(own, current, 1.0))
            increment[keep] = np.where(own & (change < 0), shrunk, current + length * change)
            trial = likelihood(at.beta if hold_beta else at.beta + length * move, increment)
            if trial.value >= at.value + 1e-4 * length * gain - 10 * rounding:
                at = _revived(trial) if gain > 0.5 else trial
                break
        else:
            return Solution(at, gain < 1e-6, iteration)
    return Solution(at, False, max_iter)
