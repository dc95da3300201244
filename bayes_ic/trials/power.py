"""The power of a trial's test, by simulating the trial."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, choose, whole_number
from bayes_ic.inference.resampling import Seed, repeat
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.simulation.events import Curve, Distribution
from bayes_ic.simulation.study import simulate
from bayes_ic.trials.conventional import ANALYSES, as_analysed, logrank

_FEW_DRAWS = 20


@dataclass(frozen=True)
class _Trial:
    ratio: Any
    sizes: list[int]
    schedules: list[Any]
    allocation: float
    #: The other arguments of ``simulate``.
    study: dict[str, Any]
    analysis: Any
    alternative: str

    def _effect(self, rng: np.random.Generator) -> Any:
        if callable(self.ratio):
            return lambda times: np.log(self.ratio(times))
        if hasattr(self.ratio, "rvs"):
            return float(np.log(self.ratio.rvs(random_state=rng)))
        return float(np.log(rng.choice(np.ravel(self.ratio))))

    def _p(self, data: pd.DataFrame) -> float:
        """NaN if the trial cannot be tested."""
        if callable(self.analysis):
            return float(self.analysis(data))
        none = np.zeros(len(data))
        ends = {name: data[name].to_numpy() for name in ("left", "right")}
        rows = Rows(none[:, None], none.astype(np.intp), entry=none, weight=none + 1, **ends)
        at, rows = rows.where(rows.ends > 0)
        if not (rows.right < np.inf).any():
            return np.nan
        try:
            p, excess = logrank(as_analysed(rows, self.analysis), data["arm"].to_numpy()[at])
        except DataError:
            return np.nan
        if self.alternative == "two-sided":
            return p
        return p / 2 if (excess[1] < 0) == (self.alternative == "less") else 1 - p / 2

    def __call__(self, rng: np.random.Generator) -> Array:
        """Each design's p-value and events. All have the same subjects, so they differ less."""
        effect, seed, found = self._effect(rng), int(rng.integers(2**63)), []
        for n, visits in product(self.sizes, self.schedules):
            arm = np.diff(np.floor(self.allocation * np.arange(n + 1))).astype(int)
            study: Any = self.study | ({"jitter": 0, "missed": 0} if visits is None else {})
            data = simulate({"arm": arm}, {"arm": effect}, visits=visits, random_seed=seed, **study)
            found.append([self._p(data), np.isfinite(data["right"]).sum()])
        return np.array(found)


def _check_ratio(ratio: Any) -> None:
    if callable(ratio):
        return
    if hasattr(ratio, "rvs"):
        is_sound = ratio.support()[0] >= 0
    else:
        values = np.ravel(ratio)
        is_sound = (
            values.dtype.kind in "fiu"
            and len(values)
            and (np.isfinite(values) & (values > 0)).all()
        )
        if 1 < len(values) < _FEW_DRAWS:
            raise ValueError(
                f"Several ratios are draws from a prior, and {len(values)} are too few. For the "
                "power at each, call power() for each."
            )
    if not is_sound:
        raise ValueError("ratio is a hazard ratio, and so positive; not its log.")


def _mean_and_error(values: Array) -> tuple[Array, Array]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


@with_shared_text
def power(
    n: int | Sequence[int],
    ratio: float | ArrayLike | Distribution | Curve,
    *,
    baseline: Distribution | Curve,
    visits: ArrayLike | Distribution | Mapping[Any, Any] | None = None,
    jitter: float = 0.0,
    missed: float = 0.0,
    dropout: float | Distribution | None = None,
    allocation: float = 0.5,
    analysis: str | Callable[[pd.DataFrame], float] = "interval",
    alpha: float = 0.05,
    alternative: str = "two-sided",
    replicates: int = 1000,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Find a two-arm trial's power, or its assurance, by simulation.

    Power is the chance of a significant result at one hazard ratio. Assurance is its mean over a
    prior for the ratio. Each replicate puts the same event times through every schedule of visits,
    so a difference between two schedules is known better than the power of either.

    Parameters
    ----------
    n : int or list of int
        The number of subjects in both arms together.
    ratio : float, distribution, array or callable
        The hazard ratio of treatment to control, or a function that gives it by time. For
        assurance, a frozen SciPy distribution of it, or draws of it.
    baseline : distribution or callable
        The control arm's event time, as for ``simulate``.
    visits : sequence of float or dict, optional
        A schedule, as for ``simulate``; or several by name. None means exact times.
    jitter, missed, dropout : optional
        As for ``simulate``. With even accrual over 12 months and 24 more of follow-up, ``dropout``
        is ``scipy.stats.uniform(24, 12)``.
    allocation : float, default 0.5
        The share of the subjects who are treated.
    analysis : {"interval", "right end", "midpoint"} or callable, default "interval"
        Which of the log-rank tests of ``conventional`` decides. Or a function from a trial's table,
        with ``left``, ``right`` and ``arm`` (0 or 1), to a p-value.
    alpha : float, default 0.05
        The test's level.
    alternative : {"two-sided", "less", "greater"}, default "two-sided"
        Which ratios count as a result. Assurance usually takes "less", with ``alpha=0.025``, so
        that a significant harm is no success.
    replicates : int, default 1000
        The number of simulated trials.
    $random_seed
    n_jobs : int, optional
        The number of workers, on whichever joblib backend is active. It does not change the result.
    progressbar : bool, default True
        Whether to show progress during a long wait.

    Returns
    -------
    DataFrame
        A row for each ``n`` and any named ``visits``: the ``power``, its Monte Carlo error
        ``mc_se``, the mean number of ``events``, and how many trials were ``untestable``, which
        count as failures. With named visits, ``loss`` is the fall in power from the first of them,
        and ``loss_se`` its Monte Carlo error.

    References
    ----------
    O'Hagan, A., Stevens, J. W. and Campbell, M. J. (2005). Assurance in clinical trial design.
    *Pharmaceutical Statistics* 4, 187-201.

    Examples
    --------
    >>> from scipy import stats
    >>> import bayes_ic as bi
    >>> scans = {"8 weeks": range(8, 97, 8), "12 weeks": range(12, 97, 12)}
    >>> design = {"baseline": stats.expon(scale=40), "visits": scans, "replicates": 200}
    >>> bi.power(300, 0.7, **design, random_seed=1)[["visits", "power"]].round(1)
         visits  power
    0   8 weeks    0.8
    1  12 weeks    0.8
    """
    _check_ratio(ratio)
    choose("alternative", alternative, ("two-sided", "less", "greater"))
    if not callable(analysis):
        choose("analysis", analysis, ANALYSES)
    elif alternative != "two-sided":
        raise ValueError("Your own analysis decides which side counts. Leave alternative= out.")
    for name, share in {"allocation": allocation, "alpha": alpha}.items():
        if not (isinstance(share, Real) and 0 < share < 1):
            raise ValueError(f"{name} must lie between 0 and 1, not {share!r}.")
    sizes = [whole_number("n", own, 4) for own in np.ravel(n)]
    schedules = dict(visits) if isinstance(visits, Mapping) else {None: visits}
    if not sizes or not schedules or min(sizes) * allocation < 1:
        raise ValueError("Give at least one schedule and one n, with subjects in both arms.")
    if (jitter or missed) and all(own is None for own in schedules.values()):
        raise ValueError("jitter and missed apply to visits, and there are none.")
    study = {"baseline": baseline, "jitter": jitter, "missed": missed, "dropout": dropout}
    trial = _Trial(ratio, sizes, [*schedules.values()], allocation, study, analysis, alternative)
    count = whole_number("replicates", replicates, 2)
    p, events = np.array(
        repeat(trial, count, random_seed, n_jobs, "Trials", progressbar)
    ).T.swapaxes(1, 2)
    table = pd.DataFrame(product(sizes, schedules), columns=["n", "visits"])
    table["power"], table["mc_se"] = _mean_and_error(wins := 1.0 * (p < alpha))
    table["events"], table["untestable"] = events.mean(axis=0), np.isnan(p).sum(axis=0)
    if not isinstance(visits, Mapping):
        return table.drop(columns="visits")
    first = wins[:, :: len(schedules)].repeat(len(schedules), axis=1)
    table["loss"], table["loss_se"] = _mean_and_error(first - wins)
    return table
