"""Cox's partial likelihood with Efron's rule for ties, as R and SAS fit right-censored data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import origin_note
from bayes_ic.engine.estimates import Estimate, problems_of, reliable
from bayes_ic.families.cox.em import ImputationErrors
from bayes_ic.inference.newton import invert
from bayes_ic.inference.resampling import sandwich
from bayes_ic.npmle.partial import PartialLikelihood, Spells
from bayes_ic.npmle.problem import on_steps
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.records import record
from bayes_ic.results.fitted import Interpretation
from bayes_ic.results.steps import StepCurves, StepDelta
from bayes_ic.results.uncertainty import Uncertainty

_NOTE = "Ties follow Efron's rule, and the log-likelihood is Cox's partial one."


@record("efron_sandwich", "theta", "curves", "of_beta", "rows")
@dataclass(frozen=True)
class EfronSandwich(StepDelta):
    """Robust errors, from each row's influence on the coefficients and on the baseline."""

    theta: Array
    curves: StepCurves
    of_beta: Array
    rows: Rows

    def joint(self, steps: Array) -> Array:
        rows, p = self.rows, len(self.of_beta)
        at = Spells.of(rows, efron=True).at(self.theta[:p])

        def influences() -> Iterator[tuple[slice, Array]]:
            for part in chunks(len(rows), p + len(steps), 1 << 20):
                spells = slice(*at.sets.owner.searchsorted([part.start, part.stop]))
                each = np.hstack([at.scores[spells], at.influence(steps, spells)])
                found = np.zeros((part.stop - part.start, each.shape[1]))
                np.add.at(found, at.sets.owner[spells] - part.start, each)
                yield part, found

        bread = np.eye(p + len(steps))
        bread[:, :p] = np.vstack([np.eye(p), at.slope[steps]]) @ invert(-at.derivatives.hessian)
        bread[p:] /= np.exp(self.theta[p + steps, None])
        return sandwich(bread, influences(), rows)


def _curves(
    at: PartialLikelihood, beta: Array, rows: Rows, strata: int
) -> tuple[StepCurves, Array]:
    sets = at.sets
    first = sets.stratum.searchsorted(np.arange(strata + 1))
    curves = StepCurves(sets.time, sets.time, first, "ph", float(rows.entry.min()))
    return curves, np.append(beta, np.log(sets.within(at.hazard)))


def efron_estimate(rows: Rows, strata: int, coefficients: ReportedTable) -> Estimate:
    sets, p = Spells.of(rows, efron=True), rows.x.shape[1]
    found = sets.maximum(np.zeros(p))
    at = sets.at(found.theta)
    curves, theta = _curves(at, found.theta, rows, strata)
    meaning = Interpretation(curves, coefficients, notes=[_NOTE, *origin_note(curves.origin)])

    def by_model(rng: np.random.Generator) -> Uncertainty:
        within, between = found.covariance, np.empty((0, len(theta)))
        return ImputationErrors(theta, curves, within, within, at.variance, at.slope, between)

    def robust(rng: np.random.Generator) -> Uncertainty:
        errors = EfronSandwich(theta, curves, np.eye(p), rows)
        return replace(errors, of_beta=errors.joint(np.zeros(0, dtype=int)))

    def refit(drawn: Rows) -> Array:
        again = Spells.of(drawn, efron=True)
        beta = reliable(again.maximum(found.theta))
        return on_steps(curves, *_curves(again.at(beta), beta, drawn, strata), p)

    return Estimate(
        theta,
        meaning,
        {"model": by_model, "robust": robust},
        refit,
        found.value,
        problems=problems_of(found, meaning),
        details={"iterations": found.iterations},
    )
