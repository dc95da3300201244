"""The groups of random effects: their codes, and whether the data can tell their effects apart."""

import itertools
from typing import cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.extras import ONE, Grouping
from bayes_ic.data.kept import Kept
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError


def group_codes(groupings: list[Grouping], kept: Kept) -> Array | None:
    """(rows, factors), with each factor's levels in the order of its columns' categories."""
    found = []
    for grouping in groupings:
        codes = np.zeros(len(kept.frame), dtype=np.intp)
        for name in grouping.columns:
            own = cast(Array, kept.codes(name))
            codes = np.unique(codes * len(codes) + own, return_inverse=True)[1]
        found.append(codes)
    return np.column_stack(found) if found else None


def lies_within(inner: Array, outer: Array) -> bool:
    """Whether each group of the first codes belongs to a single group of the second."""
    home = np.zeros(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def independent_units(rows: Rows) -> Array | None:
    """The levels of the factor within which all the others are nested, if there is one."""
    factors = cast(Array, rows.group).T
    outer = (own for own in factors if all(lies_within(inner, own) for inner in factors))
    return next(outer, None)


def is_replicated(codes: Array, rows: Rows) -> bool:
    """Whether some group has more than one subject, or a subject more than one move to make."""
    moves = 1 if rows.visits is None else np.isfinite(rows.visits).sum(axis=1) - 1
    return bool(np.bincount(codes, rows.weight * moves).max() > 1)


def check_replicated(grouping: Grouping, codes: Array, rows: Rows) -> None:
    if not is_replicated(codes, rows):
        raise DataError(
            f"{grouping.name!r} has a level for each row, so its effects cannot be told from the "
            "baseline. Name the groups that several subjects share, or leave the term out."
        )


def check_groupings(groupings: list[Grouping], rows: Rows) -> None:
    if rows.group is None:
        return
    factors = list(zip(groupings, rows.group.T, strict=True))
    for grouping, codes in factors:
        if np.ptp(codes) == 0:
            role = "frailty=" if grouping.is_frailty else "The grouping "
            raise DataError(f"{role}{grouping.name!r} has one level; it needs many.")
        if not grouping.is_frailty:  # release 0.1 samples those, with the prior to part them
            check_replicated(grouping, codes, rows)
        for effect, place in zip(grouping.effects, grouping.places, strict=True):
            if place != ONE:
                _check_slope(
                    f"The random slope of {effect!r} by {grouping.name!r}", place, codes, rows
                )
    for (first, a), (second, b) in itertools.combinations(factors, 2):
        if set(first.effects) & set(second.effects) and lies_within(a, b) and lies_within(b, a):
            raise DataError(
                f"{first.name!r} and {second.name!r} make the same groups, so their effects cannot "
                "be told apart. Keep one."
            )


def _check_slope(what: str, place: int, codes: Array, rows: Rows) -> None:
    if rows.paths is not None:
        paths = rows.paths
        at_start = np.repeat(paths.x[paths.first[:-1], place], np.diff(paths.first))
        if paths.change[:, place].any() or (paths.x[:, place] != at_start).any():
            raise DataError(f"{what} needs a covariate that is fixed in time. Leave it out.")
    if lies_within(codes, rows.x[:, place]):
        raise DataError(
            f"{what} cannot be estimated, since that covariate is the same throughout each group. "
            "Keep it among the fixed terms alone."
        )
