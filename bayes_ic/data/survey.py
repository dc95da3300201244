"""Reading a sampling design: its weights, its strata, and how many units each of those has."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.observations import informative
from bayes_ic.data.roles import Roles
from bayes_ic.data.rows import Rows, Survey
from bayes_ic.errors import DataError, listed

#: Relative weights keep this many binary digits, so that a change of scale leaves no trace in them.
_DIGITS = 36


@dataclass(frozen=True)
class SurveyColumns:
    """The design of every row of the input. A row that is left out still has its unit counted."""

    roles: Roles
    weight: Array
    stratum: Array
    stratum_labels: pd.Index
    #: Numbered across the strata. None if each subject is a unit.
    unit: Array | None
    #: The subjects that begin in each row: none in a subject's later rows, or many with trials.
    opens: Array

    @classmethod
    def read(
        cls, frame: pd.DataFrame, roles: Roles, counts: Array | None = None
    ) -> "SurveyColumns | None":
        """``counts`` are those of the negatives and positives, if the response has trials."""
        if roles.sampling_weights is None and roles.sampling_strata is None:
            return None
        weight = _weights(frame, roles.sampling_weights)
        stratum, labels = np.zeros(len(frame), dtype=np.intp), pd.Index([""])
        if roles.sampling_strata is not None:
            stratum, labels = _codes(frame, roles.sampling_strata, "sampling_strata")
        unit, opens = None, np.ones(len(frame), dtype=bool)
        if roles.cluster is not None:
            within, names = _codes(frame, roles.cluster, "cluster")
            unit = np.unique(stratum * len(names) + within, return_inverse=True)[1]
        if roles.id is not None:
            ids = columns.column(frame, roles.id, "id")
            _require_constant(ids, roles.sampling_weights, weight)
            _require_constant(ids, roles.sampling_strata, stratum)
            opens = (~ids.duplicated() & ids.notna()).to_numpy()
        trials = 1.0 if counts is None else np.nan_to_num(counts.sum(axis=1), nan=1.0)
        return cls(roles, weight, stratum, labels, unit, opens * trials)

    @property
    def inside(self) -> Array:
        """The rows of the subpopulation."""
        return self.weight > 0

    def notes(self) -> list[str]:
        if not (outside := int((~self.inside).sum())):
            return []
        return [
            f"{self.roles.sampling_weights!r} is 0 in {outside:,} of the {len(self.weight):,} "
            "rows. They are outside the subpopulation, and count only as units of the design."
        ]

    def applied(self, rows: Rows, position: Array, frame: pd.DataFrame) -> Rows:
        """Give the design to the rows that were kept, which had these positions in the input."""
        units, told = self._units(frame), informative(rows)
        if not told.any():  # which is refused, with a better reason than could be given here
            return rows
        self._refuse_lone_units(units, position[told], frame.index)
        largest = self.weight[position].max()
        digits, power = np.frexp(self.weight[position] / largest)
        relative = np.ldexp(np.round(np.ldexp(digits, _DIGITS)), power - _DIGITS)
        mean = np.average(relative[told], weights=rows.weight[told])
        cluster = None
        if self.unit is not None:
            cluster = np.unique(self.unit[position], return_inverse=True)[1]
        return replace(
            rows,
            weight=rows.weight * (relative / mean),
            cluster=cluster,
            sampling_weight=relative / mean,
            sampling_stratum=self.stratum[position],
            survey=Survey(units, float(largest * mean)),
        )

    def _units(self, frame: pd.DataFrame) -> Array:
        subjects = 1.0 * self.opens
        if self.roles.weights is not None:
            counts = columns.numbers(columns.column(frame, self.roles.weights, "weights"))
            subjects *= np.nan_to_num(counts, nan=1.0)
        size = len(self.stratum_labels)
        if self.unit is None:
            return np.bincount(self.stratum, subjects, size).astype(np.int64)
        first = np.unique(self.unit[subjects > 0], return_index=True)[1]
        return np.bincount(self.stratum[subjects > 0][first], minlength=size)

    def _refuse_lone_units(self, units: Array, used: Array, index: pd.Index) -> None:
        lone = np.intersect1d(np.flatnonzero(units < 2), self.stratum[used])
        if not len(lone):
            return
        if self.roles.sampling_strata is None:
            raise DataError("The sampling design has a single unit; it needs many.")
        columns.refuse(
            index,
            np.isin(self.stratum, lone),
            f"{self.roles.sampling_strata!r} has a single sampling unit at "
            f"{listed(self.stratum_labels[lone], 5)}, and so no variance there,",
            "Merge each such stratum with a similar one. For a subpopulation, keep every row and "
            "give the others a sampling weight of 0.",
        )


def _weights(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(frame))
    values = columns.column(frame, name, "sampling_weights")
    weight = columns.numbers(values)
    remedy = "Give each row its sampling weight, or 0 to put it outside the subpopulation."
    columns.refuse(frame.index, np.isnan(weight), f"{name!r} is missing", remedy)
    columns.refuse_values(
        values, (weight < 0) | np.isinf(weight), "is negative or infinite", remedy
    )
    if not weight.any():
        raise DataError(f"{name!r} is 0 in every row, so the subpopulation is empty.")
    return weight


def _codes(frame: pd.DataFrame, name: str, role: str) -> tuple[Array, pd.Index]:
    values = columns.categories(columns.column(frame, name, role))
    columns.refuse(
        frame.index,
        values.isna().to_numpy(),
        f"{name!r} is missing",
        "Every row has a place in the design, even one that is left out. Fill them in, or remove "
        "rows that were not sampled.",
    )
    return np.asarray(values.cat.codes, dtype=np.intp), values.cat.categories


def _require_constant(ids: pd.Series, name: str | None, values: Array) -> None:
    varies = pd.Series(values).groupby(ids.to_numpy()).nunique() > 1
    if varies.any():
        raise DataError(
            f"{ids.name} {listed(varies.index[varies], 5)} has more than one value of {name!r}, "
            "which cannot change. For weights that do, use cluster= instead of id=."
        )
