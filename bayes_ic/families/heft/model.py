"""The HEFT model: knots chosen stepwise, or for a posterior many knots with a shrinkage prior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Unpack, cast

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, PATHS, SURVEY, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.data.rows import Rows
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import (
    Knots,
    by_stratum,
    check_segments,
    origin_note,
    place_nodes,
    smoothed_blocks,
    smoothing_sds,
    stratum_names,
)
from bayes_ic.engine.errors import among_rivals, likely_rivals
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.predictor import Settled
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.engine.start import early_shape
from bayes_ic.errors import DataError
from bayes_ic.families.heft.basis import HeftBasis, event_quantiles
from bayes_ic.families.heft.search import FLOORS, FittedKnots, KnotSearch, fit_knots
from bayes_ic.hazards.power_start import EARLY_SHAPE, PowerStart
from bayes_ic.hazards.spline import SplineHazard, TabulatedHazard
from bayes_ic.inference.newton import Maximum
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import Reported, each_of, single
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.uncertainty import NormalErrors
from bayes_ic.terms.linear import at_zero

POSTERIOR_KNOTS = 16
VAGUE_CLIMB = 3.0


def _not_nested(smaller: Fitted, larger: Fitted) -> str | None:
    a, b = smaller.description.arguments, larger.description.arguments
    if a["knots"] is None or b["knots"] is None:
        raise ValueError("HEFT chose its knots from the data, which voids the test. Give knots=.")
    return None if a["shift"] == b["shift"] else "they differ in shift"


class HEFT(Model):
    r"""Proportional hazards with a cubic spline for the log baseline, and a power for each tail.

    .. math:: \log h(t \mid x) = a + l \log\frac{t}{t + c} + r \log(t + c) + s(t) + x'\beta

    The hazard goes as :math:`t^l` near 0 and as :math:`t^r` for late times, since the spline
    :math:`s` is constant beyond its end knots. The coefficients are log hazard ratios. ``fit`` adds
    and deletes knots stepwise. ``sample`` takes 16 knots, and shrinks the spline towards 0.

    Parameters
    ----------
    $formula_and_data
    knots : int or sequence of float, optional
        The number of knots or their times, which are then not searched for: 0 for no spline, or at
        least 4.
    shift : float, optional
        The time :math:`c`; by default the upper quartile of the events' times or midpoints.
    penalty : float, optional
        The price of a parameter, against twice the log-likelihood; log n by default, which is the
        BIC. It concerns ``fit`` alone.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, ``level`` (the mean log hazard over the observed times, at the
    covariates' means), ``left_tail`` (:math:`l`), ``right_tail`` (:math:`r`), ``smoothing_sd``
    (of the spline's climb across four knots) and ``early_shape``, as in ``SplinePH``.

    References
    ----------
    Kooperberg, C., Stone, C. J. and Truong, Y. K. (1995). Hazard regression. *Journal of the
    American Statistical Association* 90, 78-94.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> fit = bi.HEFT("Interval(left, right) ~ 1", bi.datasets.load("veteran")).fit()
    >>> fit.parameters()["estimate"].round(2).to_dict()
    {'intercept': -1.55, 'left_tail': 0.01, 'right_tail': -0.6}
    """

    methods = ("stepwise",)
    _family = Family(
        command="heft",
        title="Flexible-tail proportional hazards",
        effect="ph",
        sentence="The baseline hazard is a spline, with a power for each tail.",
        adaptive=("stepwise",),
        supports=USUAL | PATHS | SURVEY | OUTCOMES,
        fit_only=("penalty",),
        any_terms=("stepwise",),
        nesting=Nesting(("stepwise",), objection=_not_nested),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        knots: Knots = None,
        shift: float | None = None,
        penalty: float | None = None,
        **shared: Unpack[Shared],
    ) -> None:
        for name, value in (("shift", shift), ("penalty", penalty)):
            if value is not None and not (isinstance(value, Real) and 0 < value < np.inf):
                raise ValueError(f"{name} must be a positive number, not {value!r}.")
        if knots is not None and penalty is not None:
            raise ValueError("penalty steers the search, and with knots= there is none.")
        own = {"knots": knots, "shift": shift, "penalty": penalty}
        super().__init__(formula, data, own, **shared)

    def _prepare(self) -> None:
        rows, given = self._data.shaping, self._own["knots"]
        shift = self._own["shift"] or event_quantiles(rows, np.array(0.75))
        self._basis = HeftBasis.of(rows, float(shift))
        check_segments(self._basis.splines.segments, rows)
        count = min(POSTERIOR_KNOTS, len(rows.end_points) - 1)
        self._knots = place_nodes(rows, given, count, "knots")[1:-1]
        if given is not None and 0 < len(self._knots) < 4:
            raise DataError("A cubic that is constant at both ends needs 4 knots. Give that, or 0.")

    def _baseline(self, basis: HeftBasis, knots: Array, more: dict[str, Array]) -> Baseline:
        """``more`` are columns that follow the spline's."""
        data, crude = self._data, float(np.log(self._data.shaping.crude_rate))
        hazard = TabulatedHazard.of(basis.splines, data.strata, basis.columns(knots) | more, crude)
        tails, spline, reported = basis.seen @ basis.tails, basis.seen @ basis.cubics(knots), []
        # Each stratum's a is for covariates of zero, and a spline that starts at 0.
        for at, name in enumerate(stratum_names(data, "intercept")):
            weights = at_zero(data) | {"level": single(at)}
            weights |= {tail: single(at, -mean) for tail, mean in zip(FLOORS, tails, strict=True)}
            if len(spline):
                weights["spline"] = np.append(np.zeros(at * len(spline)), -spline)
            reported.append(Reported(name, weights, crude))
        reported += [row for tail in FLOORS for row in each_of(tail, stratum_names(data, tail))]
        notes = [f"The tails' shift c is {basis.shift:.5g}.", *origin_note(hazard.origin)]
        return Baseline(hazard, reported=reported, notes=notes)

    def _specify(self, knots: Array, rivals: Sequence[Array] = ()) -> Specification:
        splines = (self._basis.columns(own)["spline"] for own in rivals)
        more = {f"rival {at}": own for at, own in enumerate(splines, 1)}
        baseline = self._baseline(self._basis, knots, more)
        return Specification.of(self._data, baseline, settled=self._settled)

    @cached_property
    def _settled(self) -> Settled | None:
        """Smooth terms keep, throughout the search, the smoothing that they have without knots."""
        if not (self._data.design.has_smooths or self._data.groupings):
            return None
        knots = np.empty(0) if self._own["knots"] is None else self._knots
        return Specification.of(self._data, self._baseline(self._basis, knots, {})).settled()

    def _path(self) -> list[FittedKnots]:
        rows = self._data.rows
        if self._own["knots"] is None:
            most = round(min(4 * rows.count**0.2, rows.count / 4, 30))
            return KnotSearch(rows, self._data.shaping.end_points, self._specify).run(most)
        model = self._specify(self._knots)
        return [fit_knots(self._knots, model, rows, model.start)]

    def _fit_stepwise(self) -> Estimate:
        path, penalty = self._path(), self._own["penalty"] or np.log(self._data.rows.count)
        scores = [penalty * step.df - 2 * step.found.likelihood.value for step in path]
        chosen = path[int(np.argmin(scores))]
        knots, model = chosen.knots if len(chosen.knots) > 3 else np.empty(0), chosen.model
        table = {
            "knots": [len(step.knots) if len(step.knots) > 3 else 0 for step in path],
            "log_likelihood": [step.found.likelihood.value for step in path],
            "criterion": scores,
        }
        details = {"knots": knots, "shift": self._basis.shift, "search": pd.DataFrame(table)}

        def refit(rows: Rows) -> Maximum:
            return fit_knots(knots, model, rows, chosen.found.theta).found

        estimate = model.at_maximum(chosen.found, refit, details)
        df = estimate.df if self._data.design.has_smooths else chosen.df
        estimate = self._over_rivals(replace(estimate, df=df), chosen, path)
        estimate.interpretation.notes.extend(_notes(chosen, knots))
        return estimate

    def _over_rivals(
        self, estimate: Estimate, chosen: FittedKnots, path: list[FittedKnots]
    ) -> Estimate:
        """The same estimate, with limits that allow for the knots that it might have had."""
        steps = [chosen, *(step for step in path if step is not chosen and _is_firm(step))]
        steps, shares = likely_rivals(steps, [(s.found.likelihood.value, s.df) for s in steps])
        union = self._specify(chosen.knots, rivals=[step.knots for step in steps[1:]])
        places, embeddings = union.regression.places, []
        for at, step in enumerate(steps):
            spline, blocks = f"rival {at}" if at else "spline", step.model.regression.sizes
            own = [places[spline if block == "spline" else block] for block in blocks]
            embeddings.append(np.hstack([np.eye(union.regression.size)[:, part] for part in own]))
        models = [
            NormalErrors(into @ step.found.theta, into @ step.found.covariance @ into.T)
            for into, step in zip(embeddings, steps, strict=True)
        ]
        meaning = replace(union.interpretation, edf=estimate.interpretation.edf)
        return among_rivals(estimate, meaning, embeddings[0], models, shares)

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        data, from_zero = self._data, self._basis.splines.origin == 0
        basis = HeftBasis.of(data.shaping, self._basis.shift, flat_start=from_zero)
        more = {EARLY_SHAPE: np.zeros((len(basis.times), 1))} if from_zero else {}
        baseline, crude = self._baseline(basis, self._knots, more), np.log(data.shaping.crude_rate)
        hazard = cast(SplineHazard, baseline.hazard)
        level = priors.get("level", Prior("Normal", mu=float(crude), sigma=2.5))
        blocks = [
            by_stratum(data, "level", level, crude),
            *(by_stratum(data, n, priors.get(n, Prior("Normal", sigma=2.5))) for n in FLOORS),
            *smoothed_blocks("spline", hazard.sizes.get("spline", 0), 1.0, priors, 0.75),
            *([early_shape(data, priors)] if from_zero else []),
        ]
        baseline = replace(
            baseline,
            hazard=PowerStart(hazard) if from_zero else hazard,
            blocks=blocks,
            reported=baseline.reported + smoothing_sds(blocks),
        )
        return Specification.of(data, baseline, priors).posterior()


def _is_firm(step: FittedKnots) -> bool:
    """False for knots that let the hazard vanish between visits, where its log has no error bar."""
    place = step.model.regression.places.get("spline", slice(0))
    return bool((np.diag(step.found.covariance)[place] < VAGUE_CLIMB**2).all())


def _notes(chosen: FittedKnots, knots: Array) -> list[str]:
    places = ", ".join(f"{knot:.4g}" for knot in knots)
    notes = [f"The spline has knots at {places}." if len(knots) else "There is no spline term."]
    for name, floor in FLOORS.items():
        if chosen.held[chosen.model.regression.places[name]].any():
            notes.append(f"{name} is held at its lower bound, {floor:g}.")
    return notes
