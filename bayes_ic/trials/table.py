"""A table for a manuscript."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.checks.comparison import Results, named
from bayes_ic.errors import choose, whole_number
from bayes_ic.files import PathLike, write
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.joint import terms_named
from bayes_ic.results.result import Result, forecaster
from bayes_ic.trials import layouts, writers
from bayes_ic.trials.conventional import Conventional
from bayes_ic.trials.layouts import TermLine, Wording
from bayes_ic.trials.subgroups import Subgroups

_WRITERS = {".tex": writers.as_latex, ".html": writers.as_page, ".md": writers.as_markdown}
_CROSSED = "In an interaction, each variable's own ratio is at the other's reference level, or 0."


@with_shared_text
@dataclass(frozen=True, repr=False, eq=False)
class ResultTable:
    """The outcome of ``table``. It prints, shows in a notebook, and saves itself.

    Attributes
    ----------
    cells : DataFrame
        The table, as text.
    title : str
        What stands above it.
    notes : list of str
        What stands below it: the models, and any that did not converge.
    """

    cells: pd.DataFrame
    title: str
    notes: list[str]

    @with_shared_text
    def save(self, path: PathLike) -> None:
        """Write the table as Word, LaTeX, HTML or Markdown.

        Parameters
        ----------
        path : str or path
            A file that ends in .docx, .tex, .html or .md. One of the same name is replaced. The
            LaTeX is a ``table`` environment, which needs the package graphicx.

        Examples
        --------
        $example_fit
        >>> bi.table(fit).save("cosmesis.docx")
        """
        suffix, parts = Path(path).suffix.lower(), (self.cells, self.title, self.notes)
        choose("The file's ending", suffix, [".docx", *_WRITERS])
        write(
            path,
            _WRITERS[suffix](*parts).encode() if suffix in _WRITERS else writers.as_word(*parts),
        )

    def __repr__(self) -> str:
        return writers.as_text(self.cells, self.title, self.notes)

    def _repr_html_(self) -> str:
        return writers.as_html(self.cells, self.title, self.notes)


def _chosen(
    results: dict[str, Result], lines: dict[str, list[TermLine]], terms: list[str]
) -> dict[str, list[TermLine]]:
    """Each result's lines, for those of the terms that it has. Each must be some result's."""
    wanted: dict[str, list[TermLine]] = {name: [] for name in results}
    for term in terms:
        refusals = []
        for name, own in results.items():
            try:
                meant = terms_named(forecaster(own).described, [term])
            except ValueError as refusal:
                refusals.append(refusal)
                continue
            variables = {line.variable for line in lines[name] if line.coefficient in meant}
            wanted[name] += [
                line
                for line in lines[name]
                if line.variable in variables and line.coefficient in [*meant, None]
                if not any(line is other for other in wanted[name])
            ]
        if len(refusals) == len(results):
            raise refusals[0]
    return wanted


def _of_results(
    results: dict[str, Result], terms: list[str] | None, words: Wording
) -> tuple[pd.DataFrame, list[str]]:
    every = {name: layouts.lines_of(own, words) for name, own in results.items()}
    lines = every if terms is None else _chosen(results, every, terms)
    if bare := [name for name, own in lines.items() if not own]:
        raise ValueError(f"{bare[0]!r} has no coefficients to show.")
    each = {name: layouts.result_cells(results[name], own, words) for name, own in lines.items()}
    if any(own.index.has_duplicates for own in each.values()):
        raise ValueError("labels gives two rows the same name.")
    keys = list(dict.fromkeys(key for own in each.values() for key in own.index))
    variables = list(dict.fromkeys(variable for variable, _ in keys))
    keys.sort(key=lambda key: variables.index(key[0]))
    each = {name: own.reindex(keys) for name, own in each.items()}
    counts = pd.concat([own.iloc[:, 0] for own in each.values()], axis=1)
    is_shared = (counts.nunique(axis=1) == 1).all() and counts.columns.nunique() == 1
    parts = [counts.bfill(axis=1).iloc[:, :1]] if is_shared else []
    for name, own in each.items():
        ratio = own.columns[1]
        own = own.rename(columns={ratio: f"{name}: {ratio}"}) if len(each) > 1 else own
        parts.append(own.iloc[:, 1:] if is_shared else own)
    cells = pd.concat(parts, axis=1).fillna("").reset_index(drop=True)
    names = pd.DataFrame(keys, columns=["Variable", ""])
    names["Variable"] = names["Variable"].mask(names["Variable"].duplicated(), "")
    notes = [
        f"{name}: " * (len(each) > 1) + layouts.result_note(own, words)
        for name, own in results.items()
    ]
    if any(line.in_interaction for own in every.values() for line in own):
        notes.append(_CROSSED)
    if not all(own.converged for own in results.values()):
        notes.append(layouts.NOT_CONVERGED)
    return pd.concat([names, cells], axis=1), notes


def _of_analyses(
    analyses: Conventional, terms: list[str] | None, words: Wording
) -> tuple[pd.DataFrame, list[str]]:
    """One under the other, if their ratios are of one kind."""
    fits = {name.capitalize(): own for name, own in analyses.fits.items()}
    tests = analyses.groupby("analysis", sort=False)["logrank_p"].first().map(layouts.p_text)
    cells, notes = _of_results(fits, terms, words)
    if (tests != "").any():
        notes.append(f"The log-rank tests are of {words.name(str(analyses.arm))}.")
    if analyses["effect"].nunique() > 1:
        return cells, notes + [f"Log-rank p, {name}: {p}." for name, p in tests.items() if p]
    blocks = []
    for (name, fit), p in zip(fits.items(), tests, strict=True):
        blocks.append(own := _of_results({name: fit}, terms, words)[0])
        own.insert(0, "Analysis", np.where(own.index == 0, name, ""))
        own["Log-rank p"] = np.where(own.index == 0, p, "")
    return pd.concat(blocks, ignore_index=True), notes


def _one_line(text: str) -> str:
    return " ".join("".join(own if own.isprintable() else " " for own in text).split())


@with_shared_text
def table(
    results: Results | Subgroups | Conventional,
    terms: str | Sequence[str] | None = None,
    *,
    labels: Mapping[Any, str] | None = None,
    title: str = "",
    level: float | None = None,
    digits: int = 2,
) -> ResultTable:
    """Make a manuscript's table of ratios, for Word, LaTeX, HTML or Markdown.

    Each level of a category has a row, the reference too, with its events and subjects. A fit gives
    confidence intervals and p-values. A posterior gives credible intervals, and the probability
    that the ratio is below 1. Several results stand side by side.

    Parameters
    ----------
    results : result, dict or list
        From ``fit``, ``sample`` or ``pool``; the keys of a dict name them. Or the outcome of
        ``subgroups`` or of ``conventional``.
    terms : str or list of str, optional
        The columns, terms or coefficients to show, in order. By default, all.
    labels : dict, optional
        Names to show for columns and levels, such as ``{"age": "Age, years", "F": "Female"}``. A
        key such as ``("ecog", 0)`` is for one column's level. Keys that this table lacks are passed
        over, so that one dict serves many.
    title : str, optional
        What stands above the table.
    level : float, optional
        That of the intervals. By default 0.95, or that of the subgroups.
    digits : int, default 2
        The decimal places of the ratios.

    Returns
    -------
    ResultTable
        With ``save``, and the text itself as ``cells`` and ``notes``.

    Examples
    --------
    $example_fit
    >>> bi.table(fit, labels={"treatment": "Therapy"})
    Variable         Events / n    Time ratio (95% CI)    p
    ----------  ---  ------------  ---------------------  -----
    Therapy     RT   21 / 46       1 (reference)
                RCT  35 / 48       0.57 (0.40 to 0.80)    0.001
    Weibull accelerated failure time (mle), 94 subjects with 56 events.
    """
    digits, labels = whole_number("digits", digits, 1), dict(labels or {})
    words = Wording(labels, 0.95 if level is None else level, digits)
    chosen = None if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if isinstance(results, Subgroups):
        if terms is not None or level not in (None, results.coverage):
            raise ValueError("The terms and the level of subgroups are chosen in subgroups().")
        words = Wording(labels, results.coverage, digits)
        cells, compared = (
            layouts.subgroup_cells(results, words),
            layouts.comparisons(results, words),
        )
        notes = [f"{'; '.join(compared.values())}. {layouts.result_note(results.overall, words)}"]
        notes += [] if results["converged"].all() else [layouts.NOT_CONVERGED]
    elif isinstance(results, Conventional):
        cells, notes = _of_analyses(results, chosen, words)
    elif isinstance(results, pd.DataFrame):
        raise ValueError("Give results, or what subgroups() or conventional() returned, unchanged.")
    else:
        cells, notes = _of_results(named(results), chosen, words)
    cells = cells.loc[:, (cells != "").any().to_numpy()].map(_one_line).rename(columns=_one_line)
    return ResultTable(cells, _one_line(str(title)), list(map(_one_line, notes)))
