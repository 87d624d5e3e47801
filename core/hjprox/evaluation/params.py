"""A program's `params`, as the JSON that it finds in params.json."""

import datetime
import json
import os
import sys
from typing import Any

import numpy as np

from hjprox.errors import BlackBoxError


def params_json(params: dict[str, Any]) -> str:
    try:
        return json.dumps(params, default=_plain)
    except (TypeError, ValueError) as error:
        raise BlackBoxError(f"a program's params must be JSON: {error}") from None


def _plain(value: Any) -> Any:
    pandas = sys.modules.get("pandas")  # If it isn't loaded, no value is one of its objects.
    if pandas and isinstance(value, pandas.DataFrame):
        indexed = any(value.index.names) or not pandas.api.types.is_integer_dtype(value.index)
        table = value.reset_index() if indexed else value
        if not table.columns.is_unique:
            raise ValueError("two columns of a DataFrame have the same name")
        return {str(name): _entries(column) for name, column in table.items()}
    if pandas and isinstance(value, pandas.Series | pandas.Index):
        labels = list(value.index) if isinstance(value, pandas.Series) else []
        if labels and all(isinstance(label, str) for label in labels) and value.index.is_unique:
            return dict(zip(labels, _entries(value), strict=True))
        return _entries(value)
    if isinstance(value, np.ndarray | np.generic):
        return (value.astype(str) if value.dtype.kind == "M" else value).tolist()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(f"a value of type {type(value).__name__} is not")


def _entries(column: Any) -> list[Any]:
    pairs = zip(column.tolist(), column.isna(), strict=True)
    return [None if missing else entry for entry, missing in pairs]
