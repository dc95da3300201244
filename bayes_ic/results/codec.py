"""Results as plain data: a JSON tree that points to numeric arrays. Nothing in it is code."""

import dataclasses
import datetime
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.inference.priors import Prior


class Encoder:
    """Anything but None, a number or text becomes ``[kind, contents]``."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self._seen: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        match value:
            case np.generic():
                return value.item()
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray() if value.dtype.kind in "biuf":
                if self._seen.setdefault(id(value), len(self.arrays)) == len(self.arrays):
                    self.arrays.append(value)
                return ["array", [self._seen[id(value)], list(value.shape), value.dtype.name]]
            case pd.DataFrame():
                return ["table", [[name, self._column(own)] for name, own in value.items()]]
            case sparse.csr_array():
                return ["sparse", self([value.data, value.indices, value.indptr, value.shape])]
            case Prior():
                return ["prior", [value.distribution, value.parameters]]
            case Mapping():
                return ["dict", {str(key): self(item) for key, item in value.items()}]
            case tuple() if hasattr(value, "_asdict"):
                return [
                    type(value).__name__,
                    {key: self(item) for key, item in value._asdict().items()},
                ]
            case tuple():
                return ["tuple", [self(item) for item in value]]
            case _ if dataclasses.is_dataclass(value):
                return [type(value).__name__, self.fields(value)]
            case datetime.date():
                return ["date", value.isoformat()]
            case Decimal():
                return float(value)
            case pd.Interval():
                return str(value)
        return ["list", [self(item) for item in value]]

    def fields(self, value: Any, without: str = "") -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(value) if field.name != without]
        return {name: self(getattr(value, name)) for name in names}

    def _column(self, values: pd.Series) -> list[Any]:
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            return ["numbers", self(values.to_numpy())]
        if values.dtype.kind == "m":
            return [
                "seconds",
                self(values.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)),
            ]
        if values.dtype == "category":
            return ["category", self([values.cat.codes.to_numpy(), values.cat.categories.tolist()])]
        codes, distinct = pd.factorize(values)
        return ["values", self([codes, distinct.tolist()])]


class Decoder:
    """Builds only the classes that it is given."""

    def __init__(self, arrays: list[Array], classes: Mapping[str, Any]) -> None:
        self._arrays, self._classes = arrays, classes

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        kind, contents = value
        match kind:
            case "array":
                at, shape, dtype = contents
                return (
                    self._arrays[at]
                    .astype(dtype, casting="same_kind" if dtype != "bool" else "unsafe")
                    .reshape(shape)
                )
            case "table":
                return pd.DataFrame({name: self._column(*own) for name, own in contents})
            case "sparse":
                *parts, shape = self(contents)
                matrix = sparse.csr_array(tuple(parts), shape)
                matrix.check_format()
                return matrix
            case "prior":
                return Prior(contents[0], **contents[1])
            case "list" | "tuple":
                return (list if kind == "list" else tuple)(map(self, contents))
            case "date":
                return pd.Timestamp(contents)
            case "dict":
                return self.fields(contents)
        return self._classes[kind](**self.fields(contents))

    def fields(self, contents: dict[str, Any]) -> dict[str, Any]:
        return {name: self(item) for name, item in contents.items()}

    def _column(self, kind: str, contents: Any) -> Any:
        if kind in ("numbers", "seconds"):
            return (
                self(contents) if kind == "numbers" else pd.to_timedelta(self(contents), unit="s")
            )
        codes, distinct = self(contents)
        if kind == "category":
            return pd.Categorical.from_codes(codes, distinct)
        return (
            pd.Series([*distinct, None], dtype=object)
            .iloc[codes]
            .reset_index(drop=True)
            .infer_objects()
        )
