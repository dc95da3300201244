"""x'beta, for the columns that the formula makes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Subjects
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Sizes, places_of
from bayes_ic.parameters.declarations import Fixed, Random, Split, Spread
from bayes_ic.parameters.priors import HORSESHOE, Prior, PriorChoices
from bayes_ic.parameters.reported import CONSTANT, Reported, ReportedTable, each_of
from bayes_ic.records import record
from bayes_ic.terms.term import Term

BETA = "beta"


@record("linear_term", "columns")
@dataclass(frozen=True)
class LinearTerm(Term):
    """Its coefficients are those of the standardised columns."""

    columns: int

    @property
    def sizes(self) -> Sizes:
        return {BETA: self.columns}

    def design(self, subjects: Subjects) -> Array:
        return subjects.x[:, : self.columns]


@record("horseshoe")
@dataclass(frozen=True)
class Horseshoe(Spread):
    """The scales are the global one, the slab's variance, and a local one for each coefficient."""

    def log_sd(self, ops: Ops, logs: Any) -> Any:
        free = logs[..., 0, None] + logs[..., 2:]
        return free - ops.softplus(2 * free - logs[..., 1, None]) / 2


def _shrunk(name: str, terms: list[str], prior: Prior, events: float) -> Random:
    """A standardised column's coefficient has a standard error of about 1 / sqrt(events)."""
    share, slab, df = prior.parameters.values()
    scales = [
        Fixed(f"{name}_global", [Prior("HalfCauchy", beta=share / (1 - share) / np.sqrt(events))]),
        Fixed(f"{name}_slab", [Prior("InverseGamma", alpha=df / 2, beta=df * slab**2 / 2)]),
        Fixed(f"{name}_local", [Prior("HalfCauchy", beta=1)] * len(terms), f"{name}_of", terms),
    ]
    return Random(name, len(terms), scales, spread=Horseshoe(), names=terms)


def _chosen(data: Observations, priors: PriorChoices) -> list[Prior]:
    """Normal(0, 2.5) for a step of one SD, or between the values of a two-valued covariate."""
    design, x = data.design, data.rows.experienced()[0].x[:, : len(data.spread)]
    two_valued = ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
    steps = np.where(two_valued, np.ptp(x, axis=0), 1.0) * data.spread
    groups = design.own_columns() | design.groups
    return priors.by_term(design.names, groups, [Prior("Normal", sigma=2.5 / s) for s in steps])


def coefficient_priors(data: Observations, priors: PriorChoices | None) -> Fixed | Split:
    """A part for each kind of prior. Without ``priors`` it is for a fit, which reads its size."""
    names = data.design.names
    if priors is None:
        return Fixed(BETA, [Prior("Normal")] * len(names))
    chosen = _chosen(data, priors)
    kinds = [
        own
        if own.distribution == HORSESHOE
        else (own.distribution, np.size(own.parameters.get("w", 0)))
        for own in chosen
    ]
    distinct = list(dict.fromkeys(kinds))
    owner = np.array([distinct.index(kind) for kind in kinds], dtype=np.intp)
    parts: list[Fixed | Random] = []
    for part in range(len(distinct)):
        index = np.flatnonzero(owner == part)
        own, terms = [chosen[at] for at in index], [names[at] for at in index]
        name = f"{BETA}_{own[0].distribution}"
        name += f"_{part}" if any(other.name == name for other in parts) else ""
        if own[0].distribution == HORSESHOE:
            events = data.rows.weight @ np.isfinite(data.rows.right)
            parts.append(_shrunk(name, terms, own[0], float(events)))
        else:
            name, dim = (BETA, "term") if len(distinct) == 1 else (name, f"{name}_of")
            parts.append(Fixed(name, own, dim, terms, factor=1 / data.spread[index]))
    return Split(BETA, parts, owner, dict(zip(names, map(str, chosen), strict=True)))


def coefficient_rows(data: Observations) -> list[Reported]:
    """The coefficients on the scale of the user's covariates."""
    return each_of(BETA, data.design.names, 1 / data.spread)


def leading_coefficients(data: Observations) -> ReportedTable:
    """The same, for an estimator whose parameter vector begins with beta."""
    return ReportedTable.of(coefficient_rows(data), places_of({BETA: len(data.spread)}))


def at_zero(data: Observations) -> dict[str, Array]:
    """The weights that move a predictor from the covariates' means to covariates of zero."""
    offset = data.design.extras.offset
    mean_offset = 0.0 if offset is None else data.standardisation.centre[offset]
    return {BETA: -data.centre / data.spread, CONSTANT: np.array(-mean_offset)}
