"""The pieces from which families build their baselines: knots, smooth blocks and strata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.data.times import ROUNDING, snapped
from bayes_ic.errors import DataError, whole_number
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.parameters.reported import Reported, scale

#: The pieces that dense algebra takes: of all baselines, or in a fit stratum by stratum, of one.
MAX_SEGMENTS = 2000
#: A number of knots or cuts, their times, or None for the default.
type Knots = int | Sequence[float] | Array | None


def by_stratum(
    data: Observations, name: str, prior: Prior, shift: float = 0.0, factor: float = 1.0
) -> Fixed:
    """One parameter for each stratum, or a scalar if there are none."""
    levels = data.stratum_labels
    return Fixed(name, [prior] * data.strata, "stratum" if levels else None, levels, shift, factor)


def stratum_names(data: Observations, name: str) -> list[str]:
    return [f"{name}[{level}]" for level in data.stratum_labels] or [name]


def smoothed_name(name: str, term: str) -> str:
    return f"{name}_{term}".strip("_")


def smoothed_blocks(
    name: str, count: int, unit: float, priors: PriorChoices, size: float, term: str = ""
) -> list[Fixed | Random]:
    """Coefficients with one smoothing SD, if there are any: the baseline's, or a ``term``'s.

    The default prior expects them to move the curve by about ``size``.
    """
    if not count:
        return []
    scale = f"varying_sd[{term}]" if term else "smoothing_sd"
    prior = priors.get(scale, Prior("HalfNormal", sigma=size / unit))
    return [Random(smoothed_name(name, term), count, [Fixed(scale, [prior])], unit)]


def smoothing_sds(blocks: list[Fixed | Random]) -> list[Reported]:
    return [scale(sd.name) for block in blocks if isinstance(block, Random) for sd in block.scales]


@dataclass(frozen=True)
class RandomWalk:
    """A random walk's steps as columns over the pieces, centred, and of size 1 in all."""

    columns: Array
    unit: float

    @classmethod
    def over(cls, pieces: int) -> "RandomWalk":
        steps = np.tri(pieces, pieces - 1, -1)
        steps -= steps.mean(axis=0)
        unit = float(np.sqrt((steps**2).sum() / pieces)) or 1.0
        return cls(steps / unit, unit)

    def blocks(
        self, priors: PriorChoices, copies: int, size: float, term: str = ""
    ) -> list[Fixed | Random]:
        count = self.columns.shape[1] * copies
        return smoothed_blocks("step", count, self.unit, priors, size, term)


def place_nodes(
    rows: Rows,
    given: Knots,
    automatic: int,
    argument: str,
    snap: bool = False,
    stratified: bool = False,
) -> Array:
    """The first entry, the inner nodes, and the last observed time.

    ``given`` is None, a count, or the inner nodes. Counted nodes go to equally spaced quantiles of
    the distinct end points; with ``snap``, to the end points nearest those. With ``stratified``
    there may be more than dense algebra can take, so whatever needs that must ``check_dense``.
    """
    origin, last, ends = float(rows.entry.min()), rows.last, rows.end_points
    if given is None or np.ndim(given) == 0:
        count = automatic if given is None else whole_number(argument, given, 0)
        if count and len(ends) < 2:
            raise DataError(f"{argument}={count} needs at least two distinct times in the data.")
        check_segments(count + 1, rows, stratified)
        ranks = np.arange(1, count + 1)
        if snap and count < len(ends):
            inner = ends[(ranks * len(ends) - 1) // (count + 1)]
        else:
            inner = np.quantile(ends, ranks / (count + 1))
    else:
        inner = snapped(np.sort(np.asarray(given, dtype=float).ravel()), ends, ROUNDING)
        outside = ~((inner > origin) & (inner < last))
        if outside.any() or (np.diff(inner) == 0).any():
            raise DataError(
                f"{argument} must be distinct times strictly between {origin:g} and {last:g}, the "
                f"span of the follow-up; got {', '.join(f'{x:g}' for x in inner)}."
            )
        check_segments(len(inner) + 1, rows, stratified)
    return np.unique(np.concatenate([[origin], inner, [last]]))


def check_segments(segments: int, rows: Rows, stratified: bool = False) -> None:
    strata = 1 if stratified and rows.group is None else int(rows.stratum.max()) + 1
    if (total := segments * strata) > MAX_SEGMENTS:
        raise DataError(
            f"The baselines would have {total:,} pieces in all; the limit is {MAX_SEGMENTS:,}. "
            "Use fewer pieces or fewer strata. CoxPH.fit takes any number of strata."
        )


def check_dense(nodes: Array, rows: Rows, what: str, instead: str) -> None:
    """Refuse ``what``, which needs a matrix over the parameters of all strata, if that is huge."""
    if (total := (len(nodes) - 1) * (int(rows.stratum.max()) + 1)) > MAX_SEGMENTS:
        raise DataError(
            f"The baselines have {total:,} pieces in all; the limit for {what} is "
            f"{MAX_SEGMENTS:,}. Use fewer pieces, (1 | column) in place of strata, or {instead}."
        )


def origin_note(origin: float) -> list[str]:
    note = f"Curves are those of subjects who reach the first entry, at {origin:g}, event-free."
    return [note] if origin > 0 else []
