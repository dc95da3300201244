"""What a result says of its sampling design."""

import numpy as np
from scipy import special

from bayes_ic.data.observations import Observations
from bayes_ic.engine.design_effect import scaling
from bayes_ic.inference.survey import degrees_of_freedom, effective_count

#: Below this many degrees of freedom, normal limits of 95% cover less than 94%.
FEW_DEGREES = 30


def posterior_note(discount: float) -> str:
    return (
        "This is a pseudo-posterior. Its likelihood has the sampling weights, "
        f"{scaling(discount)}. The draws are then stretched about their mean to the design's "
        "sandwich covariance (Williams and Savitsky, 2021); the diagnostics are those of the draws "
        "before that."
    )


def few_degrees(data: Observations) -> list[str]:
    """Remark on a variance that rests on few units, in all or for some stratum's own curve."""
    rows = data.rows
    if (freedom := degrees_of_freedom(rows)) < FEW_DEGREES:
        return [f"The design has {_shortfall(freedom)}"]
    if (size := effective_count(rows, np.ones(len(rows)))) < FEW_DEGREES:
        return [
            f"A few sampling weights outweigh the rest: the effective sample size is {size:.1f}. "
            "The estimates rest on those subjects, and the limits are too narrow. Check the "
            "largest weights, or trim them."
        ]
    if data.strata == 1 or rows.cluster is None:
        return []
    present = np.unique(rows.stratum)
    each = [degrees_of_freedom(rows.where(rows.stratum == at)[1]) for at in present]
    if min(each) >= FEW_DEGREES:
        return []
    label = data.stratum_labels[present[np.argmin(each)]]
    return [f"For the curve of {label!r}, the design has {_shortfall(min(each))}"]


def _shortfall(freedom: int) -> str:
    said = f"only {freedom} degree{'' if freedom == 1 else 's'} of freedom (units less strata)"
    if not freedom:
        return f"{said}, so the standard errors and limits may be far too small."
    level = 2 * special.stdtr(freedom, special.ndtri(0.975)) - 1
    return (
        f"{said}. Limits and p-values do not allow for that: 95% limits cover {level:.0%} at best."
    )
