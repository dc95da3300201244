"""A fitted right side, which codes new covariates as it coded the data."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, limits, marks
from bayes_ic.data.extras import Extras
from bayes_ic.data.formula.evaluation import Evaluator, Memory
from bayes_ic.data.formula.matrix import matrix_of, term_name, values_of
from bayes_ic.data.formula.terms import RightSide
from bayes_ic.data.witnesses import Witnesses
from bayes_ic.errors import DataError, listed
from bayes_ic.records import record, require


@record("part_columns", "names", "groups", "extras")
@dataclass(frozen=True)
class PartColumns:
    """The columns of another predictor, numbered from its own first."""

    names: list[str]
    groups: dict[str, list[int]]
    extras: Extras


@dataclass(frozen=True, kw_only=True)
class Design:
    terms: RightSide
    #: The levels, reference first, of each column that is categorical, boolean or inside ``C()``.
    levels: dict[str, list[Any]]
    #: The types of the columns that are categorical themselves.
    categorical: dict[str, pd.CategoricalDtype]
    #: The code of each label, for the columns that have value labels.
    codes: dict[str, dict[str, float]]
    evaluator: Callable[..., Evaluator]
    memory: Memory
    #: The names of the linear columns, and which of them each of the formula's terms makes.
    names: list[str]
    groups: dict[str, list[int]]
    #: The columns that follow them in the matrix.
    extras: Extras
    #: Last come those of the other predictors.
    parts: dict[str, PartColumns]
    #: What the user may not have meant.
    doubts: list[str]
    #: Only if the formula runs the user's own code.
    witnesses: Witnesses | None = None

    @classmethod
    def fit(
        cls,
        terms: RightSide,
        frame: pd.DataFrame,
        weight: Array,
        codes: dict[str, dict[str, float]],
        evaluator: Callable[..., Evaluator],
        stratifiers: Sequence[str] = (),
    ) -> tuple["Design", Array]:
        """Learn the coding from cleaned, complete covariates, and return their matrix."""
        frame = marks.marked(frame[terms.variables], codes)
        levels = _levels(terms, frame)
        counted = bool(terms.foreign) and (weight != 1).any()
        memory = _learnt_from_repeats(terms, frame, weight, evaluator) if counted else {}
        evaluate = evaluator(frame, memory, weight)
        x, main = _learnt(terms, evaluate, levels, stratifiers)
        parts, names = {}, main.names
        for name, own in terms.parts.items():
            more, parts[name] = _learnt(own, evaluate, levels, ())
            x = np.hstack([x, more])
        design = cls(
            terms=terms,
            levels=levels,
            categorical={
                name: pd.CategoricalDtype(levels[name], dtype.ordered)
                for name, dtype in frame.dtypes.items()
                if dtype == "category"
            },
            codes=codes,
            evaluator=evaluator,
            memory=memory,
            names=names,
            groups=main.groups,
            extras=main.extras,
            parts=parts,
            doubts=list(dict.fromkeys(terms.doubts + evaluate.doubts)),
        )
        suspects = design.columns_using(
            [text for text, own in terms.factors.items() if own.foreign]
        )
        if any(node.foreign for node in terms.extra_nodes):
            suspects += range(len(names), design.width)
        if suspects:
            design = replace(design, witnesses=Witnesses.among(frame, x, suspects, design.clean))
        if counted:
            design.refuse_dependent("used with weights")
        return design, x

    @property
    def coding(self) -> "Coding":
        ordered = {name: bool(dtype.ordered) for name, dtype in self.categorical.items()}
        transforms = {text: state for text, state in self.memory.items() if state}
        columns = self.names, self.groups, self.extras, self.parts
        return Coding(self.levels, ordered, self.codes, transforms, *columns)

    @property
    def width(self) -> int:
        others = sum(len(own.names) + own.extras.width for own in self.parts.values())
        return len(self.names) + self.extras.width + others

    def part(self, name: str) -> tuple["Design", slice]:
        """Another predictor's design, and where its columns lie in this one's matrix."""
        own = replace(self, terms=self.terms.parts[name], **vars(self.parts[name]), parts={})
        before = dict(itertools.takewhile(lambda item: item[0] != name, self.parts.items()))
        first = replace(self, parts=before).width
        return own, slice(first, first + own.width)

    @property
    def has_smooths(self) -> bool:
        return any(own.extras.smooths for own in self._each)

    def columns_of(self, variable: str) -> list[int]:
        """The linear columns that depend on one column of the data."""
        factors = self.terms.factors
        return self.columns_using([text for text in factors if variable in factors[text].columns])

    def own_columns(self) -> dict[str, list[int]]:
        """For each column of the data, those that depend on it alone; failing any, on it at all."""
        every = {name: self.columns_of(name) for name in self.terms.variables}
        uses = Counter(at for own in every.values() for at in own)
        alone = {name: [at for at in own if uses[at] == 1] for name, own in every.items()}
        return {name: alone[name] or own for name, own in every.items() if own}

    def columns_using(self, factors: list[str]) -> list[int]:
        terms = [t for t in self.terms.formula if any(f.expr in factors for f in t.factors)]
        return [at for term in terms for at in self.groups[term_name(term)]]

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates of new data, typed like those of the fitted data."""
        cleaned = {}
        for name in self.terms.variables:
            values = columns.column(frame, name, "The model needs a covariate in newdata: it")
            if name in self.levels:
                known = self.levels[name]
                place = columns.recode(values, known, self.codes.get(name))
                if name in self.categorical:
                    cleaned[name] = pd.Categorical.from_codes(place, dtype=self.categorical[name])
                else:
                    cleaned[name] = np.array(known)[place]
            else:
                if name in self.codes and not marks.codes_of(frame, name):
                    values = marks.marked(values.to_frame(), self.codes)[name]
                cleaned[name] = columns.numbers(values)
                problem = f"{name!r} is missing"
                columns.refuse(frame.index, np.isnan(cleaned[name]), problem, "Fill it in.")
        return pd.DataFrame(cleaned, index=frame.index)

    def coded(self, cleaned: pd.DataFrame) -> Array:
        """The matrix of these rows, taking it on trust that each depends on itself alone."""
        evaluate = self._evaluating(cleaned)
        found = []
        for own in self._each:
            found.append(matrix_of(own.terms, evaluate).x)
            if own.extras.width:
                found.append(own.extras.matrix(own.terms, evaluate))
        return np.hstack(found) if len(found) > 1 else found[0]

    @property
    def _each(self) -> list["Design"]:
        return [self, *(self.part(name)[0] for name in self.parts)]

    def _evaluating(self, cleaned: pd.DataFrame) -> Evaluator:
        return self.evaluator(marks.marked(cleaned, self.codes), self.memory)

    def matrix(self, cleaned: pd.DataFrame) -> Array:
        """The matrix of new rows. Refuses if one row's values could depend on the others."""
        self.refuse_dependent("predicted from")
        x = self.coded(cleaned)
        for own in self._each if self.has_smooths else ():
            own.extras.check_range(own.terms, self._evaluating(cleaned))
        if self.witnesses is not None:
            self._refuse(self.witnesses.changed_beside(self.coded, cleaned, x), "predicted from")
        return x

    @cached_property
    def _changed_alone(self) -> list[int]:
        return [] if self.witnesses is None else self.witnesses.changed_alone(self.coded)

    def refuse_dependent(self, use: str) -> None:
        """Refuse terms whose value for a fitted row changes when that row is alone."""
        self._refuse(self._changed_alone, use)

    def _refuse(self, changed: list[int], use: str) -> None:
        terms = [term for term, own in self.groups.items() if set(own) & set(changed)]
        if max(changed, default=-1) >= len(self.names):
            terms += [node.text for node in self.terms.extra_nodes if node.foreign]
        if terms:
            raise DataError(
                f"The value of {listed(terms)} for one row depends on the other rows, or on "
                f"something that has changed since the fit, so it cannot be {use}. Use center() "
                "or scale(), which remember the fitted data, or compute it as a column first."
            )


@record("coding", "levels", "ordered", "codes", "transforms", "names", "groups", "extras", "parts")
@dataclass(frozen=True)
class Coding:
    """All that a design learnt from the data, as plain values."""

    levels: dict[str, list[Any]]
    #: For each column that is categorical itself, whether its levels are in order.
    ordered: dict[str, bool]
    codes: dict[str, dict[str, float]]
    transforms: Memory
    names: list[str]
    groups: dict[str, list[int]]
    extras: Extras
    parts: dict[str, PartColumns] = field(default_factory=dict)

    def check_loaded(self) -> None:
        """Knots and levels decide how many columns are made."""
        values = (value for state in self.transforms.values() for value in state.values())
        require([np.size(value) <= 2 * limits.MAX_COLUMNS for value in values], "a transform")

    def design(self, terms: RightSide, evaluator: Callable[..., Evaluator]) -> Design:
        return Design(
            terms=terms,
            levels=self.levels,
            categorical={
                name: pd.CategoricalDtype(self.levels[name], ordered)
                for name, ordered in self.ordered.items()
            },
            codes=self.codes,
            evaluator=evaluator,
            memory=self.transforms,
            names=self.names,
            groups=self.groups,
            extras=self.extras,
            parts=self.parts,
            doubts=[],
        )


def _learnt(
    terms: RightSide, evaluate: Evaluator, levels: dict[str, list[Any]], stratifiers: Sequence[str]
) -> tuple[Array, PartColumns]:
    x, names, groups = matrix_of(terms, evaluate)
    extras = Extras.fit(terms, evaluate, x, levels, stratifiers)
    if extras.width:
        x = np.hstack([x, extras.matrix(terms, evaluate)])
    return x, PartColumns(names, groups, extras)


def _levels(terms: RightSide, frame: pd.DataFrame) -> dict[str, list[Any]]:
    levels = {
        name: columns.categories(frame[name]).cat.categories.tolist()
        for name in terms.variables
        if name in terms.wrapped or frame[name].dtype in ("category", bool)
    }
    for name, found in levels.items():
        if len(found) == 1:
            raise DataError(f"The covariate {name!r} is constant ({found[0]!r}). Remove it.")
    return levels


def _learnt_from_repeats(
    terms: RightSide, frame: pd.DataFrame, weight: Array, evaluator: Callable[..., Evaluator]
) -> Memory:
    """The user's code knows no weights, so ``x.mean()`` must see each row as often as it counts."""

    def learn(evaluate: Evaluator) -> Evaluator:
        values_of(terms, evaluate)
        for node in terms.extra_nodes:
            evaluate(node)
        return evaluate

    trial = learn(evaluator(frame, {}, weight))
    nodes = [node for whole in terms.nodes for node in whole.walk()]
    if not any(trial.memory.get(node.text) for node in nodes if node.foreign and node.columns):
        return {}
    limits.check_rows(int(weight.sum()))
    repeated = frame.iloc[np.repeat(np.arange(len(frame)), weight.astype(int))]
    return learn(evaluator(repeated, {}, np.ones(len(repeated)))).memory
