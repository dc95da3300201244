"""Several coefficients at once: tests that they are all zero, and their weighted sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.errors import choose, listed, suggestion
from bayes_ic.inference.survey import degrees_of_freedom, wald_p
from bayes_ic.likelihood.regression import block_name
from bayes_ic.parameters.reported import ReportedTable
from bayes_ic.results import display
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fitted import Fitted
from bayes_ic.results.term_effects import tested_bends

FROM_DRAWS = "Wald test, from the posterior's mean and covariance"


@with_shared_text
@dataclass(frozen=True, repr=False)
class JointTest(display.Printed):
    """The outcome of a result's ``test``.

    Attributes
    ----------
    statistic : float
        Wald's chi-squared statistic.
    df : int
        Its degrees of freedom.
    p : float
        The p-value.
    terms : list of str
        The coefficients, and any smooths, that were tested.
    method : str
        The name of the test.

    Examples
    --------
    $example_fit
    >>> fit.test("treatment").terms
    ['treatment[T.RCT]']
    """

    statistic: float
    df: int
    p: float
    terms: list[str]
    method: str

    def _sections(self) -> list[display.Section]:
        figures = f"Statistic {self.statistic:.3f} on {self.df} df, p = {self.p:.4g}."
        lines = [f"Of {listed(self.terms, 40)}.", figures]
        return [display.Section(self.method, lines)]


def _meanings(fitted: Fitted) -> dict[str, list[str]]:
    """The coefficients and smooths that each name stands for: a column's, a term's, or its own."""
    found: dict[str, list[str]] = {}
    coefficients = fitted.interpretation.coefficients.names
    for part, own in fitted.formula_parts.items():
        design = own.design
        places = design.groups | {name: design.columns_of(name) for name in design.terms.variables}
        members = {name: [design.names[at] for at in own] for name, own in places.items()}
        for smooth in design.extras.smooths:
            written = design.terms.smooths[smooth.term]
            for name in (smooth.name, written.name, *written.covariate.columns, written.by):
                members.setdefault(name or smooth.name, []).append(smooth.name)
        for name, terms in members.items():
            for key in {name, block_name(part, name)}:
                found.setdefault(key, []).extend(block_name(part, term) for term in terms)
    each = {name: [name] for name in coefficients}
    return each | {name: list(dict.fromkeys(own)) for name, own in found.items() if own}


def terms_named(fitted: Fitted, names: Sequence[str]) -> list[str]:
    meanings = _meanings(fitted)
    if not meanings:
        raise ValueError("This model has no coefficients. For groups, use logrank_test.")
    if not names:
        raise ValueError(f"Name at least one of {listed(meanings, 30)}.")
    for name in names:
        if name not in meanings:
            raise ValueError(
                f"{name!r} is not a column, a term or a coefficient of this model."
                f"{suggestion(str(name), meanings)} These are: {listed(meanings, 30)}."
            )
    return list(dict.fromkeys(term for name in names for term in meanings[name]))


def one_coefficient(fitted: Fitted, name: str) -> str:
    """That of this name, or the only one that this column has to itself."""
    coefficients, design = fitted.interpretation.coefficients.names, fitted.data.design
    if name in coefficients:
        return name
    own = [design.names[at] for at in design.own_columns().get(name, [])]
    own = own or [term for term in coefficients if term.startswith(f"{name}[T.")]
    choose("term", own[0] if len(own) == 1 and own[0] in coefficients else name, coefficients)
    return own[0]


def rows_of(fitted: Fitted, terms: list[str]) -> ReportedTable:
    """A row for each coefficient, and for each smooth those that ``smooths`` tests."""
    coefficients, bends = fitted.interpretation.coefficients, tested_bends(fitted)
    blocks = [
        bends[name][1] if name in bends else coefficients.take([name]).matrix for name in terms
    ]
    width = max(own.shape[1] for own in blocks)
    matrix = np.vstack([np.pad(own, [(0, 0), (0, width - own.shape[1])]) for own in blocks])
    names = [name for name, own in zip(terms, blocks, strict=True) for _ in own]
    offsets = dict(zip(coefficients.names, coefficients.offset, strict=True))
    offset = np.array([offsets.get(name, 0.0) for name in names])
    return ReportedTable(names, matrix, offset, np.zeros(len(names), dtype=bool))


def weights_by_term(fitted: Fitted, weights: Mapping[str, float]) -> dict[str, float]:
    values = list(weights.values()) if isinstance(weights, Mapping) else []
    if not (
        all(isinstance(own, Real) and np.isfinite(float(own)) for own in values) and any(values)
    ):
        raise ValueError(f"Give coefficients' weights, as in {{'a': 1, 'b': -1}}, not {weights!r}.")
    found = {one_coefficient(fitted, name): float(own) for name, own in weights.items()}
    if len(found) < len(weights):
        raise ValueError(f"{listed(weights)} name one coefficient twice.")
    return found


def weighted_sum(fitted: Fitted, weights: dict[str, float]) -> ReportedTable:
    rows, values = (
        fitted.interpretation.coefficients.take([*weights]),
        np.array([[*weights.values()]]),
    )
    name = " ".join(
        f"{'-' if own < 0 else '+'} {'' if abs(own) == 1 else f'{abs(own):g} '}{term}"
        for term, own in weights.items()
    )
    label = name.removeprefix("+ ")
    return ReportedTable([label], values @ rows.matrix, values @ rows.offset, np.zeros(1, bool))


def wald_statistic(estimates: Array, covariance: Array) -> float:
    if not np.isfinite(covariance).all():
        raise ValueError("A test needs standard errors, and these terms have none.")
    se = np.sqrt(np.diag(covariance))
    if not se.all() or np.linalg.eigvalsh(covariance / np.outer(se, se))[0] < 1e-10:
        raise ValueError(
            "These terms have a singular covariance: they outnumber the clusters or the resamples, "
            "or some have no finite estimate. Test fewer at once."
        )
    return float(estimates @ np.linalg.solve(covariance, estimates))


def wald_test(fitted: Fitted, rows: ReportedTable) -> tuple[float, int, float, str]:
    errors, data, df = fitted.uncertainty, fitted.data, len(rows.names)
    statistic = wald_statistic(rows(errors.theta), errors.covariance(rows.matrix))
    if data.rows.survey is not None and not errors.posterior:
        freedom = degrees_of_freedom(data.rows)
        method = f"Wald test, by an F distribution for the design's {freedom} df"
        return statistic, df, float(wald_p(statistic, df, freedom)), method
    method = FROM_DRAWS if errors.posterior else "Wald test"
    return statistic, df, float(special.chdtrc(df, statistic)), method
