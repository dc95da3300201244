"""The reference levels that a user chose."""

import re
from collections.abc import Mapping

import pandas as pd

from bayes_ic.data import columns, marks
from bayes_ic.data.design import Design
from bayes_ic.data.formula.terms import RightSide
from bayes_ic.data.paths import Paths, paths_layout
from bayes_ic.data.roles import Roles
from bayes_ic.data.states import label_of
from bayes_ic.errors import DataError, listed, suggestion


def _beginning_with(values: pd.Series, level: str, codes: Mapping[str, float]) -> pd.Series:
    """A Categorical that begins with this level, which may be given by its code."""
    coded = columns.categories(values)
    levels = coded.cat.categories.tolist()
    if levels and isinstance(levels[0], bool):
        raise DataError(f"{values.name!r} is true or false, and False is its reference. Recode it.")
    spelt = {label_of(codes[own]): own for own in levels if own in codes}
    spelt |= {label_of(own): own for own in levels} | {own: own for own in levels if own == level}
    if level not in spelt:
        raise DataError(
            f"reference gives {values.name!r} the level {level!r}, which it lacks."
            f"{suggestion(level, levels)} Its levels are {listed(levels, 30)}."
        )
    others = [own for own in levels if own != spelt[level]]
    return coded.cat.reorder_categories([spelt[level], *others], ordered=False)


def with_references(
    roles: Roles,
    terms: RightSide,
    cleaned: dict[str, pd.Series],
    frame: pd.DataFrame,
    paths: Paths | None,
) -> tuple[dict[str, pd.Series], Paths | None]:
    """The cleaned columns and the paths, with each reference first among its levels."""
    cleaned, known = dict(cleaned), list(cleaned if roles.by_group else terms.variables)
    for name, level in roles.reference:
        if name not in known:
            raise DataError(
                f"reference names {name!r}, which the formula does not use."
                f"{suggestion(str(name), known)} It uses {listed(known) or 'no column'}."
            )
        table = frame if paths is None or name in cleaned else paths.table
        values = cleaned.get(name, table[name])
        if columns.plain(values).dtype.kind in "if" and name not in terms.wrapped:
            raise DataError(f"{name!r} is a number. To give it a reference level, write C({name}).")
        ordered = _beginning_with(values, level, marks.codes_of(table, name))
        if paths is None or name in cleaned:
            cleaned[name] = ordered
        else:
            paths = Paths(table.assign(**{name: ordered}), **paths_layout(paths))
    return cleaned, paths


def check_references(roles: Roles, design: Design) -> None:
    """None may have been lost with dropped rows, or overruled by the formula."""
    names = [*design.names, *(name for own in design.parts.values() for name in own.names)]
    for name, level in roles.reference or ():
        if name not in design.levels:
            continue
        first, code = design.levels[name][0], design.codes.get(name, {})
        if level not in (label_of(first), label_of(code.get(first, first))):
            raise DataError(f"No row is left with {name!r} at its reference level, {level!r}.")
        if any(re.search(rf"C\(`?{re.escape(name)}`?,[^[]*\)\[", own) for own in names):
            raise DataError(f"The formula codes {name!r} itself. Leave it out of reference.")
