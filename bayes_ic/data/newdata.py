"""New subjects, for predictions: validated and coded as the fitted data were."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.observations import Observations
from bayes_ic.data.paths import Paths, Pieces, measurements
from bayes_ic.data.rows import UNKNOWN, Subjects
from bayes_ic.errors import DataError, listed


def typical(data: Observations, vary: str | None = None) -> pd.DataFrame:
    """Every stratum at the levels of one covariate, with the others at their medians or modes.

    That covariate is the first categorical one, or ``vary``. A numeric one gets two values: its
    own if it has only two, else its median and one unit more.
    """
    design, weight, values = data.design, data.table.weight, {}
    uneven = weight if np.ptp(weight) else None  # without weights, a median needs no sorting
    for name in design.terms.variables:
        if name in design.levels:
            codes = columns.recode(data.frame[name], design.levels[name])
            values[name] = design.levels[name][np.bincount(codes, weight).argmax()]
        else:
            values[name] = np.quantile(data.frame[name], 0.5, weights=uneven, method="inverted_cdf")
    grid, vary = data.strata_table, vary or next(iter(design.levels), None)
    if vary is not None and vary not in grid:
        shown = design.levels.get(vary) or _two_values(data, vary, values[vary])
        grid = pd.DataFrame({vary: shown}).merge(grid, how="cross")
    return grid.assign(**{name: value for name, value in values.items() if name not in grid})


def _two_values(data: Observations, name: str, median: float) -> list[float]:
    if (
        name in data.source.two_valued or data.table.paths is not None
    ):  # the frame has only each subject's first value
        return data.source.two_valued.get(name, [median, median + 1])
    distinct = np.unique(data.frame[name].to_numpy(dtype=float))
    return distinct.tolist() if len(distinct) == 2 else [median, median + 1]


def in_words(shown: pd.DataFrame, at: int) -> str:
    """One row's values, as in "arm = b, age = 54"."""
    values = ((name, column.iloc[at]) for name, column in shown.items())
    return ", ".join(f"{name} = {own:{'.4g' * isinstance(own, float)}}" for name, own in values)


def check_setting(data: Observations, values: Any, what: str) -> pd.DataFrame:
    """A table that sets some of the model's covariates. A dict may set nothing else."""
    given = columns.as_frame(values, what)
    known = [*data.design.terms.variables, *data.stratifiers, *data.design.terms.grouping_columns]
    used = given.columns.isin(known)
    if not used.any() or (isinstance(values, Mapping) and not used.all()):
        raise DataError(
            f"{what} sets {listed(given.columns) or 'nothing'}; the model's covariates are "
            f"{listed(known) or 'none'}."
        )
    return given.loc[:, used]


def completed(data: Observations, given: pd.DataFrame) -> pd.DataFrame:
    """Fill the covariates that a table leaves out with typical values."""
    return filled(given, typical(data))


def filled(given: pd.DataFrame, usual: pd.DataFrame) -> pd.DataFrame:
    """Fill the columns that a table leaves out from the first row of another."""
    return given.assign(**{n: usual[n].iloc[0] for n in usual.columns.difference(given.columns)})


def encode(
    data: Observations, newdata: Any, paths: Paths | None = None
) -> tuple[pd.DataFrame, Subjects]:
    """Return the covariates of new subjects, as a table to show and as arrays."""
    if isinstance(newdata, Paths):
        newdata, paths = None, newdata
    if newdata is None:
        newdata = typical(data) if paths is None else paths.table[[paths.id]].drop_duplicates()
    frame = columns.as_frame(newdata, "newdata")
    if not len(frame):
        raise DataError("newdata has no rows.")
    if paths is None:
        shown = data.design.clean(frame)
        subjects = Subjects(data.design.matrix(shown), np.zeros(len(frame), dtype=np.intp))
    else:
        shown, subjects = _along(data, frame, paths)
    if data.stratifiers:
        stratum = _place_in(data.strata_table, data.stratum_labels, data, frame, shown)
        subjects = replace(subjects, stratum=stratum)
    if data.groupings:
        subjects = replace(subjects, group=_groups(data, frame, shown))
    return shown.reset_index(drop=True), data.rescaled(subjects)


def _groups(data: Observations, frame: pd.DataFrame, shown: pd.DataFrame) -> Array:
    """Each subject's levels of the factors that newdata names, which ``shown`` gains."""
    found = np.full((len(frame), len(data.groupings)), UNKNOWN, dtype=np.intp)
    for at, table in enumerate(data.group_tables):
        if table.columns.isin(frame.columns).all():
            try:
                found[:, at] = _place_in(table, data.group_labels[at], data, frame, shown)
            except DataError as error:
                raise DataError(f"{error} For a new group, leave its column out.") from None
    for grouping in data.groupings:
        if idle := [name for name in grouping.columns if name in frame and name not in shown]:
            raise DataError(
                f"newdata has {listed(idle)}, but a group of {grouping.name!r} needs all of "
                f"{listed(grouping.columns)}. Add the others, or leave it out."
            )
    return found


def _place_in(
    known: pd.DataFrame,
    labels: list[Any],
    data: Observations,
    frame: pd.DataFrame,
    shown: pd.DataFrame,
) -> Array:
    """Each subject's row among the known combinations of some columns, which ``shown`` gains."""
    for name in known.columns:
        shown[name] = _levels(data, frame, name)
    given = pd.MultiIndex.from_frame(shown[known.columns])
    place = pd.MultiIndex.from_frame(known).get_indexer(given)
    remedy = f"The known groups are {listed(labels)}."
    columns.refuse(frame.index, place < 0, "The combination of levels is new", remedy)
    return place


def _levels(data: Observations, frame: pd.DataFrame, name: str) -> pd.Categorical:
    levels = columns.categories(data.frame[name]).cat.categories.tolist()
    values = columns.column(frame, name, "In newdata, the model")
    return pd.Categorical.from_codes(
        columns.recode(values, levels, data.design.codes.get(name)), levels
    )


def _along(data: Observations, frame: pd.DataFrame, paths: Paths) -> tuple[pd.DataFrame, Subjects]:
    names = [name for name in data.design.terms.variables if name in paths.table.columns]
    if not names:
        raise DataError(
            f"The paths hold none of the covariates {listed(data.design.terms.variables)}."
        )
    ids = columns.column(frame, paths.id, "In newdata, the paths' id")
    pieces = Pieces.of(measurements(paths, ids, names, "raise", data.rows.end_points)[0], frame)
    cleaned = data.design.clean(pieces.values)
    arrays, count = pieces.arrays(data.design.matrix(cleaned)), len(frame)
    shown = replace(pieces, values=cleaned).first_values.drop(columns=names).set_axis(frame.index)
    shown.insert(0, paths.id, ids.array)
    stratum = np.zeros(count, dtype=np.intp)
    return shown, Subjects(arrays.x[arrays.first[:-1]], stratum, None, np.arange(count), arrays)
