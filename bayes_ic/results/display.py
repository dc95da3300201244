"""Printing results as text and as HTML, from one list of sections."""

import html
import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ic.data.observations import Observations
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.inference.survey import degrees_of_freedom, effective_count


class EffectWords(NamedTuple):
    """The words for a kind of coefficient, for its exponential, and for how to read it."""

    coefficient: str
    ratio: str
    reading: str


EFFECTS = {
    "ph": EffectWords("log hazard ratio", "Hazard ratio", "positive means earlier events"),
    "po": EffectWords(
        "log odds ratio", "Odds ratio", "of having had the event, so positive means earlier events"
    ),
    "aft": EffectWords("log time ratio", "Time ratio", "positive means longer event-free times"),
    "hazard": EffectWords(
        "log hazard coefficient", "exp(coefficient)", "one for each basis function"
    ),
    "none": EffectWords("none", "Ratio", ""),
    CURE: EffectWords(
        "log odds ratio of cure", "Odds ratio of cure", "positive means more are cured"
    ),
    PREVALENT: EffectWords(
        "log odds ratio of prevalence",
        "Odds ratio of prevalence",
        "positive means more had the event by time 0",
    ),
}


@dataclass(frozen=True)
class Section:
    """A part of a printed result: a heading, some sentences, and perhaps a table."""

    heading: str
    lines: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None


def data_lines(data: Observations) -> list[str]:
    """How the rows were read."""
    counts = {kind: count for kind, count in data.counts.items() if count}
    kinds = ", ".join(
        f"{count:,} {'in state ' * kind[:1].isdigit()}{kind}" for kind, count in counts.items()
    )
    lines = [f"{sum(counts.values()):,} subjects{', as last seen' * data.has_states}: {kinds}."]
    if late := int(data.table.copies @ (data.table.entry > 0)):
        lines.append(f"{late:,} entered late (left truncation).")
    lines += _study_lines(data)
    if late and np.ptp(starts := data.first_entries) > 0:
        lines.append(f"The groups' first entries range from {starts.min():g} to {starts.max():g}.")
    if data.table.paths is not None:
        changes = len(data.table.paths.start) - len(data.table)
        lines.append(
            f"Covariates change {changes:,} times in all, along the paths of {data.roles.id!r}."
        )
    if strata := list(data.roles.strata_columns):
        count = data.frame.groupby(strata, observed=True).ngroups
        lines.append(f"Strata: {count:,} levels of {' by '.join(map(repr, strata))}.")
    groupings = {} if data.roles.cluster is None else {"cluster": data.roles.cluster}
    if data.table.survey is not None:
        lines += _survey_lines(data, groupings.pop("cluster", None))
    lines += [
        f"{role.capitalize()}: {len(data.levels(role)):,} levels of {name!r}."
        for role, name in groupings.items()
    ]
    for grouping, table in zip(data.groupings, data.group_tables, strict=True):
        role = "Frailty" if grouping.is_frailty else "Random effects"
        lines.append(f"{role}: {len(table):,} levels of {grouping.name!r}.")
    return lines + list(data.notes)


def moves_section(data: Observations) -> list[Section]:
    if not data.has_states:
        return []
    counts, labels = data.moves_seen, np.array(data.states.labels)
    before, after = counts.nonzero()
    table = pd.DataFrame({"from": labels[before], "to": labels[after], "count": counts[counts > 0]})
    return [Section("Changes seen", ["Others may have happened unseen in between."], table)]


def _study_lines(data: Observations) -> list[str]:
    rows, lines = data.table, []
    if rows.tests is not None:
        lines.append(f"{rows.copies @ np.isfinite(rows.tests).sum(axis=1):,.0f} tests in all.")
    elif rows.maybe_prevalent is not None:
        unknown = rows.copies @ (rows.maybe_prevalent & (rows.right > 0))
        lines.append(
            f"{unknown:,.0f} of the left-censored may be prevalent: they have no left end."
        )
    if rows.window is not None:
        low, high = rows.window[:, 0].min(), rows.window[:, 0].max()
        lines.append(f"The origins' windows are from {low:.4g} to {high:.4g} wide.")
    if rows.cutoff is not None:
        lines.append(
            f"Right truncation at {data.roles.right_truncation!r}, from {rows.cutoff.min():.4g} to "
            f"{rows.cutoff.max():.4g} after the origin."
        )
    return lines


def _survey_lines(data: Observations, cluster: str | None) -> list[str]:
    rows, roles = data.rows, data.roles
    assert rows.survey is not None
    units = rows.survey.units
    design = f"Sampling design: {units.sum():,} units"
    design += ", each a subject" if cluster is None else f" of {cluster!r}"
    if roles.sampling_strata is not None:
        design += f", in {len(units):,} strata of {roles.sampling_strata!r}"
    lines = [f"{design}; {degrees_of_freedom(rows):,} degrees of freedom."]
    if roles.sampling_weights is not None:
        lines.append(
            f"Sampling weights: {roles.sampling_weights!r}, with a sum of "
            f"{rows.survey.scale * data.table.count:,.6g} and Kish's effective size "
            f"{effective_count(rows, np.ones(len(rows))):,.0f}. The counts above are not weighted."
        )
    return lines


def _number(value: float, column: str) -> str:
    if np.isnan(value):
        return ""
    if column.startswith("ess"):
        return f"{value:.0f}"
    if column == "p":
        return "<0.0001" if value < 1e-4 else f"{value:.4f}"
    if column in ("r_hat", "prob_positive"):
        return f"{value:.3f}"
    if value == 0 or 0.01 <= abs(value) < 1e5:
        return f"{value:.3f}"
    return f"{value:#.3g}"


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as the first column, if that has a name."""
    return table.reset_index(drop=table.index.name is None)


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text cells, a named index among them."""
    cells = {}
    for name, column in _flat(table).items():
        if column.dtype.kind == "f":
            cells[name] = [_number(value, str(name)) for value in column]
        else:
            cells[name] = [str(value) for value in column]
    return pd.DataFrame(cells)


def table_text(table: pd.DataFrame) -> str:
    cells = formatted(table)
    flat = _flat(table)
    columns = []
    for name in cells.columns:
        texts = [str(name), *cells[name]]
        width = max(map(len, texts))
        numeric = flat[name].dtype.kind in "fi"
        columns.append([text.rjust(width) if numeric else text.ljust(width) for text in texts])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def wrapped(line: str) -> str:
    return textwrap.fill(line, 98, subsequent_indent="  ")


def chi_squared(statistic: float, df: int, p: float) -> str:
    return f"Chi-squared {statistic:.3f} on {df} df, p = {p:.4g}."


def as_text(found: list[Section]) -> str:
    blocks = []
    for section in found:
        lines = list(map(wrapped, section.lines))
        if section.table is not None:
            lines.append(table_text(section.table))
        blocks.append(section.heading + "\n" + textwrap.indent("\n".join(lines), "  "))
    return "\n\n".join(blocks)


def table_html(table: pd.DataFrame) -> str:
    return str(formatted(table).to_html(index=False, border=0, escape=True))


def as_html(found: list[Section]) -> str:
    parts = []
    for section in found:
        if section.heading:
            parts.append(f"<h4>{html.escape(section.heading)}</h4>")
        if section.lines:
            parts.append(f"<p>{'<br>'.join(map(html.escape, section.lines))}</p>")
        if section.table is not None:
            parts.append(table_html(section.table))
    return without_mathjax("".join(parts))


def without_mathjax(markup: str) -> str:
    """The classes keep a notebook's MathJax away from dollar signs in users' names."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'


class Printed(ABC):
    """A test, which prints as its sections."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())
