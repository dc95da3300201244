"""Priors as plain data, usable without PyMC."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.errors import listed, suggestion
from bayes_ic.numerics.ops import Ops

HORSESHOE, MIXTURE = "Horseshoe", "NormalMixture"


class _Kind(NamedTuple):
    support: str
    #: PyMC's parameter names with their defaults.
    parameters: dict[str, float | None]
    #: SciPy's name for the law, and its arguments.
    scipy: Callable[..., tuple[Any, ...]] = lambda *own: (None, *own)
    #: The log density but for a constant, in ``Ops``, a value and the parameters.
    formula: Callable[..., Any] = NotImplemented


def _mixture(ops: Ops, x: Any, w: Array, mu: Array, sigma: Array) -> Any:
    parts = zip(w.T, mu.T, sigma.T, strict=True)
    each = (np.log(share / s) - ((x - m) / s) ** 2 / 2 for share, m, s in parts)
    return reduce(lambda a, b: a + ops.softplus(b - a), each)


_KINDS = {
    "Normal": _Kind(
        "real",
        {"mu": 0, "sigma": 1},
        lambda m, s: ("norm", m, s),
        lambda ops, x, m, s: (x - m) ** 2 * (-0.5 / s**2),
    ),
    "StudentT": _Kind(
        "real",
        {"nu": None, "mu": 0, "sigma": 1},
        lambda n, m, s: ("t", n, m, s),
        lambda ops, x, n, m, s: -(n + 1) / 2 * ops.xp.log1p((x - m) ** 2 / (n * s**2)),
    ),
    "Cauchy": _Kind(
        "real",
        {"alpha": None, "beta": None},
        lambda m, s: ("cauchy", m, s),
        lambda ops, x, m, s: -ops.xp.log1p(((x - m) / s) ** 2),
    ),
    "Laplace": _Kind(
        "real",
        {"mu": None, "b": None},
        lambda m, s: ("laplace", m, s),
        lambda ops, x, m, s: abs(x - m) / -s,
    ),
    "Logistic": _Kind(
        "real",
        {"mu": 0, "s": 1},
        lambda m, s: ("logistic", m, s),
        lambda ops, x, m, s: (x - m) / s - 2 * ops.softplus((x - m) / s),
    ),
    MIXTURE: _Kind("real", {"w": None, "mu": None, "sigma": None}, formula=_mixture),
    HORSESHOE: _Kind("shrunk", {"share": 0.1, "slab_scale": 1, "slab_df": 4}),
    "HalfNormal": _Kind(
        "positive",
        {"sigma": 1},
        lambda s: ("halfnorm", 0, s),
        lambda ops, x, s: x**2 * (-0.5 / s**2),
    ),
    "HalfCauchy": _Kind(
        "positive",
        {"beta": None},
        lambda s: ("halfcauchy", 0, s),
        lambda ops, x, s: -ops.xp.log1p((x / s) ** 2),
    ),
    "Exponential": _Kind(
        "positive", {"lam": None}, lambda r: ("expon", 0, 1 / r), lambda ops, x, r: -r * x
    ),
    "Gamma": _Kind(
        "positive",
        {"alpha": None, "beta": None},
        lambda a, r: ("gamma", a, 0, 1 / r),
        lambda ops, x, a, r: (a - 1) * ops.xp.log(x) - r * x,
    ),
    "InverseGamma": _Kind(
        "positive",
        {"alpha": None, "beta": None},
        lambda a, s: ("invgamma", a, 0, s),
        lambda ops, x, a, s: -(a + 1) * ops.xp.log(x) - s / x,
    ),
    "LogNormal": _Kind(
        "positive",
        {"mu": 0, "sigma": 1},
        lambda m, s: ("lognorm", s, 0, np.exp(m)),
        lambda ops, x, m, s: (ops.xp.log(x) - m) ** 2 * (-0.5 / s**2) - ops.xp.log(x),
    ),
    "Beta": _Kind(
        "probability",
        {"alpha": None, "beta": None},
        lambda a, b: ("beta", a, b),
        lambda ops, x, a, b: (a - 1) * ops.xp.log(x) + (b - 1) * ops.xp.log1p(-x),
    ),
}


class Prior:
    """A prior distribution, for a model's ``priors``.

    The names and parameters are PyMC's, and the values are on the scale of your data. Which
    distributions a parameter takes depends on the values that it can have.

    ============= ============ ================================================
    Distribution  For          Parameters, with any defaults
    ============= ============ ================================================
    Normal        Any sign     ``mu=0``, ``sigma=1``
    StudentT      Any sign     ``nu``, ``mu=0``, ``sigma=1``
    Cauchy        Any sign     ``alpha`` (location), ``beta`` (scale)
    Laplace       Any sign     ``mu``, ``b`` (scale)
    Logistic      Any sign     ``mu=0``, ``s=1`` (scale)
    NormalMixture Any sign     ``w``, ``mu``, ``sigma``: lists, one length
    Horseshoe     Coefficients ``share=0.1``, ``slab_scale=1``, ``slab_df=4``
    HalfNormal    Positive     ``sigma=1``
    HalfCauchy    Positive     ``beta`` (scale)
    Exponential   Positive     ``lam`` (rate)
    Gamma         Positive     ``alpha`` (shape), ``beta`` (rate)
    InverseGamma  Positive     ``alpha`` (shape), ``beta`` (scale)
    LogNormal     Positive     ``mu=0``, ``sigma=1``, of the log
    Beta          Probability  ``alpha``, ``beta``
    ============= ============ ================================================

    The regularised horseshoe expects a ``share`` of its coefficients to be far from 0, and shrinks
    the others. The large ones have about a Student's t prior, with ``slab_df`` degrees of freedom
    and the scale ``slab_scale`` for a step of one SD in the covariate.

    Parameters
    ----------
    distribution : str
        A name from the table.
    **parameters : float or sequence of float
        Its parameters, by name.

    References
    ----------
    Piironen, J. and Vehtari, A. (2017). Sparsity information and regularization in the horseshoe
    and other shrinkage priors. *Electronic Journal of Statistics* 11, 5018-5051.

    Examples
    --------
    A sceptical prior, which gives hazard ratios between 1/2 and 2 a probability of 95%:

    >>> import bayes_ic as bi
    >>> sceptical = bi.Prior("Normal", sigma=0.35)
    >>> sceptical
    Prior('Normal', mu=0.0, sigma=0.35)
    >>> data = bi.datasets.load("cosmesis")
    >>> model = bi.SplinePH("Interval(left, right) ~ treatment", data, priors={"beta": sceptical})
    """

    def __init__(self, distribution: str, **parameters: float | Sequence[float]) -> None:
        if distribution not in _KINDS:
            raise ValueError(
                f"There is no prior {distribution!r}.{suggestion(str(distribution), _KINDS)} "
                f"The choices are {listed(_KINDS, 20)}; for another, extend to_pymc()."
            )
        kind = _KINDS[distribution]
        values: dict[str, Any] = kind.parameters | parameters
        if len(values) > len(kind.parameters) or any(own is None for own in values.values()):
            raise ValueError(
                f"A {distribution} prior takes {listed(kind.parameters)}, "
                f"not {listed(parameters) or 'nothing'}."
            )
        self.distribution = distribution
        self.parameters: dict[str, Any] = {}
        for name, value in values.items():
            is_location = name == "mu" or (distribution == "Cauchy" and name == "alpha")
            if distribution == MIXTURE:
                self.parameters[name] = tuple(
                    _number(name, x, is_location) for x in np.ravel(value)
                )
            else:
                self.parameters[name] = _number(name, value, is_location)
        self._check_together()

    def _check_together(self) -> None:
        own = self.parameters
        if self.distribution == HORSESHOE and own["share"] >= 1:
            raise ValueError(f"share of a prior must be below 1, not {own['share']:g}.")
        if self.distribution == MIXTURE:
            if len({len(values) for values in own.values()}) > 1:
                raise ValueError("w, mu and sigma of a mixture must be lists of one length.")
            if abs(sum(own["w"]) - 1) > 1e-9:
                raise ValueError(f"w of a mixture must add up to 1, not {sum(own['w']):.10g}.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"Prior({self.distribution!r}, {values})"

    def __str__(self) -> str:
        def short(value: Any) -> str:
            return f"[{', '.join(map(short, value))}]" if np.ndim(value) else f"{value:.3g}"

        values = ", ".join(f"{name}={short(value)}" for name, value in self.parameters.items())
        return f"{self.distribution}({values})"


def _number(name: str, value: object, is_location: bool) -> float:
    if not isinstance(value, Real) or not (-np.inf if is_location else 0) < float(value) < np.inf:
        what = "finite" if is_location else "positive"
        raise ValueError(f"{name} of a prior must be a {what} number, not {value!r}.")
    return float(value)


def is_positive(prior: Prior) -> bool:
    return _KINDS[prior.distribution].support == "positive"


def stretched(prior: Prior, factor: float) -> Prior:
    """The prior of a multiple, for a law whose parameters end with a location and a scale."""
    *_, location, scale = prior.parameters
    moved = {name: prior.parameters[name] * factor for name in (location, scale)}
    return Prior(prior.distribution, **prior.parameters | moved)


class _NormalMixture:
    """What is needed of SciPy's interface. The components lie along the last axis."""

    @staticmethod
    def logpdf(x: Array, w: Array, mu: Array, sigma: Array) -> Any:
        z = (x[..., None] - mu) / sigma
        return special.logsumexp(np.log(w / sigma / np.sqrt(2 * np.pi)) - z * z / 2, axis=-1)

    @staticmethod
    def ppf(probability: Array, w: Array, mu: Array, sigma: Array) -> Array:
        own = mu + sigma * special.ndtri(probability)[..., None]
        low, high = own.min(axis=-1), own.max(axis=-1)
        for _ in range(60):
            middle = (low + high) / 2
            below = (w * special.ndtr((middle[..., None] - mu) / sigma)).sum(axis=-1) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.asarray(high)


class Independent:
    """Independent priors with one distribution, whose values lie along the last axis."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        from scipy import stats

        self.distribution = priors[0].distribution
        kind = _KINDS[self.distribution]
        self.parameters = {
            name: np.array([prior.parameters[name] for prior in priors]) for name in kind.parameters
        }
        name, *self._arguments = kind.scipy(*self.parameters.values())
        self._law = _NormalMixture if name is None else getattr(stats, name)

    def log_density(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._law.logpdf(values, *self._arguments))

    def formula(self, ops: Ops, values: Any) -> Any:
        """The log density but for a constant, for any kind of value."""
        return _KINDS[self.distribution].formula(ops, values, *self.parameters.values())

    def quantile(self, probability: Any) -> Array:
        return np.asarray(self._law.ppf(np.asarray(probability), *self._arguments))

    def usual_range(self) -> tuple[Array, Array]:
        """The central 68%; for a mixture, its mean and SD, since no component may be missed."""
        if self.distribution != MIXTURE:
            return self.quantile(special.ndtr(-1)), self.quantile(special.ndtr(1))
        w, mu, sigma = self._arguments
        mean = (w * mu).sum(axis=-1)
        sd = np.sqrt((w * (sigma**2 + (mu - mean[:, None]) ** 2)).sum(axis=-1))
        return mean - sd, mean + sd


class PriorChoices:
    """The user's ``priors=``, handed out by name. ``finish`` refuses names that nobody took."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError("priors is a dict, such as {'beta': bi.Prior('Normal', sigma=1)}.")
        self._given = dict(given or {})
        self._known: list[str] = []

    def __contains__(self, name: str) -> bool:
        return name in self._given

    @property
    def unclaimed(self) -> list[str]:
        return [name for name in self._given if name not in self._known]

    @contextmanager
    def within(self, prefix: str, inherits: bool = False) -> Iterator["PriorChoices"]:
        """The priors whose names begin with the prefix, under the rest of their names.

        If it ``inherits``, a name without the prefix serves where there is none with it.
        """
        given = self._given.items()
        marked = {n.removeprefix(prefix): p for n, p in given if str(n).startswith(prefix)}
        own = PriorChoices((self._given if inherits else {}) | marked)
        yield own
        self._known += [prefix + name for name in own._known] + own._known * inherits

    def offer(self, *names: str) -> None:
        """Have these among the names that an error lists."""
        self._known += names

    def get(self, name: str, default: Prior) -> Prior:
        self._known.append(name)
        return _checked(name, self._given.get(name, default), _KINDS[default.distribution].support)

    def take(self, name: str, support: str) -> Prior:
        self._known.append(name)
        return _checked(name, self._given[name], support)

    def by_term(
        self, terms: Sequence[str], groups: Mapping[str, Sequence[int]], defaults: Sequence[Prior]
    ) -> list[Prior]:
        """A term's own prior, else that of its smallest group, else ``beta``'s, else its default.

        A name that the baseline has taken means the baseline's parameter, unless inside ``beta``.
        """
        if not terms:
            return []
        groups = {**groups, **{term: [at] for at, term in enumerate(terms)}}
        own = {name: self._given[name] for name in self.unclaimed if name in groups}
        self._known += ["beta", *groups]
        found = list(defaults)
        if isinstance(shared := self._given.get("beta"), Mapping):
            if unknown := [name for name in shared if name not in groups]:
                raise ValueError(f"priors names {listed(unknown)}; the terms are {listed(groups)}.")
            own = {**shared, **{name: prior for name, prior in own.items() if name != "beta"}}
        elif shared is not None:
            found = [_checked("beta", shared, "real", "shrunk")] * len(terms)
        for name in sorted(own, key=lambda name: (name in terms, -len(groups[name]))):
            for at in groups[name]:
                found[at] = _checked(name, own[name], "real", "shrunk")
        return found

    def finish(self) -> None:
        if self.unclaimed:
            raise ValueError(
                f"priors names {listed(self.unclaimed)}, which this model does not have. "
                f"Its names are {listed(dict.fromkeys(self._known), 30)}."
            )


def _checked(name: str, prior: Any, *supports: str) -> Prior:
    if not isinstance(prior, Prior):
        raise ValueError(f"The prior for {name!r} must be a bi.Prior, not {prior!r}.")
    if _KINDS[prior.distribution].support not in supports:
        fitting = [key for key, kind in _KINDS.items() if kind.support in supports]
        raise ValueError(
            f"{name!r} is {supports[0]}-valued: its prior is one of {listed(fitting)}."
        )
    return prior
