"""What every family shares: its arguments, and the steps from a model to a result."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import fields, replace
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Unpack, cast

import pandas as pd

from bayes_ic import catalogue
from bayes_ic.catalogue import Family
from bayes_ic.data.columns import Table, as_frame
from bayes_ic.data.formula.parsing import callers_names
from bayes_ic.data.groupings import is_replicated
from bayes_ic.data.observations import Observations
from bayes_ic.data.paths import Paths
from bayes_ic.data.roles import Roles, names_tests
from bayes_ic.data.validation import observe
from bayes_ic.engine import external, fitting, sampling
from bayes_ic.engine.arguments import (
    Shared,
    refuse_origin,
    refuse_terms,
    refuse_unhonoured,
    with_shared_arguments,
)
from bayes_ic.engine.design_effect import discount_of, discounted, restored
from bayes_ic.engine.estimates import Estimate
from bayes_ic.engine.fitting import FitOptions
from bayes_ic.engine.groups import check_groups, with_effects
from bayes_ic.engine.sampling import SampleOptions, Sampler
from bayes_ic.engine.specification import Baseline, PosteriorSetup
from bayes_ic.errors import choose, listed
from bayes_ic.inference.resampling import Seed
from bayes_ic.parameters.priors import PriorChoices
from bayes_ic.parameters.space import ParameterSpace
from bayes_ic.progress import waiting
from bayes_ic.results import display
from bayes_ic.results.fit import Fit
from bayes_ic.results.fitted import Description, Fitted
from bayes_ic.results.posterior import Posterior
from bayes_ic.storage.netcdf import versions
from bayes_ic.threads import serial_blas

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

_USE_SAMPLE = "Use sample(), which corrects the spread of its own draws."


class _Input(NamedTuple):
    """What the user gave, with the columns that the model does not use."""

    table: pd.DataFrame
    paths: Paths | None


class Model(ABC):
    """A model and its validated data. Neither ``fit`` nor ``sample`` changes it."""

    #: The estimators that ``fit`` takes, with the default first.
    methods: tuple[str, ...]
    _family: ClassVar[Family]
    _fit_class: ClassVar[type[Fit]] = Fit
    _posterior_class: ClassVar[type[Posterior]] = Posterior

    def __init_subclass__(cls) -> None:
        if "_family" in vars(cls):
            catalogue.declare(cls, cls._family)
            if cls.__doc__ is not None:
                cls.__doc__ = with_shared_arguments(cls.__doc__, cls._family, cls)

    def __init__(
        self, formula: str, data: Table, own: dict[str, Any], **shared: Unpack[Shared]
    ) -> None:
        given: dict[str, Any] = dict(shared)
        linked = {"id": None} if names_tests(formula) else {}  # any model takes a subject's tests
        refuse_unhonoured(type(self), self._family, given | linked)
        columns = {field.name: given[field.name] for field in fields(Roles) if field.name in given}
        if not isinstance(data, Observations):  # a check refits data that are validated already
            roles = self._roles(Roles(formula, by_group=self._family.by_group, **columns), data)
            self._input = _Input(as_frame(data).copy(deep=False), given.get("paths"))
            data = observe(roles, self._input.table, callers_names(), self._input.paths)
        refuse_origin(type(self), self._family, data)
        self._data: Observations = data
        self._priors = given.get("priors")
        self._own = own
        with waiting("Preparing the data"), serial_blas():
            self._prepare()
        if self._priors is not None:
            _ = self._setup  # a mistaken prior is refused now, not when sampling starts

    def _roles(self, given: Roles, data: Table) -> Roles:
        """How the table is read, for a family whose own arguments bear on that."""
        return given

    def _transition_baseline(self, priors: PriorChoices | None) -> Baseline:
        """For a family whose baseline can be a transition's. ``priors`` is None for a fit."""
        raise NotImplementedError

    @abstractmethod
    def _prepare(self) -> None:
        """Check the family's own arguments against the data."""

    @abstractmethod
    def _posterior(self, priors: PriorChoices) -> PosteriorSetup:
        """Describe the posterior, taking each prior from ``priors``."""

    def _for_method(self, method: str) -> "Model":
        """The model that this estimator fits, for a family whose defaults depend on that."""
        return self

    @cached_property
    def _setup(self) -> PosteriorSetup:
        choices = PriorChoices(self._priors)
        found = self._posterior(choices)
        choices.finish()
        return found

    @property
    def _description(self) -> Description:
        return Description(
            family=type(self).__name__,
            command=self._family.command,
            title=self._family.title,
            effect=self._family.effect,
            arguments=self._own | {"priors": self._priors},
            follows_paths="paths" in self._family.supports,
            versions=versions(),
        )

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._data.roles.formula

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of subjects by kind of censoring."""
        return dict(self._data.counts)

    def fit(
        self,
        method: str | None = None,
        *,
        se: str = "auto",
        n_boot: int | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
        **options: Any,
    ) -> Fit:
        """Fit the model by a frequentist estimator.

        Parameters
        ----------
        method : str, optional
            One of the model's ``methods``; by default, the first.
        se : str, default "auto"
            How standard errors are found. "auto" is the estimator's own way, or cluster-robust if
            the model has ``cluster``, or linearised if it has a sampling design. Every estimator
            takes "bootstrap" and "none". Most take "robust", and their own way by name: "model",
            "profile", "imputation" or "sandwich".
        n_boot : int, optional
            The number of bootstrap resamples, 200 by default. Giving it asks for the bootstrap.
        random_seed : int or numpy.random.Generator, optional
            Makes any resampling or imputation repeatable, whatever the number of jobs.
        n_jobs : int, optional
            The number of joblib workers for the bootstrap.
        progressbar : bool, default True
            Whether to show the progress of a long wait.
        **options
            The estimator's own, which the model's description lists.

        Returns
        -------
        Fit
            Estimates with confidence intervals. If they cannot be relied on, ``converged`` is
            False and there is a ``ConvergenceWarning``.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
        >>> model.fit(se="robust").coef.round(2).to_dict()
        {'treatment[T.RCT]': -0.56}
        """
        method = self.methods[0] if method is None else method
        choose("method", method, self.methods)
        self._refuse_unweighted(method)
        refuse_terms(type(self), self._family, method, self._data)
        check_groups(self._data, se in ("robust", "bootstrap") or n_boot is not None)
        model = self._for_method(method)
        estimator = model._estimator(method)  # noqa: SLF001
        known = list(inspect.signature(estimator).parameters)
        if "random_seed" in known:
            known.remove("random_seed")
            estimator = partial(estimator, random_seed)
        if unknown := [name for name in options if name not in known]:
            raise ValueError(
                f"fit({method!r}) has no option {listed(unknown)}. "
                f"Its own options are: {listed(known) or 'none'}."
            )
        return fitting.fit(
            lambda: with_effects(estimator(**options), self._data),
            method,
            FitOptions(se, n_boot, random_seed, n_jobs, progressbar),
            self._data,
            self._family,
            model._description,  # noqa: SLF001
            self._fit_class,
        )

    def _estimator(self, method: str) -> Callable[..., Estimate]:
        """One that chooses its own smoothing or knots sees a survey at its effective size."""
        name, data = "_fit_" + method.replace("-", "_"), self._data
        plain: Callable[..., Estimate] = getattr(self, name)
        adapts = method in self._family.adaptive or data.design.has_smooths
        if data.table.survey is None or not adapts:
            return plain

        @wraps(plain)
        def at_effective_size(**options: Any) -> Estimate:
            discount = discount_of(self._posterior(PriorChoices(None)).log_posterior)
            model = copy(self)
            model._data = discounted(data, discount)  # noqa: SLF001
            return restored(getattr(model, name)(**options), discount)

        return at_effective_size

    def _refuse_unweighted(self, method: str) -> None:
        unable = self._family.without_survey
        if self._data.table.survey is not None and method in unable:
            able = [name for name in self.methods if name not in unable]
            raise ValueError(
                f"fit({method!r}) cannot honour a sampling design. These can: {listed(able)}."
            )

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        tune: int | None = None,
        target_accept: float | None = None,
        random_seed: Seed = None,
        method: str = "auto",
        progressbar: bool = True,
        **options: Any,
    ) -> Posterior:
        """Draw from the posterior, and check that the draws have converged.

        Parameters
        ----------
        draws : int, default 1000
            The draws that are kept from each chain.
        chains : int, default 4
            The number of chains.
        tune : int, optional
            NUTS's tuning steps, 500 by default.
        target_accept : float, optional
            NUTS's target acceptance rate. By default it is 0.9, and a run that fails its checks is
            repeated, twice at most, with smaller steps or longer chains.
        random_seed : int or numpy.random.Generator, optional
            Makes the draws repeatable on one machine.
        method : {"auto", "nuts", "laplace"}, default "auto"
            "auto" is NUTS up to 3,000 distinct rows, or if a NUTS option is given. Above that,
            and for several events, it is Laplace's approximation corrected by importance sampling,
            and NUTS if that fails its check.
        progressbar : bool, default True
            Whether to show the progress of a long wait.
        **options
            ``cores`` and ``max_treedepth``, for NUTS.

        Returns
        -------
        Posterior
            Draws with credible intervals. If they fail their checks, ``converged`` is False and
            there is a ``ConvergenceWarning``.

        References
        ----------
        Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn Sampler: adaptively setting path lengths
        in Hamiltonian Monte Carlo. *Journal of Machine Learning Research* 15, 1593-1623.

        Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). Pareto smoothed
        importance sampling. *Journal of Machine Learning Research* 25(72), 1-58.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
        >>> post = model.sample(method="laplace", random_seed=1)
        >>> post.converged, post.coef.round(1).to_dict()
        (True, {'treatment[T.RCT]': -0.6})
        """
        nuts = {"tune": tune, "target_accept": target_accept} | options
        return self._sample(
            SampleOptions.of(draws, chains, random_seed, method, progressbar, **nuts)
        )

    def _sample(self, options: SampleOptions, sampler: Sampler | None = None) -> Posterior:
        if self._data.table.survey is None:
            self._refuse_cluster()
        with sampling.sound_posterior(), waiting("Preparing the posterior", options.progressbar):
            setup = self._setup
        return sampling.sample(setup, options, sampler).posterior(
            self._family, self._description, self._posterior_class, options.random_seed
        )

    def _refuse_cluster(self) -> None:
        if self._data.roles.cluster is not None:
            raise ValueError(
                "cluster= corrects the standard errors of fit(); a posterior would ignore it. "
                "Model the clusters with frailty= or (1 | column) instead."
            )

    def to_pymc(self) -> "pm.Model":
        """Build the posterior as a PyMC model, to inspect, extend or sample yourself.

        Returns
        -------
        pymc.Model
            Its variables are on the scale of the data, and the likelihood depends on each of them.
            The observed one, ``interval``, has a log-likelihood term for each subject.

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
        >>> model.to_pymc().observed_RVs
        [interval]
        """
        self._data.refuse_survey("to_pymc()", _USE_SAMPLE)
        self._refuse_cluster()
        with sampling.sound_posterior(), waiting("Building the PyMC model"):
            from bayes_ic.engine.observed import subject_model

            return subject_model(self._setup)

    def from_idata(self, idata: "xr.DataTree") -> Posterior:
        """Turn draws that you made on ``to_pymc()`` into a posterior, with its verdict.

        Parameters
        ----------
        idata : DataTree
            From any sampler, with all the model's variables. You may have added others, which the
            verdict covers too, or have fixed some with ``pm.do`` or ``pm.observe``.

        Returns
        -------
        Posterior
            As from ``sample``, with the ``method`` "external".

        Examples
        --------
        >>> import bayes_ic as bi
        >>> data = bi.datasets.load("cosmesis")
        >>> model = bi.Parametric("Interval(left, right) ~ treatment", data)
        >>> idata = model.sample(method="laplace", random_seed=1).idata  # or from pm.sample
        >>> model.from_idata(idata).coef.round(1).to_dict()
        {'treatment[T.RCT]': -0.6}
        """
        self._data.refuse_survey("from_idata()", _USE_SAMPLE)
        self._refuse_cluster()
        with sampling.sound_posterior(), waiting("Judging the draws"):
            sampled, added, doubts = external.read_draws(self._setup, idata)
            found = sampling.judged(self._setup, sampled, [external.NOTE], added)
        found.doubts.extend(doubts)
        return found.posterior(self._family, self._description, self._posterior_class)

    @classmethod
    def _space_of(cls, fitted: Fitted) -> ParameterSpace:
        """The parameters and priors that a result's model has, if it is built again."""
        build: Any = cls
        model = build(fitted.data.roles.formula, fitted.data, **fitted.description.arguments)
        return posterior_setup(model).log_posterior.space

    def __getstate__(self) -> dict[str, Any]:
        """What is pickled. The posterior's description holds functions, and is built anew."""
        return {name: own for name, own in vars(self).items() if name not in ("_setup", "_input")}

    def __repr__(self) -> str:
        heading = f"{self._description.title}: {self.formula}"
        return "\n".join([heading, *display.data_lines(self._data)])


# The rest of the package sees the inside of a model through these functions alone.


def posterior_setup(model: Model) -> PosteriorSetup:
    return model._setup  # noqa: SLF001


def data_of(model: Model) -> Observations:
    if not isinstance(model, Model):
        raise ValueError(
            f"Give a model such as bi.CoxPH(formula, data), not a {type(model).__name__}: it is "
            "to be fitted in several ways."
        )
    return model._data  # noqa: SLF001


def given_table(model: Model) -> pd.DataFrame:
    if "_input" not in vars(model):
        raise ValueError("A pickled model keeps only the columns that it uses. Build it again.")
    return model._input.table  # noqa: SLF001


def with_more_terms(model: Model, added: Mapping[str, pd.Series]) -> Model:
    """The same model, with these columns in its table and in its formula."""
    table, paths = model._input  # noqa: SLF001
    formula = " + ".join([model.formula, *(f"`{name}`" for name in added)])
    table = table.assign(**{name: own.to_numpy() for name, own in added.items()})
    data = observe(replace(data_of(model).roles, formula=formula), table, callers_names(), paths)
    about = model._description  # noqa: SLF001
    build = next(own for own in type(model).__mro__ if own in catalogue.FAMILIES.values())
    return cast(Model, build(formula, data, **about.arguments))


def baseline_of(model: Model, priors: PriorChoices | None) -> Baseline:
    return model._transition_baseline(priors)  # noqa: SLF001


def fits_by_default(model: Model) -> bool:
    """Whether a plain ``fit()`` takes this model's terms, as ``sample()`` does."""
    data, family = model._data, model._family  # noqa: SLF001
    groups = () if data.rows.group is None else data.rows.group.T
    is_plain = not (data.design.terms.special_kinds or data.outcomes)
    takes = is_plain or model.methods[0] in family.any_terms
    return takes and all(is_replicated(codes, data.rows) for codes in groups)
