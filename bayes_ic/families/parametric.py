"""Parametric regression: any law of ``hazards.laws``, as AFT, proportional hazards or odds.

Under AFT, covariates stretch time. PH multiplies the baseline's hazard by exp(x'beta), and PO its
odds of an event; for those two the baseline is the curve at the covariates' means.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.catalogue import OUTCOMES, SURVEY, USUAL, Family, Nesting
from bayes_ic.data.columns import Table
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.engine.arguments import Shared
from bayes_ic.engine.baselines import by_stratum, stratum_names
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.model import Model
from bayes_ic.engine.specification import Baseline, PosteriorSetup, Specification
from bayes_ic.errors import choose
from bayes_ic.hazards.laws import LAWS, LocationScale
from bayes_ic.hazards.parametric import ParametricHazard
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.parameters.priors import Prior, PriorChoices, is_positive
from bayes_ic.parameters.reported import Reported, each_of, single
from bayes_ic.results.fitted import Description, Fitted
from bayes_ic.terms.linear import BETA, at_zero

_SPELLINGS = {"generalisedgamma": "gengamma", "generalizedgamma": "gengamma"}
_EFFECTS = {
    "aft": "accelerated failure time",
    "ph": "proportional hazards",
    "po": "proportional odds",
}
#: Above this many rows, in all and for each stratum, the fit starts from that to every 16th.
_LARGE, _LARGE_STRATUM = 50_000, 2000


def law_named(name: str) -> str:
    """The law's own name, however it is spelt; or what was given, if there is no such law."""
    plain = "".join(filter(str.isalpha, str(name).lower()))
    plain = _SPELLINGS.get(plain, plain)
    return plain if plain in LAWS else name


def _not_nested(smaller: Fitted, larger: Fitted) -> str | None:
    a, b = smaller.description.arguments, larger.description.arguments
    if a["dist"] not in (b["dist"], *LAWS[b["dist"]].contains):
        return f"the {a['dist']} law is not a case of the {b['dist']}"
    law, effects = LAWS[a["dist"]], {a["effect"], b["effect"]}
    # Where each stratum has a scale of its own, one time ratio is several hazard ratios.
    alike = effects == law.alike and (smaller.data.strata == 1 or not law.parameters)
    if len(effects) == 1 or alike or not (smaller.data.design.width or smaller.data.groupings):
        return None
    return "their effects differ"


class Parametric(Model):
    r"""Regression with a standard distribution of event times, fitted by maximum likelihood.

    With the baseline's survival :math:`S_0`, the three kinds of effect are

    .. math::

        \text{aft:} \quad & S(t \mid x) = S_0(t e^{-x'\beta}) \\
        \text{ph:} \quad & S(t \mid x) = S_0(t)^{\exp(x'\beta)} \\
        \text{po:} \quad & 1 / S(t \mid x) - 1 = \{1 / S_0(t) - 1\} e^{x'\beta}

    Under "ph" and "po" the baseline is the curve at the covariates' means, so x is centred. Most
    distributions are those of log T = ``intercept`` + ``scale`` W, as in R's ``survreg``; the
    manual's page on models gives each.

    Parameters
    ----------
    $formula_and_data
    dist : str, default "weibull"
        The baseline's distribution: one of
        $laws
    effect : {"aft", "ph", "po"}, default "aft"
        Whether the coefficients are log time ratios, log hazard ratios, or log odds ratios of
        having had the event.
    $shared

    Notes
    -----
    Priors: ``beta`` or a term, ``location``, and the distribution's own ``scale`` and ``shape``.
    The location is that of log time at the covariates' means, unless the result's notes say
    otherwise.

    References
    ----------
    Kalbfleisch, J. D. and Prentice, R. L. (2002). *The Statistical Analysis of Failure Time Data*,
    second edition. Wiley.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> data = bi.datasets.load("cosmesis")
    >>> model = bi.Parametric("Interval(left, right) ~ treatment", data, "weibull", "ph")
    >>> model.fit().coef.round(2).to_dict()
    {'treatment[T.RCT]': 0.91}
    """

    if __doc__ is not None:
        __doc__ = __doc__.replace("$laws", ", ".join(f'"{name}"' for name in LAWS) + ".")

    methods = ("mle",)
    _family = Family(
        command="parametric",
        title="Parametric",
        effect="aft",
        sentence="Event times follow the law that the title names.",
        supports=USUAL | SURVEY | OUTCOMES,
        any_terms=("mle",),
        nesting=Nesting(("mle",), counts_baseline=True, objection=_not_nested),
    )

    def __init__(
        self,
        formula: str,
        data: Table,
        dist: str = "weibull",
        effect: str = "aft",
        **shared: Unpack[Shared],
    ) -> None:
        choose("dist", plain := law_named(dist), LAWS)
        choose("effect", effect, _EFFECTS)
        super().__init__(formula, data, {"dist": plain, "effect": effect}, **shared)

    def _prepare(self) -> None:
        data, own = self._data, self._own
        self._rows = data.rows if data.rough is None else data.rough
        self._hazard = ParametricHazard(
            own["dist"], own["effect"], self._rows.log_centre, data.strata
        )

    @property
    def _description(self) -> Description:
        effect = self._hazard.effect
        title = f"{self._hazard.law.title} {_EFFECTS[effect]}"
        return replace(super()._description, title=title, effect=effect)

    def _specify(self, priors: PriorChoices | None) -> Specification:
        return Specification.of(self._data, self._transition_baseline(priors), priors)

    def _transition_baseline(self, priors: PriorChoices | None) -> Baseline:
        data, hazard, choices = self._data, self._hazard, priors or PriorChoices(None)
        law, log_unit, crude = hazard.law, hazard.log_unit, -np.log(data.shaping.crude_rate)
        location = choices.get("location", Prior("Normal", mu=crude, sigma=2.5))
        blocks = [by_stratum(data, "location", location, shift=log_unit)]
        reported, start = self._intercepts(), {"location": crude - log_unit}
        for name, parameter in law.parameters.items():
            factor, default = parameter.factor(log_unit), parameter.default(log_unit)
            blocks.append(by_stratum(data, name, choices.get(name, default), factor=factor))
            names = stratum_names(data, name)
            reported += each_of(name, names, factor, positive=is_positive(default))
            start[name] = parameter.start
        if "scale" in start:  # wider than an exponential law, if times span orders of magnitude
            rows = self._rows
            variance = rows.weight @ (np.log(rows.midpoints) - log_unit) ** 2 / rows.count
            start["scale"] = np.log(np.maximum(1.0, variance)) / 2
        notes = [law.note.format(unit=np.exp(log_unit))] if law.note else []
        if data.design.width and not self._moves_location:
            notes.append("The other parameters describe the baseline at the covariates' means.")
        return Baseline(hazard, [*blocks], reported, start, notes, flexible=False)

    @property
    def _moves_location(self) -> bool:
        return self._hazard.effect == "aft" and isinstance(self._hazard.law, LocationScale)

    def _intercepts(self) -> list[Reported]:
        """At covariates of zero if they only move the location, and otherwise at their means."""
        covariates = at_zero(self._data) if self._moves_location else {}
        own = self._hazard.law.intercept()
        return [
            Reported(
                name,
                covariates | {block: single(at, weight) for block, weight in own.items()},
                self._hazard.log_unit,
            )
            for at, name in enumerate(stratum_names(self._data, "intercept"))
        ]

    def _fit_mle(self) -> Estimate:
        model, rows = self._specify(None), self._data.rows
        is_large = len(rows) > max(_LARGE, _LARGE_STRATUM * self._data.strata)
        if is_large and not (model.space.random or self._data.groupings):
            rough = maximise(model.objective(rows.take(np.arange(0, len(rows), 16))), model.start)
            if rough.converged and not rough.undetermined.any():
                model = replace(model, start=rough.theta)
        found = model.maximum()

        def refit(drawn: Rows) -> Maximum:
            return maximise(model.objective(drawn), found.theta, tolerance=1e-9)

        return model.at_maximum(found, refit, {"iterations": found.iterations})

    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        return self._specify(priors).posterior()


def best_baseline(model: Parametric, rows: Rows) -> Callable[[Array, Array, Array], Array]:
    """From coefficients, strata and times to the cumulative hazard of the law that fits best."""
    whole = model._specify(None)  # noqa: SLF001
    objective, theta = whole.objective(rows), whole.start.copy()
    place = whole.regression.places[BETA]
    held = np.full(len(theta), 1e-4)  # which keeps a stratum without events finite
    held[place] = 1e12

    def totals(beta: Array, stratum: Array, times: Array) -> Array:
        theta[place] = beta
        theta[:] = maximise(objective, theta, held, theta * (held > 1), tolerance=1e-6).theta
        typical = Subjects(np.zeros((len(times), len(beta))), stratum)
        with np.errstate(divide="ignore"):
            return whole.regression.cumulative_hazard(
                theta[None], typical, times[None, :, None]
            ).ravel()

    return totals
