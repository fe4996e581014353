"""Reading a data frame or a series of any library that Narwhals knows, such as pandas, polars or PyArrow."""

from decimal import Decimal
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

_CONVERT = "Convert it to numbers, as `pandas.get_dummies` does for categories, or drop it."


def is_table(value: Any) -> bool:
    """Whether this is a data frame or a series."""
    return nw.dependencies.is_into_dataframe(value) or nw.dependencies.is_into_series(value)


def read_table(value: Any, label: str) -> np.ndarray:
    """The entries of a table. A column that does not hold numbers raises an error that gives its name."""
    try:
        table = nw.from_native(value, eager_only=True, allow_series=True)
    except nw.exceptions.DuplicateError:  # pandas lets columns share a name, and Narwhals does not
        return read_table(value.set_axis(range(value.shape[1]), axis=1), label)
    in_frame = isinstance(table, nw.DataFrame)
    for column in table.iter_columns() if isinstance(table, nw.DataFrame) else [table]:
        if fault := _fault(column, in_frame):
            subject = "it" if column.name in (None, "") else f"column {column.name!r}"
            raise TypeError(f"{label} must hold numbers; {subject} {fault}")
    return table.to_numpy()


def _fault(column: Any, in_frame: bool) -> str | None:
    """Why a column cannot be read. NaN counts as a number, though pandas also calls it missing.

    A series of numbered categories may be labels. In a frame, the numbers would pass for a measurement.
    """
    kind, native = column.dtype, getattr(column.to_native(), "dtype", column.dtype)
    if kind.is_temporal() or (in_frame and kind in (nw.Categorical, nw.Enum)):
        return f"has dtype {native}. {_CONVERT}"
    if not (kind.is_numeric() or kind == nw.Boolean or kind.is_nested()):
        for item in column.drop_nulls().to_list():
            if not _is_number(item):
                return f"has dtype {native}, and holds {item!r}. {_CONVERT}"
    nulls = column.filter(column.is_null()).to_list() if column.null_count() else []
    missing = sum(not _is_number(item) for item in nulls)
    return f"has missing values ({missing} of {len(column)}). Fill or drop them first." if missing else None


def _is_number(item: Any) -> bool:
    numeric = isinstance(item, int | float | complex | Decimal | np.bool_ | np.number)
    return numeric and not isinstance(item, np.timedelta64)


def first_bad_entry(array: np.ndarray) -> str:
    """Words for the first entry that is not a number, in an array of objects that has one."""
    if array.dtype == object and array.ndim:
        for index, item in np.ndenumerate(array):
            if not _is_number(item):
                return f", with {item!r} at {list(index)}"
    return ""
