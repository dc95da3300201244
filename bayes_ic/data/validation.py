"""The one validation at the entrance: a formula and a table become ``Observations``."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, histories, limits, marks
from bayes_ic.data.combinations import check_combination, check_shares
from bayes_ic.data.covariates import check_rank, clean_covariate, lookalike_ids, lookalike_levels
from bayes_ic.data.design import Design
from bayes_ic.data.formula.evaluation import Evaluator
from bayes_ic.data.formula.first_release import FirstReleaseEvaluator, as_first_read
from bayes_ic.data.formula.parsing import Names, split
from bayes_ic.data.formula.terms import RightSide
from bayes_ic.data.formula.tree import Call
from bayes_ic.data.groupings import check_groupings, group_codes
from bayes_ic.data.kept import Kept
from bayes_ic.data.observations import Observations, Source
from bayes_ic.data.paths import Measurements, Paths, Pieces, link_spells, measurements, paths_layout
from bayes_ic.data.references import check_references, with_references
from bayes_ic.data.responses import Ends, parse_response, read_ends
from bayes_ic.data.roles import Roles
from bayes_ic.data.rows import Rows
from bayes_ic.data.screening import screened
from bayes_ic.data.sightings import check_origins
from bayes_ic.data.survey import SurveyColumns
from bayes_ic.errors import DataError, DataWarning, listed, warn
from bayes_ic.progress import waiting


def check_storable(roles: Roles) -> None:
    """Refuse a formula that a saved file could not hold, before any data are read."""
    left_side, right_side = split(roles.formula)
    parse_response(left_side, Names())
    RightSide.parse(right_side, Names()).in_roles(roles, Names())


@waiting("Checking the data")
def observe(
    roles: Roles, data: Any, outside: Mapping[str, Any] | None, paths: Paths | None = None
) -> Observations:
    """Validate a table against a formula.

    ``outside`` holds the names in the user's program. With None, the formula can run no code.
    """
    found = validated(roles, data, outside, paths)
    _check_information(found)
    return found


def response_of(roles: Roles, frame: pd.DataFrame) -> Ends:
    """The response alone, for a model that must see it to know its own form."""
    names = Names(frame.columns, {})
    evaluator = Evaluator(frame, {}, np.ones(len(frame)), "The response")
    return read_ends(parse_response(split(roles.formula)[0], names), evaluator, roles.closed)


def validated(
    roles: Roles, data: Any, outside: Mapping[str, Any] | None, paths: Paths | None = None
) -> Observations:
    """The same, for rows that need not be enough for a model by themselves."""
    roles.check()
    left_side, right_side = split(roles.formula)
    frame = columns.as_frame(data)
    if not len(frame):
        raise DataError("The data have no rows.")
    limits.check_rows(len(frame))
    names = Names(frame.columns, outside, lenient=roles.first_release)
    # A mistyped column in the response must not find a variable of that name in the program.
    own_names = replace(names, outside=None if outside is None else {})
    response = parse_response(left_side, own_names)
    terms, paths, stratifiers = _terms(roles, right_side, names, paths)
    evaluator: Callable[..., Evaluator] = Evaluator
    if roles.first_release:
        stored = dict(frame.dtypes) | ({} if paths is None else dict(paths.table.dtypes))
        frame, evaluator = as_first_read(frame), partial(FirstReleaseEvaluator, stored=stored)

    def read(call: Call) -> Ends:
        return read_ends(
            call, evaluator(frame, {}, np.ones(len(frame)), "The response"), roles.closed
        )

    ends = read(response)
    if paths is not None and roles.id is None:
        roles = replace(roles, id=paths.id)
    check_combination(roles, ends)
    measured = [] if paths is None else paths.covariates
    fixed = [name for name in terms.variables if name not in measured]
    cleaned = _cleaned(frame, roles, stratifiers, terms.grouping_columns, fixed)
    if roles.reference:
        cleaned, paths = with_references(roles, terms, cleaned, frame, paths)
    if roles.states is not None:
        ends = histories.with_states(ends, roles.states, frame, response, own_names, read)
    carried: list[str] = []
    if ends.kind == "State":
        cleaned, carried = histories.carried_forward(cleaned, roles, ends.left)
    if ends.kind in ("State", "Tests") and roles.id is not None:
        check_origins(cleaned[roles.id], ends.clock)
    survey = SurveyColumns.read(frame, roles, ends.more.get("counts"))
    if survey is not None and terms.grouping_columns:
        raise DataError(
            "Random effects cannot be combined with a sampling design, since each of their levels "
            "would need weights of its own. Give the groups as cluster= instead."
        )
    inside = np.ones(len(frame), dtype=bool) if survey is None else survey.inside
    kept, notes = screened(frame, cleaned, ends, roles, inside)
    kept, changing, more = _by_subject(kept, roles, terms, ends, paths)
    notes += carried + more
    codes = {name: marks.codes_of(frame, name) for name in [*response.columns, *cleaned]}
    codes |= {name: marks.codes_of(paths.table, name) for name in measured if paths is not None}
    codes = {name: own for name, own in codes.items() if own}
    fit_design = partial(
        Design.fit, terms, codes=codes, evaluator=evaluator, stratifiers=stratifiers
    )
    design, kept, table = _table(fit_design, kept, changing, roles, stratifiers)
    check_references(roles, design)
    if survey is not None:
        table, notes = survey.applied(table, kept.position, frame), survey.notes() + notes

    doubts = ends.doubts + design.doubts + _lookalikes(kept.frame, frame)
    doubts += _partly_labelled(design, kept.frame)
    doubts += [] if roles.id is None else lookalike_ids(cleaned[roles.id])
    for doubt in doubts:
        warn(doubt, DataWarning)
    notes += ends.notes + _notes_on_labels(codes, response.columns, design) + doubts
    source = Source(
        len(frame),
        list(
            dict.fromkeys(
                [*response.columns, *terms.variables, *stratifiers, *terms.grouping_columns]
            )
        ),
        None if paths is None else paths_layout(paths),
        _two_valued(design, kept.frame, changing),
        (*response.foreign, *terms.foreign),
    )
    return Observations(
        roles, source, design, kept.frame, table, kept.position, tuple(notes), tuple(stratifiers)
    )


def _terms(
    roles: Roles, source: str, names: Names, paths: Paths | None
) -> tuple[RightSide, Paths | None, list[str]]:
    """The right side, the paths of those of its columns that change over time, and the strata's."""
    if paths is not None and not isinstance(paths, Paths):
        raise DataError("paths must be bi.Paths(table, id=..., time=...).")
    fixed = list(names.columns if names.columns is not None else [])
    every = names if paths is None else replace(names, columns=fixed + paths.covariates)
    terms, stratifiers = RightSide.parse(source, every), list(roles.strata_columns)
    if roles.by_group:
        stratifiers = list(dict.fromkeys(terms.as_groups() + stratifiers))
        terms = RightSide.parse("1", names)
    terms = terms.in_roles(roles, names if roles.states is None else every)
    if paths is None:
        return terms, None, stratifiers
    if not (measured := [name for name in terms.variables if name in paths.covariates]):
        raise DataError(f"The formula uses none of the paths' columns, {listed(paths.covariates)}.")
    if both := [name for name in measured if name in fixed]:
        raise DataError(f"{listed(both)} is in both the data and the paths. Drop it from one.")
    return terms, paths.only(measured), stratifiers


def _by_subject(
    kept: Kept, roles: Roles, terms: RightSide, ends: Ends, paths: Paths | None
) -> tuple[Kept, Measurements | None, list[str]]:
    """A row for each subject, the covariates that change, and any notes."""
    changing = None
    notes: list[str] = []
    if ends.kind == "State":
        fixed = [*roles.strata_columns, *roles.groupings.values(), *terms.grouping_columns]
        covariates = [name for name in terms.variables if name in kept.frame]
        kept, changing, notes = histories.from_visits(kept, roles, ends.names[0], fixed, covariates)
        if changing is not None and paths is not None:
            raise DataError(f"{listed(changing.values)} changes between visits. Move it to paths=.")
    elif paths is None and roles.id is not None and ends.kind != "Tests":
        kept, changing = _linked(kept, roles, terms)
    if paths is not None:
        seen = np.zeros(0) if roles.first_release else kept.times
        ids = kept.frame[roles.id]
        changing, more = measurements(paths, ids, paths.covariates, roles.missing, seen)
        notes += more
    if roles.states is not None and ends.kind != "State":
        kept, more = histories.from_intervals(kept, roles.states, ends.names)
        notes += more
    return kept, changing, notes


def _cleaned(
    frame: pd.DataFrame,
    roles: Roles,
    stratifiers: list[str],
    grouped: list[str],
    covariates: list[str],
) -> dict[str, pd.Series]:
    """The groupings as categories, and the covariates as numbers or categories."""
    groupings = [*(("strata", name) for name in stratifiers), *roles.groupings.items()]
    groupings += [("A random effect", name) for name in grouped]
    found = {
        name: columns.categories(columns.column(frame, name, role)) for role, name in groupings
    }
    if roles.id is not None:
        found[roles.id] = columns.column(frame, roles.id, "id")
    for name in covariates:
        found[name] = clean_covariate(columns.column(frame, name, "The formula"))
    return found


def _two_valued(
    design: Design, fixed: pd.DataFrame, changing: Measurements | None
) -> dict[str, list[float]]:
    if changing is None:
        return {}
    distinct = {
        name: np.unique((changing.values if name in changing.values else fixed)[name])
        for name in design.terms.variables
        if name not in design.levels
    }
    return {name: own.astype(float).tolist() for name, own in distinct.items() if len(own) == 2}


def _lookalikes(kept: pd.DataFrame, given: pd.DataFrame) -> list[str]:
    return [
        doubt
        for name in kept.columns[kept.dtypes == "category"]
        for doubt in lookalike_levels(
            name, kept[name].cat.categories.tolist(), marks.is_text(given, name)
        )
    ]


def _partly_labelled(design: Design, kept: pd.DataFrame) -> list[str]:
    """A file's category becomes a number if one of its codes was never given a label."""
    return [
        f"{name!r} is taken for a number, since only some of its values have labels. If they are "
        f"categories, write C({name}); if not, I({name}) avoids this warning."
        for name, own in design.codes.items()
        if name in design.terms.factors and name not in design.levels
        if 2 * len(set(kept[name]) & set(own.values())) > kept[name].nunique()
    ]


def _notes_on_labels(
    codes: dict[str, dict[str, float]], in_response: list[str], design: Design
) -> list[str]:
    """Show the labels that a result would otherwise hide, such as 99 for 'Refused'."""
    numbers = set(design.terms.variables) - design.levels.keys()
    return [
        f"{name!r} has the value labels {columns.labels(own)}."
        for name, own in codes.items()
        if name in in_response or name in numbers
    ]


def _linked(kept: Kept, roles: Roles, terms: RightSide) -> tuple[Kept, Measurements]:
    """Start-stop rows become one row for each subject, with a path."""
    groupings = *roles.strata_columns, *roles.groupings.values(), *terms.grouping_columns
    constants: dict[str, Any] = {name: kept.codes(name) for name in groupings}
    constants[str(roles.weights)] = kept.weight
    covariates = kept.frame[terms.variables]
    first, last, changing = link_spells(
        kept.frame[roles.id], kept.entry, kept.left, kept.right, covariates, constants
    )
    return replace(kept.take(last), entry=kept.entry[first]), changing


def _table(
    fit_design: Callable[..., tuple[Design, Array]],
    kept: Kept,
    changing: Measurements | None,
    roles: Roles,
    stratifiers: list[str],
) -> tuple[Design, Kept, Rows]:
    path, paths = None, None
    if changing is None:
        design, x = fit_design(kept.frame, kept.weight)
    else:
        pieces = Pieces.of(changing, kept.frame)
        design, x = fit_design(pieces.values, kept.weight[pieces.whose])
        kept = replace(kept, frame=pieces.first_values.set_axis(kept.frame.index))
        paths = pieces.arrays(x)
        x, path = paths.x[paths.first[:-1]], np.arange(len(kept.frame))
        if len(paths.start) == len(path):  # nothing changes, so these are plain rows
            path, paths = None, None
    stratum = np.zeros(len(x), dtype=np.intp)
    if stratifiers:
        stratum = kept.frame.groupby(stratifiers, observed=True).ngroup().to_numpy(dtype=np.intp)
    if roles.by_group:
        limits.check_groups(int(stratum.max()) + 1, stratifiers)
    times: dict[str, Any] = dict(kept.more)
    times |= {name: getattr(kept, name) for name in ("left", "right", "entry", "weight")}
    rows = Rows(
        x,
        stratum,
        group_codes(design.extras.groupings, kept),
        path,
        paths,
        cluster=kept.codes(roles.cluster),
        **times,
    )
    return design, kept, rows


def _check_information(found: Observations) -> None:
    rows, informative = found.table, found.informative
    if not (np.isfinite(rows.right) & (rows.right > 0))[informative].any():
        raise DataError(
            "No row has an event: every one is right-censored or has no weight, so nothing can "
            "be estimated. Check the right ends, or the coding of the event flag."
        )
    rows = rows if informative.all() else rows.take(np.flatnonzero(informative))
    if found.has_states:
        for name in found.states.transitions:
            _check_rank(found, found.states.acting_on(name))
    else:
        _check_rank(found, [])
        for name in found.parts:
            _check_rank(found, [name])
        check_shares(found.design, rows)
    if rows.cluster is not None and np.ptp(rows.cluster) == 0:
        raise DataError(f"cluster={found.roles.cluster!r} has one level; it needs many.")
    for own in (found, *found.parts.values()):
        if own.groupings:
            check_groupings(own.groupings, own.table.where(informative)[1])


def _check_rank(data: Observations, parts: list[str]) -> None:
    """Of some parts' columns together; or with none, of the model's own."""
    blocks, names = [], []
    for own in [data.parts[name] for name in parts] or [data]:
        design, rows = own.design, own.table
        if not data.informative.all():
            rows = rows.where(data.informative)[1]
        rows = rows.experienced()[0]
        free = {at: one.name for one in design.extras.smooths for at in one.columns[: one.free]}
        is_whole = design.width == len(design.names)
        blocks.append(rows.x if is_whole else rows.x[:, [*range(len(design.names)), *free]])
        names += [*design.names, *free.values()]
    check_rank(np.hstack(blocks) if len(blocks) > 1 else blocks[0], names, rows.stratum)
