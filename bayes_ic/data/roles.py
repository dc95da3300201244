"""The arguments that say how a table is to be read, and what kind of study made it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Any, cast

import numpy as np

from bayes_ic.data.states import States, label_of
from bayes_ic.errors import DataError, choose
from bayes_ic.records import record

#: The shares of the population that have a formula of their own, by their arguments' names.
CURE, PREVALENT = "cure", "prevalent"
RATES = "sensitivity", "specificity"


def names_tests(formula: Any) -> bool:
    """Whether the response has a row for each test, which ``id`` links."""
    return bool(re.match(r"\s*Tests\s*\(", str(formula)))


@record(
    "roles",
    *("formula", "entry", "weights", "strata", "cluster", "frailty", "id", "closed", "missing"),
    *("by_group", "first_release", "sampling_weights", "sampling_strata"),
    *("cure", "cure_type", "prevalent", "right_truncation", "growth", *RATES, "states"),
    "reference",
)
@dataclass(frozen=True)
class Roles:
    """The formula, the columns that play a part beside it, and how to read them."""

    formula: str
    entry: str | None = None
    weights: str | None = None
    strata: str | Sequence[str] | None = None
    cluster: str | None = None
    frailty: str | None = None
    id: str | None = None
    closed: str = "right"
    missing: str = "raise"
    #: Whether the right side names groups, each with a curve of its own, instead of covariates.
    by_group: bool = False
    #: Whether to read the data as release 0.1 did, for a file that it saved.
    first_release: bool = False
    sampling_weights: str | None = None
    sampling_strata: str | None = None
    cure: str | bool | None = None
    cure_type: str | None = None
    prevalent: str | bool | None = None
    right_truncation: str | None = None
    growth: float | None = None
    #: Each is a number or a prior.
    sensitivity: Any = None
    specificity: Any = None
    #: For a model with several events.
    states: States | None = None
    #: Columns, each with the level that comes first.
    reference: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.reference, Mapping):
            pairs = tuple((name, label_of(level)) for name, level in self.reference.items())
            object.__setattr__(self, "reference", pairs or None)
        elif not isinstance(self.reference, tuple | None):
            raise ValueError(
                f"reference is a dict, such as {{'arm': 'placebo'}}, not {self.reference!r}."
            )
        if isinstance(self.strata, list | tuple):
            object.__setattr__(self, "strata", tuple(dict.fromkeys(self.strata)) or None)
        if isinstance(self.right_truncation, Real | date):
            object.__setattr__(self, "right_truncation", str(self.right_truncation))

    @property
    def strata_columns(self) -> tuple[str, ...]:
        if self.strata is None:
            return ()
        return self.strata if isinstance(self.strata, tuple) else (cast(str, self.strata),)

    @property
    def groupings(self) -> dict[str, str]:
        named = {"cluster": self.cluster, "frailty": self.frailty}
        return {role: name for role, name in named.items() if name is not None}

    @property
    def parts(self) -> dict[str, str]:
        """The right sides of the shares that the model has."""
        found = {}
        for name, given in ((CURE, self.cure), (PREVALENT, self.prevalent)):
            if isinstance(given, str) and (written := re.fullmatch(r"\s*~(.*\S.*)", given, re.S)):
                found[name] = written[1].strip()
            elif given is True:
                found[name] = "1"
            elif given is not None and given is not False:
                raise DataError(
                    f"{name}= is True, or a right side such as '~ arm + age'; not {given!r}."
                )
        return found

    @property
    def rates(self) -> dict[str, Any]:
        """The test's sensitivity and specificity; nothing if it never errs."""
        given = {name: getattr(self, name) for name in RATES}
        found = {name: 1.0 if own is None else own for name, own in given.items()}
        return {} if all(own == 1 for own in found.values()) else found

    def check(self) -> None:
        choose("closed", self.closed, ("right", "both"))
        choose("missing", self.missing, ("raise", "drop"))
        if self.cure_type is not None:
            choose("cure_type", self.cure_type, ("mixture", "non-mixture"))
            if CURE not in self.parts:
                raise ValueError("cure_type= goes with cure=True, or cure='~ terms'.")
        if not (
            self.growth is None or (isinstance(self.growth, Real) and np.isfinite(self.growth))
        ):
            raise ValueError(f"growth is a rate for each unit of time, not {self.growth!r}.")
        for name in RATES:
            own = getattr(self, name)
            is_share = isinstance(own, Real) and 0 < float(own) <= 1
            if not (own is None or is_share or getattr(own, "distribution", None) == "Beta"):
                raise ValueError(
                    f"{name} is a probability such as 0.95, or bi.Prior('Beta', ...); not {own!r}."
                )
        known = [own for own in self.rates.values() if isinstance(own, Real)]
        if len(known) == 2 and sum(map(float, known)) <= 1:
            raise ValueError(
                "sensitivity and specificity must add up to more than 1, or the test is no better "
                "than a coin. Give the chances of a right result, not of a wrong one."
            )
