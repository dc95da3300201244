r"""The arithmetic of a sampling design: its variances, its resamples and its degrees of freedom.

Units are taken as drawn with replacement within sampling strata. If :math:`z_{hi}` is the sum of
the weighted scores in unit i of stratum h, which has :math:`n_h` units and the total :math:`t_h`,
the variance of the whole score is (Binder, 1983)

.. math:: \sum_h \frac{n_h}{n_h - 1} \left( \sum_i z_{hi} z_{hi}' - t_h t_h' / n_h \right).

A unit with no row here, as one outside a subpopulation, has z = 0 and still counts in :math:`n_h`.
Without ``cluster``, each subject is a unit.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows


class ScoreSums(NamedTuple):
    """Two maps, U and T, of the rows' scores S. The variance is (US)'(US) - (TS)'(TS)."""

    units: sparse.csc_array
    strata: sparse.csc_array


def _parts(rows: Rows) -> tuple[Array, Array, Array]:
    """Each row's sampling weight and sampling stratum, and the number of units in each stratum."""
    assert rows.survey and rows.sampling_weight is not None and rows.sampling_stratum is not None
    return rows.sampling_weight, rows.sampling_stratum, rows.survey.units


def score_sums(rows: Rows) -> ScoreSums:
    each, stratum, units = _parts(rows)
    place, size = np.arange(len(rows)), units[stratum]
    if rows.cluster is None:  # a row stands for several units, whose squares add
        unit, factor = place, np.sqrt(rows.weight * each)
    else:
        unit, factor = rows.cluster, rows.weight
    return ScoreSums(
        sparse.csc_array((factor * np.sqrt(size / (size - 1)), (unit, place))),
        sparse.csc_array((rows.weight / np.sqrt(size - 1), (stratum, place))),
    )


def score_variance(scores: Iterable[tuple[slice, Array]], rows: Rows) -> Array:
    """The variance of the weighted sum of the scores, which come for successive slices of rows."""
    sums = score_sums(rows)
    squares = of_units = of_strata = np.zeros(())
    for part, own in scores:
        of_strata = of_strata + sums.strata[:, part] @ own
        if rows.cluster is None:  # these units end with their slice, and need not be kept
            whole = sums.units[part, part] @ own
            squares = squares + whole.T @ whole
        else:
            of_units = of_units + sums.units[:, part] @ own
    if rows.cluster is not None:
        squares = of_units.T @ of_units
    return np.asarray(squares - of_strata.T @ of_strata)


def replicate_weights(rows: Rows, rng: np.random.Generator) -> Array:
    """Rao and Wu's bootstrap: of a stratum's n units draw n - 1, and weight them up to n.

    Drawing all n would give (n - 1) / n of the variance, which is half with two units a stratum.
    """
    each, stratum, units = _parts(rows)
    weight = np.empty(len(rows))
    order = np.argsort(stratum, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
        size = int(units[stratum[members[0]]])
        if rows.cluster is None:
            unit, held, own = np.arange(len(members)), rows.copies[members], each[members]
        else:
            unit = np.unique(rows.cluster[members], return_inverse=True)[1]
            held, own = np.ones(unit.max() + 1), rows.weight[members]
        drawn = rng.multinomial(size - 1, np.append(held, size - held.sum()) / size)
        weight[members] = own * drawn[unit] * size / (size - 1)
    return weight


def degrees_of_freedom(rows: Rows) -> int:
    """The units that have any of these rows, less the sampling strata that have."""
    units = rows.copies.sum() if rows.cluster is None else len(np.unique(rows.cluster))
    return int(units) - len(np.unique(_parts(rows)[1]))


def wald_p(statistic: Array | float, terms: Array | int, freedom: int) -> Array:
    """By Hotelling's law, for a covariance on few degrees of freedom. NaN if they are too few."""
    spare = np.where(freedom >= terms, freedom + 1 - terms, np.nan)
    return np.asarray(special.fdtrc(terms, spare, statistic * spare / (max(freedom, 1) * terms)))


def effective_count(rows: Rows, chosen: Array) -> float:
    """Kish's number of equally weighted subjects that would say as much as the ``chosen`` rows."""
    total = float(rows.weight @ chosen)
    if rows.sampling_weight is None:
        return total
    return total**2 / float((rows.weight * rows.sampling_weight) @ chosen)


def score_variances(scores: Iterable[tuple[slice, Array]], rows: Rows) -> tuple[Array, Array]:
    """The score's variance under the design, and in a simple random sample of as many subjects."""
    simple = []

    def passing() -> Iterable[tuple[slice, Array]]:
        for part, own in scores:
            simple.append((own.T * rows.weight[part]) @ own)
            yield part, own

    return score_variance(passing(), rows), np.sum(simple, axis=0)


def design_effect(covariance: Array, scores: Iterable[tuple[slice, Array]], rows: Rows) -> float:
    """The mean factor by which the design inflates a likelihood ratio (Rao and Scott, 1984)."""
    actual, simple = score_variances(scores, rows)
    return float(np.sum(covariance * actual) / np.sum(covariance * simple))
