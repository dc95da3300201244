"""What SplinePH and PiecewisePH share: a baseline on a grid, with effects that may vary on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.errors import DataError, listed
from bayes_ic.families.gridded import GriddedCurves, linear_grid, origin_note, step_grid
from bayes_ic.families.tensor import VaryingCurves
from bayes_ic.kernels.tensor import TimeBasis
from bayes_ic.results.curves import Linear
from bayes_ic.results.result import Layout


@dataclass(frozen=True)
class Varying:
    """The design columns whose effects vary, under the names that the user gave."""

    data: Observations
    time: TimeBasis
    groups: dict[str, list[int]]

    @classmethod
    def of(cls, data: Observations, time: TimeBasis, names: Any) -> "Varying":
        design = data.design
        known = {name: [at] for at, name in enumerate(design.names)} | design.groups
        groups = {}
        for name in [names] if isinstance(names, str) else names or []:
            groups[name] = known.get(name) or design.columns_of(name)
            if not groups[name]:
                raise DataError(
                    f"varying names {name!r}; the formula's terms are {listed(design.groups)}."
                )
        if len(used := [at for found in groups.values() for at in found]) > len(set(used)):
            raise DataError(f"varying names a term twice: {listed(groups)}.")
        if groups and time.size == 1:
            raise DataError("An effect cannot vary over a single piece. Give at least one cut.")
        return cls(data, time, groups)

    def centred(self, columns: Array) -> Array:
        """Functions of time less their averages over the distinct observed times."""
        index, values = self.time.local(self.data.rows.end_points)
        return columns - np.bincount(index.ravel(), values.ravel(), self.time.size) @ columns / len(
            index
        )

    def curves(
        self, baseline: list[Array], effects: list[Array], offset: float
    ) -> GriddedCurves | VaryingCurves:
        """Curves with these blocks of columns for each stratum, then these for each group."""
        data, time = self.data, self.time
        if not self.groups and data.table.tracks is None:
            grid = (linear_grid if time.degree else step_grid)(
                time.nodes, data.strata, baseline, offset
            )
            return GriddedCurves(grid, continuous=bool(time.degree))
        return self.tensor(baseline, effects, offset)

    def tensor(self, baseline: list[Array], effects: list[Array], offset: float) -> VaryingCurves:
        """The same curves in the general form, to which further varying effects can be added."""
        data, time, p = self.data, self.time, len(self.data.spread)

        def copies(count: int, blocks: Sequence[Array]) -> Array:
            return np.hstack([np.kron(np.eye(count), block) for block in blocks])

        blocks = [
            copies(len(found), [self.centred(block) for block in effects])
            for found in self.groups.values()
        ]
        raw = linalg.block_diag(np.eye(p), copies(data.strata, baseline), *blocks)
        varying = np.array([at for found in self.groups.values() for at in found], dtype=np.intp)
        return VaryingCurves(time, raw, offset, data.strata, varying)

    def layout(
        self, curves: GriddedCurves | VaryingCurves, coefficients: Linear, entries: list[Any]
    ) -> Layout:
        design = self.data.design
        terms = [design.names[at] for found in self.groups.values() for at in found]
        notes = origin_note(curves.origin)
        if terms:
            notes.append(
                f"The effect of {listed(terms)} varies over time, and its coefficient is its "
                "average over the observed times. See plot('hazard_ratio')."
            )
        first = next(iter(self.groups.values()), [-1])[0]
        focus = next(
            (name for name in design.terms.variables if first in design.columns_of(name)), None
        )
        return Layout(curves, coefficients, Linear.of(entries), notes, terms, focus)
