"""The right side of a formula: which expressions it has, and how they combine into terms."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from bayes_ic.data import limits
from bayes_ic.data.formula import spellings
from bayes_ic.data.formula.parsing import EXAMPLE, Names, column_named, expression, outline
from bayes_ic.data.formula.special import Bar, Offset, Smooth, is_special_call, separated
from bayes_ic.data.formula.tree import Call, Column, Node
from bayes_ic.data.roles import Roles
from bayes_ic.data.states import States
from bayes_ic.errors import DataError, listed

_BETWEEN = re.compile(r"%in%|\*\*|[-+*/:^()\[\]]|[0-9][0-9.]*(?![\w.])|\s+")
#: What formulaic's parser raises, on purpose or not, for text that is no formula.
_UNREADABLE = (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError, StopIteration)


@dataclass(frozen=True)
class RandomTerm:
    """Effects that vary between the groups which some columns make."""

    columns: tuple[str, ...]
    intercept: bool
    slopes: "RightSide"
    correlated: bool = True
    is_frailty: bool = False


@dataclass(frozen=True)
class RightSide:
    """A parsed right side."""

    #: formulaic's terms, intercept first. Their factors are only names, to be found in ``factors``.
    formula: Any
    factors: dict[str, Node]
    #: What the user may not have meant.
    doubts: list[str]
    smooths: list[Smooth] = field(default_factory=list)
    offsets: list[Node] = field(default_factory=list)
    random: list[RandomTerm] = field(default_factory=list)
    #: The right sides of the model's other predictors, such as the log odds of cure.
    parts: dict[str, "RightSide"] = field(default_factory=dict)

    @classmethod
    def parse(cls, source: str, names: Names) -> "RightSide":
        plain, special = separated(source, names)
        smooths = [own for own in special if isinstance(own, Smooth)]
        if len({(own.name, own.by) for own in smooths}) < len(smooths):
            raise DataError(f"{source!r} has the same smooth twice. Keep one.")
        offsets = [own.value for own in special if isinstance(own, Offset)]
        if len({own.text for own in offsets}) < len(offsets):
            raise DataError(f"{source!r} has the same offset twice. Keep one.")
        return replace(
            cls._linear(plain, names),
            smooths=smooths,
            offsets=offsets,
            random=[
                RandomTerm(
                    own.columns, own.intercept, cls._linear(own.slopes, names), own.correlated
                )
                for own in special
                if isinstance(own, Bar)
            ],
        )

    def with_parts(self, sources: dict[str, str], names: Names) -> "RightSide":
        parts = {name: self.parse(source, names) for name, source in sources.items()}
        for name, own in parts.items():
            if own.random:
                raise DataError(f"{name}= takes no random effects. Put them in the main formula.")
        doubts = self.doubts + [doubt for own in parts.values() for doubt in own.doubts]
        return replace(self, parts=parts, doubts=doubts)

    @property
    def size(self) -> int:
        """How many terms it has, of all kinds."""
        return len({*self.formula}) + len(self.smooths) + len(self.offsets) + len(self.random)

    def without(self, other: "RightSide") -> "RightSide":
        """Less the terms, smooths, offsets and groupings that another has."""
        formula = SimpleFormula(
            [self.formula[0], *(t for t in self.formula if t not in other.formula)]
        )
        used = {factor.expr for term in formula for factor in term.factors}
        smoothed = {(own.name, own.by) for own in other.smooths}
        grouped = {own.columns for own in other.random}
        return replace(
            self,
            formula=formula,
            factors={text: node for text, node in self.factors.items() if text in used},
            smooths=[own for own in self.smooths if (own.name, own.by) not in smoothed],
            offsets=[own for own in self.offsets if own not in other.offsets],
            random=[own for own in self.random if own.columns not in grouped],
        )

    def by_transition(self, states: States, names: Names, frailty: str | None) -> "RightSide":
        """With these terms in the parts. What is left only lists their grouping factors."""
        if (self.nodes or self.random) and len(states.terms) == len(states.transitions):
            raise DataError("terms= covers every transition. Make the formula's right side ~ 1.")
        parts = {
            name: self.parse(states.terms[name], names) if name in states.terms else self
            for name in states.transitions
        }
        parts = {name: own.with_frailty(frailty) for name, own in parts.items()}
        for name, (team, source) in zip(
            list(states.predictors)[len(parts) :], states.shared, strict=True
        ):
            parts[name] = self.parse(source, names)
            for member in team:
                whole, parts[member] = parts[member], parts[member].without(parts[name])
                if member in states.terms and whole.size != parts[member].size:
                    raise DataError(
                        f"terms= gives {member!r} a term that shared= gives it too. Keep it in "
                        "one; a dict as shared= names the transitions that share it."
                    )
        none = self.parse("1", names)
        factors = {frozenset(term.columns): term for own in parts.values() for term in own.random}
        return replace(
            none,
            doubts=[doubt for own in parts.values() for doubt in own.doubts],
            random=[replace(own, intercept=True, slopes=none) for own in factors.values()],
            parts=parts,
        )

    def in_roles(self, roles: Roles, names: Names) -> "RightSide":
        """With the terms and the parts that a model's arguments add."""
        if roles.states is not None:
            return self.by_transition(roles.states, names, roles.frailty)
        return self.with_frailty(roles.frailty).with_parts(roles.parts, names)

    def with_frailty(self, column: str | None) -> "RightSide":
        if column is None:
            return self
        shared = RandomTerm((column,), True, self._linear("1", Names()), is_frailty=True)
        return replace(self, random=[shared, *self.random])

    @classmethod
    def _linear(cls, source: str, names: Names) -> "RightSide":
        """formulaic expands ``a * b`` and the like, but sees a stand-in for every expression."""
        found: dict[str, Node] = {}
        stand_ins: dict[str, str] = {}
        skeleton = []
        for piece in _pieces(source, names):
            if isinstance(piece, Node):
                if found.setdefault(piece.text, piece) != piece and not piece.foreign:
                    raise DataError(
                        f"{piece.text!r} is both a column and an expression. Rename it."
                    )
                piece = stand_ins.setdefault(piece.text, f"f{len(stand_ins)}")
            skeleton.append(piece)
        texts = {stand_in: text for text, stand_in in stand_ins.items()}
        if not names.lenient:
            _refuse_arithmetic([piece for piece in skeleton if piece.strip()], source)
        expanded, idle = _expanded(" ".join(skeleton), source)
        formula = SimpleFormula(
            Term(Factor(texts[f.expr]) if f.expr in texts else f for f in term.factors)
            for term in expanded
        )
        used = [texts[f.expr] for term in expanded for f in term.factors if f.expr in texts]
        doubts = [
            f"Outside I(), a power or product of {texts[name]!r} with itself is just "
            f"{texts[name]!r}. For its square, write I({texts[name]}**2)."
            for name in idle
            if name in texts
        ]
        return cls(formula, {text: found[text] for text in used}, doubts)

    @property
    def extra_nodes(self) -> list[Node]:
        """The expressions behind smooths, offsets, random slopes and the other parts."""
        smoothed = [own.covariate for own in self.smooths]
        by = [Column(own.by, own.by) for own in self.smooths if own.by is not None]
        slopes = [node for term in self.random for node in term.slopes.factors.values()]
        others = [node for part in self.parts.values() for node in part.nodes]
        return [*smoothed, *by, *self.offsets, *slopes, *others]

    @property
    def nodes(self) -> list[Node]:
        return [*self.factors.values(), *self.extra_nodes]

    @property
    def variables(self) -> list[str]:
        """The covariates. Columns that only name the groups of random effects are not."""
        return list(dict.fromkeys(name for node in self.nodes for name in node.columns))

    @property
    def grouping_columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.random for name in term.columns))

    @property
    def special_kinds(self) -> list[str]:
        """What it has besides linear terms, by the names that families declare."""
        present = {"smooths": self.smooths, "offsets": self.offsets, "random effects": self.random}
        return [kind for kind, own in present.items() if own]

    @property
    def wrapped(self) -> list[str]:
        """Columns in ``C()`` or ``by=``, which are categories whatever their type."""
        named = [*map(_wrapped, self.nodes), *(own.by for own in self.smooths)]
        named += [name for part in self.parts.values() for name in part.wrapped]
        return [name for name in named if name is not None]

    @property
    def foreign(self) -> list[str]:
        return [text for node in self.nodes for text in node.foreign]

    def as_groups(self) -> list[str]:
        """The columns of a right side that only names groups."""
        if self.special_kinds:
            raise DataError(
                f"This right side names groups, and takes no {self.special_kinds[0]}. A "
                "regression model such as SplinePH does."
            )
        others = [
            text
            for text, node in self.factors.items()
            if not isinstance(node, Column) and (_wrapped(node) is None or len(node.children) > 1)
        ]
        if others:
            raise DataError(f"Groups are named by columns, not by {listed(others)}. Add a column.")
        return self.variables


def _wrapped(node: Node) -> str | None:
    match node:
        case Call(function="C", arguments=[Column(name=name), *_]):
            return name
    return None


def _pieces(source: str, names: Names) -> Iterator[str | Node]:
    """The operators, brackets and numbers between expressions, and the expressions as trees."""
    masked, depth = outline(source)
    at = 0
    while at < len(source):
        if re.match(r"%in%\s*c\(", masked[at:]):
            raise DataError(f"{source!r} cannot be read. {spellings.for_syntax('%in%')}")
        if between := _BETWEEN.match(masked, at):
            yield between[0]
            at = between.end()
            continue
        if masked[at] == "|":
            raise DataError(
                f"'|' has no meaning here, in {source!r}. Add a random effect in brackets of its "
                "own, as in x + (1 | centre). For separate baselines, use strata=."
            )
        if not re.match(r"[\w.{]", masked[at]):
            remedy = spellings.for_syntax(masked) or "Put arithmetic and comparisons inside I()."
            raise DataError(f"The terms {source!r} cannot be read at {source[at]!r}. {remedy}")
        outer, end = depth[at - 1] if at else 0, at + 1
        while end < len(source) and (depth[end - 1] > outer or re.match(r"[\w.(\[]", masked[end])):
            end += 1
        yield _factor(source[at:end], names)
        at = end


def _factor(text: str, names: Names) -> Node:
    if text == ".":
        raise DataError("'.' does not stand for the other columns here. Name the covariates.")
    if is_special_call(text, names):
        raise DataError(
            f"{text!r} must be added to the other terms, and not combined with them. For a smooth "
            "in each group, write s(x, by=group); for a multiple of an offset, offset(-2 * x)."
        )
    if text.startswith("{") and text.endswith("}"):
        return expression(text[1:-1], names)
    if re.fullmatch(r"`[^`]*`", text):
        return Column(text if text == "`1`" else text[1:-1], text[1:-1])  # 1 is the intercept
    return column_named(text, names) if re.fullmatch(r"[\w.]+", text) else expression(text, names)


def _refuse_arithmetic(pieces: list[str], source: str) -> None:
    """Outside I(), formulaic would take the 60 of ``age - 60`` for a term to remove, and go on."""
    for before, piece, after in zip(["+", *pieces], pieces, [*pieces[1:], "+"], strict=False):
        is_intercept = piece in ("0", "1") and before in ("+", "-", "(") and after != "/"
        is_power_or_factor = before in ("**", "^", ":") or after == ":"
        if piece[0].isdigit() and not (is_intercept or is_power_or_factor):
            raise DataError(
                f"The number {piece} is not a term, in {source!r}. Put arithmetic inside I(), as "
                "in I(age - 60)."
            )


def _expanded(skeleton: str, source: str) -> tuple[Any, list[str]]:
    """The terms, and the stand-ins that are multiplied by themselves."""
    idle: list[str] = []
    try:
        limits.check_terms(_work(DefaultFormulaParser().get_ast(skeleton), idle))
        formula = Formula(skeleton)
    except DataError:
        raise
    except RecursionError as error:
        raise DataError(
            f"The formula has too many terms; the limit is {limits.MAX_COLUMNS}."
        ) from error
    except _UNREADABLE as error:
        remedy = "Join terms by +, * or :, and put arithmetic inside I()."
        raise DataError(f"The terms {source!r} cannot be read. {remedy} {EXAMPLE}") from error
    if "1" not in [str(term) for term in formula]:
        raise DataError("The baseline is the intercept: remove '- 1' or '0 +'.")
    return formula, idle


def _work(node: Any, idle: list[str]) -> float:
    """How many products the expansion of a piece of formulaic's syntax tree takes, at most."""
    if not hasattr(node, "operator"):
        return 1.0
    symbol, sizes = node.operator.symbol, []
    for part in node.args:
        sizes.append(min(_work(part, idle), 1e12))
    first, last = (getattr(part, "token", None) for part in (node.args[0], node.args[-1]))
    if symbol in ("**", "^"):
        power = float(last or "")
        idle += [first] if first and power > 1 else []
        return float(sizes[0] ** min(power, 25) + power)
    if symbol in (":", "*"):
        idle += [first] if first and first == last else []
        return sizes[0] * sizes[1] + (sum(sizes) if symbol == "*" else 0)
    return sum(sizes)
