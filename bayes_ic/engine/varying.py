"""Effects that vary over time, on the grid of a spline baseline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.engine.specification import Baseline
from bayes_ic.errors import DataError, listed
from bayes_ic.hazards.bsplines import BSplines
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.hazards.varying import VaryingEffects, with_varying

#: One term, several, or none.
type TermNames = str | Sequence[str] | None


@dataclass(frozen=True)
class VaryingTerms:
    data: Observations
    splines: BSplines
    #: The design columns whose effects vary, under the names that the user gave.
    groups: dict[str, list[int]]

    @classmethod
    def of(cls, data: Observations, splines: BSplines, names: TermNames) -> "VaryingTerms":
        design = data.design
        known = {name: [at] for at, name in enumerate(design.names)} | design.groups
        groups = {}
        for name in [names] if isinstance(names, str) else names or []:
            groups[name] = known.get(name) or design.columns_of(name)
            if not groups[name]:
                raise DataError(
                    f"varying names {name!r}; the formula's terms are "
                    f"{listed(design.groups) or 'none'}, besides any smooths, which cannot vary."
                )
        if len(used := [at for found in groups.values() for at in found]) > len(set(used)):
            raise DataError(f"varying names a term twice: {listed(groups)}.")
        if groups and splines.size == 1:
            raise DataError("An effect cannot vary over a single piece. Give at least one cut.")
        return cls(data, splines, groups)

    def added_to(
        self, baseline: SplineHazard, columns: Callable[[str], dict[str, Array]]
    ) -> SplineHazard | VaryingEffects:
        """``columns(term)`` are the blocks of functions of time that each term's effect gets."""
        hazard: SplineHazard | VaryingEffects = baseline
        for term, covariates in self.groups.items():
            centred = {name: self._centred(own) for name, own in columns(term).items()}
            hazard = with_varying(hazard, covariates, centred)
        return hazard

    def _centred(self, columns: Array) -> Array:
        """Functions of time less their averages over the distinct observed times."""
        index, values = self.splines.local(self.data.rows.end_points)
        shares = np.bincount(index.ravel(), values.ravel(), self.splines.size) / len(index)
        return columns - shares @ columns

    def noted_in(self, baseline: Baseline) -> Baseline:
        design = self.data.design
        if not (columns := [at for found in self.groups.values() for at in found]):
            return baseline
        terms = [design.names[at] for at in columns]
        note = (
            f"The effect of {listed(terms)} varies over time, and its coefficient is its "
            "average over the observed times. See plot('hazard_ratio')."
        )
        behind = (name for name in design.terms.variables if columns[0] in design.columns_of(name))
        return replace(baseline, notes=[*baseline.notes, note], averaged=terms, focus=next(behind))
