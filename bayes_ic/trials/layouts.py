"""Results as the cells of a manuscript's table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.data import columns
from bayes_ic.data.design import Design
from bayes_ic.data.formula.matrix import term_name
from bayes_ic.data.formula.tree import Node
from bayes_ic.data.observations import Observations
from bayes_ic.data.states import label_of
from bayes_ic.likelihood.regression import block_name
from bayes_ic.results.at_risk import changes_over_time
from bayes_ic.results.plot_methods import ratios_in_words
from bayes_ic.results.result import Result, forecaster

REFERENCE = "1 (reference)"
DOUBTFUL = "\N{DAGGER}"
NOT_CONVERGED = f"{DOUBTFUL} Did not converge: do not rely on this result."
_TIMES = " \N{MULTIPLICATION SIGN} "


@dataclass(frozen=True)
class Wording:
    """``labels`` are by column, level or coefficient; or by (column, level)."""

    labels: Mapping[Any, str]
    level: float
    digits: int

    def name(self, column: str) -> str:
        return str(self.labels.get(column, column))

    def value(self, column: str, level: Any) -> str:
        for key, text in self.labels.items():
            if isinstance(key, tuple) and (key[0], label_of(key[-1])) == (column, label_of(level)):
                return str(text)
        return str(self.labels.get(str(level), level))

    def _number(self, value: float) -> str:
        """A ratio never rounds to 0, nor runs to many digits."""
        if value < 5 * 10.0 ** -(self.digits + 1):
            return f"<{10.0**-self.digits:.{self.digits}f}"
        return f"{value:.{self.digits}f}" if value < 1000 else ">999"

    def ratio(self, estimate: float, lower: float, upper: float, converged: bool = True) -> str:
        if np.isnan(estimate):
            return ""
        limits = "" if np.isnan(lower) else f" ({self._number(lower)} to {self._number(upper)})"
        return self._number(estimate) + limits + ("" if converged else f" {DOUBTFUL}")

    def heading(self, ratio: str, is_posterior: bool) -> str:
        return f"{ratio} ({100 * self.level:g}% {'CrI' if is_posterior else 'CI'})"


def p_text(p: float) -> str:
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else ">0.999" if p > 0.999 else f"{p:.3f}"


@dataclass(frozen=True)
class TermLine:
    variable: str
    level: str
    #: Its coefficient's name; None for a reference level.
    coefficient: str | None
    #: Which rows of the data it counts, if any.
    members: Any = None
    in_interaction: bool = False


def _category(design: Design, factor: Node) -> str | None:
    """The column, if this factor is no more than its categories."""
    used, text = list(factor.columns), factor.text.strip("`")
    is_one = len(used) == 1 and used[0] in design.levels
    return used[0] if is_one and (text == used[0] or text.startswith("C(")) else None


def _level_lines(
    data: Observations, column: str, names: list[str], variable: str, words: Wording
) -> list[TermLine]:
    """Nothing, unless the coefficients compare the levels with one of them."""
    levels = data.design.levels[column]
    each = [next((name for name in names if name.endswith(f"[T.{own}]")), None) for own in levels]
    if levels == [False, True] and each == [None, None]:
        each[1] = names[0]
    if each.count(None) != 1:
        return []
    codes = None if changes_over_time(data, column) else columns.recode(data.frame[column], levels)
    return [
        TermLine(
            variable, words.value(column, own), each[at], None if codes is None else codes == at
        )
        for at, own in enumerate(levels)
    ]


def _term_lines(
    data: Observations, part: str, factors: list[Node], names: list[str], words: Wording
) -> list[TermLine]:
    categories = [_category(data.design, own) for own in factors]
    shown = [name or own.text.strip("`") for name, own in zip(categories, factors, strict=True)]
    variable, named = (
        block_name(part, _TIMES.join(map(words.name, shown))),
        [*filter(None, categories)],
    )
    if len(factors) == len(named) == 1 and (
        found := _level_lines(data, named[0], names, variable, words)
    ):
        return found
    found = []
    for name in names:
        levels = re.findall(r"\[(?:T\.)?(.*?)\](?=:|$)", name)
        if len(levels) == len(named):
            levels = list(map(words.value, named, levels))
        level = ", ".join(levels) or (name if len(names) > 1 else "")
        found.append(TermLine(variable, level, name, in_interaction=len(factors) > 1))
    return found


def lines_of(result: Result, words: Wording) -> list[TermLine]:
    """A line for each coefficient that the result has, and for each reference level."""
    fitted, have, found = forecaster(result).described, list(result.coef.index), []
    for part, data in fitted.formula_parts.items():
        design, written = data.design, data.design.terms.factors
        for term in design.terms.formula:
            names = [
                block_name(part, design.names[at]) for at in design.groups.get(term_name(term), [])
            ]
            if names and set(names) <= set(have):
                factors = [written[own.expr] for own in term.factors]
                found += _term_lines(data, part, factors, names, words)
    known = {own.coefficient for own in found}
    return found + [TermLine(words.name(name), "", name) for name in have if name not in known]


def _has_events(data: Observations) -> bool:
    """Whether there is one kind, and it is known who had it."""
    return not data.has_states and data.table.tests is None


def _counts(data: Observations, members: Any) -> str:
    rows = data.table
    count = f"{rows.copies @ members:,.0f}"
    if not _has_events(data):
        return count
    return f"{rows.copies @ (members & (rows.right < np.inf)):,.0f} / {count}"


def result_cells(result: Result, lines: list[TermLine], words: Wording) -> pd.DataFrame:
    """Counts, ratios and evidence, by variable and level."""
    source, summary = forecaster(result), result.summary(words.level)
    fitted, is_posterior = source.described, "prob_positive" in summary
    cells = []
    for line in lines:
        ratio, evidence = REFERENCE, ""
        if line.coefficient is not None:
            row = summary.loc[line.coefficient]
            ratio = words.ratio(
                row["ratio"], row["ratio_lower"], row["ratio_upper"], result.converged
            )
            ratio += ", on average" * (line.coefficient in fitted.interpretation.averaged)
            evidence = p_text(1 - row["prob_positive"] if is_posterior else row["p"])
        is_known = line.members is not None and len(source.members) == 1
        cells.append([_counts(fitted.data, line.members) if is_known else "", ratio, evidence])
    counted = "Events / n" if _has_events(fitted.data) else "n"
    ratio = words.heading(ratios_in_words(fitted), is_posterior)
    header = [counted, ratio, "P(ratio < 1)" if is_posterior else "p"]
    index = pd.MultiIndex.from_tuples([(own.variable, own.level) for own in lines])
    return pd.DataFrame(cells, index, header)


def result_note(result: Result, words: Wording) -> str:
    fitted = forecaster(result).described
    data, rows = fitted.data, fitted.data.table
    is_efron = fitted.description.arguments.get("ties") == "efron"
    method = "Efron's rule for ties" if is_efron else result.method
    note = f"{fitted.description.title} ({method}), {rows.copies.sum():,.0f} subjects"
    if _has_events(data) and len(forecaster(result).members) == 1:
        note += f" with {rows.copies @ (rows.right < np.inf):,.0f} events"
    if data.roles.strata_columns:
        note += f", stratified by {' and '.join(map(words.name, data.roles.strata_columns))}"
    others = [own.name for own in data.design.extras.smooths]
    others += [f"random effects of {own.name}" for own in data.groupings]
    if others:
        note += f", also with {' and '.join(others)}"
    return note + ("." if rows.survey is None else "; the counts are not weighted.")


def comparisons(table: pd.DataFrame, words: Wording) -> dict[str, str]:
    """What each of the terms of a table of subgroups compares."""
    lines = lines_of(table.overall, words)
    references = {own.variable: own.level for own in lines if own.coefficient is None}
    return {
        own.coefficient: f"{own.level} against {references[own.variable]}"
        if own.variable in references
        else f"{own.variable} {own.level}".strip()
        for own in lines
        if own.coefficient is not None and own.coefficient in set(table["term"])
    }


def subgroup_cells(table: pd.DataFrame, words: Wording) -> pd.DataFrame:
    """A row for each of a table of subgroups."""
    is_first, is_posterior = ~table.duplicated(["term", "by"]), "shrunk_ratio" in table
    ratios = table[["ratio", "ratio_lower", "ratio_upper", "converged"]].itertuples(index=False)
    cells = {
        "Comparison": table["term"]
        .map(comparisons(table, words))
        .mask(table["term"].duplicated(), ""),
        "Subgroup": table["by"].map(words.name).where(is_first, ""),
        "": list(map(words.value, table["by"], table["level"])),
        "Events / n": table["events"].map("{:,}".format) + " / " + table["n"].map("{:,}".format),
        words.heading(table.ratio_name, is_posterior): [words.ratio(*own) for own in ratios],
    }
    if is_posterior:
        shrunk = table[["shrunk_ratio", "shrunk_lower", "shrunk_upper"]].to_numpy()
        cells[words.heading("Shrunk", True)] = [words.ratio(*own) for own in shrunk]
    cells["p for interaction"] = table["p_interaction"].map(p_text).where(is_first, "")
    found = pd.DataFrame(cells)
    return found if table["term"].nunique() > 1 else found.drop(columns="Comparison")
