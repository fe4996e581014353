"""Candidate the column or the entry that keeps a table from being read as numbers."""

from typing import Any

import numpy as np

_CONVERT = "Convert it to numbers, as `pandas.get_dummies` does for categories, or drop it."
_FILL = "Fill or drop them first."


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float | complex | np.bool_) or (
        isinstance(item, np.number) and not isinstance(item, np.timedelta64)
    )


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _column_fault(column: Any, in_table: bool) -> str | None:
    """Categories that are numbers may be labels. As a feature, they would pass for a measurement."""
    dtype = column.dtype
    if dtype.kind in "mM" or (in_table and dtype.name == "category"):
        return f"has dtype {dtype}. {_CONVERT}"
    missing = np.asarray(column.isna())
    if dtype.kind == "O":
        for item in np.asarray(column, object)[~missing]:
            if not _is_number(item):
                return f"has dtype {dtype}, and holds {item!r}. {_CONVERT}"
    if isinstance(dtype, np.dtype) or hasattr(dtype, "fill_value"):  # there, NaN is a float like any other
        missing = np.array([not _is_number(item) for item in np.asarray(column, object)[missing]])
    return f"has missing values ({missing.sum()} of {len(column)}). {_FILL}" if missing.any() else None


def table_fault(value: Any) -> str | None:
    """Why a pandas table or column cannot be read as numbers. None if it can, or if it is something else."""
    if not hasattr(type(value), "isna") or not hasattr(value, "to_numpy"):
        return None
    if value.ndim == 1:
        fault = None if _is_plain(value.dtype) else _column_fault(value, in_table=False)
        name = getattr(value, "name", None)
        return fault and f"{'it' if name is None else f'column {name!r}'} {fault}"
    for place, (name, dtype) in enumerate(value.dtypes.items()):
        if not _is_plain(dtype) and (fault := _column_fault(value.iloc[:, place], in_table=True)):
            return f"column {name!r} {fault}"
    return None


def first_bad_entry(array: np.ndarray) -> str:
    """Words for the first entry that is not a number, in an array of objects that has one."""
    if array.dtype == object and array.ndim:
        for index, item in np.ndenumerate(array):
            if not _is_number(item):
                return f", with {item!r} at {list(index)}"
    return ""
