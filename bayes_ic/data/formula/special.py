"""The summands of a right side that are not plain columns: smooths, offsets and random effects."""

import re
from dataclasses import dataclass

from bayes_ic.data.formula.parsing import Names, expression, outline
from bayes_ic.data.formula.tree import Call, Column, Constant, Node
from bayes_ic.errors import DataError, listed

DEFAULT_KNOTS, MAX_KNOTS = 10, 50
_RANDOM = "Write it like (1 | centre), (1 + arm | centre) or (1 | centre/family)."


@dataclass(frozen=True)
class Smooth:
    """``s(covariate, k=knots, by=column)``."""

    covariate: Node
    knots: int | None
    by: str | None

    @property
    def name(self) -> str:
        return f"s({self.covariate.text})"


@dataclass(frozen=True)
class Offset:
    value: Node


@dataclass(frozen=True)
class Bar:
    """``(effects | columns)``, for one grouping factor."""

    #: The columns whose combinations are the groups.
    columns: tuple[str, ...]
    intercept: bool
    #: A right side of its own, for the covariates that have random slopes.
    slopes: str
    correlated: bool


type Special = Smooth | Offset | Bar


def separated(source: str, names: Names) -> tuple[str, list[Special]]:
    """The right side without its special summands, and those."""
    plain, special = [], []
    for summand in _split(source, "+"):
        if found := _special(summand.strip(), names):
            special += found
        else:
            plain.append(summand)
    return "+".join(plain) if plain else "1", special


def is_special_call(text: str, names: Names) -> bool:
    """A function of the user's own keeps the meaning that it had in release 0.1."""
    called = re.match(r"(s|offset)\(", text)
    return called is not None and not callable((names.outside or {}).get(called[1]))


def _split(source: str, separator: str) -> list[str]:
    """At each separator that lies outside all brackets and quotes."""
    masked, depth = outline(source)
    cuts = [at for at, letter in enumerate(masked) if letter == separator and depth[at] == 0]
    return [
        source[start + 1 : stop]
        for start, stop in zip([-1, *cuts], [*cuts, len(source)], strict=True)
    ]


def _special(text: str, names: Names) -> list[Special]:
    opening = text.find("(")
    if opening < 0 or not text.endswith(")") or 0 in outline(text)[1][opening:-1]:
        return []
    if opening == 0:
        sides = _split(text[1:-1], "|")
        return list(_bars(text, sides, names)) if len(sides) > 1 else []
    if not is_special_call(text, names):
        return []
    call = expression(text, names, outermost=("s", "offset"))
    if not isinstance(call, Call):
        return []
    if len(call.arguments) != 1 or not call.arguments[0].columns:
        raise DataError(
            f"{text!r} needs one covariate. Give each its own term, as in "
            f"{call.function}(a) + {call.function}(b)."
        )
    if call.function == "s":
        return [_smooth(call)]
    if call.options:
        raise DataError(f"{text!r} takes no options.")
    return [Offset(call.arguments[0])]


def _smooth(call: Call) -> Smooth:
    if unknown := [name for name in call.options if name not in ("k", "by")]:
        raise DataError(
            f"s() has no option {listed(unknown)}; it has k and by. It is a natural cubic spline, "
            "which mgcv calls bs='cr'. For bs='re', write (1 | group)."
        )
    knots, by = None, None
    match call.options.get("k"):
        case Constant(value=int(count)) if 3 <= count <= MAX_KNOTS:
            knots = count
        case Node():
            raise DataError(f"In {call.text!r}, k must be a whole number from 3 to {MAX_KNOTS}.")
    match call.options.get("by"):
        case Column(name=name) | Constant(value=str(name)):
            by = name
        case Node():
            raise DataError(f"In {call.text!r}, by must name the column of groups.")
    return Smooth(call.arguments[0], knots, by)


def _bars(text: str, sides: list[str], names: Names) -> list[Bar]:
    """``a/b`` is the two factors ``a`` and ``a:b``."""
    effects, *between, grouping = sides
    if between not in ([], [""]) or not effects.strip():
        raise DataError(f"{text!r} cannot be read. {_RANDOM}")
    effects, removed = re.subn(r"^\s*(0|-\s*1)\s*(\+|$)|(\+\s*0|-\s*1)\s*$", "", effects)
    if not effects.strip():
        raise DataError(f"{text!r} has no effects. {_RANDOM}")
    found: list[Bar] = []
    columns: list[str] = []
    for level in _split(grouping, "/"):
        for name in map(str.strip, _split(level, ":")):
            if not re.fullmatch(r"`[^`]+`|[\w.]+", name):
                raise DataError(f"The groups of {text!r} must be named by columns. {_RANDOM}")
            columns.append(name.strip("`"))
        found.append(Bar(tuple(dict.fromkeys(columns)), not removed, effects, not between))
    return found
