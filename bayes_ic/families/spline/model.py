"""Proportional hazards with a penalised linear spline as the log baseline hazard."""

from copy import copy
from dataclasses import replace
from typing import Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, PATHS, SURVEY, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import (
    Knots,
    by_stratum,
    check_dense,
    origin_note,
    place_nodes,
    smoothed_blocks,
    smoothed_name,
    smoothing_sds,
    stratum_names,
)
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.engine.start import early_shape, weibull_shape
from bayes_ic.engine.varying import TermNames, VaryingTerms
from bayes_ic.errors import DataError, choose
from bayes_ic.families.spline.basis import SplineBasis, default_nodes
from bayes_ic.families.spline.poisson import PoissonLikelihood
from bayes_ic.hazards.power_start import EARLY_SHAPE, PowerStart
from bayes_ic.hazards.spline import SplineHazard
from bayes_ic.parameters.declarations import Fixed
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import Reported, each_of, single
from bayes_ic.results.fitted import Fitted
from bayes_ic.terms.linear import at_zero

#: The default for one hazard. Several share that number, down to the fewest each.
MAX_KNOTS, _FEWEST_KNOTS = 30, 10
#: For each time scale: its name in a summary, and what a smoothing SD of zero means there.
_SCALES = {
    "log": ("log time", "the hazard is a Weibull's"),
    "linear": ("time", "the log hazard is a straight line"),
}
#: The priors whose meaning depends on the time scale. Without ``time_scale`` they mean linear time.
_SCALED_PRIORS = ("slope", "smoothing_sd", "drift[", "varying_sd[")


def _other_scale(smaller: Fitted, larger: Fitted) -> str | None:
    scales = {fitted.description.arguments["time_scale"] for fitted in (smaller, larger)}
    return None if len(scales) == 1 else "they differ in time_scale"


class SplinePH(Model):
    r"""Proportional hazards with a smooth baseline hazard, whose smoothness the data choose.

    .. math:: \log h(t \mid x) = a + s u + \sum_k b_k (u - \kappa_k)_+ + x'\beta, \quad
              b_k \sim N(0, w_k \sigma^2)

    Here :math:`u = \log t`, so that without the bends :math:`b_k` this is a Weibull model, of shape
    :math:`s + 1`. The :math:`\kappa_k` are the knots, :math:`w_k` their spacing, and the
    coefficients :math:`\beta` log hazard ratios. ``fit("reml")`` chooses the smoothing SD
    :math:`\sigma` by marginal likelihood. ``fit("poisson")`` does so with a Poisson approximation,
    for right-censored data and linear time only.

    Parameters
    ----------
    $formula_and_data
    knots : int or sequence of float, optional
        The number of knots or their times. By default min(n / 4, 30) of them, at quantiles of the
        distinct end points; or one at each, if there are fewer.
    varying : str or sequence of str, optional
        Terms whose log hazard ratios are splines in time, each with its own smoothing.
    time_scale : {"log", "linear"}, optional
        "linear" is Cai, Hyndman and Wand's model, with :math:`u = t` and :math:`w_k = 1`. It cannot
        follow a hazard that starts at 0 or infinity. The default is "log", but "linear" for
        ``fit("poisson")`` and with a prior on a slope, a drift or a smoothing SD.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, ``level`` (the mean log hazard over the knots, at the covariates'
    means), ``slope``, ``smoothing_sd``, ``early_shape`` (the log of the factor by which the
    Weibull shape changes before the first observed time), and for a varying term ``drift[term]``
    and ``varying_sd[term]``.

    References
    ----------
    Cai, T., Hyndman, R. J. and Wand, M. P. (2002). Mixed model-based hazard estimation. *Journal of
    Computational and Graphical Statistics* 11, 784-798.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> bi.SplinePH("Interval(left, right) ~ treatment", data).fit().coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.91}
    """

    methods = ("reml", "poisson")
    _family = Family(
        command="spline",
        title="Spline proportional hazards",
        effect="ph",
        sentence="The baseline hazard is a smooth curve whose smoothness the data choose.",
        supports=USUAL | PATHS | SURVEY | OUTCOMES,
        any_terms=("reml",),
        adaptive=("reml", "poisson"),
        nesting=Nesting(("reml",), objection=_other_scale),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        knots: Knots = None,
        varying: TermNames = None,
        *,
        time_scale: str | None = None,
        **shared: Unpack[Shared],
    ) -> None:
        self._chose_scale = time_scale is not None
        if time_scale is None:
            names = map(str, shared.get("priors") or ())
            time_scale = "linear" if any(n.startswith(_SCALED_PRIORS) for n in names) else "log"
        choose("time_scale", time_scale, _SCALES)
        own = {"knots": knots, "varying": varying, "time_scale": time_scale}
        super().__init__(formula, data, own, **shared)

    def _prepare(self) -> None:
        rows = self._data.shaping
        if self._own["knots"] is None:
            hazards = len(self._data.states.transitions) if self._data.has_states else 1
            most = max(MAX_KNOTS // hazards, _FEWEST_KNOTS)
            self._nodes = default_nodes(rows, min(int(rows.count) // 4, most))
        else:
            self._nodes = place_nodes(rows, self._own["knots"], 0, "knots", stratified=True)
        if self._in_log_time:
            self._shape = weibull_shape(rows)
            self._basis = SplineBasis.in_log_time(self._nodes, rows, self._shape)
        else:
            self._basis = SplineBasis.in_time(self._nodes)
        self._varying = VaryingTerms.of(self._data, self._basis.splines, self._own["varying"])

    def _for_method(self, method: str) -> Model:
        if method != "poisson" or not self._in_log_time:
            return self
        if self._chose_scale:
            raise ValueError("fit('poisson') needs time_scale='linear'. fit('reml') takes either.")
        linear = copy(self)
        linear._own = self._own | {"time_scale": "linear"}  # noqa: SLF001
        linear._prepare()  # noqa: SLF001
        return linear

    @property
    def _in_log_time(self) -> bool:
        return bool(self._own["time_scale"] == "log")

    @property
    def knots(self) -> Array:
        """The knots' times."""
        return self._nodes[1:-1].copy()

    def _first_guess(self) -> tuple[float, float]:
        """A level and slope: a constant hazard, or in log time the pilot's Weibull."""
        rows = self._data.shaping
        if not self._in_log_time:
            return float(np.log(rows.crude_rate)), 0.0
        shape, unit = self._shape, np.exp(self._basis.centre)
        exposure = rows.weight @ ((rows.midpoints / unit) ** shape - (rows.entry / unit) ** shape)
        events = rows.weight @ np.isfinite(rows.right)
        return float(np.log(events / exposure * shape / unit)), shape - 1

    def _specify(self, priors: PriorChoices | None) -> Specification:
        return Specification.of(self._data, self._transition_baseline(priors), priors)

    def _transition_baseline(self, priors: PriorChoices | None) -> Baseline:
        data, basis, choices = self._data, self._basis, priors or PriorChoices(None)
        line, (crude, trend) = basis.line[:, None], self._first_guess()
        columns = {"level": np.ones(line.shape), "slope": line, "wiggle": basis.wiggles}
        columns |= {EARLY_SHAPE: 0 * line} if basis.first else {}
        hazard = self._varying.added_to(
            SplineHazard.of(basis.splines, data.strata, columns, crude),
            lambda term: {
                f"drift[{term}]": basis.held(line),
                smoothed_name("wiggle", term): basis.held(basis.wiggles),
            },
        )
        level = choices.get("level", Prior("Normal", mu=crude, sigma=2.5))
        slope = choices.get("slope", Prior("Normal", mu=trend, sigma=2.5 / basis.spread))
        bends = basis.wiggles.shape[1]
        blocks = [
            by_stratum(data, "level", level, shift=crude),
            by_stratum(data, "slope", slope, factor=1 / basis.spread),
            *smoothed_blocks("wiggle", bends * data.strata, basis.unit, choices, 1.0),
            *([early_shape(data, choices)] if basis.first else []),
        ]
        reported = self._intercepts(crude)
        reported += each_of("slope", stratum_names(data, "slope"), 1 / basis.spread)
        for term, covariates in self._varying.groups.items():
            drift = self._drift(term, covariates, choices)
            blocks.append(drift)
            blocks += smoothed_blocks(
                "wiggle", bends * len(covariates), basis.unit, choices, 0.25, term
            )
            names = [f"drift[{name}]" for name in drift.labels]
            reported += each_of(drift.name, names, drift.factor)
        reported += smoothing_sds(blocks)
        scale = self._own["time_scale"]
        notes = [f"The log hazard is a spline in {_SCALES[scale][0]} (time_scale={scale!r})."]
        start = {"slope": trend * basis.spread}
        notes += origin_note(hazard.origin)
        whole = PowerStart(hazard) if basis.first else hazard
        baseline = Baseline(whole, blocks, reported, start, notes, capped=self._in_log_time)
        return self._varying.noted_in(baseline)

    def _intercepts(self, crude: float) -> list[Reported]:
        """Each stratum's line at u = 0, for covariates of zero."""
        to_origin = -self._basis.centre / self._basis.spread
        return [
            Reported(
                name,
                at_zero(self._data) | {"level": single(at), "slope": single(at, to_origin)},
                crude,
            )
            for at, name in enumerate(stratum_names(self._data, "intercept"))
        ]

    def _drift(self, term: str, covariates: list[int], priors: PriorChoices) -> Fixed:
        """The linear trends in a varying term's log hazard ratios."""
        name, units = f"drift[{term}]", self._basis.spread * self._data.spread[covariates]
        chosen = [priors.get(name, Prior("Normal", sigma=1 / unit)) for unit in units]
        labels = [self._data.design.names[at] for at in covariates]
        return Fixed(name, chosen, f"column[{term}]", labels, factor=1 / units)

    def _fit_reml(self) -> Estimate:
        found = self._specify(None).by_reml(_SCALES[self._own["time_scale"]][1])
        return replace(found, details={"knots": self.knots})

    def _fit_poisson(self) -> Estimate:
        rows, model = self._data.rows, self._specify(None)
        if (count := rows.copies @ rows.bounded) > 0:
            raise DataError(
                f"fit('poisson') is for exact and right-censored times, but {count:,.0f} subjects "
                "are left- or interval-censored. Use fit('reml'), which is exact for them."
            )
        check_dense(self._nodes, rows, "fit('poisson')", "fit('reml')")
        hazard = model.regression.hazard
        if not isinstance(hazard, SplineHazard) or rows.paths is not None:
            raise ValueError(
                "fit('poisson') takes neither varying effects nor paths. fit('reml') does."
            )
        found = model.by_reml(_SCALES["linear"][1], lambda own: PoissonLikelihood(own, hazard))
        exact = model.objective(rows)(found.theta[: model.regression.size]).value
        return replace(found, log_likelihood=exact, details={"knots": self.knots})

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        check_dense(self._nodes, self._data.rows, "a posterior", "fit()")
        return self._specify(priors).posterior()
