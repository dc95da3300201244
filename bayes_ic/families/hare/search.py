"""Stepwise addition by Rao statistics, then deletion by Wald statistics."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.families.hare.basis import TIME, Basis, BasisFactor, BasisFunction, parents, product
from bayes_ic.families.hare.episodes import RowEpisodes
from bayes_ic.families.hare.likelihood import BasisLikelihood
from bayes_ic.families.hare.rao import Scorer
from bayes_ic.inference.newton import FitFailure, Maximum, maximise
from bayes_ic.numerics.objective import Derivatives
from bayes_ic.records import record

#: Knots tried in each round of a knot search, and the most levels whose every subset is tried.
TRIED, EXHAUSTIVE = 9, 8
#: A term, and what gives the log-likelihood once it has joined with a coefficient of 0.
type Candidate = tuple[BasisFunction, Callable[[], Derivatives]]


@record("hare_step", "basis", "stage", "maximum")
@dataclass(frozen=True)
class FittedBasis:
    """A fitted basis on the search's path."""

    basis: Basis
    found: Maximum
    stage: str

    @property
    def maximum(self) -> dict[str, Any]:
        """What a saved file holds of ``found``."""
        names = "theta", "value", "information", "converged", "iterations"
        return {name: getattr(self.found, name) for name in names}

    @classmethod
    def from_record(cls, basis: Basis, stage: str, maximum: dict[str, Any]) -> "FittedBasis":
        at = Derivatives(maximum["value"], 0 * maximum["theta"], -maximum["information"])
        return cls(basis, Maximum(likelihood=at, **maximum), stage)


@dataclass
class _Knots:
    """A search among one variable's values: a spread of them, then a finer one near the best."""

    variable: int
    values: Array
    best: tuple[float, BasisFunction] = (0.0, ())

    def terms(self) -> list[BasisFunction]:
        places = np.linspace(-1, len(self.values), TRIED + 2)[1:-1].round().astype(int)
        places = np.arange(len(self.values)) if len(self.values) <= 2 * TRIED else places
        return [(BasisFactor(self.variable, float(knot)),) for knot in self.values[places]]

    def narrow(self, terms: list[BasisFunction], statistics: Array) -> None:
        at = int(statistics.argmax())
        if statistics[at] > self.best[0]:
            self.best = float(statistics[at]), terms[at]
        knots = [-np.inf, *(term[0].knot for term in terms), np.inf]
        near = (self.values > knots[at]) & (self.values < knots[at + 2])
        all_tried = len(terms) == len(self.values)
        self.values = self.values[:0] if all_tried else self.values[near]


@dataclass
class BasisSearch:
    rows: Rows
    empty: Basis
    offset: float
    proportional: bool
    additive: bool
    banned: set[BasisFunction] = field(default_factory=set)
    _last: BasisLikelihood | None = None

    @cached_property
    def blocks(self) -> list[RowEpisodes]:
        return RowEpisodes.cover(
            self.rows, np.r_[self.empty.origin, self.empty.panels, self.empty.last]
        )

    def likelihood(self, basis: Basis) -> BasisLikelihood:
        """The last one is kept, since a fit's neighbours are scored next."""
        if self._last is None or self._last.basis is not basis:
            self._last = BasisLikelihood(self.blocks, basis, self.offset)
        return self._last

    def fit(
        self, basis: Basis, start: Array, stage: str, known: Derivatives | None = None
    ) -> FittedBasis:
        found = maximise(self.likelihood(basis), start, known=known, tolerance=1e-6, max_iter=60)
        return FittedBasis(basis, found, stage)

    @cached_property
    def _places(self) -> dict[int, Array]:
        """Where knots may go: the distinct values of each numeric covariate, and of time."""
        x = self.rows.experienced()[0].x
        found = {TIME: np.unique(np.append(self.rows.end_points, self.empty.origin))}
        for at, own in enumerate(self.empty.variables):
            if not own.levels:
                found[at] = own.centre + own.spread * np.unique(own.values(x))
        return found

    def _knots(self, basis: Basis) -> Iterator[_Knots]:
        for variable, values in self._places.items():
            if variable == TIME or (BasisFactor(variable),) in basis.terms:
                taken = [
                    term[0].knot
                    for term in (*basis.terms, *self.banned)
                    if len(term) == 1 and term[0].variable == variable
                ]
                ranks = np.append(
                    values.searchsorted([knot for knot in taken if knot is not None]),
                    [0, len(values) - 1],
                )
                # Two knots with hardly any data between them would fit only noise.
                fewest = min(len(values) // 25, 5 + len(values) // 200)
                apart = np.ones(len(values), dtype=bool)
                for rank in ranks:
                    apart[max(rank - fewest, 0) : rank + fewest + 1] = False
                if apart.any():
                    yield _Knots(variable, values[apart])

    def _subsets(self, variable: int, basis: Basis) -> Iterator[BasisFunction]:
        """Without the reference level, since a subset and the rest make the same model."""
        others = range(1, len(basis.variables[variable].levels))
        if len(others) < EXHAUSTIVE:
            sets = [s for size in others for s in itertools.combinations(others, size)]
        else:
            # Levels in order of their crude rates, cut in two at each place, and each on its own.
            seen, weight = self.rows.experienced()
            level = basis.variables[variable].values(seen.x)
            events, time = (
                np.bincount(level, weight * own, len(others) + 1) + 1e-9
                for own in (np.isfinite(seen.right), seen.midpoints - seen.entry)
            )
            order = np.argsort(events / time).tolist()
            halves = [order[:at] if 0 in order[at:] else order[at:] for at in others]
            sets = [*((at,) for at in others), *(tuple(sorted(half)) for half in halves)]
        return ((BasisFactor(variable, None, subset),) for subset in dict.fromkeys(sets))

    def _allowed(self, basis: Basis) -> list[BasisFunction]:
        """Every new covariate, subset and product that the hierarchy admits."""
        terms: list[BasisFunction] = []
        for at, own in enumerate(basis.variables):
            terms += self._subsets(at, basis) if own.levels else [(BasisFactor(at),)]
        singles = [term[0] for term in basis.terms if len(term) == 1 and not self.additive]
        for pair in itertools.combinations(singles, 2):
            variables = {factor.variable for factor in pair}
            if len(variables) == 2 and not (self.proportional and TIME in variables):
                terms.append(product(*pair))
        present = set(basis.terms)
        return [
            t
            for t in terms
            if t not in present and t not in self.banned and present.issuperset(parents(t))
        ]

    def _ranked(self, step: FittedBasis) -> list[Candidate]:
        basis, searches = step.basis, list(self._knots(step.basis))
        scorer, terms = Scorer(self.likelihood(basis), step.found), self._allowed(basis)
        scored = list(zip(scorer.of_terms(terms), terms, strict=True))
        for _ in range(2):
            going = [search for search in searches if len(search.values)]
            tried = [search.terms() for search in going]
            statistics = scorer.of_terms(
                [term for own in tried for term in own if term[0].variable != TIME]
            )
            for search, own in zip(going, tried, strict=True):
                if search.variable == TIME:
                    knots = tuple(term[0].knot or 0.0 for term in own)
                    search.narrow(own, scorer.of_time_knots(knots))
                else:
                    search.narrow(own, statistics[: len(own)])
                    statistics = statistics[len(own) :]
        scored += [search.best for search in searches]
        return [
            (term, partial(scorer.with_term, term))
            for statistic, term in sorted(scored, key=lambda pair: -pair[0])
            if statistic > 1e-6
        ]

    def _added(self, step: FittedBasis, only: list[Candidate] | None = None) -> FittedBasis | None:
        for term, at_zero in only or self._ranked(step)[:8]:
            larger = step.basis.having([*step.basis.terms, term])
            try:
                trial = self.fit(larger, np.append(step.found.theta, 0.0), "add", at_zero())
            except FitFailure:
                continue
            # A covariate without a finite effect stays, to be reported. Any other such term goes.
            plain = len(term) == 1 and term[0].knot is None
            bounded = trial.found.undetermined.sum() <= step.found.undetermined.sum()
            if plain or (trial.found.converged and bounded):
                return trial
            self.banned.add(term)
        return None

    def _deleted(self, step: FittedBasis) -> FittedBasis:
        terms, theta, covariance = step.basis.terms, step.found.theta, step.found.covariance
        needed = {parent for term in terms for parent in parents(term)}
        wald = np.where(step.found.undetermined, 1e9, theta**2 / np.diag(covariance))
        at = min((k for k, term in enumerate(terms) if term not in needed), key=wald.__getitem__)
        basis = step.basis.having(terms[:at] + terms[at + 1 :])
        moved = theta - covariance[at] * theta[at] / covariance[at, at]
        try:
            if (trial := self.fit(basis, np.delete(moved, at), "delete")).found.converged:
                return trial
        except FitFailure:
            pass
        return self.fit(basis, np.zeros(len(basis.terms)), "delete")

    def _sweep(
        self,
        path: list[FittedBasis],
        step: FittedBasis,
        max_terms: int,
        advance: Callable[[int], None],
    ) -> None:
        """Add terms to ``step``, then delete them, keeping what betters the path."""
        while len(step.basis.terms) < max_terms and (larger := self._added(step)):
            _record(path, step := larger)
            advance(2)
        while len(step.basis.terms) > 2:
            _record(path, step := self._deleted(step))
            advance(1)

    def _overlooked(self, path: list[FittedBasis], max_terms: int) -> list[FittedBasis]:
        """Two steps from the best model that pay only together: a covariate, and what it admits.

        An effect that changes sign, as with crossing hazards, can be nil on average.
        """

        def bic(step: FittedBasis) -> float:
            return float(np.log(self.rows.count) * len(step.basis.terms) - 2 * step.found.value)

        best = min(path, key=bic)
        used = {TIME, *(factor.variable for term in best.basis.terms for factor in term)}
        if len(best.basis.terms) + 2 > max_terms or len(used) > len(best.basis.variables):
            return []
        for term, at_zero in self._ranked(best):
            if term[0].variable not in used:
                used.add(term[0].variable)
                first = self._added(best, [(term, at_zero)])
                if first and (second := self._added(first)) and bic(second) < bic(best) - 1e-3:
                    return [first, second]
        return []

    def run(self, max_terms: int, advance: Callable[[int], None]) -> list[FittedBasis]:
        """The best model seen of each size, smallest first."""
        path = [self.fit(self.empty, np.zeros(1), "add")]
        self._sweep(path, path[0], max_terms, advance)
        while steps := self._overlooked(path, max_terms):
            for step in steps:
                _record(path, step)
            self._sweep(path, steps[-1], max_terms, lambda _: None)
        self._last = None
        return path


def _record(path: list[FittedBasis], step: FittedBasis) -> None:
    if (at := len(step.basis.terms) - 1) == len(path):
        path.append(step)
    elif step.found.value > path[at].found.value + 1e-5:
        path[at] = step
