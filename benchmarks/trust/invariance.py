"""Changes to a problem that leave its solution alone. The answer must stay too, or the solve must fail.

Each brings in one number that is far larger than the others, and could excuse the errors in all of them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.trust.problems import KINDS, REGRESSIONS, SPLIT_KINDS, WITH_INTERCEPT, Data
from benchmarks.trust.verdict import solution_of

VAST, LEVEL, UNIT, STIFF = 1e9, 1e3, 2.0**20, 1e5
_CLEAR = 1e-7  # of the terms: what the reference can tell from zero


class Changed(NamedTuple):
    """The new data, and the maps that take them, and an answer for them, back to the plain problem."""

    data: Data
    twin: Callable[[Data], Data]
    back: Callable[[np.ndarray], np.ndarray] = lambda x: x


def _set(array: np.ndarray, place: Any, value: Any) -> np.ndarray:
    array = array.copy()
    array[place] = value
    return array


def _replacing(plain: Data, **parts: np.ndarray) -> Changed:
    """The data with other entries, whose twin gets the old ones back."""

    def twin(data: Data) -> Data:
        old = {name: getattr(plain, name) for name in parts}
        return data._replace(**{n: np.where(parts[n] == old[n], getattr(data, n), old[n]) for n in parts})

    return Changed(plain._replace(**parts), twin)


def _outlier(kind: str, data: Data) -> Changed | None:
    """A sample that does not pull on x any harder for being vast."""
    if kind not in WITH_INTERCEPT:  # a row of zeros adds a constant to F
        data = data._replace(A=_set(data.A, 0, 0))
        return _replacing(data, y=_set(data.y, 0, LEVEL**2 * np.abs(data.y).max()))
    *w, intercept = solution_of(kind, data).x
    z = data.A @ w + intercept
    if kind == "quantile":
        sample = np.argmax(np.abs(data.y - z))
        residual, size = data.y[sample] - z[sample], np.abs(data.y).max()
        vast = _set(data.y, sample, VAST * size * np.sign(residual))
        return _replacing(data, y=vast) if abs(residual) > _CLEAR * size else None
    # It moves away from the centre, if that takes it farther to its own side of the margin.
    sides, centre = 2 * data.y - 1, data.A.mean(axis=0)
    sample = np.argmax(sides * z)
    far = _set(data.A, sample, centre + LEVEL * (data.A[sample] - centre))
    clear = sides[sample] * z[sample] > 1.01 and sides[sample] * (z[sample] - z.mean()) > 0
    return _replacing(data, A=far) if clear else None


def _level(kind: str, data: Data) -> Changed:
    """A level on the targets or on one column, which the intercept or the total of 1 takes up."""
    of_y = LEVEL * data.y.std() * (kind in ("lasso", "quantile", "simplex"))
    of_column = _set(np.zeros(data.A.shape[1]), 0, LEVEL * data.A[:, 0].std() * (of_y == 0))
    of_columns = of_y if kind == "simplex" else of_column

    def back(x: np.ndarray) -> np.ndarray:
        return x if kind == "simplex" else _set(x, -1, x[-1] - of_y + of_column @ x[:-1])

    def shifted(data: Data, sign: int) -> Data:
        return data._replace(A=data.A + sign * of_columns, y=data.y + sign * of_y)

    return Changed(shifted(data, 1), lambda data: shifted(data, -1), back)


def _inactive_row(kind: str, data: Data) -> Changed | None:
    """The row with the most room gets far more."""
    x = solution_of(kind, data).x
    terms = np.abs(data.G) @ np.abs(x)
    row = np.argmax((data.upper - data.G @ x) / terms)
    if data.upper[row] - data.G[row] @ x <= LEVEL * _CLEAR * terms[row]:
        return None
    return _replacing(data, upper=_set(data.upper, row, VAST * terms[row]))


def _vast_cost(kind: str, data: Data) -> Changed | None:
    """A variable that is zero gets a vast price, or a column that leads steeply uphill."""
    x = solution_of(kind, data).x
    sizes = np.abs(x[: data.A.shape[1]]) * np.linalg.norm(data.A, axis=0)
    unused = np.argmin(sizes)
    if sizes[unused] > _CLEAR * sizes.max():
        return None
    if kind not in ("nonnegative", "simplex", "polyhedron"):
        return _replacing(data, prices=_set(data.prices, unused, -VAST if kind == "linear" else VAST))
    slope, column = data.A @ x - data.y, data.A[:, unused]
    uphill = column + LEVEL * np.linalg.norm(column) * slope / np.linalg.norm(slope)
    return _replacing(data, A=_set(data.A, (slice(None), unused), uphill))


def _units(kind: str, data: Data) -> Changed:
    """Other units for one variable, by a power of two."""
    units = _set(np.ones(data.A.shape[1]), 0, UNIT if data.A[0, 0] > 0 else 1 / UNIT)
    prices = {"svm": units**2, "linear": data.prices}.get(kind, units)

    def twin(other: Data) -> Data:
        return other._replace(A=other.A / units, G=other.G / units, prices=data.prices)

    def back(x: np.ndarray) -> np.ndarray:
        return _set(x, 0, x[0] * units[0])

    return Changed(data._replace(A=data.A * units, G=data.G * units, prices=prices), twin, back)


def _apart(data: Data, target: float, stiffness: float, in_rows: bool) -> Changed:
    """The first variable gets the first sample for itself. The plain problem is that of the others."""
    size = np.linalg.norm(data.A[:, 0])
    A = _set(_set(_set(data.A, 0, 0), (slice(None), 0), 0), (0, 0), stiffness * size)
    G = _set(data.G, (slice(None), 0), -np.abs(data.G[:, 0]) * in_rows)
    upper = G[:, 1:] @ (np.linalg.norm(data.y) / np.linalg.norm(A[:, 1:], axis=0) / A.shape[1])
    lower, y = (
        np.where(data.lower == data.upper, upper, -np.inf),
        _set(data.y, 0, target * np.abs(data.y).max()),
    )

    def twin(data: Data) -> Data:
        return data._replace(A=data.A[1:, 1:], y=data.y[1:], G=data.G[:, 1:], x0=data.x0[1:])

    return Changed(data._replace(A=A, y=y, G=G, lower=lower, upper=upper), twin, lambda x: x[1:])


def _idle_variable(kind: str, data: Data) -> Changed:
    """A vast variable that is in no row."""
    return _apart(data, LEVEL**2, 1, False)


def _stiff_slack(kind: str, data: Data) -> Changed:
    """A variable that relaxes every row, at a vast quadratic price."""
    return _apart(data, 0, STIFF, True)


CHANGES: dict[str, tuple[Callable[[str, Data], Changed | None], tuple[str, ...]]] = {
    "outlier": (_outlier, ("quantile", "svm", "nonnegative", "simplex", "fused", "polyhedron")),
    "level": (_level, (*WITH_INTERCEPT, "simplex")),
    "inactive row": (_inactive_row, ("polyhedron", "linear")),
    "vast cost": (_vast_cost, (*KINDS, "quantile", "square_root", "polyhedron", "pursuit", "linear")),
    "units": (_units, (*REGRESSIONS, "nonnegative", *(kind for kind in SPLIT_KINDS if kind != "fused"))),
    "idle variable": (_idle_variable, ("nonnegative", "polyhedron")),
    "stiff slack": (_stiff_slack, ("polyhedron",)),
}
"""Each change, and the kinds whose solution it leaves alone."""


def changed(index: int, kind: str, data: Data) -> tuple[str, Changed]:
    """A random change that applies to this problem, and its name."""
    for name in np.random.default_rng(index).permutation(list(CHANGES)):
        change, kinds = CHANGES[name]
        if kind in kinds and (found := change(kind, data)) is not None:
            return str(name), found
    raise ValueError(f"No change applies to the kind {kind}.")
