"""What a file says about a column beyond its values, kept where pandas carries it along.

Labels and the columns that were read as text travel in ``DataFrame.attrs``. They are stored as
JSON text, because pandas copies ``attrs`` in depth at every operation.
"""

import json
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array

_KEY = "bayes_ic"
_PAYLOAD = np.uint64(0xB1C << 36)
_QUIET_NAN = np.uint64(0x7FF8 << 48)
_ALL_BUT_SIGN = np.uint64((1 << 63) - 1)

#: A value that is unknown for a stated reason, such as Stata's ``.a``. It is a NaN, so pandas
#: takes it for missing; but its bits, which survive float32, tell it from an empty cell.
UNKNOWN = float((_QUIET_NAN | _PAYLOAD).view(np.float64))


def is_unknown(values: Array) -> Array:
    """Where floats hold ``UNKNOWN``, which must never pass for an open end."""
    bits = np.asarray(values, dtype=np.float64).view(np.uint64)
    return np.asarray((bits & _ALL_BUT_SIGN) == (_QUIET_NAN | _PAYLOAD))


def marked(
    frame: pd.DataFrame, codes: Mapping[str, Mapping[str, float]], text: Iterable[str] = ()
) -> pd.DataFrame:
    """The table, remembering each labelled column's code for each label, and its text columns."""
    found = frame.copy(deep=False)
    record = {"codes": {name: dict(own) for name, own in codes.items() if own}, "text": list(text)}
    found.attrs = {_KEY: json.dumps(record)} if any(record.values()) else {}
    return found


def inherited(frame: pd.DataFrame, *sources: pd.DataFrame) -> pd.DataFrame:
    """The table, with what is known of its columns in the tables that it was made from."""
    owner = {name: source for source in sources for name in source.columns}
    codes = {name: codes_of(source, name) for name, source in owner.items()}
    found = marked(frame, codes, [name for name, source in owner.items() if is_text(source, name)])
    found.attrs = {
        key: own for source in sources for key, own in source.attrs.items()
    } | found.attrs
    return found


def codes_of(frame: pd.DataFrame | pd.Series, name: str) -> dict[str, float]:
    """The number behind each of a column's labels; empty if it has none."""
    return dict(_record(frame.attrs.get(_KEY, "{}")).get("codes", {}).get(name, {}))


def is_text(frame: pd.DataFrame, name: str) -> bool:
    """Whether the user asked for this column to be read as it was written."""
    return name in _record(frame.attrs.get(_KEY, "{}")).get("text", [])


@lru_cache(maxsize=4)
def _record(text: str) -> dict[str, Any]:
    return dict(json.loads(text))
