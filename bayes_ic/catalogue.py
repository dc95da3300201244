"""What each family declares of itself. Everything that needs a list of families asks here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

#: The optional shared arguments that most families can honour.
USUAL = frozenset({"entry", "strata", "cluster", "frailty"})
#: Covariates that change over time, as start-stop rows or as a table of paths.
PATHS = frozenset({"id", "paths"})
#: A sampling design.
SURVEY = frozenset({"sampling_weights", "sampling_strata"})
#: Cure, prevalence, right truncation, an uncertain origin, and imperfect tests.
OUTCOMES = frozenset(
    {"cure", "cure_type", "prevalent", "right_truncation", "growth", "sensitivity", "specificity"}
)


@dataclass(frozen=True)
class Nesting:
    """When the likelihood ratio of two of a family's fits has a chi-squared law."""

    #: The estimators that maximise a likelihood over a space which the responses did not choose.
    methods: tuple[str, ...]
    #: Whether the baseline has so few parameters that splitting it further can be counted.
    counts_baseline: bool = False
    #: Given the internals of the smaller fit and the larger, any reason of the family's own why
    #: the first is not a case of the second.
    objection: Callable[[Any, Any], str | None] = lambda smaller, larger: None


@dataclass(frozen=True, kw_only=True)
class Family:
    #: Its name on the command line, and in saved files.
    command: str
    title: str
    #: What its coefficients are: a key of ``results.display.EFFECTS``.
    effect: str
    #: How a report describes it.
    sentence: str
    #: The optional shared arguments that it honours.
    supports: frozenset[str] = USUAL
    #: Whether the right side names groups, each with a curve of its own, instead of covariates.
    by_group: bool = False
    #: Whether its subjects move between states, and do not have just one event.
    several_events: bool = False
    #: Whether tied exact times are part of the model, and not a sign of rounding.
    allows_ties: bool = False
    #: Whether ``sample``, and not only ``fit``, can follow covariates that change.
    samples_paths: bool = True
    #: Its estimators that cannot take a sampling design, though the family can.
    without_survey: tuple[str, ...] = ()
    #: Its estimators that choose their own smoothing or knots, by how much the data seem to say.
    adaptive: tuple[str, ...] = ()
    #: Its arguments that have no part in the posterior.
    fit_only: tuple[str, ...] = ()
    #: The estimators that take smooths, offsets, random effects and the family's outcomes.
    any_terms: tuple[str, ...] = ()
    nesting: Nesting = Nesting(())


#: By the name of the model's class: that class, and its declaration.
FAMILIES: dict[str, Any] = {}
DECLARED: dict[str, Family] = {}


def declare(model: type, family: Family) -> None:
    """A name or a command belongs to the first class that claims it."""
    if model.__name__ not in FAMILIES and by_command(family.command) is None:
        FAMILIES[model.__name__], DECLARED[model.__name__] = model, family


def by_command(command: str) -> Family | None:
    return next((family for family in DECLARED.values() if family.command == command), None)


def supporting(argument: str) -> list[str]:
    """The families of one event that take it."""
    each = DECLARED.items()
    return [name for name, own in each if argument in own.supports and not own.several_events]
