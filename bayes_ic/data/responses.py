"""Every way of writing a response, reduced to the two ends of an interval."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, marks
from bayes_ic.data.assessments import positive_results
from bayes_ic.data.dates import Clock
from bayes_ic.data.formula import spellings
from bayes_ic.data.formula.evaluation import Evaluator
from bayes_ic.data.formula.parsing import Names, expression
from bayes_ic.data.formula.tree import Call
from bayes_ic.data.sightings import counted
from bayes_ic.errors import DataError, listed

#: For each coding, its codes for right-censored, exact, left-censored and interval-censored rows.
CODINGS = {"r": (0, 1, 2, 3), "brms": (1, 0, -1, 2)}
_KINDS = ("Interval", "Surv", "CurrentStatus", "Tests", "State")
CLOCK = ("origin", "unit", "dayfirst", "first_day")
_OPTIONS = ("coding", "dash", "trials", *CLOCK)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_END = rf"\s*({_NUMBER}|[+-]?inf|[+-]?∞|na|)\s*"
_FORMS = (
    "Interval(left, right), Interval(text), Interval(time, time2, status, coding=...), "
    "Surv(time), Surv(time, event), Surv(start, stop, event), CurrentStatus(time, occurred), "
    "CurrentStatus(time, positive, trials=tested), Tests(time, result) and State(time, state)"
)


@dataclass(frozen=True)
class Ends:
    """The ends as read: NaN for an open end, and for both if the response is missing."""

    left: Array
    right: Array
    names: tuple[str, str]
    clock: Clock
    entry: pd.Series | None
    #: What a reader of the result should know, and what the user may not have meant.
    notes: list[str]
    doubts: list[str]
    #: The response's function.
    kind: str
    #: Any ``counts`` of negatives and positives, and the ``width`` of an origin's window.
    more: dict[str, Array]
    #: The columns whose absence makes the response missing, in words.
    needs: str
    #: The column of ``State``; and the rows that lack any further part of the response, by name.
    state: pd.Series | None = None
    gaps: dict[str, Array] = field(default_factory=dict)


def parse_response(source: str, names: Names) -> Call:
    found = expression(source, names, _KINDS)
    if not isinstance(found, Call):
        raise DataError(
            f"The response must be Interval(left, right), Surv(time, event), "
            f"CurrentStatus(time, occurred) or Tests(time, result), not {source!r}."
        )
    if "type" in found.options:
        remedy = spellings.for_surv_type(found.options["type"].text.strip("'"))
        raise DataError(f"{found.function} has no option 'type'. {remedy}")
    if unknown := [name for name in found.options if name not in _OPTIONS]:
        raise DataError(
            f"{found.function} has no option {listed(unknown)}. Give columns by position; "
            f"the options are {listed(_OPTIONS)}."
        )
    return found


def read_ends(response: Call, evaluate: Evaluator, closed: str) -> Ends:
    """Evaluate a response on a table."""
    options = {name: evaluate.argument(node) for name, node in response.options.items()}
    for name, value in options.items():
        if name not in ("origin", "trials") and not isinstance(value, str | int | None):
            raise DataError(f"{name}= in the response takes one value, such as a quoted word.")
    timing = {name: options.pop(name) for name in CLOCK if name in options}
    clock, more = _clock(timing, evaluate.frame)
    values = [
        _series(evaluate.argument(node), node.text, evaluate.frame) for node in response.arguments
    ]
    given = [str(own.name) for own in values][-2:]
    coding = options.pop("coding", None)
    coding = coding if coding is None else str(coding).lower()
    entry = state = None
    match response.function, values, coding:
        case "Interval", [written], None if clock.unit is None and not more:
            left, right = _written(written, options.pop("dash", None), closed)
        case "Interval", [first, second], None:
            left, right = clock.times(first), clock.times(second)
        case "Surv", [start, time, event], None | "cdisc":
            entry, values = start, [time]
            left, right = _followed(clock.times(time), _events(event, coding))
        case "Surv", [time, event], None | "cdisc":
            values = [time]
            left, right = _followed(clock.times(time), _events(event, coding))
        case "Surv", [time], None:
            left = right = clock.times(time)
        case "CurrentStatus", [time, positive], None if "trials" in options:
            values, tested = [time], _series(options.pop("trials"), "trials", evaluate.frame)
            more["counts"] = counted(positive, tested)
            left, right = _inspected(clock.times(time), 0 * more["counts"][:, 0])
        case "Tests", [time, result], None:
            values = [time]
            left, right = _inspected(clock.times(time), positive_results(result))
        case "State", [time, state], None:
            values, given = [time], given[:1]
            left = right = clock.times(time)
        case "CurrentStatus", [time, occurred], None:
            values = [time]
            left, right = _inspected(clock.times(time), columns.flags(occurred))
        case "Interval" | "Surv", [first, second, status], "r" | "brms":
            left, right = _coded(clock.times(first), clock.times(second), status, str(coding))
            values = [first, second]
        case _:
            raise DataError(
                f"{response.function} with {len(values)} columns and coding={coding!r} is not a "
                f"response. The forms are {_FORMS}. Status codes need coding='R' or 'brms'; "
                "a CNSR column needs Surv(time, CNSR, coding='cdisc')."
            )
    if "trials" in options:
        raise DataError("trials= applies only to CurrentStatus(time, positive, trials=tested).")
    if options:
        raise DataError(f"{listed(options)} applies only to Interval(text).")
    notes = []
    if coding == "cdisc" and clock.origin is not None and clock.first_day is None:
        notes.append("Times are a day less than CDISC's AVAL. To match it, add first_day=1.")
    names = str(values[0].name), str(values[-1].name)
    word, needed = (" or ", given) if len(values) == 1 else (" and ", names)
    needs = word.join(map(repr, dict.fromkeys(needed)))
    doubts = list(dict.fromkeys(evaluate.doubts))
    kind = response.function
    return Ends(left, right, names, clock, entry, notes, doubts, kind, more, needs, state)


def _clock(timing: dict[str, Any], frame: pd.DataFrame) -> tuple[Clock, dict[str, Array]]:
    """An origin that lies between two columns counts from the first, and has a width."""
    if not isinstance(origin := timing.get("origin"), list):
        return Clock(**timing), {}
    if len(origin) != 2 or "first_day" in timing:
        raise DataError("An uncertain origin is origin=(first, last), without first_day=.")
    first, last = (_series(own, "origin", frame) for own in origin)
    if "unit" in timing:
        clock = Clock(**timing | {"origin": first})
    elif columns.is_date(first):
        raise DataError(f"{first.name!r} holds dates. Add the unit of time, such as unit='days'.")
    else:
        clock = Clock(dayfirst=timing.get("dayfirst"), zero=columns.numbers(first))
    return clock, {"width": clock.times(last)}


def _series(value: Any, text: str, frame: pd.DataFrame) -> pd.Series:
    if isinstance(value, str):
        return columns.column(frame, value, "The response")
    if isinstance(value, int | float | None):
        return pd.Series(value, index=frame.index, name=text, dtype=float)
    if not isinstance(value, pd.Series) or len(value) != len(frame):
        raise DataError(f"{text!r} in the response must give one value for each row.")
    return value


def _events(event: pd.Series, coding: str | None) -> Array:
    if coding is None:
        if str(event.name).upper() == "CNSR":
            raise DataError(
                f"{event.name!r} looks like CDISC's censoring flag, which is 0 for an event. "
                f"Add coding='cdisc'; if 1 is the event here, write {event.name} == 1."
            )
        _refuse_reversed_labels(event)
        return columns.flags(event)
    codes = columns.numbers(event)
    bad = ~np.isnan(codes) & ((codes < 0) | (codes != np.round(codes)))
    remedy = "CDISC uses 0 for an event and 1, 2, ... for censoring."
    columns.refuse_values(event, bad, "has other codes", remedy)
    return np.where(np.isnan(codes), np.nan, codes == 0)


def _refuse_reversed_labels(event: pd.Series) -> None:
    """The code 1 is the event, which labels such as 0 = Dead, 1 = Alive contradict."""
    codes = marks.codes_of(event, str(event.name))
    label = {code: text for text, code in codes.items()}
    free = re.match(r"\s*(censor|alive|living|no event|event.free)", label.get(1, ""), re.I)
    failed = re.fullmatch(r"\s*(event|dead|died|death|deceased)\s*", label.get(0, ""), re.I)
    if 0 in label and (free or failed):
        raise DataError(
            f"{event.name!r} has the labels {columns.labels(codes)}, but an event flag is 1 for "
            f"the event. Write it as a comparison, such as {event.name} == {label[0]!r}."
        )


def _followed(time: Array, event: Array) -> tuple[Array, Array]:
    time = np.where(np.isnan(event), np.nan, time)
    return time, np.where(event == 1, time, np.nan)


def _inspected(time: Array, occurred: Array) -> tuple[Array, Array]:
    return np.where(occurred == 0, time, np.nan), np.where(occurred == 1, time, np.nan)


def _coded(first: Array, second: Array, status: pd.Series, coding: str) -> tuple[Array, Array]:
    right, exact, left, interval = CODINGS[coding]
    if (
        coding == "brms"
        and not columns.is_number(status)
        and not marks.codes_of(status, str(status.name))
    ):
        words = {"right": right, "none": exact, "left": left, "interval": interval}
        spelled = status.astype("str").str.strip().str.lower()
        status = spelled.replace({word: str(code) for word, code in words.items()})
    codes = columns.numbers(status)
    remedy = (
        f"That coding has {right} right-censored, {exact} exact, {left} left-censored and "
        f"{interval} interval-censored."
    )
    bad = ~np.isnan(codes) & ~np.isin(codes, CODINGS[coding])
    columns.refuse_values(status, bad, f"has codes outside coding={coding!r}", remedy)
    problem = f"{status.name!r} says interval-censored, but there is no finite second time"
    columns.refuse(status.index, (codes == interval) & ~np.isfinite(second), problem, remedy)
    # Both packages ignore the second column in other rows. A later time there contradicts them.
    stray = np.isin(codes, (right, exact, left)) & np.isfinite(second) & (second > first)
    problem = f"{status.name!r} says there is one time, but a later second time is given"
    remedy += " A left-censored row has its time in the first column; or use Interval(left, right)."
    columns.refuse(status.index, stray, problem, remedy)
    lower = np.where(np.isin(codes, (right, exact, interval)), first, np.nan)
    upper = np.select([codes == interval, np.isin(codes, (exact, left))], [second, first], np.nan)
    return lower, np.where(np.isnan(first), np.nan, upper)


def _written(values: pd.Series, dash: str | None, closed: str) -> tuple[Array, Array]:
    """Read ``(4, 7]``, ``<4``, ``>7``, ``7+``, ``5`` and ``pd.Interval``."""
    if dash not in (None, "interval"):
        raise DataError(f"dash must be 'interval', which reads 4-7 as (4, 7], not {dash!r}.")
    codes, distinct = pd.factorize(columns.text(values))
    parsed = [_one_interval(word, dash, closed) for word in distinct]
    for problem in dict.fromkeys(item for item in parsed if isinstance(item, str)):
        bad = np.isin(codes, [at for at, item in enumerate(parsed) if item == problem])
        columns.refuse_values(values, bad, "has intervals that cannot be read", problem)
    table = np.array([*parsed, (np.nan, np.nan)], dtype=float)
    return table[codes, 0], table[codes, 1]


def _one_interval(word: str, dash: str | None, closed: str) -> tuple[float, float] | str:
    """Return the two ends, or what to do about text that gives none."""
    if match := re.fullmatch(rf"([(\[\]]){_END}[,;]{_END}([)\]\[])", word):
        left, right = (
            np.nan if end in ("", "na") else float(end.replace("∞", "inf"))
            for end in (match[2], match[3])
        )
        if 0 < left < right < np.inf and (match[1] == "[") != (closed == "both"):
            return "Their left bracket disagrees with closed=: 'right' is (4, 7], 'both' is [4, 7]."
        if left < right < np.inf and match[4] != "]":
            return "An interval includes its right end here: write (4, 7]."
        return (np.nan if left == -np.inf else left), right
    if match := re.fullmatch(rf"(?:<=?|≤)\s*({_NUMBER})", word):
        return np.nan, float(match[1])
    if match := re.fullmatch(rf"(?:>=?|≥)\s*({_NUMBER})|({_NUMBER})\s*\+", word):
        return float(match[1] or match[2]), np.nan
    if re.fullmatch(_NUMBER, word):
        return float(word), float(word)
    if match := re.fullmatch(rf"({_NUMBER})\s*[-\u2013]\s*({_NUMBER})", word):
        if dash:
            return float(match[1]), float(match[2])
        return "A dash does not say which ends belong: add dash='interval' to read 4-7 as (4, 7]."
    return "Write (4, 7], <4, >7, 7+ or an exact time."
