"""A fit with random effects: how finely they are integrated out, and what is then known of them."""

from dataclasses import replace
from typing import cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.groupings import check_replicated, independent_units, lies_within
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.engine.estimates import Estimate
from bayes_ic.errors import DataError, listed
from bayes_ic.inference.newton import maximise
from bayes_ic.likelihood.integrated import MarginalLikelihood, integrated_term, lifted
from bayes_ic.likelihood.likelihood import general_objective
from bayes_ic.likelihood.regression import Regression, block_name
from bayes_ic.results.spreads import boundary_notes
from bayes_ic.terms.integrated import SPREAD, IntegratedEffects

#: The numbers of nodes that are tried for each effect, and the most for all of a level's together.
_NODES, _MOST_NODES = (3, 5, 7, 9, 13, 19, 29, 45, 69), 125
#: The error that the log-likelihood may have, for each hundred groups or fewer.
_ACCURACY = 3e-4
#: Below this many groups, their SD is too vague to be taken as known.
FEW_GROUPS = 30
#: Groups are small if they have fewer subjects than this, on average.
_SMALL = 10


def _choices(term: IntegratedEffects) -> list[int]:
    able = [nodes for nodes in _NODES if nodes ** len(term.effects) <= _MOST_NODES]
    return able if len(term.groupings) == 1 and able else [1]


def _with_nodes(regression: Regression, nodes: int) -> Regression:
    term = cast(IntegratedEffects, integrated_term(regression))
    return regression.with_term(term, replace(term, nodes=nodes))


def _allowed_error(term: IntegratedEffects) -> float:
    return _ACCURACY * max(1.0, term.levels[0] / 100)


def piloted(
    regression: Regression, data: Observations, start: Array, precision: Array
) -> tuple[Regression, Array]:
    """The regression with enough nodes, as judged at a rough maximum; and that maximum."""
    term, rows = cast(IntegratedEffects, integrated_term(regression)), data.rows
    choices, precision = _choices(term), np.maximum(precision, 1e-3)
    some = rows.take(slice(None, None, 1 + len(rows) // 10_000))
    start = maximise(general_objective(regression, some), start, precision, tolerance=0.01).theta
    start[regression.places[SPREAD]] = term.start(data)
    rough = MarginalLikelihood(
        _with_nodes(regression, choices[min(1, len(choices) - 1)]), _some_groups(rows)
    )
    theta = maximise(rough, start, precision, tolerance=0.05, max_iter=30).theta
    nodes, before = choices[0], np.nan
    for finer in choices[1:] and choices:
        value = MarginalLikelihood(_with_nodes(regression, finer), rough.rows).value(theta)
        if abs(value - before) < _allowed_error(term) * rough.rows.count / rows.count:
            break
        nodes, before = finer, value
    return _with_nodes(regression, nodes), lifted(regression, theta)


def _some_groups(rows: Rows) -> Rows:
    """About 10,000 rows, if they are in so many independent groups that a sample will do."""
    units = independent_units(rows)
    if units is None or (stride := min(len(rows) // 10_000, int(units.max()) // 500)) < 2:
        return rows
    return rows.where(units % stride == 0)[1]


def by_units(rows: Rows) -> Rows:
    """With the outermost groups as the clusters, for a sandwich or a bootstrap."""
    if rows.group is None or rows.cluster is not None:
        return rows
    return replace(rows, cluster=independent_units(rows))


def check_groups(data: Observations, resampled: bool) -> None:
    """Refuse what a fit cannot do. ``resampled`` errors are the sandwich's or the bootstrap's."""
    rows = data.rows
    if rows.group is None:
        return
    if data.has_states and (resampled or rows.cluster is not None):
        raise ValueError(
            "With several events, random effects take neither cluster= nor robust or bootstrap "
            "errors. Keep the one or the other."
        )
    for grouping, codes in zip(data.groupings, rows.group.T, strict=True):
        check_replicated(grouping, codes, rows)
        if rows.cluster is not None and not lies_within(codes, rows.cluster):
            raise DataError(
                f"Some groups of {grouping.name!r} span several clusters of "
                f"{data.roles.cluster!r}, which are then not independent. Leave out cluster=."
            )
    if resampled and by_units(rows).cluster is None:
        raise ValueError(
            "With crossed groups there are no independent units to resample or to sum over. Use "
            "se='model', or sample()."
        )


def with_effects(estimate: Estimate, data: Observations) -> Estimate:
    """The estimate with each level's effects, and any doubts that the groups give cause for."""
    meaning, rows = estimate.interpretation, data.rows
    if not data.groupings:
        return estimate
    remarks = estimate.remarks + entered_late(data) + _between_few(data)
    if data.has_states:  # those have their effects among the parameters
        return replace(estimate, remarks=remarks)
    regression = meaning.regression
    term = cast(IntegratedEffects, integrated_term(regression))
    theta, marginal = estimate.theta[: regression.size], MarginalLikelihood(regression, rows)
    regression = regression.with_term(term, replace(term, estimated=marginal.estimated(theta)))
    notes = [_method(term), *boundary_notes(term, term.root(theta[None], regression.places)[0])]
    remarks += _rough_integral(regression, term, theta, estimate, rows)
    return replace(
        estimate,
        interpretation=replace(meaning, curves=regression, notes=meaning.notes + notes),
        resampled=by_units(rows),
        remarks=remarks,
    )


def _method(term: IntegratedEffects) -> str:
    if term.nodes == 1:
        return "The random effects are integrated out by Laplace's approximation."
    return f"The random effects are integrated out by adaptive quadrature, with {term.nodes} nodes."


def _rough_integral(
    regression: Regression, term: IntegratedEffects, theta: Array, estimate: Estimate, rows: Rows
) -> list[str]:
    """Laplace's approximation needs several events in a group, unless the effects are small."""
    if term.nodes > 1:
        finer = MarginalLikelihood(_with_nodes(regression, term.nodes + 4), rows).value(theta)
        if (error := abs(finer - estimate.log_likelihood)) < 100 * _allowed_error(term):
            return []
        return [
            f"The random effects are too large for the quadrature, whose log-likelihood is off by "
            f"{error:.2g}. Compare with sample()."
        ]
    variances = (term.root(theta[None], regression.places)[0] ** 2).sum(axis=1) * term.units**2
    events = rows.weight @ np.isfinite(rows.right) / np.array(term.levels)
    poor = (events < 3) & (np.bincount(term.factor, variances) > 0.25)
    if not poor.any():
        return []
    names = listed([own.name for own, flag in zip(term.groupings, poor, strict=True) if flag])
    return [
        f"The groups of {names} have few events each, so Laplace's approximation may understate "
        "their SD and shrink the coefficients. sample() makes no such approximation."
    ]


def entered_late(data: Observations) -> list[str]:
    """In small groups, who survives to enter decides which groups are seen at all."""
    rows = data.rows
    if not data.groupings or not rows.entry.any():
        return []
    if rows.copies.sum() >= _SMALL * max(map(len, data.group_tables)):
        return []
    return [
        "With late entry, the random effects are those of the groups that came under observation. "
        "If frail groups were lost before entry, the SD and the coefficients are nearer to 0 than "
        "in the whole population."
    ]


def _between_few(data: Observations) -> list[str]:
    """Name the coefficients that are, in effect, estimated from a few groups."""
    rows, found = data.rows.experienced()[0], []
    columns = [(name, name, at) for at, name in enumerate(data.design.names)]
    for part in data.design.parts if data.has_states else ():
        design, place = data.design.part(part)
        columns += [
            (block_name(part, own), own, at) for at, own in enumerate(design.names, place.start)
        ]
    for grouping, codes in zip(data.groupings, cast(Array, rows.group).T, strict=True):
        if (count := len(np.unique(codes))) < FEW_GROUPS:
            names = [
                name
                for name, own, at in columns
                if own in grouping.effects or lies_within(codes, rows.x[:, at])
            ]
            if names:
                found.append(
                    f"{listed(names)} is estimated from the differences between only {count} "
                    f"groups of {grouping.name!r}. Its limits take their SD as known, and so are "
                    "too narrow; those of sample() do not."
                )
    return found
