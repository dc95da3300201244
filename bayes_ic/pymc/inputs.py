"""The blocks take arrays, and the validation takes a table."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import Variable

from bayes_ic.errors import DataError

FORMULA = "Interval(left, right) ~ 1"
_RESPONSE = "left", "right", "first", "last", "time", "result"


def as_table(**given: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The arrays as columns, matched by position; and the arguments that name the optional ones."""
    found = {name: values for name, values in given.items() if values is not None}
    first = next(iter(found))
    for name, values in found.items():
        if isinstance(values, Variable | str) or np.ndim(values) != 1:
            raise DataError(f"{name} must be an array of known values, with one for each row.")
        if len(values) != (count := len(found[first])):
            raise DataError(f"{name} has {len(values):,} values, and {first} {count:,}.")
    table = pd.DataFrame({name: pd.Series(own).array for name, own in found.items()})
    return table, {name: name for name in found if name not in _RESPONSE}
