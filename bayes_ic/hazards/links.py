"""How a predictor acts on a baseline: by proportional hazards ("ph") or odds ("po")."""

from dataclasses import dataclass
from typing import Any

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes


def on_link(ops: Ops, link: str, baseline: Any, eta: Any) -> Any:
    """H(t | x), from the baseline's H."""
    if link == "ph":
        return baseline * ops.xp.exp(eta)
    return baseline + _log_odds_factor(ops, baseline, eta)


def log_hazard_shift(ops: Ops, link: str, baseline: Any, eta: Any) -> Any:
    """log h(t | x) less the baseline's log hazard, from the baseline's H."""
    if link == "ph":
        return eta
    return eta - _log_odds_factor(ops, baseline, eta)


def _log_odds_factor(ops: Ops, baseline: Any, eta: Any) -> Any:
    """log{1 + (e^H - 1) e^eta} - H, arranged so that neither a tiny nor a huge H is lost."""
    return ops.xp.log1p(-ops.xp.expm1(-baseline) * ops.xp.expm1(eta))


@dataclass(frozen=True)
class Linked(Hazard):
    """Any hazard's curve at a predictor of 0, as the baseline of either link."""

    baseline: Hazard
    link: str

    @property
    def sizes(self) -> Sizes:
        return self.baseline.sizes

    @property
    def origin(self) -> float:
        return self.baseline.origin

    @property
    def jumps(self) -> Array | None:
        return self.baseline.jumps

    def tables(self, ops: Ops, read: Read) -> Any:
        return self.baseline.tables(ops, read)

    @property
    def reads_covariates(self) -> bool:
        return self.baseline.reads_covariates

    def locate(self, subjects: Subjects, times: Array) -> Any:
        return self.baseline.locate(subjects, times)

    def cumulative(self, ops: Ops, tables: Any, eta: Any, at: Any) -> Any:
        return on_link(ops, self.link, self.baseline.cumulative(ops, tables, 0.0, at), eta)

    def log_hazard(self, ops: Ops, tables: Any, eta: Any, at: Any) -> Any:
        total = self.baseline.cumulative(ops, tables, 0.0, at)
        shift = log_hazard_shift(ops, self.link, total, eta)
        return self.baseline.log_hazard(ops, tables, 0.0, at) + shift
