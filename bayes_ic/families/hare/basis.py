"""HARE's basis functions: what they are, their names, their hierarchy and their values.

A term is a product of at most two factors in different variables. Inside, covariates are
standardised and a linear factor is centred wherever that leaves the model's span alone;
``Basis.to_users`` undoes both.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data import newdata
from bayes_ic.data.observations import Observations
from bayes_ic.errors import DataError, listed
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.records import record

TIME = -1
_NUMBER = r"(-?[0-9.]+(?:e[-+]?[0-9]+)?)"


@record("hare_factor", "variable", "knot", "levels")
class BasisFactor(NamedTuple):
    """A covariate itself, a spline with one knot in it or in time, or an indicator of levels."""

    variable: int
    knot: float | None = None
    levels: tuple[int, ...] = ()


type BasisFunction = tuple[BasisFactor, ...]


def product(*factors: BasisFactor) -> BasisFunction:
    return tuple(sorted(factors, key=lambda factor: factor.variable))


def parents(term: BasisFunction) -> Iterator[BasisFunction]:
    """The terms that must be in a model before this one."""
    for at, factor in enumerate(term):
        rest = term[:at] + term[at + 1 :]
        yield rest
        if factor.knot is not None and factor.variable != TIME:
            yield product(BasisFactor(factor.variable), *rest)


def split(term: BasisFunction) -> tuple[float | None, BasisFunction]:
    """A term's knot in time, if it has one, and its factors in the covariates."""
    return (term[0].knot, term[1:]) if term and term[0].variable == TIME else (None, term)


@record("hare_covariate", "name", "columns", "centre", "spread", "low", "high", "levels", "coding")
@dataclass(frozen=True)
class Covariate:
    """One numeric column of the design, or the columns that code one categorical covariate."""

    name: str
    columns: list[int]
    centre: float = 0.0
    spread: float = 1.0
    low: float = 0.0
    high: float = 0.0
    levels: tuple[str, ...] = ()
    #: Each level's values in those columns, standardised.
    coding: Array | None = None

    def values(self, x: Array) -> Array:
        """Standardised values, or the positions of the levels."""
        if self.coding is None:
            return np.ascontiguousarray(x[:, self.columns[0]])
        nearness = 2 * x[:, self.columns] @ self.coding.T - (self.coding**2).sum(axis=1)
        return np.argmax(nearness, axis=1)


def variables_of(data: Observations) -> list[Covariate]:
    design, found, x = data.design, [], data.rows.experienced()[0].x
    for term, columns in design.groups.items():
        owners = [name for name in design.terms.variables if columns[0] in design.columns_of(name)]
        levels = design.levels.get(owners[0], []) if len(owners) == 1 else []
        if len(levels) == len(columns) + 1 and term != design.names[columns[0]]:
            frame = newdata.typical(data, owners[0])
            coding = (
                design.coded(design.clean(frame))[:, : len(data.centre)] - data.centre
            ) / data.spread
            labels = tuple(map(str, levels))
            found.append(Covariate(owners[0], columns, levels=labels, coding=coding[:, columns]))
            continue
        for at in columns:
            centre, spread = float(data.centre[at]), float(data.spread[at])
            low, high = (float(centre + spread * end) for end in (x[:, at].min(), x[:, at].max()))
            found.append(Covariate(design.names[at], [at], centre, spread, low, high))
    return found


def _cubic(x: Array, low: float, knot: float, high: float) -> Array:
    """The cubic spline that is 0 below ``low`` and linear above ``high``, with one knot between."""
    share = (high - knot) / (high - low)
    inside = np.clip(x, low, high)
    found = share * (inside - low) ** 3 - np.maximum(inside - knot, 0.0) ** 3
    slope = 3 * (high - knot) * (knot - low)
    return (found + slope * np.maximum(x - high, 0.0)) / ((high - knot) * (knot - low) * 3)


@record("hare_basis", "variables", "degree", "origin", "last", "panels", "terms")
@dataclass(frozen=True)
class Basis:
    variables: list[Covariate]
    degree: int
    #: The span of the follow-up; and further nodes, for integrating cubic splines.
    origin: float
    last: float
    panels: Array
    terms: tuple[BasisFunction, ...] = ((),)

    def having(self, terms: Sequence[BasisFunction]) -> "Basis":
        return replace(self, terms=tuple(terms))

    @cached_property
    def time_knots(self) -> list[float]:
        return sorted({knot for term in self.terms if (knot := split(term)[0]) is not None})

    def in_time(self, knots: Sequence[float | None], times: Array) -> Array:
        """Factors in time, of size 1 and 0 in the upper tail. None stands for the constant."""
        found = np.ones((len(times), len(knots)))
        for at, knot in enumerate(knots):
            if knot is not None and self.degree == 1:
                found[:, at] = np.maximum(knot - times, 0.0) / (knot - self.origin)
            elif knot is not None:
                mirrored = _cubic(-times, -self.last, -knot, -self.origin)
                found[:, at] = mirrored / (self.last - self.origin)
        return found

    def time_basis(self, extra: Sequence[float] = ()) -> BSplines:
        inner = [*self.time_knots, *extra]
        if self.degree == 3 and inner:
            # A panel's edge next to a knot would make the B-splines ill-conditioned.
            gaps = np.abs(self.panels[:, None] - inner).min(axis=1)
            inner += self.panels[gaps > 1e-4 * (self.last - self.origin)].tolist()
        return BSplines(np.unique([self.origin, *inner, self.last]), self.degree if inner else 0)

    def _centred(self, factor: BasisFactor, term: BasisFunction) -> bool:
        return tuple(other for other in term if other != factor) in self.terms

    def factor(self, factor: BasisFactor, values: Array, centred: bool = True) -> Array:
        own = self.variables[factor.variable]
        if factor.levels:
            return np.isin(np.arange(len(own.levels)), factor.levels).astype(float)[values]
        if factor.knot is None:
            return values if centred else values + own.centre / own.spread
        low, knot, high = (np.array([own.low, factor.knot, own.high]) - own.centre) / own.spread
        if self.degree == 1:
            return np.maximum(values - knot, 0.0)
        return _cubic(values, low, knot, high)

    def in_covariates(
        self, terms: Sequence[BasisFunction], values: Sequence[Array] | dict[int, Array], count: int
    ) -> Array:
        """The covariate parts of terms, from each variable's ``values``: (rows, terms)."""
        found, known = np.empty((len(terms), count)), {}
        for row, term in zip(found, terms, strict=True):
            parts: list[Any] = [1.0, 1.0]
            for at, factor in enumerate(split(term)[1]):
                if (key := (factor, self._centred(factor, term))) not in known:
                    known[key] = self.factor(factor, values[factor.variable], key[1])
                parts[at] = known[key]
            np.multiply(parts[0], parts[1], out=row)
        return found.T

    def to_users(self) -> Array:
        """The matrix from theta to the coefficients of the terms as they are named."""
        found = np.zeros((len(self.terms), len(self.terms)))
        for column, term in enumerate(self.terms):
            options = []
            for factor in term:
                if factor.variable == TIME:
                    assert factor.knot is not None
                    unit = (factor.knot if self.degree == 1 else self.last) - self.origin
                    options.append([((factor,), 1 / unit)])
                    continue
                own = self.variables[factor.variable]
                options.append([((factor,), 1 / own.spread)])
                if factor.knot is None and not factor.levels and self._centred(factor, term):
                    options[-1].append(((), -own.centre / own.spread))  # type: ignore[arg-type]
            for choice in itertools.product(*options):
                made = tuple(factor for part, _ in choice for factor in part)
                found[self.terms.index(made), column] += np.prod([scale for _, scale in choice])
        return found

    def name(self, term: BasisFunction) -> str:
        return " * ".join(map(self._factor_name, term)) or "1"

    def _factor_name(self, factor: BasisFactor) -> str:
        if factor.variable == TIME:
            own = Covariate("t", [], spread=factor.knot or 1)
        else:
            own = self.variables[factor.variable]
        if factor.levels:
            return f"{own.name}[{', '.join(own.levels[at] for at in factor.levels)}]"
        if factor.knot is None:
            return own.name
        knot = round(factor.knot, 4 - int(np.floor(np.log10(own.spread))))
        if self.degree == 3:
            return f"cubic({own.name}, {knot:.12g})"
        if factor.variable == TIME:
            return f"({knot:.12g} - t)+"
        return f"({own.name} {'-' if knot >= 0 else '+'} {abs(knot):.12g})+"

    def parse(self, text: str) -> BasisFunction:
        """Read a term as ``name`` writes it."""
        if (text := str(text).strip()) == "1":
            return ()
        pairs = [
            (text[: found.start()], text[found.end() :])
            for found in re.finditer(r"\s*[*:]\s*", text)
        ]
        for parts in [(text,), *pairs]:
            factors = [factor for part in parts if (factor := self._parse_factor(part))]
            if len({factor.variable for factor in factors}) == len(parts):
                return product(*factors)
        raise DataError(
            f"basis has {text!r}, which is not a basis function of "
            f"{listed(v.name for v in self.variables)}. "
            "Write them like 'age', '(age - 60)+', '(12 - t)+', 'site[a, b]' or '(12 - t)+ * age'; "
            "with degree=3, 'cubic(age, 60)'. Knots must lie inside the data's range."
        )

    def _parse_factor(self, text: str) -> BasisFactor | None:
        cubic = self.degree == 3
        in_time = rf"cubic\(t, *{_NUMBER}\)" if cubic else rf"\({_NUMBER} *- *t\)\+"
        if found := re.fullmatch(in_time, text):
            knot = float(found[1])
            return BasisFactor(TIME, knot) if self.origin < knot < self.last else None
        for at, own in enumerate(self.variables):
            name = re.escape(own.name)
            spline = rf"\({name} *([-+]) *{_NUMBER}\)\+"
            if cubic:
                spline = rf"cubic\({name},() *{_NUMBER}\)"
            if own.levels and (found := re.fullmatch(rf"{name}\[(?:T\.)?(.*)\]", text)):
                chosen = [found[1]] if found[1] in own.levels else found[1].split(", ")
                if set(chosen) < set(own.levels):
                    return BasisFactor(at, None, tuple(sorted(map(own.levels.index, chosen))))
            elif text == own.name and not own.levels:
                return BasisFactor(at)
            elif found := re.fullmatch(spline, text):
                knot = -float(found[2]) if found[1] == "+" else float(found[2])
                return BasisFactor(at, knot) if own.low < knot < own.high else None
        return None

    @cached_property
    def by_time(self) -> tuple[list[BasisFunction], list[BasisFunction]]:
        """The terms that are constant in time, and one term for each covariate part that is not."""
        varying: dict[tuple[BasisFunction, tuple[bool, ...]], BasisFunction] = {((), ()): ()}
        for term in self.terms:
            if split(term)[0] is not None:
                varying.setdefault(self._part(term), term)
        constant = [term for term in self.terms if term and split(term)[0] is None]
        return constant, list(varying.values())

    def _part(self, term: BasisFunction) -> tuple[BasisFunction, tuple[bool, ...]]:
        rest = split(term)[1]
        return rest, tuple(self._centred(factor, term) for factor in rest)

    def coefficient_maps(self, splines: BSplines) -> tuple[Array, Array]:
        """From theta to the coefficients that are constant, and to those of the splines in time."""
        fixed, varying = self.by_time
        parts = [self._part(term) for term in varying]
        in_time = splines.express(
            lambda times: self.in_time([split(term)[0] for term in self.terms], times)
        )
        constant = np.zeros((len(fixed), len(self.terms)))
        moving = np.zeros((len(varying), splines.size, len(self.terms)))
        for column, term in enumerate(self.terms):
            if term in fixed:
                constant[fixed.index(term), column] = 1.0
            else:
                moving[parts.index(self._part(term)), :, column] = in_time[:, column]
        return constant, moving.reshape(-1, len(self.terms))

    def of_subjects(self, terms: Sequence[BasisFunction], x: Array) -> Array:
        """The covariate parts of terms, from standardised covariates."""
        used = {factor.variable for term in terms for factor in split(term)[1]}
        return self.in_covariates(terms, {at: self.variables[at].values(x) for at in used}, len(x))
